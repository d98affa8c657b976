"""A program as it was given, and as the solver sees it, kept in step through changes."""

from __future__ import annotations

import numpy as np

from mdsl.errors import ModelError, fault
from mdsl.ir.arrays import Floats
from mdsl.ir.linear import LinearProgram, Rows
from mdsl.runtime.clock import Clock
from mdsl.solvers import scaling
from mdsl.solvers.engine import FlatProgram
from mdsl.solvers.scaling import Units

INFINITE = 1e20  # solvers read a larger bound as none
_FIELDS = ("lower", "upper", "values", "row_lower", "row_upper")
_LARGEST = np.finfo(float).max
# A band is the top 9 bits of a float's exponent: a factor of 16. Zero and infinity have the first and last.
_ORDINARY = {0, *range((1023 + scaling.LOW) // 4, (1023 + scaling.HIGH) // 4), 511}


def too_wide() -> ModelError:
    return fault(
        "the model's numbers span more orders of magnitude than a solver can hold",
        hint="leave out bounds that only stand for infinity, and use units of similar size",
    )


class Scaled:
    """Fitting units is slow, so it is done only when a change brings magnitudes not met before."""

    def __init__(self, program: LinearProgram) -> None:
        self.given = FlatProgram.copy_of(program)
        self.feasible_bounds = True
        self._integer = bool(self.given.integer.any())
        self._units: Units | None = None  # None leaves rows and columns as they are
        self._weight = 0  # the objective's unit
        self._source: FlatProgram | None = None  # `given`, as it was when `_program` was made
        self._program = self.given
        self._bands = dict.fromkeys(_FIELDS, b"")
        self._met: set[tuple[bytes, ...]] = set()

    def change(self, **arrays: Floats) -> None:
        copies = {name: np.array(array, float) for name, array in arrays.items()}
        if "values" in copies and len(copies["values"]) < len(self.given.values):
            copies["values"] = np.append(copies["values"], self.given.values[len(copies["values"]) :])
        for name, array in copies.items():
            if array.shape != getattr(self.given, name).shape:
                raise ValueError(f"`{name}` has shape {array.shape}, not {getattr(self.given, name).shape}")
        self.given = self.given._replace(**copies)  # type: ignore[arg-type]

    def add_rows(self, rows: Rows) -> None:
        old, added = self.given, self.given.with_rows(rows)
        self.given = old._replace(
            starts=np.append(old.starts, added.starts[1:] + old.starts[-1]),
            columns=np.append(old.columns, added.columns),
            values=np.append(old.values, added.values),
            row_lower=np.append(old.row_lower, added.row_lower),
            row_upper=np.append(old.row_upper, added.row_upper),
        )
        if self._units is not None:
            columns = self._units.columns
            self._units = Units(np.append(self._units.rows, scaling.fit_rows(added, columns)), columns)

    def program(self, clock: Clock) -> FlatProgram:
        """The scaled program, with whole bounds on its integers. Unchanged arrays keep their identity."""
        if self._source is not self.given:
            self._apply()
        if tuple(self._bands.values()) not in self._met:
            self._refit(clock)
        self._uncross()
        return self._program

    def point(self, x: Floats) -> Floats:
        return x if self._units is None else np.ldexp(x, self._units.columns)

    def scaled_point(self, x: Floats) -> Floats:
        return x if self._units is None else np.ldexp(x, -self._units.columns)

    def value(self, value: float) -> float:
        return float(value * 2.0**-self._weight)

    def duals(self, duals: Floats) -> Floats:
        if self._units is None:
            return duals * 2.0**-self._weight if self._weight else duals
        return np.ldexp(duals, self._units.rows - self._weight)

    def _apply(self) -> None:
        given, source, units = self.given, self._source, self._units
        news: dict[str, Floats | float] = {}
        for name in _FIELDS:
            if source is None or getattr(given, name) is not getattr(source, name):
                array = news[name] = self._scale(name)
                self._bands[name] = np.bincount(array.view(np.int64) >> 54 & 511).nonzero()[0].tobytes()
        if source is None or given.objective is not source.objective:
            objective = given.objective if units is None else np.ldexp(given.objective, units.columns)
            self._weight = scaling.fit_objective(objective)
            news["objective"] = np.ldexp(objective, self._weight) if self._weight else objective
            news["offset"] = given.offset * 2.0**self._weight
        self._source = given
        self._program = self._program._replace(starts=given.starts, columns=given.columns, **news)  # type: ignore[arg-type]

    def _scale(self, name: str) -> Floats:
        given, units = self.given, self._units
        array: Floats = getattr(given, name)
        if self._integer and name in ("lower", "upper"):
            whole = np.ceil(array - 1e-9) if name == "lower" else np.floor(array + 1e-9)
            array = np.where(given.integer, whole, array)
        if units is None:
            return array
        if name == "values":
            return np.asarray(np.ldexp(array, units.rows[given.entry_rows()] + units.columns[given.columns]))
        return np.ldexp(array, -units.columns if name in ("lower", "upper") else units.rows)

    def _refit(self, clock: Clock) -> None:
        if not _ORDINARY.issuperset(np.frombuffer(b"".join(self._bands.values()), np.intp).tolist()):
            best = scaling.fit(self.given, clock)
            old = self._units or Units(np.zeros_like(best.rows), np.zeros_like(best.columns))
            if scaling.worth_changing(self._program, old, best):
                self._units, self._source = best, None
                self._apply()
                self._met.clear()
            program = self._program
            lower, upper = (
                np.append(program.lower, program.row_lower),
                np.append(program.upper, program.row_upper),
            )
            if scaling.lost_entries(program).any() or has_huge(lower[lower > 0], upper[upper < 0]):
                raise too_wide()
        self._met.add(tuple(self._bands.values()))

    def _uncross(self) -> None:
        """Note bounds that nothing meets, and close those that only rounding has crossed."""
        program = self._program
        lower, upper = (program.lower, program.row_lower), (program.upper, program.row_upper)
        excess = np.maximum(np.concatenate(lower), -_LARGEST / 2) - np.minimum(
            np.concatenate(upper), _LARGEST / 2
        )
        worst = excess.max(initial=0)
        self.feasible_bounds = bool(worst <= 1e-9)
        if worst > 0 and self.feasible_bounds:
            self._program = program._replace(
                lower=np.minimum(lower[0], upper[0]), row_lower=np.minimum(lower[1], upper[1])
            )
            self._source = None


def has_huge(*bounds: Floats) -> bool:
    """Whether a solver would read one of these finite bounds as none."""
    sizes = np.abs(np.concatenate(bounds))
    return bool(((sizes >= INFINITE) & (sizes < np.inf)).any())
