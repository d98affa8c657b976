"""Rows and columns of totals: left out if their label and their numbers agree, and else warned of."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial

import numpy as np

from mdsl.data.amounts import read_amount
from mdsl.data.cells import marks_of
from mdsl.data.columns import UNCOMPUTED
from mdsl.data.footers import LIKE_TOTAL, is_total
from mdsl.data.grid import LABEL_COLUMNS, SheetRows, listing
from mdsl.data.numerals import EITHER_WAY, INTEGER, Ambiguous, Marks, read_number
from mdsl.data.sets import Domain, IndexSet
from mdsl.data.sums import Summed, confirmed, unlabelled
from mdsl.errors import Span, shortlist
from mdsl.ir.arrays import Bools, Floats, Ints
from mdsl.ir.members import is_symbol, show

_DELETE = "if it adds up the others, delete it from the table"
_LOOKED_AT = 2000  # lines at the end
_MOST_SERIES = 24
_LIKE_TOTAL = re.compile(LIKE_TOTAL)


def without_total_rows(
    rows: SheetRows, wanted: Callable[[list[str]], set[str]] = lambda _: set()
) -> SheetRows:
    """A row stays if its label is among those that are `wanted`."""
    labels = _labelled(rows)
    if not labels:
        return rows
    lines, texts = np.array(list(labels)), list(labels.values())
    numbers = _numbers(rows, range(len(rows.header))[:_MOST_SERIES])
    gaps = np.diff(rows.rows, prepend=0) > 1
    breaks = np.flatnonzero(gaps | np.isnan(numbers).all(axis=0))
    groups = [_groups(rows, place) for place in range(len(rows.header))[:LABEL_COLUMNS]]
    found, some = _confirmed(numbers, lines, texts, breaks, groups)
    if rows.table.kind == "sheet":
        for k in np.flatnonzero(~found).tolist():  # a formula that was never computed stands for the sum
            cells = (rows.text(place, lines[k]) for place in range(len(rows.header)))
            found[k] = is_total(texts[k]) and UNCOMPUTED in cells
    kept = wanted(texts)
    free = np.array([text not in kept for text in texts])
    for k in np.flatnonzero(some & ~found & free)[:1].tolist():
        warn_of_total(
            rows, rows.row_span(lines[k]), f"the row of `{texts[k]}` is read as data, but has some sums"
        )
    if len(gone := np.flatnonzero(found & free)):
        _warn_left_out(rows, rows.row_span(lines[gone[0]]), "row", [texts[k] for k in gone.tolist()])
    return rows.at(np.delete(np.arange(len(rows)), lines[gone]))


def without_total_columns(rows: SheetRows, places: list[int]) -> list[int]:
    lines = np.flatnonzero([bool(_LIKE_TOTAL.fullmatch(rows.header[place])) for place in places])
    if not len(lines) or len(places) < 3 or not len(rows):
        return places
    texts = [rows.header[places[line]] for line in lines.tolist()]
    numbers = _numbers(rows.at(np.arange(min(len(rows), _LOOKED_AT))), places).T
    found, _ = _confirmed(numbers, lines, texts, lines, [])
    if found.any():
        _warn_left_out(rows, rows.header_span, "column", [texts[k] for k in np.flatnonzero(found).tolist()])
    return [place for line, place in enumerate(places) if line not in lines[found]]


def _confirmed(
    numbers: Floats, lines: Ints, labels: Sequence[str], breaks: Ints, groups: Sequence[Ints]
) -> tuple[Bools, Bools]:
    sure = np.array([is_total(label) for label in labels])
    means = np.array([label.lower().startswith(("average", "mean")) for label in labels])
    with np.errstate(all="ignore"):
        return confirmed(numbers, lines, sure, means, breaks, groups)


def _warn_left_out(rows: SheetRows, span: Span, kind: str, labels: list[str]) -> None:
    what = (
        f"{kind}s of {{}} are left out, as they add"
        if labels[1:]
        else f"{kind} of {{}} is left out, as it adds"
    )
    message = f"the {what.format(listing(dict.fromkeys(labels)))} up other {kind}s"
    rows.table.warn(
        message, span, f"to read such a {kind}, rename it, or list the set's members in the model"
    )


def _labelled(rows: SheetRows) -> dict[int, str]:
    """The label of each row that may be a total. After a name that no other row has, it is a remark."""
    last = max((place for place in rows.table.total_labels if rows.column(place).has(LIKE_TOTAL)), default=-1)
    labels: dict[int, str] = {}
    named = np.zeros(len(rows), np.bool_)
    for place in range(last + 1):
        cells = rows.column(place).split(INTEGER)
        for row in cells.rows_of([bool(_LIKE_TOTAL.fullmatch(text)) for text in cells.texts]).tolist():
            if not named[row]:
                labels.setdefault(row, cells.text(row))
        named |= (cells.which >= 0) & (np.bincount(cells.which + 1)[cells.which + 1] == 1)
    return dict(sorted(labels.items())) if len(rows) > 2 else {}


def _groups(rows: SheetRows, place: int) -> Ints:
    """[row]: equal where the cells are."""
    cells = rows.column(place).split(INTEGER)
    by_number = np.unique(cells.numbers, return_inverse=True)[1] + len(cells.texts)
    return np.where(cells.which < 0, by_number, cells.which)


def _numbers(rows: SheetRows, places: Sequence[int]) -> Floats:
    """[column, row]: the finite number or amount in each cell, or NaN. Nothing is refused."""
    found = np.full((len(places), len(rows)), np.nan)
    for k, place in enumerate(places):
        column = rows.column(place)
        in_doubt = column.has(f"[^0-9]*{EITHER_WAY}[^0-9]*")
        marks = marks_of(rows, place) if in_doubt else Marks("decimal", "decimal")
        cells = column.split(marks.plain)
        found[k] = cells.filled([_number(text, marks) for text in cells.texts])
    return np.where(np.abs(found) < 1e100, found, np.nan)


def _number(text: str, marks: Marks) -> float:
    with suppress(Ambiguous):
        if (value := read_number(text, marks)) is not None:
            return value
        if (amount := read_amount(text)) and (
            value := read_number(amount.digits, marks.for_money())
        ) is not None:
            return amount.sign * value
    return math.nan


def warn_of_summed_rows(rows: SheetRows, keys: Sequence[int], codes: Floats) -> None:
    """For the rows that have a member to themselves. `codes` is [column, row], for the columns `keys`."""
    places = [place for place in range(len(rows.header)) if place not in keys][:_MOST_SERIES]
    found = _summed(len(rows), lambda lines: _numbers(rows.at(lines), places), trusts_last=True)

    def name(row: int) -> str:
        label = ", ".join(filter(None, (rows.text(place, row) for place in keys)))
        return f"`{label}`" if label else f"row {rows.line(row)}"

    found = [each for each in found if not keys or (codes == codes[:, [each.line]]).all(axis=0).sum() == 1]
    if found:
        warn_of_total(rows, rows.row_span(found[0].line), _describe(found, name))


def warn_of_summed_entries(rows: SheetRows, domain: Domain, values: Floats, flat: Ints, row: Ints) -> None:
    """For the members of each set of an array. The entry at each of `flat` was read from that `row`."""
    for axis, within in enumerate(domain.sets if values.size else ()):
        lines = np.moveaxis(values, axis, -1)
        series = np.arange(min(values.size // len(within), _MOST_SERIES))
        numbers = lines[np.unravel_index(series, lines.shape[:-1])] if values.ndim > 1 else lines[None]
        numbers = np.where(is_symbol(numbers) | np.isinf(numbers), np.nan, numbers)
        is_across = show(within.symbols.decode(within.codes[-1])) in rows.header
        found = _summed(len(within), partial(_at_lines, numbers), trusts_last=is_across)
        if found:
            own = row[np.unravel_index(flat, values.shape)[axis] == found[0].line]
            span = rows.header_span if is_across else rows.row_span(own[0])
            warn_of_total(rows, span, _describe(found, partial(_member, within)))


def _at_lines(numbers: Floats, lines: Ints) -> Floats:
    return numbers[:, lines]


def _member(within: IndexSet, position: int) -> str:
    return f"`{show(within.symbols.decode(within.codes[position]))}`"


def _summed(size: int, numbers: Callable[[Ints], Floats], trusts_last: bool) -> list[Summed]:
    """Of many lines only the last are looked at, unless the first or the very last dwarfs them."""
    skipped = max(0, size - _LOOKED_AT)
    if skipped:
        sample = np.abs(np.nan_to_num(numbers(np.r_[0, skipped + 1 : size])))
        if (sample[:, [0, -1]].max(axis=1) > 10 * sample[:, 1:-1].max(axis=1)).any():
            skipped = 0
    with np.errstate(all="ignore"):
        found = unlabelled(numbers(np.arange(skipped, size)), trusts_last, size)
    return [Summed(each.line + skipped, each.first + skipped, each.last + skipped) for each in found]


def _describe(found: Sequence[Summed], name: Callable[[int], str]) -> str:
    first, *more = found
    message = (
        f"{name(first.line)} is read as data, but has the sums of {name(first.first)} to {name(first.last)}"
    )
    return message + (
        f"; others with sums: {shortlist([name(each.line) for each in more], 8)}" if more else ""
    )


def warn_of_total(rows: SheetRows, span: Span, message: str) -> None:
    """Once for a line, however many names read it and however many signs there are."""
    if not any(each.span == span and each.hint == _DELETE for each in rows.table.reading.warnings):
        rows.table.warn(message, span, _DELETE)
