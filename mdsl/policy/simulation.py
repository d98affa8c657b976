"""Paths through a policy: drawn at random, or all of them where they are few.

All paths advance together, a stage at a time. A drawn step inverts the cumulative probabilities of the
node's outcomes. Listed paths merge where node, total and discount agree, which leaves the distribution exact.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import TypeAlias

import numpy as np

from mdsl.evaluation.draws import sampling
from mdsl.ir.arrays import Bits, Floats, Ints, distinct
from mdsl.policy.tables.policy_graph import PolicyGraph

_EXACT_STEPS = 4_000_000

# Per stage: the paths that get so far, the node of each, and the discount of its reward.
Steps: TypeAlias = Iterable[tuple[Ints, Ints, Floats]]


def path_keys(count: int, seed: int) -> Bits:
    return sampling.branch_key(sampling.named_key(sampling.root_key(seed), "policy paths"), np.arange(count))


def cumulative(probability: Floats) -> Floats:
    return np.concatenate([[0.0], np.cumsum(probability)])


def drawn_edges(keys: Bits, stage: int, starts: Ints, total: Floats, node: Ints) -> Ints:
    """For each path, one of the edges from `starts[node]` to `starts[node + 1]`. `total` is `cumulative`.

    A step is a hash of the seed, the path's number and the stage, so more paths begin with the same ones.
    """
    first, end = starts[node], starts[node + 1]
    chance = sampling.uniforms(sampling.branch_key(keys, stage), 1)[0]
    edge = np.searchsorted(total, total[first] + chance * (total[end] - total[first])) - 1
    return np.asarray(np.clip(edge, first, end - 1))


def simulated_steps(graph: PolicyGraph, count: int, seed: int, stages: int) -> Steps:
    path, node, discount = np.arange(count), np.zeros(count, np.int64), np.ones(count)
    keys = path_keys(count, seed)
    summed, total = None, np.zeros(1)
    for stage in range(1, stages + 1):
        yield path, node, discount
        if (edges := graph.levels[graph.depth_of(stage)].edges) is not summed:
            summed, total = edges, cumulative(edges.probability)
        if not (going := edges.starts[node + 1] > edges.starts[node]).all():
            path, keys, node, discount = path[going], keys[going], node[going], discount[going]
        edge = drawn_edges(keys, stage, edges.starts, total, node)
        node, discount = edges.child[edge], discount * edges.discount[edge]


def drawn_totals(graph: PolicyGraph, count: int, seed: int) -> Floats:
    """[path] the sum of the discounted rewards."""
    totals, steps = np.zeros(count), list(simulated_steps(graph, count, seed, len(graph.levels)))
    for level, (path, node, discount) in zip(graph.levels, steps, strict=True):
        totals[path] += discount * level.reward[node]
    if graph.hidden is not None:
        _, nodes, discounts = (np.column_stack(part) for part in zip(*steps, strict=True))
        totals += (discounts * graph.hidden.drawn(nodes, seed, with_values=False).surprise).sum(axis=1)
    return totals


def exact_totals(graph: PolicyGraph) -> tuple[Floats, Floats] | None:
    """Sums of discounted rewards and their probabilities, or None if they cannot all be listed."""
    if graph.hidden is not None:
        return None
    chance: Floats
    node, total, discount, chance = np.zeros(1, np.int64), np.zeros(1), np.ones(1), np.ones(1)
    totals, chances, room = [], [], _EXACT_STEPS + min(int(graph.first_ids[-1]), 10 * _EXACT_STEPS)
    for stage, level in enumerate(graph.levels, 1):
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
