"""Deciding at nodes of the whole model, by the values that its items have under some prices."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mdsl.compiler.items.slicing import ITEM, Family
from mdsl.core.expressions import HIDDEN, Slot
from mdsl.errors import Unforeseen
from mdsl.evaluation.formulas.affine import Affine, as_affine
from mdsl.evaluation.formulas.store import Store, entries_of, held_at, scattered, store_of
from mdsl.evaluation.hidden.beliefs import BeliefTree
from mdsl.ir.arrays import Bools, Floats, Ints, distinct
from mdsl.ir.nodes.problems import Names
from mdsl.ir.nodes.tree import Block, variable_of
from mdsl.pricing.fleet import Fleet
from mdsl.pricing.levels import Level
from mdsl.pricing.sharing import Bids, Market, SharedRows
from mdsl.pricing.values import ItemValues, Valued
from mdsl.runtime.settings import Settings


class Belief(NamedTuple):
    """In a block of the whole: for a family with hidden draws, [item, node] the future that led here."""

    family: int


class Root(NamedTuple):
    chosen: Floats  # [choice]
    x: Floats  # [column]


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

    level: Level
    worth: Floats
    nodes: Ints
    states: Floats
    standing: Floats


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

    def plan(
        self, block: Block, earlier: Callable[[Ints], Floats], settings: Settings, root: Root | None
    ) -> Planned:
        """`earlier` gives [node, id] the values of earlier variables. A `root` is the decision of stage 1."""
        tree, size = self.fleet.whole, block.size
        store, layout = store_of(tree, block.stage, block.data), tree.layout(block.stage)
        places, bids = [], []
        for k, (values, valued) in enumerate(zip(self.values, self.valued, strict=True)):
            places.append(
                own := self._placed(values, valued, store, size, earlier, block.data.get(Belief(k)))
            )
            level = (
                own.level
                if root is None or block.stage > 1
                else _held(own.level, layout.choices, layout.columns, root)
            )
            offers = values.offers(level, own.nodes, own.states, is_decision=True)
            ahead = values.ahead(
                level, own.worth, level.item[own.nodes][offers.situation], offers.future, offers.handed
            )
            bids.append(Bids(level, offers, offers.reward + ahead))
        rest = next(own for own in places if own.level.family.is_rest)
        prices = self.prices[block.stage - 1, rest.level.weather[rest.nodes]]
        shared = Market(bids, size, self.rows).shared(prices, settings)
        chosen, x = np.zeros((size, len(layout.choices))), np.zeros((size, len(layout.columns)))
        figures, beliefs = np.zeros((3, size)), dict[Belief, Ints]()
        for k, (values, own, bid, weights) in enumerate(
            zip(self.values, places, bids, shared.weights, strict=True)
        ):
            level, offers, count = own.level, bid.offers.take(np.flatnonzero(weights)), len(own.nodes)
            combination, future = np.zeros((2, count), np.int64)
            combination[offers.situation], future[offers.situation] = offers.combination, offers.future
            sums = np.zeros((count, 1 + level.stage.width + len(level.onward)))
            np.add.at(
                sums,
                offers.situation,
                np.column_stack([offers.reward, offers.x, offers.handed]) * weights[weights > 0, None],
            )
            reward, mixed, handed = np.hsplit(sums, [1, 1 + level.stage.width])
            ahead = values.ahead(level, own.worth, level.item[own.nodes], future, handed)
            figures += np.reshape([reward[:, 0], ahead, own.standing], (3, size, -1)).sum(axis=2)
            names = level.stage.layout
            for whole, axis, found, local in (
                (layout.choices, names.choices, chosen, names.combinations[combination]),
                (layout.columns, names.columns, x, np.where(names.integer, mixed.round(), mixed)),
            ):
                for entries, part in _shared_entries(level, whole, axis):
                    found[:, entries] = local[:, part].reshape(size, *entries.shape)
            if values.family.tree.has_hidden:
                beliefs[Belief(k)] = future.reshape(size, -1).T
        nodes = [(own.level, own.nodes.reshape(size, -1)) for own in places]
        return Planned(chosen.T, x + 0.0, *figures, shared.feasible, shared.missed, beliefs, nodes)  # type: ignore[call-arg]

    def _placed(
        self,
        values: ItemValues,
        valued: Sequence[Valued],
        store: Store,
        size: int,
        earlier: Callable[[Ints], Floats],
        came_from: Ints | None,
    ) -> _Placed:
        if store.stage > len(values.levels):
            raise Unforeseen
        level, own = values.levels[store.stage - 1], valued[store.stage - 1]
        block, states = _seen_by(values.family, store, size), _states(level, store, size, earlier)
        if came_from is None:
            nodes = level.find(block)
        else:
            nodes = _child(values.levels[store.stage - 2], level, came_from.T.ravel(), block)
        if (nodes >= 0).all():
            return _Placed(level, own.worth, nodes, states, values.at_state(level, own, nodes, states))
        if values.family.tree.has_hidden:
            raise Unforeseen
        first, nodes = distinct(block.size, list(block.data.values()))
        return _Placed(
            *values.off_graph(block.take(first), self.prices, valued),
            nodes,
            states,
            np.full(block.size, np.nan),
        )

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


def _shared_entries(level: Level, whole: Names, own: Names) -> Iterator[tuple[Ints, slice]]:
    """For each name on an axis of both layouts: [item, entry] its places in the whole, and its own."""
    for group, (start, end) in zip(own.groups, pairwise(own.starts), strict=True):
        if group.name in whole.start_of:
            yield (
                whole.start_of[group.name] + level.family.entries[level.number - 1][group.name],
                slice(start, end),
            )


def _held(level: Level, choices: Names, columns: Names, root: Root) -> Level:
    stage, layout = level.stage, level.stage.layout
    alive, x = stage.alive.copy(), np.full((len(level.item), 1, stage.width), np.nan)
    for entries, part in _shared_entries(level, choices, layout.choices):
        alive &= (layout.combinations[:, part] == root.chosen[entries][level.item, None]).all(axis=2)
    for entries, part in _shared_entries(level, columns, layout.columns):
        x[:, 0, part] = root.x[entries][level.item]
    lower, upper = (np.where(np.isnan(x), side, x) for side in (stage.problems.lower, stage.problems.upper))
    return replace(
        level, stage=replace(stage, alive=alive, problems=replace(stage.problems, lower=lower, upper=upper))
    )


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


def _child(above: Level, level: Level, future: Ints, seen: Block) -> Ints:
    """[situation] the node that a future leads to when this is seen, or -1."""
    block, futures = level.stage.block, above.stage.futures
    shown = replace(block, data={key: block.data[key] for key in seen.data})
    kinds, asked = distinct(block.size, list(shown.data.values())), level.find(seen)
    keys = futures.owner * block.size + kinds[1][futures.child]
    order, wanted = np.argsort(keys), future * block.size + kinds[1][asked]
    edge = order.take(np.searchsorted(keys, wanted, sorter=order), mode="clip")
    return np.where((keys[edge] == wanted) & (asked >= 0), futures.child[edge], -1)
