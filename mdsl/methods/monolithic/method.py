"""The monolithic method: the whole tree as one program."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mdsl.checking.reached import CheckFailed
from mdsl.errors import Diagnostic, ModelError, Refused
from mdsl.extensive.bounds import tightened, with_finite_state
from mdsl.extensive.forest import Forest, plan_of, unfold, without
from mdsl.extensive.formulation import Formulation
from mdsl.extensive.hull import hull
from mdsl.extensive.naming import Naming
from mdsl.ir.arrays import Floats, Ints
from mdsl.ir.nodes.growth import require_room
from mdsl.ir.nodes.tree import Tree
from mdsl.ir.plans import grafting
from mdsl.ir.plans.levels import first_across
from mdsl.kernels.one_program import ProgramSolver
from mdsl.kernels.stages import Stage, has_integers
from mdsl.methods.diving import Diving
from mdsl.methods.monolithic.across_rows import add_across, with_finite_margins, with_quantiles
from mdsl.methods.monolithic.bigm import big_m
from mdsl.methods.monolithic.rays import pairs_with_rays, taking
from mdsl.methods.monolithic.refine import refined
from mdsl.methods.protocol import Claim, Cost, Instance, in_fitted_units
from mdsl.runtime.clock import Clock, Stopped, now
from mdsl.runtime.settings import Settings
from mdsl.solvers.registry import Work, backend

REASON = "one program for the whole tree"

_TINY_WEIGHT = 1e-5  # a node's weight in its parent's value
_BYTES_PER_ENTRY = 500  # a column, row or coefficient, here and in the solver
_BYTES_TO_WRITE = 120  # the same, with no solver
_REMEDY = "or use --method benders, which never unfolds the tree"


def refusal(instance: Instance) -> Diagnostic | None:
    """It takes any tree that ends and whose state has bounds, and those are derived on the way."""
    if instance.tree.cycle is None:
        return None
    hint = "give it a number of stages, or solve it by another method"
    return Diagnostic("a model with no end cannot be written as one program", instance.tree.span, hint)


def cost(instance: Instance) -> Cost:
    """The figures are seconds, which the benchmark `auto` refits."""
    unfolded = instance.unfolded
    if has_integers(instance.stages):
        # The relaxation and the first cuts. The budget limits the search after them.
        seconds = 3e-5 * (1 + unfolded.size) * (1 + unfolded.size / 5e4)
    else:
        lines = 1 + unfolded.rows_and_columns
        seconds = 1e-5 * lines * (1 + lines / 1e5) + 1.3e-4 * unfolded.pairs
    return Cost(seconds, _BYTES_PER_ENTRY * unfolded.size)


@in_fitted_units
def solve(instance: Instance, settings: Settings) -> Claim:
    return _Method.of(instance, settings, _BYTES_PER_ENTRY).solve(1, np.zeros(1, np.int64), np.zeros((1, 0)))


def formulate(instance: Instance, whole: bool = True) -> Formulation:
    """The program for others to read and solve. It is as feasible and as bounded as the model."""
    tree, settings = instance.tree, instance.settings
    if refused := refusal(instance):
        raise ModelError([refused])
    method = _Method.of(instance, settings, _BYTES_TO_WRITE)
    forest = method.forest(1, np.zeros(1, np.int64), np.zeros((1, 0)))
    if method.by_big_m(forest) and forest.levels[0].options.all():
        return big_m(tree, forest, method.solver)
    form = _hull(tree, forest, settings.clock, whole)
    while (
        form.forest.has_choice
        and (rays := pairs_with_rays(form, method.solver))
        and taking(form, rays, method.solver) is None
    ):
        form = _hull(tree, without(form.forest, rays), settings.clock, whole)
    return form


def _hull(tree: Tree, forest: Forest, clock: Clock, whole: bool = False) -> Formulation:
    form = hull(tree, forest, clock, whole)
    add_across(form, Naming(tree, forest).at_pair)
    return form


@dataclass(frozen=True)
class _Method:
    tree: Tree
    stages: Sequence[Stage]
    solver: ProgramSolver

    @staticmethod
    def of(instance: Instance, settings: Settings, bytes_per_entry: int) -> _Method:
        tree, stages = instance.tree, instance.stages
        cause = "as one program, the tree has {} columns, rows and coefficients"
        size, limits = instance.unfolded.size, settings.limits
        needs = bytes_per_entry * size
        require_room(tree, limits, "monolithic_size", size, cause, needs=needs, whole=True, remedy=_REMEDY)
        chances = (each.probability is not None for stage in stages for each in stage.layout.across)
        work: Work = "large_mip" if has_integers(stages) or any(chances) else "lp"
        return _Method(tree, stages, ProgramSolver(settings, backend(settings.solver, work)))

    def forest(self, stage: int, roots: Ints, state: Floats) -> Forest:
        settings = self.solver.settings
        forest = unfold(self.stages[stage - 1 :], roots, state, settings.clock)
        if not forest.has_choice and not forest.has_across:
            return forest
        forest = with_quantiles(tightened(forest, settings.clock), settings.clock)
        if self.by_big_m(forest):
            return forest
        forest = with_finite_state(self.tree, forest, self.solver.finished, settings.clock)
        return with_finite_margins(forest, self.solver.finished)

    def by_big_m(self, forest: Forest) -> bool:
        """That formulation lets a node that is not reached take any values, so it has no mean over nodes."""
        if self.solver.settings.formulation != "bigm" or forest.levels[0].stage.block.stage > 1:
            return False
        if forest.has_choice and (across := first_across(self.tree)):
            message = f"`{across.group.name}` binds scenarios together, which with choices needs the hull"
            raise Refused([Diagnostic(message, across.group.span, "leave out --formulation bigm")])
        return not forest.has_across

    def solve(self, stage: int, roots: Ints, state: Floats) -> Claim:
        """The trees under some nodes of a stage. The objective is the sum of their values."""
        settings, name = self.solver.settings, self.solver.backend.name
        forest = self.forest(stage, roots, state)
        by_big_m = self.by_big_m(forest)
        while True:
            if not forest.levels[0].options.all():
                return Claim("infeasible", name, bound=-np.inf)
            began = now()
            form = (
                big_m(self.tree, forest, self.solver)
                if by_big_m
                else _hull(self.tree, forest, settings.clock)
            )
            if stage == 1 and not by_big_m:  # loading the program, or reading a policy off it, takes as long
                settings.clock.reserved = now() - began
            # Here probabilities are coefficients of rows, and presolve loses points over tiny ones.
            is_tiny = (by_big_m or forest.has_risk) and forest.least_weight < _TINY_WEIGHT
            search = Diving(form, self.solver.careful() if is_tiny else self.solver, reports=stage == 1)
            answer = search.run(with_start=forest.has_choice and not by_big_m)
            if answer.status != "unbounded" or by_big_m or not forest.has_choice:
                break
            if (rays := pairs_with_rays(form, self.solver)) is None:
                raise CheckFailed("the solver calls the model unbounded, but it has no ray")
            if (point := taking(form, rays, self.solver)) is not None:
                return Claim("unbounded", name, None, np.inf, np.inf, plan_of(forest, form.taken(point)))
            forest = without(forest, rays)
        if answer.status == "unbounded":
            only = None if forest.has_choice else plan_of(forest, form.taken(np.zeros(form.builder.width)))
            return Claim("unbounded", name, None, np.inf, np.inf, only)
        if answer.x is None:
            return Claim(answer.status, name, None, answer.objective, answer.bound)
        plan = grafting.reachable(plan_of(forest, form.taken(answer.x)), np.arange(len(roots)))
        claim = Claim(answer.status, name, plan, answer.objective, answer.bound)
        if answer.status == "limit" or forest.has_across:  # then no subtree can be solved by itself
            return claim
        exact = replace(self, solver=self.solver.exact())
        try:
            return refined(claim, self.stages[stage - 1 :], roots, state, exact.solve)
        except Stopped:
            return replace(claim, status="limit")
