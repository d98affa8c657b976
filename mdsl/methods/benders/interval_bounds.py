"""Bounds between the points of a grid, for nodes whose state is one number.

Each leaf of a node is concave, so between two states it lies under both its tangents there, and within its
limits. The highest points of those pieces give each interval a tent: two lines from its ends that clear them.
"""

from __future__ import annotations

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from mdsl.cuts.branch_and_bound import SearchNodes, branch_and_bound, options
from mdsl.cuts.subproblems import Subproblems
from mdsl.cuts.value_function import EDGE
from mdsl.ir.arrays import Floats, Ints, distinct, runs, starts_of
from mdsl.kernels.compiled.broken_lines import END, OPTION, STATE, WHOLE, pitch_tents
from mdsl.kernels.compiled.loading import run

# `grid + 1j * state`, sorted. numpy orders such numbers by grid, and then by state.
Points: TypeAlias = NDArray[np.complex128]

# Seconds that are charged to the budget, and the factor for loops that are not compiled.
_PER_ROUND, _PER_LEAF, _PER_TERM, _UNCOMPILED = 4e-4, 2e-7, 1e-7, 200


def span(points: Points, grid: Ints) -> tuple[Ints, Ints]:
    """The positions of the first and the last point of each grid."""
    return points.real.searchsorted(grid), points.real.searchsorted(grid, side="right") - 1


class Tangents:
    """The solved leaves of some nodes, each on one grid. An option is a node's pair with one cell."""

    def __init__(self, stage: Subproblems, node: Ints, grid: Ints, grids: Points) -> None:
        self._stage, self._grid = stage, grid
        owner, pair, cell = options(stage, node)
        (lower, upper), (first, last) = stage.reach(pair, cell), span(grids, grid)
        lower = np.maximum(lower[:, 0], grids.imag[first][owner])
        upper = np.minimum(upper[:, 0], grids.imag[last][owner])
        kept = np.flatnonzero(lower <= upper + _room(upper))
        self._owner, self._pair, self._cell = owner[kept], pair[kept], cell[kept]
        lower, upper, own = np.minimum(lower, upper)[kept], upper[kept], grid[self._owner]
        self._lowest, self._is_point = own + 1j * lower, lower == upper
        self._inside = own + 1j * (lower + _room(lower)), own + 1j * (upper - _room(upper))
        self._leaves = np.zeros((0, WHOLE + 2 * len(stage.data.integers)))
        (option, state), wide = self._within(grids), np.flatnonzero(lower < upper)
        self._solve(
            np.concatenate([np.arange(len(kept)), option, wide]), np.concatenate([lower, state, upper[wide]])
        )

    def refine(self, new: Points) -> None:
        self._solve(*self._within(new))

    def _within(self, points: Points) -> tuple[Ints, Floats]:
        """Those that lie strictly within the reach of each option."""
        first, end = (points.searchsorted(each, side="right") for each in self._inside)
        counts = np.maximum(end - first, 0)
        return np.arange(len(first)).repeat(counts), points.imag[runs(first, counts)]

    def _solve(self, option: Ints, state: Floats) -> None:
        first, point = distinct(len(option), [self._owner[option], state])
        states = state[first, None]
        new = SearchNodes.of(self._stage, point, self._pair[option], self._cell[option], states)
        new = branch_and_bound(self._stage, new, states, len(first), apart=True)
        planes = new.intercept, new.slope, new.limit, new.limit_slope, new.whole[:, 0], new.whole[:, 1]
        leaves = np.vstack([self._leaves, np.column_stack([option[new.origin], state[new.origin], *planes])])
        order = np.argsort(leaves[:, OPTION] + 1j * leaves[:, STATE], kind="stable")
        self._leaves = leaves.take(order, axis=0)

    def charge(self, terms: int) -> None:
        """For making the tents, and lines from so many of them."""
        solver, loops = self._stage.solver, _PER_LEAF * len(self._leaves) + _PER_TERM * terms
        solver.settings.budget.spend(_PER_ROUND + loops * (1 if solver.may_compile else _UNCOMPILED))

    def tents(self, grids: Points) -> tuple[Ints, Floats]:
        """Each node has one for each interval of its grid: where they start [node + 1], and the tents.

        The ends of a tent cross where no state is feasible.
        """
        first, last = span(grids, self._grid)
        starts, state = starts_of(last - first), grids.imag.copy()
        joint, tents = state[runs(first, last - first)], np.full((starts[-1], 2, 3), -np.inf)
        joint[starts[:-1]], tents[:, 0, END] = np.nan, np.inf
        low = np.maximum(grids.searchsorted(self._lowest) - 1, first[self._owner])
        rows = np.column_stack(
            [low, last[self._owner] - 1, (starts[:-1] - first)[self._owner], self._is_point]
        )
        run(pitch_tents, self._stage.solver.may_compile, self._leaves, rows, state, joint, EDGE, tents)
        return starts, tents


def _room(state: Floats) -> Floats:
    return np.asarray(EDGE * (1 + np.abs(state)))
