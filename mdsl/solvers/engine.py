"""What a session asks of one solver library. Engines report; the session judges."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple, Protocol, TypeAlias

import numpy as np

from mdsl.ir.arrays import Bools, Floats, Ints, starts_of
from mdsl.ir.linear import LinearProgram, Rows, elastic
from mdsl.runtime.clock import Clock
from mdsl.solvers.protocol import Basis

# "quick" is bare branch and bound; "safe" has no presolve.
Style: TypeAlias = Literal["quick", "normal", "safe"]
_NOWHERE = np.zeros(0, np.int64)


class FlatProgram(NamedTuple):
    """A flat `LinearProgram`. No array is ever written to, so one that `is` another has not changed."""

    objective: Floats  # [column]
    lower: Floats  # [column]
    upper: Floats  # [column]
    integer: Bools  # [column]
    starts: Ints  # [row + 1]
    rows: Ints  # [entry]
    columns: Ints  # [entry]
    values: Floats  # [entry]
    row_lower: Floats  # [row]
    row_upper: Floats  # [row]
    offset: float

    @classmethod
    def copy_of(cls, program: LinearProgram) -> FlatProgram:
        objective, lower, upper = np.array([program.objective, program.lower, program.upper], float)
        integer, rows = np.array(program.integer, bool), _copied(program.rows)
        return cls._make([objective, lower, upper, integer, *rows, float(program.offset)])

    def unflattened(self) -> LinearProgram:
        rows = Rows(self.starts, self.columns, self.values, self.row_lower, self.row_upper)
        return LinearProgram(self.objective, self.lower, self.upper, self.integer, rows, self.offset)

    def with_rows(self, rows: Rows) -> FlatProgram:
        """With these rows in place of its own."""
        columns = self.objective, self.lower, self.upper, self.integer
        return FlatProgram._make([*columns, *_copied(rows), self.offset])

    @property
    def size(self) -> int:
        return len(self.objective) + len(self.row_lower) + len(self.values)

    def sides(self) -> tuple[Floats, Floats]:
        """The lower and the upper bounds of the columns and then the rows."""
        return np.concatenate((self.lower, self.row_lower)), np.concatenate((self.upper, self.row_upper))

    def activity(self, x: Floats) -> Floats:
        return np.bincount(self.rows, self.values * x[self.columns], len(self.row_lower)).astype(np.float64)

    def worth(self, x: Floats | None) -> float:
        return -math.inf if x is None else float(self.objective.dot(x)) + self.offset

    def with_slacks(self, rows: Ints, signs: Floats) -> FlatProgram:
        """The program of `elastic`."""
        starts = starts_of(np.bincount(np.append(self.rows, rows), minlength=len(self.row_lower)))
        return self._replace(**elastic(self._asdict(), rows, signs), starts=starts, offset=0.0)


def _copied(rows: Rows) -> list[Any]:
    pattern = [np.array(array, np.int64) for array in (rows.starts, rows.entry_rows(), rows.columns)]
    return pattern + [np.array(array, float) for array in (rows.values, rows.lower, rows.upper)]


class Verdict(NamedTuple):
    """A solver's word. "suspect" is an infeasibility that presolve may have caused, or that may be
    unboundedness; "unbounded" does not promise a feasible point."""

    status: Literal["optimal", "limit", "infeasible", "suspect", "unbounded", "failed"]
    x: Floats | None = None
    bound: float = math.inf
    duals: Floats | None = None  # of a linear optimum, or a ray of them that shows infeasibility


class Effort(NamedTuple):
    """When the search of an integer program may end."""

    gap: float = 0.0
    nodes: int = 2**31 - 1


# Hears of the incumbent, if it is new and the solver gives it out, of its value, and of the bound.
Report: TypeAlias = Callable[[Floats | None, float, float], None]


class Engine(Protocol):
    def run(
        self, program: FlatProgram, clock: Clock, effort: Effort, start: Floats | None, report: Report | None
    ) -> Verdict:
        """Solve `program`, which differs from the last at most in its numbers and by rows at the end."""

    def basis(self) -> Basis | None: ...

    def close(self) -> None: ...


def changed(old: Floats, new: Floats) -> Ints:
    """The positions of `old` where `new`, which may be longer, differs."""
    return _NOWHERE if old is new else (old != new[: len(old)]).nonzero()[0]


def changed_bounds(old: FlatProgram, new: FlatProgram) -> tuple[Ints, Ints]:
    """The rows of `old`, and the columns, that have a new bound."""
    rows = _either_changed(old.row_lower, old.row_upper, new.row_lower, new.row_upper)
    return rows, _either_changed(old.lower, old.upper, new.lower, new.upper)


def _either_changed(lower: Floats, upper: Floats, new_lower: Floats, new_upper: Floats) -> Ints:
    if lower is new_lower and upper is new_upper:
        return _NOWHERE
    return np.nonzero((lower != new_lower[: len(lower)]) | (upper != new_upper[: len(upper)]))[0]
