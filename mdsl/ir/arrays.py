"""Array types, and the few array idioms that every layer needs."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import is_dataclass
from typing import Any, Self, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from mdsl.ir.tolerances import RESIDUE
from mdsl.runtime.clock import checkpoint

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Bools: TypeAlias = NDArray[np.bool_]
Bits: TypeAlias = NDArray[np.uint64]

_Record = TypeVar("_Record")
_Scalar = TypeVar("_Scalar", bound=np.generic)

GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_SHIFTS = tuple(np.array(each, np.uint64) for each in (30, 27, 31))
_FACTORS = tuple(np.array(each, np.uint64) for each in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB))
_SURE_BITS = 40  # of the 53 of a float: the crossing of two cuts is no surer
_FEW_NUMBERS, _FEW_ITEMS = 5_000, 400  # up to which `distinct` does without numpy's fixed costs
_SLOW_TO_SORT = 2_000  # items, from which `distinct` first tries a hash table
_SLOW_TO_GROUP = 1_000_000  # numbers, from which `distinct` minds the clock


def mix(bits: Bits) -> Bits:
    """Scramble `bits` in place with the SplitMix64 finaliser (Steele, Lea and Flood, 2014)."""
    shifted = bits >> _SHIFTS[0]
    bits ^= shifted
    bits *= _FACTORS[0]
    bits ^= np.right_shift(bits, _SHIFTS[1], out=shifted)
    bits *= _FACTORS[1]
    bits ^= np.right_shift(bits, _SHIFTS[2], out=shifted)
    return bits


def distinct(size: int, arrays: Sequence[NDArray[Any]]) -> tuple[Ints, Ints]:
    """Group `size` items that agree exactly in every array; items run along each array's last axis.

    Returns the first item of each group, in order, and each item's group.
    An array whose last axis has length 1 is shared by all items.
    """
    varying = [array.reshape(-1, size) for array in arrays if array.shape[-1] > 1 and array.size]
    if not varying:
        return np.zeros(min(size, 1), np.int64), np.zeros(size, np.int64)
    if size <= _FEW_ITEMS and sum(array.size for array in varying) <= _FEW_NUMBERS:
        return groups_of(_twins_by_dict(size, varying))
    return groups_of((_twins_by_table if size >= _SLOW_TO_SORT else _twins_by_sorting)(size, varying))


def groups_of(twin: Ints) -> tuple[Ints, Ints]:
    """As `distinct`, from the first item that equals each."""
    (first,) = (twin == np.arange(len(twin))).nonzero()
    rank = np.empty(len(twin), np.int64)
    rank[first] = np.arange(len(first))
    return first, rank.take(twin, mode="clip")


def _twins_by_dict(size: int, arrays: Sequence[NDArray[Any]]) -> Ints:
    table = np.ascontiguousarray(np.concatenate([bits_of(array) for array in arrays]).T)
    items = table.view(f"V{table[0].nbytes}").ravel().tolist()
    return np.fromiter(map(dict[bytes, int]().setdefault, items, range(size)), np.int64, size)


def _twins_by_table(size: int, arrays: Sequence[NDArray[Any]]) -> Ints:
    """The first item that equals each. A quick, weak hash settles most of them, and sorting does the rest."""
    rows = [row for array in arrays for row in array]
    sums, term = np.zeros(size), np.empty(size)
    weights = mix(np.arange(size, size + len(rows), dtype=np.uint64)) / 2.0**64
    with np.errstate(all="ignore"):
        for row, weight in zip(rows, weights, strict=True):
            checkpoint()
            sums += np.multiply(row, weight, out=term)
    width = size.bit_length() + 1
    slot = (sums.view(np.uint64) * GOLDEN >> np.uint64(64 - width)).view(np.int64)
    table = np.full(1 << width, size, np.uint32 if size < 2**32 else np.int64)
    np.minimum.at(table, slot, np.arange(size, dtype=table.dtype))
    twin, differs = table.take(slot, mode="clip").astype(np.int64), np.zeros(size, np.bool_)
    for row in rows:
        checkpoint()
        differs |= row != row.take(twin, mode="clip")
    if len(rest := np.flatnonzero(differs)):
        again = _twins_by_table if _SLOW_TO_SORT <= len(rest) < size // 2 else _twins_by_sorting
        twin[rest] = rest[again(len(rest), [array.take(rest, axis=1) for array in arrays])]
    return twin


def _twins_by_sorting(size: int, arrays: Sequence[NDArray[Any]]) -> Ints:
    _, first, group = np.unique(hashes(size, arrays), return_index=True, return_inverse=True)
    twin = first[group]
    if len(first) < size and not all(np.array_equal(bits, bits[:, twin]) for _, bits in _fields(arrays)):
        table = np.concatenate([bits_of(array) for array in arrays])  # different items share a hash
        _, first, group = np.unique(table, axis=1, return_index=True, return_inverse=True)
        twin = first[group.reshape(-1)]
    return np.asarray(twin, np.int64)


def hashes(size: int, arrays: Sequence[NDArray[Any]]) -> Bits:
    """[item] of arrays [field, item]."""
    found = np.zeros(size, np.uint64)
    for field, bits in _fields(arrays) if arrays else ():
        salt = np.arange(field + 1, field + len(bits) + 1, dtype=np.uint64)[:, None] * GOLDEN
        found += mix(bits + salt).sum(axis=0)
    return found


def checksum(size: int, arrays: Sequence[NDArray[Any]]) -> bytes:
    """Equal for the same items, as `distinct` takes them, in any order. It seldom is for others."""
    sums = (bits_of(a).sum(axis=-1, keepdims=True) * np.uint64(size // a.shape[-1]) for a in arrays if a.size)
    return b"".join(each.tobytes() for each in sums)


def _fields(arrays: Sequence[NDArray[Any]]) -> Iterator[tuple[int, Bits]]:
    """The rows of the arrays in batches [field, item], each with the number of its first field."""
    if sum(array.size for array in arrays) < _SLOW_TO_GROUP:
        yield 0, np.concatenate([bits_of(array) for array in arrays])
        return
    field = 0
    for array in arrays:
        for rows in slices(len(array), _SLOW_TO_GROUP // array.shape[1]):
            checkpoint()
            yield field + rows.start, bits_of(array[rows])
        field += len(array)


def bits_of(array: NDArray[Any]) -> Bits:
    if array.dtype.kind == "f":
        return (array.astype(np.float64, copy=False) + 0.0).view(np.uint64)  # + 0.0 turns -0.0 into 0.0
    return array.astype(np.uint64)


def product_of(counts: Ints) -> int:
    """Exact, and quick for millions of counts."""
    sizes, times = np.unique(counts, return_counts=True)
    return math.prod(int(size) ** int(time) for size, time in zip(sizes, times, strict=True))


def starts_of(counts: Ints) -> Ints:
    """Where each run starts, and where the last ends, for runs of the given lengths."""
    starts = np.zeros(len(counts) + 1, np.int64)
    counts.cumsum(out=starts[1:])
    return starts


def runs(first: Ints, counts: Ints) -> Ints:
    """`first[k], first[k] + 1, ...` with `counts[k]` items for each k, joined."""
    starts = starts_of(counts)
    return np.asarray(np.arange(starts[-1]) + (first - starts[:-1]).repeat(counts))


def spans(keys: Ints, wanted: Ints) -> tuple[Ints, Ints]:
    """Where the run of each wanted key begins in sorted `keys`, and its length."""
    first = np.searchsorted(keys, wanted)
    return first, np.searchsorted(keys, wanted, side="right") - first


def matches(keys: Ints, wanted: Ints) -> tuple[Ints, Ints]:
    """The positions in sorted `keys` of each wanted key in turn, and for each its place in `wanted`."""
    first, counts = spans(keys, wanted)
    return runs(first, counts), np.repeat(np.arange(len(wanted)), counts)


def grouped(keys: Ints, items: Ints) -> Iterator[tuple[int, Ints]]:
    """Each key, with its items in their order."""
    if len(keys) and (keys == keys[0]).all():
        return iter([(int(keys[0]), items)])
    order = np.argsort(keys, kind="stable")
    present, first = np.unique(keys[order], return_index=True)
    return zip(present.tolist(), np.split(items[order], first[1:]), strict=False)


def pick(array: NDArray[_Scalar], node: Ints, combination: Ints) -> NDArray[_Scalar]:
    """`array[node, combination]` for pairs, where either axis may have length 1.

    The result's first axis has length 1 if the array varies along neither.
    """
    by_node, by_combination = array.shape[0] > 1, array.shape[1] > 1
    if not (by_node or by_combination):
        return array[:, 0]
    return np.asarray(array[node if by_node else 0, combination if by_combination else 0])


def place_of(keys: Ints, wanted: Ints) -> Ints:
    """For each of `wanted`, a place at which `keys` has it, or -1."""
    order = np.argsort(keys)
    place = order.take(np.searchsorted(keys, wanted, sorter=order), mode="clip")
    return np.where(keys[place] == wanted, place, -1)


def by_segment(operation: np.ufunc, values: Floats, keys: Ints, size: int, identity: float = 0.0) -> Floats:
    """Reduce `values` [..., item] over the items with equal `keys`, which are sorted: [..., size]."""
    result = np.full((*values.shape[:-1], size), identity)
    if len(keys):
        is_first = np.ones(len(keys), np.bool_)
        np.not_equal(keys[1:], keys[:-1], out=is_first[1:])
        (first,) = is_first.nonzero()
        result[..., keys[first]] = operation.reduceat(values, first, axis=-1)
    return result


def without_residue(sums: Floats, sizes: Floats) -> Floats:
    """Zero what cancels to rounding error, which a solver would take for a tiny coefficient."""
    return np.where(np.abs(sums) <= RESIDUE * sizes, 0.0, sums)


def merged_runs(values: Floats, first: Ints) -> Floats:
    """The sum of each run of `values` along the first axis; runs begin at `first`."""
    if len(first) == len(values):
        return values
    sums, sizes = np.add.reduceat(values, first), np.add.reduceat(np.abs(values), first)
    return np.where(np.isinf(sizes), sums, without_residue(sums, sizes))


def stretched(array: NDArray[_Scalar], shape: tuple[int, ...]) -> NDArray[_Scalar]:
    """As `np.broadcast_to`, which takes as long as ten sums of small arrays even if the shape is right."""
    return array if array.shape == shape else np.broadcast_to(array, shape)


def rows_of(array: NDArray[_Scalar], rows: Ints | slice) -> NDArray[_Scalar]:
    """Select along the first axis, unless it has length 1 and so serves every row."""
    return array if len(array) == 1 else array[rows]


def joined(parts: Sequence[_Record]) -> _Record:
    """One record from several, whose fields are arrays or such records."""
    fields = zip(*(vars(part).values() for part in parts), strict=True)
    return type(parts[0])(*((joined if is_dataclass(own[0]) else np.concatenate)(own) for own in fields))


def finite_part(values: Floats) -> Floats:
    """With 0 in place of each infinity."""
    return np.where(np.isinf(values), 0.0, values)


def typed_error(values: Floats) -> Floats:
    """By how much a number that a user types may miss one of these, along the first axis, and still mean it.

    That is nine digits, but a cent beside a billion is another number.
    """
    size = np.abs(values).max(axis=0, initial=0)
    spread = values.max(axis=0, initial=-np.inf) - values.min(axis=0, initial=np.inf)
    return np.asarray(np.minimum(1e-9 * size, np.maximum(1e-9 * spread, 1e-6) + 1e-14 * size))


def rounded(state: Floats, size: Floats | None = None) -> Floats:
    """Without the last bits, in which equal states may differ by the order of their arithmetic.

    `size` is that of the terms that were added up, if it may be more than their sum. Whole numbers stay.
    """
    exponent = np.frexp(np.maximum(np.abs(state), 1.0 if size is None else size))[1]
    step = np.ldexp(1.0, np.minimum(exponent - _SURE_BITS, 0))
    return np.asarray(np.round(state / step) * step + 0.0)


def digest(*arrays: NDArray[Any]) -> bytes:
    """Equal only for equal arrays."""
    return hashlib.blake2b(
        b"".join(repr(array.shape).encode() + array.tobytes() for array in arrays)
    ).digest()


def slices(size: int, step: int) -> Iterator[slice]:
    """Cut `range(size)` into nearly equal slices of at most `step` items."""
    parts = -(-size // max(1, step))
    for part in range(parts):
        yield slice(size * part // parts, size * (part + 1) // parts)


class Parallel:
    """A dataclass whose fields are arrays, with one item for each place on their first axis."""

    def take(self, items: Ints | slice) -> Self:
        return type(self)(*(array[items] for array in vars(self).values()))

    def fill(self, items: Ints, other: Self) -> None:
        for name, array in vars(self).items():
            array[items] = getattr(other, name)
