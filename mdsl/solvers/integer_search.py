"""A solver's search of an integer program, and a second one wherever its word fails a test."""

from __future__ import annotations

import math
from contextlib import closing
from functools import partial

import numpy as np

from mdsl.ir.arrays import Floats
from mdsl.runtime.clock import Clock, Stopped, now
from mdsl.solvers.engine import Effort, FlatProgram, Report, Verdict
from mdsl.solvers.engines import Engines, TwoTries, best_point, round_integers
from mdsl.solvers.evidence import nearly_feasible
from mdsl.solvers.integer_proof import branch_and_bound, is_wide, solve_continuous_part
from mdsl.solvers.linear_proof import FAILED, has_ray

_SLACK = 1e-7  # of the objective's terms: by so much a point may beat a bound that is true
_ROUNDED_MISS = 1e-5  # absolute: by so much a solver's point may miss a row once its integers are rounded
_MAGNIFIED, _LARGEST_COST = 12, 24  # powers of two


class IntegerSearch:
    def __init__(
        self, engines: Engines, program: FlatProgram, clock: Clock, effort: Effort, report: Report | None
    ) -> None:
        self.engines, self.program, self.clock = engines, program, clock
        self.effort, self.report = effort, report
        self.linear = partial(engines.run_once, clock)
        self.best: Floats | None = None  # a feasible point
        self.began = now()

    def run(self, usual: TwoTries, start: Floats | None) -> Verdict:
        self.best = start
        first = usual.run(self.program, self.clock, self.effort, start, self.report)
        if first.status == "failed":
            usual.close()
        try:
            return self._at_limit(first) if first.status == "limit" else self._judge(first)
        except Stopped:
            return self._at_limit(first if first.status == "optimal" else Verdict("limit"))

    def _at_limit(self, verdict: Verdict) -> Verdict:
        best = best_point(self.program, self.best, verdict.x)
        is_refuted = best is not None and self.program.worth(best) > verdict.bound + 10 * self._slack(best)
        return Verdict("limit", best, math.inf if is_refuted else verdict.bound)

    def _judge(self, first: Verdict) -> Verdict:
        program, wide = self.program, is_wide(self.program)
        first = self._test(first)
        if first.status == "optimal" and not wide:
            return first
        # Solvers call some unbounded programs infeasible.
        endless = has_ray(program, self.linear)
        if first.status == "infeasible" and self.best is None and not wide and not endless:
            return first
        if not endless and (wide or first.status == "failed"):
            own = branch_and_bound(program, self.best, self.effort.gap, self.linear)
            if own.status != "limit":
                return own
            self.best = own.x
        if self.best is None and first.status != "optimal" and (found := self._any_point(first)) is not None:
            return found
        if endless:
            return Verdict("unbounded", first.x if self.best is None else self.best)
        return self._second_opinion(first)

    def _test(self, verdict: Verdict) -> Verdict:
        """An optimum with its best continuous columns; "failed" if a point refutes its bound."""
        program = self.program
        if verdict.status != "optimal" or verdict.x is None:
            return verdict
        x, bound = verdict.x, max(verdict.bound, program.worth(verdict.x))
        exact = None if program.integer.all() else solve_continuous_part(program, x, self.linear)
        if exact is not None and exact.x is not None:
            x = exact.x
        elif not nearly_feasible(program, round_integers(program, x), _ROUNDED_MISS):
            return FAILED
        if exact is None or exact.x is not None:
            self.best = best_point(program, self.best, x)
        if exact is not None and exact.status == "unbounded":
            return FAILED
        if self.best is not None and program.worth(self.best) > bound + self._slack(self.best):
            return FAILED
        # A point that lost much was found only by a leak, which proves nothing about the others.
        gap = bound - program.worth(verdict.x)
        return (
            FAILED if program.worth(x) < bound - gap - 10 * self._slack(x) else Verdict("optimal", x, bound)
        )

    def _slack(self, x: Floats) -> float:
        return _SLACK * (float(np.abs(self.program.objective * x).sum()) + abs(self.program.offset) + 1e-2)

    def _any_point(self, doubt: Verdict) -> Verdict | None:
        """None once `best` is a feasible point; or else why there is none."""
        program = self.program._replace(objective=np.zeros(len(self.program.objective)), offset=0.0)
        if doubt.status not in ("infeasible", "suspect"):
            doubt = self._search(program, self.clock, safe=False)
        if doubt.x is None:
            # Without presolve, a proof that no integer point exists may never end: the search gets a while.
            denied = doubt.status in ("infeasible", "suspect")
            doubt = self._search(program, self._a_while() if denied else self.clock, safe=True)
            if doubt.x is None:
                is_unsettled = doubt.status in ("failed", "limit") and not denied
                return Verdict(doubt.status if is_unsettled else "infeasible")
        self.best = round_integers(program, doubt.x)
        return None

    def _second_opinion(self, first: Verdict) -> Verdict:
        """By the safest settings, or else the usual ones. To confirm an optimum, they get only a while.

        The objective is magnified, since a search is most often misled by a price under its tolerance.
        """
        program, is_confirming = self.program, self._test(first).status == "optimal"
        factor = 2.0 ** np.clip(_LARGEST_COST - np.frexp(np.abs(program.objective).max())[1], 0, _MAGNIFIED)
        magnified = program._replace(objective=factor * program.objective, offset=factor * program.offset)
        for safe in (True, False):
            clock = self._a_while() if is_confirming else self.clock
            second = self._search(magnified, clock, safe, self.best if safe else None)
            second = second._replace(bound=second.bound / factor)
            if second.status == "limit":
                if not is_confirming:
                    return self._at_limit(second)
                self.best = best_point(program, self.best, second.x)
            verdicts = self._test(second), self._test(first)
            if standing := [verdict for verdict in verdicts if verdict.status == "optimal"]:
                return max(standing, key=lambda verdict: program.worth(verdict.x))
            is_confirming = False
        return FAILED

    def _a_while(self) -> Clock:
        return self.clock.within(0.5 + 3 * (now() - self.began))

    def _search(self, program: FlatProgram, clock: Clock, safe: bool, start: Floats | None = None) -> Verdict:
        with closing(self.engines.tries(safe)) as tries:
            verdict = tries.run(program, clock, self.effort, start, None)
        if verdict.status == "limit" and self.clock.expired:
            self.best = best_point(program, self.best, verdict.x)
            raise Stopped
        return verdict
