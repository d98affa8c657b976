"""Sets that a table gives by its shape: its rows by number, and the titles of its header."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from mdsl.data.body import under_header
from mdsl.data.cells import read_keys, read_values
from mdsl.data.columns import from_numbers, from_texts
from mdsl.data.doubts import warn_of_rows
from mdsl.data.entries import Key
from mdsl.data.footers import is_total
from mdsl.data.grid import SheetRows, Table, fold
from mdsl.data.totals import warn_of_total, without_total_columns, without_total_rows
from mdsl.errors import ModelError, Span, fault
from mdsl.ir.arrays import Floats
from mdsl.ir.members import Symbols, is_symbol


def row_numbers(table: Table, name: str, titles: Sequence[str], span: Span) -> Floats:
    """`titles` are those that the model may look for in this table, by which its header is found."""
    rows = without_total_rows(under_header(table, [[title] for title in titles], name, span))
    table.limits.require("set_size", len(rows), f"`{name}` has {{}} members", span)
    warn_of_rows(rows)
    return np.arange(1.0, len(rows) + 1)


def with_row_numbers(rows: SheetRows, keys: Sequence[Key]) -> tuple[SheetRows, int | None]:
    """The rows with a last column that counts them, and the key that this gives, if one is such a set."""
    table = rows.table
    key = next((k for k, key in enumerate(keys) if key.members.rows_of == table.file), None)
    if key is None:
        return rows, None
    members = keys[key].members
    if len(rows) != len(members):
        message = (
            f"`{rows.name}` finds {len(rows)} rows under its header, but `{members.name}` has {len(members)}"
        )
        raise fault(message, rows.header_span, "delete what stands above the header")
    counts = np.full(len(table.lines), np.nan)
    counts[rows.rows] = members.codes
    columns = [*table.columns[: len(rows.header)], from_numbers(counts)]
    return replace(rows, table=replace(table, columns=columns), header=[*rows.header, ""]), key


def header_members(
    table: Table, name: str, titles: Sequence[str], has_keys: bool, symbols: Symbols, span: Span
) -> Floats:
    """The titles but for `titles`, which the model reads by name, and that of a first column of keys."""
    rows = under_header(table, [[title] for title in titles], name, span)
    used = [k for k, title in enumerate(rows.header) if title or not rows.column(k).empty().all()]
    taken = set(map(fold, titles))
    places = [k for k in used if fold(rows.header[k]) not in taken]
    if len(used) > 1 and (
        (has_keys and places == used)
        or (_holds_labels(rows, used[0], symbols) and not _holds_labels(rows, used[-1], symbols))
    ):
        places = [k for k in places if k != used[0]]
    texts = [rows.header[k] for k in without_total_columns(rows, places) if rows.header[k]]
    lines = np.full(len(texts), table.lines[rows.header_row] if rows.header_row is not None else 1)
    column = replace(table, columns=[from_texts(texts)], lines=lines, merged=(), doubts=())
    codes = read_keys(SheetRows(column, [name], None, np.arange(len(texts)), name, span), 0, symbols)
    for place, text in enumerate(texts):
        if codes[place] in codes[:place]:
            message = f"the header has `{text}` twice, so `{name}` cannot tell those columns apart"
            raise fault(message, rows.header_span, "rename or remove one of them")
        if is_total(text):
            warn_of_total(rows, rows.header_span, f"`{text}` is a member of `{name}`")
    return codes


def _holds_labels(rows: SheetRows, place: int, symbols: Symbols) -> bool:
    rows = replace(rows, table=replace(rows.table, doubts=()))  # the column is not read for its values
    with suppress(ModelError):
        return bool(is_symbol(read_values(rows, [place], symbols)).any())
    return False
