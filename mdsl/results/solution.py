"""What a solve returns."""

from __future__ import annotations

import math
import os
import time
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

from mdsl.ir import paths
from mdsl.ir.members import Member
from mdsl.ir.plan import Plan
from mdsl.ir.tree import Tree
from mdsl.kernels.settings import Settings
from mdsl.methods.driver import Result, run
from mdsl.runtime.clock import Clock

if TYPE_CHECKING:
    from mdsl.analysis.diagnosis.explanation import Explanation
    from mdsl.results.policy import Policy

_LEAST_PATIENCE = 20.0  # seconds, for an explanation


@dataclass(frozen=True)
class Request:
    """What the caller asked for: enough to solve a changed tree alike, and to say what was solved."""

    name: str
    text: str | None  # of the model
    data: Mapping[str, object]  # given by the caller
    folder: str | None  # of the tables
    fix: Mapping[str, object]
    method: str
    time_limit: float | None
    settings: Settings

    def solve(self, tree: Tree) -> Solution:
        began = time.perf_counter()
        result = run(tree, self.method, self.settings)
        # The caller's callback belongs to this call alone, and may not pickle.
        kept = replace(self, settings=replace(self.settings, progress=Settings().progress))
        return solution_of(tree, result, time.perf_counter() - began, kept)


@dataclass(frozen=True, eq=False)
class Solution:
    """The answer to a model. A number that is unknown or infinite is None."""

    status: str  # optimal, infeasible, unbounded or limit
    objective: float | None  # of the checked policy
    bound: float | None  # no policy is better
    method: str
    reason: str  # why that method
    solver: str
    coupled: bool | None
    choices: dict[str, Member]  # at the root
    variables: dict[str, float]  # at the root
    seconds: float
    _tree: Tree = field(repr=False)
    _plan: Plan | None = field(repr=False)
    _request: Request = field(repr=False)
    _runaway: Plan | None = field(repr=False)

    @cached_property
    def policy(self) -> Policy | None:
        """What to do at every node that is reached. None if no policy was found."""
        from mdsl.results.policy import Policy

        return None if self._plan is None else Policy((self._tree, self._plan), self._request.settings.limits)

    @cached_property
    def explanation(self) -> Explanation | None:
        """Why the model is infeasible or unbounded; None if it is neither. This takes more solves."""
        if self.status not in ("infeasible", "unbounded"):
            return None
        from mdsl.analysis.diagnosis.infeasible import explain_infeasible
        from mdsl.analysis.diagnosis.unbounded import explain_unbounded

        asked, patience = self._request.settings, max(_LEAST_PATIENCE, 10 * self.seconds)
        if self._request.time_limit is not None:
            patience = min(patience, max(1.0, self._request.time_limit - self.seconds))
        clock = Clock(time.monotonic() + patience, asked.clock.interrupt)
        settings = replace(asked, formulation="hull", gap=Settings.gap, clock=clock)
        if self.status == "infeasible":
            return explain_infeasible(self._tree, settings)
        return explain_unbounded(self._tree, self._runaway, bool(self.coupled), settings)

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write one HTML page that works offline. The margins over other first choices take more solves."""
        from mdsl.display.report.page import write_report

        write_report(self, path)

    def _repr_html_(self) -> str:
        from mdsl.display.notebook import solution_html

        return solution_html(self)

    def __getstate__(self) -> dict[str, Any]:
        """The plan is far smaller than the policy, which is made from it again."""
        return {name: value for name, value in vars(self).items() if name != "policy"}

    def to_dict(self) -> dict[str, Any]:
        """As `mdsl solve --json` prints it."""
        keys = (
            "status",
            "objective",
            "bound",
            "method",
            "reason",
            "solver",
            "coupled",
            "choices",
            "variables",
            "seconds",
        )
        explanation = self.explanation.to_dict() if self.explanation else None
        return {key: getattr(self, key) for key in keys} | {"explanation": explanation}


def in_sense(tree: Tree, value: float | None) -> float | None:
    """A value to be maximised, as the model's own objective reads."""
    if value is None or not math.isfinite(value):
        return None
    return (value if tree.maximize else -value) + 0.0


def solution_of(tree: Tree, result: Result, seconds: float, request: Request) -> Solution:
    outcome, layout = result.outcome, tree.layout(1)
    choices, variables = {}, {}
    if outcome.plan is not None:
        root = outcome.plan[0]
        choices = paths.chosen(tree, 1, int(root.combination[0]))
        values = zip(layout.columns.labels, root.x[0].tolist(), layout.integer.tolist(), strict=True)
        variables = {label: float(round(x)) if whole else x + 0.0 for label, x, whole in values}
    return Solution(
        status=outcome.status,
        objective=in_sense(tree, outcome.objective),
        bound=in_sense(tree, outcome.bound),
        method=result.method,
        reason=result.reason,
        solver=outcome.solver,
        coupled=result.coupled,
        choices=choices,
        variables=variables,
        seconds=seconds,
        _tree=tree,
        _plan=outcome.plan,
        _request=request,
        _runaway=outcome.runaway,
    )
