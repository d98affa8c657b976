"""Nodes and the cuts of their future as programs: x and then theta, the node's rows and then the cuts."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mdsl.ir.arrays import Floats, Ints, rows_of
from mdsl.kernels.batch import Batch, beside
from mdsl.methods.benders.cuts import Cuts
from mdsl.methods.benders.stage_data import StageData


def node_programs(data: StageData, cuts: Cuts, nodes: Ints, state: Floats, scale: float) -> Batch:
    """With `scale` 0 every finite bound becomes 0, which leaves the directions in which a node can go on."""

    def scaled(bounds: Floats) -> Floats:
        own = rows_of(bounds, nodes)
        return own if scale else np.where(np.isinf(own), own, 0.0)

    (height, width), carried = data.A.shape, len(data.carried)
    dense = np.hstack([-cuts.slope[:, carried:], cuts.group[:, None] == np.arange(cuts.groups)])
    cut, position = np.nonzero(dense)
    shift = data.C.times(nodes, state)
    room = scale * cuts.intercept + state[:, data.carried] @ cuts.slope[:, :carried].T
    return Batch(
        size=len(nodes),
        integer=np.zeros(width + cuts.groups, bool),
        rows=np.append(data.A.rows, height + cut),
        columns=np.append(data.A.columns, np.append(data.handed, width + np.arange(cuts.groups))[position]),
        objective=_extended(rows_of(data.r, nodes), np.ones(cuts.groups)),
        lower=_extended(scaled(data.lower), np.full(cuts.groups, -np.inf)),
        upper=_extended(scaled(data.upper), np.full(cuts.groups, np.inf)),
        values=_extended(_shared(rows_of(data.A.values, nodes)), dense[cut, position]),
        row_lower=_extended(scaled(data.row_lower) - shift, np.full(len(cuts), -np.inf)),
        row_upper=np.hstack([scaled(data.row_upper) - shift, room]),
    )


def _shared(array: Floats) -> Floats:
    return array[:1] if (array == array[:1]).all() else array


def _extended(array: Floats, tail: Floats) -> Floats:
    return beside(array, tail[None, :])


def elastic(batch: Batch) -> Batch:
    """Phase one: each row gets two more columns, by which it may be missed at a cost of 1."""
    extra = 2 * batch.height
    rows = np.append(batch.rows, np.arange(extra) // 2)
    order = np.argsort(rows, kind="stable")
    return replace(
        batch,
        integer=np.zeros(batch.width + extra, bool),
        rows=rows[order],
        columns=np.append(batch.columns, batch.width + np.arange(extra))[order],
        objective=_extended(np.zeros((1, batch.width)), np.full(extra, -1.0)),
        lower=_extended(batch.lower, np.zeros(extra)),
        upper=_extended(batch.upper, np.full(extra, np.inf)),
        values=_extended(batch.values, np.tile([1.0, -1.0], batch.height))[:, order],
    )
