"""A policy that lists every node that it reaches, with its exact value."""

from __future__ import annotations

import math
from collections.abc import Hashable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mdsl.checking.plans import check
from mdsl.errors import Unforeseen, fault
from mdsl.evaluation.nodes.model_tree import KEY
from mdsl.ir.arrays import Bools, Floats, Ints, place_of, typed_error
from mdsl.ir.graph.merging import equal_nodes, expand
from mdsl.ir.nodes.tree import SHOWN, Branches, Tree
from mdsl.ir.plans.plan import Plan, Trace, Visited
from mdsl.limits import Limits
from mdsl.policy.protocol import Decides
from mdsl.policy.situations import PLACE, Decisions, Situations, keeps_to_fixed, twin_of, visit_of, without
from mdsl.policy.tables.policy_graph import PolicyGraph, PolicyStage, graph_of
from mdsl.policy.tables.policy_table import PolicyTable
from mdsl.policy.walk import Step, TreeDraws
from mdsl.runtime.clock import Clock
from mdsl.runtime.settings import Settings


class ListedPolicy(Decides):
    listed = exact = True

    def __init__(
        self,
        tree: Tree | None,
        settings: Settings,
        nodes: Plan | PolicyGraph,
        otherwise: Decides | None = None,
    ) -> None:
        """`otherwise` decides at the nodes that a plan does not reach."""
        super().__init__(tree, settings)
        self._nodes, self._otherwise = nodes, otherwise

    @staticmethod
    def stored(graph: PolicyGraph, limits: Limits) -> ListedPolicy:
        return ListedPolicy(None, Settings(limits=limits), graph)

    @cached_property
    def _trace(self) -> Trace:
        assert isinstance(self._nodes, list)
        return check(self.tree, self._nodes, Clock(), detail=True)

    @cached_property
    def graph(self) -> PolicyGraph:
        """Made on first use: showing the top of a large policy must not pay for all of it."""
        if isinstance(self._nodes, PolicyGraph):
            return self._nodes
        return graph_of(self.tree, check(self.tree, self._nodes, Clock(), detail=True))

    @property
    def stages(self) -> float:
        if isinstance(self._nodes, PolicyGraph):
            return math.inf if self._nodes.endless else len(self._nodes.levels)
        return math.inf if self.tree.cycle else len(self._nodes)

    def decide(self, situations: Situations) -> Decisions:
        block, place = situations.block, self._places(situations)
        visit = self._trace[min(block.stage, len(self._trace)) - 1]
        if (is_on := place >= 0).any():
            is_on &= keeps_to_fixed(self.tree, block, visit.combination[place], visit.x[place])
        if not is_on.all() and self._otherwise is None:
            raise Unforeseen
        others = situations[off := np.flatnonzero(~is_on)]
        if self._otherwise and not is_on.any():
            return self._otherwise.decide(others)
        own = visit_of(
            block, visit.combination[place], visit.x[place], visit.reward[place], visit.value[place]
        )
        found = replace(Decisions.of(self.tree, situations, own, "plan", exact=True), place=place)
        return (
            found.with_others(off, self._otherwise.decide(others)) if self._otherwise and len(off) else found
        )

    def handed_down(self, parents: Decisions, ways: Branches) -> dict[Hashable, NDArray[Any]]:
        """The children of a node of the plan are known by their data."""
        if (above := parents.place[ways.parent]).max() < 0:
            return {}
        known, place = self._trace[ways.children.stage - 1].block, np.full(len(above), -1)
        edges = self._trace[parents.situations.block.stage - 1].branches
        assert edges is not None
        for ignored in [(SHOWN, KEY), (SHOWN,)][: 1 + (KEY in known.data)]:
            own, asked = (equal_nodes(known, without(block, *ignored)) for block in (known, ways.children))
            edge = place_of(edges.parent * known.size + own[edges.child], above * known.size + asked)
            place = np.where((edge >= 0) & (asked >= 0), edges.child[edge], place)
        return {PLACE: place}

    def _places(self, situations: Situations) -> Ints:
        """[node] its place in the plan, or -1."""
        block = situations.block
        place = np.broadcast_to(block.data.get(PLACE, -1), block.size).copy()
        if block.stage > len(self._trace) or not len(lost := np.flatnonzero(place < 0)):
            return place
        known = self._trace[block.stage - 1].block
        place[lost] = twin_of(known, block.take(lost))
        for node in lost[place[lost] >= 0].tolist() if len(situations.ids) else ():
            own = situations[node : node + 1]
            fitting = np.flatnonzero(self._reached_with(own.by_id(self.tree)[0], block.stage))
            twin = twin_of(known.take(fitting), own.block)[0] if len(fitting) else -1
            place[node] = fitting[twin] if twin >= 0 else -1
        return place

    def _reached_with(self, variables: Floats, stage: int) -> Bools:
        """[node] those of a stage that the plan can reach with the earlier variables at these values."""
        trace = self._trace
        if np.isnan(variables).all():
            return np.ones(trace[stage - 1].block.size, np.bool_)
        fits = np.ones(1, np.bool_)
        for visit, below, first in zip(trace, trace[1:stage], self.tree.first_ids, strict=False):
            wanted = variables[first : first + visit.x.shape[1]]
            known, edges = ~np.isnan(wanted), visit.branches
            assert edges is not None
            room = typed_error(visit.x[:, known])
            fits &= (np.abs(visit.x[:, known] - wanted[known]) <= room).all(axis=1)
            fits = np.bincount(edges.child[fits[edges.parent]], minlength=below.block.size) > 0
        return fits

    def first(self) -> PolicyStage:
        return self.graph.levels[0]

    def follow(self, step: Step[PolicyStage], draws: TreeDraws[PolicyStage]) -> Step[PolicyStage]:
        edges, below = step.decisions.edges, self.graph.levels[self.graph.depth_of(step.stage + 1)]
        edge, ratio = draws.edges(step, edges, step.point)
        return step.after(below, edges.child[edge], ratio, edges.discount[edge])

    def top(self, stages: int, nodes: int) -> PolicyGraph:
        if isinstance(self._nodes, PolicyGraph):
            return self._nodes.unrolled(stages) if self._nodes.endless else self._nodes
        return _first_levels(self.tree, self._nodes, stages, nodes)

    def file_table(self) -> tuple[PolicyTable, int]:
        from mdsl.policy.files.write import graph_table

        return graph_table(self.graph, self.limits), 2 if self.graph.endless else 1

    def by_cuts(self, purpose: str) -> Decides:
        if not self.has_model:
            hint = "write it with `cuts=True` or --cuts"
            raise fault(f"{purpose}: this copy of a policy has only its nodes, and so has no cuts", hint=hint)
        return self._otherwise.by_cuts(purpose) if self._otherwise else super().by_cuts(purpose)

    def portable(self) -> Decides:
        return ListedPolicy.stored(self.graph, self.limits)


