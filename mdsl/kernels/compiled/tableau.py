"""Loading a program into a tableau, and the arithmetic on its basis.

The *variables* are the columns, the thetas, and from `t.first` on the activities of the equations. The
*equations* are the rows and then the slots: the terms of each, less its activity, are 0. A *line* is a place
in the basis. `t.side` is the way in which a variable can move from its bound, and 0 if it is basic or fixed.
"""

from __future__ import annotations

from math import inf

from mdsl.ir.arrays import Floats
from mdsl.kernels.compiled.jit import kernel
from mdsl.kernels.compiled.records import (
    GROUP,
    INTERCEPT,
    LOWER,
    OBJECTIVE,
    ROW_LOWER,
    ROW_UPPER,
    SLOPE,
    UPPER,
    VALUES,
    Record,
    Records,
)

COLD = 1 << 30  # the age of a basis that cannot serve


@kernel
def load(t: Record, numbers: Floats, kinds: Records, kind: int, program: int, block: int) -> None:
    """The basis stays if the matrix and the block of cuts do."""
    own, lower, upper = kinds[kind], t.lower, t.upper
    place, stride, width, height, entries = own.place, own.stride, own.width, own.height, own.entries
    if kind != t.kind:
        t.kind, t.matrix, t.rewards, t.width, t.height = kind, -1, -1, width, height
        t.reads, t.groups, t.defined, t.integers = own.reads, own.groups, own.defined, own.integers
        t.first, t.size = width + own.groups, height + (own.reads + own.groups + 1 if own.groups else 0)
        pattern, entry = numbers[own.pattern :], 0
        for row in range(t.size):
            t.starts[row] = entry
            end = entry + (t.reads + 1 if row >= height else 0)
            while entry < end or (entry < entries and pattern[entry] == row):
                place_in_slot = 2 * entries + entry - int(t.starts[row])
                t.rows[entry] = row
                t.columns[entry] = pattern[entries + entry if row < height else place_in_slot]
                entry += 1
        t.starts[t.size] = entry
        for read in range(t.reads):
            t.read[read] = pattern[2 * entries + read]
        for integer in range(t.integers):
            t.integer[integer] = pattern[2 * entries + t.reads + integer]
    matrix, rewards = place[VALUES] + program * stride[VALUES], place[OBJECTIVE] + program * stride[OBJECTIVE]
    if matrix != t.matrix or block != t.block:
        t.matrix, t.block, t.age = matrix, block, COLD
        _copy(t.values, numbers[matrix:], entries)
    if rewards != t.rewards:
        t.rewards, t.is_priced = rewards, 0
        for variable in range(t.first + t.size):
            t.cost[variable] = numbers[rewards + variable] if variable < width else 1.0 * (variable < t.first)
    _copy(lower, numbers[place[LOWER] + program * stride[LOWER] :], width)
    _copy(upper, numbers[place[UPPER] + program * stride[UPPER] :], width)
    _copy(lower[t.first :], numbers[place[ROW_LOWER] + program * stride[ROW_LOWER] :], height)
    _copy(upper[t.first :], numbers[place[ROW_UPPER] + program * stride[ROW_UPPER] :], height)


@kernel
def _copy(target: Floats, source: Floats, count: int) -> None:
    for item in range(count):
        target[item] = source[item]


@kernel
def slack_basis(t: Record) -> None:
    """The activities are basic, and the slots empty."""
    for variable in range(t.first + t.size):
        t.side[variable] = 1.0
        if t.width <= variable < t.first or variable >= t.first + t.height:
            t.lower[variable], t.upper[variable] = -inf, inf
    for line in range(t.size):
        t.basic[line] = t.first + line
        for equation in range(t.size):
            t.inverse[line, equation] = -1.0 * (line == equation)
        if line >= t.height:
            t.intercept[line], t.columns[t.starts[line + 1] - 1] = 0.0, t.width
    for entry in range(t.starts[t.height], t.starts[t.size]):
        t.values[entry] = 0.0
    t.age, t.is_priced = 0, 0


