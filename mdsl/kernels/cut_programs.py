"""Solving programs under cuts: small ones by the compiled simplex method, and the others by a solver."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mdsl.errors import NumericalTrouble
from mdsl.ir.arrays import Bools, Floats, Ints, Parallel, grouped, slices
from mdsl.ir.linear import LinearProgram, elastic
from mdsl.ir.tolerances import ROUNDING
from mdsl.kernels.batch import Batch, Optima, beside, whole_bounds, widened
from mdsl.kernels.cells import Cell
from mdsl.kernels.compiled.loading import simplex
from mdsl.kernels.compiled.records import (
    CEILING,
    COUNT,
    START,
    THETA,
    VALUE,
    Program,
    X,
    packed,
    suits,
    tableau,
)
from mdsl.kernels.programs import Programs
from mdsl.runtime.settings import Settings
from mdsl.runtime.threads import Threads

# Seconds that are charged to the budget, which the benchmark `auto` refits: for a batch, for each number that
# goes in or comes out, and for the work that compiled code counts.
_PER_BATCH, _PER_NUMBER, PER_WORK = 1e-3, 3e-8, 2e-9
_PER_PART = 1_000_000  # numbers of the tableaus, in one call of compiled code
_SEARCH = 10  # times as long, with integers
_NUMBERS_PER_SOLVE = 8_000_000
_SOLVER_MISS = 5e-7  # of its terms, by which a solver may miss a row


@dataclass(frozen=True)
class UnderCuts:
    """Programs, each with the cuts of one cell on the columns `reads`."""

    batch: Batch
    reads: Ints
    groups: int
    cells: Sequence[Cell]
    cell: Ints  # [program]
    defined: int = 0  # as in `Program`
    scale: float = 1.0  # of the intercepts: along a direction it is 0

    @property
    def is_small(self) -> bool:
        return suits(self.batch.height, self.batch.width, len(self.batch.rows), len(self.reads), self.groups)

    def for_solver(self, programs: Ints) -> Batch:
        """Some programs of one cell: the columns and then the thetas, the rows and then the cuts."""
        cell = self.cells[self.cell[programs[0]]]
        cuts = cell.group[None], self.scale * cell.intercept[None], cell.slope[None]
        return with_cut_rows(self.batch.take(programs), self.reads, self.groups, *cuts)

    def program(self, index: int) -> LinearProgram:
        return self.for_solver(np.array([index])).program(0)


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


def with_cut_rows(
    batch: Batch, reads: Ints, groups: int, group: Ints, intercept: Floats, slope: Floats
) -> Batch:
    """With a last column for each group's theta, and a last row for each cut [program or 1, cut, ...]."""
    dense = np.concatenate([-slope, group[:, :, None] == np.arange(groups)], axis=2)
    free = np.full(groups, np.inf)
    cut, position = np.nonzero(dense.any(axis=0))
    return Batch(
        size=batch.size,
        integer=np.append(batch.integer, np.zeros(groups, np.bool_)),
        rows=np.append(batch.rows, batch.height + cut),
        columns=np.append(batch.columns, np.append(reads, batch.width + np.arange(groups))[position]),
        objective=beside(batch.objective, np.ones((1, groups))),
        lower=beside(batch.lower, -free[None]),
        upper=beside(batch.upper, free[None]),
        values=beside(batch.values, dense[:, cut, position]),
        row_lower=beside(batch.row_lower, np.full((1, dense.shape[1]), -np.inf)),
        row_upper=beside(batch.row_upper, intercept),
    )


class _CutWorker(Programs):
    def __call__(self, task: Batch | Callable[[Settings], object]) -> object:  # type: ignore[override]
        return super().__call__(task) if isinstance(task, Batch) else task(self.settings)


