"""Deciding at nodes of the whole model, by the values that its items have under some prices."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Sequence
from copy import copy
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mdsl.compiler.items.slicing import ITEM, Family
from mdsl.core.expressions import HIDDEN, Slot
from mdsl.errors import Unforeseen
from mdsl.evaluation.formulas.affine import Affine, as_affine
from mdsl.evaluation.formulas.store import Store, entries_of, given_lets, held_at, scattered, store_of
from mdsl.evaluation.hidden.beliefs import BeliefTree
from mdsl.ir.arrays import Bools, Floats, Ints, distinct, place_of
from mdsl.ir.nodes.problems import Layout, Names
from mdsl.ir.nodes.tree import FIXED, Block, under_fixed, variable_of
from mdsl.pricing.fleet import Fleet
from mdsl.pricing.grids import first_ranges
from mdsl.pricing.item_options import FamilyTables, between
from mdsl.pricing.item_stages import Level, Offers
from mdsl.pricing.row_sizes import shared_rows
from mdsl.pricing.sharing import Bids, Market, SharedRows
from mdsl.pricing.values import ItemValues
from mdsl.runtime.settings import Settings


class Belief(NamedTuple):
    """In a block of the whole: for a family with hidden draws, [item, node] the future that led here."""

    family: int


@dataclass(frozen=True)
class Planned:
    """At some nodes. Rewards and values are to be maximised."""

    chosen: Floats  # [choice, node]
    x: Floats  # [node, column]
    reward: Floats  # [node] with hidden draws, its mean
    ahead: Floats  # [node] the items' worth of what they hand on
    standing: Floats  # [node] their values before they must share
    feasible: Bools
    missed: Floats  # [row] as in `Shared`
    beliefs: dict[Belief, Ints]  # for the children
    nodes: list[tuple[Level, Ints]]  # of each family, [node, item]


@dataclass(frozen=True)
class _Placed:
    """The items of a family at some nodes of the whole. Arrays are by situation, as in `Bids`."""

    values: ItemValues
    level: Level
    worth: Floats  # [future, state]
    reserves: Floats  # [future, state, guard]
    nodes: Ints
    states: Floats
    standing: Floats

    def exits(self, offers: Offers) -> tuple[Ints, Floats]:
        item = self.level.item[self.nodes[offers.situation]]
        return self.values.process.around(self.level.number + 1, item, offers.future, offers.handed)

    def bids(self) -> Bids:
        offers = self.values.process.offers(self.level, self.nodes, self.states, is_decision=True)
        exits, slots = self.exits(offers), self.values.tables[self.level.number - 1].slots
        offers = replace(offers, usage=np.hstack([offers.usage, between(self.reserves, *exits)]))
        return Bids(self.level, slots, offers, offers.reward + between(self.worth, *exits))


class Planner:
    """Under prices a shared stock picks its own demand, and so would hold nothing for a bad week.

    So its values are smoothed by a `caution`, which rewards the states that leave it many options.
    """

    def __init__(
        self, fleet: Fleet, values: Sequence[ItemValues], prices: Floats, rows: SharedRows, caution: float
    ) -> None:
        self.fleet, self.values, self.prices, self.rows, self.caution = fleet, values, prices, rows, caution
        self.valued = [
            own.backward(prices, caution * rows.money * fleet.is_stock(own.levels)) for own in values
        ]
        self._is_shortsighted = False

    @staticmethod
    def unpriced(fleet: Fleet, settings: Settings) -> Planner:
        processes = (FamilyTables(own, settings, first_ranges(own), is_fine=False) for own in fleet.graphs)
        values = [ItemValues(own, np.zeros(0, np.int64), fleet.sharers) for own in processes]
        rows = shared_rows(fleet, values)
        return Planner(
            fleet, values, np.zeros((*fleet.weathers.weight.shape, len(rows.unit))), rows, 0.0
        ).shortsighted()

    def shortsighted(self) -> Planner:
        """On the same graphs, but with no regard for later stages."""
        found = copy(self)
        found.prices, found._is_shortsighted = 0 * self.prices, True
        return found

    def plan(
        self, block: Block, earlier: Callable[[Ints], Floats], settings: Settings, is_given: bool
    ) -> Planned:
        """`earlier` gives [node, id] the values of earlier variables. Lets may differ if it `is_given`."""
        tree, size = self.fleet.whole, block.size
        store, layout = store_of(tree, block.stage, block.data), tree.layout(block.stage)
        places = [
            self._placed(k, store, size, earlier, block.data.get(Belief(k)), is_given)
            for k in range(len(self.values))
        ]
        if FIXED in block.data:
            places = [_held(own, layout, block.data[FIXED]) for own in places]
        if self._is_shortsighted:
            places = [replace(own, worth=0 * own.worth, reserves=0 * own.reserves) for own in places]
        bids, rest = [own.bids() for own in places], next(own for own in places if own.level.family.is_rest)
        prices = self.prices[block.stage - 1, rest.level.weather[rest.nodes]]
        shared = Market(bids, size, self.rows).shared(prices, settings)
        chosen, x = np.zeros((size, len(layout.choices))), np.zeros((size, len(layout.columns)))
        figures, beliefs = np.zeros((3, size)), dict[Belief, Ints]()
        for k, (own, bid, weights) in enumerate(zip(places, bids, shared.weights, strict=True)):
            taken, names = _mixed(bid.offers, weights, len(own.nodes)), own.level.stage.layout
            figures += np.reshape(
                [taken.reward, between(own.worth, *own.exits(taken)), own.standing], (3, size, -1)
            ).sum(axis=2)
            for entries, part in _shared_entries(own.level, layout.choices, names.choices):
                chosen[:, entries] = names.combinations[taken.combination, part].reshape(size, *entries.shape)
            for entries, part in _shared_entries(own.level, layout.columns, names.columns):
                x[:, entries] = taken.x[:, part].reshape(size, *entries.shape)
            if own.level.family.tree.has_hidden:
                beliefs[Belief(k)] = taken.future.reshape(size, -1).T
        x, nodes = (
            np.where(layout.integer, x.round(), x) + 0.0,
            [(k.level, k.nodes.reshape(size, -1)) for k in places],
        )
        return Planned(
            chosen.T, x, figures[0], figures[1], figures[2], shared.feasible, shared.missed, beliefs, nodes
        )

    def _placed(
        self,
        family: int,
        store: Store,
        size: int,
        earlier: Callable[[Ints], Floats],
        came_from: Ints | None,
        is_given: bool,
    ) -> _Placed:
        values, valued, depth = self.values[family], self.valued[family], store.stage - 1
        if depth >= len(values.levels):
            raise Unforeseen
        level, table = values.levels[depth], values.tables[depth]
        block, states = _seen_by(values.family, store, size), _states(level, store, size, earlier)
        block = _with_given_lets(block, values.family, store) if is_given else block
        nodes = level.find(block)
        if came_from is not None and (nodes >= 0).all():
            nodes = _child(
                values.levels[depth - 1],
                level,
                np.broadcast_to(came_from, (len(came_from), size)).T.ravel(),
                nodes,
                block,
            )
        if (nodes >= 0).all():
            around = values.process.around(
                store.stage, level.item[nodes], table.twin[nodes], states @ level.incoming.T
            )
            ahead, standing = (
                (level, valued[depth].worth, values.reserves.after[depth]),
                between(valued[depth].value, *around),
            )
        elif values.family.tree.has_hidden:
            raise Unforeseen
        else:
            first, nodes = distinct(block.size, list(block.data.values()))
            ahead, standing = (
                values.off_graph(block.take(first), self.prices, valued),
                np.full(block.size, np.nan),
            )
        return _Placed(values, *ahead, nodes, states, standing)

    def posteriors(self, planned: Planned, stage: int) -> Floats:
        """[figure, node] as a `BeliefTree` of the whole model would show them."""
        whole, size = self.fleet.whole.beliefs, len(planned.reward)
        assert whole is not None
        posterior, first = whole.views[stage - 1][2], 0
        found = np.full((len(posterior.entry), size), np.nan)
        for slot in whole.truth.hidden_slots[stage - 1]:
            count = len(whole.definition(slot).index.domain.entries)
            rows = np.flatnonzero((posterior.entry >= first) & (posterior.entry < first + count)).reshape(
                count, -1
            )
            for level, nodes in planned.nodes:
                if isinstance(tree := level.family.tree, BeliefTree) and slot in tree.kept[stage - 1]:
                    worlds = tree.worlds(level.stage.block)
                    held = worlds.block.data[held_at(tree, stage)[slot]]
                    truth = entries_of(held, tree.definition(slot).index.domain)[:, 0].T[:, :, None]
                    wanted = posterior.value[rows[0]]
                    means = worlds.mean(np.where(np.isnan(wanted), truth, truth == wanted)).round(12)
                    found[rows[level.family.entries[slot[1] - 1][slot[0]]]] = np.moveaxis(
                        means[nodes % len(means)], 0, -1
                    )
            first += count
        return found


def _mixed(offers: Offers, weights: Floats, situations: int) -> Offers:
    """One for each situation. Those that are mixed have the same combination, and so the same future."""
    offers, weights, found = offers.take(np.flatnonzero(weights)), weights[weights > 0], []
    for own in vars(offers).values():
        found.append(np.zeros((situations, *own.shape[1:]), own.dtype))
        if own.dtype.kind == "f":
            np.add.at(found[-1], offers.situation, (own.T * weights).T)
        else:
            found[-1][offers.situation] = own
    return replace(Offers(*found), situation=np.arange(situations))


def _shared_entries(level: Level, whole: Names, own: Names) -> Iterator[tuple[Ints, slice]]:
    """For each name on an axis of both layouts: [item, entry] its places in the whole, and its own."""
    for group, (start, end) in zip(own.groups, pairwise(own.starts), strict=True):
        if group.name in whole.start_of:
            yield (
                whole.start_of[group.name] + level.family.entries[level.number - 1][group.name],
                slice(start, end),
            )


def _held(placed: _Placed, whole: Layout, fixed: Floats) -> _Placed:
    """With a node for each situation, which keeps to what the whole has as `FIXED`."""
    level, nodes = placed.level, placed.nodes
    stage, size = level.stage, len(nodes) // len(level.family.labels)
    own, parts = stage.layout, []
    for names, known, values in zip(
        (whole.choices, whole.columns),
        (own.choices, own.columns),
        np.split(fixed, [len(whole.choices)]),
        strict=True,
    ):
        parts.append(np.full((len(known), len(nodes)), np.nan))
        for entries, part in _shared_entries(level, names, known):
            parts[-1][part] = _by_situation(values, entries, size)
    block = stage.block.take(nodes)
    problems = under_fixed(
        own, Block(block.stage, block.size, {FIXED: np.vstack(parts)}), stage.problems.take(nodes)
    )
    futures, alive = (
        replace(stage.futures, of_pair=stage.futures.of_pair[nodes]),
        stage.alive[nodes] & problems.allowed,
    )
    stage = replace(stage, block=block, problems=problems, futures=futures, alive=alive)
    return replace(placed, level=replace(level, stage=stage), nodes=np.arange(len(nodes)))


def _by_situation(values: Floats, entries: Ints, size: int) -> Floats:
    """From [entry of the whole, node or 1] to [entry of an item, situation]."""
    return (
        np.broadcast_to(values[entries], (*entries.shape, size))
        .transpose(1, 2, 0)
        .reshape(entries.shape[1], -1)
    )


def _seen_by(family: Family, store: Store, size: int) -> Block:
    """The items' nodes, but for what is hidden."""
    data: dict[Hashable, NDArray[Any]] = {}
    for slot, key in held_at(family.tree, store.stage).items():
        if slot[0] == ITEM:
            data[key] = np.tile(np.arange(float(len(family.labels))), size)[None]
        elif not (own := family.tree.definition(slot)).flags & HIDDEN:
            values = _by_situation(_values(store, slot), family.entries[slot[1] - 1][slot[0]], size)
            data[key] = scattered(values[:, None], own.index.domain)
    return Block(store.stage, size * len(family.labels), data)


