"""The values of a family's items under prices, by backward induction, and how much of each row they use."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mdsl.errors import Unforeseen
from mdsl.ir.arrays import Floats, Ints, starts_of
from mdsl.ir.nodes.tree import Block
from mdsl.ir.nodes.units import Units
from mdsl.kernels.compiled.loading import run
from mdsl.pricing.grids import (
    Levers,
    Ranges,
    corners_of,
    count_of,
    grid_of,
    narrowed,
    points_for,
    states_of,
)
from mdsl.pricing.levels import Level, Offers
from mdsl.pricing.sweeps import swept_offers
from mdsl.runtime.clock import checkpoint
from mdsl.runtime.settings import Settings

_DEAD = -1e3  # the value of a situation with no option, in the most that an item can earn
_FEW_POINTS = 5  # of a slot's lever, beside those of the state
_FAR = 1e3  # times the span of a slot's grid, at a decision: an overflow may have no bound
_VISITED = 2e-3  # of an item's flow, that may lie beyond either end of the fine part of a grid


@dataclass(frozen=True, eq=False)
class Table:
    """The options of a level in each state of its grid, as `priced_stages` takes them."""

    twin: Ints  # [node] among those that differ
    pulled: Floats  # [option, lever]
    starts: Ints
    owner: Ints  # [situation] its weather times the items, plus its item
    reward: Floats
    usage: Floats
    exits: Ints
    mix: Floats

    @property
    def arrays(self) -> tuple[Any, ...]:
        return self.starts, self.owner, self.reward, self.usage, self.exits, self.mix

    @cached_property
    def fans(self) -> Ints:
        return np.diff(self.starts)


@dataclass(frozen=True)
class Valued:
    """One level under prices."""

    charges: Floats  # [owner, slot]
    worth: Floats  # [future, state]
    value: Floats  # [node that differs, state]


class ItemValues:
    """A family with its grids."""

    def __init__(self, levels: Sequence[Level], settings: Settings, ranges: Ranges, is_fine: bool) -> None:
        self.levels, self.family, self._settings, self.is_fine = (
            levels,
            levels[0].family,
            settings.portable(),
            is_fine,
        )
        self.is_exact = not any(level.has_variables for level in levels)
        self.ranges = ranges
        blocks = [] if self.is_exact else [(own.number, own.stage.problems) for own in levels]
        self._units = Units.fitted(self.family.tree, blocks, settings.clock, shift=False)
        self._levers = [
            Levers.of(own) if own.has_variables else Levers([], np.zeros(0), own.item[:0]) for own in levels
        ]
        self._grids = [list(self._grids_of(*own)) for own in zip(levels, self._levers, strict=True)]
        known: dict[Hashable, Table] = {}
        self.tables = []
        for level in levels:
            if (
                key := (level.signature, *map(np.ndarray.tobytes, self._state_grids(level.number)))
            ) not in known:
                known[key] = self._table(level)
            self.tables.append(known[key])
        largest = max(np.abs(own.reward).max(initial=0) for own in known.values())
        self.dead = _DEAD * len(levels) * float(largest or 1.0)
        self._edges = [self._edges_of(*own) for own in zip(levels, self.tables[1:], strict=False)]

    def _grids_of(self, level: Level, levers: Levers) -> Iterator[Floats]:
        coordinates = len(level.onward)
        for k, name in enumerate(levers.names):
            weights = levers.weights[:, k]
            read = np.flatnonzero(np.any(weights[:, : level.stage.width], axis=0))
            is_whole = len(read) and level.batch.integer[read].all() and (weights == weights.round()).all()
            points = (
                points_for(coordinates, self.is_fine) if k < coordinates or not coordinates else _FEW_POINTS
            )
            yield grid_of(self.ranges[name], points, bool(is_whole))

    def _state_grids(self, stage: int) -> list[Floats]:
        """Of the state that a stage is handed."""
        return self._grids[stage - 2][: len(self.levels[stage - 2].onward)] if stage > 1 else []

    def offers(self, level: Level, nodes: Ints, states: Floats, is_decision: bool = False) -> Offers:
        """`states` is [situation, earlier variable]."""
        if not level.has_variables:
            return level.plain_offers(nodes)
        grids = self._grids[level.number - 1][:]
        for k in range(len(level.onward), len(grids)) if is_decision else ():
            grids[k] = np.hstack(
                [grids[k], grids[k][:, [0, -1]] + [-_FAR, _FAR] * np.ptp(grids[k], 1, keepdims=True)]
            )
        names = dict(zip(self._levers[level.number - 1].names, grids, strict=True))
        if not set(own := Levers.of(level).names) <= names.keys():
            raise Unforeseen
        return swept_offers(level, nodes, states, [names[name] for name in own], self._units, self._settings)

    def _table(self, level: Level) -> Table:
        checkpoint()
        first, twin = level.alike()
        coordinates = states_of(self._state_grids(level.number), level.item[first])
        nodes, basis = first.repeat(coordinates.shape[1]), level.incoming
        pivots = (basis == 1) & (np.count_nonzero(basis, axis=0) == 1)
        states = coordinates.reshape(len(nodes), -1) @ (pivots & (pivots.cumsum(axis=1) == 1))
        offers = self.offers(level, nodes, states)
        exits, mix = self._exits(level, level.item[nodes][offers.situation], offers.future, offers.handed)
        slots = self._levers[level.number - 1].slots
        constants = (
            level.constants(nodes[offers.situation], offers.combination)[1] if len(slots) else offers.usage
        )
        owner = level.weather[nodes] * len(self.family.labels) + level.item[nodes]
        arrays = (
            starts_of(np.bincount(offers.situation, minlength=len(nodes))),
            owner,
            offers.reward,
            offers.usage,
        )
        pulled = np.hstack([offers.handed, offers.usage[:, slots] - constants[:, slots]])
        return Table(twin, pulled, *(np.array(own, order="C") for own in (*arrays, exits, mix)))

    def _exits(self, level: Level, item: Ints, future: Ints, handed: Floats) -> tuple[Ints, Floats]:
        grids = self._state_grids(level.number + 1)
        corners, mix = corners_of(grids, item, handed)
        return corners + count_of(grids) * future[:, None], mix

    @staticmethod
    def _edges_of(level: Level, below: Table) -> tuple[Ints, Ints, Floats]:
        futures = level.stage.futures
        return futures.owner, below.twin[futures.child], futures.probability * futures.discount

    def _worth(self, level: Level, edges: tuple[Ints, Ints, Floats] | None, below: Floats) -> Floats:
        from mdsl.kernels.compiled.priced_stages import carry

        worth = np.zeros((level.stage.futures.size, count_of(self._state_grids(level.number + 1))))
        if edges is not None:
            run(carry, True, edges[1], edges[0], edges[2], below, worth)
        return worth

    def _valued(self, level: Level, table: Table, worth: Floats, prices: Floats, heat: float) -> Valued:
        from mdsl.kernels.compiled.priced_stages import step_back

        own = prices[level.number - 1]
        charges = own.take(level.slots, axis=1).reshape(len(own) * len(level.slots), -1)
        value, scores = np.empty(len(table.owner)), np.empty(table.fans.max(initial=0))
        run(step_back, True, *table.arrays, charges, worth.ravel(), heat, self.dead, scores, value)
        return Valued(charges, worth, value.reshape(table.twin.max() + 1, -1))

    def backward(self, prices: Floats, heat: float = 0.0) -> list[Valued]:
        """`prices` is [stage, weather, row]."""
        found, below = [], np.zeros((0, 0))
        for level, table, edges in zip(
            self.levels[::-1], self.tables[::-1], [None, *self._edges[::-1]], strict=True
        ):
            found.append(self._valued(level, table, self._worth(level, edges, below), prices, heat))
            below = found[-1].value
        return found[::-1]

    def forward(
        self, valued: Sequence[Valued], heat: float, used: Floats, flows: dict[Table, Floats] | None = None
    ) -> None:
        """Add the discounted means to `used`, which is shaped as prices, and to any `flows` by option."""
        from mdsl.kernels.compiled.priced_stages import carry, step_on

        arriving = np.ones(valued[0].value.shape)
        for depth, (level, table, own) in enumerate(zip(self.levels, self.tables, valued, strict=True)):
            by_slot, leaving = np.zeros(own.charges.shape), np.zeros(own.worth.shape)
            flow = np.zeros(0) if flows is None else flows.setdefault(table, np.zeros(len(table.reward)))
            given = own.charges, own.worth.ravel(), heat, own.value.ravel(), arriving.ravel()
            run(step_on, True, *table.arrays, *given, by_slot, leaving.ravel(), flow)
            for sums, amounts in zip(used[depth], by_slot.reshape(used.shape[1], -1), strict=True):
                sums += np.bincount(level.slots.ravel(), amounts, len(sums))
            if depth < len(self._edges):
                arriving = np.zeros(valued[depth + 1].value.shape)
                run(carry, True, *self._edges[depth], leaving, arriving)

    def refined(self, prices: Floats, heat: float) -> Ranges:
        """Around what the items do under these prices."""
        flows, items = dict[Table, Floats](), len(self.family.labels)
        self.forward(self.backward(prices, heat), heat, np.zeros(prices.shape), flows)
        visits: dict[str, list[Floats]] = {}
        points = {}
        for table, depth in {table: depth for depth, table in enumerate(self.tables)}.items():
            taken, item = flows[table] > 0, table.owner.repeat(table.fans) % items
            for k, name in enumerate(self._levers[depth].names):
                visits.setdefault(name, []).append(
                    np.array([item, table.pulled[:, k], flows[table]])[:, taken]
                )
                points[name] = self._grids[depth][k].shape[1]
        return {
            name: narrowed(self.ranges[name], _visited(np.hstack(own), items), points[name])
            for name, own in visits.items()
        }

    def at_state(self, level: Level, valued: Valued, nodes: Ints, states: Floats) -> Floats:
        """[situation] the value at nodes of the graph."""
        corners, mix = corners_of(
            self._state_grids(level.number), level.item[nodes], states @ level.incoming.T
        )
        return np.asarray(
            (valued.value[self.tables[level.number - 1].twin[nodes, None], corners] * mix).sum(axis=1)
        )

    def ahead(self, level: Level, worth: Floats, item: Ints, future: Ints, handed: Floats) -> Floats:
        """[offer] the worth of what it hands on."""
        exits, mix = self._exits(level, item, future, handed)
        return np.asarray((worth.ravel()[exits] * mix).sum(axis=1))

    def off_graph(self, block: Block, prices: Floats, valued: Sequence[Valued]) -> tuple[Level, Floats]:
        """The level of any nodes, and its `worth`. What they lead to is valued until it joins the graph."""
        chain, places = [self.levels[block.stage - 1].elsewhere(block)], []
        while (children := chain[-1].stage.children) is not None:
            if children.stage > len(self.levels):
                raise Unforeseen
            places.append((known := self.levels[children.stage - 1]).find(children))
            if (places[-1] >= 0).all():
                break
            chain.append(known.elsewhere(children.take(np.flatnonzero(places[-1] < 0))))
        new = np.zeros((0, 1))
        for depth, level in reversed(list(enumerate(chain))):
            edges, below = None, new
            if depth < len(places):
                futures, place = level.stage.futures, places[depth]
                below = valued[level.number].value[self.tables[level.number].twin[place]]
                below[place < 0] = new
                edges = futures.owner, futures.child, futures.probability * futures.discount
            worth = self._worth(level, edges, below)
            if depth:
                new = self._valued(level, table := self._table(level), worth, prices, 0.0).value[table.twin]
        return chain[0], worth


def _visited(visits: Floats, items: int) -> Floats:
    """[item, 2] the ends of nearly all its flow."""
    item, pulled, flow = visits
    order, owner = np.lexsort((pulled, item)), item.astype(np.int64)
    share = np.cumsum((flow / np.bincount(owner, flow)[owner])[order])
    present = np.unique(owner)
    found = np.full((items, 2), np.nan)
    found[present] = pulled[order][
        np.searchsorted(share, np.arange(len(present))[:, None] + [_VISITED, 1 - _VISITED])
    ]
    return found
