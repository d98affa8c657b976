"""The joint decision at some nodes: of each item's offers, those that fit the shared rows and are worth most.

Compiled code picks one offer for each item. Where variables enter a shared row, a solver then mixes offers
that have the same choices and integers, which fills the row exactly. It also takes over where nothing fits.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from mdsl.ir.arrays import Bools, Floats, Ints, distinct, runs, starts_of
from mdsl.ir.builder import Builder
from mdsl.kernels.compiled.loading import run
from mdsl.kernels.one_program import ProgramSolver
from mdsl.pricing.item_stages import Level, Offers
from mdsl.runtime.settings import Settings
from mdsl.solvers.registry import backend


@dataclass(frozen=True)
class SharedRows:
    """Arrays are [row]. The last rows are the guards of those that are `guarded`."""

    is_equation: Bools
    unit: Floats  # what one item typically adds
    money: float  # by how much an item's options typically differ in value
    guarded: Ints = field(default_factory=lambda: np.zeros(0, np.int64))

    def guarding(self, rows: Ints) -> SharedRows:
        equations = np.append(self.is_equation, np.zeros(len(rows), np.bool_))
        return SharedRows(equations, np.append(self.unit, self.unit[rows]), self.money, rows)

    def source(self, row: int) -> int:
        """The shared row that this is, or guards."""
        first = len(self.unit) - len(self.guarded)
        return row if row < first else int(self.guarded[row - first])


@dataclass(frozen=True)
class Bids:
    """Those of one family. Situation `node * items + item` is that item at that node."""

    level: Level
    slots: Ints  # [item, slot] the shared row, or a guard
    offers: Offers
    value: Floats  # [offer] its reward, and the worth of what it hands on


@dataclass(frozen=True)
class Shared:
    weights: list[Floats]  # per family, [offer]; those of a situation add up to 1
    feasible: Bools  # [node]
    missed: Floats  # [row] the most by which it was missed where nothing is feasible


class Market:
    """The offers of all items at some nodes, as `allocate` takes them."""

    def __init__(self, bids: Sequence[Bids], nodes: int, rows: SharedRows) -> None:
        self._bids, self._rows, parts, firsts = bids, rows, [], []
        amounts, slots = list[Floats](), list[Ints]()
        self._ends = starts_of(np.array([len(own.value) for own in bids]))
        items = 0
        for own, start in zip(bids, self._ends, strict=False):
            (count, width), situation = own.slots.shape, own.offers.situation
            places = sum(map(len, amounts)) + width * np.arange(len(situation))
            item = situation % count
            parts.append(
                np.column_stack([items + item, places, sum(map(len, slots)) + width * item, 0 * item + width])
            )
            firsts.append(start + starts_of(np.bincount(situation, minlength=nodes * count)))
            amounts.append(_merged(own.offers.usage, own.slots, item).ravel())
            slots.append(own.slots.ravel())
            items += count
        self._first, self._end = (
            np.hstack([f[side].reshape(nodes, -1) for f in firsts]) for side in (np.s_[:-1], np.s_[1:])
        )
        self._values, self._options = np.concatenate([own.value for own in bids]), np.vstack(parts)
        self._amounts, self._slots = np.concatenate(amounts), np.concatenate(slots)

    def shared(self, prices: Floats, settings: Settings) -> Shared:
        """`prices` [node, row] are where the search begins."""
        from mdsl.kernels.compiled import allocation as kernel

        rows, counts = np.zeros((len(self._rows.unit), kernel.LAST + 1)), self._end - self._first
        rows[:, : kernel.PRICE] = np.array(
            [self._rows.unit, self._rows.money / self._rows.unit, self._rows.is_equation]
        ).T
        feasible = np.asarray(counts.all(axis=1))
        first, end = self._first[feasible], self._end[feasible]
        picks, missed = np.zeros(first.shape, np.int64), np.zeros(len(first))
        room = (
            np.zeros((counts.shape[1], 2), np.int64),
            np.zeros(2 * kernel.CORE + counts.sum(axis=1).max(), np.int64),
        )
        given = self._values, self._options, self._amounts, self._slots, rows
        run(
            kernel.allocate,
            True,
            first,
            end,
            prices[feasible],
            *given,
            *room,
            np.zeros(kernel.CORE),
            picks,
            missed,
        )
        weights, beyond = np.zeros(len(self._values)), np.zeros(len(rows))
        weights[picks] = 1.0
        for place, node in enumerate(np.flatnonzero(feasible).tolist()):
            if missed[place] or self._may_mix:
                every = runs(first[place], end[place] - first[place])
                if (found := self._solved(every, picks[place], bool(missed[place]), settings)) is not None:
                    weights[every] = found
                elif missed[place]:
                    _, row, amount = self._entries(picks[place])
                    sums = np.bincount(row, amount, len(rows))
                    feasible[node], beyond = (
                        False,
                        np.maximum(beyond, np.where(self._rows.is_equation, np.abs(sums), sums)),
                    )
        return Shared(np.split(weights, self._ends[1:-1]), feasible, beyond)

    @cached_property
    def _may_mix(self) -> bool:
        batches = ((own.level, own.level.batch) for own in self._bids if own.level.has_variables)
        continuous = (
            (~b.integer & (np.arange(b.width) < own.stage.width))[b.columns[b.rows >= own.own_rows]]
            for own, b in batches
        )
        return any(own.any() for own in continuous)

    @cached_property
    def _modes(self) -> Ints:
        """[offer] equal for those of one situation that may be mixed."""
        found = []
        for own, start in zip(self._bids, self._ends, strict=False):
            offers, whole = own.offers, own.level.stage.layout.integer
            found.append(
                start
                + distinct(len(own.value), [offers.situation, offers.combination, offers.x[:, whole].T])[1]
            )
        return np.concatenate(found)

    def _entries(self, offers: Ints) -> tuple[Ints, Ints, Floats]:
        """For each slot of some offers: the offer's place among them, the row and the amount."""
        _, amounts, slots, width = self._options[offers].T
        return (
            np.arange(len(offers)).repeat(width),
            self._slots[runs(slots, width)],
            self._amounts[runs(amounts, width)],
        )

    def _solved(self, every: Ints, picks: Ints, is_missed: bool, settings: Settings) -> Floats | None:
        """The weights of `every` offer of a node: in the modes of the picks, or if need be in any."""
        item = self._options[every, 0]
        gains = self._values[every] - self._values[picks][item]
        is_near = self._modes[every] == self._modes[picks][item]
        if not is_missed and not (gains[is_near] > 0).any():
            return None
        for allowed in [is_near, np.ones_like(is_near)][: 1 + is_missed]:
            builder, offers, is_search = Builder(), every[allowed], allowed is not is_near
            weights = builder.columns(np.ones(len(offers), np.bool_), str, 0.0, 1.0)
            builder.gain(weights, gains[allowed] / self._rows.money)
            builder.put(
                builder.rows(np.ones(len(picks), np.bool_), str, 1.0, 1.0)[item[allowed]], weights, 1.0
            )
            place, row, amount = self._entries(offers)
            lower = np.where(self._rows.is_equation, 0.0, -np.inf)
            rows = builder.rows(np.bincount(row, minlength=len(lower)) > 0, str, lower, 0.0)
            builder.put(rows[row], weights[place], amount / self._rows.unit[row])
            modes, mode = np.unique(self._modes[offers], return_inverse=True)
            if is_search:
                ties = builder.rows(every_mode := np.ones(len(modes), np.bool_), str, 0.0, 0.0)
                builder.put(ties, builder.columns(every_mode, str, 0.0, 1.0, integer=True), -1.0)
                builder.put(ties[mode], weights, 1.0)
            solver = ProgramSolver(
                replace(settings, gap=1e-3), backend(settings.solver, "small_mip" if is_search else "lp")
            )
            if (x := solver.finished(builder.program()).x) is not None:
                found = np.zeros(len(every))
                found[allowed] = x[weights].clip(0) * (np.bincount(mode, x[weights]) > 0.5)[mode]
                return np.asarray(found / np.bincount(item, found)[item])
        return None


def _merged(usage: Floats, slots: Ints, item: Ints) -> Floats:
    """Where an item has one row in several slots, the first takes all."""
    ranked = np.sort(slots, axis=1)
    if not (ranked[:, 1:] == ranked[:, :-1]).any():
        return usage
    found = np.zeros(usage.shape)
    np.add.at(
        found,
        (np.arange(len(item))[:, None], (slots[:, :, None] == slots[:, None]).argmax(axis=2)[item]),
        usage,
    )
    return found
