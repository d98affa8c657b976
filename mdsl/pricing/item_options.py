"""A family of items as a finite decision process: its options at each node, in each state of its grids."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from mdsl.errors import Unforeseen
from mdsl.ir.arrays import Floats, Ints, by_segment, starts_of
from mdsl.ir.nodes.units import Units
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
from mdsl.pricing.item_stages import Level, Offers
from mdsl.pricing.sweeps import swept_offers
from mdsl.runtime.clock import checkpoint
from mdsl.runtime.settings import Settings

_FEW_POINTS = 5  # of a slot's lever, beside those of the state
_FAR = 1e3  # times the span of a slot's grid, at a decision: an overflow may have no bound
_VISITED = 2e-3  # of an item's flow, that may lie beyond either end of the fine part of a grid


Edges: TypeAlias = tuple[Ints, Ints, Floats]  # the future, the child, and the probability times the discount


@dataclass(frozen=True, eq=False)
class Table:
    """The options of a level in each state of its grids, as `priced_stages` takes them."""

    twin: Ints  # [node] among those that differ
    slots: Ints  # [item, slot] the shared row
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

    @property
    def item(self) -> Ints:
        """[option]"""
        return self.owner.repeat(self.fans) % len(self.slots)

    def least(self, values: Floats) -> Floats:
        """From [option, k] to [situation, k], with -inf where there is no option."""
        return by_segment(
            np.minimum, values.T, np.arange(len(self.fans)).repeat(self.fans), len(self.fans), -np.inf
        ).T


class FamilyTables:
    """Lists are per stage. Stages that are alike share one table."""

    def __init__(self, levels: Sequence[Level], settings: Settings, ranges: Ranges, is_fine: bool) -> None:
        self.levels, self.family, self.ranges, self.is_fine = levels, levels[0].family, ranges, is_fine
        self.is_exact, self._settings = not any(own.has_variables for own in levels), settings.portable()
        blocks = [] if self.is_exact else [(own.number, own.stage.problems) for own in levels]
        self._units = Units.fitted(self.family.tree, blocks, settings.clock, shift=False)
        self._levers = list(map(Levers.of, levels))
        self._grids = [list(self._grids_of(*own)) for own in zip(levels, self._levers, strict=True)]
        keys = [(own.signature, *map(np.ndarray.tobytes, self._state_grids(own.number))) for own in levels]
        known = {key: self.table(own) for key, own in dict(zip(keys, levels, strict=True)).items()}
        self.tables = [known[key] for key in keys]
        futures = (own.stage.futures for own in levels)
        self.edges: list[Edges] = [
            (own.owner, below.twin[own.child], own.probability * own.discount)
            for own, below in zip(futures, self.tables[1:], strict=False)
        ]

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

    def states(self, stage: int) -> int:
        return count_of(self._state_grids(stage))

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

    def table(self, level: Level) -> Table:
        checkpoint()
        first, twin = level.alike()
        coordinates = states_of(self._state_grids(level.number), level.item[first])
        nodes, basis = first.repeat(coordinates.shape[1]), level.incoming
        pivots = (basis == 1) & (np.count_nonzero(basis, axis=0) == 1)
        states = coordinates.reshape(len(nodes), -1) @ (pivots & (pivots.cumsum(axis=1) == 1))
        offers, slots = self.offers(level, nodes, states), self._levers[level.number - 1].slots
        node, owner = nodes[offers.situation], level.weather[nodes] * len(level.slots) + level.item[nodes]
        by_variables = offers.usage[:, slots] - level.constants(node, offers.combination)[1][:, slots]
        starts = starts_of(np.bincount(offers.situation, minlength=len(nodes)))
        exits = self.around(level.number + 1, level.item[node], offers.future, offers.handed)
        arrays = (np.array(own, order="C") for own in (starts, owner, offers.reward, offers.usage, *exits))
        return Table(twin, level.slots, np.hstack([offers.handed, by_variables]), *arrays)

    def around(self, stage: int, item: Ints, place: Ints, coordinates: Floats) -> tuple[Ints, Floats]:
        """[k, corner] the points around states of a stage, in an array [place, state]; and their weights."""
        corners, mix = corners_of(self._state_grids(stage), item, coordinates)
        return corners + self.states(stage) * place[:, None], mix

    def refined(self, flows: Sequence[Floats]) -> Ranges:
        """Around where the `flows` [option] of each stage go."""
        visits, points, sums = dict[str, list[Floats]](), {}, dict[Table, Floats]()
        for table, flow in zip(self.tables, flows, strict=True):
            sums[table] = sums.get(table, 0.0) + flow
        for table, depth in {table: depth for depth, table in enumerate(self.tables)}.items():
            for k, name in enumerate(self._levers[depth].names):
                own = np.array([table.item, table.pulled[:, k], sums[table]])
                visits.setdefault(name, []).append(own[:, sums[table] > 0])
                points[name] = self._grids[depth][k].shape[1]
        ends = {name: _visited(np.hstack(own), len(self.family.labels)) for name, own in visits.items()}
        return {name: narrowed(self.ranges[name], own, points[name]) for name, own in ends.items()}


def between(values: Floats, corners: Ints, mix: Floats) -> Floats:
    """[k, ...] from `values` [place, state, ...] and what `around` gives."""
    flat = values.reshape(values.shape[0] * values.shape[1], *values.shape[2:])
    return np.asarray(np.einsum("kc...,kc->k...", flat[corners], mix))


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
