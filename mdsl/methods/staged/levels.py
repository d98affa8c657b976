"""The stages that backward induction holds: each pair's own problem, and its future."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mdsl.errors import fault
from mdsl.ir.arrays import Bools, Floats, Ints, by_segment, joined
from mdsl.ir.graph import merging
from mdsl.ir.graph.futures import Futures, Room
from mdsl.ir.graph.repeats import problems_key
from mdsl.ir.nodes.tree import Block, Tree
from mdsl.ir.nodes.units import UnitsByLayout
from mdsl.ir.plans.plan import PlanStage
from mdsl.ir.risk import RiskMeasure, joined_risk
from mdsl.kernels.node_problems import Best, NodeSolver, OwnProblems
from mdsl.kernels.policy_iteration import optimal_values
from mdsl.limits import Limits
from mdsl.runtime.clock import Clock, checkpoint


@dataclass(frozen=True)
class _Own:
    """The problems of a block, some nodes at a time."""

    parts: list[tuple[slice, OwnProblems, RiskMeasure]]
    written: Callable[[Floats], Floats] | None  # from fitted units to the model's, if they differ
    branching: Bools  # [node, combination] possible, and no leaf

    def spread(self, futures: Futures) -> Futures:
        """From those of the branching pairs to those of all, with their risk."""
        if not all(risk.is_mean for *_, risk in self.parts):
            parts = [(risk, np.nonzero(self.branching[nodes])) for nodes, _, risk in self.parts]
            futures = futures.under(joined_risk([(risk.at(*pairs), len(pairs[0])) for risk, pairs in parts]))
        return futures.spread(self.branching)


@dataclass(frozen=True)
class InductionStage:
    stage: int
    size: int
    own: _Own
    futures: Futures | None = None  # of each [node, combination]; None if all are leaves
    recurs: bool = False  # an earlier level has the same futures
    waits: Bools | None = None  # [node, combination] as in `Round`, if there are any
    barred: Bools | None = None  # [node, combination] those that may look as good as the best, and are not

    def _under(self, node_solver: NodeSolver, worth: Floats | None) -> Best:
        found, futures = [], self.futures
        for nodes, inner, _ in self.own.parts:
            checkpoint()
            ahead = None if worth is None or not futures else worth.take(futures.of_pair[nodes], mode="clip")
            if ahead is not None and self.barred is not None:
                ahead = np.where(self.barred[nodes], -np.inf, ahead)
            found.append(node_solver.best(inner, ahead))
        return found[0] if len(found) == 1 else joined(found)

    def best(self, node_solver: NodeSolver, below: Floats, slack_below: Floats) -> Best:
        """With `x` in the model's own units."""
        best = self._under(node_solver, self.futures.worth(below) if self.futures else None)
        if self.own.written is not None:
            best = replace(best, x=self.own.written(best.x))
        if (futures := self.futures) is not None and slack_below.any():
            # No weighing of children gains more than the most that one of them does.
            gains = futures.discount * slack_below[futures.child]
            most = by_segment(np.maximum, gains, futures.owner, futures.size)
            best = replace(best, slack=best.slack + most[futures.of_pair].max(axis=1))
        return best

    def decisions(self, best: Best) -> PlanStage:
        if (futures := self.futures) is None:
            return PlanStage(
                best.combination, best.x, np.zeros(self.size + 1, np.int64), np.zeros(0, np.int64)
            )
        chosen = futures.of_pair[np.arange(self.size), best.combination]
        return PlanStage(best.combination, best.x, futures.starts, futures.child, chosen)

    def fixed_point(self, node_solver: NodeSolver) -> tuple[InductionStage, Floats, float]:
        """As `optimal_values`, for a level whose children are its own nodes.

        To wait looks as good as to go on, since one may go on later. So the level is held to its policy.
        """
        futures, waits = self.futures, self.waits
        assert futures is not None

        def greedy(worth: Floats) -> tuple[Floats, Ints]:
            best = self._under(node_solver, worth)
            return best.value, futures.of_pair[np.arange(self.size), best.combination]

        if waits is None:
            return self, *optimal_values(self.size, futures, greedy)[:2]
        values, gain, chosen = optimal_values(self.size, futures, greedy, np.asarray(waits.any(axis=1)))
        is_taken = np.where(chosen[:, None] == futures.size - 1, waits, futures.of_pair == chosen[:, None])
        level = replace(self, barred=~is_taken & np.isfinite(values)[:, None])
        if (level._under(node_solver, futures.worth(values)).value == -np.inf)[np.isfinite(values)].any():
            raise fault("no whole numbers fit a way to wait at no cost, so this model needs a discount")
        return level, values, gain


class Descent:
    """The levels under one block. Those that repeat share their arrays."""

    def __init__(self, tree: Tree, clock: Clock, node_solver: NodeSolver, units: UnitsByLayout) -> None:
        self.tree, self.clock, self.node_solver, self.units = tree, clock, node_solver, units
        self.levels: list[InductionStage] = []
        self.held = 0  # different nodes, below the second level
        self.repeated = False
        self._repeats = merging.repeats(tree, clock)
        self._own: dict[Hashable, tuple[Block, _Own]] = {}
        self._made: dict[Futures, Futures] = {}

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
        if recurs := futures in self._made:
            self.repeated, spread = True, self._made[futures]
        else:
            self.held += children.size * bool(self.levels)
            spread = own.spread(futures)
            if self._repeats.knows(block):
                self._made[futures] = spread
        self.levels.append(InductionStage(block.stage, block.size, own, spread, recurs))
        return children

    def cycle(self, block: Block, limits: Limits) -> tuple[InductionStage, float]:
        """The last level of a tree with no end, and the longest life of a path. Its first nodes are these."""
        tree, clock = self.tree, self.clock
        closure = merging.closed(tree, block, lambda nodes: self.own_problems(nodes).branching, limits, clock)
        own = self.own_problems(closure.block)
        found, waits = (
            merging.cycle_of(tree, closure, own.branching, limits, clock),
            np.zeros_like(own.branching),
        )
        waits[own.branching] = found.waits
        level = InductionStage(block.stage, closure.block.size, own, own.spread(found.futures))
        return replace(level, waits=waits) if waits.any() else level, found.life

    def own_problems(self, block: Block) -> _Own:
        layout, parts, branching = self.tree.layout(block.stage), [], []
        for nodes, problems in merging.parts_of(self.tree, block):
            self.clock.check()
            units = self.units.of(block.stage, problems)
            inner = self.node_solver.prepared(layout, units.restated(block.stage, problems))
            parts.append((nodes, inner, problems.risk))
            branching.append(inner.possible & ~problems.leaf[:, None])
        written = None if units.are_as_written else partial(units.to_written, block.stage)
        return _Own(parts, written, np.concatenate(branching))
