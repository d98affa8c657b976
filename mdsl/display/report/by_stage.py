"""Choices, variables and rewards by stage. They are as exact as the probabilities of the nodes."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import TypeAlias, TypeVar

import numpy as np

from mdsl.display.plain_text import assignments_text, counted, figure, member_text, percent, quantity
from mdsl.display.report import charts
from mdsl.display.report.distribution import Distribution
from mdsl.display.report.markup import legend, note, table, text
from mdsl.ir.arrays import Floats
from mdsl.ir.members import is_symbol
from mdsl.policy.tables.policy_graph import PolicyGraph
from mdsl.runtime.clock import checkpoint

_Series: TypeAlias = list[tuple[int, Floats]]  # a stage, and a value per node of it
_Item = TypeVar("_Item")

_CHARTS = 11
_ROWS = 40
_POINTS = 200  # stages in one chart
_BARS = 8  # up to so many stages get a labelled bar each


def choices_by_stage(graph: PolicyGraph) -> str:
    found = list(_series(graph, "choice").items())
    parts = [_choice(graph, name, _thinned(series)) for name, series in found[:_CHARTS]]
    if not parts:
        return ""
    told = "The probability of each option. " + _cuts(found, _CHARTS, "choice")
    return note(told) + "".join(parts)


def _choice(graph: PolicyGraph, name: str, series: _Series) -> str:
    by_stage = []
    for stage, codes in series:
        checkpoint()
        options, position = np.unique(codes, return_inverse=True)
        chances = np.bincount(position, graph.levels[stage - 1].probability)
        by_stage.append(Counter(dict(zip(options.tolist(), chances.tolist(), strict=True))))
    total: Counter[float] = Counter()
    for own in by_stage:
        total.update(own)
    room = len(charts.COLOURS)
    kept = [code for code, _ in total.most_common(room if len(total) <= room else room - 1)]
    if not is_symbol(np.array(kept)).any():
        kept.sort()
    names = [member_text(graph.symbols.decode(code)) for code in kept]
    share = np.array([[own[code] for own in by_stage] for code in kept], np.float64)  # [option, stage]
    if len(kept) < len(total):
        names.append(f"{len(total) - len(kept):,} others")
        share = np.vstack([share, np.maximum(0, [own.total() for own in by_stage] - share.sum(axis=0))])
    stages = np.array([stage for stage, _ in series])
    body = (
        _bars(list(map(graph.calendar.told, stages.tolist())), names, share)
        if len(stages) <= _BARS
        else charts.shares(stages, share, name, graph.calendar)
    )
    keys = legend(zip(names, charts.COLOURS, strict=False))
    return f"<figure><figcaption><h3>{text(name)}</h3>{keys}</figcaption>{body}</figure>\n"


def _bars(stages: list[str], names: list[str], share: Floats) -> str:
    rows = []
    for stage, own in zip(stages, share.T.tolist(), strict=True):
        pieces = "".join(map(_piece, names, own, charts.COLOURS))
        rows.append(f'<div class="bar"><span>{text(stage)}</span><div>{pieces}</div></div>')
    return "".join(rows)


def _piece(name: str, part: float, colour: str) -> str:
    label, style = f"{text(name)} ({text(percent(part))})", f"width:{100 * part:.3f}%;background:{colour}"
    return f'<span style="{style}" title="{label}">{label * (part > 0.07)}</span>' if part else ""


def fans(graph: PolicyGraph, noun: str) -> str:
    if len(graph.levels) == 1:
        return ""
    found = sorted(_series(graph, "var").items(), key=lambda item: not _varies(item[1]))
    lasting = [(name, series) for name, series in found if len(series) > 1 and _varies(series)]
    steady = {
        name: float(series[0][1][0]) for name, series in found if len(series) > 1 and not _varies(series)
    }
    once = [(name, series) for name, series in found if len(series) == 1 and series[0][0] > 1]
    rewards = (
        f"{noun.capitalize()}, not discounted",
        [(stage, level.reward) for stage, level in enumerate(graph.levels, 1)],
    )
    figures = "".join(_fan(graph, name, _thinned(series)) for name, series in [*lasting[:_CHARTS], rewards])
    told = "Over the paths that reach each stage. " + _cuts([*lasting, rewards], _CHARTS + 1, "chart")
    told += f" Always the same: {assignments_text(steady, 300, number=quantity)}." * bool(steady)
    return (
        _single_stage(graph, once)
        + note(told)
        + legend(charts.FAN_KEYS)
        + f'<div class="fans">{figures}</div>\n'
    )


def _fan(graph: PolicyGraph, name: str, series: _Series) -> str:
    checkpoint()
    spreads = [Distribution.of(values, graph.levels[stage - 1].probability) for stage, values in series]
    chart = charts.fan(np.array([stage for stage, _ in series]), spreads, name[:200], graph.calendar)
    return f"<figure><figcaption><h3>{text(name)}</h3></figcaption>{chart}</figure>\n"


def _single_stage(graph: PolicyGraph, found: list[tuple[str, _Series]]) -> str:
    if not found:
        return ""
    rows = []
    for name, [(stage, values)] in found[:_ROWS]:
        spread = Distribution.of(values, graph.levels[stage - 1].probability)
        figures = spread.mean, spread.values[0], *spread.quantiles((0.05, 0.5, 0.95)), spread.values[-1]
        rows.append([text(name), text(graph.calendar.short(stage)), *map(figure, figures)])
    head = ("Variable", "Stage", "Mean", "Lowest", "5%", "Median", "95%", "Highest")
    return table(head, rows) + (note(cuts) if (cuts := _cuts(found, _ROWS, "variable")) else "")


def _series(graph: PolicyGraph, kind: str) -> dict[str, _Series]:
    found: dict[str, _Series] = {}
    for stage, level in enumerate(graph.levels, 1):
        for row in level.rows(kind):
            found.setdefault(level.names[row].label, []).append((stage, level.codes[row]))
    return found


def _varies(series: _Series) -> bool:
    return any((values != series[0][1][0]).any() for _, values in series)


def _thinned(items: list[_Item]) -> list[_Item]:
    if len(items) <= _POINTS:
        return items
    return [items[k] for k in np.linspace(0, len(items) - 1, _POINTS).round().astype(int)]


def _cuts(found: Sequence[tuple[str, _Series]], shown: int, noun: str) -> str:
    told = f"Only {shown} of {counted(len(found), noun)} are shown. " * (len(found) > shown)
    if any(len(series) > _POINTS for _, series in found):
        told += f"Charts sample {_POINTS} evenly spaced stages."
    return told
