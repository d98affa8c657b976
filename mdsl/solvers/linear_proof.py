"""Settling a linear program when the solver's first word is not proven.

An optimum that fails is improved by iterative refinement (Gleixner, Steffy and Wolter, 2016): the program is
moved so that the point is its origin and the prices are its costs, and magnified until what fails is well
above a solver's tolerance. The solver's answer there is the correction.

Any other word is settled by two programs that always have an optimum: the least violation of the rows,
whose duals prove infeasibility, and the best direction, which proves unboundedness.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from mdsl.ir.arrays import Floats
from mdsl.ir.linear import may_be_unbounded
from mdsl.ir.tolerances import ROUNDING
from mdsl.solvers.engine import FlatProgram, Verdict
from mdsl.solvers.evidence import is_feasible, proven_optimum, proves_infeasible, proves_unbounded, residuals

# Solves a program in a new engine, with its safest settings or its usual ones. Raises `Stopped` at a limit.
Run: TypeAlias = Callable[[FlatProgram, bool], Verdict]

FAILED = Verdict("failed")
_ROUNDS = 8
_VISIBLE = -8  # the power of two that the worst failure is magnified to
_LARGEST_COST, _FARTHEST, _REACH = 1e7, 1e15, 100  # in a magnified program


def verify(program: FlatProgram, verdict: Verdict) -> Verdict | None:
    """The verdict, if the numbers that it came with prove it."""
    if verdict.duals is None:
        return None
    if verdict.status == "optimal" and verdict.x is not None:
        found = proven_optimum(program, verdict.x, verdict.duals)
        return None if found is None else Verdict("optimal", found[0], -math.inf, found[1])
    return Verdict("infeasible") if proves_infeasible(program, verdict.duals) else None


def settle(program: FlatProgram, doubt: Verdict, run: Run) -> Verdict:
    """A proven optimum, infeasibility, or unboundedness with a feasible point; or else "failed"."""
    if (found := verify(program, doubt) or _refine(program, doubt, run)) is not None:
        return found
    width = len(program.objective)
    row, side = np.nonzero(np.isfinite(np.column_stack([program.row_lower, program.row_upper])))
    nearest = _optimum(program.with_slacks(row, np.where(side, -1.0, 1.0)), run)
    if nearest is None or nearest.x is None or nearest.duals is None:
        return FAILED
    if proves_infeasible(program, nearest.duals):
        return Verdict("infeasible")
    point = nearest.x[:width]
    if not is_feasible(program, point):
        return FAILED
    if has_ray(program, run):
        return Verdict("unbounded", point)
    # The rows may be missed by rounding error, which a solver does not forgive in large numbers.
    activity = program.activity(point)
    wider = program._replace(
        row_lower=np.minimum(program.row_lower, activity), row_upper=np.maximum(program.row_upper, activity)
    )
    unpriced = Verdict("optimal", point, duals=np.zeros(len(activity)))
    return _optimum(wider, run) or _refine(wider, unpriced, run) or FAILED


def has_ray(program: FlatProgram, run: Run) -> bool:
    """Whether some direction is proven to gain without end, integers aside."""
    if not may_be_unbounded(program.objective, program.lower, program.upper):
        return False
    best = _optimum(FlatProgram.copy_of(program.unflattened().recession()), run)
    return best is not None and best.x is not None and proves_unbounded(program, best.x)


def _optimum(program: FlatProgram, run: Run) -> Verdict | None:
    """Of a program that is known to have one."""
    for safe in (True, False):
        verdict = run(program, safe)
        if verdict.status == "optimal" and (
            found := verify(program, verdict) or _refine(program, verdict, run)
        ):
            return found
    return None


def _refine(program: FlatProgram, verdict: Verdict, run: Run) -> Verdict | None:
    x, duals = verdict.x, verdict.duals
    if verdict.status != "optimal" or x is None or duals is None:
        return None
    for _ in range(_ROUNDS):
        x = x.clip(program.lower, program.upper)
        primal, dual = (_magnification(part) for part in residuals(program, x, duals))
        magnified = _magnify(program, x, duals, primal, dual)
        step = run(magnified, False)
        if step.status != "optimal":
            # Magnified, the rounding error in the prices can make a direction that is neutral seem to gain.
            reach = _REACH * (1 + primal * np.abs(np.append(x, program.activity(x))))
            step = run(
                magnified._replace(
                    lower=magnified.lower.clip(-reach), upper=np.minimum(magnified.upper, reach)
                ),
                True,
            )
        if step.status != "optimal" or step.x is None or step.duals is None:
            return None
        x, duals = _moved(x, step.x[: len(x)] / primal), _moved(duals, step.duals / dual)
        if found := verify(program, Verdict("optimal", x, duals=duals)):
            return found
    return None


def _moved(values: Floats, steps: Floats) -> Floats:
    """What cancels is zero."""
    moved = values + steps
    return np.where(np.abs(moved) <= ROUNDING * np.abs(values), 0.0, moved)


def _magnification(residual: Floats) -> float:
    worst = float(residual.max(initial=0))
    return 2.0 ** min(max(0, _VISIBLE - math.floor(math.log2(worst))), 200) if worst else 1.0


def _magnify(program: FlatProgram, x: Floats, duals: Floats, primal: float, dual: float) -> FlatProgram:
    """Its columns are the steps of the columns and of the rows' activities, which equations tie together."""
    height, width = len(duals), len(x)
    charges = program.values * duals[program.rows]
    reduced = _moved(program.objective, np.bincount(program.columns, -charges, width).astype(np.float64))
    values = np.append(x, program.activity(x))
    lower, upper = (primal * (side - values) for side in program.sides())
    costs = (dual * np.append(reduced, duals)).clip(-_LARGEST_COST, _LARGEST_COST)
    # A bound that is far away stays a bound, or a price that favours it would make the steps unbounded.
    lower, upper = (
        np.where(np.isinf(side), side, side.clip(-_FARTHEST, _FARTHEST)) for side in (lower, upper)
    )
    zero = np.zeros(height)
    wider = program.with_slacks(np.arange(height), np.full(height, -1.0))
    return wider._replace(objective=costs, lower=lower, upper=upper, row_lower=zero, row_upper=zero)
