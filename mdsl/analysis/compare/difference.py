"""How far the optimum is from the value of another way to decide, which may have none."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from mdsl.errors import ModelError, SolverError
from mdsl.ir.nodes.tree import Tree
from mdsl.methods.protocol import Claim
from mdsl.methods.solve_record import in_sense
from mdsl.runtime.clock import Stopped

STOPPED = "the time limit or an interrupt stopped a solve that it needs"
UNDER_RISK = "the policy is too large to list, and no simulation gives a value under `risk`"
_NO_DIFFERENCE = 1e-11


class NoFigure(Exception):
    """A figure has no value. The message says why."""


@dataclass(frozen=True)
class Optimum:
    """To be maximised. If it is only estimated, it lies between the `ends`."""

    value: float
    ends: tuple[float, float] | None = None

    @staticmethod
    def of(claim: Claim) -> Optimum | None:
        """None unless the claim is optimal, or estimated with a value."""
        if claim.status != "estimated":
            return Optimum(claim.objective) if claim.status == "optimal" else None
        if claim.estimate is None:
            return Optimum(claim.objective, (claim.objective, claim.bound))
        return (
            Optimum(claim.objective, (claim.estimate.low, claim.bound))
            if claim.estimate.is_objective
            else None
        )

    @staticmethod
    def needed(claim: Claim) -> Optimum | None:
        """As `of`, for a figure that cannot do without the value of a feasible model."""
        if (found := Optimum.of(claim)) is None and claim.status == "estimated":
            raise NoFigure(UNDER_RISK)
        return found

    @property
    def span(self) -> tuple[float, float]:
        return self.ends or (self.value, self.value)

    def lead_range(self, other: Optimum) -> tuple[float, float] | None:
        """The least and the most by which it is above the other. None if neither is an estimate."""
        if self.ends is None and other.ends is None:
            return None
        return self.span[0] - other.span[1], self.span[1] - other.span[0]


@dataclass(frozen=True)
class Difference:
    """How far the optimum is from another value, or why that is not known."""

    difference: float | None = None
    other: float | None = None  # in the model's own sense
    why_not: str | None = None
    ends: tuple[float, float] | None = None  # of a difference between estimates


def difference_from(
    tree: Tree, optimum: Optimum, other: Callable[[], Optimum], *, better: bool
) -> Difference:
    """Values are to be maximised. The other one cannot be on the wrong side but for the solver's gap."""
    try:
        found = other()
    except (NoFigure, SolverError) as cause:
        return Difference(why_not=str(cause))
    except Stopped:
        return Difference(why_not=STOPPED)
    except ModelError as error:
        return Difference(why_not=error.errors[0].message)
    higher, lower = (found, optimum) if better else (optimum, found)
    ends = higher.lead_range(lower)
    ends = None if ends is None else (max(ends[0], 0.0), max(ends[1], 0.0))
    difference = advantage(higher.value, lower.value)
    return Difference(difference, in_sense(tree, found.value), ends=ends)


def advantage(higher: float, lower: float) -> float:
    difference = higher - lower
    return difference if difference > _NO_DIFFERENCE * max(abs(higher), abs(lower)) else 0.0
