"""The duals of the programs of a stage, and the bounds that they give in any state."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mdsl.cuts.dual_pool import DualPool, priced_bounds
from mdsl.cuts.stage_data import StageData
from mdsl.ir.arrays import Floats, Ints, Parallel, rows_of

_POOL_SIZE = 1000


@dataclass(frozen=True)
class Duals(Parallel):
    """With the duals of the cuts added up, so that later cuts leave them valid."""

    rows: Floats  # [dual, row]
    cut: Floats  # [dual, outgoing state and then 1] the slope and intercept of the weighed cuts


def slopes(data: StageData, pairs: Ints, prices: Floats, rewarded: Floats) -> Floats:
    """[point, state] how the bound of the rows' prices moves with the state.

    `rewarded` [point, 1] is 0 where they prove a program infeasible, and 1 elsewhere.
    """
    return data.r_earlier.weighed(pairs, rewarded) - data.C.weighed(pairs, prices)


def intercepts(data: StageData, pairs: Ints, duals: Duals, rewarded: Floats) -> Floats:
    """[point] the bound of each point's dual at state 0."""
    sides = [rows_of(side, pairs) for side in data.sides]
    priced = priced_bounds(duals.rows, _reduced_costs(data, pairs, duals, rewarded), sides, duals.cut[:, -1])
    return np.asarray(priced + rewarded[:, 0] * rows_of(data.q, pairs))


def _reduced_costs(data: StageData, pairs: Ints, duals: Duals, rewarded: Floats | float = 1.0) -> Floats:
    reduced = rewarded * rows_of(data.r, pairs) - data.A.weighed(pairs, duals.rows)
    reduced[:, data.outgoing] += duals.cut[:, :-1]
    return np.asarray(reduced)


def pool_of(data: StageData, member: Ints, duals: Duals) -> DualPool:
    """For the family of one pair, with its first dual."""
    rows = np.unique(np.concatenate([data.coupled, *data.varying[::2]]))
    sides = [rows_of(side, member) for side in data.sides]
    add_duals(pool := DualPool(sides, rows, np.union1d(*data.varying[1::2]), _POOL_SIZE), data, member, duals)
    return pool


def add_duals(pool: DualPool, data: StageData, pairs: Ints, duals: Duals) -> None:
    pool.add(duals.rows, _reduced_costs(data, pairs, duals), duals.cut[:, -1])


def pooled_bounds(pool: DualPool, data: StageData, pairs: Ints, state: Floats) -> tuple[Floats, Floats]:
    """For each point, the value and slope of the dual that bounds it most tightly."""
    prices, used = np.zeros((len(pairs), data.A.shape[0])), data.C.times(pairs, state)[:, data.coupled]
    value, prices[:, data.coupled] = pool.tightest(data.sides, data.varying, pairs, data.coupled, used)
    return value + data.given_reward(pairs, state, 1.0), slopes(data, pairs, prices, np.ones((len(pairs), 1)))
