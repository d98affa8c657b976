"""Many small programs on one sparsity pattern."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mdsl.ir.arrays import Bools, Floats, Ints, Parallel, by_segment, distinct, pick, rows_of, starts_of
from mdsl.ir.linear import LinearProgram, Rows
from mdsl.ir.nodes.problems import Layout, Problems
from mdsl.ir.tolerances import INTEGER_SLACK, ROUNDING, ROW_TOLERANCE

NUMBERS = ("objective", "lower", "upper", "values", "row_lower", "row_upper")


@dataclass(frozen=True)
class Batch:
    """Programs to maximise. The first axis of each array has length 1 where all programs agree."""

    size: int
    integer: Bools  # [column]
    rows: Ints  # [entry], sorted
    columns: Ints  # [entry]
    objective: Floats  # [program, column]
    lower: Floats  # [program, column]
    upper: Floats  # [program, column]
    values: Floats  # [program, entry]
    row_lower: Floats  # [program, row]
    row_upper: Floats  # [program, row]

    @staticmethod
    def of(layout: Layout, problems: Problems, node: Ints, combination: Ints) -> Batch:
        """The problems of some pairs, on their own variables."""

        def at(array: Floats) -> Floats:
            return pick(array, node, combination)

        lower, upper = whole_bounds(at(problems.lower), at(problems.upper), layout.integer)
        matrix, sides = problems.A, (at(problems.row_lower), at(problems.row_upper))
        pattern = layout.integer, matrix.rows, matrix.columns
        return Batch(len(node), *pattern, at(problems.r), lower, upper, at(matrix.values), *sides)

    @staticmethod
    def single(program: LinearProgram) -> Batch:
        matrix = program.rows
        arrays = program.objective, program.lower, program.upper, matrix.values, matrix.lower, matrix.upper
        return Batch(
            1, program.integer, matrix.entry_rows(), matrix.columns, *(array[None] for array in arrays)
        )

    @property
    def height(self) -> int:
        return int(self.row_lower.shape[1])

    @property
    def width(self) -> int:
        return len(self.integer)

    @property
    def program_size(self) -> int:
        return self.width + self.height + len(self.rows)

    def numbers(self) -> dict[str, Floats]:
        return {name: getattr(self, name) for name in NUMBERS}

    def arrays(self) -> list[NDArray[Any]]:
        return [self.integer, self.rows, self.columns, *self.numbers().values()]

    def pattern(self) -> Hashable:
        return self.height, self.integer.tobytes(), self.rows.tobytes(), self.columns.tobytes()

    def different(self) -> tuple[Ints, Ints]:
        """The first program of each group of equal ones, and each program's group."""
        return distinct(self.size, [array.T for array in self.numbers().values()])

    def take(self, programs: Ints) -> Batch:
        numbers = (rows_of(array, programs) for array in self.numbers().values())
        return Batch(len(programs), self.integer, self.rows, self.columns, *numbers)

    def on_columns(self, kept: Ints, used: Floats) -> Batch:
        """On some columns alone, where the others take `used` [program, row] of each row."""
        own = np.isin(self.columns, kept)
        pattern = self.integer[kept], self.rows[own], np.searchsorted(kept, self.columns[own])
        columns = self.objective[:, kept], self.lower[:, kept], self.upper[:, kept]
        sides = shifted(self.row_lower, used), shifted(self.row_upper, used)
        return Batch(self.size, *pattern, *columns, self.values[:, own], *sides)

    def relaxed(self) -> Batch:
        return replace(self, integer=np.zeros_like(self.integer))

    def program(self, index: int) -> LinearProgram:
        objective, lower, upper, values, row_lower, row_upper = (
            a[index % len(a)] for a in self.numbers().values()
        )
        starts = starts_of(np.bincount(self.rows, minlength=self.height))
        return LinearProgram(
            objective, lower, upper, self.integer, Rows(starts, self.columns, values, row_lower, row_upper)
        )

    def dense(self, index: int = 0) -> Floats:
        """[row, column]"""
        matrix = np.zeros((self.height, self.width))
        matrix[self.rows, self.columns] = self.values[index % len(self.values)]
        return matrix

    def reads(self) -> Bools:
        """[program or 1, column] whether a row or the objective has a coefficient on it."""
        read = np.zeros((len(self.values), self.width), np.bool_)
        program, entry = np.nonzero(self.values)
        read[program, self.columns[entry]] = True
        return np.asarray(read | (self.objective != 0))

    def row_sums(self, terms: Floats) -> Floats:
        """From [program, entry] to [program, row]."""
        return by_segment(np.add, terms, self.rows, self.height)


@dataclass(frozen=True)
class Optima(Parallel):
    """Per program of a batch. An objective of -inf is infeasible, and +inf unbounded."""

    objective: Floats  # [program]
    bound: Floats  # [program]
    x: Floats  # [program, column]
    duals: Floats  # [program, row], with no rows unless they were asked for

    @staticmethod
    def exact(objective: Floats, x: Floats) -> Optima:
        return Optima(objective, objective, x, np.zeros((len(x), 0)))

    @staticmethod
    def none(size: int, width: int, height: int = 0) -> Optima:
        objective, bound = np.full((2, size), -np.inf)
        return Optima(objective, bound, np.zeros((size, width)), np.zeros((size, height)))


def beside(left: Floats, right: Floats) -> Floats:
    """Two arrays of [program or 1, k] as one."""
    count = len(left) if len(right) == 1 else len(right)
    found = np.empty((count, left.shape[1] + right.shape[1]), np.result_type(left, right))
    found[:, : left.shape[1]], found[:, left.shape[1] :] = left, right
    return found


def widened(lower: Floats, upper: Floats, size: Floats | float = 0.0) -> tuple[Floats, Floats]:
    """Bounds moved apart by the rounding error of numbers of their own size, or of `size`."""
    return lower - (_margin(lower) + ROW_TOLERANCE * size), upper + (_margin(upper) + ROW_TOLERANCE * size)


def _margin(bounds: Floats) -> Floats:
    """A large bound may be a big-M, beside which a whole unit is small: its margin grows more slowly."""
    size = np.abs(bounds)
    return np.minimum(ROW_TOLERANCE * size, INTEGER_SLACK + ROUNDING * size)


def shifted(bounds: Floats, used: Floats) -> Floats:
    """`bounds - used`, with what cancels to rounding error made zero."""
    left = bounds - used
    return np.where(np.abs(left) <= _margin(used), 0.0, left)


def whole_bounds(lower: Floats, upper: Floats, integer: Bools) -> tuple[Floats, Floats]:
    if not integer.any():
        return lower, upper
    first, last = np.ceil(lower - INTEGER_SLACK), np.floor(upper + INTEGER_SLACK)
    return np.where(integer, first, lower), np.where(integer, last, upper)
