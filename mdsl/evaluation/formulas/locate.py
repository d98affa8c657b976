"""Faults that depend on data: the path to their node is evaluated again, to name their cause and index."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from mdsl.core import expressions as c
from mdsl.core.compiled import CompiledModel
from mdsl.core.indexing import Indexing
from mdsl.errors import Diagnostic, ModelError
from mdsl.evaluation.formulas.store import Store, entries_of, scattered
from mdsl.evaluation.formulas.undefined import at_point, cause, index_text, is_undefined
from mdsl.ir.arrays import Floats
from mdsl.ir.members import Member
from mdsl.ir.nodes import paths
from mdsl.ir.nodes.tree import SHOWN, Block, Tree


@dataclass(frozen=True)
class Site:
    """One node under one combination; or, with `drawn`, a child of theirs that has these draws so far."""

    tree: Tree
    model: CompiledModel
    block: Block
    node: int
    combination: int
    drawn: Mapping[c.Slot, Floats] | None = None

    def fault(
        self, cores: Sequence[c.Core], otherwise: Diagnostic, index: Indexing | None = None, entry: int = 0
    ) -> ModelError:
        """Why the first undefined one of `cores` is so at this entry of `index`; with none, `otherwise`."""
        route = paths.route_of(self.block, self.node)
        if len(route) != self.block.stage - 1:  # a worker's block has no ancestors: its caller asks again
            return ModelError([otherwise])
        stores = self._stores(route)
        loops: Sequence[c.Loop] = ()
        codes = []
        if index is not None and index.loops:
            places = np.unravel_index(index.domain.entries[entry], index.domain.shape)
            loops, codes = index.loops, [s.codes[k] for s, k in zip(index.domain.sets, places, strict=True)]
        env = at_point(stores[-1].env, loops, codes)

        symbols = self.model.symbols
        for core in cores:
            if core.free <= set(loops) and is_undefined(core, env):
                found = cause(core, env, symbols, stores)
                break
        else:
            found = replace(otherwise, message=otherwise.message + index_text(env, symbols))
        reads_choice = any(core.flags & c.CHOICE for core in cores)
        return ModelError([replace(found, message=f"{found.message}, {self._where(route, reads_choice)}")])

    def _stores(self, route: paths.Route) -> list[Store]:
        """The nodes along the route, one at a time, with every value kept."""
        stores: list[Store] = []

        def add(values: Mapping[c.Slot, Floats]) -> Store:
            stage = len(stores) + 1
            stores.append(Store(self.model, stage, dict(values), lambda slot: stores[slot[1] - 1].get(slot)))
            return stores[-1]

        chosen = [*(combination for combination, _ in route), self.combination]
        for block, combination in zip(paths.follow(self.tree, route), chosen, strict=True):
            store = add({})
            phase, shown = store.phase, block.data[SHOWN][:, :, None]
            store.combinations = phase.layout.combinations[combination][:, None, None]
            for draw, (start, end) in zip(phase.draws, pairwise(phase.layout.draws.starts), strict=True):
                store.values[draw.name, store.stage] = scattered(shown[start:end], draw.index.domain)
            for name in phase.definitions:
                store.get((name, store.stage))
        if self.drawn is not None:
            add(self.drawn)
        return stores

    def _where(self, route: paths.Route, reads_choice: bool) -> str:
        steps = paths.steps(self.tree, route)
        choices = paths.chosen(self.tree, self.block.stage, self.combination)
        if self.drawn is None:
            own = f", with {paths.assignments(choices)}" if reads_choice and choices else ""
            return paths.describe(steps) + own
        draws: dict[str, Member] = {}
        for slot, value in self.drawn.items():
            found = self.model.definition(slot)
            group = found.index.group(found.name, found.span)
            codes = entries_of(value, found.index.domain).ravel().tolist()
            draws |= {group.label(k): self.model.symbols.decode(code) for k, code in enumerate(codes)}
        return paths.describe([*steps, paths.RouteStep(self.block.stage + 1, choices, draws, None)])
