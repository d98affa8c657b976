"""Sets and arrays from tables."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from mdsl.data.body import under_header
from mdsl.data.cells import (
    EMPTY,
    OUTSIDE,
    beyond_range,
    locate,
    outside,
    read_keys,
    read_positions,
    read_values,
)
from mdsl.data.columns import BLANKS, from_texts
from mdsl.data.doubts import warn_of_members
from mdsl.data.entries import Key, entry_name, finish, flat_positions, keys_of, missing_entries
from mdsl.data.footers import is_total
from mdsl.data.grid import SheetRows, Table, fold, refuse
from mdsl.data.numerals import INTEGER, Marks
from mdsl.data.sets import Domain
from mdsl.data.shapes import with_row_numbers
from mdsl.data.totals import warn_of_summed_entries, without_total_rows
from mdsl.data.wide import find_layout, find_row
from mdsl.errors import Diagnostic, ModelError, Span, fault
from mdsl.ir.arrays import Bools, Floats, Ints
from mdsl.ir.members import Symbols, show, tuple_codes

_LABEL = f"[^{BLANKS}0-9.-].*"


def read_set(table: Table, name: str, columns: tuple[str, ...], symbols: Symbols, span: Span) -> Floats:
    """The distinct members of one column, or the distinct tuples of several, in order."""
    rows = without_total_rows(under_header(table, [[column] for column in columns or [name]], name, span))
    places = rows.require(columns) if columns else [_only_column(rows)]
    parts = np.array([read_keys(rows, place, symbols) for place in places])  # [column, row]
    empty = np.isnan(parts)
    refuse(
        rows.faults(
            np.flatnonzero(empty.any(axis=0) & ~empty.all(axis=0)),
            lambda row: (
                f"{rows.title(places[empty[:, row].argmax()])} is empty in this tuple of `{name}`",
                None,
            ),
        )
    )
    warn_of_members(rows, places, parts, symbols)
    parts = parts[:, ~empty[0]] + 0.0
    codes = parts[0] if len(places) == 1 else tuple_codes(list(parts))
    first = np.sort(np.unique(codes, return_index=True)[1])
    table.limits.require("set_size", len(first), f"`{name}` has {{}} members", span)
    if len(first) < len(codes):
        table.reading.with_repeats.add(name)
    if len(places) == 1:
        return np.asarray(codes[first])
    return symbols.encode(zip(*(map(symbols.decode, part) for part in parts[:, first].tolist()), strict=True))


def _only_column(rows: SheetRows) -> int:
    if (place := rows.find(rows.name)) is not None:
        return place
    titled = [place for place, title in enumerate(rows.header) if title]
    if len(titled) != 1:
        raise ModelError([rows.lacks(rows.name, 'name the column after the path: column "..."')])
    title, top = rows.header[titled[0]], rows.header_row
    if top is not None and re.fullmatch(r"[-+]?[0-9][0-9.,]*", title):
        raise fault(
            f"the table for `{rows.name}` starts with the number `{title}`, not with a header",
            rows.header_span,
            f"add `{rows.name}` as the first line",
        )
    if top is not None and len(rows) > 1 and rows.rows[0] > top + 1 and rows.rows[1] == rows.rows[0] + 1:
        raise fault(
            f"cannot tell whether `{title}` is a title or the header of the column for `{rows.name}`",
            rows.header_span,
            'name the column after the path: column "..."',
        )
    return titled[0]


@dataclass(frozen=True, eq=False)
class Given:
    """The values of a table, each with its entry and its row."""

    flat: Ints  # [value]: the place in the domain's full product
    values: Floats  # [value]; NaN for an empty cell
    row: Ints  # [value]
    past_end: Sequence[int] = ()  # some rows that were left out, as their keys come after the end of a range


def read_array(
    table: Table,
    name: str,
    domain: Domain,
    column: str | None,
    has_default: bool,
    symbols: Symbols,
    span: Span,
    *,
    optional: Bools | None = None,
) -> Floats:
    """Codes of shape `domain.shape`, NaN where none is given.

    Without a default, entries may be missing only at the `optional` positions of the first set.
    """
    table.limits.require("entries", math.prod(domain.shape), f"`{name}` has {{}} entries", span)
    keys = keys_of(domain)

    def is_key(text: str) -> bool:
        return any(locate(from_texts([text]), key.members, Marks())[0] >= 0 for key in keys)

    rows = under_header(table, [*(key.names for key in keys), [column or name]], name, span, is_key)

    def wanted(labels: list[str]) -> set[str]:
        if any(key.members.rows_of == table.file for key in keys):  # the set has settled which rows count
            return set()
        found = np.any([locate(from_texts(labels), key.members, Marks()) >= 0 for key in keys], axis=0)
        return {
            *compress(labels, np.atleast_1d(found)),
            *(text for text in labels if fold(text) == fold(name)),
        }

    rows = without_total_rows(rows, wanted)
    rows, counted = with_row_numbers(rows, keys)
    places, value = _key_columns(rows, keys), rows.find(column or name)
    if counted is not None:
        places[counted] = len(rows.header) - 1
    if value is not None and None not in places:
        found = [place for place in places if place is not None]
        rows = rows.saying_more([*found, value])
        given = read_long(rows, domain, keys, found, value, symbols)
    elif len(keys) == 2 and column is None and (wide := _read_wide(rows, domain, keys, places, symbols)):
        rows, given = wide
    elif places == [None] and value is None and column is None and (one := find_row(rows, keys[0])):
        row, columns, across = one
        cells = read_values(rows.at(np.array([row])), columns, symbols)[:, 0]
        given = _placed(rows, domain, keys, [across], cells, np.full(len(columns), row))
    else:
        errors = [_no_key(rows, key, keys) for key, place in zip(keys, places, strict=True) if place is None]
        if value is None:
            errors.append(
                rows.lacks(column or name, 'name the column of values after the path: column "..."')
            )
        raise ModelError(dict.fromkeys(errors))
    values = scatter(rows, domain, given)
    warn_of_summed_entries(rows, domain, values, given.flat, given.row)
    if not has_default and len(blank := np.flatnonzero(np.isnan(given.values))):
        blank = blank[missing_entries(values, domain, optional).reshape(-1)[given.flat[blank]]]
        hint = f"fill it in, or give `{name}` a `default`"
        refuse(
            _at_values(
                rows, domain, given, blank, lambda entry, _: (f"the cell for `{entry}` is empty", hint)
            )
        )
    if has_default and len(given.past_end) and missing_entries(values, domain, optional).any():
        message = (
            f"this row is past the end of `{name}` and is ignored, while other entries take the `default`"
        )
        rows.warn(given.past_end[0], message, "check its key")
    return finish(values, name, domain, has_default, optional, table.file, span)


def _key_columns(rows: SheetRows, keys: Sequence[Key]) -> list[int | None]:
    places = [rows.find(*key.names) for key in keys]
    if places == [None] and rows.header and not rows.header[0] and rows.column(0).has(_LABEL):
        return [0]  # labels under no title, as pandas keeps and saves its index
    for k, (key, place) in enumerate(zip(keys, list(places), strict=True)):
        rivals = [other for other in keys if other is not key and rows.find(*other.names) == place]
        if place is not None and rivals:  # one column serves one key: the one that names it outright
            own = rows.find(key.names[0]) == place and all(rows.find(r.names[0]) != place for r in rivals)
            places[k] = place if own else None
    return places


def _no_key(rows: SheetRows, key: Key, keys: Sequence[Key]) -> Diagnostic:
    within = key.members.name
    if not key.names:
        return Diagnostic(
            f"`{rows.name}` needs a column for each part of the tuples in `{within}`",
            rows.span,
            f"name them in the index, as in [(a, b) in {within}]",
        )
    if any(other is not key and other.names[:1] == key.names[:1] for other in keys):
        return Diagnostic(
            f"`{rows.name}` runs over `{within}` more than once, so each column needs its own name",
            rows.span,
            f"name them in the index, as in [origin in {within}, target in {within}]",
        )
    hint = f"name the index after its column: [title in {within}]"
    if key.members.is_range:
        hint += '; to go by row instead, index it by a set of them: set S from "table" rows'
    return rows.lacks(key.names[0], hint)


def read_long(
    rows: SheetRows, domain: Domain, keys: Sequence[Key], places: Sequence[int], value: int, symbols: Symbols
) -> Given:
    """One value in each row. Rows in which all of these columns are empty belong to other names."""
    positions = [read_positions(rows, place, key.members) for key, place in zip(keys, places, strict=True)]
    totals = _totals(rows, keys, places, positions)
    used, past_end, errors = _rows_in_use(rows, keys, places, positions, rows.column(value).empty(), totals)
    try:
        values = _values_beside(totals, rows, [value], symbols)[0]
    except ModelError as error:
        errors += error.errors
    refuse(errors)
    row = np.flatnonzero(used)
    if len(row) < len(rows):
        positions, values = [found[row] for found in positions], values[row]
    return replace(_placed(rows, domain, keys, positions, values, row), past_end=past_end)


def _read_wide(
    rows: SheetRows, domain: Domain, keys: Sequence[Key], places: Sequence[int | None], symbols: Symbols
) -> tuple[SheetRows, Given] | None:
    layout = find_layout(rows, keys, places)
    if layout is None:
        return None
    own = rows.saying_more([layout.key_column, *layout.columns])
    rows, layout = own, replace(layout, down=layout.down[np.searchsorted(rows.rows, own.rows)])
    totals = _totals(rows, [keys[layout.key]], [layout.key_column], [layout.down])
    values = _values_beside(totals, rows, layout.columns, symbols).T  # [row, column]
    no_value = np.asarray(np.isnan(values).all(axis=1))
    used, past_end, errors = _rows_in_use(
        rows, [keys[layout.key]], [layout.key_column], [layout.down], no_value, totals
    )
    refuse(errors)
    row, column = np.nonzero(np.broadcast_to(used[:, None], values.shape))
    positions = [layout.down[row], layout.across[column]]
    if layout.key == 1:
        positions.reverse()
    return rows, replace(_placed(rows, domain, keys, positions, values[row, column], row), past_end=past_end)


def _rows_in_use(
    rows: SheetRows,
    keys: Sequence[Key],
    places: Sequence[int],
    positions: Sequence[Ints],
    no_value: Bools,
    totals: Bools,
) -> tuple[Bools, list[int], list[Diagnostic]]:
    """Which rows give entries, the first that is past the end of a range, and the faults of the keys."""
    spare = no_value  # rows whose keys need no check
    for found in positions:
        spare = spare & (found == EMPTY)
    if all((found >= 0).all() for found in positions):
        return ~spare, [], []
    spare = spare | totals
    used, past_end, errors = ~spare, [], []
    for key, place, found in zip(keys, places, positions, strict=True):
        numbers = beyond_range(rows, place, found, key.members)
        early = numbers < key.members.codes.min(initial=np.inf)
        if early.any() and len(key.members):
            row = int(early.argmax())
            text, within = rows.text(place, row), key.members.name
            message = f"`{text}` comes before `{within}`, so `{rows.name}` ignores this row"
            rows.warn(row, message, "check that the table and the range count from the same number")
        beyond = ~np.isnan(numbers)
        used &= ~beyond
        past_end += np.flatnonzero(beyond & ~early)[:1].tolist()
        errors += _bad_keys(rows, place, key, np.where(spare | beyond, 0, found))
    return used, past_end, errors


def _totals(rows: SheetRows, keys: Sequence[Key], places: Sequence[int], positions: Sequence[Ints]) -> Bools:
    """The rows of totals among those whose key is no member. `Total` beside a member `total` is a slip."""
    skipped = np.zeros(len(rows), np.bool_)
    for key, place, found in zip(keys, places, positions, strict=True):
        if len(outsiders := np.flatnonzero(found == OUTSIDE)):
            cells = rows.column(place).take(outsiders).split(INTEGER)
            totals = set(filter(is_total, cells.texts))
            members = {fold(str(member)) for member in key.members.members} if totals else set()
            skipped[
                outsiders[cells.rows_of([t in totals and fold(t) not in members for t in cells.texts])]
            ] = True
    return skipped


def _values_beside(totals: Bools, rows: SheetRows, places: list[int], symbols: Symbols) -> Floats:
    """As `read_values`. A row of totals is not used, so it may hold a formula with no saved value."""
    if not totals.any() or rows.table.kind != "sheet":
        return read_values(rows, places, symbols)
    values = np.full((len(places), len(rows)), np.nan)
    values[:, ~totals] = read_values(rows.at(np.flatnonzero(~totals)), places, symbols)
    return values


def _bad_keys(rows: SheetRows, place: int, key: Key, found: Ints) -> list[Diagnostic]:
    message = f"{rows.title(place)} is empty, so this row names no entry of `{rows.name}`"
    empty = rows.faults(np.flatnonzero(found == EMPTY), lambda _: (message, None))
    return empty + outside(rows, place, found, key.members)


def _placed(
    rows: SheetRows, domain: Domain, keys: Sequence[Key], positions: Sequence[Ints], values: Floats, row: Ints
) -> Given:
    flat = np.broadcast_to(flat_positions(domain, keys, positions), row.shape)
    if (flat >= 0).all():
        return Given(flat, values, row)

    def describe(k: int) -> tuple[str, None]:
        codes = [key.members.codes[found[k]] for key, found in zip(keys, positions, strict=True)]
        key = show(tuple(map(keys[0].members.symbols.decode, codes)))
        sets = " x ".join(within.name for within in domain.sets)
        return f"`{key}` is not in `{sets}`, so `{rows.name}` has no such entry", None

    refuse(rows.at(row).faults(np.flatnonzero((flat < 0) & ~np.isnan(values)), describe))
    return Given(flat[flat >= 0], values[flat >= 0], row[flat >= 0])


def scatter(rows: SheetRows, domain: Domain, given: Given) -> Floats:
    """Put each value in its entry, which must have no other."""
    size = math.prod(domain.shape)
    seen = np.zeros(size, bool)
    seen[given.flat] = True
    if np.count_nonzero(seen) < len(given.flat):
        _, first, group = np.unique(given.flat, return_index=True, return_inverse=True)
        earlier = first[group]
        hint = None if domain.sets else f"`{rows.name}` has no index, so its table has one row"

        def describe(entry: str, k: int) -> tuple[str, str | None]:
            return (
                f"`{entry}` is repeated: it was first given in row {rows.line(given.row[earlier[k]])}",
                hint,
            )

        refuse(_at_values(rows, domain, given, np.flatnonzero(earlier != np.arange(len(group))), describe))
    values = np.full(size, np.nan)
    values[given.flat] = given.values
    return values.reshape(domain.shape)


def _at_values(
    rows: SheetRows,
    domain: Domain,
    given: Given,
    chosen: Ints,
    describe: Callable[[str, int], tuple[str, str | None]],
) -> list[Diagnostic]:
    return rows.at(given.row).faults(
        chosen, lambda k: describe(entry_name(rows.name, domain, given.flat[k]), k)
    )
