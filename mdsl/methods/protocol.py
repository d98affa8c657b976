"""What `auto` asks of a method, and what a method answers."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, wraps
from typing import TYPE_CHECKING, Literal, Protocol, TypeAlias

import numpy as np

from mdsl.beliefs.reach import has_many_beliefs
from mdsl.checking.plans import TOLERANCE, check, measure_of_total
from mdsl.checking.reached import CheckFailed
from mdsl.checking.worlds import verify_worlds
from mdsl.cuts.saved import SavedCuts
from mdsl.errors import Diagnostic
from mdsl.evaluation.hidden.revealing import PartialBeliefs, for_a_look, needs_scenarios
from mdsl.evaluation.wide_roots.first_choices import coupling_of
from mdsl.ir.graph.coupling import Coupling
from mdsl.ir.nodes.tree import Tree
from mdsl.ir.plans.levels import first_across, levels_of
from mdsl.ir.plans.plan import Estimate, Plan, PlanStage, Trace
from mdsl.kernels.graph import Graph
from mdsl.kernels.stages import Stage, Unfolded, unfolded_size
from mdsl.pricing.reach import fleet_for
from mdsl.runtime.clock import Clock
from mdsl.runtime.settings import Progress, Settings
from mdsl.solvers.protocol import Status

if TYPE_CHECKING:
    from mdsl.policy.protocol import Decides
    from mdsl.pricing.fleet import Fleet

# Seconds that the check takes, from its CPU time on plans of 800 to 300,000 points.
_CHECK_PER_STAGE, _CHECK_PER_EDGE, _CHECK_PER_NUMBER = 3e-3, 1e-6, 1e-7

Ending: TypeAlias = Status | Literal["estimated"]


class SolvePart(Protocol):
    """A checked claim for a part of a model: some of the first choices, or one item. It pickles."""

    def __call__(self, tree: Tree, settings: Settings, name: str = "auto", work: float = math.inf) -> Claim:
        """By the method of that `name`, which ends at "limit" after so many seconds of `work`."""


class Instance:
    """A tree to solve. What methods need to know of it is worked out once, and only if one asks."""

    def __init__(
        self,
        tree: Tree,
        settings: Settings,
        as_written: bool = False,
        start: SavedCuts | None = None,
        solve_part: SolvePart | None = None,
    ) -> None:
        self.tree, self.settings = tree, settings
        self.start = start  # the cuts of an earlier solve
        self.solve_part = solve_part  # None in a tree that is itself a part
        # A `cached_property` would make the solves of all threads wait for each other.
        self._coupling = cache(lambda: coupling_of(for_a_look(tree), settings.limits, settings.clock))
        self._fleet = cache(lambda: fleet_for(tree, settings.limits, settings.clock) if solve_part else None)
        self._has_many_beliefs = cache(lambda: has_many_beliefs(tree, settings.clock))
        self._graph = cache(lambda: Graph.of(tree, settings, as_written))
        self._unfolded = cache(lambda: unfolded_size(self.stages))

    def for_second_try(self, settings: Settings) -> Instance:
        """Origins may be what went wrong, if the variables have left them. Safe settings do without."""
        if not self._graph.cache_info().currsize or self.graph.units.origins is None:
            return self
        return Instance(self.tree, settings, start=self.start, solve_part=self.solve_part)

    @property
    def is_held(self) -> bool:
        """Whether the root has its table of combinations."""
        return self.tree.layout(1).listing.is_held

    @property
    def first_children(self) -> int:
        """The most that the root can have, over all its combinations."""
        return self.tree.layout(1).listing.count * max(1, self.tree.fan(1))

    @property
    def is_past_listing(self) -> bool:
        return not self.is_held or self.first_children > self.settings.limits.outcomes

    @property
    def fleet(self) -> Fleet | None:
        """Its items, if they put the model out of the reach of the exact methods."""
        return self._fleet()

    @property
    def needs_scenarios(self) -> bool:
        return needs_scenarios(self.tree)

    @property
    def has_many_beliefs(self) -> bool:
        return self.is_held and not self.needs_scenarios and not self.fleet and self._has_many_beliefs()

    @property
    def coupling(self) -> Coupling | None:
        return self.fleet.coupling if self.fleet else self._coupling()

    @property
    def graph(self) -> Graph:
        return self._graph()

    @property
    def stages(self) -> list[Stage]:
        return self.graph.stages

    @property
    def unfolded(self) -> Unfolded:
        return self._unfolded()


@dataclass(frozen=True)
class Cost:
    """An estimate from counts. A timer would make the choice of method differ from run to run."""

    seconds: float
    bytes: float
    is_least: bool = False  # the method learns only on its way what it costs, and whether it can finish


@dataclass(frozen=True)
class Claim:
    """A method's answer, not yet checked. Values are to be maximised."""

    status: Ending
    solver: str
    plan: Plan | None = None  # present if optimal; at a limit, the best one known
    objective: float = -math.inf  # of the plan
    bound: float = math.inf
    runaway: Plan | None = None  # if unbounded: choices under which it is, where the method knows them
    # In place of a plan, a policy of any other form; beside one, a policy for the nodes that the plan lacks.
    policy: Decides | None = None
    estimate: Estimate | None = None  # of that policy, if its exact value is not known
    tree: Tree | None = None  # that the plan belongs to, if it stands for the one that was asked
    unvalued: Decides | None = None  # at a limit with no policy: cuts that a later solve can start from

    @property
    def has_policy(self) -> bool:
        return self.first is not None

    @property
    def first(self) -> PlanStage | None:
        """Its first point is the decision of the root."""
        if plan := self.plan or (self.estimate.paths if self.estimate else None):
            return plan[0]
        return self.policy.root if self.policy else None

    @staticmethod
    def of_value(value: float, slack: float, plan: Plan, solver: str) -> Claim:
        """For a root value, where -inf is infeasible and +inf unbounded."""
        if value == math.inf:
            return Claim("unbounded", solver, None, value, value, plan)
        if value == -math.inf:
            return Claim("infeasible", solver, None, value, value)
        return Claim("optimal", solver, plan, value, value + slack)