def _with_given_lets(block: Block, family: Family, store: Store) -> Block:
    """The lets that the whole holds, and that the items would work out for themselves."""
    lets = [own for own in family.tree.phases[store.stage - 1].derived if not own.flags & HIDDEN]
    slots = {(own.name, store.stage): own for own in lets if (own.name, store.stage) in store.values}
    if not (
        slots := {slot: own for slot, own in slots.items() if slot not in family.tree.kept[store.stage - 1]}
    ):
        return block
    data: dict[Hashable, NDArray[Any]] = {
        key: block.data.get(key, np.full((1, 1), np.nan))
        for key in held_at(family.tree, store.stage).values()
    }
    items, size = store_of(family.tree, store.stage, data), block.size // len(family.labels)
    for slot, let in slots.items():
        values = _by_situation(_values(store, slot), family.entries[store.stage - 1][slot[0]], size)
        items.values[slot] = scattered(values[:, None], let.index.domain)
    with np.errstate(all="ignore"):
        return replace(block, data={**block.data, **given_lets(items, data, slots)})


def _values(store: Store, slot: Slot, earlier: Callable[[Ints], Floats] | None = None) -> Floats:
    """[entry, node or 1]"""
    with np.errstate(all="ignore"):
        value, domain = store.get(slot), store.model.definition(slot).index.domain
    found = entries_of(as_affine(value).offset, domain)[:, 0]
    for terms in value.terms if isinstance(value, Affine) and earlier else ():
        for ids, weights in zip(
            terms.ids,
            np.broadcast_to(terms.coefficients, (len(terms.ids), *terms.coefficients.shape[1:])),
            strict=True,
        ):
            own = entries_of(ids, domain)[:, 0, 0].astype(np.int64)
            known = np.zeros((len(own), len(earlier(own[:0]))))  # type: ignore[misc]
            known[own >= 0] = earlier(own[own >= 0]).T  # type: ignore[misc]
            found = found + entries_of(weights, domain)[:, 0] * known
    return found


def _states(level: Level, store: Store, size: int, earlier: Callable[[Ints], Floats]) -> Floats:
    """[situation, earlier variable]"""
    family, known = level.family, dict[Slot, Floats]()
    found = np.zeros((len(level.stage.state), size * len(family.labels)))
    for row, variable in zip(found, level.stage.state.tolist(), strict=True):
        stage, column = variable_of(family.tree, variable)
        names = family.tree.layout(stage).columns
        if (slot := (name := names.group(column).name, stage)) not in known:
            known[slot] = _by_situation(_values(store, slot, earlier), family.entries[stage - 1][name], size)
        row[:] = known[slot][column - names.start_of[name]]
    return found.T


def _child(above: Level, level: Level, future: Ints, asked: Ints, seen: Block) -> Ints:
    """[situation] the child of a future that has seen the same as the node `asked`, or -1."""
    block, futures = level.stage.block, above.stage.futures
    sight = distinct(block.size, [block.data[key] for key in seen.data])[1]
    edge = place_of(futures.owner * block.size + sight[futures.child], future * block.size + sight[asked])
    return np.where((edge >= 0) & (asked >= 0), futures.child[edge], -1)
