"""How numba is asked to compile."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Sums may be reordered, but infinities keep their meaning. With no reference counts, an array is a pointer.
OPTIONS: dict[str, Any] = {
    "fastmath": {"reassoc", "contract", "nsz"},
    "error_model": "numpy",
    "_nrt": False,
    "no_cfunc_wrapper": True,
}


def kernel(function: _Function) -> _Function:
    """For a function that only compiled code calls."""
    return cast(_Function, numba.njit(no_cpython_wrapper=True, **OPTIONS)(function))


def inlined(function: _Function) -> _Function:
    """The same, for one that calls large ones, which would be optimised again with each caller."""
    return cast(_Function, numba.njit(inline="always", **OPTIONS)(function))


def finite_kernel(function: _Function) -> _Function:
    """The same, where every number is finite."""
    return cast(_Function, numba.njit(no_cpython_wrapper=True, **{**OPTIONS, "fastmath": True})(function))
