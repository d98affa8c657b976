"""Several problems as one tree, under a root of their own."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mdsl.ir.arrays import Floats
from mdsl.ir.nodes.combinations import Combinations
from mdsl.ir.nodes.problems import Entries, Layout, Names, Problems
from mdsl.ir.nodes.tree import SHOWN, Block, Branches, Origin
from mdsl.ir.nodes.views import View

PART = "part"  # in a block: which of the problems each node belongs to

_NONE = np.zeros(0, np.bool_)
_START = Layout(Names(), _NONE, _NONE, Names(), Names(), Names(), Combinations(), Names(), Names())


@dataclass(frozen=True)
class DummyRoot(View):
    """Stage t of `base` is stage t + 1 here. The new root decides nothing and earns nothing."""

    @cached_property
    def first_ids(self) -> Sequence[int]:
        return [0, *self.base.first_ids[: self.stages]]

    def layout(self, stage: int) -> Layout:
        return _START if stage == 1 else self.base.layout(stage - 1)

    def width(self, stage: int) -> int:
        return 1 if stage == 1 else self.base.width(stage - 1)

    def root(self, detail: bool = False) -> Block:
        return Block(1, 1, {})

    def node_label(self, block: Block, node: int) -> str | None:
        return None


def root_problems() -> Problems:
    empty, none = np.zeros((1, 1, 0)), Entries.empty()
    marks = np.ones((1, 1), np.bool_), np.ones((1, 1, 0), np.bool_), np.zeros(1, np.bool_)
    return Problems(*marks, np.zeros((1, 1)), empty, none, empty, empty, none, none, empty, empty)


def root_branches(root: Block, probability: Floats, first: Block | None = None) -> Branches:
    """To one node per problem, each with the data of `first`."""
    size = len(probability)
    part, zero = np.arange(size), np.zeros(size, np.int64)
    data = {**(first.data if first else {}), PART: part, SHOWN: np.zeros((0, 1))}
    children = Block(2, size, data, Origin(root, zero, zero, part))
    return Branches(zero, zero, part, probability, np.ones(size), part, children)
