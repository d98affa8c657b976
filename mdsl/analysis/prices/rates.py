"""The two one-sided derivatives of a linear program's optimum as the bounds of some rows move.

At an optimal point x, the derivative in the direction e is the optimum of the same objective over the moves
d that keep every constraint that binds at x, with the bounds of the rows moved by e. If no move
does, any step that way is infeasible. Where no basic variable is at a bound, the dual is both derivatives.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from typing import TypeAlias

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
_MISPRICED = 1e-6  # of the largest reward: the most by which the others may change in all, to make x optimal

Shift: TypeAlias = tuple[Ints, Floats]  # some rows, and how far the bounds of each move


def one_sided_rates(
    program: LinearProgram, shifts: Sequence[Shift], solver: Backend, clock: Clock
) -> tuple[float, Floats, Floats]:
    """The optimum, and [shift] the rates against and along it. They are infinite where it is infeasible.

    The numbers of the program must be of about size 1.
    """
    with closing(solver.load(program)) as session:
        best = _finished(session, clock)
        basis = session.basis()
    if best.status != "optimal" or best.x is None or best.duals is None:
        raise NumericalTrouble(f"the solver calls the policy's own program {best.status}")
    cone, prices = _repriced(_cone(program, best.x), best.duals)
    row_binds, column_binds = _is_bound(cone.rows.lower, cone.rows.upper), _is_bound(cone.lower, cone.upper)
    duals = np.array([prices[rows] @ steps for rows, steps in shifts])
    below, above = duals.copy(), duals.copy()
    if basis is None or row_binds[basis.basic_rows].any() or column_binds[basis.basic_columns].any():
        with closing(solver.load(cone)) as session:
            for k, shift in enumerate(shifts):
                if row_binds[shift[0]].any():
                    below[k], above[k] = (_rate(session, cone, shift, way, clock) for way in (-1, 1))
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


def _repriced(cone: LinearProgram, duals: Floats) -> tuple[LinearProgram, Floats]:
    """With the nearby objective under which no move gains, and the duals that prove it.

    A solver's optimum may leave a gain too small to count, as at a rare node. In the cone that gain would
    have no limit. So each price that favours a bound which does not bind is taken off the objective.
    """
    matrix = cone.rows

    def proven(prices: Floats, lower: Floats, upper: Floats) -> Floats:
        return np.where(np.isfinite(np.where(prices > 0, upper, lower)), prices, 0.0)

    duals = proven(duals, matrix.lower, matrix.upper)
    charges = np.bincount(matrix.columns, matrix.values * duals[matrix.entry_rows()], len(cone.objective))
    objective = charges + proven(cone.objective - charges, cone.lower, cone.upper)
    if np.abs(objective - cone.objective).sum() > _MISPRICED * np.abs(cone.objective).max(initial=0):
        raise NumericalTrouble("the solver's duals do not fit the constraints that bind")
    return replace(cone, objective=objective), duals


def _rate(session: SolverSession, cone: LinearProgram, shift: Shift, way: int, clock: Clock) -> float:
    step = way * np.bincount(*shift, len(cone.rows.lower))
    session.change(row_lower=cone.rows.lower + step, row_upper=cone.rows.upper + step)
    return way * _finished(session, clock).objective


def _finished(session: SolverSession, clock: Clock) -> Answer:
    answer = session.solve(clock)
    if answer.status == "limit":
        raise Stopped
    return answer
