"""The merged graph unfolded into trees, in which every node has one history."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import TypeAlias

import numpy as np

from mdsl.ir.arrays import Bools, Floats, Ints, by_segment, pick, rows_of, runs, spans, starts_of
from mdsl.ir.plans.plan import Plan, PlanStage
from mdsl.ir.risk import RiskMeasure
from mdsl.kernels.batch import Batch
from mdsl.kernels.stages import Stage
from mdsl.runtime.clock import Clock


@dataclass(frozen=True)
class ForestStage:
    """The nodes of a forest at one stage, sorted by parent and outcome, and their pairs, sorted by node."""

    stage: Stage
    source: Ints  # [node] in the stage
    parent: Ints  # [node] a pair of the level above
    probability: Floats  # [node] given that pair
    discount: Floats  # [node]
    node: Ints  # [pair]
    combination: Ints  # [pair]
    lower: Floats  # [pair or 1, variable] what holds wherever the policy takes the pair
    upper: Floats

    @cached_property
    def batch(self) -> Batch:
        """The pairs' problems as written."""
        return self.stage.batch(self.source[self.node], self.combination)

    @cached_property
    def options(self) -> Ints:
        """[node] how many pairs it has."""
        return np.bincount(self.node, minlength=len(self.source))

    @cached_property
    def has_choice(self) -> Bools:
        """[pair] its node has others."""
        return self.options[self.node] > 1

    def at_pairs(self, array: Floats) -> Floats:
        """[pair] from [node of the stage, combination]."""
        return np.broadcast_to(pick(array, self.source[self.node], self.combination), self.node.shape)

    @property
    def risk(self) -> RiskMeasure:
        """Of each pair."""
        return self.stage.problems.risk.at(self.source[self.node], self.combination)


@dataclass(frozen=True)
class Forest:
    levels: list[ForestStage]
    lower: Floats  # [root, state] the state that enters each root
    upper: Floats

    @property
    def has_choice(self) -> bool:
        return any(level.has_choice.any() for level in self.levels)

    @cached_property
    def has_risk(self) -> bool:
        return not all(level.stage.problems.risk.is_mean for level in self.levels)

    @property
    def has_across(self) -> bool:
        return any(level.stage.layout.across for level in self.levels)

    @cached_property
    def node_probabilities(self) -> list[Floats]:
        """Per level [node]: from the root, given the choices that lead there."""
        found = [self.levels[0].probability]
        for above, level in pairwise(self.levels):
            found.append(found[-1][above.node[level.parent]] * level.probability)
        return found

    @cached_property
    def pair_probabilities(self) -> list[Floats]:
        return [own[level.node] for level, own in zip(self.levels, self.node_probabilities, strict=True)]

    @cached_property
    def sure(self) -> list[Bools]:
        """Per level [pair]: every policy takes it."""
        found = [~self.levels[0].has_choice]
        for level in self.levels[1:]:
            found.append(found[-1][level.parent[level.node]] & ~level.has_choice)
        return found

    @property
    def least_weight(self) -> float:
        """Of a node in its parent's value."""
        return min(float((level.probability * level.discount).min(initial=1)) for level in self.levels)

    @cached_property
    def unread(self) -> list[Bools]:
        """Per level [node, state]: neither the node nor any below it has a coefficient on that variable."""
        found: list[Bools] = []
        for level, below in zip(self.levels[::-1], [None, *self.levels[:0:-1]], strict=True):
            stage, batch = level.stage, level.batch
            if not len(stage.state):
                found.append(np.zeros((len(level.source), 0), np.bool_))
                continue
            read = np.broadcast_to(batch.reads(), (len(level.node), batch.width)).copy()
            if below is not None:
                read[:, stage.passed_on] |= any_of(~found[-1], below.parent, len(read))
            found.append(~any_of(read[:, stage.width :], level.node, len(level.source)))
        return found[::-1]

    @cached_property
    def money(self) -> float:
        """A unit for columns that hold values: 1, unless the usual reward is far from that."""
        problems = [level.stage.problems for level in self.levels]
        sizes = np.abs(np.concatenate([a.ravel() for p in problems for a in (p.q, p.r, p.r_earlier.values)]))
        sizes = sizes[(sizes > 0) & (sizes < np.inf)]
        power = round(float(np.median(np.log10(sizes)))) if len(sizes) else 0
        return 1.0 if -3 < power < 4 else 10.0**power


def any_of(holds: Bools, owner: Ints, size: int) -> Bools:
    """From [item, k] to [owner, k]. `owner` is sorted."""
    return by_segment(np.maximum, holds.T.astype(np.float64), owner, size).T > 0


Taken: TypeAlias = list[tuple[Ints, Floats]]  # per level: each node's pair, and its x [node, column]


def unfold(stages: Sequence[Stage], roots: Ints, state: Floats, clock: Clock) -> Forest:
    """The trees under some nodes of the first of `stages`, each with a given state [root, state]."""
    levels: list[ForestStage] = []
    source = roots
    parent = np.arange(len(roots))
    probability = np.ones(len(roots))
    discount = np.ones(len(roots))
    for stage in stages:
        clock.check()
        node, combination = np.nonzero(stage.alive[source])
        free = np.full((1, stage.width + len(stage.state)), np.inf)
        levels.append(
            ForestStage(stage, source, parent, probability, discount, node, combination, -free, free)
        )
        edges, (edge, parent) = stage.futures, stage.leaving(source[node], combination)
        if not len(edge):
            break
        source, probability, discount = edges.child[edge], edges.probability[edge], edges.discount[edge]
    return Forest(levels, state, state)


def without(forest: Forest, dead: Sequence[Bools]) -> Forest:
    """Drop the `dead` pairs [level][pair], those that lead to a node with none left, and all below."""
    dead = [mask.copy() for mask in dead]
    for depth in range(len(dead) - 1, 0, -1):
        level = forest.levels[depth]
        stuck = np.bincount(level.node[~dead[depth]], minlength=len(level.source)) == 0
        dead[depth - 1][level.parent[stuck]] = True
    if not any(mask.any() for mask in dead):
        return forest
    levels, kept = [], np.ones(len(forest.lower), np.bool_)
    for level, gone in zip(forest.levels, dead, strict=True):
        nodes = np.flatnonzero(kept[level.parent])
        if not len(nodes):
            break
        parent, kept = (np.cumsum(kept) - 1)[level.parent[nodes]], kept[level.parent][level.node] & ~gone
        pairs = np.flatnonzero(kept)
        levels.append(
            ForestStage(
                level.stage,
                level.source[nodes],
                parent,
                level.probability[nodes],
                level.discount[nodes],
                np.searchsorted(nodes, level.node[pairs]),
                level.combination[pairs],
                rows_of(level.lower, pairs),
                rows_of(level.upper, pairs),
            )
        )
    return replace(forest, levels=levels)


def plan_of(forest: Forest, taken: Taken) -> Plan:
    """A point for every node, reached or not."""
    plan = []
    for depth, (level, (pair, x)) in enumerate(zip(forest.levels, taken, strict=True)):
        below = forest.levels[depth + 1].parent if depth + 1 < len(taken) else np.zeros(0, np.int64)
        first, fans = spans(below, pair)
        plan.append(PlanStage(level.combination[pair], x, starts_of(fans), runs(first, fans)))
    return plan


def likeliest(level: ForestStage, share: Floats) -> Ints:
    """[node] its pair with the greatest share."""
    return np.lexsort((-share, level.node))[starts_of(level.options)[:-1]]
