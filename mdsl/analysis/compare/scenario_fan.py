"""Scenarios side by side as one tree, in which all is known from the start."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mdsl.analysis.compare.dummy_root import PART, DummyRoot, root_branches, root_problems
from mdsl.ir.arrays import Bools, Floats, Ints, rows_of
from mdsl.ir.nodes.problems import Problems
from mdsl.ir.nodes.tree import Block, Branches, Origin, Size


@dataclass(frozen=True)
class ScenarioFan(DummyRoot):
    """The root draws a whole scenario of a model without choices, which then runs with no branch."""

    numbers: Sequence[Problems]  # per stage of `base`
    nodes: Ints  # [scenario, stage] in `numbers`; -1 once a scenario has ended
    discounts: Floats  # [scenario, stage] of the step into that node
    probability: Floats  # [scenario]

    @property
    def stages(self) -> int:
        return len(self.numbers) + 1

    def size(self) -> Size:
        return Size((1, *(self.nodes >= 0).sum(axis=0).tolist()), True)

    def may_merge(self, stage: int) -> bool:
        return False

    def fan(self, stage: int) -> int:
        return len(self.nodes) if stage == 1 else int(stage < self.stages)

    def problems(self, block: Block) -> Problems:
        if block.stage == 1:
            return root_problems()
        scenario = np.broadcast_to(block.data[PART], block.size)
        found, nodes = self.numbers[block.stage - 2], self.nodes[scenario, block.stage - 2]
        taken = with_numbers(found, lambda array: rows_of(array, nodes))
        holds = rows_of(found.holds, nodes)
        return replace(taken, allowed=found.allowed[nodes], holds=holds, leaf=found.leaf[nodes])

    def branches(self, block: Block, wanted: Bools, detail: bool = False) -> Branches:
        if block.stage == 1:
            return root_branches(block, self.probability)
        parent = np.flatnonzero(wanted[:, 0])
        size, zero = len(parent), np.zeros_like(parent)
        children = Block(block.stage + 1, size, block.take(parent).data, Origin(block, parent, zero, zero))
        discount = self.discounts[np.broadcast_to(children.data[PART], size), block.stage - 1]
        return Branches(parent, zero, zero, np.ones(size), discount, np.arange(size), children)


def with_numbers(problems: Problems, change: Callable[[Floats], Floats]) -> Problems:
    """`problems` with `change` applied to each array of numbers, and with no risk."""
    plain = (problems.q, problems.r, problems.lower, problems.upper, problems.row_lower, problems.row_upper)
    q, r, lower, upper, row_lower, row_upper = map(change, plain)
    matrices = problems.r_earlier, problems.A, problems.C
    earlier, A, C = (replace(matrix, values=change(matrix.values)) for matrix in matrices)
    marks = problems.allowed, problems.holds, problems.leaf
    return Problems(*marks, q, r, earlier, lower, upper, A, C, row_lower, row_upper)
