"""Merged cells. A workbook holds the content of each range in its first cell only."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import product

import numpy as np

from mdsl.data.columns import Cells, from_factors
from mdsl.data.footers import is_total
from mdsl.data.grid import CellDoubt, SheetRows, Table
from mdsl.data.numerals import INTEGER


def merged_header(table: Table, top: int, titles: Sequence[str]) -> tuple[int, list[str]]:
    """The last row of a header that starts or ends at `top`, and its titles.

    It has several rows if its first title is merged down. A title that is merged across then heads a group.
    """
    header, last = list(titles), top
    ranges = [each for each in table.merged if top in each.rows and each.columns[0] < len(header)]
    for each in ranges:
        if each.rows[-1] == top:
            header[each.columns[0]] = table.columns[each.columns[0]].text(each.rows[0])
    first = next(place for place, title in enumerate(header) if title)
    for each in ranges:
        if each.columns[0] == first and each.rows[-1] < len(table.lines):
            last = each.rows[-1]
    groups = {each.columns[0] for each in ranges if len(each.columns) > 1}
    for place, title in enumerate(header):
        if last > top and (not title or place in groups):
            header[place] = table.columns[place].text(last) or title
    return last, header


def unmerged(rows: SheetRows) -> SheetRows:
    """With each merged cell in all the rows and titled columns that it covers."""
    table = rows.table
    if not table.merged:
        return rows
    columns = [column.split(INTEGER) for column in table.columns]
    filled = ~np.array([column.empty() for column in columns])  # [column, row]
    body, height = set(rows.rows.tolist()), len(table.lines)
    copies: dict[int, dict[int, tuple[int, int]]] = {}
    doubts = list(table.doubts)
    for each in table.merged:
        top, left = each.rows[0], each.columns[0]
        if top >= height or left >= len(columns) or not filled[left, top]:
            continue
        text, others = columns[left].text(top), range(left + 1, min(each.columns.stop, len(columns)))
        if rows.header_row is not None and rows.header_row in each.rows:
            if any(not rows.header[k] and filled[k, rows.rows].any() for k in others):
                message = (
                    f"has its title merged over {each.name}, but only the first of those columns is read"
                )
                doubts.append(
                    CellDoubt(left, rows.header_row, message, "give each column a title of its own")
                )
        elif top in body:
            is_heading = filled[:, top].sum() == 1 or is_total(text)  # merged across only for its looks
            places = [left, *(k for k in others if rows.header[k] and not is_heading)]
            for place, row in product(places, filter(body.__contains__, each.rows[:height])):
                if not filled[place, row]:
                    copies.setdefault(place, {})[row] = left, top
                    message = f"has `{text}` merged over {each.name}, which is read as the value of each cell"
                    hint = "unmerge the cells, and give each its own value"
                    doubts.append(CellDoubt(place, row, message, hint, of_keys=False))
                elif (own := columns[place].text(row)) != text:
                    message = f"is read as `{own}`, which the merged cells {each.name} hide under `{text}`"
                    doubts.append(CellDoubt(place, row, message, "unmerge the cells to see what they hold"))
    copied = {
        place: np.isin(np.arange(height), [row for row, (_, top) in sources.items() if top < row])
        for place, sources in copies.items()
    }
    whole = [
        _with_copies(columns, k, copies[k]) if k in copies else table.columns[k] for k in range(len(columns))
    ]
    return replace(rows, table=replace(table, columns=whole, doubts=doubts), copied=copied)


def _with_copies(columns: Sequence[Cells], place: int, sources: dict[int, tuple[int, int]]) -> Cells:
    """`sources` has, for some rows, the column and the row of the cell to put there."""
    numbers, which = columns[place].numbers.copy(), columns[place].which.copy()
    texts = {text: k for k, text in enumerate(columns[place].texts)}
    for row, (left, top) in sources.items():
        numbers[row] = columns[left].numbers[top]
        if columns[left].which[top] >= 0:
            which[row] = texts.setdefault(columns[left].text(top), len(texts))
    return from_factors(list(texts), which, numbers)
