"""The last stage of a tree with no end, whose children are its own nodes."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np

from mdsl.errors import fault
from mdsl.ir.arrays import Bools, Ints
from mdsl.ir.graph.chains import longest_path
from mdsl.ir.graph.drift import drifted
from mdsl.ir.graph.endings import cycle_through, damped, lasting, longest_life
from mdsl.ir.graph.futures import Futures, joined
from mdsl.ir.members import Member
from mdsl.ir.nodes.growth import BYTES_PER_EDGE, ON_A_GRID, kept_apart
from mdsl.ir.nodes.paths import assignments, chosen
from mdsl.ir.nodes.problems import Problems
from mdsl.ir.nodes.tree import Block, Branches, Held, Tree
from mdsl.ir.register import Register
from mdsl.limits import Limits

Marked: TypeAlias = tuple[Block, Ints]  # nodes, and for each a number that keeps equal ones apart
_STEPS_SHOWN = 8
_UNDISCOUNTED = "the discounts round a cycle of nodes must multiply to less than 1, but here they do not"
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


class Round(NamedTuple):
    """The stage that repeats. Its pairs are those that were followed."""

    futures: Futures  # `damped`
    life: float  # as `longest_life`
    waits: Bools  # [pair] idle, on a cycle with no discount that a policy may keep to or leave


def round_of(tree: Tree, block: Block, wanted: Bools, futures: Futures, parts: Iterable[Problems]) -> Round:
    """It is an error if some policy can earn without limit. `parts` have the problems of the block."""
    (node, combination), size = np.nonzero(wanted), block.size
    if (life := longest_path(size, node, futures)) < np.inf:
        return Round(futures, life, np.zeros(len(node), np.bool_))
    assert tree.cycle is not None
    problems, span = list(parts), tree.cycle.discount
    is_idle = np.concatenate([_are_idle(own) for own in problems])[wanted]
    futures = damped(size, node, futures, is_idle)
    waits = lasting(size, node, futures) & (futures.discount.max() <= 1)
    if (earning := waits & ~is_idle).any():
        pairs = cycle_through(size, node, futures, waits, int(earning.argmax()))
        steps = [_told(tree, block, int(node[k]), int(combination[k])) for k in pairs[:_STEPS_SHOWN]]
        way = " -> ".join([*steps, *["..."] * (len(pairs) > len(steps)), steps[0]])
        why = "the stages that repeat have no `discount`" if span == tree.span else _UNDISCOUNTED
        message = f"{why}, and a policy can go on earning or paying for ever"
        hint = (
            "add a factor such as `discount 0.95`, or let every policy come to nodes whose reward is 0 "
            "whatever is decided"
        )
        raise fault(message + f", round the cycle {way}" * (way != "() -> ()"), span, hint)
    if (life := longest_life(size, node, futures, waits)) == np.inf:
        raise fault(_UNDISCOUNTED, span, "use a factor such as `discount 0.95`")
    blind = next(
        (own.risk for own in problems if (own.risk.is_averse & (own.risk.least_share == 0)).any()), None
    )
    if blind is not None and longest_path(size, node, futures) == np.inf:
        message = "this risk measure may count only a path that never ends, so it needs a discount"
        raise fault(message, blind.span, "add one, or use `cvar` with a weight below 1")
    return Round(futures, life, waits)


def _are_idle(problems: Problems) -> Bools:
    """[node, combination]"""
    is_zero = (problems.r == 0) | ((problems.lower == 0) & (problems.upper == 0))
    own = (problems.q == 0) & is_zero.all(axis=2) & ~problems.r_earlier.values.any(axis=2)
    return np.broadcast_to(own, problems.allowed.shape)


def _told(tree: Tree, block: Block, node: int, combination: int) -> str:
    values: dict[str, Member] = {}
    for key, array in block.take(np.array([node])).data.items():
        if isinstance(key, Held) and not key.part:
            members = tuple(tree.symbols.decode(code) for code in array.ravel().tolist() if code == code)
            name = key.name if key.name not in values else f"another {key.name}"
            values[name] = members[0] if len(members) == 1 else members[:_STEPS_SHOWN]
    return f"({'; '.join(filter(None, map(assignments, (values, chosen(tree, block.stage, combination)))))})"
