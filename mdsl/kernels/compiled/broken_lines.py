"""Loops over broken lines, for futures whose state is one number.

Small models run them as plain Python, so none calls another. Each fills its last arguments.
"""

from __future__ import annotations

from math import inf

import numpy as np

from mdsl.ir.arrays import Bools, Floats, Ints
from mdsl.ir.tolerances import NOISE, ROUNDING

# The columns of a leaf: a plane over its value, and one that is at least 0 wherever it is feasible.
# From `WHOLE` on come the least of each integer, and then the greatest.
OPTION, STATE, INTERCEPT, SLOPE, LIMIT, LIMIT_SLOPE, WHOLE = range(7)
# A tent is [side, number]: on the left and on the right, the last feasible state and a line from it inwards.
END, HEIGHT, CLIMB = range(3)

_CLEAR = 1e-10  # relative: a lead that rounding cannot undo


def pitch_tents(
    leaves: Floats, options: Ints, grid: Floats, joint: Floats, edge: float, tents: Floats
) -> None:
    """Over the tops of the leaves: a first round finds the tents' ends, and a second how steep they must be.

    `leaves` are sorted by option and state. A row of `options` has its first and last interval in `grid`,
    what to add to those to get their tents, and 1 if it reaches just one state. `joint` [tent] is the state
    that it shares with the tent before, or NaN.
    """
    integers = (leaves.shape[1] - WHOLE) // 2
    for is_second in range(2):
        later = at = 0
        for a in range(len(leaves)):
            own, start = int(leaves[a, OPTION]), leaves[a, STATE]
            if a == 0 or leaves[a - 1, OPTION] != own:
                at = options[own, 0]
            # A leaf meets those of the next state, or those of its own if the option has no other.
            later = max(later, a)
            while later < len(leaves) and leaves[later, OPTION] == own and leaves[later, STATE] == start:
                if options[own, 3]:
                    break
                later += 1
            for b in range(later, len(leaves)):
                if leaves[b, OPTION] != own or leaves[b, STATE] != leaves[later, STATE]:
                    break
                lower, upper = start, leaves[b, STATE]
                while at < options[own, 1] and grid[at + 1] <= (lower + upper) / 2:
                    at += 1
                for leaf in (a, b):
                    for low in range(WHOLE, WHOLE + integers):
                        if leaves[leaf, low] > leaves[a + b - leaf, low + integers]:
                            lower = inf
                    limit, slope = leaves[leaf, LIMIT], leaves[leaf, LIMIT_SLOPE]
                    if slope > 0:
                        lower = max(lower, -limit / slope)
                    elif slope < 0:
                        upper = min(upper, -limit / slope)
                    elif limit < 0:
                        lower = inf
                if lower > upper + edge * (1 + abs(upper)):
                    continue
                base, rise = leaves[a, INTERCEPT], leaves[a, SLOPE]
                other, fall = leaves[b, INTERCEPT], leaves[b, SLOPE]
                lower, tent = min(lower, upper), at + options[own, 2]
                crossing = min(max((other - base) / (rise - fall), lower), upper) if rise != fall else lower
                for state in (lower, crossing, upper):
                    value, room = min(base + rise * state, other + fall * state), edge * (1 + abs(state))
                    if state <= grid[at] + room:
                        state = grid[at]
                    elif state >= grid[at + 1] - room:
                        state = grid[at + 1]
                    for side in range(2):
                        inward = (state - tents[tent, side, END]) * (1 - 2 * side)
                        height = tents[tent, side, HEIGHT]
                        if is_second and inward > room:
                            climb = (value - height - NOISE * abs(height)) / inward
                            tents[tent, side, CLIMB] = max(tents[tent, side, CLIMB], climb)
                        elif inward <= room:
                            tents[tent, side, HEIGHT] = value if inward < -room else max(height, value)
                            if inward < 0:
                                tents[tent, side, END] = state
        for tent in range(0 if is_second else len(tents)):
            # A point of the grid belongs to the intervals on both its sides.
            value = -inf
            for side in range(2):
                if tents[tent - side, side, END] == joint[tent]:
                    value = max(value, tents[tent - side, side, HEIGHT])
            for side in range(2 if value > -inf else 0):
                other = tents[tent - side, 1 - side, END]
                for moved in (side, 1 - side if other == joint[tent] or abs(other) == inf else side):
                    tents[tent - side, moved, END], tents[tent - side, moved, HEIGHT] = joint[tent], value
    for tent in range(len(tents)):
        width = tents[tent, 1, END] - tents[tent, 0, END]
        for side in range(2):
            height, climb = tents[tent, side, HEIGHT], tents[tent, side, CLIMB]
            if width > 0 and width > edge * (1 + abs(tents[tent, side, END])):
                climb = max(climb, (tents[tent, 1 - side, HEIGHT] - height - NOISE * abs(height)) / width)
            tents[tent, side, CLIMB] = climb if climb > -inf else 0.0


