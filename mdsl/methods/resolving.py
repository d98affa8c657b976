"""A policy that solves the model anew from each node at which another has no decision."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mdsl.checking.plans import check
from mdsl.errors import Unforeseen, fault
from mdsl.evaluation.nodes.model_tree import ModelTree
from mdsl.ir.arrays import Bools, Floats, Ints, by_segment
from mdsl.ir.nodes.problems import Entries, Layout, Problems
from mdsl.ir.nodes.tree import SHOWN, Block, Branches, Cycle, Origin, Size, Tree, full_nodes
from mdsl.ir.nodes.views import View, unviewed
from mdsl.ir.plans.levels import first_across
from mdsl.methods.auto import run
from mdsl.policy.protocol import Decides
from mdsl.policy.situations import PLACE, Decisions, Situations, visit_of, without
from mdsl.runtime.clock import Clock


class ResolvingPolicy(Decides):
    """Its value is infinite at a node from which the model is unbounded."""

    def __init__(self, policy: Decides) -> None:
        super().__init__(policy.tree, policy.settings())
        self._policy = policy

    def decide(self, situations: Situations) -> Decisions:
        return Decisions.joined(situations, [self._at(situations[k : k + 1]) for k in range(len(situations))])

    def _at(self, node: Situations) -> Decisions:
        with suppress(Unforeseen):
            if (found := self._policy.decide(node)).feasible[0]:
                return found
        if across := first_across(tree := self.tree):
            name = across.group.name
            message = f"the policy has no such node, and `{name}` binds each node to the other scenarios"
            raise fault(
                message, across.group.span, "give values that the policy reaches, or solve again from there"
            )
        rest = rest_of(unviewed(tree), without(node.block, SHOWN, PLACE), np.nan_to_num(node.by_id(tree)[0]))
        claim = run(rest, "auto", replace(self.settings(), workers=None)).claim
        if plan := claim.plan or (claim.estimate.paths if claim.estimate else None):
            visit = check(rest, plan, Clock(), detail=True)[0]
        else:
            x = np.zeros((1, len(tree.layout(node.block.stage).columns)))
            visit = visit_of(node.block, np.zeros(1, np.int64), x, np.zeros(1), np.zeros(1))
        value = np.nan if claim.has_policy and claim.objective == -np.inf else claim.objective
        return Decisions.of(
            tree, node, replace(visit, value=np.array([value])), "solve", claim.plan is not None
        )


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
        return Size(full_nodes(self), False)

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
