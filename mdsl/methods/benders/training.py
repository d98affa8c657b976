"""The loop that closes the gap between the policy and the bound.

Sampled passes bring the bound near. Then each round values the policy and cuts again: exactly while its
points are few enough to list, and otherwise by an estimate. Work is counted by the budget and never timed, so
the same call gives the same answer.
"""

from __future__ import annotations

import math
import time
from collections.abc import Sequence
from contextlib import suppress
from itertools import count

import numpy as np

from mdsl.cuts.branch_and_bound import GreedyDecisions, SearchNodes, branch_and_bound, first_nodes, winners
from mdsl.cuts.subproblems import Subproblems
from mdsl.ir.arrays import Floats
from mdsl.ir.nodes.tree import Tree
from mdsl.ir.plans.plan import Estimate, Plan
from mdsl.kernels.cells import Cells
from mdsl.kernels.cut_programs import numerical_trouble
from mdsl.methods.benders.backward import CutEffort, Trials, backward, has_one_state
from mdsl.methods.benders.first_cuts import add_first_cuts
from mdsl.methods.benders.lanes import in_lanes
from mdsl.methods.benders.listing import Listed, listed, plan_of, policy_values, trials_of
from mdsl.methods.benders.passes import Pass, Visits
from mdsl.methods.benders.sampling import Sample, Simulation, estimate_of
from mdsl.methods.benders.stalling import Valuation, has_slowed, is_stuck
from mdsl.methods.protocol import Ending, check_seconds
from mdsl.runtime.clock import Stopped
from mdsl.runtime.settings import Progress, SimulatedProgress

_TINY = 1e-9  # an objective nearer to 0 counts as this in the relative gap
_SOLVER_NOISE = 1e-6  # of the rewards: what may be left of the gap when no cut is missing
_SLACK = 0.4  # of the gap, over all stages: see `_slack`
_CALM_PASSES = 2  # sampled passes end after so many in a row that find next to nothing
_NEAR = 0.005  # the bound is near once the last third of the passes has moved it by less than this share
_PASSES_PER_ESTIMATE = 10  # in work, until then
_SAMPLED_SHARE = 0.3  # of a listing's work, for the sampled passes before it
_GROWTH = 0.5  # of the work so far, for the sampled passes before the next estimate
_FIRST_PATHS, _PATHS, _MOST_PATHS = 16, 96, 4096  # of an estimate; the first only gives a policy to stop with
_WORST_PATHS = 8  # of each lane of an estimate, along which cuts are then made
_SMALL_TREE = 5000  # nodes of a policy, which are listed at once
_WORTH_SAMPLING = 0.2  # seconds of work to list two stages, from which sampled passes go first
_SETTLING = 3.0  # seconds of work for unlikely nodes, once the gap is closed at the root
_WORTH_LANES = 800  # stages times columns, from which a pass outlasts the start of a worker
_MOST_LANES, _PASSES_PER_LANE = 8, 16


class _Infeasible(Exception):
    """The cuts leave no decision at the root."""


