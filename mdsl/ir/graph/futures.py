"""Merging before the draw.

A pair's *future* is its children and their weights. Pairs that agree on all that their children read of them
have the same future, so it is drawn once, from the first of them. Equal children are then merged too.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mdsl.ir.arrays import Bools, Floats, Ints, distinct, mix, runs, slices, starts_of
from mdsl.ir.nodes.tree import Block, Branches, Loose, Origin, Tree
from mdsl.ir.risk import MEAN, RiskMeasure, joined_risk
from mdsl.runtime.clock import Clock

_MANY_PAIRS, _SAMPLE = 20_000, 8  # so many times their square root are sampled
_WORTH_SHARING = 1  # edges that are saved for each future
_WORST_CASE = 60  # blocks' worth of numbers that one step may make, if every law has all its outcomes


@dataclass(frozen=True, eq=False)
class Futures:
    """The futures of some pairs. Outcome k of future f is edge `starts[f] + k`."""

    of_pair: Ints  # [pair] its future; or [node, combination], once it is `spread`
    starts: Ints  # [future + 1]
    probability: Floats  # [edge]
    discount: Floats  # [edge]
    child: Ints  # [edge]
    risk: RiskMeasure = field(default=MEAN, kw_only=True)  # of each future

    @staticmethod
    def of_nodes(starts: Ints, probability: Floats, discount: Floats, child: Ints) -> Futures:
        """Node k is pair k, and has future k."""
        return Futures(np.arange(len(starts) - 1), starts, probability, discount, child)

    @staticmethod
    def of_leaves(*shape: int) -> Futures:
        """These pairs share one future, which has no edges."""
        none = np.zeros(0, np.int64)
        return Futures(np.zeros(shape, np.int64), np.zeros(2, np.int64), np.zeros(0), np.zeros(0), none)

    @property
    def size(self) -> int:
        return len(self.starts) - 1

    @cached_property
    def fans(self) -> Ints:
        return self.starts[1:] - self.starts[:-1]

    @property
    def owner(self) -> Ints:
        """[edge] its future."""
        return np.arange(self.size).repeat(self.fans)

    @cached_property
    def cumulative(self) -> Floats:
        """[edge + 1] the sum of the probabilities before each."""
        return np.concatenate([[0.0], np.cumsum(self.probability)])

    @property
    def first_pairs(self) -> Ints:
        """[future] the first pair that has it."""
        first = np.full(self.size, len(self.of_pair))
        np.minimum.at(first, self.of_pair, np.arange(len(self.of_pair)))
        return first

    def edges(self, futures: Ints) -> tuple[Ints, Ints]:
        """The edges of some futures, in order, and for each edge the position of its future."""
        first = self.starts[futures]
        counts = self.starts[futures + 1] - first
        return runs(first, counts), np.arange(len(futures)).repeat(counts)

    def take(self, futures: Ints, of_pair: Ints) -> Futures:
        """Some of the futures, for other pairs."""
        edge = self.edges(futures)[0]
        starts = starts_of(self.fans[futures])
        edges = self.probability[edge], self.discount[edge], self.child[edge]
        return Futures(of_pair, starts, *edges, risk=self.risk.take(futures))

    def under(self, risk: RiskMeasure) -> Futures:
        """From the measure of each pair. Pairs that have one future have one measure."""
        return self if risk.is_mean else replace(self, risk=risk.take(self.first_pairs))

    def spread(self, wanted: Bools) -> Futures:
        """From the `wanted` pairs to all. The others get one more future, which has no edges."""
        of_pair = np.full(wanted.shape, self.size, self.of_pair.dtype)
        of_pair[wanted] = self.of_pair
        risk = joined_risk([(self.risk, self.size), (MEAN, 1)])
        return replace(self, of_pair=of_pair, starts=np.append(self.starts, self.starts[-1:]), risk=risk)

    def branches(self, futures: Ints, node: Ints, combination: Ints, children: Block) -> Branches:
        """With edges of its own for each of some pairs, which have these futures."""
        edge, pair = self.edges(futures)
        outcome = edge - self.starts[futures][pair]
        weights = self.probability[edge], self.discount[edge]
        child = self.child[edge].astype(np.int64)
        return Branches(node[pair], combination[pair], outcome, *weights, child, children)

    @cached_property
    def _plain(self) -> tuple[Floats, float]:
        """Each edge's weight, as an array times a number."""
        if (self.discount == self.discount[0]).all():
            return self.probability, float(self.discount[0])
        return self.probability * self.discount, 1.0

    @cached_property
    def _filled(self) -> tuple[Ints | slice, Ints | None]:
        """The futures that have edges, and their starts; None for those if each has two."""
        filled = np.flatnonzero(fans := self.fans)
        starts = None if (fans[filled] == 2).all() else self.starts[filled]
        return slice(len(filled)) if filled[-1] < len(filled) else filled, starts

    def _sums(self, terms: Floats) -> Floats:
        """[future] over its edges. `reduceat` is slow on short runs."""
        sums, (filled, starts) = np.zeros(self.size), self._filled
        sums[filled] = terms[::2] + terms[1::2] if starts is None else np.add.reduceat(terms, starts)
        return sums

    def worst_law(self, terms: Floats) -> tuple[Floats, Floats]:
        """[edge] its share in its future's value, and [future] the penalty. `terms` [edge] are discounted."""
        if self.risk.is_mean or not len(terms):
            return self.probability, np.zeros(self.size)
        shares, penalty = self.risk.worst_law(terms, self.probability, self.owner)
        return shares, np.zeros(self.size) if penalty is None else np.where(self.fans > 0, penalty, 0.0)

    def weighed(self, terms: Floats) -> Floats:
        """[future] its measure of them: -inf if any is, as infeasible outranks unbounded."""
        (shares, found), owner, finite = self.worst_law(terms), self.owner, np.isfinite(terms)
        found += np.bincount(owner, shares * np.where(finite, terms, 0.0), self.size)
        if not finite.all():
            found[owner[(terms == np.inf) & (shares > 0)]] = np.inf
            found[owner[terms == -np.inf]] = -np.inf
            if not self.risk.is_mean and np.isfinite(found[owner[terms == np.inf]]).any():
                raise self.risk.unweighed_outcome()
        return found

    def worth(self, values: Floats) -> Floats:
        """[future] the weighed, discounted `values` of its children."""
        if self.risk.is_mean and len(self.child) and np.isfinite(values).all():
            terms = values.take(self.child, mode="clip")
            terms *= self._plain[0]
            return self._sums(terms) * self._plain[1]
        return self.weighed(self.discount * values[self.child])

    def checked_worth(self, values: Floats) -> Floats:
        """The same by the measure's definition, for finite values."""
        if self.risk.is_mean or not len(self.child):
            return self.worth(values)
        found = self.risk.value(self.discount * values[self.child], self.probability, self.owner, self.size)
        return np.where(self.fans > 0, found, 0.0)


