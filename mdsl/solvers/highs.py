"""HiGHS, through highspy."""

from __future__ import annotations

import math
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import highspy
import numpy as np

from mdsl.errors import SolverError
from mdsl.ir.arrays import Floats
from mdsl.runtime.clock import Clock
from mdsl.solvers.engine import Effort, FlatProgram, Report, Style, Verdict, changed, changed_bounds
from mdsl.solvers.protocol import Basis

_STATUS = highspy.HighsModelStatus
_CALLBACK = highspy.cb.HighsCallbackType
_PRESOLVE_FROM = 2000  # size of a linear program below which presolve costs more than it saves
_FEW = 16  # coefficients that are quicker to change one by one than by loading the program again

_COMMON: dict[str, float | str] = {
    "parallel": "off",
    "threads": 1,
    "mip_abs_gap": 0.0,
    "small_matrix_value": 1e-12,
}
_OPTIONS: dict[Style, dict[str, bool | int | float | str]] = {
    "normal": {},
    "safe": {
        "presolve": "off",
        "mip_allow_restart": False,
        "mip_detect_symmetry": False,
        "mip_feasibility_tolerance": 1e-8,
        "primal_feasibility_tolerance": 1e-8,
        "dual_feasibility_tolerance": 1e-8,
    },
    "quick": {
        "presolve": "off",
        "mip_allow_restart": False,
        "mip_detect_symmetry": False,
        "mip_find_analytic_centre": False,
        "mip_allow_cut_separation_at_nodes": False,
        "mip_pool_soft_limit": 1,
        "mip_pscost_minreliable": 0,
        "mip_heuristic_effort": 0.0,
        "mip_heuristic_run_feasibility_jump": False,
        "mip_heuristic_run_rens": False,
        "mip_heuristic_run_rins": False,
        "mip_heuristic_run_root_reduced_cost": False,
    },
}


