"""One combination and one outcome that show why a model is infeasible or unbounded, as a small tree."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace

import numpy as np

from mdsl.evaluation.draws.edges import PartialEdges
from mdsl.evaluation.formulas.store import Store
from mdsl.evaluation.nodes.model_tree import ModelTree
from mdsl.evaluation.wide_roots.factor_laws import drawn_of
from mdsl.ir.arrays import Floats, Ints
from mdsl.ir.nodes.tree import Block, Tree
from mdsl.methods.bundles.splitting import Splitting
from mdsl.methods.bundles.structure import Structure


@dataclass(frozen=True, kw_only=True)
class _OneOutcome(ModelTree):
    codes: Floats  # [factor]

    def fan(self, stage: int) -> int:
        return int(stage == 1)

    def _drawn_edges(self, block: Block, source: Store, parent: Ints, combination: Ints) -> PartialEdges:
        edges = PartialEdges(
            source, parent, combination, np.ones(len(parent)), 0 * parent, self._sites(block)
        )
        edges.drawn = drawn_of(self, self.codes[:, None])
        return edges


def witness(model: Structure, leaves: list[Splitting], taken: Ints, value: float) -> Tree:
    """Under the entries `taken`: an outcome of a bundle with this value, or any if there is none."""
    factors = model.tables.factors
    boxes = (box.holds for splitting in leaves for box, _ in splitting.reached(taken) if box.value == value)
    values = np.flatnonzero(next(boxes, True) & (factors.chances_under(taken) > 0))
    codes = factors.codes[values[np.searchsorted(values, factors.starts[:-1])]]
    own = {each.name: getattr(model.first.model, each.name) for each in fields(ModelTree)}
    return replace(model.first, model=_OneOutcome(**own, codes=codes)).tree_with(factors.codes[None, taken])
