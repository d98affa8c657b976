"""Programs that fall into parts with no row in common.

Parts with the same pattern are solved as one batch. They have far fewer optimal bases than the whole has.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Hashable

import numpy as np

from mdsl.ir.arrays import Floats, Ints
from mdsl.kernels.batch import Batch, Optima

_FEW_COLUMNS = 6


def solve_apart(batch: Batch, solve: Callable[[Batch], Optima]) -> tuple[Floats, Floats]:
    """The optimum [program] and its point [program, column]. Each row must have an entry."""
    if batch.width <= _FEW_COLUMNS:
        found = solve(batch)
        return found.objective, found.x
    from scipy.sparse import coo_array, csgraph

    size = batch.width + batch.height
    links = coo_array((np.ones(len(batch.rows)), (batch.columns, batch.width + batch.rows)), (size, size))
    count, part = csgraph.connected_components(links, directed=False)
    alike = defaultdict[Hashable, list[tuple[Ints, ...]]](list)
    for columns, rows, entries in zip(
        *(_members(own, count) for own in (part[: batch.width], part[batch.width :], part[batch.columns])),
        strict=True,
    ):
        pattern = np.searchsorted(rows, batch.rows[entries]), np.searchsorted(columns, batch.columns[entries])
        key = tuple(own.tobytes() for own in (batch.integer[columns], *pattern))
        alike[key].append((columns, rows, entries, *pattern))
    optima, x = [], np.zeros((batch.size, batch.width))
    for parts in alike.values():
        columns, rows, entries, own_rows, own_columns = map(np.array, zip(*parts, strict=True))
        places = columns, columns, columns, entries, rows, rows
        numbers = (
            _stacked(own, at, batch.size) for own, at in zip(batch.numbers().values(), places, strict=True)
        )
        found = solve(
            Batch(batch.size * len(parts), batch.integer[columns[0]], own_rows[0], own_columns[0], *numbers)
        )
        optima.append(found.objective.reshape(batch.size, -1))
        x[:, columns] = found.x.reshape(batch.size, *columns.shape)
    with np.errstate(invalid="ignore"):
        return np.nan_to_num(np.hstack(optima).sum(axis=1), nan=-np.inf, posinf=np.inf, neginf=-np.inf), x


def _members(part: Ints, count: int) -> list[Ints]:
    return np.split(np.argsort(part, kind="stable"), np.cumsum(np.bincount(part, minlength=count))[:-1])


def _stacked(numbers: Floats, places: Ints, size: int) -> Floats:
    """From [program or 1, k] and the `places` [part, j] of each part, to [program and part, j]."""
    own = numbers[:, places]
    if (own == own[:1, :1]).all():
        return own[0, :1]
    return np.broadcast_to(own, (size, *places.shape)).reshape(-1, places.shape[1])
