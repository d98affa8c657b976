"""A listed policy without the draws that only tell how a node was reached.

The full graph has a node for each set of values that is shown, each with edges of its own. Where many draws
lead to few states, it is thousands of times the size of the plan. The merged graph has the plan's own nodes.
Its decisions, probabilities and totals are just as exact.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from mdsl.checking.plans import check
from mdsl.checking.reached import held_to
from mdsl.evaluation.hidden.beliefs import BeliefTree
from mdsl.ir.arrays import Floats, Ints, distinct
from mdsl.ir.graph.futures import Futures, Room, futures_of
from mdsl.ir.graph.merging import BLOCK_NUMBERS
from mdsl.ir.nodes.tree import SHOWN, Tree
from mdsl.ir.nodes.views import unviewed
from mdsl.ir.plans.plan import Onward, Plan, Trace, Visited
from mdsl.policy.tables.policy_graph import PolicyGraph, graph_of
from mdsl.runtime.clock import Clock

_EDGES, _SAVING = 2_000_000, 4  # the full graph is made unless it has more, and so many times the merged
_NUMBERS = 8 * BLOCK_NUMBERS  # a step is sized for the most outcomes that a node may have, and few have those


class _Arrivals(NamedTuple):
    """The nodes of the full graph that one stage leads to."""

    node: Ints  # [arrival] of the merged graph
    shown: Floats  # [entry, arrival]


def merged_graph(tree: Tree, plan: Plan) -> PolicyGraph | None:
    """None if the full graph costs little more, or if hidden draws need it."""
    if isinstance(unviewed(tree), BeliefTree) or not any(map(tree.may_merge, range(2, len(plan) + 1))):
        return None
    trace = check(tree, plan, Clock())
    steps = [
        (visit, visit.onward.futures, min(depth + 1, len(trace) - 1))
        for depth, visit in enumerate(trace)
        if isinstance(visit.onward, Onward)
    ]
    different = {id(step[1]): step for step in steps}  # stages that repeat share their futures
    fans = {key: _fans(trace[below]) for key, (_, _, below) in different.items()}
    most = max(_EDGES, _SAVING * sum(int(own.sum()) for own in fans.values()))
    if sum(int(fans[key][_children(own)].sum()) for key, (_, own, _) in different.items()) <= most:
        return None
    arrivals = {key: _arrivals(tree, visit, own) for key, (visit, own, _) in different.items()}
    if sum(int(fans[key][own.node].sum()) for key, own in arrivals.items()) <= most:
        return None
    ways: list[list[_Arrivals]] = [[] for _ in trace]
    for _, futures, below in steps:
        ways[below].append(arrivals[id(futures)])
    edges = sum(int(_fans(visit)[own[0].node].sum()) for visit, own in zip(trace, ways, strict=True) if own)
    return replace(graph_of(tree, _with_shown(tree, trace, ways)), full_edges=edges)


def _fans(visit: Visited) -> Ints:
    """[node]"""
    if not isinstance(visit.onward, Onward):
        return np.zeros(visit.block.size, np.int64)
    return visit.onward.futures.fans[visit.onward.futures.of_pair].astype(np.int64)


def _children(futures: Futures) -> Ints:
    """[edge] where each node has edges of its own."""
    return futures.child[futures.edges(futures.of_pair)[0]]


def _arrivals(tree: Tree, visit: Visited, futures: Futures) -> _Arrivals:
    block, node = visit.block, _children(futures)
    wanted = np.zeros((block.size, len(tree.layout(block.stage).combinations)), np.bool_)
    wanted[np.arange(block.size), visit.combination] = _fans(visit) > 0
    held = held_to(tree, block, visit.combination)
    drawn, children = futures_of(tree, held, wanted, _NUMBERS, Clock(), Room(), detail=True)
    first = distinct(len(node), [node, drawn.child])[0]
    shown = children.data.get(SHOWN, np.zeros((0, 1)))
    return _Arrivals(node[first], np.broadcast_to(shown, (len(shown), children.size))[:, drawn.child[first]])


def _with_shown(tree: Tree, trace: Trace, ways: list[list[_Arrivals]]) -> Trace:
    """A stage shows the values on which all the ways into each of its nodes agree."""
    found = [replace(trace[0], block=tree.root(detail=True))]
    made: dict[Hashable, dict[Hashable, Any]] = {}
    for visit, own in zip(trace[1:], ways[1:], strict=True):
        if (key := (id(visit.block.data), *map(id, own))) not in made:
            node, given = (np.concatenate(parts, axis=-1) for parts in zip(*own, strict=True))
            shown = np.full((len(given), visit.block.size), np.nan)
            shown[:, node] = given
            shown[~np.isclose(shown[:, node], given, 1e-12, 0, equal_nan=True).all(axis=1)] = np.nan
            made[key] = {**visit.block.data, **({SHOWN: shown} if len(shown) else {})}
        found.append(replace(visit, block=replace(visit.block, data=made[key])))
    return found
