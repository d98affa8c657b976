"""Deciding by finished cuts, outside a solve: at nodes of the graph, and at nodes that it does not have."""

from __future__ import annotations

import threading
from collections.abc import Callable
from contextlib import closing, suppress
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np

from mdsl.cuts.branch_and_bound import GreedyDecisions, decide
from mdsl.cuts.saved import SavedCuts
from mdsl.cuts.saving import data_for, grouped_as, restored, saved, with_cells
from mdsl.cuts.stage_data import Frames, StageData, fading_stages
from mdsl.cuts.subproblems import Subproblems, for_deciding, new_subproblems
from mdsl.cuts.unseen import unseen_data
from mdsl.cuts.value_function import ValueFunction, holds
from mdsl.errors import NumericalTrouble
from mdsl.ir.arrays import Floats, Ints, Parallel, distinct, rows_of
from mdsl.ir.graph.merging import equal_nodes
from mdsl.ir.nodes.tree import Block, Tree
from mdsl.kernels.cells import Cells
from mdsl.kernels.cut_programs import CutSolver
from mdsl.kernels.graph import Graph
from mdsl.kernels.helper_columns import settle_helpers
from mdsl.runtime.settings import Settings

_MOST_REPEATS = 1000

Made: TypeAlias = tuple[Graph, list[StageData]]


@dataclass(frozen=True)
class Taken(Parallel):
    """The decisions at some points, in the model's own units. Rewards and values are to be maximised."""

    combination: Ints  # [point]
    x: Floats  # [point, column]
    reward: Floats  # [point]
    value: Floats  # [point] with the future as the cuts estimate it; -inf where nothing is feasible
    future: Ints  # [point]
    # [point, 2, state] the state that the policy decides by, and the same without the slack
    # that it may leave in a helper such as that of `max`.
    handed: Floats


