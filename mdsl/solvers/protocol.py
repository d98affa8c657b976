"""What the methods ask of a solver."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Literal, Protocol, TypeAlias

from mdsl.ir.arrays import Bools, Floats
from mdsl.ir.linear import LinearProgram, Rows
from mdsl.runtime.clock import Clock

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


class Session(Protocol):
    """A program held by a solver, changed in place and solved again from where it stood."""

    def change(self, **arrays: Floats) -> None:
        """Replace whole arrays, named as in `Batch`. `values` covers the entries of the rows first loaded."""

    def add_rows(self, rows: Rows) -> None: ...

    def solve(
        self,
        clock: Clock,
        *,
        gap: float = 0.0,
        nodes: float = math.inf,
        start: Floats | None = None,
        watch: Watcher | None = None,
    ) -> Answer:
        """End as "limit" within about a second of the clock running out, or after so many `nodes` of search.

        Raise `SolverError` on a crash, or if no answer passes its tests.
        """

    def basis(self) -> Basis | None:
        """The optimal basis of the last LP solved, if this solver gives it."""

    def close(self) -> None: ...


class Backend(Protocol):
    @property
    def name(self) -> str: ...

    def load(self, program: LinearProgram, *, verbose: bool = False, safe: bool = False) -> Session:
        """`safe` trades speed for care: no presolve, tighter tolerances."""
