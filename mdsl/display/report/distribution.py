"""Distributions, as a report sums them up.

The total from a node on is its reward plus the discounted total from a random child on. So one backward pass
gives its exact mean and, by the law of total variance, its variance.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mdsl.ir.arrays import Floats
from mdsl.policy.simulation import cumulative, drawn_totals, exact_totals
from mdsl.policy.tables.policy_graph import PolicyGraph

_STEPS = 6_000_000  # of all simulated paths together
_ROUNDING, _NO_LOSS = 1e-12, 1e-9
_FADED, _MOST_STAGES = 1e-5, 10_000
_PATHS = (1_000, 100_000)
_SETTLED, _LOOK = 1e-6, 50  # a share of the variance, and the stages between tests for it
_FEW_OUTCOMES = 8  # up to so many, to pass them one by one is quicker than to search


class _Moments(NamedTuple):
    """[node] of the total from there on."""

    mean: Floats
    variance: Floats


@dataclass(frozen=True)
class Distribution:
    values: Floats  # sorted
    chances: Floats  # they add up to 1

    @staticmethod
    def of(values: Floats, weights: Floats) -> Distribution:
        order, total = np.argsort(values), weights.sum()
        return Distribution(
            values[order], weights[order] / total if total else np.full(len(order), 1 / len(order))
        )

    @property
    def mean(self) -> float:
        return float(np.clip(self.values @ self.chances, self.values[0], self.values[-1]))

    def quantiles(self, shares: Sequence[float]) -> Floats:
        """For each share, the least value that has at least that share at or below it."""
        position = np.searchsorted(np.cumsum(self.chances), np.array(shares) - 1e-10)
        return np.asarray(self.values.take(position, mode="clip"))

    def beyond_zero(self, sign: int) -> tuple[float, float]:
        """The chance of a value with this sign, and the mean size of those. Rounding error counts as 0."""
        own = sign * self.values > _NO_LOSS * np.abs(self.values).max()
        chance = float(self.chances[own].sum())
        return min(chance, 1.0), float(
            sign * self.values[own] @ self.chances[own] / chance
        ) if chance else 0.0


@dataclass(frozen=True)
class Totals:
    """The sum of the discounted rewards along a path of a policy."""

    spread: Distribution
    mean: float
    deviation: float
    drawn: int | None  # the paths behind `spread`, unless it is exact
    stages: int  # after which a path is cut short, if it has no end


def totals_of(graph: PolicyGraph) -> Totals:
    whole = graph.summed_up(_fading_stage(graph)) if graph.endless else graph
    onward, drawn = _onward(whole), None
    mean, deviation = _of_root(onward)
    if (exact := exact_totals(whole)) is not None:
        spread = Distribution.of(*exact)
    else:
        drawn = int(np.clip(_STEPS // len(whole.levels) // 1000 * 1000, *_PATHS))
        values = (
            _quick_totals(whole, drawn, onward) if graph.hidden is None else drawn_totals(whole, drawn, 0)
        )
        spread = Distribution.of(values, np.ones(drawn))
    if graph.hidden is not None:  # the nodes have only the mean of each reward
        deviation = float(spread.values.std())
    return Totals(spread, mean, deviation, graph.paths or drawn, len(whole.levels))


def _fading_stage(graph: PolicyGraph) -> int:
    """For a policy with no end: a stage whose mean discount is too small to show in a total."""
    last = graph.levels[-1]
    edges, parent, stage = last.edges, last.edges.owner, len(graph.levels)
    left, most = np.ones(last.size), stage + min(_MOST_STAGES, _STEPS * 20 // len(parent))
    while left.max() > _FADED and stage < most:
        left = np.bincount(parent, edges.probability * edges.discount * left[edges.child]).astype(np.float64)
        stage += 1
    return stage + 1


def moments(graph: PolicyGraph) -> tuple[float, float]:
    """The exact mean and standard deviation."""
    return _of_root(_onward(graph))


def _of_root(onward: list[_Moments]) -> tuple[float, float]:
    mean, deviation = float(onward[0].mean[0]), math.sqrt(onward[0].variance[0])
    return mean, deviation if deviation > _ROUNDING * abs(mean) else 0.0


def _onward(graph: PolicyGraph) -> list[_Moments]:
    """By stage."""
    mean, variance, edges, parent, found = np.zeros(0), np.zeros(0), None, np.zeros(0, np.int64), []
    for level in reversed(graph.levels):
        if level.edges is not edges:
            edges, parent = level.edges, level.edges.owner
        worth = edges.discount * mean[edges.child]
        ahead = np.bincount(parent, edges.probability * worth, level.size)
        squares = (worth - ahead[parent]) ** 2 + edges.discount**2 * variance[edges.child]
        mean = level.reward + ahead
        variance = np.bincount(parent, edges.probability * squares, level.size).astype(np.float64, copy=False)
        found.append(_Moments(mean, variance))
    return found[::-1]


def _quick_totals(graph: PolicyGraph, count: int, onward: list[_Moments]) -> Floats:
    """As `drawn_totals`, with cheaper random numbers. All policies meet the same ones, to compare well.

    Once the discount has left next to no variance in what follows, the paths count that at its mean.
    """
    random, edges = np.random.default_rng(0), None
    ended: list[Floats] = []
    node, total, discount = np.zeros(count, np.int64), np.zeros(count), np.ones(count)
    little = _SETTLED * onward[0].variance[0]
    for depth, (level, ahead) in enumerate(zip(graph.levels, onward, strict=True)):
        if depth % _LOOK == _LOOK - 1 and (discount**2 * ahead.variance[node] <= little).all():
            return np.concatenate([*ended, total + discount * ahead.mean[node]])
        if level.edges is not edges:
            edges, counts, parent = level.edges, level.edges.fans, level.edges.owner
            ends, widest, sums = not counts.all(), int(counts.max()), cumulative(edges.probability)
            upto = sums[1:] - sums[edges.starts[parent]]  # [edge] the chance of it or an earlier outcome
            upto[edges.starts[1:][counts > 0] - 1] = 1.0
            places = parent + np.minimum(upto, 1.0)
        total += discount * level.reward.take(node)
        if ends:
            going = counts[node] > 0
            ended.append(total[~going])
            node, total, discount = node[going], total[going], discount[going]
        chance = random.random(len(node))
        if widest <= _FEW_OUTCOMES:
            edge = edges.starts.take(node)
            for _ in range(widest - 1):
                edge += upto.take(edge) <= chance
        else:
            edge = np.minimum(places.searchsorted(node + chance, side="right"), edges.starts[node + 1] - 1)
        node = edges.child.take(edge)
        discount *= edges.discount.take(edge)
    return np.concatenate(ended)
