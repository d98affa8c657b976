"""A policy as a method returns it, and as the check hands it on."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np

from mdsl.ir.arrays import Bits, Floats, Ints, runs, starts_of
from mdsl.ir.graph.futures import Futures
from mdsl.ir.nodes.tree import Block, Branches

NOT_FOLLOWED = -1  # in place of a successor, in a plan of sampled paths
_Z = 1.96  # of a 95% interval


@dataclass(frozen=True)
class PlanStage:
    """The points of a plan at one stage. A point may serve many nodes of the tree.

    Outcome k of the combination chosen at point p leads to point `successor[starts[p] + k]`
    of the next stage. A leaf has no successors. Points with the same future may share their list of them.
    """

    combination: Ints  # [point]
    x: Floats  # [point, column]
    offsets: Ints  # [list + 1] in `targets`
    targets: Ints  # the lists of successors, one after another
    shared: Ints | None = None  # [point] its list; None if point p has list p

    def lists(self, points: Ints) -> Ints:
        return points if self.shared is None else self.shared[points]

    def fans(self, points: Ints) -> Ints:
        lists = self.lists(points)
        return np.asarray(self.offsets[1:].take(lists) - self.offsets.take(lists))

    @cached_property
    def starts(self) -> Ints:
        """[point + 1]"""
        return self.offsets if self.shared is None else starts_of(self.fans(np.arange(len(self.x))))

    @cached_property
    def successor(self) -> Ints:
        """[edge]"""
        if self.shared is None:
            return self.targets
        return self.targets[runs(self.offsets[self.shared], np.diff(self.starts))]


# Per stage; point 0 of the first is the root's. In a tree with no end, the last leads to its own points.
Plan: TypeAlias = list[PlanStage]


def lone_point(combination: int, x: Floats) -> PlanStage:
    """One decision, which leads nowhere."""
    return PlanStage(np.array([combination]), x[None], np.zeros(2, np.int64), np.zeros(0, np.int64))


@dataclass(frozen=True)
class Onward:
    """Where some nodes lead, each under one combination. A leaf has a future with no edges."""

    combination: Ints  # [node]
    futures: Futures  # node k is pair k
    children: Block

    @cached_property
    def branches(self) -> Branches:
        nodes = np.arange(len(self.combination))
        return self.futures.branches(self.futures.of_pair, nodes, self.combination, self.children)


@dataclass(frozen=True)
class WalkedStage:
    """The decisions of some paths at one stage, in a tree that lists nothing. The root has one for all."""

    chosen: Floats  # [choice, path]
    x: Floats  # [path, column]
    reward: Floats  # [path] to be maximised
    keys: Bits  # [path] by which its next node is drawn


@dataclass(frozen=True)
class Estimate:
    """The mean total of a policy on sampled paths, with its 95% interval. Values are to be maximised."""

    mean: float
    low: float
    high: float
    count: int  # of paths
    is_objective: bool  # False under `risk`, whose nested value no simulation gives
    paths: Plan  # the decisions along them
    rewards: float  # summed over the points of all paths, for the check
    other_paths: tuple[Plan, ...] = ()  # where they were simulated in several lots
    walks: tuple[list[WalkedStage], ...] = ()  # in place of those: then `paths` has only the root


def interval(totals: Floats) -> tuple[float, float]:
    """95% for their mean. Losses are skewed, so the side of the long tail is widened (Johnson, 1978)."""
    count, mean = len(totals), float(totals.mean())
    error = float(totals.std(ddof=1)) / count**0.5
    if not error:
        return mean, mean
    skew = float(((totals - mean) ** 3).mean()) / (error * count**0.5) ** 3
    shift, half = error * skew * (2 * _Z**2 + 1) / (6 * count**0.5), error * (_Z + 2.4 / count)
    return mean - half + min(0.0, 2 * shift), mean + half + max(0.0, 2 * shift)


@dataclass(frozen=True)
class Visited:
    """The nodes that a checked plan reaches at one stage. Rewards and values are to be maximised."""

    block: Block
    combination: Ints  # [node]
    x: Floats  # [node, column]
    reward: Floats  # [node]
    value: Floats  # [node] the reward plus the weighed, discounted values of the children
    gross: Floats  # [node] as `value`, but with no term negative: the scale of its rounding error
    onward: Onward | Branches | None  # of the chosen combinations; `child` counts in the next stage's nodes

    @property
    def branches(self) -> Branches | None:
        return self.onward.branches if isinstance(self.onward, Onward) else self.onward


Trace: TypeAlias = list[Visited]  # per stage
