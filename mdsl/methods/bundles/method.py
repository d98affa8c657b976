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
from mdsl.kernels.node_problems import NodeSolver
from mdsl.kernels.programs import Programs
from mdsl.methods.bundles.policy import bundles_of, listed
from mdsl.methods.bundles.search import Search
from mdsl.methods.bundles.splitting import Splitting
from mdsl.methods.bundles.structure import Structure, structure_of
from mdsl.methods.bundles.witness import witness
from mdsl.methods.protocol import Claim, Cost, Ending, Instance
from mdsl.runtime.clock import Clock, Stopped
from mdsl.runtime.settings import Progress, Settings
from mdsl.solvers.registry import backend

REASON = "outcomes that share a decision are solved as one, and the first choices are searched"

_MOST_LISTED = 5_000_000  # numbers in the leaves of a policy that lists each outcome
_FEW_OUTCOMES, _MANY_CHOICES = 1000, 12
_FOR_SPLITTING = 0.8  # of a time limit
_OVERTIME, _SPARE = 0.4, 0.1  # seconds past the time limit: to find a policy, and to improve it
_CHECK_PER_BUNDLE = 1e-4  # seconds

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
    model, clock = _structure(instance), settings.clock
    clock.check()
    early, leaves = (
        [Splitting(own, model.tables.factors) for own in each] for each in (model.early, model.leaves)
    )
    with suppress(Stopped), _solver(settings, clock.within(_FOR_SPLITTING * clock.remaining)) as solver:
        _split(early + leaves, solver, instance)
    clock.reserved = min(_CHECK_PER_BUNDLE * _count(leaves), clock.remaining / 2)
    with _solver(settings, _overtime(clock, _OVERTIME) if clock.expired else clock) as solver:
        search = Search(model.first, model.tables, model.root, early, leaves)
        with suppress(Stopped):
            search.guess(solver)

    def report(incumbent: float, bound: float) -> None:
        is_exact = all(splitting.is_done for splitting in leaves)
        settings.progress(
            Progress("bundles", 1, _count(leaves), None, incumbent if is_exact else None, bound)
        )

    with suppress(Stopped), _solver(settings, clock) as solver:
        clock.check()
        search.run(solver, report)
    with (
        _solver(settings, _overtime(clock, _OVERTIME)) as solver,
        _solver(settings, _overtime(clock, _SPARE)) as spare,
    ):
        search.conclude(solver)
        return _claim(model, leaves, search, solver, spare)


def _overtime(clock: Clock, seconds: float) -> Clock:
    """After an interrupt it counts from now."""
    return clock.overtime(seconds).within(seconds) if clock.interrupt.is_set() else clock.overtime(seconds)


@contextmanager
def _solver(settings: Settings, clock: Clock) -> Iterator[NodeSolver]:
    with closing(Programs(replace(settings, clock=clock), 0.0)) as programs, clock.in_force():
        yield NodeSolver(programs)


def _count(splittings: list[Splitting]) -> int:
    return sum(splitting.bundles for splitting in splittings)


def _split(splittings: list[Splitting], solver: NodeSolver, instance: Instance) -> None:
    """The blocks take turns, so that a time limit finds them all about as far."""
    settings, draws = solver.programs.settings, instance.tree.layout(2).draws.groups
    while waiting := [splitting for splitting in splittings if not splitting.is_done]:
        count = _count(splittings)
        for splitting in waiting:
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
    is_done = all(splitting.is_done for splitting in leaves)
    if best is None or (best.value == math.inf and not is_done):
        return Claim("limit", name, bound=search.bound)
    if best.value == math.inf:
        return Claim(
            "unbounded", name, None, math.inf, math.inf, tree=witness(model, leaves, best.taken, math.inf)
        )
    if (bundles := bundles_of(model.tables, leaves, best, solver, spare)) is None:
        return Claim("limit", name, bound=search.bound)
    value = best.reward + model.tables.discount * bundles.mean_reward
    status: Ending = "optimal" if is_done and search.is_within(settings.gap) else "limit"
    claim, leaf = (
        Claim(status, name, None, value, max(value, search.bound), tree=best.tree),
        best.tree.layout(2),
    )
    size = bundles.outcomes * (1 + len(leaf.columns) + len(leaf.rows) + len(leaf.draws))
    if (
        size <= _MOST_LISTED
        and bundles.outcomes <= min(settings.limits.listed_nodes, settings.limits.outcomes)
        and status == "optimal"
    ):
        return replace(claim, plan=listed(best.tree, bundles))
    return replace(claim, bundles=bundles)
