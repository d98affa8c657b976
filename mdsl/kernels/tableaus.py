"""The bases of many linear programs and the steps of the revised simplex method on them, for `simplex`.

The variables are the columns, the thetas, the constant 1, the activities of the rows, and those of the cuts
in the slots. Each row and slot is an equation: its terms less its activity are 0.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from mdsl.ir.arrays import Floats, Ints
from mdsl.ir.tolerances import NOISE, ZERO_REDUCED_COST
from mdsl.kernels.batch import Batch

# A verdict is 0 while a program is open. From BLOCKED on, it names the line that no pivot can mend, and its
# sign tells the side.
OPTIMAL, BLOCKED = 1, 2
_MOST_PASSED = 24  # variables, in one long step
_FAR = 1e9  # where a variable rests that gains towards a side with no bound, until a row stops it
_MISSED, _LEAST_PIVOT = 1e-9, 1e-9  # relative


@dataclass(frozen=True)
class System:
    """The last axis of each array runs over programs, and has length 1 where all agree."""

    width: int
    height: int
    groups: int
    size: int  # of a basis: the rows and the slots
    reads: Ints  # the variables that cuts read
    place: Ints  # [variable] its position in `reads`, or one past the last
    matrix: Floats  # [row, variable, program]
    cost: Floats  # [variable, program]
    lower: Floats
    upper: Floats
    has_free: bool

    @staticmethod
    def of(batch: Batch, reads: Ints, groups: int, scale: float) -> System:
        reads = np.append(reads, batch.width + np.arange(groups + 1))
        size, first_row = batch.height + len(reads) * bool(groups), batch.width + groups + 1
        count, rows = first_row + size, slice(first_row, first_row + batch.height)
        place = np.full(count, len(reads))
        place[reads] = np.arange(len(reads))
        matrix = np.zeros((batch.height, count, len(batch.values)))
        matrix[batch.rows, batch.columns] = batch.values.T
        cost = np.zeros((count, len(batch.objective)))
        cost[: batch.width], cost[batch.width : first_row - 1] = batch.objective.T, 1
        lower, upper = np.full((count, batch.size), -np.inf), np.zeros((count, batch.size))
        lower[: batch.width], lower[rows] = batch.lower.T, batch.row_lower.T
        upper[: batch.width], upper[rows] = batch.upper.T, batch.row_upper.T
        upper[batch.width : first_row] = np.inf
        lower[first_row - 1] = upper[first_row - 1] = scale
        has_free = bool(((batch.lower == -np.inf) & (batch.upper == np.inf)).any())
        return System(
            batch.width, batch.height, groups, size, reads, place, matrix, cost, lower, upper, has_free
        )

    @property
    def rows(self) -> slice:
        """The variables that are activities."""
        return slice(self.width + self.groups + 1, None)

    def bounds(self, programs: Ints) -> tuple[Floats, Floats]:
        return _of(self.lower, programs), _of(self.upper, programs)

    def costs(self, programs: Ints) -> Floats:
        return _of(self.cost, programs)


def _of(array: Floats, programs: Ints) -> Floats:
    """For programs in order."""
    return array if array.shape[-1] in (1, len(programs)) else array.take(programs, axis=-1)


@dataclass(frozen=True)
class Bases:
    """Enough to start from."""

    numbers: Floats  # [number, program] the inverse, the slots and the sides
    basic: Ints  # [line, program]

    def take(self, programs: Ints) -> Bases:
        return Bases(self.numbers.take(programs, axis=1), self.basic.take(programs, axis=1))

    @staticmethod
    def joined(parts: Sequence[Bases]) -> Bases:
        return Bases(np.hstack([part.numbers for part in parts]), np.hstack([part.basic for part in parts]))


class Tableaus:
    """All fields are views of two arrays, so that one operation selects programs."""

    def __init__(self, system: System, numbers: Floats, indices: Ints) -> None:
        self.system, self._numbers, self._indices = system, numbers, indices
        size, count, variables = system.size, numbers.shape[1], len(system.place)
        slots = size * size + (size - system.height) * (len(system.reads) + 1)
        self.inverse = numbers[: size * size].reshape(size, size, count)  # [line, equation, program]
        # [slot, cut's column and then a zero, program]
        self.slots = numbers[size * size : slots].reshape(size - system.height, len(system.reads) + 1, count)
        # [variable, program]. `side` is the way in which it can move from its `rest`; both are 0 if basic.
        self.side, self.rest, self.prices = numbers[slots : slots + 3 * variables].reshape(
            3, variables, count
        )
        self.low, self.high = numbers[slots + 3 * variables :].reshape(2, size, count)  # of the basic ones
        self.basic, self.program, self.verdict = indices[:size], indices[size], indices[size + 1]
        self._kept, self._every = slots + variables, np.arange(count)

    @staticmethod
    def _blank(system: System, programs: Ints) -> Tableaus:
        size = system.size
        numbers = size * (size + 2) + (size - system.height) * (len(system.reads) + 1) + 3 * len(system.place)
        indices = np.zeros((size + 2, len(programs)), np.int64)
        indices[size] = programs
        return Tableaus(system, np.zeros((numbers, len(programs))), indices)

    @staticmethod
    def slack(system: System, defined: int, first_cuts: Floats) -> Tableaus:
        """The activities are basic, but for the defined columns, and each theta under its first cut."""
        new, lines = Tableaus._blank(system, np.arange(first_cuts.shape[-1])), np.arange(system.size)
        new.inverse[lines, lines], new.basic[:] = -1, (system.rows.start + lines)[:, None]
        new.basic[system.height - defined : system.height] += system.width - system.rows.start - system.height
        for group, cuts in enumerate(first_cuts):
            line, _ = new.take_in(new._every, cuts)
            new._exchange(line, np.full(len(line), system.width + group))
        new._settle()
        return new

    @staticmethod
    def at(system: System, bases: Bases, programs: Ints) -> Tableaus:
        new = Tableaus._blank(system, programs)
        new._numbers[: new._kept], new.basic[:] = bases.numbers, bases.basic
        new._settle()
        return new

    @staticmethod
    def in_order(parts: Sequence[Tableaus]) -> Tableaus:
        if len(parts) == 1:
            return parts[0]
        numbers = np.hstack([each._numbers for each in parts])
        indices = np.hstack([each._indices for each in parts])
        order = indices[-2].argsort()
        return Tableaus(parts[0].system, numbers.take(order, axis=1), indices.take(order, axis=1))

    @property
    def bases(self) -> Bases:
        return Bases(self._numbers[: self._kept], self.basic)

    def take(self, which: Ints) -> Tableaus:
        return Tableaus(self.system, self._numbers.take(which, axis=1), self._indices.take(which, axis=1))

    def put(self, which: Ints, other: Tableaus) -> None:
        self._numbers[:, which], self._indices[:, which] = other._numbers, other._indices

    def inverted(self) -> Bases:
        """With each inverse made afresh."""
        if not len(self.basic):
            return self.bases
        matrix = np.stack([self._column(variable) for variable in self.basic], axis=1)
        with suppress(np.linalg.LinAlgError):
            self.inverse[:] = np.linalg.inv(matrix.transpose(2, 0, 1)).transpose(1, 2, 0)
        return self.bases

    def _settle(self) -> None:
        """Rest each nonbasic variable on the side that its price favours."""
        system, basic = self.system, (self.basic, self._every)
        lower, upper = system.bounds(self.program)
        duals = self._optimal_duals()
        np.subtract(system.costs(self.program), self.combined(duals), out=self.prices)
        sizes = np.abs(self.prices)
        indifferent = sizes <= ZERO_REDUCED_COST * np.abs(duals).max(axis=0, initial=0)
        up = np.where(indifferent, ((self.side < 0) | (lower == -np.inf)) & (upper < np.inf), self.prices > 0)
        self.rest[:] = np.where(up, upper, lower)
        endless = np.nonzero(np.isinf(self.rest))
        self.rest[endless] = np.where(indifferent[endless], 0.0, np.copysign(_FAR, self.rest[endless]))
        self.side[:] = np.where(up, -1.0, 1.0) * (lower < upper)
        self.side[basic] = self.rest[basic] = 0
        self._bound_lines(slice(None), self.basic)

    def _bound_lines(self, lines: slice | tuple[Ints, Ints], variables: Ints) -> None:
        """A cut in a slot has no bound here, since all cuts are tested together."""
        system = self.system
        is_cut = variables >= system.rows.start + system.height
        self.low[lines] = system.lower[variables, self.program]
        self.high[lines] = np.where(is_cut, np.inf, system.upper[variables, self.program])

    def _own_matrix(self, absolute: bool) -> Floats:
        matrix = _of(self.system.matrix[:, : self.system.width], self.program)
        return np.abs(matrix) if absolute else matrix

    def combined(self, weights: Floats, absolute: bool = False) -> Floats:
        """[variable, program] the sum of the equations, or of their sizes, under [equation, program]."""
        system, matrix, slots = self.system, self._own_matrix(absolute), self.slots[:, :-1]
        if absolute:
            weights, slots = np.abs(weights), np.abs(slots)
        found, own = np.empty(self.rest.shape), weights[: system.height]
        if matrix.shape[-1] == 1:
            np.matmul(matrix[:, :, 0].T, own, out=found[: system.width])
        else:
            np.einsum("rcp,rp->cp", matrix, own, out=found[: system.width])
        found[system.width : system.rows.start] = 0
        found[system.rows] = weights if absolute else -weights
        found[system.reads] += np.einsum("skp,sp->kp", slots, weights[system.height :])
        return found

    def _terms(self, values: Floats, absolute: bool = False) -> Floats:
        """[equation, program] the sum of each equation's terms, or of their sizes."""
        system, matrix, slots = self.system, self._own_matrix(absolute), self.slots[:, :-1]
        if absolute:
            values, slots = np.abs(values), np.abs(slots)
        x = values[: system.width]
        own = matrix[:, :, 0] @ x if matrix.shape[-1] == 1 else np.einsum("rcp,cp->rp", matrix, x)
        return np.concatenate([own, np.einsum("skp,kp->sp", slots, values[system.reads])])

    def activities(self, values: Floats) -> tuple[Floats, Floats]:
        """Of each row and slot, with the size of its terms."""
        return self._terms(values), self._terms(values, absolute=True)

    def _mending(self, values: Floats) -> Floats:
        """[line, program] the move of the basic variables that makes the equations hold."""
        return np.asarray(
            np.einsum("ijp,jp->ip", self.inverse, values[self.system.rows] - self._terms(values))
        )

    def basic_values(self) -> Floats:
        return self._mending(self.rest)

    def point(self) -> tuple[Floats, Floats]:
        """All variables after a step of iterative refinement, and the relative size of that step."""
        values, basic = self.rest.copy(), self.basic_values()
        values[self.basic, self._every] = basic
        step = self._mending(values)
        values[self.basic, self._every] = basic + step
        return values, np.abs(step).max(axis=0, initial=0) / (1 + np.abs(basic).max(axis=0, initial=0))

    def _optimal_duals(self) -> Floats:
        cost = self.system.cost
        own = cost[self.basic, self.program if cost.shape[1] > 1 else 0]
        return np.asarray(np.einsum("ip,ijp->jp", own, self.inverse))

    def duals(self) -> Floats:
        """[equation, program] those of the optimum, or of the line that is blocked."""
        duals = self._optimal_duals()
        if len(blocked := np.flatnonzero(np.abs(self.verdict) >= BLOCKED)):
            verdict = self.verdict[blocked]
            duals[:, blocked] = self.inverse[np.abs(verdict) - BLOCKED, :, blocked].T * -np.sign(verdict)
        sizes = np.abs(duals)
        return np.where(sizes > NOISE * sizes.max(axis=0, initial=0), duals, 0.0)

    def worst_line(self, values: Floats) -> tuple[Ints, Floats]:
        """The line whose variable is farthest outside its bounds, and how far: negative below, 0 within."""
        if not len(values):
            return np.zeros(len(self._every), np.int64), np.zeros(len(self._every))
        outside = values - np.minimum(np.maximum(values, self.low), self.high)
        beyond = np.abs(outside) - _MISSED * (1 + np.abs(values))
        line = beyond.argmax(axis=0)
        return line, np.where(beyond[line, self._every] > 0, outside[line, self._every], 0.0)

    def read(self, values: Floats, which: Ints) -> Floats:
        """[cut's column, program] the variables that cuts read."""
        system = self.system
        found = self.rest[np.append(system.reads, 0)].take(which, axis=1)
        found[system.place[self.basic.take(which, axis=1)], self._every[: len(which)]] = values.take(
            which, axis=1
        )
        return np.asarray(found[:-1])

    def take_in(self, which: Ints, cuts: Floats) -> tuple[Ints, Floats]:
        """Put each cut in a slot that does not bind. Returns its line, and the factor that scales it."""
        system, every = self.system, self._every[: len(which)]
        basic = self.basic.take(which, axis=1)
        line = basic.argmax(axis=0)
        equation = basic[line, every] - system.rows.start
        largest = np.abs(cuts[:-1]).max(axis=0)
        scale = 1 / np.where(largest > 0, largest, 1.0)
        padded = np.zeros((len(cuts) + 1, len(which)))
        np.multiply(cuts, scale, out=padded[:-1])
        self.slots[equation - system.height, :, which] = padded.T
        row = np.einsum("ip,ijp->jp", padded[system.place[basic], every], self.inverse.take(which, axis=2))
        row[equation, every] = -1
        self.inverse[line, :, which] = row.T
        return line, scale

    def pivot(self, line: Ints, miss: Floats) -> None:
        """Take the variable of each line out of the basis, or give the verdict that nothing can mend it."""
        system, every, sign = self.system, self._every, np.sign(miss)
        effect = self.combined(self.inverse[line, :, every].T * sign)
        steps = effect * self.side
        if system.has_free:
            lower, upper = system.bounds(self.program)
            steps = np.where((lower == -np.inf) & (upper == np.inf) & (self.rest == 0), np.abs(steps), steps)
        # Among equal ratios, the small term prefers the largest pivot.
        ratios = np.abs(self.prices) + 1e-13
        ratios /= np.maximum(steps - _LEAST_PIVOT * np.abs(steps).max(axis=0), 0.0) + 0.0
        entering = ratios.argmin(axis=0)
        span = system.upper[entering, self.program] - system.lower[entering, self.program]
        mends = (ratios[entering, every] < np.inf) & (steps[entering, every] * span >= np.abs(miss))
        if len(short := np.flatnonzero(~mends)):
            entering[short], blocked = self._long_step(short, ratios, steps, np.abs(miss[short]))
            self.verdict[blocked] = (BLOCKED + line[blocked]) * sign[blocked]
            if len(blocked):
                unchanged = self.take(blocked)
        leaving = self.basic[line, every]
        effect *= self.prices[entering, every] / effect[entering, every]
        self.prices -= effect
        lower, upper = system.lower[leaving, self.program], system.upper[leaving, self.program]
        self.rest[leaving, every] = np.where(sign > 0, upper, lower)
        self.side[leaving, every] = -sign * (lower < upper)
        self.rest[entering, every] = self.side[entering, every] = 0
        self._exchange(line, entering)
        self._bound_lines((line, every), entering)
        if len(short) and len(blocked):
            self.put(blocked, unchanged)

    def _long_step(self, which: Ints, ratios: Floats, steps: Floats, miss: Floats) -> tuple[Ints, Ints]:
        """Move variables to their other bounds while that is too little. Returns the next, and failures."""
        system, own = self.system, np.arange(len(which))[:, None]
        # With each variable's number in the last digits of its ratio, one plain sort gives the order.
        ratios, digits = ratios.T[which], (1 << len(ratios).bit_length()) - 1
        keys = (ratios.view(np.int64) & ~digits) | np.arange(ratios.shape[1])
        keys.sort(axis=1)
        order = keys[:, : _MOST_PASSED + 1] & digits
        at, program = (order, which[:, None]), self.program[which, None]
        lower = system.lower[order, program]
        upper = system.upper[order, program]
        helps = ratios[own, order] < np.inf
        mended = np.where(helps, steps[at] * (upper - lower), 0.0).cumsum(axis=1)
        passed = mended < miss[:, None] * (1 - _MISSED)
        if order.shape[1] < ratios.shape[1]:
            passed[:, -1] &= ~helps[:, -1]
        blocked = passed[:, -1]
        point, rank = np.nonzero(passed & ~blocked[:, None])
        moved = order[point, rank], which[point]
        self.rest[moved] = np.where(self.side[moved] > 0, upper[point, rank], lower[point, rank])
        self.side[moved] *= -1
        return order[own[:, 0], passed.argmin(axis=1)], which[blocked]

    def _column(self, variable: Ints) -> Floats:
        """[equation, program]"""
        system, every = self.system, self._every
        own = system.matrix[:, variable, self.program if system.matrix.shape[-1] > 1 else 0]
        column = np.concatenate([own, self.slots[:, system.place[variable], every]])
        return np.asarray(column - (np.arange(system.size)[:, None] == variable - system.rows.start))

    def _exchange(self, line: Ints, entering: Ints) -> None:
        every = self._every
        response = np.einsum("ijp,jp->ip", self.inverse, self._column(entering))
        row = np.ascontiguousarray(self.inverse[line, :, every].T) / response[line, every]
        response[line, every] -= 1
        self.inverse -= response[:, None] * row
        self.basic[line, every] = entering
