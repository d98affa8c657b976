"""Whether the rewards of a policy's nodes add up to their values, as far as the numbers in a file can tell.

A value is the node's reward plus the mean of its outcomes' discounted values, plus a premium under `risk`.
If a file does not give the premiums, each lies between 0 and that of the worst outcome. What is worst
depends on the sense, which is not in the file either, but is the same at all nodes.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mdsl.ir.arrays import Floats, Ints
from mdsl.ir.graph.futures import Futures

_NOISE = 1e-9  # of the terms of a sum
_UNTOLD_NOISE = 2e-6  # where no premium takes it up; in a cycle, of the largest value too
# A spreadsheet may have rounded the figures, but is taken to have left so many digits and decimals. Its
# usual format leaves at least `_USUAL_DIGITS`, however many it leaves in other cells.
_LEAST_DIGITS, _USUAL_DIGITS, _LEAST_DECIMALS = 3, 6, 2
_MOST_DIGITS = 12  # that are counted


@dataclass(frozen=True)
class Sums:
    """The figures of all nodes, and the edges between them."""

    reward: Floats
    value: Floats
    edges: Futures

    @np.errstate(all="ignore")
    def premiums(self) -> Floats:
        """[node] NaN where it is 0 but for noise."""
        found = self.value - self.reward - self._mean(self._outcomes)
        return np.where(np.isfinite(found) & (np.abs(found) > _NOISE / 2 * self._size), found, np.nan)

    @np.errstate(all="ignore")
    def misfit(self, premiums: Floats | None, others: Floats) -> int | None:
        """The last node whose value cannot be. `others` are further numbers of the same file."""
        room, edges = _NOISE * self._size, self.edges
        if premiums is None:
            in_cycle = edges.child[edges.child <= edges.owner]
            room = _UNTOLD_NOISE * (self._size + np.abs(self.value[in_cycle]).max(initial=0))
        if len(found := self._misfits(premiums, room)):
            found = self._misfits(premiums, room + self._rounding(premiums, others))
        return int(found[-1]) if len(found) else None

    @property
    def _outcomes(self) -> Floats:
        return self.edges.discount * self.value[self.edges.child]

    def _mean(self, terms: Floats) -> Floats:
        edges = self.edges
        return np.bincount(edges.owner, edges.probability * terms, edges.size).astype(np.float64)

    def _most(self, terms: Floats) -> Floats:
        """[node] 0 at a leaf."""
        found = np.zeros(len(self.value))
        found[self.edges.fans > 0] = np.maximum.reduceat(terms, self.edges.starts[:-1][self.edges.fans > 0])
        return found

    @property
    def _size(self) -> Floats:
        return np.asarray(np.abs(self.value) + np.abs(self.reward) + self._most(np.abs(self._outcomes)))

    def _misfits(self, premiums: Floats | None, room: Floats) -> Ints:
        outcomes, ahead = self._outcomes, self.value - self.reward
        mean = self._mean(outcomes)
        if premiums is not None:
            return np.flatnonzero(np.abs(ahead - mean - np.nan_to_num(premiums)) > room)
        senses = (-self._most(-outcomes), mean), (mean, self._most(outcomes))
        return min(
            (np.flatnonzero((ahead < low - room) | (ahead > high + room)) for low, high in senses), key=len
        )

    def _rounding(self, premiums: Floats | None, others: Floats) -> Floats:
        """[node] the most by which rounding can have moved the two sides of its sum apart."""
        edges, given = self.edges, np.full(len(self.value), np.nan) if premiums is None else premiums
        columns = [
            _Digits.of(each)
            for each in (self.reward, self.value, given, edges.probability, edges.discount, others)
        ]
        digits = max(_LEAST_DIGITS, min(_USUAL_DIGITS, max(each.count.max(initial=0) for each in columns)))
        decimals = max(each.decimals for each in columns)
        # Amounts may have a format of their own, with fewer decimals than the other columns.
        reward, value, premium = (each.errors(digits, each.decimals) for each in columns[:3])
        probability, discount = (each.errors(digits, decimals) for each in columns[3:5])
        size, error = np.abs(self.value[edges.child]), value[edges.child]
        outcome = (edges.discount + discount) * error + discount * size
        weighing = np.bincount(edges.owner, probability * (edges.discount * size + outcome), len(value))
        return reward + value + premium + self._most(outcome) + weighing


@dataclass(frozen=True)
class _Digits:
    """Of some numbers, where NaN is an empty cell."""

    first: Floats  # the power of ten of each one's first digit
    count: Floats  # how many each needs; 0 for 0

    @staticmethod
    def of(numbers: Floats) -> _Digits:
        first = np.floor(np.log10(np.abs(numbers)))
        scaled, count = np.abs(numbers) / 10**first, np.zeros(len(numbers))
        for digits in range(-1, _MOST_DIGITS):
            count += np.abs(np.round(scaled, digits) - scaled) > 1e-14
        return _Digits(first, count)

    @property
    def decimals(self) -> float:
        """The most that any has."""
        return float((self.count - 1 - self.first)[self.count > 0].max(initial=_LEAST_DECIMALS))

    def errors(self, digits: float, decimals: float) -> Floats:
        """If each was rounded to at least so many digits, or to so many decimals."""
        last = self.first + 1 - np.maximum(self.count, digits)
        return np.where(np.isnan(last), 0.0, 0.5 * 10 ** np.maximum(last, -decimals))
