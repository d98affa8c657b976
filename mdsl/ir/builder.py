"""A linear program written in whole arrays of columns, rows and coefficients."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from mdsl.ir.arrays import Bools, Floats, Ints, merged_runs, starts_of
from mdsl.ir.linear import LinearProgram, Rows

ONE = -1  # in place of a column: the constant 1
NO_ROW = -1

Namer: TypeAlias = Callable[..., str]  # from a position in the array that made a column or row


@dataclass(frozen=True)
class _Added:
    where: Bools
    name: Namer
    lower: Floats
    upper: Floats

    @staticmethod
    def of(where: Bools, name: Namer, lower: Floats | float, upper: Floats | float) -> _Added:
        return _Added(
            where,
            name,
            *(np.broadcast_to(side, where.shape)[where].astype(np.float64) for side in (lower, upper)),
        )

    def numbered(self, first: int) -> Ints:
        found = np.full(self.where.shape, -1)
        found[self.where] = np.arange(first, first + len(self.lower))
        return found


class Builder:
    def __init__(self) -> None:
        self._columns: list[_Added] = []
        self._rows: list[_Added] = []
        self._integer: list[Bools] = []
        self._owner: list[Ints] = []
        self._entries: list[tuple[Ints, Ints, Floats]] = []
        self._gains: list[tuple[Ints, Floats]] = []
        self.width = self.height = 0

    def columns(
        self,
        where: Bools,
        name: Namer,
        lower: Floats | float = -np.inf,
        upper: Floats | float = np.inf,
        integer: Bools | bool = False,
        owner: Ints | int = ONE,
    ) -> Ints:
        """New columns where asked, `ONE` elsewhere. A column may be taken as zero when its `owner` is."""
        self._columns.append(added := _Added.of(where, name, lower, upper))
        self._integer.append(np.broadcast_to(integer, where.shape)[where])
        self._owner.append(np.broadcast_to(owner, where.shape)[where])
        self.width += len(added.lower)
        return added.numbered(self.width - len(added.lower))

    def rows(
        self, where: Bools, name: Namer, lower: Floats | float = -np.inf, upper: Floats | float = np.inf
    ) -> Ints:
        """New rows where asked, `NO_ROW` elsewhere."""
        self._rows.append(added := _Added.of(where, name, lower, upper))
        self.height += len(added.lower)
        return added.numbered(self.height - len(added.lower))

    def put(self, rows: Ints, columns: Ints | int, values: Floats | float) -> None:
        """Add coefficients. The three are broadcast together."""
        at_rows, at_columns, numbers = np.broadcast_arrays(rows, columns, values)
        keep = (at_rows != NO_ROW) & (numbers != 0)
        self._entries.append((at_rows[keep], at_columns[keep], numbers[keep].astype(np.float64)))

    def gain(self, columns: Ints, values: Floats | float) -> None:
        """Add to the objective."""
        at_columns, numbers = np.broadcast_arrays(columns, values)
        self._gains.append((at_columns.ravel(), numbers.ravel()))

    @property
    def owner(self) -> Ints:
        return np.concatenate([np.zeros(0, np.int64), *self._owner])

    def column_names(self) -> list[str]:
        return _names(self._columns)

    def row_names(self) -> list[str]:
        return _names(self._rows)

    def program(self) -> LinearProgram:
        gains = np.zeros(self.width + 1)  # the last is the constant's
        if self._gains:
            np.add.at(gains, *(np.concatenate(part) for part in zip(*self._gains, strict=True)))
        nothing = (np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0))
        rows, columns, values = (np.concatenate(part) for part in zip(nothing, *self._entries, strict=True))
        constant = columns == ONE
        shift = np.bincount(rows[constant], values[constant], self.height)
        place, values = (rows * self.width + columns)[~constant], values[~constant]
        order = np.argsort(place, kind="stable")
        first = np.flatnonzero(np.diff(place[order], prepend=-1))
        place, values = place[order][first], merged_runs(values[order], first)
        rows, columns = np.divmod(place[values != 0], max(1, self.width))
        row_lower, row_upper = _bounds(self._rows)
        starts = starts_of(np.bincount(rows, minlength=self.height))
        matrix = Rows(starts, columns, values[values != 0], row_lower - shift, row_upper - shift)
        integer = np.concatenate([np.zeros(0, np.bool_), *self._integer])
        return LinearProgram(gains[:-1], *_bounds(self._columns), integer, matrix, float(gains[-1]))


def _bounds(added: list[_Added]) -> tuple[Floats, Floats]:
    return np.concatenate([np.zeros(0), *(a.lower for a in added)]), np.concatenate(
        [np.zeros(0), *(a.upper for a in added)]
    )


def _names(added: list[_Added]) -> list[str]:
    return [part.name(*place) for part in added for place in np.argwhere(part.where).tolist()]


def read(point: Floats, columns: Ints) -> Floats:
    """The values of columns at a point, with 1 for `ONE`."""
    return np.append(point, 1.0)[columns]
