"""Whole passes of SDDP (Pereira and Pinto, 1991), and simulation, along paths that are drawn beforehand.

A program's first columns are the state that comes in, fixed by their bounds. Their prices are then the slope
of its value. Siblings that differ only in a few bounds, their *features*, share a *pool*: a block of duals,
each a plane over the state and the features that bounds them all.
"""

from __future__ import annotations

from math import inf, nan

from mdsl.ir.arrays import Floats, Ints
from mdsl.kernels.compiled.cut_search import lowest_cut
from mdsl.kernels.compiled.jit import inlined, kernel
from mdsl.kernels.compiled.records import (
    ADDED,
    COUNT,
    DRAWN,
    GROUP,
    INTERCEPT,
    ROOM,
    SLOPE,
    START,
    THETA,
    USED,
    VALUE,
    WORTH,
    Record,
    Records,
    X,
)
from mdsl.kernels.compiled.simplex import solve
from mdsl.kernels.compiled.tableau import COLD, load

_NOISE, _CLEAR = 1e-10, 1e-7  # relative: by which a cut must be violated, and a feasibility cut


def follow(
    tableau: Records,
    numbers: Floats,
    kinds: Records,
    cuts: Floats,
    blocks: Ints,
    edges: Records,
    features: Floats,
    paths: Ints,
    states: Floats,
    answers: Floats,
    planes: Floats,
    stop: Ints,
    lane: int,
    solved: int,
    lot: int,
    led: int,
) -> tuple[float, float, int]:
    """`paths` [stage, path] are edges, or -1. `states` and `answers` [stage, path, ...] begin at the root.

    Of each future, so many children are `solved`, and their pools bound the rest. In training, the paths go
    forward a `lot` at a time, and add cuts on the way back. The policy has `led` so many of each lot, and the
    others keep their given states. If `led` is 0, each answer gets what all its siblings are worth.
    `planes` [program, ...] is room for what is known of each child: the visit, its value, and its slope.
    Returns the work, the most by which the cuts of a path were missing, and the cuts that are unproven.
    """
    t, (stages, count) = tableau[0], paths.shape
    t.kind, t.lane, t.visit, t.scale, t.work = -1, lane, 0, 1.0, 0.0
    is_training, violation, unproven = led > 0, 0.0, 0
    for first in range(0, count, lot):
        missing = 0.0
        for step in range(2 * stages if is_training else stages):
            stage = min(step, 2 * stages - 1 - step)
            for path in range(first, min(first + lot, count)):
                edge, state, answer = paths[stage, path], states[stage, path], answers[stage + 1, path]
                if step < stages:
                    answer[VALUE] = nan
                if edge < 0 or not answers[stage, path, VALUE] > -inf or stop[0]:
                    continue
                own, is_led = edges[edge], path - first < led or not is_training
                if step < stages and not is_led:
                    answer[VALUE] = 0.0
                elif step < stages:
                    t.tests_point, t.age = not is_training, COLD
                    answer[VALUE] = _solved(t, numbers, kinds, cuts, blocks, own, state)
                    _write(t, answer, states[stage + 1, path])
                if step < stages if is_training else not solved:
                    continue
                # In training, a child that proved infeasible is solved. Otherwise none depends on the draw.
                t.visit, turn = t.visit + 1, edge if is_training else path + stage
                place, end = (own.kin, own.end) if is_training else (own.first, own.first + 1)
                most = 0.0
                while place < end:
                    future, shift = edges[place], (turn - place) % max(1, edges[place].fan // solved)
                    given = edges[place : place + future.fan]
                    worth = _children(
                        t, numbers, kinds, cuts, blocks, given, features, planes, state, solved, shift
                    )
                    if is_training:
                        most = max(most, _add_cut(t, cuts, blocks, future, state, worth))
                    else:
                        answer[WORTH], answer[DRAWN] = worth, planes[own.program, 1]
                    place, unproven = place + future.fan, unproven + (worth != worth)
                missing += most if is_led else 0.0
        violation = max(violation, missing / max(led, 1))
    return t.work, violation, unproven


@inlined
def _solved(
    t: Record, numbers: Floats, kinds: Records, cuts: Floats, blocks: Ints, edge: Record, state: Floats
) -> float:
    """The value of a child, or its bound if the point is not tested."""
    load(t, numbers, kinds, edge.kind, edge.program, edge.below)
    for axis in range(edge.states):
        t.lower[axis] = t.upper[axis] = state[axis]
    solve(t, cuts, blocks)
    return float(edge.reward + (t.bound if t.objective > -inf and not t.tests_point else t.objective))


@kernel
def _write(t: Record, answer: Floats, handed: Floats) -> None:
    answer[THETA] = t.x[t.width] if t.groups else 0.0
    for column in range(t.width):
        answer[X + column] = t.x[column]
    for read in range(t.reads):
        handed[read] = t.x[t.read[read]]


@inlined
def _children(
    t: Record,
    numbers: Floats,
    kinds: Records,
    cuts: Floats,
    blocks: Ints,
    edges: Records,
    features: Floats,
    planes: Floats,
    state: Floats,
    solved: int,
    shift: int,
) -> float:
    """The weighed bounds of the children of one future, with the slope in `t.plane`.

    If one is infeasible this is -inf, and the slope is that of its `t.bound`.
    """
    fan, size, worth, plane, point = len(edges), edges[0].states, 0.0, t.plane, t.point
    every, t.tests_point = max(1, fan // solved), 0
    for axis in range(size):
        plane[axis] = 0.0
    for step in range(2 * fan):
        edge, is_due = edges[step % fan], step % fan % every == shift
        if is_due != (step < fan):
            continue
        known, dual = planes[edge.program], -1
        if known[0] != t.visit:
            if edge.pool >= 0 and not is_due:
                for axis in range(size + edge.features):
                    point[axis] = state[axis] if axis < size else features[edge.values + axis - size]
                t.level[0] = 0.0
                dual = lowest_cut(t, cuts, blocks, edge.pool, size + edge.features, min(1, fan))
            value = (
                edge.reward + t.least if dual >= 0 else _solved(t, numbers, kinds, cuts, blocks, edge, state)
            )
            if not value > -inf:
                for axis in range(size):
                    plane[axis] = t.price[axis]
                return float(value)
            if dual < 0 and edge.pool >= 0:
                _add_dual(t, cuts, blocks, edge, features, state)
            known[0], known[1] = t.visit, value
            for axis in range(size):
                known[2 + axis] = cuts[SLOPE + axis, dual] if dual >= 0 else t.price[axis]
        worth += edge.weight * known[1]
        for axis in range(size):
            plane[axis] += edge.weight * known[2 + axis]
    return worth


@kernel
def _new_cut(t: Record, blocks: Ints, block: int) -> int:
    """Its place in the lane's store. In a block that is full, it takes that of the oldest."""
    own = blocks[t.lane, block]
    own[ADDED], own[COUNT] = own[ADDED] + 1, min(own[ADDED] + 1, own[ROOM])
    return int(own[START] + (own[ADDED] - 1) % own[ROOM])


@kernel
def _add_dual(t: Record, cuts: Floats, blocks: Ints, edge: Record, features: Floats, state: Floats) -> None:
    """A feature is named by its variable, and by its side: -1 for the lower bound, 1 the upper, 0 both."""
    dual, intercept, size = _new_cut(t, blocks, edge.pool), t.bound, edge.states
    for axis in range(size + edge.features):
        if axis < size:
            slope, value = t.price[axis], state[axis]
        else:
            name = edge.names + 2 * (axis - size)
            slope, value = t.price[int(features[name])], features[edge.values + axis - size]
            slope *= slope * features[name + 1] >= 0
        cuts[SLOPE + axis, dual], intercept = slope, intercept - slope * value
    cuts[USED, dual], cuts[GROUP, dual], cuts[INTERCEPT, dual] = 0.0, 0.0, intercept


@inlined
def _add_cut(t: Record, cuts: Floats, blocks: Ints, edge: Record, state: Floats, worth: float) -> float:
    """That of `_children`, with its state after its slope. Returns how far it was missing, or 0."""
    size, is_feasible = edge.states, worth > -inf
    value, terms, largest = worth if is_feasible else t.bound, 1e-3, 0.0
    intercept = value
    for axis in range(size):
        term, t.point[axis] = t.plane[axis] * state[axis], state[axis]
        intercept, terms, largest = intercept - term, terms + abs(term), max(largest, abs(t.plane[axis]))
    # From this level, the lowest cut is of the same kind as the new one.
    t.level[0] = worth + 1 + abs(worth) if is_feasible else -1e30
    lowest_cut(t, cuts, blocks, edge.above, size, min(1, edge.fan))
    factor = 1.0 if is_feasible else 1 / (largest if largest else -value)
    missing = t.least + 1 + abs(worth) if is_feasible else min(t.least, 0.0) / factor - value
    if not missing > (_NOISE if is_feasible else _CLEAR) * (terms + abs(intercept)) or worth != worth:
        return 0.0
    cut = _new_cut(t, blocks, edge.above)
    cuts[USED, cut], cuts[GROUP, cut], cuts[INTERCEPT, cut] = 1.0, is_feasible - 1.0, factor * intercept
    for axis in range(size):
        cuts[SLOPE + axis, cut], cuts[SLOPE + size + axis, cut] = factor * t.plane[axis], state[axis]
    return float(missing) if is_feasible else inf
