"""The merged graph as Benders sees it: one linear program per node, and the state between stages."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mdsl.ir.arrays import Bools, Floats, Ints, by_segment, distinct, pick, rows_of, runs, starts_of
from mdsl.ir.node import Entries
from mdsl.kernels.stages import Stage
from mdsl.runtime.clock import Clock

_CROSSING = 1e-9  # bounds that cross by less are equal but for rounding


@dataclass(frozen=True)
class StageMatrices:
    """Sparse matrices on one pattern, sorted by row."""

    rows: Ints
    columns: Ints
    values: Floats  # [node or 1, entry]
    shape: tuple[int, int]

    def times(self, nodes: Ints, x: Floats) -> Floats:
        """[point, row] from x [point, column]."""
        return by_segment(np.add, rows_of(self.values, nodes) * x[:, self.columns], self.rows, self.shape[0])

    def weighed(self, nodes: Ints, y: Floats) -> Floats:
        """[point, column]: the sum of the rows, weighed by y [point, row]."""
        order = self._by_column
        terms = rows_of(self.values, nodes)[:, order] * y[:, self.rows[order]]
        return by_segment(np.add, terms, self.columns[order], self.shape[1])

    @cached_property
    def _by_column(self) -> Ints:
        return np.argsort(self.columns, kind="stable")


@dataclass(frozen=True)
class StageData:
    """The nodes of one stage. At the root, each allowed combination counts as a node.

    A node's state z holds the earlier variables that it or a later stage reads. It hands on
    `z[carried]` and then `x[handed]`. The first axis of its data has length 1 where nothing varies.
    """

    combination: Ints  # [node]
    q: Floats  # [node]
    r: Floats  # [node, column]
    r_earlier: StageMatrices  # one row, on the state
    lower: Floats  # [node, column]
    upper: Floats
    A: StageMatrices
    C: StageMatrices  # on the state
    row_lower: Floats  # [node, row]
    row_upper: Floats
    integer: Bools  # [column]
    carried: Ints
    handed: Ints
    dead: Bools  # [node] infeasible in every state, by its own data or a descendant's
    future: Ints  # [node] equal for nodes with the same children at the same weights
    family: Ints  # [node] equal for nodes whose duals obey the same constraints
    starts: Ints  # [future + 1]
    child: Ints  # [edge]
    weight: Floats  # [edge] probability times discount

    @property
    def width(self) -> int:
        """Roughly the numbers per point in the largest temporary array."""
        return 1 + sum(self.A.shape) + self.C.shape[1] + len(self.C.rows) + len(self.A.rows)

    @property
    def sides(self) -> tuple[Floats, ...]:
        return self.row_lower, self.lower, self.row_upper, self.upper

    @cached_property
    def varying(self) -> list[Ints]:
        """For each of `sides`, the positions at which nodes differ."""
        return [np.flatnonzero((bounds != bounds[:1]).any(axis=0)) for bounds in self.sides]

    def outgoing(self, state: Floats, x: Floats) -> Floats:
        return np.hstack([state[:, self.carried], x[:, self.handed]])

    def reward(self, nodes: Ints, state: Floats, x: Floats) -> Floats:
        return np.asarray(self.given_reward(nodes, state, 1.0) + (rows_of(self.r, nodes) * x).sum(axis=1))

    def given_reward(self, nodes: Ints, state: Floats, scale: float) -> Floats:
        """The part of the reward that the node's own variables do not change."""
        return np.asarray(scale * rows_of(self.q, nodes) + self.r_earlier.times(nodes, state)[:, 0])


def stage_data(stages: Sequence[Stage], clock: Clock) -> list[StageData]:
    levels: list[StageData] = []
    for stage in reversed(stages):
        clock.check()
        levels.append(_level(stage, levels[-1].dead if levels else np.zeros(0, bool)))
    return levels[::-1]


