"""What the XML of a sheet shows and fastexcel does not. Rows and columns count from 0."""

from __future__ import annotations

import re
from collections.abc import Iterator
from itertools import product

from mdsl.data.columns import UNCOMPUTED
from mdsl.data.grid import CellRange
from mdsl.data.times import clock_text
from mdsl.data.xlsx_archive import XlsxArchive

_CELL = rb'<(?:\w+:)?c\s(?=[^>]*\br="([A-Z]+)([0-9]+)")'
_UNADDRESSED = re.compile(rb'<(?:\w+:)?c(?=[\s/>])(?![^>]*\br=")')
_ROW_OR_CELL = re.compile(rb"(<(?:\w+:)?(row|c))(?=[\s/>])([^>]*)")
_ADDRESS = re.compile(rb"""\sr\s*=\s*["']([A-Z]*)([0-9]+)["']""")
_RANGE = rb'\bref="(([A-Z]+)([0-9]+):([A-Z]+)([0-9]+))"'
_FORMULA = rb"<(?:\w+:)?f\b(?:[^>]*/>|[^>]*>[^<]*</(?:\w+:)?f>)"
_ERROR = re.compile(_CELL + rb'[^>]*\bt="e"[^>]*(?<!/)>(.*?)</(?:\w+:)?c>', re.DOTALL)
_VALUE = rb"<(?:\w+:)?(v|is)\b[^>]*>([^<]*)"
_COMPUTED = re.compile(_CELL + rb"([^>]*)>\s*(" + _FORMULA + rb")\s*(?:" + _VALUE + rb")?")
_FILLED = re.compile(_CELL + rb"[^>]*[^/]>")
# Formats that are built in, so that a workbook gives only their number.
_CLOCK_FORMATS = dict.fromkeys(("18", "19", "20", "21", "32", "33", "45", "47"), "h:mm") | {
    "22": "d h",
    "46": "[h]:mm",
}
_ELAPSED = re.compile(r"\[(?:h+|m+|s+)\]", re.IGNORECASE)
_NO_FIELD = re.compile(r'"[^"]*"|[\\_*].|\[[^\]]*\]')  # in a number format


def addressed(xml: bytes) -> bytes:
    """With an address in each cell. A row or a cell that has none follows the one before it."""
    row = column = 0

    def address(tag: re.Match[bytes]) -> bytes:
        nonlocal row, column
        given = _ADDRESS.search(tag[3])
        if tag[2] == b"row":
            row, column = int(given[2]) if given else row + 1, -1
            return tag[0]
        row, column = (int(given[2]), _place(given[1])) if given else (row, column + 1)
        return b'%s r="%s%d"%s' % (tag[1], _letters(column), row, _ADDRESS.sub(b"", tag[3]))

    return _ROW_OR_CELL.sub(address, xml) if _UNADDRESSED.search(xml) else xml


def _place(letters: bytes) -> int:
    return sum((letter - ord("A") + 1) * 26**power for power, letter in enumerate(reversed(letters))) - 1


def _letters(place: int) -> bytes:
    return b"" if place < 0 else _letters(place // 26 - 1) + bytes([ord("A") + place % 26])


def extent(xml: bytes) -> tuple[int, int]:
    """The width and the height up to the last cell that holds something."""
    filled = _FILLED.findall(xml)
    width = max(map(_place, {letters for letters, _ in filled}), default=-1) + 1
    return width, max(map(int, {row for _, row in filled}), default=0)


def _range(name: bytes, left: bytes, top: bytes, right: bytes, bottom: bytes) -> CellRange:
    return CellRange(name.decode(), range(int(top) - 1, int(bottom)), range(_place(left), _place(right) + 1))


def merged_ranges(xml: bytes) -> list[CellRange]:
    found = (_range(*parts) for parts in re.findall(rb"mergeCell\s[^>]*" + _RANGE, xml))
    return [each for each in found if each.rows and each.columns]


def without_errors(xml: bytes) -> tuple[bytes, list[tuple[int, int, str]]]:
    """The XML with its error cells empty, and the column, the row and the text of each."""
    found = []

    def take(cell: re.Match[bytes]) -> bytes:
        value = re.search(_VALUE, cell[3])
        text = value[2].decode(errors="replace") if value else ""
        found.append((_place(cell[1]), int(cell[2]) - 1, text or UNCOMPUTED))
        return b""

    return _ERROR.sub(take, xml) if b't="e"' in xml else xml, found


def unsaved_formulas(
    archive: XlsxArchive, xml: bytes, size: tuple[int, int]
) -> tuple[list[tuple[int, int]], list[tuple[int, int]]]:
    """The column and the row of each formula that has no saved value, and of each that may have none.

    A program that computes nothing saves 0 or an empty text, and asks for a full calculation on loading.
    It may also have been told the values, which is likely in a column where other formulas have some.
    """
    if not re.search(rb"[<:]f[\s/>]", xml):
        return [], []
    settings = archive.xml("xl/workbook.xml").iterfind("{*}calcPr")
    is_stale = any(each.get("fullCalcOnLoad") in ("1", "true") for each in settings)
    missing: list[tuple[int, int]] = []
    blank: list[tuple[int, int]] = []
    computed = set()
    for letters, row, attributes, formula, tag, value in _COMPUTED.findall(xml):
        if not value and tag != b"is" and not (tag and b't="str"' in attributes):
            cells = missing
        elif is_stale and tag == b"v" and value in (b"", b"0", b"0.0") and b't="b"' not in attributes:
            cells = blank
        else:
            computed.add(letters)
            continue
        cells.append((_place(letters), int(row) - 1))
        if b't="array"' in formula and (spread := re.search(_RANGE, formula)):
            area = _range(*spread.groups())
            cells += product(area.columns[: size[0]], area.rows[: size[1]])
    told = set(map(_place, computed))
    return missing + [at for at in blank if at[0] not in told], [at for at in blank if at[0] in told]


def clock_cells(archive: XlsxArchive, xml: bytes) -> Iterator[tuple[int, int, str]]:
    """The column, the row and the text of each time of day and duration."""
    for style, below in _clock_styles(archive).items():
        styled = _CELL + rb'(?=[^>]*\bs="%d")(?![^>]*\bt="[^n])[^>]*[^/]>\s*' % style
        for letters, row, days in re.findall(styled + rb"(?:%s)?\s*<(?:\w+:)?v>([^<]+)" % _FORMULA, xml):
            if abs(float(days)) < below:
                yield _place(letters), int(row) - 1, clock_text(float(days))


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
