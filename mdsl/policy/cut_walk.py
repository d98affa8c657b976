"""Following a policy that decides by its cuts: through its first levels, or along drawn paths."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from mdsl.cuts.trained import Taken
from mdsl.errors import Diagnostic, ModelError, SolverError
from mdsl.ir.arrays import Ints, distinct, runs
from mdsl.ir.graph.merging import expand
from mdsl.ir.nodes.tree import Block, Branches
from mdsl.ir.plans.plan import Visited
from mdsl.policy.decider import Decider
from mdsl.policy.simulation import Steps, cumulative, drawn_edges, path_keys
from mdsl.policy.tables.policy_graph import PolicyGraph, graph_of
from mdsl.runtime.clock import Clock

_FEWEST_PATHS, _MOST_PATHS = 100, 1000
_WORK = 20.0  # seconds, as a `Budget` counts them


class DeadEnd(ModelError):
    """The policy has led to a node at which nothing is feasible."""


@dataclass(frozen=True)
class Points:
    """Some nodes of one stage, each in a state, with what is decided there."""

    block: Block  # with `SHOWN`
    node: Ints  # [point] in the graph
    taken: Taken

    def take(self, points: Ints) -> Points:
        return Points(self.block.take(points), self.node[points], self.taken.take(points))

    def visited(self, branches: Branches | None = None) -> Visited:
        own = self.taken
        return Visited(self.block, own.combination, own.x, own.reward, own.value, own.value, branches)


def root(decider: Decider) -> Points:
    first = decider.trained.first(decider.combination, decider.x)
    return Points(decider.tree.root(detail=True), np.zeros(1, np.int64), first)


def fans(decider: Decider, points: Points) -> Ints:
    return decider.trained.stages[points.block.stage - 1].data.futures.fans[points.taken.future]


def every_outcome(decider: Decider, points: Points) -> Branches:
    counts = fans(decider, points)
    return branches(decider, points, np.repeat(np.arange(len(counts)), counts), runs(0 * counts, counts))


def branches(decider: Decider, points: Points, parent: Ints, outcome: Ints) -> Branches:
    """Some outcomes of some points, each with a child of its own."""
    tree, stage, combination = decider.tree, points.block.stage, points.taken.combination[parent]
    nodes, place = np.unique(points.node[parent], return_inverse=True)
    wanted = np.zeros((len(nodes), len(tree.layout(stage).combinations)), np.bool_)
    wanted[place, combination] = True
    block = decider.trained.instance.stages[stage - 1].block.take(nodes)
    found, count = expand(tree, block, wanted, Clock(), detail=True), wanted.shape[1]
    edge = np.searchsorted(found.parent * count + found.combination, place * count + combination) + outcome
    weights, children = (
        (found.probability[edge], found.discount[edge]),
        found.children.take(found.child[edge]),
    )
    return Branches(parent, combination, outcome, *weights, np.arange(len(edge)), children.detached())


def children(decider: Decider, points: Points, edges: Branches) -> Points:
    depth, trained = edges.children.stage - 1, decider.trained
    futures = trained.stages[points.block.stage - 1].data.futures
    node = futures.child[futures.starts[points.taken.future[edges.parent]] + edges.outcome]
    taken = trained.at(depth, node, points.taken.handed[edges.parent])
    if (taken.value == -np.inf).any():
        later = " or later" * trained.instance.stages[depth].repeats
        message = f"the policy comes to a node of stage {depth + 1}{later} where no decision is feasible"
        hint = "no path of the solve met it; solve again with a smaller gap, or allow a shortfall at a cost"
        raise DeadEnd([Diagnostic(message, hint=hint)])
    return Points(edges.children, node, taken)


def first_levels(decider: Decider, stages: int, nodes: int) -> PolicyGraph:
    """At most so many stages, up to one that would bring the nodes past `nodes`. The second may."""
    points = root(decider)
    trace: list[Visited] = []
    while (count := int(fans(decider, points).sum())) and len(trace) + 1 < stages:
        if (nodes := nodes - count) < 0 and trace:
            break
        edges = every_outcome(decider, points)
        try:
            following = children(decider, points, edges)
        except (DeadEnd, SolverError):  # the levels above can still be shown
            break
        trace.append(points.visited(edges))
        points = following
    return graph_of(decider.tree, [*trace, points.visited()])


def simulated(decider: Decider, count: int, seed: int, stages: int) -> tuple[PolicyGraph, Steps]:
    """The tree of the nodes on so many paths, in which an edge's probability is its share of them."""
    path, point, discount = np.arange(count), np.zeros(count, np.int64), np.ones(count)
    points, keys, steps = root(decider), path_keys(count, seed), []
    trace: list[Visited] = []
    for stage in range(1, stages + 1):
        steps.append((path, point, discount))
        futures, passing = decider.trained.stages[points.block.stage - 1].data.futures, np.bincount(point)
        going = fans(decider, points)[point] > 0
        if stage == stages or not going.any():
            break
        path, point, discount = path[going], point[going], discount[going]
        future = points.taken.future[point]
        outcome = (
            drawn_edges(keys[path], stage, futures.starts, cumulative(futures.probability), future)
            - futures.starts[future]
        )
        first, child = distinct(len(path), [point, outcome])
        order = np.lexsort((outcome[first], point[first]))
        first, child = first[order], np.argsort(order)[child]
        edges = branches(decider, points, point[first], outcome[first])
        trace.append(points.visited(replace(edges, probability=np.bincount(child) / passing[edges.parent])))
        points, point, discount = children(decider, points, edges), child, discount * edges.discount[child]
    return replace(graph_of(decider.tree, [*trace, points.visited()]), paths=count), steps


def typical_paths(decider: Decider) -> PolicyGraph:
    """For tables and charts: as many paths as a few seconds buy. Work is counted, so the answer repeats."""
    began, stages = decider.trained.work, decider.trained.path_length
    graph = simulated(decider, _FEWEST_PATHS, 0, stages)[0]
    times = int(min(_WORK / max(decider.trained.work - began, 1e-9), _MOST_PATHS // _FEWEST_PATHS))
    return simulated(decider, times * _FEWEST_PATHS, 0, stages)[0] if times > 1 else graph
