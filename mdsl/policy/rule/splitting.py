"""Dividing cases into boxes in which one thing is done, as a decision tree does (Breiman and others, 1984).

Each case has factors and scores. The box to be cut next, and the cut, are those that take most from the
weighted sum of squares of the scores about their boxes' means. With a score of 0 or 1 for each action, that
is Gini's impurity.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mdsl.ir.arrays import Bools, Floats, Ints
from mdsl.ir.members import is_symbol

_PREFERENCE = 1e-3  # by which a factor must do better than the one before it


class SplitSide(NamedTuple):
    """The values of one factor in a box: above `low` and up to `high`, or else those `among` some."""

    low: float = -math.inf
    high: float = math.inf
    among: tuple[float, ...] | None = None

    def holds(self, values: Floats) -> Bools:
        return (
            (values > self.low) & (values <= self.high) if self.among is None else np.isin(values, self.among)
        )


@dataclass(frozen=True, eq=False)
class Region:
    sides: dict[int, SplitSide]  # by factor
    cases: Ints

    def holds(self, factors: Floats) -> Bools:
        """[case] for other cases, with their `factors` [factor, case]."""
        inside = np.ones(factors.shape[1], np.bool_)
        for factor, side in self.sides.items():
            inside &= side.holds(factors[factor])
        return inside


def unordered(factors: Floats) -> Bools:
    """[factor] whether it has a value that is no finite number, so that only equality means anything."""
    return np.asarray((is_symbol(factors) | np.isinf(factors)).any(axis=-1))


def boxes(
    factors: Floats,
    scores: Floats,
    weight: Floats,
    most: int,
    action: Callable[[Ints], Hashable],
    least_gain: float | None = None,
    leading: int | None = None,
) -> list[Region]:
    """At most so many, in the order of their sides. `factors` are [factor, case], `scores` [case, score].

    `action` says what is done in a box. With no `least_gain`, a box is cut until that is not None. Otherwise
    a cut must take that share of all squares, and is undone if both halves then do the same. The factor
    `leading` cuts no box that another has cut.
    """
    labelled, weighted = unordered(factors), scores * weight[:, None]
    squares = float((weighted * scores).sum() - (weighted.sum(axis=0) ** 2).sum() / weight.sum())
    floor = -math.inf if least_gain is None else max(least_gain * squares, 1e-12 * weight.sum())

    def best_cut(box: Region) -> tuple[float, list[Region]]:
        if least_gain is None and action(box.cases) is not None:
            return -math.inf, []
        return _best_cut(
            box, factors, labelled, weighted, weight, leading if box.sides.keys() - {leading} else None
        )

    found = [Region({}, np.arange(len(weight)))]
    cuts, made = {found[0]: best_cut(found[0])}, []
    while len(found) < most:
        box = max(found, key=lambda own: cuts[own][0])
        gain, halves = cuts[box]
        if gain <= floor:
            break
        found[(at := found.index(box)) : at + 1] = halves
        cuts |= {half: best_cut(half) for half in halves}
        made.append(box)
    for box in reversed(made if least_gain is not None else []):
        left, right = cuts[box][1]
        if left in found and right in found and action(left.cases) == action(right.cases):
            found[(at := found.index(left)) : at + 2] = [box]
    return found


def _best_cut(
    box: Region, factors: Floats, labelled: Bools, weighted: Floats, weight: Floats, barred: int | None
) -> tuple[float, list[Region]]:
    keys, weighted, weight = factors[:, box.cases], weighted[box.cases], weight[box.cases]
    varying = np.flatnonzero((keys != keys[:, :1]).any(axis=1) & (np.arange(len(keys)) != barred))
    if not len(varying):
        return -math.inf, []
    keys = keys[varying]
    for row in np.flatnonzero(labelled[varying]):  # labels are put in the order of what is done at them
        label = np.unique(keys[row], return_inverse=True)[1]
        usual = np.bincount(label, weighted @ np.arange(1.0, weighted.shape[1] + 1)) / np.bincount(
            label, weight
        )
        keys[row] = np.argsort(np.argsort(usual, kind="stable"))[label]
    order = np.argsort(keys, axis=1, kind="stable")
    keys, below, mass = np.take_along_axis(keys, order, 1), weighted[order].cumsum(1), weight[order].cumsum(1)
    total, whole, below, mass = below[0, -1], mass[0, -1], below[:, :-1], mass[:, :-1]
    gain = (below**2).sum(2) / mass + ((total - below) ** 2).sum(2) / (whole - mass) - total @ total / whole
    gain *= 1 - _PREFERENCE * np.arange(len(varying))[:, None]
    gain[keys[:, 1:] == keys[:, :-1]] = -math.inf
    row, place = divmod(int(gain.argmax()), gain.shape[1])
    factor, halves = int(varying[row]), np.split(box.cases[order[row]], [place + 1])
    if labelled[factor]:
        sides = [SplitSide(among=tuple(np.unique(factors[factor, half]).tolist())) for half in halves]
    else:
        last, following = keys[row, place : place + 2].tolist()
        middle, side = last / 2 + following / 2, box.sides.get(factor, SplitSide())
        middle = middle if middle < following else last
        sides = [SplitSide(side.low, middle), SplitSide(middle, side.high)]
    return float(gain[row, place]), [
        Region(box.sides | {factor: side}, half) for side, half in zip(sides, halves, strict=True)
    ]
