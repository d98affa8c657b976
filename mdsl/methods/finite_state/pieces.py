"""What is left of a node's program once its *targets*, the columns that later nodes read, have values.

The other columns fall into *pieces* that share no row, such as the moves of each vehicle. A piece reads only
a few targets and a few of the program's numbers. So it has far fewer different cases than there are
transitions, and each case is solved once.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mdsl.ir.arrays import Bools, Floats, Ints, distinct, grouped, joined
from mdsl.ir.graph.chains import first_best
from mdsl.kernels.batch import Batch, Optima, widened
from mdsl.kernels.integer_points import IntegerPoints, components
from mdsl.kernels.node_problems import NodeSolver, total
from mdsl.kernels.propagation import propagate_bounds, term_ranges
from mdsl.runtime.budget import Budget
from mdsl.runtime.clock import checkpoint

AT_A_TIME = 500_000  # points
_NUMBERS_AT_A_TIME = 500_000  # of the programs
# Past these, a case goes to an integer solver. Completions are fewer where each leaves a linear program.
_FEW_COLUMNS, _FEW_COMPLETIONS, _FEW_MIXED = 8, 64, 8
# Seconds, which the benchmark `auto` refits.
_PER_COMPLETION, _PER_LOOKUP, _PER_BATCH, _PER_NUMBER = 1e-7, 3e-8, 1e-3, 3e-7


class Crowded(Exception):
    """Too many points for one step: try fewer programs."""


@dataclass(frozen=True)
class Solved:
    """A piece at some points. Columns whose values were given count for nothing, and are 0."""

    case: Ints  # [point]
    objective: Floats  # [case]
    x: Floats  # [case, column of the piece]


class Piece:
    def __init__(self, whole: Batch, rows: Ints, columns: Ints, is_target: Bools, solver: NodeSolver) -> None:
        """Its `columns` include the targets that its `rows` read."""
        self.rows, self.columns = rows, columns
        self._solver, self._budget = solver, solver.programs.settings.budget
        self.targets: list[int] = columns[is_target[columns]].tolist()
        self._is_target, batch = is_target[columns], restricted(whole, rows, columns)
        first, self._kind = batch.different()  # [program of the whole]
        self._batch = batch.take(first)
        self._tight, self._infeasible = propagated(self._batch, self._budget)

    def narrows_targets(self) -> bool:
        """Whether its rows may rule out values of the targets, or pin them down."""
        batch, tight = self._batch, self._tight
        if not batch.integer[self._is_target].all():
            return True
        reads = self._is_target[batch.columns]
        own = term_ranges(batch.values, tight.lower[:, batch.columns], tight.upper[:, batch.columns])
        read = term_ranges(batch.values, batch.lower[:, batch.columns], batch.upper[:, batch.columns])
        with np.errstate(invalid="ignore"):  # the targets at their worst, and the other columns at their best
            high = batch.row_sums(np.where(reads, read[1], own[0]))
            low = batch.row_sums(np.where(reads, read[0], own[1]))
        holds = ((batch.row_lower == -np.inf) & (high <= batch.row_upper)) | (
            (batch.row_upper == np.inf) & (low >= batch.row_lower)
        )
        return not holds[:, batch.rows[reads]].all()

    def solved(self, program: Ints, point: Ints, values: Mapping[int, Floats]) -> Solved:
        """For each of `program`, where the columns of the whole have their `values` at its `point`."""
        self._budget.spend(len(program) * _PER_LOOKUP)
        given = {k: values[column] for k, column in enumerate(self.columns.tolist()) if column in values}
        key = self._kind[program]
        if given:
            key += self._batch.size * distinct(len(next(iter(given.values()))), [*given.values()])[1][point]
        first, case = distinct(len(key), [key])
        given = {column: value[point[first]] for column, value in given.items()}
        optima = self._optima(self._kind[program[first]], given)
        return Solved(case.astype(np.min_scalar_type(len(first))), optima.objective, optima.x)

    def _optima(self, kind: Ints, given: Mapping[int, Floats]) -> Optima:
        try:
            listing = self._listed(kind, given)
        except Crowded:
            halves = np.array_split(np.arange(len(kind)), 2)
            return joined([self._optima(kind[h], {k: v[h] for k, v in given.items()}) for h in halves])
        batch, case = self._batch, listing.notes["case"]
        objective = listing.objective(without=given)
        rest = np.flatnonzero([column not in listing.values for column in range(batch.width)])
        if len(rest) and len(case):
            optima = _solved(_remainder(batch.take(listing.program), listing, rest), self._solver)
            objective = total(objective, optima.objective)
        value, best = first_best(objective, case, len(kind))
        feasible = np.flatnonzero(value > -np.inf)
        x, best = np.zeros((len(kind), batch.width)), best[feasible]
        for column in listing.values.keys() - given.keys():
            x[feasible, column] = listing.values[column][best]
        if len(rest) and len(case):
            x[feasible[:, None], rest] = np.where(batch.integer[rest], np.round(optima.x), optima.x)[best]
        return Optima.exact(value, x)

    def _listed(self, kind: Ints, given: Mapping[int, Floats]) -> IntegerPoints:
        """The cases, with the integers listed if those have few values in each."""
        if len(kind) > AT_A_TIME:
            raise Crowded
        listing, every = IntegerPoints(self._tight), np.ones(self._batch.width, np.bool_)
        listing.keep(kind)
        listing.notes["case"] = np.arange(len(kind))
        for column, value in given.items():
            listing.branch(column, value, np.ones(len(kind)))
        listing.keep(np.flatnonzero(~self._infeasible[kind]))
        while settle(listing, every):
            pass
        rest = [column for column in range(len(every)) if column not in listing.values]
        integers = [column for column in rest if listing.batch.integer[column]]
        most = len(listing.program) * (_FEW_COMPLETIONS if integers == rest else _FEW_MIXED)
        if not (0 < len(integers) <= _FEW_COLUMNS and most):
            return listing
        whole = listing.copy()
        while integers:
            checkpoint()
            ranges = {column: whole.whole_range(column) for column in integers}
            column = min(integers, key=lambda k: ranges[k][1].sum())
            if not (count := float(ranges[column][1].sum())) <= most:
                return listing
            if count > 2 * AT_A_TIME and len(kind) > 1:
                raise Crowded
            whole.branch(column, *ranges[column])
            integers.remove(column)
        self._budget.spend(len(whole.program) * _PER_COMPLETION)
        while settle(whole, every):
            pass
        return whole


def pieces_of(batch: Batch, targets: Sequence[int], solver: NodeSolver) -> list[Piece]:
    """Those that read the same targets are one. A row of targets alone belongs to none."""
    is_target = np.isin(np.arange(batch.width), targets)
    own = ~is_target[batch.columns]
    label = components(batch.width, batch.height, batch.rows[own], batch.columns[own])
    of_row = label[batch.width :]
    read = dict(grouped(of_row[batch.rows[~own]], batch.columns[~own]))
    alike: dict[frozenset[int], list[int]] = {}
    for each in np.unique(label[: batch.width][~is_target]).tolist():
        alike.setdefault(frozenset(read[each].tolist() if each in read else ()), []).append(each)
    return [
        Piece(
            batch,
            np.flatnonzero(np.isin(of_row, labels)),
            np.flatnonzero(np.isin(label[: batch.width], [*labels, *scope])),
            is_target,
            solver,
        )
        for scope, labels in alike.items()
    ]


def restricted(batch: Batch, rows: Ints, columns: Ints) -> Batch:
    """On some rows, and on columns that include all which those read."""
    own = np.isin(batch.rows, rows)
    pattern = np.searchsorted(rows, batch.rows[own]), np.searchsorted(columns, batch.columns[own])
    numbers = batch.objective[:, columns], batch.lower[:, columns], batch.upper[:, columns]
    sides = batch.row_lower[:, rows], batch.row_upper[:, rows]
    return Batch(batch.size, batch.integer[columns], *pattern, *numbers, batch.values[:, own], *sides)


def in_parts(batch: Batch) -> list[Ints]:
    """The programs, in parts on which a step is short and takes little memory."""
    count = min(batch.size, batch.size * batch.program_size // _NUMBERS_AT_A_TIME)
    return np.array_split(np.arange(batch.size), max(1, count))


def propagated(batch: Batch, budget: Budget) -> tuple[Batch, Bools]:
    """As `propagate_bounds`, for a batch of any size."""
    budget.spend(_PER_BATCH + batch.size * batch.program_size * _PER_NUMBER)
    (lower, upper), infeasible = np.zeros((2, batch.size, batch.width)), np.zeros(batch.size, np.bool_)
    for programs in in_parts(batch):
        checkpoint()
        tight, infeasible[programs] = propagate_bounds(batch.take(programs))
        lower[programs], upper[programs] = tight.lower, tight.upper
    return replace(batch, lower=lower, upper=upper), infeasible


def settle(listing: IntegerPoints, among: Bools) -> bool:
    """Give a value to the columns that have at most one at every point. True if there was any."""
    found = False
    for column in np.flatnonzero(among).tolist():
        if column in listing.values:
            continue
        checkpoint()
        if listing.batch.integer[column]:
            value, counts = listing.whole_range(column)
        else:
            value, last = listing.interval(column)
            if np.isinf(value).any() or np.isinf(last).any():
                continue
            low, high = widened(value, last, listing.rounding(column))
            counts = np.where(low > high, 0.0, np.where(last - value <= value - low, 1.0, np.inf))
        if (counts <= 1).all():
            listing.branch(column, value, counts)
            found = True
    return found


def _remainder(batch: Batch, listing: IntegerPoints, rest: Ints) -> Batch:
    """What is left to decide at each point. Rows that have no open column hold already."""
    used = np.zeros((batch.size, batch.height))
    for row, activity in listing.activity.items():
        used[:, row] = activity
    batch = batch.on_columns(rest, used)
    return restricted(batch, np.unique(batch.rows), np.arange(batch.width))


def _solved(batch: Batch, solver: NodeSolver) -> Optima:
    first, group = batch.different()
    batch = batch.take(first)
    optima = solver.solve(batch)
    if len(endless := np.flatnonzero(optima.objective == np.inf)):  # their children still need a state
        anyhow = replace(batch.take(endless), objective=np.zeros((1, batch.width)))
        optima.x[endless] = _solved(anyhow, solver).x
    return optima.take(group)
