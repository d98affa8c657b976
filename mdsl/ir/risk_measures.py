"""The risk measures that a model can state."""

from __future__ import annotations

import sys

import numpy as np

from mdsl.errors import ModelError, fault
from mdsl.ir.arrays import Bools, Floats, Ints
from mdsl.ir.risk import LinearForm, Parameter, RiskMeasure

_EMPTY_TAIL = 1e-12  # of the tail: less room than this is rounding error


class CVaR(RiskMeasure):
    """(1 - weight) * mean + weight * the mean of the worst `tail` share (Rockafellar and Uryasev, 2000)."""

    PARAMETERS = (
        Parameter("tail", sys.float_info.min, 1, "a share above 0 and at most 1", neutral=1),
        Parameter("weight", 0, 1, "between 0 and 1", neutral=0),
    )

    def worst_law(self, values: Floats, probability: Floats, parent: Ints) -> tuple[Floats, None]:
        tail, weight = self.take(parent).arguments
        order = np.lexsort((values, parent))
        chance, first = probability[order], np.flatnonzero(np.diff(parent, prepend=-1))
        steps = chance.copy()
        steps[first[1:]] -= 1  # the running sum starts again for each parent, so that it stays accurate
        before = np.cumsum(steps) - chance
        before -= np.repeat(before[first], np.diff(first, append=len(parent)))
        room, inside = tail - before, np.empty_like(chance)
        inside[order] = np.where(room > _EMPTY_TAIL * tail, np.minimum(room, chance), 0.0)
        return (1 - weight) * probability + weight * inside / tail, None

    def write(self, form: LinearForm) -> None:
        """The tail's mean is the most that `quantile - mean shortfall below it / tail` can be."""
        (tail, weight), parent, put = self.arguments, form.parent, form.builder.put
        averse = weight[parent] > 0
        has_tail = np.bincount(parent[averse], minlength=len(tail)) > 0
        quantile = form.parent_columns(has_tail, "quantile.")
        shortfall = form.child_columns(averse, "shortfall.")
        put(form.total[parent], form.value, (1 - weight[parent]) * form.probability * form.discount)
        put(form.total, quantile, weight * has_tail)
        put(form.total[parent], shortfall, -(weight / tail)[parent] * form.probability)
        below = form.child_rows(averse, "tail.")
        put(below, shortfall, 1)
        put(below, quantile[parent], -1)
        put(below, form.value, form.discount)

    @property
    def is_averse(self) -> Bools:
        return (self.arguments[0] < 1) & (self.arguments[1] > 0)

    @property
    def least_share(self) -> Floats:
        return 1 - self.arguments[1]

    def unweighed_outcome(self) -> ModelError:
        message = (
            "an outcome outside the tail is unbounded; "
            "with weight 1 it does not count, so no decision there is best"
        )
        return fault(message, self.span, "bound its variables, or use a weight below 1")


MEASURES: dict[str, type[RiskMeasure]] = {"cvar": CVaR}  # by the word after `risk`
