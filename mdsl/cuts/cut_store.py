"""Blocks of cuts in one array, which lanes of compiled code add to side by side."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mdsl.ir.arrays import Floats, Ints, runs, starts_of
from mdsl.kernels.cells import FEASIBILITY
from mdsl.kernels.compiled.records import ADDED, COUNT, GROUP, LASTING, ROOM, START, USED

_NUMBERS = 4_000_000  # for the room that all blocks get, whatever they hold
_MOST_NEW = 48  # of one lane in one block. With no end, each cut along a path outdates those before.
_PERIOD = 100  # the least number of new cuts in a block, between two selections


class CutStore:
    """`cuts` and `blocks` are as in `records`. `most` [block] caps what a selection keeps."""

    def __init__(self, planes: Sequence[Floats], lasting: Ints, most: Ints, rows: int) -> None:
        self._most, self._rows, count = most, rows, np.array([own.shape[1] for own in planes])
        self.blocks = np.zeros((1, len(planes), 4), np.int64)
        self.blocks[0].T[[START, COUNT, LASTING]] = starts_of(count)[:-1], count, lasting
        self.cuts = np.full((rows, count.sum()), np.nan)
        for own, start in zip(planes, self.blocks[0, :, START].tolist(), strict=True):
            self.cuts[: len(own), start : start + own.shape[1]] = own
        self.cuts[USED] = 1
        self._kept = count  # by the last selection

    def block(self, block: int) -> Floats:
        """[row, cut] a copy."""
        start, count = self.blocks[0, block, : COUNT + 1].tolist()
        return self.cuts[:, start : start + count].copy()

    def prepare(self, lanes: int, expected: Ints) -> None:
        """Give each of some lanes an empty store, for about so many cuts [block]."""
        spare = _NUMBERS // self._rows // len(expected)
        room, shared = expected.clip(1, min(_MOST_NEW, max(2, spare // lanes))), self.blocks[0]
        fits = len(self.blocks) > lanes and (self.blocks[1, :, ROOM] >= room).all()
        if not fits or (shared[:, COUNT] + lanes * self.blocks[1, :, ROOM] > shared[:, ROOM]).any():
            self._move(lanes, room, min(spare, _PERIOD))
        self.blocks[1:, :, COUNT] = self.blocks[1:, :, ADDED] = 0

    def join(self, lanes: int) -> None:
        """Share what the lanes have added, in their order."""
        shared = self.blocks[0]
        for own in self.blocks[1 : lanes + 1]:
            new = own[:, COUNT]
            self.cuts[:, runs(shared[:, START] + shared[:, COUNT], new)] = self.cuts[
                :, runs(own[:, START], new)
            ]
            shared[:, COUNT] += new

    def _move(self, lanes: int, room: Ints, spare: int) -> None:
        """Into a new array. A block that has grown enough keeps only the cuts in use since it last did."""
        start, count, _, lasting = self.blocks[0].T
        old, source, block = self.cuts, runs(start, count), np.repeat(np.arange(len(count)), count)
        is_due = count >= self._kept + np.maximum(_PERIOD, self._kept // 2)
        stays = ~is_due[block] | (old[USED, source] > 0) | (old[GROUP, source] == FEASIBILITY)
        stays |= source < (start + lasting)[block]
        so_far = np.cumsum(stays)
        stays &= so_far[starts_of(count)[1:][block] - 1] - so_far < self._most[block]
        old[USED, source[is_due[block]]] = 0
        count = np.bincount(block[stays], minlength=len(count))
        self._kept = np.where(is_due, count, self._kept)
        self.blocks = np.zeros((lanes + 1, len(count), 4), np.int64)
        self.blocks[1:, :, ROOM] = room
        self.blocks[0].T[COUNT:] = count, count + np.maximum(spare, count // 4) + 2 * lanes * room, lasting
        starts = starts_of(self.blocks[:, :, ROOM].ravel())
        self.blocks[:, :, START] = starts[:-1].reshape(lanes + 1, -1)
        self.cuts = np.zeros((self._rows, starts[-1]))
        source, target = source[stays], runs(self.blocks[0, :, START], count)
        for row, earlier in zip(self.cuts, old, strict=True):  # row by row is several times as quick
            row[target] = earlier.take(source)