class TrainedCuts:
    """A tree with its cuts. A decision depends on nothing but its node and state. Threads may share it."""

    def __init__(
        self,
        tree: Tree,
        settings: Settings,
        cuts: Cells | SavedCuts,
        start: SavedCuts | None = None,
        made: Made | None = None,
    ) -> None:
        """`cuts` are saved ones, or those of a claim; then `start` is what its solve started from.

        `made` is what that solve worked on, if it is at hand.
        """
        self.graph = graph = made[0] if made else Graph.of(tree, settings)
        self._solver, self._lock = CutSolver(settings), threading.Lock()
        basis = cuts if isinstance(cuts, SavedCuts) else start
        self._data = made[1] if made else data_for(graph, basis, settings.clock)
        self._frames: Frames = {}
        self._cells = restored(graph, self._data, cuts) if isinstance(cuts, SavedCuts) else cuts
        # As for a listed tree, no boxes are worked out where all futures are concave: no decision needs them.
        stages = grouped_as(new_subproblems(self._data, self._solver, is_listed=True), self._cells)
        with_cells(stages, self._cells)
        self.stages = for_deciding(stages)
        self._has_helpers = any(stage.layout.helpers for stage in graph.stages)

    @property
    def work(self) -> float:
        """So far, in the seconds that a `Budget` counts."""
        return self._solver.settings.budget.spent

    @cached_property
    def path_length(self) -> int:
        """The stages of a path. With no end, until the discount has faded, but not too many to simulate."""
        repeats = self.graph.stages[len(self.stages) - 1].repeats
        return len(self.stages) + (fading_stages(self.stages[-1].data, _MOST_REPEATS) if repeats else 0)

    def saved(self) -> SavedCuts:
        return saved(self.graph, self._data, self._cells)

    def first(self, combination: int, x: Floats) -> Taken:
        """A decision of the root that is known."""
        stage, units = self.stages[0], self.graph.units
        data, state = stage.data, np.zeros((1, 0))
        pair = np.flatnonzero(data.combination == combination)
        own = _defined(
            data, pair, state, np.hstack([units.to_fitted(1, x[None]), np.zeros((1, data.defined))])
        )
        handed = own[:, data.outgoing]
        cells = stage.estimates.holding(data.future[pair], handed)[0]
        ahead = stage.estimates.worth(cells, np.repeat(handed, len(cells), axis=0)).max(initial=-np.inf)
        value = data.reward(pair, state, own) + (ahead if ahead > -np.inf else np.nan)
        return self._in_model_units(0, data, pair, own, value, state)

    def at(self, depth: int, node: Ints, state: Floats) -> Taken:
        """At nodes of the graph, in states that the stage before has handed on."""
        first, twin = distinct(len(node), [node, np.moveaxis(state, 0, -1)])
        return self._taken(depth, self.stages[depth], node[first], state[first]).take(twin)

    def anywhere(self, block: Block, earlier: Callable[[Ints], Floats]) -> Taken:
        """At any nodes of the tree's kind. `earlier` gives [node, id] the values of earlier variables.

        Raises `Unforeseen` if a node has a future for which there are no cuts.
        """
        depth, units = block.stage - 1, self.graph.units
        known, own = self.stages[depth], self.graph.stages[depth]
        if block.size == 1 and (node := equal_nodes(own.block, block))[0] >= 0:
            state = known.data.basis.times(node, units.earlier_to_fitted(own.state, earlier(own.state)))
            if (
                holds(*known.box, state).all()
                and (found := self.at(depth, node, np.stack([state] * 2, axis=1))).value[0] > -np.inf
            ):
                return found
        data, ids = unseen_data(self.graph, self._data, block, self._frames)
        endless = np.full(len(ids), np.inf)
        stage = Subproblems(data, known.solver, known.estimates.groups, (-endless, endless))
        node, state = (
            np.arange(block.size),
            np.stack([units.earlier_to_fitted(ids, earlier(ids))] * 2, axis=1),
        )
        with suppress(NumericalTrouble):  # beyond their cells, cuts may let a program gain without end
            stage.estimates = _extended(known.estimates)
            return self._taken(depth, stage, node, state)
        stage.estimates = known.estimates
        return self._taken(depth, stage, node, state)

    def _taken(self, depth: int, stage: Subproblems, node: Ints, state: Floats) -> Taken:
        data, count = stage.data, len(node)
        codes, x = np.zeros((2, count), np.int64), np.zeros((count, data.A.shape[1] - data.defined))
        handed = np.zeros((count, 2, len(data.outgoing)))
        found = Taken(codes[0], x, np.zeros(count), np.full(count, -np.inf), codes[1], handed)
        if not len(living := np.flatnonzero(np.diff(data.first_pair)[node])):
            return found
        points = self._decided(stage, node[living], state[living, 0])
        if len(feasible := np.flatnonzero(points.value > -np.inf)):
            own, points = living[feasible], points.take(feasible)
            found.fill(
                own, self._in_model_units(depth, data, points.pair, points.x, points.value, state[own, 1])
            )
        return found

    def _in_model_units(
        self, depth: int, data: StageData, pair: Ints, decided: Floats, value: Floats, true_state: Floats
    ) -> Taken:
        """Variables are moved onto their bounds and integers, and helpers to their true values."""
        x = np.clip(decided, rows_of(data.lower, pair), rows_of(data.upper, pair))
        x, units = np.where(data.integer, x.round(), x), self.graph.units
        handed = np.stack([decided[:, data.outgoing]] * 2, axis=1)
        if helpers := self.graph.tree.layout(depth + 1).helpers:
            x = settle_helpers(data.in_state(pair, true_state), helpers, x)
        if self._has_helpers:
            handed[:, 1] = _defined(data, pair, true_state, x)[:, data.outgoing]
        shown = units.to_written(depth + 1, data.variables(x)) + 0.0
        premium = self.graph.tree.layout(depth + 1).premium(rows_of(data.r, pair), x)
        figures = units.money * (data.reward(pair, true_state, x) - premium), units.money * value
        return Taken(data.combination[pair], shown, *figures, data.future[pair], handed)

    def _decided(self, stage: Subproblems, node: Ints, state: Floats) -> GreedyDecisions:
        """A parent meets a feasibility cut only within tolerance, so its children are allowed as much."""
        with self._lock, closing(stage.solver):
            points = decide(stage, node, state)
            if len(failed := np.flatnonzero(points.value == -np.inf)):
                tolerant = copy(stage)
                tolerant.solver = copy(stage.solver)
                tolerant.solver.tolerant = True
                points.fill(failed, decide(tolerant, node[failed], state[failed]))
        return points


def _defined(data: StageData, pair: Ints, state: Floats, x: Floats) -> Floats:
    """`x`, with the last columns at the values that their rows define."""
    missed, x = data.A.times(pair, x) + data.C.times(pair, state), x.copy()
    x[:, x.shape[1] - data.defined :] += missed[:, missed.shape[1] - data.defined :]
    return x


def _extended(estimates: ValueFunction) -> ValueFunction:
    """With the outermost cells reaching to infinity, for states that the model itself never comes to."""
    if not estimates.cells:
        return estimates
    least, most = estimates.box[0].min(axis=0), estimates.box[1].max(axis=0)
    wider = [
        tuple(
            replace(
                cell,
                lower=np.where(cell.lower <= least, -np.inf, cell.lower),
                upper=np.where(cell.upper >= most, np.inf, cell.upper),
            )
            for cell in cells
        )
        for cells in estimates.of_future
    ]
    return ValueFunction(wider, estimates.groups, estimates.states)
