"""EVPI and VSS of a model with no choices (Birge and Louveaux, Introduction to Stochastic Programming).

With RP the optimum, EVPI = WS - RP and VSS = RP - EEV. WS is the mean optimum of the scenarios, each known
from the start. EEV is the optimum with the root fixed at what is best for each stage's mean numbers.
Values are to be maximised, so EEV <= RP <= WS.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from mdsl.analysis.compare.adapting import has_choices
from mdsl.analysis.compare.difference import NoFigure, Optimum
from mdsl.analysis.compare.scenario_fan import ScenarioFan, with_numbers
from mdsl.checking.plans import check
from mdsl.evaluation.hidden.beliefs import BeliefTree
from mdsl.ir.arrays import Floats, Ints, runs, slices
from mdsl.ir.graph.merging import scan
from mdsl.ir.nodes.problems import Problems
from mdsl.ir.nodes.tree import Tree
from mdsl.ir.nodes.views import FixedRoot, unviewed
from mdsl.ir.plans.levels import first_across
from mdsl.kernels.stages import Stage, stages_of
from mdsl.limits import format_count
from mdsl.methods.auto import solved
from mdsl.runtime.settings import Settings

_MOST_SCENARIOS = 100_000
_COLUMNS_AT_ONCE = 4_000  # linear scenarios share a program, as setting one up costs more than solving it


class ReferenceProblems:
    """WS and EEV of a model whose `optimum` is known."""

    def __init__(self, tree: Tree, optimum: Optimum, coupled: bool, method: str, settings: Settings) -> None:
        self.tree, self.optimum, self.coupled = tree, optimum, coupled
        self.method, self.settings = method, settings
        self.direct = replace(settings, formulation="hull")

    def wait_and_see(self) -> Optimum:
        """The mean optimum of the scenarios, each known from the start."""
        if not self._graph:
            return self.optimum
        numbers = [stage.problems for stage in self._graph]
        nodes, discounts, probability = _scenarios(self._graph)
        integer = any(stage.layout.integer.any() for stage in self._graph)
        total = 0.0
        for part in slices(len(nodes), 1 if integer else _COLUMNS_AT_ONCE // max(1, self.tree.first_ids[-1])):
            share = float(probability[part].sum())
            scenarios = ScenarioFan(
                self.tree, numbers, nodes[part], discounts[part], probability[part] / share
            )
            outcome = solved(scenarios, "monolithic", self.direct)
            if outcome.status != "optimal":
                raise NoFigure(f"a scenario is {outcome.status} when it is known from the start")
            total += share * outcome.objective
        return Optimum(total)

    def eev(self) -> Optimum:
        """The optimum once the root does what is best if every stage's numbers are their means."""
        if not self._graph:
            return self.optimum
        means = _means(self.tree, self._graph)
        outcome = solved(means, "monolithic", self.direct)
        if outcome.plan is None:
            raise NoFigure(f"the problem with mean numbers is {outcome.status}")
        x = check(means, outcome.plan, self.settings.clock)[1].x[0]  # exactly on its bounds and integers
        x[len(self.tree.layout(1).variables) :] = np.nan
        outcome = solved(FixedRoot(self.tree, np.ones(1, np.bool_), x), self.method, self.settings)
        if (found := Optimum.needed(outcome)) is None:
            raise NoFigure("the first decision that is best for mean numbers is infeasible in some scenario")
        return found

    @cached_property
    def _graph(self) -> list[Stage]:
        """Empty if C = 0: no decision then touches another node, so WS = RP = EEV."""
        tree, limits, clock = self.tree, self.settings.limits, self.settings.clock
        if has_choices(tree):
            raise NoFigure("the model has choices, so its scenarios are not fixed")
        if tree.cycle is not None and self.coupled:
            raise NoFigure("the model has no end, so its scenarios cannot be listed")
        if isinstance(unviewed(tree), BeliefTree):
            raise NoFigure("the model has hidden draws, so no node knows its scenario")
        if across := first_across(tree):
            raise NoFigure(f"`{across.group.name}` binds scenarios together, so none can be solved alone")
        graph = stages_of(tree, limits, clock) if self.coupled else []
        found = (stage.problems for stage in graph) if graph else (p for _, p in scan(tree, limits, clock))
        if tree.layout(1).total_risk or any(map(_has_risk, found)):
            raise NoFigure("with `risk` the objective is not a mean over scenarios")
        return graph


