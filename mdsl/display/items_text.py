"""A plan for many items as tables: what each does now, and what their resources are worth."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from mdsl.display.plain_text import amount, counted, member_text, printable, table_text
from mdsl.ir.members import show
from mdsl.methods.solve_record import SolveRecord

_ALL_ROWS = 20  # of a table; past that, the items that do the commonest thing share a row
_STAGES, _RESOURCES = 7, 20
PRICES = "what one more unit of each shared resource is worth to the objective; these are estimates"

Cells = list[list[str]]


def decision_tables(
    solution: SolveRecord, most: int, number: Callable[[float], str] = amount
) -> Iterator[Cells]:
    """One for the names of each index, with a head and then a row for each of at `most` so many entries."""
    layout, values = solution._tree.layout(1), {**solution.choices, **solution.variables}
    columns: dict[tuple[str, ...], dict[str, list[str]]] = {}
    for group in layout.choices.groups + layout.variables.groups:
        keys = tuple(printable(show(key)) for key in ([""] if group.keys is None else group.keys))
        cells = [member_text(values[group.label(entry)], number) for entry in range(len(group))]
        columns.setdefault(keys, {})[printable(group.name)] = cells
    for keys, own in columns.items():
        rows = list(zip(*own.values(), strict=True))
        usual, count = Counter(rows).most_common(1)[0] if len(rows) > _ALL_ROWS else ((), 0)
        shown = [[key, *row] for key, row in zip(keys, rows, strict=True) if count < 2 or row != usual]
        rest = [[f"and {len(shown) - most:,} more, which --json lists"]] * (len(shown) > most)
        folded = [[f"{'the other' if shown else 'all'} {count:,}", *usual]] * (count > 1)
        if rows:
            yield [["", *own], *shown[:most], *folded, *rest]


def decision_lines(solution: SolveRecord) -> list[str]:
    lines = []
    for head, *rows in decision_tables(solution, most=60):
        if rows[0][0] == "":
            lines += [f"{name} = {value}" for name, value in zip(head[1:], rows[0][1:], strict=True)]
            continue
        full = [row for row in (head, *rows) if len(row) == len(head)]
        lines += [*table_text(full, ">" * len(head)).split("\n"), *(row[0] for row in rows[len(full) - 1 :])]
    return lines


def price_table(prices: Mapping[str, Sequence[float | None]]) -> Cells:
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
    return [["", "mean", f"stage {stages[0] + 1}", *map(str, stages[1:] + 1)], *rows]


def prices_text(prices: Mapping[str, Sequence[float | None]]) -> str | None:
    if not prices:
        return None
    rows = [["", *row] for row in price_table(prices)]
    more = f"\n  and {counted(len(prices) - _RESOURCES, 'cheaper one')}" * (len(prices) > _RESOURCES)
    return f"Prices: {PRICES}\n{table_text(rows, '<<' + '>' * (len(rows[0]) - 2))}{more}"
