"""From a decision for each scenario to an ordinary plan, with one point for all that look the same.

A point takes the decision of its first scenario. So the plan cannot look ahead, and if the program did, the
final check finds a broken row or another value.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from mdsl.checking.reached import CheckFailed
from mdsl.evaluation.hidden.beliefs import BeliefTree
from mdsl.evaluation.hidden.revealing import Places, relisted
from mdsl.evaluation.hidden.worlds import SEEN
from mdsl.extensive.forest import Forest, Taken
from mdsl.ir.arrays import Bools, Floats, Ints, distinct, starts_of
from mdsl.ir.nodes.tree import Block, take_nodes
from mdsl.ir.plans.plan import Plan, PlanStage
from mdsl.methods.scenarios.ties import seen_at


@dataclass(frozen=True)
class Points:
    """Those of one stage."""

    parent: Ints  # [point]
    seen: Floats  # [row, point] as `Places.masked` gives it
    known: Bools  # [point, entry] with what it reveals itself
    chosen: Floats  # [point, choice]
    x: Floats  # [point, column]


def points_of(forest: Forest, taken: Taken, places: list[Places]) -> list[Points]:
    """`taken` is in the model's own units."""
    found: list[Points] = []
    nodes = np.arange(len(forest.lower))
    parent, known = 0 * nodes, np.zeros((1, places[0].count), np.bool_)
    for depth, (level, (pair, x), own) in enumerate(zip(forest.levels, taken, places, strict=False)):
        seen = own.masked(seen_at(level)[:, nodes], known[parent])
        first, point = distinct(len(nodes), [parent, seen])
        x, chosen = x[nodes[first]], level.stage.layout.combinations[level.combination[pair[nodes[first]]]]
        known = known[parent[first]]
        if len(own.tests):
            chosen[:, -own.count :] = reveals = x[:, own.tests] > 0.5
            known = known | reveals
        found.append(Points(parent[first], seen[:, first], known, chosen, x))
        for below in forest.levels[depth + 1 : depth + 2]:
            owner = np.full(len(level.node), -1)
            owner[pair[nodes]] = point
            nodes = np.flatnonzero(owner[below.parent] >= 0)
            parent = owner[below.parent[nodes]]
    return found


def with_used(model: BeliefTree, points: list[Points]) -> BeliefTree:
    """With only the combinations that the points take."""
    tables = (own.chosen[distinct(len(own.x), [own.chosen.T])[0]] for own in points)
    listings = zip((phase.layout.listing for phase in model.phases), tables, strict=True)
    return relisted(model, [whole.part(table) if whole.options else whole for whole, table in listings])


def plan_on(model: BeliefTree, points: list[Points], places: list[Places]) -> Plan:
    plan, block, point = [], model.root(), np.zeros(1, np.int64)
    for depth, own in enumerate(points):
        table = model.layout(depth + 1).combinations
        combination = _places(len(table), [table.T], len(point), [own.chosen[point].T])
        plan.append(PlanStage(combination, own.x[point], np.zeros(len(point) + 1, np.int64), point[:0]))
        for below in points[depth + 1 : depth + 2]:
            parent, seen, block = _children(model, block, combination)
            seen = places[depth + 1].masked(seen, own.known[point[parent]])
            offsets = starts_of(np.bincount(parent, minlength=len(point)))
            plan[-1] = replace(plan[-1], offsets=offsets, targets=np.arange(len(parent)))
            point = _places(len(below.x), [below.parent, below.seen], len(parent), [point[parent], seen])
    return plan


def _children(model: BeliefTree, block: Block, combination: Ints) -> tuple[Ints, Floats, Block]:
    """Per edge, its parent and what is seen on it."""
    wanted = np.arange(len(model.layout(block.stage).combinations)) == combination[:, None]
    step = model.update(model.worlds(block), wanted)
    seen = take_nodes(step.ways.children.data[SEEN], step.head)
    children = model.seen_branches(block, step, wanted.shape[1], detail=False).children
    return step.parent, np.broadcast_to(seen, (len(seen), len(step.head))) + 0.0, children.detached()


def _places(count: int, among: list[Floats | Ints], asked: int, items: list[Floats | Ints]) -> Ints:
    both = [np.concatenate(own, axis=-1) for own in zip(among, items, strict=True)]
    first, group = distinct(count + asked, both)
    if (found := first[group[count:]]).max() >= count:
        raise CheckFailed("scenarios that look the same take different choices")
    return found
