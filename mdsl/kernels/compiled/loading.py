"""Getting compiled code: from numba's cache, or by compiling it once.

numba keeps its cache beside the sources, or in the user's own cache folder where those are read-only.
"""

from __future__ import annotations

import hashlib
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from mdsl.ir import tolerances
from mdsl.runtime.clock import off_the_clock

_Function = TypeVar("_Function", bound=Callable[..., Any])
_Result = TypeVar("_Result")

_SIGNATURES: dict[object, str] = {}
_LOCK = threading.RLock()
_NOTE = "note: compiling mdsl's inner loops, which later runs reuse; this takes some seconds"


class Simplex(NamedTuple):
    solve_batch: Callable[..., float]
    follow: Callable[..., tuple[float, float, int]]


@cache
def simplex() -> Simplex:
    """Both at once, as they share most of what is compiled."""
    import numba

    from mdsl.kernels.compiled import batches, passes, records

    floats, ints, truth = numba.float64, numba.int64, numba.boolean
    tableau, kinds, edges = (
        numba.from_dtype(each)[::1] for each in (records.TABLEAU, records.KIND, records.EDGE)
    )
    shared = tableau, floats[::1], kinds, floats[:, ::1], ints[:, :, ::1]
    of_batch = *shared, ints[::1], ints[::1], floats, truth, floats[:, ::1]
    along = ints[:, ::1], floats[:, :, ::1], floats[:, :, ::1], floats[:, ::1]
    of_paths = *shared, edges, floats[::1], *along, ints[::1], *[ints] * 4
    return Simplex(compiled(batches.solve_batch, of_batch), compiled(passes.follow, of_paths))


def run(loop: Callable[..., _Result], may_compile: bool, *arguments: Any) -> _Result:
    """The arguments are numbers and contiguous arrays, of the same types in each call of a loop."""
    if not may_compile:
        return loop(*arguments)
    if loop not in _SIGNATURES:
        kinds = (
            each.dtype.str[1:] + f"[{':,' * (each.ndim - 1)}::1]" * (each.ndim > 0)
            for each in map(np.asarray, arguments)
        )
        _SIGNATURES[loop] = f"({','.join(kinds)})"
    return compiled(loop, _SIGNATURES[loop])(*arguments)


def compiled(function: _Function, signature: str | tuple[Any, ...]) -> _Function:
    """For a function in this folder. The time that compiling takes counts against no limit."""
    with _LOCK:
        return cast(_Function, _compiled(function, signature))


@cache
def _compiled(function: Callable[..., Any], signature: str | tuple[Any, ...]) -> Any:
    import numba
    from numba.core import event

    from mdsl.kernels.compiled.jit import OPTIONS

    class Wait(event.Listener):  # type: ignore[misc]
        has_begun = False

        def on_start(self, _: object) -> None:
            self.has_begun = True
            _note()

        def on_end(self, _: object) -> None:
            pass

    # numba sees a change only in the function's own file, so all the sources go into its name.
    named, wait = FunctionType(function.__code__, function.__globals__), Wait()
    named.__qualname__ = f"{function.__name__}_{_sources_digest()}"
    with off_the_clock(lambda: wait.has_begun), event.install_listener("numba:compile", wait):
        try:
            return numba.njit(signature, cache=True, nogil=True, **OPTIONS)(named)
        except Exception:  # no folder can be written to, or a file of the cache is damaged
            return numba.njit(signature, nogil=True, **OPTIONS)(named)


@cache
def _note() -> None:
    with suppress(OSError, AttributeError, ValueError):  # there may be no standard error
        print("\r\033[K" * sys.stderr.isatty() + _NOTE, file=sys.stderr)


@cache
def _sources_digest() -> str:
    sources = [*sorted(Path(__file__).parent.glob("*.py")), Path(tolerances.__file__)]
    return hashlib.blake2b(b"".join(each.read_bytes() for each in sources), digest_size=8).hexdigest()
