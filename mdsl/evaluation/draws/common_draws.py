"""The children of many pairs whose laws are the same: they are drawn once.

The children's lets are then evaluated on a grid. The outcomes take the place of the evaluator's combination
axis, which is free before a node decides, and the pairs that of its node axis. So what reads only the draws,
or only the parents, is worked out once for each, and only what the children keep is spread over all edges.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mdsl.core import expressions as c
from mdsl.core.phase import Phase
from mdsl.evaluation.draws.edges import PartialEdges
from mdsl.evaluation.formulas.store import Store, at_pairs
from mdsl.ir.arrays import Ints

LEAST_EDGES = 5_000  # for which that is quicker


def are_common(source: Store, children: Phase) -> bool:
    """Whether all that the children's laws read of a store is the same at its nodes and combinations."""
    stage = source.stage + 1
    waiting, seen = [read for draw in children.draws for read in draw.reads], set[c.Slot]()
    while waiting:
        if (slot := waiting.pop().slot(stage)) in seen:
            continue
        seen.add(slot)
        if slot[1] == stage:
            waiting += children.definitions[slot[0]].reads
        elif not isinstance(value := source.get(slot), np.ndarray) or value.shape[-2:] != (1, 1):
            return False
    return True


@dataclass(frozen=True)
class Grid:
    first: PartialEdges  # those of the first pair, with all their draws
    parent: Ints  # [pair]
    combination: Ints  # [pair]

    @property
    def outcomes(self) -> int:
        return len(self.first.parent)

    def store(self) -> Store:
        """Its values are [*sets, outcome, pair]."""
        source = self.first.source
        return Store(
            source.model,
            source.stage + 1,
            {slot: value.swapaxes(-1, -2) for slot, value in self.first.drawn.items()},
            lambda slot: at_pairs(source.get(slot), self.parent, self.combination),
        )

    def by_edge(self, value: NDArray[Any]) -> NDArray[Any]:
        """From [..., outcome, pair] to [..., 1, edge], unless all edges agree."""
        if value.shape[-2:] == (1, 1):
            return value
        front, pairs = value.shape[:-2], len(self.parent)
        spread = np.broadcast_to(value.swapaxes(-1, -2), (*front, pairs, self.outcomes))
        return spread.reshape((*front, 1, pairs * self.outcomes))
