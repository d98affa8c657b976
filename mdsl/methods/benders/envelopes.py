"""Cuts on a future that is not concave, and the splitting of its cells.

Within a cell, a child's value V lies under its concave envelope. For any price p,

    V(z) <= p . z + max over states s in the cell of (V(s) - p . s)

which is a Lagrangian cut (Zou, Ahmed and Sun, 2019). The price that makes it lowest at a trial state is found
by column generation: each maximiser s is a point that the next plane must clear. An envelope is tight at the
corners of its box, so where it is loose at a trial state, the cell is split there.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from mdsl.cuts.aggregation import Cuts, add_cuts, highest_in_box, normalised, over
from mdsl.cuts.boxes import Box
from mdsl.cuts.branch_and_bound import GreedyDecisions, SearchNodes, branch_and_bound, decide, first_nodes
from mdsl.cuts.children import Children, Exits
from mdsl.cuts.subproblems import RelaxedState, Subproblems
from mdsl.cuts.value_function import EDGE, halves, holds, new_cell
from mdsl.ir.arrays import Bools, Floats, Ints, Parallel, distinct, finite_part, grouped, rounded
from mdsl.kernels.batch import Batch
from mdsl.kernels.cells import Cell
from mdsl.kernels.cut_programs import CutSolver, UnderCuts

_ENOUGH = 0.1  # column generation ends once the cut is within this share of what it has gained
_PULL = 1e-6  # of equally low planes, it takes the nearest to the tangent
_NOISE = 1e-10  # relative
_CLEAR = 1e-6  # relative
_MOST_CELLS = 500  # of one future
_STUCK = 0.5  # a cell is split if a cut leaves this share of its excess


@dataclass(frozen=True)
class _Boxed(Parallel):
    """Nodes in states, each with a box round it."""

    node: Ints
    state: Floats
    lower: Floats
    upper: Floats


def cut_cells(
    stage: Subproblems, below: Subproblems, exits: Exits, slack: float, rounds: int, may_split: bool
) -> float:
    """Lower the estimates at the exits. Returns how far: 0 if nothing changed."""
    _enclose(stage, below.box, exits)
    children = Children.of(stage.data.futures, exits)
    decided = decide(below, children.node, children.state)
    worth, gained = children.worth(decided.bound), 0.0
    for _ in range(1 + exits.state.shape[1]):
        cell, own = stage.estimates.holding(exits.future, exits.state)
        before = _excess(stage, cell, exits.state[own], worth[own])
        loose = before > slack
        cell, own, before = cell[loose], own[loose], before[loose]
        if not len(cell):
            break
        part = Children.of(stage.data.futures, exits.take(own))
        point = children.child[
            children.starts[own[part.owner]] + np.arange(len(part.edge)) - part.starts[part.owner]
        ]
        first, task = distinct(
            len(point), [point, *(corner[cell[part.owner]].T for corner in stage.estimates.box)]
        )
        corners = (corner[cell[part.owner[first]]] for corner in stage.estimates.box)
        known, tolerance = decided.take(point[first]), max(slack, _ENOUGH * float(before.min()))
        boxed = _Boxed(known.node, known.state, *corners)
        planes = _planes(below, boxed, known, tolerance if tolerance < np.inf else slack, rounds)
        gained = max(gained, add_cuts(stage, cell, part, planes.take(task), slack / 2))
        after = _excess(stage, cell, exits.state[own], worth[own])
        stuck = np.flatnonzero((after > slack) & (after >= _STUCK * before) & (may_split | (after == np.inf)))
        stuck = stuck[np.argsort(-after[stuck], kind="stable")]
        turn = np.add.reduceat(np.abs(planes.slope - known.slope)[task], part.starts[:-1])
        if not _split(stage, cell[stuck], part.exits.take(stuck), turn[stuck]):
            break
        gained = max(gained, float(after[stuck].max()))
    return gained


def _excess(stage: Subproblems, cell: Ints, state: Floats, worth: Floats) -> Floats:
    estimate = stage.estimates.worth(cell, state)
    with np.errstate(invalid="ignore"):
        excess = estimate - worth - _NOISE * np.abs(estimate)
    return np.where(estimate == -np.inf, 0.0, excess)


def _split(stage: Subproblems, cell: Ints, exits: Exits, turn: Floats) -> bool:
    """Each cell at the first of its exits, across the state along which the envelope turns most."""
    estimates, changed = stage.estimates, dict[int, tuple[Cell, ...]]()
    for index, own in grouped(cell, np.arange(len(cell))):
        old, state, future = estimates.cells[index], exits.state[own[0]], int(exits.future[own[0]])
        cells = changed.get(future, estimates.of_future[future])
        inside = np.minimum(state - old.lower, old.upper - state)
        score = np.where(inside > 10 * EDGE * (1 + np.abs(state)), inside, 0.0)
        score *= turn[own[0]] + 0.1 * turn[own[0]].mean() + _NOISE
        if score.any() and len(cells) < _MOST_CELLS:
            axis = int(score.argmax())
            changed[future] = (*(each for each in cells if each is not old), *halves(old, axis, state[axis]))
    if changed:
        stage.estimates = estimates.with_cells(changed)
    return bool(changed)


def _enclose(stage: Subproblems, box: Box, exits: Exits) -> None:
    """Split off the far part of each endless cell that has an exit within it, so that no bound is needed."""
    if all(np.isfinite(corner).all() for corner in stage.estimates.box):
        return
    changed = {}
    for future, own in grouped(exits.future, np.arange(len(exits))):
        cells = list(stage.estimates.of_future[future])
        for axis in range(exits.state.shape[1]):
            for sign in (1, -1):
                cells = [
                    part for cell in cells for part in _enclosed(cell, box, exits.state[own], axis, sign)
                ]
        changed[future] = tuple(cells)
    stage.estimates = stage.estimates.with_cells(changed)


def _enclosed(cell: Cell, box: Box, states: Floats, axis: int, sign: int) -> tuple[Cell, ...]:
    """A far part is split again only once a state lies well within it."""
    near, far = (sign * corner[axis] for corner in (cell.lower, cell.upper)[::sign])
    inside = sign * states[holds(cell.lower, cell.upper, states), axis]
    is_whole = near <= sign * box[::sign][0][axis]
    if far < np.inf or not (is_whole | (inside > near + EDGE * (1 + np.abs(inside)))).any():
        return (cell,)
    return halves(cell, axis, sign * beyond(float(inside.max())))


def beyond(state: float) -> float:
    """Where to split an endless cell. This is no bound: the far part keeps its cuts."""
    return state + abs(state) + 1


def _planes(
    stage: Subproblems, points: _Boxed, known: GreedyDecisions, tolerance: float, rounds: int
) -> Cuts:
    """For each point, a plane over its node's value within its box."""
    found = Cuts(np.full(len(points.node), np.inf), known.slope.copy(), known.value > -np.inf)
    endless = np.isinf(points.upper) * 1.0 - np.isinf(points.lower)
    is_crude = ~found.feasible | np.isinf(points.upper - points.lower).any(axis=1)
    if len(own := np.flatnonzero(is_crude)):
        found.fill(own, _over_leaves(stage, points.take(own)))
    # Along a side with no end, a price beyond the slope of every leaf keeps the purchase bounded.
    price = np.where(endless != 0, found.slope + endless * _CLEAR * (1 + np.abs(found.slope)), known.slope)
    if len(own := np.flatnonzero(found.feasible & ~(is_crude & np.isinf(found.intercept)))):
        intercept = np.where((price == known.slope).all(axis=1), known.intercept, np.inf)
        start = replace(known.take(own), slope=price[own], intercept=intercept[own])
        _lower(found, own, _lagrangian(stage, points.take(own), start, tolerance, rounds), points.state)
    # At a corner this is exact, which the search for a price may be slow to be.
    loose = found.at(points.state) > known.bound + tolerance + _NOISE * np.abs(finite_part(known.bound))
    if rounds > 1 and len(own := np.flatnonzero(~is_crude & loose & _at_corner(points))):
        _lower(found, own, _over_leaves(stage, points.take(own)), points.state)
    return found