def common_lines(
    tents: Floats, tent: Ints, starts: Ints, discount: Floats, edge: float, ends: Floats, lines: Floats
) -> None:
    """For each run of `tent`, the `ends` [run, side] of the states that all hold. If none is, they cross.

    `lines` [side, height or climb, term] are the tents' own from those ends, discounted.
    """
    for piece in range(len(ends)):
        lower, upper = -inf, inf
        for term in range(starts[piece], starts[piece + 1]):
            lower, upper = max(lower, tents[tent[term], 0, END]), min(upper, tents[tent[term], 1, END])
        ends[piece, 0], ends[piece, 1] = lower, upper
        if lower < inf and lower <= upper + edge * (1 + abs(upper)):
            ends[piece, 0] = min(lower, upper)
            for term in range(starts[piece], starts[piece + 1]):
                for side in range(2):
                    own = tent[term]
                    inward = (ends[piece, side] - tents[own, side, END]) * (1 - 2 * side)
                    height = tents[own, side, HEIGHT] + tents[own, side, CLIMB] * inward
                    lines[side, 0, term] = discount[term] * height
                    lines[side, 1, term] = discount[term] * tents[own, side, CLIMB]


def find_peaks(ends: Floats, sums: Floats, apart: float, state: Floats, value: Floats) -> None:
    """The ends and the peak [piece, 3] under two lines, which are in `sums` [side, height or climb, piece].

    Whole data has its kinks at whole states, and any other vertex breeds kinks at each earlier stage. So a
    peak moves up one of its lines to a whole state, where there is one.
    """
    for piece in range(len(ends)):
        lower, upper = ends[piece, 0], ends[piece, 1]
        left, rise, right, fall = sums[0, 0, piece], sums[0, 1, piece], sums[1, 0, piece], sums[1, 1, piece]
        # Measured from the lower end, so that a steep line keeps its digits.
        width = upper - lower
        back = right + fall * width
        step = min(max((back - left) / (rise + fall), 0.0), width) if rise + fall != 0 else 0.0
        peak = min(lower + step, upper) if step < width else upper
        room, least = apart * (1 + abs(peak)), inf
        state[piece, 0], state[piece, 1], state[piece, 2] = lower, peak, upper
        value[piece, 0], value[piece, 2] = min(left, back), min(left + rise * width, right)
        value[piece, 1] = min(left + rise * step, right + fall * (width - step))
        for whole in (np.floor(peak), np.ceil(peak)):
            one, other = left + rise * (whole - lower), right + fall * (upper - whole)
            if lower < peak < upper and lower + room < whole < upper - room and abs(one - other) < least:
                state[piece, 1], value[piece, 1], least = whole, max(one, other), abs(one - other)


