"""Stages that repeat share their work.

Where two stages are of one `Kind` and have the same nodes, the later takes the earlier one's data, in its
order. So two blocks have the same nodes if `data` is one object, and what was made for one serves both.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np

from mdsl.ir.arrays import Bools, Ints, checksum
from mdsl.ir.graph.futures import Futures, Room, futures_of, joined, merged
from mdsl.ir.nodes.tree import Block, Origin, Tree
from mdsl.runtime.clock import Clock

_FEW_NODES = 10_000  # a stage with more is forgotten if the next has more still


@dataclass(frozen=True)
class _Step:
    block: Block  # held, so that the id of its data is not used again
    wanted: Bools
    futures: Futures
    children: Block


class Repeats:
    """The futures of one walk down a tree. `numbers` is the size of the arrays that it works on."""

    def __init__(self, tree: Tree, numbers: int, clock: Clock) -> None:
        self.tree, self.numbers, self.clock = tree, numbers, clock
        self._steps: dict[Hashable, _Step] = {}
        self._blocks: dict[Hashable, Block] = {}
        self._latest: Hashable = None  # in `_blocks`

    def knows(self, block: Block) -> bool:
        """Whether these nodes were branched before, at a stage of this kind."""
        return step_key(self.tree, block) in self._steps

    def futures(self, block: Block, wanted: Bools, room: Room) -> tuple[Futures, Block]:
        """As `futures_of`. A step that repeats gives the same object."""
        key = step_key(self.tree, block)
        known = self._steps.get(key)
        if known and (known.wanted is wanted or np.array_equal(known.wanted, wanted)):
            return known.futures, following(block, known.children)
        futures, children = futures_of(self.tree, block, wanted, self.numbers, self.clock, room, False)
        if (kind := self.tree.kind(children.stage)) is None:
            return futures, children
        growing = _FEW_NODES < block.size < children.size
        if growing:
            self._blocks.pop(self._latest, None)
        self._latest = kind.number, children.size, checksum(children.size, list(children.identity.values()))
        earlier = self._blocks.setdefault(self._latest, children)
        if earlier is not children and (place := _places(earlier, children)) is not None:
            futures = replace(futures, child=place.astype(futures.child.dtype)[futures.child])
            children = replace(children.take(np.argsort(place)), data=earlier.data)
        if key is not None and not growing:
            self._steps[key] = _Step(block, wanted, futures, children)
        return futures, children


def step_key(tree: Tree, block: Block) -> Hashable:
    """Equal for blocks whose pairs have the same futures, while both live. None for a stage of no kind."""
    own = tree.kind(block.stage)
    if own is None or block.stage == tree.stages or (following := tree.kind(block.stage + 1)) is None:
        return None
    return own.number, following.number, id(block.data)


def problems_key(tree: Tree, block: Block) -> Hashable:
    """The same for the pairs' own problems, but for whether they are leaves."""
    kind = tree.kind(block.stage)
    return (kind.number, id(block.data)) if kind is not None and kind.same_problems else None


def following(block: Block, children: Block) -> Block:
    """The children that the same nodes had at an earlier stage, as those of this block."""
    way = children.origin
    origin = way and Origin(block, way.parent, way.combination, way.outcome)
    return Block(block.stage + 1, children.size, children.data, origin)


def _places(earlier: Block, later: Block) -> Ints | None:
    """Where each node of `later` is in `earlier`, which has as many; None unless all are there."""
    if earlier.data.keys() != later.data.keys():
        return None
    both, place = merged(joined([earlier.detached(), later]))
    return place[earlier.size :] if both.size == earlier.size else None
