"""The risk measures that a model can state."""

from __future__ import annotations

import sys
from typing import Self

import numpy as np

from mdsl.errors import ModelError, fault
from mdsl.ir.arrays import Bools, Floats, Ints, by_segment
from mdsl.ir.risk import LinearForm, Parameter, RiskMeasure

_EMPTY_TAIL = 1e-12  # of the tail: less room than this is rounding error
_LARGEST_POWER = 700  # of e, that a float holds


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

    def value(self, values: Floats, probability: Floats, parent: Ints, size: int) -> Floats:
        """Any quantile in the formula of `write` gives at most the measure, and the right one gives that."""
        (tail, weight), order = self.arguments, np.lexsort((values, parent))
        before = np.cumsum(probability[order]) - probability[order]
        is_inside = before - before[np.searchsorted(parent, parent)] < tail[parent]
        quantile = by_segment(np.maximum, np.where(is_inside, values[order], -np.inf), parent, size)
        mean, shortfall = (
            np.bincount(parent, probability * own, size)
            for own in (values, (quantile[parent] - values).clip(0))
        )
        return (1 - weight) * mean + weight * (quantile - shortfall / tail)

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


class Worst(RiskMeasure):
    """The least of the values."""

    def worst_law(self, values: Floats, probability: Floats, parent: Ints) -> tuple[Floats, None]:
        order, law = np.lexsort((values, parent)), np.zeros(len(values))
        law[order[np.diff(parent, prepend=-1) > 0]] = 1
        return law, None

    def value(self, values: Floats, probability: Floats, parent: Ints, size: int) -> Floats:
        return by_segment(np.minimum, values, parent, size)

    def write(self, form: LinearForm) -> None:
        has_children, put = np.bincount(form.parent, minlength=len(form.total)) > 0, form.builder.put
        least = form.parent_columns(has_children, "least.")
        rows = form.child_rows(np.ones(len(form.parent), np.bool_), "worst.")
        put(form.total, least, has_children.astype(np.float64))
        put(rows, form.value, form.discount)
        put(rows, least[form.parent], -1)


class Entropic(RiskMeasure):
    """-log(mean(exp(-aversion * value))) / aversion. Its penalty is the worst law's relative entropy."""

    PARAMETERS = (
        Parameter("aversion", sys.float_info.min, sys.float_info.max, "a number above 0", neutral=1),
    )

    def _tilted(self, values: Floats, probability: Floats, parent: Ints) -> tuple[Floats, Floats, Floats]:
        """[child] its height over the least and its weight; and [parent] the height of the measure."""
        (aversion,), size = self.arguments, len(self.arguments[0])
        with np.errstate(all="ignore"):
            height = values - by_segment(np.minimum, values, parent, size)[parent]
            height = np.where(np.isnan(height), 0.0, height)
            power = -aversion[parent] * height
            weight, mass = probability * np.exp(power), np.bincount(parent, probability, size)
            lost = (
                np.bincount(parent, probability * np.expm1(power), size) / mass
            )  # exact for a tiny aversion
            logs = np.where(lost > -0.5, np.log1p(lost), np.log(np.bincount(parent, weight, size) / mass))
            return np.asarray(height), np.asarray(weight), np.where(mass > 0, -logs / aversion, 0.0)

    def worst_law(self, values: Floats, probability: Floats, parent: Ints) -> tuple[Floats, Floats]:
        height, weight, measure = self._tilted(values, probability, parent)
        law = weight / np.bincount(parent, weight)[parent]
        return law, measure - np.bincount(parent, law * np.where(law > 0, height, 0.0), len(measure))

    def value(self, values: Floats, probability: Floats, parent: Ints, size: int) -> Floats:
        """From the mean, where `worst_law` works from the least."""
        mean, aversion = np.bincount(parent, probability * values, size), self.arguments[0]
        power = aversion[parent] * (mean[parent] - values)
        shift = (by_segment(np.maximum, power, parent, size) - _LARGEST_POWER).clip(0)
        excess = np.bincount(parent, probability * np.expm1(power - shift[parent]), size)
        return np.asarray(mean - (shift + np.log1p(excess)) / aversion)

    def in_units(self, money: float) -> Self:
        return self.mapped(lambda aversion: aversion * money)


# By the word after `risk`.
MEASURES: dict[str, type[RiskMeasure]] = {"cvar": CVaR, "worst": Worst, "entropic": Entropic}
