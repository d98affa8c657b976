"""First cuts, which make every program bounded with no guessed bound on the future.

Whether a program is bounded depends on its directions of recession, not on its state or its
finite bounds. So each family is solved once with all of those at 0, from the last stage up.
Its dual then bounds the whole family in every state. If instead a direction gains without end,
a pass along it either finds the cuts that stop it, or shows that none does.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mdsl.cuts.aggregation import Cuts, add_cuts, normalised, over, weighed_cuts
from mdsl.cuts.branch_and_bound import options
from mdsl.cuts.children import Children, Exits
from mdsl.cuts.duals import Duals, intercepts, pool_of, slopes
from mdsl.cuts.subproblems import Subproblems
from mdsl.cuts.value_function import new_cell
from mdsl.ir.arrays import Floats, Ints, grouped, slices
from mdsl.kernels.batch import Batch
from mdsl.kernels.cut_programs import numerical_trouble

_POOLED = 8  # only larger families keep a pool of duals
_LEAST_GAIN = 1e-10  # of its terms
_CHUNK = 2_000_000


class NoBound(Exception):
    """Under choices, integers or `risk`, nothing limits what a column of a stage gains in one direction."""

    def __init__(self, depth: int, column: int, upper: bool) -> None:
        super().__init__(depth, column, upper)
        self.depth, self.column, self.upper = depth, column, upper


def add_first_cuts(stages: Sequence[Subproblems]) -> None:
    """Give each future its first cuts, and mark the pairs that are unbounded wherever they are feasible."""
    for depth in reversed(range(len(stages))):
        stage, data = stages[depth], stages[depth].data
        if depth + 1 < len(stages):
            _first_cells(stages, depth)
        elif not len(data.futures.child):  # or else it repeats, and has its cuts
            none = np.zeros(0)
            stage.estimates = stage.estimates.with_cells(
                {0: (new_cell(none, none, data.node[:0], none, np.zeros((0, 0))),)}
            )
        pairs = np.flatnonzero(~stage.unbounded)
        _, first, family = np.unique(data.family[pairs], return_index=True, return_inverse=True)
        duals = _bounding_duals(stages, depth, pairs[first])
        stage.unbounded[pairs] = stage.unbounded[pairs[first]][family]
        for part in slices(len(pairs), _CHUNK // data.width):
            own, repeated, ones = pairs[part], duals.take(family[part]), np.ones((part.stop - part.start, 1))
            stage.intercept[own] = np.where(
                stage.unbounded[own], np.inf, intercepts(data, own, repeated, ones)
            )
            stage.slope[own] = slopes(data, own, repeated.rows, ones)
        for large in np.flatnonzero((np.bincount(family) > _POOLED) & data.is_linear)[:, None]:
            if not stage.unbounded[member := pairs[first[large]]]:
                stage.pools[int(data.family[member[0]])] = pool_of(data, member, duals.take(large))


def _first_cells(stages: Sequence[Subproblems], depth: int) -> None:
    stage, below = stages[depth : depth + 2]
    data, nodes = stage.data, len(below.data.first_pair) - 1
    middle = np.tile(np.clip(0.0, *below.box), (nodes, 1))
    planes = _over_pairs(below, Cuts(below.intercept, below.slope, ~below.unbounded), below.data.node, middle)
    if not data.concave_futures and (planes.intercept == np.inf).any():
        axis = int(np.isinf(below.box).all(axis=0).argmax())
        raise NoBound(depth, int(data.outgoing[axis]), upper=True)
    children = Children.of(
        data.futures, Exits(np.arange(data.futures.size), np.tile(middle[:1], (data.futures.size, 1)))
    )
    own = planes.take(data.futures.child[children.edge])
    own = replace(own, feasible=np.ones_like(own.feasible))
    intercept, slope, stage.shares[children.edge] = weighed_cuts(children, own, stage.estimates.groups)
    endless = np.asarray(np.isinf(intercept[:, :-1]).any(axis=1))
    stage.unbounded |= endless[data.future]
    intercept[endless], groups = 0, np.arange(stage.estimates.groups)
    everywhere = np.full(len(data.outgoing), -np.inf), np.full(len(data.outgoing), np.inf)
    boxes = [
        below.box if fan and not data.concave_futures else everywhere for fan in data.futures.fans.tolist()
    ]
    cells = [
        (new_cell(box[0], box[1], groups, intercept[future, :-1], slope[future, :-1]),)
        for future, box in enumerate(boxes)
    ]
    stage.estimates = stage.estimates.with_cells(dict(enumerate(cells)))


def _over_pairs(stage: Subproblems, planes: Cuts, owner: Ints, state: Floats) -> Cuts:
    """For each point, one plane over those of its pairs."""
    lower, upper = (np.broadcast_to(corner, state.shape) for corner in stage.box)
    return Cuts(*over(planes, owner, lower, upper, state), np.ones(len(state), np.bool_))


def _bounding_duals(stages: Sequence[Subproblems], depth: int, pairs: Ints) -> Duals:
    """A feasible dual of each pair. Those that have none are marked as unbounded."""
    stage, data = stages[depth], stages[depth].data
    found = Duals(np.zeros((len(pairs), data.A.shape[0])), np.zeros((len(pairs), len(data.outgoing) + 1)))
    waiting = np.arange(len(pairs))
    while len(waiting):
        own = pairs[waiting]
        cones = stage.programs(
            own, stage.estimates.starts[data.future[own]], np.zeros((len(own), data.states)), scale=0.0
        )
        optima = stage.solver.solve(cones)
        found.rows[waiting], found.cut[waiting] = optima.duals, optima.cut
        endless = np.flatnonzero(~np.isfinite(optima.objective))
        for _, programs in grouped(data.future[own[endless]], endless):
            ray = _ray(stage, cones.for_solver(programs[:1]))
            exits = Exits(data.future[own[programs[:1]]], ray[None, data.outgoing])
            if not _stopped(stages, depth, exits):
                if not all(each.data.concave_futures and each.data.futures.risk.is_mean for each in stages):
                    column = int(np.abs(ray[: len(ray) - data.defined]).argmax())
                    raise NoBound(depth, column, bool(ray[column] > 0))
                stage.unbounded[own[programs[0]]] = True
        waiting = waiting[endless[~stage.unbounded[own[endless]]]]
    return found


def _ray(stage: Subproblems, cone: Batch) -> Floats:
    """[column] a direction that gains."""
    box = np.where(np.arange(cone.width) < stage.data.A.shape[1], 1.0, np.inf)
    found = stage.solver.programs.afresh(
        replace(cone, lower=np.maximum(cone.lower, -box), upper=np.minimum(cone.upper, box))
    )
    if not _LEAST_GAIN * np.abs(cone.objective * found.x).sum() < found.objective[0] < np.inf:
        raise numerical_trouble()
    return np.asarray(found.x[0, : stage.data.A.shape[1]])


def _stopped(stages: Sequence[Subproblems], depth: int, exits: Exits) -> bool:
    """Follow directions under every pair, and add the cuts that they show to be missing. False if none is."""
    passed, complete = [], True
    for stage, below in zip(stages[depth:], stages[depth + 1 :], strict=False):
        children = Children.of(stage.data.futures, exits)
        if not len(children.node):
            break
        passed.append((stage, below, children))
        point, pair, cell = options(below, children.node)
        answers = below.solve(pair, cell, children.state[point], scale=0.0)
        going = np.flatnonzero(answers.value > -np.inf)
        complete &= len(np.unique(point[going])) == len(children.node)
        exits = Exits(below.data.future[pair[going]], answers.x[np.ix_(going, below.data.outgoing)])
        exits = exits.take(exits.different()[0])
    violation = 0.0
    for stage, below, children in reversed(passed):
        cell = stage.estimates.starts[children.exits.future]
        violation += add_cuts(
            stage, cell, children, _along(below, children).take(children.child), 0.0, scale=0.0
        )
    if violation or complete or not all(stage.data.concave_futures for stage in stages):
        return bool(violation)
    stages[depth].solver.allow_tolerance()
    return True


def _along(stage: Subproblems, children: Children) -> Cuts:
    """A plane for each node along its direction."""
    point, pair, cell = options(stage, children.node)
    answers = stage.solve(pair, cell, children.state[point], scale=0.0)
    intercept = np.where(answers.value == np.inf, np.inf, answers.intercept)
    own = normalised(Cuts(intercept, answers.slope, answers.value > -np.inf))
    feasible = np.bincount(point, own.feasible, len(children.node)) > 0
    # A pair that cannot follow the direction keeps its first plane.
    left = np.flatnonzero(~own.feasible & feasible[point])
    own.intercept[left], own.slope[left] = stage.intercept[pair[left]], stage.slope[pair[left]]
    middle = np.broadcast_to(np.clip(0.0, *stage.box), children.state.shape)
    return replace(_over_pairs(stage, own, point, middle), feasible=feasible)
