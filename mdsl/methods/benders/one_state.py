"""The cells of futures whose state is one number, made whole from a grid of states.

The children's tents add up to a broken line over the future's value, which meets it at each grid point.
Where a tent is high, its peak joins the grid. Futures of one kin share a grid.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mdsl.cuts.children import Exits
from mdsl.cuts.rivals import outranked
from mdsl.cuts.subproblems import Subproblems
from mdsl.cuts.value_function import EDGE, caps, halves
from mdsl.ir.arrays import Bools, Floats, Ints, grouped, runs, starts_of
from mdsl.kernels.cells import Cell
from mdsl.kernels.compiled.broken_lines import common_lines, find_peaks
from mdsl.kernels.compiled.loading import run
from mdsl.methods.benders.envelopes import beyond, cut_cells
from mdsl.methods.benders.interval_bounds import Points, Tangents, span
from mdsl.methods.benders.piecewise_linear import Pieces, cells_of

_REFINEMENTS, _MOST_PEAKS = 24, 64  # of each grid in one pass, and the points that each adds
_APART = 100 * EDGE  # relative: points of a grid
_NOISE = 1e-10  # relative


def cut_lines(stage: Subproblems, below: Subproblems, exits: Exits, slack: float) -> float:
    """Make the cells of the exits' futures anew. Returns 0 if no state was new to them."""
    futures, kin, may_compile = stage.data.futures, stage.data.kin, stage.solver.may_compile
    is_cut = np.bincount(kin[exits.future], minlength=futures.size) > 0  # [kin]
    members, known = np.flatnonzero(is_cut[kin]), len(stage.grids)
    own, example, of_member = np.unique(kin[members], return_index=True, return_inverse=True)
    _remember(stage, below, own, kin[exits.future], exits.state[:, 0])
    if not known:
        stage.grids = _with(stage.grids, _borrowed(below.grids, stage.grids, own))
    edge, owner = futures.edges(members[example])
    first_node = starts_of(futures.fans[members[example]])[of_member]
    tangents = Tangents(below, futures.child[edge], own[owner], stage.grids)
    for refinement in range(_REFINEMENTS + 1):
        first, last = span(stage.grids, kin[members])
        tangents.charge(int((last - first) @ futures.fans[members]))
        pieces = _added(stage, members, first_node, *tangents.tents(stage.grids))
        behind = pieces.behind(stage.rivals, may_compile)
        if refinement == _REFINEMENTS or not len(peaks := _peaks(stage, pieces, slack + behind.min(axis=1))):
            break
        tangents.refine(peaks)
        stage.grids = _joined(stage.grids, peaks)
    if below is stage and np.isin(stage.data.future, members).all():
        pieces = replace(pieces, value=pieces.value - _fall_to_come(stage, pieces))
    visited = _among(stage.visited, kin[pieces.future, None] + 1j * pieces.state)
    cells, kinks = cells_of(pieces, visited, behind, slack, may_compile)
    far = _replace_cells(stage, members, cells)
    if len(far):
        cut_cells(stage, below, far, slack, 1, may_split=False)
    if len(stage.rivals.future):
        stage.estimates.outranked = outranked(stage.estimates, stage.rivals, kinks, may_compile)
    return np.inf if len(stage.grids) > known else 0.0


def _fall_to_come(stage: Subproblems, pieces: Pieces) -> float:
    """How far all values lie under the lines, at a stage that follows itself (MacQueen, 1966).

    If this sweep lowers every estimate by some amount, the next would lower them by that amount discounted,
    and so on for ever. A cell is concave, so it is nearest to a line at a vertex of that or at its own end.
    """
    estimates, futures, fall = stage.estimates, stage.data.futures, np.inf
    chance = np.bincount(futures.owner, futures.probability)[stage.data.future].min(initial=1)
    discount = float(chance * futures.discount.min())
    if not (np.isfinite(estimates.box).all() and discount < 1 and len(pieces.future)):
        return 0.0
    for future, own in grouped(pieces.future, np.arange(len(pieces.future))):
        state, value = pieces.state[own].ravel(), pieces.value[own].ravel()
        first = np.flatnonzero(np.append(True, state[1:] > state[:-1]))
        line = state[first], np.maximum.reduceat(value, first)
        for cell in estimates.of_future[future]:
            at = np.append(line[0], [cell.lower, cell.upper]).clip(cell.lower, cell.upper)
            old = caps(cell, estimates.groups, at[:, None])[:, :-1].sum(axis=1)
            fall = min(fall, float((old - np.interp(at, *line) - _NOISE * np.abs(old)).min()))
    return fall * discount / (1 - discount) if 0 < fall < np.inf else 0.0


def _replace_cells(stage: Subproblems, members: Ints, cells: dict[int, list[Cell]]) -> Exits:
    """The parts of endless cells that lie beyond the grids stay. Returns where they begin."""
    far, changed = [], {}
    ends = stage.grids.imag[np.column_stack(span(stage.grids, stage.data.kin[members]))].tolist()
    for future, own in zip(members.tolist(), ends, strict=True):
        new = cells.get(future, [])
        for cell in stage.estimates.of_future[future]:
            stage.solver.programs.forget(cell.lineage)
            for side, corner in enumerate((cell.lower, cell.upper)):
                if abs(corner[0]) == np.inf:
                    new.append(halves(cell, 0, own[side])[side])
                    far.append((future, own[side]))
        changed[future] = tuple(new)
    stage.estimates, found = stage.estimates.with_cells(changed), np.reshape(far, (-1, 2))
    return Exits(found[:, 0].astype(np.int64), found[:, 1:])


