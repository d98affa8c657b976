"""Programs with few integer points: list the points once, then score every program by a matrix product.

The points are those of an envelope, a program whose feasible set holds those of all in the batch. Each
program then takes the best of the points that meet its own rows.
"""

from __future__ import annotations

import copy
from collections.abc import Container, Hashable
from dataclasses import replace

import numpy as np

from mdsl.ir.arrays import Bools, Floats, Ints, by_segment, distinct, rows_of, runs, slices
from mdsl.ir.tolerances import INTEGER_SLACK, ROUNDING
from mdsl.kernels.batch import Batch, Optima, whole_bounds, widened
from mdsl.kernels.propagation import propagate_bounds, term_ranges
from mdsl.runtime.clock import checkpoint

MOST_POINTS = 20_000
FEW_POINTS = 200
_MOST_COLUMNS = 500
_LARGE = 100  # a coefficient
_SCORES = 200_000  # at a time
_CANCELLATION = 1e-5  # with `widened`, some 50 roundings of the largest sum that a row can have


class IntegerPoints:
    """Partial points of a batch, grown one column at a time within what the rows still allow.

    Columns that have no value yet count with their bounds, so no feasible point is ever lost.
    """

    def __init__(self, batch: Batch) -> None:
        self.batch = batch
        self.program = np.arange(batch.size)  # [point]
        self.values: dict[int, Floats] = {}  # column to [point]
        self.activity: dict[int, Floats] = {}  # row to [point], of the columns with a value
        self.notes: dict[Hashable, Ints] = {}  # the caller's own [point], which follow the points
        self._least, self._most = term_ranges(
            batch.values, batch.lower[:, batch.columns], batch.upper[:, batch.columns]
        )
        self._open = np.ones(len(batch.rows), np.bool_)

    def copy(self) -> IntegerPoints:
        """One that grows apart from this."""
        other = copy.copy(self)
        other.values, other.activity, other._open = dict(self.values), dict(self.activity), self._open.copy()
        other.notes = dict(self.notes)
        return other

    def keep(self, points: Ints) -> None:
        """Go on with these points, which may repeat."""
        self.program = self.program[points]
        self.values = {key: array[points] for key, array in self.values.items()}
        self.activity = {key: array[points] for key, array in self.activity.items()}
        self.notes = {key: array[points] for key, array in self.notes.items()}

    def objective(self, without: Container[int] = ()) -> Floats:
        """[point] what the columns with a value earn."""
        found = np.zeros(len(self.program))
        for column, value in self.values.items():
            if column not in without:
                found += self._spread(self.batch.objective[:, column]) * value
        return found

    def _spread(self, per_program: Floats) -> Floats:
        return rows_of(per_program, self.program)

    def interval(self, column: int, whole: bool = False) -> tuple[Floats, Floats]:
        """Where the column may lie, at each point. With `whole`, to be rounded by `whole_bounds`."""
        batch = self.batch
        low, high = self._spread(batch.lower[:, column]), self._spread(batch.upper[:, column])
        for entry in np.flatnonzero(batch.columns == column).tolist():
            row = int(batch.rows[entry])
            others = self._open & (batch.rows == row)
            others[entry] = False
            floor = batch.row_lower[:, row] - self._most[:, others].sum(axis=1)
            ceiling = batch.row_upper[:, row] - self._least[:, others].sum(axis=1)
            used, value = self.activity.get(row, 0.0), self._spread(batch.values[:, entry])
            with np.errstate(all="ignore"):
                ends = (self._spread(floor) - used) / value, (self._spread(ceiling) - used) / value
            if (value > 0).all() or (value < 0).all():
                first, last = ends if (value > 0).all() else ends[::-1]
            else:
                first = np.where(value == 0, -np.inf, np.where(value > 0, *ends))
                last = np.where(value == 0, np.inf, np.where(value > 0, *ends[::-1]))
            if whole and np.abs(value).max(initial=0) > _LARGE:
                # Times a big-M, the slack of rounding would let whole units of other columns through.
                unwanted = INTEGER_SLACK - np.maximum(INTEGER_SLACK / np.abs(value).clip(1), ROUNDING)
                first, last = (
                    end + sign * (unwanted - ROUNDING * np.abs(end)).clip(0)
                    for end, sign in ((first, 1), (last, -1))
                )
            low, high = np.maximum(low, first), np.minimum(high, last)
        return np.broadcast_to(low, self.program.shape), np.broadcast_to(high, self.program.shape)

    def rounding(self, column: int) -> Floats:
        """How far rounding may have moved the ends of the column's interval, at each point."""
        batch, size = self.batch, np.zeros(len(self.program))
        for entry in np.flatnonzero(batch.columns == column).tolist():
            row, value = int(batch.rows[entry]), np.abs(self._spread(batch.values[:, entry]))
            ends = np.nan_to_num(
                np.abs([*np.broadcast_arrays(batch.row_lower[:, row], batch.row_upper[:, row])]), posinf=0.0
            )
            terms = self._spread(ends.max(axis=0)) + np.abs(self.activity.get(row, 0.0))
            size = np.maximum(size, terms / np.where(value > 0, value, np.inf))
        return _CANCELLATION * size

    def whole_range(self, column: int) -> tuple[Floats, Floats]:
        """The first whole value of the column at each point, and how many there are."""
        low, high = whole_bounds(*self.interval(column, whole=True), np.ones(1, np.bool_))
        return low, (high - low + 1).clip(0)

    def branch(self, column: int, first: Floats, counts: Floats) -> None:
        """Give the column `counts` values at each point, in steps of 1 from `first`."""
        if not (counts == 1).all():
            whole = counts.astype(np.int64)
            old = np.repeat(np.arange(len(whole)), whole)
            first = first[old] + runs(np.zeros_like(whole), whole)
            self.keep(old)
        self.values[column] = first
        for entry in np.flatnonzero(self.batch.columns == column).tolist():
            row = int(self.batch.rows[entry])
            self.activity[row] = (
                self.activity.get(row, 0.0) + self._spread(self.batch.values[:, entry]) * first
            )
            self._open[entry] = False


