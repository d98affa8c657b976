"""Trees that are another tree with something changed."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mdsl.ir.arrays import Bools, Floats, Ints
from mdsl.ir.nodes.problems import Problems
from mdsl.ir.nodes.tree import Block, Kind, Tree


@dataclass(frozen=True)
class View:
    """As `base`, but it knows of no equal futures or stages. Subclasses override what differs."""

    base: Tree

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(Tree, name):
            raise AttributeError(name)
        return getattr(self.base, name)

    def unrolled(self, stages: int) -> Tree:
        return replace(self, base=self.base.unrolled(stages))

    def handed_on(self, block: Block, node: Ints, combination: Ints) -> list[NDArray[Any]] | None:
        return None

    def kind(self, stage: int) -> Kind | None:
        return None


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


def rebased(tree: Tree, base: Tree) -> Tree:
    """The same views of another tree."""
    return replace(tree, base=rebased(tree.base, base)) if isinstance(tree, View) else base
