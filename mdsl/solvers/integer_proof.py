"""Testing a solver's word on an integer program, as far as that can be done.

The search itself leaves no evidence. But with the integers fixed the rest is a linear program, whose proven
optimum must not beat the bound; and a proven ray of the relaxation makes a feasible program unbounded. Where
the numbers are too far apart for a solver's search to be believed, branch and bound (Land and Doig, 1960)
is run here, on proven linear programs.
"""

from __future__ import annotations

import math

import numpy as np

from mdsl.ir.arrays import Bools, Floats, by_segment, without_residue
from mdsl.ir.linear import branch
from mdsl.solvers.engine import FlatProgram, Verdict
from mdsl.solvers.linear_proof import Run, settle

_WIDE = 2.0**20  # the ratio of two coefficients in a row, from which a search is doubted
_WIDE_COSTS = 2.0**27
_INTEGRALITY = 1e-9  # by so much, rounding an integer may move a row
_LEAST_GAP = 1e-8
_SEARCHED = 200_000  # columns, rows and coefficients, over all the linear programs of a search
_MOST_NODES = 200


def is_wide(program: FlatProgram) -> bool:
    sizes, costs = np.abs(program.values), np.abs(program.objective)
    reach = np.maximum(np.abs(program.lower), np.abs(program.upper)).clip(max=1e30)
    moves_row = sizes * reach[program.columns] > _INTEGRALITY
    sizes = np.where(moves_row, sizes, 0.0)
    if costs.max(initial=0) > _WIDE_COSTS * costs.min(initial=np.inf, where=costs > 0):
        return True
    if sizes.max(initial=0) <= _WIDE * sizes.min(initial=np.inf, where=sizes > 0):
        return False
    height = len(program.row_lower)
    least = by_segment(np.minimum, np.where(sizes > 0, sizes, np.inf), program.rows, height)
    return bool((sizes > _WIDE * least[program.rows]).any())


def solve_continuous_part(program: FlatProgram, x: Floats, run: Run) -> Verdict:
    """The proven best point with the integers of x, rounded."""
    lower, upper = (np.where(program.integer, np.rint(x), side) for side in (program.lower, program.upper))
    return _solve_relaxation(program, lower, upper, run)


def branch_and_bound(program: FlatProgram, best: Floats | None, gap: float, run: Run) -> Verdict:
    """The proven optimum or infeasibility, from a feasible point if one is known.

    If the search is too long for this way, it is "limit" with the best point found.
    """
    weights = np.ones(len(program.objective))
    np.maximum.at(weights, program.columns, np.abs(program.values))
    waiting, bound = [(program.lower, program.upper)], -math.inf
    for _ in range(min(_MOST_NODES, _SEARCHED // program.size)):
        lower, upper = waiting.pop()
        node = _solve_relaxation(program, lower, upper, run)
        if node.status not in ("optimal", "infeasible"):
            break
        if node.x is not None:
            value, known = program.worth(node.x), program.worth(best)
            fraction = np.where(program.integer, np.abs(node.x - np.rint(node.x)), 0.0) * weights
            if best is not None and value <= known + max(gap, _LEAST_GAP) * abs(known):
                bound = max(bound, value)
            elif fraction.max() <= _INTEGRALITY:
                best = node.x
            else:
                column = _branching_column(program, node, fraction > _INTEGRALITY)
                waiting += branch(lower, upper, column, node.x[column], upward=node.x[column] % 1 > 0.5)
        if not waiting:
            return Verdict("infeasible") if best is None else Verdict("optimal", best, bound)
    return Verdict("limit", best)


def _branching_column(program: FlatProgram, node: Verdict, among: Bools) -> int:
    """The column whose fraction is worth most at the node's prices: unlikely nodes of a tree come last."""
    assert node.x is not None and node.duals is not None
    charges = np.bincount(program.columns, np.abs(program.values * node.duals[program.rows]), len(node.x))
    worth = np.abs(node.x - np.rint(node.x)) * (np.abs(program.objective) + charges)
    return int(np.where(among, worth, -1.0).argmax())


def _solve_relaxation(program: FlatProgram, lower: Floats, upper: Floats, run: Run) -> Verdict:
    """Integers that these bounds fix go into the row bounds, where no big-M multiplies a tolerance."""
    fixed = program.integer & (lower == upper)
    known = np.where(fixed, lower, 0.0)
    used = program.activity(known)
    sides = program.row_lower, program.row_upper
    row_lower, row_upper = (without_residue(side - used, np.abs(used)) for side in sides)
    rest = program._replace(
        lower=lower,
        upper=upper,
        integer=np.zeros_like(program.integer),
        values=np.where(fixed[program.columns], 0.0, program.values),
        row_lower=row_lower,
        row_upper=row_upper,
    )
    return settle(rest, run(rest, False), run)
