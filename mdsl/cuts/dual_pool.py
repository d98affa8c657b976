"""Duals that were found for one program, as bounds on others.

Programs with the same matrix A and rewards r, whose bounds are finite in the same places, form a *family*. By
weak duality, prices y on the rows that are feasible for one member bound every member, in every state z:

    value <= y . (row bounds - C z) + (r - y A) . (column bounds),   each price on the side that it favours

A *ray* is the same with r = 0. Where its sum is negative, the program is infeasible (Farkas).
"""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy

import numpy as np

from mdsl.ir.arrays import Floats, Ints, distinct, finite_part, slices
from mdsl.runtime.clock import checkpoint

_MOST_NUMBERS = 2_000_000
_AT_A_TIME = 200_000  # bounds

# Sides are, in this order, the lower bounds of the rows and of the columns, and then the upper ones.
Sides = Sequence[Floats]  # each [program or 1, position]


def priced_bounds(rows: Floats, columns: Floats, sides: Sides, constant: Floats) -> Floats:
    """[dual] its bound in the state 0. A feasible dual has no price on an infinite side."""
    for prices, lower, upper in ((rows, sides[0], sides[2]), (columns, sides[1], sides[3])):
        constant = constant + (prices * finite_part(np.where(prices > 0, upper, lower))).sum(axis=1)
    return constant


class DualPool:
    """The latest different duals of one family, each as its bound on one member and its prices.

    Only the prices of `rows` and `columns` are kept, so members may differ from that one in no others.
    """

    def __init__(self, member: Sides, rows: Ints, columns: Ints, most: int) -> None:
        self._member, self._rows, self._columns = member, rows, columns
        self.duals = np.zeros((0, len(rows) + len(columns) + 1))  # the newest first
        self._most, self._new = max(1, min(most, _MOST_NUMBERS // self.duals.shape[1])), 0

    def __len__(self) -> int:
        return len(self.duals)

    def afresh(self) -> DualPool:
        """A copy with no `news`."""
        found = copy(self)
        found._new = 0
        return found

    @property
    def news(self) -> Floats:
        return self.duals[: self._new]

    def add(self, rows: Floats, columns: Floats, constant: Floats, unless_known: bool = False) -> None:
        """From the prices [dual, row] and [dual, column], and what each dual adds to any bound."""
        bounds = priced_bounds(rows, columns, self._member, constant)
        known = self.duals[: len(self) * unless_known]
        both = np.vstack([known, np.column_stack([rows[:, self._rows], columns[:, self._columns], bounds])])
        first = distinct(len(both), [both.round(9).T.astype(np.float32)])[0]
        self.extend(both[first[first >= len(known)]])

    def extend(self, duals: Floats) -> None:
        self.duals, self._new = np.vstack([duals, self.duals])[: self._most], self._new + len(duals)

    def differing(self, sides: Sides) -> list[Ints]:
        """For each side, the positions at which some of these programs differ from the member."""
        return [
            np.flatnonzero((own != first).any(axis=0)) for own, first in zip(sides, self._member, strict=True)
        ]

    def tightest(
        self, sides: Sides, varying: Sequence[Ints], programs: Ints, coupled: Ints, used: Floats
    ) -> tuple[Floats, Floats]:
        """For some `programs` of these sides, the least bound, and [program, coupled row] its prices.

        `varying` holds all that is `differing`, and `used` [program, coupled row] is C z.
        """
        of_rows, of_columns = np.hsplit(self.duals[:, :-1], [len(self._rows)])
        kept = [(of_rows, self._rows), (of_columns, self._columns)] * 2
        favoured = (np.minimum, np.minimum, np.maximum, np.maximum)
        parts = (
            side(prices[:, np.searchsorted(places, own)], 0)
            for side, (prices, places), own in zip(favoured, kept, varying, strict=True)
        )
        rates = np.column_stack(
            [-of_rows[:, np.searchsorted(self._rows, coupled)], *parts, self.duals[:, -1]]
        )
        rough = np.ascontiguousarray(rates.T, np.float32)  # any dual gives a true bound
        bounds, prices = np.zeros(len(programs)), np.zeros_like(used)
        for part in slices(len(programs), _AT_A_TIME // max(rates.shape)):
            checkpoint()
            moves = (
                finite_part(side[programs[part, None] % len(side), own]) - finite_part(first[:, own])
                for side, first, own in zip(sides, self._member, varying, strict=True)
            )
            differences = np.column_stack([used[part], *moves, np.ones(len(used[part]))])
            best = rates[(differences.astype(np.float32) @ rough).argmin(axis=1)]
            bounds[part], prices[part] = (best * differences).sum(axis=1), -best[:, : len(coupled)]
        return bounds, prices
