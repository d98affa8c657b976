"""Dual solutions. One that is feasible for a node bounds every node of its family, in every state.

By weak duality, prices y on the rows give V(z) <= y . (row bounds - C z) + (r - y A) . (column bounds), each
price on the side that it favours. Nodes of a family differ only in those bounds.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mdsl.ir.arrays import Floats, Ints, distinct, rows_of, slices
from mdsl.methods.benders.cuts import Cuts
from mdsl.methods.benders.stage_data import StageData
from mdsl.runtime.clock import Clock

_POOL_NUMBERS = 2_000_000
_POOL_SIZE = 1000


@dataclass(frozen=True)
class Duals:
    """With the duals of the cuts added up, so that later cuts leave them valid."""

    rows: Floats  # [dual, row]
    pull: Floats  # [dual, outgoing state] the slope of the weighed cuts
    constant: Floats  # [dual] their intercept

    @staticmethod
    def of(data: StageData, cuts: Cuts, duals: Floats) -> Duals:
        """From a solver's duals of the node's rows and then of the cuts."""
        rows, of_cuts = np.hsplit(duals, [data.A.shape[0]])
        return Duals(rows, of_cuts @ cuts.slope, of_cuts @ cuts.intercept)

    def take(self, which: Ints) -> Duals:
        return Duals(self.rows[which], self.pull[which], self.constant[which])


def slopes(data: StageData, nodes: Ints, duals: Duals, rewarded: bool = True) -> Floats:
    """[point, state] how the bound of each point's dual moves with the state."""
    slope = -data.C.weighed(nodes, duals.rows)
    slope[:, data.carried] += duals.pull[:, : len(data.carried)]
    return slope + data.r_earlier.weighed(nodes, np.ones((len(nodes), 1))) if rewarded else slope


def intercepts(data: StageData, nodes: Ints, duals: Duals, rewarded: bool = True) -> Floats:
    """[point] the bound of each point's dual at state 0. Without `rewarded`, that of a phase-one dual."""
    priced = _priced_bounds(data, nodes, duals, _reduced_costs(data, nodes, duals, rewarded))
    return np.asarray(priced + rewarded * rows_of(data.q, nodes))


def _priced_bounds(data: StageData, nodes: Ints, duals: Duals, reduced: Floats) -> Floats:
    bound = duals.constant.copy()
    for prices, lower, upper in (
        (duals.rows, data.row_lower, data.row_upper),
        (reduced, data.lower, data.upper),
    ):
        bound += (prices * _finite(np.where(prices > 0, rows_of(upper, nodes), rows_of(lower, nodes)))).sum(
            axis=1
        )
    return np.asarray(bound)


def _reduced_costs(data: StageData, nodes: Ints, duals: Duals, rewarded: bool = True) -> Floats:
    reduced = rewarded * rows_of(data.r, nodes) - data.A.weighed(nodes, duals.rows)
    reduced[:, data.handed] += duals.pull[:, len(data.carried) :]
    return np.asarray(reduced)


def _finite(bounds: Floats) -> Floats:
    """A feasible dual has no price on an infinite bound, so that counts as 0."""
    return np.where(np.isfinite(bounds), bounds, 0.0)


class Pool:
    """The latest different duals of one family."""

    def __init__(self, data: StageData, node: Ints, duals: Duals) -> None:
        self.data, self.node, self.duals = data, node, duals  # `node` holds one member

    def add(self, new: Duals) -> None:
        old = self.duals
        rows, pull = np.vstack([new.rows, old.rows]), np.vstack([new.pull, old.pull])
        both = Duals(rows, pull, np.append(new.constant, old.constant))
        keys = [array.T.astype(np.float32) for array in (rows.round(9), pull.round(9), both.constant)]
        room = max(1, min(_POOL_SIZE, _POOL_NUMBERS // self.data.width))
        self.duals = both.take(distinct(len(rows), keys)[0][:room])

    def bound(self, nodes: Ints, state: Floats, clock: Clock) -> tuple[Floats, Floats]:
        """For each point, the value and slope of the dual that bounds it most tightly."""
        data, duals = self.data, self.duals
        member = np.repeat(self.node, len(duals.rows))
        prices = duals.rows, _reduced_costs(data, member, duals)
        by_side = [side(part, 0) for side in (np.minimum, np.maximum) for part in prices]
        coupled = np.unique(data.C.rows)
        # A bound is the member's at state 0, plus these rates times what `_differences` lists.
        rates = [side[:, varying] for side, varying in zip(by_side, data.varying, strict=True)]
        rate = np.hstack([*rates, -duals.rows[:, coupled], duals.pull[:, : len(data.carried)]]).T
        base = _priced_bounds(data, self.node, duals, prices[1])
        value, slope = np.zeros(len(nodes)), np.zeros_like(state)
        for part in slices(len(nodes), _POOL_NUMBERS // max(data.width, len(base))):
            clock.check()
            bounds = self._differences(nodes[part], state[part], coupled) @ rate + base
            value[part] = bounds.min(axis=1)
            slope[part] = slopes(data, nodes[part], duals.take(bounds.argmin(axis=1)))
        return value + data.given_reward(nodes, state, 1.0), slope

    def _differences(self, nodes: Ints, state: Floats, coupled: Ints) -> Floats:
        moved, members = [], np.append(self.node, nodes)
        for bounds, varying in zip(self.data.sides, self.data.varying, strict=True):
            finite = _finite(bounds[members[:, None] % len(bounds), varying])
            moved.append(finite[1:] - finite[0])
        return np.hstack([*moved, self.data.C.times(nodes, state)[:, coupled], state[:, self.data.carried]])
