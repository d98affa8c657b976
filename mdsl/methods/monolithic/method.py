"""The monolithic method: the whole tree as one program."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mdsl.ir.arrays import Floats, Ints
from mdsl.ir.tree import Tree
from mdsl.kernels.settings import Outcome, Settings
from mdsl.kernels.state import Stage, has_integers, unfolded_size
from mdsl.methods import plans
from mdsl.methods.check import CheckFailed
from mdsl.methods.monolithic.bigm import big_m
from mdsl.methods.monolithic.bounds import tightened, with_finite_state
from mdsl.methods.monolithic.forest import Forest, plan_of, unfold, without
from mdsl.methods.monolithic.form import Form
from mdsl.methods.monolithic.hull import hull
from mdsl.methods.monolithic.rays import pairs_with_rays, taking
from mdsl.methods.monolithic.refine import refined
from mdsl.methods.monolithic.search import Search, Solver
from mdsl.runtime.clock import Stopped
from mdsl.solvers.registry import Work, backend

_FRAIL = 1e-5  # a node's weight in its parent's value


def solve(tree: Tree, stages: Sequence[Stage], settings: Settings) -> Outcome:
    method = _Method.of(tree, stages, settings)
    try:
        return method.solve(1, np.zeros(1, np.int64), np.zeros((1, 0)))
    except Stopped:
        return Outcome("limit", method.solver.backend.name)


def formulate(tree: Tree, stages: Sequence[Stage], settings: Settings, whole: bool = True) -> Form:
    """The program for others to read and solve. It is as feasible and as bounded as the model."""
    method = _Method.of(tree, stages, settings)
    forest = method.forest(1, np.zeros(1, np.int64), np.zeros((1, 0)))
    if settings.formulation == "bigm" and forest.levels[0].options.all():
        return big_m(tree, forest, method.solver)
    form = hull(tree, forest, settings.clock, whole)
    while (
        form.forest.has_choice
        and (rays := pairs_with_rays(form, method.solver))
        and taking(form, rays, method.solver) is None
    ):
        form = hull(tree, without(form.forest, rays), settings.clock, whole)
    return form


@dataclass(frozen=True)
class _Method:
    tree: Tree
    stages: Sequence[Stage]
    solver: Solver

    @staticmethod
    def of(tree: Tree, stages: Sequence[Stage], settings: Settings) -> _Method:
        cause = "as one program, the tree has {} columns, rows and coefficients"
        settings.limits.require("monolithic_size", unfolded_size(stages)[1], cause, tree.span)
        work: Work = "large_mip" if has_integers(stages) else "lp"
        return _Method(tree, stages, Solver(settings, backend(settings.solver, work)))

    def forest(self, stage: int, roots: Ints, state: Floats) -> Forest:
        settings = self.solver.settings
        forest = unfold(self.stages[stage - 1 :], roots, state, settings.clock)
        if not forest.has_choice:
            return forest
        forest = tightened(forest, settings.clock)
        if settings.formulation == "bigm" and stage == 1:
            return forest
        return with_finite_state(self.tree, forest, self.solver.finished, settings.clock)

    def solve(self, stage: int, roots: Ints, state: Floats) -> Outcome:
        """The trees under some nodes of a stage. The objective is the sum of their values."""
        settings, name = self.solver.settings, self.solver.backend.name
        forest = self.forest(stage, roots, state)
        by_big_m = settings.formulation == "bigm" and stage == 1
        while True:
            if not forest.levels[0].options.all():
                return Outcome("infeasible", name, bound=-np.inf)
            form = (
                big_m(self.tree, forest, self.solver) if by_big_m else hull(self.tree, forest, settings.clock)
            )
            # Here probabilities are coefficients of rows, and presolve loses points over tiny ones.
            is_frail = (by_big_m or forest.has_risk) and forest.least_weight < _FRAIL
            search = Search(form, self.solver.careful() if is_frail else self.solver, reports=stage == 1)
            answer = search.run(with_start=forest.has_choice and not by_big_m)
            if answer.status != "unbounded" or by_big_m or not forest.has_choice:
                break
            if (rays := pairs_with_rays(form, self.solver)) is None:
                raise CheckFailed("the solver calls the model unbounded, but it has no ray")
            if (point := taking(form, rays, self.solver)) is not None:
                return Outcome("unbounded", name, None, np.inf, np.inf, plan_of(forest, form.taken(point)))
            forest = without(forest, rays)
        if answer.status == "unbounded":
            only = None if forest.has_choice else plan_of(forest, form.taken(np.zeros(form.sheet.width)))
            return Outcome("unbounded", name, None, np.inf, np.inf, only)
        if answer.x is None:
            return Outcome(answer.status, name, None, answer.objective, answer.bound)
        plan = plans.reachable(plan_of(forest, form.taken(answer.x)), np.arange(len(roots)))
        outcome = Outcome(answer.status, name, plan, answer.objective, answer.bound)
        if answer.status == "limit":
            return outcome
        exact = replace(self, solver=self.solver.exact())
        try:
            return refined(outcome, self.stages[stage - 1 :], roots, state, exact.solve)
        except Stopped:
            return replace(outcome, status="limit")
