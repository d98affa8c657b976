"""How a node can leave its state: for each value of what later nodes read, the best x that has it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from mdsl.ir.arrays import Bools, Floats, Ints, joined, rows_of
from mdsl.ir.graph.chains import first_best
from mdsl.kernels.batch import Batch, Optima, beside, widened
from mdsl.kernels.integer_points import IntegerPoints
from mdsl.kernels.node_problems import NodeSolver
from mdsl.kernels.propagation import propagate_bounds, term_ranges
from mdsl.kernels.state_basis import echelon
from mdsl.runtime.clock import checkpoint

_AT_A_TIME = 500_000  # points
_NUMBERS_AT_A_TIME = 500_000  # of the programs
_FEW_COLUMNS, _FEW_COMPLETIONS = 8, 64  # past these, a transition is solved as a program
_PER_COMPLETION = 1e-7  # seconds; the benchmark `auto` refits it
_LARGEST_DENOMINATOR = 1000


class NotFinite(Exception):
    """A column that later nodes read can take infinitely many values."""

    def __init__(self, column: int) -> None:
        super().__init__(column)
        self.column = column


class _Crowded(Exception):
    """Too many points for one step: try fewer programs."""


@dataclass(frozen=True)
class StateChanges:
    program: Ints  # [transition], sorted
    objective: Floats  # [transition]; +inf where the rest of x is unbounded
    x: Floats  # [transition, column]


@dataclass(frozen=True)
class Lister:
    """`charge` hears of points before they are made, and of how many will follow. It may raise to stop."""

    node_solver: NodeSolver
    charge: Callable[[float, float], None]

    def transitions(self, batch: Batch, read: Floats) -> StateChanges:
        """`read` [combination, column] is what later nodes see of x."""
        wider, targets = _with_sums(batch, echelon(read))
        found, waiting = [], _in_parts(batch)[::-1]
        while waiting:
            checkpoint()
            programs = waiting.pop()
            try:
                part = self._listed(wider.take(programs), targets)
                found.append(StateChanges(programs[part.program], part.objective, part.x[:, : batch.width]))
                left = sum(map(len, waiting))
                self.charge(0.0, len(part.program) * left / len(programs))  # if the rest are like these
            except _Crowded:
                waiting += np.array_split(programs, 2)[::-1]
            except NotFinite as error:
                column = error.column
                if column >= batch.width:  # a sum: name one of its terms
                    column = int(wider.columns[wider.rows == batch.height + column - batch.width][0])
                raise NotFinite(column) from None
        return joined(found)

    def _listed(self, batch: Batch, targets: list[int]) -> StateChanges:
        tight, infeasible = propagate_bounds(batch)
        feasible = np.flatnonzero(~infeasible)
        listing = IntegerPoints(tight.take(feasible))
        for column in sorted(targets, key=lambda k: not batch.integer[k]):
            if batch.integer[column]:
                self._branch(listing, column, column)
            else:
                self._pin(listing, column)
        while _settle(listing, np.ones(batch.width, np.bool_)):
            pass
        whole = self._completed(listing)
        listed, listing = list(listing.values), whole or listing
        program = feasible[listing.program]
        objective = np.zeros(len(program))
        for column, value in listing.values.items():
            objective += rows_of(batch.objective[:, column], program) * value
        best: Ints | slice = slice(None)
        if whole:  # the points of one transition are adjacent
            starts = np.zeros(len(program), np.bool_)
            for marks in (program, *(whole.values[column] for column in listed)):
                starts[1:] |= marks[1:] != marks[:-1]
            best = first_best(objective, np.cumsum(starts), min(len(starts), 1 + int(starts.sum())))[1]
        program, objective = program[best], objective[best]
        x = np.zeros((len(program), batch.width))
        for column, value in listing.values.items():
            x[:, column] = value[best]
        rest = np.flatnonzero([column not in listing.values for column in range(batch.width)])
        if not len(rest) or not len(program):
            return StateChanges(program, objective, x)
        optima = self._solved(_remainder(batch.take(program), listing, rest))
        x[:, rest] = np.where(batch.integer[rest], np.round(optima.x), optima.x)
        kept = optima.objective > -np.inf
        return StateChanges(program[kept], (objective + optima.objective)[kept], x[kept])

    def _completed(self, listing: IntegerPoints) -> IntegerPoints | None:
        """With the other columns listed too, if they are integers that have few values at each point."""
        batch, most = listing.batch, _FEW_COMPLETIONS * len(listing.program)
        rest = [column for column in range(batch.width) if column not in listing.values]
        if not (0 < len(rest) <= _FEW_COLUMNS and most and batch.integer[rest].all()):
            return None
        whole = listing.copy()
        while rest:
            checkpoint()
            ranges = {column: whole.whole_range(column) for column in rest}
            column = min(rest, key=lambda k: ranges[k][1].sum())
            if not (count := float(ranges[column][1].sum())) <= most:
                return None
            if count > 2 * _AT_A_TIME:
                if batch.size == 1:
                    return None
                raise _Crowded
            whole.branch(column, *ranges[column])
            rest.remove(column)
        self.node_solver.programs.settings.budget.spend(len(whole.program) * _PER_COMPLETION)
        return whole

    def _branch(self, listing: IntegerPoints, column: int, culprit: int) -> None:
        if column in listing.values:
            return
        first, counts = listing.whole_range(column)
        if not np.isfinite(counts).all():
            raise NotFinite(culprit)
        if counts.sum() > _AT_A_TIME and listing.batch.size > 1:
            self.charge(0.0, float(counts.sum()))
            raise _Crowded
        self.charge(float(counts.sum()), 0.0)
        listing.branch(column, first, counts)

    def _pin(self, listing: IntegerPoints, column: int) -> None:
        """List the integers around a continuous column until they leave it one value."""
        near, helpers = _neighbours(listing.batch, column)
        while column not in listing.values:
            if not _settle(listing, near):
                if not helpers:
                    raise NotFinite(column)
                self._branch(listing, helpers.pop(0), column)

    def _solved(self, batch: Batch) -> Optima:
        first, group = batch.different()
        batch = batch.take(first)
        optima = self.node_solver.solve(batch)
        if len(endless := np.flatnonzero(optima.objective == np.inf)):  # their children still need a state
            optima.x[endless] = self._solved(
                replace(batch.take(endless), objective=np.zeros((1, batch.width)))
            ).x
        return optima.take(group)


def _in_parts(batch: Batch) -> list[Ints]:
    """The programs, in parts on which a step is short and takes little memory."""
    numbers = batch.size * (batch.width + batch.height + len(batch.rows))
    return np.array_split(np.arange(batch.size), max(1, min(batch.size, numbers // _NUMBERS_AT_A_TIME)))


def _widest_bounds(batch: Batch) -> tuple[Floats, Floats]:
    """[column] over all programs, after propagation."""
    lower, upper = np.full(batch.width, np.inf), np.full(batch.width, -np.inf)
    for programs in _in_parts(batch):
        checkpoint()
        tight = propagate_bounds(batch.take(programs))[0]
        lower, upper = np.minimum(lower, tight.lower.min(axis=0)), np.maximum(upper, tight.upper.max(axis=0))
    return lower, upper


def _settle(listing: IntegerPoints, among: Bools) -> bool:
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


def _neighbours(batch: Batch, column: int) -> tuple[Bools, list[int]]:
    """The columns that equations tie to one; and the integers among them, then in its other rows."""
    is_equation = np.asarray((batch.row_lower == batch.row_upper).any(axis=0))[batch.rows]
    near = np.arange(batch.width) == column
    while True:
        touched = np.isin(batch.rows, batch.rows[(near & ~batch.integer)[batch.columns] & is_equation])
        if near[batch.columns[touched]].all():
            break
        near[batch.columns[touched]] = True
    beside_it = batch.columns[np.isin(batch.rows, batch.rows[batch.columns == column])]
    helpers = [*np.flatnonzero(near & batch.integer).tolist(), *beside_it[batch.integer[beside_it]].tolist()]
    return near, list(dict.fromkeys(helpers))


def _with_sums(batch: Batch, read: Floats) -> tuple[Batch, list[int]]:
    """The columns to list.

    A sum of integers that has fewer values than its terms together gets a column of its own.
    """
    targets: set[int] = set()
    lower, upper = _widest_bounds(batch) if (np.count_nonzero(read, axis=1) > 1).any() else np.zeros((2, 0))
    for row in read:
        terms = np.flatnonzero(row)
        weights = _whole_multiple(row[terms]) if len(terms) > 1 and batch.integer[terms].all() else None
        if weights is not None:
            least, most = term_ranges(weights, lower[terms], upper[terms])
            if np.log(most.sum() - least.sum() + 1) < np.log((upper - lower)[terms].clip(0) + 1).sum():
                batch, terms = _with_sum(batch, terms, weights), np.array([batch.width])
        targets.update(terms.tolist())
    return batch, sorted(targets)


def _whole_multiple(weights: Floats) -> Floats | None:
    multiples = np.arange(1, _LARGEST_DENOMINATOR + 1)[:, None] * weights / np.abs(weights).min()
    whole = np.flatnonzero((np.abs(multiples - np.round(multiples)) <= 1e-12 * np.abs(multiples)).all(axis=1))
    return np.round(multiples[whole[0]]) if len(whole) else None


def _with_sum(batch: Batch, terms: Ints, weights: Floats) -> Batch:
    zero = np.zeros((1, 1))
    return Batch(
        batch.size,
        np.append(batch.integer, True),
        np.append(batch.rows, np.full(len(terms) + 1, batch.height)),
        np.concatenate([batch.columns, terms, [batch.width]]),
        beside(batch.objective, zero),
        beside(batch.lower, zero - np.inf),
        beside(batch.upper, zero + np.inf),
        beside(batch.values, np.append(weights, -1.0)[None]),
        beside(batch.row_lower, zero),
        beside(batch.row_upper, zero),
    )


def _remainder(batch: Batch, listing: IntegerPoints, rest: Ints) -> Batch:
    """What is left to decide at each point. Rows that have no open column hold already."""
    used = np.zeros((batch.size, batch.height))
    for row, activity in listing.activity.items():
        used[:, row] = activity
    batch = batch.on_columns(rest, used)
    rows, place = np.unique(batch.rows, return_inverse=True)
    return replace(batch, rows=place, row_lower=batch.row_lower[:, rows], row_upper=batch.row_upper[:, rows])
