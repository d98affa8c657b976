"""A policy's table in an xlsx workbook (ECMA-376), written and read cell by cell.

A cell knows whether it is a number or text, so a label stands as it is, and `007` stays apart from 7. Text
cells have the format Text, under which a spreadsheet does not reinterpret them when they are edited.
"""

from __future__ import annotations

import io
import json
import math
import posixpath
import re
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.sax.saxutils import escape

import numpy as np
from numpy.typing import NDArray

from mdsl.errors import Span, fault
from mdsl.ir.arrays import slices
from mdsl.ir.members import Member, Symbols, number
from mdsl.limits import Limits
from mdsl.policy.files.file_format import json_text, member_of_json
from mdsl.policy.tables.policy_table import PolicyTable, decoded

SHEET = "policy"
DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    ElementTree.ParseError,
    LookupError,
    EOFError,
    RuntimeError,
    ValueError,
)
_MOST_ROWS, _MOST_COLUMNS, _MOST_CHARACTERS = 1_048_576, 16_384, 32_767  # Excel's
_CELLS_AT_ONCE = 500_000
_INFINITIES = {"inf": math.inf, "-inf": -math.inf}
_CODE = re.compile("_(?=x[0-9a-fA-F]{4}_)")  # a spreadsheet reads `_x0041_` as `A`
_ADVICE = "write it as .csv or .parquet, which have no such limit"

_OFFICE = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"
_PACKAGE = "http://schemas.openxmlformats.org/package/2006"
_MAIN = 'xmlns="http://schemas.openxmlformats.org/spreadsheetml/2006/main"'
_TYPE = "application/vnd.openxmlformats-officedocument.spreadsheetml"
_HEAD = '<?xml version="1.0" encoding="UTF-8" standalone="yes"?>\n'
# The styles of cells are a number, a text and a heading. The format 49 is Text.
_STYLES = (
    f"<styleSheet {_MAIN}><fonts>"
    '<font><sz val="11"/><name val="Calibri"/></font><font><b/><sz val="11"/><name val="Calibri"/></font>'
    '</fonts><fills><fill><patternFill patternType="none"/></fill>'
    '<fill><patternFill patternType="gray125"/></fill></fills><borders><border/></borders>'
    '<cellStyleXfs><xf/></cellStyleXfs><cellXfs><xf xfId="0"/>'
    '<xf numFmtId="49" xfId="0" applyNumberFormat="1"/>'
    '<xf numFmtId="49" fontId="1" xfId="0" applyNumberFormat="1" applyFont="1"/></cellXfs>'
    '<cellStyles><cellStyle name="Normal" xfId="0" builtinId="0"/></cellStyles></styleSheet>'
)
_FROZEN_HEADINGS = (
    '<sheetViews><sheetView workbookViewId="0">'
    '<pane ySplit="1" topLeftCell="A2" activePane="bottomLeft" state="frozen"/></sheetView></sheetViews>'
)


