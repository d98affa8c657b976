"""Futures that compete on equal terms.

A choice often changes only a fee and the odds of what follows. Its combinations then have the same program,
and whatever state that hands on, only the future that is best there matters. With one state, the cells that
are nowhere best need no solve.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mdsl.cuts.stage_data import StageData
from mdsl.cuts.value_function import ValueFunction
from mdsl.ir.arrays import Bools, Floats, Ints, distinct, matches, rows_of
from mdsl.kernels.cells import FEASIBILITY

_MOST_MATCHES, _MOST_LINKS = 1_000_000, 2_000
_CLEAR = 1e-10  # relative: a lead that rounding cannot undo


@dataclass(frozen=True)
class Rivals:
    """Wherever `future` can be chosen, so can `rival`, under the same program and for `lead` more reward."""

    future: Ints  # [link]
    rival: Ints
    lead: Floats

    def __iter__(self) -> Iterator[tuple[int, int, float]]:
        return zip(self.future.tolist(), self.rival.tolist(), self.lead.tolist(), strict=True)


def rivals_of(data: StageData) -> Rivals:
    """None at all where they are too many to compare."""
    numbers = data.r, data.r_earlier.values, data.A.values, data.C.values, *data.sides
    program = distinct(len(data.node), [data.node, *(each.T for each in numbers if len(each) > 1)])[1]
    order, none = np.argsort(program, kind="stable"), Rivals(program[:0], program[:0], np.zeros(0))
    if (np.bincount(program) ** 2).sum() > _MOST_MATCHES:
        return none
    other, pair = matches(program[order], program)
    other, q = order[other], np.broadcast_to(rows_of(data.q, np.arange(len(program))), len(program))
    own = distinct(len(pair), [pair, data.future[other]])[0]
    pair, other = (each[own[data.future[pair[own]] != data.future[other[own]]]] for each in (pair, other))
    first, link = distinct(len(pair), [data.future[pair], data.future[other]])
    future, lead = data.future[pair[first]], np.full(len(first), np.inf)
    np.minimum.at(lead, link, q[other] - q[pair])
    always = np.bincount(link, minlength=len(first)) == np.bincount(data.future)[future]
    if always.sum() > _MOST_LINKS:
        return none
    return Rivals(future[always], data.future[other[first[always]]], lead[always])


def outranked(estimates: ValueFunction, rivals: Rivals, states: Floats) -> Bools:
    """[cell] whether rivals are better all through it. The test is sharp if `states` has all the kinks.

    Between two states, a cell lies under any one of its cuts, and over its chord.
    """
    lower, upper = (corner[:, 0] for corner in estimates.box)
    states = np.unique(np.concatenate([states, lower, upper]))
    states, found = states[np.isfinite(states)], np.zeros(len(lower), np.bool_)
    futures, shape = np.union1d(rivals.future, rivals.rival).tolist(), (2, max(0, len(states) - 1))
    under, over = ({future: np.full(shape, end) for future in futures} for end in (-np.inf, np.inf))
    first, last = np.searchsorted(states, [lower, upper])
    plain = np.isfinite(lower) & np.isfinite(upper) & (first < last)
    cells = [
        (future, index)
        for future in futures
        for index in range(*estimates.starts[future : future + 2])
        if plain[index] and FEASIBILITY not in estimates.cells[index].group
    ]
    for future, index in cells:
        cell, own = estimates.cells[index], slice(first[index], last[index])
        values = cell.intercept + cell.slope[:, 0] * states[own.start : own.stop + 1, None]
        ends = np.stack([values[:-1], values[1:]])
        under[future][:, own] = ends.min(axis=2)
        over[future][:, own] = ends[:, np.arange(len(values) - 1), ends.sum(axis=0).argmin(axis=1)]
    beaten = {future: np.zeros(shape[1], np.bool_) for future in futures}
    for future, rival, lead in rivals:
        clear = over[future] + _CLEAR * (np.abs(over[future]) + abs(lead))
        beaten[future] |= (clear < under[rival] + lead).all(axis=0)
    for future, index in cells:
        found[index] = beaten[future][first[index] : last[index]].all()
    return found
