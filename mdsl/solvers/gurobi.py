"""Gurobi, through gurobipy: the licence that ships in its wheel works through no other interface."""

from __future__ import annotations

import math
from typing import Any

import gurobipy
import numpy as np
from gurobipy import GRB

from mdsl.errors import SolverError, fault
from mdsl.ir.arrays import Floats, Ints
from mdsl.runtime.clock import Clock
from mdsl.solvers.engine import Effort, FlatProgram, Report, Style, Verdict, changed
from mdsl.solvers.protocol import Basis

_LICENCE = "get a licence at gurobi.com and set GRB_LICENSE_FILE, or use --solver highs"
_OPTIONS: dict[Style, dict[str, float]] = {
    "normal": {},
    "safe": {
        "Presolve": 0,
        "NumericFocus": 2,
        "FeasibilityTol": 1e-8,
        "OptimalityTol": 1e-8,
        "IntFeasTol": 1e-8,
    },
    "quick": {"Presolve": 0, "Cuts": 0, "Heuristics": 0},
}
_COMMON = {"Threads": 1, "MIPGapAbs": 0, "FeasibilityTol": 1e-7, "OptimalityTol": 1e-7, "IntFeasTol": 1e-6}


class GurobiEngine:
    """Gurobi's rows have one side each, so a range becomes two of them and a free row none."""

    def __init__(self, style: Style, verbose: bool) -> None:
        self._options = {"OutputFlag": int(verbose), **_COMMON, **_OPTIONS[style]}
        self._model: Any = None
        self._held: FlatProgram | None = None
        self._variables: list[Any] = []
        self._constraints: list[Any] = []
        self._sides = np.zeros(0, np.int64)  # [constraint] 3 * row + (0 for >=, 1 for <=, 2 for ==)

    def run(
        self, program: FlatProgram, clock: Clock, effort: Effort, start: Floats | None, report: Report | None
    ) -> Verdict:
        try:
            self._hold(program)
            model = self._model
            model.Params.TimeLimit, model.Params.MIPGap = clock.remaining, effort.gap
            model.Params.NodeLimit = effort.nodes
            integer = bool(program.integer.any())
            if integer and start is not None:
                model.setAttr("Start", self._variables, start.tolist())
            model.optimize(self._listener(clock, report) if integer and report else None)
            return self._outcome(program, integer)
        except gurobipy.GurobiError as error:
            if error.errno == GRB.Error.SIZE_LIMIT_EXCEEDED:
                raise fault(f"the model is too large for Gurobi's size-limited licence; {_LICENCE}") from None
            if error.errno == GRB.Error.NO_LICENSE:
                raise fault(f"Gurobi has no valid licence; {_LICENCE}") from None
            raise SolverError(f"Gurobi failed: {error}") from None

    def basis(self) -> Basis | None:
        return None

    def close(self) -> None:
        if self._model is not None:
            self._model.dispose()
            self._model = None

    def _hold(self, program: FlatProgram) -> None:
        lower, upper = program.row_lower, program.row_upper
        equal = lower == upper
        sides = np.flatnonzero(np.stack([np.isfinite(lower) & ~equal, np.isfinite(upper) & ~equal, equal], 1))
        old, kept = self._held, len(self._sides)
        if (
            old is None
            or len(changed(old.values, program.values))
            or not np.array_equal(sides[:kept], self._sides)
        ):
            self._begin(program)
        self._add(program, sides[len(self._constraints) :])
        self._held, self._sides = program, sides
        model = self._model
        model.setAttr(
            "RHS", self._constraints, np.where(sides % 3, upper[sides // 3], lower[sides // 3]).tolist()
        )
        for name, values in (("Obj", program.objective), ("LB", program.lower), ("UB", program.upper)):
            model.setAttr(name, self._variables, values.tolist())
        model.ObjCon = program.offset

    def _begin(self, program: FlatProgram) -> None:
        self.close()
        model = self._model = gurobipy.Model()
        for name, value in self._options.items():
            model.setParam(name, value)
        model.ModelSense = GRB.MAXIMIZE
        kinds = np.where(program.integer, GRB.INTEGER, GRB.CONTINUOUS)
        self._variables = model.addMVar(len(kinds), vtype=kinds).tolist()
        self._constraints = []

    def _add(self, program: FlatProgram, sides: Ints) -> None:
        for side in sides.tolist():
            entries = slice(program.starts[side // 3], program.starts[side // 3 + 1])
            variables = [self._variables[column] for column in program.columns[entries].tolist()]
            terms = gurobipy.LinExpr(program.values[entries].tolist(), variables)
            self._constraints.append(self._model.addLConstr(terms, "><="[side % 3], 0.0))

    def _listener(self, clock: Clock, report: Report) -> Any:
        def hear(model: Any, where: int) -> None:
            if where == GRB.Callback.MIPSOL:
                x = np.array(model.cbGetSolution(self._variables))
                report(x, model.cbGet(GRB.Callback.MIPSOL_OBJ), math.inf)
            elif where == GRB.Callback.MIP:
                report(None, -math.inf, _bound(model.cbGet(GRB.Callback.MIP_OBJBND)))
            if clock.expired:
                model.terminate()

        return hear

    def _outcome(self, program: FlatProgram, integer: bool) -> Verdict:
        model = self._model
        if model.Status == GRB.INFEASIBLE:
            return Verdict("infeasible")
        if model.Status in (GRB.UNBOUNDED, GRB.INF_OR_UNBD):
            return Verdict("unbounded")
        if model.Status not in (GRB.OPTIMAL, GRB.TIME_LIMIT, GRB.NODE_LIMIT, GRB.INTERRUPTED):
            return Verdict("failed")
        x = np.array(model.getAttr("X", self._variables)) if model.SolCount else None
        if model.Status != GRB.OPTIMAL:
            return Verdict("limit", x, _bound(model.ObjBound) if integer else math.inf)
        if integer:
            return Verdict("optimal", x, model.ObjBound)
        duals = np.zeros(len(program.row_lower))
        np.add.at(duals, self._sides // 3, model.getAttr("Pi", self._constraints))
        return Verdict("optimal", x, -math.inf, duals)


def _bound(value: float) -> float:
    return value if abs(value) < GRB.INFINITY else math.inf
