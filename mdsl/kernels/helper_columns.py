"""The values of helper columns, which follow from the other variables.

A program only holds `h >= a` and `h >= b` for `h = max(a, b)`, so a solver may leave slack in h. Taking the
slack out keeps every row and loses no reward, since the compiler lets less of h only be better. So a policy
is shown without it, and h may be taken to be at most the most that a or b can be.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mdsl.ir.arrays import Floats, by_segment
from mdsl.ir.nodes.problems import Helper
from mdsl.ir.tolerances import NOISE
from mdsl.kernels.batch import Batch
from mdsl.kernels.propagation import term_ranges


def settle_helpers(batch: Batch, helpers: Sequence[Helper], x: Floats) -> Floats:
    """`x` [program, column], with each helper at its true value."""
    x = x.copy()
    for helper in helpers:
        value = _extreme(batch, helper, x, x, 0.0)[0]
        x[:, helper.columns] = np.where(np.isfinite(value), value, x[:, helper.columns])
    return x


def bound_helpers(batch: Batch, helpers: Sequence[Helper]) -> Batch:
    """The batch with the bounds that hold for the true values of its helpers."""
    if not helpers:
        return batch
    shape = batch.size, batch.width
    lower, upper = np.broadcast_to(batch.lower, shape).copy(), np.broadcast_to(batch.upper, shape).copy()
    for helper in helpers:
        own, (least, most) = helper.columns, _extreme(batch, helper, lower, upper, NOISE)
        known = (least < np.inf) & (most > -np.inf)
        lower[:, own] = np.where(known, least.clip(lower[:, own], upper[:, own]), lower[:, own])
        upper[:, own] = np.where(known, most.clip(lower[:, own], upper[:, own]), upper[:, own])
    return replace(batch, lower=lower, upper=upper)


def _extreme(batch: Batch, helper: Helper, lower: Floats, upper: Floats, margin: float) -> list[Floats]:
    """[program, column of the helper] the least and most that it can be, for others in these bounds."""
    place = np.full(batch.height, -1)
    place[helper.rows] = np.arange(len(helper.rows))
    entries = np.flatnonzero(place[batch.rows] >= 0)
    row, columns, values = place[batch.rows[entries]], batch.columns[entries], batch.values[:, entries]
    is_own = columns == helper.defines[row]

    def sums(terms: Floats) -> Floats:
        return by_segment(np.add, terms, row, len(helper.rows))

    factor, sense = sums(values * is_own), helper.sense or 1
    side = (batch.row_lower if sense > 0 else batch.row_upper)[:, helper.rows]
    order = np.argsort(helper.defines, kind="stable")
    column, count = helper.defines[order] - helper.columns.start, helper.columns.stop - helper.columns.start
    found, (least, most) = [], term_ranges(values * ~is_own, lower[:, columns], upper[:, columns])
    with np.errstate(all="ignore"):
        for terms, outward in ((most, -margin), (least, margin)):
            size = np.nan_to_num(np.abs(side) + sums(np.abs(terms)), posinf=0.0)
            value = np.where(np.isinf(side), side, side - sums(terms) + outward * size) / factor
            value = np.where(factor > 0, sense * value, -np.inf)  # a row that is left empty has no say
            found.append(sense * by_segment(np.maximum, value[:, order], column, count, -np.inf))
    return found
