"""A policy's table in an xlsx workbook (ECMA-376), written by XlsxWriter and read cell by cell.

A cell knows whether it is a number or text, so a label stands as it is, and `007` stays apart from 7. Text
cells have the format Text, under which a spreadsheet does not reinterpret them when they are edited.
"""

from __future__ import annotations

import io
import json
import math
import re
import traceback
from collections.abc import Iterator, Mapping
from datetime import datetime
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from xml.etree import ElementTree

from mdsl.data.xlsx_archive import XlsxArchive
from mdsl.errors import Span, fault
from mdsl.ir.arrays import slices
from mdsl.ir.members import Member, number
from mdsl.limits import Limits
from mdsl.policy.files.file_format import json_text, member_of_json
from mdsl.policy.tables.policy_table import PolicyTable

SHEET = "policy"
_MOST_ROWS, _MOST_COLUMNS, _MOST_CHARACTERS = 1_048_576, 16_384, 32_767  # Excel's
_CELLS_AT_ONCE = 500_000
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


def read_rows(raw: bytes, file: str, limits: Limits) -> Iterator[dict[str, float | str]]:
    """The cells of the policy's sheet, or else of the first, by the letters of their columns.

    A file that is no workbook raises one of `DAMAGE`.
    """
    book = XlsxArchive(raw, "the file", Span(file), limits)
    strings = (link for link in book.links.values() if link.attrib["Type"].endswith("/sharedStrings"))
    shared = [_joined(item) for link in strings for item in book.xml(book.target(link))]
    sheet = next((each for each in book.sheets if each.get("name") == SHEET), book.sheets[0])
    for _, element in ElementTree.iterparse(book.open(book.sheet_path(sheet))):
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
