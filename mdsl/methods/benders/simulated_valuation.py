"""Valuing a policy by simulation, with as many paths as its gap calls for."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from itertools import count

import numpy as np

from mdsl.methods.benders.backward import CutEffort, Trials, backward
from mdsl.methods.benders.exact_valuation import ExactValuation
from mdsl.methods.benders.lanes import in_lanes
from mdsl.methods.benders.passing import Passes
from mdsl.methods.benders.sampling import Sample, Simulation, estimate_of
from mdsl.methods.benders.standing import TINY, InfeasibleRoot, Standing
from mdsl.methods.benders.stopping import StoppingRule
from mdsl.runtime.clock import Stopped, now

GROWTH = 0.5  # of the work so far, for the sampled passes before the next estimate
_FIRST_PATHS, _PATHS, _MOST_PATHS = 16, 96, 4096  # of an estimate; the first only gives a policy to stop with
# Steps of all paths together. Short paths come in greater numbers to reach the tails, and long ones in fewer.
_STEPS, _MANY_STEPS = 4_000, 20_000
_FIRST_SECONDS_PER_STAGE = 0.008
_WORST_PATHS = 8  # of each lane of an estimate, along which cuts are then made


class SimulatedValuation:
    def __init__(
        self, standing: Standing, stopping: StoppingRule, exact: ExactValuation, passes: Passes
    ) -> None:
        self.standing, self._stopping, self._exact, self._passes = standing, stopping, exact, passes
        self.worst: list[list[Trials]] = []  # where the last estimate lost most
        self.work = 0.0  # of the last estimate
        self._has_risk = not all(stage.data.futures.risk.is_mean for stage in standing.folded)
        self._paths = min(max(_MANY_STEPS // len(standing.stages), 2 * _FIRST_PATHS), _PATHS)

    def reserve_time(self) -> None:
        """For a first estimate and its check, should the limit come before one; unless they cannot fit."""
        clock, needed = self.standing.settings.clock, _FIRST_SECONDS_PER_STAGE * len(self.standing.stages)
        clock.reserved = needed * (needed < clock.remaining / 2)

    def is_good_enough(self) -> bool:
        """Estimate the policy's value. The estimate that ends a solve is not the one that suggested it."""
        best = self.standing
        if any(push.any() for push in best.pushes) and not self._has_risk:
            self._paths = max(self._paths, min(_STEPS // len(best.stages), 4 * _PATHS))
        if not self.estimate(self._paths):
            return False
        wanted = max(best.settings.sampled_gap, 1e-7) * max(abs(best.bound), TINY)
        spare = best.work * GROWTH  # more paths are worth that, before more passes are
        for attempt in count():
            if best.estimate is None or self._has_risk:
                break
            if best.bound - best.objective > 0.9 * wanted:
                if best.bound - best.estimate.high < wanted:  # it may be the paths that are too few
                    self._paths = min(2 * self._paths, _MOST_PATHS)
                break
            if attempt and best.bound - best.estimate.low <= wanted:
                return True
            margin = (best.objective - best.estimate.low) / (wanted - (best.bound - best.objective))
            growth = max(1.5 * margin**2, 1.5 if attempt else 1.0)
            if (spare := spare - growth * self.work) < 0 and (attempt or growth > 1):
                break
            self._paths = min(int(growth * self._paths), _MOST_PATHS)
            if not self.estimate(self._paths):
                return False
        return self._stopping.is_stuck(wanted / 10) and self.estimate(max(self._paths, 1000 * self._has_risk))

    def estimate(self, paths: int = _FIRST_PATHS) -> bool:
        """On new paths. False if one meets an infeasible node, or has a sibling that is."""
        best = self.standing
        began, work = now(), best.work
        best.solve_root()
        samples = self._simulated(paths)
        if not all(map(self.is_feasible, samples)):
            return False
        self._take(samples)
        if not self._passes.linear:
            self.worst = [sample.worst(_WORST_PATHS) for sample in samples]
        self.work = best.work - work
        # Time is kept for one more, in case the limit comes.
        seconds = (now() - began) * min(1.0, (_PATHS + _FIRST_PATHS) / paths)
        best.settings.clock.reserved = best.check_seconds() + 2 * seconds
        return True

    def is_feasible(self, sample: Sample) -> bool:
        """If not, cuts are made against that."""
        best = self.standing
        failed = min(int(np.isinf(sample.totals).sum()), 3 * _WORST_PATHS)
        if failed and not backward(best.reaching(len(sample.stages) + 1), sample.worst(failed), CutEffort()):
            best.solver.allow_tolerance()
        return not failed

    def _simulated(self, paths: int) -> list[Sample]:
        best = self.standing
        lanes, valued = min(best.lanes(), max(1, paths // 64)), 2 if paths <= _FIRST_PATHS else 10
        pushes = None if self._has_risk else best.pushes
        if linear := self._passes.linear:
            job = Simulation(paths, best.seed(), pushes, valued)
            return [linear.simulated(job, _WORST_PATHS) or job(best.stages)]
        jobs = [Simulation(-(-paths // lanes), best.seed(), pushes, valued) for _ in range(lanes)]
        return in_lanes(best.stages, jobs)

    def _take(self, samples: Sequence[Sample]) -> None:
        best = self.standing
        if best.plan is None or not self._exact.known:
            estimate = estimate_of(samples, best.bound, self._has_risk)
            best.keep(estimate.mean if estimate.is_objective else -math.inf, estimate=estimate)

    def estimate_last(self) -> None:
        """At a time limit, value the latest cuts in the time that was kept for it."""
        best = self.standing
        clock = best.settings.clock
        if best.plan or not best.root or best.settings.budget.ran_out or clock.interrupt.is_set():
            return
        clock.reserved = best.check_seconds() if best.estimate else 0.0
        with suppress(Stopped, InfeasibleRoot):
            best.solve_root()
            samples = self._simulated(min(best.estimate.count, _PATHS) if best.estimate else _FIRST_PATHS)
            if all(np.isfinite(sample.totals).all() for sample in samples):
                self._take(samples)
