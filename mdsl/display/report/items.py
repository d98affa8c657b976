"""A plan for many items on a page: what each does now, and the prices of what they share."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from mdsl.display.items_text import PRICES, Cells, decision_tables, price_table
from mdsl.display.plain_text import quantity
from mdsl.display.report import charts
from mdsl.display.report.markup import folded, note, table, text
from mdsl.display.report.plot import HALF, Plot
from mdsl.ir.calendar import Calendar
from mdsl.methods.solve_record import SolveRecord

_OPEN, _ROWS, _CHARTS = 20, 2000, 6


def _html(cells: Cells) -> str:
    head, *rows = ([text(cell) for cell in row] for row in cells)
    return table(head, rows)


def decisions_html(solution: SolveRecord) -> str:
    parts = []
    for cells in decision_tables(
        solution._tree.layout(1), {**solution.choices, **solution.variables}, _ROWS, quantity
    ):
        title = f"{', '.join(cells[0][1:])}: {len(cells) - 1:,} rows"
        parts.append(_html(cells) if len(cells) <= 1 + _OPEN else folded(title, _html(cells)))
    return "".join(parts)


def prices_html(prices: Mapping[str, Sequence[float | None]], calendar: Calendar) -> str:
    if not prices:
        return ""
    figures = []
    for label in sorted(prices, key=lambda own: -sum(abs(x or 0) for x in prices[own]))[:_CHARTS]:
        own, plot = (
            np.array(prices[label], np.float64),
            Plot("stage", "price", HALF, 200, whole=True, calendar=calendar),
        )
        stages = np.flatnonzero(~np.isnan(own))
        plot.line(stages + 1, own[stages], charts.BLUE)
        plot.include(y=[0])
        chart = plot.svg(f"The price of {label}")
        figures.append(f"<figure><figcaption><h3>{text(label)}</h3></figcaption>{chart}</figure>\n")
    return (
        note(f"This is {PRICES}.")
        + _html(price_table(prices, calendar))
        + f'<div class="fans">{"".join(figures)}</div>\n'
    )
