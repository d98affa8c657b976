"""Numbers that are sums of small tables, and their ranges over boxes of outcomes.

A *factor* is one entry of a draw or of a first choice. The values of all factors are numbered in one run. A
*box* holds some values of each factor, and stands for all ways to take one of each.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mdsl.ir.arrays import Bools, Floats, Ints, by_segment, matches, runs, starts_of


@dataclass(frozen=True)
class FactorValues:
    """What each factor can be."""

    starts: Ints  # [factor + 1]
    codes: Floats  # [value] member codes

    def __len__(self) -> int:
        return len(self.starts) - 1

    @cached_property
    def sizes(self) -> Ints:
        return np.diff(self.starts)

    @cached_property
    def factor(self) -> Ints:
        """[value]"""
        return np.repeat(np.arange(len(self)), self.sizes)

    def of(self, factor: int) -> slice:
        return slice(self.starts[factor], self.starts[factor + 1])

    def totals(self, weights: Floats | Bools) -> Floats:
        """From [..., value] to [..., factor]."""
        return np.add.reduceat(weights, self.starts[:-1], axis=-1, dtype=np.float64)


@dataclass(frozen=True)
class Factors(FactorValues):
    """The draws, and then the entries of the first choices. Given those, the draws are independent.

    The values of an entry are its options. It follows itself, and is sure to be the option that is taken.
    """

    draws: int
    follows: Ints  # [factor] the entry that sets its law, as a factor; or -1
    chances: Floats  # [value, option of that entry]; with no entry, in column 0

    def chances_under(self, taken: Ints) -> Floats:
        """[value] its probability, where the entries have the values `taken`."""
        option = np.zeros(len(self) + 1, np.int64)
        option[self.draws : -1] = taken - self.starts[self.draws : -1]
        return self.chances[np.arange(len(self.codes)), option[self.follows[self.factor]]]

    def masses(self, box: Bools, factor: int) -> Floats:
        """[option of the entry that it follows] the probability that a factor is in the box."""
        own, entry = self.of(factor), self.follows[factor]
        return np.asarray(box[own] @ self.chances[own, : self.sizes[entry] if entry >= 0 else 1])

    def admits(self, box: Bools, entry: int) -> Bools:
        """[option] whether all the factors that follow an entry can then be in the box."""
        followers = np.flatnonzero(self.follows == entry).tolist()
        return np.asarray(np.all([self.masses(box, factor) > 0 for factor in followers], axis=0))


@dataclass(frozen=True)
class Tables:
    """Each number is its `base` plus some terms. A term is a table with a cell for each state of its factors.

    No two terms of one number share a factor, so the range of the number is the sum of their ranges.
    """

    base: Floats  # [number]
    number: Ints  # [term] sorted
    starts: Ints  # [term + 1] among the cells
    cells: Floats  # [cell]
    states: Ints  # [cell, place] a value of each factor of its term; the last is repeated to fill the row

    def __len__(self) -> int:
        return len(self.base)

    @cached_property
    def term(self) -> Ints:
        """[cell]"""
        return np.repeat(np.arange(len(self.number)), np.diff(self.starts))

    @cached_property
    def moves(self) -> Bools:
        """[number] whether it has a term."""
        return np.bincount(self.number, minlength=len(self)) > 0

    def take(self, numbers: Ints) -> Tables:
        terms, number = matches(self.number, numbers)
        counts = np.diff(self.starts)[terms]
        cells = runs(self.starts[terms], counts)
        return Tables(self.base[numbers], number, starts_of(counts), self.cells[cells], self.states[cells])

    def states_of(self, term: int) -> Ints:
        """[cell, factor]"""
        own = self.states[self.starts[term] : self.starts[term + 1]]
        return own[:, : len(set(own[0].tolist()))]

    def chances(self, of_values: Floats) -> Floats:
        """[cell] the probability of its state, where the factors are independent."""
        is_new = np.diff(self.states, prepend=-1) != 0
        return np.asarray(np.where(is_new, of_values[self.states], 1.0).prod(axis=1))

    def term_ranges(self, boxes: Bools) -> tuple[Floats, Floats]:
        """From [..., value] to the least and the most of each term, [..., term]."""
        if not len(self.number):
            none = np.zeros((*boxes.shape[:-1], 0))
            return none, none
        inside, first = boxes[..., self.states].all(axis=-1), self.starts[:-1]
        return (
            np.minimum.reduceat(np.where(inside, self.cells, np.inf), first, axis=-1),
            np.maximum.reduceat(np.where(inside, self.cells, -np.inf), first, axis=-1),
        )

    def ranges(self, boxes: Bools) -> tuple[Floats, Floats]:
        """The same for each number, [..., number]."""
        least, most = (self._summed(ends) for ends in self.term_ranges(boxes))
        return least, most

    def _summed(self, terms: Floats) -> Floats:
        if self._has_one_term_each:
            return self.base + terms
        return self.base + by_segment(np.add, terms, self.number, len(self))

    @cached_property
    def _has_one_term_each(self) -> bool:
        return np.array_equal(self.number, np.arange(len(self)))
