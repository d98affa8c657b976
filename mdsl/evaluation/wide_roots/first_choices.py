"""The root's combinations, some at a time: for a root that has too many to treat all at once."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mdsl.evaluation.nodes.model_tree import ModelTree
from mdsl.ir.arrays import Bools, Floats, Ints, distinct, slices
from mdsl.ir.graph.coupling import Coupling, first_coupling
from mdsl.ir.graph.merging import BLOCK_NUMBERS
from mdsl.ir.nodes.combinations import Combinations
from mdsl.ir.nodes.tree import Tree
from mdsl.ir.nodes.views import FixedRoot
from mdsl.limits import Limits
from mdsl.runtime.clock import Clock

_SCANNED_CHILDREN = 20_000  # of the root, at a time


@dataclass(frozen=True)
class ChoiceSubset:
    """Some of the root's combinations."""

    codes: Floats  # [combination, entry]
    numbers: Ints  # [combination] as in `Combinations`

    def __len__(self) -> int:
        return len(self.numbers)

    def take(self, which: Ints) -> ChoiceSubset:
        return ChoiceSubset(self.codes[which], self.numbers[which])


@dataclass(frozen=True)
class FirstChoices:
    model: ModelTree
    offered: Bools | None  # [combination] of a listing that is held, if some are barred
    values: Floats | None  # [column] of the root's fixed variables; NaN where one is free

    @property
    def listing(self) -> Combinations:
        return self.model.layout(1).listing

    @property
    def count(self) -> int:
        """At most so many are allowed."""
        return self.listing.count if self.offered is None else int(self.offered.sum())

    @property
    def options(self) -> tuple[Floats, ...]:
        """Per entry of a choice, the codes that it may take. Not every combination of them is `offered`."""
        listing = self.listing
        if (self.offered is None and listing.whole is None) or listing.table is None:
            return listing.options
        table = listing.table if self.offered is None else listing.table[self.offered]
        return tuple(codes[np.isin(codes, own)] for codes, own in zip(listing.options, table.T, strict=True))

    @cached_property
    def expected(self) -> float:
        """About so many would be listed."""
        return self.count if self.listing.is_held else self.listing.estimated_count()

    @cached_property
    def fit_at_once(self) -> bool:
        """Whether a method can make the children of all of them together."""
        model, most = self.model, self.model.limits.outcomes
        if not self.listing.is_held:
            return False
        if self.count * model.fan(1) <= most or self.count <= model.layout(2).listing.count:
            return True
        root = model.root()
        allowed = model.problems(root).allowed & (True if self.offered is None else self.offered)
        count = int(np.count_nonzero(allowed))
        if count and model.may_merge(2):
            handed = model.handed_on(root, *np.nonzero(allowed))
            count = count if handed is None else len(distinct(count, handed)[0])
        return count * model.fan(1) <= most or count == 1

    def part_size(self, children: int) -> int:
        """How many to take at once, so that they have about so many children."""
        return max(1, min(children // max(1, self.model.fan(1)), BLOCK_NUMBERS // self._width))

    @cached_property
    def _width(self) -> int:
        return max(len(self.listing.options), self.example().width(1))

    def example(self) -> Tree:
        """The tree of the first combination, which need not be allowed."""
        options = self.options if self.count else self.listing.options
        return self.tree_with(np.array([[codes[0] for codes in options]]))

    def lots(self, size: int, clock: Clock) -> Iterator[ChoiceSubset]:
        """All of them in order, at most `size` at a time."""
        listing = self.listing
        if listing.table is None:
            for codes in listing.blocks(size, clock):
                yield ChoiceSubset(codes, (listing.whole or listing).numbers_of(codes))
            return
        places = np.arange(listing.count) if self.offered is None else np.flatnonzero(self.offered)
        for own in (places[rows] for rows in slices(len(places), size)):
            yield ChoiceSubset(listing.table[own], own if listing.numbers is None else listing.numbers[own])

    def place_of(self, choice: ChoiceSubset) -> int | None:
        """Of one combination in the root's table, if there is that."""
        if not self.listing.is_held:
            return None
        known, number = self.listing.numbers, int(choice.numbers[0])
        return number if known is None else int((known == number).argmax())

    def tree_of(self, some: ChoiceSubset) -> Tree:
        return self.tree_with(some.codes, some.numbers)

    def tree_with(self, codes: Floats, numbers: Ints | None = None) -> Tree:
        """The tree whose root has only these combinations. Each keeps the children that it had."""
        tree = self.model.with_first(self.listing.part(codes, numbers))
        return tree if self.values is None else FixedRoot(tree, np.ones(len(codes), np.bool_), self.values)


def first_choices(tree: Tree) -> FirstChoices | None:
    """None unless laws make the tree, and nothing but its root was changed."""
    offered, values = None, None
    while type(tree) is FixedRoot:
        if not tree.combinations.all():
            offered = tree.combinations if offered is None else offered & tree.combinations
        if not np.isnan(tree.values).all():
            if values is not None:
                return None
            values = tree.values
        tree = tree.base
    if not isinstance(tree, ModelTree) or tree.explicit is not None:
        return None
    return FirstChoices(tree, offered, values)


def in_parts(tree: Tree, clock: Clock) -> Iterator[Tree]:
    """Trees that together have the nodes of this one. It is the only one unless its root is very wide."""
    choices = first_choices(tree)
    if choices is not None and choices.fit_at_once:
        # The parts of a longer tree would not merge with each other, so it stays whole where it can.
        is_wide = tree.stages == 2 and choices.count > 1 and choices.count * tree.fan(1) > _SCANNED_CHILDREN
        choices = choices if is_wide else None
    if choices is None:
        yield tree
    else:
        yield from map(choices.tree_of, choices.lots(choices.part_size(_SCANNED_CHILDREN), clock))


def coupling_of(tree: Tree, limits: Limits, clock: Clock) -> Coupling | None:
    if not tree.may_couple:
        return None
    nodes = 0
    for part in in_parts(tree, clock):
        if found := first_coupling(part, limits, clock):
            return found
        nodes += part.layout(1).listing.count * part.fan(1)
        if nodes > limits.graph_nodes:
            tree.layout(1).listing.require_held()
    return None
