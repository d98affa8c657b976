"""Trees that are another tree with something changed."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mdsl.errors import Span
from mdsl.ir.arrays import Bools, Floats, Ints
from mdsl.ir.members import Symbols
from mdsl.ir.nodes.problems import Layout, Problems, RowConstants
from mdsl.ir.nodes.tree import Block, Branches, Cycle, Kind, Size, Tree


@dataclass(frozen=True)
class View:
    """As `base`, but it knows of no equal futures or stages. Subclasses override what differs."""

    base: Tree

    @property
    def stages(self) -> int:
        return self.base.stages

    @property
    def cycle(self) -> Cycle | None:
        return self.base.cycle

    def unrolled(self, stages: int) -> Tree:
        return replace(self, base=self.base.unrolled(stages))

    @property
    def maximize(self) -> bool:
        return self.base.maximize

    @property
    def symbols(self) -> Symbols:
        return self.base.symbols

    @property
    def span(self) -> Span | None:
        return self.base.span

    @property
    def first_ids(self) -> Sequence[int]:
        return self.base.first_ids

    @property
    def may_couple(self) -> bool:
        return self.base.may_couple

    def size(self) -> Size:
        return self.base.size()

    def layout(self, stage: int) -> Layout:
        return self.base.layout(stage)

    def may_merge(self, stage: int) -> bool:
        return self.base.may_merge(stage)

    def fan(self, stage: int) -> int:
        return self.base.fan(stage)

    def width(self, stage: int) -> int:
        return self.base.width(stage)

    def root(self, detail: bool = False) -> Block:
        return self.base.root(detail)

    def problems(self, block: Block) -> Problems:
        return self.base.problems(block)

    def branches(self, block: Block, wanted: Bools, detail: bool = False) -> Branches:
        return self.base.branches(block, wanted, detail)

    def handed_on(self, block: Block, node: Ints, combination: Ints) -> list[NDArray[Any]] | None:
        return None

    def kind(self, stage: int) -> Kind | None:
        return None

    def row_constants(self, block: Block) -> RowConstants:
        return self.base.row_constants(block)

    def node_label(self, block: Block, node: int) -> str | None:
        return self.base.node_label(block, node)


@dataclass(frozen=True)
class SameBranches(View):
    """A view that changes only problems, and those alike at all stages of a kind."""

    def handed_on(self, block: Block, node: Ints, combination: Ints) -> list[NDArray[Any]] | None:
        return self.base.handed_on(block, node, combination)

    def kind(self, stage: int) -> Kind | None:
        return self.base.kind(stage) if stage > 1 else None


@dataclass(frozen=True)
class FixedRoot(SameBranches):
    """The root may take only some combinations, and some of its variables have one value."""

    combinations: Bools  # [combination]
    values: Floats  # [column] NaN where the variable is free

    def problems(self, block: Block) -> Problems:
        found = self.base.problems(block)
        if block.stage > 1:
            return found
        # A value outside the variable's own bounds crosses them, which is infeasible.
        lower, upper = np.fmax(found.lower, self.values), np.fmin(found.upper, self.values)
        return replace(found, allowed=found.allowed & self.combinations, lower=lower, upper=upper)


def unviewed(tree: Tree) -> Tree:
    """The model's own tree."""
    return unviewed(tree.base) if isinstance(tree, View) else tree
