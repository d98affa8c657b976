"""Backward induction for C = 0 (Pantuso's algorithm, with each node solved by itself).

    V(n) = max over d of  q[n,d] + max r[n,d] x + the weighed, discounted V of the children of (n, d)

No child reads x, so V of the children is a number by the time that the parent is solved. Nodes that merge
are held stage by stage, as a graph. Where a stage would not fit, its nodes are split, and each part is
solved to its leaves before the next is begun, so memory stays bounded.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from mdsl.ir import grafting
from mdsl.ir.arrays import Bools, Floats, by_segment, joined, slices, starts_of
from mdsl.ir.graph import block_size, expand, parent_block_size, require_solvable
from mdsl.ir.growth import require_room
from mdsl.ir.node import Risk
from mdsl.ir.plan import Decisions, Plan
from mdsl.ir.risk import require_weighed, risk_at, weighed
from mdsl.ir.tree import Block, Branches, Tree
from mdsl.ir.units import Units, UnitsByLayout
from mdsl.kernels.node_problems import NodeSolver, OwnProblems
from mdsl.runtime.settings import Settings

_LAYER_NUMBERS = 25_000_000  # held for one stage of a graph whose nodes merge little
_MERGING_ALLOWANCE = 5  # times as many, where they merge well
_EDGE_NUMBERS = 10


@dataclass(frozen=True)
class Solved:
    """The subtrees of the nodes of a block. Point k of the plan's first stage is node k's."""

    value: Floats  # [node]
    slack: Floats  # [node] the true value is at most this much higher
    plan: Plan
    nodes: int  # how many were solved

    @staticmethod
    def abandoned(tree: Tree, block: Block) -> Solved:
        """Subtrees that there was no time for count as infeasible, so that no policy enters them."""
        size, width = block.size, len(tree.layout(block.stage).columns)
        none = np.zeros(size + 1, np.int64)
        leaves = Decisions(none[1:], np.zeros((size, width)), none, none[:0])
        return Solved(np.full(size, -np.inf), np.zeros(size), [leaves], 0)

    @staticmethod
    def joined(parts: Sequence[Solved]) -> Solved:
        return Solved(
            np.concatenate([part.value for part in parts]),
            np.concatenate([part.slack for part in parts]),
            grafting.side_by_side([part.plan for part in parts]),
            sum(part.nodes for part in parts),
        )


@dataclass(frozen=True)
class _Part:
    nodes: slice
    inner: OwnProblems
    leaf: Bools
    risk: Risk | None
    units: Units


@dataclass(frozen=True)
class _Level:
    block: Block
    parts: list[_Part]
    branches: Branches | None


class Backward:
    """`split` solves the parts of a block that does not fit; `report` hears of each stage and share done."""

    def __init__(
        self,
        tree: Tree,
        settings: Settings,
        node_solver: NodeSolver,
        report: Callable[[int, int, float], None],
    ) -> None:
        self.tree, self.settings, self.node_solver, self.report = tree, settings, node_solver, report
        self._units = UnitsByLayout(tree, settings.clock)

    def solve(
        self, block: Block, share: float = 1.0, split: Callable[[Block, int], Solved] | None = None
    ) -> Solved:
        levels: list[_Level] = []
        below, merged, held = None, False, 0
        while True:
            self.settings.clock.check()
            if block.size > (step := self._room(block, merged)):
                require_solvable(self.tree, block, self.settings.limits)
                below = split(block, step) if split else self.in_parts(block, step, share)
                share = 0.0
                break
            levels.append(level := self._level(block))
            if level.branches is None:
                break
            edges, block = len(level.branches.child), level.branches.children
            held += (block.size + edges // _EDGE_NUMBERS) * (len(levels) > 1)
            following = block.size**2 // level.block.size  # if the stages grow as fast again
            merged = 2 * block.size <= edges and held + following <= self.settings.limits.graph_nodes
            cause = f"by stage {block.stage} the staged method would hold {{}} different nodes"
            require_room(self.tree, self.settings.limits, "graph_nodes", held, cause)
        if not levels:
            assert below is not None
            return below
        size = sum(level.block.size for level in levels)
        while levels:
            self.settings.clock.check()
            level = levels.pop()
            below = self._step_back(level, below)
            self.report(level.block.stage, level.block.size, share * level.block.size / size)
        assert below is not None
        return Solved(
            below.value, below.slack, grafting.reachable(below.plan, np.arange(len(below.value))), below.nodes
        )

    def in_parts(self, block: Block, step: int, share: float) -> Solved:
        parts = [block.take(nodes) for nodes in slices(block.size, step)]
        return Solved.joined([self.solve(part, share * part.size / block.size) for part in parts])

    def _room(self, block: Block, merged: bool) -> int:
        """How many nodes of this stage to hold at once."""
        tree, stage = self.tree, block.stage
        if stage == tree.stages:
            return block_size(tree, stage)
        combinations = len(tree.layout(stage).combinations)
        # Leaves that have not merged so far gain little from it, unless each costs an integer program.
        cheap_end = stage + 1 == tree.stages and not merged and not tree.layout(stage + 1).integer.any()
        if cheap_end or not tree.may_merge(stage + 1):
            return parent_block_size(tree, stage, combinations)
        state = sum(array[..., :1].size for array in block.data.values())
        child = _EDGE_NUMBERS + state + (0 if merged else len(tree.layout(stage + 1).columns))
        numbers = tree.width(stage) + combinations * (
            len(tree.layout(stage).columns) + tree.fan(stage) * child
        )
        return max(1, _LAYER_NUMBERS * (_MERGING_ALLOWANCE if merged else 1) // numbers)

    def _level(self, block: Block) -> _Level:
        tree, parts = self.tree, []
        for nodes in slices(block.size, block_size(tree, block.stage)):
            self.settings.clock.check()
            problems = tree.problems(block.take(nodes))
            units = self._units.of(block.stage, problems)
            inner = self.node_solver.prepared(tree.layout(block.stage), units.restated(block.stage, problems))
            parts.append(_Part(nodes, inner, problems.leaf, problems.risk, units))
        if all(part.leaf.all() for part in parts):
            return _Level(block, parts, None)
        wanted = np.concatenate([part.inner.possible & ~part.leaf[:, None] for part in parts])
        return _Level(
            block, parts, expand(tree, block, wanted, self.settings.clock) if wanted.any() else None
        )

    def _step_back(self, level: _Level, below: Solved | None) -> Solved:
        branches, size = level.branches, level.block.size
        found = [
            self.node_solver.best(
                part.inner,
                None if branches is None or below is None else _future(branches, part, below.value),
            )
            for part in level.parts
        ]
        best = found[0] if len(found) == 1 else joined(found)
        choice, x, value, slack = best.combination, best.x, best.value, best.slack
        if not (units := level.parts[0].units).are_as_written:
            x = x * units.of_columns(level.block.stage)
        if branches is None or below is None:
            leaves = Decisions(choice, x, np.zeros(size + 1, np.int64), np.zeros(0, np.int64))
            return Solved(value, slack, [leaves], size)
        if below.slack.any():  # no weighing of children gains more than the most that one of them does
            slack += by_segment(
                np.maximum, branches.discount * below.slack[branches.child], branches.parent, size
            )
        taken = branches.combination == choice[branches.parent]
        own = Decisions(
            choice, x, starts_of(np.bincount(branches.parent[taken], minlength=size)), branches.child[taken]
        )
        return Solved(value, slack, [own, *below.plan], size + below.nodes)


def _future(branches: Branches, part: _Part, values: Floats) -> Floats:
    """[node, combination]"""
    edges, shape = (
        slice(*np.searchsorted(branches.parent, [part.nodes.start, part.nodes.stop])),
        part.inner.possible.shape,
    )
    node, combination = branches.parent[edges] - part.nodes.start, branches.combination[edges]
    worth = branches.discount[edges] * values[branches.child[edges]]
    pair, risk = node * shape[1] + combination, risk_at(part.risk, node, combination)
    future = weighed(worth, branches.probability[edges], pair, shape[0] * shape[1], risk)
    require_weighed(part.risk, worth, future[pair])
    return future.reshape(shape)