def _has_risk(problems: Problems) -> bool:
    return bool((problems.risk.is_averse & ~problems.leaf[:, None]).any())


def _scenarios(graph: Sequence[Stage]) -> tuple[Ints, Floats, Floats]:
    """Every path from the root to a leaf: its nodes and discounts [path, stage], and its probability."""
    _require_few(graph)
    node, probability = np.zeros(1, np.int64), np.ones(1)
    steps = [(node, node, probability)]  # per stage and path so far: the path before, the node, the discount
    for stage in graph[:-1]:
        futures = stage.futures
        future = np.where(node < 0, futures.size - 1, futures.of_pair[node, 0])
        first, counts = futures.starts[future], futures.fans[future]
        kept = np.maximum(counts, 1)  # a path that has ended stays as it is
        before = np.repeat(np.arange(len(node)), kept)
        going = counts[before] > 0
        edge = np.where(going, runs(first, kept), 0)
        node = np.where(going, futures.child[edge], -1)
        probability = probability[before] * np.where(going, futures.probability[edge], 1.0)
        steps.append((before, node, futures.discount[edge]))
    path = np.flatnonzero(probability > 0)  # a product may be too small for a float
    nodes, discounts = np.empty((len(path), len(graph)), np.int64), np.empty((len(path), len(graph)))
    for depth, (before, node, discount) in reversed(list(enumerate(steps))):
        nodes[:, depth], discounts[:, depth], path = node[path], discount[path], before[path]
    return nodes, discounts, probability[probability > 0]


def _require_few(graph: Sequence[Stage]) -> None:
    paths = np.ones(graph[-1].block.size)
    for stage in graph[-2::-1]:
        futures = stage.futures
        paths = np.bincount(futures.owner, paths[futures.child], futures.size)[futures.of_pair[:, 0]].clip(
            1, 1e300
        )
    if paths[0] > _MOST_SCENARIOS:
        count = format_count(paths[0]) if paths[0] < 1e300 else "over 10^300"
        raise NoFigure(f"there are {count} scenarios, and at most {_MOST_SCENARIOS:,} are solved")


def _means(tree: Tree, graph: Sequence[Stage]) -> ScenarioFan:
    numbers, discounts, probability = [], [1.0], np.ones(1)
    for stage in graph:
        found, futures = stage.problems, stage.futures
        if stage.children is not None and found.leaf.any():
            raise NoFigure("some scenarios end early, so a later stage has no mean")
        mean = with_numbers(found, partial(_mean, probability))
        numbers.append(replace(mean, allowed=found.allowed[:1], holds=found.holds[:1], leaf=found.leaf[:1]))
        if stage.children is not None:
            ways = np.bincount(futures.of_pair[:, 0], probability, futures.size)
            flow = ways[futures.owner] * futures.probability
            discounts.append(float(_mean(flow, futures.discount)[0]))
            probability = np.bincount(futures.child, flow).astype(np.float64)
    return ScenarioFan(tree, numbers, np.zeros((1, len(graph)), np.int64), np.array([discounts]), np.ones(1))


def _mean(probability: Floats, array: Floats) -> Floats:
    """Over the first axis. It is exact where all agree, and infinite where one is."""
    if len(array) == 1:
        return array
    low, high = array.min(axis=0), array.max(axis=0)
    mean = np.clip(np.tensordot(probability, np.where(np.isfinite(array), array, 0.0), 1), low, high)
    return np.where(low == -math.inf, low, np.where(high == math.inf, high, mean))[None]
