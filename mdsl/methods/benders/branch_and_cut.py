"""The loop that closes the gap between the best plan and the root's bound.

The root's combinations and integers are split into boxes, which share their cuts, and the box with the
highest bound is worked on (the integer L-shaped method of Laporte and Louveaux, 1993, with linear recourse).
Every plan starts in some box, so the highest bound of any box holds for the model.
"""

from __future__ import annotations

import heapq
import math
from collections.abc import Sequence
from itertools import count, pairwise

import numpy as np

from mdsl.ir.plan import Plan
from mdsl.methods.benders.first_cuts import add_first_cuts
from mdsl.methods.benders.passes import PassStage, backward, forward, is_complete, plan_of, policy_values
from mdsl.methods.benders.root import Box, Root
from mdsl.methods.benders.subproblems import (
    SAMPLE,
    NodeStates,
    Subproblems,
    allow_tolerance,
    numerical_trouble,
)
from mdsl.methods.protocol import check_seconds
from mdsl.runtime.settings import Progress
from mdsl.solvers.protocol import Status

_TINY = 1e-9  # an objective nearer to 0 counts as this in the relative gap
_SOLVER_NOISE = 1e-6  # of the rewards: what may be left of the gap when no cut is missing
_SLACK = 0.4  # of the gap, over all stages: see `_slack`
_ROUGH_SHARE = 0.3  # of a full pass's work, for the rough passes before it, once there is a plan
_CALM_PASSES = 2  # rough passes end after so many in a row that find next to nothing
_FIRST_EFFORT = 10_000  # solves: a huge tree may yet merge into few points, or be refused
_POINTS_PER_SOLVE = 20  # the array work on so many points takes as long as one small solve
_SOLVES_PER_STAGE = 10  # and so does the fixed work of a pass


