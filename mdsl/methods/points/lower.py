"""The policy: point-based policy iteration (Ji, Parr, Li, Liao and Carin, 2007).

A *pool* holds the best vector known at each point. A round makes a controller of them and of the better plans
that one step of looking ahead finds, and works out that controller's own vectors.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.sparse import linalg

from mdsl.beliefs.controllers import Controller, best_vectors
from mdsl.beliefs.world_tables import Beliefs, Children, Tables
from mdsl.cuts.stage_data import equal_runs
from mdsl.ir.arrays import Floats, Ints, runs, starts_of
from mdsl.ir.graph.chains import solved_system
from mdsl.runtime.budget import Budget
from mdsl.runtime.clock import checkpoint

_PER_PRODUCT, _PER_ENTRY, _PER_SWEEP = 8e-11, 3e-8, 1.5e-9  # seconds
_PER_ROUND, _PER_CHILD = 2e-3, 1e-7
_MOST_ENTRIES = 20_000_000  # of a controller's equations
_STEPS, _SMALL = 60, 50_000  # of the Krylov method; and the entries up to which a direct one takes over


class Lower:
    def __init__(self, tables: Tables, budget: Budget) -> None:
        """It begins with the plans that keep to one combination wherever that is allowed."""
        self._tables, self._budget, self.value = tables, budget, -np.inf
        option = np.flatnonzero(tables.allowed)
        place, combination = np.divmod(option, tables.combinations)
        signal = runs(tables.first_signal[option], counts := np.diff(tables.first_signal)[option])
        target, kept = tables.target[signal], np.repeat(combination, counts)
        kept = np.where(tables.allowed[target, kept], kept, tables.allowed.argmax(axis=1)[target])
        successor = np.searchsorted(option, target * tables.combinations + kept)
        self.best = Controller(option, successor, np.zeros((len(option), tables.ranks)))
        self._place, self._vectors = place, self._valued(self.best, 0.0)[1]

    def at(self, beliefs: Beliefs) -> tuple[Floats, Ints]:
        per_belief = np.bincount(self._place)[beliefs.place].sum() * (self._tables.ranks + 12)
        self._budget.spend(_PER_PRODUCT * float(per_belief))
        return best_vectors(self._place, self._vectors, beliefs)

    def improve(
        self, points: Beliefs, children: Children, weight: Floats, room: float
    ) -> tuple[Floats, Ints, float]:
        """Points of more `weight` go first. Values may be wrong by `room`.

        Returns the value of each child and the combination of each point, as they were, and the weighed gain.
        """
        self._budget.spend(_PER_ROUND + _PER_CHILD * len(children.mass))
        tables, (ahead, follower), (here, holder) = self._tables, self.at(children.beliefs), self.at(points)
        worth, combination = tables.rewards(points), tables.option[children.signal] % tables.combinations
        np.add.at(worth, (children.parent, combination), children.mass * ahead)
        option = points.place * tables.combinations + (taken := worth.argmax(axis=1))
        gain, order = worth.max(axis=1) - here, np.argsort(-weight, kind="stable")
        held, first = np.unique(holder[order], return_index=True)
        better = np.flatnonzero(gain > 1e-12 * np.abs(here))
        better = better[np.argsort(-(gain * weight)[better], kind="stable")]
        witness = np.append(order[first], better)
        # A vector that no point holds gives way to that of a point near its child.
        stray = np.flatnonzero(~np.isin(follower, held) & (combination == taken[children.parent]))
        follower = np.searchsorted(held, follower).clip(max=len(held) - 1)
        follower[stray] = best_vectors(self._place[held], self._vectors[held], children.beliefs.take(stray))[
            1
        ]
        counts = np.diff(tables.first_signal)[option]
        starts, spare = starts_of(counts), np.zeros(len(tables.stage), np.int64)
        spare[self._place[held]] = np.arange(len(held))  # for a signal that cannot come at the witness
        successor = spare[tables.target[runs(tables.first_signal[option], counts)]]
        own = np.flatnonzero(combination == taken[children.parent])
        parent = children.parent[own]
        successor[starts[parent] + children.signal[own] - tables.first_signal[option[parent]]] = follower[own]
        fields = [
            successor[runs(starts[witness], counts[witness])],
            np.repeat(option[witness], counts[witness]),
        ]
        is_new = np.isin(np.arange(len(witness)), equal_runs(starts_of(counts[witness]), fields)[0])
        is_new |= counts[witness] == 0
        is_new &= np.cumsum(np.diff(tables.first_edge)[option[witness]] * is_new) <= _MOST_ENTRIES
        witness = witness[is_new | (np.arange(len(witness)) < len(held))]
        successor = successor[runs(starts[witness], counts[witness])]
        found = self._valued(Controller(option[witness], successor, self._vectors[holder[witness]]), room)
        self._place = np.concatenate([self._place[held], *[points.place[witness]] * 2])
        self._vectors = np.concatenate([self._vectors[held], *found])
        kept = np.unique(self.at(points)[1])
        self._place, self._vectors = self._place[kept], self._vectors[kept]
        return ahead, taken, float(gain.clip(0) @ weight)

    def _valued(self, controller: Controller, room: float) -> tuple[Floats, Floats]:
        """Its vectors after one step, and in the end. It becomes the `best` if it is that."""
        tables, (rewards, matrix) = self._tables, (equations := controller.equations(self._tables))
        self._budget.spend(_PER_ENTRY * matrix.nnz)
        stepped = rewards + matrix @ controller.vectors.ravel()
        flat = self._solved(rewards, matrix, stepped, room / tables.life)
        controller = Controller(controller.option, controller.successor, flat.reshape(-1, tables.ranks))
        if (value := controller.sure_value(tables, equations)) >= self.value:
            self.best, self.value = controller, value
        # Vectors that miss their equations would raise the pool over the optimum.
        excess = tables.life * max(0.0, (flat - rewards - matrix @ flat).max())
        return stepped.reshape(-1, tables.ranks), controller.vectors - excess

    def _solved(self, rewards: Floats, matrix: Any, start: Floats, room: float) -> Floats:
        def step(values: Floats) -> Floats:
            checkpoint()
            self._budget.spend(_PER_SWEEP * matrix.nnz + 2e-5)
            return np.asarray(values - matrix @ values)

        if room and matrix.nnz > _SMALL:
            system = linalg.LinearOperator(matrix.shape, step, dtype=np.float64)
            with np.errstate(all="ignore"):
                found, failed = linalg.bicgstab(system, rewards, start, rtol=1e-12, atol=room, maxiter=_STEPS)
            if not failed:
                return np.asarray(found)
        self._budget.spend(200 * _PER_SWEEP * matrix.nnz)
        entries = matrix.tocoo()
        return solved_system(entries.row, entries.col, entries.data, rewards)
