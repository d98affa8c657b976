"""The last stage of a tree with no end, whose children are its own nodes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from mdsl.errors import fault
from mdsl.ir.arrays import Ints
from mdsl.ir.graph.chains import longest_life
from mdsl.ir.graph.drift import drifted
from mdsl.ir.graph.futures import Futures, joined
from mdsl.ir.nodes.growth import BYTES_PER_EDGE, ON_A_GRID, kept_apart
from mdsl.ir.nodes.tree import Block, Branches, Tree
from mdsl.ir.register import Register
from mdsl.limits import Limits

Marked: TypeAlias = tuple[Block, Ints]  # nodes, and for each a number that keeps equal ones apart
NOT_DISCOUNTED = "the discounts round a cycle of nodes must multiply to less than 1"
_FIRST_LOOK = 128  # stages


@dataclass(frozen=True)
class Growth:
    """How far a closure may grow."""

    limits: Limits
    branches: Callable[[Block], Branches | None]  # of the pairs to follow, if there are any

    def require_closing(self, tree: Tree, found: list[Marked], size: int) -> None:
        """`found` has the new nodes of each stage. Each time that those double, it looks ahead."""
        stages, past = len(found), int(min(self.limits.growing_stages, 2**40)) + 1
        looks = _FIRST_LOOK <= stages < past and stages.bit_count() == 1
        if looks and (nodes := drifted([block for block, _ in found], past, self.branches)):
            found, stages, size = [unmarked(nodes)], past, nodes.size
        require_closing(tree, self.limits, stages, size, lambda: _cause(found))


class Closure:
    """Some different nodes, and all that they lead to. They stay the first.

    `onward` gives the children of some nodes. With `growth`, a set of nodes that keeps growing is refused.
    """

    def __init__(
        self, tree: Tree, first: Marked, onward: Callable[[Block, Ints], Marked], growth: Growth | None
    ) -> None:
        self._register, self._keys = Register(), list(first[0].identity)
        self.places(*first)
        found = [first]
        while True:
            children, marks = onward(*found[-1])
            if not len(new := self._add(children, marks)[1]):
                break
            found.append((children.take(new), marks[new]))
            if growth is not None:
                growth.require_closing(tree, found, self._register.size)
        self.block = joined([block.detached() for block, _ in found])
        self.marks = np.concatenate([marks for _, marks in found])

    def _add(self, block: Block, marks: Ints) -> tuple[Ints, Ints]:
        return self._register.add(block.size, [marks, *(block.data[key] for key in self._keys if block.size)])

    def places(self, block: Block, marks: Ints) -> Ints:
        """[node] where it is in the closure."""
        return self._add(block, marks)[0]

    def within(self, futures: Futures, children: Block, marks: Ints) -> Futures:
        """The same futures, with the places of their children."""
        return replace(futures, child=self.places(children, marks).astype(futures.child.dtype)[futures.child])


def unmarked(block: Block) -> Marked:
    return block, np.zeros(block.size, np.int64)


def require_closing(tree: Tree, limits: Limits, stages: int, nodes: int, cause: Callable[[], str]) -> None:
    """For a last stage that has so many nodes after so many stages, and is still growing."""
    growing = "the different nodes do not stop growing"

    def advice(_: float) -> str:
        few = "bound it with `min`, `max` or `%`, or round it, so that it takes few values"
        return f"{cause()}; {few}; {ON_A_GRID}"

    told = f"{growing}: there are new ones after {{}} stages"
    limits.require("growing_stages", stages, told, tree.span, advice=advice)
    told = f"{growing}: there are {{}} after {stages:,} stages"
    needs = BYTES_PER_EDGE * nodes
    limits.require("graph_nodes", nodes, told, tree.span, needs=needs, advice=advice)


def _cause(found: list[Marked]) -> str:
    return kept_apart(joined([block.detached() for block, _ in found])) or "a value keeps them apart"


def required_life(tree: Tree, size: int, node: Ints, futures: Futures) -> float:
    """As `longest_life`, for the last stage of a tree. It is an error if that has no limit."""
    assert tree.cycle is not None
    if (life := longest_life(size, node, futures)) == np.inf:
        hint = (
            "with `stages inf` the rewards would add up without limit; use a factor such as `discount 0.95`"
        )
        raise fault(f"{NOT_DISCOUNTED}, and here they do not", tree.cycle.discount, hint)
    return life