class BranchAndCut:
    """Works on the box with the highest bound. `plan`, `objective` and `bound` are true at any time."""

    def __init__(self, stages: Sequence[Subproblems]) -> None:
        self.stages, self.solver, self.settings = stages, stages[0].solver, stages[0].solver.settings
        self.plan: Plan | None = None
        self.objective = -math.inf
        self._root = Root(stages[0])
        self._order = count(0, -1)  # of boxes with equal bounds, the newest comes first
        self._waiting = sorted((-box.bound, next(self._order), box) for box in self._root.boxes())
        self._box: Box | None = None  # the one at hand
        self._settled = False  # whether the plan is within the gap at each of its points too
        self._rough_next = True
        self._may_keep = True  # until a pass with slack finds nothing
        self._known: list[PassStage] = []
        self._sampler = np.random.default_rng(0)
        self._rough_cost = _rough_cost(stages)
        self._full_cost = min(_tree_nodes(stages), _FIRST_EFFORT)  # of a full pass, in solves

    @property
    def bound(self) -> float:
        return max(self.objective, self._rival, self._box.bound if self._box else -math.inf)

    @property
    def _rival(self) -> float:
        return self._waiting[0][2].bound if self._waiting else -math.inf

    @property
    def _finished(self) -> bool:
        return self._settled and self._within_gap(self.bound, self.objective)

    def run(self) -> Status:
        add_first_cuts(self.stages)
        while not self._finished:
            if self._box is None:
                if not self._waiting:
                    if self.plan is not None:
                        raise numerical_trouble()
                    return "infeasible"
                self._box = heapq.heappop(self._waiting)[2]
            if status := self._advance(self._box):
                return status
            self._report()
        return "optimal"

    def _advance(self, box: Box) -> Status | None:
        """One step on the box at hand. Returns a status if that ends the search."""
        decision = self._root.relaxed(box)
        if self._yields(box):
            return None
        if self._rough_next:
            self._rough_next = False
            self._rough_passes(box)
            return None
        if not self._root.is_whole(decision):
            if halves := self._root.halves(box, decision):
                self._put_back(halves[0])
                self._box = halves[1]
                return None
            decision = self._root.whole(box)
            if self._yields(box):
                return None
        self._rough_next = True
        return self._full_pass(box, decision)

    def _yields(self, box: Box) -> bool:
        """Set the box aside if it is empty or, once there is a plan to fall back on, no longer the best."""
        if box.bound > -math.inf:
            if self.plan is None or box.bound >= self._rival:
                return self._finished
            self._put_back(box)
        self._box = None
        return True

    def _put_back(self, box: Box) -> None:
        heapq.heappush(self._waiting, (-box.bound, next(self._order), box))

    def _within_gap(self, bound: float, objective: float) -> bool:
        return bound - objective <= self.settings.gap * max(abs(objective), _TINY)

    def _report(self) -> None:
        incumbent, bound = (value if math.isfinite(value) else None for value in (self.objective, self.bound))
        self.settings.progress(Progress("benders", incumbent=incumbent, bound=bound))

    def _slack(self, box: Box) -> float:
        """What a decision or a missing cut may cost at one stage, while the gap is far wider."""
        gap = box.bound - self.objective
        return _SLACK * gap / len(self.stages) if self._may_keep and 0 < gap < math.inf else 0.0

    def _rough_passes(self, box: Box) -> None:
        """Gather cuts cheaply, on a few paths and with the root's integers relaxed, while that helps."""
        if box.bound == math.inf or self._full_cost < 4 * self._rough_cost:
            return
        share = 1.0 if self.plan is None else _ROUGH_SHARE
        budget, calm = self.solver.work + share * self._full_cost, 0
        while calm < _CALM_PASSES and self.solver.work < budget:
            decision = self._root.relaxed(box)
            if box.bound <= self.objective:
                return
            self._report()
            steps = forward(self.stages, decision, sampler=self._sampler)
            violation = backward(self.stages, steps)
            budget -= _SOLVES_PER_STAGE * len(self.stages)
            calm = calm + 1 if violation <= max(self.settings.gap, 1e-7) / 4 * abs(box.bound) else 0

    def _full_pass(self, box: Box, decision: NodeStates) -> Status | None:
        """Follow the root's decision through the whole tree."""
        before, slack, self._may_keep = self.solver.work, self._slack(box), True
        steps = self._known = forward(self.stages, decision, self._known, slack=slack)
        if not is_complete(steps):
            if not backward(self.stages, steps):
                allow_tolerance(self.stages)
                self._known = []
            return None
        if box.bound == math.inf:
            return "unbounded"
        self._full_cost = (
            self.solver.work - before + sum(len(step.solved) for step in steps) / _POINTS_PER_SOLVE
        )
        values, plan = policy_values(self.stages, steps), plan_of(self.stages, steps)
        objective = float(values[0][0])
        settled = all(
            (step.points.value - value <= self.settings.gap * np.maximum(np.abs(value), abs(objective))).all()
            for step, value in zip(steps[1:], values[1:], strict=True)
        )
        if objective > self.objective or (settled and self._within_gap(self.bound, objective)):
            self.plan, self.objective, self._settled = plan, objective, settled
            self.settings.clock.reserved = check_seconds(self.stages[0].tree, plan)
            self._report()
        if (
            self._finished
            or backward(self.stages, steps, min(slack, self._slack(box)))
            or box.bound < self._rival
        ):
            return None
        if slack:
            self._may_keep = False
            return None
        # With no cut missing, only the solver's tolerances keep the bounds apart.
        rewards = max(1.0, *(float(np.abs(value).max()) for value in values))
        if not self._within_gap(self.bound - _SOLVER_NOISE * rewards, objective):
            raise numerical_trouble()
        self.plan, self.objective = plan, objective
        return "optimal"


def _tree_nodes(stages: Sequence[Subproblems]) -> float:
    """About how many nodes follow one combination of the root."""
    fans = [float(np.diff(stage.data.starts).mean()) for stage in stages]
    return float(np.exp(np.minimum(np.cumsum(np.log(np.maximum(fans, 1e-9))), 50)).sum())


def _rough_cost(stages: Sequence[Subproblems]) -> float:
    """About how many solves a rough pass takes."""
    cost = 1.0
    for stage, below in pairwise(stages):
        fan = float(np.diff(stage.data.starts).mean())
        cost += min(fan, SAMPLE * (int(below.data.family.max()) + 1))
    return cost
