"""Dual solutions. One that is feasible for a pair bounds every pair of its family, in every state.

By weak duality, prices y on the rows give V(z) <= y . (row bounds - C z) + (r - y A) . (column bounds), each
price on the side that it favours. Pairs of a family differ only in those bounds.
"""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass

import numpy as np

from mdsl.cuts.stage_data import StageData
from mdsl.ir.arrays import Floats, Ints, distinct, finite_part, rows_of, slices
from mdsl.runtime.clock import checkpoint

_POOL_NUMBERS = 2_000_000
_POOL_SIZE = 1000
_AT_A_TIME = 200_000  # bounds


@dataclass(frozen=True)
class Duals:
    """With the duals of the cuts added up, so that later cuts leave them valid."""

    rows: Floats  # [dual, row]
    cut: Floats  # [dual, outgoing state and then 1] the slope and intercept of the weighed cuts

    def take(self, which: Ints) -> Duals:
        return Duals(self.rows[which], self.cut[which])


def slopes(data: StageData, pairs: Ints, prices: Floats, rewarded: Floats) -> Floats:
    """[point, state] how the bound of the rows' prices moves with the state.

    `rewarded` [point, 1] is 0 where they prove a program infeasible, and 1 elsewhere.
    """
    return data.r_earlier.weighed(pairs, rewarded) - data.C.weighed(pairs, prices)


def intercepts(data: StageData, pairs: Ints, duals: Duals, rewarded: Floats) -> Floats:
    """[point] the bound of each point's dual at state 0."""
    priced = _priced_bounds(data, pairs, duals, _reduced_costs(data, pairs, duals, rewarded))
    return np.asarray(priced + rewarded[:, 0] * rows_of(data.q, pairs))


def _priced_bounds(data: StageData, pairs: Ints, duals: Duals, reduced: Floats) -> Floats:
    """A feasible dual has no price on an infinite bound, so that counts as 0."""
    bound = duals.cut[:, -1].copy()
    for prices, lower, upper in (
        (duals.rows, data.row_lower, data.row_upper),
        (reduced, data.lower, data.upper),
    ):
        favoured = np.where(prices > 0, rows_of(upper, pairs), rows_of(lower, pairs))
        bound += (prices * finite_part(favoured)).sum(axis=1)
    return bound


def _reduced_costs(data: StageData, pairs: Ints, duals: Duals, rewarded: Floats | float = 1.0) -> Floats:
    reduced = rewarded * rows_of(data.r, pairs) - data.A.weighed(pairs, duals.rows)
    reduced[:, data.outgoing] += duals.cut[:, :-1]
    return np.asarray(reduced)


class Pool:
    """The latest different duals of one family.

    A bound is that of one member at state 0, plus the dual's rates times what `_differences` lists.
    """

    def __init__(self, data: StageData, member: Ints, duals: Duals) -> None:
        self._data, self._member, self._coupled = data, member, np.unique(data.C.rows)
        self._rates = self._rates_of(duals)  # [dual, difference and then 1]
        self._new = 0

    def afresh(self) -> Pool:
        """A copy with no `news`."""
        found = copy(self)
        found._new = 0
        return found

    @property
    def news(self) -> Floats:
        return self._rates[: self._new]

    def add(self, duals: Duals) -> None:
        new = self._rates_of(duals)
        self.add_rates(new[distinct(len(new), [new.round(9).T.astype(np.float32)])[0]])

    def add_rates(self, new: Floats) -> None:
        self._rates = np.vstack([new, self._rates])[: max(1, min(_POOL_SIZE, _POOL_NUMBERS // new.shape[1]))]
        self._new += len(new)

    def _rates_of(self, duals: Duals) -> Floats:
        data, member = self._data, np.repeat(self._member, len(duals.rows))
        reduced = _reduced_costs(data, member, duals)
        sides = [(side, prices) for side in (np.minimum, np.maximum) for prices in (duals.rows, reduced)]
        rates = [
            side(prices[:, varying], 0) for (side, prices), varying in zip(sides, data.varying, strict=True)
        ]
        base = _priced_bounds(data, self._member, duals, reduced)
        return np.column_stack([-duals.rows[:, self._coupled], *rates, base])

    @property
    def numbers(self) -> int:
        return self._rates.size

    def bound(self, pairs: Ints, state: Floats) -> tuple[Floats, Floats]:
        """For each point, the value and slope of the dual that bounds it most tightly."""
        data, value, slope = self._data, np.zeros(len(pairs)), np.zeros_like(state)
        rough = np.ascontiguousarray(self._rates.T, np.float32)  # any dual gives a true bound
        for part in slices(len(pairs), _AT_A_TIME // max(self._rates.shape)):
            checkpoint()
            differences = self._differences(pairs[part], state[part])
            best = self._rates[(differences.astype(np.float32) @ rough).argmin(axis=1)]
            prices = np.zeros((len(best), data.A.shape[0]))
            prices[:, self._coupled] = -best[:, : len(self._coupled)]
            value[part] = (best * differences).sum(axis=1)
            slope[part] = slopes(data, pairs[part], prices, np.ones((len(best), 1)))
        return value + data.given_reward(pairs, state, 1.0), slope

    def _differences(self, pairs: Ints, state: Floats) -> Floats:
        moved, members = [], np.append(self._member, pairs)
        for bounds, varying in zip(self._data.sides, self._data.varying, strict=True):
            finite = finite_part(bounds[members[:, None] % len(bounds), varying])
            moved.append(finite[1:] - finite[0])
        return np.column_stack(
            [self._data.C.times(pairs, state)[:, self._coupled], *moved, np.ones(len(pairs))]
        )
