"""The charts that pages share. Their names and legends are text of the page around them."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mdsl.display.report.distribution import Distribution
from mdsl.display.report.plot import HALF, Numbers, Plot
from mdsl.ir.arrays import Floats, Ints
from mdsl.ir.calendar import Calendar

COLOURS = ("#2a6f97", "#d9822b", "#3f9170", "#b5485d", "#7561a8", "#8c6d46", "#2f9bb3", "#8a939b")
BLUE, ORANGE, _, RED = COLOURS[:4]
GREY, INNER, OUTER = COLOURS[-1], "#9cc2db", "#dbe9f3"
FAN_KEYS = (("median", BLUE), ("mean", ORANGE), ("25% to 75%", INNER), ("5% to 95%", OUTER))
_SPIKES, _BINS = 40, 48


def distribution(
    spread: Distribution, mean: float, title: str, across: str = "total", losses: int = 0
) -> str:
    """Values that have the sign of `losses` get a colour of their own."""
    plot = Plot(across, "probability", shares=True)
    low, high = float(spread.values[0]), float(spread.values[-1])
    first = np.flatnonzero(np.diff(spread.values, prepend=-np.inf) > 1e-9 * max(abs(low), abs(high)))
    if len(first) <= _SPIKES:
        values, chances = spread.values[first], np.add.reduceat(spread.chances, first)
        half = (high - low or abs(low) or 1.0) / 160
        left, right, lost = values - half, values + half, losses * values > 1e-9 * max(-low, high)
        plot.include([low - 12 * half, high + 12 * half])
    else:
        step = (high - low) / min(_BINS, len(first) // 3)
        start = np.floor(low / step) * step  # so that no bar holds both losses and gains
        place = (spread.values - start) / step - 1e-9 * (losses or -1)  # 0 itself is no loss
        chances = np.bincount(np.maximum(place, 0).astype(int), spread.chances)
        left = start + step * np.arange(len(chances))
        right, lost = left + 0.92 * step, losses * (left + step / 2) > 0
    for own, colour in ((lost, RED), (~lost, BLUE)):
        plot.bars(left[own], right[own], chances[own], colour)
    plot.upright(mean, ORANGE, "mean")
    return plot.svg(title)


def shares(stages: Ints, share: Floats, title: str, calendar: Calendar) -> str:
    """Stacked `share` [option, stage]."""
    plot = Plot("stage", height=200, whole=True, shares=True, calendar=calendar)
    edges = np.concatenate([[stages[0] - 0.5], (stages[1:] + stages[:-1]) / 2, [stages[-1] + 0.5]])
    for own, upper, colour in zip(share, np.cumsum(share, axis=0), COLOURS, strict=False):
        plot.band(np.repeat(edges, 2)[1:-1], np.repeat(upper - own, 2), np.repeat(upper, 2), colour)
    plot.include(y=[0, 1])
    return plot.svg(title)


def fan(stages: Ints, spreads: Sequence[Distribution], title: str, calendar: Calendar) -> str:
    plot = Plot("stage", width=HALF, height=230, whole=True, calendar=calendar)
    bands = np.array([spread.quantiles((0.05, 0.25, 0.5, 0.75, 0.95)) for spread in spreads]).T
    add_fan(plot, stages, bands, [spread.mean for spread in spreads])
    return plot.svg(title)


def add_fan(plot: Plot, stages: Ints, bands: Floats, means: Numbers) -> None:
    """`bands` [quantile, stage] are at 5, 25, 50, 75 and 95 per cent."""
    plot.band(stages, bands[0], bands[4], OUTER)
    plot.band(stages, bands[1], bands[3], INNER)
    plot.line(stages, bands[2], BLUE)
    if len(stages) <= 12:
        plot.dots(stages, bands[2], BLUE)
    plot.line(stages, means, ORANGE, dashed=True)
