"""The search for the prices that give the least bound.

That bound is convex in the prices, but has kinks. With the items' maxima smoothed it has a gradient: by how
much each row is missed on average. L-BFGS minimises it, and the smoothing is lessened in steps.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from copy import copy

import numpy as np

from mdsl.ir.arrays import Floats
from mdsl.methods.catalog import ITEM_METHOD
from mdsl.pricing.fleet import Fleet
from mdsl.pricing.grids import Ranges, first_ranges
from mdsl.pricing.item_options import FamilyTables
from mdsl.pricing.item_stages import Level
from mdsl.pricing.reserves import rows_to_guard
from mdsl.pricing.row_sizes import shared_rows
from mdsl.pricing.values import ItemValues
from mdsl.runtime.clock import Clock, Stopped, checkpoint
from mdsl.runtime.settings import Progress, Settings

# The heats of the smoothing, as shares of what options typically differ by, each with its evaluations.
_WARMTHS = ((0.1, 30), (0.02, 40), (0.004, 40), (0.001, 30))
_REFINEMENTS = 4  # of the grids, at most
_PER_OPTION = 1.5e-8  # seconds of work, backward and forward
_FLAT, _PATIENCE = 1e-5, 5  # a search ends once so many evaluations have gained less than that share


class PriceSearch:
    """`prices` [stage, weather, row] are the best so far, and `values` are on the finest grids so far."""

    def __init__(self, fleet: Fleet, settings: Settings) -> None:
        self.fleet, self._settings, self._sharers = fleet, settings, fleet.sharers
        self.values = [self._values(own, first_ranges(own), is_fine=False) for own in fleet.graphs]
        self.is_exact = all(own.process.is_exact for own in self.values)
        self.rows = shared_rows(fleet, self.values)
        self.prices = np.zeros((*fleet.weathers.weight.shape, len(self.rows.unit)))

    def _values(self, levels: Sequence[Level], ranges: Ranges, is_fine: bool) -> ItemValues:
        process = FamilyTables(levels, self._settings, ranges, is_fine)
        return ItemValues(process, np.zeros(0, np.int64), self.fleet.sharers)

    def guarding(self) -> PriceSearch | None:
        """The search that goes on from here with guards, if any row needs one."""
        fleet, found = self.fleet, copy(self)
        if not len(guarded := rows_to_guard(fleet, [own.process for own in self.values])):
            return None
        found.values = [ItemValues(own.process, guarded, fleet.sharers) for own in self.values]
        found.rows, found.prices = (
            self.rows.guarding(guarded),
            np.pad(self.prices, [(0, 0), (0, 0), (0, len(guarded))]),
        )
        later = np.maximum.accumulate(fleet.sharers[::-1, guarded])[::-1]
        found._sharers = np.hstack([fleet.sharers, np.pad(later[1:], [(0, 1), (0, 0)])])
        return found

    def run(self, clock: Clock) -> bool:
        """False if the clock has cut it short."""
        is_plain = not len(self.rows.guarded)
        with suppress(Stopped), clock.in_force():
            if is_plain and not self.is_exact:
                self._refine_grids()
            for warmth, evaluations in _WARMTHS:
                self._improve(warmth, evaluations)
                bound = (
                    sum(own.optimum(self.prices) for own in self.values)
                    if is_plain and self.is_exact
                    else None
                )
                self._settings.progress(Progress(ITEM_METHOD, bound=bound))
            return True
        return False

    def _refine_grids(self) -> None:
        """Coarse ones find out where the items' paths go."""
        heat = _WARMTHS[1][0] * self.rows.money
        for left in reversed(range(_REFINEMENTS)):
            self._improve(_WARMTHS[0][0], 20)
            ranges, kept = [], []
            for own in self.values:
                flows = own.forward(own.backward(self.prices, heat), heat, np.zeros(self.prices.shape), True)
                ranges.append(new := own.process.refined(flows))
                kept += [np.diff(new[k][:, 1:3]) >= np.diff(own.process.ranges[k][:, 1:3]) / 2 for k in new]
            is_last = not left or all(own.mean() > 0.8 for own in kept)
            self.values = [
                own if own.process.is_exact else self._values(own.levels, new, is_last)
                for own, new in zip(self.values, ranges, strict=True)
            ]
            if is_last:
                return

    def _improve(self, warmth: float, evaluations: int) -> None:
        from scipy.optimize import Bounds, minimize

        money, bounds = self.rows.money, list[float]()
        # A step of this size changes the bound alike in every price. One that nothing pays stays at 0.
        reach = np.sqrt(self.fleet.weathers.weight[:, :, None] * self._sharers[:, None])
        step = np.divide(
            money / self.rows.unit, reach, out=np.zeros(reach.shape), where=(free := reach > 1e-6)
        )
        stakes = money * sum(len(own.family.labels) * len(own.levels) for own in self.values)
        options = sum(len(table.reward) for own in self.values for table in own.tables)

        def smoothed(steps: Floats) -> tuple[float, Floats]:
            checkpoint()
            self._settings.budget.spend(_PER_OPTION * options)
            prices, used = np.zeros((2, *self.prices.shape))
            prices[free] = steps * step[free]
            bound = 0.0
            for own in self.values:
                valued = own.backward(prices, warmth * money)
                own.forward(valued, warmth * money, used)
                bound += float(valued[0].value.sum())
            if bound < min(bounds, default=np.inf):
                self.prices = prices
            bounds.append(bound)
            return (bound - bounds[0]) / money, -(used * step)[free] / money

        def stop_if_flat(_: Floats) -> None:
            gained = min(bounds[:-_PATIENCE], default=np.inf) - min(bounds)
            if gained < _FLAT * min(abs(bounds[0]), stakes):
                raise StopIteration

        if free.any():
            lower = np.broadcast_to(np.where(self.rows.is_equation, -np.inf, 0.0), free.shape)[free]
            how = {
                "method": "L-BFGS-B",
                "jac": True,
                "bounds": Bounds(lower, np.inf),
                "callback": stop_if_flat,
            }
            minimize(
                smoothed,
                self.prices[free] / step[free],
                **how,
                options={"maxfun": evaluations, "ftol": 0},
            )
