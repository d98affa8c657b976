"""One mixed-integer linear program, as solvers and file writers take it."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mdsl.ir.arrays import Bools, Floats, Ints
from mdsl.ir.tolerances import BOUND_SLACK


@dataclass(frozen=True)
class Rows:
    """`lower <= matrix x <= upper`, with the matrix compressed by row and no position twice."""

    starts: Ints  # [row + 1]
    columns: Ints  # [entry]
    values: Floats  # [entry]
    lower: Floats  # [row]
    upper: Floats  # [row]

    def entry_rows(self) -> Ints:
        return np.repeat(np.arange(len(self.lower)), np.diff(self.starts))


@dataclass(frozen=True)
class LinearProgram:
    """Maximise `offset + objective . x`."""

    objective: Floats  # [column]
    lower: Floats  # [column]
    upper: Floats  # [column]
    integer: Bools  # [column]
    rows: Rows
    offset: float = 0.0

    @property
    def size(self) -> int:
        return len(self.objective) + len(self.rows.lower) + len(self.rows.values)

    def relaxed(self) -> LinearProgram:
        return replace(self, integer=np.zeros_like(self.integer))

    def recession(self) -> LinearProgram:
        """The directions in which a point can move for ever, within the unit box: it has an optimum."""

        def side(bounds: Floats, end: float) -> Floats:
            return np.where(np.isinf(bounds), end, 0.0)

        rows = replace(self.rows, lower=side(self.rows.lower, -np.inf), upper=side(self.rows.upper, np.inf))
        box = side(self.lower, -1.0), side(self.upper, 1.0)
        return LinearProgram(self.objective, *box, np.zeros_like(self.integer), rows)

    def rounded_bounds(self) -> tuple[Floats, Floats]:
        """The bounds of the columns, with those of integers whole."""
        return (
            np.where(self.integer, np.ceil(self.lower - BOUND_SLACK), self.lower),
            np.where(self.integer, np.floor(self.upper + BOUND_SLACK), self.upper),
        )


def may_be_unbounded(objective: Floats, lower: Floats, upper: Floats) -> bool:
    """Whether a column gains towards a side on which it has no bound."""
    return bool(np.isinf(upper[objective > 0]).any() or np.isinf(lower[objective < 0]).any())


def elastic(program: Mapping[str, Any], rows: Ints, signs: Floats) -> dict[str, Any]:
    """Phase one: each of `rows` gets a slack column with its sign, and only the sum of the slacks costs.

    From the fields of one program or of a batch, it gives those that change. No column stays an integer.
    """
    width, count, every = len(program["integer"]), len(rows), np.append(program["rows"], rows)
    order = np.argsort(every, kind="stable")
    shape = (1, width) if program["objective"].ndim > 1 else width  # the programs of a batch share it
    return {
        "objective": extended(np.zeros(shape), np.full(count, -1.0)),
        "lower": extended(program["lower"], np.zeros(count)),
        "upper": extended(program["upper"], np.full(count, np.inf)),
        "integer": np.zeros(width + count, np.bool_),
        "rows": every[order],
        "columns": np.append(program["columns"], width + np.arange(count))[order],
        "values": extended(program["values"], signs)[..., order],
    }


def extended(array: Floats, tail: Floats) -> Floats:
    """The numbers of one program or of a batch, with the same `tail` after those of each."""
    return np.concatenate([array, np.broadcast_to(tail, (*array.shape[:-1], len(tail)))], axis=-1)


def branch(
    lower: Floats, upper: Floats, column: int, value: float, upward: bool
) -> list[tuple[Floats, Floats]]:
    """The bounds that put an integer column below `value`, at it if it is whole, and above it.

    The side above comes last if `upward`, and otherwise first.
    """
    down, up = math.floor(value), math.ceil(value)
    ranges, boxes = ((lower[column], up - 1), (up, down), (down + 1, upper[column])), []
    for low, high in ranges if upward else ranges[::-1]:
        if low <= high:
            box = lower.copy(), upper.copy()
            box[0][column], box[1][column] = low, high
            boxes.append(box)
    return boxes