@dataclass(frozen=True)
class Room:
    """The most that the children of one block may come to."""

    nodes: float = np.inf
    edges: float = np.inf


class Crowded(Exception):
    """The children of a block are past their `Room`. These are the ones that were made."""

    def __init__(self, children: Block, edges: int) -> None:
        super().__init__(children.size, edges)
        self.children, self.edges = children, edges


def futures_of(
    tree: Tree, block: Block, wanted: Bools, numbers: int, clock: Clock, room: Room, detail: bool
) -> tuple[Futures, Block]:
    """The futures of the `wanted` [node, combination] pairs, in that order, and their different children.

    No array on the way holds much more than so many `numbers`.
    """
    merging = tree.may_merge(block.stage + 1)
    # What is only shown of a child may read anything of its parent.
    sharing = merging and not detail and _may_share(tree, block, wanted, numbers)
    shared = _shared(tree, block, wanted, numbers, clock) if sharing else None
    of_pair, drawn = shared or (narrow(np.arange(np.count_nonzero(wanted))), wanted)
    gathered = _Gathered(block, merging, room)
    for step in _in_steps(tree, block, drawn, numbers, detail):
        gathered.add(*step)
        clock.check()
    return gathered.whole(of_pair)


def _may_share(tree: Tree, block: Block, wanted: Bools, numbers: int) -> bool:
    """False if a sample shows that too few of many pairs have a future in common to pay for the search.

    If each future has k of n pairs, then about m^2 (k - 1) / 2n of m random pairs repeat another's.
    """
    count = np.count_nonzero(wanted)
    if count < _MANY_PAIRS:
        return True
    draws = mix(np.arange(1, 1 + int(_SAMPLE * count**0.5), dtype=np.uint64)) % np.uint64(count)
    draws = draws[distinct(len(draws), [draws])[0]]
    node, combination = np.divmod(np.flatnonzero(wanted)[draws], wanted.shape[1])
    sample = replace(block.take(node), only=combination)
    if len(node) * width_of(tree, sample) > numbers:
        return True
    handed = tree.handed_on(sample, np.arange(len(node)), combination)
    if handed is None:
        return False
    repeated = len(node) - len(distinct(len(node), handed)[0])
    return 2 * repeated / _SAMPLE**2 * min(tree.fan(block.stage), 1000) >= _WORTH_SHARING


