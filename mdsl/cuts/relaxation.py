"""A model that is easier to cut, and worth no less: its cuts are true for the model itself.

Integers are taken as continuous. So are choices, as far as they move only fees and the next stage's bounds.
Futures are *alike* if they have the same odds, and their children differ only in bounds and constants. A node
then gives each of them a *weight*, which it hands on as further states; and each child's bounds are the
weighed means of those that it stands for.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mdsl.cuts.children import Exits
from mdsl.cuts.matrices import Matrices
from mdsl.cuts.stage_data import StageData, equal_runs
from mdsl.cuts.subproblems import Subproblems, new_subproblems
from mdsl.cuts.value_function import ValueFunction, holds
from mdsl.ir.arrays import Floats, Ints, distinct, finite_part, rows_of, runs, starts_of
from mdsl.ir.graph.futures import Futures
from mdsl.kernels.batch import beside
from mdsl.kernels.cells import Cell

_MOST_WEIGHTS = 24


@dataclass(frozen=True)
class _Alike:
    """The futures of one stage, in kinds."""

    kind: Ints  # [future]
    members: Ints  # [kind, place] futures. A smaller kind is filled up with its last.

    @staticmethod
    def of(kind: Ints) -> _Alike:
        counts = np.bincount(kind)
        places = np.minimum(np.arange(counts.max()), counts[:, None] - 1)
        return _Alike(kind, np.argsort(kind, kind="stable")[starts_of(counts)[:-1, None] + places])

    @property
    def place(self) -> Ints:
        """[future]"""
        return np.asarray((self.members[self.kind] == np.arange(len(self.kind))[:, None]).argmax(axis=1))

    @property
    def weights(self) -> int:
        return 0 if self.members.shape[1] == 1 else int(self.members.shape[1])


class Relaxation:
    """Unless it `weighs`, no futures count as alike."""

    def __init__(self, real: Sequence[Subproblems], weighs: bool) -> None:
        self._real, data = real, [stage.data for stage in real]
        below = [*data[1:], None] if weighs else [None] * len(data)
        self._alike = [_Alike.of(_kinds(*both)) for both in zip(data, below, strict=True)]
        has_weights = any(own.weights for own in self._alike)
        self.is_easier = has_weights or any(len(own.integers) for own in data[1:])
        self._data = _with_weights(data, self._alike) if has_weights else data

    def stages(self) -> list[Subproblems]:
        """With no cuts yet."""
        found: list[StageData] = []
        for own in reversed(self._data):
            own = replace(own, integer=np.zeros_like(own.integer), concave_futures=True)
            below = found[-1] if found else own if len(own.futures.child) else None
            found.append(replace(own, concave_futures=below is None or below.is_linear))
        stages = new_subproblems(found[::-1], self._real[0].solver, False)
        both = zip(stages, self._real, strict=True)
        return [Subproblems(own.data, own.solver, real.estimates.groups, own.box) for own, real in both]

    def lifted(self, exits: Sequence[Exits]) -> list[Exits]:
        """Those of the model, per stage, as the relaxation has them."""
        found = []
        for depth, own in enumerate(exits):
            alike = self._alike[min(depth, len(self._alike) - 1)]
            weights = np.eye(alike.members.shape[1], alike.weights)[alike.place[own.future]]
            found.append(Exits(alike.kind[own.future], np.hstack([own.state, weights])))
        return found

    def hand_over(self, relaxed: Sequence[Subproblems]) -> None:
        """Give the model the cuts of those stages, in place of its own."""
        below = [*self._real[1:], self._real[-1]]
        for real, own, alike, after in zip(self._real, relaxed, self._alike, below, strict=True):
            size, weights = real.estimates.states, np.eye(alike.members.shape[1], alike.weights)
            box = after.box if size and not real.data.concave_futures else (-np.inf, np.inf)
            cells = [
                tuple(
                    each
                    for cell in own.estimates.of_future[kind]
                    if (each := _at(cell, weights[place], size, box))
                )
                for kind, place in zip(alike.kind.tolist(), alike.place.tolist(), strict=True)
            ]
            for old in real.estimates.cells:
                real.solver.programs.forget(old.lineage)
            real.estimates = ValueFunction(cells, real.estimates.groups, size)


def _at(cell: Cell, weights: Floats, size: int, box: tuple[Floats | float, Floats | float]) -> Cell | None:
    """On the first states, within a box, where the others are these weights."""
    lower, upper = np.maximum(cell.lower[:size], box[0]), np.minimum(cell.upper[:size], box[1])
    if (lower > upper).any() or not holds(cell.lower[size:], cell.upper[size:], weights):
        return None
    intercept = cell.intercept + cell.slope[:, size:] @ weights
    return Cell(
        lower, upper, cell.group, intercept, cell.slope[:, :size], cell.visited[:, :size], cell.lasting
    )


def _programs(data: StageData, bounds: bool) -> Ints:
    """[pair] equal for those with one program, but for its constant; and but for its `bounds`, if false."""
    sides = data.sides if bounds else [np.isfinite(each) for each in data.sides]
    numbers = data.r, data.r_earlier.values, data.A.values, data.C.values, *sides
    return distinct(len(data.node), [each.T for each in numbers])[1]


def _constants(data: StageData) -> Floats:
    return np.broadcast_to(data.q, len(data.node))


def _kinds(data: StageData, below: StageData | None) -> Ints:
    """[future] equal for those that are alike."""
    futures, apart = data.futures, np.arange(data.futures.size)
    if below is None or not futures.risk.is_mean:
        return apart
    first, program, q = below.first_pair[below.node], _programs(below, bounds=True), _constants(below)
    own_bounds = np.where(program == program[first], -1, below.node)
    node = equal_runs(
        below.first_pair, [_programs(below, bounds=False), own_bounds, below.future, q - q[first]]
    )[1]
    kind = equal_runs(futures.starts, [node[futures.child], futures.probability, futures.discount])[1]
    # Weights pay only among futures that one node chooses from.
    chosen = distinct(len(data.node), [data.node, data.future])[0]
    competes = len(distinct(len(chosen), [data.node[chosen], kind[data.future[chosen]]])[0]) < len(chosen)
    return kind if competes and np.bincount(kind).max() <= _MOST_WEIGHTS else apart


def _with_weights(data: Sequence[StageData], alike: Sequence[_Alike]) -> list[StageData]:
    found, nodes = [], np.zeros((1, 1), np.int64)  # [node, place] the model's nodes that each stands for
    for own, kinds in zip(data, alike, strict=True):
        futures = own.futures.take(kinds.members[:, 0], own.future)
        edge, kind = own.futures.edges(kinds.members[:, 0])
        rank = edge - own.futures.starts[kinds.members[kind, 0]]
        children = own.futures.child[own.futures.starts[kinds.members[kind]] + rank[:, None]]
        first, child = distinct(len(children), [children.T])
        found.append(_weighed(own, nodes, kinds, replace(futures, child=child)))
        nodes = children[first]
    return found


def _weighed(data: StageData, nodes: Ints, alike: _Alike, futures: Futures) -> StageData:
    """A node's pairs with one program and alike futures become one."""
    starts, q = data.first_pair[nodes], _constants(data)
    counts = np.diff(data.first_pair)[nodes[:, 0]]
    pair, node = runs(starts[:, 0], counts), np.repeat(np.arange(len(nodes)), counts)
    first, merged = distinct(
        len(pair), [node, _programs(data, bounds=True)[pair], alike.kind[data.future[pair]]]
    )
    own, node = pair[first], node[first]
    fee = np.full((len(own), alike.members.shape[1]), -np.inf)
    np.maximum.at(fee, (merged, alike.place[data.future[pair]]), q[pair] - q[own][merged])

    def taken(matrices: Matrices) -> Matrices:
        return replace(matrices, values=rows_of(matrices.values, own))

    found = replace(
        data,
        node=node,
        combination=data.combination[own],
        first_pair=starts_of(np.bincount(node, minlength=len(nodes))),
        r=rows_of(data.r, own),
        lower=rows_of(data.lower, own),
        upper=rows_of(data.upper, own),
        row_lower=rows_of(data.row_lower, own),
        row_upper=rows_of(data.row_upper, own),
        r_earlier=taken(data.r_earlier),
        A=taken(data.A),
        C=taken(data.C),
        q=q[own] + (0.0 if alike.weights else fee[:, 0]),
        defined=0,
        futures=replace(futures, of_pair=alike.kind[data.future[own]]),
    )
    if nodes.shape[1] > 1:
        found = _taking_weights(found, data, starts[node] + (own - starts[node, 0])[:, None])
    return _giving_weights(found, fee) if alike.weights else found


