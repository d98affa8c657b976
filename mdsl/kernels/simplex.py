"""The dual simplex method (Lemke, 1954) on many linear programs at once, which differ in their bounds alone.

A basis that was optimal for one of them is dual feasible for all, also after rows are added. So each program
starts from the basis of the nearest one solved so far, and a few pivots on whole arrays finish it. A tableau
holds only a few rows, in slots: those that bind, and the next that is violated. The ratio test passes over
every variable whose move to its other bound does not yet mend that row (Fourer, 1994).

Nothing rests on the pivots: an answer counts only if its duals prove it, and the rest go to the solver.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mdsl.ir.arrays import Bools, Floats, Ints, joined, rows_of
from mdsl.kernels.batch import Batch, Optima, beside
from mdsl.runtime.clock import checkpoint
from mdsl.solvers.evidence import are_optimal
from mdsl.solvers.protocol import Basis

_SPARE_SLOTS = 8
_MOST_NUMBERS, _MOST_ENTRIES = 8_000, 2_000_000  # of one tableau, and of the dense matrix
_MOST_PIVOTS = 40
_MOST_STARTS = 1024
_AT_A_TIME = 256  # programs
_LONG_COLUMN = 12  # entries
_MISSED, _LEAST_PIVOT = 1e-9, 1e-9  # relative


@dataclass(frozen=True)
class _Bases:
    """The variables are the columns, and then the activity of the row in each slot."""

    rows: Ints  # [program, slot]; -1 is a row with no entries and no bounds
    basic: Ints  # [program, slot] the variable that each row of the tableau solves for
    at_upper: Bools  # [program, variable]
    place: Floats  # [program, k] the program's bounds, to tell which others are near

    def take(self, programs: Ints | slice) -> _Bases:
        return _Bases(*(array[programs] for array in vars(self).values()))


class Simplex:
    """Holds the latest optimal bases of one matrix and objective."""

    def __init__(self, batch: Batch, program: int, basis: Basis, x: Floats) -> None:
        tight, columns = np.flatnonzero(~basis.basic_rows), np.flatnonzero(basis.basic_columns)
        spare = np.arange(len(tight), len(tight) + _SPARE_SLOTS)
        self._height = batch.height
        rows, one = np.append(tight, np.full(len(spare), -1)), _Programs(batch)
        lower, upper = one.slotted(one.bounds(np.array([program])), rows[None])
        values = np.append(x, one.matrix[rows] @ x)
        basic, place = np.append(columns, batch.width + spare), self._places(batch, np.array([program]))
        self._starts = _Bases(rows[None], basic[None], upper - values < values - lower, place)

    @staticmethod
    def suits(batch: Batch, basis: Basis) -> bool:
        slots = int(basis.basic_columns.sum())
        small = (slots + _SPARE_SLOTS) * (batch.width + slots + _SPARE_SLOTS) <= _MOST_NUMBERS
        return small and slots == (~basis.basic_rows).sum() and batch.height * batch.width <= _MOST_ENTRIES

    def solve(self, batch: Batch, left: Ints, found: Optima) -> tuple[Ints, int]:
        """Fill in what it can prove. Returns the other programs, and the number of pivots."""
        programs, failed, pivots = _Programs(batch), [left[:0]], 0
        left = left[np.argsort(np.arange(len(left)) * 0.618 % 1)]  # so that the first few are spread out
        while len(left):
            checkpoint()
            wave, left = np.split(left, [min(_AT_A_TIME, 8 * len(self._starts.rows))])
            place, known = self._places(batch, wave), self._starts
            nearest = ((known.place**2).sum(axis=1) - 2 * place @ known.place.T).argmin(axis=1)
            start = known.take(nearest)
            with np.errstate(all="ignore"):  # a tableau that is spoilt proves nothing
                tableaus = _Tableaus(programs, wave, _Bases(start.rows, start.basic, start.at_upper, place))
                self._starts = joined([*tableaus.run(found), known]).take(slice(_MOST_STARTS))
            failed.append(wave[found.objective[wave] == -np.inf])
            pivots += tableaus.pivots
            if 2 * len(failed[-1]) > len(wave):
                break
        return np.sort(np.concatenate([*failed, left])), pivots

    def _places(self, batch: Batch, programs: Ints) -> Floats:
        sides = (
            batch.lower,
            batch.upper,
            batch.row_lower[:, : self._height],
            batch.row_upper[:, : self._height],
        )
        own = [np.broadcast_to(rows_of(side, programs), (len(programs), side.shape[1])) for side in sides]
        return np.nan_to_num(np.hstack(own), posinf=0.0, neginf=0.0)


class _Programs:
    """A batch with a dense matrix, whose last row is empty."""

    def __init__(self, batch: Batch) -> None:
        self.batch, self.cost = batch, batch.objective[0]
        self.matrix = np.zeros((batch.height + 1, batch.width))
        self.matrix[batch.rows, batch.columns] = batch.values[0]
        # Most rows are cuts on the same few columns, so the product is taken in two small blocks.
        self._long = np.bincount(batch.columns, minlength=batch.width) > _LONG_COLUMN
        self._rest = np.unique(batch.rows[~self._long[batch.columns]])
        self._blocks = self.matrix[:, self._long].T.copy(), (self.matrix[self._rest] * ~self._long).T
        lengths = np.sqrt(np.bincount(batch.rows, batch.values[0] ** 2, batch.height + 1))
        self.weights = np.append(np.ones(batch.width), 1 / np.where(lengths > 0, lengths, 1.0))

    def bounds(self, programs: Ints) -> Floats:
        """[side, program, column and then row]"""
        batch, found = self.batch, np.empty((2, len(programs), len(self.weights)))
        found[0, :, :-1] = beside(rows_of(batch.lower, programs), rows_of(batch.row_lower, programs))
        found[1, :, :-1] = beside(rows_of(batch.upper, programs), rows_of(batch.row_upper, programs))
        found[0, :, -1], found[1, :, -1] = -np.inf, np.inf
        return found

    def slotted(self, bounds: Floats, rows: Ints) -> Floats:
        """From `bounds` to [side, program, variable]."""
        width = self.batch.width
        return np.concatenate(
            [bounds[:, :, :width], np.take_along_axis(bounds[:, :, width:], rows[None], 2)], 2
        )

    def values(self, x: Floats) -> Floats:
        """[program, column and then row]"""
        activity = x[:, self._long] @ self._blocks[0]
        activity[:, self._rest] += x @ self._blocks[1]
        return np.hstack([x, activity])


class _Tableaus:
    """For each open program, `table @ variables = 0`, and the objective is `prices @ variables`."""

    def __init__(self, programs: _Programs, members: Ints, bases: _Bases) -> None:
        self.programs, self.members, self.bases, self.pivots = programs, members, bases, 0
        self.bounds = programs.bounds(members)
        self.margins = _MISSED * (1 + np.nan_to_num(np.abs(self.bounds[:, 0]), posinf=0.0).max(axis=0))
        count, slots = bases.rows.shape
        system = np.dstack(
            [programs.matrix[bases.rows], np.broadcast_to(-np.eye(slots), (count, slots, slots))]
        )
        try:
            self.table = np.linalg.inv(np.take_along_axis(system, bases.basic[:, None], 2)) @ system
        except np.linalg.LinAlgError:
            self.table = np.full_like(system, np.nan)
        cost = np.append(programs.cost, np.zeros(slots))
        self.prices = cost - (cost[bases.basic][:, None] @ self.table)[:, 0]

    def run(self, found: Optima) -> list[_Bases]:
        """Fill in the optima, and return their bases."""
        optimal, width = [], self.programs.batch.width
        for _ in range(_MOST_PIVOTS):
            every, bases = np.arange(len(self.members)), self.bases
            lower, upper = self.programs.slotted(self.bounds, bases.rows)
            values = self._values(np.where(bases.at_upper, upper, lower))
            misses = np.maximum(self.bounds[0] - values, values - self.bounds[1]) - self.margins
            worst = (misses * self.programs.weights).argmax(axis=1)
            miss, is_above = misses[every, worst], values[every, worst] > self.bounds[1, every, worst]
            if (done := np.flatnonzero(miss <= 0)).size:
                optimal.append(self._finish(done, values[done, :width], lower[done], upper[done], found))
            going = miss > 0
            if going.any():
                self._keep(going)
                going = self._pivot(worst[going], miss[going], is_above[going], lower[going], upper[going])
            if not going.any():
                break
            self._keep(going)
        return optimal

    def _values(self, resting: Floats) -> Floats:
        """[program, column and then row] where each nonbasic variable rests on its bound, or at 0."""
        basic, width = (np.arange(len(resting))[:, None], self.bases.basic), self.programs.batch.width
        resting[np.isinf(resting)] = resting[basic] = self.prices[basic] = 0
        resting[basic] = -(self.table @ resting[:, :, None])[:, :, 0]
        values = self.programs.values(resting[:, :width])
        # Cuts that are nearly parallel leave an error, which the slots' part of the tableau takes out.
        error = np.take_along_axis(values[:, width:], self.bases.rows, 1) - resting[:, width:]
        if (off := np.flatnonzero(np.abs(error).max(axis=1) > _MISSED)).size:
            resting[basic] += (self.table[:, :, width:] @ error[:, :, None])[:, :, 0]
            values[off] = self.programs.values(resting[off, :width])
        return values

    def _keep(self, kept: Bools) -> None:
        if not kept.all():
            self.members, self.bases = self.members[kept], self.bases.take(np.flatnonzero(kept))
            self.bounds, self.table, self.prices = self.bounds[:, kept], self.table[kept], self.prices[kept]

    def _finish(self, done: Ints, x: Floats, lower: Floats, upper: Floats, found: Optima) -> _Bases:
        cost, rows, width = self.programs.cost, self.bases.rows[done], x.shape[1]
        x, duals = x.clip(lower[:, :width], upper[:, :width]), self.prices[done, width:]
        duals[np.abs(duals) < 1e-13 * np.abs(duals).max(axis=1, keepdims=True)] = 0
        proven = are_optimal(cost, self.programs.matrix[rows], lower, upper, x, duals)
        members, value = self.members[done[proven]], x[proven] @ cost
        spread = np.zeros((len(members), len(self.programs.matrix)))
        np.put_along_axis(spread, rows[proven], duals[proven], 1)
        found.fill(members, Optima(value, value, x[proven], spread[:, : found.duals.shape[1]]))
        return self.bases.take(done[proven])

    def _pivot(self, worst: Ints, miss: Floats, is_above: Bools, lower: Floats, upper: Floats) -> Bools:
        """Take the `worst` column or row out of each basis. Returns where that could be done."""
        table, bases, every = self.table, self.bases, np.arange(len(worst))
        line, possible = self._line_of(worst)
        leaving, steps = bases.basic[every, line], table[every, line] * np.where(is_above, 1.0, -1.0)[:, None]
        steps[every[:, None], bases.basic] = 0
        sizes, is_free = np.abs(steps), np.isinf(np.where(bases.at_upper, upper, lower))
        helps = (((steps > 0) != bases.at_upper) | is_free) & (lower < upper)
        helps &= sizes > _LEAST_PIVOT * sizes.max(axis=1, keepdims=True)
        order = np.where(helps, (np.abs(self.prices) + 1e-12) / sizes, np.inf).argsort(axis=1)
        mended = np.take_along_axis(np.where(helps, sizes * (upper - lower), 0.0), order, 1).cumsum(axis=1)
        passed = mended < miss[:, None]
        entering = order[every, passed.argmin(axis=1)]
        bases.at_upper[every[:, None], order] ^= passed
        bases.at_upper[every, leaving], bases.basic[every, line] = is_above, entering
        own = table[every, line] / table[every, line, entering][:, None]
        table -= table[every, :, entering][:, :, None] * own[:, None]
        table[every, line] = own
        self.prices -= self.prices[every, entering][:, None] * own
        self.pivots += len(worst)
        return np.asarray(possible & ~passed[:, -1])

    def _line_of(self, worst: Ints) -> tuple[Ints, Bools]:
        """The row of each tableau that solves for it, and whether there is one. A row first takes a slot."""
        bases, width = self.bases, self.programs.batch.width
        is_row, slot = worst >= width, (bases.basic - width).clip(0)
        in_slot = (np.take_along_axis(bases.rows, slot, 1) == worst[:, None] - width) & (bases.basic >= width)
        fitness = np.where(
            is_row[:, None], (bases.basic >= width) * 1 + in_slot, bases.basic == worst[:, None]
        )
        is_tight = (bases.rows == worst[:, None] - width).any(axis=1) & is_row & ~in_slot.any(axis=1)
        line, possible = fitness.argmax(axis=1), fitness.any(axis=1) & ~is_tight
        new = np.flatnonzero(is_row & possible)
        own = slot[new, line[new]]
        bases.rows[new, own] = worst[new] - width
        equation = np.zeros(self.prices.shape)
        equation[new, :width] = -self.programs.matrix[worst[new] - width]
        equation -= (np.take_along_axis(equation, bases.basic, 1)[:, None] @ self.table)[:, 0]
        equation[new, width + own] = 1
        self.table[new, line[new]] = equation[new]
        return line, np.asarray(possible)
