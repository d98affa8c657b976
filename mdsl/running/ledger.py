"""All that has happened on some paths, as plain numbers: draws, decisions, and the lets of those."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np

from mdsl.compiler.plain import PlainModel, is_decision
from mdsl.core import expressions as c
from mdsl.core.indexing import Indexing
from mdsl.core.phase import Definition
from mdsl.evaluation.draws.edges import WideEdges, draw_all
from mdsl.evaluation.formulas.evaluate import numbers
from mdsl.evaluation.formulas.locate import Site
from mdsl.evaluation.formulas.store import Store, entries_of, scattered
from mdsl.evaluation.nodes.model_tree import Given, ModelTree
from mdsl.ir.arrays import Bits, Floats, Ints
from mdsl.ir.nodes.problems import Layout
from mdsl.ir.nodes.tree import Block, take_nodes


class Ledger:
    """`paths` has, for each stage so far and one before, those that got there. An unknown value is NaN."""

    def __init__(self, plain: PlainModel, tree: ModelTree, count: int) -> None:
        self.plain, self._tree = plain, tree
        self._store, self.paths = Store(plain.model, 0, {}), [np.arange(count)]
        self._past: dict[c.Slot, Floats] = {}

    @property
    def stage(self) -> int:
        return self._store.stage

    @property
    def layout(self) -> Layout:
        return self._tree.layout(min(self.stage, self._tree.stages))

    def drawn(self, paths: Ints, keys: Bits, fresh: bool) -> Given:
        """The draws of the next stage. Each entry has a random number of its own, from the `keys` [path]."""
        source, above = self._store, self.paths[-1]
        parent, zero = np.searchsorted(above, paths), np.zeros(len(paths), np.int64)
        site = partial(Site, self._tree, self.plain.model, Block(0, 1, {}))
        edges = WideEdges(source, parent, zero, np.ones(len(paths)), zero, site, chance=keys[paths])
        draw_all(edges, keys[above] if fresh else None)
        return edges.drawn

    def open(self, paths: Ints, given: Given) -> Given:
        """The next stage. Returns what it has of draws, and of lets that are given at least in part."""
        stage = self.stage + 1
        self._store = store = Store(
            self.plain.model, stage, {}, partial(_earlier, self._past, self.paths, paths)
        )
        self.paths.append(paths)
        found = {}
        for own in sorted(store.phase.definitions.values(), key=lambda own: own.body is not None):
            if own.body is None:
                unknown = np.full((*own.index.domain.shape, 1, 1), np.nan)
                store.values[own.name, stage] = given.get((own.name, stage), unknown)
            elif (value := given.get((own.name, stage))) is not None:
                store.values[own.name, stage] = np.where(np.isnan(value), self._get((own.name, stage)), value)
            if (own.name, stage) in store.values and not (is_decision(own) or own.flags & c.HIDDEN):
                found[own.name, stage] = self._get((own.name, stage))
        self._data = {
            (own.name, stage) for own in self._tree.phases[min(stage, self._tree.stages) - 1].derived
        }
        return found

    def _get(self, slot: c.Slot) -> Floats:
        return self._past[slot] if slot[1] < self.stage else np.asarray(self._store.get(slot))

    def enter(self, decided: Floats) -> None:
        """The decisions of the stage so far, as [choice then column, path]."""
        store, stage = self._store, self.stage
        for own in store.phase.definitions.values():
            if is_decision(own):
                rows = decided[self.start(own.name) :][: len(own.index.domain.entries)]
                store.values[own.name, stage] = scattered(rows[:, None], own.index.domain)
            elif own.body is not None and (own.name, stage) not in self._data:
                store.values.pop((own.name, stage), None)

    def close(self, decided: Floats) -> None:
        """With all its lets made, so that no later stage has to look far back."""
        self.enter(decided)
        for name in self._store.phase.definitions:
            self._past[name, self.stage] = self._get((name, self.stage))

    def start(self, name: str) -> int:
        """Where a decision begins among the choices and columns."""
        choices, columns = self.layout.choices, self.layout.columns
        return choices.start_of[name] if name in choices.start_of else len(choices) + columns.start_of[name]

    def open_decisions(self) -> Floats:
        return np.full((len(self.layout.choices) + len(self.layout.columns), len(self.paths[-1])), np.nan)

    def evaluated(self, core: c.Core, index: Indexing) -> Floats:
        """[entry, path] at the stage at hand."""
        return self._by_path(numbers(core, self._store.env.over(index.loops)), index, self.stage)

    def reward(self) -> Floats:
        """[path] as the hidden values have turned out."""
        phase = self._store.phase
        terms = [self.evaluated(own, Indexing.over(()))[0] for own in (phase.reward, phase.terminal) if own]
        return np.asarray(sum(terms))

    def values(self, slot: c.Slot) -> Floats:
        """[entry, path of its stage]"""
        return self._by_path(self._get(slot), self.plain.model.definition(slot).index, slot[1])

    def definitions(self, stage: int) -> Iterator[Definition]:
        return iter(self.plain.model.phases[stage - 1].definitions.values())

    def _by_path(self, value: Floats, index: Indexing, stage: int) -> Floats:
        found = entries_of(value, index.domain)[:, 0]
        return np.broadcast_to(found, (len(found), len(self.paths[stage])))


def _earlier(past: dict[c.Slot, Floats], reached: list[Ints], paths: Ints, slot: c.Slot) -> Floats:
    """No method, as a store that held its ledger would keep it in memory after a run."""
    value, above = past[slot], reached[slot[1]]
    return value if len(above) == len(paths) else take_nodes(value, np.searchsorted(above, paths))
