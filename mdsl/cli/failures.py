"""What a user is told of an exception, and its exit code."""

from __future__ import annotations

import sys
from collections.abc import Sequence

from mdsl.errors import Diagnostic, ModelError, NoPolicy, SolverError
from mdsl.limits import out_of_memory

EXIT_CODES = {"optimal": 0, "estimated": 0, "done": 0, "infeasible": 3, "unbounded": 4, "limit": 5}
INTERRUPTED = 130


class Unprinted(OSError):
    """Standard output takes no more."""


def failure_of(error: BaseException, verbose: bool) -> tuple[Sequence[Diagnostic], int]:
    if isinstance(error, ModelError):
        return error.errors, EXIT_CODES[error.status] if isinstance(error, NoPolicy) else 2
    if isinstance(error, SolverError):
        return [Diagnostic(str(error))], 1
    if isinstance(error, MemoryError):
        return out_of_memory(error).errors, 2
    if isinstance(error, KeyboardInterrupt):
        return [Diagnostic("interrupted")], INTERRUPTED
    if verbose:
        sys.excepthook(type(error), error, error.__traceback__)
    hint = "this is a fault in mdsl, not in the model; --verbose shows where"
    return [Diagnostic(f"internal failure: {type(error).__name__}: {error}", hint=hint)], 1
