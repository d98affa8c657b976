"""The charts of a sweep and of a sensitivity."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from mdsl.display.plain_text import assignments_text, counted, member_text, told_apart
from mdsl.display.report.charts import BLUE, COLOURS, GREY, ORANGE
from mdsl.display.report.markup import legend, note, text
from mdsl.display.report.plot import HALF, WIDE, Plot
from mdsl.display.solution_text import tail_name
from mdsl.errors import shortened
from mdsl.ir.members import Member
from mdsl.methods.solve_record import SweepRow

_LINES, _VARIABLES, _MAP_SIDE, _BARS = len(COLOURS), 6, 30, 25
_INK = "#1d2730"


@dataclass(frozen=True)
class Bar:
    """One side of one param."""

    change: float | None
    words: str  # in place of a bar, if there is no change to show
    switches: bool


def sweep_charts(points: Sequence[SweepRow], objective: str) -> str:
    """The name with the most values runs across, and each combination of the others has a line."""
    values = {name: list(dict.fromkeys(each.values[name] for each in points)) for name in points[0].values}
    across = max(reversed(values), key=lambda name: len(values[name]))
    lines: dict[str, list[SweepRow]] = {}
    for point in points:
        others = {name: value for name, value in point.values.items() if name != across}
        lines.setdefault(assignments_text(others, 200), []).append(point)
    axis = _Axis(across, values[across])
    if all(point.objective is None for point in points):
        return note("No solve has an objective to plot.")
    if len(lines) == 1:
        return _one_line(axis, axis.ordered(points), objective)
    plot = axis.plot(objective, height=320)
    for own, colour in zip(map(axis.ordered, lines.values()), COLOURS, strict=False):
        _curve(plot, axis.places(own), own, colour)
        plot.dots(axis.places(own), _objectives(own), colour)
    cut = note(f"The chart has the first {_LINES} of {len(lines):,} lines.") * (len(lines) > _LINES)
    keys = legend(zip(lines, COLOURS, strict=False))
    return keys + plot.svg(f"{objective} against {across}") + cut + _choice_map(axis, lines)


def mean_and_tail_chart(points: Sequence[SweepRow]) -> str:
    """Under `risk` of the total. Values that give one point share its label."""
    totals = [(point, point.total) for point in points if point.total]
    if not totals:
        return ""
    places: dict[tuple[float, float], list[str]] = {}
    for point, total in totals:
        place = float(f"{total['tail']:.7g}"), float(f"{total['mean']:.7g}")
        places.setdefault(place, []).append(", ".join(map(member_text, point.values.values())))
    shares = {total["share"] for _, total in totals}
    across = f"mean of the {tail_name(min(shares)) if len(shares) == 1 else 'tail'}"
    plot, (x, y) = Plot(across, "mean total", height=320), np.array(list(places)).T
    plot.line(x, y, GREY)
    plot.dots(x, y, BLUE, 10)
    plot.include([x.max() + np.ptp(x) / 6])
    for (tail, mean), names in list(places.items())[:: 1 + len(places) // _BARS]:
        plot.label(tail + np.ptp(x) / 80, mean, names[0] + f" to {names[-1]}" * (len(names) > 1), _INK)
    told = f"Each point is the best policy at a value of {' and '.join(points[0].values)}, in real money."
    told += " These are estimates from simulated paths." * any(total["paths"] for _, total in totals)
    return note(told) + plot.svg("The mean total against that of the tail")


@dataclass(frozen=True)
class _Axis:
    name: str
    values: Sequence[Member]

    @property
    def is_numeric(self) -> bool:
        return all(isinstance(value, int | float) for value in self.values)

    def plot(self, up: str, height: int, width: int = WIDE, up_names: Sequence[str] = ()) -> Plot:
        names = () if self.is_numeric else [shortened(member_text(value), 24) for value in self.values]
        whole = all(isinstance(value, int) for value in self.values)
        return Plot(self.name, up, width, height, whole=whole, names=names, up_names=up_names)

    def places(self, points: Sequence[SweepRow]) -> list[float]:
        own = [point.values[self.name] for point in points]
        if self.is_numeric:
            return [value for value in own if isinstance(value, int | float)]
        place = {value: k for k, value in enumerate(self.values)}
        return [place[value] for value in own]

    def ordered(self, points: Sequence[SweepRow]) -> list[SweepRow]:
        return [points[k] for k in np.argsort(self.places(points), kind="stable").tolist()]


def _objectives(points: Sequence[SweepRow]) -> list[float]:
    return [np.nan if point.objective is None else point.objective for point in points]


def _curve(plot: Plot, x: Sequence[float], points: Sequence[SweepRow], colour: str) -> None:
    """With an upright stroke for each interval."""
    plot.line(x, _objectives(points), colour)
    for at, point in zip(x, points, strict=True):
        if point.interval:
            plot.line([at, at], point.interval, colour)


def _coloured(points: Sequence[SweepRow]) -> list[tuple[str, str, list[bool]]]:
    """The name, colour and points of each first choice. Rare ones share grey."""
    keys = [tuple(point.choices.items()) for point in points]
    common = {key for key, _ in Counter(filter(None, keys)).most_common(len(COLOURS) - 1)}
    listed = [key for key in dict.fromkeys(keys) if key in common]
    names = told_apart([dict(key) for key in listed])
    found = [(names[k], COLOURS[k], [own == key for own in keys]) for k, key in enumerate(listed)]
    rest = [bool(key) and key not in common for key in keys]
    return found + [("other first choices", GREY, rest)] * any(rest)


def _one_line(axis: _Axis, points: Sequence[SweepRow], objective: str) -> str:
    plot, x, y = axis.plot(objective, height=320), np.array(axis.places(points)), _objectives(points)
    groups = _coloured(points)
    _curve(plot, x.tolist(), points, GREY if groups else BLUE)
    for _, colour, own in groups or [("", BLUE, [True] * len(points))]:
        plot.dots(x[own], np.array(y)[own], colour, 10)
    parts = [
        legend((name, colour) for name, colour, _ in groups),
        plot.svg(f"{objective} against {axis.name}"),
    ]
    if missing := sum(point.objective is None for point in points):
        parts.append(note(f"Not plotted: {counted(missing, 'value')} with no objective."))
    return "".join(parts) + _variables(axis, points)


def _variables(axis: _Axis, points: Sequence[SweepRow]) -> str:
    """Those of the root that move."""
    figures: list[str] = []
    x = axis.places(points)
    for name in dict.fromkeys(name for point in points for name in point.variables):
        y = np.array([point.variables.get(name, np.nan) for point in points])
        if np.nanmax(y) - np.nanmin(y) > 1e-5 * max(1.0, np.nanmax(np.abs(y))):
            if len(figures) == _VARIABLES:
                return _side_by_side(figures) + note("More variables move than are shown.")
            plot = axis.plot("", width=HALF, height=190)
            plot.line(x, y, BLUE)
            plot.dots(x, y, BLUE)
            figures.append(f"<figure><h3>{text(name)} at stage 1</h3>{plot.svg(name)}</figure>")
    return _side_by_side(figures)


def _side_by_side(figures: Sequence[str]) -> str:
    return f'<div class="fans">{"".join(figures)}</div>' * bool(figures)


def _choice_map(axis: _Axis, lines: Mapping[str, Sequence[SweepRow]]) -> str:
    """The first choice at each point of a grid."""
    points = [point for own in lines.values() for point in own]
    if len(groups := _coloured(points)) < 2 or len(lines) > _MAP_SIDE:
        return ""
    plot = axis.plot("", 70 + 28 * len(lines), up_names=[shortened(name, 44) for name in lines])
    x = np.array(axis.places(points))
    y = np.repeat(np.arange(len(lines)), [len(own) for own in lines.values()])
    for _, colour, own in groups:
        plot.dots(x[own], y[own], colour, 16 if len(axis.values) <= _MAP_SIDE else 7)
    plot.include([x.min() - np.ptp(x) / 30])
    keys = legend((name, colour) for name, colour, _ in groups)
    return f"<figure><h3>The best first choice</h3>{keys}{plot.svg('The best first choice')}</figure>"


def tornado(rows: Mapping[str, tuple[Bar, Bar]], share: str, objective: str) -> str:
    """The first row is at the top. Each has a bar for its move down, and below that one for its move up."""
    shown = list(rows.items())[:_BARS][::-1]
    names = [shortened(name, 40) for name, _ in shown]
    plot = Plot(f"change in the {objective}", height=70 + 30 * len(shown), up_names=names)
    plot.line([0, 0], [-0.5, len(shown) - 0.5], _INK)
    reach = max((abs(bar.change or 0) for _, bars in shown for bar in bars), default=0) or 1
    plot.include([-1.03 * reach, 1.03 * reach])
    for y, (_, bars) in enumerate(shown):
        for bar, middle, colour in zip(bars, (y + 0.19, y - 0.19), (BLUE, ORANGE), strict=True):
            if bar.change is None:
                plot.label(reach / 60, middle, bar.words, colour)
            else:
                plot.band([0, bar.change], [middle - 0.17] * 2, [middle + 0.17] * 2, colour)
                if bar.switches:
                    plot.dots([bar.change], [middle], _INK, 9)
    keys = [(f"param moved by -{share}", BLUE), (f"by +{share}", ORANGE)]
    keys += [("the first decision changes", _INK)] * any(
        bar.switches and bar.change is not None for _, bars in shown for bar in bars
    )
    cut = note(f"The chart has the first {_BARS} of {len(rows):,} rows.") * (len(rows) > _BARS)
    return legend(keys) + plot.svg(f"The change in the {objective} with each param") + cut