def _first_levels(tree: Tree, plan: Plan, stages: int, nodes: int) -> PolicyGraph:
    """The top of a policy, at a cost that does not grow with the rest. It has no rewards or values.

    It has at most `stages` levels, and ends before one with over `nodes` ways in. The second is
    there however wide it is, but then without its data.
    """
    block, point, trace = tree.root(detail=True), np.zeros(1, np.int64), []
    for stage, decisions in enumerate([*plan, *plan[-1:] * stages * bool(tree.cycle)][:stages], 1):
        layout = tree.layout(block.stage)
        counts, branches = np.diff(decisions.starts)[point], None
        combination, few = decisions.combination[point], bool(counts.sum() <= nodes)
        x = np.where(layout.integer, np.round(decisions.x[point]), decisions.x[point]) + 0.0
        if counts.any() and stage < stages and (few or stage == 1):
            wanted = np.zeros((block.size, len(layout.combinations)), np.bool_)
            wanted[np.arange(block.size), combination] = counts > 0
            found = expand(tree, block, wanted, Clock(), detail=few)
            branches = found.take(np.arange(len(found.child)))
        unknown = np.full(block.size, np.nan)
        trace.append(Visited(block, combination, x, unknown, unknown, unknown, branches))
        if branches is None:
            break
        block = branches.children
        point = decisions.successor[decisions.starts[point[branches.parent]] + branches.outcome]
    return graph_of(tree, trace)
