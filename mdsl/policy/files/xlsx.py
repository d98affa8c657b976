"""A policy's table in an xlsx workbook (ECMA-376), written by XlsxWriter and read as arrays.

A cell knows whether it is a number or text, so a label stands as it is, and `007` stays apart from 7. Text
cells have the format Text, under which a spreadsheet does not reinterpret them when they are edited.
"""

from __future__ import annotations

import io
import json
import math
import re
import string
import traceback
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import IO, TYPE_CHECKING, Any
from xml.etree import ElementTree

import numpy as np

from mdsl.data.xlsx_archive import XlsxArchive
from mdsl.errors import Span, fault
from mdsl.ir.arrays import Floats, Ints, slices
from mdsl.ir.members import Member, number
from mdsl.limits import Limits
from mdsl.policy.files.file_format import json_text, member_of_json
from mdsl.policy.tables.policy_table import PolicyTable

if TYPE_CHECKING:
    import polars as pl

SHEET = "policy"
_MOST_ROWS, _MOST_COLUMNS, _MOST_CHARACTERS = 1_048_576, 16_384, 32_767  # Excel's
_CELLS_AT_ONCE, _BYTES_AT_ONCE = 500_000, 4_000_000
_INFINITIES = {"inf": math.inf, "-inf": -math.inf}
_CODE = re.compile("_(?=x[0-9a-fA-F]{4}_)")  # a spreadsheet reads `_x0041_` as `A`
_ADVICE = "write it as .csv or .parquet, which have no such limit"
_CREATED = datetime(1980, 1, 1)  # not now, so that a policy always gives the same bytes
_PIXELS = 7  # of one character


class _Exact(float):
    """XlsxWriter formats a number with 16 digits, and a float may need 17. This one ignores the format."""

    def __format__(self, spec: str) -> str:
        return repr(self)


def write_workbook(sheets: Mapping[str, PolicyTable], scratch: Path) -> None:
    from xlsxwriter import Workbook
    from xlsxwriter.exceptions import FileCreateError

    for table in sheets.values():
        _require_fit(table.height + 1, _MOST_ROWS, "this policy needs {} rows")
        _require_fit(len(table.columns), _MOST_COLUMNS, "this policy needs {} columns")
    packed = io.BytesIO()  # smaller than the tables. On a full disk, XlsxWriter would leave a file open.
    # The rows wait in files. These go beside the workbook, as the system's folder for them may be in memory.
    with TemporaryDirectory(prefix=".", dir=scratch.parent) as folder:
        book = Workbook(packed, {"constant_memory": True, "tmpdir": folder, "use_zip64": True})
        book.set_properties({"created": _CREATED})
        for name, table in sheets.items():
            _add_sheet(book, name, table)
        try:
            book.close()
        except FileCreateError as error:
            (cause,) = error.args  # the OSError
            traceback.clear_frames(cause.__traceback__)  # they hold the archive, which must close first
            raise cause from None
    scratch.write_bytes(packed.getbuffer())


def _require_fit(size: int, most: int, cause: str) -> None:
    if size > most:
        raise fault(f"{cause.format(f'{size:,}')}, and Excel takes at most {most:,}", hint=_ADVICE)


