"""What was asked of a solve and what it found, as plain data. Analyses and display work on these."""

from __future__ import annotations

import math
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mdsl.checking.plans import check
from mdsl.cuts.saved import SavedCuts
from mdsl.data.declared import Declared
from mdsl.errors import ModelError, SolverError
from mdsl.ir.arrays import Floats
from mdsl.ir.members import Member
from mdsl.ir.nodes import paths
from mdsl.ir.nodes.fixing import fixed
from mdsl.ir.nodes.tree import Tree
from mdsl.ir.plans.levels import first_across, levels_of
from mdsl.ir.plans.plan import Plan
from mdsl.methods.auto import Result, run
from mdsl.methods.catalog import CUT_METHOD, ITEM_METHOD
from mdsl.methods.protocol import Claim
from mdsl.runtime.clock import Clock, Stopped
from mdsl.runtime.history import BoundsInTime, History
from mdsl.runtime.settings import Settings
from mdsl.syntax.ast import Expr

if TYPE_CHECKING:
    from mdsl.policy.protocol import Decides

ENDED = ("optimal", "estimated")  # the statuses of a solve that found an answer


@dataclass(frozen=True)
class ModelSource:
    """Enough to compile a model again, with no table at hand."""

    name: str
    text: str | None  # None for SMPS
    data: Mapping[str, object] = field(default_factory=dict)  # as it was loaded, or as an expression
    smps: Sequence[Path | str] = ()  # the core, time and stoch files: where they are, or their text

    @property
    def written(self) -> dict[str, object]:
        return {name: value for name, value in self.data.items() if isinstance(value, Expr)}

    @property
    def loaded(self) -> dict[str, object]:
        return {name: value for name, value in self.data.items() if not isinstance(value, Expr)}


@dataclass(frozen=True)
class Request:
    """What the caller asked for: enough to solve a changed tree alike, and to say what was solved."""

    source: ModelSource
    data: Mapping[str, object]  # given by the caller
    folder: str | None  # of the tables
    fix: Mapping[str, object]
    method: str
    time_limit: float | None
    settings: Settings
    start: SavedCuts | None = None  # of an earlier solve of the same tree
    declared: Declared = field(default_factory=Declared)

    def solve(self, tree: Tree) -> SolveRecord:
        tree, began = fixed(tree, self.fix), time.perf_counter()
        method, history = self.method if self.start is None else CUT_METHOD, History(self.settings.progress)
        result = run(tree, method, replace(self.settings, progress=history), self.start)
        # The caller's callback belongs to this call alone, and may not pickle.
        kept = replace(self, settings=replace(self.settings, progress=Settings().progress))
        return replace(
            _record_of(tree, result, time.perf_counter() - began, kept), _history=tuple(history.points)
        )


@dataclass(frozen=True, eq=False)
class SolveRecord:
    """The fields of a `Solution`, which explains them."""

    status: str
    objective: float | None
    bound: float | None
    interval: tuple[float, float] | None
    paths: int | None
    simulated_mean: float | None
    method: str
    reason: str
    solver: str
    coupled: bool | None
    choices: dict[str, Member]
    variables: dict[str, float]
    seconds: float
    levels: list[dict[str, Any]]
    _asked: Tree = field(repr=False)  # what to solve again
    _claim: Claim = field(repr=False)
    _request: Request = field(repr=False)
    _history: tuple[BoundsInTime, ...] = field(default=(), repr=False)

    @property
    def _tree(self) -> Tree:
        """The one that the policy belongs to."""
        return self._claim.tree or self._asked

    @property
    def _plan(self) -> Plan | None:
        return self._claim.plan

    @property
    def _has_items(self) -> bool:
        return self.method == ITEM_METHOD and self._claim.has_policy

    @cached_property
    def _policy(self) -> Decides | None:
        return policy_of(self._asked, self._claim, self._request.settings)

    def _total_within(self, clock: Clock) -> dict[str, float] | None:
        """As `Solution.total`."""
        if (risk := self._asked.layout(1).total_risk) is None or self._policy is None:
            return None
        from mdsl.policy.simulation import mean_and_tail

        with suppress(Stopped, ModelError, SolverError), clock.in_force():  # the solve's own answer stands
            return mean_and_tail(self._policy, risk)
        return None


@dataclass(frozen=True)
class Alternative:
    """One combination of the root's choices in a `Comparison`, with the best that can follow it.

    choices, status, objective: as in a `Solution`, but the objective is None unless optimal or estimated.
    margin: how much worse it is than the best; None unless both have an objective.
    interval, bound: as in a `Solution`, if it is estimated.
    margin_range: if the margin is between estimates, the least and the most that it is between the optima.

    >>> second = model.compare().alternatives[1]  # see help(mdsl)
    >>> second.choices, second.status, second.objective, second.margin
    ({'advertise': 'no'}, 'optimal', 20.0, 20.0)
    """

    choices: dict[str, Member]
    status: str
    objective: float | None
    margin: float | None
    interval: tuple[float, float] | None = None
    bound: float | None = None
    margin_range: tuple[float, float] | None = None

    def to_dict(self) -> dict[str, Any]:
        """The fields, as `mdsl compare --json` prints them.

        >>> model.compare().alternatives[1].to_dict()["margin"]
        20.0
        """
        return asdict(self)


