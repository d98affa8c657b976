"""Looking ahead on the rows that bind the state, as a full warehouse does.

By the time such a row is missed, no decision can mend it. So it gets a *guard*: one more shared row, to which
an item adds its *reserve*. That is the most that it may come to need of the row after its decision, if it
always takes the least that it can. While the reserves fit, some decision meets both at every node.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mdsl.ir.arrays import Bools, Floats, Ints, by_segment, digest, finite_part
from mdsl.pricing.fleet import Fleet
from mdsl.pricing.item_options import Edges, FamilyTables, Table, between


def rows_to_guard(fleet: Fleet, families: Sequence[FamilyTables]) -> Ints:
    """Those that the items could miss together after stage 1, whatever they then decide."""
    worst, size = np.zeros((2, *fleet.sharers.shape))
    for own in families:
        needs = {table: _most_needed(table, worst.shape[1]) for table in own.tables}
        for depth, table in enumerate(own.tables):
            worst[depth], size[depth] = worst[depth] + needs[table], size[depth] + np.abs(needs[table])
    return np.flatnonzero((worst > 1e-9 * size)[1:].any(axis=0) & ~np.array(fleet.split.equations, np.bool_))


def _most_needed(table: Table, rows: int) -> Floats:
    """[row] over all items."""
    most = np.full(table.slots.shape, -np.inf)
    np.maximum.at(most, table.owner % len(most), table.least(table.usage))
    return np.bincount(table.slots.ravel(), finite_part(most).ravel(), rows).astype(np.float64)


class Reserves:
    """Of one family. Lists are per stage, and the guards are numbered after the shared rows.

    tables: with a slot for each guard.
    after, needs: the reserves [future, state, guard], and the same of the nodes that differ.
    looks_one_ahead: each reserve is what the very next stage may need.
    """

    def __init__(self, family: FamilyTables, guarded: Ints, sharers: Ints) -> None:
        self._family, self._guarded, self._first = family, guarded, sharers.shape[1]
        self._binds: Bools = sharers[:, guarded] > 0  # [stage, guard]
        self.tables, self.after, self.needs = list[Table](), list[Floats](), list[Floats]()
        self.looks_one_ahead, known, need = True, dict[object, tuple[Table, Floats]](), np.zeros((0, 1, 0))
        for level, table, edges in reversed(
            list(zip(family.levels, family.tables, [*family.edges, None], strict=True))
        ):
            after = self.reserves(level.number, level.stage.futures.size, edges, need)
            if (key := (table, digest(after, self._binds[level.number - 1 : level.number + 1]))) not in known:
                known[key] = self.guarded(level.number, table, after)
            table, need = known[key]
            for found, own in (self.tables, table), (self.after, after), (self.needs, need):
                found.insert(0, own)  # type: ignore[arg-type]

    def reserves(self, stage: int, futures: int, edges: Edges | None, needs: Floats) -> Floats:
        """From the `needs` of the next stage. They are 0 once the row binds no more."""
        if edges is None or not len(self._guarded):
            return np.zeros((futures, self._family.states(stage + 1), len(self._guarded)))
        return finite_part(by_segment(np.maximum, needs[edges[1]].T, edges[0], futures).T)

    def guarded(self, stage: int, table: Table, after: Floats) -> tuple[Table, Floats]:
        """With its needs."""
        shape = table.twin.max() + 1, self._family.states(stage), len(self._guarded)
        if not len(self._guarded):
            return table, np.zeros(shape)
        held, is_row = between(after, table.exits, table.mix), table.slots[:, :, None] == self._guarded
        now = np.where(
            self._binds[stage - 1], np.einsum("os,osg->og", table.usage, is_row[table.item]), -np.inf
        )
        needs = table.least(np.maximum(now, np.where(self._binds[stage:].any(axis=0), held, -np.inf)))
        self.looks_one_ahead &= stage == 1 or np.array_equal(needs, table.least(now))
        guards = np.broadcast_to(self._first + np.arange(shape[2]), (len(table.slots), shape[2]))
        wider = replace(table, slots=np.hstack([table.slots, guards]), usage=np.hstack([table.usage, held]))
        return wider, needs.reshape(shape)