def trail_rivals(state: Floats, value: Floats, links: Ints, lead: Floats, behind: Floats) -> None:
    """Raise `behind` [vertex] to how much better a rival is there. Each piece has three vertices.

    A row of `links` has the range of a future's vertices, and that of its rival's.
    """
    for link in range(len(links)):
        at, end = links[link, 2], links[link, 3]
        for own in range(links[link, 0], links[link, 1]):
            while at + 1 < end and state[at + 1] <= state[own]:
                at += 1
            if at == end or state[own] < state[at] or (state[own] > state[at] and at % 3 == 2):
                continue
            best = value[at]
            if state[own] > state[at]:
                best += (value[at + 1] - best) * (state[own] - state[at]) / (state[at + 1] - state[at])
            behind[own] = max(behind[own], best + lead[link] - value[own])


def wrap_envelopes(
    state: Floats, value: Floats, allowed: Floats, is_last: Bools, is_end: Bools, hull: Ints, cuts: Floats
) -> None:
    """The concave envelopes between ends. The point that is deepest past `allowed` under an edge becomes one.

    `is_last` marks the last point of each run. Each edge gets a column of `cuts` [intercept or slope, point]
    at its left point, and the points within it the intercept inf. `hull` is room to work in.
    """
    first = 0
    while first < len(state):
        if is_last[first]:
            first += 1
            continue
        size, is_split = 0, False
        for point in range(first, len(state)):
            while size > 1:
                left, middle = hull[size - 2], hull[size - 1]
                share = (state[middle] - state[left]) / (state[point] - state[left])
                if value[middle] - value[left] - share * (value[point] - value[left]) > ROUNDING * abs(
                    value[middle]
                ):
                    break
                size -= 1
            hull[size], size = point, size + 1
            if point > first and is_end[point]:
                break
        for vertex in range(size - 1):
            left, right = hull[vertex], hull[vertex + 1]
            slope = (value[right] - value[left]) / (state[right] - state[left])
            deepest, most, lift = left, 0.0, 0.0
            for point in range(left + 1, right):
                depth = value[left] - value[point] + slope * (state[point] - state[left])
                lift, cuts[0, point] = max(lift, -depth - ROUNDING * abs(value[point])), inf
                if depth - allowed[point] > most:
                    deepest, most = point, depth - allowed[point]
            cuts[0, left], cuts[1, left] = value[left] - slope * state[left] + lift, slope
            if most > 0:
                is_end[deepest] = is_split = True
        if not is_split:
            first = hull[size - 1]


def find_outranked(
    states: Floats, cells: Ints, cuts: Floats, rival: Ints, lead: Floats, lines: Floats, found: Bools
) -> None:
    """Between two states, a cell lies under any one of its cuts, and over its chord.

    A row of `cells` has its future, and the ranges of its intervals, its cuts and its links to a `rival`.
    `lines` [future, interval, 4] starts at -inf, and gets the chord and the cut at both ends.
    """
    for cell in range(len(cells)):
        own = cells[cell, 0]
        for at in range(cells[cell, 1], cells[cell, 2]):
            low = high = left = right = inf
            for cut in range(cells[cell, 3], cells[cell, 4]):
                one, other = (
                    cuts[0, cut] + cuts[1, cut] * states[at],
                    cuts[0, cut] + cuts[1, cut] * states[at + 1],
                )
                low, high = min(low, one), min(high, other)
                if one + other < left + right:
                    left, right = one, other
            lines[own, at, 0], lines[own, at, 1], lines[own, at, 2], lines[own, at, 3] = (
                low,
                high,
                left,
                right,
            )
    for cell in range(len(cells)):
        own, beaten = cells[cell, 0], cells[cell, 1]
        for at in range(cells[cell, 1], cells[cell, 2]):
            for link in range(cells[cell, 5], cells[cell, 6]):
                is_beaten = at == beaten
                for side in range(2):
                    over = lines[own, at, 2 + side]
                    clear = over + _CLEAR * (abs(over) + abs(lead[link]))
                    is_beaten &= clear < lines[rival[link], at, side] + lead[link]
                beaten += is_beaten
        found[cell] = beaten == cells[cell, 2]
