"""Gathers and reductions on the evaluator's arrays.

A value under k loops has the axes [loop k, ..., loop 1, combination, node]. Each new loop adds a
leading axis, so numpy's broadcasting lines up values of different depths, and the long node axis
is innermost. Leading axes may be missing, and any axis may have length 1.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mdsl.ir.arrays import Floats, Ints, stretched


@dataclass(frozen=True)
class Place:
    """Positions along one set of an array; -1 is outside it."""

    positions: Ints
    axis: int | None = None  # set if they are simply 0, 1, 2, ... along this negative axis


def padded(array: NDArray[Any], ndim: int) -> NDArray[Any]:
    return array if array.ndim == ndim else array.reshape((1,) * (ndim - array.ndim) + array.shape)


def along(values: NDArray[Any], ndim: int) -> NDArray[Any]:
    """A vector laid along the first of `ndim` axes."""
    return values.reshape((len(values),) + (1,) * (ndim - 1))


def gather(data: NDArray[Any], places: Sequence[Place], ndim: int, outside: float = np.nan) -> NDArray[Any]:
    """The entries of `data` [*extra, *sets, combination, node] at `places`: [*extra, *ndim axes]."""
    extra = data.ndim - len(places) - 2
    if not places:
        return _look_up(data, extra, [], ndim)
    if 0 in data.shape[extra:-2]:
        shape = np.broadcast_shapes((1,) * ndim, *(place.positions.shape for place in places))
        return np.full(data.shape[:extra] + shape, outside, data.dtype)
    axes = [place.axis for place in places]
    spread = np.broadcast_shapes((1,) * ndim, *(p.positions.shape for p in places if p.axis is None))
    # A set that one loop simply runs over needs no lookup: its axis is only moved into place.
    moved = [k for k, axis in enumerate(axes) if axis and axes.count(axis) == 1 and spread[axis] == 1]
    looked_up = [k for k in range(len(places)) if k not in moved]
    data = data.transpose(*range(extra), *(extra + k for k in moved + looked_up), -2, -1)
    front = extra + len(moved)
    positions = [padded(places[k].positions, ndim) for k in looked_up]
    found = _look_up(data, front, positions, ndim)
    for k, source in enumerate(moved):
        found = found.swapaxes(extra + k, axes[source] or 0)
    found = found[(slice(None),) * extra + (0,) * len(moved)]
    for position in positions:
        if position.size and position.min() < 0:
            found = np.where(position < 0, outside, found)
    return found


def _look_up(data: NDArray[Any], front: int, positions: Sequence[Ints], ndim: int) -> NDArray[Any]:
    """Index the axes of `data` between the first `front` and the last two."""
    head, sets, tail = data.shape[:front], data.shape[front:-2], data.shape[-2:]
    if not positions:
        return data.reshape(head + (1,) * (ndim - 2) + tail)
    flat = positions[0]
    for position, size in zip(positions[1:], sets[1:], strict=True):
        flat = flat * size + position
    if flat.shape[-2:] == (1, 1):
        data = data.reshape((*head, math.prod(sets), *tail))
        return np.take(data, flat[..., 0, 0], axis=front, mode="clip")
    if flat.shape[-1] == tail[0] == 1:  # each position takes a whole row of nodes
        return np.take(data.reshape((*head, math.prod(sets), tail[1])), flat[..., 0], axis=front, mode="clip")
    if tail != (1, 1):
        flat = flat * math.prod(tail) + np.arange(math.prod(tail)).reshape(tail)
    return np.take(data.reshape((*head, math.prod(sets + tail))), flat, axis=-1, mode="clip")


def flattened(array: NDArray[Any], sizes: tuple[int, ...], ndim: int) -> NDArray[Any]:
    """Spread over the leading axes `sizes` and join them, with the outermost loop slowest."""
    array = padded(array, ndim)
    count, rest = len(sizes), array.shape[len(sizes) :]
    array = stretched(array, sizes + rest).transpose(*range(count - 1, -1, -1), *range(count, ndim))
    return array.reshape((math.prod(sizes), *rest))


def ordered_sum(terms: Floats) -> Floats:
    """The sum over the first axis, in order, so that it does not depend on the shape of the block."""
    if len(terms) and math.prod(terms.shape[1:]) == 1:
        return np.asarray(np.add.accumulate(terms)[-1])
    return np.asarray(np.add.reduce(np.ascontiguousarray(terms)))


def contract(left: Floats, right: Floats, sizes: tuple[int, ...], ndim: int) -> Floats:
    """The sum of `left * right` over the leading axes `sizes`, by one matrix product."""
    left, right = flattened(left, sizes, ndim), flattened(right, sizes, ndim)
    shape = np.broadcast_shapes(left.shape, right.shape)
    axes = range(1, left.ndim)
    shared = [a for a in axes if left.shape[a] != 1 and right.shape[a] != 1]
    only_left = [a for a in axes if right.shape[a] == 1]
    only_right = [a for a in axes if a not in shared and a not in only_left]
    batch, rows, columns = (math.prod(shape[a] for a in part) for part in (shared, only_left, only_right))
    left = left.transpose(*shared, *only_left, 0, *only_right).reshape(batch, rows, shape[0])
    right = right.transpose(*shared, 0, *only_right, *only_left).reshape(batch, shape[0], columns)
    order = shared + only_left + only_right
    return (left @ right).reshape([shape[a] for a in order]).transpose(np.argsort(order))


def repeats(codes: Floats) -> tuple[Ints, NDArray[np.bool_]]:
    """The stable order along the first axis, and where in that order a code equals the one before."""
    order = np.argsort(codes, axis=0, kind="stable")
    ranked = np.take_along_axis(codes, order, axis=0)
    again = np.zeros(codes.shape, np.bool_)
    again[1:] = ranked[1:] == ranked[:-1]
    return order, again


def joined(parts: Sequence[Floats]) -> Floats:
    """Concatenate along the first axis, broadcasting the others."""
    rest = np.broadcast_shapes(*(part.shape[1:] for part in parts))
    return np.concatenate([stretched(part, (len(part), *rest)) for part in parts])
