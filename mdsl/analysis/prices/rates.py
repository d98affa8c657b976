"""The two one-sided derivatives of a linear program's optimum in the bounds of a row.

At an optimal point x, the derivative in the direction e is the optimum of the same objective over the moves
d that keep every constraint that binds at x, with the row's bounds moved by e. If no move
does, any step that way is infeasible. Where no basic variable is at a bound, the dual is both derivatives.
"""

from __future__ import annotations

from contextlib import closing
from dataclasses import replace

import numpy as np

from mdsl.errors import NumericalTrouble
from mdsl.ir.arrays import Bools, Floats, Ints
from mdsl.ir.linear import LinearProgram
from mdsl.ir.tolerances import NOISE
from mdsl.runtime.clock import Clock, Stopped
from mdsl.solvers.protocol import Answer
from mdsl.solvers.registry import Backend
from mdsl.solvers.session import SolverSession

_BINDING = 1e-9  # of the terms of a row that can move
_AGREEING = 1e-7


def one_sided_rates(
    program: LinearProgram, rows: Ints, solver: Backend, clock: Clock
) -> tuple[float, Floats, Floats]:
    """The optimum, and [row] the rates below and above its bounds. They are infinite where it is infeasible.

    The numbers of the program must be of about size 1.
    """
    with closing(solver.load(program)) as session:
        best = _finished(session, clock)
        basis = session.basis()
    if best.status != "optimal" or best.x is None or best.duals is None:
        raise NumericalTrouble(f"the solver calls the policy's own program {best.status}")
    cone = _cone(program, best.x)
    row_binds, column_binds = _is_bound(cone.rows.lower, cone.rows.upper), _is_bound(cone.lower, cone.upper)
    duals = np.where(row_binds[rows], best.duals[rows], 0.0)
    below, above = duals.copy(), duals.copy()
    if basis is None or row_binds[basis.basic_rows].any() or column_binds[basis.basic_columns].any():
        with closing(solver.load(cone)) as session:
            for k in np.flatnonzero(row_binds[rows]).tolist():
                below[k], above[k] = (_rate(session, cone, int(rows[k]), way, clock) for way in (-1, 1))
    largest = np.abs(program.objective).max(initial=0)
    if (np.maximum(above - duals, duals - below) > _AGREEING * (largest + np.abs(duals))).any():
        raise NumericalTrouble("the solver's duals do not lie between the rates on either side")
    noise = NOISE * largest
    below = np.where(below - above <= _AGREEING * np.abs(duals) + noise, above, below)
    return best.objective, np.where(abs(below) > noise, below, 0), np.where(abs(above) > noise, above, 0)


def _is_bound(lower: Floats, upper: Floats) -> Bools:
    return np.isfinite(lower) | np.isfinite(upper)


def _cone(program: LinearProgram, x: Floats) -> LinearProgram:
    """The moves from `x`: each bound that binds becomes 0, and the others go."""
    matrix = program.rows
    terms, is_free = matrix.values * x[matrix.columns], (program.lower < program.upper)[matrix.columns]
    activity, moving, whole = (
        np.bincount(matrix.entry_rows(), each, len(matrix.lower)).astype(np.float64)
        for each in (terms, np.abs(terms) * is_free, np.abs(terms))
    )

    def binding(level: Floats, lower: Floats, upper: Floats, room: Floats) -> tuple[Floats, Floats]:
        is_fixed = lower == upper
        return (
            np.where(is_fixed | (level - lower <= room), 0.0, -np.inf),
            np.where(is_fixed | (upper - level <= room), 0.0, np.inf),
        )

    low, high = binding(activity, matrix.lower, matrix.upper, _BINDING * (1 + moving) + NOISE * whole)
    lower, upper = binding(x, program.lower, program.upper, _BINDING * (1 + np.abs(x)))
    return replace(program, lower=lower, upper=upper, rows=replace(matrix, lower=low, upper=high), offset=0.0)


def _rate(session: SolverSession, cone: LinearProgram, row: int, way: int, clock: Clock) -> float:
    step = way * (np.arange(len(cone.rows.lower)) == row)
    session.change(row_lower=cone.rows.lower + step, row_upper=cone.rows.upper + step)
    return way * _finished(session, clock).objective


def _finished(session: SolverSession, clock: Clock) -> Answer:
    answer = session.solve(clock)
    if answer.status == "limit":
        raise Stopped
    return answer
