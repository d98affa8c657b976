"""Units, in powers of two, in which the numbers of a program are near 1.

Each row, each continuous column and money is an item with an unknown exponent u. A coefficient a asks for

    log2 |a| + u[column] - u[row] = 0

and a constant does the same for its one item. Curtis and Reid (1972) solve this by least squares. Here the
loss grows only linearly far from zero, so that a big-M, a loose bound or a penalty is outvoted and stays
what it is. Restating an item in another unit moves its u by just that much: the result does not depend on
the units that the model was written in.
"""

from __future__ import annotations

import numpy as np

from mdsl.ir.arrays import Bools, Floats, Ints
from mdsl.runtime.clock import Clock

FIXED = 0  # the item whose unit is 1: that of constants, and of integer columns
LOW, HIGH = -7, 17  # numbers between these powers of two are ordinary

_TYPICAL = 4  # where constants are put: well above a solver's absolute tolerances
_RESIDUE, _NO_BOUND = 2.0**-48, 1e19  # a constant past these is likely rounding error, or infinity
_QUADRATIC = 2.0  # the residual up to which the loss is a square
_BOUND, _COST = 0.5, 0.02  # their votes, beside 1 for a coefficient or a right-hand side
_LOOSE = 0.5  # of a constant's vote, while it is too large: it may never bind
_NEGLIGIBLE, _TOLERABLE = 3, 6  # an exponent that is left at 0; and the same, if all others are too
_FARTHEST = 300  # so that products of units stay floats
_ROUNDS, _STEPS, _MOST_WORK = 10, 200, 2e7


class Balance:
    """Collects numbers with the items that they belong to. Zeros and infinities are passed over."""

    def __init__(self, items: int) -> None:
        self._count = items
        self._links: list[tuple[Ints, Ints, Floats, Floats]] = []  # from, to, log2 of the number, vote

    def coefficients(
        self, columns: Ints, rows: Ints | int, values: Floats, vote: Floats | float = 1.0
    ) -> None:
        kept = np.isfinite(values) & (values != 0)
        columns, rows, votes = np.broadcast_arrays(columns, rows, vote)
        self._links.append((columns[kept], rows[kept], np.log2(np.abs(values[kept])), votes[kept]))

    def costs(self, columns: Ints, money: int, values: Floats) -> None:
        self.coefficients(columns, money, values, _COST)

    def sides(self, rows: Ints, values: Floats, vote: float = 1.0) -> None:
        telling = np.where((np.abs(values) > _RESIDUE) & (rows != FIXED), values, 0.0)
        votes = np.where(np.abs(values) < _NO_BOUND, vote, _COST / 4)
        self.coefficients(np.full(len(rows), FIXED), rows, telling, votes)

    def bounds(self, columns: Ints, values: Floats) -> None:
        self.sides(columns, values, _BOUND)

    def exponents(self, clock: Clock) -> Ints:
        """[item] all zero if the numbers are good as they are."""
        if all(ordinary(sizes).all() for _, _, sizes, _ in self._links):
            return np.zeros(self._count, np.int64)
        found = np.rint(self._fitted(clock)[0].clip(-_FARTHEST, _FARTHEST)).astype(np.int64)
        return np.where((np.abs(found) > _NEGLIGIBLE) & (np.abs(found).max() > _TOLERABLE), found, 0)

    def misfits(self, clock: Clock) -> Floats:
        """[item] by how many powers of two its worst number stays away from 1 in the best units."""
        worst, residuals = np.zeros(self._count), self._fitted(clock)[1]
        np.maximum.at(worst, np.concatenate([link[1] for link in self._links]), np.abs(residuals))
        return worst

    def _fitted(self, clock: Clock) -> tuple[Floats, Floats]:
        """The exponents and the residuals, by reweighted least squares."""
        source, target, size, vote = (np.concatenate(part) for part in zip(*self._links, strict=True))
        constant = source == FIXED
        size = size - _TYPICAL * constant
        steps = int(np.clip(_MOST_WORK / (1 + len(size)), 3, _STEPS))
        exponents, weight = np.zeros(self._count), vote
        for _ in range(_ROUNDS):
            clock.check()
            residual = size + exponents[source] - exponents[target]
            move = _least_squares(source, target, residual, weight, self._count, steps)
            exponents += move
            residual = size + exponents[source] - exponents[target]
            if np.abs(move).max() < 0.3 and weight is not vote:
                break
            weight = vote * np.where(constant & (residual > 0), _LOOSE, 1) / np.abs(residual).clip(_QUADRATIC)
        return exponents, residual


def ordinary(sizes: Floats) -> Bools:
    return (sizes >= LOW) & (sizes < HIGH)


def _least_squares(
    source: Ints, target: Ints, size: Floats, weight: Floats, count: int, steps: int
) -> Floats:
    """The u that minimises the sum of `weight * (size + u[source] - u[target])^2`, by conjugate gradients."""

    def gathered(flow: Floats) -> Floats:
        total = np.bincount(target, flow, count) - np.bincount(source, flow, count)
        total[FIXED] = 0
        return total.astype(np.float64)

    degree = np.bincount(source, weight, count) + np.bincount(target, weight, count) + 1e-12
    found, left = np.zeros(count), gathered(weight * size)
    direction = left / degree
    norm = left @ direction
    for _ in range(steps):
        if np.abs(left / degree).max() < 1e-3:
            break
        image = gathered(weight * (direction[target] - direction[source]))
        step = norm / (direction @ image)
        found += step * direction
        left -= step * image
        norm, last = left @ (left / degree), norm
        direction = left / degree + norm / last * direction
    return found
