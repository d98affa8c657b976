"""A program as it was given, and as the solver sees it, kept in step through changes."""

from __future__ import annotations

import numpy as np

from mdsl.errors import Diagnostic, TooWide
from mdsl.ir.arrays import Floats
from mdsl.ir.balance import HIGH, LOW
from mdsl.ir.linear import LinearProgram, Rows
from mdsl.ir.tolerances import BOUND_SLACK
from mdsl.runtime.clock import Clock
from mdsl.solvers import scaling
from mdsl.solvers.engine import FlatProgram
from mdsl.solvers.scaling import Exponents

INFINITE = 1e20  # solvers read a larger bound as none
_FIELDS = ("lower", "upper", "values", "row_lower", "row_upper")
_LARGEST = np.finfo(float).max
# A band is the top 9 bits of a float's exponent: a factor of 16. Zero and infinity have the first and last.
_ORDINARY = np.isin(np.arange(512), [0, *range((1023 + LOW) // 4, (1023 + HIGH) // 4), 511])
_DUST_BANDS = (1023 + scaling.DUST) // 4
_NEAR = 3  # bands, by which a number may differ from those that the units were fitted to


def too_wide() -> TooWide:
    message = "the model's numbers span more orders of magnitude than a solver can hold"
    return TooWide([Diagnostic(message, None, "leave out bounds and big-Ms that only stand for infinity")])


class Scaled:
    """Fitting units is slow, so it is done only when a change brings magnitudes not met before.

    A row that is added gets a unit of its own, and never causes a new fit.
    """

    def __init__(self, program: LinearProgram) -> None:
        self.given = FlatProgram.copy_of(program)
        self.feasible_bounds = True
        self._integer = bool(self.given.integer.any())
        self._units: Exponents | None = None  # None leaves rows and columns as they are
        self._weight = 0  # the objective's unit
        self._source: FlatProgram | None = None  # `given`, as it was when `_program` was made
        self._program = self.given
        self._loaded = {name: len(getattr(self.given, name)) for name in _FIELDS}
        self._bands = np.zeros(512, np.bool_)  # that the scaled numbers have had
        self._met = _ORDINARY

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
            rows=np.append(old.rows, len(old.row_lower) + added.rows),
            columns=np.append(old.columns, added.columns),
            values=np.append(old.values, added.values),
            row_lower=np.append(old.row_lower, added.row_lower),
            row_upper=np.append(old.row_upper, added.row_upper),
        )
        units = self._units or Exponents(
            np.zeros(len(old.row_lower), np.int64), np.zeros(len(old.lower), np.int64)
        )
        own = scaling.fit_rows(added, units.columns)
        if self._units is not None or own.any():
            self._units = Exponents(np.append(units.rows, own), units.columns)

    def program(self, clock: Clock) -> FlatProgram:
        """The scaled program, with whole bounds on its integers. Unchanged arrays keep their identity."""
        if self._source is not self.given:
            self._apply()
        if (self._bands > self._met).any():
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
                bands = array[: self._loaded[name]].view(np.int64) >> 54 & 511
                self._bands[bands if name == "values" else bands[bands >= _DUST_BANDS]] = True
        if source is None or given.objective is not source.objective:
            objective = given.objective if units is None else np.ldexp(given.objective, units.columns)
            self._weight = scaling.fit_objective(objective)
            news["objective"] = np.ldexp(objective, self._weight) if self._weight else objective
            news["offset"] = given.offset * 2.0**self._weight
        self._source = given
        pattern = {"starts": given.starts, "rows": given.rows, "columns": given.columns}
        self._program = self._program._replace(**pattern, **news)  # type: ignore[arg-type]

    def _scale(self, name: str) -> Floats:
        given, units = self.given, self._units
        array: Floats = getattr(given, name)
        if self._integer and name in ("lower", "upper"):
            whole = np.ceil(array - BOUND_SLACK) if name == "lower" else np.floor(array + BOUND_SLACK)
            array = np.where(given.integer, whole, array)
        if units is None:
            return array
        if name == "values":
            return np.asarray(np.ldexp(array, units.rows[given.rows] + units.columns[given.columns]))
        return np.ldexp(array, -units.columns if name in ("lower", "upper") else units.rows)

    def _refit(self, clock: Clock) -> None:
        best = scaling.fit(self.given, clock)
        old = self._units or Exponents(np.zeros_like(best.rows), np.zeros_like(best.columns))
        if scaling.worth_changing(self._program, old, best):
            self._units, self._source, self._bands[:] = best, None, False
            self._apply()
        lower, upper = self._program.sides()
        if scaling.lost_entries(self._program).any() or has_huge(lower[lower > 0], upper[upper < 0]):
            raise too_wide()
        self._met = np.convolve(self._bands | _ORDINARY, np.ones(2 * _NEAR + 1), "same") > 0

    def _uncross(self) -> None:
        """Note bounds that nothing meets, and close those that only rounding has crossed."""
        program = self._program
        lower, upper = program.sides()
        worst = (np.maximum(lower, -_LARGEST / 2) - np.minimum(upper, _LARGEST / 2)).max(initial=0)
        self.feasible_bounds = bool(worst <= 1e-9)
        if worst > 0 and self.feasible_bounds:
            lower, width = np.minimum(lower, upper), len(program.lower)
            self._program = program._replace(lower=lower[:width], row_lower=lower[width:])
            self._source = None


def has_huge(*bounds: Floats) -> bool:
    """Whether a solver would read one of these finite bounds as none."""
    sizes = np.abs(np.concatenate(bounds))
    return bool(((sizes >= INFINITE) & (sizes < np.inf)).any())
