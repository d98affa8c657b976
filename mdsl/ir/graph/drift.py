"""A quick proof that new nodes keep coming, where their values drift by a steady step or factor.

*Levels* are the nodes that each stage adds. The later ones are guessed from those so far, and then all
are evaluated at once. They are the true levels if each node is a child of the level before it, and has no
child beyond the level after it. So a wrong guess costs time, and never a wrong answer.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from mdsl.errors import ModelError
from mdsl.ir.arrays import Bools, Floats, Ints, slices
from mdsl.ir.graph.futures import joined
from mdsl.ir.nodes.tree import Block, Branches
from mdsl.ir.register import Register

_MOST_NUMBERS = 10_000_000  # in the data of the nodes that are guessed
_MOST_NODES, _NODES_AT_ONCE = 1_000_000, 2_000
_LONGEST_PERIOD = 400  # stages
_DIGITS = 9  # of a step or factor, as a model would write it


def drifted(
    levels: Sequence[Block], count: int, branches: Callable[[Block], Branches | None]
) -> Block | None:
    """The nodes of the first `count` levels, if they can be proven from these."""
    sizes = np.array([level.size for level in levels])
    guessed = count * sizes[len(sizes) // 4 :].max()
    if guessed > _MOST_NODES or guessed * levels[-1].state_size > _MOST_NUMBERS:
        return None
    known = joined([level.detached() for level in levels])
    if len(known.identity) < len(known.data):  # the rest could not be tested
        return None
    for period in range(1, min(len(levels) // 4, _LONGEST_PERIOD)):
        if np.array_equal(sizes[-2 * period :], sizes[-3 * period : -period]):
            all_sizes = np.append(sizes, np.resize(sizes[-period:], count - len(levels)))
            if nodes := _continued(known, int(sizes[-period:].sum()), int(all_sizes.sum())):
                level = np.repeat(np.arange(count), all_sizes)
                return nodes if _are_levels(nodes, level, len(levels) - 1, branches) else None
    return None


@np.errstate(all="ignore")
def _continued(known: Block, lag: int, size: int) -> Block | None:
    """To so many nodes, if each goes on from the one `lag` before it as those of the later half did."""
    data, laps = dict(known.data), max(3, known.size // 2 // lag)
    recent = {
        key: array[..., -laps * lag :].astype(np.float64).reshape(*array.shape[:-1], laps, lag)
        for key, array in data.items()
        if array.shape[-1] > 1
    }
    if not all(np.logical_or(*map(_is_steady, _changes(each))).all() for each in recent.values()):
        return None
    for key, each in recent.items():
        ahead = _series(each, (size - known.size) // lag + 1).reshape(*each.shape[:-2], -1)
        data[key] = np.concatenate([data[key], ahead.astype(data[key].dtype)], axis=-1)[..., :size]
    return Block(known.stage, size, data)


def _changes(values: Floats) -> tuple[Floats, Floats]:
    """[..., lap, place] the step and the factor from each lap to the next."""
    before, after = values[..., :-1, :], values[..., 1:, :]
    is_same = (before == after) | (np.isnan(before) & np.isnan(after))
    return np.where(is_same, 0.0, after - before), after / before


def _is_steady(changes: Floats) -> Bools:
    first = changes[..., :1, :]
    return np.asarray((np.abs(changes - first) <= 10**-_DIGITS * np.abs(first)).all(-2, keepdims=True))


def _series(values: Floats, laps: int) -> Floats:
    """Further laps, by adding or multiplying again and again, so that they round as the model's do."""
    changes, found = _changes(values), []
    for operation, change in zip((np.add, np.multiply), changes, strict=True):
        steps = np.char.mod(f"%.{_DIGITS}g", change[..., :1, :]).astype(np.float64).repeat(laps, -2)
        found.append(operation.accumulate(np.concatenate([values[..., -1:, :], steps], -2), -2)[..., 1:, :])
    return np.where(_is_steady(changes[0]), found[0], found[1])


def _are_levels(
    nodes: Block, level: Ints, last_known: int, branches: Callable[[Block], Branches | None]
) -> bool:
    register, keys = Register(), list(nodes.data)
    if len(register.add(nodes.size, [nodes.data[key] for key in keys])[1]) < nodes.size:
        return False
    is_reached = level <= last_known
    parents = np.flatnonzero((level >= last_known) & (level < level[-1]))
    for part in list(slices(len(parents), _NODES_AT_ONCE))[::-1]:  # a bound on a value shows in the last
        try:
            edges = branches(nodes.take(parents[part]))
        except ModelError:  # at a node that may not exist
            return False
        if edges is None:
            return False
        places, new = register.add(edges.children.size, [edges.children.data[key] for key in keys])
        if len(new):
            return False
        child = places[edges.child]
        rise = level[child] - level[parents[part]][edges.parent]
        if rise.max() != 1:
            return False
        is_reached[child[rise == 1]] = True
    return bool(is_reached.all())
