"""Futures that compete on equal terms.

A choice often changes only a fee and the odds of what follows. Its combinations then have the same program,
and whatever state that hands on, only the future that is best there matters. With one state, the cells that
are nowhere best need no solve.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mdsl.cuts.stage_data import StageData
from mdsl.cuts.value_function import ValueFunction
from mdsl.ir.arrays import Bools, Floats, Ints, distinct, matches, rows_of, starts_of
from mdsl.kernels.cells import FEASIBILITY
from mdsl.kernels.compiled.broken_lines import find_outranked
from mdsl.kernels.compiled.loading import run
from mdsl.kernels.compiled.records import GROUP, INTERCEPT

_MOST_MATCHES, _MOST_LINKS = 1_000_000, 2_000


@dataclass(frozen=True)
class Rivals:
    """Wherever `future` can be chosen, so can `rival`, under the same program and for `lead` more reward."""

    future: Ints  # [link] sorted
    rival: Ints
    lead: Floats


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
    kept = np.flatnonzero(always)[np.argsort(future[always], kind="stable")]
    return Rivals(future[kept], data.future[other[first[kept]]], lead[kept])


def outranked(estimates: ValueFunction, rivals: Rivals, states: Floats, may_compile: bool) -> Bools:
    """[cell] whether rivals are better all through it. The test is sharp if `states` has all the kinks."""
    lower, upper = (corner[:, 0] for corner in estimates.box)
    states = np.unique(np.concatenate([states, lower, upper]))
    states, found = states[np.isfinite(states)], np.zeros(len(lower), np.bool_)
    futures = np.union1d(rivals.future, rivals.rival)
    cell, future = estimates.of(futures, competing=False)
    if not len(cell):
        return found
    planes = [estimates.cells[own].planes for own in cell.tolist()]
    cuts, starts = np.concatenate(planes, axis=1), starts_of(np.array([own.shape[1] for own in planes]))
    intervals = np.searchsorted(states, [lower[cell], upper[cell]])
    links = np.searchsorted(rivals.future, [futures[future], futures[future] + 1])
    plain = np.isfinite(upper - lower)[cell] & (intervals[0] < intervals[1])
    plain &= np.minimum.reduceat(cuts[GROUP], starts[:-1]) > FEASIBILITY
    cells = np.column_stack([future, *intervals, starts[:-1], starts[1:], *links])[plain]
    given = states, cells, np.ascontiguousarray(cuts[INTERCEPT:]), np.searchsorted(futures, rivals.rival)
    lines, beaten = np.full((len(futures), len(states), 4), -np.inf), np.zeros(len(cells), np.bool_)
    run(find_outranked, may_compile, *given, rivals.lead, lines, beaten)
    found[cell[plain]] = beaten
    return found