def _add_sheet(book: Any, name: str, table: PolicyTable) -> None:
    sheet = book.add_worksheet(name)
    text, bold = (book.add_format({"num_format": 49, "bold": bold}) for bold in (False, True))  # 49 is Text
    sheet.freeze_panes(1, 0)
    for column, heading in enumerate(table.columns):
        sheet.set_column_pixels(column, column, _PIXELS * min(max(len(heading) + 2, 10), 40))
        sheet.write_string(0, column, _cell(heading), bold)
    for rows in slices(table.height, max(1, _CELLS_AT_ONCE // len(table.columns))):
        columns = [table.cells(heading, rows, _cell) for heading in table.columns]
        for row, cells in enumerate(zip(*columns, strict=True), rows.start + 1):
            for column, cell in enumerate(cells):
                if isinstance(cell, str):
                    sheet.write_string(row, column, cell, text)  # which makes no formula or link of it
                elif cell is not None:
                    sheet.write_number(row, column, cell)


def _cell(member: Member) -> float | str:
    if isinstance(member, int | float) and math.isfinite(member):
        return member if isinstance(member, int) else _Exact(member)  # a whole member is below 2**53
    text = _text(member)
    _require_fit(len(text.encode("utf-16-le")) // 2, _MOST_CHARACTERS, "a cell needs {} characters")
    return text


def _text(member: Member) -> str:
    """A label as it is. JSON for one that a spreadsheet would change, or that reads as something else."""
    if isinstance(member, float):
        return repr(member)
    is_plain = isinstance(member, str) and member.isprintable() and member == member.strip()
    if (
        is_plain
        and (text := str(member))[:1] not in '["'
        and text not in _INFINITIES
        and not _CODE.search(text)
    ):
        return text
    return _CODE.sub(r"\\u005f", json_text(member))


def member_of_cell(cell: float | str) -> Member:
    """Raises ValueError for a cell that holds no member."""
    if isinstance(cell, float):
        return number(cell)
    return member_of_json(json.loads(cell)) if cell[0] in '["' else _INFINITIES.get(cell, cell)


@dataclass(frozen=True)
class Sheet:
    """The cells that are filled, and last of all one that stands for every empty cell."""

    row: Ints  # [cell]
    column: Ints  # [cell]
    number: Floats  # [cell] NaN unless it is a plain number
    other: Ints  # [cell] in `values`
    values: list[float | str | None]  # of the other cells; the first is None

    def others(self, cells: Ints) -> tuple[list[float | str | None], Ints]:
        """What some cells hold apart from plain numbers, and the place of each among those."""
        used = np.bincount(other := self.other[cells], minlength=1) > 0
        return [self.values[at] for at in np.flatnonzero(used).tolist()], np.cumsum(used)[other] - 1

    def table(
        self, is_heading: Callable[[object], bool], span: Span, limits: Limits
    ) -> tuple[list[object], Ints]:
        """The first row with such a heading, under any title, and [heading, row] the cells below it."""
        rows = self.row[np.array(list(map(is_heading, self.values)))[self.other]]
        if not len(rows):
            return [], np.zeros((0, 0), np.int64)
        head, below = np.flatnonzero(self.row == rows.min()), np.flatnonzero(self.row > rows.min())
        place = np.full(self.column.max() + 1, len(head))  # a column with no heading goes last
        place[self.column[head]] = np.arange(len(head))
        rank = np.cumsum(np.bincount(self.row[below], minlength=1) > 0)
        limits.require_cells(len(head) * int(rank[-1]), "the table has", span)
        grid = np.full((len(head) + 1, rank[-1]), -1)
        grid[place[self.column[below]], rank[self.row[below]] - 1] = below
        return [self.values[self.other[cell]] or self.number[cell] for cell in head.tolist()], grid[:-1]


def read_sheet(raw: bytes, file: str, limits: Limits) -> Sheet:
    """The policy's sheet, or else the first. A file that is no workbook raises one of `DAMAGE`.

    Nearly all cells are plain numbers, which polars cuts out of the XML. Of the rest, each different one is
    parsed. fastexcel is no quicker, and reads the text `007` as 7, and an error or a date as an empty cell.
    """
    import polars as pl

    book = XlsxArchive(raw, "the file", Span(file), limits)
    strings = (link for link in book.links.values() if link.attrib["Type"].endswith("/sharedStrings"))
    shared = [_joined(item) for link in strings for item in book.xml(book.target(link))]
    sheet = next((each for each in book.sheets if each.get("name") == SHEET), book.sheets[0])
    with book.open(book.sheet_path(sheet)) as stream:
        cells = pl.concat(map(_cells, _pieces(stream)))
    if cells["row"].has_nulls() or (cells["row"] > _MOST_ROWS).any():
        raise ValueError("a cell has no place")
    texts, letters = (cells[name].drop_nulls().unique(maintain_order=True) for name in ("xml", "letters"))
    values = [None, *(_value(ElementTree.fromstring(text), shared) for text in texts)]
    column = cells["letters"].cast(pl.Enum(letters)).to_physical().cast(pl.Int64).to_numpy()
    other = (cells["xml"].cast(pl.Enum(texts)).to_physical().cast(pl.Int64) + 1).fill_null(0).to_numpy()
    filled = np.array([value != "" for value in values])[other]
    row, number = cells["row"].to_numpy(), cells["number"].to_numpy()
    parts = (row, 0), (column, 0), (number, np.nan), (other, 0)
    row, column, number, other = (np.append(part[filled], empty) for part, empty in parts)
    return Sheet(row, column, number, other, values)


def _pieces(stream: IO[bytes]) -> Iterator[str]:
    """The XML of a sheet, cut between cells, with no prefix on its tags."""
    rest = stream.read(_BYTES_AT_ONCE)
    if not (root := re.search(rb"<(\w+:|)worksheet\b", rest)):
        raise ValueError("it has no sheet")
    prefix = root[1]
    while rest:
        more = stream.read(_BYTES_AT_ONCE)
        cut = max(0, rest.rfind(b"<%bc " % prefix)) if more else len(rest)
        piece, rest = rest[:cut], rest[cut:] + more
        yield (re.sub(b"(</?)" + prefix, rb"\1", piece) if prefix else piece).decode()


def _cells(xml: str) -> pl.DataFrame:
    """The `letters` and `row` of each, and its `number`, or else its `xml` without its place and style."""
    import polars as pl

    def cut(name: str, mark: str, before: str, after: str) -> pl.Expr:
        return pl.col(name).str.splitn(mark, 2).struct.rename_fields([before, after]).struct.unnest()

    tag, body, place, number = map(pl.col, ("tag", "body", "place", "number"))
    plain = body.str.strip_prefix("<v>").str.strip_suffix("</v>").cast(pl.Float64, strict=False)
    cells: pl.LazyFrame = (
        pl.Series("cell", [xml])
        .str.split("<c ")[0][1:]
        .alias("cell")
        .to_frame()
        .lazy()
        .select(cut("cell", ">", "tag", "body"))
        .filter(~tag.str.ends_with("/"))
        .with_columns(cut("body", "</c>", "body", "_"))
        .with_columns(cut("tag", 'r="', "_", "place"))
        .with_columns(cut("place", '"', "place", "_"))
        .with_columns(number=pl.when(~tag.str.contains('t="[^n]')).then(plain).fill_nan(None))
    )
    kind = pl.when(number.is_null()).then(tag).str.extract(r'(t="\w+")').fill_null("")
    return cells.select(
        "number",
        letters=place.str.strip_chars_end(string.digits),
        row=place.str.strip_chars_start(string.ascii_uppercase).cast(pl.UInt32, strict=False).cast(pl.Int64),
        xml=pl.format("<c {}>{}</c>", kind, pl.when(number.is_null()).then(body)),
    ).collect()


def _joined(item: ElementTree.Element) -> str:
    """A text may come in runs, each with its font."""
    return "".join(part.text or "" for path in ("{*}t", "{*}r/{*}t") for part in item.iterfind(path))


def _value(cell: ElementTree.Element, shared: list[str]) -> float | str:
    kind = cell.get("t", "n")
    if kind == "inlineStr":
        return "".join(map(_joined, cell.iterfind("{*}is")))
    text = next((part.text or "" for part in cell if part.tag == "v"), "")
    if not text or kind == "str":
        return text
    if kind == "s":
        return shared[int(text)]
    return float(text) if kind == "n" else f"[{text}: no number or text]"  # which `member_of_cell` refuses
