"""How far the optimum is from the value of another way to decide, which may have none."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from mdsl.errors import ModelError, SolverError
from mdsl.ir.tree import Tree
from mdsl.policy.solve_record import in_sense
from mdsl.runtime.clock import Stopped

STOPPED = "the time limit or an interrupt stopped a solve that it needs"
_ROUNDING = 1e-11


class NoFigure(Exception):
    """A figure has no value. The message says why."""


@dataclass(frozen=True)
class Difference:
    """How far the optimum is from another value, or why that is not known."""

    difference: float | None = None
    other: float | None = None  # in the model's own sense
    why_not: str | None = None


def difference_from(tree: Tree, optimum: float, other: Callable[[], float], *, better: bool) -> Difference:
    """Values are to be maximised. The other one cannot be on the wrong side but for the solver's gap."""
    try:
        value = other()
    except (NoFigure, SolverError) as cause:
        return Difference(why_not=str(cause))
    except Stopped:
        return Difference(why_not=STOPPED)
    except ModelError as error:
        return Difference(why_not=error.errors[0].message)
    difference = advantage(value, optimum) if better else advantage(optimum, value)
    return Difference(difference, in_sense(tree, value))


def advantage(higher: float, lower: float) -> float:
    difference = higher - lower
    return difference if difference > _ROUNDING * max(abs(higher), abs(lower)) else 0.0
