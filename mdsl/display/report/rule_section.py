"""The rule on a page: its tables, and each decision plotted against the number that it follows."""

from __future__ import annotations

import math
from collections import Counter
from itertools import pairwise

import numpy as np

from mdsl.display.plain_text import counted, decision, quantity
from mdsl.display.report import charts
from mdsl.display.report.markup import folded, legend, note, table, text
from mdsl.display.report.plot import Plot
from mdsl.display.rule_text import cells, fit_text, remarks, standing, table_title
from mdsl.ir.calendar import Calendar
from mdsl.ir.members import show
from mdsl.policy.rule.tables import Between, Row, RuleRecord, RuleTable, Scatter

_OPEN = 3  # tables, before the rest are folded away
_RUNS = 3  # of stages, that get a colour of their own in a plot
_SWITCHES = 3


def rule_html(rule: RuleRecord) -> str:
    if not any(row.last > 1 for own in rule.tables for row in own.rows):
        return ""
    parts = [_table(own, rule.exact, rule.calendar) for own in rule.tables if own.rows[-1].last > 1]
    if rest := parts[_OPEN:]:
        parts[_OPEN:] = [folded(counted(len(rest), "more table"), "".join(rest))]
    return note(" ".join([f"This rule is {standing(rule)}", *remarks(rule)])) + "".join(parts)


def _table(own: RuleTable, all_exact: bool, calendar: Calendar) -> str:
    rows = [
        [text(stages), text(when), f"<b>{text(do)}</b> <small>{text(how)}</small>"]
        for stages, when, do, how in cells(own, calendar, quantity)
    ]
    columns = [0, 1, 2] if any(row.when for row in own.rows) else [0, 2]
    body = table(
        [("When", "If", "Do")[k] for k in columns], ([row[k] for k in columns] for row in rows), "words"
    )
    fit = "" if all_exact else note(fit_text(own))
    plot = "" if own.scatter is None else _plot(own, own.scatter, calendar)
    return f"<figure><figcaption><h3>{text(table_title(own))}</h3>{fit}</figcaption>{body}{plot}</figure>\n"


def _plot(own: RuleTable, points: Scatter, calendar: Calendar) -> str:
    """The longest runs of stages have colours of their own, and the first of them has its switches marked."""
    names = [decision(action, {}, 36) for action in points.actions or ()]
    height = min(300, 100 + 34 * len(names)) if names else 250
    whole = bool((points.x == points.x.round()).all())
    plot = Plot(points.factor, "" if names else table_title(own), height=height, whole=whole, up_names=names)
    sizes = Counter({(row.first, row.last): 0 for row in own.rows})
    for first, last in sizes:
        sizes[first, last] = int(((points.stage >= first) & (points.stage <= last)).sum())
    runs = sorted((run for run in sizes if sizes[run]), key=lambda run: (run[0] - run[1], -sizes[run]))[
        :_RUNS
    ]
    inside = [(points.stage >= first) & (points.stage <= last) for first, last in runs]
    others, size = ~np.any(inside, axis=0), 9 if len(points.x) < 200 else 6
    plot.dots(points.x[others], points.y[others], "#c5ccd3", size)
    for rank in reversed(range(len(runs))):  # those behind are larger, so that they still show
        x, y = np.unique([points.x[inside[rank]], points.y[inside[rank]]], axis=1)
        plot.dots(x, y, charts.COLOURS[rank], size + 2 * rank)
        if not names and np.diff(x).all() and own.right is not None:
            plot.line(x, y, f"{charts.COLOURS[rank]}55")
    switches = _switches([row for row in own.rows if (row.first, row.last) == runs[0]], points.factor)
    for k, (below, above) in enumerate(switches if len(switches) <= _SWITCHES and own.right else ()):
        label = f"switches between {show(below)} and {show(above)}"
        plot.upright(below / 2 + above / 2, charts.BLUE, label, k)
    margin = np.ptp(points.x) / 50
    plot.include([points.x.min() - margin, points.x.max() + margin])
    keys = [(calendar.told(*run), colour) for run, colour in zip(runs, charts.COLOURS, strict=False)]
    return plot.svg(f"{table_title(own)} against {points.factor}") + legend(
        keys + [("other stages", "#c5ccd3")] * bool(others.any())
    )


def _switches(rows: list[Row], factor: str) -> list[tuple[float, float]]:
    """Where one row ends and another that does otherwise begins, with all other conditions the same."""
    found = []
    for one, following in pairwise(rows):
        rest = [{name: own for name, own in row.when.items() if name != factor} for row in (one, following)]
        if factor in one.when and factor in following.when and rest[0] == rest[1] and one.do != following.do:
            below, above = _ends(one, factor)[1], _ends(following, factor)[0]
            found += [(below, above)] * (-math.inf < below < above < math.inf)
    return list(dict.fromkeys(found))


def _ends(row: Row, factor: str) -> tuple[float, float]:
    condition = row.when[factor]
    if isinstance(condition, Between):
        return condition
    (only, *more) = condition
    return (only, only) if isinstance(only, int | float) and not more else (-math.inf, math.inf)