def _at_corner(points: _Boxed) -> Bools:
    inside = np.minimum(points.state - points.lower, points.upper - points.state)
    return np.asarray((inside <= 10 * EDGE * (1 + np.abs(points.state))).all(axis=1))


def _lower(planes: Cuts, which: Ints, others: Cuts, state: Floats) -> None:
    """Replace some planes by others, where those are lower at their states."""
    height = others.at(state[which])
    better = np.flatnonzero(
        np.isfinite(height) & others.feasible & (height < planes.take(which).at(state[which]))
    )
    planes.fill(which[better], others.take(better))


def _over_leaves(stage: Subproblems, points: _Boxed) -> Cuts:
    """With no further program. If a node is infeasible, the plane is over the limits of its leaves."""
    count = len(points.node)
    leaves = branch_and_bound(
        stage, first_nodes(stage, points.node, points.state, all_cells=True), points.state, count, apart=True
    )
    leaves = leaves.take(np.argsort(leaves.point, kind="stable"))
    feasible: Bools = leaves.highest(leaves.value, count) > -np.inf
    own, lower, upper = feasible[leaves.point], points.lower[leaves.point], points.upper[leaves.point]
    limits = normalised(Cuts(leaves.limit, leaves.limit_slope, np.zeros(len(own), np.bool_)))
    # A leaf that is infeasible here is lowered by a multiple of its limit, which is negative only there.
    state, best = points.state[leaves.point], leaves.highest(leaves.value, count)[leaves.point]
    miss, height = -limits.at(state), Cuts(leaves.intercept, leaves.slope, own).at(state)
    lowered = own & (miss > _CLEAR * (1 + np.abs(limits.intercept))) & np.isfinite(height)
    factor = np.where(own, 0.0, 1.0)
    factor[lowered] = (height[lowered] - best[lowered]).clip(0) / miss[lowered]
    planes = Cuts(
        np.where(own, leaves.intercept, 0.0) + factor * limits.intercept,
        own[:, None] * leaves.slope + factor[:, None] * limits.slope,
        own,
    )
    possible = np.flatnonzero(highest_in_box(limits.intercept, limits.slope, lower, upper) >= -EDGE)
    intercept, slope = over(
        planes.take(possible), leaves.point[possible], points.lower, points.upper, points.state
    )
    return Cuts(np.where(intercept == -np.inf, -1.0, intercept), slope, feasible)


