"""One sheet of an xlsx workbook.

fastexcel reads an error cell, and a formula that was never computed, as an empty cell. A `default`
would then stand in for it unseen. It also reads a time of day or a duration as a date near 1900. So
those cells are looked up in the sheet's own XML.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence

import fastexcel
import numpy as np
import polars as pl

from mdsl.data.columns import UNCOMPUTED, Cells
from mdsl.data.grid import Table, listing
from mdsl.data.numerals import INTEGER
from mdsl.data.series import Texts
from mdsl.data.times import clock_text
from mdsl.data.xlsx_archive import DAMAGE, XlsxArchive
from mdsl.errors import Span, did_you_mean, fault
from mdsl.limits import Limits

_CELL = rb'<(?:\w+:)?c (?=[^>]*\br="([A-Z]+)([0-9]+)")'
_FORMULA = rb"<(?:\w+:)?f\b(?:[^>]*/>|[^>]*>[^<]*</(?:\w+:)?f>)"
_ERROR = re.compile(_CELL + rb'[^>]*\bt="e"[^>]*>\s*(?:' + _FORMULA + rb")?\s*<(?:\w+:)?v>([^<]+)")
_UNCOMPUTED = re.compile(_CELL + rb'(?![^>]*\bt="str")[^>]*>\s*' + _FORMULA + rb"(?!\s*<(?:\w+:)?v>[^<])")
_FILLED = re.compile(_CELL + rb"[^>]*[^/]>")
# Formats that are built in, so that a workbook gives only their number.
_CLOCK_FORMATS = dict.fromkeys(("18", "19", "20", "21", "45", "47"), "h:mm") | {"22": "d h", "46": "[h]:mm"}
_ELAPSED = re.compile(r"\[(?:h+|m+|s+)\]", re.IGNORECASE)
_NO_FIELD = re.compile(r'"[^"]*"|[\\_*].|\[[^\]]*\]')  # in a number format
_AS_PRINTED = r"-?(?:0|[1-9][0-9]{0,14})(?:\.[0-9]{0,8}[1-9])?"  # how fastexcel writes a number as text
_KINDS: tuple[fastexcel.DType, ...] = ("string", "float", "boolean")  # no text reads as a boolean


def read_sheet(raw: bytes, file: str, sheet: str | None, span: Span, limits: Limits) -> Table:
    """The named sheet, or else the first that is not hidden."""
    try:
        archive = XlsxArchive(raw, file, span, limits)
        sheet, xml = _find_sheet(archive, file, sheet, span)
        _check_extent(xml, file, span, limits)
        book = fastexcel.read_excel(raw)
        texts, numbers, truths = (
            book.load_sheet(sheet, header_row=None, skip_rows=0, dtypes=kind) for kind in _KINDS
        )
        places = [column.absolute_index for column in texts.selected_columns]
        frames = (each.to_polars() for each in (texts, numbers, truths))
        read = dict(zip(places, zip(*frames, strict=True), strict=True))
        known = _by_column([*_clock_cells(archive, xml), *_faulty_cells(xml)])
    except (*DAMAGE, fastexcel.FastExcelError):
        raise fault(
            f"cannot read {file}: it is not an xlsx workbook, or it is damaged or has a password",
            span,
            "save it again as .xlsx or .csv",
        ) from None
    height = max([texts.height, *(max(rows) + 1 for rows in known.values())])
    nothing = pl.Series(dtype=pl.String), pl.Series(dtype=pl.Float64), pl.Series(dtype=pl.Boolean)
    columns = [
        _column(read.get(place, nothing), known.get(place, {}), height)
        for place in range(max([*read, *known], default=-1) + 1)
    ]
    others = [name for name in book.sheet_names if name != sheet]
    return Table(f"{file}#{sheet}", columns, np.arange(1, height + 1), limits, other_sheets=others)


def _find_sheet(book: XlsxArchive, file: str, wanted: str | None, span: Span) -> tuple[str, bytes]:
    """The sheet's name as the workbook spells it, and its XML."""
    for sheet in book.sheets:
        name = sheet.attrib["name"]
        if name.casefold() == wanted.casefold() if wanted else sheet.get("state", "visible") == "visible":
            return name, book.read(book.sheet_path(sheet))
    names = [sheet.attrib["name"] for sheet in book.sheets]
    problem = f"no sheet `{wanted}`" if wanted else "no visible sheet"
    raise fault(f"{file} has {problem}; it has {listing(names)}", span, did_you_mean(wanted or "", names))


