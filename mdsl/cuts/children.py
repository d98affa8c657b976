"""From exits to children. An exit is a future with the state that it is handed."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mdsl.cuts.stage_data import Futures
from mdsl.ir.arrays import Floats, Ints, distinct, rounded, runs, starts_of
from mdsl.ir.risk import weighed, weights


@dataclass(frozen=True)
class Exits:
    future: Ints  # [exit]
    state: Floats  # [exit, state]

    def __len__(self) -> int:
        return len(self.future)

    def take(self, exits: Ints | slice) -> Exits:
        return Exits(self.future[exits], self.state[exits])

    def different(self) -> tuple[Ints, Ints]:
        return distinct(len(self), [self.future, rounded(self.state).T])


@dataclass(frozen=True)
class Children:
    """The edges of some exits, in order, and the different points that they lead to."""

    futures: Futures
    exits: Exits
    starts: Ints  # [exit + 1]
    edge: Ints  # [edge] in `futures`
    source: Ints  # [edge] its exit
    point: Ints  # [edge]
    node: Ints  # [point]
    state: Floats  # [point, state]

    @staticmethod
    def of(futures: Futures, exits: Exits) -> Children:
        counts = futures.fans[exits.future]
        edge, source = runs(futures.starts[exits.future], counts), np.repeat(np.arange(len(exits)), counts)
        same_state = distinct(len(exits), [rounded(exits.state).T])[1]
        first, point = distinct(len(edge), [futures.child[edge], same_state[source]])
        arrivals = futures.child[edge[first]], exits.state[source[first]]
        return Children(futures, exits, starts_of(counts), edge, source, point, *arrivals)

    @property
    def discount(self) -> Floats:
        return self.futures.discount[self.edge]

    def shares(self, values: Floats) -> Floats:
        """[edge] the probabilities, as `risk` tilts them when the edges lead to these values."""
        return weights(self.discount * values, self.futures.probability[self.edge], self.source, self._risk())

    def worth(self, values: Floats) -> Floats:
        """[exit] its value, when the edges lead to these."""
        chances = self.futures.probability[self.edge]
        with np.errstate(invalid="ignore"):
            discounted = np.where(np.isinf(values), values, self.discount * values)
        return weighed(discounted, chances, self.source, len(self.exits), self._risk())

    def _risk(self) -> tuple[Floats, Floats] | None:
        risk, future = self.futures.risk, self.exits.future[self.source]
        return risk and (risk[0][future], risk[1][future])