def _taking_weights(own: StageData, data: StageData, pairs: Ints) -> StageData:
    """`pairs` [pair, place] are those of the model. Each bound in which they differ becomes a row."""
    (height, width), states, q = own.A.shape, own.states, _constants(data)[pairs]
    both = own.A.plus(Matrices.of(np.eye(width)), height, 0), replace(own.C, shape=(height + width, states))
    lower, upper = (
        np.broadcast_to(beside(*sides), (len(data.node), height + width))[pairs]
        for sides in (data.sides[:2], data.sides[2:])
    )
    low, high = np.hsplit(lower.min(axis=1), [height]), np.hsplit(upper.max(axis=1), [height])
    own = replace(own, row_lower=low[0], lower=low[1], row_upper=high[0], upper=high[1])
    for bounds, sign in ((lower, -1), (upper, 1)):
        rows = np.flatnonzero((bounds != bounds[:, :1]).any(axis=(0, 1)))
        A, C = (each.within(rows, np.arange(each.shape[1])) for each in both)
        means, free = bounds[:, :, rows].transpose(0, 2, 1), np.full((1, len(rows)), -sign * np.inf)
        sides = free, np.where(np.isinf(means[:, :, 0]), sign * np.inf, 0.0)
        own = _with_rows(own, A, C.plus(_dense(-finite_part(means)), 0, states), *sides[::sign])
    one = np.ones((1, 1))
    own = _with_rows(own, _sum_of_last(width, 0), _sum_of_last(states, pairs.shape[1]), one, one)
    return replace(own, r_earlier=own.r_earlier.plus(_dense((q - q[:, :1])[:, None]), 0, states))