def _place(letters: bytes) -> int:
    """Column A is 0."""
    return sum((letter - ord("A") + 1) * 26**power for power, letter in enumerate(reversed(letters))) - 1


def _check_extent(xml: bytes, file: str, span: Span, limits: Limits) -> None:
    """The reader fills the whole rectangle, however few cells it holds."""
    filled = _FILLED.findall(xml)
    if filled:
        width = max(map(_place, {letters for letters, _ in filled})) + 1
        height = max(map(int, {row for _, row in filled}))
        limits.require_cells(width * height, f"the sheet in {file} spreads over", span)


def _faulty_cells(xml: bytes) -> list[tuple[bytes, bytes, str]]:
    """The column, the row and a text for each cell without a value."""
    found = [(letters, row, text.decode(errors="replace")) for letters, row, text in _ERROR.findall(xml)]
    return found + [(letters, row, UNCOMPUTED) for letters, row in _UNCOMPUTED.findall(xml)]


def _clock_cells(archive: XlsxArchive, xml: bytes) -> Iterator[tuple[bytes, bytes, str]]:
    """The column, the row and the text of each time of day and duration."""
    for style, below in _clock_styles(archive).items():
        styled = _CELL + rb'(?=[^>]*\bs="%d")(?![^>]*\bt="[^n])[^>]*[^/]>\s*' % style
        for letters, row, days in re.findall(styled + rb"(?:%s)?\s*<(?:\w+:)?v>([^<]+)" % _FORMULA, xml):
            if abs(float(days)) < below:
                yield letters, row, clock_text(float(days))


def _clock_styles(archive: XlsxArchive) -> dict[int, float]:
    """For each style that shows a time, the number of days below which its cell holds no date."""
    if "xl/styles.xml" not in archive.namelist():
        return {}
    styles = archive.xml("xl/styles.xml")
    formats = {each.get("numFmtId"): each.get("formatCode", "") for each in styles.iterfind("{*}numFmts/*")}
    found: dict[int, float] = {}
    for style, each in enumerate(styles.iterfind("{*}cellXfs/*")):
        key = each.get("numFmtId", "")
        code = formats.get(key, _CLOCK_FORMATS.get(key, ""))
        fields = set(_NO_FIELD.sub("", code).lower().replace("general", ""))
        if _ELAPSED.search(code):
            found[style] = 1e7
        elif fields & {"h", "s"}:
            found[style] = 1 if fields & {"d", "y"} else 366
    return found


def _by_column(cells: list[tuple[bytes, bytes, str]]) -> dict[int, dict[int, str]]:
    texts: dict[int, dict[int, str]] = {}
    for letters, row, text in cells:
        texts.setdefault(_place(letters), {})[int(row) - 1] = text
    return texts


def _column(read: Sequence[pl.Series], known: dict[int, str], height: int) -> Cells:
    """`read` is the column in each of `_KINDS`. A number's text is rounded, and `1.200` may be a text."""
    texts, numbers, truths = (each.extend_constant(None, height - len(each)) for each in read)
    is_number = texts.str.contains(f"^{_AS_PRINTED}$") & numbers.is_not_null() & truths.is_not_null()
    is_number = is_number.fill_null(False)
    texts = texts.set(is_number, None).str.replace(r"^([0-9]{4}-[0-9]{2}-[0-9]{2}) 00:00:00$", "${1}")
    if known:
        texts = texts.scatter(list(known), list(known.values()))
        is_number = is_number.scatter(list(known), False)
    cells = Texts.of(texts).split(INTEGER)
    return Cells(np.where(is_number.to_numpy(), numbers.to_numpy(), cells.numbers), cells.texts, cells.which)
