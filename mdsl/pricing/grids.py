"""Grids for items with variables. They serve the prices and the policy, and never the bound.

A *lever* is a sum of a node's variables that matters beyond it: a coordinate of the state that it hands on,
or what it adds to a shared row. Each has a grid for each item, which is fine where the item's paths go.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from mdsl.ir.arrays import Floats, Ints, by_segment, finite_part
from mdsl.kernels.propagation import term_ranges
from mdsl.pricing.item_stages import Level

Ranges: TypeAlias = dict[str, Floats]  # by lever, [item, 4]: the least, the ends of the fine part, the most

_POINTS = (33, 33, 13, 7, 5, 3, 3, 2)  # of each coordinate, by their number
_ROUND_STEPS = np.array([1, 1.5, 2, 2.5, 3, 4, 5, 6, 8, 10])
_REACH = 4  # times an item's largest number, where a lever has no bound


@dataclass(frozen=True)
class Levers:
    """Of one level. The first are the coordinates."""

    names: list[str]
    weights: Floats  # [pair that is alive or 1, lever, variable]
    slots: Ints  # of the others

    @staticmethod
    def of(level: Level) -> Levers:
        if not level.has_variables:
            return Levers([], np.zeros((1, 0, 0)), np.zeros(0, np.int64))
        batch, words = level.batch, level.variable_names
        names = [" + ".join(f"{row[k]:.6g} {words[k]}" for k in np.flatnonzero(row)) for row in level.onward]
        rows, place = np.unique(batch.rows[own := batch.rows >= level.own_rows], return_inverse=True)
        weights = np.zeros((len(batch.values), len(names) + len(rows), batch.width))
        weights[:, : len(names)] = level.onward
        weights[:, len(names) + place, batch.columns[own]] = batch.values[:, own]
        names += [
            f"slot {row - level.own_rows}: {level.stage.layout.rows.label(row)}" for row in rows.tolist()
        ]
        return Levers(names, weights, rows - level.own_rows)


def first_ranges(levels: Sequence[Level]) -> Ranges:
    """From the bounds of the variables."""
    tree, items = levels[0].family.tree, len(levels[0].family.labels)
    lower, upper = np.zeros((2, items, tree.first_ids[-1]))
    size, ends = np.zeros(items), dict[str, Floats]()
    for level in (own for own in levels if own.has_variables and own.stage.alive.any()):
        item, batch, width = level.item[np.nonzero(level.stage.alive)[0]], level.batch, level.stage.width
        order = np.argsort(item, kind="stable")

        def most(values: Floats, item: Ints = item, order: Ints = order) -> Floats:
            """From [pair or 1, k] to [item, k]."""
            spread = np.broadcast_to(values, (len(item), values.shape[1]))[order].T
            return by_segment(np.maximum, spread, item[order], items, -np.inf).T

        own = slice(*tree.first_ids[level.number - 1 : level.number + 1])
        lower[:, own], upper[:, own] = -most(-batch.lower[:, :width]), most(batch.upper[:, :width])
        for side in batch.lower, batch.upper, batch.row_lower, batch.row_upper:
            size = np.maximum(size, most(np.abs(finite_part(side))).max(axis=1, initial=0))
        ids, levers = np.append(np.arange(own.start, own.stop), level.stage.state), Levers.of(level)
        least, greatest = term_ranges(levers.weights, lower[item][:, None, ids], upper[item][:, None, ids])
        reach = np.stack([most(-least.sum(axis=2)), most(greatest.sum(axis=2))], axis=2)
        for k, name in enumerate(levers.names):
            ends[name] = np.maximum(ends.get(name, -np.inf), reach[:, k])
    far, found = _REACH * np.where(size > 0, size, 1.0)[:, None], {}
    for name, sides in ends.items():
        low, high = (np.where(np.isinf(sides), far + finite_part(-sides[:, ::-1]).clip(0), sides) * [-1, 1]).T
        found[name] = np.column_stack([low, low, high, high])
    return found


def narrowed(ranges: Floats, visited: Floats, points: int) -> Floats:
    """Fine around what is `visited` [item, 2], with a step of the old grid to spare."""
    least, low, high, most = ranges.T
    spare = np.maximum((high - low) / points, 0.1 * (visited[:, 1] - visited[:, 0]))
    fine = np.clip([visited[:, 0] - spare, visited[:, 1] + spare], least, most)
    return np.column_stack([least, *np.where(np.isfinite(visited).all(axis=1), fine, [low, high]), most])


def points_for(coordinates: int, is_fine: bool) -> int:
    points = _POINTS[min(coordinates, len(_POINTS) - 1)]
    return points if is_fine else min(points, max(3, 1 + points // 2))


def grid_of(ranges: Floats, points: int, is_whole: bool) -> Floats:
    """[item, point] in round steps. The first and the last are the least and the most."""
    least, low, high, most = ranges.T[:, :, None]
    step = np.where(high > low, high - low, 1.0) / (points - 1)
    power = 10.0 ** np.floor(np.log10(step))
    step = power * _ROUND_STEPS[np.searchsorted(_ROUND_STEPS[:-1], step / power - 1e-9)]
    step = np.ceil(step) if is_whole else step
    grid = np.clip(step * (np.floor(low / step) + np.arange(points)), least, most)
    grid[:, 0], grid[:, -1] = least[:, 0], most[:, 0]
    return np.asarray(grid)


def states_of(grids: Sequence[Floats], item: Ints) -> Floats:
    """[those items, state, coordinate] all points of the product of the grids."""
    places = np.array(list(np.ndindex(*(own.shape[1] for own in grids))), np.int64)
    found = np.zeros((len(item), len(places), len(grids)))
    for k, grid in enumerate(grids):
        found[:, :, k] = grid[item[:, None], places[:, k]]
    return found


def count_of(grids: Iterable[Floats]) -> int:
    return int(np.prod([own.shape[1] for own in grids]))


def corners_of(grids: Sequence[Floats], item: Ints, states: Floats) -> tuple[Ints, Floats]:
    """[state, corner] the points of a simplex around each of `states`, and their weights (Kuhn, 1960).

    Every other coordinate is turned round, which suits a value that follows the sum of stock and orders.
    """
    base, stride = np.zeros(len(item), np.int64), count_of(grids)
    shares, steps = np.zeros(states.shape), np.zeros(len(grids), np.int64)
    for k, grid in enumerate(grids):
        own, stride = grid[item], stride // grid.shape[1]
        cell = (own[:, 1:-1] < states[:, k, None]).sum(axis=1)
        low, high = (own[np.arange(len(item)), cell + side] for side in (0, 1))
        share = ((states[:, k] - low) / np.where(high > low, high - low, 1.0)).clip(0, 1).round(10)
        shares[:, k], steps[k] = (1 - share, -stride) if k % 2 else (share, stride)
        base += stride * (cell + k % 2)
    order = np.argsort(-shares, axis=1, kind="stable")
    weights = -np.diff(np.take_along_axis(shares, order, axis=1), axis=1, prepend=1.0, append=0.0)
    return np.column_stack([base, steps[order]]).cumsum(axis=1), weights
