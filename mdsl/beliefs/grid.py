"""The model with each posterior moved to a grid (Lovejoy, 1991).

A posterior is replaced by a draw among the nearest grid points whose mean it is. That draw tells something of
the hidden values, so this model is worth no less, and it has finitely many nodes.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from mdsl.evaluation.hidden.beliefs import BeliefTree, Update, Worlds, beliefs_of
from mdsl.ir.nodes.tree import Block, Branches, Tree
from mdsl.ir.nodes.views import rebased

_ROUNDING = 1e-12


@dataclass(frozen=True)
class GridTree(BeliefTree):
    steps: int = 1  # each probability is a multiple of one over this

    def fan(self, stage: int) -> int:
        return super().fan(stage) * min(self.most_worlds, self.steps + 1)

    def seen_branches(self, block: Block, step: Update, combinations: int, detail: bool) -> Branches:
        """Freudenthal's corners are the ways to round down all the running sums, after one common shift."""
        if not len(step.head):
            return super().seen_branches(block, step, combinations, detail)
        worlds = step.children
        sums = np.zeros((len(step.head), int(worlds.rank.max()) + 1))
        sums[worlds.node, worlds.rank] = worlds.weight
        sums = self.steps * sums.cumsum(axis=1) / sums.sum(axis=1, keepdims=True)
        sums = np.where(np.abs(sums - sums.round()) < _ROUNDING, sums.round(), sums)
        ends = np.sort(np.ceil(sums) - sums, axis=1)
        widths = np.diff(ends, append=1.0)
        edge, corner = np.nonzero(widths > _ROUNDING)
        shift = ends[edge, corner] + widths[edge, corner] / 2
        counts = np.diff(np.floor(sums[edge] + shift[:, None]), prepend=0.0)
        node, rank = np.nonzero(counts)
        children = Worlds(
            worlds.block.take(worlds.first[edge[node]] + rank), node, counts[node, rank] / self.steps
        )
        chance = step.probability[edge] * widths[edge, corner]
        moved = replace(
            step, children=children, parent=step.parent[edge], head=step.head[edge], probability=chance
        )
        return super().seen_branches(block, moved, combinations, detail=False)


def on_grid(tree: Tree, steps: int) -> Tree:
    model = beliefs_of(tree)
    return rebased(tree, replace(model.recast(GridTree), steps=steps))
