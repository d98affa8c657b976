"""Solving programs under cuts: small ones by pivots on whole arrays, and the others by a solver."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from weakref import WeakKeyDictionary

import numpy as np

from mdsl.errors import NumericalTrouble
from mdsl.ir.arrays import Floats, Ints, grouped, slices
from mdsl.ir.linear import LinearProgram, elastic
from mdsl.ir.tolerances import ROUNDING
from mdsl.kernels.batch import Batch, Optima, beside, widened
from mdsl.kernels.cells import FEASIBILITY, Cell
from mdsl.kernels.programs import Programs
from mdsl.kernels.simplex import CutBatch, CutOptima, run_simplex, suits
from mdsl.kernels.warm_starts import WarmStarts
from mdsl.runtime.settings import Settings

# Seconds that are charged to the budget, which the benchmark `auto` refits: for a batch, a round of pivots,
# and each number of a program that a pivot touches.
_PER_BATCH, _PER_ROUND, _PER_NUMBER = 3e-3, 6e-4, 2e-8
_NUMBERS_PER_TASK = 300_000  # of the bases: more would not stay in the cache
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
    defined: int = 0  # as in `CutBatch`
    scale: float = 1.0

    @property
    def is_small(self) -> bool:
        return suits(self.batch.height, self.batch.width, len(self.reads), self.groups)

    def for_solver(self, programs: Ints) -> Batch:
        """Some programs of one cell: the columns and then the thetas, the rows and then the cuts."""
        cell = self.cells[self.cell[programs[0]]]
        cuts = cell.group[None], self.scale * cell.intercept[None], cell.slope[None]
        return with_cut_rows(self.batch.take(programs), self.reads, self.groups, *cuts)

    def program(self, index: int) -> LinearProgram:
        return self.for_solver(np.array([index])).program(0)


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
    def __call__(self, task: Batch | CutBatch | Callable[[Settings], object]) -> object:  # type: ignore[override]
        if isinstance(task, Batch):
            return super().__call__(task)
        return run_simplex(task) if isinstance(task, CutBatch) else task(self.settings)


class CutSolver:
    """Unless it is `warm`, an answer depends on nothing but its program, even among equally good ones."""

    def __init__(self, settings: Settings) -> None:
        self.settings, self.warm = settings, True
        self.programs = Programs(settings, 0.0, duals=True, job=partial(_CutWorker, gap=0.0, duals=True))
        self.tolerant = False  # set once a feasibility cut proves too fine for the parent's solver
        self._rows: WeakKeyDictionary[Cell, Floats] = WeakKeyDictionary()

    def close(self) -> None:
        self.programs.close()

    def allow_tolerance(self) -> None:
        """For a pass with infeasible points but no new cut: their parents meet the cuts within tolerance."""
        if self.tolerant:
            raise numerical_trouble()
        self.tolerant = True

    def solve(self, task: UnderCuts, starts: WarmStarts | None = None, lasting: bool = True) -> CutOptima:
        """The solver keeps a model for each cell if programs of this kind are `lasting`."""
        batch = task.batch
        self.settings.clock.check()
        self.settings.budget.spend(_PER_BATCH)
        found = CutOptima.unsolved(batch.size, batch.width, batch.height, len(task.reads))
        if (batch.lower > batch.upper).any():
            low, high = widened(batch.lower, batch.upper, 1.0)
            crossed = np.broadcast_to((low > high).any(axis=1), batch.size)
            found.objective[crossed], found.bound[crossed] = -np.inf, -1.0
            task = replace(task, batch=replace(batch, lower=np.minimum(batch.lower, batch.upper)))
        left = np.flatnonzero(np.isnan(found.objective))
        if task.is_small and not self.settings.safe and len(left):
            left = left[np.argsort(task.cell[left], kind="stable")]
            for wave in starts.waves(task.cell, left) if starts else [left]:
                self._by_pivots(task, wave, starts, found)
            doubtful = (found.objective[left] == -np.inf) & self.tolerant
            left = left[np.isnan(found.objective[left]) | doubtful]
        for cell, programs in grouped(task.cell[left], left):
            cuts = len(task.cells[cell].group) * (len(task.reads) + 1 if len(batch.values) > 1 else 1)
            for part in slices(len(programs), _NUMBERS_PER_SOLVE // (1 + batch.program_size + cuts)):
                self._by_solver(task, programs[part], lasting, found)
        return found

    def _by_pivots(
        self, task: UnderCuts, programs: Ints, starts: WarmStarts | None, found: CutOptima
    ) -> None:
        batch, size = task.batch, task.batch.height + len(task.reads) + task.groups + 1
        numbers = (
            size * size + 3 * (batch.width + size) + (len(batch.values) > 1) * batch.height * batch.width
        )
        # An even number of equal parts, so that two workers end together.
        pairs = math.ceil(len(programs) * numbers / _NUMBERS_PER_TASK / 2 - 0.3)
        parts = np.array_split(programs, min(len(programs), max(1, 2 * pairs)))
        tasks = [self._cut_batch(task, part, starts) for part in parts]
        if len(tasks) == 1:
            answers = [run_simplex(tasks[0])]
        else:
            answers = self.programs.workers.map(
                tasks, lambda index: run_simplex(tasks[index]), lambda *_: None
            )
        for part, answer in zip(parts, answers, strict=True):
            found.fill(part, answer.optima)
            if starts and answer.bases:
                starts.remember(
                    task.cell[part], batch.take(part), answer.bases, np.isfinite(answer.optima.objective)
                )
            touched = (answer.pivots + 2 * len(part)) * numbers
            self.settings.budget.spend(_PER_ROUND * answer.rounds + _PER_NUMBER * touched)

    def _cut_batch(self, task: UnderCuts, programs: Ints, starts: WarmStarts | None) -> CutBatch:
        used, cell = np.unique(task.cell[programs], return_inverse=True)
        cuts = [self._rows_of(task.cells[own], task.groups) for own in used.tolist()]
        batch = task.batch.take(programs)
        bases = starts.nearest(task.cell[programs], batch) if starts else None
        return CutBatch(
            batch, task.reads, task.groups, cuts, cell, task.scale, task.defined, bases, bool(starts)
        )

    def _rows_of(self, cell: Cell, groups: int) -> Floats:
        """Feasibility cuts are scaled up, so that the rounding error of the others does not hide them."""
        if cell not in self._rows:
            rows = np.column_stack([-cell.slope, cell.group[:, None] == np.arange(groups), -cell.intercept])
            if (limits := cell.group == FEASIBILITY).any():
                sizes = 1 + np.abs(cell.intercept)
                rows[limits] *= (sizes.max() / sizes[limits])[:, None]
            self._rows[cell] = rows
        return self._rows[cell]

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


def numerical_trouble() -> NumericalTrouble:
    return NumericalTrouble("Benders met contradictory answers from the solver")
