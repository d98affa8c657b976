"""Bundles and search: for two stages, where each draw is independent and follows at most one first choice.

`splitting` groups the outcomes of each block of the last stage into bundles, once for all combinations.
`search` then finds the combination under which the bundles are worth the most.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np

from mdsl.errors import Diagnostic, ModelError
from mdsl.evaluation.wide_roots.first_choices import ChoiceSubset, FirstChoices
from mdsl.ir.plans.bundles import BundledPlan
from mdsl.kernels.node_problems import NodeSolver
from mdsl.kernels.programs import Programs
from mdsl.methods.bundles.policy import bundles_of, listed
from mdsl.methods.bundles.search import Search
from mdsl.methods.bundles.splitting import Splitting
from mdsl.methods.bundles.structure import Structure, structure_of
from mdsl.methods.bundles.witness import witness
from mdsl.methods.protocol import Claim, Cost, Ending, Instance
from mdsl.policy.forms.bundled import BundlePolicy
from mdsl.runtime.clock import Clock, Stopped, now
from mdsl.runtime.settings import Progress, Settings
from mdsl.solvers.registry import backend

REASON = "outcomes that share a decision are solved as one, and the first choices are searched"

_MOST_LISTED = 5_000_000  # numbers in the leaves of a policy that lists each outcome
_FEW_OUTCOMES, _MANY_CHOICES = 1000, 12
_FOR_SPLITTING, _FOR_CHECKING = 0.6, 0.4  # of a time limit, and of the time that the splitting took
# Under a loose gap the splitting need not end. It is enough once the open boxes are too unlikely to matter.
_LOOSE_GAP, _FIRST_LOOK, _BETWEEN_LOOKS = 1e-5, 1000, 3  # the last two in bundles, and as a factor
_OVERTIME = 0.5  # seconds past the time limit, to come to a policy

_STRUCTURES: WeakKeyDictionary[Instance, Structure] = WeakKeyDictionary()


def refusal(instance: Instance) -> Diagnostic | None:
    try:
        _structure(instance)
    except ModelError as error:
        return replace(error.errors[0], message=f"bundles do not apply, as {error.errors[0].message}")
    return None


def cost(instance: Instance) -> Cost:
    """It is asked only where the leaves are too many to list.

    Few outcomes leave little to bundle, and a block that reads many choices is split at each of them. Then it
    is better to try the combinations one by one, if that can be done.
    """
    model, limits = _structure(instance), instance.settings.limits
    factors = model.tables.factors
    outcomes = math.prod(factors.sizes[: factors.draws].tolist())
    read = (np.unique(factors.factor[block.ceilings.states]) for block in model.leaves)
    choices = max((int((own >= factors.draws).sum()) for own in read), default=0)
    is_worse = outcomes < _FEW_OUTCOMES and choices > _MANY_CHOICES
    return Cost(math.inf if is_worse and outcomes * model.first.count <= limits.staged_nodes else 0.0, 0.0)


def _structure(instance: Instance) -> Structure:
    if instance not in _STRUCTURES:
        _STRUCTURES[instance] = structure_of(instance.tree, instance.settings.limits)
    return _STRUCTURES[instance]


def solve(instance: Instance, settings: Settings) -> Claim:
    model, clock, began = _structure(instance), settings.clock, now()
    clock.check()
    factors = model.tables.factors
    early, leaves = ([Splitting(block, factors) for block in each] for each in (model.early, model.leaves))
    until = clock.within(_FOR_SPLITTING * clock.remaining)
    most = _FIRST_LOOK if settings.gap >= _LOOSE_GAP else math.inf
    claims = []
    while True:
        with suppress(Stopped), _solver(settings, until) as solver:
            _split(early + leaves, solver, instance, most)
        is_last = until.expired or _are_done(early + leaves)
        clock.reserved = _FOR_CHECKING * (now() - began)
        try:
            claims.append(_searched(model, early, leaves, settings))
        except Stopped:  # an earlier look may have a policy
            if not claims:
                raise
            is_last = True
        if claims[-1].status != "limit":
            return claims[-1]
        if is_last:
            best = max(claims, key=lambda own: own.objective)
            return replace(best, bound=max(best.objective, min(own.bound for own in claims)))
        most *= _BETWEEN_LOOKS


def _searched(model: Structure, early: list[Splitting], leaves: list[Splitting], settings: Settings) -> Claim:
    """The best that the trees of splits give as they stand."""
    clock = settings.clock
    search, is_exact = Search(model.first, model.tables, model.root, early, leaves), _are_done(leaves)
    with suppress(Stopped), _solver(settings, _overtime(clock)) as solver:
        search.guess(solver, clock)

    def report(incumbent: float, bound: float) -> None:
        settings.progress(
            Progress("bundles", 1, _count(leaves), None, incumbent if is_exact else None, bound)
        )

    # Open boxes get their decisions in the time that is left.
    with (
        suppress(Stopped),
        _solver(settings, clock if is_exact else clock.within(clock.remaining / 2)) as solver,
    ):
        clock.check()
        search.run(solver, report)
    ending = Clock() if is_exact else _overtime(clock)  # a policy whose value was told must not be lost
    with _solver(settings, clock) as spare, _solver(settings, ending) as solver:
        search.conclude(solver)
        return _claim(model, leaves, search, solver, spare)


def _overtime(clock: Clock) -> Clock:
    """After an interrupt it counts from now."""
    return clock.overtime(_OVERTIME).within(_OVERTIME if clock.interrupt.is_set() else math.inf)


def _are_done(splittings: list[Splitting]) -> bool:
    return all(splitting.is_done for splitting in splittings)


@contextmanager
def _solver(settings: Settings, clock: Clock) -> Iterator[NodeSolver]:
    with closing(Programs(replace(settings, clock=clock), 0.0)) as programs, clock.in_force():
        yield NodeSolver(programs)


def _count(splittings: list[Splitting]) -> int:
    return sum(splitting.bundles for splitting in splittings)


def _split(splittings: list[Splitting], solver: NodeSolver, instance: Instance, most: float) -> None:
    """Up to about so many bundles. The blocks take turns, so that all get about as far."""
    settings, draws = solver.programs.settings, instance.tree.layout(2).draws.groups
    while (count := _count(splittings)) < most and not _are_done(splittings):
        for splitting in (each for each in splittings if not each.is_done):
            settings.clock.check()
            count -= splitting.bundles
            splitting.advance(solver)
            count += splitting.bundles
            cause = "the outcomes of the last stage make {} bundles or more"
            settings.limits.require("bundles", count, cause, draws[0].span if draws else instance.tree.span)
            settings.progress(Progress("bundles", 2, count))


def _claim(
    model: Structure, leaves: list[Splitting], search: Search, solver: NodeSolver, spare: NodeSolver
) -> Claim:
    settings, best = solver.programs.settings, search.best
    name = backend(settings.solver, "lp").name
    if best is None and search.bound == -math.inf:
        tree = witness(model, leaves, search.least_at_fault(solver), -math.inf)
        return Claim("infeasible", name, bound=-math.inf, tree=tree)
    is_done = _are_done(leaves)
    if best is None or (best.value == math.inf and not is_done):
        return Claim("limit", name, bound=search.bound)
    if best.value == math.inf:
        return Claim(
            "unbounded", name, None, math.inf, math.inf, tree=witness(model, leaves, best.taken, math.inf)
        )
    if (bundles := bundles_of(model.tables, leaves, best, solver, spare)) is None:
        return Claim("limit", name, bound=search.bound)
    value = best.reward + model.tables.discount * bundles.mean_reward
    status: Ending = "optimal" if search.closes(value, settings.gap) else "limit"
    claim = Claim(status, name, None, value, max(value, search.bound), tree=best.tree)
    leaf, limits = best.tree.layout(2), settings.limits
    size = bundles.outcomes * (1 + len(leaf.columns) + len(leaf.rows) + len(leaf.draws))
    are_few = size <= _MOST_LISTED and bundles.outcomes <= min(limits.listed_nodes, limits.outcomes)
    if are_few and is_done and status == "optimal":
        return _as_listed(claim, bundles, model.first)
    return replace(claim, policy=BundlePolicy(best.tree, settings, bundles))


def _as_listed(claim: Claim, bundles: BundledPlan, choices: FirstChoices) -> Claim:
    """With an ordinary plan: of the tree that was asked, if that has its table of combinations."""
    assert claim.tree is not None
    (root, last), first = listed(claim.tree, bundles), claim.tree.layout(1)
    assert first.listing.numbers is not None
    place = choices.place_of(ChoiceSubset(first.combinations, first.listing.numbers))
    plan = [replace(root, combination=np.array([place or 0])), last]
    return replace(claim, plan=plan, tree=claim.tree if place is None else None)
