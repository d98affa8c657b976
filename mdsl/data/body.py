"""Finding the header of a table, and the rows under it that are data."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import takewhile

import numpy as np

from mdsl.data.footers import count_notes, is_headed
from mdsl.data.grid import HEAD, SheetRows, Table, fold, refuse
from mdsl.data.merges import merged_header, unmerged
from mdsl.errors import Span, fault


def under_header(
    table: Table,
    wanted: Sequence[Sequence[str]],
    name: str,
    span: Span,
    is_key: Callable[[str], bool] = lambda _: False,
) -> SheetRows:
    """The rows that are neither empty nor notes. `wanted` has, for each column sought, the names it may have.

    A row is no note if its first cell `is_key`.
    """
    top, header = (
        (None, table.header) if table.header is not None else _find_header(table, wanted, name, span)
    )
    if table.merged and top is not None:
        top, header = merged_header(table, top, header)
    places = np.arange(0 if top is None else top + 1, len(table.lines))
    blank = places
    for column in table.columns:
        blank = blank[column.take(blank).empty()]
    rows = SheetRows(
        table, header, top, np.delete(places, blank - places[0]) if len(blank) else places, name, span
    )
    if top is not None:
        rows = unmerged(_without_notes(rows, is_key))
    beyond = [~rows.column(place).empty() for place in range(len(header), len(table.columns))]
    if beyond:
        message = f"this row for `{name}` has more cells than the header, which has {len(header)}"
        hint = f"put quotes around a cell that holds `{table.delimiter}`"
        refuse(rows.faults(np.flatnonzero(np.any(beyond, axis=0)), lambda _: (message, hint)))
    return rows


def _without_notes(rows: SheetRows, is_key: Callable[[str], bool]) -> SheetRows:
    lines = rows.tail()
    notes = lines[len(lines) - count_notes(lines) :]
    count = len(list(takewhile(lambda line: not is_key(line.filled[0]), reversed(notes))))
    return replace(rows, rows=rows.rows[:-count], notes=rows.rows[-count:].tolist()) if count else rows


def _find_header(
    table: Table, wanted: Sequence[Sequence[str]], name: str, span: Span
) -> tuple[int, Sequence[str]]:
    """The row with most of the wanted names; among equals, the first that is as wide as the data."""
    top = np.arange(min(HEAD, len(table.lines)))
    cells = {row: [column.text(row) for column in table.columns] for row in top.tolist()}
    filled = {row: [k for k, text in enumerate(texts) if text] for row, texts in cells.items() if any(texts)}
    if not filled:
        raise fault(f"`{name}` is read from {table.file}, which is empty", span, table.sheets_hint())
    # The commas in a note say nothing of the table's width.
    ends = Counter(places[-1] for row, places in filled.items() if not is_headed(cells[row][places[0]]))
    usual = max(ends, key=lambda end: (ends[end], end), default=0)
    guess = next(row for row, places in filled.items() if places[-1] >= usual)

    def merit(row: int) -> tuple[int, bool]:
        if usual and len(filled[row]) == 1 < len(filled[guess]):  # a title, even if it is the name sought
            return -1, False
        titles = set(map(fold, cells[row]))
        found = sum(any(fold(word) in titles for word in names) for names in wanted)
        # `budget,76` under `name,value` is data.
        below = row > guess and 1 < len(filled[row]) <= len(filled[guess]) and row - 1 in filled
        like_data = below and found == 1 and any(title.lstrip("-")[:1].isdigit() for title in titles)
        return (0 if like_data else found), row == guess

    best = max(filled, key=merit)
    return best, cells[best][: table.widths[best]] if table.widths else cells[best]
