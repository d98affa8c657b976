"""Bounds between the points of a grid, for nodes whose state is one number.

Each leaf of a node is concave, so between two states it lies under both its tangents there, and within its
limits. The highest points of those pieces give each interval a tent: two lines from its ends that clear them.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mdsl.cuts.branch_and_bound import SearchNodes, branch_and_bound, options
from mdsl.cuts.subproblems import Subproblems
from mdsl.cuts.value_function import EDGE
from mdsl.ir.arrays import Bools, Floats, Ints, by_segment, distinct, finite_part, matches, runs, starts_of
from mdsl.ir.tolerances import NOISE


@dataclass(frozen=True)
class Grids:
    """Sorted states, at least two for each grid."""

    grid: Ints  # [point], sorted
    state: Floats  # [point]

    @property
    def starts(self) -> Ints:
        return np.searchsorted(self.grid, np.arange(self.grid[-1] + 2))

    def position(self, grid: Ints, state: Floats) -> Ints:
        """That of the last point of each grid that is not past the state."""
        return np.searchsorted(self.grid + 1j * self.state, grid + 1j * state, side="right") - 1


@dataclass(frozen=True)
class IntervalBounds:
    """For each node, one for each interval of its grid. `first > last` where no state is feasible."""

    starts: Ints  # [node + 1]
    first: Floats  # [tent] the least feasible state
    last: Floats
    at_first: Floats  # [tent] the value there
    at_last: Floats
    rise: Floats  # [tent] the slope from the first
    fall: Floats  # [tent] the slope to the last


class Tangents:
    """The solved leaves of some nodes, each on one grid. An option is a node's pair with one cell."""

    def __init__(self, stage: Subproblems, node: Ints, grid: Ints, grids: Grids) -> None:
        self._stage, self._grid = stage, grid
        owner, pair, cell = options(stage, node)
        (lower, upper), starts = stage.reach(pair, cell), grids.starts
        lower = np.maximum(lower[:, 0], grids.state[starts[grid[owner]]])
        upper = np.minimum(upper[:, 0], grids.state[starts[grid[owner] + 1] - 1])
        kept = lower <= upper + _room(upper)
        self._owner, self._pair, self._cell = owner[kept], pair[kept], cell[kept]
        self._lower, self._upper = np.minimum(lower, upper)[kept], upper[kept]
        self._solved: list[tuple[Ints, Floats, SearchNodes]] = []
        option, state = self._within(grids)
        every = np.arange(len(self._owner))
        self._solve(np.concatenate([every, option, every]), np.concatenate([self._lower, state, self._upper]))

    def refine(self, new: Grids) -> None:
        self._solve(*self._within(new))

    def _within(self, grids: Grids) -> tuple[Ints, Floats]:
        """The points that lie strictly within the reach of each option."""
        grid = self._grid[self._owner]
        first = grids.position(grid, self._lower + _room(self._lower)) + 1
        counts = (grids.position(grid, self._upper - _room(self._upper)) + 1 - first).clip(0)
        return np.repeat(np.arange(len(grid)), counts), grids.state[runs(first, counts)]

    def _solve(self, option: Ints, state: Floats) -> None:
        first, point = distinct(len(option), [self._owner[option], state])
        states = state[first, None]
        leaves = SearchNodes.of(self._stage, point, self._pair[option], self._cell[option], states)
        leaves = branch_and_bound(self._stage, leaves, states, len(first), apart=True)
        self._solved.append((option[leaves.origin], state[leaves.origin], leaves))

    def tents(self, grids: Grids) -> IntervalBounds:
        owner, states, values = self._pieces()
        grid, first_point = self._grid, grids.starts
        starts = starts_of(np.diff(first_point)[grid] - 1)
        left = np.minimum(grids.position(grid[owner], states.mean(axis=0)), first_point[grid[owner] + 1] - 2)
        left = np.maximum(left, first_point[grid[owner]])
        tent = starts[owner] + left - first_point[grid[owner]]
        order = np.argsort(tent, kind="stable")
        points = runs(first_point[grid], np.diff(starts))
        return _tents(
            starts,
            grids.state[points],
            grids.state[points + 1],
            tent[order],
            states.take(order, axis=1),
            values.take(order, axis=1),
        )

    def _pieces(self) -> tuple[Ints, Floats, Floats]:
        """Between neighbouring states of each option: its node, and [3, piece] where its top may lie."""
        options, states, parts = zip(*self._solved, strict=True)
        option, state = np.concatenate(options), np.concatenate(states)
        order = np.lexsort((state, option))
        option, state = option[order], state[order]

        def field(name: str) -> Floats:
            return np.asarray(np.concatenate([getattr(part, name) for part in parts])[order])

        # A leaf meets those of the next state, or those of its own if the option reaches just one.
        step = np.cumsum(np.append(0, (option[1:] != option[:-1]) | (state[1:] != state[:-1])))
        right, left = matches(step, step + (self._lower < self._upper)[option])
        whole = field("whole")
        meet = (
            np.maximum(whole[left, 0], whole[right, 0]) <= np.minimum(whole[left, 1], whole[right, 1])
        ).all(axis=1)
        meet &= option[left] == option[right]
        both = np.stack([left[meet], right[meet]])
        lower, upper = _within_limits(state[both], field("limit")[both], field("limit_slope")[:, 0][both])
        kept = np.flatnonzero(lower <= upper + _room(upper))
        both, lower, upper = both.take(kept, axis=1), lower[kept], upper[kept]
        intercept = field("intercept")[both]
        slope = field("slope")[:, 0][both]
        lower = np.minimum(lower, upper)
        tops = np.stack([lower, crossing(intercept, slope, lower, upper), upper])
        return self._owner[option[both[0]]], tops, (intercept[:, None] + slope[:, None] * tops).min(axis=0)


