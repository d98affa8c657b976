"""All first choices in one staged solve, so that the nodes which their subtrees share are solved once.

A dummy root leads to one copy of the real root per first choice. No decision links the copies, so the optimum
of the whole is optimal in each.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mdsl.analysis.compare.dummy_root import PART, DummyRoot, root_branches, root_problems
from mdsl.analysis.compare.leaders import Leaders
from mdsl.checking.reached import CheckFailed
from mdsl.errors import ModelError
from mdsl.ir.arrays import Bools, Ints
from mdsl.ir.nodes.problems import Problems
from mdsl.ir.nodes.tree import SHOWN, Block, Branches, Kind, Origin, Size, Tree
from mdsl.methods.protocol import Instance, verify
from mdsl.methods.staged.method import solve
from mdsl.policy.tables.policy_graph import rewards_graph
from mdsl.runtime.clock import Stopped
from mdsl.runtime.settings import Settings


@dataclass(frozen=True)
class _Forked(DummyRoot):
    """Each child of the root is the root of `base`, held to one combination."""

    combinations: Ints

    @property
    def stages(self) -> int:
        return self.base.stages + 1

    def size(self) -> Size:
        return Size((1, len(self.combinations), *self.base.size().nodes[1:]), False)

    def may_merge(self, stage: int) -> bool:
        return stage <= 2 or self.base.may_merge(stage - 1)

    def fan(self, stage: int) -> int:
        return len(self.combinations) if stage == 1 else self.base.fan(stage - 1)

    def kind(self, stage: int) -> Kind | None:
        return self.base.kind(stage - 1) if stage > 2 else None

    def handed_on(self, block: Block, node: Ints, combination: Ints) -> list[NDArray[Any]] | None:
        return self.base.handed_on(_inner(block), node, combination) if block.stage > 1 else None

    def problems(self, block: Block) -> Problems:
        if block.stage == 1:
            return root_problems()
        found = self.base.problems(_inner(block))
        if block.stage > 2:
            return found
        held = np.arange(found.allowed.shape[1]) == self.combinations[block.data[PART], None]
        return replace(found, allowed=found.allowed & held)

    def branches(self, block: Block, wanted: Bools, detail: bool = False) -> Branches:
        if block.stage == 1:
            count = len(self.combinations)
            return root_branches(block, np.full(count, 1 / count), self.base.root())
        found = self.base.branches(_inner(block), wanted, detail)
        origin = Origin(block, found.parent, found.combination, found.outcome)
        return replace(found, children=replace(found.children, stage=block.stage + 1, origin=origin))


def _inner(block: Block) -> Block:
    data = {key: array for key, array in block.data.items() if key not in (PART, SHOWN)}
    return Block(block.stage - 1, block.size, data)


def optima_together(
    tree: Tree, combinations: list[int], settings: Settings, leaders: Leaders | None = None
) -> dict[int, float]:
    """For C = 0, the checked value of each combination. Empty unless all of them have one."""
    forked = _Forked(tree, np.array(combinations))
    try:
        # A gap on the mean of the values would say nothing of any one.
        outcome = solve(Instance(forked, settings), replace(settings, gap=0.0))
        if outcome.status != "optimal":
            return {}
        trace = verify(forked, outcome, settings.gap, settings.clock)[1:]
    except (Stopped, CheckFailed, ModelError):
        return {}
    optima = dict(zip(trace[0].combination.tolist(), trace[0].value.tolist(), strict=True))
    shared, leaders = cache(lambda: rewards_graph(tree, trace)), leaders or Leaders()
    for node, (combination, value) in enumerate(optima.items()):
        leaders.offer(combination, value, partial(lambda own: shared().from_root(own), node))
    return optima
