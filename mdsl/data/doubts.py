"""Warnings about rows that a set leaves out as notes, or holds though they may be notes or totals."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mdsl.data.footers import count_doubtful, is_headed, is_total
from mdsl.data.grid import SheetRows
from mdsl.data.numerals import INTEGER
from mdsl.data.times import Moment, moment
from mdsl.data.totals import warn_of_summed_rows, warn_of_total
from mdsl.ir.arrays import Floats
from mdsl.ir.members import Symbols, is_symbol

_LOOKED_AT = 5000  # rows at the end


def warn_of_members(rows: SheetRows, places: list[int], codes: Floats, symbols: Symbols) -> None:
    """`codes` is [column, row], for the columns at `places` that a set is read from."""
    if rows.notes:
        _warn_of_notes(rows, places)
    if rows.header_row is not None and (count := count_doubtful(rows.tail())):
        row = len(rows) - count
        if is_symbol(codes[0, row]) and not is_total(text := rows.text(places[0], row)):
            message = f"`{text}` is read as a member of `{rows.name}`, but it may be a note under the table"
            rows.warn(
                row, message, "if it is a note, start it with `Note:`; if not, move it up among the others"
            )
    for place, column in zip(places, codes, strict=True):
        _warn_of_labels(rows, place, column, symbols)
    warn_of_summed_rows(rows, places, codes)


def warn_of_rows(rows: SheetRows) -> None:
    """For a set that counts the rows."""
    places = list(range(len(rows.header)))
    if rows.notes:
        _warn_of_notes(rows, places)
    for place in places:
        cells = rows.column(place).split(INTEGER)
        if len(totals := cells.rows_of([is_total(text) for text in cells.texts])):
            row = int(totals[-1])
            warn_of_total(
                rows, rows.row_span(row), f"the row of `{rows.text(place, row)}` counts in `{rows.name}`"
            )
            break
    warn_of_summed_rows(rows, [], np.zeros((0, len(rows))))


def _warn_of_notes(rows: SheetRows, places: list[int]) -> None:
    notes = replace(rows, rows=np.array(rows.notes, np.int64))
    for place in places:
        if len(filled := np.flatnonzero(~notes.column(place).empty())):
            more = ", like the rows below it" * (len(filled) > 1)
            text = notes.text(place, filled[0])
            message = f"`{text}` is read as a note{more}, and not as a member of `{rows.name}`"
            notes.warn(filled[0], message, "if it is a member, move it up among the others")
            return


def _warn_of_labels(rows: SheetRows, place: int, codes: Floats, symbols: Symbols) -> None:
    filled = np.flatnonzero(~np.isnan(codes))[-_LOOKED_AT:]
    labelled = filled[is_symbol(codes[filled])]
    starts = labelled[np.sort(np.unique(codes[labelled], return_index=True)[1])]
    first = {str(symbols.decode(codes[row])): row for row in starts.tolist()}
    if not first:
        return
    last = symbols.decode(codes[filled[-1]])
    totals = [label for label, row in first.items() if is_total(label) and (row > 0 or label == last)]
    notes = [label for label in first if is_headed(label)]
    if totals and totals[-1] == last:
        warn_of_total(rows, rows.row_span(filled[-1]), f"the last member of `{rows.name}` is `{last}`")
    elif totals:
        warn_of_total(rows, rows.row_span(first[totals[0]]), f"`{totals[0]}` is a member of `{rows.name}`")
    spelled: dict[Moment, str] = {}
    for label, row in first.items():
        if (when := moment(label)) is not None and spelled.setdefault(when, label) != label:
            message = (
                f"`{spelled[when]}` and `{label}` are two members of `{rows.name}`, but the same date or time"
            )
            rows.warn(row, message, "spell them alike")
            break
    if notes and len(notes) < len(first) / 2:
        message = f"`{notes[0]}` is read as a member of `{rows.name}`, but it looks like a note"
        rows.warn(first[notes[0]], message, "move notes to the end of the table")
