"""The root's combinations, some at a time: for a root that has too many to treat all at once."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mdsl.evaluation.model_tree import ModelTree
from mdsl.ir.arrays import Bools, Floats, Ints, slices
from mdsl.ir.listing import Listing
from mdsl.ir.tree import Tree
from mdsl.ir.views import FixedRoot


@dataclass(frozen=True)
class FirstChoices:
    model: ModelTree
    offered: Bools | None  # [combination] of a listing that is held, if some are barred
    values: Floats | None  # [column] of the root's fixed variables; NaN where one is free

    @property
    def listing(self) -> Listing:
        return self.model.layout(1).listing

    @property
    def count(self) -> int:
        """At most so many are allowed."""
        return self.listing.count if self.offered is None else int(self.offered.sum())

    @property
    def options(self) -> tuple[Floats, ...]:
        """Per entry of a choice, the codes that it may take. Not every combination of them is `offered`."""
        listing = self.listing
        if listing.table is None or (self.offered is None and listing.whole is None):
            return listing.options
        table = listing.table if self.offered is None else listing.table[self.offered]
        return tuple(codes[np.isin(codes, own)] for codes, own in zip(listing.options, table.T, strict=True))

    def blocks(self, size: int) -> Iterator[tuple[Floats, Ints]]:
        """At most `size` combinations at a time, or none: [combination, entry], and each one's number."""
        listing = self.listing
        if listing.table is None:
            whole = listing.whole or listing
            yield from ((codes, whole.numbers_of(codes)) for codes in listing.blocks(size))
            return
        places = np.arange(listing.count) if self.offered is None else np.flatnonzero(self.offered)
        for rows in slices(len(places), size):
            own = places[rows]
            yield listing.table[own], own if listing.numbers is None else listing.numbers[own]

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