def write_workbook(sheets: Mapping[str, PolicyTable], scratch: Path) -> None:
    for table in sheets.values():
        _require_fit(_height(table) + 1, _MOST_ROWS, "this policy needs {} rows")
        _require_fit(len(table.columns), _MOST_COLUMNS, "this policy needs {} columns")
    with zipfile.ZipFile(scratch, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as book:
        for name, text in _frame_parts(list(sheets)).items():
            with book.open(name, "w") as part:  # which, unlike `writestr`, records no time
                part.write((_HEAD + text).encode())
        for k, table in enumerate(sheets.values(), 1):
            is_huge = _height(table) * len(table.columns) > 10_000_000  # the part may pass 2 GB
            with book.open(f"xl/worksheets/sheet{k}.xml", "w", force_zip64=is_huge) as part:
                part.writelines(text.encode() for text in _sheet(table))


def _height(table: PolicyTable) -> int:
    return len(next(iter(table.columns.values())))


def _require_fit(size: int, most: int, cause: str) -> None:
    if size > most:
        raise fault(f"{cause.format(f'{size:,}')}, and Excel takes at most {most:,}", hint=_ADVICE)


def _frame_parts(names: list[str]) -> dict[str, str]:
    """All the parts but the sheets."""
    inner = {f"worksheets/sheet{k}.xml": "worksheet" for k in range(1, len(names) + 1)} | {
        "styles.xml": "styles"
    }
    types = "".join(
        f'<Override PartName="/xl/{part}" ContentType="{_TYPE}.{kind}+xml"/>'
        for part, kind in {"workbook.xml": "sheet.main", **inner}.items()
    )
    listed = "".join(f'<sheet name="{name}" sheetId="{k}" r:id="r{k}"/>' for k, name in enumerate(names, 1))
    return {
        "[Content_Types].xml": f'<Types xmlns="{_PACKAGE}/content-types"><Default Extension="rels" '
        f'ContentType="application/vnd.openxmlformats-package.relationships+xml"/>{types}</Types>',
        "_rels/.rels": _links({"xl/workbook.xml": "officeDocument"}),
        "xl/workbook.xml": f'<workbook {_MAIN} xmlns:r="{_OFFICE}">'
        f"<bookViews><workbookView/></bookViews><sheets>{listed}</sheets></workbook>",
        "xl/_rels/workbook.xml.rels": _links(inner),
        "xl/styles.xml": _STYLES,
    }


def _links(parts: Mapping[str, str]) -> str:
    links = "".join(
        f'<Relationship Id="r{k}" Type="{_OFFICE}/{kind}" Target="{part}"/>'
        for k, (part, kind) in enumerate(parts.items(), 1)
    )
    return f'<Relationships xmlns="{_PACKAGE}/relationships">{links}</Relationships>'


def _sheet(table: PolicyTable) -> Iterator[str]:
    letters = [_letters(k) for k in range(len(table.columns))]

    def row(place: int, cells: Any) -> str:
        filled = (f'<c r="{at}{place}"{cell}</c>' for at, cell in zip(letters, cells, strict=True) if cell)
        return f'<row r="{place}">{"".join(filled)}</row>'

    widths = "".join(
        f'<col min="{k}" max="{k}" width="{min(max(len(name) + 2, 10), 40)}" customWidth="1"/>'
        for k, name in enumerate(table.columns, 1)
    )
    extent = f'<dimension ref="A1:{letters[-1]}{_height(table) + 1}"/>'
    yield f"{_HEAD}<worksheet {_MAIN}>{extent}{_FROZEN_HEADINGS}<cols>{widths}</cols><sheetData>"
    yield row(1, [_cell(name, style=2) for name in table.columns])
    for rows in slices(_height(table), max(1, _CELLS_AT_ONCE // len(letters))):
        columns = [_cells(column[rows], table.symbols) for column in table.columns.values()]
        yield "".join(row(*each) for each in enumerate(zip(*columns, strict=True), rows.start + 2))
    yield "</sheetData></worksheet>"


def _letters(column: int) -> str:
    """Column 0 is A."""
    return (_letters(column // 26 - 1) if column >= 26 else "") + chr(ord("A") + column % 26)


def _cells(column: NDArray[Any], symbols: Symbols) -> list[str | None]:
    if column.dtype.kind == "O":
        return [None if label is None else _cell(label) for label in column]
    codes = np.where(column < 0, np.nan, column) if column.dtype.kind == "i" else column
    return list(decoded(codes, symbols, _cell))


def _cell(member: Member, style: int = 1) -> str:
    """Its XML, between the reference and the end tag."""
    if isinstance(member, int | float) and math.isfinite(member):
        return f"><v>{member!r}</v>"
    text = _text(member)
    _require_fit(len(text.encode("utf-16-le")) // 2, _MOST_CHARACTERS, "a cell needs {} characters")
    return f' s="{style}" t="inlineStr"><is><t>{escape(text)}</t></is>'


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


def read_rows(raw: bytes, file: str, limits: Limits) -> Iterator[dict[str, float | str]]:
    """The cells of the policy's sheet, or else of the first, by the letters of their columns.

    A file that is no workbook raises one of `DAMAGE`.
    """
    book = zipfile.ZipFile(io.BytesIO(raw))
    size = sum(part.file_size for part in book.infolist())
    limits.require("table_bytes", size, "the file unpacks to {} bytes", Span(file))
    links = ElementTree.fromstring(book.read("xl/_rels/workbook.xml.rels"))
    parts = {link.get("Id"): posixpath.join("xl", link.attrib["Target"]).lstrip("/") for link in links}
    shared = [
        _joined(item)
        for link in links
        if link.attrib["Type"].endswith("/sharedStrings")
        for item in ElementTree.fromstring(book.read(parts[link.get("Id")]))
    ]
    sheets = ElementTree.fromstring(book.read("xl/workbook.xml")).findall("{*}sheets/{*}sheet")
    sheet = next((each for each in sheets if each.get("name") == SHEET), sheets[0])
    link = {key.rpartition("}")[2]: value for key, value in sheet.items()}["id"]
    for _, element in ElementTree.iterparse(book.open(parts[link])):
        if element.tag.endswith("}row"):
            cells = ((cell.attrib["r"].rstrip("0123456789"), _value(cell, shared)) for cell in element)
            yield {letters: value for letters, value in cells if value != ""}
            element.clear()


def _joined(item: ElementTree.Element) -> str:
    """A text may come in runs, each with its font."""
    return "".join(part.text or "" for path in ("{*}t", "{*}r/{*}t") for part in item.iterfind(path))


def _value(cell: ElementTree.Element, shared: list[str]) -> float | str:
    kind = cell.get("t", "n")
    if kind == "inlineStr":
        return "".join(map(_joined, cell.iterfind("{*}is")))
    text = next((part.text or "" for part in cell if part.tag.endswith("}v")), "")
    if not text or kind == "str":
        return text
    if kind == "s":
        return shared[int(text)]
    return float(text) if kind == "n" else f"[{text}: no number or text]"  # which `member_of_cell` refuses
