"""A model that draws at its first stage too, and so has several roots."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mdsl.evaluation.draws import sampling
from mdsl.evaluation.draws.edges import PartialEdges, draw_all
from mdsl.evaluation.formulas.locate import Site
from mdsl.evaluation.formulas.store import Store
from mdsl.evaluation.nodes.model_tree import KEY, ModelTree
from mdsl.ir.arrays import Floats
from mdsl.ir.nodes.paths import Route
from mdsl.ir.nodes.tree import Block


@dataclass(frozen=True)
class RootedTree(ModelTree):
    first: int = 0  # the one that `root` gives

    def roots(self, detail: bool = False) -> tuple[Block, Floats]:
        """With their probabilities."""
        zero, site = np.zeros(1, np.int64), partial(_RootSite, self, self, Block(1, 1, {}))
        edges = PartialEdges(Store(self, 0, {}), zero, zero, np.ones(1), zero, site)
        own: dict[Hashable, NDArray[Any]] = {KEY: sampling.root_key(self.seed)} if self._keyed(1) else {}
        with np.errstate(all="ignore"):
            draw_all(edges, None)
            size = len(edges.parent)
            return Block(1, size, {**self._data(edges.store, size, detail), **own}), edges.probability

    def root(self, detail: bool = False) -> Block:
        return self.roots(detail)[0].take(np.array([self.first]))

    def _sites(self, block: Block) -> Callable[[int, int], Site]:
        def site(node: int, combination: int) -> Site:
            first, above = node, block
            while above.origin is not None:
                first, above = int(above.origin.parent[first]), above.origin.block
            return Site(replace(self, first=first), self, block, node, combination)

        return site


class _RootSite(Site):
    def _stores(self, route: Route) -> list[Store]:
        return [Store(self.model, 1, dict(self.drawn or {}))]

    def _where(self, route: Route, reads_choice: bool) -> str:
        return "at the root"
