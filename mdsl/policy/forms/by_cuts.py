"""A policy that decides each node by its own program, under cuts on the value of what follows."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mdsl.cuts.saved import SavedCuts
from mdsl.cuts.trained import Made, Taken, TrainedCuts
from mdsl.errors import Unforeseen
from mdsl.evaluation.nodes.model_tree import KEY
from mdsl.ir.arrays import Floats, Ints, distinct
from mdsl.ir.graph.merging import expand
from mdsl.ir.nodes.tree import SHOWN, Branches, Tree
from mdsl.ir.plans.plan import PlanStage
from mdsl.kernels.cells import Cells
from mdsl.policy.files.records import Record
from mdsl.policy.forms.cut_records import saved_cuts, stage_records
from mdsl.policy.protocol import Decides
from mdsl.policy.situations import PLACE, Decisions, Situations, keeps_to_fixed, twin_of, visit_of, without
from mdsl.policy.walk import Step, TreeDraws
from mdsl.runtime.clock import Clock
from mdsl.runtime.settings import Settings


@dataclass(frozen=True)
class _OnGraph(Decisions):
    """At nodes of the graph that the cuts were made on. They need no history but the state."""

    node: Ints
    future: Ints
    handed: Floats  # as in `Taken`


class CutPolicy(Decides):
    HOW = "decided by cuts"

    def __init__(
        self,
        tree: Tree,
        settings: Settings,
        root: PlanStage,
        cuts: Cells | SavedCuts,
        start: SavedCuts | None = None,
    ) -> None:
        """`cuts` and `start` are as in `TrainedCuts`."""
        super().__init__(tree, settings)
        self._root = replace(root, x=np.where(tree.layout(1).integer, root.x.round(), root.x) + 0.0)
        self._cuts, self._start = cuts, start

    @staticmethod
    def from_records(tree: Tree, settings: Settings, root: PlanStage, records: Sequence[Record]) -> CutPolicy:
        return CutPolicy(tree, settings, root, saved_cuts(tree, records))

    @cached_property
    def made(self) -> Made | None:
        """A solve may set this, to spare it the work. Like all that is cached, it is not pickled."""
        return None

    @cached_property
    def trained(self) -> TrainedCuts:
        return TrainedCuts(self.tree, self.settings(), self._cuts, self._start, self.made)

    @property
    def stages(self) -> float:
        return math.inf if self.tree.cycle else len(self.trained.stages)

    @property
    def path_length(self) -> int:
        return self.trained.path_length

    @property
    def work(self) -> float:
        return self.trained.work

    @property
    def root(self) -> PlanStage:
        return self._root

    def reads(self, stage: int) -> Ints:
        return self.trained.graph.stages[stage - 1].state

    def decide(self, situations: Situations) -> Decisions:
        trained, block = self.trained, without(situations.block, SHOWN, PLACE)
        if block.stage == 1 and keeps_to_fixed(self.tree, block, self._root.combination, self._root.x).all():
            taken = trained.first(int(self._root.combination[0]), self._root.x[0])
            return self._on_graph(situations, np.zeros(1, np.int64), taken)
        if block.stage > len(trained.stages):
            raise Unforeseen
        if KEY in block.data and block.size == 1:
            known = trained.graph.stages[block.stage - 1].block
            if (twin := twin_of(known, block))[0] >= 0:
                block = replace(block, data={**block.data, KEY: known.take(twin).data[KEY]})
        return self._decisions(situations, trained.anywhere(block, situations.earlier))

    def _decisions(self, situations: Situations, taken: Taken) -> Decisions:
        block = situations.block
        fan = self.trained.stages[block.stage - 1].data.futures.fans[taken.future]
        visit = visit_of(block, taken.combination, taken.x, taken.reward, taken.value)
        return Decisions.of(self.tree, situations, visit, "cuts", exact=False, fan=fan)

    def _on_graph(self, situations: Situations, node: Ints, taken: Taken) -> _OnGraph:
        return _OnGraph(
            **vars(self._decisions(situations, taken)), node=node, future=taken.future, handed=taken.handed
        )

    def _after(self, parents: Decisions, ways: Branches) -> Decisions:
        assert isinstance(parents, _OnGraph)
        futures = self.trained.stages[parents.situations.block.stage - 1].data.futures
        node = futures.child[futures.starts[parents.future[ways.parent]] + ways.outcome]
        taken = self.trained.at(ways.children.stage - 1, node, parents.handed[ways.parent])
        return self._on_graph(Situations(ways.children, node[:0], np.zeros((len(node), 0))), node, taken)

    def follow(self, step: Step[_OnGraph], draws: TreeDraws[_OnGraph]) -> Step[_OnGraph]:
        parents, depth = step.decisions, step.decisions.situations.block.stage - 1
        futures, future = self.trained.stages[depth].data.futures, parents.future[step.point]
        edge, ratio = draws.edges(step, futures, future)
        outcome = edge - futures.starts[future]
        first, point = distinct(len(edge), [step.point, outcome])
        order = np.lexsort((outcome[first], step.point[first]))
        first, point = first[order], np.argsort(order)[point]
        ways = self._ways(parents, step.point[first], outcome[first])
        found = self.decide_after(parents, ways)
        assert isinstance(found, _OnGraph)
        return step.after(found, point, ratio, ways.discount[point], ways=ways)

    def _ways(self, parents: _OnGraph, parent: Ints, outcome: Ints) -> Branches:
        """What some outcomes show. Points at one node of the graph share the work."""
        stage, combination = parents.situations.block.stage, parents.combination[parent]
        nodes, place = np.unique(parents.node[parent], return_inverse=True)
        wanted = np.zeros((len(nodes), count := len(self.tree.layout(stage).combinations)), np.bool_)
        wanted[place, combination] = True
        found = expand(
            self.tree, self.trained.graph.stages[stage - 1].block.take(nodes), wanted, Clock(), detail=True
        )
        edge = (
            np.searchsorted(found.parent * count + found.combination, place * count + combination) + outcome
        )
        return replace(found.take(edge), parent=parent)

    def records(self) -> tuple[list[Record], int]:
        return list(stage_records(self.tree, self.trained.saved())), 2

    def by_cuts(self, purpose: str) -> CutPolicy:
        return self
