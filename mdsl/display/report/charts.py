"""Charts as inline SVG. They hold numbers only: names and legends are text of the page around them."""

from __future__ import annotations

import io
import re
from collections.abc import Sequence
from html import escape

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from mdsl.display.plain_text import amount, percent
from mdsl.display.report.distribution import Distribution
from mdsl.ir.arrays import Floats, Ints

COLOURS = ("#2a6f97", "#d9822b", "#3f9170", "#b5485d", "#7561a8", "#8c6d46", "#2f9bb3", "#8a939b")
BLUE, ORANGE, INNER, OUTER = COLOURS[0], COLOURS[1], "#9cc2db", "#dbe9f3"
_INK, _RULE = "#4a5560", "#e3e7eb"
_SPIKES, _BINS = 40, 48


def distribution(spread: Distribution, mean: float, title: str) -> str:
    axes = _axes(9.0, 2.7, "total")
    low, high = float(spread.values[0]), float(spread.values[-1])
    first = np.flatnonzero(np.diff(spread.values, prepend=-np.inf) > 1e-9 * max(abs(low), abs(high)))
    if len(first) <= _SPIKES:
        values, chances = spread.values[first], np.add.reduceat(spread.chances, first)
        width = (high - low or abs(low) or 1.0) / 80
        axes.bar(values, chances, width, color=BLUE)
        axes.set_xlim(low - 8 * width, high + 8 * width)
    else:
        chances, edges = np.histogram(
            spread.values, np.linspace(low, high, min(_BINS, len(first) // 3) + 1), weights=spread.chances
        )
        axes.bar(edges[:-1], chances, 0.92 * (edges[1] - edges[0]), align="edge", color=BLUE)
    axes.axvline(mean, color=ORANGE, linewidth=1.6, linestyle="--")
    axes.yaxis.set_major_formatter(FuncFormatter(lambda share, _: percent(share)))
    return _svg(axes, title)


def shares(stages: Ints, share: Floats, title: str) -> str:
    """Stacked `share` [option, stage]."""
    axes = _stage_axes(9.0, 2.2)
    edges = np.concatenate([[stages[0] - 0.5], (stages[1:] + stages[:-1]) / 2, [stages[-1] + 0.5]])
    top = np.cumsum(share, axis=0)
    for own, upper, colour in zip(share, top, COLOURS, strict=False):
        axes.stairs(upper, edges, baseline=upper - own, fill=True, color=colour, linewidth=0)
    axes.set(xlim=(edges[0], edges[-1]), ylim=(0, 1), yticks=[0, 0.25, 0.5, 0.75, 1])
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: percent(value)))
    return _svg(axes, title)


def fan(stages: Ints, spreads: Sequence[Distribution], title: str) -> str:
    axes = _stage_axes(4.4, 2.4)
    bands = np.array([spread.quantiles((0.05, 0.25, 0.5, 0.75, 0.95)) for spread in spreads]).T
    axes.fill_between(stages, bands[0], bands[4], color=OUTER, linewidth=0)
    axes.fill_between(stages, bands[1], bands[3], color=INNER, linewidth=0)
    axes.plot(
        stages, bands[2], color=BLUE, linewidth=1.8, marker="o" if len(stages) <= 12 else "", markersize=3.5
    )
    axes.plot(stages, [spread.mean for spread in spreads], color=ORANGE, linewidth=1.4, linestyle="--")
    return _svg(axes, title)


def _stage_axes(width: float, height: float) -> Axes:
    axes = _axes(width, height, "stage")
    axes.xaxis.set_major_locator(MaxNLocator(8, integer=True, steps=[1, 2, 5, 10]))
    return axes


def _axes(width: float, height: float, across: str) -> Axes:
    """Sizes are in inches. A bare `Figure` touches neither pyplot nor the caller's settings."""
    left, bottom = 0.75 / width, 0.5 / height
    axes = Figure((width, height)).add_axes((left, bottom, 1 - left - 0.2 / width, 1 - bottom - 0.1 / height))
    axes.spines[["top", "right", "left"]].set_visible(False)
    axes.spines["bottom"].set_color(_INK)
    axes.tick_params(colors=_INK, labelsize=9, left=False)
    axes.set_xlabel(across, color=_INK, fontsize=9)
    axes.set_axisbelow(True)
    axes.grid(axis="y", color=_RULE)
    axes.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(FuncFormatter(_tick))
    return axes


def _tick(value: float, position: int) -> str:
    return amount(value) if abs(value) < 1e8 else f"{value:.4g}"  # more digits would leave the figure


def _svg(axes: Axes, title: str) -> str:
    stream, figure = io.StringIO(), axes.figure
    assert isinstance(figure, Figure)
    unsigned = dict.fromkeys(("Creator", "Date", "Format", "Type"))
    figure.savefig(stream, format="svg", transparent=True, metadata=unsigned)
    # The ids of groups repeat in each chart.
    body = re.sub(r'<g id="[^"]*"', "<g", stream.getvalue().partition("<svg")[2])
    return f'<svg role="img" aria-label="{escape(title)}"{body}'
