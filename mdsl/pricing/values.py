"""The values of a family's items under prices, by backward induction, and how much of each row they use."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mdsl.errors import Unforeseen
from mdsl.ir.arrays import Floats, Ints
from mdsl.ir.nodes.tree import Block
from mdsl.kernels.compiled.loading import run
from mdsl.pricing.item_options import Edges, FamilyTables, Table
from mdsl.pricing.item_stages import Level
from mdsl.pricing.reserves import Reserves

_DEAD = -1e3  # the value of a situation with no option, in the most that an item can earn


@dataclass(frozen=True)
class Valued:
    """One level under prices."""

    charges: Floats  # [owner, slot]
    worth: Floats  # [future, state]
    value: Floats  # [node that differs, state]


class ItemValues:
    """Prices are [stage, weather, row], with a last row for each of the `guarded`."""

    def __init__(self, process: FamilyTables, guarded: Ints, sharers: Ints) -> None:
        self.process, self.levels, self.family = process, process.levels, process.family
        self.reserves = Reserves(process, guarded, sharers)
        self.tables = self.reserves.tables
        largest = max(np.abs(own.reward).max(initial=0) for own in set(process.tables))
        self.dead = _DEAD * len(self.levels) * float(largest or 1.0)

    def _worth(self, level: Level, edges: Edges | None, below: Floats) -> Floats:
        from mdsl.kernels.compiled.priced_stages import carry

        worth = np.zeros((level.stage.futures.size, self.process.states(level.number + 1)))
        if edges is not None:
            run(carry, True, edges[1], edges[0], edges[2], below, worth)
        return worth

    def _valued(self, table: Table, worth: Floats, prices: Floats, heat: float) -> Valued:
        """`prices` are those of its stage."""
        from mdsl.kernels.compiled.priced_stages import step_back

        charges = prices.take(table.slots, axis=1).reshape(len(prices) * len(table.slots), -1)
        value, scores = np.empty(len(table.owner)), np.empty(table.fans.max(initial=0))
        run(step_back, True, *table.arrays, charges, worth.ravel(), heat, self.dead, scores, value)
        return Valued(charges, worth, value.reshape(table.twin.max() + 1, -1))

    def backward(self, prices: Floats, heat: float = 0.0) -> list[Valued]:
        found, below = [], np.zeros((0, 0))
        for depth, edges in reversed(list(enumerate([*self.process.edges, None]))):
            worth = self._worth(self.levels[depth], edges, below)
            found.append(self._valued(self.tables[depth], worth, prices[depth], heat))
            below = found[-1].value
        return found[::-1]

    def optimum(self, prices: Floats) -> float:
        """The sum over the items. On grids it is neither a bound nor the value of a policy."""
        return float(self.backward(prices)[0].value.sum())

    def forward(
        self, valued: Sequence[Valued], heat: float, used: Floats, by_option: bool = False
    ) -> list[Floats]:
        """Add the discounted means to `used`, shaped as prices. Returns each stage's flows `by_option`."""
        from mdsl.kernels.compiled.priced_stages import carry, step_on

        arriving, flows = np.ones(valued[0].value.shape), []
        for depth, (table, own) in enumerate(zip(self.tables, valued, strict=True)):
            by_slot, leaving = np.zeros(own.charges.shape), np.zeros(own.worth.shape)
            flows.append(np.zeros(len(table.reward) * by_option))
            given = own.charges, own.worth.ravel(), heat, own.value.ravel(), arriving.ravel()
            run(step_on, True, *table.arrays, *given, by_slot, leaving.ravel(), flows[-1])
            for sums, amounts in zip(used[depth], by_slot.reshape(used.shape[1], -1), strict=True):
                sums += np.bincount(table.slots.ravel(), amounts, len(sums))
            if depth + 1 < len(valued):
                arriving = np.zeros(valued[depth + 1].value.shape)
                run(carry, True, *self.process.edges[depth], leaving, arriving)
        return flows

    def off_graph(
        self, block: Block, prices: Floats, valued: Sequence[Valued]
    ) -> tuple[Level, Floats, Floats]:
        """The level of any nodes, its worth and its reserves. Later ones are valued up to the graph."""
        chain, places = [self.levels[block.stage - 1].elsewhere(block)], []
        while (children := chain[-1].stage.children) is not None:
            if children.stage > len(self.levels):
                raise Unforeseen
            places.append((known := self.levels[children.stage - 1]).find(children))
            if (places[-1] >= 0).all():
                break
            chain.append(known.elsewhere(children.take(np.flatnonzero(places[-1] < 0))))
        new = [
            np.zeros((0, 1)),
            np.zeros((0, 1, 1)),
        ]  # the values and needs of the nodes that the graph lacks
        for depth, level in reversed(list(enumerate(chain))):
            edges, below, futures, stage = None, new, level.stage.futures, level.number
            if depth < len(places):
                twin = self.tables[stage].twin[places[depth]]
                below = [valued[stage].value[twin], self.reserves.needs[stage][twin]]
                for own, more in zip(below, new, strict=True):
                    own[places[depth] < 0] = more
                edges = futures.owner, futures.child, futures.probability * futures.discount
            worth = self._worth(level, edges, below[0])
            after = self.reserves.reserves(stage, futures.size, edges, below[1])
            if depth:
                table, needs = self.reserves.guarded(stage, self.process.table(level), after)
                new = [
                    self._valued(table, worth, prices[stage - 1], 0.0).value[table.twin],
                    needs[table.twin],
                ]
        return chain[0], worth, after
