"""Getting the compiled code: from numba's cache, or by compiling it once.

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
from typing import Any, NamedTuple

from mdsl.ir import tolerances
from mdsl.runtime.clock import off_the_clock

_LOCK = threading.Lock()


class Compiled(NamedTuple):
    solve_batch: Callable[..., float]
    follow: Callable[..., tuple[float, float, int]]


def compiled() -> Compiled:
    with _LOCK:
        return _loaded()


@cache
def _loaded() -> Compiled:
    import numba
    from numba.core import event

    from mdsl.kernels.compiled import batches, passes, records

    class Note(event.Listener):  # type: ignore[misc]
        waited = False

        def on_start(self, _: object) -> None:
            if not self.waited and sys.stderr is not None:
                with suppress(OSError):
                    wipe = "\r\033[K" * sys.stderr.isatty()
                    print(
                        f"{wipe}note: compiling mdsl's simplex method, once; this takes some seconds",
                        file=sys.stderr,
                    )
            self.waited = True

        def on_end(self, _: object) -> None: ...

    floats, ints = numba.float64, numba.int64
    tableau, kinds, edges = (
        numba.from_dtype(each)[::1] for each in (records.TABLEAU, records.KIND, records.EDGE)
    )
    shared = tableau, floats[::1], kinds, floats[:, ::1], ints[:, :, ::1]
    of_batch = ints[::1], ints[::1], floats, numba.boolean, floats[:, ::1]
    along = ints[:, ::1], floats[:, :, ::1], floats[:, :, ::1], floats[:, ::1]
    of_paths = edges, floats[::1], *along, ints[::1], ints, ints, numba.boolean
    note = Note()
    with off_the_clock(lambda: note.waited), event.install_listener("numba:compile", note):
        return Compiled(
            _entry(batches.solve_batch, shared + of_batch), _entry(passes.follow, shared + of_paths)
        )


def _entry(function: Callable[..., Any], signature: tuple[Any, ...]) -> Any:
    """numba sees a change only in the function's own file, so all the sources go into its name."""
    import numba

    from mdsl.kernels.compiled.jit import OPTIONS

    sources = [*sorted(Path(__file__).parent.glob("*.py")), Path(tolerances.__file__)]
    mark = hashlib.blake2b(b"".join(each.read_bytes() for each in sources), digest_size=8).hexdigest()
    named = FunctionType(function.__code__, function.__globals__)
    named.__qualname__ = f"{function.__name__}_{mark}"
    try:
        return numba.njit(signature, cache=True, nogil=True, **OPTIONS)(named)
    except Exception:  # no folder can be written to, or a file of the cache is damaged
        return numba.njit(signature, nogil=True, **OPTIONS)(named)
