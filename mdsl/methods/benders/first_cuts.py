"""First cuts, which make every node's program bounded with no guessed bound on the future.

Whether a program is bounded depends on its directions of recession, not on its state or its
finite bounds. So each family is solved once with all of those at 0, from the last stage up.
Its dual then bounds the whole family in every state. If instead a direction gains without end,
a pass along it either finds the cuts that stop it, or proves that nothing does.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mdsl.ir.arrays import Floats, Ints, slices
from mdsl.methods.benders.duals import Duals, Pool, intercepts, slopes
from mdsl.methods.benders.passes import backward, forward, is_complete
from mdsl.methods.benders.subproblems import (
    SAMPLE,
    NodeStates,
    Subproblems,
    allow_tolerance,
    grouped,
    numerical_trouble,
)

_LEAST_GAIN = 1e-10  # of its terms
_CHUNK = 2_000_000


def add_first_cuts(stages: Sequence[Subproblems]) -> None:
    """Give each future its first cuts, and mark the nodes that are unbounded wherever they are feasible."""
    intercept, slope = np.zeros(0), np.zeros((0, 0))  # of a bound on each node of the stage below
    for depth in reversed(range(len(stages))):
        stage, data = stages[depth], stages[depth].data
        alive = np.flatnonzero(~data.dead)
        for future, nodes in grouped(data.future[alive], alive):
            stage.solver.settings.clock.check()
            stage.unbounded[nodes] = not _first_cuts(stage, future, intercept, slope)
        intercept, slope = np.full(len(data.dead), np.inf), np.zeros((len(data.dead), data.C.shape[1]))
        alive = alive[~stage.unbounded[alive]]
        for family, nodes in grouped(data.family[alive], alive):
            dual = _bounding_dual(stages[depth:], nodes[:1])
            if dual is None:
                stage.unbounded[nodes] = True
                continue
            if depth and len(nodes) > SAMPLE:
                stage.pools[family] = Pool(data, nodes[:1], dual)
            for part in slices(len(nodes), _CHUNK // data.width):
                repeated = dual.take(np.zeros(len(nodes[part]), np.int64))
                intercept[nodes[part]] = intercepts(data, nodes[part], repeated)
                slope[nodes[part]] = slopes(data, nodes[part], repeated)


def _first_cuts(stage: Subproblems, future: int, intercept: Floats, slope: Floats) -> bool:
    """False if a child is unbounded."""
    data, cuts = stage.data, stage.cuts(future)
    edges = slice(data.starts[future], data.starts[future + 1])
    child, weight = data.child[edges], data.weight[edges]
    if np.isinf(intercept[child]).any():
        return False
    if cuts.groups:
        cuts.add(
            np.arange(cuts.groups),
            np.add.reduceat(weight * intercept[child], cuts.first_child),
            np.add.reduceat(weight[:, None] * slope[child], cuts.first_child),
        )
    return True


def _bounding_dual(stages: Sequence[Subproblems], node: Ints) -> Duals | None:
    """A feasible dual of one node of the first stage, or None if the node is unbounded."""
    stage, data, solver = stages[0], stages[0].data, stages[0].solver
    cuts, origin = stage.cuts(int(data.future[node[0]])), np.zeros((1, data.C.shape[1]))
    while True:
        cone = stage.programs(cuts, node, origin, 0.0)
        answer = solver.solve(cone, cuts)
        if np.isfinite(answer.objective[0]):
            return Duals.of(data, cuts, answer.duals)
        box = np.where(np.arange(cone.width) < data.A.shape[1], 1.0, np.inf)
        ray = solver.afresh(
            replace(cone, lower=np.maximum(cone.lower, -box), upper=np.minimum(cone.upper, box))
        )
        if not _LEAST_GAIN * np.abs(cone.objective * ray.x).sum() < ray.objective[0] < np.inf:
            raise numerical_trouble()
        direction = NodeStates.unsolved(data, node, origin, 0.0)
        direction.x[0], direction.value[0] = ray.x[0, : data.A.shape[1]], ray.objective[0]
        steps = forward(stages, direction)
        if not backward(stages, steps):
            if is_complete(steps):
                return None
            allow_tolerance(stages)
