"""What an item with variables can do at a node, as a short list.

Each lever in turn is pulled as near as it will go to each point of its grid, and the other variables earn the
most at that node. So every offer is feasible, though the best one may lie between two.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace

import numpy as np

from mdsl.ir.arrays import Floats, Ints, distinct, matches, rows_of, slices
from mdsl.ir.nodes.units import Units
from mdsl.kernels.batch import Batch, beside
from mdsl.kernels.cells import Cell
from mdsl.kernels.cut_programs import CutSolver, UnderCuts
from mdsl.pricing.grids import Levers
from mdsl.pricing.item_stages import Level, Offers
from mdsl.runtime.clock import checkpoint
from mdsl.runtime.settings import Settings

_PULL = 1e3  # the cost of missing a point, in the largest reward of a unit; it moves offers, and no bound
_AT_ONCE = 4_000_000  # numbers


def swept_offers(
    level: Level, nodes: Ints, states: Floats, grids: Sequence[Floats], units: Units, settings: Settings
) -> Offers:
    """`nodes` and `states` are by situation. `grids` has [item, point] for each lever."""
    stage, levers, whole = level.stage, Levers.of(level), level.batch
    situation, combination = np.nonzero(stage.alive[nodes])
    node = nodes[situation]
    pair = np.cumsum(stage.alive).reshape(stage.alive.shape)[node, combination] - 1
    unit = np.append(units.of_columns(level.number), units.of_variables(stage.state))
    fitted = stage.restated(units).batch(*np.nonzero(stage.alive))
    fitted = replace(
        fitted, row_upper=np.where(np.arange(whole.height) < level.own_rows, fitted.row_upper, np.inf)
    )
    first, program = distinct(len(pair), [fitted.different()[1][pair], level.item[node], states[situation].T])
    fitted, item, weights = (
        fitted.take(pair[first]),
        level.item[node[first]],
        rows_of(levers.weights, pair[first]) * unit,
    )
    held, own = states[situation[first]] / unit[stage.width :], slice(stage.width)
    fitted = replace(
        fitted, lower=beside(fitted.lower[:, own], held), upper=beside(fitted.upper[:, own], held)
    )
    lever = np.repeat(np.arange(len(grids)), [grid.shape[1] for grid in grids])
    targets = np.hstack([np.zeros((len(item), 0)), *(grid[item] for grid in grids)])
    owners, points = [np.zeros(0, np.int64)], [np.zeros((0, whole.width))]
    for part in slices(len(first), _AT_ONCE // ((1 + len(lever)) * (whole.program_size + whole.width))):
        some = np.arange(len(first))[part]
        checkpoint()
        with closing(CutSolver(settings)) as solver:
            owner, x = _pulled(fitted.take(some), rows_of(weights, some), lever, targets[some], solver)
        owners.append(some[owner])
        points.append(x * unit)
    point, source = matches(np.concatenate(owners), program)
    x, at, pair = np.vstack(points)[point], (node[source], combination[source]), pair[source]
    reward, usage = level.constants(*at)
    usage, pulled = (
        usage.copy(),
        np.einsum("olv,ov->ol", _of(levers.weights[:, len(level.onward) :], pair), x),
    )
    usage[:, levers.slots] += pulled
    reward = reward + (rows_of(whole.objective, pair) * x).sum(axis=1)
    return Offers(
        situation[source], at[1], x[:, own], reward, usage, stage.futures.of_pair[at], x @ level.onward.T
    )


def _of(array: Floats, rows: Ints) -> Floats:
    return np.broadcast_to(rows_of(array, rows), (len(rows), *array.shape[1:]))


def _pulled(
    batch: Batch, weights: Floats, lever: Ints, targets: Floats, solver: CutSolver
) -> tuple[Ints, Floats]:
    """The different optima of each program, with its number. The last of its tries pulls no lever."""
    width, tries = batch.width, len(lever) + 1
    program, attempt = np.divmod(np.arange(batch.size * tries), tries)
    rows = np.concatenate(
        [_of(weights, np.arange(batch.size))[:, lever], np.zeros((batch.size, 1, width))], axis=1
    )
    size = np.abs(rows).max(axis=2, initial=0)
    size[size == 0] = np.inf
    target = (np.column_stack([targets, np.zeros(batch.size)]) / size).reshape(-1, 1)
    read, own = np.flatnonzero(rows.any(axis=(0, 1))), batch.take(program)
    pull = -_PULL * (np.abs(own.objective).max(axis=1, keepdims=True, initial=0) + 1e-3)
    wider = Batch(
        own.size,
        np.append(own.integer, [False, False]),
        np.append(own.rows, np.full(len(read) + 2, own.height)),
        np.concatenate([own.columns, read, [width, width + 1]]),
        beside(own.objective, np.hstack([pull, pull])),
        beside(own.lower, np.zeros((1, 2))),
        beside(own.upper, np.full((1, 2), np.inf)),
        beside(
            own.values, beside((rows / size[:, :, None])[program, attempt][:, read], np.array([[1.0, -1.0]]))
        ),
        beside(own.row_lower, target),
        beside(own.row_upper, target),
    )
    none = np.zeros(0, np.int64)
    no_cuts = Cell(np.zeros(0), np.zeros(0), none, np.zeros(0), np.zeros((0, 0)), np.zeros((0, 0)))
    found = solver.solve(UnderCuts(wider, none, 0, [no_cuts], np.zeros(own.size, np.int64)), lasting=False)
    x = np.clip(found.x[:, :width], own.lower, own.upper)
    solved = np.flatnonzero(np.isfinite(found.objective))
    x = np.where(own.integer, x.round(), x)[solved]
    kept = distinct(len(solved), [program[solved], x.round(9).T])[0]
    return program[solved[kept]], x[kept]
