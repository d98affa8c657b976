"""The latest optimal bases of one stage's programs, so that each new program starts from the nearest.

A cut stays true when more are added, so a basis serves its cell for good.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from mdsl.ir.arrays import Bools, Floats, Ints, finite_part
from mdsl.kernels.batch import Batch, beside
from mdsl.kernels.tableaus import Bases

_FIRST_WAVE = 16  # programs of a cell, that start from no basis
_GROWTH = 12  # programs that start from each basis that is known
_ELSEWHERE = 1e300


class WarmStarts:
    """For programs with one matrix, on cells that never split. It keeps `most` bases."""

    def __init__(self, columns: Ints, most: int) -> None:
        self._columns, self._most = columns, most  # those whose bounds vary
        self._bases: Bases | None = None
        self._cell: Ints = np.zeros(0, np.int64)
        self._place: Floats = np.zeros((0, 0))

    def waves(self, cell: Ints, programs: Ints) -> Iterator[Ints]:
        """The programs, in turns that keep their order: first a few that are spread out, if bases are few."""
        spread = np.arange(len(programs)) * 0.618 % 1
        while len(programs):
            now = np.ones(len(programs), np.bool_)
            new = ~np.isin(cell[programs], self._cell)
            if new.any():
                now = new & (spread <= _FIRST_WAVE / new.sum())
                now[np.unique(cell[programs], return_index=True)[1]] = True
            elif len(self._cell) < self._most // 2:
                now = spread <= np.sort(spread)[: _GROWTH * len(self._cell)][-1]
            yield programs[now]
            programs, spread = programs[~now], spread[~now]

    def nearest(self, cell: Ints, batch: Batch) -> Bases | None:
        """None unless each program has one."""
        if self._bases is None or not np.isin(cell, self._cell).all():
            return None
        distance = (self._place**2).sum(axis=1) - 2 * self._places(batch) @ self._place.T
        if (self._cell != cell[0]).any():
            distance[cell[:, None] != self._cell] = _ELSEWHERE
        return self._bases.take(distance.argmin(axis=1))

    def remember(self, cell: Ints, batch: Batch, bases: Bases, solved: Bools) -> None:
        new = np.flatnonzero(solved)
        new = new[:: 1 + 2 * len(new) // self._most]
        place = self._places(batch)[new]
        if self._bases is None:
            self._bases, self._cell, self._place = bases.take(new), cell[new], place
            return
        old = slice(self._most - len(new))
        kept = Bases(self._bases.numbers[:, old], self._bases.basic[:, old])
        self._bases = Bases.joined([bases.take(new), kept])
        self._cell, self._place = np.append(cell[new], self._cell[old]), np.vstack([place, self._place[old]])

    def _places(self, batch: Batch) -> Floats:
        bounds = beside(batch.lower[:, self._columns], batch.upper[:, self._columns])
        sides = beside(np.hstack([batch.row_lower, batch.row_upper]), bounds)
        return finite_part(sides)
