"""Policies side by side on the same paths. Those come in lots, so memory does not grow with their number."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import chain

import numpy as np

from mdsl.errors import Diagnostic, ModelError
from mdsl.ir.arrays import Floats, Ints, slices
from mdsl.ir.nodes.problems import TotalRisk
from mdsl.ir.plans.plan import interval
from mdsl.limits import PATHS_ADVICE
from mdsl.running.caveats import caveats, changed_choices, choices_behind
from mdsl.running.contenders import Contender
from mdsl.running.course import Course
from mdsl.running.runs import Run
from mdsl.running.traces import Rows, series_of, traced
from mdsl.runtime.clock import Stopped, now
from mdsl.runtime.settings import Progress, Settings

QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)
_LOT, _IN_LEDGER, _IN_BLOCK = 2500, 20_000_000, 4_000_000  # paths at most; and numbers that they may hold
_TRACED = 100_000  # numbers of each series and policy

_FEWEST_PATHS = 10  # for an interval


@dataclass(frozen=True)
class Mean:
    """Of the totals that are known."""

    mean: float | None
    interval: tuple[float, float] | None
    paths: int

    @staticmethod
    def of(totals: Floats) -> Mean:
        known = totals[~np.isnan(totals)]
        mean = float(known.mean()) + 0.0 if len(known) else None
        return Mean(mean, interval(known) if len(known) >= _FEWEST_PATHS else None, len(known))


@dataclass(frozen=True)
class Score:
    """`totals` [path] are NaN if it is infeasible. `traces` are from `traced`, for the first paths."""

    name: str
    totals: Floats
    failure: Diagnostic | None
    traces: Floats

    @property
    def feasible(self) -> Floats:
        return self.totals[~np.isnan(self.totals)]

    @property
    def infeasible(self) -> int:
        return int(np.isnan(self.totals).sum())

    @property
    def quantiles(self) -> list[float] | None:
        return (
            np.quantile(own, QUANTILES, method="inverted_cdf").tolist() if len(own := self.feasible) else None
        )

    def at_risk(self, risk: TotalRisk) -> dict[str, float | None]:
        """The mean of its worst totals, and the measure."""
        tail, measure = risk.figures(own)[1:] if len(own := self.feasible) else (None, None)
        return {"tail": tail, "risk_adjusted": measure}

    def chance_of_loss(self, maximize: bool) -> float | None:
        """A loss is a profit under 0, or a cost over it."""
        own = self.feasible * (-1 if maximize else 1)
        return float((own > 1e-9 * np.abs(own).max()).mean()) if len(own) else None


@dataclass
class Trial:
    """`is_cut` if an interrupt left some paths out."""

    course: Course
    contenders: Sequence[Contender]
    scores: list[Score] = field(default_factory=list)
    warnings: list[Diagnostic] = field(default_factory=list)
    rows: Rows | None = None
    is_cut: bool = False

    @property
    def paths(self) -> int:
        return len(self.scores[0].totals)

    def difference(self, score: Score) -> Mean | None:
        """From the first policy, on the paths that are feasible for both."""
        return None if score is self.scores[0] else Mean.of(score.totals - self.scores[0].totals)


def tried(
    course: Course, contenders: Sequence[Contender], count: int, keep: bool, settings: Settings
) -> Trial:
    """On `count` paths, or on all of a history. With `keep`, it has their `rows`."""
    history, series, stages = course.history, series_of(course.plain), course.stages
    count, every = len(history.labels) if history else count, course.plain.model.phases[:stages]
    per_path = sum(len(own.index.domain.entries) for phase in every for own in phase.definitions.values())
    numbers = count * len(contenders) * (per_path if keep else 1)
    course.tree.limits.require("entries", numbers, "these paths would have {} numbers", advice=PATHS_ADVICE)
    trial, size = Trial(course, contenders, rows=Rows(course) if keep else None), _lot_size(course, per_path)
    lots = history.lots(size) if history else (np.arange(own.start, own.stop) for own in slices(count, size))
    totals, done, began = np.full((len(contenders), count), np.nan), 0, now()
    plotted = min(count, int(np.clip(_TRACED // stages, 100, 1000)))
    traces = np.full((len(contenders), len(series) + 1, stages, plotted), np.nan)
    failures: list[Diagnostic | None] = [None] * len(contenders)
    causes, changed, weight = choices_behind(course), set[str](), 0.0
    try:
        for lot in lots:
            for number, contender in enumerate(contenders):
                run = _run(course, contender, lot)
                totals[number, lot], failures[number] = run.totals, failures[number] or run.failure
                if (shown := lot < plotted).any():
                    traces[number][..., lot[shown]] = traced(run, series, stages)[..., shown]
                if trial.rows is not None:
                    trial.rows.add(number, lot, run)
                if not contender.replays:
                    changed.update(changed_choices(course, run, lot, {*chain(*causes.values())}))
                weight = max(weight, run.weight)
                del run
            done += len(lot)
            settings.progress(Progress("simulation", seconds_left=(now() - began) * (count / done - 1)))
    except Stopped:
        if not done or history is not None:
            raise KeyboardInterrupt from None
        trial.is_cut = True
    trial.scores = [
        Score(own.name, totals[k, :done], failures[k], traces[k, ..., :done])
        for k, own in enumerate(contenders)
    ]
    trial.warnings = list(caveats(course, contenders, causes, changed, weight))
    return trial


def _run(course: Course, contender: Contender, lot: Ints) -> Run:
    try:
        return Run(course, contender, lot)
    except ModelError:
        for path in lot[:, None] if course.history and len(lot) > 1 else ():  # alone, it names its own row
            Run(course, contender, path)
        raise


def _lot_size(course: Course, per_path: int) -> int:
    tree, widest = course.tree, 1
    if course.history and (tree.has_hidden or tree.explicit):
        return 1  # a policy may not be able to follow each path
    for stage in {phase: stage for stage, phase in enumerate(tree.phases[: tree.stages], 1)}.values():
        with suppress(ModelError):  # combinations that are too many to list take no room
            is_few = tree.layout(stage).listing.count <= 4096 or course.follows_tree
            widest = max(
                widest, is_few * tree.width(stage) * (max(1, tree.fan(stage)) if course.follows_tree else 1)
            )
    return max(1, min(_LOT, _IN_LEDGER // max(per_path, 1), _IN_BLOCK // widest))
