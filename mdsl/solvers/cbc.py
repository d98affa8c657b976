"""CBC, through python-mip's binding of its C interface, which takes whole arrays.

CBC prints and sometimes crashes, so this module runs only in a child process.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from mip import cbc

from mdsl.errors import fault
from mdsl.ir.arrays import Floats, starts_of
from mdsl.ir.linear import may_be_unbounded
from mdsl.runtime.clock import Clock
from mdsl.solvers.engine import Effort, FlatProgram, Report, Style, Verdict, changed, changed_bounds
from mdsl.solvers.protocol import Basis

if not cbc.has_cbc:
    raise fault("python-mip cannot load CBC; get it with `pip install --force-reinstall cbcbox`")

_ffi, _c = cbc.ffi, cbc.cbclib
_ffi.cdef(  # what the library has and python-mip does not declare
    """
    void Cbc_loadProblem(void *, int, int, int *, int *, double *, double *, double *, double *, double *,
                         double *);
    void Cbc_setRowLower(void *, int, double);
    void Cbc_setRowUpper(void *, int, double);
    typedef struct { int size, kind; double seconds, primal, dual, gap; int nodes, has_primal, has_dual; }
        Progress;
    void Cbc_setProgressCallback(void *, int (*)(void *, Progress *, void *), void *);
    """,
    override=True,
)
_INFINITY = np.finfo(float).max
# By default a point must be better by an absolute 1e-5 to count, and progress is told once a second.
_COMMON = {"increment": "1e-9", "progressInterval": "0.1"}
_BARE = {"preprocess": "off", "presolve": "off", "cuts": "off", "cgraph": "off", "clqstr": "off"}
_OPTIONS: dict[Style, dict[str, str]] = {
    "normal": {},
    "safe": {**_BARE, "heur": "off"},
    "quick": {**_BARE, "heur": "off"},
}


class CbcEngine:
    """CBC minimises the negated objective.

    An extra last column, fixed at the offset, makes its relative gap ours. An extra first row holds
    that column, because CBC aborts on a matrix with no entries.
    """

    def __init__(self, style: Style, verbose: bool) -> None:
        self._style, self._verbose = style, verbose
        self._model: Any = None
        self._held: FlatProgram | None = None

    def run(
        self, program: FlatProgram, clock: Clock, effort: Effort, start: Floats | None, report: Report | None
    ) -> Verdict:
        old, integer = self._held, program.integer.any()
        if integer or old is None or not _can_update(old, program):
            self._load(program)
        else:
            self._update(old, program)
        self._held = program
        _c.Cbc_setMaximumSeconds(self._model, min(clock.remaining, 1e9))
        if integer:
            return self._run_integer(program, clock, effort, start, report)
        code = _c.Cbc_resolve(self._model)
        if code:
            self._held = None  # a basis with no optimum is a poor start
            if code == 1:
                return Verdict("limit" if clock.expired else "failed")
            return self._no_optimum(infeasible=code == 2, unbounded=code == 3, program=program)
        x = _read(_c.Cbc_getColSolution(self._model), len(program.objective))
        duals = -_read(_c.Cbc_getRowPrice(self._model), len(program.row_lower) + 1)[1:]
        return Verdict("optimal", x, -math.inf, duals)

    def basis(self) -> Basis | None:
        return None

    def close(self) -> None:
        self._model = None

    def _run_integer(
        self, program: FlatProgram, clock: Clock, effort: Effort, start: Floats | None, report: Report | None
    ) -> Verdict:
        model, count = self._model, len(program.objective)
        integers = np.flatnonzero(program.integer)
        for column in integers.tolist():
            _c.Cbc_setInteger(model, column)
        for name, setting in {**_COMMON, **_OPTIONS[self._style]}.items():
            _c.Cbc_setParameter(model, name.encode(), setting.encode())
        gap, nodes = effort
        _c.Cbc_setMaximumNodes(model, nodes)
        _c.Cbc_setAllowableGap(model, 0.0)
        _c.Cbc_setAllowableFractionGap(model, gap / (2 + gap))  # half of it; CBC divides by the larger value
        if start is not None:
            _c.Cbc_setMIPStartI(model, len(integers), _ints(integers), _doubles(start[integers]))
        listener = _listener(clock, report)
        _c.Cbc_setProgressCallback(model, listener, _ffi.NULL)
        _c.Cbc_solve(model)
        if not clock.expired:  # a search that was cut short may claim a proof
            if _c.Cbc_isProvenOptimal(model):
                x = _read(_c.Cbc_getColSolution(model), count)
                value = float(program.objective @ x) + program.offset
                return Verdict("optimal", x, value + gap / 2 * abs(value))
            infeasible, unbounded = _c.Cbc_isProvenInfeasible(model), _c.Cbc_isContinuousUnbounded(model)
            if infeasible or unbounded or _c.Cbc_isAbandoned(model):
                return self._no_optimum(infeasible, unbounded, program)
        best = _c.Cbc_bestSolution(model)
        return Verdict("limit", _read(best, count) if best else None)

    def _no_optimum(self, infeasible: bool, unbounded: bool, program: FlatProgram) -> Verdict:
        if unbounded:
            return Verdict("unbounded")
        if not infeasible:
            return Verdict("failed")
        # CBC also calls some unbounded programs infeasible.
        capped = not may_be_unbounded(program.objective, program.lower, program.upper)
        return Verdict("infeasible" if capped and self._style != "normal" else "suspect")

    def _load(self, program: FlatProgram) -> None:
        model = self._model = _ffi.gc(_c.Cbc_newModel(), _c.Cbc_deleteModel)
        width = len(program.objective)
        kept = np.flatnonzero(program.values)
        order = kept[np.argsort(program.columns[kept], kind="stable")]
        _c.Cbc_loadProblem(
            model,
            width + 1,
            len(program.row_lower) + 1,
            _ints(starts_of(np.append(np.bincount(program.columns[kept], minlength=width), 1))),
            _ints(np.append(program.rows[order] + 1, 0)),
            _doubles(np.append(program.values[order], 1.0)),
            _doubles(np.append(program.lower, program.offset)),
            _doubles(np.append(program.upper, program.offset)),
            _doubles(-np.append(program.objective, 1.0)),
            _doubles(np.append(program.offset, program.row_lower)),
            _doubles(np.append(program.offset, program.row_upper)),
        )
        _c.Cbc_setLogLevel(model, int(self._verbose))
        _c.Cbc_setIntParam(model, cbc.INT_PARAM_ELAPSED_TIME, 1)
        if self._style == "safe":
            for tolerance in (cbc.DBL_PARAM_PRIMAL_TOL, cbc.DBL_PARAM_DUAL_TOL, cbc.DBL_PARAM_INT_TOL):
                _c.Cbc_setDblParam(model, tolerance, 1e-8)

    def _update(self, old: FlatProgram, new: FlatProgram) -> None:
        model, added = self._model, range(len(old.row_lower), len(new.row_lower))
        for row in added:
            entries = slice(new.starts[row], new.starts[row + 1])
            columns = new.columns[entries]
            _c.Cbc_addRow(model, b"", len(columns), _ints(columns), _doubles(new.values[entries]), b"L", 0.0)
        rows, columns = changed_bounds(old, new)
        for row in (*rows.tolist(), *added):
            _c.Cbc_setRowLower(model, row + 1, max(new.row_lower[row], -_INFINITY))
            _c.Cbc_setRowUpper(model, row + 1, min(new.row_upper[row], _INFINITY))
        for column in columns.tolist():
            _c.Cbc_setColLower(model, column, max(new.lower[column], -_INFINITY))
            _c.Cbc_setColUpper(model, column, min(new.upper[column], _INFINITY))
        for column in changed(old.objective, new.objective).tolist():
            _c.Cbc_setObjCoeff(model, column, -new.objective[column])


def _can_update(old: FlatProgram, new: FlatProgram) -> bool:
    """CBC can load a row with no entries, but aborts when one is added."""
    filled = np.diff(new.starts[len(old.row_lower) :]).all()
    return bool(filled) and old.offset == new.offset and not len(changed(old.values, new.values))


def _listener(clock: Clock, report: Report | None) -> Any:
    """Reports values only: the points that CBC's other callback gives out are not its incumbents."""

    def hear(_model: Any, progress: Any, _data: Any) -> int:
        if report is not None and not clock.expired:
            value = -progress.primal if progress.has_primal else -math.inf
            report(None, value, -progress.dual if progress.has_dual else math.inf)
        return clock.expired

    return _ffi.callback("int (void *, Progress *, void *)", hear)


def _ints(array: Any) -> Any:
    return _ffi.from_buffer("int[]", array.astype(np.int32))


def _doubles(array: Floats) -> Any:
    return _ffi.from_buffer("double[]", array.clip(-_INFINITY, _INFINITY))


def _read(pointer: Any, count: int) -> Floats:
    return np.frombuffer(_ffi.buffer(pointer, 8 * count)).copy() if count else np.zeros(0)
