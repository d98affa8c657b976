"""A plot as inline SVG. Marks are collected first, and the axes are then fitted to them."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np

from mdsl.display.plain_text import percent
from mdsl.display.report.markup import text
from mdsl.ir.arrays import Floats, Ints
from mdsl.ir.calendar import NUMBERED, Calendar

Numbers: TypeAlias = Floats | Ints | Sequence[float]
_Draw: TypeAlias = Callable[[Floats, Floats], str]  # from the places of a mark's points on the page

WIDE, HALF = 900, 440  # pixels: across the page, and two side by side
_LETTER, _TOP, _BOTTOM, _RIGHT = 7.2, 22, 42, 24  # pixels
_TOO_CLOSE = 1e-11


@dataclass
class Plot:
    """A point that is not finite is left out, and breaks its line.

    >>> plot = Plot("price", "profit")
    >>> plot.line([3, 4], [40, 65], "#2a6f97")
    >>> plot.svg("Profit against price").startswith("<svg")
    True
    """

    across: str  # the names of the axes
    up: str = ""
    width: int = WIDE
    height: int = 250
    whole: bool = False  # the horizontal axis has whole numbers only
    shares: bool = False  # the vertical axis is in per cent
    names: Sequence[str] = ()  # of the places 0, 1, ... on the horizontal axis, in place of numbers
    up_names: Sequence[str] = ()  # the same for the vertical axis
    calendar: Calendar = NUMBERED  # names the stages along the horizontal axis
    _marks: list[tuple[Floats, Floats, _Draw]] = field(default_factory=list)

    def line(self, x: Numbers, y: Numbers, colour: str, dashed: bool = False) -> None:
        style = f'fill="none" stroke="{colour}" stroke-width="2"' + ' stroke-dasharray="6 4"' * dashed
        self._add(x, y, lambda x, y: f'<path d="{_path(x, y)}" {style}/>')

    def dots(self, x: Numbers, y: Numbers, colour: str, size: int = 7) -> None:
        style = f'stroke="{colour}" stroke-width="{size}" stroke-linecap="round"'

        def draw(x: Floats, y: Floats) -> str:
            places = dict.fromkeys(f"M{a:.0f} {b:.0f}h0" for a, b in zip(x, y, strict=True) if a + b < np.inf)
            return f'<path d="{"".join(places)}" {style}/>'

        self._add(x, y, draw)

    def band(self, x: Numbers, low: Numbers, high: Numbers, colour: str) -> None:
        around = np.append(x, np.flip(x)), np.append(high, np.flip(low))
        self._add(*around, lambda x, y: f'<path d="{_path(x, y)}Z" fill="{colour}"/>')

    def bars(self, left: Numbers, right: Numbers, top: Numbers, colour: str) -> None:
        x, y = np.column_stack([left, left, right, right]), np.outer(top, [0, 1, 1, 0])
        gaps = np.full((len(x), 1), np.nan)
        outlines = np.hstack([x, gaps]).ravel(), np.hstack([y, gaps]).ravel()
        self._add(*outlines, lambda x, y: f'<path d="{_path(x, y)}" fill="{colour}"/>')

    def upright(self, at: float, colour: str, label: str = "", row: int = 0) -> None:
        """A dashed line from the top of the plot to its foot. Labels in different rows keep apart."""

        def draw(x: Floats, _: Floats) -> str:
            style = f'stroke="{colour}" stroke-width="1.6" stroke-dasharray="6 4"'
            foot = self.height - _BOTTOM
            rule = f'<path d="M{x[0]:.1f} {_TOP}V{foot}" {style}/>'
            side = "end" if x[0] > self.width / 2 else "start"
            return rule + _label(
                x[0] + (5 if side == "start" else -5), _TOP + 12 + 15 * row, side, label, colour
            )

        self._add([at], [np.nan], draw)

    def label(self, x: float, y: float, words: str, colour: str = "") -> None:
        self._add([x], [y], lambda x, y: _label(x[0], y[0] + 4, "start", words, colour))

    def include(self, x: Numbers = (), y: Numbers = ()) -> None:
        """Stretch the axes to these values."""
        self._add(x, y, lambda x, y: "")

    def svg(self, title: str) -> str:
        xs, ys = (np.concatenate([[], *(mark[axis] for mark in self._marks)]) for axis in (0, 1))
        foot = self.height - _BOTTOM
        low, high, rows = _axis(ys, (foot - _TOP) // 28, False, self.up_names, True)
        rows = [(at, percent(at)) for at, _ in rows] if self.shares else rows
        left = 14 + _LETTER * max(4, *(len(label) for _, label in rows))
        room = self.width - left - _RIGHT
        widest = max(len(label) for _, label in self._across(xs, 8)[2])
        most = int(np.clip(room // (_LETTER * widest + 24), 2, 12))
        first, last, columns = self._across(xs, most)

        def place(x: Numbers, y: Numbers) -> tuple[Floats, Floats]:
            x, y = (np.asarray(x) - first) / (last - first), (np.asarray(y) - low) / (high - low)
            return left + room * x, foot - (foot - _TOP) * y

        parts = [_label(0, 11, "start", self.up), _label(left + room / 2, foot + 36, "middle", self.across)]
        x, y = place([at for at, _ in columns], [at for at, _ in rows])
        for height, (_, label) in zip(y, rows, strict=True):
            parts += [f'<path class="grid" d="M{left:.0f} {height:.1f}h{room:.0f}"/>']
            parts += [_label(left - 8, height + 4, "end", label)]
        for at, (_, label) in zip(x, columns, strict=True):
            parts += [f'<path class="axis" d="M{at:.1f} {foot}v4"/>', _label(at, foot + 18, "middle", label)]
        parts += [f'<path class="axis" d="M{left:.0f} {foot}h{room:.0f}"/>']
        parts += [draw(*place(x, y)) for x, y, draw in self._marks]
        box = f'viewBox="0 0 {self.width} {self.height}"'
        return f'<svg role="img" aria-label="{text(title)}" {box}>{"".join(parts)}</svg>\n'

    def _across(self, values: Floats, most: int) -> tuple[float, float, list[tuple[float, str]]]:
        first, last, ticks = _axis(values, most, self.whole, self.names, False)
        if names := self.calendar.names:
            ticks = [(at, names[int(at) - 1]) for at, _ in ticks if 1 <= at <= len(names)] or [(1, names[0])]
        return first, last, ticks

    def _add(self, x: Numbers, y: Numbers, draw: _Draw) -> None:
        self._marks.append((_finite(x), _finite(y), draw))


def _finite(numbers: Numbers) -> Floats:
    own = np.asarray(numbers, np.float64)
    return np.where(np.isfinite(own), own, np.nan)


def _label(x: float, y: float, anchor: str, words: str, colour: str = "") -> str:
    style = f' style="fill:{colour}"' * bool(colour)
    return words and f'<text x="{x:.0f}" y="{y:.0f}" text-anchor="{anchor}"{style}>{text(words)}</text>'


def _path(x: Floats, y: Floats) -> str:
    steps, pen = [], "M"
    for a, b in zip(x.tolist(), y.tolist(), strict=True):
        if math.isnan(a + b):
            pen = "M"
        else:
            steps.append(f"{pen}{a:.1f} {b:.1f}")
            pen = "L"
    return "".join(steps)


def _axis(
    values: Floats, most: int, whole: bool, names: Sequence[str], to_ticks: bool
) -> tuple[float, float, list[tuple[float, str]]]:
    """Its ends, and about `most` ticks with their labels. With `to_ticks`, it ends at ticks."""
    if names:
        every = 1 if to_ticks else -(-len(names) // most)
        return -0.5, len(names) - 0.5, [(float(at), name) for at, name in enumerate(names)][::every]
    values = values[np.isfinite(values)]
    low, high = (float(values.min()), float(values.max())) if len(values) else (0.0, 1.0)
    if high - low <= max(_TOO_CLOSE * max(abs(low), abs(high)), 1e-290):
        low, high = low - (room := max(abs(low) / 10, float(whole or abs(low) < 1e-280))), high + room
    rough = (high - low) / max(most, 2)
    unit = 10.0 ** math.floor(math.log10(rough))
    step = max(next(unit * k for k in (1, 2, 5, 10) if unit * k >= rough * (1 - 1e-9)), float(whole))
    if to_ticks:
        low, high = step * math.floor(low / step + 1e-6), step * math.ceil(high / step - 1e-6)
    ticks = [step * k for k in range(math.ceil(low / step - 1e-6), math.floor(high / step + 1e-6) + 1)]
    largest, power = max(abs(low), abs(high)), math.floor(math.log10(step) + 1e-9)
    form = f",.{max(0, -power)}f"
    if largest >= 1e12 or step < 1e-6:
        form = f".{max(1, math.floor(math.log10(largest)) - power + 1)}g"
    return low, high, [(at, format(at + 0.0, form)) for at in ticks or [low]]
