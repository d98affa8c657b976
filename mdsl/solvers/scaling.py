"""Units for rows, continuous columns and the objective that suit a solver's absolute tolerances.

Everything here is a base-2 logarithm: a scaled entry is `value * 2 ** (row + column)`, which is exact.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mdsl.ir.arrays import Bools, Floats, Ints, starts_of
from mdsl.runtime.clock import Clock
from mdsl.solvers.engine import FlatProgram

LOW, HIGH = -7, 17  # numbers between these are ordinary
_TYPICAL = 0, 10  # where the median is moved to
_NOISE = -45  # this far below its neighbours, a number is rounding error
_DUST = -30  # a right-hand side or bound below this says nothing about units
_KEPT = -28  # solvers drop smaller coefficients
_HUGE = 30
_SPAN = 46  # the widest objective of which a solver can see both ends
_LIFT = 500  # the most by which an objective is raised: its constant must stay a float
_DRIFT = 6  # by which the units in use may differ from the best
_WEAK = -10  # a coefficient below this may be of no account
_PASSES, _TRIMS = 20, 6


class Units(NamedTuple):
    rows: Ints  # [row]
    columns: Ints  # [column] zero for integers


def fit(program: FlatProgram, clock: Clock) -> Units:
    """Balance the continuous coefficients, then size each connected part by its constants.

    Constants are right-hand sides, bounds and the coefficients of integers. Where balancing would
    spoil them, the small coefficients are truly small, and that part has only its rows scaled.
    Rows and columns are numbered together here; rows go up by `shift` and columns down.
    """
    height, count = len(program.row_lower), len(program.row_lower) + len(program.objective)
    row, column, size = _entries(program)
    real = _significant(program, row, size)
    link, whole = real & ~program.integer[column], real & program.integer[column]
    shift, ends, strength = _balance_strong(row[link], height + column[link], size[link], count, clock)
    part = _parts(*ends, count, clock)

    owner, constant = _constants(program)
    owner, constant = np.append(owner, row[whole]), np.append(constant, size[whole])
    level = constant + shift[owner]
    dwarfed = level < _largest(part[owner], level, count)[part[owner]] + _NOISE
    telling = (level > _DUST) | ((constant > _DUST) & ~dwarfed)
    owner, constant = owner[telling], constant[telling]
    # Bounds are often loose, so they decide only where no row does.
    decides = (owner < height) | ~np.isin(part[owner], part[owner[owner < height]])
    move = _centre(part[owner], level[telling], decides, count)
    paid = height + np.flatnonzero(program.objective)
    gains = np.log2(np.abs(program.objective[paid - height])) - shift[paid]
    shift += _restrain(move, _largest(part[paid], gains, count))[part]
    # A few small coefficients pull a row's mean down; its large ones and its constants then come out huge.
    side = _largest(owner, constant + shift[owner], count)
    shift = np.rint(shift - np.maximum(0, np.minimum(side - _TYPICAL[1], _largest(ends[0], strength, count))))

    spoilt = np.isin(part, part[owner[_worse(constant, constant + shift[owner], owner < height)]])
    columns = np.where(spoilt[height:] | program.integer, 0, -shift[height:]).astype(np.int64)
    rows = (
        np.where(spoilt[:height], fit_rows(program, columns), shift[:height])
        if spoilt.any()
        else shift[:height]
    )
    return Units(_keep_entries(program, rows, columns), columns)


def fit_rows(program: FlatProgram, columns: Ints) -> Ints:
    """Units for each row by itself, given those of the columns."""
    height = len(program.row_lower)
    row, column, size = _entries(program)
    real = _significant(program, row, size)
    size += columns[column]
    real &= size > _largest(row, size, height)[row] + _NOISE
    shift = _centre(row[real], size[real], np.ones(real.sum(), bool), height)
    sides = np.abs([program.row_lower, program.row_upper])
    side = np.frexp(np.where(sides < np.inf, sides, 0).max(axis=0))[1]
    link = real & ~program.integer[column]
    excess = np.minimum(side - _TYPICAL[1], _largest(row[link], size[link], height)) + shift
    return _keep_entries(program, np.rint(shift - np.maximum(0, excess)), columns)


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


def worth_changing(scaled: FlatProgram, old: Units, new: Units) -> bool:
    """Whether a program in the `old` units would gain enough to be loaded again in the `new`."""
    row, _, size = _entries(scaled)
    odd = ~_ordinary(_largest(row, size, len(old.rows)))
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
    real = (real & (size > top[row] + _NOISE)) | (effect > -rows[row] - 24)
    least = -_largest(row[real], -size[real], len(rows))
    return np.ceil(np.maximum(rows, np.minimum(_KEPT - least, _HUGE - top))).astype(np.int64)


def _significant(program: FlatProgram, row: Ints, size: Floats) -> Bools:
    """[entry] Not what is left when a sum cancels: tiny in itself, or small and tiny beside its row."""
    top = _largest(row, size, len(program.row_lower))
    return np.asarray(size > np.clip(top + _NOISE, _NOISE, _WEAK)[row])


def _entries(program: FlatProgram) -> tuple[Ints, Ints, Floats]:
    kept = program.values != 0
    return program.entry_rows()[kept], program.columns[kept], np.log2(np.abs(program.values[kept]))


def _constants(program: FlatProgram) -> tuple[Ints, Floats]:
    """The finite, nonzero bounds of rows and continuous columns, and whose they are."""
    bounds = np.abs(
        [np.append(program.row_lower, program.lower), np.append(program.row_upper, program.upper)]
    )
    bounds[:, len(program.row_lower) + np.flatnonzero(program.integer)] = 0
    side, owner = np.nonzero((bounds > 0) & (bounds < np.inf))
    return owner, np.log2(bounds[side, owner])


def _largest(group: Ints, sizes: Floats, count: int) -> Floats:
    top = np.full(count, -np.inf)
    np.maximum.at(top, group, sizes)
    return top


def _parts(first: Ints, second: Ints, count: int, clock: Clock) -> Ints:
    """Label each of `count` items with the lowest item that pairs connect it to."""
    label = np.arange(count)
    while len(first):
        clock.check()
        np.minimum.at(label, np.maximum(first, second), np.minimum(first, second))
        while not np.array_equal(label, above := label[label]):
            label = above
        apart = label[first] != label[second]
        first, second = label[first[apart]], label[second[apart]]
    return label


def _balance_strong(
    row: Ints, column: Ints, size: Floats, count: int, clock: Clock
) -> tuple[Floats, tuple[Ints, Ints], Floats]:
    """Balance, leaving out coefficients that no units suit. Also gives the rest: their ends and new sizes."""
    for trims_left in reversed(range(_TRIMS)):
        shift = _balance(row, column, size, count, clock)
        strength = size + shift[row] - shift[column]
        strong = strength >= min(_WEAK, 0.7 * strength.min(initial=0))
        if strong.all() or not trims_left:
            break
        row, column, size = row[strong], column[strong], size[strong]
    return shift, (row, column), strength


def _restrain(move: Floats, gains: Floats) -> Floats:
    """[part] Hold back a move down that would let one part drown the rest of the objective.

    Its large constants are then more likely loose than a sign of its units.
    """
    still, moved = gains[(move >= 0) & (gains > -np.inf)], (gains - move)[gains > -np.inf]
    reference = still.max() if len(still) else moved.min(initial=np.inf)
    return np.asarray(np.maximum(move, np.minimum(0, gains - reference - _TYPICAL[1])))


def _balance(row: Ints, column: Ints, size: Floats, count: int, clock: Clock) -> Floats:
    """Shifts that bring `size + shift[row] - shift[column]` near zero, by geometric means in turn."""
    shift = np.zeros(count)
    if _ordinary(size).all():
        return shift
    degree = np.maximum(1, np.bincount(np.append(row, column), minlength=count))
    for _ in range(_PASSES):
        clock.check()
        shift -= np.bincount(row, size + shift[row] - shift[column], count) / degree
        step = np.bincount(column, size + shift[row] - shift[column], count) / degree
        shift += step
        if np.abs(step).max() < 0.1:
            break
    return shift


def _centre(group: Ints, sizes: Floats, decides: Bools, count: int) -> Floats:
    """[group] The shift that makes an unusual median typical, but pushes no real number below 1."""
    members, ranked = group[decides], sizes[decides]
    ranked = np.append(ranked[np.lexsort((ranked, members))], 0)
    counts = np.bincount(members, minlength=count)
    median = np.where(counts, ranked[starts_of(counts)[:-1] + (counts - 1) // 2], 0)
    real = sizes > median[group] + _NOISE
    least = -_largest(group[real], -sizes[real], count)
    down = np.minimum(0, np.maximum(_TYPICAL[1] - median, -least))
    up = np.maximum(0, np.minimum(_TYPICAL[0] - median, _HUGE - _largest(members, sizes[decides], count)))
    return np.where(median > HIGH, down, np.where(median < LOW / 2, up, 0))


def _ordinary(sizes: Floats) -> Bools:
    return (sizes >= LOW) & (sizes < HIGH)


def _worse(before: Floats, after: Floats, watch_growth: Bools) -> Bools:
    return (after < np.minimum(before - 1, 2 * LOW)) | (
        (after > np.maximum(before, _HUGE) + 1) & watch_growth
    )
