"""Lanes: passes or simulations that run side by side, each on its own copy of the stages.

A lane depends on nothing but the cuts that it starts from, and the lanes' findings are joined in their order.
So the answer is the same wherever they run.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import numpy as np

from mdsl.cuts.subproblems import Subproblems
from mdsl.cuts.value_function import grown
from mdsl.errors import ModelError, NumericalTrouble
from mdsl.ir.arrays import Floats
from mdsl.kernels.cells import Cell
from mdsl.kernels.cut_programs import CutSolver
from mdsl.runtime.budget import Budget
from mdsl.runtime.settings import Settings

_Result = TypeVar("_Result")


@dataclass(frozen=True)
class _Learnt:
    """Of one stage."""

    cuts: dict[int, Cell]  # by future: only the new cuts and visited states
    duals: dict[int, Floats]  # by family
    shares: Floats | None


@dataclass(frozen=True)
class _Lane(Generic[_Result]):
    job: Callable[[Sequence[Subproblems]], _Result]
    stages: Sequence[Subproblems]  # with no solver
    tolerant: bool

    def __call__(self, settings: Settings) -> tuple[_Result, list[_Learnt], float] | None:
        """In a worker, which leaves a failure for the caller to meet."""
        try:
            return self.run(settings)
        except (ModelError, NumericalTrouble):
            return None

    def run(self, settings: Settings) -> tuple[_Result, list[_Learnt], float]:
        """Also returns the work."""
        with closing(CutSolver(replace(settings, workers=1, scheduler=None, budget=Budget()))) as solver:
            solver.tolerant = self.tolerant
            own = [stage.afresh(solver) for stage in self.stages]
            result = self.job(own)
        return result, list(map(_learnt, self.stages, own)), solver.settings.budget.spent


def in_lanes(
    stages: Sequence[Subproblems], jobs: Sequence[Callable[[Sequence[Subproblems]], _Result]]
) -> list[_Result]:
    """Several jobs may add cuts, but may not split cells."""
    if len(jobs) == 1:
        return [jobs[0](stages)]
    solver, bare = stages[0].solver, [stage.without_solver() for stage in stages]
    lanes, workers = [_Lane(job, bare, solver.tolerant) for job in jobs], solver.programs.workers
    workers.start()
    answers = workers.map(lanes, lambda index: lanes[index].run(solver.settings), lambda *_: None)
    for stage, *learnt in zip(stages, *(answer[1] for answer in answers), strict=True):
        _join(stage, learnt)
    solver.settings.budget.spend(sum(answer[2] for answer in answers))
    return [answer[0] for answer in answers]


def _learnt(before: Subproblems, after: Subproblems) -> _Learnt:
    cuts = {}
    for future, (old, new) in enumerate(
        zip(before.estimates.of_future, after.estimates.of_future, strict=True)
    ):
        if old is not new:
            (was,), (cell,) = old, new
            own = ~np.isin(_marks(cell), _marks(was))
            fields = {name: getattr(cell, name)[own] for name in ("group", "intercept", "slope")}
            cuts[future] = replace(cell, visited=cell.visited[len(was.visited) :], **fields)
    duals = {family: pool.news for family, pool in after.pools.items()}
    return _Learnt(cuts, duals, None if after.data.futures.risk.is_mean else after.shares)


def _marks(cell: Cell) -> Floats:
    """[cut] equal for equal cuts, and seldom for others. To lose a cut so does no harm."""
    weights = np.sqrt(np.arange(cell.slope.shape[1]) + 2.0)
    return np.asarray(cell.intercept + np.pi * cell.group + (cell.slope * weights).sum(axis=1))


def _join(stage: Subproblems, lanes: Sequence[_Learnt]) -> None:
    changed: dict[int, tuple[Cell, ...]] = {}
    for lane in lanes:
        for future, new in lane.cuts.items():
            (old,) = changed.get(future, stage.estimates.of_future[future])
            changed[future] = (grown(old, new, stage.estimates.groups),)
            if changed[future][0].lineage is not old.lineage:
                stage.solver.programs.forget(old.lineage)
        for family, duals in lane.duals.items():
            stage.pools[family].extend(duals)
        if lane.shares is not None:
            stage.shares = lane.shares
    if changed:
        stage.estimates = stage.estimates.with_cells(changed)