class CutSolver:
    """Unless it is `warm`, an answer depends on nothing but its program, even among equally good ones."""

    def __init__(self, settings: Settings) -> None:
        self.settings, self.warm = settings, True
        self.programs = Programs(settings, 0.0, duals=True, job=partial(_CutWorker, gap=0.0, duals=True))
        self.tolerant = False  # set once a feasibility cut proves too fine for the parent's solver
        self.may_compile = not settings.safe
        self.threads = Threads(settings)

    def close(self) -> None:
        self.programs.close()
        self.threads.close()

    def allow_tolerance(self) -> None:
        """For a pass with infeasible points but no new cut: their parents meet the cuts within tolerance."""
        if self.tolerant:
            raise numerical_trouble()
        self.tolerant = True

    def solve(self, task: UnderCuts, lasting: bool = True) -> CutOptima:
        """The solver keeps a model for each cell if programs of this kind are `lasting`."""
        batch, found = task.batch, self.by_pivots(task)[0]
        doubtful = np.isnan(found.objective)
        if self.tolerant:
            doubtful |= (found.objective == -np.inf) & ~_crossed(batch)
        if not len(left := np.flatnonzero(doubtful)):
            return found
        task = replace(task, batch=replace(batch, lower=np.minimum(batch.lower, batch.upper)))
        for cell, programs in grouped(task.cell[left], left):
            cuts = len(task.cells[cell].group) * (len(task.reads) + 1 if len(batch.values) > 1 else 1)
            for part in slices(len(programs), _NUMBERS_PER_SOLVE // (1 + batch.program_size + cuts)):
                self._by_solver(task, programs[part], lasting, found)
        return found

    def by_pivots(self, task: UnderCuts) -> tuple[CutOptima, Floats]:
        """What compiled code can prove. If the batch has integers, its search for them may end early.

        So this also returns the most that a whole point can be worth; the rest is of the best one found.
        """
        batch, budget = task.batch, self.settings.budget
        self.settings.clock.check()
        ends = X + batch.width, X + batch.width + batch.height
        answers, left = np.zeros((batch.size, ends[1] + len(task.reads) + 1)), np.arange(batch.size)
        budget.spend(_PER_BATCH + _PER_NUMBER * answers.size)
        answers[:, VALUE], answers[:, CEILING] = np.nan, np.inf
        if batch.integer.any():
            lower, upper = whole_bounds(batch.lower, batch.upper, batch.integer)
            batch = replace(batch, lower=lower, upper=upper)
        if (batch.lower > batch.upper).any():
            crossed = _crossed(batch)
            answers[crossed, :THETA], left = [-np.inf, -1.0, -np.inf], left[~crossed]
            batch = replace(batch, lower=np.minimum(batch.lower, batch.upper))
        if self.may_compile and task.is_small and len(left):
            left = left[np.argsort(task.cell[left], kind="stable")]
            budget.spend(PER_WORK * self._pivot(task, batch, left, answers))
        value, bound, ceiling, theta = answers[:, :X].T
        x, duals, cut = answers[:, X : ends[0]], answers[:, ends[0] : ends[1]], answers[:, ends[1] :]
        return CutOptima(value, bound, x, theta, duals, cut), ceiling

    def _pivot(self, task: UnderCuts, batch: Batch, programs: Ints, answers: Floats) -> float:
        """For programs of the batch, in the order of their cells. Returns the work."""
        cell, solve = task.cell[programs], simplex().solve_batch
        is_first = np.append(True, cell[1:] != cell[:-1])
        planes, block = [task.cells[own].planes for own in cell[is_first].tolist()], np.cumsum(is_first) - 1
        blocks = np.zeros((1, len(planes), 4), np.int64)
        blocks[0, :, COUNT] = counts = [own.shape[1] for own in planes]
        blocks[0, 1:, START] = np.cumsum(counts[:-1])
        cuts = np.ascontiguousarray(np.concatenate(planes, axis=1))
        given = *packed([Program(batch, task.reads, task.groups, task.defined)]), cuts, blocks

        def part(own: slice) -> float:
            return solve(tableau(), *given, programs[own], block[own], task.scale, self.warm, answers)

        size = (
            batch.program_size + (batch.height + len(task.reads)) ** 2 + 50
        ) * _SEARCH ** batch.integer.any()
        return sum(self.threads.map(part, list(slices(len(programs), _PER_PART // int(size)))))

    def _by_solver(self, task: UnderCuts, programs: Ints, lasting: bool, found: CutOptima) -> None:
        cell, batch, solver = task.cells[task.cell[programs[0]]], task.for_solver(programs), self.programs
        if not self.warm:
            answers = Optima.none(batch.size, batch.width, batch.height)
            for program in np.arange(batch.size)[:, None]:
                answers.fill(program, solver.afresh(batch.take(program)))
        else:
            answers = solver.solve(batch, cell.lineage) if lasting else solver.afresh(batch)
        # In a state, no program is unbounded once it has a dual, so that answer is a numerical slip.
        if task.scale and len(slips := np.flatnonzero(answers.objective == np.inf)):
            answers.fill(slips, solver.afresh(batch.take(slips), safe=True))
        if len(failed := np.flatnonzero(answers.objective == -np.inf)):
            infeasible, rows = batch.take(failed), np.repeat(np.arange(batch.height), 2)
            slacks = elastic(vars(infeasible), rows, np.tile([1.0, -1.0], batch.height))
            misses = solver.solve(replace(infeasible, **slacks))
            if not np.isfinite(misses.objective).all():
                raise numerical_trouble()
            answers.bound[failed], answers.duals[failed] = misses.objective, misses.duals
            if self.tolerant:
                self._within_tolerance(infeasible, failed, misses, answers)
        x, theta = np.hsplit(answers.x, [task.batch.width])
        duals, of_cuts = np.hsplit(answers.duals, [task.batch.height])
        cut = of_cuts @ np.column_stack([cell.slope, cell.intercept])
        found.fill(programs, CutOptima(answers.objective, answers.bound, x, theta.sum(axis=1), duals, cut))

    def _within_tolerance(self, batch: Batch, failed: Ints, misses: Optima, answers: Optima) -> None:
        """Solve again, with wider rows, those of the `failed` that miss them only by a solver's tolerance."""
        missed = np.abs(misses.x[:, batch.width :]).reshape(len(failed), -1, 2).sum(axis=2)
        size = batch.row_sums(np.abs(batch.values * misses.x[:, batch.columns]))
        near = np.flatnonzero((missed <= _SOLVER_MISS * (0.1 + size)).all(axis=1))
        if len(near):
            slack = 1.01 * missed + ROUNDING * size
            wider = replace(batch, row_lower=batch.row_lower - slack, row_upper=batch.row_upper + slack)
            again = self.programs.afresh(wider.take(near), safe=True)
            mended = np.flatnonzero(again.objective > -np.inf)
            answers.fill(failed[near[mended]], again.take(mended))


def _crossed(batch: Batch) -> Bools:
    low, high = widened(batch.lower, batch.upper, 1.0)
    return np.broadcast_to((low > high).any(axis=1), batch.size)


def numerical_trouble() -> NumericalTrouble:
    return NumericalTrouble("Benders met contradictory answers from the solver")
