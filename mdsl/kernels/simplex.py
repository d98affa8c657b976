"""The dual simplex method (Lemke, 1954) on many small linear programs at once, each under many cuts.

    maximise  c x + sum(theta)   such that the rows and bounds hold, and  cut . (x[reads], theta, 1) <= 0

Cuts read few columns, so few bind at once. A basis has slots for just those, and the most violated cut takes
a slot that is not binding. The ratio test passes over every variable whose move to its other bound does not
yet mend the row (Fourer, 1994). Programs run along the last axis of each array, so that every step is a few
operations on whole arrays however small the programs are.

Nothing rests on the pivots: an answer counts only if its duals prove it, and the rest go to the solver.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mdsl.ir.arrays import Bools, Floats, Ints, Parallel
from mdsl.kernels.batch import Batch
from mdsl.kernels.tableaus import BLOCKED, OPTIMAL, Bases, System, Tableaus
from mdsl.runtime.clock import checkpoint
from mdsl.solvers.evidence import dual_bounds, proves_negative, proves_optimal, rows_hold

_MOST_ROWS, _MOST_ENTRIES = 48, 8_000  # of a basis, and of a program's own matrix
_SEPARATELY = 2500  # numbers that take as long as a product for one more cell
_VIOLATED = 1e-11  # of a cut's terms
_DRIFT = 1e-11  # the error of an inverse, from which it is made afresh


@dataclass(frozen=True)
class CutBatch:
    """Programs, each under the cuts of one cell."""

    batch: Batch
    reads: Ints  # the columns that cuts read
    groups: int  # the number of thetas. The first cuts of a cell bound them, in order.
    cuts: Sequence[Floats]  # per cell, [cut, read and then theta and then 1]
    cell: Ints  # [program], sorted
    scale: float = 1.0  # what stands for the 1: along a direction it is 0
    defined: int = 0  # so many last rows each define one of the last columns, whose coefficient is -1
    starts: Bases | None = None  # for each program, a basis of the same matrix and cell
    keeps_bases: bool = False


@dataclass(frozen=True)
class CutOptima(Parallel):
    """The objective is -inf if infeasible, +inf if unbounded, and NaN if the program is not solved.

    The duals prove that no point is worth more than `bound`. For an infeasible program they prove it of the
    objective 0, and `bound` is negative.
    """

    objective: Floats  # [program]
    bound: Floats  # [program]
    x: Floats  # [program, column]
    theta: Floats  # [program] their sum
    duals: Floats  # [program, row]
    cut: Floats  # [program, read and then 1] the slope and intercept of the cuts, weighed by their duals

    @staticmethod
    def unsolved(size: int, width: int, height: int, reads: int) -> CutOptima:
        arrays = (np.zeros((size, count)) for count in (height, reads + 1))
        return CutOptima(
            np.full(size, np.nan), np.zeros(size), np.zeros((size, width)), np.zeros(size), *arrays
        )


@dataclass(frozen=True)
class Pivoted:
    optima: CutOptima
    bases: Bases | None
    rounds: int  # of pivots on all the open programs
    pivots: int


def suits(height: int, width: int, reads: int, groups: int) -> bool:
    return height + reads + groups < _MOST_ROWS and height * width <= _MOST_ENTRIES


def run_simplex(task: CutBatch) -> Pivoted:
    """No program may have crossed bounds."""
    system = System.of(task.batch, task.reads, task.groups, task.scale)
    search = _DualSimplex(task, system)
    with np.errstate(all="ignore"):  # a basis that is spoilt proves nothing
        if task.starts is None:
            tableaus = Tableaus.slack(system, task.defined, search.first_cuts())
        else:
            tableaus = Tableaus.at(system, task.starts, np.arange(task.batch.size))
        tableaus = search.run(tableaus)
        optima, drift = _proven(system, tableaus)
        again = np.flatnonzero(np.isnan(optima.objective) | (task.keeps_bases & (drift > _DRIFT)))
        if len(again):
            second = search.run(Tableaus.at(system, tableaus.take(again).inverted(), again))
            optima.fill(again, _proven(system, second)[0])
            tableaus.put(again, second)
    return Pivoted(optima, tableaus.bases if task.keeps_bases else None, search.rounds, search.pivots)


class _DualSimplex:
    def __init__(self, task: CutBatch, system: System) -> None:
        self.task, self.system = task, system
        self.rounds = self.pivots = 0
        self._longest = max(map(len, task.cuts))

    def first_cuts(self) -> Floats:
        """[group, cut's column, program]"""
        firsts = np.stack([cuts[: self.task.groups] for cuts in self.task.cuts], axis=-1)
        return firsts.take(self.task.cell, axis=-1)

    def run(self, open_ones: Tableaus) -> Tableaus:
        """Pivot until each program has its verdict. They come back in order."""
        ended = []
        for _ in range(40 + 6 * self.system.size):
            checkpoint()
            values = open_ones.basic_values()
            line, miss = open_ones.worst_line(values)
            inside = np.flatnonzero((miss == 0) & (open_ones.verdict == 0))
            if len(inside):
                open_ones.verdict[inside] = OPTIMAL
            if len(inside) and self.task.groups:
                cuts, excess = self._worst_cuts(open_ones.read(values, inside), open_ones.program[inside])
                if len(cut_off := np.flatnonzero(excess > 0)):
                    which, cuts = inside[cut_off], cuts[:, cut_off]
                    line[which], scale = open_ones.take_in(which, cuts)
                    miss[which], open_ones.verdict[which] = excess[cut_off] * scale, 0
            going = np.flatnonzero(open_ones.verdict == 0)
            if not len(going):
                break
            if len(going) < len(line):
                ended.append(open_ones.take(np.flatnonzero(open_ones.verdict)))
                open_ones, line, miss = open_ones.take(going), line[going], miss[going]
            open_ones.pivot(line, miss)
            self.rounds, self.pivots = self.rounds + 1, self.pivots + len(going)
        return Tableaus.in_order([*ended, open_ones])

    def _worst_cuts(self, read: Floats, programs: Ints) -> tuple[Floats, Floats]:
        """The most violated cut at each point, [cut's column, point], and by how much beyond rounding."""
        cell, cuts = self.task.cell[programs], self.task.cuts
        if len(cuts) > 1 and len(cuts) * _SEPARATELY > read.size * self._longest:
            own = self._padded[cell]
            found = own[np.arange(len(cell)), (own @ read.T[:, :, None])[:, :, 0].argmax(axis=1)]
        else:
            found, points = np.empty(read.shape[::-1]), np.ascontiguousarray(read.T)
            ends = np.searchsorted(cell, np.arange(len(cuts) + 1)).tolist()
            for own, first, end in zip(cuts, ends, ends[1:], strict=False):
                if first < end:
                    found[first:end] = own[(points[first:end] @ own.T).argmax(axis=1)]
        terms = found.T * read
        return found.T, terms.sum(axis=0) - _VIOLATED * (1 + np.abs(terms).sum(axis=0))

    @cached_property
    def _padded(self) -> Floats:
        """[cell, cut, cut's column], filled up with the first cut."""
        lengths = np.array([len(cuts) for cuts in self.task.cuts])[:, None]
        rank = np.arange(self._longest)
        first = np.cumsum(lengths)[:, None] - lengths
        return np.asarray(np.concatenate(self.task.cuts)[first + np.where(rank < lengths, rank, 0)])


def _proven(system: System, tableaus: Tableaus) -> tuple[CutOptima, Floats]:
    """The answers that their duals prove, and the error of each inverse."""
    lower, upper = system.bounds(tableaus.program)
    blocked: Bools = np.abs(tableaus.verdict) >= BLOCKED
    values, drift = tableaus.point()
    values, cost = values.clip(lower, upper), system.costs(tableaus.program) * ~blocked
    duals = tableaus.duals()
    duals[np.isinf(np.where(duals > 0, upper[system.rows], lower[system.rows]))] = 0
    charges, sizes = tableaus.combined(duals), tableaus.combined(duals, absolute=True)
    bound, terms = dual_bounds(cost - charges, np.abs(cost) + sizes, lower, upper)
    objective = (cost * values).sum(axis=0)
    holds = rows_hold(*tableaus.activities(values), lower[system.rows], upper[system.rows])
    optimal = (tableaus.verdict == OPTIMAL) & holds & proves_optimal(objective, bound, terms)
    infeasible = blocked & proves_negative(bound, terms)
    weighed = -np.einsum("skp,sp->pk", tableaus.slots[:, :-1], duals[system.height :])
    reads = len(system.reads) - system.groups - 1
    optima = CutOptima(
        np.where(optimal, objective, np.where(infeasible, -np.inf, np.nan)),
        bound,
        values[: system.width].T,
        values[system.width : system.width + system.groups].sum(axis=0),
        duals[: system.height].T,
        np.hstack([weighed[:, :reads], weighed[:, -1:]]),
    )
    return optima, drift