class HighsEngine:
    def __init__(self, style: Style, verbose: bool) -> None:
        self._highs: Any = highspy._core._Highs()  # the class above it adds only modelling, at a cost
        self._held: FlatProgram | None = None
        self._integer = False
        self._presolve = style == "normal"
        for name, value in {"output_flag": verbose, **_COMMON, **_OPTIONS[style]}.items():
            self._highs.setOptionValue(name, value)

    def run(
        self, program: FlatProgram, clock: Clock, effort: Effort, start: Floats | None, report: Report | None
    ) -> Verdict:
        highs = self._highs
        if highs.getThreadSchedulerNumThreads() > 1:
            # The host program's pool. After a fork it has no threads, and work that it gets never ends.
            with ThreadPoolExecutor(1) as apart:
                return apart.submit(self.run, program, clock, effort, start, report).result()
        if self._held is None:
            self._load(program)
        else:
            self._update(self._held, program)
        self._held = program
        if self._integer:
            return self._run_integer(clock, effort, start, report)
        highs.setOptionValue("time_limit", highs.getRunTime() + clock.remaining)  # the timer never resets
        self._optimize()
        if highs.getModelStatus() != _STATUS.kOptimal:
            return self._no_optimum()
        solution = highs.getSolution()
        return Verdict("optimal", np.array(solution.col_value), -math.inf, np.array(solution.row_dual))

    def basis(self) -> Basis | None:
        assert self._held is not None
        columns, rows = len(self._held.objective), len(self._held.row_lower)
        if not self._held.values.any():  # HiGHS solves this by inspection, and has no factors to ask
            return Basis(np.zeros(columns, bool), np.ones(rows, bool))
        status, basic = self._highs.getBasicVariables()  # row i is -1 - i
        if status != highspy.HighsStatus.kOk:
            return None
        marks = np.zeros(columns + rows, bool)
        marks[basic] = True
        return Basis(marks[:columns], marks[columns:][::-1])

    def close(self) -> None:
        self._highs = None

    def _optimize(self) -> None:
        """Run, and leave HiGHS's pool of threads as it was found.

        Each calling thread has one pool, sized by its first run, and a run that asks for another size fails.
        So borrow the host program's pool of one if there is one: destroying it would crash a run further up
        the stack. Otherwise make such a pool, which starts no thread, and destroy it afterwards.
        """
        highs = self._highs
        borrowed = highs.getThreadSchedulerNumThreads()
        try:
            highs.run()
        finally:
            if not borrowed:
                highs.resetThreadScheduler(False)

    def _run_integer(
        self, clock: Clock, effort: Effort, start: Floats | None, report: Report | None
    ) -> Verdict:
        highs = self._highs
        highs.clearSolver()  # or the last answer is taken as a start, and repaired at some cost
        highs.setOptionValue("mip_rel_gap", effort.gap)
        highs.setOptionValue("mip_max_nodes", effort.nodes)
        highs.setOptionValue("time_limit", clock.remaining)
        if start is not None:
            highs.setSolution(len(start), np.arange(len(start), dtype=np.int32), start)
        if report is not None:
            self._listen(clock, report)
        self._optimize()
        status, info = highs.getModelStatus(), highs.getInfo()
        if status not in (_STATUS.kOptimal, _STATUS.kTimeLimit, _STATUS.kSolutionLimit, _STATUS.kInterrupt):
            return self._no_optimum()
        found = info.primal_solution_status == highspy.kSolutionStatusFeasible
        x = np.array(highs.getSolution().col_value) if found else None
        if status == _STATUS.kOptimal:
            return Verdict("optimal", x, info.mip_dual_bound) if found else Verdict("failed")
        return Verdict("limit", x, info.mip_dual_bound if info.mip_node_count >= 0 else math.inf)

    def _listen(self, clock: Clock, report: Report) -> None:
        def hear(kind: int, _message: str, state: Any, reply: Any, _data: Any) -> None:
            if kind == int(_CALLBACK.kCallbackMipImprovingSolution):
                report(np.array(state.mip_solution), state.objective_function_value, math.inf)
            else:
                report(None, -math.inf, state.mip_dual_bound)
                reply.user_interrupt = clock.expired

        self._highs.setCallback(hear, None)
        self._highs.startCallback(_CALLBACK.kCallbackMipImprovingSolution)
        self._highs.startCallback(_CALLBACK.kCallbackMipInterrupt)

    def _no_optimum(self) -> Verdict:
        status = self._highs.getModelStatus()
        if status == _STATUS.kInfeasible:
            presolved = self._presolve and (
                self._integer
                or self._highs.getModelPresolveStatus() != highspy.HighsPresolveStatus.kNotPresolved
            )
            if presolved or self._integer:
                return Verdict("suspect" if presolved else "infeasible")
            _, exists, ray = self._highs.getDualRay()
            return Verdict("infeasible", duals=-np.array(ray) if exists else None)
        if status == _STATUS.kMemoryLimit:
            raise MemoryError
        if status == _STATUS.kTimeLimit:
            return Verdict("limit")
        if status in (_STATUS.kUnbounded, _STATUS.kUnboundedOrInfeasible):
            return Verdict("unbounded")
        return Verdict("failed")

    def _load(self, program: FlatProgram) -> None:
        self._integer = bool(program.integer.any())
        if not self._integer:  # or more of its duals fail their test
            self._highs.setOptionValue("dual_feasibility_tolerance", 1e-9)
        if not self._integer and program.size < _PRESOLVE_FROM:
            self._presolve = False
            self._highs.setOptionValue("presolve", "off")
        sizes = len(program.objective), len(program.row_lower), len(program.values)
        form = int(highspy.MatrixFormat.kRowwise), int(highspy.ObjSense.kMaximize), program.offset
        bounds = program.lower, program.upper, program.row_lower, program.row_upper
        matrix = program.starts, program.columns, program.values
        _check(self._highs.passModel(*sizes, *form, program.objective, *bounds, *matrix, program.integer))

    def _update(self, old: FlatProgram, new: FlatProgram) -> None:
        highs = self._highs
        if len(new.row_lower) > len(old.row_lower):
            row, entry = len(old.row_lower), len(old.values)
            bounds = new.row_lower[row:], new.row_upper[row:]
            matrix = new.starts[row:-1] - entry, new.columns[entry:], new.values[entry:]
            _check(highs.addRows(len(bounds[0]), *bounds, len(new.values) - entry, *matrix))
        entries = changed(old.values, new.values)
        if len(entries) > _FEW + len(new.values) // 200:
            basis = highs.getBasis()
            self._load(new)
            if basis.valid:
                highs.setBasis(basis)
            return
        if len(entries):
            for row, entry in zip(new.starts.searchsorted(entries, "right") - 1, entries, strict=True):
                _check(highs.changeCoeff(row, new.columns[entry], new.values[entry]))
        rows, columns = changed_bounds(old, new)
        if len(rows):
            _check(highs.changeRowsBounds(len(rows), rows, new.row_lower[rows], new.row_upper[rows]))
        if len(columns):
            _check(highs.changeColsBounds(len(columns), columns, new.lower[columns], new.upper[columns]))
        if len(at := changed(old.objective, new.objective)):
            _check(highs.changeColsCost(len(at), at, new.objective[at]))
        if old.offset != new.offset:
            highs.changeObjectiveOffset(new.offset)


def _check(status: highspy.HighsStatus) -> None:
    if status == highspy.HighsStatus.kError:
        raise SolverError("HiGHS refused the model: it holds a number that is too large")
