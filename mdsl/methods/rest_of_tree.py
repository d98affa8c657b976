"""The model from one node on, with the earlier variables at known values."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mdsl.evaluation.nodes.model_tree import ModelTree
from mdsl.ir.arrays import Bools, Floats, Ints, by_segment
from mdsl.ir.nodes.problems import Entries, Layout, Problems
from mdsl.ir.nodes.tree import Block, Branches, Cycle, Origin, Size, Tree
from mdsl.ir.nodes.views import View

_COUNTLESS = 10**400


def rest_of(tree: Tree, node: Block, earlier: Floats) -> Tree:
    """With no end, the stage that repeats is put off until the `earlier` variables lie before its reach."""
    if (cycle := tree.cycle) is not None:
        assert isinstance(tree, ModelTree)
        more = max(1, -((cycle.first_id - len(earlier)) // cycle.width)) if cycle.width else 1
        first_id = max(cycle.first_id + more * cycle.width, len(earlier))
        tree = replace(tree.unrolled(tree.stages + 1 + more), cycle=replace(cycle, first_id=first_id))
    return RestOfTree(tree, node, earlier)


@dataclass(frozen=True)
class RestOfTree(View):
    """Its root is `node`, a block of `base` with one node."""

    node: Block
    earlier: Floats  # [variable id]

    @property
    def _skipped(self) -> int:
        return self.node.stage - 1

    @property
    def stages(self) -> int:
        return self.base.stages - self._skipped

    @property
    def cycle(self) -> Cycle | None:
        cycle = self.base.cycle
        return cycle and replace(cycle, first_id=cycle.first_id - len(self.earlier))

    @cached_property
    def first_ids(self) -> Sequence[int]:
        return [first - len(self.earlier) for first in self.base.first_ids[self._skipped :]]

    def unrolled(self, stages: int) -> Tree:
        return replace(self, base=self.base.unrolled(stages + self._skipped))

    def size(self) -> Size:
        return self._size

    @cached_property
    def _size(self) -> Size:
        nodes = [1]
        for stage in range(1, self.stages):
            nodes.append(min(nodes[-1] * len(self.layout(stage).combinations) * self.fan(stage), _COUNTLESS))
        return Size(tuple(nodes), False)

    def layout(self, stage: int) -> Layout:
        return self.base.layout(stage + self._skipped)

    def may_merge(self, stage: int) -> bool:
        return self.base.may_merge(stage + self._skipped)

    def fan(self, stage: int) -> int:
        return self.base.fan(stage + self._skipped)

    def width(self, stage: int) -> int:
        return self.base.width(stage + self._skipped)

    def root(self, detail: bool = False) -> Block:
        return replace(self.node, stage=1)

    def _inner(self, block: Block) -> Block:
        return replace(block, stage=block.stage + self._skipped, origin=None)

    def problems(self, block: Block) -> Problems:
        found = self.base.problems(self._inner(block))
        C, shift = self._split(found.C, found.row_lower.shape[2])
        gains, gained = self._split(found.r_earlier, 1)
        rows = {"row_lower": found.row_lower - shift, "row_upper": found.row_upper - shift}
        return replace(found, q=found.q + gained[:, :, 0], r_earlier=gains, C=C, **rows)  # type: ignore[arg-type]

    def _split(self, matrix: Entries, height: int) -> tuple[Entries, Floats]:
        """The entries on later variables, and [node, combination, row] the sum of the others."""
        past = matrix.columns < len(self.earlier)
        terms = matrix.values[:, :, past] * self.earlier[matrix.columns[past]]
        rest = Entries(
            matrix.rows[~past], matrix.columns[~past] - len(self.earlier), matrix.values[:, :, ~past]
        )
        return rest, by_segment(np.add, terms, matrix.rows[past], height) if past.any() else np.zeros(
            (1, 1, height)
        )

    def branches(self, block: Block, wanted: Bools, detail: bool = False) -> Branches:
        found = self.base.branches(self._inner(block), wanted, detail)
        origin = Origin(block, found.parent, found.combination, found.outcome)
        return replace(
            found, children=replace(found.children, stage=found.children.stage - self._skipped, origin=origin)
        )

    def handed_on(self, block: Block, node: Ints, combination: Ints) -> list[NDArray[Any]] | None:
        return self.base.handed_on(self._inner(block), node, combination)