def check_seconds(tree: Tree, plan: Plan, stage: int = 1, roots: int = 1) -> float:
    """About how long the check of a plan from `stage` on takes, if it had `roots` points at that stage."""
    work = sum(
        _CHECK_PER_EDGE * len(level.targets) + _CHECK_PER_NUMBER * len(level.x) * tree.width(own)
        for own, level in enumerate(plan, stage)
    )
    return _CHECK_PER_STAGE * len(plan) + work * roots / len(plan[0].x)


class Declined(Exception):
    """A method found, on its way, that it cannot take the model."""

    def __init__(self, why: Diagnostic) -> None:
        super().__init__(why)
        self.why = why


class Method(Protocol):
    """The module `method` of a folder in `mdsl.methods`."""

    REASON: str  # how it solves, in words for someone who has read no manual

    def refusal(self, instance: Instance) -> Diagnostic | None:
        """Why it cannot take the model, or None if it can."""

    def cost(self, instance: Instance) -> Cost:
        """For a model that it does not refuse."""

    def solve(self, instance: Instance, settings: Settings) -> Claim:
        """When the clock or the budget runs out, the claim is at "limit", or `Stopped` is raised."""


def across_refusal(instance: Instance, name: str) -> Diagnostic | None:
    """For a method that takes nodes apart, and so cannot hold them to a constraint across scenarios."""
    if (across := first_across(instance.tree)) is None:
        return None
    message = f"`{across.group.name}` binds scenarios together, which the {name} method cannot do"
    return Diagnostic(message, across.group.span, "use --method monolithic, or leave the choice to mdsl")


_Solve: TypeAlias = Callable[[Instance, Settings], Claim]


def in_fitted_units(solve: _Solve) -> _Solve:
    """For a `solve` that works on `Instance.stages`: its claim and its progress get the model's own units."""

    @wraps(solve)
    def converted(instance: Instance, settings: Settings) -> Claim:
        units, last = instance.graph.units, instance.tree.stages
        if units.are_as_written:
            return solve(instance, settings)

        def report(news: Progress) -> None:
            incumbent, bound = (value and value * units.money for value in (news.incumbent, news.bound))
            settings.progress(replace(news, incumbent=incumbent, bound=bound))

        def restored(plan: Plan | None) -> Plan | None:
            return plan and [
                replace(own, x=units.to_written(min(t, last), own.x)) for t, own in enumerate(plan, 1)
            ]

        claim = solve(instance, replace(settings, progress=report))
        if (estimate := claim.estimate) is not None:
            figures = {
                name: getattr(estimate, name) * units.money for name in ("mean", "low", "high", "rewards")
            }
            paths, *others = (restored(lot) or [] for lot in (estimate.paths, *estimate.other_paths))
            estimate = replace(estimate, paths=paths, other_paths=tuple(others), **figures)
        return replace(
            claim,
            plan=restored(claim.plan),
            objective=claim.objective * units.money,
            bound=claim.bound * units.money,
            runaway=restored(claim.runaway),
            estimate=estimate,
        )

    return converted


def verify(tree: Tree, claim: Claim, gap: float, clock: Clock) -> Trace:
    """Check the plan of a claim, and what the claim claims for it."""
    assert claim.plan is not None
    trace = check(tree, claim.plan, clock)
    if isinstance(tree, PartialBeliefs) and tree.hidden_product:
        verify_worlds(tree, trace, clock)
    for levels in levels_of(tree, trace) if first_across(tree) else ():
        if len(broken := np.flatnonzero(levels.shortfall > TOLERANCE)):
            label = levels.constraint.group.label(int(broken[0]))
            raise CheckFailed(f"`{label}` is violated at stage {levels.stage}")
    if (risk := tree.layout(1).total_risk) and risk.is_averse:
        trace[0].value[0] = measure_of_total(risk, trace)
    require_as_claimed(tree, claim, float(trace[0].value[0]), float(trace[0].gross[0]), gap)
    return trace


def require_as_claimed(tree: Tree, claim: Claim, value: float, gross: float, gap: float) -> None:
    """`value` is that of the claim's policy, and `gross` the same with no term negative."""
    sense, noise = 1 if tree.maximize else -1, TOLERANCE * gross
    if value < claim.objective - noise or value > claim.bound + noise:
        told = f"{sense * claim.objective:.9g} with the bound {sense * claim.bound:.9g}"
        raise CheckFailed(f"the policy is worth {sense * value:.9g}, but the solver claims {told}")
    if claim.status == "optimal" and not claim.bound - value <= gap * abs(value) + noise:
        raise CheckFailed(
            f"the policy is worth {sense * value:.9g}, far from the bound {sense * claim.bound:.9g}"
        )
