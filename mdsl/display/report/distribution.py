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

from mdsl.ir.arrays import Floats, Ints
from mdsl.ir.graph.endings import damped_chain
from mdsl.ir.graph.futures import Futures
from mdsl.limits import Limits
from mdsl.policy.forms.listed import ListedPolicy
from mdsl.policy.simulation import DrawnPaths, exact_totals
from mdsl.policy.tables.policy_graph import PolicyGraph, PolicyStage
from mdsl.policy.walk import Step, TreeDraws, walk
from mdsl.runtime.clock import checkpoint

_STEPS = 6_000_000  # of all simulated paths together
_NO_SPREAD, _NO_LOSS = 1e-12, 1e-9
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
        policy = ListedPolicy.stored(whole, Limits())
        if graph.hidden is None:
            values = _quick_totals(policy, drawn, onward)
        else:
            values = DrawnPaths(policy, drawn, 0, len(whole.levels), with_values=False).totals
        spread = Distribution.of(values, np.ones(drawn))
    if graph.hidden is not None:  # the nodes have only the mean of each reward
        deviation = float(spread.values.std())
    return Totals(spread, mean, deviation, graph.paths or drawn, len(whole.levels))


def _fading_stage(graph: PolicyGraph) -> int:
    """For a policy with no end: a stage whose mean discount is too small to show in a total."""
    last = graph.levels[-1]
    edges, parent, stage = damped_chain(last.edges, last.reward), last.edges.owner, len(graph.levels)
    left, most = np.ones(last.size), stage + min(_MOST_STAGES, _STEPS * 20 // len(parent))
    while left.max() > _FADED and stage < most:
        left = np.bincount(parent, edges.probability * edges.discount * left[edges.child]).astype(np.float64)
        stage += 1
    return stage + 1


def _of_root(onward: list[_Moments]) -> tuple[float, float]:
    mean, deviation = float(onward[0].mean[0]), math.sqrt(onward[0].variance[0])
    return mean, deviation if deviation > _NO_SPREAD * abs(mean) else 0.0


def _onward(graph: PolicyGraph) -> list[_Moments]:
    """By stage."""
    mean, variance, edges, parent, found = np.zeros(0), np.zeros(0), None, np.zeros(0, np.int64), []
    for level in reversed(graph.levels):
        checkpoint()
        if level.edges is not edges:
            edges, parent = level.edges, level.edges.owner
        worth = edges.discount * mean[edges.child]
        ahead = np.bincount(parent, edges.probability * worth, level.size)
        squares = (worth - ahead[parent]) ** 2 + edges.discount**2 * variance[edges.child]
        mean = level.reward + ahead
        variance = np.bincount(parent, edges.probability * squares, level.size).astype(np.float64, copy=False)
        found.append(_Moments(mean, variance))
    return found[::-1]


class _QuickDraws(TreeDraws[PolicyStage]):
    """With cheaper random numbers. All policies meet the same ones, to compare well."""

    def __init__(self) -> None:
        self._random = np.random.default_rng(0)
        self._futures: Futures | None = None

    def edges(self, step: Step[PolicyStage], futures: Futures, future: Ints) -> tuple[Ints, float]:
        if futures is not self._futures:
            self._futures, owner, sums = futures, futures.owner, futures.cumulative
            self._upto = sums[1:] - sums[futures.starts[owner]]  # [edge] the chance of it or an earlier one
            self._upto[futures.starts[1:][futures.fans > 0] - 1] = 1.0
            self._places, self._widest = owner + np.minimum(self._upto, 1.0), int(futures.fans.max())
        chance = self._random.random(len(future))
        if self._widest > _FEW_OUTCOMES:
            return np.minimum(
                self._places.searchsorted(future + chance, "right"), futures.starts[future + 1] - 1
            ), 1.0
        edge = futures.starts.take(future)
        for _ in range(self._widest - 1):
            edge += self._upto.take(edge) <= chance
        return edge, 1.0


def _quick_totals(policy: ListedPolicy, count: int, onward: list[_Moments]) -> Floats:
    """Once the discount has left next to no variance in what follows, the paths count that at its mean."""
    totals, little = np.zeros(count), _SETTLED * onward[0].variance[0]
    for step, ahead in zip(walk(policy, _QuickDraws(), count), onward, strict=False):
        checkpoint()
        settled = step.stage % _LOOK == 0 and (step.weight**2 * ahead.variance[step.point] <= little).all()
        going = slice(None) if len(step.path) == count else step.path
        totals[going] += step.weight * (ahead.mean if settled else step.decisions.reward).take(step.point)
        if settled:
            break
    return totals
