"""The plain arrays that compiled code works on. It allocates nothing, and tests no index."""

from __future__ import annotations

import threading
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias, cast

import numpy as np
from numpy.typing import NDArray

from mdsl.ir.arrays import Floats, Ints
from mdsl.kernels.batch import Batch

Record: TypeAlias = Any  # one item of a structured array, whose fields numba gives as attributes
Records: TypeAlias = NDArray[Any]

# The most that a tableau holds. No size is a power of two, so its arrays do not collide in the CPU's cache.
LINES, VARIABLES, ENTRIES, DEPTH, CHUNK = 104, 2056, 8200, 520, 520


def _fields(kind: type, shape: tuple[int, ...], names: str) -> list[tuple[str, type, tuple[int, ...]]]:
    return [(name, kind, shape) for name in names.split()]


# One program and its basis. `simplex` defines the terms.
TABLEAU = np.dtype(
    [
        *_fields(np.float64, (LINES, LINES), "inverse"),  # [line, equation]
        *_fields(np.float64, (ENTRIES,), "values"),
        *_fields(np.float64, (VARIABLES,), "cost lower upper x side price effect ratio terms"),
        *_fields(np.float64, (LINES,), "dual residual response intercept point level plane"),
        *_fields(np.float64, (CHUNK,), "heights"),
        *_fields(np.float64, (DEPTH, 5), "branches"),
        *_fields(np.uint32, (ENTRIES,), "rows columns"),
        *_fields(np.uint32, (VARIABLES,), "candidates integer"),
        *_fields(np.uint32, (LINES,), "basic read starts"),
        *_fields(np.float64, (), "scale objective bound least work"),
        *_fields(np.int64, (), "width height reads groups defined integers size first"),
        *_fields(np.int64, (), "kind matrix rewards block lane age is_priced free tests_point visit"),
    ],
    align=True,
)

# A batch, within `Packed.numbers`. From `pattern` on, those are the entries' rows and columns, the columns
# that cuts read, and the integer ones. Program p has each of `Batch.numbers` at `place + p * stride`.
KIND = np.dtype(
    [
        *_fields(np.int64, (), "width height entries reads groups defined integers pattern"),
        *_fields(np.int64, (6,), "place stride"),
    ],
    align=True,
)
OBJECTIVE, LOWER, UPPER, VALUES, ROW_LOWER, ROW_UPPER = range(6)

# The rows of an array [row, cut]. A cut is `intercept + slope . point`, as in `Cell`.
USED, GROUP, INTERCEPT, SLOPE = range(4)
# The fields of an array [store, block, field]. A block is a run of cuts, of which the first are `LASTING`.
# Store 0 is shared. While lane k runs, it writes only to store k.
START, COUNT, ROOM, LASTING = range(4)
ADDED = LASTING  # in its place, in the store of a lane: the cuts that it has made
# The first numbers of an answer. Then come x, the duals of the rows, and the weighed cut.
VALUE, BOUND, CEILING, THETA, X = range(5)
WORTH, DRAWN = (
    BOUND,
    CEILING,
)  # in their place, on a path: the weighed bounds of all the siblings, and its own

# From the future whose block is `above` to a child: a program of some kind, with its own constant `reward`,
# under the block `below`. Its siblings begin at `first`. The futures of the edges from `kin` up to `end` are
# cut together. Its features are at `names` and at `values`.
EDGE = np.dtype(
    [
        *_fields(np.float64, (), "weight reward"),
        *_fields(
            np.int64, (), "above below first fan kin end kind program states pool features names values"
        ),
    ],
    align=True,
)

_THREAD = threading.local()


class Packed(NamedTuple):
    numbers: Floats
    kinds: Records


class Program(NamedTuple):
    """A batch under cuts: `groups` thetas are bounded by cuts on the columns `reads`."""

    batch: Batch
    reads: Ints
    groups: int
    defined: int  # so many last rows each define one of the last columns, whose coefficient is -1


def suits(height: int, width: int, entries: int, reads: int, groups: int) -> bool:
    """Whether a tableau holds such a program."""
    slots = reads + groups + 1
    fits = width + groups + height + slots <= VARIABLES and entries + slots * (reads + 1) <= ENTRIES
    return fits and height + slots + 2 < LINES


def tableau() -> Records:
    """That of this thread."""
    if not hasattr(_THREAD, "tableau"):
        _THREAD.tableau = np.zeros(1, TABLEAU)
    return cast(Records, _THREAD.tableau)


def packed(programs: Sequence[Program]) -> Packed:
    parts: list[NDArray[Any]] = []
    kinds, end = [], 0
    for batch, reads, groups, defined in programs:
        integers, numbers = np.flatnonzero(batch.integer), batch.numbers().values()
        own = [batch.rows, batch.columns, reads, integers, *(each.ravel() for each in numbers)]
        places = [pattern := end] + [end := end + len(each) for each in own]
        sizes = batch.width, batch.height, len(batch.rows), len(reads), groups, defined, len(integers)
        kinds.append((*sizes, pattern, places[4:-1], [each.shape[1] * (len(each) > 1) for each in numbers]))
        parts += own
    return Packed(np.concatenate(parts, dtype=np.float64), np.array(kinds, KIND))
