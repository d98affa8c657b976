"""The dual simplex method (Lemke, 1954) on one small linear program under many cuts.

    maximise  c x + sum(theta)   such that the rows and bounds hold, and no theta is above one of its cuts

Cuts read few columns, so few bind at once. The basis has *slots* for just those, and the most violated cut
takes a slot that does not bind. The ratio test passes over every variable whose move to its other bound does
not yet mend the row (Fourer, 1994). The inverse is dense. `tableau` defines the other terms.
"""

from __future__ import annotations

from math import inf, nan

from mdsl.ir.arrays import Floats, Ints
from mdsl.ir.tolerances import ZERO_REDUCED_COST
from mdsl.kernels.compiled.cut_search import lowest_cut
from mdsl.kernels.compiled.jit import inlined, kernel
from mdsl.kernels.compiled.proof import prove
from mdsl.kernels.compiled.records import INTERCEPT, SLOPE, START, Record
from mdsl.kernels.compiled.tableau import COLD, combine, exchange, find_duals, mend, slack_basis, take_in

_FAR = 1e9  # where a variable rests that gains towards a side with no bound, until a row stops it
_MISSED, _LEAST_PIVOT, _VIOLATED = 1e-9, 1e-9, 1e-11  # relative
_OLDEST = 400  # pivots, after which an inverse has gathered too much error


@kernel
def solve(t: Record, cuts: Floats, blocks: Ints) -> None:
    """The loaded program, with results as in `prove`."""
    for _ in range(3):
        was_warm = t.age <= _OLDEST
        if not was_warm:
            slack_basis(t)
            for last in range(t.defined):
                exchange(t, t.height - 1 - last, t.width - 1 - last)
            for group in range(t.groups):
                exchange(t, take_in(t, cuts, blocks[0, t.block, START] + group), t.width + group)
        _settle(t)
        t.objective = nan
        for _ in range(40 + 20 * t.size):
            t.work += 60 + 2 * t.starts[t.size] + t.size * t.size + t.first
            line = _worst_line(t)
            cut = _violated_cut(t, cuts, blocks) if line < 0 and t.groups else -1
            if cut >= 0:
                line = take_in(t, cuts, cut)
            if line < 0:
                if t.tests_point:
                    mend(t)  # a step of iterative refinement
                find_duals(t)
            if line < 0 or not _pivot(t, line):
                prove(t, line >= 0)
                break
        for variable in range(t.first if t.tests_point and t.objective > -inf else 0):
            if t.side[variable] and abs(t.x[variable]) == _FAR:
                t.objective = nan  # a point that is as good lies far nearer
        if t.objective == t.objective:
            return
        t.is_priced = 0
        if was_warm:
            t.age = COLD
    t.age = COLD


@kernel
def _settle(t: Record) -> None:
    """Rest each nonbasic variable on the side that its price favours."""
    price, side, x, lower, upper, count = t.price, t.side, t.x, t.lower, t.upper, t.first + t.size
    if not t.is_priced:
        find_duals(t)
        combine(t, t.dual, 1.0)
        for variable in range(count):
            price[variable] = t.cost[variable] - t.effect[variable]
    noise, free = 0.0, 0
    for equation in range(t.size):
        noise = max(noise, ZERO_REDUCED_COST * abs(t.dual[equation]))
    for variable in range(count):
        low, high, matters = lower[variable], upper[variable], abs(price[variable]) > noise
        stays_up = ((side[variable] < 0) | (low == -inf)) & (high < inf)
        up = (matters & (price[variable] > 0)) | (stays_up & (not matters))
        rest = high if up else low
        x[variable] = rest if abs(rest) < inf else (_FAR if up else -_FAR) if matters else 0.0
        side[variable] = 0.0 if low >= high else -1.0 if up else 1.0
        free += (low == -inf) & (high == inf)
    for line in range(t.size):
        side[t.basic[line]] = 0.0
        free -= (lower[t.basic[line]] == -inf) & (upper[t.basic[line]] == inf)
    t.free = free


@kernel
def _worst_line(t: Record) -> int:
    """That whose variable is farthest outside its bounds along the steepest edge, or -1."""
    x, basic, worst, most = t.x, t.basic, -1, 0.0
    for line in range(t.size):
        x[basic[line]] = 0.0
    mend(t)
    for line in range(t.size):
        value = x[basic[line]]
        miss = max(t.lower[basic[line]] - value, value - t.upper[basic[line]]) - _MISSED * (1 + abs(value))
        if miss > 0:
            norm = 1e-300
            for equation in range(t.size):
                norm += t.inverse[line, equation] ** 2
            if miss * miss >= most * norm:
                worst, most = line, miss * miss / norm
    return worst


@inlined
def _violated_cut(t: Record, cuts: Floats, blocks: Ints) -> int:
    for read in range(t.reads):
        t.point[read] = t.x[t.read[read]]
    size = 1.0
    for group in range(t.groups):
        t.level[group] = t.x[t.width + group]
    cut = lowest_cut(t, cuts, blocks, t.block, t.reads, t.groups)
    if cut < 0:
        return cut
    for read in range(t.reads):
        size += abs(t.point[read] * cuts[SLOPE + read, cut])
    return cut if t.least < -_VIOLATED * (size + abs(t.scale * cuts[INTERCEPT, cut])) else -1


@kernel
def _pivot(t: Record, line: int) -> bool:
    """Take the line's variable out of the basis. If nothing can mend it, `t.dual` shows why."""
    x, side, effect, price, lower, upper = t.x, t.side, t.effect, t.price, t.lower, t.upper
    candidates, ratio, count, leaving = t.candidates, t.ratio, t.first + t.size, t.basic[line]
    sign = 1.0 if x[leaving] - upper[leaving] > lower[leaving] - x[leaving] else -1.0
    target = upper[leaving] if sign > 0 else lower[leaving]
    miss = abs(x[leaving] - target) * (1 - _MISSED)
    combine(t, t.inverse[line], sign)
    for variable in range(count if t.free else 0):
        if side[variable] and lower[variable] == -inf and upper[variable] == inf and x[variable] == 0:
            side[variable] = -1.0 if effect[variable] < 0 else 1.0
    found, largest = 0, 0.0
    for variable in range(count):
        step = effect[variable] * side[variable]
        candidates[found], largest = variable, max(largest, abs(step))
        found += step > 0
    for place in range(found):  # among equal ratios, the small term prefers the largest pivot
        step = abs(effect[candidates[place]]) - _LEAST_PIVOT * largest
        ratio[place] = (abs(price[candidates[place]]) + 1e-13) / step if step > 0 else inf
    while True:
        least, smallest = -1, inf
        for place in range(found):
            if ratio[place] < smallest:
                least, smallest = place, ratio[place]
        if least < 0:
            for equation in range(t.size):
                t.dual[equation] = -sign * t.inverse[line, equation]
            return False
        entering = candidates[least]
        miss -= abs(effect[entering]) * (upper[entering] - lower[entering])
        if miss <= 0:
            break
        x[entering] = upper[entering] if side[entering] > 0 else lower[entering]
        side[entering], found = -side[entering], found - 1
        candidates[least], ratio[least] = candidates[found], ratio[found]
    step = price[entering] / effect[entering]
    for variable in range(count):
        price[variable] -= step * effect[variable]
    x[leaving], side[leaving], side[entering] = target, -sign * (lower[leaving] < upper[leaving]), 0.0
    exchange(t, line, entering + 0)
    return True
