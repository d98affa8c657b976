"""The engines that one program may run in, and the order in which they get it."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass

import numpy as np

from mdsl.ir.arrays import Floats
from mdsl.runtime.clock import Clock, Stopped
from mdsl.solvers.engine import Effort, Engine, FlatProgram, Report, Verdict
from mdsl.solvers.evidence import nearly_feasible
from mdsl.solvers.protocol import Basis

_TRIAL_SECONDS = 0.7  # seconds; while HiGHS runs in this process, no signal handler does
_TRIAL_NODES = 5000


@dataclass(frozen=True)
class Engines:
    """Ways to open an engine for one program."""

    label: str
    trial: Callable[[], Engine] | None  # cheap on easy programs, and given little time
    main: Callable[[], Engine]
    safe_trial: Callable[[], Engine] | None
    safe: Callable[[], Engine]

    def tries(self, safe: bool) -> TwoTries:
        return TwoTries(self.safe_trial, self.safe) if safe else TwoTries(self.trial, self.main)

    def run_once(self, clock: Clock, program: FlatProgram, safe: bool) -> Verdict:
        """For a linear program that serves as evidence."""
        with closing(self.tries(safe)) as tries:
            verdict = tries.run(program, clock, Effort(), None, None)
        if verdict.status == "limit":
            raise Stopped
        return verdict


class TwoTries:
    """Gives the trial engine a short try before the main one, for as long as it mostly finishes."""

    def __init__(self, trial: Callable[[], Engine] | None, main: Callable[[], Engine]) -> None:
        self._open_trial, self._open_main = trial, main
        self._trial: Engine | None = None
        self._main: Engine | None = None
        self._credit = 24  # a miss costs 8 finishes
        self._last: Engine | None = None

    def run(
        self, program: FlatProgram, clock: Clock, effort: Effort, start: Floats | None, report: Report | None
    ) -> Verdict:
        bound = math.inf
        if self._open_trial is not None and self._credit > 0:
            self._last = self._trial = self._trial or self._open_trial()
            brief = effort._replace(nodes=min(effort.nodes, _TRIAL_NODES))
            verdict = self._trial.run(program, clock.within(_TRIAL_SECONDS), brief, start, None)
            if verdict.status != "limit" or clock.expired:
                self._credit += 1
                return verdict
            self._credit -= 8
            start, bound = best_point(program, start, verdict.x), verdict.bound
            if report is not None:
                report(None, program.worth(start), bound)
        self._last = self._main = self._main or self._open_main()
        verdict = self._main.run(program, clock, effort, start, report)
        if verdict.status == "limit":
            return Verdict("limit", best_point(program, start, verdict.x), min(bound, verdict.bound))
        return verdict

    def basis(self) -> Basis | None:
        return self._last.basis() if self._last else None

    def close(self) -> None:
        for engine in (self._trial, self._main):
            if engine is not None:
                engine.close()
        self._trial = self._main = self._last = None


def round_integers(program: FlatProgram, x: Floats) -> Floats:
    return np.where(program.integer, np.rint(x), x) + 0.0


def best_point(program: FlatProgram, *points: Floats | None) -> Floats | None:
    """The best of the points that are feasible once their integers are rounded."""
    whole = [round_integers(program, x) for x in points if x is not None]
    return max((x for x in whole if nearly_feasible(program, x, 2e-6)), key=program.worth, default=None)
