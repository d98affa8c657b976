"""The programs of a batch, one after another. Integers are searched depth first (Dakin, 1965)."""

from __future__ import annotations

from math import inf, nan

import numpy as np

from mdsl.ir.arrays import Floats, Ints
from mdsl.kernels.compiled.jit import kernel
from mdsl.kernels.compiled.records import BOUND, CEILING, DEPTH, THETA, VALUE, Record, Records, X
from mdsl.kernels.compiled.simplex import solve
from mdsl.kernels.compiled.tableau import COLD, load

_WHOLE, _TIE = 1e-9, 1e-11
_MOST_NODES = 400


def solve_batch(
    tableau: Records,
    numbers: Floats,
    kinds: Records,
    cuts: Floats,
    blocks: Ints,
    programs: Ints,
    block: Ints,
    scale: float,
    warm: bool,
    answers: Floats,
) -> float:
    """Fill `answers` [program, number] for some programs, and return the work.

    The value is NaN if it is unproven. With integers, it and the duals are those of the best whole point,
    and no whole point is worth more than the ceiling.
    """
    t = tableau[0]
    t.kind, t.lane, t.tests_point, t.scale, t.work = -1, 0, 1, scale, 0.0
    for place in range(len(programs)):
        load(t, numbers, kinds, len(kinds) - 1, programs[place], block[place])
        if not warm:
            t.age = COLD
        answer = answers[programs[place]]
        answer[VALUE], answer[CEILING], depth = -inf, -inf, 0
        for node in range(_MOST_NODES):
            solve(t, cuts, blocks)
            value = t.objective
            is_better = value - _TIE * abs(value) > answer[VALUE]
            column = _fractional(t) if is_better else -1
            if value != value or (column >= 0 and depth == DEPTH):
                answer[VALUE], answer[CEILING] = nan, inf
                break
            if column >= 0:
                _branch(t, depth, column)
                depth += 1
                continue
            if is_better or not node:
                _write(t, answer)
            answer[CEILING] = max(answer[CEILING], value)
            depth = _backtrack(t, depth, answer[VALUE])
            if not depth:
                break
        for level in range(depth):
            if t.branches[level, 3] == t.branches[level, 3] or level == depth - 1:
                answer[CEILING] = max(answer[CEILING], t.branches[level, 4])
    return float(t.work)


@kernel
def _fractional(t: Record) -> int:
    """The integer that is farthest from whole, or -1. Times a big-M, what looks like rounding is a leak."""
    weight, worst = 1.0, -1
    for entry in range(t.starts[t.height] if t.integers else 0):
        weight = max(weight, abs(t.values[entry]))
    most = _WHOLE / weight
    for integer in range(t.integers):
        value = t.x[t.integer[integer]]
        if abs(value - np.rint(value)) > most:
            worst, most = t.integer[integer], abs(value - np.rint(value))
    return worst


@kernel
def _branch(t: Record, depth: int, column: int) -> None:
    """To the nearer side. A branch holds its column, the bounds before, the value split, and the optimum.

    The value becomes NaN once the other side is taken.
    """
    value, branch = t.x[column], t.branches[depth]
    branch[0], branch[1], branch[2] = column, t.lower[column], t.upper[column]
    branch[3], branch[4] = value, t.objective
    _take_side(t, column, value, np.rint(value) > value)


@kernel
def _take_side(t: Record, column: int, value: float, up: bool) -> None:
    if up:
        t.lower[column] = np.ceil(value)
    else:
        t.upper[column] = np.floor(value)


@kernel
def _backtrack(t: Record, depth: int, best: float) -> int:
    """To the deepest other side that may be better. Returns its depth, or 0."""
    for level in range(depth - 1, -1, -1):
        branch = t.branches[level]
        column, value = int(branch[0]), branch[3]
        t.lower[column], t.upper[column] = branch[1], branch[2]
        if value == value and branch[4] - _TIE * abs(branch[4]) > best:
            branch[3] = nan
            _take_side(t, column, value, np.rint(value) < value)
            return level + 1
    return 0


@kernel
def _write(t: Record, answer: Floats) -> None:
    answer[VALUE], answer[BOUND], answer[THETA] = t.objective, t.bound, 0.0
    duals, cut = answer[X + t.width :], answer[X + t.width + t.height :]
    for variable in range(t.first):
        if variable < t.width:
            answer[X + variable] = t.x[variable]
        else:
            answer[THETA] += t.x[variable]
    for integer in range(t.integers):
        answer[X + int(t.integer[integer])] = np.rint(t.x[t.integer[integer]])
    for row in range(t.height):
        duals[row] = t.dual[row]
    for read in range(t.reads + 1):
        total = 0.0
        for slot in range(t.height, t.size):
            term = -t.values[int(t.starts[slot]) + read] if read < t.reads else t.intercept[slot]
            total += t.dual[slot] * term
        cut[read] = total
