"""The cells of futures whose state is one number, made whole from a grid of states.

The children's tents add up to a broken line over the future's value, which meets it at each grid point.
Where a tent is high, its peak joins the grid.
"""

from __future__ import annotations

import numpy as np

from mdsl.cuts.children import Exits
from mdsl.cuts.rivals import outranked
from mdsl.cuts.subproblems import Subproblems
from mdsl.cuts.value_function import EDGE, halves
from mdsl.ir.arrays import Bools, Floats, Ints, finite_part, grouped, runs, starts_of
from mdsl.ir.tolerances import ROUNDING
from mdsl.methods.benders.envelopes import beyond, cut_cells
from mdsl.methods.benders.interval_bounds import Grids, IntervalBounds, Tangents, crossing
from mdsl.methods.benders.piecewise_linear import Pieces, cells_of

_REFINEMENTS, _MOST_PEAKS = 2, 32  # of each grid in one pass, and the points that each adds
_APART = 100 * EDGE  # relative: points of a grid


def cut_lines(stage: Subproblems, below: Subproblems, exits: Exits, slack: float) -> float:
    """Make the cells of the exits' futures anew. Returns 0 if no state was new to them."""
    futures = stage.data.futures
    kin, of_exit = np.unique(stage.data.kin[exits.future], return_inverse=True)
    members = np.flatnonzero(np.isin(stage.data.kin, kin))
    grid = np.searchsorted(kin, stage.data.kin[members])
    known = sum(len(stage.grids.get(each, ())) for each in kin.tolist())
    visited = _remember(stage, below, kin, of_exit, exits.state[:, 0])
    grids = _grids_of(stage, kin)
    example = members[np.unique(grid, return_index=True)[1]]
    fans = futures.fans[example]
    node, first_node = futures.child[runs(futures.starts[example], fans)], starts_of(fans)
    tangents = Tangents(below, node, np.repeat(np.arange(len(kin)), fans), grids)
    of_future = np.zeros(futures.size, np.int64)
    of_future[members] = grid
    for refinement in range(_REFINEMENTS + 1):
        pieces = _added(stage, members, first_node[grid], tangents.tents(grids))
        behind = pieces.behind(stage.rivals)
        peaks = _peaks(pieces, of_future[pieces.future], grids, visited, slack + behind.min(axis=0))
        if refinement == _REFINEMENTS or not len(peaks.grid):
            break
        tangents.refine(peaks)
        for own, points in grouped(peaks.grid, np.arange(len(peaks.grid))):
            stage.grids[kin[own]] = np.union1d(stage.grids[kin[own]], peaks.state[points])
        grids = _grids_of(stage, kin)
    cells = cells_of(pieces, _among(visited, of_future[pieces.future], pieces.state), behind, slack)
    far, changed = [], {}
    for future, own in zip(members.tolist(), kin[grid].tolist(), strict=True):
        new = cells.get(future, [])
        for cell in stage.estimates.of_future[future]:
            stage.solver.programs.forget(cell.lineage)
            for side, end in ((0, stage.grids[own][0]), (1, stage.grids[own][-1])):
                if np.isinf((cell.lower, cell.upper)[side][0]):
                    new.append(halves(cell, 0, end)[side])
                    far.append((future, end))
        changed[future] = tuple(new)
    stage.estimates = stage.estimates.with_cells(changed)
    if far:
        future, state = np.array(far).T
        cut_cells(stage, below, Exits(future.astype(np.int64), state[:, None]), slack, 1, may_split=False)
    if len(stage.rivals.future):
        stage.estimates.outranked = outranked(stage.estimates, stage.rivals, pieces.state.ravel())
    return np.inf if len(grids.grid) > known else 0.0


def _remember(stage: Subproblems, below: Subproblems, kin: Ints, of_exit: Ints, state: Floats) -> Grids:
    """Add the states to their grids, which span the box or, where that has no end, go beyond them."""
    lower, upper = float(below.box[0][0]), float(below.box[1][0])
    for own, exits in grouped(of_exit, np.arange(len(state))):
        new, old = state[exits].clip(lower, upper), stage.grids.get(kin[own], np.zeros(0))
        least, most = float(new.min()), float(new.max())
        first, last = _end(-lower, -old[:1], -least), _end(upper, old[-1:], most)
        stage.grids[kin[own]] = _with(np.union1d(old, [-first, last]), new)
        stage.visited[kin[own]] = _with(stage.visited.get(kin[own], new[:1]), new)
    return _grids_of(stage, kin, visited=True)


def _end(side: float, old: Floats, farthest: float) -> float:
    """The upper end of a grid: the side of the box, or the end that it has, or else one beyond the states."""
    if side < np.inf:
        return side
    return float(old[0]) if len(old) and old[0] >= farthest - _APART * abs(farthest) else beyond(farthest)


def _with(points: Floats, new: Floats) -> Floats:
    """Sorted, and without the new ones that are nearly there."""
    new = np.unique(new)
    new = new[np.diff(new, prepend=-np.inf) > _APART * (1 + np.abs(new))]
    at = np.searchsorted(points, new)
    distance = np.minimum(np.abs(points[at - 1] - new), np.abs(points[at % len(points)] - new))
    return np.union1d(points, new[distance > _APART * (1 + np.abs(new))])


