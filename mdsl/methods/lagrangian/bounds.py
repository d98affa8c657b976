"""The bound at some prices: the sum of the items' optima, when each pays for what it adds to the shared rows.

An item with no variables has its optimum from its graph. Any other goes to the other methods, by itself.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mdsl.errors import ModelError, SolverError
from mdsl.evaluation.nodes.model_tree import ModelTree
from mdsl.ir.arrays import Floats, Ints, distinct, hashes, mix
from mdsl.ir.nodes.problems import Entries, Problems
from mdsl.ir.nodes.tree import Block, Kind
from mdsl.ir.nodes.views import SameBranches
from mdsl.methods.catalog import CUT_METHOD
from mdsl.methods.protocol import SolvePart
from mdsl.pricing.common import Weathers
from mdsl.pricing.item_stages import Level
from mdsl.pricing.values import ItemValues
from mdsl.runtime.clock import Stopped
from mdsl.runtime.settings import Settings
from mdsl.runtime.workers import Workers

_WORK, _LEAST_WORK, _MOST_WORK = 20.0, 1.0, 4.0  # seconds for all items together, and for one
_LISTING = 0.3  # of that, for listing an item's states
_ITEM_GAP = 0.2  # of the gap that is wanted
_RETREATS = (1.0, 0.98, 1.02, 0.8, 1.25)  # times the prices, where an item is unbounded at them


@dataclass(frozen=True)
class PricedItem(SameBranches):
    """One item, whose slots bind nothing but cost their prices."""

    weathers: Weathers
    charges: list[Floats]  # per stage, [weather, slot]

    def kind(self, stage: int) -> Kind | None:
        return (own := super().kind(stage)) and own._replace(same_problems=False)

    def problems(self, block: Block) -> Problems:
        assert isinstance(self.base, ModelTree)
        own, charges = self.base.problems(block), self.charges[block.stage - 1]
        charges = charges[self.weathers.at(self.base, block)] if len(self.weathers.names) else charges[:1]
        first = own.row_upper.shape[2] - charges.shape[1]
        price = np.pad(charges, [(0, 0), (first, 0)])[:, None]  # [node, 1, row]
        is_slot = np.arange(price.shape[2]) >= first

        def cost(matrix: Entries, columns: Ints) -> Floats:
            return np.asarray(
                (matrix.values * price[:, :, matrix.rows]) @ (matrix.columns[:, None] == columns)
            )

        ids = np.union1d(own.r_earlier.columns, own.C.columns[is_slot[own.C.rows]])
        gains = own.r_earlier.values @ (own.r_earlier.columns[:, None] == ids) - cost(own.C, ids)
        return replace(
            own,
            q=own.q + (np.where(price != 0, own.row_upper, 0.0) * price).sum(axis=2),
            r=own.r - cost(own.A, np.arange(own.r.shape[2])),
            r_earlier=Entries(0 * ids, ids, gains),
            row_upper=np.where(is_slot, np.inf, own.row_upper),
        )


class _ItemSolver:
    """As a worker. A task is an item, and the seconds of work and of time that it may take."""

    def __init__(self, solve_part: SolvePart, settings: Settings) -> None:
        gap, self._solve, self._clock = _ITEM_GAP * settings.sampled_gap, solve_part, settings.clock
        self._settings = replace(settings.portable(), gap=gap, sampled_gap=gap)

    def close(self) -> None:
        """A solve leaves nothing behind."""

    def __call__(self, task: tuple[PricedItem, float, float]) -> tuple[float, bool]:
        """Its bound, and whether time was enough."""
        item, work, seconds = task
        settings = replace(self._settings, clock=self._clock.within(seconds))
        for method, share in ("staged", _LISTING if item.may_couple else math.inf), (CUT_METHOD, 1.0):
            with suppress(ModelError, SolverError):
                claim = self._solve(item, settings, method, share * work)
                if claim.status == "unbounded" or claim.bound < math.inf:
                    return claim.bound, claim.status != "limit" or not settings.clock.expired
        return math.inf, not settings.clock.expired


def bound_at(
    prices: Floats, values: Sequence[ItemValues], solve_part: SolvePart, settings: Settings
) -> tuple[float, bool]:
    """With whether time was enough. It is infinite if some item has no bound."""
    items = [
        (own, *item) for own in values if not own.process.is_exact for item in _different_items(own.levels)
    ]
    work = float(np.clip(_WORK / max(len(items), 1), _LEAST_WORK, _MOST_WORK))
    job = partial(_ItemSolver, solve_part)

    def bound_by(workers: Workers, own: Floats) -> tuple[float, bool]:
        seconds = settings.clock.remaining * workers.count / (len(items) + 1)
        tasks = [(_priced(family, item, own), work, seconds) for family, item, _ in items]
        found = workers.map(tasks, lambda k: job(settings)(tasks[k]), lambda *_: None)
        exact = sum(each.optimum(own) for each in values if each.process.is_exact)
        solved = sum(bound * count for (bound, _), (*_, count) in zip(found, items, strict=True))
        return exact + solved, all(is_final for _, is_final in found)

    with suppress(Stopped), closing(Workers(job, settings if items else settings.portable())) as workers:
        for retreat in _RETREATS:
            if (found := bound_by(workers, prices * retreat))[0] < math.inf or not found[1]:
                break
        return found
    return math.inf, False


def _priced(values: ItemValues, item: int, prices: Floats) -> PricedItem:
    charges = [own[:, slots[item]] for own, slots in zip(prices, values.family.slots, strict=True)]
    return PricedItem(values.family.tree_of(item), values.levels[0].weathers, charges)


def _different_items(levels: Sequence[Level]) -> Iterator[tuple[int, int]]:
    """One of each set of items whose graphs agree in every number, and how many it stands for."""
    below = np.zeros(0, np.uint64)
    for level in reversed(levels):
        futures, size = level.stage.futures, len(level.item)
        edges = hashes(
            len(futures.child),
            [np.array([futures.probability, futures.discount]), below[None, futures.child]],
        )
        ahead = np.zeros(futures.size, np.uint64)
        np.add.at(ahead, futures.owner, mix(edges))
        arrays = *level.numbers(), level.slots[level.item].T, ahead[futures.of_pair].T
        below = hashes(
            size, [np.broadcast_to(own, (*own.shape[:-1], size)).reshape(-1, size) for own in arrays]
        )
    first, twin = distinct(len(below), [below])
    return zip(levels[0].item[first].tolist(), np.bincount(twin).tolist(), strict=True)