class Training:
    """`bound` is true at any time, and so are `objective` and `plan` or `estimate`, the best policy's."""

    def __init__(self, tree: Tree, stages: Sequence[Subproblems], nodes: float) -> None:
        """`nodes` is the most that a policy can reach."""
        self.tree, self.stages, self.solver = tree, stages, stages[0].solver
        self.settings = self.solver.settings
        self.bound, self.objective = math.inf, -math.inf
        self.plan: Plan | None = None
        self.estimate: Estimate | None = None
        self.cells: Cells | None = None  # of that policy
        self._nodes, self._began = nodes, self.settings.budget.spent
        self._concave = all(stage.data.concave_futures for stage in stages)
        self._by_lines = not self._concave and all(stage.data.states <= 1 for stage in stages)
        self._has_risk = not all(stage.data.futures.risk.is_mean for stage in stages)
        self._must_list = nodes <= self.settings.limits.listed_nodes or len(stages) <= 2
        columns = sum(stage.data.A.shape[1] for stage in stages)
        self._has_lanes = len(stages) > 2 and nodes > _SMALL_TREE and columns >= _WORTH_LANES
        self._seeds = np.random.default_rng(self.settings.path_seed)
        self._leaves: SearchNodes | None = None  # of the root
        self._known: list[Listed] = []
        self._worst: list[list[Trials]] = []  # where the last estimate lost most
        self._recent: list[Visits] = []
        self._history: list[Valuation] = []
        self._listing_work = min(nodes, 10_000) * (5e-5 if stages[-1].is_small else 1e-3)
        self._pass_work = self._estimate_work = 0.0
        self._passes = 0
        self._paths = _PATHS
        self._is_near = False
        self._may_keep, self._may_split = True, False
        self._closed_at = math.inf  # the work at which the gap closed at the root

    @property
    def _work(self) -> float:
        return self.settings.budget.spent - self._began

    def run(self, trained: bool = False) -> Ending:
        """Unless the stages are `trained`, they have no cuts yet."""
        try:
            if self._has_lanes:
                self.solver.programs.workers.start()
            if not trained:
                self._first_cuts()
            elif len(self.stages) > 2 and self._nodes > _SMALL_TREE:
                self._estimate(_FIRST_PATHS)
            return self._rounds()
        except _Infeasible:
            if self.plan is not None:
                raise numerical_trouble() from None
            self.estimate, self.objective = None, -math.inf
            return "infeasible"
        except Stopped:
            self._last_estimate()
            return "limit"

    def _first_cuts(self) -> None:
        add_first_cuts(self.stages)

    def _rounds(self) -> Ending:
        if self._root().bound[0] == math.inf:
            self._must_list = True  # only a whole policy proves a model unbounded
        else:
            self._approach()
        self._is_near = True
        while True:
            while (steps := self._list()) is not None:
                if ending := self._close_gap(steps):
                    return ending
                if self._listing_work > 4 * self._pass_work:
                    self._train(_SAMPLED_SHARE * self._listing_work)
            self._history = []
            while not self._is_good_enough():
                for trials in self._worst:
                    backward(
                        self.stages,
                        trials,
                        CutEffort(0.0 if self._concave else self._slack(), 20),
                        self._seeds,
                    )
                self._worst = []
                self._train(max(_GROWTH * self._work, 3 * self._estimate_work), patient=True)
            if (steps := self._list()) is None:
                return "estimated"
            self._must_list = True
            if ending := self._close_gap(steps):
                return ending

    def _approach(self) -> None:
        """To value a poor policy is wasted work, apart from having one to stop with."""
        is_large = self._nodes > _SMALL_TREE
        if len(self.stages) <= 2:
            if self._listing_work > _WORTH_SAMPLING:
                self._train(3 * self._listing_work)
            return
        if self._by_lines or (self._concave and not is_large):
            if is_large:
                self._pass()
                self._estimate(_FIRST_PATHS)
            return
        bounds, near, due = [self.bound], max(_NEAR, self.settings.sampled_gap / 2), 0.0
        while len(bounds) < 4 or bounds[-2 - len(bounds) // 3] - self.bound > near * abs(self.bound) + _TINY:
            if self._pass() <= self._next_to_nothing():
                return
            bounds.append(min(self.bound, float(self._root(relaxed=self._concave).bound[0])))
            if len(bounds) > 2 and self._work >= due and self._estimate(_FIRST_PATHS):
                due = self._work + _PASSES_PER_ESTIMATE * self._estimate_work
                if self.bound - self.objective <= max(near, 0.9 * self.settings.gap) * abs(self.bound):
                    return

    def _root(self, relaxed: bool = False) -> GreedyDecisions:
        """The best decision by the cuts so far. It lowers the bound."""
        stage, node, state = self.stages[0], np.zeros(1, np.int64), np.zeros((1, 0))
        if self._leaves is None or not stage.data.concave_futures:
            self._leaves = first_nodes(stage, node, state)
        self._leaves = branch_and_bound(stage, self._leaves.reopened(), state, 1, relaxed)
        found = winners(self._leaves, node, state)
        self.bound = max(min(self.bound, float(found.bound[0])), self.objective if self.plan else -math.inf)
        if found.value[0] == -math.inf:
            raise _Infeasible
        self._report()
        return found

    def _report(self) -> None:
        incumbent, bound = (value if math.isfinite(value) else None for value in (self.objective, self.bound))
        kind = Progress if self.plan else SimulatedProgress
        self.settings.progress(kind("benders", incumbent=incumbent, bound=bound))

    def _slack(self) -> float:
        """What a decision or a missing cut may cost at one stage, while the gap is far wider."""
        gap, stages = self.bound - self.objective, len(self.stages)
        if not self._may_keep or self.bound == math.inf:
            return 0.0
        if self._concave:
            return _SLACK * gap / stages if self.plan and 0 < gap < math.inf else 0.0
        wanted = self.settings.gap * abs(self.bound)
        return _SLACK / 2 * max(wanted, min(gap / 4, 1e-3 * abs(self.bound))) / stages

    def _seed(self) -> int:
        return int(self._seeds.integers(2**62))

    def _lanes(self) -> int:
        return min(_MOST_LANES, 2 << self._passes // _PASSES_PER_LANE // 2) if self._has_lanes else 1

    def _path(self) -> Sequence[Subproblems]:
        """The stages of the next pass."""
        return self.stages

    def _pass(self) -> float:
        """Returns how far cuts were missing."""
        began, root = self._work, self._root(relaxed=self._concave and not self._history)
        sample = 8 if len(self.stages) <= 2 else 2 + self._passes // 24
        effort = CutEffort(
            0.0 if self._concave else self._slack(), sample, 6 if self._is_near else 1, self._may_split
        )
        lanes = self._lanes() if self._concave else 1
        passes = [Pass(root, self._passes, self._seed(), effort, self._recent) for _ in range(lanes)]
        violations, visits = zip(*in_lanes(self._path(), passes), strict=True)
        self._recent = [*visits, *self._recent[: 7 * lanes]]
        self._passes, self._pass_work = self._passes + 1, self._work - began
        return float(max(violations))

    def _next_to_nothing(self) -> float:
        return max(self.settings.gap, 1e-7) / 4 * abs(self.bound)

    def _train(self, work: float, patient: bool = False) -> None:
        """Sampled passes, for so much work or until they find nothing, which a `patient` caller doubts."""
        end, calm = self._work + work, 0
        while calm < _CALM_PASSES * (1 + 2 * patient) and self.bound < math.inf:
            if self.plan and self._within_gap(self.objective):
                return
            calm = calm + 1 if self._pass() <= self._next_to_nothing() else 0
            if self._work >= end:
                return

    def _within_gap(self, objective: float, noise: float = 0.0) -> bool:
        return self.bound - noise - objective <= self.settings.gap * max(abs(objective), _TINY)

    def _list(self) -> list[Listed] | None:
        began, most = self._work, math.inf if self._must_list else self.settings.limits.listed_nodes
        root = self._root()
        steps = listed(
            self.tree, self.stages, root, self._known, self._slack() if self._concave else 0.0, most
        )
        self._known, self._listing_work = steps or [], 2 * (self._work - began)
        return steps

    def _close_gap(self, steps: list[Listed]) -> Ending | None:
        """Take the policy if it is the best so far, and cut where it shows the estimates to be too high."""
        values, slack = self._values(steps), self._slack()
        objective = float(values[0][0])
        if objective > -math.inf and (ending := self._judged(steps, values)):
            return ending
        self._passes += 1
        before, effort = self.bound, CutEffort(min(slack, self._slack()), may_split=self._may_split)
        if self._cut(steps, values, effort):
            self._may_keep = True
        elif self._root().bound[0] < before - _TINY * abs(before):
            return None
        elif objective == -math.inf:
            self.solver.allow_tolerance()
            self._known = []
        elif not (self._concave or self._may_split):
            self._may_split = True
        elif slack:
            self._may_keep = False
        else:
            return self._with_no_cut_missing(steps, values)
        return None

    def _values(self, steps: list[Listed]) -> list[Floats]:
        return policy_values(self.stages, steps, np.zeros(0))

    def _cut(self, steps: list[Listed], values: Sequence[Floats], effort: CutEffort) -> float:
        most = [400 if has_one_state(below) else 8 + 2 * self._passes for below in self.stages[1:]]
        return backward(self.stages, trials_of(self.stages, steps, values, most), effort)

    def _judged(self, steps: list[Listed], values: Sequence[Floats]) -> Ending | None:
        """For a listed policy that is feasible."""
        if self.bound == math.inf:
            return "unbounded"
        objective, gap = float(values[0][0]), self.settings.gap
        closed = self._within_gap(objective)
        if closed or self.plan is None or objective > self.objective:
            self._keep(objective, plan=plan_of(self.stages, steps))
        self._closed_at = min(self._closed_at, self._work if closed else math.inf)
        # Users follow the policy to unlikely nodes too, so the gap should close at each.
        settled = all(
            (step.points.bound - value <= gap * np.maximum(np.abs(value), abs(objective))).all()
            for step, value in zip(steps[1:], values[1:], strict=True)
        )
        is_sure = self._concave and self._nodes <= self.settings.limits.listed_nodes  # to close at each
        is_late = not is_sure and self._work + self._pass_work > self._closed_at + _SETTLING
        if (closed and settled) or (is_late and self._within_gap(self.objective)):
            return "optimal"
        if not is_sure and len(self.stages) > 1 + self._concave and self._is_stuck():
            return "optimal" if self._within_gap(self.objective) else "estimated"
        return None

    def _with_no_cut_missing(self, steps: list[Listed], values: Sequence[Floats]) -> Ending:
        """Only the solver's tolerances should keep the bounds apart."""
        objective, rewards = float(values[0][0]), max(1.0, *(float(np.abs(value).max()) for value in values))
        if self._within_gap(objective, _SOLVER_NOISE * rewards if self._concave else _TINY * rewards):
            self._keep(objective, plan=plan_of(self.stages, steps))
            return "optimal"
        if self._concave:
            raise numerical_trouble()
        return "optimal" if self._within_gap(self.objective) else "estimated"

    def _keep(self, objective: float, plan: Plan | None = None, estimate: Estimate | None = None) -> None:
        self.objective, self.plan, self.estimate = objective, plan, estimate
        self.cells = self._cells()
        self.settings.clock.reserved = self._check_seconds()
        self._report()

    def _cells(self) -> Cells:
        return [stage.estimates.of_future for stage in self.stages]

    def _check_seconds(self) -> float:
        lots = (self.estimate.paths, *self.estimate.other_paths) if self.estimate else (self.plan or [],)
        return sum(check_seconds(self.tree, lot) for lot in lots)

    def _is_stuck(self, wanted: float = 0.0) -> bool:
        """Note a valuation. Once cuts alone are slow, cells may split, and the history starts again."""
        gap = self.bound - self.objective if self.objective > -math.inf else 0.0
        self._history.append(Valuation(self._work, self.bound, gap))
        if not (self._concave or self._may_split) and has_slowed(self._history):
            self._may_split, self._history = True, self._history[-1:]
        return is_stuck(self._history, wanted, self.settings.sampled_gap)

    def _is_good_enough(self) -> bool:
        """Estimate the policy's value. The estimate that ends a solve is not the one that suggested it."""
        if not self._estimate(self._paths):
            return False
        wanted = max(self.settings.sampled_gap, 1e-7) * max(abs(self.bound), _TINY)
        spare = self._work * _GROWTH  # more paths are worth that, before more passes are
        for attempt in count():
            if self.estimate is None or self._has_risk:
                break
            if self.bound - self.objective > 0.9 * wanted:
                if self.bound - self.estimate.high < wanted:  # it may be the paths that are too few
                    self._paths = min(2 * self._paths, _MOST_PATHS)
                break
            if attempt and self.bound - self.estimate.low <= wanted:
                return True
            margin = (self.objective - self.estimate.low) / (wanted - (self.bound - self.objective))
            growth = max(1.5 * margin**2, 1.5 if attempt else 1.0)
            if (spare := spare - growth * self._estimate_work) < 0 and (attempt or growth > 1):
                break
            self._paths = min(int(growth * self._paths), _MOST_PATHS)
            if not self._estimate(self._paths):
                return False
        return self._is_stuck(wanted / 10) and self._estimate(max(self._paths, 1000 * self._has_risk))

    def _estimate(self, paths: int) -> bool:
        """On new paths. False if one meets an infeasible node, or has a sibling that is."""
        began, work = time.monotonic(), self._work
        self._root()
        samples = self._simulated(paths)
        for sample in samples:
            if failed := min(int(np.isinf(sample.totals).sum()), 3 * _WORST_PATHS):
                if not backward(self.stages, sample.worst(self.stages, failed), CutEffort()):
                    self.solver.allow_tolerance()
                return False
        self._take(samples)
        self._worst = [sample.worst(self.stages, _WORST_PATHS) for sample in samples]
        self._estimate_work = self._work - work
        # Time is kept for one more, in case the limit comes.
        seconds = (time.monotonic() - began) * min(1.0, (_PATHS + _FIRST_PATHS) / paths)
        self.settings.clock.reserved = self._check_seconds() + 2 * seconds
        return True

    def _simulated(self, paths: int) -> list[Sample]:
        lanes, valued = min(self._lanes(), max(2, paths // 64)), 2 if paths <= _FIRST_PATHS else 10
        jobs = [Simulation(-(-paths // lanes), self._seed(), self._has_risk, valued) for _ in range(lanes)]
        return in_lanes(self.stages, jobs)

    def _take(self, samples: Sequence[Sample]) -> None:
        if self.plan is None or not self._known:
            estimate = estimate_of(samples, self.stages, self.bound, self._has_risk)
            self._keep(estimate.mean if estimate.is_objective else -math.inf, estimate=estimate)

    def _last_estimate(self) -> None:
        """At a time limit, value the latest cuts in the time that was kept for it."""
        clock = self.settings.clock
        if self.estimate is None or self.settings.budget.ran_out or clock.interrupt.is_set():
            return
        clock.reserved = self._check_seconds()
        with suppress(Stopped, _Infeasible):
            self._root()
            samples = self._simulated(min(self.estimate.count, _PATHS))
            if all(np.isfinite(sample.totals).all() for sample in samples):
                self._take(samples)
