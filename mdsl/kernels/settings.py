"""What every method takes and returns."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field

from mdsl.errors import Diagnostic, SolverError
from mdsl.ir.plan import Plan
from mdsl.limits import Limits
from mdsl.runtime.clock import Clock
from mdsl.solvers.protocol import Status


@dataclass(frozen=True)
class Progress:
    """How far a solve has come. A figure that the method does not have is None."""

    method: str
    stage: int | None = None
    nodes_done: int | None = None
    seconds_left: float | None = None
    incumbent: float | None = None
    bound: float | None = None


def _ignore(progress: Progress) -> None:
    """Progress that nobody asked for."""


@dataclass(frozen=True)
class Settings:
    solver: str = "auto"
    gap: float = 1e-6  # relative, for the whole problem
    formulation: str = "hull"
    big_m: str = "lp"
    workers: int | None = None  # None: as many as pay
    scheduler: str | None = None
    verbose: bool = False
    safe: bool = False  # set for the second try, after an answer failed the check
    limits: Limits = field(default_factory=Limits)
    clock: Clock = field(default_factory=Clock)
    # Cheap to call often. Methods report values to be maximised; the driver restores the sense.
    progress: Callable[[Progress], None] = field(default_factory=lambda: _ignore)

    def portable(self) -> Settings:
        """What a worker process needs. The clock and the progress callback stay with the parent."""
        return Settings(self.solver, verbose=self.verbose, safe=self.safe, limits=self.limits)


@dataclass(frozen=True)
class Outcome:
    """A method's claim, not yet checked. Values are to be maximised."""

    status: Status
    solver: str
    plan: Plan | None = None  # present if optimal; at a limit, the best one known
    objective: float = -math.inf  # of the plan
    bound: float = math.inf
    runaway: Plan | None = None  # if unbounded: choices under which it is, where the method knows them


class Declined(Exception):
    """A method cannot take this model, or would be too slow at it. Another may."""

    def __init__(self, why: Diagnostic) -> None:
        super().__init__(why)
        self.why = why


class NumericalTrouble(SolverError):
    """The model's numbers defeated a method. Another may do better."""


def outcome_of(value: float, slack: float, plan: Plan, solver: str) -> Outcome:
    """For a root value, where -inf is infeasible and +inf unbounded."""
    if math.isinf(value):
        return (
            Outcome("unbounded", solver, None, value, value, plan)
            if value > 0
            else Outcome("infeasible", solver, None, value, value)
        )
    return Outcome("optimal", solver, plan, value, value + slack)


def within_gap(objective: float, bound: float, gap: float) -> bool:
    return bound - objective <= gap * abs(objective)
