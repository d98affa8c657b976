"""Whether a model's items put it out of the reach of the exact methods. Most models are told at a glance."""

from __future__ import annotations

import math
from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np

from mdsl.errors import ModelError, TooLarge
from mdsl.evaluation.wide_roots.first_choices import first_choices
from mdsl.ir.graph.futures import Crowded, Room
from mdsl.ir.graph.merging import branching_pairs, futures
from mdsl.ir.nodes.tree import Tree
from mdsl.limits import Limits
from mdsl.runtime.clock import Clock

if TYPE_CHECKING:
    from mdsl.pricing.fleet import Fleet

_SMALL = 10**8  # nodes of the full tree
_WITHIN_REACH = 1.5e9  # pairs and edges of all stages, with a node counted as below
_PER_NODE, _PER_BELIEF = 50, 3000
_PROBED_NODES, _PROBED_NUMBERS = 200_000, 5_000_000
_MANY_OUTCOMES = 10_000  # of a node, up to which cuts suit a model with no choices or integers
_MANY_STOCKS = 3  # items with a state and with choices or integers, from which cuts close a gap slowly


def may_have_items(tree: Tree) -> bool:
    return tree.stages > 2 and tree.cycle is None and first_choices(tree) is not None


def fleet_for(tree: Tree, limits: Limits, clock: Clock) -> Fleet | None:
    """Raises what is in the way of the items, if nothing else can take the model."""
    if (first := first_choices(tree)) is None or first.model.revealed:
        return None
    try:
        first.model.require_listable()
    except TooLarge:
        return _fleet(tree, clock)
    layouts = {tree.layout(stage) for stage in range(2, tree.stages + 1)}
    if not may_have_items(tree) or sum(tree.size().nodes) <= _SMALL:
        return None
    is_discrete = any(own.listing.count > 1 or own.integer.any() for own in layouts)
    if not is_discrete and max(map(tree.fan, range(1, tree.stages))) <= _MANY_OUTCOMES:
        return None
    if not any(len(group) > 1 for own in layouts for group in own.choices.groups + own.columns.groups):
        return None
    with suppress(ModelError):
        fleet = _fleet(tree, clock)
        if _has_many_stocks(fleet, limits) or (
            _work(fleet) > _WITHIN_REACH and not _is_listed_soon(tree, clock)
        ):
            return fleet
    return None


def _fleet(tree: Tree, clock: Clock) -> Fleet:
    from mdsl.compiler.items.split import Split
    from mdsl.pricing.fleet import Fleet

    return Fleet(Split(tree), clock)


def _has_many_stocks(fleet: Fleet, limits: Limits) -> bool:
    split, count = fleet.split, 0
    for levels in fleet.graphs:
        stages = [own.stage for own in levels if len(own.stage.state)]
        count += len(levels[0].family.labels) * any(
            s.layout.integer.any() or s.alive.shape[1] > 1 for s in stages
        )
    paths = math.prod(max(1, split.model.fan(stage)) for stage in range(1, split.model.stages))
    return count >= _MANY_STOCKS and paths > limits.listed_nodes and not any(split.equations)


def _work(fleet: Fleet) -> float:
    """Of the exact methods, if the items' nodes can meet in every way."""
    model, logs = fleet.split.model, np.zeros((fleet.split.model.stages, 2))
    weathers = (fleet.weathers.weight > 0).sum(axis=1)
    for levels in fleet.graphs:
        for sums, own, count in zip(logs, levels, weathers, strict=False):
            futures, items = own.stage.futures, len(own.family.labels)
            edges = len(futures.child) / items
            sums += [
                np.log(np.maximum(np.bincount(own.item) / count, 1)).sum(),
                items * np.log(max(edges / count**2, 1)),
            ]
    nodes, edges = np.exp(logs.clip(max=200)).T * weathers
    combinations = [
        float(min(model.layout(stage).listing.count, 10**100)) for stage in range(1, model.stages + 1)
    ]
    return float(nodes @ np.add(combinations, _PER_BELIEF if model.has_hidden else _PER_NODE) + edges.sum())


def _is_listed_soon(tree: Tree, clock: Clock) -> bool:
    """Shared rows and common draws may let few of those ways occur. Growth is taken to go on as it began."""
    if max(map(tree.fan, range(1, tree.stages))) > _PROBED_NODES:
        return False
    block, before, work, room = tree.root(), 1, 0, Room(_PROBED_NODES, _PROBED_NUMBERS)
    with suppress(TooLarge, Crowded):
        while (numbers := block.size * tree.width(block.stage)) <= _PROBED_NUMBERS:
            if block.stage == tree.stages or not (wanted := branching_pairs(tree, block)).any():
                return True
            before, work = block.size, work + numbers
            block = futures(tree, block, wanted, clock, room=room)[1]
        logs = np.arange(tree.stages - block.stage + 1) * math.log(block.size / before)
        return block.stage > 2 and bool(work + numbers * np.exp(logs.clip(max=200)).sum() <= _WITHIN_REACH)
    return False
