"""A rule as plain data, and the making of it from the rows that were fitted."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal
from typing import NamedTuple, TypeAlias

import numpy as np

from mdsl.ir.arrays import Bools, Floats, Ints, distinct
from mdsl.ir.calendar import NUMBERED, Calendar
from mdsl.ir.members import Member, Symbols, number
from mdsl.policy.rule.fitting import Line, factors_of
from mdsl.policy.rule.formulas import Cases, Formula
from mdsl.policy.rule.node_columns import STAGE, Factor
from mdsl.policy.rule.splitting import SplitSide, unordered

_FEWEST_DIGITS, _SHORT = 4, 6  # of a bound that is rounded, and of one that is not
_POINTS = 1_500
_MOSTLY = (0.1, 0.9)


class Between(NamedTuple):
    """Both ends belong to it."""

    low: float
    high: float


class Linear(NamedTuple):
    """`constant + sign * factor`"""

    constant: float
    sign: int
    factor: str


class About(NamedTuple):
    """A mean, and the range of four cases in five. If those all have one value, it stands for the mean."""

    mean: float
    low: float
    high: float


Condition: TypeAlias = Between | list[Member]
Action: TypeAlias = "Member | Linear | About"


@dataclass(frozen=True)
class Row:
    first: int  # stage
    last: float  # inf if the policy has no end
    when: dict[str, Condition]
    do: dict[str, Action]
    right: float  # the share of its cases in which the policy does that; 0 for `About`


@dataclass(frozen=True)
class Scatter:
    """The decision against the factor that it follows, at some of the nodes."""

    factor: str
    x: Floats  # [point]
    y: Floats  # [point] the decision, or its place in `actions`
    stage: Ints  # [point]
    actions: list[dict[str, Member]] | None


@dataclass(frozen=True)
class RuleTable:
    decisions: list[str]
    rows: list[Row]
    exact: bool
    right: float | None  # the share of all decisions that it gives; None if it has an `About`
    explained: float | None  # with an `About`, the share of the decision's variance that the rows explain
    scatter: Scatter | None


@dataclass(frozen=True)
class RuleRecord:
    """The fields of a `Rule`."""

    tables: list[RuleTable]
    left_out: list[str]  # the names of decisions of which some entry has no table
    idle: list[str]  # the draws that change no decision in the tables
    nodes: int
    paths: int | None  # if the nodes are only those of so many simulated paths
    sampled: bool  # it reads data of a tree that is a sample
    calendar: Calendar = NUMBERED

    @property
    def exact(self) -> bool:
        return self.paths is None and all(table.exact for table in self.tables)


@dataclass(frozen=True)
class Wording:
    """What the numbers of some `Cases` stand for."""

    decisions: list[str]
    factors: Sequence[Factor]
    symbols: Symbols
    action: Callable[[float], dict[str, Member]]
    endless_from: int | None  # the stage that stands for all later ones too


def table_of(
    lines: list[Line], cases: Cases, factors: Floats, words: Wording, may_be_exact: bool
) -> RuleTable:
    """`factors` are those of the cases as the boxes see them. What the table claims is measured here."""
    cases = replace(cases, weight=cases.weight + 1e-300)
    rows, chances, right = [], defaultdict[str, float](float), np.zeros(len(cases), np.bool_)
    later = (cases.stage > 1) | (cases.stage[-1] == 1)  # the first decision is no test of a rule
    mean = np.average(cases.done[later], weights=cases.weight[later])
    guess = np.full(len(cases), mean)
    for line in lines:
        start, end = np.searchsorted(cases.stage, [line.first, line.last + 1])
        inside = start + np.flatnonzero(line.box.holds(factors[:, start:end]))
        own = cases.take(inside)
        do, right[inside], guess[inside] = _action(line.formula, own, words)
        sides = {words.factors[k]: (side, factors[k, inside]) for k, side in sorted(line.box.sides.items())}
        stages = sides.pop(STAGE, (SplitSide(),))[0]
        first, last = int(max(line.first, stages.low + 1)), int(min(line.last, stages.high))
        when = {factor.label: _condition(*side, words.symbols) for factor, side in sides.items()}
        until = math.inf if last == words.endless_from else last
        row = Row(first, until, when, do, _share(right[inside], own.weight))
        rows.append(row)
        chances[repr(when)] += own.weight.sum()
    if unordered(factors[factors_of(lines)]).all():  # labels have no order, so the likeliest go first
        rows.sort(key=lambda row: (row.first, -chances[repr(row.when)]))
    scatter = _scatter(lines, cases, words)
    done, weight = cases.done[later], cases.weight[later]
    if not any(isinstance(action, About) for row in rows for action in row.do.values()):
        exact = may_be_exact and bool(right.all())
        return RuleTable(words.decisions, rows, exact, _share(right[later], weight), None, scatter)
    missed = weight @ (done - guess[later]) ** 2 / (weight @ (done - mean) ** 2 or 1.0)
    return RuleTable(words.decisions, rows, False, None, max(0.0, 1 - float(missed)), scatter)


def _share(right: Bools, weight: Floats) -> float:
    """It is 1 only if all are right, however unlikely the others."""
    return 1.0 if right.all() else min(float(np.average(right, weights=weight)), 1 - 1e-8)


def _action(formula: Formula | None, cases: Cases, words: Wording) -> tuple[dict[str, Action], Bools, Floats]:
    """What a row says to do, in which of its cases that is done, and the numbers that it gives."""
    if not np.ptp(cases.done):
        formula = Formula(float(cases.done[0]))
    if formula is None:
        low, high = np.quantile(cases.done, _MOSTLY, weights=cases.weight, method="inverted_cdf").tolist()
        mean = low if low == high else float(np.average(cases.done, weights=cases.weight))
        return (
            {words.decisions[0]: About(mean, low, high)},
            np.zeros(len(cases), np.bool_),
            np.full(len(cases), mean),
        )
    do: dict[str, Action] = (
        dict(words.action(formula.constant))
        if not formula.sign
        else {words.decisions[0]: Linear(formula.constant, formula.sign, words.factors[formula.factor].label)}
    )
    return do, cases.follow(formula), cases.given(formula)


def _condition(side: SplitSide, values: Floats, symbols: Symbols) -> Condition:
    """As narrow as the values that were met, since nothing is known of those between two rows."""
    low, high = float(values.min()), float(values.max())
    if side.among is not None:
        codes = np.unique(values).tolist()
        return sorted((code if math.isinf(code) else symbols.decode(code) for code in codes), key=str)
    if low == high == float(f"{low:.{_SHORT}g}"):
        return [number(low)]
    return Between(
        side.low if math.isinf(side.low) else _rounded(low, ROUND_FLOOR, side),
        side.high if math.isinf(side.high) else _rounded(high, ROUND_CEILING, side),
    )


def _rounded(bound: float, way: str, side: SplitSide) -> float:
    """Outwards, to the fewest digits that keep it in its box."""
    if bound == float(f"{bound:.{_SHORT}g}") or bound.is_integer():
        return bound
    tries = (float(Context(digits, way).plus(Decimal(repr(bound)))) for digits in range(_FEWEST_DIGITS, 17))
    return next((short for short in tries if side.low < short <= side.high), bound)


def _scatter(lines: list[Line], cases: Cases, words: Wording) -> Scatter | None:
    """Against the number that the rows read most, if it takes enough values for a picture."""
    reads = [k for line in lines for k in line.box.sides]
    reads += [line.formula.factor for line in lines if line.formula and line.formula.sign]
    for k in sorted(set(reads), key=lambda k: (words.factors[k].name.kind != "var", -reads.count(k), k)):
        own = cases.take(~np.isnan(cases.factors[k]))
        x = own.factors[k]
        if words.factors[k] == STAGE or unordered(x) or len(np.unique(x)) < 4:
            continue
        run = np.searchsorted(sorted({line.first for line in lines}), own.stage, side="right")
        points = distinct(len(own), [x, own.done, run])[0]
        points = points[np.random.default_rng(0).permutation(len(points))[:_POINTS]]
        y, actions = own.done[points], None
        if cases.room is None or (cases.room == 0 and len(np.unique(y)) <= 3):
            codes, place = np.unique(y, return_inverse=True)
            y, actions = place.astype(np.float64), list(map(words.action, codes.tolist()))
        return Scatter(words.factors[k].label, x[points], y, own.stage[points], actions)
    return None
