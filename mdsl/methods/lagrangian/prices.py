"""The search for the prices that give the least bound.

That bound is convex in the prices, but has kinks. With the items' maxima smoothed it has a gradient: by how much
each row is missed on average. L-BFGS minimises it, and the smoothing is lessened in steps.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mdsl.ir.arrays import Floats
from mdsl.pricing.fleet import Fleet
from mdsl.pricing.sharing import SharedRows
from mdsl.pricing.values import ItemValues
from mdsl.runtime.settings import Settings

_PER_OPTION = 1.5e-8  # seconds of work, backward and forward
_FLAT, _PATIENCE = 1e-5, 5  # a search ends once so many evaluations have gained less than that share


def shared_rows(fleet: Fleet, values: Sequence[ItemValues]) -> SharedRows:
    """With sizes from the middle stage, before any price."""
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
    """`prices` [stage, weather, row] are the best so far, also after `Stopped`."""

    def __init__(self, fleet: Fleet, rows: SharedRows, settings: Settings) -> None:
        self._rows, self._settings, self._weight = rows, settings, fleet.weathers.weight[:, :, None]
        self.prices = np.zeros((*fleet.weathers.weight.shape, len(rows.unit)))
        self.margin = np.zeros(len(rows.unit))  # by which each row is taken to be tighter than it is
        self._stakes = rows.money * sum(len(own.family.labels) for levels in fleet.graphs for own in levels)
        sharers = np.zeros((len(self.prices), 1, len(rows.unit)))
        for level in (own for levels in fleet.graphs for own in levels):
            sharers[level.number - 1, 0] += np.bincount(level.slots.ravel(), minlength=len(rows.unit))
        # A step of this size changes the bound alike in every price. One that nothing pays stays at 0.
        reach = np.sqrt(self._weight * sharers)
        self._step = np.divide(rows.money / rows.unit, reach, out=np.zeros(reach.shape), where=reach > 1e-6)

    def improve(self, values: Sequence[ItemValues], warmth: float, evaluations: int) -> None:
        """`warmth` is the heat of the smoothing, as a share of what options typically differ by."""
        from scipy.optimize import Bounds, minimize

        free, heat = self._step > 0, warmth * self._rows.money
        options = sum(len(table.reward) for own in values for table in own.tables)
        bounds: list[float] = []

        def smoothed(steps: Floats) -> tuple[float, Floats]:
            self._settings.clock.check()
            self._settings.budget.spend(_PER_OPTION * options)
            prices, used = np.zeros((2, *self.prices.shape))
            prices[free] = steps * self._step[free]
            used += self._weight * self.margin
            bound = -float((prices * used).sum())
            for own in values:
                valued = own.backward(prices, heat)
                own.forward(valued, heat, used)
                bound += float(valued[0].value.sum())
            if bound < min(bounds, default=np.inf):
                self.prices = prices
            bounds.append(bound)
            return (bound - bounds[0]) / self._rows.money, -(used * self._step)[free] / self._rows.money

        def stop_if_flat(_: Floats) -> None:
            if min(bounds[:-_PATIENCE], default=np.inf) - min(bounds) < _FLAT * min(abs(bounds[0]), self._stakes):
                raise StopIteration

        if free.any():
            lower = np.broadcast_to(np.where(self._rows.is_equation, -np.inf, 0.0), free.shape)[free]
            limits = {"maxfun": evaluations, "maxiter": evaluations, "ftol": 0.0}
            start = self.prices[free] / self._step[free]
            minimize(
                smoothed, start, jac=True, callback=stop_if_flat, method="L-BFGS-B", bounds=Bounds(lower, np.inf), options=limits
            )
