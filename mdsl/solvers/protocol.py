"""What a solver gives back to the methods."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Literal, Protocol, TypeAlias

from mdsl.ir.arrays import Bools, Floats

Status: TypeAlias = Literal["optimal", "infeasible", "unbounded", "limit"]


@dataclass(frozen=True)
class Answer:
    """One solve. "unbounded" means feasible and unbounded: never "infeasible or unbounded"."""

    status: Status
    x: Floats | None  # [column] the best point known
    objective: float  # of x; -inf with no point; +inf if unbounded
    bound: float  # no feasible point is better
    duals: Floats | None = None  # [row] at an LP's optimum: objective gained per unit of row bound


NO_ANSWER = Answer("limit", None, -math.inf, math.inf)
INFEASIBLE = Answer("infeasible", None, -math.inf, -math.inf)


@dataclass(frozen=True)
class Basis:
    basic_columns: Bools  # [column]
    basic_rows: Bools  # [row] the rows whose slack is basic


class Watcher(Protocol):
    def __call__(self, incumbent: float, bound: float) -> None: ...
