"""Nodes at which a policy is to decide, and what it decides there."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mdsl.core.expressions import Slot
from mdsl.errors import Unforeseen
from mdsl.evaluation.draws import sampling
from mdsl.evaluation.hidden.beliefs import BeliefTree
from mdsl.evaluation.nodes.model_tree import KEY, ModelTree
from mdsl.ir.arrays import Bits, Bools, Floats, Ints, Parallel, starts_of, typed_error
from mdsl.ir.graph.merging import equal_nodes
from mdsl.ir.nodes.problems import Layout
from mdsl.ir.nodes.tree import FIXED, SHOWN, Block, Branches, Tree, codes_of
from mdsl.ir.plans.plan import Visited
from mdsl.policy.walk import inverted

PLACE = "place"  # in a block: as in `Decisions`


@dataclass(frozen=True)
class Situations:
    """Nodes of one stage, which the tree need not have, each with its history."""

    block: Block
    ids: Ints  # of the earlier variables that are at hand, sorted
    history: Floats  # [node, those variables] NaN for one that was not given, and that no row reads
    given: Mapping[Slot, Floats] | None = (
        None  # what was not drawn in the tree; [entry] for a block of one node
    )

    @staticmethod
    def root(tree: Tree) -> Situations:
        return Situations(tree.root(detail=True), np.zeros(0, np.int64), np.zeros((1, 0)))

    def __len__(self) -> int:
        return self.block.size

    def __getitem__(self, nodes: Ints | slice) -> Situations:
        return Situations(self.block.take(nodes), self.ids, self.history[nodes], self.given)

    def earlier(self, ids: Ints) -> Floats:
        """[node, id] the values of earlier variables."""
        if not np.isin(ids, self.ids).all():
            raise Unforeseen
        return np.nan_to_num(self.history[:, np.searchsorted(self.ids, ids)])

    def by_id(self, tree: Tree) -> Floats:
        """[node, id] all earlier variables, with NaN for those that are not known."""
        found = np.full((len(self), tree.first_ids[self.block.stage - 1]), np.nan)
        found[:, self.ids] = self.history
        return found


@dataclass(frozen=True)
class Decisions(Parallel):
    """Arrays are [node]. Rewards and values are in the model's own sense."""

    situations: Situations
    combination: Ints
    x: Floats  # [node, column]
    reward: Floats
    value: Floats  # from here on; NaN if it is not known
    feasible: Bools
    fan: Ints  # the most outcomes that may follow; 0 at a leaf
    exact: Bools  # whether `value` is
    by: NDArray[Any]  # what decided, as `Decision.by` has it
    place: Ints  # among the nodes that a listed policy has at the stage, or -1

    @staticmethod
    def of(
        tree: Tree, situations: Situations, visit: Visited, by: str, exact: bool, fan: Ints | None = None
    ) -> Decisions:
        """From rewards and values that are to be maximised, with the value -inf where nothing is feasible."""
        sense, block = 1.0 if tree.maximize else -1.0, situations.block
        if fan is None:
            leaf = tree.problems(replace(block, only=visit.combination)).leaf
            fan = np.where(leaf, 0, min(tree.fan(block.stage), 2**40))
        figures = sense * visit.reward + 0.0, sense * visit.value + 0.0, visit.value != -np.inf, fan
        marks = np.full(block.size, exact), np.full(block.size, by), np.full(block.size, -1)
        return Decisions(situations, visit.combination, visit.x, *figures, *marks)

    @staticmethod
    def joined(situations: Situations, parts: Sequence[Decisions]) -> Decisions:
        arrays = (
            np.concatenate([getattr(own, each.name) for own in parts]) for each in fields(Decisions)[1:]
        )
        return Decisions(situations, *arrays)

    def with_others(self, nodes: Ints, others: Decisions) -> Decisions:
        """With those at some nodes replaced."""
        order = np.arange(len(self.reward))
        order[nodes] = len(order) + np.arange(len(nodes))
        both = self.situations[np.append(np.arange(len(order)), nodes)]
        return Decisions.joined(both, [self, others]).take(order)

    @property
    def goes_on(self) -> Bools:
        return self.feasible & (self.fan > 0)

    def codes(self, tree: Tree) -> Floats:
        """[choice, node]"""
        return codes_of(tree, self.situations.block, self.combination)

    def visited(self, tree: Tree, ways: Branches | None = None) -> Visited:
        reward, value = (own if tree.maximize else -own for own in (self.reward, self.value))
        return Visited(self.situations.block, self.combination, self.x, reward, value, value, ways)


def visit_of(block: Block, combination: Ints, x: Floats, reward: Floats, value: Floats) -> Visited:
    return Visited(block, combination, x, reward, value, value, None)


def fixed_in(layout: Layout, block: Block) -> tuple[Floats, Floats]:
    """The choices and the columns that are `FIXED`, both [entry, node]."""
    shape = len(layout.choices) + len(layout.columns), block.size
    fixed = np.broadcast_to(block.data.get(FIXED, np.nan), shape)
    return fixed[: len(layout.choices)], fixed[len(layout.choices) :]


def keeps_to_fixed(tree: Tree, block: Block, combination: Ints, x: Floats) -> Bools:
    """[node] whether a decision has all that is `FIXED`."""
    if FIXED not in block.data:
        return np.ones(block.size, np.bool_)
    chosen, given = fixed_in(layout := tree.layout(block.stage), block)
    differs = np.abs(x.T - given) > typed_error(given[None])
    is_other = ~np.isnan(chosen) & (chosen != layout.combinations[combination].T)
    return np.asarray(~(is_other.any(axis=0) | differs.any(axis=0)))


def without(block: Block, *keys: Hashable) -> Block:
    return replace(block, data={key: own for key, own in block.data.items() if key not in keys})


def twin_of(known: Block, block: Block) -> Ints:
    """As `equal_nodes`. Samples of its own do not make a node another one."""
    return equal_nodes(known, without(block, KEY, SHOWN, FIXED, PLACE))


def drawn_branches(tree: Tree, block: Block, combination: Ints, keys: Bits, detail: bool) -> Branches:
    """One child of each node under its combination, by the keys [node].

    Siblings are listed only where a table gives them, or where a posterior needs them.
    """
    if isinstance(tree, ModelTree) and not isinstance(tree, BeliefTree) and tree.explicit is None:
        return tree.path_branches(block, combination, keys, detail)
    return listed_branch(tree, block, combination, keys, detail)


def listed_branch(tree: Tree, block: Block, combination: Ints, keys: Bits, detail: bool) -> Branches:
    """The same child, from the list of all."""
    wanted = np.arange(len(tree.layout(block.stage).combinations)) == combination[:, None]
    found, nodes = tree.branches(block, wanted, detail), np.arange(block.size)
    starts, cumulative = starts_of(np.bincount(found.parent)), np.append(0.0, np.cumsum(found.probability))
    return found.take(inverted(starts, cumulative, nodes, sampling.uniforms(keys, 1)[0]))
