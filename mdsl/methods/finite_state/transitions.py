"""How a node can leave its state: for each value of what later nodes read, the best x that has it.

The *targets*, the columns that are read, are listed one at a time. A piece of the other columns that may
narrow them is solved as soon as its targets have values, and the points at which it is infeasible go.
Programs that differ only in the other pieces share one listing, and those pieces are added to it at the end.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mdsl.ir.arrays import Bools, Floats, Ints, distinct, grouped, joined, runs, spans, starts_of
from mdsl.kernels.batch import Batch, beside
from mdsl.kernels.integer_points import IntegerPoints
from mdsl.kernels.node_problems import NodeSolver, total
from mdsl.kernels.propagation import term_ranges
from mdsl.kernels.state_basis import echelon
from mdsl.methods.finite_state.pieces import (
    AT_A_TIME,
    Crowded,
    Piece,
    Solved,
    in_parts,
    pieces_of,
    propagated,
    restricted,
    settle,
)
from mdsl.runtime.budget import Budget
from mdsl.runtime.clock import checkpoint

_LARGEST_DENOMINATOR = 1000
_PROBED = 500  # points


class NotFinite(Exception):
    """A column that later nodes read can take infinitely many values."""

    def __init__(self, column: int) -> None:
        super().__init__(column)
        self.column = column


@dataclass(frozen=True)
class StateChanges:
    program: Ints  # [transition], sorted
    objective: Floats  # [transition]; +inf where the rest of x is unbounded
    outlet: Ints  # [transition] those with the same one agree on all that later nodes read of x
    x: Callable[[Ints], Floats]  # [transition, column] of some of them; all would take too much memory

    @staticmethod
    def none(width: int) -> StateChanges:
        empty = np.zeros(0, np.int64)
        return StateChanges(empty, np.zeros(0), empty, lambda _: np.zeros((0, width)))

    @staticmethod
    def joined(parts: Sequence[StateChanges], width: int) -> StateChanges:
        starts, makers = (
            starts_of(np.array([len(part.program) for part in parts])),
            [part.x for part in parts],
        )

        def x(transitions: Ints) -> Floats:
            found, part = (
                np.zeros((len(transitions), width)),
                np.searchsorted(starts, transitions, "right") - 1,
            )
            for index, own in grouped(part, np.arange(len(part))):
                found[own] = makers[index](transitions[own] - starts[index])
            return found

        return StateChanges(
            np.concatenate([part.program for part in parts]),
            np.concatenate([part.objective for part in parts]),
            np.concatenate([part.outlet + start for part, start in zip(parts, starts, strict=False)]),
            x,
        )


@dataclass(frozen=True)
class _Points:
    """Values of the targets, and the best of the pieces that narrow them."""

    program: Ints  # [point], sorted
    objective: Floats  # [point]
    x: Floats  # [point, column]


@dataclass
class _Probe:
    """A listing that goes on from only some of its points, to foretell their number (Knuth, 1975)."""

    weight: float = 1.0  # of each that is left
    points: float = 0.0

    def thin(self, listing: IntegerPoints) -> None:
        if (count := len(listing.program)) > _PROBED:
            listing.keep(np.sort(np.random.default_rng(count).choice(count, _PROBED, replace=False)))
            self.weight *= count / _PROBED


@dataclass(frozen=True)
class Lister:
    """`charge` hears of points before they are made, and of how many will follow. It may raise to stop."""

    node_solver: NodeSolver
    charge: Callable[[float, float], None]
    probe: _Probe | None = None
    is_foretold: bool = False

    def transitions(self, batch: Batch, read: Floats) -> StateChanges:
        """`read` [combination, column] is what later nodes see of x."""
        wider, targets = _with_sums(batch, echelon(read), self.node_solver.programs.settings.budget)
        pieces = pieces_of(wider, targets, self.node_solver)
        narrowing = sorted((own for own in pieces if own.narrows_targets()), key=lambda own: len(own.targets))
        others = [own for own in pieces if own not in narrowing]
        shared = _without(wider, others)
        first, kind = shared.different()
        try:
            points = self._points(shared, first, targets, narrowing)
        except NotFinite as error:
            column = error.column
            if column >= batch.width:  # a sum: name one of its terms
                column = int(wider.columns[wider.rows == batch.height + column - batch.width][0])
            raise NotFinite(column) from None
        start, counts = spans(points.program, first[kind])
        self.charge(float(counts.sum() - len(points.program)), 0.0)
        program, point = np.repeat(np.arange(batch.size), counts), runs(start, counts)
        if not len(point):
            return StateChanges.none(batch.width)
        values, objective = {column: points.x[:, column] for column in targets}, points.objective[point]
        solved = [(own.columns, own.solved(program, point, values)) for own in others]
        for _, own in solved:
            objective = total(objective, own.objective[own.case])
        if len(kept := np.flatnonzero(objective > -np.inf)) < len(objective):
            program, point, objective = program[kept], point[kept], objective[kept]
            solved = [(columns, replace(own, case=own.case[kept])) for columns, own in solved]
        outlet = distinct(len(points.x), [*values.values()])[1][point]
        return StateChanges(
            program, objective, outlet, partial(_decisions, points.x, point, solved, batch.width)
        )

    def _points(self, batch: Batch, programs: Ints, targets: list[int], pieces: list[Piece]) -> _Points:
        found, waiting = [], [programs[part] for part in in_parts(batch.take(programs))][::-1]
        while waiting:
            checkpoint()
            part = waiting.pop()
            try:
                found.append(self._listed(batch, part, targets, pieces))
                left = sum(map(len, waiting))
                self.charge(0.0, len(found[-1].program) * left / len(part))  # if the rest are like these
            except Crowded:
                if len(part) > 1:
                    waiting += np.array_split(part, 2)[::-1]
                    continue
                replace(self, probe=(probe := _Probe()))._listed(batch, part, targets, pieces)
                self.charge(0.0, probe.points)
                found.append(replace(self, is_foretold=True)._listed(batch, part, targets, pieces))
        return joined(found)

    def _listed(self, batch: Batch, programs: Ints, targets: list[int], pieces: list[Piece]) -> _Points:
        tight, infeasible = propagated(batch.take(programs), self.node_solver.programs.settings.budget)
        programs, listing = programs[~infeasible], IntegerPoints(tight.take(np.flatnonzero(~infeasible)))
        solved: dict[Piece, Solved] = {}

        def solve(piece: Piece) -> None:
            every = np.arange(len(listing.program))
            own = solved[piece] = piece.solved(programs[listing.program], every, listing.values)
            listing.notes[piece] = own.case
            listing.keep(np.flatnonzero(own.objective[own.case] > -np.inf))

        # To pin a continuous target down, columns of the pieces that read it may have to be listed too.
        for piece in pieces:
            if batch.integer[piece.targets].all():
                for column in piece.targets:
                    self._branch(listing, column, column)
                solve(piece)
        for column in sorted(targets, key=lambda k: not batch.integer[k]):
            if batch.integer[column]:
                self._branch(listing, column, column)
            else:
                self._pin(listing, column)
        for piece in pieces:
            if piece not in solved:
                solve(piece)
        objective, x = listing.objective(), np.zeros((len(listing.program), batch.width))
        for column, value in listing.values.items():
            x[:, column] = value
        for piece, own in solved.items():
            objective += own.objective[listing.notes[piece]]
            x[:, piece.columns] += own.x[listing.notes[piece]]
        return _Points(programs[listing.program], objective, x)

    def _branch(self, listing: IntegerPoints, column: int, culprit: int) -> None:
        if column in listing.values:
            return
        if self.probe:
            self.probe.thin(listing)
        first, counts = listing.whole_range(column)
        if not np.isfinite(counts).all():
            raise NotFinite(culprit)
        if self.probe:
            self.probe.points += self.probe.weight * float(counts.sum())
        elif counts.sum() > AT_A_TIME and not self.is_foretold:
            if listing.batch.size > 1:
                self.charge(0.0, float(counts.sum()))
            raise Crowded
        self.charge(float(counts.sum()), 0.0)
        listing.branch(column, first, counts)

    def _pin(self, listing: IntegerPoints, column: int) -> None:
        """List the integers around a continuous column until they leave it one value."""
        near, helpers = _neighbours(listing.batch, column)
        while column not in listing.values:
            if not settle(listing, near):
                if not helpers:
                    raise NotFinite(column)
                self._branch(listing, helpers.pop(0), column)


def _without(batch: Batch, pieces: Sequence[Piece]) -> Batch:
    """The rows of these pieces go. Their own columns keep their places, but are held at 0."""
    rows, columns = np.ones(batch.height, np.bool_), np.ones(batch.width, np.bool_)
    for piece in pieces:
        rows[piece.rows], columns[np.setdiff1d(piece.columns, piece.targets)] = False, False
    batch = restricted(batch, np.flatnonzero(rows), np.arange(batch.width))
    objective, lower, upper = (
        np.where(columns, own, 0.0) for own in (batch.objective, batch.lower, batch.upper)
    )
    return replace(batch, objective=objective, lower=lower, upper=upper)


def _decisions(
    listed: Floats, point: Ints, solved: Sequence[tuple[Ints, Solved]], width: int, transitions: Ints
) -> Floats:
    x = listed[point[transitions]]
    for columns, own in solved:
        x[:, columns] += own.x[own.case[transitions]]
    return x[:, :width]


def _neighbours(batch: Batch, column: int) -> tuple[Bools, list[int]]:
    """The columns that equations tie to one; and the integers among them, then in its other rows."""
    is_equation = np.asarray((batch.row_lower == batch.row_upper).any(axis=0))[batch.rows]
    near = np.arange(batch.width) == column
    while True:
        touched = np.isin(batch.rows, batch.rows[(near & ~batch.integer)[batch.columns] & is_equation])
        if near[batch.columns[touched]].all():
            break
        near[batch.columns[touched]] = True
    beside_it = batch.columns[np.isin(batch.rows, batch.rows[batch.columns == column])]
    helpers = [*np.flatnonzero(near & batch.integer).tolist(), *beside_it[batch.integer[beside_it]].tolist()]
    return near, list(dict.fromkeys(helpers))


def _with_sums(batch: Batch, read: Floats, budget: Budget) -> tuple[Batch, list[int]]:
    """The columns to list.

    A sum of integers that has fewer values than its terms together gets a column of its own.
    """
    targets: set[int] = set()
    tight = propagated(batch, budget)[0] if (np.count_nonzero(read, axis=1) > 1).any() else batch
    lower, upper = tight.lower.min(axis=0), tight.upper.max(axis=0)
    for row in read:
        terms = np.flatnonzero(row)
        weights = _whole_multiple(row[terms]) if len(terms) > 1 and batch.integer[terms].all() else None
        if weights is not None:
            least, most = term_ranges(weights, lower[terms], upper[terms])
            if np.log(most.sum() - least.sum() + 1) < np.log((upper - lower)[terms].clip(0) + 1).sum():
                batch, terms = _with_sum(batch, terms, weights), np.array([batch.width])
        targets.update(terms.tolist())
    return batch, sorted(targets)


def _whole_multiple(weights: Floats) -> Floats | None:
    multiples = np.arange(1, _LARGEST_DENOMINATOR + 1)[:, None] * weights / np.abs(weights).min()
    whole = np.flatnonzero((np.abs(multiples - np.round(multiples)) <= 1e-12 * np.abs(multiples)).all(axis=1))
    return np.round(multiples[whole[0]]) if len(whole) else None


def _with_sum(batch: Batch, terms: Ints, weights: Floats) -> Batch:
    zero = np.zeros((1, 1))
    return Batch(
        batch.size,
        np.append(batch.integer, True),
        np.append(batch.rows, np.full(len(terms) + 1, batch.height)),
        np.concatenate([batch.columns, terms, [batch.width]]),
        beside(batch.objective, zero),
        beside(batch.lower, zero - np.inf),
        beside(batch.upper, zero + np.inf),
        beside(batch.values, np.append(weights, -1.0)[None]),
        beside(batch.row_lower, zero),
        beside(batch.row_upper, zero),
    )
