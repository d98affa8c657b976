"""The whole merged graph, stage by stage, with the variables that pass from each to the next."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from mdsl.errors import fault
from mdsl.ir.arrays import Bools, Ints, pick
from mdsl.ir.graph import merging
from mdsl.ir.graph.futures import Crowded, Futures
from mdsl.ir.graph.repeats import problems_key
from mdsl.ir.nodes.growth import BYTES_PER_EDGE, require_room
from mdsl.ir.nodes.problems import Layout, Problems
from mdsl.ir.nodes.tree import Block, Tree
from mdsl.ir.nodes.units import Units
from mdsl.kernels.batch import Batch, beside
from mdsl.limits import Limits
from mdsl.runtime.clock import Clock

_MOST_COPIES = 1e100  # so that costs, which square it, stay finite


_NONE = np.zeros(0, np.int64)


@dataclass(frozen=True)
class Stage:
    """The different nodes of one stage that some allowed choices can reach.

    Its "variables" are its own columns followed by its state: the earlier variables that it or a later
    stage reads. `linked` works that out.
    """

    block: Block
    layout: Layout
    problems: Problems
    futures: Futures  # of each [node, combination]. That of a leaf, or of a pair not allowed, has no edges.
    children: Block | None
    alive: Bools  # [node, combination] allowed, with no child that nothing is allowed at
    state: Ints = field(default_factory=lambda: _NONE)  # variable ids, sorted
    passed_on: Ints = field(default_factory=lambda: _NONE)  # [next state] positions among the variables

    @staticmethod
    def of(
        tree: Tree,
        block: Block,
        problems: Problems,
        futures: Futures | None = None,
        children: Block | None = None,
    ) -> Stage:
        futures = futures or Futures.of_leaves(*problems.allowed.shape)
        return Stage(block, tree.layout(block.stage), problems, futures, children, problems.allowed)

    @property
    def repeats(self) -> bool:
        """Whether its children are its own nodes."""
        return self.children is self.block

    @property
    def width(self) -> int:
        return len(self.layout.columns)

    def leaving(self, node: Ints, combination: Ints) -> tuple[Ints, Ints]:
        """The edges of some pairs, in order, and for each edge the position of its pair."""
        return self.futures.edges(self.futures.of_pair[node, combination])

    def restated(self, units: Units) -> Stage:
        futures = replace(self.futures, risk=self.futures.risk.in_units(units.money))
        return replace(self, problems=units.restated(self.block.stage, self.problems), futures=futures)

    def batch(self, node: Ints, combination: Ints) -> Batch:
        """The problems of some pairs, on all variables. The state has no bounds."""
        problems = self.problems
        own = Batch.of(self.layout, problems, node, combination)
        if not len(self.state):
            return own
        linked = np.isin(problems.C.columns, self.state)
        gained = np.isin(problems.r_earlier.columns, self.state)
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


def spread_futures(futures: Futures, problems: Problems) -> Futures:
    """From those of the branching pairs to those of a `Stage`."""
    own = futures.under(problems.risk.at(*np.nonzero(problems.branching))).spread(problems.branching)
    return replace(
        own, **{name: getattr(own, name).astype(np.int64) for name in ("of_pair", "starts", "child")}
    )


def stages_of(tree: Tree, limits: Limits, clock: Clock, first: Block | None = None) -> list[Stage]:
    """From the root, or from the nodes `first`.

    They end early if a stage has no children. In a tree with no end, the last one repeats.
    """
    if tree.cycle is None and tree.size().exact and not any(map(tree.may_merge, range(2, tree.stages))):
        cause = "this method would hold {} nodes in memory"
        nodes = merging.unmerged_nodes(tree, tree.root(), limits.graph_nodes)
        require_room(tree, limits, "graph_nodes", nodes, cause, needs=BYTES_PER_EDGE * nodes, whole=True)
    block, total, repeats = first or tree.root(), 1, merging.repeats(tree, clock)
    stages: list[Stage] = []
    made: dict[Futures, Futures] = {}
    known: dict[Hashable, Problems] = {}
    while True:
        clock.check()
        closure = None
        if tree.cycle is not None and block.stage == tree.stages:
            closure = merging.closed(tree, block, partial(merging.branching_pairs, tree), limits, clock)
            block = closure.block
        cause = f"this method would hold {{}} numbers for stage {block.stage}"
        require_room(tree, limits, "entries", block.size * tree.width(block.stage), cause, nodes=block)
        same = problems_key(tree, block) if block.stage < tree.stages else None
        problems = known[same] = known[same] if same and same in known else tree.problems(block)
        if not (wanted := problems.branching).any():
            return linked(tree, [*stages, Stage.of(tree, block, problems)])
        if closure is not None:
            cycle = merging.cycle_of(tree, closure, wanted, limits, clock)
            if cycle.waits.any():
                message = "a policy can wait for ever at no cost, and that needs a discount"
                hint = "without one, it takes the staged method, with no variable that carries over"
                raise fault(message, tree.span, hint)
            futures = spread_futures(cycle.futures, problems)
            return linked(tree, [*stages, Stage.of(tree, block, problems, futures, block)])
        try:
            found, children = repeats.futures(block, wanted, merging.room_within(limits, total))
        except Crowded as crowded:
            merging.refuse_crowded(tree, limits, crowded, total, "this method")
        if found not in made:
            made[found], total = spread_futures(found, problems), total + children.size
        stages.append(Stage.of(tree, block, problems, made[found], children))
        block = children


def linked(tree: Tree, stages: Sequence[Stage]) -> list[Stage]:
    """With their states, and without the pairs that are doomed."""
    last = stages[-1]
    found = [_repeating(tree, last) if last.repeats else _with_state(tree, last, _NONE, last.alive)]
    for stage in stages[-2::-1]:
        found.append(
            _with_state(tree, stage, found[-1].state, stage.alive & ~_doomed(stage, found[-1].alive))
        )
    return found[::-1]


def _doomed(stage: Stage, alive_below: Bools) -> Bools:
    """[node, combination] the pairs with a child at which none is alive."""
    futures = stage.futures
    dead = ~np.asarray(alive_below.any(axis=1))[futures.child]
    return (np.bincount(futures.owner[dead], minlength=futures.size) > 0)[futures.of_pair]


def _with_state(tree: Tree, stage: Stage, later: Ints, alive: Bools) -> Stage:
    """`later` are the ids of what its children need."""
    problems, first = stage.problems, tree.first_ids[stage.block.stage - 1]
    read = [matrix.columns[matrix.read(problems.allowed)] for matrix in (problems.C, problems.r_earlier)]
    state = np.unique(np.concatenate([later[later < first], *read]))
    passed_on = np.where(later < first, stage.width + np.searchsorted(state, later), later - first)
    return replace(stage, state=state, passed_on=passed_on, alive=alive)


def _repeating(tree: Tree, stage: Stage) -> Stage:
    """The last stage of a tree with no end, which hands its state on to itself."""
    assert tree.cycle is not None
    alive = stage.alive.copy()
    while (dying := alive & _doomed(stage, alive)).any():
        alive &= ~dying
    stage = _with_state(tree, stage, _NONE, alive)
    while len(stage.passed_on) < len(stage.state):
        stage = _with_state(tree, stage, tree.cycle.ahead(stage.state), alive)
    return stage


def has_integers(stages: Sequence[Stage]) -> bool:
    """Integer variables or choices."""
    return any(stage.layout.integer.any() or stage.alive.shape[1] > 1 for stage in stages)


@dataclass(frozen=True)
class Unfolded:
    """Counts for the tree in which no nodes are merged."""

    pairs: float
    rows_and_columns: float
    size: float  # pairs, rows, columns and coefficients together


def unfolded_size(stages: Sequence[Stage]) -> Unfolded:
    if stages[-1].repeats:
        return Unfolded(np.inf, np.inf, np.inf)
    copies, totals = np.ones(stages[0].block.size), np.zeros(3)
    with np.errstate(over="ignore"):
        for stage in stages:
            lines = stage.width + len(stage.layout.rows)
            coefficients = len(stage.problems.A.rows) + len(stage.problems.C.rows)
            totals += (copies @ stage.alive.sum(axis=1)) * np.array([1, lines, 1 + lines + coefficients])
            if stage.children is not None:
                futures, (node, combination) = stage.futures, np.nonzero(stage.alive)
                ways = np.bincount(futures.of_pair[node, combination], copies[node], futures.size)
                arriving = np.bincount(futures.child, ways[futures.owner], stage.children.size)
                copies = np.minimum(arriving, _MOST_COPIES)
    return Unfolded(*totals.tolist())
