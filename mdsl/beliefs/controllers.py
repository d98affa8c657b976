"""Plans that need no belief: each takes an option, and goes on to another plan by what it sees.

Together they are a finite-state controller (Hansen, 1998). A plan's *vector* has its value in each world of
its place. To take at each belief the option of the best vector earns at least that vector's value.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from mdsl.beliefs.world_tables import Beliefs, Tables
from mdsl.ir.arrays import Floats, Ints, grouped, runs, slices, starts_of
from mdsl.runtime.clock import checkpoint

_NUMBERS = 1_000_000  # of one product


def best_vectors(place: Ints, vectors: Floats, beliefs: Beliefs) -> tuple[Floats, Ints]:
    """[belief] its value and its vector, among `vectors` [plan, rank] of these places."""
    count, of_place = len(beliefs.place), dict(grouped(place, np.arange(len(place))))
    value, best = np.zeros(count), np.zeros(count, np.int64)
    for own, rows in grouped(beliefs.place, np.arange(count)):
        table = vectors[of_place[own]].T
        for part in slices(len(rows), _NUMBERS // table.shape[1]):
            checkpoint()
            values = beliefs.weight[rows[part]] @ table
            first = values.argmax(axis=1)
            value[rows[part]], best[rows[part]] = values[np.arange(len(first)), first], of_place[own][first]
    return value, best


@dataclass(frozen=True)
class Controller:
    option: Ints  # [plan]
    successor: Ints  # for each plan in turn, a plan for each signal of its option
    vectors: Floats  # [plan, rank]

    def starts(self, tables: Tables) -> Ints:
        """[plan + 1] in `successor`"""
        return starts_of(np.diff(tables.first_signal)[self.option])

    def equations(self, tables: Tables) -> tuple[Floats, Any]:
        """The true vectors solve v = rewards + M v. Both run over [plan * rank]."""
        ranks, counts = tables.ranks, np.diff(tables.first_edge)[self.option]
        edge, plan = runs(tables.first_edge[self.option], counts), np.repeat(np.arange(len(counts)), counts)
        slot = (self.starts(tables)[:-1] - tables.first_signal[self.option])[plan] + tables.signal[edge]
        first_world = tables.first_world[self.option // tables.combinations]
        row = (np.arange(len(counts)) * ranks - first_world)[plan] + tables.source[edge]
        size = len(counts) * ranks
        columns = (self.successor[slot] * ranks + tables.rank[edge]).astype(np.int32)
        starts = starts_of(np.bincount(row, minlength=size)).astype(np.int32)
        matrix = sparse.csr_array((tables.mass[edge], columns, starts), (size, size))
        return tables.reward.reshape(-1, ranks)[self.option].ravel(), matrix

    def sure_value(self, tables: Tables, equations: tuple[Floats, Any] | None = None) -> float:
        """At the root. Vectors that exceed their equations by e are too high by at most e times the life."""
        (rewards, matrix), flat = equations or self.equations(tables), self.vectors.ravel()
        value = best_vectors(self.option // tables.combinations, self.vectors, tables.root)[0][0]
        return float(value - tables.life * max(0.0, (flat - rewards - matrix @ flat).max()))
