"""Integer programs with big-M rows, such as `x <= 1e9 * open`.

A solver takes `open = 1e-9` for zero, which lets x leak through. Here such coefficients are tightened to
what the rest of the row can reach (Savelsbergh, 1994), and an integer that still leaks is branched on
exactly. No step adds an integer point, or loses one that is better than the best known.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mdsl.ir.arrays import Bools, Floats, Ints, by_segment, starts_of
from mdsl.ir.linear import LinearProgram, Rows, branch
from mdsl.ir.tolerances import ROUNDING, ROW_TOLERANCE
from mdsl.kernels.batch import Batch, shifted, widened
from mdsl.kernels.propagation import propagate_bounds, term_ranges
from mdsl.runtime.clock import Clock
from mdsl.runtime.settings import within_gap
from mdsl.solvers.protocol import INFEASIBLE, Answer

_BIG = 1e4  # times the smallest coefficient of the row
_HUGE = 1e6  # from here on a solver may also miss points
_DUST = 1e-6  # a row bound that a solver takes for zero
_LEAK = 1e-7  # relative to the row's other terms
_LEAST_GAP = 1e-9


def big_m_entries(values: Floats, rows: Ints, integer: Bools, ratio: float = _BIG) -> Bools:
    """[..., entry] the coefficients of integers that dwarf another in their row. `rows` is sorted."""
    size = np.abs(values)
    if not integer.any() or size.max(initial=0) < ratio * size.min(initial=np.inf, where=size > 0):
        return np.zeros(values.shape, np.bool_)
    least = by_segment(np.minimum, np.where(size > 0, size, np.inf), rows, int(rows[-1]) + 1)
    return np.asarray(integer & (size >= ratio * least[..., rows]))


def has_big_m(batch: Batch) -> bool:
    return bool(batch.integer.any() and _big_ms(batch).any())


def _big_ms(batch: Batch, ratio: float = _BIG) -> Bools:
    """[program or 1, entry] large coefficients that dwarf their row's bound count too."""
    integer, size = batch.integer[batch.columns], np.abs(batch.values)
    big = big_m_entries(batch.values, batch.rows, integer, ratio)
    if size.max(initial=0) >= _BIG:
        for side in (np.abs(batch.row_lower), np.abs(batch.row_upper)):
            least = np.where(side > _DUST, side, np.inf)[:, batch.rows].clip(1)
            big = big | (integer & (size >= ratio * least))
    return big


def solve_guarded(
    program: LinearProgram, solve: Callable[[LinearProgram], Answer], gap: float, clock: Clock
) -> Answer:
    """An answer whose point holds with its integers exactly whole."""
    crossed = np.greater(*program.rounded_bounds()).any()
    if crossed or not program.integer.any() or not has_big_m(Batch.single(program)):
        return solve(program)
    tight = _tighten(program, -math.inf, clock)
    best, is_huge = INFEASIBLE, bool(_big_ms(Batch.single(tight), _HUGE).any())
    if is_huge:
        best = _stop_leak(program, solve(_tighten(_loosen(tight), -math.inf, clock)), solve)[0]
    bound, waiting = -math.inf, [(program, math.inf)]
    while waiting:
        (part, hope), had_none = waiting.pop(), best.x is None
        answer = solve(tight if had_none and part is program else _tighten(part, best.objective, clock))
        if answer.status == "unbounded":
            return answer
        (found, branches), hope = _stop_leak(part, answer, solve), min(hope, answer.bound)
        best = found if found.objective > best.objective else best
        if answer.status == "limit":
            bound = max(bound, hope, best.objective, *(other for _, other in waiting))
            return Answer("limit", best.x, best.objective, bound)
        if best.x is not None and within_gap(best.objective, hope, max(gap, _LEAST_GAP)):
            branches = []
        is_first = had_none and best.x is not None and bool(waiting or branches or is_huge)
        if is_first and _far_tighter(_tighten(program, best.objective, clock), tight):
            # The first point bounds every variable that has a cost, so the search is worth beginning again.
            bound, waiting = -math.inf, [(program, math.inf)]
        elif branches:
            waiting += [(child, hope) for child in branches]
        else:
            bound = max(bound, hope)
    return best if best.x is None else replace(best, status="optimal", bound=max(bound, best.objective))


def _far_tighter(new: LinearProgram, old: LinearProgram) -> bool:
    values = np.abs(new.rows.values)
    return bool(((values > 0) & (100 * values < np.abs(old.rows.values))).any())


def _stop_leak(
    program: LinearProgram, answer: Answer, solve: Callable[[LinearProgram], Answer]
) -> tuple[Answer, list[LinearProgram]]:
    """A point that does not leak, if the answer leads to one, and the branches that stop its leak."""
    if answer.x is None or answer.status == "unbounded":
        return INFEASIBLE, []
    if (leak := _worst_leak(program, answer.x)) is None:
        return answer, []
    # In the row bounds, no integer can leak.
    found = solve_with_fixed(program.relaxed(), np.where(program.integer, answer.x, np.nan), solve)
    parts = [replace(program, lower=lo, upper=hi) for lo, hi in branch(program.lower, program.upper, *leak)]
    return found if found.status == "optimal" else INFEASIBLE, parts


