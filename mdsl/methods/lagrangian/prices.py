"""The search for the prices that give the least bound.

That bound is convex in the prices, but has kinks. With the items' maxima smoothed it has a gradient: by how
much each row is missed on average. L-BFGS minimises it, and the smoothing is lessened in steps.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from mdsl.ir.arrays import Floats
from mdsl.methods.catalog import ITEM_METHOD
from mdsl.pricing.fleet import Fleet
from mdsl.pricing.grids import first_ranges
from mdsl.pricing.sharing import SharedRows
from mdsl.pricing.values import ItemValues
from mdsl.runtime.clock import Clock, Stopped, checkpoint
from mdsl.runtime.settings import Progress, Settings

# The heats of the smoothing, as shares of what options typically differ by, each with its evaluations.
_WARMTHS = ((0.1, 30), (0.02, 40), (0.004, 40), (0.001, 30))
_REFINEMENTS = 4  # of the grids, at most
_PER_OPTION = 1.5e-8  # seconds of work, backward and forward
_FLAT, _PATIENCE = 1e-5, 5  # a search ends once so many evaluations have gained less than that share


def _shared_rows(fleet: Fleet, values: Sequence[ItemValues]) -> SharedRows:
    """With their sizes before any price."""
    rows, regrets = len(fleet.split.rows), [np.zeros(0)]
    sums, counts = np.zeros((2, rows))
    for own in (own for own in values if not own.family.is_rest):
        valued = own.backward(np.zeros((*fleet.weathers.weight.shape, rows)))
        for table, depth in {table: depth for depth, table in enumerate(own.tables)}.items():
            slots = own.levels[depth].slots[table.owner.repeat(table.fans) % len(own.family.labels)].ravel()
            sums += np.bincount(slots, np.abs(table.usage).ravel(), rows)
            counts += np.bincount(slots, table.usage.ravel() != 0, rows)
            scores = table.reward + (valued[depth].worth.ravel()[table.exits] * table.mix).sum(axis=1)
            best = valued[depth].value.ravel().repeat(table.fans)
            regrets.append((best - scores)[(best - scores > 1e-9 * np.abs(best)) & (scores > own.dead / 1e3)])
    lost = np.concatenate(regrets)
    unit = np.where(counts > 0, sums / np.maximum(counts, 1), 1.0)
    return SharedRows(
        np.array(fleet.split.equations, np.bool_), unit, float(np.median(lost)) if len(lost) else 1.0
    )


class PriceSearch:
    """`prices` [stage, weather, row] are the best so far, and `values` are on the finest grids so far."""

    def __init__(self, fleet: Fleet, settings: Settings) -> None:
        self.fleet, self._settings, self._weight = fleet, settings, fleet.weathers.weight[:, :, None]
        self.values = [ItemValues(own, settings, first_ranges(own), is_fine=False) for own in fleet.graphs]
        self.is_exact = all(own.is_exact for own in self.values)
        self.rows = rows = _shared_rows(fleet, self.values)
        self.prices = np.zeros((*fleet.weathers.weight.shape, len(rows.unit)))
        self._margin = np.zeros(len(rows.unit))  # by which each row is taken to be tighter than it is
        self._stakes = rows.money * sum(len(own.family.labels) for levels in fleet.graphs for own in levels)
        # A step of this size changes the bound alike in every price. One that nothing pays stays at 0.
        reach = np.sqrt(self._weight * fleet.sharers[:, None])
        self._step = np.divide(rows.money / rows.unit, reach, out=np.zeros(reach.shape), where=reach > 1e-6)

    def run(self, clock: Clock) -> bool:
        """False if the clock has cut it short."""
        with suppress(Stopped), clock.in_force():
            if not self.is_exact and not self._margin.any():
                self._refine_grids()
            for warmth, evaluations in _WARMTHS:
                self._improve(warmth, evaluations)
                roots = (float(own.backward(self.prices)[0].value.sum()) for own in self.values)
                self._settings.progress(Progress(ITEM_METHOD, bound=sum(roots) if self.is_exact else None))
            return True
        return False

    def tighten(self, missed: Floats, clock: Clock) -> bool:
        """For rows on the state, which a path came to miss by so much. False if higher prices cannot help."""
        if not missed.any() or self.rows.is_equation[missed > 0].any():
            return False
        self._margin += np.where(missed > 0, missed + self._margin / 2, 0.0)
        self.run(clock)
        return True

    def _refine_grids(self) -> None:
        """Coarse ones find out where the items' paths go."""
        for left in reversed(range(_REFINEMENTS)):
            self._improve(_WARMTHS[0][0], 20)
            ranges = [own.refined(self.prices, _WARMTHS[1][0] * self.rows.money) for own in self.values]
            pairs = (
                (new[k], own.ranges[k]) for new, own in zip(ranges, self.values, strict=True) for k in new
            )
            kept = [np.diff(new[:, 1:3]) >= np.diff(old[:, 1:3]) / 2 for new, old in pairs]
            is_last = not left or all(own.mean() > 0.8 for own in kept)
            self.values = [
                own if own.is_exact else ItemValues(own.levels, self._settings, new, is_last)
                for own, new in zip(self.values, ranges, strict=True)
            ]
            if is_last:
                return

    def _improve(self, warmth: float, evaluations: int) -> None:
        from scipy.optimize import Bounds, minimize

        free, money, bounds = self._step > 0, self.rows.money, list[float]()
        options = sum(len(table.reward) for own in self.values for table in own.tables)

        def smoothed(steps: Floats) -> tuple[float, Floats]:
            checkpoint()
            self._settings.budget.spend(_PER_OPTION * options)
            prices, used = np.zeros((2, *self.prices.shape))
            prices[free] = steps * self._step[free]
            used += self._weight * self._margin
            bound = -float((prices * used).sum())
            for own in self.values:
                valued = own.backward(prices, warmth * money)
                own.forward(valued, warmth * money, used)
                bound += float(valued[0].value.sum())
            if bound < min(bounds, default=np.inf):
                self.prices = prices
            bounds.append(bound)
            return (bound - bounds[0]) / money, -(used * self._step)[free] / money

        def stop_if_flat(_: Floats) -> None:
            gained = min(bounds[:-_PATIENCE], default=np.inf) - min(bounds)
            if gained < _FLAT * min(abs(bounds[0]), self._stakes):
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
                self.prices[free] / self._step[free],
                **how,
                options={"maxfun": evaluations, "ftol": 0},
            )
