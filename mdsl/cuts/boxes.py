"""The box round the states that can come in to each stage. The tighter it is, the lower the envelopes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from mdsl.cuts.stage_data import StageData
from mdsl.cuts.value_function import EDGE, new_cell
from mdsl.ir.arrays import Floats, Ints, finite_part, slices
from mdsl.kernels.cut_programs import CutSolver, UnderCuts
from mdsl.kernels.propagation import propagate_bounds

Box: TypeAlias = tuple[Floats, Floats]  # [state] the lower and the upper corner, which may be infinite

_NUMBERS = 500_000  # per array, at a time
_MOST_PROGRAMS = 500  # of one stage, to find the bounds that propagation leaves infinite


def boxes(stages: Sequence[StageData], solver: CutSolver) -> list[Box]:
    found: list[Box] = [(np.zeros(0), np.zeros(0))]
    for data in stages[:-1]:
        found.append(_after(data, solver, found[-1]))
    if len(stages[-1].futures.child):  # it repeats
        found[-1] = _lasting(stages[-1], solver, found[-1])
    return found


def _after(data: StageData, solver: CutSolver, box: Box) -> Box:
    least, most = _propagated(data, box)
    endless = np.flatnonzero(np.isinf(least) | np.isinf(most))
    if not data.concave_futures and 0 < 2 * len(endless) * len(data.node) <= _MOST_PROGRAMS:
        low, high = extremes(data, solver, box, endless)
        low, high = low.min(axis=0), high.max(axis=0)
        least[endless] = np.where(
            np.isinf(least[endless]), low - EDGE * np.abs(finite_part(low)), least[endless]
        )
        most[endless] = np.where(
            np.isinf(most[endless]), high + EDGE * np.abs(finite_part(high)), most[endless]
        )
    return np.where(least > most, 0.0, least), np.where(least > most, 0.0, most)


def _lasting(data: StageData, solver: CutSolver, entry: Box) -> Box:
    """One that holds `entry`, and all the states that follow from its own."""
    wide = np.full(data.states, -np.inf), np.full(data.states, np.inf)
    for _ in range(data.states + 3):  # each of these would do, and lies within the one before
        lower, upper = _after(data, solver, wide)
        wide = np.minimum(entry[0], lower), np.maximum(entry[1], upper)
    box = entry
    while True:  # a side of the entry that no stage passes can stay
        lower, upper = _after(data, solver, box)
        wider = np.where(lower < box[0], wide[0], box[0]), np.where(upper > box[1], wide[1], box[1])
        if all(map(np.array_equal, box, wider)):
            return box
        box = wider


def _propagated(data: StageData, box: Box) -> Box:
    columns, integer = data.states + data.outgoing, np.append(np.zeros(data.states, np.bool_), data.integer)
    least, most = np.full(len(columns), np.inf), np.full(len(columns), -np.inf)
    for part in slices(len(data.node), _NUMBERS // data.width):
        pairs = np.arange(part.start, part.stop)
        batch = data.in_box(pairs, box[0][None], box[1][None], np.zeros((1, data.states)))
        tight, infeasible = propagate_bounds(replace(batch, integer=integer))
        least = np.minimum(least, np.where(infeasible[:, None], np.inf, tight.lower[:, columns]).min(axis=0))
        most = np.maximum(most, np.where(infeasible[:, None], -np.inf, tight.upper[:, columns]).max(axis=0))
    return least, most


def extremes(data: StageData, solver: CutSolver, box: Box, axes: Ints, change: bool = False) -> Floats:
    """[side, pair, axis] the least and the most of some outgoing states, or of their `change` from the last.

    A pair that is infeasible all over the box has them the wrong way round, and infinite.
    """
    grid = np.meshgrid([-1, 1], np.arange(len(data.node)), axes, indexing="ij")
    sign, pairs, axis = (each.ravel() for each in grid)
    batch = data.in_box(pairs, box[0][None], box[1][None], np.zeros((1, data.states)))
    objective, every = np.zeros((len(pairs), batch.width)), np.arange(len(pairs))
    objective[every, data.states + data.outgoing[axis]] = sign
    if change:
        objective[every, axis] = -sign
    no_cuts = new_cell(np.zeros(0), np.zeros(0), axis[:0], np.zeros(0), np.zeros((0, 0)))
    task = UnderCuts(replace(batch, objective=objective), axis[:0], 0, [no_cuts], 0 * axis, data.defined)
    optima = solver.solve(task, lasting=False)
    found = sign * np.where(np.isfinite(optima.objective), optima.bound, optima.objective)
    return np.asarray(found).reshape(grid[0].shape)