def _giving_weights(own: StageData, fee: Floats) -> StageData:
    width, weights, one = own.A.shape[1], fee.shape[1], np.ones((1, 1))
    own = replace(
        own,
        r=beside(own.r, finite_part(fee)),
        lower=beside(own.lower, np.zeros((1, weights))),
        upper=beside(own.upper, 1.0 * np.isfinite(fee)),
        integer=np.append(own.integer, np.zeros(weights, np.bool_)),
        outgoing=np.append(own.outgoing, width + np.arange(weights)),
    )
    return _with_rows(own, _sum_of_last(width, weights), _sum_of_last(own.states, 0), one, one)


def _sum_of_last(others: int, count: int) -> Matrices:
    return Matrices.of(np.append(np.zeros(others), np.ones(count))[None])


def _with_rows(own: StageData, A: Matrices, C: Matrices, lower: Floats, upper: Floats) -> StageData:
    height = own.A.shape[0]
    lower, upper = beside(own.row_lower, lower), beside(own.row_upper, upper)
    A, C = own.A.plus(A, height, 0), own.C.plus(C, height, 0)
    return replace(own, A=A, C=C, row_lower=lower, row_upper=upper)


def _dense(values: Floats) -> Matrices:
    """From [pair, row, column]."""
    rows, columns = np.nonzero(values.any(axis=0))
    return Matrices(rows, columns, values[:, rows, columns], (values.shape[1], values.shape[2]))
