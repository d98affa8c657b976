"""A model with hidden draws as it truly unfolds: a *world* is a node whose hidden values are known."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mdsl.core import expressions as c
from mdsl.evaluation.draws import sampling
from mdsl.evaluation.draws.edges import PartialEdges, draw_all
from mdsl.evaluation.formulas.affine import stacked
from mdsl.evaluation.formulas.evaluate import NAN
from mdsl.evaluation.formulas.store import Store, entries_of
from mdsl.evaluation.nodes.model_tree import KEY, Given
from mdsl.evaluation.nodes.rooted_tree import RootedTree
from mdsl.ir.arrays import Bits, Floats, Ints, hashes
from mdsl.ir.nodes.tree import Block, Branches

SEEN = "seen"  # in a new block: the values of the draws that are not hidden [entry, world]
TRUTH = "truth"  # in one made with `detail`: those of `hidden_slots` [entry, world]; NaN if not kept


@dataclass(frozen=True)
class WorldTree(RootedTree):
    """Hidden draws are made like any other, also at the root."""

    @cached_property
    def hidden_slots(self) -> list[tuple[c.Slot, ...]]:
        """Per stage, the latest values of the hidden names: its own, and those that its parents keep."""
        found: list[tuple[c.Slot, ...]] = []
        latest: dict[str, int] = {}
        for stage, (phase, kept) in enumerate(zip(self.phases, [(), *self.kept], strict=False), 1):
            latest |= dict.fromkeys(phase.definitions, stage)
            earlier = [(name, at) for name, at in kept if latest[name] == at]
            slots = [*earlier, *((each.name, stage) for each in phase.draws + phase.derived)]
            flags = (self.definition(slot).flags & (c.HIDDEN | c.VARIABLE) for slot in slots)
            found.append(tuple(slot for slot, own in zip(slots, flags, strict=True) if own == c.HIDDEN))
        return found

    def _data(self, store: Store, size: int, detail: bool) -> dict[Hashable, NDArray[Any]]:
        data = super()._data(store, size, detail)
        data[SEEN] = _seen(store)
        if detail:
            known, slots = self._known(store.stage), self.hidden_slots[store.stage - 1]
            data[TRUTH] = _side_by_side(store, {slot: slot in known for slot in slots})
        return data

    def given_branches(self, block: Block, combination: Ints, given: Given, detail: bool) -> Branches:
        """The children that have the `given` values. Each probability includes that of the evidence."""
        nodes = np.arange(block.size)
        with np.errstate(all="ignore"):
            ways = nodes, combination, np.ones(block.size), 0 * nodes
            edges = _BlindEdges(self._store(block), *ways, self._sites(block), dict(given))
            draw_all(edges, block.data.get(KEY))
            return self._branches(block, *self._children(block, edges, detail))

    @property
    def _edge_type(self) -> type[PartialEdges]:
        return _BlindEdges


class _BlindEdges(PartialEdges):
    """A child's samples follow from what is seen of it. Otherwise they would give its hidden values away."""

    def keys(self, parents: Bits | None) -> Bits:
        if parents is None:
            return super().keys(None)
        pairs = self.pair_keys(parents)
        seen = _seen(self.store)
        steps = hashes(len(pairs), [np.broadcast_to(seen, (len(seen), len(pairs))), self.sample[None]])
        return sampling.branch_key(pairs, steps.view(np.int64))


def _seen(store: Store) -> Floats:
    """[entry, node] as far as they are drawn."""
    slots = ((draw.name, store.stage) for draw in store.phase.draws if not draw.flags & c.HIDDEN)
    return _side_by_side(store, {slot: True for slot in slots if slot in store.values})


def _side_by_side(store: Store, slots: dict[c.Slot, bool]) -> Floats:
    """[entry, node] with NaN for the slots that are not known."""
    parts = []
    for slot, is_known in slots.items():
        value = store.get(slot) if is_known else NAN
        assert isinstance(value, np.ndarray)
        parts.append(entries_of(value, store.model.definition(slot).index.domain))
    return stacked(parts)[:, 0]
