"""Rounds of both bounds. New points are the children whose gaps count most at the root."""

from __future__ import annotations

import math

import numpy as np

from mdsl.beliefs.world_tables import Tables
from mdsl.ir.arrays import Floats, Ints, distinct
from mdsl.methods.points.lower import Lower
from mdsl.methods.points.upper import Upper
from mdsl.runtime.settings import Progress, Settings

_GROWTH, _LEAST_NEW, _STEPS = 0.12, 12, 3  # of the points in a step, and the steps of a round
_MIXED = 4  # children that are mixed anew in a step, for each new point
_EXACT_WORK, _PATIENCE, _STUCK = (
    3.0,
    30.0,
    0.8,
)  # seconds; and the share of the gap that twice the work leaves
_MOST_NUMBERS = 60_000_000  # of the children


class Search:
    """`lower.best` and `bound` are true at any time."""

    def __init__(self, tables: Tables, settings: Settings) -> None:
        self._tables, self._settings, self.bound = tables, settings, math.inf
        self.lower = Lower(tables, settings.budget)

    def run(self) -> bool:
        """Whether the gap has closed as far as a proof asks."""
        tables, settings, lower, budget = self._tables, self._settings, self.lower, self._settings.budget
        began = last = budget.spent
        upper, course = Upper(tables, budget), list[tuple[float, float]]()
        self._note(upper)
        sweeps = int(np.clip(3 * tables.life, 20, 1000))
        weight: Floats = np.ones(len(upper.value))
        while True:
            end = 2 * budget.spent - last  # the policy gets as much work as the bound had
            while True:
                floor, taken, gain = lower.improve(upper.points, upper.children, weight, self._gap / 100)
                if gain <= self._gap / 100 or budget.spent >= end:
                    break
            last = budget.spent
            upper.settle(self._gap / 20 / tables.life, sweeps)
            self._note(upper)
            work, size = budget.spent - began, abs(lower.value)
            if self._gap <= settings.gap * size + 1e-12 * np.abs(tables.reward).max():
                return True
            is_stuck = any(2 * then <= work and self._gap > _STUCK * gap for then, gap in course)
            is_enough = self._gap <= settings.sampled_gap * size or (is_stuck and work > _PATIENCE)
            is_full = upper.children.beliefs.weight.size > _MOST_NUMBERS and len(course) > 3
            if (is_enough and work > _EXACT_WORK) or is_full:
                return False
            course.append((work, self._gap))
            for _ in range(_STEPS):
                floor = np.append(floor, lower.at(upper.children.beliefs.take(slice(len(floor), None)))[0])
                taken = np.append(taken, upper.taken[len(taken) :])
                flow = upper.flows(upper.taken, sweeps) + upper.flows(taken, sweeps)
                self._grow(upper, flow, floor)
                upper.settle(self._gap / 20 / tables.life, sweeps)
                self._note(upper)
            weight = (
                np.bincount(upper.children.parent[: len(flow)], flow, len(upper.value)).astype(np.float64)
                + 1e-9
            )
            weight[upper.root] = max(1.0, weight[upper.root])

    @property
    def _gap(self) -> float:
        return max(0.0, self.bound - self.lower.value)

    def _note(self, upper: Upper) -> None:
        self.bound = min(self.bound, float(upper.value[upper.root]))
        self._settings.progress(Progress("points", incumbent=self.lower.value, bound=self.bound))

    def _grow(self, upper: Upper, flow: Floats, floor: Floats) -> None:
        count = int(_LEAST_NEW + _GROWTH * len(upper.value))

        def leading(most: int) -> Ints:
            score = flow * (upper.ahead - floor) * (upper.share < 1 - 1e-9)
            found = np.flatnonzero(score > 0)
            return found[np.argsort(-score[found], kind="stable")[:most]]

        upper.mix_anew(leading(_MIXED * count))
        upper.settle(math.inf, 1)
        beliefs = upper.children.beliefs.take(chosen := leading(count))
        first, twin = distinct(len(chosen), [beliefs.place, beliefs.weight.T])
        upper.mixed[chosen], upper.share[chosen], known = len(upper.value) + twin, 1.0, len(flow)
        upper.add(beliefs.take(first), upper.ahead[chosen[first]])
        new = np.arange(known, len(upper.share))
        upper.mix_anew(new[np.argsort(-upper.children.mass[new], kind="stable")[: 2 * _MIXED * count]])
