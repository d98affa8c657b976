"""Backward induction for C = 0 (Pantuso's algorithm, with each node solved by itself).

    V(n) = max over d of  q[n,d] + max r[n,d] x + the weighed, discounted V of the children of (n, d)

No child reads x, so V of the children is a number by the time that the parent is solved. Nodes that merge
are held stage by stage, as a graph. Where a stage would not fit, its nodes are split, and each part is
solved to its leaves before the next is begun, so memory stays bounded.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mdsl.errors import TooLarge
from mdsl.ir.arrays import Floats, digest, slices
from mdsl.ir.graph.futures import Crowded, Room
from mdsl.ir.graph.merging import block_size, refuse_crowded, require_solvable, room_of_one, room_within
from mdsl.ir.nodes.growth import require_room
from mdsl.ir.nodes.tree import Block, Tree
from mdsl.ir.nodes.units import UnitsByLayout
from mdsl.ir.plans import grafting
from mdsl.ir.plans.plan import Plan, PlanStage
from mdsl.kernels.node_problems import NodeSolver
from mdsl.methods.staged.levels import Descent, InductionStage
from mdsl.runtime.settings import Settings

_LAYER_NUMBERS = 25_000_000  # held for one stage of a graph whose nodes merge little
_MERGING_ALLOWANCE = 5  # times as many, where they merge well
_PAIR_NUMBERS, _EDGE_NUMBERS, _MERGED_EDGE_NUMBERS = 2, 10, 4
_SURPRISE = 4  # times the edges that were expected, at which a stage is given up and split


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
        leaves = PlanStage(none[1:], np.zeros((size, width)), none, none[:0])
        return Solved(np.full(size, -np.inf), np.zeros(size), [leaves], 0)

    @staticmethod
    def joined(parts: Sequence[Solved]) -> Solved:
        return Solved(
            np.concatenate([part.value for part in parts]),
            np.concatenate([part.slack for part in parts]),
            grafting.side_by_side([part.plan for part in parts]),
            sum(part.nodes for part in parts),
        )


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
        self._units = UnitsByLayout(tree, settings.clock, shift=not settings.safe)
        self._fanout: dict[int, float] = {}  # edges per node as last met, by the most that it may have

    def solve(
        self, block: Block, share: float = 1.0, split: Callable[[Block, int], Solved] | None = None
    ) -> Solved:
        descent = Descent(self.tree, self.settings.clock, self.node_solver, self._units)
        rest, step = self._descend(descent, block)
        levels, repeated, below = descent.levels, descent.repeated, None
        del descent
        if rest is not None:
            below = split(rest, step) if split else self.in_parts(rest, step, share)
            share = 0.0
            if not levels:
                return below
        solved = self._ascend(levels, below, share)
        if repeated:  # its stages share their arrays, which pruning would undo
            return solved
        return replace(solved, plan=grafting.reachable(solved.plan, np.arange(len(solved.value))))

    def solve_endless(self) -> Solved:
        """A tree with no end is held whole, and its last stage is solved by policy iteration."""
        tree, limits = self.tree, self.settings.limits
        descent = Descent(tree, self.settings.clock, self.node_solver, self._units)
        block: Block | None = tree.root()
        while block is not None and block.stage < tree.stages:
            try:
                block = descent.down(block, room_within(limits, descent.held))
            except Crowded as crowded:
                refuse_crowded(tree, limits, crowded, descent.held, "a model with no end")
        if block is None:
            return self._ascend(descent.levels, None, 1.0)
        level, life = descent.cycle(block, limits)
        level, value, gain = level.fixed_point(self.node_solver)
        ahead = Solved(value, np.full(level.size, gain * life), [], 0)
        return self._ascend([*descent.levels, level], ahead, 1.0)

    def in_parts(self, block: Block, step: int, share: float) -> Solved:
        parts = [block.take(nodes) for nodes in slices(block.size, step)]
        return Solved.joined([self.solve(part, share * part.size / block.size) for part in parts])

    def _descend(self, descent: Descent, first: Block) -> tuple[Block | None, int]:
        """Make the levels that fit. Returns the block that does not, if any, and the size of its parts."""
        block: Block | None = first
        merged, limits = False, self.settings.limits
        while block is not None:
            self.settings.clock.check()
            size, stage, refusal = block.size, block.stage, None
            step, room = (size, Room()) if descent.knows(block) else self._room(block, merged)
            if size > step:
                if (refusal := self._refusal(block)) is None:
                    return block, step
                if not self._may_hold(block):
                    raise refusal
                room = room_within(limits, descent.held)  # later stages may yet merge
            try:
                children = descent.down(block, room)
            except Crowded as crowded:
                if size == 1:
                    refuse_crowded(self.tree, limits, crowded, 0, "one node's subtree")
                if refusal or (refusal := self._refusal(block)):
                    raise refusal from None
                self._fanout.clear()
                return block, max(1, min(size // 2, self._room(block, False)[0]))
            if (block := children) is not None and (futures := descent.levels[-1].futures) is not None:
                edges = len(futures.child)
                self._fanout[_most_edges(self.tree, stage)] = edges / size
                following = block.size**2 // size  # if the stages grow as fast again
                pairs = int(np.count_nonzero(descent.levels[-1].own.branching))
                merged = 2 * block.size * (futures.size - 1) <= edges * pairs
                merged &= descent.held + following <= limits.graph_nodes
                if descent.held > limits.graph_nodes:
                    cause = f"by stage {block.stage} the staged method would hold {{}} different nodes"
                    require_room(self.tree, limits, "graph_nodes", descent.held, cause, nodes=block)
        return None, 0

    def _refusal(self, block: Block) -> TooLarge | None:
        """Why the block cannot be solved in parts."""
        try:
            require_solvable(self.tree, block, self.settings.limits)
        except TooLarge as refusal:
            return refusal
        return None

    def _may_hold(self, block: Block) -> bool:
        """Whether a block that is too large for comfort is within the limits."""
        tree, stage = self.tree, block.stage
        merging = stage < tree.stages and tree.may_merge(stage + 1)
        return (
            merging and block.size * self._own_numbers(stage) <= _PAIR_NUMBERS * self.settings.limits.entries
        )

    def _own_numbers(self, stage: int) -> int:
        """That are held for the problems of one node."""
        layout = self.tree.layout(stage)
        columns = len(layout.columns)
        return len(layout.combinations) * (_PAIR_NUMBERS + columns) + self.tree.width(stage) * bool(columns)

    def _room(self, block: Block, merged: bool) -> tuple[int, Room]:
        """How many nodes of this stage to hold at once, and what their children may come to."""
        tree, stage = self.tree, block.stage
        if stage == tree.stages:
            return block_size(tree, stage), Room()
        following, most = tree.layout(stage + 1), _most_edges(tree, stage)
        edges = max(1, min(most, math.ceil(self._fanout.get(most, most))))  # of one node
        # Leaves that have not merged so far gain little from it, unless each costs an integer program.
        cheap_end = stage + 1 == tree.stages and not merged and not following.integer.any()
        if cheap_end or not tree.may_merge(stage + 1):
            step = max(1, min(block_size(tree, stage), block_size(tree, stage + 1) // edges))
        elif merged:
            numbers = self._own_numbers(stage) + edges * _MERGED_EDGE_NUMBERS
            step = max(1, _LAYER_NUMBERS * _MERGING_ALLOWANCE // numbers)
        else:
            numbers = self._own_numbers(stage) + edges * (
                _EDGE_NUMBERS + block.state_size + len(following.columns)
            )
            step = max(1, _LAYER_NUMBERS // numbers)
        if block.size == 1:
            return step, room_of_one(self.settings.limits)
        return step, Room(self.settings.limits.graph_nodes if merged else math.inf, _SURPRISE * step * edges)

    def _ascend(self, levels: list[InductionStage], below: Solved | None, share: float) -> Solved:
        size = sum(level.size for level in levels)
        value, slack = (below.value, below.slack) if below else (np.zeros(0), np.zeros(0))
        plan: Plan = []
        alike: dict[Hashable, PlanStage] = {}
        while levels:
            self.settings.clock.check()
            level = levels.pop()
            best = level.best(self.node_solver, value, slack)
            value, slack, decisions = best.value, best.slack, level.decisions(best)
            if level.recurs:  # equal decisions become one object, which the check then tests once
                key = (
                    id(decisions.targets),
                    digest(decisions.combination, decisions.x, decisions.lists(np.arange(level.size))),
                )
                decisions = alike.setdefault(key, decisions)
            plan.append(decisions)
            self.report(level.stage, level.size, share * level.size / size)
        return Solved(
            value, slack, plan[::-1] + (below.plan if below else []), size + (below.nodes if below else 0)
        )


def _most_edges(tree: Tree, stage: int) -> int:
    return max(1, len(tree.layout(stage).combinations) * tree.fan(stage))