def _level(stage: Stage, dead_children: Bools) -> StageData:
    layer, state, passed = stage.layer, stage.state, stage.passed_on
    problems, allowed = layer.problems, layer.problems.allowed
    if layer.block.stage == 1:
        node, combination = np.nonzero(allowed)
    else:
        node, combination = np.arange(len(allowed)), allowed.argmax(axis=1)
    size, offered = len(node), allowed[node, combination]

    def picked(array: Floats) -> Floats:
        chosen = pick(array, node, combination)
        return chosen[:1] if (chosen == chosen[:1]).all() else chosen

    def nonzero(entries: Entries) -> tuple[Ints, Ints, Floats]:
        kept = entries.read(allowed)
        return entries.rows[kept], entries.columns[kept], picked(entries.values)[:, kept]

    own, earlier, earlier_reward = nonzero(problems.A), nonzero(problems.C), nonzero(problems.r_earlier)
    rows, columns = len(layer.layout.rows), len(layer.layout.columns)
    lower, upper, crossed = _uncrossed(picked(problems.lower), picked(problems.upper))
    row_lower, row_upper, rows_crossed = _uncrossed(picked(problems.row_lower), picked(problems.row_upper))
    future, starts, child, weight = _futures(stage, node, combination)
    doomed = np.diff(starts_of(dead_children[child].astype(np.int64))[starts]) > 0
    r = picked(problems.r)
    finite = [np.isfinite(bounds).T for bounds in (lower, upper, row_lower, row_upper)]
    return StageData(
        combination=combination,
        q=picked(problems.q),
        r=r,
        r_earlier=_on_state(earlier_reward, 1, state),
        lower=lower,
        upper=upper,
        A=StageMatrices(*own, (rows, columns)),
        C=_on_state(earlier, rows, state),
        row_lower=row_lower,
        row_upper=row_upper,
        integer=layer.layout.integer,
        carried=passed[passed >= columns] - columns,
        handed=passed[passed < columns],
        dead=~offered | crossed | rows_crossed | doomed[future],
        future=future,
        family=distinct(size, [future, r.T, own[2].T, *(f for f in finite if (f != f[:, :1]).any())])[1],
        starts=starts,
        child=child,
        weight=weight,
    )


def _on_state(entries: tuple[Ints, Ints, Floats], height: int, state: Ints) -> StageMatrices:
    rows, ids, values = entries
    return StageMatrices(rows, np.searchsorted(state, ids), values, (height, len(state)))


def _uncrossed(lower: Floats, upper: Floats) -> tuple[Floats, Floats, Bools]:
    """Bounds that a solver takes, and the nodes at which no value fits them."""
    empty = (lower > upper + _CROSSING) | (lower == np.inf) | (upper == -np.inf)
    return np.minimum(lower, upper) if (lower > upper).any() else lower, upper, np.asarray(empty.any(axis=1))


def _futures(stage: Stage, node: Ints, combination: Ints) -> tuple[Ints, Ints, Ints, Floats]:
    """Each node's future, and the edges of each future."""
    branches = stage.layer.branches
    if branches is None:
        return np.zeros(len(node), np.int64), np.zeros(2, np.int64), np.zeros(0, np.int64), np.zeros(0)
    leaving, owner = stage.leaving(node, combination)
    bounds = np.searchsorted(owner, np.arange(len(node) + 1))
    first, end = bounds[:-1], bounds[1:]
    child, weight = branches.child[leaving], (branches.probability * branches.discount)[leaving]
    edges = np.column_stack([child, weight.view(np.int64)])
    known: dict[bytes, int] = {}
    ranges = zip(first.tolist(), end.tolist(), strict=True)
    future = np.array([known.setdefault(edges[a:b].tobytes(), len(known)) for a, b in ranges], np.int64)
    example = np.unique(future, return_index=True)[1]
    counts = (end - first)[example]
    kept = runs(first[example], counts)
    return future, starts_of(counts), child[kept], weight[kept]
