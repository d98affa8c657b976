"""Valuing a policy by listing its points, and cutting where that shows the estimates to be too high."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from mdsl.errors import TooLarge
from mdsl.ir.arrays import Floats
from mdsl.kernels.cut_programs import numerical_trouble
from mdsl.limits import Limits
from mdsl.methods.benders.backward import CutEffort, backward, has_one_state
from mdsl.methods.benders.listing import Listed, listed, plan_of, policy_values, trials_of
from mdsl.methods.benders.passing import Passes
from mdsl.methods.benders.standing import TINY, Standing
from mdsl.methods.benders.stopping import StoppingRule
from mdsl.methods.protocol import Ending

_SOLVER_NOISE = 1e-6  # of the rewards: what may be left of the gap when no cut is missing
_FIRST_POINTS, _POINTS_PER_SECOND = 10_000, 10_000  # that a listing may hold, by the work so far
_LOOSE = 1e-3  # a gap from which no cell is split for unlikely nodes alone
_SETTLING = 3.0, 0.5  # seconds of work for unlikely nodes, once the root has closed its gap, or a loose one


class ExactValuation:
    def __init__(self, standing: Standing, stopping: StoppingRule, passes: Passes) -> None:
        self.standing, self._stopping, self._passes, stages = standing, stopping, passes, standing.stages
        self.must_list = standing.nodes <= standing.settings.limits.listed_nodes or len(stages) <= 2
        self._most = 0  # points that a listing may hold, however little work has been done
        self.known: list[Listed] = []  # the latest listing
        self.work = min(standing.nodes, 10_000) * (5e-5 if stages[-1].is_small else 1e-3)  # of a round
        self._closed_at = math.inf  # the work at which the gap closed at the root

    def listed(self) -> list[Listed] | None:
        """None if the policy has too many points."""
        best = self.standing
        began, root, steps = best.work, best.solve_root(), None
        most = math.inf if self.must_list else self._room()
        usual = math.inf if most >= best.nodes else best.settings.limits.listed_nodes
        with suppress(*[TooLarge] * (not self.must_list)):
            steps = listed(
                best.tree, best.stages, root, self.known, best.slack() if best.concave else 0.0, most, usual
            )
        self.known, self.work = steps or [], 2 * (best.work - began)
        return steps

    def _room(self) -> float:
        """A large listing must not keep the passes from a first good policy."""
        best, held = self.standing, sum(len(step.pair) for step in self.known)
        room = max(_FIRST_POINTS + _POINTS_PER_SECOND * best.work, 4 * held)
        return max(self._most, min(room, best.settings.limits.listed_nodes))

    def try_harder(self) -> None:
        """Once there is such a policy. With no gap and no limit, a linear model is listed if it fits."""
        best, settings, limits = self.standing, self.standing.settings, self.standing.settings.limits
        is_plain = settings.gap < settings.sampled_gap and settings.clock.deadline == math.inf
        is_plain &= limits.listed_nodes == Limits.listed_nodes and best.nodes < math.inf
        is_linear = best.concave and all(stage.data.futures.risk.is_mean for stage in best.folded)
        self._most = max(limits.listed_nodes, limits.graph_nodes * (is_plain and is_linear))

    def close_gap(self, steps: list[Listed]) -> Ending | None:
        """Take the policy if it is the best so far, and cut where it shows the estimates to be too high."""
        best = self.standing
        values, slack = self._values(steps), best.slack()
        objective = float(values[0][0])
        if objective > -math.inf and (ending := self._judged(steps, values)):
            return ending
        best.passes += 1
        is_enough = self._closed_at < math.inf and best.settings.gap > _LOOSE
        may_split = self._stopping.may_split and not is_enough
        before, effort = best.bound, CutEffort(min(slack, best.slack()), may_split=may_split)
        if self._cut(steps, values, effort):
            best.may_keep = True
        elif best.solve_root().bound[0] < before - TINY * abs(before):
            return None
        elif objective == -math.inf:
            best.solver.allow_tolerance()
            self.known = []
        elif not (best.concave or self._stopping.may_split):
            self._stopping.may_split = True
        elif slack:
            best.may_keep = False
        else:
            return self._with_no_cut_missing(steps, values)
        return None

    def _values(self, steps: list[Listed]) -> list[Floats]:
        return policy_values(self.standing.stages, steps, np.zeros(0))

    def _cut(self, steps: list[Listed], values: Sequence[Floats], effort: CutEffort) -> float:
        best = self.standing
        most = [400 if has_one_state(below) else 8 + 2 * best.passes for below in best.stages[1:]]
        return backward(best.stages, trials_of(best.stages, steps, values, most), effort)

    def _judged(self, steps: list[Listed], values: Sequence[Floats]) -> Ending | None:
        """For a listed policy that is feasible."""
        best = self.standing
        if best.bound == math.inf:
            return "unbounded"
        objective, gap = float(values[0][0]), best.settings.gap
        closed = best.within_gap(objective)
        if closed or best.plan is None or objective > best.objective:
            best.keep(objective, plan=plan_of(best.stages, steps))
        self._closed_at = min(self._closed_at, best.work if closed else math.inf)
        # Users follow the policy to unlikely nodes too, so the gap should close at each.
        settled = all(
            (step.points.bound - value <= gap * np.maximum(np.abs(value), abs(objective))).all()
            for step, value in zip(steps[1:], values[1:], strict=True)
        )
        is_sure = best.concave and best.nodes <= best.settings.limits.listed_nodes  # to close at each
        is_late = not is_sure and best.work + self._passes.work > self._closed_at + _SETTLING[gap > _LOOSE]
        if (closed and settled) or (is_late and best.within_gap(best.objective)):
            return "optimal"
        may_give_up = not is_sure and self._most <= best.settings.limits.listed_nodes
        if may_give_up and len(best.stages) > 1 + best.concave and self._stopping.is_stuck():
            return "optimal" if best.within_gap(best.objective) else "estimated"
        return None

    def _with_no_cut_missing(self, steps: list[Listed], values: Sequence[Floats]) -> Ending:
        """Only the solver's tolerances should keep the bounds apart."""
        best = self.standing
        objective, rewards = float(values[0][0]), max(1.0, *(float(np.abs(value).max()) for value in values))
        if best.within_gap(objective, _SOLVER_NOISE * rewards if best.concave else TINY * rewards):
            best.keep(objective, plan=plan_of(best.stages, steps))
            return "optimal"
        if best.concave:
            raise numerical_trouble()
        return "optimal" if best.within_gap(best.objective) else "estimated"
