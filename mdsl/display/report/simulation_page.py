"""The page of a simulation: how much better the plan is than each rule, how sure that is, and why."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence

import numpy as np

from mdsl.display.plain_text import figure
from mdsl.display.report import charts
from mdsl.display.report.distribution import Distribution
from mdsl.display.report.markup import legend, note, section, sentences, table, text, tiles
from mdsl.display.report.plot import HALF, Plot
from mdsl.display.report.what_if_page import write_what_if
from mdsl.display.simulation_text import basis, failures, noun_of, score_table, verdicts
from mdsl.display.subject import Subject
from mdsl.ir.arrays import Floats
from mdsl.running.traces import series_of
from mdsl.running.trial import QUANTILES, Mean, Score, Trial

_POLICIES, _RECORDS, _STAGES = 6, 5, 200  # that are plotted
_INK = "#1d2730"


def write_simulation(
    trial: Trial, drawn: Trial | None, subject: Subject, path: str | os.PathLike[str]
) -> None:
    """`drawn` is the trial itself, or for a backtest one of the same policies on simulated paths."""
    recorded = trial if trial.course.history is not None else None
    head, *rows = ([text(cell) for cell in row] for row in score_table(trial, figure))
    body = section("How the policies compare", _answer(trial), note(f"{basis(trial)}."), table(head, rows))
    if recorded and drawn and len(drawn.scores) > 1:
        told = (each for _, each in verdicts(drawn, figure))
        body += section("What the model expects", sentences("On average?", told), note(f"{basis(drawn)}."))
    if drawn is not None:
        body += section("The spread of the totals", *_spreads(drawn, recorded))
    body += section("Over time", *_over_time(drawn, recorded))
    title = "Policies on the record" if recorded else "Policies side by side"
    write_what_if(subject, title, "done", body, path)


def _answer(trial: Trial) -> str:
    first, sense, about = (
        trial.scores[0],
        1 if trial.course.tree.maximize else -1,
        "about " * (not trial.course.history),
    )
    mean = Mean.of(first.totals).mean
    figures = (
        []
        if mean is None
        else [
            (
                f"{'Mean' if trial.paths > 1 else 'Total'} {noun_of(trial)} of {first.name}",
                about + figure(mean),
            )
        ]
    )
    for score in trial.scores[1:]:
        if (found := trial.difference(score)) and found.mean is not None:
            word = "Gain over" if sense * found.mean <= 0 else "Loss against"
            figures.append((f"{word} {score.name}", about + figure(abs(found.mean))))
    told = "".join(sentences(f"Against {text(own.name)}?", [each]) for own, each in verdicts(trial, figure))
    doubts = [f"{own.message[0].upper()}{own.message[1:]}." for own in trial.warnings]
    if trial.course.history is not None and Mean.of(first.totals).interval is None:
        doubts.append("The recorded paths are too few for an interval, so luck may be much of a difference.")
    return tiles(figures) + told + sentences("Take care.", [*failures(trial), *doubts], warns=True)


def _figure(title: str, chart: str) -> str:
    return f"<figure><figcaption><h3>{text(title)}</h3></figcaption>{chart}</figure>\n"


def _spreads(drawn: Trial, recorded: Trial | None) -> Iterator[str]:
    scores = [own for own in drawn.scores[:_POLICIES] if len(own.feasible)]
    if not scores:
        return
    plot = Plot(
        f"total {noun_of(drawn)}", height=70 + 44 * len(scores), up_names=[own.name for own in scores[::-1]]
    )
    real = {own.name: own.feasible for own in recorded.scores} if recorded else {}
    for place, score in enumerate(scores[::-1]):
        ends = np.array(score.quantiles)
        for own, half, colour in (ends[[0, 4]], 0.3, charts.OUTER), (ends[[1, 3]], 0.3, charts.INNER):
            plot.band(own, [place - half] * 2, [place + half] * 2, colour)
        plot.line(ends[[2, 2]], [place - 0.3, place + 0.3], charts.BLUE)
        plot.dots([score.feasible.mean()], [place], charts.ORANGE, 9)
        plot.dots(own := real.get(score.name, np.zeros(0)), 0 * own + place, _INK)
    yield legend([*charts.FAN_KEYS, *[("on the record", _INK)] * bool(recorded)]) + plot.svg(
        "The spread of each policy's total"
    )
    first, sense = drawn.scores[0], 1 if drawn.course.tree.maximize else -1
    for score in scores[1:]:
        gains = sense * (first.totals - score.totals)
        if len(gains := gains[~np.isnan(gains)]) and np.ptp(gains):
            title = f"What {first.name} gains over {score.name}, path by path"
            spread = Distribution.of(gains, np.ones(len(gains)))
            yield _figure(title, charts.distribution(spread, spread.mean, title, "gain", losses=-1))


def _over_time(drawn: Trial | None, recorded: Trial | None) -> Iterator[str]:
    trial = drawn or recorded
    assert trial is not None
    bands = {own.name: own for own in drawn.scores} if drawn else {}
    real = {own.name: own for own in recorded.scores} if recorded else {}
    names = [own.name for own in trial.scores if len(own.feasible)][:_POLICIES]
    done = next((real[own.name] for own in recorded.contenders if own.replays), None) if recorded else None
    told = f"The bands are from {drawn.scores[0].traces.shape[2]:,} simulated paths. " if drawn else ""
    yield note(told + "The charts of one value share a scale.")
    keys = [("the policy on the record", _INK)] * bool(recorded) + [
        ("what was really done", charts.RED)
    ] * bool(done)
    yield legend([*charts.FAN_KEYS, *keys])
    titles = [*(own.title for own in series_of(trial.course.plain)), f"{noun_of(trial)} so far"]
    for row in [-1, *range(len(titles) - 1)]:
        plots = [
            _fan(trial, row, bands.get(name), [(done, charts.RED), (real.get(name), _INK)]) for name in names
        ]
        if len(ends := np.concatenate([np.zeros(0), *(own for _, own in plots)])):
            figures = []
            for name, (plot, _) in zip(names, plots, strict=True):
                plot.include(y=[ends.min(), ends.max()])
                figures.append(_figure(title := f"{name}: {titles[row]}", plot.svg(title)))
            yield f'<div class="fans">{"".join(figures)}</div>\n'


def _fan(
    trial: Trial, row: int, score: Score | None, lines: Sequence[tuple[Score | None, str]]
) -> tuple[Plot, Floats]:
    """With all the heights that it shows."""
    plot, heights = Plot("stage", width=HALF, height=210, whole=True, calendar=trial.course.tree.calendar), []
    if score is not None and len(known := np.flatnonzero(~np.isnan(score.traces[row]).all(axis=1))):
        known = known[np.unique(np.linspace(0, len(known) - 1, _STAGES).round().astype(int))]
        values = score.traces[row][known].astype(np.float64)
        heights.append(quantiles := np.nanquantile(values, QUANTILES, axis=1))
        charts.add_fan(plot, known + 1, quantiles, np.nanmean(values, axis=1))
    for own, colour in lines:
        for path in own.traces[row].T[:_RECORDS].astype(np.float64) if own else ():
            heights.append(path)
            plot.line(np.arange(len(path)) + 1, path, colour)
    found = np.concatenate([np.zeros(0), *(own.ravel() for own in heights)])
    return plot, found[np.isfinite(found)]
