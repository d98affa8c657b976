"""The graph of a family of items, stage by stage, and what each item can do at a node."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from mdsl.compiler.items.slicing import ITEM, Family
from mdsl.errors import ModelError, TooLarge, Unforeseen
from mdsl.evaluation.formulas.store import held_at
from mdsl.evaluation.nodes.rooted_tree import RootedTree
from mdsl.ir.arrays import Floats, Ints, Parallel, digest, distinct, pick, rows_of
from mdsl.ir.graph import merging
from mdsl.ir.graph.futures import merged
from mdsl.ir.nodes.tree import Block, variable_of
from mdsl.kernels.batch import Batch
from mdsl.kernels.stages import Stage, spread_futures, stages_of
from mdsl.kernels.state_basis import read_onward
from mdsl.pricing.common import Weathers
from mdsl.runtime.clock import Clock


@dataclass(frozen=True)
class Offers(Parallel):
    """What some items can do, each at a node and in a state. They are sorted by that *situation*."""

    situation: Ints
    combination: Ints
    x: Floats  # [offer, column]
    reward: Floats
    usage: Floats  # [offer, slot]
    future: Ints
    handed: Floats  # [offer, coordinate] the state that it leaves


@dataclass(frozen=True, eq=False)
class Level:
    """Some nodes of one stage. A state has a *coordinate* for each sum of variables that is read later."""

    family: Family
    stage: Stage
    weathers: Weathers
    incoming: Floats  # [coordinate, earlier variable]
    onward: Floats  # [coordinate of the next stage, variable]

    @property
    def number(self) -> int:
        return self.stage.block.stage

    @property
    def slots(self) -> Ints:
        return self.family.slots[self.number - 1]

    @property
    def own_rows(self) -> int:
        return len(self.stage.layout.rows) - int(self.slots.shape[1])

    @property
    def has_variables(self) -> bool:
        return bool(self.stage.width + len(self.stage.state))

    @cached_property
    def item(self) -> Ints:
        """[node]"""
        block = self.stage.block
        return np.broadcast_to(
            block.data[held_at(self.family.tree, block.stage)[ITEM, 1]][0], block.size
        ).astype(int)

    @cached_property
    def weather(self) -> Ints:
        return self.weathers.at(self.family.tree, self.stage.block)

    @cached_property
    def batch(self) -> Batch:
        """Of the pairs that are alive."""
        return self.stage.batch(*np.nonzero(self.stage.alive))

    @cached_property
    def signature(self) -> Hashable:
        """Equal for levels whose nodes offer the same, and lead to the same."""
        stage, arrays = self.stage, [self.stage.alive, self.item, self.weather, self.incoming, self.onward]
        if not self.has_variables:
            return id(stage.problems), id(stage.futures), digest(*arrays)
        names = tuple(self.variable_names)
        return names, id(stage.futures), digest(*arrays, stage.problems.q, *self.batch.arrays())

    @cached_property
    def variable_names(self) -> list[str]:
        """Of its columns and its state, as the next stage would write them."""
        tree = self.family.tree
        places = [(self.number, k) for k in range(self.stage.width)]
        places += [variable_of(tree, own) for own in self.stage.state.tolist()]
        return [f"prev({tree.layout(at).columns.label(k)}, {self.number + 1 - at})" for at, k in places]

    def numbers(self) -> list[Floats]:
        """Arrays [..., node or 1] with all that a node's own problems are made of."""
        own = self.stage.problems
        arrays = own.q, own.r, own.r_earlier.values, own.lower, own.upper, own.A.values, own.C.values
        by_node: tuple[Any, ...] = *arrays, own.row_lower, own.row_upper, self.stage.alive, self.weather
        return [np.moveaxis(array, 0, -1) for array in by_node]

    def alike(self) -> tuple[Ints, Ints]:
        """As `distinct`, for nodes that differ only in what no longer matters."""
        return distinct(len(self.item), [*self.numbers(), self.item, self.stage.futures.of_pair.T])

    def constants(self, node: Ints, combination: Ints) -> tuple[Floats, Floats]:
        """Of the reward [pair], and of the slots [pair, slot]. A side that is infinite never binds."""
        problems, count = self.stage.problems, len(node)
        usage = -pick(problems.row_upper[:, :, self.own_rows :], node, combination)
        usage = np.broadcast_to(np.where(np.isinf(usage), -1e12, usage), (count, usage.shape[1]))
        return np.broadcast_to(pick(problems.q, node, combination), count), usage

    def plain_offers(self, nodes: Ints) -> Offers:
        """With no variables, each combination is one."""
        problems, rows = self.stage.problems, slice(self.own_rows)
        holds = ((problems.row_lower[:, :, rows] <= 0) & (problems.row_upper[:, :, rows] >= 0)).all(axis=2)
        situation, combination = np.nonzero(self.stage.alive[nodes] & rows_of(np.asarray(holds), nodes))
        node, nothing = nodes[situation], np.zeros((len(situation), 0))
        future = self.stage.futures.of_pair[node, combination]
        return Offers(situation, combination, nothing, *self.constants(node, combination), future, nothing)

    def find(self, block: Block) -> Ints:
        """[node] its place here, or -1."""
        block, twin = merged(block)
        return merging.equal_nodes(self.stage.block, block)[twin]

    def elsewhere(self, block: Block) -> Level:
        """The same stage, with nodes that the root does not lead to."""
        tree = self.family.tree
        problems = tree.problems(block)
        for matrix in problems.C, problems.r_earlier:
            if not np.isin(matrix.columns[matrix.read(problems.allowed)], self.stage.state).all():
                raise Unforeseen
        stage = Stage.of(tree, block, problems)
        if problems.branching.any():
            futures, children = merging.futures(tree, block, problems.branching, Clock())
            stage = Stage.of(tree, block, problems, spread_futures(futures, problems), children.detached())
        return replace(self, stage=replace(stage, state=self.stage.state, passed_on=self.stage.passed_on))


def levels_of(family: Family, weathers: Weathers, clock: Clock) -> list[Level]:
    tree = family.tree
    try:
        stages = stages_of(
            tree, tree.limits, clock, tree.roots()[0] if isinstance(tree, RootedTree) else None
        )
    except ModelError as error:
        if not isinstance(error, TooLarge):  # the tree of one item tells the way to a fault
            for item in range(len(family.labels)):
                stages_of(family.tree_of(item), tree.limits, clock)
        raise
    has_state = any(len(stage.state) for stage in stages)
    bases = read_onward(stages) if has_state else [np.zeros((0, stage.width)) for stage in stages]
    incoming = [
        np.zeros((0, 0)),
        *(own[:, stage.passed_on] for own, stage in zip(bases, stages, strict=True)),
    ]
    return [Level(family, own[0], weathers, *own[1:]) for own in zip(stages, incoming, bases, strict=False)]
