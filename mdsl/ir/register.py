"""Numbers for items that are met in many small batches.

A dict holds them while they are few, as a call to it costs little. Then they move to a hash table with
linear probing, on whole arrays.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mdsl.ir.arrays import Bits, Ints, bits_of, distinct, hashes

_FEW = 200_000  # items


class Register:
    """Items are as in `distinct`. They get the numbers 0, 1, 2 and so on, in the order in which they come."""

    def __init__(self) -> None:
        self.size = 0
        self._few: dict[bytes, int] | None = {}  # numbers, by item
        self._items: Bits = np.zeros((0, 0), np.uint64)  # [number, field], with room for more
        self._table = np.full(1, -1)  # numbers, by hash

    def add(self, size: int, arrays: Sequence[NDArray[Any]]) -> tuple[Ints, Ints]:
        """The number of each item, and the first of each that is new."""
        if not size:
            return np.zeros(0, np.int64), np.zeros(0, np.int64)
        rows = [bits_of(array).reshape(-1, array.shape[-1]) for array in arrays if array.size]
        fields, at = np.zeros((1 + sum(map(len, rows)), size), np.uint64), 1
        for row in rows:
            fields[at : at + len(row)], at = row, at + len(row)
        if self._few is not None:
            if self.size + size <= _FEW:
                return self._add_few(self._few, fields)
            known = np.frombuffer(b"".join(self._few), np.uint64).reshape(self.size, len(fields))
            self._few, self.size = None, 0
            if len(known):
                self._add_many(known.T)
        return self._add_many(fields)

    def _add_few(self, known: dict[bytes, int], fields: Bits) -> tuple[Ints, Ints]:
        raw, width, numbers, new = fields.T.tobytes(), fields[:, 0].nbytes, [], []
        for at in range(fields.shape[1]):
            numbers.append(known.setdefault(raw[at * width : (at + 1) * width], self.size))
            if numbers[-1] == self.size:
                new.append(at)
                self.size += 1
        return np.array(numbers, np.int64), np.array(new, np.int64)

    def _add_many(self, fields: Bits) -> tuple[Ints, Ints]:
        first, group = distinct(fields.shape[1], [fields])
        items = np.ascontiguousarray(fields[:, first].T)
        self._make_room(len(items), len(fields))
        numbers = self._find(items)
        new = np.flatnonzero(numbers < 0)
        numbers[new] = self.size + np.arange(len(new))
        self._items[numbers[new]] = items[new]
        self.size += len(new)
        self._enter(numbers[new])
        return numbers[group], first[new]

    def _make_room(self, count: int, fields: int) -> None:
        if self.size + count <= len(self._items):
            return
        room = 1 << (self.size + count).bit_length()
        items = np.empty((room, fields), np.uint64)
        items[: self.size] = self._items[: self.size].reshape(self.size, fields)
        self._items, self._table = items, np.full(4 * room, -1)
        self._enter(np.arange(self.size))

    def _slots(self, items: Bits) -> Ints:
        return (hashes(len(items), [items.T]) % np.uint64(len(self._table))).astype(np.int64)

    def _find(self, items: Bits) -> Ints:
        numbers, waiting, slot = np.full(len(items), -1), np.arange(len(items)), self._slots(items)
        while len(waiting):
            there = self._table[slot]
            same = (there >= 0) & (self._items[there] == items[waiting]).all(axis=1)
            numbers[waiting[same]] = there[same]
            further = (there >= 0) & ~same
            waiting, slot = waiting[further], (slot[further] + 1) % len(self._table)
        return numbers

    def _enter(self, numbers: Ints) -> None:
        slot = self._slots(self._items[numbers]) if len(numbers) else numbers
        while len(numbers):
            free = self._table[slot] < 0
            self._table[slot[free]] = numbers[free]
            further = self._table[slot] != numbers
            numbers, slot = numbers[further], (slot[further] + 1) % len(self._table)
