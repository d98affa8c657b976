"""The trees of splits as one graph with equal subtrees merged, valued for many sets of combinations at once.

Let U be the value of a node if each node from there on could take the option that suits it best, and let the
regret of an option be what it gives up against U. Then a combination is worth

    U(top) - sum over nodes of P(the node is reached) * regret(node, its option).

With the least probability of each node in place of P, that is a bound which is linear in the options. It is
exact where each entry has one option left.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, TypeAlias, cast

import numpy as np

from mdsl.ir.arrays import Bools, Floats, Ints
from mdsl.ir.factors import Factors
from mdsl.methods.bundles.splitting import Box, Splitting

# An entry, and each child with its probability under each option. A node that follows no entry has the last.
_Split: TypeAlias = tuple[int, tuple[tuple[int, tuple[float, ...]], ...]]


@dataclass(frozen=True)
class _Level:
    """The nodes of one height. The matrices are sparse."""

    nodes: slice
    entry: Ints  # [node]
    onward: Any  # [option * node, any node] the probability of each child
    of_entry: Any  # [entry, node]
    parent: Ints  # [edge] within the level
    law: Ints  # [edge] in `Diagram.laws`
    children: Ints  # each once
    of_child: Any  # [those children, edge]


class Diagram:
    """Options are held as [option, entry, set], with one more entry that has one option."""

    def __init__(self, weighted: Sequence[tuple[Splitting, float]], factors: Factors) -> None:
        self._factors, sizes = factors, np.append(factors.sizes[factors.draws :], 1)
        self.options: Bools = np.arange(sizes.max())[:, None] < sizes
        self._numbers: dict[float | _Split, int] = {}
        self._heights: list[int] = []
        self._depths: list[int] = []
        tops = [self._add(splitting.boxes, weight) for splitting, weight in weighted]
        self.depth = max(self._depths, default=0)  # the most splits on a path that follow an entry
        order = np.argsort(self._heights, kind="stable")
        place, keys = np.argsort(order).tolist(), list(self._numbers)
        reached = np.array([place[top] for top in tops if top is not None], np.int64)
        self._tops = np.bincount(reached, minlength=len(keys)) + 0.0
        self._ends = np.array([key for key in keys if isinstance(key, float)])
        laws: dict[tuple[int, tuple[float, ...]], int] = {}
        starts = np.cumsum(np.bincount(np.array(self._heights, np.int64), minlength=1)).tolist()
        self._levels = [
            self._level(slice(*ends), [cast(_Split, keys[k]) for k in order[slice(*ends)]], place, laws)
            for ends in pairwise(starts)
        ]
        self._law_entry = np.array([entry for entry, _ in laws], np.int64)
        self._law_chances = np.array([chances for _, chances in laws]).reshape(-1, len(self.options)).T

    def __len__(self) -> int:
        return len(self._tops)

    def _add(self, boxes: Sequence[Box], weight: float) -> int | None:
        """A bundle with no finite bound must not be reached, so it has no node and any value will do."""
        found: dict[Box, int | None] = {}
        for box in reversed(boxes):
            ways: dict[int, list[float]] = {}
            for part in box.parts:
                if (child := found.pop(part)) is not None:
                    known = ways.get(child)
                    ways[child] = list(map(sum, zip(known, part.given, strict=True))) if known else part.given
            if len(ways) > 1:
                found[box] = self._node(self._split(box.entry, ways))
            elif ways or box.parts or not math.isfinite(box.bound):
                found[box] = next(iter(ways), None)
            else:
                found[box] = self._node(float(f"{weight * box.bound:.14g}"))
        return found[boxes[0]]

    def _split(self, entry: int, ways: dict[int, list[float]]) -> _Split:
        children = sorted(ways)
        laws = list(zip(*(ways[child] for child in children), strict=True))
        some = max(laws, key=sum) if any(map(any, laws)) else (1.0,) * len(children)
        # Under an option that cannot lead here, any law will do.
        laws = [
            tuple(chance / sum(own) for chance in own) for own in (own if any(own) else some for own in laws)
        ]
        entry = entry - self._factors.draws if len(set(laws)) > 1 else self.options.shape[1] - 1
        laws += laws[:1] * (len(self.options) - len(laws))
        return entry, tuple(zip(children, zip(*laws, strict=True), strict=True))

    def _node(self, key: float | _Split) -> int:
        if key not in self._numbers:
            self._numbers[key] = len(self._heights)
            entry, ways = (self.options.shape[1], ()) if isinstance(key, float) else key
            self._heights.append(1 + max((self._heights[child] for child, _ in ways), default=-1))
            deepest = max((self._depths[child] for child, _ in ways), default=0)
            self._depths.append(deepest + (entry < self.options.shape[1] - 1))
        return self._numbers[key]

    def _level(
        self,
        nodes: slice,
        splits: list[_Split],
        place: list[int],
        laws: dict[tuple[int, tuple[float, ...]], int],
    ) -> _Level:
        from scipy.sparse import csr_array

        edges = [(node, entry, *way) for node, (entry, ways) in enumerate(splits) for way in ways]
        parent, child = np.array([(node, place[child]) for node, _, child, _ in edges]).T
        law = np.array([laws.setdefault((entry, chances), len(laws)) for _, entry, _, chances in edges])
        chances, (count, entries) = np.array([edge[3] for edge in edges]).T, self.options.shape
        rows = np.arange(count)[:, None] * len(splits) + parent
        shape = count * len(splits), len(place)
        onward = csr_array((chances.ravel(), (rows.ravel(), np.tile(child, count))), shape=shape)
        entry = np.array([entry for entry, _ in splits])
        children, own = np.unique(child, return_inverse=True)
        of_entry, of_child = (
            csr_array((np.ones(len(keys)), (keys, np.arange(len(keys)))), shape=(size, len(keys)))
            for keys, size in ((entry, entries), (own, len(children)))
        )
        return _Level(nodes, entry, onward, of_entry, parent, law, children, of_child)

    def bounds(self, allowed: Bools) -> tuple[Floats, Floats]:
        """[set] a constant and [option, entry, set] terms, which add up to a bound on each combination."""
        barred = np.where(allowed, 0.0, -np.inf)
        least = (self._law_chances[:, :, None] - barred[:, self._law_entry]).min(axis=0)
        return self._swept(lambda worth, entry: (worth + barred[:, entry]).max(axis=0), least)

    def slopes(self, shares: Floats) -> tuple[Floats, Floats]:
        """The same for the value where each node draws its option by these shares, and the slopes there."""
        means = (self._law_chances[:, :, None] * shares[:, self._law_entry]).sum(axis=0)
        return self._swept(lambda worth, entry: (worth * shares[:, entry]).sum(axis=0), means)

    def _swept(self, settle: Any, chances: Floats) -> tuple[Floats, Floats]:
        """Up, where `settle` makes a node's value of its options'; then down by `chances` [law, set]."""
        sets, gains = chances.shape[1], []
        values = np.empty((len(self), sets))
        values[: len(self._ends)] = self._ends[:, None]
        for level in self._levels:
            worth = (level.onward @ values).reshape(len(self.options), -1, sets)
            values[level.nodes] = settle(worth, level.entry)
            worth -= values[level.nodes]
            gains.append(worth)
        reach, terms = np.repeat(self._tops[:, None], sets, axis=1), np.zeros((*self.options.shape, sets))
        for level, gain in zip(self._levels[::-1], gains[::-1], strict=True):
            own = reach[level.nodes]
            gain *= own
            for option, each in enumerate(gain):
                terms[option] += level.of_entry @ each
            reach[level.children] += level.of_child @ (own[level.parent] * chances[level.law])
        return self._tops @ values, terms