def components(width: int, height: int, rows: Ints, columns: Ints) -> Ints:
    """[columns, then rows] the first that each is linked to by the entries in `rows` and `columns`."""
    label = np.arange(width + height)
    while ((left := label[columns]) != (right := label[width + rows])).any():
        np.minimum.at(label, np.maximum(left, right), np.minimum(left, right))
        while (label[label] != label).any():
            label = label[label]
    return label


def envelope(batch: Batch) -> Batch:
    """One program whose feasible set contains those of all in the batch."""
    varies = by_segment(np.maximum, np.ptp(batch.values, axis=0), batch.rows, batch.height) > 0
    shared = ~varies[batch.rows]
    return replace(
        batch,
        size=1,
        rows=batch.rows[shared],
        columns=batch.columns[shared],
        objective=np.zeros((1, batch.width)),
        lower=batch.lower.min(axis=0, keepdims=True),
        upper=batch.upper.max(axis=0, keepdims=True),
        values=batch.values[:1, shared],
        row_lower=np.where(varies, -np.inf, batch.row_lower.min(axis=0, keepdims=True)),
        row_upper=np.where(varies, np.inf, batch.row_upper.max(axis=0, keepdims=True)),
    )


def list_points(one: Batch) -> Floats | None:
    """[point, column] points that include all those of an integer program; None if they are many."""
    if one.width > _MOST_COLUMNS:
        return None
    one, infeasible = propagate_bounds(one)
    if infeasible[0]:
        return np.zeros((0, one.width))
    listing = IntegerPoints(one)
    for column in np.argsort(one.upper[0] - one.lower[0], kind="stable").tolist():
        first, counts = listing.whole_range(column)
        if not counts.sum() <= MOST_POINTS:
            return None
        listing.branch(column, first, counts)
    return np.stack([listing.values[column] for column in range(one.width)], axis=1)


def score_points(batch: Batch, points: Floats) -> Optima:
    """The best of `points` in each program."""
    if not len(points):
        return Optima.none(batch.size, batch.width)
    best, objective = np.zeros(batch.size, np.int64), np.zeros(batch.size)
    for part in slices(batch.size, max(1, _SCORES // len(points))):
        checkpoint()
        score = points @ rows_of(batch.objective, part).T  # [point, program]
        score = np.where(_feasible(batch, part, points), score, -np.inf)
        best[part], objective[part] = score.argmax(axis=0), score.max(axis=0)
    return Optima.exact(objective, points[best])


def hull_of(batch: Batch, points: Floats) -> tuple[Batch, Bools]:
    """The batch with the bounds of each program's feasible `points`, and the programs that have none."""
    if not len(points):
        return batch, np.ones(batch.size, np.bool_)
    holds = _feasible(batch, slice(0, batch.size), points)
    first, group = distinct(holds.shape[1], [np.packbits(holds, axis=0)])
    kinds = holds[:, first, None]  # [point, kind of program, 1]
    infeasible = ~np.asarray(kinds.any(axis=(0, 2)))
    lower = np.where(kinds, points[:, None], points.max(axis=0)).min(axis=0)
    upper = np.where(kinds | infeasible[:, None], points[:, None], points.min(axis=0)).max(axis=0)
    return replace(batch, lower=lower[group], upper=upper[group]), np.broadcast_to(
        infeasible[group], batch.size
    )


def _feasible(batch: Batch, part: slice, points: Floats) -> Bools:
    holds = np.ones((len(points), 1), np.bool_)

    def test(activity: Floats, low: Floats, high: Floats) -> None:
        nonlocal holds
        if low.max() > activity.min():
            holds = holds & (activity >= low)
        if high.min() < activity.max():
            holds = holds & (activity <= high)

    lower, upper = whole_bounds(rows_of(batch.lower, part), rows_of(batch.upper, part), batch.integer)
    inside = (lower.max(axis=0) <= points.min(axis=0)) & (upper.min(axis=0) >= points.max(axis=0))
    for column in np.flatnonzero(~inside):
        test(points[:, column, None], lower[:, column], upper[:, column])
    values, starts = rows_of(batch.values, part), np.searchsorted(batch.rows, np.arange(batch.height + 1))
    for row in range(batch.height):
        entries: Ints = np.arange(starts[row], starts[row + 1])
        own, used = values[:, entries], points[:, batch.columns[entries]]
        own = own[:1] if (own == own[:1]).all() else own
        activity = used @ own.T
        size = np.abs(used).max(axis=0, initial=0) @ np.abs(own).T * _CANCELLATION
        if len(entries):  # a bound that should be zero has no size of its own
            size += np.abs(own).min(axis=1).clip(max=_LARGE) / 2
        test(
            activity,
            *widened(rows_of(batch.row_lower, part)[:, row], rows_of(batch.row_upper, part)[:, row], size),
        )
    return holds
