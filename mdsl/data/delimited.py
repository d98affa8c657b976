"""CSV and its kin. Small files go through `csv`, since importing polars takes longer than reading them."""

from __future__ import annotations

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import islice, zip_longest

import numpy as np

from mdsl.data.columns import from_texts
from mdsl.data.footers import is_headed
from mdsl.data.grid import HEAD, Table
from mdsl.errors import Span, fault
from mdsl.limits import Limits
from mdsl.runtime.forks import polars_may_hang
from mdsl.text import decode

LARGE = 150_000  # bytes
_TOP = 100_000  # bytes in which to look for the delimiter
_DELIMITERS = "\t;,|"  # on a tie the first wins: a comma beside the others is a decimal comma
_DECLARED = re.compile(rb'"?sep=([\t !#-/:-@|~^])"?[,;\t]*\n', re.IGNORECASE)
_NUMERIC = re.compile(r"\s*[-+\u2212]?[0-9][0-9.,\s]*(?:[eE][-+]?[0-9]+)?%?\s*")


def read_delimited(raw: bytes, file: str, limits: Limits, large: int = LARGE) -> Table:
    source = raw if len(raw) > large and _is_plain_utf8(raw) else decode(raw, file).encode()
    if declared := _DECLARED.match(source):
        source, delimiter = source[declared.end() - 1 :], declared[1].decode()
    else:
        delimiter = _sniff(source[:_TOP].decode(errors="ignore"))
    table = Table(file, (), np.zeros(0, np.int64), limits, delimiter=delimiter, source=source)
    if len(source) > large and not polars_may_hang() and (quick := _by_polars(table, delimiter)):
        return quick
    return _by_csv(table, delimiter)


def _is_plain_utf8(raw: bytes) -> bool:
    """Whether `decode` would change nothing. Checking in pieces saves two copies of a large file."""
    if raw.startswith(codecs.BOM_UTF8) or b"\r" in raw or b"\0" in raw:
        return False
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        for start in range(0, len(raw), _TOP):
            decoder.decode(raw[start : start + _TOP], final=start + _TOP >= len(raw))
    except UnicodeDecodeError:
        return False
    return True


def _records(text: str, delimiter: str, strict: bool) -> Iterator[tuple[int, list[str]]]:
    """Each record, with the line on which it ends."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=strict)
    return ((reader.line_num, cells) for cells in reader)


def _top(text: str, delimiter: str) -> list[list[str]]:
    top = []
    with suppress(csv.Error):  # the full reading reports it
        for _, cells in islice(_records(text, delimiter, strict=False), HEAD):
            top.append(cells)
    return top


def _sniff(text: str) -> str:
    """The delimiter that cuts most rows into the same number of cells."""

    def merit(delimiter: str) -> tuple[int, int]:
        rows = [
            cells for cells in _top(text, delimiter) if any(map(str.strip, cells)) and not is_headed(cells[0])
        ]
        widths = Counter(len(cells) for cells in rows if len(cells) > 1)
        return max(widths.values(), default=0), widths.total()

    best = max(_DELIMITERS, key=merit)
    lines = [line for line in text.split("\n", HEAD)[:HEAD] if line.strip() and not is_headed(line)]
    commas = [line for line in lines if "," in line]
    if not merit(best)[0]:
        return ","
    if best == "," and commas and commas[0] != lines[0] and all(map(_NUMERIC.fullmatch, commas)):
        return ";"  # one column of numbers with decimal commas
    return best


def _by_csv(table: Table, delimiter: str) -> Table:
    text = table.source.decode()
    if '" ' in text:  # `csv` takes spaces before an opening quote, but not after a closing one
        mark = re.escape(delimiter)
        text = re.sub(rf'((?:^|{mark}) *"(?:[^"]|"")*+") *(?={mark}|$)', r"\1", text, flags=re.MULTILINE)
    rows, lines = [], [1]
    try:
        for end, cells in _records(text, delimiter, strict=True):
            rows.append(cells)
            lines.append(end + 1)
    except csv.Error as error:
        too_long = "limit" in str(error)
        raise fault(
            "a cell in this row is too long, or its quote is never closed"
            if too_long
            else "a quote in this row is not closed at the end of its cell",
            Span(table.file, lines[-1], text=text.split("\n", lines[-1])[lines[-1] - 1]),
            'inside quotes, write a quote twice: "12"" pipe"',
        ) from None
    widths = list(map(len, rows))
    table.limits.require_cells(len(rows) * max(widths, default=0), "the table has", Span(table.file))
    columns = [from_texts(cells) for cells in zip_longest(*rows, fillvalue="")]
    return replace(table, columns=columns, lines=np.array(lines[:-1], np.int64), widths=widths[:HEAD])


def _by_polars(table: Table, delimiter: str) -> Table | None:
    """None for a file with stray quotes or overlong rows, which `csv` reads or explains."""
    import polars as pl

    from mdsl.data.series import Texts

    source = table.source
    quoted = b'"' in source
    cell = f'(?:"(?:[^"]|"")*"|[^"\\n\\x{ord(delimiter):02x}]*)'
    regular = f"^{cell}(?:[\\n\\x{ord(delimiter):02x}]{cell})*$"
    if delimiter == " " or (quoted and not pl.Series([source]).cast(pl.String).str.contains(regular).item()):
        return None
    top = _top(source[:_TOP].decode(errors="ignore"), delimiter)
    if len(top) < HEAD:
        top = _top(source[: HEAD * _TOP].decode(errors="ignore"), delimiter)
    widths = list(map(len, top))
    width = max(widths, default=0) or 1
    height = int(np.count_nonzero(np.frombuffer(source, np.uint8) == ord("\n"))) + (source[-1:] != b"\n")
    table.limits.require_cells(height * width, "the table has", Span(table.file))
    padded = widths[:1] != [width] or width == 1  # polars takes its width from the first line
    data = delimiter.join("x" * width).encode() + b"\n" + source if padded else source
    try:
        frame = pl.read_csv(data, has_header=False, separator=delimiter, infer_schema=False)[int(padded) :]
    except pl.exceptions.PolarsError:
        return None
    lines = np.arange(1, frame.height + 1)
    if frame.height != height:
        breaks = frame.select(pl.sum_horizontal(pl.all().str.count_matches("\n", literal=True)))
        lines[1:] += np.cumsum(breaks.to_series().to_numpy()[:-1], dtype=np.int64)
    return replace(table, columns=[Texts.of(column) for column in frame], lines=lines, widths=widths)
