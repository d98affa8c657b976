"""The sparse matrices of one stage."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mdsl.ir.arrays import Floats, Ints, by_segment, rows_of
from mdsl.kernels.batch import beside

_DENSE = 20_000  # entries, up to which a matrix that all share is multiplied as a dense one


@dataclass(frozen=True)
class Matrices:
    """One for each pair, on one pattern that is sorted by row."""

    rows: Ints
    columns: Ints
    values: Floats  # [pair or 1, entry]
    shape: tuple[int, int]

    @staticmethod
    def of(dense: Floats) -> Matrices:
        rows, columns = np.nonzero(dense)
        return Matrices(rows, columns, dense[rows, columns][None], (dense.shape[0], dense.shape[1]))

    def times(self, pairs: Ints, x: Floats) -> Floats:
        """[point, row] from x [point, column]."""
        if self._dense is not None:
            return x @ self._dense.T
        return by_segment(np.add, rows_of(self.values, pairs) * x[:, self.columns], self.rows, self.shape[0])

    def weighed(self, pairs: Ints, y: Floats) -> Floats:
        """[point, column]: the sum of the rows, weighed by y [point, row]."""
        if self._dense is not None:
            return y @ self._dense
        order = self._by_column
        terms = rows_of(self.values, pairs)[:, order] * y[:, self.rows[order]]
        return by_segment(np.add, terms, self.columns[order], self.shape[1])

    def plus(self, other: Matrices, row: int, column: int) -> Matrices:
        """With `other` put where there is no entry, from that row and column on."""
        rows = np.append(self.rows, other.rows + row)
        columns = np.append(self.columns, other.columns + column)
        order = np.lexsort((columns, rows))
        shape = max(self.shape[0], row + other.shape[0]), max(self.shape[1], column + other.shape[1])
        return Matrices(rows[order], columns[order], beside(self.values, other.values)[:, order], shape)

    def within(self, rows: Ints, columns: Ints) -> Matrices:
        """Only these rows, which are sorted, and these columns, in their order."""
        row, column = np.full(self.shape[0], -1), np.full(self.shape[1], -1)
        row[rows], column[columns] = np.arange(len(rows)), np.arange(len(columns))
        kept = (row[self.rows] >= 0) & (column[self.columns] >= 0)
        shape = len(rows), len(columns)
        return Matrices(row[self.rows[kept]], column[self.columns[kept]], self.values[:, kept], shape)

    def dense(self) -> Floats:
        """[row, column] the first."""
        found = np.zeros(self.shape)
        found[self.rows, self.columns] = self.values[0]
        return found

    @cached_property
    def _dense(self) -> Floats | None:
        return self.dense() if len(self.values) == 1 and self.shape[0] * self.shape[1] <= _DENSE else None

    @cached_property
    def _by_column(self) -> Ints:
        return np.argsort(self.columns, kind="stable")