def _room(state: Floats) -> Floats:
    return np.asarray(EDGE * (1 + np.abs(finite_part(state))))


def crossing(intercept: Floats, slope: Floats, lower: Floats, upper: Floats) -> Floats:
    """Where two lines [2, k] cross, held between bounds."""
    turn = slope[0] - slope[1]
    return np.asarray(((intercept[1] - intercept[0]) / np.where(turn != 0, turn, np.inf)).clip(lower, upper))


def _within_limits(ends: Floats, limit: Floats, slope: Floats) -> tuple[Floats, Floats]:
    edge = -limit / np.where(slope != 0, slope, 1.0)
    lower = np.maximum(ends[0], np.where(slope > 0, edge, -np.inf).max(axis=0))
    upper = np.minimum(ends[1], np.where(slope < 0, edge, np.inf).min(axis=0))
    return np.where(((slope == 0) & (limit < 0)).any(axis=0), np.inf, lower), upper


def _tents(
    starts: Ints, left: Floats, right: Floats, tent: Ints, states: Floats, values: Floats
) -> IntervalBounds:
    """From the points [3, piece] that each tent must clear."""
    count = len(left)

    def most(array: Floats, where: Bools | bool = True) -> Floats:
        return by_segment(np.maximum, np.where(where, array, -np.inf).max(axis=0), tent, count, -np.inf)

    on_left, on_right = states <= (left + _room(left))[tent], states >= (right - _room(right))[tent]
    states = np.where(on_left, left[tent], np.where(on_right, right[tent], states))
    # A point of the grid belongs to the intervals on both its sides.
    at_left = most(values, on_left)
    at_right = most(values, on_right)
    inner = np.delete(np.arange(count), starts[:-1])
    at_left[inner] = at_right[inner - 1] = np.maximum(at_left[inner], at_right[inner - 1])
    tent = np.concatenate([tent, np.arange(count)])
    order = np.argsort(tent, kind="stable")
    tent, states = tent[order], np.hstack([states, np.stack([left, left, right])]).take(order, axis=1)
    values = np.hstack([values, np.stack([at_left, at_left, at_right])]).take(order, axis=1)
    real = values > -np.inf
    first, last = -most(-states, real), most(states, real)
    sides = []
    for end, sign in ((first, 1), (last, -1)):
        distance = sign * (states - end[tent])
        away = real & (distance > _room(end)[tent])
        height = most(values, real & ~away)
        height = finite_part(height)
        climb = values - height[tent] - NOISE * np.abs(height[tent])
        slope = most(np.where(away, climb, 0.0) / np.where(away, distance, 1.0), away)
        sides.append((height, sign * finite_part(slope)))
    return IntervalBounds(starts, first, last, sides[0][0], sides[1][0], sides[0][1], sides[1][1])
