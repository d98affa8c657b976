"""What `auto` asks of a method, and what a method answers."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

from mdsl.errors import Diagnostic
from mdsl.ir.coupling import Coupling, first_coupling
from mdsl.ir.graph import layers
from mdsl.ir.plan import Plan
from mdsl.ir.tree import Tree
from mdsl.kernels.stages import Stage, Unfolded, stages_of, unfolded_size
from mdsl.runtime.settings import Settings
from mdsl.solvers.protocol import Status

# Seconds that the check takes, from its CPU time on plans of 800 to 300,000 points.
_CHECK_PER_STAGE, _CHECK_PER_EDGE, _CHECK_PER_NUMBER = 7e-3, 1e-6, 1e-7


@dataclass(frozen=True)
class Instance:
    """A tree to solve. What methods need to know of it is worked out once, and only if one asks."""

    tree: Tree
    settings: Settings

    @cached_property
    def coupling(self) -> Coupling | None:
        return first_coupling(self.tree, self.settings.limits, self.settings.clock)

    @cached_property
    def stages(self) -> list[Stage]:
        """The whole merged graph."""
        return stages_of(self.tree, list(layers(self.tree, self.settings.limits, self.settings.clock)))

    @cached_property
    def unfolded(self) -> Unfolded:
        return unfolded_size(self.stages)


@dataclass(frozen=True)
class Cost:
    """An estimate from counts. A timer would make the choice of method differ from run to run."""

    seconds: float
    bytes: float


@dataclass(frozen=True)
class Claim:
    """A method's answer, not yet checked. Values are to be maximised."""

    status: Status
    solver: str
    plan: Plan | None = None  # present if optimal; at a limit, the best one known
    objective: float = -math.inf  # of the plan
    bound: float = math.inf
    runaway: Plan | None = None  # if unbounded: choices under which it is, where the method knows them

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
        _CHECK_PER_EDGE * len(level.successor) + _CHECK_PER_NUMBER * len(level.x) * tree.width(own)
        for own, level in enumerate(plan, stage)
    )
    return _CHECK_PER_STAGE * len(plan) + work * roots / len(plan[0].x)


class Declined(Exception):
    """A method found, on its way, that it cannot take the model or would be too slow at it."""

    def __init__(self, why: Diagnostic) -> None:
        super().__init__(why)
        self.why = why


class Method(Protocol):
    """The module `method` of a folder in `mdsl.methods`."""

    REASON: str  # why `auto` would take it

    def refusal(self, instance: Instance) -> Diagnostic | None:
        """Why it cannot take the model, or None if it can."""

    def cost(self, instance: Instance) -> Cost:
        """For a model that it does not refuse."""

    def solve(self, instance: Instance, settings: Settings) -> Claim:
        """It may raise `Declined`, or `Stopped` if it has nothing to show when the clock runs out."""
