"""Linear programs that differ in their bounds alone share optimal bases (bunching: Wets, 1983).

A basis that is optimal for one is dual feasible for all, so it is optimal wherever its point is
feasible. That is tested for many programs at once, with no solver.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mdsl.ir.arrays import Bools, Floats, Ints
from mdsl.ir.tolerances import NOISE, ZERO_REDUCED_COST
from mdsl.kernels.batch import Batch, Optima
from mdsl.solvers.protocol import Basis

_MOST_ENTRIES = 40_000  # of a dense matrix: beyond it a warm solver is quicker
_CONDITION = 1e8


@dataclass
class Vertex:
    """Columns and row activities together are the `values` of a program; the nonbasic ones fix the rest."""

    basic: Ints  # positions among the values
    nonbasic: Ints
    at_upper: Bools  # [nonbasic]
    free: Bools  # [nonbasic] it has no bound and no cost, and rests at zero
    response: Floats  # [basic, nonbasic]
    duals: Floats  # [row]
    hits: int = 0


def too_large(batch: Batch) -> bool:
    """Whether the programs are too large for their bases to be worth sharing."""
    return (batch.height + batch.width) * batch.height > _MOST_ENTRIES


def vertex_of(batch: Batch, program: int, basis: Basis, found: Optima) -> Vertex | None:
    """The vertex of an optimal basis, if it is proven dual feasible here and is well conditioned."""
    matrix, cost = batch.dense(program), batch.objective[program % len(batch.objective)]
    is_basic = np.concatenate([basis.basic_columns, basis.basic_rows])
    if is_basic.sum() != batch.height:
        return None
    system = np.hstack([matrix, -np.eye(batch.height)])  # system @ values = 0
    basic, nonbasic = np.flatnonzero(is_basic), np.flatnonzero(~is_basic)
    try:
        inverse = np.linalg.inv(system[:, basic])
    except np.linalg.LinAlgError:
        return None
    if batch.height and (np.abs(inverse) @ np.abs(system[:, basic])).sum(axis=1).max() > _CONDITION:
        return None
    response, cost = -inverse @ system[:, nonbasic], np.concatenate([cost, np.zeros(batch.height)])
    gain = cost[nonbasic] + cost[basic] @ response
    indifferent = np.abs(gain) <= ZERO_REDUCED_COST * (
        np.abs(cost[nonbasic]) + np.abs(cost[basic]) @ np.abs(response)
    )
    one, x = batch.program(program), found.x[program]
    lower = np.append(one.lower, one.rows.lower)[nonbasic]
    upper = np.append(one.upper, one.rows.upper)[nonbasic]
    values = np.concatenate([x, matrix @ x])[nonbasic]
    at_upper = np.where(indifferent, upper - values < values - lower, gain > 0)
    free = indifferent & np.isinf(lower) & np.isinf(upper)
    return Vertex(basic, nonbasic, at_upper, free, response, found.duals[program].copy())


@dataclass(frozen=True)
class Sides:
    """The lower bounds of all values, then the upper. Most are the same in every program."""

    width: int
    shared: Floats  # [side] meaningless where it varies
    slot: Ints  # [side] its place in `varying`, or -1
    varying: Floats  # [slot, program]
    size: Floats  # [side] its greatest finite size

    @staticmethod
    def of(batch: Batch) -> Sides:
        parts = [array.T for array in (batch.lower, batch.row_lower, batch.upper, batch.row_upper)]
        varies = [np.asarray((part != part[:, :1]).any(axis=1)) for part in parts]
        varying = np.vstack(
            [
                np.zeros((0, batch.size)),
                *(part[own] for part, own in zip(parts, varies, strict=True) if own.any()),
            ]
        )
        shared, is_varying = np.concatenate([part[:, 0] for part in parts]), np.concatenate(varies)
        size = np.where(np.isinf(shared), 0.0, np.abs(shared))
        size[is_varying] = np.where(np.isinf(varying), 0.0, np.abs(varying)).max(axis=1)
        return Sides(batch.width, shared, np.where(is_varying, np.cumsum(is_varying) - 1, -1), varying, size)


def try_vertex(vertex: Vertex, sides: Sides, programs: Ints) -> tuple[Bools, Floats]:
    """Which of `programs` the vertex solves, and their x. No program may have crossed bounds."""
    count = len(sides.shared) // 2
    pinned = vertex.nonbasic + count * vertex.at_upper  # the side that each nonbasic value rests on
    moving = (sides.slot[pinned] >= 0) & ~vertex.free
    still = np.where(moving | vertex.free, 0.0, sides.shared[pinned])
    if np.isinf(still).any():
        return np.zeros(len(programs), np.bool_), np.zeros((0, sides.width))
    varying = sides.varying if len(programs) == sides.varying.shape[1] else sides.varying[:, programs]
    moved, response = varying[sides.slot[pinned[moving]]], vertex.response
    with np.errstate(invalid="ignore"):
        basic = response[:, moving] @ moved + (response @ still)[:, None]
    holds = np.asarray(np.isfinite(moved).all(axis=0))
    noise = NOISE * (np.abs(response) @ sides.size[pinned])
    resting = vertex.nonbasic[vertex.free]
    for positions, values, slack in (
        (vertex.basic, basic, noise),
        (resting, np.zeros((len(resting), 1)), np.zeros(len(resting))),
    ):
        for own, sign, within in ((positions, -1, np.greater_equal), (positions + count, 1, np.less_equal)):
            varies = sides.slot[own] >= 0
            if (fixed := ~varies & np.isfinite(sides.shared[own])).any():
                holds &= within(values[fixed], (sides.shared[own] + sign * slack)[fixed, None]).all(axis=0)
            if varies.any():
                holds &= within(
                    values[varies], varying[sides.slot[own[varies]]] + sign * slack[varies, None]
                ).all(axis=0)
    template = np.zeros(count)
    template[vertex.nonbasic] = still
    x = np.tile(template[: sides.width], (int(holds.sum()), 1))
    for positions, values in ((vertex.basic, basic), (vertex.nonbasic[moving], moved)):
        is_column = positions < sides.width
        x[:, positions[is_column]] = values[is_column].compress(holds, axis=1).T
    return holds, x