def _grids_of(stage: Subproblems, kin: Ints, visited: bool = False) -> Grids:
    own = [(stage.visited if visited else stage.grids)[each] for each in kin.tolist()]
    return Grids(np.repeat(np.arange(len(kin)), [len(each) for each in own]), np.concatenate(own))


def _among(grids: Grids, grid: Ints, state: Floats) -> Bools:
    room = _APART * (1 + np.abs(state))
    at = grids.position(grid, state + room)
    return np.asarray((at >= 0) & (grids.grid[at] == grid) & (grids.state[at] >= state - room))


def _added(stage: Subproblems, members: Ints, first_node: Ints, tents: IntervalBounds) -> Pieces:
    """The weighed sums of the children's tents. Each line of a sum has the weights of its own end."""
    futures = stage.data.futures
    counts = np.diff(tents.starts)[first_node]
    future, interval = np.repeat(np.arange(len(members)), counts), runs(0 * counts, counts)
    fans = futures.fans[members][future]
    piece, rank, first = np.repeat(np.arange(len(future)), fans), runs(0 * fans, fans), starts_of(fans)[:-1]
    tent = tents.starts[first_node[future[piece]] + rank] + interval[piece]
    edge = futures.starts[members[future[piece]]] + rank
    lower, upper = np.maximum.reduceat(tents.first[tent], first), np.minimum.reduceat(tents.last[tent], first)
    real = np.isfinite(lower) & (lower <= upper + EDGE * (1 + np.abs(finite_part(upper))))
    tent, edge, piece = tent[real[piece]], edge[real[piece]], (np.cumsum(real) - 1)[piece[real[piece]]]
    future, lower, upper = future[real], np.minimum(lower, upper)[real], upper[real]
    weighing = futures.take(members[future], future)
    intercept, slope = np.zeros((2, 2, len(future)))
    lines = (lower, tents.first, tents.at_first, tents.rise), (upper, tents.last, tents.at_last, tents.fall)
    for side, (end, start, height, steepness) in enumerate(lines):
        value = futures.discount[edge] * (height[tent] + steepness[tent] * (end[piece] - start[tent]))
        shares, penalty = weighing.worst_law(value)
        stage.shares[edge] = shares
        slope[side] = np.bincount(piece, shares * futures.discount[edge] * steepness[tent], len(future))
        intercept[side] = (
            np.bincount(piece, shares * value, len(future)) + penalty + slope[side] * (lower - end)
        )
    # Measured from the lower end, so that a steep line keeps its digits.
    steps = np.stack([0 * lower, crossing(intercept, slope, 0 * lower, upper - lower), upper - lower])
    state = np.stack([lower, np.minimum(lower + steps[1], upper), upper])
    value = (intercept[:, None] + slope[:, None] * steps).min(axis=0)
    # Whole data has its kinks at whole states, and any other vertex breeds kinks at each earlier stage. So a
    # peak moves up one of its lines to a whole state, where there is one.
    whole, own = np.stack([np.floor(state[1]), np.ceil(state[1])]), np.arange(len(future))
    room = _APART * (1 + np.abs(state[1]))
    inside = (lower + room < whole) & (whole < upper - room) & (lower < state[1]) & (state[1] < upper)
    heights = intercept[:, None] + slope[:, None] * (whole - lower)
    nearer = np.where(inside, np.ptp(heights, axis=0), np.inf).argmin(axis=0), own
    state[1] = np.where(inside[nearer], whole[nearer], state[1])
    value[1] = np.where(inside[nearer], heights.max(axis=0)[nearer], value[1])
    return Pieces(members[future], state, value)


def _peaks(pieces: Pieces, own: Ints, grids: Grids, visited: Grids, slack: Floats) -> Grids:
    """New points for the grids: the highest peaks near the visited states, and where feasibility ends."""
    (lower, peak, upper), starts = pieces.state, visited.starts
    share = (peak - lower) / np.where(upper > lower, upper - lower, 1.0)
    height = pieces.value[1] - (1 - share) * pieces.value[0] - share * pieces.value[2]
    near = (upper >= visited.state[starts[own]]) & (lower <= visited.state[starts[own + 1] - 1])
    high = near & (height > slack + ROUNDING * 100 * np.abs(pieces.value[1]))
    own, state = np.concatenate([own[high], own, own]), np.concatenate([peak[high], lower, upper])
    height = np.append(height[high], np.full(2 * len(lower), np.inf))
    new = np.flatnonzero(~_among(grids, own, state))
    new = new[np.lexsort((-height[new], own[new]))]
    new = new[np.arange(len(new)) - np.searchsorted(own[new], own[new]) < _MOST_PEAKS]
    new = new[np.lexsort((state[new], own[new]))]
    apart = (np.diff(own[new], prepend=-1) > 0) | (
        np.diff(state[new], prepend=0) > _APART * (1 + np.abs(state[new]))
    )
    return Grids(own[new[apart]], state[new[apart]])