def _shared(tree: Tree, block: Block, wanted: Bools, numbers: int, clock: Clock) -> tuple[Ints, Bools] | None:
    """Each pair's future, and [node, combination] the first pair of each. None if the tree cannot tell."""
    groups, firsts, keys, count = [], [], [], 0
    for nodes in slices(block.size, numbers // width_of(tree, block)):
        clock.check()
        node, combination = np.nonzero(wanted[nodes])
        if not len(node):
            continue
        if (handed := tree.handed_on(block.take(nodes), node, combination)) is None:
            return None
        first, group = distinct(len(node), handed)
        groups.append(narrow(group + count))
        firsts.append((node[first] + nodes.start) * wanted.shape[1] + combination[first])
        keys.append([array if array.shape[-1] == 1 else array[..., first] for array in handed])
        count += len(first)
    if not groups:
        return None
    of_pair, pairs = np.concatenate(groups), np.concatenate(firsts)
    if len(groups) > 1:
        sizes = list(map(len, firsts))
        first, group = distinct(count, [side_by_side(parts, sizes) for parts in zip(*keys, strict=True)])
        of_pair, pairs = narrow(group)[of_pair], pairs[first]
    drawn = np.zeros(wanted.shape, np.bool_)
    drawn.flat[pairs] = True
    return of_pair, drawn


def width_of(tree: Tree, block: Block) -> int:
    """As `Tree.width`, under the combinations that the block is evaluated for."""
    if block.only is None:
        return tree.width(block.stage)
    return max(1, tree.width(block.stage) // len(tree.layout(block.stage).combinations), block.state_size)


def _in_steps(
    tree: Tree, block: Block, wanted: Bools, numbers: int, detail: bool
) -> Iterator[tuple[Ints, Bools, Branches]]:
    """Some nodes at a time, with their pairs and branches. The outcomes that one step met size the next.

    A node whose children may merge, and are too many for one step, takes several.
    """
    stage, counts = block.stage, np.einsum("nc->n", wanted.view(np.uint8), dtype=np.int64)
    nodes = np.flatnonzero(counts)
    if not len(nodes):
        nodes = np.arange(block.size)
    pairs = np.cumsum(counts[nodes])
    most_nodes = max(1, numbers // width_of(tree, block))
    worst = max(1, tree.fan(stage)) * tree.width(stage + 1)  # numbers for the children of one pair
    # Each step evaluates its nodes under all their combinations, so it should do as much for the children.
    least = max(1, width_of(tree, block) // worst) if tree.may_merge(stage + 1) else wanted.shape[1]
    first, done, step = 0, 0, numbers // worst
    while first < len(nodes):
        before = int(pairs[first - 1]) if first else 0
        if done > before or counts[nodes[first]] > 2 * max(step, least):
            own, taken = nodes[first : first + 1], np.zeros((1, wanted.shape[1]), np.bool_)
            taken[0, np.flatnonzero(wanted[own[0]])[done - before :][: max(step, least)]] = True
        else:
            end = max(int(np.searchsorted(pairs, done + step, side="right")), first + 1)
            own = nodes[first : min(end, first + most_nodes)]
            taken = wanted.take(own, axis=0)
        branches = tree.branches(block if len(own) == block.size else block.take(own), taken, detail)
        yield own, taken, branches
        children, count = branches.children, int(np.count_nonzero(taken))
        done += count
        first += len(own) if done == pairs[first + len(own) - 1] else 0
        width = tree.width(stage + 1) // len(tree.layout(stage + 1).combinations)
        met = max(1, children.size * max(width, children.state_size))
        step = min(count * numbers // met, _WORST_CASE * numbers // worst)


class _Gathered:
    """The edges and children of a block, as they are made."""

    def __init__(self, block: Block, merging: bool, room: Room) -> None:
        # Children keep their way from the root for as long as they live, but not its data.
        self.source, self.merging, self.room = replace(block, data={}, only=None), merging, room
        self.fans: list[Ints] = []
        self.probability: list[Floats] = []
        self.discount: list[Floats] = []
        self.child: list[Ints] = []
        self.blocks: list[Block] = []
        self.nodes = self.edges = self.merged_nodes = 0

    def add(self, nodes: Ints, wanted: Bools, branches: Branches) -> None:
        (starts,) = np.concatenate([branches.outcome == 0, [True]]).nonzero()
        if len(starts) - 1 == np.count_nonzero(wanted):
            self.fans.append(starts[1:] - starts[:-1])
        else:  # some have no children
            pair = branches.parent * wanted.shape[1] + branches.combination
            self.fans.append(np.bincount(pair, minlength=wanted.size)[wanted.ravel()])
        children, child = branches.children, branches.child
        if not children.size and self.blocks:
            return
        if self.merging:
            children, group = merged(children)
            child = group.take(child)
        if way := children.origin:
            steps = nodes[way.parent], way.combination, way.outcome
            children = replace(children, origin=Origin(self.source, *map(narrow, steps)))
        self.blocks.append(children)
        self.child.append(narrow(child + self.nodes, self.nodes + children.size))
        self.probability.append(branches.probability)
        self.discount.append(branches.discount)
        self.nodes, self.edges = self.nodes + children.size, self.edges + len(child)
        if self.nodes > self.room.nodes + self.merged_nodes or self.edges > self.room.edges:
            self._join()

    def _join(self) -> None:
        if len(self.blocks) > 1:
            children = joined([block for block in self.blocks if block.size] or self.blocks)
            self.blocks.clear()
            child = np.concatenate(self.child)
            if self.merging:
                children, group = merged(children)
                child = narrow(group).take(child)
            self.blocks, self.child = [children], [child]
        self.nodes = self.merged_nodes = self.blocks[0].size
        if self.nodes > self.room.nodes or self.edges > self.room.edges:
            raise Crowded(self.blocks[0], self.edges)

    def whole(self, of_pair: Ints) -> tuple[Futures, Block]:
        self._join()
        starts = narrow(starts_of(np.concatenate(self.fans)))
        probability, discount = _in_one(self.probability), _in_one(self.discount)
        return Futures(of_pair, starts, probability, discount, self.child[0]), self.blocks[0]


def merged(block: Block) -> tuple[Block, Ints]:
    """The different nodes of a block, and the place of each node among them."""
    first, group = distinct(block.size, list(block.identity.values()))
    return (block if len(first) == block.size else block.take(first)), group


def joined(blocks: Sequence[Block]) -> Block:
    """Blocks of one stage as one. It knows the ways into its nodes if all come from the same block."""
    sizes = [block.size for block in blocks]
    data = {key: side_by_side(_alike(blocks, key), sizes) for key in blocks[0].data}
    ways, origin = [block.origin for block in blocks if block.origin], None
    if len(ways) == len(blocks) and all(way.block is ways[0].block for way in ways):
        steps = zip(*((way.parent, way.combination, way.outcome) for way in ways), strict=True)
        origin = Origin(ways[0].block, *map(np.concatenate, steps))
    return Block(blocks[0].stage, sum(sizes), data, origin)


def _alike(blocks: Sequence[Block], key: Hashable) -> list[NDArray[Any]]:
    arrays = [block.data[key] for block in blocks]
    if not isinstance(key, Loose):
        return arrays
    most = max(map(len, arrays))
    return [np.concatenate([a, np.zeros((most - len(a), *a.shape[1:]))]) for a in arrays]


def side_by_side(arrays: Sequence[NDArray[Any]], sizes: Sequence[int]) -> NDArray[Any]:
    """Along the last axis, where an array stands for so many items."""
    if all(array.shape[-1] == 1 and np.array_equal(array, arrays[0]) for array in arrays):
        return arrays[0]
    shape = np.broadcast_shapes(*(array.shape[:-1] for array in arrays))
    return np.concatenate(
        [np.broadcast_to(a, (*shape, n)) for a, n in zip(arrays, sizes, strict=True)], axis=-1
    )


def _in_one(parts: Sequence[Floats]) -> Floats:
    """One number that all edges have takes no memory."""
    if len(parts) == 1:
        return parts[0]
    if len(parts[0]) and all((part == parts[0][0]).all() for part in parts):
        return np.broadcast_to(parts[0][0], sum(map(len, parts)))
    return np.concatenate(parts)


def narrow(numbers: NDArray[Any], most: int | None = None) -> Ints:
    """In half the bytes, where there are many. Widen them before any product. None is over `most`."""
    fits = len(numbers) > 10_000 and (numbers.max() if most is None else most) < 2**31
    return numbers.astype(np.int32) if fits else numbers
