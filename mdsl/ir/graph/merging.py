"""The tree with equal nodes merged, stage by stage.

A block's data is all that its nodes and their descendants read. Two nodes that agree on it have equal
subtrees, so one stands for both. Pairs merge too, before the draw: see `futures`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import NoReturn

import numpy as np

from mdsl.ir.arrays import Bools, Floats, Ints, distinct, slices
from mdsl.ir.graph.cycles import Closure, Growth, Marked, Round, round_of, unmarked
from mdsl.ir.graph.futures import Crowded, Futures, Room, futures_of, width_of
from mdsl.ir.graph.repeats import Repeats
from mdsl.ir.members import is_symbol
from mdsl.ir.nodes.growth import require_room
from mdsl.ir.nodes.problems import Problems
from mdsl.ir.nodes.tree import Block, Branches, Tree
from mdsl.limits import Limits
from mdsl.runtime.clock import Clock

BLOCK_NUMBERS = 700_000  # per array: large enough to hide Python's overhead, small enough for the cache
_SCANNED_NODES, _SCANNED_EDGES = 2_000_000, 20_000_000  # of one stage
_FIRST_STAGES, _FIRST_NUMBERS = 5, 5_000
_COUNTLESS = 1e300
_LAST_BITS = 2.0**-48
_PROBED = 64  # nodes, and pairs, of each stage


def block_size(tree: Tree, stage: int) -> int:
    """How many nodes of this stage to evaluate at once."""
    return max(1, BLOCK_NUMBERS // tree.width(stage))


def parent_block_size(tree: Tree, stage: int, combinations: int) -> int:
    """How many nodes of this stage to branch at once, under so many combinations each."""
    children = max(1, combinations * tree.fan(stage))
    return max(1, min(block_size(tree, stage), block_size(tree, stage + 1) // children))


def futures(
    tree: Tree, block: Block, wanted: Bools, clock: Clock, detail: bool = False, room: Room | None = None
) -> tuple[Futures, Block]:
    """The futures of the `wanted` pairs of a block of any size, and their different children."""
    return futures_of(tree, block, wanted, BLOCK_NUMBERS, clock, room or Room(), detail)


def repeats(tree: Tree, clock: Clock) -> Repeats:
    return Repeats(tree, BLOCK_NUMBERS, clock)


def expand(tree: Tree, block: Block, wanted: Bools, clock: Clock, detail: bool = False) -> Branches:
    """As `futures`, but each pair has edges of its own."""
    found, children = futures(tree, block, wanted, clock, detail)
    node, combination = np.nonzero(wanted)
    return found.branches(found.of_pair, node, combination, children)


def equal_nodes(known: Block, others: Block) -> Ints:
    """For each of `others`, a known node with its data but for rounding, or -1. The known may hold more."""
    arrays = []
    for key, array in others.identity.items():
        if key not in known.data:
            return np.full(others.size, -1)
        try:
            shape = np.broadcast_shapes(known.data[key].shape[:-1], array.shape[:-1])
        except ValueError:
            return np.full(others.size, -1)
        both = (known.data[key], known.size), (array, others.size)
        joined = np.concatenate([np.broadcast_to(own, (*shape, size)) for own, size in both], axis=-1)
        arrays.append(_comparable(joined) if joined.dtype.kind == "f" else joined)
    first, group = distinct(known.size + others.size, arrays)
    twin = first[group[known.size :]]
    return np.where(twin < known.size, twin, -1)


def _comparable(values: Floats) -> Floats:
    """Along the last axis, numbers that differ only in their last bits become the same one."""
    order, found = np.argsort(values, axis=-1), np.empty_like(values)
    ranked = np.take_along_axis(values, order, axis=-1)
    sizes = np.where(np.isfinite(ranked) & ~is_symbol(ranked), np.abs(ranked), 0.0)
    with np.errstate(invalid="ignore"):
        same = np.diff(ranked, prepend=np.nan) <= _LAST_BITS * np.maximum(
            sizes, sizes.max(axis=-1, keepdims=True) / 64
        )
    first = np.maximum.accumulate(np.where(same, 0, np.arange(values.shape[-1])), axis=-1)
    np.put_along_axis(found, order, np.take_along_axis(ranked, first, axis=-1), axis=-1)
    return found


def parts_of(tree: Tree, block: Block) -> Iterator[tuple[slice, Problems]]:
    """The problems of a block of any size, some nodes at a time."""
    for nodes in slices(block.size, BLOCK_NUMBERS // width_of(tree, block)):
        yield nodes, tree.problems(block.take(nodes))


def unmerged_nodes(tree: Tree, block: Block, enough: float) -> int:
    """About how many nodes the subtrees of a block have, where that is over `enough`; else at most that.

    The full tree counts what conditions rule out, and the most outcomes that a law can have. So where that
    is too many, a few nodes of each stage tell how many children they really have (Knuth, 1975).
    """
    sizes, stage = tree.size().nodes, block.stage
    full = block.size * sum(sizes[stage - 1 :]) // sizes[stage - 1]
    conditions = any(len(tree.layout(later).conditions) for later in range(stage, tree.stages))
    if full <= enough or (tree.size().exact and not conditions):
        return full
    nodes = total = float(block.size)
    growth = 1.0
    while block.stage < tree.stages and total <= enough:
        probed = min(block.size, _PROBED, block_size(tree, block.stage))
        block = block.take(np.arange(probed) * block.size // probed)
        if not (wanted := tree.problems(block).branching).any():
            return int(total)
        pairs = np.flatnonzero(wanted)
        few = np.zeros(wanted.shape, np.bool_)
        few.flat[pairs[:: 1 + len(pairs) // _PROBED]] = True
        found, block = futures(tree, block, few, Clock())
        growth = float(found.fans[found.of_pair].mean()) * len(pairs) / probed
        nodes *= growth
        total += nodes
    for _ in range(block.stage, tree.stages):  # the stages that are left grow as the last did
        nodes = min(nodes * growth, _COUNTLESS)
        total += nodes
    return min(full, int(total))


def require_solvable(tree: Tree, block: Block, limits: Limits) -> None:
    """For a block about to be split. Its parts do not merge with each other, so all their nodes count."""
    cause = f"from stage {block.stage} on too few nodes are equal to merge, which leaves {{}} nodes"
    size = unmerged_nodes(tree, block, limits.staged_nodes)
    require_room(tree, limits, "staged_nodes", size, cause, whole=True, nodes=block)


def closed(
    tree: Tree, block: Block, branching: Callable[[Block], Bools], limits: Limits, clock: Clock
) -> Closure:
    """For the last stage of a tree with no end. `branching` tells the pairs to follow."""
    numbers = tree.fan(block.stage) * tree.width(block.stage)  # for the children of one pair

    def onward(nodes: Block, _: Ints) -> Marked:
        clock.check()
        wanted = branching(nodes)
        if 0 < np.count_nonzero(wanted) * numbers <= _FIRST_NUMBERS:  # too few to gain by merging first
            return unmarked(tree.branches(nodes, wanted).children)
        return unmarked(_crowded_refused(tree, nodes, wanted, limits, clock)[1])

    def branches(nodes: Block) -> Branches | None:
        if not (wanted := branching(nodes)).any():
            return None
        found, children = _crowded_refused(tree, nodes, wanted, limits, clock)
        node, combination = np.nonzero(wanted)
        return found.branches(found.of_pair, node, combination, children)

    return Closure(tree, unmarked(block), onward, Growth(limits, branches))


def cycle_of(tree: Tree, closure: Closure, wanted: Bools, limits: Limits, clock: Clock) -> Round:
    """For the pairs that a closure followed."""
    found, children = _crowded_refused(tree, closure.block, wanted, limits, clock)
    parts = (problems for _, problems in parts_of(tree, closure.block))
    return round_of(tree, closure.block, wanted, closure.within(found, *unmarked(children)), parts)


def _crowded_refused(
    tree: Tree, block: Block, wanted: Bools, limits: Limits, clock: Clock
) -> tuple[Futures, Block]:
    if not wanted.any():
        none = np.zeros(0, np.int64)
        return Futures.of_leaves().take(none, none), block.take(none)
    try:
        return futures(tree, block, wanted, clock, room=room_within(limits, 0))
    except Crowded as crowded:
        refuse_crowded(tree, limits, crowded, 0, "a model with no end")


def branching_pairs(tree: Tree, block: Block) -> Bools:
    return np.concatenate([problems.branching for _, problems in parts_of(tree, block)])


def scan(tree: Tree, limits: Limits, clock: Clock) -> Iterator[tuple[Block, Problems]]:
    """Every node that allowed choices can reach, in blocks and in bounded memory."""
    waiting = [tree.root()]
    while waiting:
        clock.check()
        block = waiting.pop()
        stage, step = block.stage, block_size(tree, block.stage)
        if tree.cycle is not None and stage == tree.stages:
            yield from _scan_cycle(tree, block, limits, clock)
            continue
        if stage < tree.stages:
            combinations = len(tree.layout(stage).combinations)
            if tree.may_merge(stage + 1):
                step = max(1, _SCANNED_EDGES // combinations)
            else:
                step = parent_block_size(tree, stage, combinations)
        if block.size <= step:
            wanted = []
            for nodes, problems in parts_of(tree, block):
                yield block.take(nodes), problems
                wanted.append(problems.branching)
            try:
                if (pairs := np.concatenate(wanted)).any():
                    room = Room(_SCANNED_NODES, _SCANNED_EDGES) if block.size > 1 else room_of_one(limits)
                    waiting.append(futures(tree, block, pairs, clock, room=room)[1])
                continue
            except Crowded as crowded:
                if block.size == 1:
                    refuse_crowded(tree, limits, crowded, 0, "one node's subtree")
                step = min(block.size // 2, _SCANNED_NODES // max(1, combinations * tree.fan(stage)))
        require_solvable(tree, block, limits)
        waiting += [block.take(nodes) for nodes in slices(block.size, step)][::-1]


def _scan_cycle(tree: Tree, first: Block, limits: Limits, clock: Clock) -> Iterator[tuple[Block, Problems]]:
    """The first nodes come at once, since they often tell the caller enough."""
    for nodes, problems in parts_of(tree, first):
        yield first.take(nodes), problems
    closure = closed(tree, first, partial(branching_pairs, tree), limits, clock)
    cycle_of(tree, closure, branching_pairs(tree, closure.block), limits, clock)
    later = closure.block.take(slice(first.size, None))
    for nodes, problems in parts_of(tree, later):
        yield later.take(nodes), problems


def visit_first_nodes(tree: Tree) -> None:
    """Evaluate the stages that cost next to nothing, so that most faults in data show at once."""
    if not all(tree.layout(stage).listing.is_held for stage in range(1, tree.stages + 1)):
        return
    if tree.width(1) > _FIRST_NUMBERS:
        return
    block = tree.root()
    for stage in range(1, _FIRST_STAGES + 1):
        problems = tree.problems(block)
        wanted = problems.branching
        edges = int(wanted.sum()) * tree.fan(block.stage)
        if not edges or stage == _FIRST_STAGES or edges * tree.width(block.stage + 1) > _FIRST_NUMBERS:
            return
        block = futures(tree, block, wanted, Clock())[1]


def room_within(limits: Limits, held: int) -> Room:
    """For the next stage of a graph that holds so many nodes."""
    return Room(limits.graph_nodes - held, limits.entries)


def room_of_one(limits: Limits) -> Room:
    """For the children of one node, which cannot be split any further."""
    return Room(max(limits.graph_nodes, limits.outcomes), max(limits.entries, limits.outcomes))


def refuse_crowded(tree: Tree, limits: Limits, crowded: Crowded, held: int, holder: str) -> NoReturn:
    """For a stage that is past `room_within`."""
    children = crowded.children
    cause = f"by stage {children.stage} {holder} would hold {{}} different nodes or more"
    require_room(tree, limits, "graph_nodes", held + children.size, cause, nodes=children)
    cause = f"{holder} would hold {{}} ways into stage {children.stage} or more"
    require_room(tree, limits, "entries", crowded.edges, cause, nodes=children)
    raise AssertionError("the stage has room")
