"""A node's combinations, with the first choice changing slowest. Sampling depends on this order.

They are made in blocks, one entry of a choice at a time. A part of a combination is dropped once no way to
complete it can meet one of the `sums`. That only drops what a condition rules out, and the condition is still
tested at each node.
"""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import accumulate
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from mdsl.errors import Diagnostic, Span, TooLarge
from mdsl.ir.arrays import Bools, Floats, Ints, distinct, mix, product_of, slices
from mdsl.limits import Limits
from mdsl.runtime.clock import Clock

_BLOCK = 1_000_000  # numbers
_PROBES = 500
_FEW_TOTALS = 20_000
_ALLOWED = " or more that the conditions allow"

_Choice: TypeAlias = tuple[str, Span | None, int]  # its name, its place and how many entries it has


@dataclass(frozen=True, eq=False)
class Combinations:
    """A root without its `table` is solved some combinations at a time, and a later stage item by item."""

    options: tuple[Floats, ...] = ()  # per entry of a choice, the member codes
    listed: Floats | None = field(default_factory=lambda: np.zeros((1, 0)))  # [combination, entry]
    # [row, 1 + option] a constant, and a term for each option of each entry. Those of an allowed combination
    # add up to at most 0. They are worked out only where the table would be too large without them.
    sums: Floats | None = None
    refusal: Diagnostic | None = None  # why there is no table
    whole: Combinations | None = None  # the model's own, if this is a part of that
    numbers: Ints | None = None  # [combination] in `whole`, which decides the samples of its children
    has_all: bool = False  # its table is the whole product, and is made only if somebody reads it

    @property
    def is_held(self) -> bool:
        return self.has_all or self.listed is not None

    @cached_property
    def table(self) -> Floats | None:
        if not self.has_all:
            return self.listed
        table, stride = np.empty((len(self.options), self.count)), self.count
        for row, codes in zip(table, self.options, strict=True):
            stride //= len(codes)
            row.reshape(-1, len(codes), stride)[:] = codes[:, None]
        return table.T

    @cached_property
    def _sizes(self) -> Ints:
        return np.array([len(codes) for codes in self.options], np.int64)

    @cached_property
    def count(self) -> int:
        """The rows of the table; with none, the combinations before any condition."""
        return product_of(self._sizes) if self.listed is None else len(self.listed)

    def held_count(self) -> int:
        if not self.is_held:
            assert self.refusal is not None
            raise TooLarge([self.refusal])
        return self.count

    def require_held(self) -> Floats:
        self.held_count()
        assert self.table is not None
        return self.table

    def only(self, codes: Floats) -> Combinations:
        """With one combination, which needs no number."""
        return Combinations(self.options, codes[None])

    def offers(self, chosen: Floats) -> Bools:
        """[entry, node] whether each code is an option of its entry."""
        return np.asarray((self._padded[:, :, None] == chosen).any(axis=0))

    @cached_property
    def _padded(self) -> Floats:
        options = (self.whole or self).options
        table = np.full((max(map(len, options), default=0), len(options)), np.nan)
        for entry, codes in enumerate(options):
            table[: len(codes), entry] = codes
        return table

    def estimated_count(self) -> float:
        """Of the combinations that meet the sums, from random ways to complete a part (Knuth, 1975)."""
        if self.sums is None:
            return self.count
        total, steps = self._steps()
        total, weight = np.repeat(total, _PROBES, axis=0), np.ones(_PROBES)
        for entry, step in enumerate(steps):
            longer = total[:, None] + step
            possible = (longer <= 0).all(axis=2)
            luck = mix(np.arange(possible.size, dtype=np.uint64) + np.uint64((entry + 1) << 40))
            chosen = np.where(possible, luck.reshape(possible.shape) | np.uint64(1), 0).argmax(axis=1)
            total = longer[np.arange(_PROBES), chosen]
            weight = (weight * possible.sum(axis=1)).clip(max=1e290)
        return float(weight.mean())

    def blocks(self, size: int, clock: Clock) -> Iterator[Floats]:
        """[combination, entry], in order, and at most `size` at a time."""
        waiting: list[NDArray[Any]] = []
        for picks in self._parts(min(size, _BLOCK // len(self.options) + 1)):
            clock.check()
            if picks.shape[1] < len(self.options):
                continue
            if sum(map(len, waiting)) + len(picks) > size:
                yield self.codes(np.vstack(waiting))
                waiting = []
            waiting.append(picks)
        if waiting:
            yield self.codes(np.vstack(waiting))

    def part(self, table: Floats, numbers: Ints | None = None) -> Combinations:
        """Some of the combinations. `numbers` saves looking them up."""
        whole = self.whole or self
        numbers = whole.numbers_of(table) if numbers is None else numbers
        return Combinations(self.options, table, whole=whole, numbers=numbers)

    def numbers_of(self, table: Floats) -> Ints:
        """[combination] its place in the table; with none, the place that it would have with no condition."""
        if self.table is None or len(self.table) == product_of(self._sizes):
            return self._ranks(table)
        ranks, wanted = self._ranks(self.table), self._ranks(table)
        order = np.argsort(ranks)
        return order.take(np.searchsorted(ranks, wanted, sorter=order), mode="clip")

    def places(self, table: Floats) -> Ints:
        """[combination, entry] the place of each code among the options of its entry."""
        found = np.empty(table.T.shape, np.int64)
        for row, codes, chosen in zip(found, self.options, table.T, strict=True):
            order = np.argsort(codes)
            row[:] = order[np.searchsorted(codes, chosen, sorter=order)]
        return found.T

    def _ranks(self, table: Floats) -> Ints:
        """Past 2^64 they wrap round."""
        rank = np.zeros(len(table), np.uint64)
        for codes, places in zip(self.options, self.places(table).T, strict=True):
            rank = rank * np.uint64(len(codes)) + places.view(np.uint64)
        return rank.view(np.int64)

    def restricted(self, kept: list[Bools], limits: Limits) -> Combinations:
        """With only some options of each entry, and with a table if that now fits."""
        sums = None if self.sums is None else self.sums[:, np.concatenate([[True], *kept])]
        options = tuple(codes[own] for codes, own in zip(self.options, kept, strict=True))
        fewer = Combinations(options, None, sums, self.refusal, self.whole or self)
        try:
            return self.part(fewer.held([("", None, len(options))], limits).require_held())
        except TooLarge:
            return fewer

    def held(self, choices: Sequence[_Choice], limits: Limits) -> Combinations:
        """With its table, or else `TooLarge`."""
        width, ends = len(self.options), list(accumulate(size for *_, size in choices))

        def require_room(entry: int, count: int, width: int, more: str = "") -> None:
            name, span, _ = choices[bisect_right(ends, entry)]
            cause = f"with `{name}`, the choices of a node have {{}} combinations{more}"
            limits.require("combinations", count, cause, span)
            limits.require("entries", count * width, "the table of combinations has {} entries", span)

        if self.sums is None:
            for end in filter(None, ends):
                require_room(end - 1, product_of(self._sizes[:end]), end)
            return replace(self, has_all=True)
        for entry, count in enumerate(self._counts()):
            require_room(entry, count, width, _ALLOWED)
        counts, found = [0] * width, []
        for picks in self._parts(_BLOCK // (width + len(self.sums))):
            entry = picks.shape[1] - 1
            counts[entry] += len(picks)
            require_room(entry, counts[entry], width, _ALLOWED)
            if entry + 1 == width and len(picks):
                found.append(picks)
        # If none is left one stays, at which the conditions are found to fail.
        return replace(self, listed=self.codes(np.vstack(found or [np.zeros((1, width), np.int64)])))

    def _counts(self) -> Iterator[int]:
        """Of the parts, entry after entry, for as long as they have few different sums. None is made."""
        (total, steps), count = self._steps(), np.ones(1)
        for step in steps:
            if total.size * len(step) > _FEW_TOTALS:
                return
            part, option = np.nonzero((total[:, None] + step <= 0).all(axis=2))
            first, twin = distinct(len(part), [(total := total[part] + step[option]).T])
            total, count = total[first], np.bincount(twin, count[part]).astype(np.float64)
            yield int(count.sum())

    def _parts(self, size: int) -> Iterator[NDArray[Any]]:
        """[part, entry] places among the options, for the first entries. Depth first, and so in order."""
        sizes = self._sizes.tolist()
        first, steps = self._steps()
        kind = np.min_scalar_type(max(sizes))
        waiting = [(np.zeros((1, 0), kind), first)]
        while waiting:
            picks, total = waiting.pop()
            entry = picks.shape[1]
            longer = total[:, None] + steps[entry]
            part, option = np.nonzero((longer <= 0).all(axis=2))
            picks, total = np.column_stack([picks[part], option.astype(kind)]), longer[part, option]
            if entry + 1 == len(sizes):
                yield from (picks[rows] for rows in slices(len(picks), size))
                continue
            yield picks
            step = size // sizes[entry + 1]
            waiting += [(picks[rows], total[rows]) for rows in slices(len(picks), step)][::-1]

    def _steps(self) -> tuple[Floats, list[Floats]]:
        """[1, row] the least that the sums can be, and per entry [option, row] what each adds to that."""
        sizes = self._sizes.tolist()
        sums = np.zeros((0, 1 + sum(sizes))) if self.sums is None else self.sums
        terms = [own.T for own in np.split(sums[:, 1:], np.cumsum(sizes)[:-1], axis=1)]
        least = [own.min(axis=0) for own in terms]
        return (sums[:, 0] + sum(least))[None], [own - low for own, low in zip(terms, least, strict=True)]

    def codes(self, picks: NDArray[Any]) -> Floats:
        """The inverse of `places`."""
        table = np.empty((len(self.options), len(picks)))
        for row, codes, own in zip(table, self.options, picks.T, strict=False):
            row[:] = codes[own]
        return table.T
