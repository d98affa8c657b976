"""The scenario tree, made on demand one block of nodes at a time."""

from __future__ import annotations

import math
from bisect import bisect_right
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np
from numpy.typing import NDArray

from mdsl.errors import Span
from mdsl.ir.arrays import Bools, Floats, Ints
from mdsl.ir.calendar import Calendar
from mdsl.ir.members import Symbols
from mdsl.ir.nodes.combinations import Combinations
from mdsl.ir.nodes.problems import Layout, Problems, RowConstants
from mdsl.limits import Limits

COUNTLESS = 10**400  # sizes stop growing here, so that long horizons stay cheap
SHOWN = "shown"  # in a block made with `detail`: member codes [draws then derived, node]
CHOSEN = "chosen"  # in a block whose nodes each have one combination, which no table lists: [choice, node]
FIXED = (
    "fixed"  # in a block whose decisions are partly made: [choice then column, node], with NaN for the rest
)


class Held(NamedTuple):
    """In a block: the key of a value that the model names."""

    name: str
    line: int
    rank: int  # among the values that the block holds
    part: str = ""  # of a value that is linear in variables


class Loose(NamedTuple):
    """In a block: the key of an array that tells no nodes apart, since others say all that matters of it.

    Its first axis may be padded with zeros.
    """

    name: Hashable


class Kind(NamedTuple):
    """Stages with the same `number` read a block's data alike.

    So equal nodes have equal futures at two such stages, if the stages that follow are of one kind too.
    """

    number: int
    same_problems: bool  # equal nodes also have equal problems, but for whether they are leaves


@dataclass(frozen=True)
class Origin:
    """One way into each node of a block."""

    block: Block  # it may lack its data
    parent: Ints  # [node] in `block`
    combination: Ints  # [node]
    outcome: Ints  # [node] its rank among the children of that parent and combination


@dataclass(frozen=True)
class Block:
    """Some nodes of one stage.

    `data` is all that these nodes and their descendants read, so nodes that agree on it are
    equal. Its meaning belongs to the tree that made it. Nodes run along the last axis of each
    array, which has length 1 where they all agree.
    """

    stage: int  # the root is at stage 1
    size: int
    data: Mapping[Hashable, NDArray[Any]]
    origin: Origin | None = None
    only: Ints | None = None  # [node] if given, a tree may take any other combination for not allowed

    @property
    def identity(self) -> dict[Hashable, NDArray[Any]]:
        """The data that tells nodes apart."""
        return {key: array for key, array in self.data.items() if not isinstance(key, Loose)}

    @property
    def state_size(self) -> int:
        """The numbers in the data of one node."""
        return sum(array[..., :1].size for array in self.data.values())

    def take(self, nodes: Ints | slice) -> Block:
        size = len(range(self.size)[nodes]) if isinstance(nodes, slice) else len(nodes)
        if size == self.size and isinstance(nodes, slice) and nodes.step is None:
            return self
        data = {key: take_nodes(array, nodes) for key, array in self.data.items()}
        origin = self.origin
        if origin is not None:
            ways = origin.parent, origin.combination, origin.outcome
            origin = Origin(origin.block, *(_taken(way, nodes) for way in ways))
        return Block(self.stage, size, data, origin, None if self.only is None else self.only[nodes])

    def detached(self) -> Block:
        """The block without its ancestors, light enough to send to another process."""
        return replace(self, origin=None)


def take_nodes(array: NDArray[Any], nodes: Ints | slice) -> NDArray[Any]:
    """Select along the last axis, unless all nodes share it."""
    return array if array.shape[-1] == 1 else _taken(array, nodes)


def _taken(array: NDArray[Any], nodes: Ints | slice) -> NDArray[Any]:
    return array[..., nodes] if isinstance(nodes, slice) else array.take(nodes, axis=-1)


@dataclass(frozen=True)
class Branches:
    """Edges from a block to its children, sorted by parent, combination and outcome.

    Every probability is positive, and those of one parent and combination add up to 1.
    """

    parent: Ints  # [edge]
    combination: Ints  # [edge]
    outcome: Ints  # [edge] counts from 0 within one parent and combination
    probability: Floats  # [edge]
    discount: Floats  # [edge]
    child: Ints  # [edge] in `children`
    children: Block

    def take(self, edges: Ints) -> Branches:
        """Some edges, each with a child of its own."""
        ways = self.parent[edges], self.combination[edges], self.outcome[edges]
        children = self.children.take(self.child[edges]).detached()
        return Branches(*ways, self.probability[edges], self.discount[edges], np.arange(len(edges)), children)


@dataclass(frozen=True)
class Size:
    """The full tree, before merging or pruning."""

    nodes: tuple[int, ...]  # per stage
    exact: bool  # otherwise each count follows from `Tree.fan`


