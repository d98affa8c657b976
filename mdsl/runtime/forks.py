"""Using polars in a forked process.

A fork copies polars' pool of threads without the threads, so work that polars hands to the pool never
ends. A process that may have such a pool avoids polars, or leaves that work to a fresh interpreter.
"""

from __future__ import annotations

import os
import sys
import threading
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

from mdsl.errors import ModelError

if TYPE_CHECKING:
    from mdsl.runtime.processes import Parent

_Result = TypeVar("_Result")
_ANSWER_WITHIN = 3.0  # seconds, for a query that takes a live pool under a millisecond


def _is_forked_worker() -> bool:
    multiprocessing = sys.modules.get("multiprocessing")
    if multiprocessing is None or multiprocessing.parent_process() is None:
        return False
    return bool(multiprocessing.get_start_method(allow_none=True) != "spawn")


def _note_fork() -> None:
    global _inherited
    _inherited = "polars" in sys.modules


_inherited = "polars" in sys.modules and _is_forked_worker()  # by a fork before this module was imported
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


def polars_may_hang() -> bool:
    """Whether this process was forked from one that had imported polars."""
    return _inherited


def polars_answers() -> bool:
    """Whether polars' pool is alive, for work that cannot be done elsewhere. A no takes seconds."""
    if not _inherited:
        return True
    import polars as pl

    query = pl.LazyFrame({"x": [2, 1]}).sort("x")
    trial = threading.Thread(target=query.collect, daemon=True)
    trial.start()
    trial.join(_ANSWER_WITHIN)
    return not trial.is_alive()


def with_polars(function: Callable[..., _Result], *arguments: object) -> _Result:
    """Call `function` where polars works. Its arguments and result must hold no object of polars."""
    if not _inherited:
        return function(*arguments)
    from mdsl.runtime.processes import Child

    child = Child(f"{__name__}:_serve", label="the process that runs polars")
    try:
        child.send((function, arguments))
        result: _Result
        result, error = child.receive()
    finally:
        child.close()
    if error is not None:
        raise error
    return result


def _serve(parent: Parent) -> None:
    function, arguments = parent.receive()
    answer: tuple[Any, Exception | None]
    try:
        answer = function(*arguments), None
    except (ModelError, OSError, MemoryError) as error:
        answer = None, error
    parent.send(answer)
