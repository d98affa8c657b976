"""The *weathers* of a stage: the values of those common draws on which prices may depend.

A price that follows what all items see gives a tighter bound (Brown and Zhang, 2022). But each item must then
tell those values apart, so only few are taken.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from mdsl.compiler.items.formulas import earlier_names
from mdsl.compiler.items.grouping import Kind
from mdsl.compiler.items.slicing import families_of
from mdsl.compiler.items.split import Split
from mdsl.errors import TooLarge
from mdsl.evaluation.formulas.store import Store, store_of
from mdsl.evaluation.hidden.beliefs import BeliefTree
from mdsl.evaluation.nodes.model_tree import ModelTree
from mdsl.ir.arrays import Floats, Ints
from mdsl.ir.nodes.tree import Block
from mdsl.kernels.stages import stages_of
from mdsl.runtime.clock import Clock

_MOST = 16  # of one stage
_LISTED = 1000  # outcomes and nodes of a stage, in a trial


@dataclass(frozen=True)
class Weathers:
    names: tuple[str, ...]
    values: list[Floats]  # per stage, [name, weather]
    weight: Floats  # [stage, weather] its probability times its discount

    @staticmethod
    def of(split: Split, clock: Clock, names: tuple[str, ...] | None = None) -> Weathers:
        """With those `names`, or else with as many as leave few weathers."""
        found = _listed(split, names or (), clock)
        earlier, owned = earlier_names(split.stages), split.grouping.owned
        definitions = {
            name: own for phase in dict.fromkeys(split.stages) for name, own in phase.definitions.items()
        }
        for name, own in definitions.items() if names is None else ():
            if name not in owned and not own.index.loops and (own.kind == "random" or name in earlier):
                with suppress(TooLarge):
                    wider = _listed(split, (*found.names, name), clock, is_trial=True)
                    found = wider if wider.weight.shape[1] <= _MOST else found
        return found

    def at(self, tree: ModelTree, block: Block) -> Ints:
        """[node] its weather, or the nearest one."""
        known, own = self.values[block.stage - 1], _values(tree, block, self.names)
        with np.errstate(over="ignore"):
            nearest = np.abs(own[:, :, None] - known[:, None]).sum(axis=0).argmin(axis=1)
        return np.broadcast_to(nearest, block.size)


def seen_store(tree: ModelTree, block: Block) -> Store:
    """Of a belief, any one world has all that is seen."""
    if isinstance(tree, BeliefTree):
        worlds = tree.worlds(block)
        block = worlds.block.take(worlds.first)
    return store_of(tree, block.stage, block.data)


def _values(tree: ModelTree, block: Block, names: tuple[str, ...]) -> Floats:
    """[name, node]"""
    found = np.zeros((len(names), block.size))
    store = seen_store(tree, block) if names else None
    for row, name in zip(found, names, strict=True):
        if store and name in store.phase.definitions:
            with np.errstate(all="ignore"):
                row[:] = np.nan_to_num(np.ravel(store.get((name, block.stage))))  # type: ignore[arg-type]
    return found


def _listed(split: Split, names: tuple[str, ...], clock: Clock, is_trial: bool = False) -> Weathers:
    tree = families_of(split, Kind(set(), []), split.stages, set(names))[0].tree
    if is_trial:
        tree = replace(tree, limits=replace(tree.limits, outcomes=_LISTED, graph_nodes=_LISTED * tree.stages))
    values, weights, arriving = [], [], np.ones(1)
    for stage in stages_of(tree, tree.limits, clock):
        own, weather = np.unique(_values(tree, stage.block, names), axis=1, return_inverse=True)
        values.append(own)
        weights.append(np.bincount(weather.ravel(), arriving))
        edge, node = stage.leaving(np.arange(len(arriving)), np.zeros(len(arriving), np.int64))
        futures = stage.futures
        arriving = np.bincount(
            futures.child[edge], arriving[node] * (futures.probability * futures.discount)[edge]
        )  # type: ignore[assignment]
    most = max(map(len, weights))
    return Weathers(names, values, np.array([np.pad(own, (0, most - len(own))) for own in weights]))
