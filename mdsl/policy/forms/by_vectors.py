"""A policy for any posterior: it takes the combination of the vector that is best there.

The terms are those of `beliefs.world_tables` and `beliefs.controllers`.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from mdsl.beliefs.controllers import Controller
from mdsl.beliefs.world_tables import Tables, tables_of
from mdsl.errors import Unforeseen
from mdsl.evaluation.hidden.beliefs import beliefs_of
from mdsl.ir.arrays import Floats, Ints, distinct, grouped, starts_of
from mdsl.ir.nodes.tree import FIXED, Block, Tree
from mdsl.ir.nodes.units import UnitsByLayout
from mdsl.ir.plans.plan import PlanStage
from mdsl.kernels.node_problems import NodeSolver
from mdsl.kernels.programs import Programs
from mdsl.policy.files.records import Record
from mdsl.policy.protocol import LONGEST_PATH, Decides
from mdsl.policy.situations import Decisions, Situations, visit_of
from mdsl.runtime.clock import Clock
from mdsl.runtime.settings import Settings

_LIVES = 6  # times the longest life, after which the discount has faded
_PER_NUMBER = 1e-7  # seconds, to follow a node


class Place(NamedTuple):
    stage: int
    worlds: Floats  # [number, rank] what each holds
    combination: Ints  # [plan]
    vectors: Floats  # [plan, rank]


class VectorPolicy(Decides):
    HOW = "decided by vectors on the posterior"
    is_floor = True

    def __init__(self, tree: Tree, settings: Settings, places: Sequence[Place], length: int) -> None:
        super().__init__(tree, settings)
        self._length, self._work = length, 0.0
        self._unchecked: Controller | None = None  # it is large, so it is kept only until the check
        self._places = {stage: [own for own in places if own.stage == stage] for stage, *_ in places}

    @staticmethod
    def of(tree: Tree, settings: Settings, tables: Tables, controller: Controller) -> VectorPolicy:
        place, combination = np.divmod(controller.option, tables.combinations)
        places = []
        for own, plans in grouped(place, np.arange(len(place))):
            vectors = controller.vectors[plans, : tables.rows[own].shape[1]]
            places.append(Place(int(tables.stage[own]), tables.rows[own], combination[plans], vectors))
        length = tree.stages + int(min(_LIVES * tables.life, LONGEST_PATH)) * (tree.cycle is not None)
        policy = VectorPolicy(tree, settings, places, length)
        policy._unchecked = controller
        return policy

    def checked_value(self, clock: Clock) -> tuple[float, float]:
        """Each vector is tested against its equation, in tables that are made afresh."""
        tables = tables_of(self.tree, replace(self.settings(), clock=clock))
        assert self._unchecked is not None
        value, self._unchecked = self._unchecked.sure_value(tables), None
        return value, max(abs(value), float(np.abs(tables.reward).max()))

    @property
    def path_length(self) -> int:
        return self._length

    @property
    def work(self) -> float:
        return self._work

    def reads(self, stage: int) -> Ints:
        return np.zeros(0, np.int64)

    def _best(self, block: Block) -> tuple[Floats, Ints]:
        """[node] its value and combination; NaN and 0 if it has a world that no policy reaches."""
        model = beliefs_of(self.tree)
        worlds, places = model.worlds(block), self._places.get(block.stage, [])
        value, combination = np.full(block.size, np.nan), np.zeros(block.size, np.int64)
        first = starts_of(np.array([own.worlds.shape[1] for own in places], np.int64))
        rows = np.hstack([*(own.worlds for own in places), np.vstack(model.rows_of(worlds.block))])
        heads, group = distinct(rows.shape[1], [rows])
        twin = heads[group[first[-1] :]]
        place = np.maximum.reduceat(np.searchsorted(first, twin, side="right") - 1, worlds.first)
        for own, members in grouped(place[worlds.node], np.arange(len(twin))):
            if own < len(places):
                nodes, row = np.unique(worlds.node[members], return_inverse=True)
                weight = np.zeros((len(nodes), places[own].vectors.shape[1]))
                weight[row, twin[members] - first[own]] = worlds.weight[members]
                values = weight @ places[own].vectors.T
                value[nodes], combination[nodes] = (
                    values.max(axis=1),
                    places[own].combination[values.argmax(axis=1)],
                )
        return value, combination

    def decide(self, situations: Situations) -> Decisions:
        """Where a decision is partly made, or the place is new, it looks one stage ahead."""
        tree, block = self.tree, situations.block
        self._work += _PER_NUMBER * block.size * tree.width(block.stage) * max(1, tree.fan(block.stage))
        (value, combination), problems = self._best(block), tree.problems(block)
        units = UnitsByLayout(tree, Clock(), shift=False).of(block.stage, problems)
        with closing(Programs(self.settings(), 0.0)) as programs:
            solver = NodeSolver(programs)
            inner = solver.prepared(tree.layout(block.stage), units.restated(block.stage, problems))
            is_taken = np.arange(inner.q.shape[1]) == combination[:, None]
            is_open = np.isnan(value) | (FIXED in block.data) | ~(is_taken & inner.possible).any(axis=1)
            ahead = np.where(is_taken | is_open[:, None], 0.0, -np.inf)
            if (wanted := inner.possible & (is_open & ~problems.leaf)[:, None]).any():
                ways = tree.branches(block, wanted)
                if np.isnan(later := self._best(ways.children)[0]).any():
                    raise Unforeseen
                np.add.at(ahead, (ways.parent, ways.combination), ways.probability * ways.discount * later)
            best = solver.best(inner, ahead)
        reward = (
            np.where(best.value > -np.inf, best.value, 0.0) - ahead[np.arange(block.size), best.combination]
        )
        x, value = units.to_written(block.stage, best.x), np.where(is_open, best.value, value)
        visit = visit_of(block, best.combination, x, reward, value)
        fan = np.where(problems.leaf, 0, max(1, tree.fan(block.stage)))
        return Decisions.of(tree, situations, visit, "vectors", exact=False, fan=fan)

    def records(self) -> tuple[list[Record], int]:
        def held(code: float) -> Any:
            return self.tree.symbols.decode(code) if code == code else None

        found = [
            {
                "record": "vectors",
                "stage": own.stage,
                "length": self._length,
                "worlds": [list(map(held, world)) for world in own.worlds.T.tolist()],
                "combinations": own.combination.tolist(),
                "vectors": own.vectors.tolist(),
            }
            for places in self._places.values()
            for own in places
        ]
        return found, 5

    @staticmethod
    def from_records(
        tree: Tree, settings: Settings, root: PlanStage, records: Sequence[Record]
    ) -> VectorPolicy:
        def code(held: Any) -> float:
            member = tuple(held) if isinstance(held, list) else held
            return np.nan if held is None else float(tree.symbols.encode([member])[0])

        places = [
            Place(
                int(own["stage"]),
                np.array([list(map(code, world)) for world in own["worlds"]], np.float64).T,
                np.array(own["combinations"], np.int64),
                np.array(own["vectors"], np.float64),
            )
            for own in records
        ]
        return VectorPolicy(tree, settings, places, int(records[0]["length"]))