@kernel
def combine(t: Record, weights: Floats, factor: float) -> None:
    """`t.effect` [variable] becomes the sum of the equations, under these weights times a factor."""
    effect, starts, columns, values, activities = t.effect, t.starts, t.columns, t.values, t.effect[t.first :]
    for variable in range(t.first):
        effect[variable] = 0.0
    for equation in range(t.size):
        weight = factor * weights[equation]
        activities[equation] = -weight
        if weight != 0:
            for entry in range(starts[equation], starts[equation + 1]):
                effect[columns[entry]] += weight * values[entry]


@kernel
def mend(t: Record) -> None:
    """Move the basic variables so that the equations hold."""
    x, starts, columns, values, residual, size = t.x, t.starts, t.columns, t.values, t.residual, t.size
    inverse, activities = t.inverse, x[t.first :]
    for equation in range(size):
        total = activities[equation]
        for entry in range(starts[equation], starts[equation + 1]):
            total -= values[entry] * x[columns[entry]]
        residual[equation] = total
    for line in range(size):
        total = 0.0
        for equation in range(size):
            total += inverse[line, equation] * residual[equation]
        x[t.basic[line]] += total


@kernel
def find_duals(t: Record) -> None:
    dual, inverse, size = t.dual, t.inverse, t.size
    for equation in range(size):
        dual[equation] = 0.0
    for line in range(size):
        cost = t.cost[t.basic[line]]
        if cost != 0:
            for equation in range(size):
                dual[equation] += cost * inverse[line, equation]


@kernel
def exchange(t: Record, leaving: int, entering: int) -> None:
    """Make a variable basic, in the line `leaving`."""
    response, inverse, size, columns = t.response, t.inverse, t.size, t.columns
    for line in range(size):
        response[line] = -inverse[line, entering - t.first] if entering >= t.first else 0.0
    for entry in range(t.starts[size] if entering < t.first else 0):
        if columns[entry] == entering:
            equation, value = t.rows[entry], t.values[entry]
            for line in range(size):
                response[line] += value * inverse[line, equation]
    row, pivot = t.residual, response[leaving]
    for equation in range(size):
        row[equation] = inverse[leaving, equation] / pivot
        inverse[leaving, equation] = 0.0
    response[leaving] = -1.0
    for line in range(size):
        factor = response[line]
        if factor != 0:
            for equation in range(size):
                inverse[line, equation] -= factor * row[equation]
    t.basic[leaving], t.age = entering, t.age + 1


@kernel
def take_in(t: Record, cuts: Floats, cut: int) -> int:
    """Put a cut in the loosest slot, whose line is returned. There is always one that does not bind."""
    own, most, inverse, effect = 0, -inf, t.inverse, t.effect
    for line in range(t.size):
        variable = t.basic[line]
        effect[variable] = 0.0
        if variable >= t.first + t.height:
            room = inf if t.upper[variable] == inf else t.upper[variable] - t.x[variable]
            if not room <= most:
                own, most = line, room
    slot, group = int(t.basic[own]) - t.first, int(cuts[GROUP, cut])
    first, largest, activity = int(t.starts[slot]), 1.0 * (group >= 0), 0.0
    for read in range(t.reads):
        largest = max(largest, abs(cuts[SLOPE + read, cut]))
    factor = 1 / largest if largest else 1.0
    t.columns[first + t.reads] = t.width + max(group, 0)
    for read in range(t.reads + 1):
        value = -factor * cuts[SLOPE + read, cut] if read < t.reads else factor * (group >= 0)
        t.values[first + read] = effect[t.columns[first + read]] = value
        activity += value * t.x[t.columns[first + read]]
    t.intercept[slot] = factor * cuts[INTERCEPT, cut]
    t.upper[t.first + slot], t.x[t.first + slot] = t.scale * t.intercept[slot], activity
    for equation in range(t.size):
        inverse[own, equation] = 0.0
    for line in range(t.size):
        value = effect[t.basic[line]]
        if value != 0:
            for equation in range(t.size):
                inverse[own, equation] += value * inverse[line, equation]
    inverse[own, slot] = -1.0
    return own
