"""The layers of a graph, with the variables that pass from each to the next."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mdsl.ir.arrays import Bools, Ints, pick, runs
from mdsl.ir.graph.merging import Layer
from mdsl.ir.nodes.tree import Tree
from mdsl.kernels.batch import Batch, beside

_MOST_COPIES = 1e100  # so that costs, which square it, stay finite


@dataclass(frozen=True)
class Stage:
    """A layer of the graph, with the variables that pass through it.

    Its "variables" are its own columns followed by its state: the earlier variables that it or a later
    stage reads.
    """

    layer: Layer
    state: Ints  # variable ids, sorted
    passed_on: Ints  # [state of the next stage] positions among the variables
    alive: Bools  # [node, combination] allowed, with no child that nothing is allowed at

    @property
    def repeats(self) -> bool:
        """Whether its children are its own nodes."""
        return self.layer.branches is not None and self.layer.branches.children is self.layer.block

    @property
    def width(self) -> int:
        return len(self.layer.layout.columns)

    def leaving(self, node: Ints, combination: Ints) -> tuple[Ints, Ints]:
        """The edges of some pairs, in order, and for each edge the position of its pair."""
        return self.edges(self.layer.future[node, combination])

    def edges(self, future: Ints) -> tuple[Ints, Ints]:
        """The same for some futures. Pairs with one future share its edges."""
        first = self.layer.starts[future]
        counts = np.where(future < 0, 0, self.layer.starts[future + 1] - first)
        return runs(first, counts), np.repeat(np.arange(len(future)), counts)

    @property
    def owner(self) -> Ints:
        """[edge] its future."""
        return _owners(self.layer)

    def batch(self, node: Ints, combination: Ints) -> Batch:
        """The problems of some pairs, on all variables. The state has no bounds."""
        problems = self.layer.problems
        own = Batch.of(self.layer.layout, problems, node, combination)
        if not len(self.state):
            return own
        linked, gained = (
            np.isin(problems.C.columns, self.state),
            np.isin(problems.r_earlier.columns, self.state),
        )
        rows = np.concatenate([own.rows, problems.C.rows[linked]])
        columns = np.concatenate(
            [own.columns, self.width + np.searchsorted(self.state, problems.C.columns[linked])]
        )
        order = np.lexsort((columns, rows))
        gains = pick(problems.r_earlier.values, node, combination)[:, gained]
        objective = np.zeros((len(gains), len(self.state)))
        objective[:, np.searchsorted(self.state, problems.r_earlier.columns[gained])] = gains
        free = np.full((1, len(self.state)), np.inf)
        return replace(
            own,
            integer=np.concatenate([own.integer, np.zeros(len(self.state), np.bool_)]),
            rows=rows[order],
            columns=columns[order],
            objective=beside(own.objective, objective),
            lower=beside(own.lower, -free),
            upper=beside(own.upper, free),
            values=beside(own.values, pick(problems.C.values, node, combination)[:, linked])[:, order],
        )


def _owners(layer: Layer) -> Ints:
    return np.repeat(np.arange(len(layer.starts) - 1), np.diff(layer.starts))


def _doomed(layer: Layer, alive_below: Bools) -> Bools:
    """[node, combination] the pairs with a child at which none is alive."""
    assert layer.branches is not None
    dead = ~np.asarray(alive_below.any(axis=1))[layer.branches.child]
    doomed = np.zeros(len(layer.starts), np.bool_)  # the last is for the pairs with no future
    doomed[_owners(layer)[dead]] = True
    return doomed[layer.future]


def stages_of(tree: Tree, graph: Sequence[Layer]) -> list[Stage]:
    stages: list[Stage] = []
    for layer in reversed(graph):
        if not stages and layer.branches is not None:
            stages.append(_repeating(tree, layer))
            continue
        alive, later = layer.problems.allowed.copy(), stages[-1].state if stages else np.zeros(0, np.int64)
        if layer.branches is not None:
            alive &= ~_doomed(layer, stages[-1].alive)
        stages.append(_stage(tree, layer, later, alive))
    return stages[::-1]


def _stage(tree: Tree, layer: Layer, later: Ints, alive: Bools) -> Stage:
    """`later` are the ids of what its children need."""
    problems, first = layer.problems, tree.first_ids[layer.block.stage - 1]
    read = [matrix.columns[matrix.read(problems.allowed)] for matrix in (problems.C, problems.r_earlier)]
    state = np.unique(np.concatenate([later[later < first], *read]))
    passed_on = np.where(
        later < first, len(layer.layout.columns) + np.searchsorted(state, later), later - first
    )
    return Stage(layer, state, passed_on, alive)


def _repeating(tree: Tree, layer: Layer) -> Stage:
    """The last stage of a tree with no end, which hands its state on to itself."""
    assert tree.cycle is not None
    alive = layer.problems.allowed.copy()
    while (dying := alive & _doomed(layer, alive)).any():
        alive &= ~dying
    stage = _stage(tree, layer, np.zeros(0, np.int64), alive)
    while len(stage.passed_on) < len(stage.state):
        stage = _stage(tree, layer, tree.cycle.ahead(stage.state), alive)
    return stage


def has_integers(stages: Sequence[Stage]) -> bool:
    """Integer variables or choices."""
    return any(stage.layer.layout.integer.any() or stage.alive.shape[1] > 1 for stage in stages)


@dataclass(frozen=True)
class Unfolded:
    """Counts for the tree in which no nodes are merged."""

    pairs: float
    rows_and_columns: float
    size: float  # pairs, rows, columns and coefficients together


def unfolded_size(stages: Sequence[Stage]) -> Unfolded:
    if stages[-1].repeats:
        return Unfolded(np.inf, np.inf, np.inf)
    copies, totals = np.ones(1), np.zeros(3)
    with np.errstate(over="ignore"):
        for stage in stages:
            layer = stage.layer
            lines = stage.width + len(layer.layout.rows)
            coefficients = len(layer.problems.A.rows) + len(layer.problems.C.rows)
            totals += (copies @ stage.alive.sum(axis=1)) * np.array([1, lines, 1 + lines + coefficients])
            if (edges := layer.branches) is not None:
                node, combination = np.nonzero(stage.alive & (layer.future >= 0))
                ways = np.bincount(layer.future[node, combination], copies[node], len(layer.starts))
                arriving = np.bincount(edges.child, ways[stage.owner], edges.children.size)
                copies = np.minimum(arriving, _MOST_COPIES)
    return Unfolded(*totals.tolist())
