"""The totals of a policy's paths: drawn at random, or all of them where they are few."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from mdsl.evaluation.hidden.beliefs import BeliefTree
from mdsl.ir.arrays import Floats, distinct
from mdsl.ir.nodes.problems import TotalRisk
from mdsl.ir.nodes.views import unviewed
from mdsl.policy.protocol import Decides
from mdsl.policy.tables.hidden_paths import HiddenPaths
from mdsl.policy.tables.policy_graph import PolicyGraph
from mdsl.policy.tables.policy_table import PolicyTable, path_table
from mdsl.policy.walk import Step, TreeDraws, walk
from mdsl.runtime.clock import checkpoint

_EXACT_STEPS = 4_000_000
_FIRST_PATHS, _MOST_LOTS, _WORK = 100, 20, 2.0  # for a mean and a tail; seconds as a `Budget` counts them


class DrawnPaths:
    """Arrays are [path, stage]. `nodes` are numbered as in `graph`."""

    def __init__(self, policy: Decides, count: int, seed: int, stages: int, with_values: bool = True) -> None:
        self._policy, self._steps, first = policy, list[Step[Any]](), 0
        self.nodes, self.totals = np.full((count, stages), -1, order="F"), np.zeros(count)
        self._discounts = np.zeros_like(self.nodes, np.float64)
        graph = policy.graph if policy.listed else None
        draws: TreeDraws[Any] = TreeDraws(seed)
        for depth, step in enumerate(walk(policy, draws, count, stages)):
            checkpoint()
            if graph is None:
                self._steps.append(step)
            else:
                first = int(graph.first_ids[graph.depth_of(step.stage)])
            self.nodes[step.path, depth], self._discounts[step.path, depth] = first + step.point, step.weight
            self.totals[step.path] += step.weight * step.decisions.reward[step.point]
            first += len(step.decisions.reward)
        self.hidden: HiddenPaths | None = None
        has_beliefs = (
            graph.hidden if graph else policy.has_model and isinstance(unviewed(policy.tree), BeliefTree)
        )
        if has_beliefs and self.graph.hidden is not None:
            depths = np.minimum(np.arange(stages), len(self.graph.levels) - 1)
            self.hidden = self.graph.hidden.drawn(
                self.nodes - self.graph.first_ids[depths], seed, with_values
            )
            self.totals += (self._discounts * self.hidden.surprise).sum(axis=1)

    @property
    def lack_hidden_laws(self) -> bool:
        """Whether the policy has posteriors, but no model to draw the hidden values from."""
        levels = self.graph.levels if self._policy.listed and self.hidden is None else []
        return any(name.is_posterior for level in levels for name in level.names)

    @cached_property
    def graph(self) -> PolicyGraph:
        return self._policy.graph if self._policy.listed else self._policy.graph_along(self._steps)

    def table(self) -> PolicyTable:
        return path_table(self.graph, self.nodes, self._discounts, self.hidden, self._policy.limits)


def mean_and_tail(policy: Decides, risk: TotalRisk) -> dict[str, float]:
    """As in `Solution.total`."""
    if policy.listed and (exact := exact_totals(policy.graph)):
        (mean, tail, _), paths = risk.figures(*exact), 0
    else:
        began, stages, paths = policy.work, policy.path_length, _FIRST_PATHS
        totals = DrawnPaths(policy, paths, 0, stages, with_values=False).totals
        lots = min(_WORK / max(policy.work - began, 1e-9), _MOST_LOTS)
        if lots > 2:
            paths *= int(lots)
            totals = DrawnPaths(policy, paths, 0, stages, with_values=False).totals
        mean, tail, _ = risk.figures(totals)
    return {"mean": mean, "tail": tail, "share": risk.tail, "paths": paths}


def exact_totals(graph: PolicyGraph) -> tuple[Floats, Floats] | None:
    """Sums of discounted rewards and their probabilities, or None if they cannot all be listed.

    Paths merge where node, total and discount agree, which leaves the distribution exact.
    """
    if graph.hidden is not None:
        return None
    chance: Floats
    node, total, discount, chance = np.zeros(1, np.int64), np.zeros(1), np.ones(1), np.ones(1)
    totals, chances, room = [], [], _EXACT_STEPS + min(int(graph.first_ids[-1]), 10 * _EXACT_STEPS)
    for stage, level in enumerate(graph.levels, 1):
        checkpoint()
        if len(node) > level.size:  # paths have met
            first, group = distinct(len(node), [node, total, discount])
            node, total, discount = node[first], total[first], discount[first]
            chance = np.bincount(group, chance).astype(np.float64)
        total, counts = total + discount * level.reward[node], level.edges.fans[node]
        totals.append(total[counts == 0])
        chances.append(chance[counts == 0])
        # Paths seldom become fewer, so a long horizon shows early that they are too many.
        if (room := room - (steps := int(counts.sum()))) < steps * ((len(graph.levels) - stage) // 20):
            return None
        edges, (edge, source) = level.edges, level.edges.edges(node)
        node, total = edges.child[edge], total[source]
        discount, chance = discount[source] * edges.discount[edge], chance[source] * edges.probability[edge]
    return np.concatenate(totals), np.concatenate(chances)
