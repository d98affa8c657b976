"""A model whose nodes have too many combinations and outcomes to list. It can only be followed along paths.

Each stage has one combination, which stands for whatever a node holds as `CHOSEN`. Hidden values are drawn
with the others, so a node is one world and not a belief.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mdsl.evaluation.draws import sampling
from mdsl.evaluation.draws.edges import WideEdges, draw_all
from mdsl.evaluation.formulas.store import Store
from mdsl.evaluation.hidden.beliefs import BeliefTree
from mdsl.evaluation.nodes.model_tree import KEY, Given, ModelTree
from mdsl.ir.arrays import Bits, Ints
from mdsl.ir.nodes.problems import Layout
from mdsl.ir.nodes.tree import Block, Branches


@dataclass(frozen=True)
class PathTree(ModelTree):
    @cached_property
    def beliefs(self) -> BeliefTree | None:
        """Whose layouts it has: they show posteriors in place of hidden values."""
        return self.recast(BeliefTree) if self.has_hidden else None

    def layout(self, stage: int) -> Layout:
        return self.beliefs.layout(stage) if self.beliefs else super().layout(stage)

    def root(self, detail: bool = False) -> Block:
        return self.worlds(sampling.root_key(0), detail)

    def worlds(self, keys: Bits, detail: bool) -> Block:
        """A root for each key. They differ in their hidden values alone."""
        with np.errstate(all="ignore"):
            edges = self._edges(Store(self, 0, {}), Block(0, len(keys), {}), keys, {})
            return Block(1, len(keys), self._data(edges.store, len(keys), detail))

    def path_branches(
        self, block: Block, combination: Ints, chance: Bits, detail: bool, given: Given | None = None
    ) -> Branches:
        if block.stage == 1:
            block = replace(block, data={**block.data, **self.worlds(chance, detail=False).data})
            chance = sampling.branch_key(chance, 1)
        with np.errstate(all="ignore"):
            edges = self._edges(self._store(block), block, chance, given or {})
            return self._branches(block, *self._children(block, edges, detail))

    def _edges(self, source: Store, block: Block, keys: Bits, given: Given) -> WideEdges:
        nodes, sites = np.arange(block.size), self._sites(block)
        edges = WideEdges(
            source, nodes, 0 * nodes, np.ones(block.size), 0 * nodes, sites, dict(given), chance=keys
        )
        draw_all(edges, block.data.get(KEY))
        return edges
