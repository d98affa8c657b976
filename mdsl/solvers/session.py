"""A session scales a program, runs an engine on it, and believes only what it can test."""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from mdsl.errors import NumericalTrouble
from mdsl.ir.arrays import Floats
from mdsl.ir.linear import LinearProgram, Rows
from mdsl.runtime.clock import Clock, Stopped
from mdsl.solvers.engine import Effort, FlatProgram, Report, Verdict
from mdsl.solvers.engines import Engines, best_point, round_integers
from mdsl.solvers.evidence import nearly_feasible
from mdsl.solvers.integer_search import IntegerSearch
from mdsl.solvers.linear_proof import settle, verify
from mdsl.solvers.protocol import INFEASIBLE, Answer, Basis, Watcher
from mdsl.solvers.scaled import Scaled, has_huge, too_wide


class SolverSession:
    """A program held by a solver, changed in place and solved again from where it stood."""

    def __init__(self, program: LinearProgram, engines: Engines) -> None:
        self._scaled = Scaled(program)
        self._engines = engines
        self._integer = bool(program.integer.any())
        self._usual = engines.tries(safe=False)
        self._has_basis = False

    def change(self, **arrays: Floats) -> None:
        """Replace whole arrays, named as in `Batch`. `values` covers the entries of the rows first loaded."""
        self._scaled.change(**arrays)

    def add_rows(self, rows: Rows) -> None:
        self._scaled.add_rows(rows)

    def solve(
        self,
        clock: Clock,
        *,
        gap: float = 0.0,
        nodes: float = math.inf,
        start: Floats | None = None,
        watch: Watcher | None = None,
    ) -> Answer:
        """End as "limit" within about a second of the clock running out, or after so many `nodes` of search.

        Raise `SolverError` on a crash, or if no answer passes its tests.
        """
        scaled, self._has_basis = self._scaled, False
        try:
            program = scaled.program(clock)
        except Stopped:
            return self._answer(Verdict("limit"), best_point(scaled.given, start))
        if start is not None:
            start = best_point(program, scaled.scaled_point(start))
        if not scaled.feasible_bounds:
            verdict = Verdict("infeasible")
        elif not len(program.objective):
            empty = Verdict("optimal", np.zeros(0), -math.inf, np.zeros(len(program.row_lower)))
            verdict = empty if nearly_feasible(program, np.zeros(0), 1e-7) else Verdict("infeasible")
        elif clock.expired:
            verdict = Verdict("limit", start)
        elif self._integer:
            effort = Effort(gap, int(min(nodes, Effort().nodes)))
            search = IntegerSearch(
                self._engines, program, clock, effort, self._reporter(program, start, watch)
            )
            verdict = search.run(self._usual, start)
        else:
            verdict = self._run_linear(program, clock, self._reporter(program, start, watch))
        if verdict.status == "failed":
            if has_huge(*program.sides()):
                raise too_wide()
            raise NumericalTrouble(
                f"{self._engines.label} failed on this model, even with its safest settings"
            )
        return self._answer(verdict, None if verdict.x is None else scaled.point(verdict.x))

    def basis(self) -> Basis | None:
        """The optimal basis of the last LP solved, if this solver gives it."""
        return self._usual.basis() if self._has_basis else None

    def close(self) -> None:
        self._usual.close()

    def _run_linear(self, program: FlatProgram, clock: Clock, report: Report | None) -> Verdict:
        verdict = self._usual.run(program, clock, Effort(), None, report)
        if verdict.status == "limit":
            return verdict
        if (found := verify(program, verdict)) is not None:
            self._has_basis = found.status == "optimal"
            return found
        if verdict.status == "failed":
            self._usual.close()
        try:
            return settle(program, verdict, partial(self._engines.run_once, clock))
        except Stopped:
            return Verdict("limit", best_point(program, verdict.x))

    def _reporter(self, program: FlatProgram, start: Floats | None, watch: Watcher | None) -> Report | None:
        if watch is None:
            return None
        best, least = program.worth(start), math.inf

        def report(_x: Floats | None, value: float, bound: float) -> None:
            nonlocal best, least
            best, least = max(best, value), min(least, bound)
            watch(self._scaled.value(best), self._scaled.value(max(best, least)))

        return report

    def _answer(self, verdict: Verdict, x: Floats | None) -> Answer:
        scaled = self._scaled
        if verdict.status == "infeasible":
            return INFEASIBLE
        if x is not None and self._integer:
            x = round_integers(scaled.given, x)
        if verdict.status == "unbounded":
            return Answer("unbounded", x, math.inf, math.inf)
        value = scaled.given.worth(x)
        bound = max(value, scaled.value(verdict.bound))
        if verdict.status == "limit":
            return Answer("limit", x, value, bound if bound > -math.inf else math.inf)
        return Answer(
            "optimal", x, value, bound, None if verdict.duals is None else scaled.duals(verdict.duals)
        )
