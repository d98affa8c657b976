"""The stages below the root as compiled passes take them: one table of edges, and the programs they lead to.

The blocks of cuts are the futures of each stage in turn, and then the pools.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mdsl.cuts.stage_data import StageData
from mdsl.cuts.subproblems import Subproblems
from mdsl.ir.arrays import Floats, Ints, distinct, finite_part, rows_of, starts_of
from mdsl.kernels.compiled.records import EDGE, Program, packed

_POOLED, _MOST_FEATURES = 16, 16  # the siblings from which, and the features up to which, duals are pooled
_FEW_CHILDREN = 200  # of all the futures of a stage, up to which each is cut at every trial state
_TOURED = 12, 400  # the siblings that are put in the order of a short tour


def is_flat(stages: Sequence[Subproblems]) -> bool:
    """Whether compiled passes can take these."""
    return all(
        stage.data.concave_futures
        and stage.data.futures.risk.is_mean
        and stage.estimates.groups <= 1
        and not stage.unbounded.any()
        and (stage.is_small or not depth)
        for depth, stage in enumerate(stages)
    )


class FlatGraph:
    """For stages that are each there once. With no end, the last is below itself."""

    def __init__(self, stages: Sequence[Subproblems]) -> None:
        self.first_block = starts_of(np.array([stage.data.futures.size for stage in stages]))  # [stage + 1]
        self.packed = packed([_program(stage) for stage in stages[1:]])
        self.places: list[Ints] = []  # per stage, [edge] its place in `edges`
        self.axes = max(len(stage.data.outgoing) for stage in stages) * 2  # of a cut and its state, or a dual
        self.most_pairs = max(len(stage.data.node) for stage in stages)
        self._features, self._numbers, self._edges, self._pool_count = [np.zeros(1)], 1, 0, 0
        parts = [self._edges_of(stages, depth) for depth in range(len(stages))]
        self.edges, self.features = np.concatenate(parts), np.concatenate(self._features)
        self.is_pool = np.arange(self.first_block[-1] + self._pool_count) >= self.first_block[-1]  # [block]

    def _edges_of(self, stages: Sequence[Subproblems], depth: int) -> np.ndarray:
        futures, deeper = stages[depth].data.futures, min(depth + 1, len(stages) - 1)
        below, owner, found = stages[deeper].data, futures.owner, np.zeros(len(futures.child), EDGE)
        pair, order = below.first_pair[futures.child], np.arange(len(owner))
        found["weight"], found["reward"] = futures.probability * futures.discount, rows_of(below.q, pair)
        found["first"], found["fan"] = self._edges + futures.starts[owner], futures.fans[owner]
        found["above"], found["below"] = (
            self.first_block[depth] + owner,
            self.first_block[deeper] + below.future[pair],
        )
        found["kind"], found["program"], found["states"], found["pool"] = deeper - 1, pair, below.states, -1
        found["kin"], found["end"] = found["first"], found["first"] + found["fan"]
        # A future that is left out stays far too hopeful, unless the path comes round to it.
        is_few = len(below.node) <= max(_FEW_CHILDREN, 2 * futures.fans.max(initial=0))
        if is_few and (deeper > depth or len(owner) >= 2 * len(below.node)):
            found["kin"], found["end"] = self._edges, self._edges + len(owner)
        if futures.fans.max(initial=0) >= _TOURED[0]:
            names, values = _features(below)
            for future in np.flatnonzero(futures.fans >= _TOURED[0]).tolist():
                own = slice(*futures.starts[future : future + 2])
                order[own] = own.start + _tour(values[pair[own]], below.future[pair[own]])
            if futures.fans.max() >= _POOLED and len(names) <= _MOST_FEATURES:
                found["pool"] = self._pools(below)[pair]
                found["features"], found["names"] = len(names), self._numbers
                found["values"] = self._numbers + names.size + len(names) * pair
                self._features += [names.ravel(), values.ravel()]
                self._numbers += names.size + values.size
                self.axes = max(self.axes, below.states + len(names))
        self.places.append(self._edges + np.argsort(order))
        self._edges += len(order)
        return found[order]

    def _pools(self, data: StageData) -> Ints:
        """[pair] its block, or -1."""
        family = distinct(len(data.node), [data.family, data.C.values.T, data.r_earlier.values.T])[1]
        is_large = np.bincount(family) >= _POOLED
        block = self.first_block[-1] + self._pool_count + np.cumsum(is_large) - 1
        self._pool_count += int(is_large.sum())
        return np.where(is_large, block, -1)[family]


def _program(stage: Subproblems) -> Program:
    data, zeros = stage.data, np.zeros((1, stage.data.states))
    batch = data.in_box(np.arange(len(data.node)), zeros, zeros, zeros)
    return Program(batch, data.states + data.outgoing, stage.estimates.groups, data.defined)


def _features(data: StageData) -> tuple[Floats, Floats]:
    """[feature, 2] their names as in `passes`, and [pair, feature] their values."""
    names, values = [], [np.zeros((len(data.node), 0))]
    first_row = data.states + data.A.shape[1] + bool(len(data.futures.child))
    for kind, first in enumerate((first_row, data.states)):
        (lower, upper), (falls, rises) = data.sides[kind::2], data.varying[kind::2]
        both = falls[(lower[:, falls] == upper[:, falls]).all(axis=0)]
        for side, own, bounds in (
            (0, both, lower),
            (-1, np.setdiff1d(falls, both), lower),
            (1, np.setdiff1d(rises, both), upper),
        ):
            names += [(first + each, side) for each in own.tolist()]
            values += [finite_part(bounds[:, own])] * bool(len(own))
    return np.array(names, np.float64).reshape(-1, 2), np.hstack(values)


def _tour(points: Floats, future: Ints) -> Ints:
    """An order in which each program is near the last, whose basis it starts from."""
    order = np.lexsort((points.sum(axis=1), future))
    if points.shape[1] <= 1 or len(points) > _TOURED[1]:
        return order
    distance = np.abs(points[:, None] - points).sum(axis=2)
    distance += (future[:, None] != future) * (1 + distance.max())
    for step in range(1, len(order)):
        distance[:, order[step - 1]] = np.inf
        order[step] = distance[order[step - 1]].argmin()
    return order
