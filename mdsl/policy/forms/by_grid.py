"""A policy for any posterior and any stock: it decides by cuts, as at the nearest posterior of a grid."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mdsl.beliefs.grid import on_grid
from mdsl.errors import Unforeseen
from mdsl.evaluation.hidden.beliefs import beliefs_of
from mdsl.ir.arrays import Ints, distinct, pick
from mdsl.ir.nodes.tree import FIXED, Block, Tree
from mdsl.ir.plans.plan import PlanStage
from mdsl.policy.files.records import Record
from mdsl.policy.forms.by_cuts import CutPolicy
from mdsl.policy.protocol import Decides
from mdsl.policy.situations import Decisions, Situations, visit_of
from mdsl.runtime.settings import Settings

_LACKING = 4.0  # added to the squared distance of a posterior that rules out what may be so


class GridPolicy(Decides):
    HOW = "decided by cuts at the nearest posterior"

    def __init__(self, tree: Tree, settings: Settings, steps: int, cuts: CutPolicy) -> None:
        super().__init__(tree, settings)
        self._steps, self._cuts = steps, cuts

    @property
    def path_length(self) -> int:
        return self._cuts.path_length

    @property
    def work(self) -> float:
        return self._cuts.work

    @property
    def root(self) -> PlanStage:
        return self._cuts.root

    def reads(self, stage: int) -> Ints:
        return self._cuts.reads(stage)

    def _nearest(self, block: Block) -> Block:
        model = beliefs_of(self.tree)
        known = self._cuts.trained.graph.stages[block.stage - 1].block.detached()
        both = model.worlds(known), model.worlds(block)
        rows = np.hstack([np.vstack(model.rows_of(own.block)) for own in both])
        heads, world = distinct(rows.shape[1], [rows])
        grid, asked = np.zeros((known.size, len(heads))), np.zeros((block.size, len(heads)))
        for table, own, column in zip((grid, asked), both, np.split(world, [len(both[0].node)]), strict=True):
            table[own.node, column] = own.weight
        shared = asked @ grid.T
        if not shared.any(axis=1).all():
            raise Unforeseen
        distance = (grid**2).sum(axis=1) - 2 * shared + _LACKING * (asked @ (grid == 0).T > 0)
        return known.take(np.where(shared > 0, distance, np.inf).argmin(axis=1))

    def decide(self, situations: Situations) -> Decisions:
        tree, block, near = self.tree, situations.block, self._nearest(situations.block)
        if FIXED in block.data:
            near = replace(near, data={**near.data, FIXED: block.data[FIXED]})
        found = self._cuts.decide(replace(situations, block=near))
        own, pairs = (
            tree.problems(replace(block, only=found.combination)),
            (np.arange(block.size), found.combination),
        )
        reward = pick(own.q, *pairs) + (pick(own.r, *pairs) * found.x).sum(axis=1)
        read = own.r_earlier.read(own.allowed)
        gains = pick(own.r_earlier.values, *pairs)[:, read]
        reward += (gains * situations.earlier(own.r_earlier.columns[read])).sum(axis=1)
        value = reward + (found.value - found.reward) * (1 if tree.maximize else -1)
        visit = visit_of(block, found.combination, found.x, reward, value)
        return Decisions.of(tree, situations, visit, "cuts", exact=False, fan=found.fan)

    def records(self) -> tuple[list[Record], int]:
        return [{"record": "grid", "steps": self._steps, "stages": self._cuts.records()[0]}], 5

    @staticmethod
    def from_records(
        tree: Tree, settings: Settings, root: PlanStage, records: Sequence[Record]
    ) -> GridPolicy:
        steps = int(records[0]["steps"])
        cuts = CutPolicy.from_records(on_grid(tree, steps), settings, root, records[0]["stages"])
        return GridPolicy(tree, settings, steps, cuts)
