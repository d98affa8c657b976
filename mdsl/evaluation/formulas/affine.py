"""Values that are linear in the variables, on the axes of `axes`: constant + sum of coefficient * x[id].

Adding joins the lists of terms, and a sum over loops folds their axes into the term axis. Repeated
variables are added up once, by the sort in `triplets`. Invariant: ids never vary by node or
combination, so a whole block has one sparsity pattern.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from mdsl.errors import Span
from mdsl.evaluation.formulas.axes import padded
from mdsl.ir.arrays import Bools, Floats, Ints, merged_runs, stretched
from mdsl.limits import Limits

ZERO = np.zeros((1, 1))
ONE = np.ones((1, 1))
_BYTES_PER_TERM = 90  # at the peak of sorting the terms into a matrix


@dataclass(frozen=True)
class Terms:
    """Coefficients times variables. Both arrays have a leading term axis, then every axis in scope."""

    ids: Ints  # the same at every node and combination; -1 is no variable
    coefficients: Floats


@dataclass(frozen=True)
class Affine:
    constant: Floats | None  # None is zero
    terms: tuple[Terms, ...]

    @property
    def offset(self) -> Floats:
        return ZERO if self.constant is None else self.constant

    def mapped(self, change: Callable[[Floats], Floats]) -> Affine:
        """Apply a change that keeps zero at zero to the constant and every coefficient."""
        constant = None if self.constant is None else change(self.constant)
        return Affine(constant, tuple(Terms(t.ids, change(t.coefficients)) for t in self.terms))


Value: TypeAlias = Floats | Affine


def as_affine(value: Value) -> Affine:
    return value if isinstance(value, Affine) else Affine(value, ())


def added(values: Sequence[Value], signs: Sequence[int]) -> Value:
    constant: Floats | None = None
    terms: list[Terms] = []
    for value, sign in zip(values, signs, strict=True):
        part = value.constant if isinstance(value, Affine) else value
        if isinstance(value, Affine):
            terms += value.terms if sign > 0 else [Terms(t.ids, -t.coefficients) for t in value.terms]
        if part is not None and constant is None:
            constant = part if sign > 0 else -part
        elif part is not None and constant is not None:
            constant = constant + part if sign > 0 else constant - part
    if terms:
        return Affine(constant, tuple(terms))
    return ZERO if constant is None else constant


def masked(value: Affine, keep: Bools) -> Affine:
    return value.mapped(lambda array: np.where(keep, array, 0.0))


def require_terms(value: Affine, shape: tuple[int, ...], limits: Limits, span: Span) -> None:
    """Before a value is spread over loops of these sizes."""
    count = sum(max(len(terms.ids), len(terms.coefficients)) for terms in value.terms)
    size, cause = count * math.prod(shape), "this has {} terms in variables at one node"
    advice = "use smaller sets, or give a sum that many rows read a variable and a constraint of its own"
    limits.require("entries", size, cause, span, needs=_BYTES_PER_TERM * size, advice=advice)


def summed(terms: Terms, sizes: tuple[int, ...]) -> Terms:
    """The sum over the leading loop axes `sizes`: they join the term axis."""
    lead = (np.broadcast_shapes(terms.ids.shape[:1], terms.coefficients.shape[:1])[0], *sizes)

    def joined(array: NDArray[Any]) -> NDArray[Any]:
        rest = array.shape[len(lead) :]
        return np.broadcast_to(array, lead + rest).reshape((math.prod(lead), *rest))

    return Terms(joined(terms.ids), joined(terms.coefficients))


def triplets(value: Affine, shape: tuple[int, ...], zeros: bool = False) -> tuple[Ints, Ints, Floats]:
    """A value over the loops `shape` as (flat position, id, coefficient [entry, combination, node]).

    Entries are sorted and each comes once. Without `zeros`, those that are zero everywhere are left out.
    """
    parts = [(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros((0, 1, 1)))]
    for terms in value.terms:
        ids, coefficients = terms.ids[..., 0, 0], terms.coefficients
        keep = ids >= 0 if zeros else (ids >= 0) & coefficients.any(axis=(-2, -1))
        full = (len(coefficients) if len(ids) == 1 else len(ids), *shape)
        keep, spread = stretched(keep, full), stretched(coefficients, full + coefficients.shape[-2:])
        parts.append((keep.ravel().nonzero()[0] % math.prod(shape), stretched(ids, full)[keep], spread[keep]))
    positions = np.concatenate([part[0] for part in parts])
    ids = np.concatenate([part[1] for part in parts])
    values = stacked([part[2] for part in parts])
    order = np.lexsort((ids, positions))
    positions, ids, values = positions[order], ids[order], values[order]
    fresh = np.ones(len(ids), np.bool_)
    fresh[1:] = (positions[1:] != positions[:-1]) | (ids[1:] != ids[:-1])
    if fresh.all():
        return positions, ids, values
    return positions[fresh], ids[fresh], merged_runs(values, np.flatnonzero(fresh))


def stacked(parts: Sequence[Floats]) -> Floats:
    """Join arrays [entry, combination, node] whose last two axes may have length 1."""
    parts = [part for part in parts if len(part)]
    if len(parts) < 2:
        return parts[0] if parts else np.zeros((0, 1, 1))
    tail = (max(part.shape[1] for part in parts), max(part.shape[2] for part in parts))
    joined, start = np.empty((sum(map(len, parts)), *tail), parts[0].dtype), 0
    for part in parts:
        joined[start : start + len(part)] = part
        start += len(part)
    return joined


def packed(value: Affine, shape: tuple[int, ...]) -> Affine:
    """The same value as one `Terms` with no variable twice, in a pattern that no block's numbers change."""
    positions, ids, values = triplets(value, shape, zeros=True)
    rank = np.arange(len(positions)) - np.searchsorted(positions, positions)
    count, size = int(rank.max(initial=-1)) + 1, math.prod(shape)
    table, coefficients = np.full((count, size), -1), np.zeros((count, size, *values.shape[1:]))
    table[rank, positions], coefficients[rank, positions] = ids, values
    terms = Terms(
        table.reshape((count, *shape, 1, 1)), coefficients.reshape((count, *shape, *values.shape[1:]))
    )
    return Affine(spread(value.offset, shape), (terms,))


def spread(array: Floats, shape: tuple[int, ...]) -> Floats:
    """`array` over all of the loops `shape`; its combination and node axes stay as they are."""
    array = padded(array, len(shape) + 2)
    return stretched(array, shape + array.shape[-2:])
