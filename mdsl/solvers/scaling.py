"""Units for rows, continuous columns and the objective that suit a solver's absolute tolerances.

Everything here is a base-2 logarithm: a scaled entry is `value * 2 ** (row + column)`, which is exact.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mdsl.ir.arrays import Bools, Floats, Ints
from mdsl.ir.balance import FIXED, HIGH, LOW, Balance, ordinary
from mdsl.runtime.clock import Clock
from mdsl.solvers.engine import FlatProgram

DUST = -31  # the model is in fitted units, so a bound below this is what is left when a state cancels it
_NOISE_BITS = -45  # this far below its neighbours, a number is rounding error
_KEPT = -28  # solvers drop smaller coefficients
_HUGE = 30
_SPAN = 46  # the widest objective of which a solver can see both ends
_LIFT = 500  # the most by which an objective is raised: its constant must stay a float
_DRIFT = 6  # by which the units in use may differ from the best
_WEAK = -10  # a coefficient below this may be of no account


class Exponents(NamedTuple):
    rows: Ints  # [row]
    columns: Ints  # [column] zero for integers


def fit(program: FlatProgram, clock: Clock) -> Exponents:
    height, width = len(program.row_lower), len(program.objective)
    rows, money = 2 + np.arange(height), 1
    columns = np.where(program.integer, FIXED, 2 + height + np.arange(width))
    row, column, size = _entries(program)
    real = _significant(program, row, size)
    balance = Balance(2 + height + width)
    balance.coefficients(columns[column[real]], rows[row[real]], np.exp2(size[real]))
    sides = program.row_lower, program.row_upper, program.lower, program.upper
    row_lower, row_upper, lower, upper = (np.where(np.abs(side) < 2.0**DUST, 0.0, side) for side in sides)
    balance.sides(rows, row_lower)
    balance.sides(rows, np.where(row_upper == row_lower, 0.0, row_upper))
    balance.bounds(columns, lower)
    balance.bounds(columns, upper)
    balance.costs(columns, money, program.objective)
    found = balance.exponents(clock)
    return Exponents(_keep_entries(program, -found[rows].astype(np.float64), found[columns]), found[columns])


def fit_rows(program: FlatProgram, columns: Ints) -> Ints:
    """Units for each row by itself, given those of the columns: its largest coefficient becomes ordinary."""
    row, column, size = _entries(program)
    real = _significant(program, row, size)
    top = _largest(row[real], (size + columns[column])[real], len(program.row_lower))
    top = np.where(np.isfinite(top), top, 0.0)
    return _keep_entries(program, np.rint(top.clip(LOW / 2, HIGH) - top), columns)


def fit_objective(objective: Floats) -> int:
    """Lift the smallest coefficient towards 1, as far as the largest allows."""
    sizes = np.frexp(objective[objective != 0])[1]
    if not len(sizes):
        return 0
    least, most = int(sizes.min()), int(sizes.max())
    if least > LOW and 0 < most <= 20:
        return 0
    if most <= 20:
        return min(1 - least, 20 - most, _LIFT)
    # One large penalty must not push the real costs under the tolerance.
    least = int(sizes[sizes > most - _SPAN].min())
    return min(1 - least, max(20 - most, min(0, -13 - least)))


def worth_changing(scaled: FlatProgram, old: Exponents, new: Exponents) -> bool:
    """Whether a program in the `old` units would gain enough to be loaded again in the `new`."""
    row, _, size = _entries(scaled)
    odd = ~ordinary(_largest(row, size, len(old.rows)))
    drift = np.append(new.columns - old.columns, (new.rows - old.rows)[odd])
    return bool((np.abs(drift) > _DRIFT).any() or lost_entries(scaled).any())


def lost_entries(scaled: FlatProgram) -> Bools:
    """[entry] Coefficients that a solver would drop, though they can move their row."""
    size = np.abs(scaled.values)
    reach = _reach(scaled)[scaled.columns]
    return np.asarray((size < 2.0 ** (_KEPT - 1)) & (size * reach > 1e-6))


def _reach(program: FlatProgram) -> Floats:
    """[column] The larger finite bound; those near 1e20 and past it stand for none."""
    bounds = np.abs([program.lower, program.upper])
    return np.asarray(np.where(bounds < 1e19, bounds, 0).max(axis=0))


def _keep_entries(program: FlatProgram, rows: Floats, columns: Ints) -> Ints:
    """Raise each row until solvers keep all its coefficients that are more than rounding error."""
    row, column, size = _entries(program)
    effect = size + np.log2(np.maximum(_reach(program), 2.0**-1000))[column]
    real = _significant(program, row, size)
    size += columns[column]
    top = _largest(row, size, len(rows))
    real = (real & (size > top[row] + _NOISE_BITS)) | (effect > -rows[row] - 24)
    least = -_largest(row[real], -size[real], len(rows))
    return np.ceil(np.maximum(rows, np.minimum(_KEPT - least, _HUGE - top))).astype(np.int64)


def _significant(program: FlatProgram, row: Ints, size: Floats) -> Bools:
    """[entry] Not what is left when a sum cancels: tiny in itself, or small and tiny beside its row."""
    top = _largest(row, size, len(program.row_lower))
    return np.asarray(size > np.clip(top + _NOISE_BITS, _NOISE_BITS, _WEAK)[row])


def _entries(program: FlatProgram) -> tuple[Ints, Ints, Floats]:
    kept = program.values != 0
    return program.rows[kept], program.columns[kept], np.log2(np.abs(program.values[kept]))


def _largest(group: Ints, sizes: Floats, count: int) -> Floats:
    top = np.full(count, -np.inf)
    np.maximum.at(top, group, sizes)
    return top
