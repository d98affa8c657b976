"""Each scenario is solved as if all were known from the start, in one program, and `ties` take that back."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mdsl.errors import Diagnostic
from mdsl.evaluation.hidden.beliefs import BeliefTree, beliefs_of
from mdsl.evaluation.hidden.revealing import Places, untied
from mdsl.extensive.bounds import tightened, with_finite_state
from mdsl.extensive.forest import unfold
from mdsl.extensive.formulation import Formulation
from mdsl.extensive.hull import hull
from mdsl.extensive.naming import Naming
from mdsl.ir.nodes.growth import require_room
from mdsl.ir.nodes.tree import Tree
from mdsl.ir.nodes.views import FixedRoot, rebased
from mdsl.kernels.graph import Graph
from mdsl.kernels.one_program import ProgramSolver
from mdsl.kernels.stages import stages_of, unfolded_size
from mdsl.methods.diving import Diving
from mdsl.methods.protocol import Claim, Cost, Declined, Instance, across_refusal
from mdsl.methods.scenarios.plans import plan_on, points_of, with_used
from mdsl.methods.scenarios.ties import Ties
from mdsl.runtime.budget import Budget
from mdsl.runtime.clock import Clock, now
from mdsl.runtime.settings import Progress, Settings
from mdsl.solvers.protocol import NO_ANSWER, Answer
from mdsl.solvers.registry import backend

REASON = "one program for all scenarios"

_BYTES_PER_ENTRY = 1500  # a column, row or coefficient with its ties, here and in the solver
_ROUGH, _BLIND_WORK = 0.02, 3.0  # the gap of the first policy, and the seconds of work for it
_FEW_COMBINATIONS = 256  # of a node: with more, the plan gets a tree that has only those that it takes


def refusal(instance: Instance) -> Diagnostic | None:
    tree = instance.tree
    model = tree.base if isinstance(tree, FixedRoot) else tree
    if not isinstance(model, BeliefTree) or not model.revealed:
        return Diagnostic("the method `scenarios` is for a model with `revealed when`", tree.span)
    if span := model.risk_span:
        return Diagnostic("the method `scenarios` cannot take `risk`", span)
    if refused := across_refusal(instance, "scenarios"):
        return refused
    if tree.cycle is not None:
        return Diagnostic("the method `scenarios` needs a model with an end", tree.span)
    if model.sampled and not model.per_stage:
        return Diagnostic("the method `scenarios` needs `samples n per stage`", tree.span)
    return None


def cost(instance: Instance) -> Cost:
    """`auto` asks only where the other methods would branch on every decision."""
    return Cost(0.0, 0.0)


def formulate(instance: Instance) -> Formulation:
    """The program for others to read and solve."""
    solver = ProgramSolver(instance.settings, backend(instance.settings.solver, "large_mip"))
    return _tied(instance.tree, solver, whole=True).form


def solve(instance: Instance, settings: Settings) -> Claim:
    tree, began = instance.tree, now()
    solver = ProgramSolver(settings, backend(settings.solver, "large_mip"))
    ties, name = _tied(tree, solver), solver.backend.name
    form, money = ties.form, ties.units.money
    if not form.forest.levels[0].options.all():
        return Claim("infeasible", name, bound=-np.inf)

    def report(news: Progress) -> None:
        incumbent, bound = (value and value * money for value in (news.incumbent, news.bound))
        settings.progress(Progress("scenarios", incumbent=incumbent, bound=bound))

    settings.clock.reserved = now() - began
    reporting = replace(solver, settings=replace(settings, progress=report))
    answer = Diving(form, reporting, True, _blind(ties, solver)).run(with_start=False)
    claim = Claim(answer.status, name, None, answer.objective * money, answer.bound * money)
    if answer.status == "unbounded" and form.forest.has_choice:
        raise Declined(Diagnostic("a reward can grow without limit: give each variable bounds", tree.span))
    if answer.x is None or answer.status == "unbounded":
        return claim
    taken = [(pair, ties.units.to_written(t, x)) for t, (pair, x) in enumerate(form.taken(answer.x), 1)]
    points, model = points_of(form.forest, taken, ties.places), beliefs_of(tree)
    if model.hidden_product or any(own.layout.listing.count > _FEW_COMBINATIONS for own in model.phases):
        model = with_used(model, points)
        claim = replace(claim, tree=model)
    with Clock().in_force():  # a policy that is at hand must not be lost
        return replace(claim, plan=plan_on(model, points, ties.places))


def _blind(ties: Ties, solver: ProgramSolver) -> Answer:
    """A first policy, which makes no use of what it reveals. Its scenarios collapse, so it comes quickly."""
    is_timed = solver.settings.clock.remaining < np.inf  # it does not speed up a proof
    if not (is_timed and ties.form.program.integer.any() and any(map(len, ties.lifting))):
        return NO_ANSWER
    rough = replace(solver, settings=replace(solver.settings, gap=_ROUGH, budget=Budget(_BLIND_WORK)))
    found = rough(ties.blind())
    return found if found.x is not None and found.objective < np.inf else NO_ANSWER


def _tied(tree: Tree, solver: ProgramSolver, whole: bool = False) -> Ties:
    model, (limits, clock) = beliefs_of(tree), (solver.settings.limits, solver.settings.clock)
    is_barred = isinstance(tree, FixedRoot) and not tree.combinations.all()
    if isinstance(tree, FixedRoot) and not is_barred:
        tree = replace(tree, combinations=np.ones(1, np.bool_))
    truth = untied(model, 1 + is_barred).truth
    worlds, (roots, probability) = rebased(tree, truth), truth.roots()
    stages = stages_of(worlds, limits, clock, roots)
    cause, size = "the scenarios have {} columns, rows and coefficients", unfolded_size(stages).size
    require_room(worlds, limits, "monolithic_size", size, cause, needs=_BYTES_PER_ENTRY * size, whole=True)
    graph = Graph.fitted(worlds, stages, clock, as_written=whole, shift=False)
    forest = unfold(graph.stages, np.arange(roots.size), np.zeros((roots.size, 0)), clock)
    forest = replace(forest, levels=[replace(forest.levels[0], probability=probability), *forest.levels[1:]])
    forest = with_finite_state(worlds, tightened(forest, clock), solver.finished, clock)
    form, places = (
        hull(worlds, forest, clock, whole),
        [Places.of(model, t + 1) for t in range(model.stages)],
    )
    ties = Ties(form, Naming(worlds, forest), places, graph.units, clock)
    if forest.levels[0].options.all():
        ties.add()
    return ties
