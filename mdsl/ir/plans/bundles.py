"""A two-stage policy that lists sets of outcomes, where the outcomes themselves are too many.

The variables of the leaves fall into *blocks* that share no row. A *bundle* is a box of outcomes in all of
which a block takes one decision. The bundles of each block cover each outcome once.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from mdsl.ir.arrays import Bools, Floats, Ints, slices
from mdsl.ir.factors import FactorValues
from mdsl.ir.plans.plan import PlanStage

_NUMBERS_AT_ONCE = 4_000_000


@dataclass(frozen=True)
class BundledBlock:
    columns: Ints  # of a leaf; none if the block is only a term of the reward
    boxes: Bools  # [bundle, value]
    x: Floats  # [bundle, those columns]
    reward: Floats  # [bundle] to be maximised


@dataclass(frozen=True)
class Bundles:
    """The reward of a leaf is the sum of those of its bundles, one of each block."""

    draws: FactorValues  # those that can be drawn under the root's combination, each sorted
    chances: Floats  # [value]
    discount: float
    blocks: list[BundledBlock]

    @property
    def outcomes(self) -> int:
        return math.prod(self.draws.sizes.tolist())

    def probability(self, boxes: Bools) -> Floats:
        """[box]"""
        whole = self.draws.totals(boxes) == self.draws.sizes
        return np.asarray(np.where(whole, 1.0, self.draws.totals(boxes * self.chances)).prod(axis=-1))

    @property
    def mean_reward(self) -> float:
        return sum(float(self.probability(block.boxes) @ block.reward) for block in self.blocks)

    def drawn(self, uniforms: Floats) -> Ints:
        """From numbers in (0, 1] to values, both [draw, outcome]."""
        found = np.empty(uniforms.shape, np.int64)
        for draw, row in enumerate(uniforms):
            own = self.draws.of(draw)
            found[draw] = own.start + np.searchsorted(np.cumsum(self.chances[own])[:-1], row)
        return found

    def containing(self, outcomes: Ints) -> Ints:
        """From values [draw, outcome] to [block, outcome] the bundles that they are in."""
        found = np.zeros((len(self.blocks), outcomes.shape[1]), np.int64)
        for row, block in zip(found, self.blocks, strict=True):
            telling = np.flatnonzero(~block.boxes.all(axis=0))
            lacks = (~block.boxes[:, telling]).astype(np.float32)
            for part in slices(len(row), _NUMBERS_AT_ONCE // max(lacks.shape)):
                has = outcomes[self.draws.factor[telling], part] == telling[:, None]
                row[part] = (lacks @ has.astype(np.float32)).argmin(axis=0)
        return found

    def decisions(self, bundles: Ints, width: int) -> Floats:
        """From one bundle of each block, [block, outcome], to [outcome, column]."""
        x = np.zeros((bundles.shape[1], width))
        for block, own in zip(self.blocks, bundles, strict=True):
            x[:, block.columns] = block.x[own]
        return x

    def rewards(self, bundles: Ints) -> Floats:
        """The same to [outcome]."""
        own = (block.reward[own] for block, own in zip(self.blocks, bundles, strict=True))
        return sum(own, np.zeros(bundles.shape[1]))


@dataclass(frozen=True)
class BundledPlan(Bundles):
    root: PlanStage


def is_partition(draws: FactorValues, boxes: Bools) -> bool:
    """Whether the boxes cover each outcome once, as shown by cutting them apart at one draw after another.

    That succeeds for all partitions that were made by such cuts.
    """
    if not len(boxes) or not draws.totals(boxes).all():
        return False
    # A set of values is the bits of an integer.
    of_draws = [(1 << end) - (1 << start) for start, end in pairwise(draws.starts.tolist())]
    packed = np.packbits(boxes, axis=1, bitorder="little")
    waiting = [(sum(of_draws), [int.from_bytes(box.tobytes(), "little") for box in packed])]
    while waiting:
        region, inside = waiting.pop()
        if len(inside) == 1:
            if inside[0] != region:
                return False
            continue
        lacking = region & ~inside[0]
        for values in (region & own for own in of_draws if own & lacking and own & ~inside[-1] & region):
            groups = _apart({box & values for box in inside})
            if len(groups) > 1 and sum(groups) == values:
                break
        else:
            return False
        waiting += [(region & ~values | group, [box for box in inside if box & group]) for group in groups]
    return True


def _apart(sets: set[int]) -> list[int]:
    """The unions of those that overlap."""
    groups: list[int] = []
    for own in sets:
        groups = [
            own | sum(group for group in groups if group & own),
            *(group for group in groups if not group & own),
        ]
    return groups
