"""Policies side by side, as text and as the words that a page shares with it."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from mdsl.display.plain_text import amount, counted, percent, printable, rough_percent, table_text
from mdsl.display.solution_text import tail_name
from mdsl.display.subject import states_risk
from mdsl.ir.nodes.tree import horizon_of
from mdsl.running.trial import QUANTILES, Mean, Score, Trial

_TOTALS = 12  # recorded paths that get a column each
Number = Callable[[float], str]


def noun_of(trial: Trial) -> str:
    return "profit" if trial.course.tree.maximize else "cost"


def basis(trial: Trial) -> str:
    course, noun = trial.course, noun_of(trial)
    if course.history is not None:
        return f"Total {noun} on {counted(trial.paths, 'recorded path')}"
    how = " of fresh draws" * (course.fresh and course.tree.sampled)
    is_whole = course.until_faded or course.stages == horizon_of(course.tree)
    cut = f" of {counted(course.stages, 'stage')}" * (not is_whole)
    plain = ", not adjusted for risk" * (states_risk(course.tree) and not course.tree.layout(1).total_risk)
    paths = counted(trial.paths, "simulated path")
    return f"Total {noun} on {paths}{how}{cut}{plain}; these are estimates"


def score_table(trial: Trial, number: Number = amount) -> list[list[str]]:
    """A head, and a row for each policy. Columns that say nothing are left out."""
    history, maximize = trial.course.history, trial.course.tree.maximize
    columns = {"policy": [printable(own.name) for own in trial.scores]}

    def add(title: str, cell: Callable[[Score], str]) -> None:
        if any(cells := [cell(own) for own in trial.scores]):
            columns[title] = cells

    def shown(value: float | None) -> str:
        return "" if value is None or value != value else number(value)

    if history is not None and trial.paths <= _TOTALS:
        for path, label in enumerate(history.labels):
            title = "total" if trial.paths == 1 else printable(label) + " " * (label in ("policy", "mean"))
            add(title, lambda own, at=path: shown(own.totals[at]) or "-")  # type: ignore[misc]
    if trial.paths > 1 or history is None:
        add("mean", lambda own: shown(Mean.of(own.totals).mean))
    add("95% interval", lambda own: " to ".join(map(number, Mean.of(own.totals).interval or ())))
    if history is None or trial.paths > _TOTALS:
        for place in 0, 2, 4:
            title = "median" if QUANTILES[place] == 0.5 else percent(QUANTILES[place])
            add(title, lambda own, at=place: shown(own.quantiles and own.quantiles[at]))  # type: ignore[misc]
        if risk := trial.course.tree.layout(1).total_risk:
            add(tail_name(risk.tail), lambda own: shown(own.at_risk(risk)["tail"]))
            add("risk-adjusted", lambda own: shown(own.at_risk(risk)["risk_adjusted"]))
        if maximize or any((own.feasible < 0).any() for own in trial.scores):
            add(
                "chance of a loss",
                lambda own: "" if (loss := own.chance_of_loss(maximize)) is None else rough_percent(loss),
            )
    add("infeasible", lambda own: f"{own.infeasible:,}" * bool(own.infeasible))
    return [list(columns), *map(list, zip(*columns.values(), strict=True))]


def verdicts(trial: Trial, number: Number = amount) -> Iterator[tuple[Score, str]]:
    """For each policy but the first, how it compares with that one."""
    first, sense = trial.scores[0], 1 if trial.course.tree.maximize else -1
    for score in trial.scores[1:]:
        found, names = trial.difference(score), [f"`{own.name}`" for own in (first, score)]
        if found is None or found.mean is None:
            yield score, f"{names[1]} cannot be compared with {names[0]}, as no path is feasible for both."
            continue
        gains = -sense * (score.totals - first.totals)
        base = float(np.abs(score.totals[~np.isnan(gains)].mean()))
        noise = 1e-9 * np.nanmax(np.abs(score.totals))
        if np.nanmax(np.abs(gains)) <= noise:
            yield score, f"{names[0]} and {names[1]} have the same {noun_of(trial)} on each path."
            continue
        side = 1 if sense * found.mean <= 0 else -1
        share = f" ({rough_percent(abs(found.mean) / base)})" if abs(found.mean) < 10 * base else ""
        about = "about " * (trial.course.history is None)
        word = "better" if side > 0 else "worse"
        told = f"{names[0]} is {word} than {names[1]} by {about}{number(abs(found.mean))}{share}"
        if found.interval is not None:
            low, high = sorted(-side * sense * end for end in found.interval)
            told += (
                f", with a 95% interval of {number(low)} to {number(high)}"
                + ", so that may be chance" * (low <= 0)
            )
        told = f"On average, {told}" if states_risk(trial.course.tree) and trial.paths > 1 else told
        if trial.paths > 1:
            wins = int((gains > noise).sum())
            some = (
                f"{wins} of {found.paths}"
                if found.paths < 100
                else f"{rough_percent(wins / found.paths)} of the"
            )
            told += f". {names[0]} does better on {some} paths" + " that are feasible for both" * (
                found.paths < trial.paths
            )
        yield score, told + "."


def failures(trial: Trial) -> Iterator[str]:
    for score in trial.scores:
        if why := score.failure:
            count, line = score.infeasible, f" (line {why.line})" * bool(why.line)
            left = " Its figures leave those paths out." * (count < trial.paths)
            paths = f"{count:,} of {counted(trial.paths, 'path')}"
            yield f"`{score.name}` is infeasible on {paths}: {why.message}{line}.{left}"


def simulation_text(trial: Trial) -> str:
    rows = score_table(trial)
    told = [printable(each) for each in (*(text for _, text in verdicts(trial)), *failures(trial))]
    told += ["The run was interrupted, so it has fewer paths than were asked for."] * trial.is_cut
    table = table_text(rows, "<" + ">" * (len(rows[0]) - 1))
    return "\n".join([f"{basis(trial)}:", table, *[""] * bool(told), *told])