def _remember(stage: Subproblems, below: Subproblems, own: Ints, kin: Ints, state: Floats) -> None:
    """Add the states to the grids of their kin, which span the box or, where that has no end, go beyond."""
    lower, upper = float(below.box[0][0]), float(below.box[1][0])
    new = np.unique(kin + 1j * state.clip(lower, upper))
    stage.visited, ends = _with(stage.visited, new), []
    first, last = span(stage.grids, own)
    visits = new.imag[np.column_stack(span(new, own))].tolist()
    for each, start, end, (least, most) in zip(own.tolist(), first, last + 1, visits, strict=True):
        old = stage.grids.imag[start:end]
        ends += [complex(each, -_end(-lower, -old[:1], -least)), complex(each, _end(upper, old[-1:], most))]
    stage.grids = _with(np.union1d(stage.grids, ends), new)


def _borrowed(model: Points, grids: Points, own: Ints) -> Points:
    """Points for new grids. Stages tend to bend alike, so some points of a neighbour save refinements."""
    state = np.sort(model.imag)[:: 4 * max(1, len(np.unique(model.real)))]
    lower, upper = (grids.imag[end, None] for end in span(grids, own))
    return np.asarray(own[:, None] + 1j * state)[(lower < state) & (state < upper)]


def _end(side: float, old: Floats, farthest: float) -> float:
    """The upper end of a grid: the side of the box, or the end that it has, or else one beyond the states."""
    if side < np.inf:
        return side
    return float(old[0]) if len(old) and old[0] >= farthest - _APART * abs(farthest) else beyond(farthest)


def _with(points: Points, new: Points) -> Points:
    return _joined(points, _thinned(new[~_among(points, new)]))


def _joined(points: Points, new: Points) -> Points:
    return np.sort(np.concatenate([points, new]), kind="stable") if len(new) else points


def _thinned(points: Points) -> Points:
    """Without those that are near the one before."""
    kept, step = np.ones(len(points), np.bool_), points[1:] - points[:-1]
    kept[1:] = (step.real > 0) | (step.imag > _APART * (1 + np.abs(points.imag[1:])))
    return points[kept]


def _among(points: Points, asked: Points) -> Bools:
    """Whether each is near one of the points."""
    room = 1j * _APART * (1 + np.abs(asked.imag))
    return np.asarray(points.searchsorted(asked - room) < points.searchsorted(asked + room, side="right"))


def _added(stage: Subproblems, members: Ints, first_node: Ints, starts: Ints, tents: Floats) -> Pieces:
    """The weighed sums of the children's tents. Each line of a sum has the weights of its own end."""
    futures, may_compile = stage.data.futures, stage.solver.may_compile
    counts = starts[first_node + 1] - starts[first_node]
    future, first_tent = members.repeat(counts), runs(starts[first_node], counts)
    edge, piece = futures.edges(future)
    weighing = futures.take(future, future)
    tent = first_tent[piece] + (edge - futures.starts[future][piece]) * counts.repeat(counts)[piece]
    ends, lines = np.empty((len(future), 2)), np.zeros((2, 2, len(edge)))
    run(common_lines, may_compile, tents, tent, weighing.starts, weighing.discount, EDGE, ends, lines)
    real, sums = np.flatnonzero(ends[:, 0] <= ends[:, 1]), np.empty((2, 2, len(future)))
    for side in range(2):
        shares, penalty = weighing.worst_law(lines[side, 0])
        sums[side] = np.add.reduceat(shares * lines[side], weighing.starts[:-1], axis=1)
        sums[side, 0] += penalty
    if not futures.risk.is_mean:
        terms = weighing.edges(real)[0]
        stage.shares[edge[terms]] = shares[terms]
    state, value = np.empty((2, len(real), 3))
    run(find_peaks, may_compile, ends[real], sums.take(real, axis=2), _APART, state, value)
    return Pieces(future[real], state, value)


def _peaks(stage: Subproblems, pieces: Pieces, slack: Floats) -> Points:
    """New points for the grids: where feasibility ends, and the highest peaks.

    Those far from the visited states count too, since they would draw the policy away.
    """
    (lower, peak, upper), (left, top, right) = pieces.state.T, pieces.value.T
    kin, share = stage.data.kin[pieces.future], (peak - lower) / np.where(upper > lower, upper - lower, 1.0)
    height = top - left - share * (right - left)
    high = np.flatnonzero(height > slack + _NOISE * np.abs(top))
    high = high[np.argsort(-height[high], kind="stable")]
    after = np.flatnonzero(lower != np.append(np.nan, upper[:-1]))
    state = np.concatenate([lower[after], upper[after - 1], peak[high]])
    new = kin[np.concatenate([after, after - 1, high])] + 1j * state
    new = new[~_among(stage.grids, new)]
    new = new[np.argsort(new.real, kind="stable")]
    return _thinned(np.sort(new[np.arange(len(new)) - new.real.searchsorted(new.real) < _MOST_PEAKS]))
