"""Whether a solver's word on a linear program is proven by the numbers that come with it.

Rows and columns are alike here: each has a value, two bounds and a price. A row's price is its dual y, and
a column's is its reduced cost `c - y A`. By weak duality no feasible point is worth more than

    the sum of  price * (the bound that the price favours)

So an optimum is proven if that sum meets its value, and infeasibility if the sum is negative with c = 0
(Farkas). Every sum is measured against its own terms, so no verdict depends on units: what passes is exact
for a program whose numbers differ in the ninth digit (Oettli and Prager, 1964).
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from mdsl.ir.arrays import Floats
from mdsl.ir.tolerances import PROVEN_FLOOR, PROVEN_GAP, PROVEN_PRICE, ROUNDING, ROW_TOLERANCE
from mdsl.solvers.engine import FlatProgram

_ROW = 1e-7  # of its terms, by which a row may be missed
_NOISES = 1e-14, 1e-11, 1e-8  # of the largest in a vector: what may be a solver's noise about zero


def proven_optimum(program: FlatProgram, x: Floats, duals: Floats) -> tuple[Floats, Floats] | None:
    """The point within its bounds, and duals without noise that prove it optimal; or None."""
    if not np.isfinite(duals.sum()):
        return None
    x = np.minimum(np.maximum(x, program.lower), program.upper)
    point = _PrimalPoint(program, x)
    if len(point.missed()):
        return None
    return next(((x, y) for y in _denoised(duals, program) if not len(point.mispriced(y))), None)


def residuals(program: FlatProgram, x: Floats, duals: Floats) -> tuple[Floats, Floats]:
    """The violations and the wrong prices that keep a point from being a proven optimum."""
    point = _PrimalPoint(program, x)
    return point.missed(), point.mispriced(duals)


def is_feasible(program: FlatProgram, x: Floats) -> bool:
    return not len(_PrimalPoint(program, x).missed())


def nearly_feasible(program: FlatProgram, x: Floats, tolerance: float) -> bool:
    """By an absolute tolerance, as a solver's search judges."""
    point = _PrimalPoint(program, x)
    return bool((np.minimum(point.below, point.above) >= -tolerance - ROW_TOLERANCE * point.sizes()).all())


def proves_infeasible(program: FlatProgram, duals: Floats) -> bool:
    zero = np.zeros(len(program.objective))
    lower, upper = program.sides()
    for prices in (_prices(program, zero, y) for y in _denoised(duals, program)):
        terms = prices * np.where(prices == 0, 0.0, np.where(prices > 0, upper, lower))
        if -terms.sum() > PROVEN_PRICE * abs(terms.sum()) + 10 * ROUNDING * np.abs(terms).sum():
            return True
    return False


def proves_unbounded(program: FlatProgram, ray: Floats) -> bool:
    """Whether a feasible point gains without end along `ray`."""
    lower, upper = program.sides()
    ray = np.where(np.isinf(np.where(ray > 0, program.upper, program.lower)), ray, 0.0)
    for direction in _denoised(ray):
        point, gains = _PrimalPoint(program, direction), program.objective * direction
        blocked = np.isfinite(np.where(point.values > 0, upper, lower))
        stays = np.abs(point.values) <= PROVEN_PRICE * point.sizes()
        if (stays | ~blocked).all() and gains.sum() > PROVEN_PRICE * np.abs(gains).sum():
            return True
    return False


class _PrimalPoint:
    """The values of the columns and then the rows. Most tests pass without the sizes of their terms."""

    def __init__(self, program: FlatProgram, x: Floats) -> None:
        self.program, self.x, self._terms = program, x, program.values * x[program.columns]
        self.values = np.concatenate((x, np.bincount(program.rows, self._terms, len(program.row_lower))))
        lower, upper = program.sides()
        self.below, self.above = self.values - lower, upper - self.values  # the room on each side

    def sizes(self) -> Floats:
        rows = np.bincount(self.program.rows, np.abs(self._terms), len(self.program.row_lower))
        return np.concatenate((np.abs(self.x), rows))

    def missed(self) -> Floats:
        """Empty if none is."""
        room = np.minimum(self.below, self.above)
        if room.min() >= -PROVEN_FLOOR:
            return np.zeros(0)
        return np.asarray(-room[~(room >= -_ROW * self.sizes() - PROVEN_FLOOR)])

    def mispriced(self, duals: Floats) -> Floats:
        """The prices that favour a bound which their value does not rest on, if together they matter."""
        prices = _prices(self.program, self.program.objective, duals)
        room = np.where(prices > 0, self.above, self.below)
        wrong = np.flatnonzero((prices != 0) & (room > ROUNDING))
        if len(wrong):
            wrong = wrong[room[wrong] > ROUNDING * (1 + self.sizes()[wrong])]
        if not len(wrong):
            return prices[:0]
        gains, losses = self.program.objective * self.x, np.abs(prices[wrong]) * room[wrong]
        allowed = PROVEN_GAP * abs(gains.sum() + self.program.offset) + ROUNDING * np.abs(gains).sum()
        return (
            prices[:0]
            if losses.sum() <= allowed
            else np.abs(prices[wrong][~(losses <= allowed / len(wrong))])
        )


def _prices(program: FlatProgram, objective: Floats, duals: Floats) -> Floats:
    charges, width = program.values * duals[program.rows], len(objective)
    reduced = objective - np.bincount(program.columns, charges, width)
    sizes = np.abs(objective) + np.bincount(program.columns, np.abs(charges), width)
    return np.concatenate((np.where(np.abs(reduced) <= PROVEN_PRICE * sizes, 0.0, reduced), duals))


def _signed(program: FlatProgram, duals: Floats) -> Floats:
    """Without the duals that favour a bound which the row does not have."""
    return np.where(np.isinf(np.where(duals > 0, program.row_upper, program.row_lower)), 0.0, duals)


def _denoised(vector: Floats, priced: FlatProgram | None = None) -> Iterator[Floats]:
    """The vector, and then with more and more of its smallest entries zero. Any of them may be the proof."""
    vector = vector if priced is None else _signed(priced, vector)
    yield vector
    sizes = np.abs(vector)
    for noise in _NOISES:
        if (small := (sizes < noise * sizes.max(initial=0)) & (vector != 0)).any():
            vector = np.where(small, 0.0, vector)
            yield vector
