"""Bounds on variables that follow from the rows, for a whole batch at once (Savelsbergh, 1994).

In `a . x <= b`, a term can be at most b less the least that the others can be. That is repeated for a few
rounds, and never cuts off a feasible point.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mdsl.ir.arrays import Bools, Floats, by_segment
from mdsl.ir.tolerances import RESIDUE, ROW_TOLERANCE
from mdsl.kernels.batch import Batch, whole_bounds
from mdsl.runtime.clock import Clock

_ROUNDS = 8


def term_ranges(values: Floats, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    """The least and greatest `values * x` for x between bounds; zero times infinity is zero."""
    with np.errstate(invalid="ignore"):
        least, most = values * np.where(values > 0, lower, upper), values * np.where(values > 0, upper, lower)
    return np.where(values == 0, 0.0, least), np.where(values == 0, 0.0, most)


def propagate_bounds(batch: Batch, clock: Clock | None = None) -> tuple[Batch, Bools]:
    """The batch with tighter bounds on its columns, and the programs that this proves infeasible.

    No feasible point is cut off: each bound is moved outward by its possible rounding error.
    """
    lower, upper = whole_bounds(batch.lower, batch.upper, batch.integer)
    order = np.argsort(batch.columns, kind="stable")
    infeasible = np.zeros(1, np.bool_)
    with np.errstate(all="ignore"):
        for _ in range(_ROUNDS):
            low, high, fails = _implied(batch, lower, upper)
            low = by_segment(np.maximum, low[:, order], batch.columns[order], batch.width, -np.inf)
            high = by_segment(np.minimum, high[:, order], batch.columns[order], batch.width, np.inf)
            low, high = whole_bounds(np.maximum(lower, low), np.minimum(upper, high), batch.integer)
            crossed = low - high > ROW_TOLERANCE * np.minimum(np.abs(low), np.abs(high))
            infeasible = infeasible | fails | crossed.any(axis=1)
            low, high = np.where(infeasible[:, None], lower, low), np.where(infeasible[:, None], upper, high)
            gained = (low - lower > 1e-6 * np.abs(low)) | (upper - high > 1e-6 * np.abs(high))
            lower, upper = np.minimum(low, high), np.maximum(low, high)
            if not gained.any() or (clock is not None and clock.expired):
                break
    return replace(batch, lower=lower, upper=upper), np.broadcast_to(infeasible, batch.size)


def _implied(batch: Batch, lower: Floats, upper: Floats) -> tuple[Floats, Floats, Bools]:
    """The bounds that each entry's row puts on its column [program, entry], and where a row cannot hold."""
    least, most = term_ranges(batch.values, lower[:, batch.columns], upper[:, batch.columns])
    ceiling, too_high = _room(batch, least, batch.row_upper)
    floor, too_low = _room(batch, -most, -batch.row_lower)
    low = np.where(batch.values > 0, -floor, ceiling) / batch.values
    high = np.where(batch.values > 0, ceiling, -floor) / batch.values
    silent = batch.values == 0
    return np.where(silent, -np.inf, low), np.where(silent, np.inf, high), too_high | too_low


def _room(batch: Batch, least: Floats, limit: Floats) -> tuple[Floats, Bools]:
    """The most that each term can be while its row's sum stays under `limit`."""
    endless = np.isinf(least)
    finite = np.where(endless, 0.0, least)
    others_endless = batch.row_sums(endless.astype(np.float64))
    size = batch.row_sums(np.abs(finite)) + np.abs(limit)
    slack = limit - batch.row_sums(finite)
    fails = ((slack < -ROW_TOLERANCE * size) & (others_endless == 0)).any(axis=1)
    room = (np.where(others_endless == 0, slack.clip(0), slack) + RESIDUE * size)[:, batch.rows] + finite
    return np.where(others_endless[:, batch.rows] > endless, np.inf, room), np.asarray(fails)
