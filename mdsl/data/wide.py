"""Finding the layout of a wide table: one set down a column, the other across the header."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mdsl.data.cells import EMPTY, OUTSIDE, locate, member_hint, read_positions
from mdsl.data.columns import from_texts
from mdsl.data.entries import Key
from mdsl.data.grid import MOST_ERRORS, SheetRows, fold, refuse
from mdsl.data.numerals import Marks
from mdsl.data.sets import IndexSet
from mdsl.errors import Diagnostic, fault
from mdsl.ir.arrays import Ints


@dataclass(frozen=True, eq=False)
class WideLayout:
    key: int  # which of the two keys runs down
    key_column: int
    down: Ints  # [row]: positions in that key's members
    columns: list[int]  # of values
    across: Ints  # [column of values]: positions in the other key's members
    strays: list[int]  # columns whose title is no member

    @property
    def misfits(self) -> int:
        return len(self.strays) + int(np.count_nonzero(self.down == OUTSIDE))


def find_layout(rows: SheetRows, keys: Sequence[Key], places: Sequence[int | None]) -> WideLayout | None:
    """The way round that fits best; None if the header names no member.

    A column with a key's name holds that key. Otherwise the keys are in one of the first
    two columns that are in use, and where both ways fit, the first key runs down.
    """
    options = [(key, place) for key, place in enumerate(places) if place is not None]
    if len(options) == 2:
        return None
    if not options:
        used = (place for place in range(len(rows.header)) if not rows.column(place).empty().all())
        first = [place for place, _ in zip(used, range(2), strict=False)]
        options = [
            (key, place) for place in first[: 1 if first and rows.header[first[0]] else 2] for key in (0, 1)
        ]
    layouts = [layout for key, place in options if (layout := _layout(rows, keys, key, place)).columns]
    if not layouts:
        return None
    best = min(layouts, key=lambda layout: layout.misfits)
    refuse(_header_faults(rows, best, keys[1 - best.key].members)[:MOST_ERRORS])
    return best


def find_row(rows: SheetRows, key: Key) -> tuple[int, list[int], Ints] | None:
    """For one set across the header: the row of values, their columns, and the position of each in the set.

    Of several rows it is the one that starts with the name that is read.
    """
    across = _locate_titles(rows.header, key.members)
    columns = np.flatnonzero(across >= 0).tolist()
    if not len(rows) or len(columns) < min(2, max(1, len(key.members))):
        return None
    first = next(place for place in range(len(rows.header)) if not rows.column(place).empty().all())
    named = [row for row in range(len(rows)) if fold(rows.text(first, row)) == fold(rows.name)]
    if len(rows) > 1 and len(named) != 1:
        message = (
            f"`{key.members.name}` runs across the header, so `{rows.name}` needs one row, not {len(rows)}"
        )
        hint = f"start one row with `{rows.name}`, or give `{rows.name}` a second index for the rows"
        raise fault(message, rows.header_span, hint)
    strays = [place for place in np.flatnonzero(across == OUTSIDE).tolist() if not (named and place == first)]
    layout = WideLayout(0, first, np.zeros(0, np.int64), columns, across[columns], strays)
    refuse(_header_faults(rows, layout, key.members))
    return named[0] if named else 0, columns, layout.across


def _layout(rows: SheetRows, keys: Sequence[Key], key: int, place: int) -> WideLayout:
    across = _locate_titles(rows.header, keys[1 - key].members)
    others = [k for k in range(len(rows.header)) if k != place]
    columns = [k for k in others if across[k] >= 0]
    untitled = [k for k in others if k > place and across[k] == EMPTY and not rows.column(k).empty().all()]
    strays = [k for k in others if across[k] == OUTSIDE] + untitled
    return WideLayout(
        key, place, read_positions(rows, place, keys[key].members), columns, across[columns], strays
    )


def _locate_titles(header: Sequence[str], within: IndexSet) -> Ints:
    """Like any title, a member in the header may be in another case, if that leaves no doubt."""
    positions = locate(from_texts(header), within, Marks())
    if within.symbolic and (positions == OUTSIDE).any():
        folded: dict[str, int] = {}
        for position, member in enumerate(within.members):
            if isinstance(member, str):
                folded[fold(member)] = OUTSIDE if fold(member) in folded else position
        for k in np.flatnonzero(positions == OUTSIDE).tolist():
            positions[k] = folded.get(fold(header[k]), OUTSIDE)
    return positions


def _header_faults(rows: SheetRows, layout: WideLayout, within: IndexSet) -> list[Diagnostic]:
    faults: list[tuple[str, str | None]] = []
    first: dict[int, int] = {}
    for column, position in zip(layout.columns, layout.across.tolist(), strict=True):
        if first.setdefault(position, column) != column:
            both = f"columns {first[position] + 1} and {column + 1}"
            faults.append((f"{both} both give `{rows.name}` for `{rows.header[column]}`", None))
    if len(first) < len(within):  # a stray title may then be a misspelt member, not a note
        for column in layout.strays[:MOST_ERRORS]:
            message = f"{rows.title(column)} names no member of `{within.name}`, as `{rows.name}` requires"
            faults.append((message, member_hint(rows.header[column], within)))
    return [Diagnostic(message, rows.header_span, hint) for message, hint in faults[:MOST_ERRORS]]
