"""The way into a diagnosis, and the time that it may take."""

from __future__ import annotations

import time
from dataclasses import replace

from mdsl.analysis.diagnosis.explanation import Explanation
from mdsl.analysis.diagnosis.infeasible import explain_infeasible
from mdsl.analysis.diagnosis.unbounded import explain_unbounded
from mdsl.policy.solve_record import SolveRecord
from mdsl.runtime.clock import Clock
from mdsl.runtime.settings import Settings

_SECONDS, _SOLVES = 20.0, 10.0  # with no time limit, it may take the longer of these
_LEAST_SECONDS = 0.5  # even at the time limit


def diagnose(solution: SolveRecord) -> Explanation:
    """For a solve that ended infeasible or unbounded."""
    request, seconds = solution._request, max(_SECONDS, _SOLVES * solution.seconds)
    if request.time_limit is not None:
        seconds = min(seconds, max(_LEAST_SECONDS, request.time_limit - solution.seconds))
    clock = Clock(time.monotonic() + seconds, request.settings.clock.interrupt)
    settings = replace(request.settings, formulation="hull", gap=Settings.gap, clock=clock)
    if solution.status == "infeasible":
        return explain_infeasible(solution._tree, settings)
    return explain_unbounded(solution._tree, solution._runaway, bool(solution.coupled), settings)
