"""pandas and polars objects as tables. Neither library is imported to recognise its objects."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from typing import Any

import numpy as np

from mdsl.data.columns import Column, from_numbers, from_objects
from mdsl.data.grid import Table
from mdsl.limits import Limits
from mdsl.runtime.forks import polars_may_hang


def is_a(value: object, library: str, kind: str) -> bool:
    """Whether `value` is of a library's class. It cannot be if nobody has imported the library."""
    return isinstance(value, getattr(sys.modules.get(library), kind, ()))


def in_one_piece(value: Any) -> Any:
    """polars needs its threads to pickle a frame of several chunks, and a forked worker returns pickles."""
    if is_a(value, "polars", "DataFrame") and max(value.n_chunks("all"), default=0) > 1:
        return type(value)([column.rechunk() for column in value])
    return value


def from_pandas(values: Any) -> Column:
    """A Series or an Index."""
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "biuf":
        array = values.to_numpy()
        narrow = array.dtype.kind == "f" and array.itemsize < 8  # by way of its digits, 0.1 stays 0.1
        return from_numbers(array.astype(str).astype(np.float64) if narrow else array)
    try:
        which, distinct = values.factorize()
    except TypeError:  # cells that cannot be hashed
        return from_objects(values.tolist())
    return from_objects([*distinct.tolist(), None]).take(np.asarray(which, np.int64))


def index_columns(index: Any) -> tuple[list[object], list[Column]]:
    """The names and the columns of a pandas index."""
    return list(index.names), [from_pandas(index.get_level_values(k)) for k in range(index.nlevels)]


def pandas_table(frame: Any, file: str, limits: Limits) -> Table:
    titles, columns = index_columns(frame.index)
    titles = [None if title in frame.columns else title for title in titles]
    columns += [from_pandas(column) for _, column in frame.items()]
    return titled([*titles, *frame.columns], columns, len(frame), file, limits)


def polars_table(frame: Any, file: str, limits: Limits, detached: bool = False) -> Table:
    """A `detached` table leaves no work to polars, which is slower for long columns of text."""
    from mdsl.data.series import from_polars

    columns = [from_polars(column, detached or polars_may_hang()) for column in frame]
    return titled(frame.columns, columns, frame.height, file, limits)


def titled(
    titles: Sequence[object], columns: Sequence[Column], size: int, file: str, limits: Limits
) -> Table:
    header = from_objects(titles)
    return Table(file, columns, np.arange(1, size + 1), limits, [header.text(k) for k in range(len(titles))])
