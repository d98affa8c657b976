"""Duals that were found for one leaf, as bounds on others.

Leaves with the same matrix A and rewards r form a *family*. By weak duality, any prices y on the rows bound
each of its members, whatever its bounds and whatever the root's variables z:

    value <= y . (row bounds - C z) + (r - y A) . (column bounds),   each price on the side that it favours

A *ray* is the same with r = 0. Where its sum is negative, the leaf is infeasible (Farkas).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mdsl.ir.arrays import Floats, by_segment, distinct, finite_part
from mdsl.kernels.batch import Batch

MOST_DUALS = 1500  # of one family
_MOST_NUMBERS = 4_000_000
_ZERO = 1e-9  # of its terms: a reduced cost that the solver's proof took for zero


@dataclass(frozen=True, eq=False)
class Prices:
    """The newest come first."""

    rows: Floats  # [dual, row]
    columns: Floats  # [dual, column]

    @staticmethod
    def none(leaves: Batch) -> Prices:
        return Prices(np.zeros((0, leaves.height)), np.zeros((0, leaves.width)))

    def __len__(self) -> int:
        return len(self.rows)

    def with_more(self, member: Batch, duals: Floats, are_rays: bool) -> Prices:
        """Itself if they are all known. `member` is a batch of one leaf of the family."""
        both = np.vstack([self.rows, duals])
        first = distinct(len(both), [both.round(9).T.astype(np.float32)])[0]
        if not len(new := both[first[first >= len(self)]]):
            return self
        order, reward = np.argsort(member.columns, kind="stable"), member.objective * (not are_rays)
        terms = new[:, member.rows[order]] * member.values[:, order]
        charges, sizes = (
            by_segment(np.add, own, member.columns[order], member.width) for own in (terms, np.abs(terms))
        )
        reduced = reward - charges
        reduced[np.abs(reduced) <= _ZERO * (sizes + np.abs(reward))] = 0
        most = max(1, min(MOST_DUALS, _MOST_NUMBERS // (member.height + member.width)))
        return Prices(np.vstack([new, self.rows])[:most], np.vstack([reduced, self.columns])[:most])

    def at_zero(self, leaves: Batch) -> Floats:
        """[leaf, dual] the bounds where z = 0; infinite where a price favours a side that has none."""
        found = np.zeros((leaves.size, len(self)))
        for prices, lower, upper in (
            (self.rows, leaves.row_lower, leaves.row_upper),
            (self.columns, leaves.lower, leaves.upper),
        ):
            for sign, side in ((1, upper), (-1, lower)):
                varies = (side != side[0]).any(axis=0)
                for own, values in ((varies, side), (~varies & (side[0] != 0), side[:1])):
                    if own.any():
                        found += _priced(sign * values[:, own], np.maximum(sign * prices[:, own], 0))
        return found


def _priced(values: Floats, rates: Floats) -> Floats:
    """[leaf, dual], for rates that are not negative."""
    found, endless = finite_part(values) @ rates.T, np.isinf(values)
    if endless.any():
        found[endless.astype(np.float64) @ rates.T > 0] = np.inf
    return np.asarray(found)


@dataclass(eq=False)
class Family:
    duals: Prices
    rays: Prices