def _lagrangian(
    stage: Subproblems, points: _Boxed, known: GreedyDecisions, tolerance: float, rounds: int
) -> Cuts:
    count = len(points.node)
    best = Cuts(np.full(count, np.inf), known.slope.copy(), np.ones(count, np.bool_))
    box = distinct(count, [points.node, points.lower.T, points.upper.T])[1]
    owner, columns = box, np.column_stack([points.state, known.value])  # points that a plane must clear
    going, price, least = np.arange(count), known.slope, known.bound.copy()
    for step in range(rounds):
        first, same = distinct(len(going), [box[going], price.T])
        asked = going[first]
        purchase = RelaxedState(points.lower[asked], points.upper[asked], price[first])
        leaves = first_nodes(stage, points.node[asked], purchase)
        if not (step or len(stage.data.integers)):
            _close_winners(stage, leaves, known.take(asked))
        leaves = branch_and_bound(stage, leaves, purchase, len(first))
        new = Cuts(leaves.highest(leaves.bound, len(first))[same], price, best.feasible[going])
        _lower(best, going, new, points.state)
        height = best.at(points.state)
        room = tolerance + _NOISE * np.abs(known.value)
        if step + 1 == rounds or not len(going := going[(height > least + room)[going]]):
            break
        whole = leaves.take(np.flatnonzero(np.isfinite(leaves.value)))
        values = whole.value + (purchase.price[whole.point] * whole.state).sum(axis=1)
        owner = np.append(owner, box[asked[whole.point]])
        columns = np.vstack([columns, np.column_stack([whole.state, values])])
        kept = distinct(len(owner), [owner, rounded(columns).T])[0]
        owner, columns = owner[kept], columns[kept]
        price, least[going] = _lowest(
            stage.solver, points.take(going), known.slope[going], box[going], owner, columns
        )
        loose = (height > least + room)[going]
        going, price = going[loose], price[loose]
        if not len(going):
            break
    return best


def _close_winners(stage: Subproblems, leaves: SearchNodes, known: GreedyDecisions) -> None:
    """At the price of its own tangent, a linear program buys the state that it has."""
    is_whole = np.diff(stage.estimates.starts)[stage.data.future[known.pair]] == 1
    is_whole &= np.isfinite(known.intercept)
    own = np.flatnonzero((leaves.pair == known.pair[leaves.point]) & is_whole[leaves.point])
    point = leaves.point[own]
    leaves.is_open[own], leaves.state[own] = False, known.state[point]
    leaves.bound[own] = leaves.value[own] = known.intercept[point]


def _lowest(
    solver: CutSolver, points: _Boxed, tangent: Floats, box: Ints, owner: Ints, columns: Floats
) -> tuple[Floats, Floats]:
    """The slope and height of the lowest plane at each point that clears the columns of its box.

    The variables are the slope's rise and fall from the tangent, and the slope; theta is minus the intercept.
    """
    (count, states), (used, cell) = tangent.shape, np.unique(box, return_inverse=True)
    members, none = dict(grouped(owner, np.arange(len(owner)))), np.zeros(0)
    cells = [
        new_cell(none, none, np.zeros(len(own), np.int64), -own[:, -1], own[:, :-1])
        for own in (columns[members[index]] for index in used.tolist())
    ]
    width, zeros = points.upper - points.lower, np.zeros((1, states))
    pull, turn = _PULL * finite_part(width) + _NOISE, np.where(np.isinf(width), 0.0, np.inf)
    rows, entries = np.nonzero(matrix := np.hstack([np.eye(states), -np.eye(states), -np.eye(states)]))
    batch = Batch(
        count,
        np.zeros(3 * states, np.bool_),
        rows,
        entries,
        np.hstack([-pull, -pull, -points.state]),
        np.hstack([zeros, zeros, zeros - np.inf]),
        np.hstack([turn, turn, turn + np.inf]),
        matrix[rows, entries][None],
        -tangent,
        -tangent,
    )
    optima = solver.solve(
        UnderCuts(batch, np.arange(2 * states, 3 * states), 1, cells, cell, states), lasting=False
    )
    solved = np.isfinite(optima.objective)
    slope = np.where(solved[:, None], optima.x[:, 2 * states :], tangent)
    return slope, np.where(solved, (slope * points.state).sum(axis=1) - optima.theta, np.inf)
