"""The tree with equal nodes merged, stage by stage.

A block's data is all that its nodes and their descendants read. Two nodes that agree on it have equal
subtrees, so one stands for both.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mdsl.ir.arrays import Bools, distinct, slices
from mdsl.ir.growth import BYTES_PER_EDGE, require_room
from mdsl.ir.node import Layout, Problems
from mdsl.ir.tree import Block, Branches, Origin, Tree
from mdsl.limits import Limits
from mdsl.runtime.clock import Clock

BLOCK_NUMBERS = 500_000  # per array: large enough to hide Python's overhead, small enough for the cache
_SCANNED_EDGES = 2_000_000
_FIRST_STAGES, _FIRST_NUMBERS = 5, 5_000


def block_size(tree: Tree, stage: int) -> int:
    """How many nodes of this stage to evaluate at once."""
    return max(1, BLOCK_NUMBERS // tree.width(stage))


def parent_block_size(tree: Tree, stage: int, combinations: int) -> int:
    """How many nodes of this stage to branch at once, under so many combinations each."""
    children = max(1, combinations * tree.fan(stage))
    return max(1, min(block_size(tree, stage), block_size(tree, stage + 1) // children))


def expand(tree: Tree, block: Block, wanted: Bools, clock: Clock, detail: bool = False) -> Branches:
    """The branches of a block of any size, with equal children merged."""
    merging = tree.may_merge(block.stage + 1)
    step = parent_block_size(tree, block.stage, int(wanted.sum(axis=1).max(initial=0)))
    if block.size <= step:
        whole = tree.branches(block, wanted, detail)
        return _merged(whole) if merging else whole
    parts, offsets = [], []
    for nodes in slices(block.size, step):
        clock.check()
        part = tree.branches(block.take(nodes), wanted[nodes], detail)
        parts.append(_merged(part) if merging else part)
        offsets.append(nodes.start)
    whole = _joined(block, parts, offsets)
    clock.check()
    return _merged(whole) if merging else whole


def _merged(branches: Branches) -> Branches:
    children = branches.children
    first, group = distinct(children.size, list(children.data.values()))
    if len(first) == children.size:
        return branches
    return replace(branches, child=group[branches.child], children=children.take(first))


def _joined(block: Block, parts: Sequence[Branches], offsets: Sequence[int]) -> Branches:
    filled = [(part, offset) for part, offset in zip(parts, offsets, strict=True) if part.children.size]
    if not filled:
        return parts[0]
    blocks = [part.children for part, _ in filled]
    sizes = [children.size for children in blocks]
    origins = [(part.children.origin, offset) for part, offset in filled if part.children.origin]
    origin = Origin(
        block,
        np.concatenate([way.parent + offset for way, offset in origins]),
        np.concatenate([way.combination for way, _ in origins]),
        np.concatenate([way.outcome for way, _ in origins]),
    )
    data = {key: _side_by_side([children.data[key] for children in blocks], sizes) for key in blocks[0].data}
    first_child = np.cumsum([0, *sizes[:-1]])
    return Branches(
        parent=np.concatenate([part.parent + offset for part, offset in filled]),
        combination=np.concatenate([part.combination for part, _ in filled]),
        outcome=np.concatenate([part.outcome for part, _ in filled]),
        probability=np.concatenate([part.probability for part, _ in filled]),
        discount=np.concatenate([part.discount for part, _ in filled]),
        child=np.concatenate(
            [part.child + first for (part, _), first in zip(filled, first_child, strict=True)]
        ),
        children=Block(block.stage + 1, sum(sizes), data, origin),
    )


def _side_by_side(arrays: Sequence[NDArray[Any]], sizes: Sequence[int]) -> NDArray[Any]:
    if all(array.shape[-1] == 1 and np.array_equal(array, arrays[0]) for array in arrays):
        return arrays[0]
    shape = np.broadcast_shapes(*(array.shape[:-1] for array in arrays))
    return np.concatenate(
        [np.broadcast_to(a, (*shape, n)) for a, n in zip(arrays, sizes, strict=True)], axis=-1
    )


def require_solvable(tree: Tree, block: Block, limits: Limits) -> None:
    """For a block about to be split.

    Its parts do not merge with each other, so their subtrees count in full.
    """
    sizes = tree.size().nodes[block.stage - 1 :]
    cause = f"from stage {block.stage} on too few nodes are equal to merge, which leaves {{}} nodes"
    require_room(tree, limits, "staged_nodes", block.size * sum(sizes) // sizes[0], cause, whole=True)


def scan(tree: Tree, limits: Limits, clock: Clock) -> Iterator[tuple[Block, Problems]]:
    """Every node that allowed choices can reach, in blocks and in bounded memory."""
    waiting = [tree.root()]
    while waiting:
        clock.check()
        block = waiting.pop()
        stage, step = block.stage, block_size(tree, block.stage)
        if stage < tree.stages:
            combinations = len(tree.layout(stage).combinations)
            if tree.may_merge(stage + 1):
                step = max(1, _SCANNED_EDGES // max(1, combinations * tree.fan(stage)))
            else:
                step = parent_block_size(tree, stage, combinations)
        if block.size > step:
            require_solvable(tree, block, limits)
            waiting += [block.take(nodes) for nodes in slices(block.size, step)][::-1]
            continue
        wanted = []
        for nodes in slices(block.size, block_size(tree, stage)):
            part = block.take(nodes)
            problems = tree.problems(part)
            yield part, problems
            wanted.append(problems.branching)
        if (pairs := np.concatenate(wanted)).any():
            waiting.append(expand(tree, block, pairs, clock).children)


def visit_first_nodes(tree: Tree) -> None:
    """Evaluate the stages that cost next to nothing, so that most faults in data show at once."""
    block = tree.root()
    while block.size * tree.width(block.stage) <= _FIRST_NUMBERS:
        problems = tree.problems(block)
        wanted = problems.branching
        edges = int(wanted.sum()) * tree.fan(block.stage)
        if not edges or block.stage == _FIRST_STAGES or edges * tree.width(block.stage + 1) > _FIRST_NUMBERS:
            return
        block = expand(tree, block, wanted, Clock()).children


@dataclass(frozen=True)
class Layer:
    """All the different nodes of one stage that some allowed choices can reach."""

    block: Block
    layout: Layout
    problems: Problems
    branches: Branches | None  # of every allowed pair; None if there is no child at all


def layers(tree: Tree, limits: Limits, clock: Clock) -> Iterator[Layer]:
    """The whole merged graph from the root down. It ends early if a stage has no children."""
    size = tree.size()
    if size.exact and not any(tree.may_merge(stage) for stage in range(2, tree.stages)):
        cause, nodes = "this method would hold {} nodes in memory", sum(size.nodes)
        require_room(tree, limits, "graph_nodes", nodes, cause, needs=BYTES_PER_EDGE * nodes, whole=True)
    block, total = tree.root(), 1
    while True:
        clock.check()
        numbers = block.size * tree.width(block.stage)
        cause = f"this method would hold {{}} numbers for stage {block.stage}"
        require_room(tree, limits, "entries", numbers, cause)
        problems, branches = tree.problems(block), None
        wanted = problems.branching
        if wanted.any():
            edges = min(int(wanted.sum()) * tree.fan(block.stage), size.nodes[block.stage])
            cause = f"by stage {block.stage + 1} this method would hold {{}} nodes in memory"
            require_room(tree, limits, "graph_nodes", total + edges, cause, needs=BYTES_PER_EDGE * edges)
            branches = expand(tree, block, wanted, clock)
        yield Layer(block, tree.layout(block.stage), problems, branches)
        if branches is None:
            return
        block = branches.children
        total += block.size
