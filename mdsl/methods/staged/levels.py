"""The stages that backward induction holds: each pair's own problem, and its future."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np

from mdsl.ir.arrays import Bools, Floats, Ints, by_segment, joined
from mdsl.ir.graph import merging
from mdsl.ir.graph.futures import Futures, Room
from mdsl.ir.graph.repeats import problems_key
from mdsl.ir.nodes.problems import Risk
from mdsl.ir.nodes.tree import Block, Tree
from mdsl.ir.nodes.units import UnitsByLayout
from mdsl.ir.plans.plan import PlanStage
from mdsl.ir.risk import risk_at
from mdsl.kernels.node_problems import Best, NodeSolver, OwnProblems
from mdsl.kernels.policy_iteration import optimal_values
from mdsl.limits import Limits
from mdsl.runtime.clock import Clock, checkpoint


@dataclass(frozen=True)
class _Own:
    """The problems of a block, some nodes at a time."""

    parts: list[tuple[slice, OwnProblems, Risk | None]]
    unit: Floats | None  # [column], unless all are as written
    branching: Bools  # [node, combination] possible, and no leaf

    @property
    def source(self) -> Risk | None:
        return next((risk for _, _, risk in self.parts if risk), None)


@dataclass(frozen=True)
class InductionStage:
    stage: int
    size: int
    own: _Own
    futures: Futures | None = None
    future: Ints | None = None  # [node, combination]; `futures.size` where a pair has none
    offsets: Ints | None = None  # the futures' starts, and one more with no edges
    risk: tuple[Floats, Floats] | None = None  # [future] tail and weight
    recurs: bool = False  # an earlier level has the same futures

    def worth(self, below: Floats) -> Floats:
        """[future + 1] from the values of the next stage."""
        assert self.futures is not None
        return np.append(self.futures.worth(below, self.risk, self.own.source), 0.0)

    def _under(self, node_solver: NodeSolver, worth: Floats | None) -> Best:
        found = []
        for nodes, inner, _ in self.own.parts:
            checkpoint()
            future = (
                None if worth is None or self.future is None else worth.take(self.future[nodes], mode="clip")
            )
            found.append(node_solver.best(inner, future))
        return found[0] if len(found) == 1 else joined(found)

    def best(self, node_solver: NodeSolver, below: Floats, slack_below: Floats) -> Best:
        """With `x` in the model's own units."""
        best = self._under(node_solver, None if self.futures is None else self.worth(below))
        if self.own.unit is not None:
            best = replace(best, x=best.x * self.own.unit)
        if (futures := self.futures) is not None and slack_below.any():
            # No weighing of children gains more than the most that one of them does.
            gains = futures.discount * slack_below[futures.child]
            most = by_segment(np.maximum, gains, futures.owner, futures.size + 1)
            best = replace(best, slack=best.slack + most[self.future].max(axis=1))
        return best

    def decisions(self, best: Best) -> PlanStage:
        if self.futures is None or self.future is None or self.offsets is None:
            return PlanStage(
                best.combination, best.x, np.zeros(self.size + 1, np.int64), np.zeros(0, np.int64)
            )
        chosen = self.future[np.arange(self.size), best.combination]
        return PlanStage(best.combination, best.x, self.offsets, self.futures.child, chosen)

    def fixed_point(self, node_solver: NodeSolver) -> tuple[Floats, float]:
        """As `optimal_values`, for a level whose children are its own nodes."""
        assert self.futures is not None

        def greedy(worth: Floats) -> tuple[Floats, Ints]:
            assert self.future is not None
            best = self._under(node_solver, np.append(worth, 0.0))
            return best.value, self.future[np.arange(self.size), best.combination]

        return optimal_values(self.size, self.futures, self.risk, self.own.source, greedy)


class Descent:
    """The levels under one block. Those that repeat share their arrays."""

    def __init__(self, tree: Tree, clock: Clock, node_solver: NodeSolver, units: UnitsByLayout) -> None:
        self.tree, self.clock, self.node_solver, self.units = tree, clock, node_solver, units
        self.levels: list[InductionStage] = []
        self.held = 0  # different nodes, below the second level
        self.repeated = False
        self._repeats = merging.repeats(tree, clock)
        self._own: dict[Hashable, tuple[Block, _Own]] = {}
        self._made: dict[Futures, InductionStage] = {}

    def knows(self, block: Block) -> bool:
        """Whether a level of these nodes takes no more memory for its edges."""
        if block.stage == self.tree.stages:
            return problems_key(self.tree, block) in self._own
        return self._repeats.knows(block)

    def down(self, block: Block, room: Room) -> Block | None:
        """Add the level of a block. Returns its children, if it has any."""
        key = problems_key(self.tree, block)
        own = self._own[key][1] if key in self._own else self.own_problems(block)
        if block.stage == self.tree.stages or not (key in self._own or own.branching.any()):
            self.levels.append(InductionStage(block.stage, block.size, own))
            return None
        futures, children = self._repeats.futures(block, own.branching, room)
        if key is not None and self._repeats.knows(block):
            self._own[key] = block, own
        if known := self._made.get(futures):
            self.repeated = True
            arrays = known.future, known.offsets, known.risk
            self.levels.append(InductionStage(block.stage, block.size, own, futures, *arrays, recurs=True))
            return children
        self.held += children.size * bool(self.levels)
        self.levels.append(self._made.setdefault(futures, level_of(block, own, futures)))
        return children

    def cycle(self, block: Block, limits: Limits) -> tuple[InductionStage, float]:
        """The last level of a tree with no end, and the longest life of a path. Its first nodes are these."""
        tree, clock = self.tree, self.clock
        closure = merging.closed(tree, block, lambda nodes: self.own_problems(nodes).branching, limits, clock)
        own = self.own_problems(closure.block)
        futures, life = merging.cycle_of(tree, closure, own.branching, limits, clock)
        return level_of(closure.block, own, futures), life

    def own_problems(self, block: Block) -> _Own:
        layout, parts, branching = self.tree.layout(block.stage), [], []
        for nodes, problems in merging.parts_of(self.tree, block):
            self.clock.check()
            units = self.units.of(block.stage, problems)
            inner = self.node_solver.prepared(layout, units.restated(block.stage, problems))
            parts.append((nodes, inner, problems.risk))
            branching.append(inner.possible & ~problems.leaf[:, None])
        unit = None if units.are_as_written else units.of_columns(block.stage)
        return _Own(parts, unit, np.concatenate(branching))


def level_of(block: Block, own: _Own, futures: Futures) -> InductionStage:
    future = np.full(own.branching.shape, futures.size, futures.of_pair.dtype)
    future[own.branching] = futures.of_pair
    risk = None
    if any(part_risk for _, _, part_risk in own.parts):
        risk = np.ones(futures.size), np.zeros(futures.size)
        for nodes, _, part_risk in own.parts:
            node, combination = np.nonzero(own.branching[nodes])
            if found := risk_at(part_risk, node, combination):
                places = future[nodes][node, combination]
                risk[0][places], risk[1][places] = found
    return InductionStage(
        block.stage, block.size, own, futures, future, np.append(futures.starts, futures.starts[-1:]), risk
    )
