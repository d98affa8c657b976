"""The rows for one decision: few that give it at every node if there are such, or else a summary.

For exact rows, each stage is divided into boxes that have one formula each. A stage joins the run of stages
before it if they need no more boxes together than the larger does alone. Fewer factors are tried too, so that
one which changes no decision is left out. A summary divides all stages at once, with the stage as a factor.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mdsl.ir.arrays import Bools, Floats, Ints, distinct
from mdsl.policy.rule.formulas import Cases, Formula, covering
from mdsl.policy.rule.splitting import Region, boxes, unordered
from mdsl.runtime.clock import checkpoint

_BOXES = 16  # of one run of stages
_CASES = 4_000  # that are divided at once
_FITS, _NUMBERS = 300, 3_000_000  # all tries for one decision may divide so often, and look at so many
_LABELS = 24  # of a factor
_SUMMARY_ROWS, _SUMMARY_FACTORS, _SUMMARY_FORMULAS, _SUMMARY_RUNS = 8, 3, 7, 5
_LEAST_GAIN, _CHANCE_GAIN = 0.02, 6.0  # of the squares: a share, and a number of cases
_COVERED = 0.8  # of a variable, by formulas; else its rows give means
_SUMMARY_DIGITS = 3


class Line(NamedTuple):
    """A row of a rule, before it is put into words. With no formula, what is done varies."""

    first: int  # stage
    last: int
    box: Region
    formula: Formula | None


class _GaveUp(Exception):
    """The search has done all the work that it may."""


@dataclass
class ExactSearch:
    """Keeps the best rows of all that it is asked to try."""

    most: int  # rows
    best: list[Line] | None = None
    _fits: int = 0
    _numbers: int = 0

    def attempt(self, cases: Cases, factors: list[int]) -> None:
        """By these factors alone. Each factor that a rule uses counts as much as a row."""
        known = [cases.stage, np.nan_to_num(cases.factors[factors]), cases.done]
        cases = cases.take(distinct(len(cases), known)[0]).knowing(factors)
        with suppress(_GaveUp):
            self._offer(self._by_runs(cases, self.most if self.best is None else _length(self.best) - 1))
            # Stages that differ may just not meet in any state, so this must save a lot.
            self._offer(self._all_at_once(cases, self.most if self.best is None else len(self.best) // 2))

    def _offer(self, lines: list[Line] | None) -> None:
        if lines and (self.best is None or _length(lines) < _length(self.best)):
            self.best = lines

    def _by_runs(self, cases: Cases, most: int) -> list[Line] | None:
        runs: list[list[Line]] = []
        at = 0
        while at < len(cases):
            if (run := self._fitted(cases, int(cases.stage[at]), int(cases.stage[at]))) is None:
                return None
            while runs and runs[-1][0].last + 1 == run[0].first:
                both = self._fitted(cases, runs[-1][0].first, run[0].last, max(len(runs[-1]), len(run)))
                if both is None:
                    break
                run = both
                runs.pop()
            last = _holds_until(run, cases)
            runs.append([line._replace(last=last) for line in run])
            if sum(map(len, runs)) > most + _BOXES // 4:  # later stages may yet join some of them
                return None
            at = int(np.searchsorted(cases.stage, last + 1))
        return lines if len(lines := [line for run in runs for line in run]) <= most else None

    def _all_at_once(self, cases: Cases, most: int) -> list[Line] | None:
        """For stages that repeat in turn, such as months."""
        first, last = int(cases.stage[0]), int(cases.stage[-1])
        if last - first < 2:
            return None
        head = self._fitted(cases, 1, 1) if first == 1 else []
        rest = self._fitted(
            cases, int(cases.stage[np.searchsorted(cases.stage, 2)]), last, min(most - 1, _BOXES)
        )
        return None if head is None or rest is None else head + rest

    def _fitted(self, cases: Cases, first: int, last: int, most: int = _BOXES) -> list[Line] | None:
        """Rows that hold in all these stages."""
        checkpoint()
        own = cases.between(first, last)
        usable = _usable(own.factors)
        cause, group = distinct(len(own), [own.factors[usable]])
        if most < 1 or not own.near(own.done[cause[group]]).all():
            return None
        some = own.take(cause[_evenly(len(cause))]).knowing(usable)
        self._fits, self._numbers = self._fits + 1, self._numbers + len(some) * len(usable)
        if self._fits > _FITS or self._numbers > _NUMBERS:
            raise _GaveUp
        some = replace(some, weight=np.ones(len(some)))
        formulas, holds = covering(some, most)
        if not holds.any(axis=0).all():
            return None

        def action(inside: Ints) -> Formula | None:
            fitting = [formulas[k] for k in np.flatnonzero(holds[:, inside].all(axis=1))]
            return min(fitting, key=lambda formula: abs(formula.sign), default=None)

        scores = np.eye(len(formulas))[holds.argmax(axis=0)]
        found = boxes(
            np.nan_to_num(some.factors, posinf=np.inf, neginf=-np.inf), scores, some.weight, most, action
        )
        lines = [Line(first, last, box, action(box.cases)) for box in found]
        return lines if reproduced(lines, own).all() else None


def factors_of(lines: list[Line]) -> list[int]:
    used = {factor for line in lines for factor in line.box.sides}
    return sorted(used | {line.formula.factor for line in lines if line.formula and line.formula.sign})


def _length(lines: list[Line]) -> int:
    return len(lines) + len(factors_of(lines))


def reproduced(lines: list[Line], cases: Cases) -> Bools:
    """[case] whether one of the rows, of whatever stage, gives what is done."""
    right = np.zeros(len(cases), np.bool_)
    for line in lines:
        if line.formula is not None:
            right |= line.box.holds(cases.factors) & cases.follow(line.formula)
    return right


def _holds_until(run: list[Line], cases: Cases) -> int:
    """The last stage up to which the rows of a run go on to hold, with no stage left out."""
    last, step = run[0].last, 1
    while len(ahead := cases.between(last + 1, last + step)):
        stages = np.append(last, ahead.stage)
        if len(wrong := np.flatnonzero(~reproduced(run, ahead) | (np.diff(stages) > 1))):
            return int(min(stages[wrong[0]], stages[wrong[0] + 1] - 1))
        last, step = int(stages[-1]), 4 * step
    return last


def _usable(factors: Floats) -> list[int]:
    """Those that every case has, unless they are labels and too many to list."""
    known = np.flatnonzero(~np.isnan(factors).any(axis=1)).tolist()
    return [k for k in known if not unordered(factors[k]) or len(np.unique(factors[k])) <= _LABELS]


def _evenly(count: int) -> Ints:
    return np.arange(count) if count <= _CASES else np.arange(_CASES) * count // _CASES


def summary(cases: Cases, own: list[int], is_variable: bool) -> tuple[list[Line], Floats]:
    """Rows, and the rounded factors to which their boxes apply.

    `own` are the factors of a node itself. The last factor is the stage.
    """
    coarse, lines = np.array(list(map(_coarse, cases.factors))), []
    runs = list(_runs(cases, own))
    for first, last in runs:
        checkpoint()
        inside = np.arange(*np.searchsorted(cases.stage, [first, last + 1]))
        usable, total = _usable(cases.factors[:, inside]), np.cumsum(cases.weight[inside] + 1e-300)
        spots = (np.arange(_CASES) + np.random.default_rng(0).random(_CASES)) / _CASES  # by weight
        drawn, counts = np.unique(np.searchsorted(total, spots * total[-1]), return_counts=True)
        some = replace(cases.take(inside[drawn]).knowing(usable), weight=counts.astype(np.float64))
        factors = np.zeros_like(some.factors)
        factors[usable] = coarse[:, inside[drawn]][usable]
        most = max(3, _SUMMARY_ROWS // max(1, len(runs) - 1))
        lines += [Line(first, last, *row) for row in _summed_up(some, factors, most, is_variable)]
    return lines, coarse


def _summed_up(
    cases: Cases, factors: Floats, most: int, is_variable: bool
) -> list[tuple[Region, Formula | None]]:
    formulas, holds = covering(cases, _SUMMARY_FORMULAS)

    def usual(inside: Ints) -> Formula:
        return formulas[int(np.argmax(holds[:, inside] @ cases.weight[inside]))]

    def divided(scores: Floats, action: Callable[[Ints], Hashable]) -> list[Region]:
        """By the few factors that lead when all may be used."""
        least_gain = max(_LEAST_GAIN, _CHANCE_GAIN / len(cases))
        how = scores, cases.weight, most, action, least_gain, len(factors) - 1
        lead = np.zeros(len(factors))
        for box in boxes(factors, *how):
            lead[list(box.sides)] += cases.weight[box.cases].sum() / np.arange(1, len(box.sides) + 1)
        few = np.argsort(np.argsort(-lead, kind="stable")) < _SUMMARY_FACTORS
        return boxes(np.where(few[:, None], factors, 0.0), *how)

    found = divided(np.eye(len(formulas))[holds.argmax(axis=0)] * holds.T.any(axis=1, keepdims=True), usual)
    covered = sum((holds[:, box.cases] @ cases.weight[box.cases]).max() for box in found)
    if is_variable and covered < _COVERED * cases.weight.sum():
        scores = (cases.done[:, None] - cases.done.mean()) / (cases.done.std() or 1.0)
        return [(box, None) for box in divided(scores, lambda inside: inside[0])]
    rows: list[tuple[Region, Formula | None]] = []
    for box in found:
        formula = covering(own := cases.take(box.cases), 1)[0][0]
        right = own.follow(formula)
        rows.append(
            (box, None if is_variable and np.average(right, weights=own.weight) < _COVERED else formula)
        )
    return rows


def _runs(cases: Cases, own: list[int]) -> Iterator[tuple[int, int]]:
    """The first stage, and runs of the others whose nodes have the same names."""
    stages, first = np.unique(cases.stage, return_index=True)
    names = np.isnan(cases.factors[:, first][own])
    new = np.append(True, (names[:, 1:] != names[:, :-1]).any(axis=0))
    new[1:] &= new.sum() <= _SUMMARY_RUNS
    new[1:] |= stages[:-1] == 1
    return zip(stages[new].tolist(), stages[np.append(new[1:], True)].tolist(), strict=True)


def _coarse(values: Floats) -> Floats:
    """So that a summary has no more digits than it deserves."""
    known = values[~np.isnan(values)]
    if unordered(known) or (known == known.round()).all():
        return values
    spread = float(np.ptp(known)) or 1.0
    return np.asarray(values.round(int(np.clip(_SUMMARY_DIGITS - np.ceil(np.log10(spread)), -20, 20))) + 0.0)
