"""Decisions as tables, with a row for each item, and what the resources that items share are worth."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import accumulate
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mdsl.display.plain_text import amount, counted, member_text, printable, table_text
from mdsl.ir.calendar import Calendar
from mdsl.ir.members import Member, Symbols, show
from mdsl.ir.nodes.problems import Layout
from mdsl.policy.tables.policy_table import PolicyTable

_ALL_ROWS = 20  # of a table; past that, the items that do the commonest thing share a row
_ZERO_ROWS, _ZERO_LINES = 5, 10  # past so many rows, or decisions with no index, the zeros do
_STAGES, _RESOURCES = 7, 20
PRICES = "what one more unit of each shared resource is worth to the objective; these are estimates"

Cells = list[list[str]]


def _by_index(layout: Layout, values: Mapping[str, Member]) -> dict[tuple[str, ...], dict[str, list[Member]]]:
    """By the keys of an index, the values of the decisions that have it."""
    columns: dict[tuple[str, ...], dict[str, list[Member]]] = {}
    for group in layout.choices.groups + layout.variables.groups:
        keys = tuple(map(show, [""] if group.keys is None else group.keys))
        columns.setdefault(keys, {})[group.name] = [values[group.label(entry)] for entry in range(len(group))]
    return columns


def decision_table(layout: Layout, values: Mapping[str, Member], stage: Member) -> PolicyTable:
    """For a file: a row for each item, and one for the decisions that have no index."""
    symbols, parts = Symbols(), _by_index(layout, values)
    items = [key or None for keys in parts for key in keys]
    columns: dict[str, NDArray[Any]] = {"stage": symbols.encode([stage] * len(items))}
    columns |= {"item": np.array(items, object)} if any(items) else {}
    for (keys, own), first in zip(parts.items(), accumulate(map(len, parts), initial=0), strict=False):
        for name, members in own.items():
            column = columns["value:" * (name in columns) + name] = np.full(len(items), np.nan)
            column[first : first + len(keys)] = symbols.encode(members)
    return PolicyTable(columns, symbols)


def decision_tables(
    layout: Layout, values: Mapping[str, Member], most: int, number: Callable[[float], str] = amount
) -> Iterator[Cells]:
    """One for the names of each index, with a head and then a row for each of at `most` so many entries."""
    for keys, own in _by_index(layout, values).items():
        rows = [tuple(member_text(each, number) for each in row) for row in zip(*own.values(), strict=True)]
        usual = Counter(rows).most_common(1)[0][0] if len(rows) > _ALL_ROWS else ("0",) * len(own)
        count = rows.count(usual) * (len(rows) > _ZERO_ROWS)
        shown = [
            [printable(key), *row] for key, row in zip(keys, rows, strict=True) if count < 2 or row != usual
        ]
        rest = [[f"and {len(shown) - most:,} more, which --json lists"]] * (len(shown) > most)
        folded = [[f"{'the other' if shown else 'all'} {count:,}", *usual]] * (count > 1)
        if rows:
            yield [["", *map(printable, own)], *shown[:most], *folded, *rest]


def decision_lines(layout: Layout, values: Mapping[str, Member], most: int = 60) -> list[str]:
    lines = []
    for head, *rows in decision_tables(layout, values, most):
        if rows[0][0] == "":
            lines += _named_lines(dict(zip(head[1:], rows[0][1:], strict=True)), most)
            continue
        full = [row for row in (head, *rows) if len(row) == len(head)]
        lines += [*table_text(full, ">" * len(head)).split("\n"), *(row[0] for row in rows[len(full) - 1 :])]
    return lines


def _named_lines(values: dict[str, str], most: int) -> list[str]:
    lines = [f"{name} = {own}" for name, own in values.items() if own != "0" or len(values) <= _ZERO_LINES]
    if len(lines) > most:
        return [*lines[:most], f"and {len(values) - most:,} more, which --json lists"]
    zeros = len(values) - len(lines)
    return lines + [f"{'the other' if lines else 'all'} {zeros:,} are 0"] * bool(zeros)


def price_table(prices: Mapping[str, Sequence[float | None]], calendar: Calendar) -> Cells:
    """Some stages of the dearest resources, under a head."""
    table = np.array(list(prices.values()), np.float64)
    stages = np.unique(np.linspace(0, table.shape[1] - 1, _STAGES).round().astype(int))
    means = np.nanmean(table, axis=1)
    dearest = np.sort(np.argsort(-np.abs(means), kind="stable")[:_RESOURCES]).tolist()
    labels, figures = list(prices), np.column_stack([means, table[:, stages]])
    rows = (
        [printable(labels[k]), *(amount(float(f"{x:.3g}")) * (x == x) for x in figures[k].tolist())]
        for k in dearest
    )
    return [["", "mean", calendar.told(1), *map(calendar.short, (stages[1:] + 1).tolist())], *rows]


def prices_text(prices: Mapping[str, Sequence[float | None]], calendar: Calendar) -> str | None:
    if not prices:
        return None
    rows = [["", *row] for row in price_table(prices, calendar)]
    more = f"\n  and {counted(len(prices) - _RESOURCES, 'cheaper one')}" * (len(prices) > _RESOURCES)
    return f"Prices: {PRICES}\n{table_text(rows, '<<' + '>' * (len(rows[0]) - 2))}{more}"
