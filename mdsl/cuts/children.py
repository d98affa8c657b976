"""From exits to children. An exit is a future with the state that it is handed."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mdsl.ir.arrays import Floats, Ints, Parallel, distinct, rounded, starts_of
from mdsl.ir.graph.futures import Futures


@dataclass(frozen=True)
class Exits(Parallel):
    future: Ints  # [exit]
    state: Floats  # [exit, state]

    def __len__(self) -> int:
        return len(self.future)

    def different(self) -> tuple[Ints, Ints]:
        return distinct(len(self), [self.future, rounded(self.state).T])


@dataclass(frozen=True, eq=False)
class Children(Futures):
    """A future for each of some exits. Its children are *points*: the different nodes in states."""

    exits: Exits
    edge: Ints  # [edge] in the futures of the stage
    node: Ints  # [point]
    state: Floats  # [point, state]

    @staticmethod
    def of(futures: Futures, exits: Exits, exactly: bool = False) -> Children:
        """Unless `exactly`, states that differ only by a solver's rounding count as one."""
        edge, owner = futures.edges(exits.future)
        same_state = distinct(len(exits), [(exits.state if exactly else rounded(exits.state)).T])[1]
        first, point = distinct(len(edge), [futures.child[edge], same_state[owner]])
        return Children(
            np.arange(len(exits)),
            starts_of(futures.fans[exits.future]),
            futures.probability[edge],
            futures.discount[edge],
            point,
            exits,
            edge,
            futures.child[edge[first]],
            exits.state[owner[first]],
            risk=futures.risk.take(exits.future),
        )

    @cached_property
    def owner(self) -> Ints:
        return super().owner

    def worth(self, values: Floats) -> Floats:
        """A point may be worth an infinite amount, even at the discount 0."""
        terms = values[self.child]
        with np.errstate(invalid="ignore"):
            return self.weighed(np.where(np.isinf(terms), terms, self.discount * terms))