def _loosen(program: LinearProgram) -> LinearProgram:
    """With each huge integer at the end that frees its row: a cheap guess at a first point."""
    batch = Batch.single(program)
    huge = _big_ms(batch, _HUGE)[0]
    upward = ((program.rows.values < 0) == np.isinf(program.rows.lower)[batch.rows])[huge]
    columns, lower, upper = batch.columns[huge], program.lower.copy(), program.upper.copy()
    end = np.where(upward, upper[columns], lower[columns])
    columns, end = columns[np.isfinite(end)], end[np.isfinite(end)]
    lower[columns] = upper[columns] = end
    return replace(program, lower=lower, upper=upper)


def _tighten(program: LinearProgram, cutoff: float, clock: Clock) -> LinearProgram:
    """A program with no new integer point, which keeps all those worth `cutoff` or more."""
    batch = Batch.single(program)
    box, infeasible = propagate_bounds(
        Batch.single(_with_cutoff(program, cutoff)) if cutoff > -math.inf else batch, clock
    )
    if infeasible[0] or clock.expired:
        return program
    lower, upper = box.lower[0], box.upper[0]
    row, column, big, sides = batch.rows, batch.columns, _big_ms(batch)[0], []
    rows = _without(program, big & (lower == upper)[column], lower)
    values = rows.values
    for sign, side, other in ((1, rows.upper, rows.lower), (-1, rows.lower, rows.upper)):
        # A step from the integer's worst end need only make up for the most that the row can be violated.
        most = term_ranges(sign * values, lower[column], upper[column])[1]
        total, size = batch.row_sums(np.stack([most, np.abs(most)]))
        with np.errstate(invalid="ignore"):
            excess = (total - sign * side + ROUNDING * size).clip(0)[row]
        cut = big & np.isinf(other)[row] & np.isfinite(side)[row] & (2 * excess < np.abs(values))
        tight = np.where(cut, np.copysign(excess, values), values)
        end = np.where(cut, np.where(sign * values > 0, upper[column], lower[column]), 0.0)
        sides.append(side - batch.row_sums(values * end) + batch.row_sums(tight * end))
        values = tight
    return replace(
        program,
        lower=np.where(program.integer, lower, program.lower),
        upper=np.where(program.integer, upper, program.upper),
        rows=replace(rows, values=values, lower=sides[1], upper=sides[0]),
    )


def _without(program: LinearProgram, known: Bools, x: Floats) -> Rows:
    """The rows with the `known` entries moved into their bounds."""
    rows = program.rows
    used = Batch.single(program).row_sums(rows.values * np.where(known, x[rows.columns], 0.0))
    values = np.where(known, 0.0, rows.values)
    return replace(rows, values=values, lower=shifted(rows.lower, used), upper=shifted(rows.upper, used))


def _with_cutoff(program: LinearProgram, least: float) -> LinearProgram:
    """With a row that holds the objective to at least so much."""
    rows, paid = program.rows, np.flatnonzero(program.objective)
    floor = least - program.offset - 1e-6 * (abs(least) + abs(program.offset))
    longer = Rows(
        np.append(rows.starts, rows.starts[-1] + len(paid)),
        np.append(rows.columns, paid),
        np.append(rows.values, program.objective[paid]),
        np.append(rows.lower, floor),
        np.append(rows.upper, np.inf),
    )
    return replace(program, rows=longer)


def _worst_leak(program: LinearProgram, x: Floats) -> tuple[int, float, bool] | None:
    """A big integer in the row that fails most: its column, its value, and whether raising it helps."""
    batch = Batch.single(program)
    row, column, values = batch.rows, batch.columns, program.rows.values
    big, terms = _big_ms(batch)[0], values * x[column]
    unit = min(1.0, float(np.abs(x[~program.integer]).max(initial=0))) or 1.0
    scale = np.where(big, 1e-6 * np.abs(terms), np.abs(terms) + unit * np.abs(values))
    activity, size = batch.row_sums(np.stack([terms, scale]))
    under, over = program.rows.lower - activity, activity - program.rows.upper
    failure = np.maximum(under, over)[row]
    suspects = np.flatnonzero(big & (program.lower < program.upper)[column] & (failure > _LEAK * size[row]))
    if not len(suspects):
        return None
    entry = suspects[np.argmax(failure[suspects])]
    return int(column[entry]), float(x[column[entry]]), bool((under[row[entry]] > 0) == (values[entry] > 0))


def solve_with_fixed(
    program: LinearProgram, values: Floats, solve: Callable[[LinearProgram], Answer]
) -> Answer:
    """Solve for the columns that are NaN in `values`. The solver sees only those, and their rows."""
    rows, free = program.rows, np.isnan(values)
    point, batch, kept = np.where(free, 0.0, values), Batch.single(program), free[rows.columns]
    terms = rows.values * point[rows.columns]
    shift, size, counts = batch.row_sums(np.stack([terms, np.abs(terms), kept]))
    low, high = widened(rows.lower, rows.upper, size * (ROUNDING / ROW_TOLERANCE))
    if ((counts == 0) & ((shift < low) | (shift > high))).any():
        return INFEASIBLE
    offset, used = program.offset + float(program.objective @ point), counts > 0
    if not free.any():
        return Answer("optimal", point, offset, offset)
    pattern = starts_of(counts[used].astype(np.int64)), (np.cumsum(free) - 1)[rows.columns[kept]]
    matrix = Rows(
        *pattern, rows.values[kept], *(shifted(side, shift)[used] for side in (rows.lower, rows.upper))
    )
    box = program.lower[free], program.upper[free]
    answer = solve(LinearProgram(program.objective[free], *box, program.integer[free], matrix, offset))
    if answer.x is None:
        return answer
    point[free] = answer.x
    return replace(answer, x=point)
