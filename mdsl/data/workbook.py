"""One sheet of an xlsx workbook.

fastexcel reads an error cell, and a formula that was never computed, as an empty cell or as 0, and fails on
errors that it does not know. It also reads a time of day or a duration as a date near 1900. So those cells
are looked up in the sheet's own XML.
"""

from __future__ import annotations

import io
import re
import zipfile
from collections.abc import Sequence

import fastexcel
import numpy as np
import polars as pl

from mdsl.data import sheet_xml
from mdsl.data.columns import RECALCULATE, UNCOMPUTED, Cells
from mdsl.data.grid import CellDoubt, Table, listing
from mdsl.data.numerals import INTEGER
from mdsl.data.series import Texts
from mdsl.data.xlsx_archive import DAMAGE, XlsxArchive
from mdsl.errors import Span, did_you_mean, fault
from mdsl.limits import Limits

_CONTENT = re.compile(rb"<(?:\w+:)?(?:v|f|is)[\s>]")
_AS_PRINTED = r"-?(?:0|[1-9][0-9]{0,14})(?:\.[0-9]{0,8}[1-9])?"  # how fastexcel writes a number as text
_KINDS: tuple[fastexcel.DType, ...] = ("string", "float", "boolean")  # no text reads as a boolean


def read_sheet(raw: bytes, file: str, sheet: str | None, span: Span, limits: Limits) -> Table:
    """The named sheet, or else the first that is not hidden and holds cells."""
    try:
        archive = XlsxArchive(raw, file, span, limits)
        sheet, path, others = _find_sheet(archive, file, sheet, span)
        xml = sheet_xml.addressed(archive.read(path))
        size = sheet_xml.extent(xml)  # the reader fills the whole rectangle, however few cells it holds
        limits.require_cells(size[0] * size[1], f"the sheet in {file} spreads over", span)
        xml, errors = sheet_xml.without_errors(xml)
        book = fastexcel.read_excel(_repacked(archive, path, xml) if errors else raw)
        texts, numbers, truths = (
            book.load_sheet(sheet, header_row=None, skip_rows=0, dtypes=kind) for kind in _KINDS
        )
        places = [column.absolute_index for column in texts.selected_columns]
        frames = (each.to_polars() for each in (texts, numbers, truths))
        read = dict(zip(places, zip(*frames, strict=True), strict=True))
        unsaved, doubtful = sheet_xml.unsaved_formulas(archive, xml, size)
        known: dict[int, dict[int, str]] = {}
        for place, row, text in [
            *sheet_xml.clock_cells(archive, xml),
            *errors,
            *((*at, UNCOMPUTED) for at in unsaved),
        ]:
            known.setdefault(place, {})[row] = text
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
    doubts = [
        CellDoubt(*at, "has a formula that may never have been computed", RECALCULATE) for at in doubtful
    ]
    lines, merged = np.arange(1, height + 1), sheet_xml.merged_ranges(xml)
    return Table(f"{file}#{sheet}", columns, lines, limits, other_sheets=others, merged=merged, doubts=doubts)


def _find_sheet(book: XlsxArchive, file: str, wanted: str | None, span: Span) -> tuple[str, str, list[str]]:
    """The sheet's name as the workbook spells it, its path, and the other sheets that are no charts."""
    paths = {sheet.attrib["name"]: book.sheet_path(sheet) for sheet in book.sheets}
    charts = {
        book.target(link) for link in book.links.values() if link.get("Type", "").endswith("/chartsheet")
    }
    names = [name for name, path in paths.items() if path not in charts]
    if wanted:
        fitting = [name for name in names if name.casefold() == wanted.casefold()]
    else:
        shown = {sheet.attrib["name"] for sheet in book.sheets if sheet.get("state", "visible") == "visible"}
        fitting = [name for name in names if name in shown]
    if not fitting:
        problem = f"no sheet `{wanted}`" if wanted else "no visible sheet"
        if wanted and wanted.casefold() in map(str.casefold, paths):
            problem = f"a chart and no cells in `{wanted}`"
        raise fault(f"{file} has {problem}; it has {listing(names)}", span, did_you_mean(wanted or "", names))
    filled = (name for name in fitting if len(fitting) == 1 or _CONTENT.search(book.read(paths[name])))
    found = next(filled, fitting[0])
    return found, paths[found], [name for name in names if name != found]


def _repacked(archive: XlsxArchive, path: str, xml: bytes) -> bytes:
    """The workbook with other XML for one sheet."""
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as copy:
        for name in dict.fromkeys(archive.namelist()):
            copy.writestr(name, xml if name == path else archive.read(name))
    return packed.getvalue()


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