@dataclass(frozen=True)
class SweepRow:
    """The answer at one value of a `Sweep`, or at one combination of values.

    value: a number or a label; anything else as text. In a grid, all the values as one text.
    status, objective, choices, variables: as in a `Solution`, but only an optimal or estimated row has the
        last three.
    changed: whether the first decision differs from that of the last such row.
    interval, bound: as in a `Solution`, if the row is estimated.
    values: the value of each name that is swept.
    total: as in a `Solution`.

    >>> [(row.value, row.changed) for row in model.sweep("price", [1, 3]).rows]  # see help(mdsl)
    [(1, False), (3, True)]
    """

    value: int | float | str
    status: str
    objective: float | None
    choices: dict[str, Member]
    variables: dict[str, float]
    changed: bool
    interval: tuple[float, float] | None = None
    bound: float | None = None
    values: dict[str, int | float | str] = field(default_factory=dict, compare=False)
    total: dict[str, float] | None = None


@dataclass(frozen=True)
class ReplicationRecord:
    """The fields of `Replications`, which explains them."""

    status: str
    seeds: list[int]
    objectives: list[float | None]
    mean: float | None
    interval: tuple[float, float] | None
    confidence: float
    wins: list[tuple[dict[str, Member], int]]
    note: str | None
    choices: list[dict[str, Member]] = field(default_factory=list)


def in_sense(tree: Tree, value: float | None) -> float | None:
    """A value to be maximised, as the model's own objective reads."""
    if value is None or not math.isfinite(value):
        return None
    return (value if tree.maximize else -value) + 0.0


def _levels(tree: Tree, plan: Plan | None) -> list[dict[str, Any]]:
    if plan is None or first_across(tree) is None:
        return []
    return [
        {
            "constraint": levels.constraint.group.label(entry),
            "stage": levels.stage,
            "measure": "average" if levels.constraint.probability is None else "probability",
            "reached": float(f"{reached:.12g}") + 0.0,
            "relation": levels.constraint.relation,
            "required": float(f"{required:.12g}") + 0.0,
        }
        for levels in levels_of(tree, check(tree, plan, Clock(), detail=True))
        for entry, (reached, required) in enumerate(zip(levels.reached, levels.required, strict=True))
    ]


def ends_in_sense(tree: Tree, low: float, high: float) -> tuple[float, float]:
    """The same for a range of values. The lesser end stays first."""
    return (low + 0.0, high + 0.0) if tree.maximize else (0.0 - high, 0.0 - low)


def interval_of(tree: Tree, claim: Claim) -> tuple[float, float] | None:
    """It has no width where the value of a policy is exact, but not proven best."""
    if claim.estimate is not None:
        return ends_in_sense(tree, claim.estimate.low, claim.estimate.high)
    return ends_in_sense(tree, claim.objective, claim.objective) if claim.status == "estimated" else None


def policy_of(tree: Tree, claim: Claim, settings: Settings) -> Decides | None:
    """`tree` is the one that was asked."""
    if claim.plan is None:
        return claim.policy
    from mdsl.policy.forms.listed import ListedPolicy

    return ListedPolicy(claim.tree or tree, settings, claim.plan, claim.policy)


def variables_of(tree: Tree, stage: int, x: Floats) -> dict[str, float]:
    layout = tree.layout(stage)
    values = zip(layout.variables.labels, x.tolist(), layout.integer.tolist(), strict=False)
    return {label: float(round(value)) if whole else value + 0.0 for label, value, whole in values}


def _record_of(asked: Tree, result: Result, seconds: float, request: Request) -> SolveRecord:
    claim, choices, variables = result.claim, {}, {}
    tree = claim.tree or asked
    if (root := claim.first) is not None:
        choices = paths.chosen(tree, 1, int(root.combination[0]))
        variables = variables_of(tree, 1, root.x[0])
    estimate, interval = claim.estimate, interval_of(tree, claim)
    return SolveRecord(
        status=claim.status,
        objective=in_sense(tree, claim.objective),
        bound=in_sense(tree, claim.bound),
        interval=interval,
        paths=None if interval is None else estimate.count if estimate else 0,
        simulated_mean=in_sense(tree, estimate.mean) if estimate and not estimate.is_objective else None,
        method=result.method,
        reason=result.reason,
        solver=claim.solver,
        coupled=result.coupled,
        choices=choices,
        variables=variables,
        seconds=seconds,
        levels=_levels(tree, claim.plan),
        _asked=asked,
        _claim=claim,
        _request=request,
    )
