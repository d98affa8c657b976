"""The one `Session`: it scales a program, runs an engine on it, and makes the verdict exact."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mdsl.errors import SolverError
from mdsl.ir.arrays import Floats
from mdsl.ir.linear import LinearProgram, Rows
from mdsl.runtime.clock import Clock, Stopped
from mdsl.solvers.engine import Engine, FlatProgram, Report, Verdict
from mdsl.solvers.protocol import Answer, Basis, Watcher
from mdsl.solvers.scaled import Scaled, has_huge, too_wide

_TRIAL_SECONDS = 0.7  # seconds; while HiGHS runs in this process, no signal handler does
_TOLERANCE = 1e-6


@dataclass(frozen=True)
class Engines:
    """Ways to open an engine for one program."""

    label: str
    trial: Callable[[], Engine] | None  # cheap on easy programs, and given little time
    main: Callable[[], Engine]
    safe_trial: Callable[[], Engine] | None
    safe: Callable[[], Engine]


class _TwoTries:
    """Gives the trial engine a short try before the main one, for as long as it mostly finishes."""

    def __init__(self, trial: Callable[[], Engine] | None, main: Callable[[], Engine]) -> None:
        self._open_trial, self._open_main = trial, main
        self._trial: Engine | None = None
        self._main: Engine | None = None
        self._credit = 24  # a miss costs 8 finishes
        self._last: Engine | None = None

    def run(
        self, program: FlatProgram, clock: Clock, gap: float, start: Floats | None, report: Report | None
    ) -> Verdict:
        bound = math.inf
        if self._open_trial is not None and self._credit > 0:
            self._last = self._trial = self._trial or self._open_trial()
            verdict = self._trial.run(program, clock.within(_TRIAL_SECONDS), gap, start, None)
            if verdict.status != "limit" or clock.expired:
                self._credit += 1
                return verdict
            self._credit -= 8
            start, bound = _best(program, start, verdict.x), verdict.bound
            if report is not None:
                report(None, _worth(program, start), bound)
        self._last = self._main = self._main or self._open_main()
        verdict = self._main.run(program, clock, gap, start, report)
        if verdict.status == "limit":
            return Verdict("limit", _best(program, start, verdict.x), min(bound, verdict.bound))
        return verdict

    def basis(self) -> Basis | None:
        return self._last.basis() if self._last else None

    def close(self) -> None:
        for engine in (self._trial, self._main):
            if engine is not None:
                engine.close()
        self._trial = self._main = self._last = None


class SolverSession:
    def __init__(self, program: LinearProgram, engines: Engines) -> None:
        self._scaled = Scaled(program)
        self._engines = engines
        self._integer = bool(program.integer.any())
        self._usual = _TwoTries(engines.trial, engines.main)
        self._careful = _TwoTries(engines.safe_trial, engines.safe)
        self._solver: _TwoTries | None = None  # whichever holds an optimal basis

    def change(self, **arrays: Floats) -> None:
        self._scaled.change(**arrays)

    def add_rows(self, rows: Rows) -> None:
        self._scaled.add_rows(rows)

    def solve(
        self, clock: Clock, *, gap: float = 0.0, start: Floats | None = None, watch: Watcher | None = None
    ) -> Answer:
        scaled, self._solver = self._scaled, None
        try:
            program = scaled.program(clock)
        except Stopped:
            return self._answer(Verdict("limit"), _best(scaled.given, start))
        if start is not None:
            start = _best(program, scaled.scaled_point(start))
        if not scaled.feasible_bounds:
            verdict = Verdict("infeasible")
        elif not len(program.objective):
            empty = Verdict("optimal", np.zeros(0), -math.inf, np.zeros(len(program.row_lower)))
            verdict = empty if _feasible(program, np.zeros(0), 1e-7) else Verdict("infeasible")
        elif clock.expired:
            verdict = Verdict("limit", start)
        else:
            verdict = self._run(program, clock, gap, start, self._reporter(program, start, watch))
        return self._answer(verdict, None if verdict.x is None else scaled.point(verdict.x))

    def basis(self) -> Basis | None:
        return self._solver.basis() if self._solver and not self._integer else None

    def close(self) -> None:
        self._usual.close()
        self._careful.close()

    def _run(
        self, program: FlatProgram, clock: Clock, gap: float, start: Floats | None, report: Report | None
    ) -> Verdict:
        began = time.monotonic()
        verdict = self._usual.run(program, clock, gap, start, report)
        if verdict.status == "limit":
            return verdict._replace(x=_best(program, start, verdict.x))
        if verdict.status == "infeasible" and start is None:
            return verdict
        if verdict.status == "optimal" and (not self._integer or _credible(program, verdict, start)):
            self._solver = self._usual
            return verdict
        if verdict.status == "failed":
            self._usual.close()
        if start is None:
            found = self._find_point(program, clock, verdict, time.monotonic() - began)
            if found.x is None:
                return Verdict(found.status)
            start = found.x
        return self._run_feasible(program, clock, gap, start, report)

    def _find_point(self, program: FlatProgram, clock: Clock, doubt: Verdict, spent: float) -> Verdict:
        """Any feasible point; or else "infeasible" or "limit"."""
        program = program._replace(objective=np.zeros(len(program.objective)), offset=0.0)
        if doubt.status == "unbounded":
            began = time.monotonic()
            doubt = self._usual.run(program, clock, 0.0, None, None)
            if doubt.status in ("optimal", "infeasible", "limit"):
                return doubt
            spent += time.monotonic() - began
        # Without presolve, a proof that no integer point exists may never end: the search gets a while.
        brief = self._integer and doubt.status != "failed"
        found = self._careful.run(program, clock.within(0.5 + 3 * spent) if brief else clock, 0.0, None, None)
        if found.status == "failed" and doubt.status == "failed":
            raise self._failure()
        if found.x is not None:
            return found
        return Verdict("limit" if found.status == "limit" and clock.expired else "infeasible")

    def _run_feasible(
        self, program: FlatProgram, clock: Clock, gap: float, point: Floats, report: Report | None
    ) -> Verdict:
        """Settle a program that has `point`, but for which the usual engine gave no optimum."""
        runner = _TwoTries(self._engines.safe_trial, self._engines.safe)
        try:
            verdict = runner.run(_directions(program), clock, 0.0, None, None)
        finally:
            runner.close()
        if (
            verdict.status == "optimal"
            and verdict.x is not None
            and program.objective @ verdict.x > _TOLERANCE
        ):
            verdict = Verdict("unbounded")
        elif verdict.status != "limit":
            verdict = self._careful.run(program, clock, gap, point, report)
            if verdict.status == "limit":
                return verdict
        if verdict.status == "limit":
            return Verdict("limit", point)
        if verdict.status == "unbounded":
            if has_huge(program.lower, program.upper, program.row_lower, program.row_upper):
                raise too_wide()
            return Verdict("unbounded", point)
        if verdict.status != "optimal":
            raise self._failure()
        self._solver = self._careful
        return verdict

    def _failure(self) -> SolverError:
        return SolverError(f"{self._engines.label} failed on this model, even with its safest settings")

    def _reporter(self, program: FlatProgram, start: Floats | None, watch: Watcher | None) -> Report | None:
        if watch is None:
            return None
        best, least = _worth(program, start), math.inf

        def report(_x: Floats | None, value: float, bound: float) -> None:
            nonlocal best, least
            best, least = max(best, value), min(least, bound)
            watch(self._scaled.value(best), self._scaled.value(max(best, least)))

        return report

    def _answer(self, verdict: Verdict, x: Floats | None) -> Answer:
        scaled = self._scaled
        if verdict.status == "infeasible":
            return Answer("infeasible", None, -math.inf, -math.inf)
        if x is not None and self._integer:
            x = _rounded(scaled.given, x)
        if verdict.status == "unbounded":
            return Answer("unbounded", x, math.inf, math.inf)
        value = _worth(scaled.given, x)
        bound = max(value, scaled.value(verdict.bound))
        if verdict.status == "limit":
            return Answer("limit", x, value, bound if bound > -math.inf else math.inf)
        return Answer(
            "optimal", x, value, bound, None if verdict.duals is None else scaled.duals(verdict.duals)
        )


def _worth(program: FlatProgram, x: Floats | None) -> float:
    return -math.inf if x is None else float(program.objective.dot(x)) + program.offset


def _rounded(program: FlatProgram, x: Floats) -> Floats:
    return np.where(program.integer, np.rint(x), x) + 0.0


def _feasible(program: FlatProgram, x: Floats, tolerance: float) -> bool:
    terms, rows, count = program.values * x[program.columns], program.entry_rows(), len(program.row_lower)
    level = np.append(x, np.bincount(rows, terms, count))
    slack = tolerance + 1e-9 * np.append(np.abs(x), np.bincount(rows, np.abs(terms), count))
    lower, upper = np.append(program.lower, program.row_lower), np.append(program.upper, program.row_upper)
    return bool(((level >= lower - slack) & (level <= upper + slack)).all())


def _best(program: FlatProgram, *points: Floats | None) -> Floats | None:
    """The best of the points that are feasible once their integers are rounded."""
    whole = [_rounded(program, x) for x in points if x is not None]
    feasible = [x for x in whole if _feasible(program, x, 2 * _TOLERANCE)]
    return max(feasible, key=lambda x: _worth(program, x), default=None)


def _credible(program: FlatProgram, verdict: Verdict, start: Floats | None) -> bool:
    """Whether an integer optimum survives rounding, and the start does not refute its bound."""
    assert verdict.x is not None
    bound = max(verdict.bound, _worth(program, verdict.x))
    refuted = _worth(program, start) > bound + 10 * _TOLERANCE * (1 + abs(bound))
    return not refuted and _feasible(program, _rounded(program, verdict.x), 10 * _TOLERANCE)


def _directions(program: FlatProgram) -> FlatProgram:
    """The directions in which a point can move for ever, within the unit box: it always has an optimum."""
    return program._replace(
        lower=np.where(np.isinf(program.lower), -1.0, 0.0),
        upper=np.where(np.isinf(program.upper), 1.0, 0.0),
        row_lower=np.where(np.isinf(program.row_lower), -np.inf, 0.0),
        row_upper=np.where(np.isinf(program.row_upper), np.inf, 0.0),
        integer=np.zeros_like(program.integer),
        offset=0.0,
    )