@dataclass(frozen=True)
class Cycle:
    """Of a tree with no end: the children of its last stage are nodes of that same stage.

    So a variable's id tells how many stages back it lies, for the ids from `first_id` on.
    """

    first_id: int
    width: int  # the variables of a stage that repeats
    discount: Span  # of that statement, or else of `stages`

    def ahead(self, ids: Ints) -> Ints:
        """From the ids by which a child knows some variables, to those by which its parent does."""
        return np.where(ids >= self.first_id, ids + self.width, ids)


class Tree(Protocol):
    """A stochastic program. It never changes, pickles, and may be used from several threads."""

    @property
    def stages(self) -> int:
        """With a `cycle`, up to the one that repeats. The next can be asked about too, and is like it."""

    @property
    def cycle(self) -> Cycle | None:
        """None if the tree ends."""

    def unrolled(self, stages: int) -> Tree:
        """For a tree with no end: the one that ends after so many stages, which are more than it has."""

    @property
    def maximize(self) -> bool:
        """The sense that the user wrote."""

    @property
    def symbols(self) -> Symbols: ...

    @property
    def calendar(self) -> Calendar: ...

    @property
    def span(self) -> Span | None:
        """The statement that sets the horizon, for messages on the size of the tree."""

    @property
    def first_ids(self) -> Sequence[int]:
        """Column j of stage t has the variable id `first_ids[t - 1] + j`; the last item is the total."""

    @property
    def may_couple(self) -> bool:
        """False if `C` and `r_earlier` are empty whatever the numbers."""

    def size(self) -> Size: ...

    def layout(self, stage: int) -> Layout: ...

    def may_merge(self, stage: int) -> bool:
        """False if nodes of this stage have samples or data of their own, so that none are equal."""

    def fan(self, stage: int) -> int:
        """The most children of one combination of one node of this stage; a guess where a set varies."""

    def width(self, stage: int) -> int:
        """Roughly the numbers per node in the largest array that a block of this stage needs."""

    def root(self, detail: bool = False) -> Block: ...

    def problems(self, block: Block) -> Problems: ...

    def branches(self, block: Block, wanted: Bools, detail: bool = False) -> Branches:
        """The children of the allowed pairs in `wanted` [node, combination], one per edge, unmerged.

        The nodes must not be leaves. With `detail`, their data includes `SHOWN`.
        """

    def handed_on(self, block: Block, node: Ints, combination: Ints) -> list[NDArray[Any]] | None:
        """Arrays [..., pair or 1] such that pairs which agree on them have equal branches and equal risk.

        None if the tree knows of no such pairs at this stage. The next stage must be one that may merge.
        """

    def kind(self, stage: int) -> Kind | None:
        """None for a stage that is like no other."""

    def row_constants(self, block: Block) -> RowConstants:
        """For a block of one node."""

    def node_label(self, block: Block, node: int) -> str | None:
        """The node's name in the user's own table, if it has one."""


@runtime_checkable
class Relisted(Tree, Protocol):
    """A tree whose root may have too many combinations to hold."""

    @property
    def limits(self) -> Limits: ...

    def with_first(self, listing: Combinations) -> Tree:
        """With other combinations at the root."""


def full_nodes(tree: Tree) -> tuple[int, ...]:
    """Per stage, as `Tree.fan` and the combinations give them. They stop growing at `COUNTLESS`."""
    nodes = [1]
    for stage in range(1, tree.stages):
        nodes.append(min(nodes[-1] * tree.layout(stage).listing.count * tree.fan(stage), COUNTLESS))
    return tuple(nodes)


def codes_of(tree: Tree, block: Block, combination: Ints) -> Floats:
    """[choice, node] from the combination of each node."""
    return (
        block.data[CHOSEN] if CHOSEN in block.data else tree.layout(block.stage).combinations[combination].T
    )


def under_fixed(layout: Layout, block: Block, problems: Problems) -> Problems:
    """Held to what the block has as `FIXED`. A value outside its bounds makes them cross."""
    if FIXED not in block.data:
        return problems
    chosen, x = np.split(block.data[FIXED].T[:, None], [len(layout.choices)], axis=2)
    allowed = problems.allowed
    for entry in np.flatnonzero(~np.isnan(chosen).all(axis=(0, 1))) if CHOSEN not in block.data else ():
        own = chosen[:, :, entry]
        allowed = allowed & (np.isnan(own) | (own == layout.combinations[:, entry]))
    return replace(
        problems, allowed=allowed, lower=np.fmax(problems.lower, x), upper=np.fmin(problems.upper, x)
    )


def horizon_of(tree: Tree) -> float:
    """The number of stages as the user counts them."""
    return tree.stages if tree.cycle is None else math.inf


def variable_of(tree: Tree, variable_id: int) -> tuple[int, int]:
    """The stage and column of a variable id."""
    stage = bisect_right(tree.first_ids, variable_id)
    return stage, variable_id - tree.first_ids[stage - 1]


def are_integer(tree: Tree, variable_ids: Ints) -> Bools:
    places = (variable_of(tree, variable_id) for variable_id in variable_ids.tolist())
    return np.array([tree.layout(stage).integer[column] for stage, column in places], np.bool_)
