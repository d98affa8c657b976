"""The linear programs of one stage: a pair, in a state, under the cuts of one cell of its future."""

from __future__ import annotations

import math
from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mdsl.cuts.boxes import Box, boxes, extremes
from mdsl.cuts.dual_pool import DualPool
from mdsl.cuts.duals import Duals, add_duals, intercepts, slopes
from mdsl.cuts.rivals import Rivals, rivals_of
from mdsl.cuts.stage_data import StageData
from mdsl.cuts.value_function import ValueFunction
from mdsl.ir.arrays import Bools, Floats, Ints, Parallel, grouped, rows_of, slices
from mdsl.kernels.batch import Batch
from mdsl.kernels.compiled.records import suits
from mdsl.kernels.cut_programs import CutSolver, UnderCuts, numerical_trouble

_NUMBERS = 4_000_000  # per array, at a time
SMALL_MODEL = 40  # nodes of a policy, which the solver is through with before compiled code is loaded
_COUNTLESS = 1e300
_MOST_GROUPS = 20  # of a future's children: more save passes, and slow each solve


@dataclass(frozen=True)
class RelaxedState(Parallel):
    """In place of a state: any in a box, at a price."""

    lower: Floats  # [point, state]
    upper: Floats
    price: Floats

    __getitem__ = Parallel.take  # as an array of states has it


@dataclass(frozen=True)
class Answers(Parallel):
    """`intercept + slope . state` bounds the value in every state.

    For an infeasible program it is negative in this state, and at least 0 wherever the program is feasible.
    """

    value: Floats  # [point] -inf if infeasible, +inf if unbounded
    x: Floats  # [point, column]
    state: Floats  # [point, state] as given, or as bought
    future_value: Floats  # [point] the part of `value` that is an estimate
    intercept: Floats  # [point]
    slope: Floats  # [point, state]


class Subproblems:
    """A stage, with all that is known of it so far."""

    def __init__(self, data: StageData, solver: CutSolver, groups: int, box: Box) -> None:
        self.data, self.solver = data, solver
        self.box = box  # [state] no state outside it can come in
        self.estimates = ValueFunction([()] * data.futures.size, groups, len(data.outgoing))
        self.is_small = solver.may_compile and _suits(data, groups)
        # Pairs that are unbounded wherever they are feasible only seek a point.
        self.unbounded: Bools = np.zeros(len(data.node), np.bool_)
        # [pair] and [pair, state]: a bound on each pair's value from the first cuts.
        self.intercept, self.slope = np.full(len(data.node), np.inf), np.zeros((len(data.node), data.states))
        self.pools: dict[int, DualPool] = {}  # by family
        self.shares = data.futures.probability.copy()  # [edge] as `risk` last weighed them
        # `kin + 1j * state`: where futures of one state are evaluated, and where the policy has been.
        self.grids = self.visited = np.zeros(0, np.complex128)

    @cached_property
    def rivals(self) -> Rivals:
        return rivals_of(self.data)

    def without_solver(self) -> Subproblems:
        """A copy that can go to another process."""
        found = copy(self)
        del found.solver
        return found

    def afresh(self, solver: CutSolver) -> Subproblems:
        """A copy that can learn without changing this one."""
        found = copy(self)
        found.solver, found.shares = solver, self.shares.copy()
        found.pools = {family: pool.afresh() for family, pool in self.pools.items()}
        return found

    def programs(
        self,
        pairs: Ints,
        cell: Ints,
        state: Floats | RelaxedState,
        whole: Floats | None = None,
        scale: float = 1.0,
    ) -> UnderCuts:
        """`whole` [point, side, integer column] replaces the bounds of the integers."""
        data, estimates = self.data, self.estimates
        if isinstance(state, RelaxedState):
            batch, first = data.in_box(pairs, state.lower, state.upper, state.price), data.states
        else:
            batch, first = data.in_state(pairs, state, scale), 0
        if whole is not None and whole.size:
            batch = _narrowed(batch, first + data.integers, whole[:, 0], whole[:, 1])
        if scale and not data.concave_futures:
            batch = _narrowed(batch, first + data.outgoing, *(corner[cell] for corner in estimates.box))
        return UnderCuts(
            batch, first + data.outgoing, estimates.groups, estimates.cells, cell, data.defined, scale
        )

    def solve(
        self,
        pairs: Ints,
        cell: Ints,
        state: Floats | RelaxedState,
        whole: Floats | None = None,
        scale: float = 1.0,
    ) -> Answers:
        data, count = self.data, len(pairs)
        value, future_value, intercept = np.zeros((3, count))
        bought, slope = np.zeros((2, count, data.states))
        found = Answers(value, np.zeros((count, data.A.shape[1])), bought, future_value, intercept, slope)
        for endless, points in grouped(self.unbounded[pairs] * 1, np.arange(count)):
            for part in slices(len(points), _NUMBERS // data.width):
                own = points[part]
                pair, at = pairs[own], state[own]
                task = self.programs(pair, cell[own], at, whole if whole is None else whole[own], scale)
                task = _seeking_a_point(task) if endless else task
                found.fill(own, self._solved(task, pair, at, bool(endless)))
        return found

    def _solved(self, task: UnderCuts, pairs: Ints, state: Floats | RelaxedState, endless: bool) -> Answers:
        data, scale, plain = self.data, task.scale, not (isinstance(state, RelaxedState) or endless)
        optima = self.solver.solve(task, lasting=plain)
        if scale and not isinstance(state, RelaxedState) and (optima.objective == np.inf).any():
            raise numerical_trouble()
        feasible, duals, x = optima.objective > -np.inf, Duals(optima.duals, optima.cut), optima.x
        rewarded = feasible[:, None].astype(np.float64)
        if isinstance(state, RelaxedState):
            constant, slope = rows_of(data.q, pairs), state.price
            state, x = x[:, : data.states], x[:, data.states :]
            intercept = optima.bound + constant
        else:
            constant = data.given_reward(pairs, state, scale)
            slope = slopes(data, pairs, duals.rows, rewarded)
            intercept = optima.bound + feasible * constant - (slope * state).sum(axis=1)
        if not scale:
            intercept = intercepts(data, pairs, duals, rewarded)
        if self.pools and plain:
            for family, members in grouped(data.family[pairs[feasible]], np.flatnonzero(feasible)):
                if family in self.pools:
                    add_duals(self.pools[family], data, pairs[members], duals.take(members))
        value = np.where(feasible & endless, np.inf, optima.objective + constant)
        return Answers(value, x, state, optima.theta, intercept, slope)

    def search(
        self, pairs: Ints, cell: Ints, state: Floats | RelaxedState, whole: Floats
    ) -> tuple[Answers, Floats]:
        """The best whole decisions that compiled code finds, without planes, and a bound on all others."""
        data, task = self.data, self.programs(pairs, cell, state, whole)
        first = task.batch.width - len(data.integer)
        integer = np.append(np.zeros(first, np.bool_), data.integer)
        optima, ceiling = self.solver.by_pivots(replace(task, batch=replace(task.batch, integer=integer)))
        if isinstance(state, RelaxedState):
            constant, state = rows_of(data.q, pairs), optima.x[:, :first]
        else:
            constant = data.given_reward(pairs, state, 1.0)
        none = np.full(len(pairs), np.inf), np.zeros_like(state)
        return Answers(
            optima.objective + constant, optima.x[:, first:], state, optima.theta, *none
        ), ceiling + constant

    def reach(self, pairs: Ints, cell: Ints) -> tuple[Floats, Floats]:
        """[point, state] the corners of a box, outside which no state lets the pair end in the cell."""
        data, shape = self.data, (len(pairs), self.data.states)
        lower, upper = np.broadcast_to(self.box[0], shape), np.broadcast_to(self.box[1], shape)
        if len(self.estimates.cells) <= data.futures.size or self._moves is None:
            return lower, upper
        (least, most), (low, high) = self._moves[:, pairs], (corner[cell] for corner in self.estimates.box)
        with np.errstate(invalid="ignore"):
            return np.fmax(lower, low - most), np.fmin(upper, high - least)

    @cached_property
    def _moves(self) -> Floats | None:
        """[side, pair, state] the least and the most by which each state can change, where that is cheap."""
        data, count, states = self.data, len(self.data.node), self.data.states
        if not self.is_small or states != len(data.outgoing) or 2 * states * count * data.width > _NUMBERS:
            return None
        return extremes(data, self.solver, self.box, np.arange(states), change=True)


def _suits(data: StageData, groups: int) -> bool:
    width, entries = data.states + data.A.shape[1], len(data.A.rows) + len(data.C.rows)
    return suits(data.A.shape[0], width, entries, len(data.outgoing), groups)


def policy_nodes(data: Sequence[StageData]) -> float:
    """The most nodes of the tree that one policy can reach."""
    if len(data[-1].futures.child):  # it repeats
        return math.inf
    below = np.zeros(0)
    for own in reversed(data):
        futures = own.futures
        sizes = np.bincount(futures.owner, below[futures.child], futures.size)
        below = np.zeros(len(own.first_pair) - 1)
        np.maximum.at(below, own.node, np.minimum(1 + sizes[own.future], _COUNTLESS))
    return float(below[0])


def new_subproblems(data: Sequence[StageData], solver: CutSolver, is_listed: bool) -> list[Subproblems]:
    """With no cuts yet. Children are cut in groups only where that is valid, and passes are dear."""
    end = next((depth for depth, own in enumerate(data, 1) if not len(own.futures.child)), None)
    data = data[:end]
    if sum(len(own.node) for own in data) <= 4 * SMALL_MODEL and policy_nodes(data) <= SMALL_MODEL:
        solver.may_compile = False
    is_plain = end is not None and all(own.futures.risk.is_mean and _suits(own, 1) for own in data)
    if (is_listed or is_plain) and all(own.concave_futures for own in data):
        known = [(np.full(own.states, -np.inf), np.full(own.states, np.inf)) for own in data]
    else:
        known = boxes(data, solver)
    found = []
    for own, box in zip(data, known, strict=True):
        several = (is_listed or end == 2) and own.concave_futures and own.futures.risk.is_mean
        groups = min(int(own.futures.fans.max(initial=0)), _MOST_GROUPS if several else 1)
        found.append(Subproblems(own, solver, groups, box))
    return found


def _narrowed(batch: Batch, columns: Ints, low: Floats, high: Floats) -> Batch:
    lower, upper = np.empty((2, batch.size, batch.width))
    lower[:], upper[:] = batch.lower, batch.upper
    lower[:, columns] = np.maximum(lower[:, columns], low)
    upper[:, columns] = np.minimum(upper[:, columns], high)
    return replace(batch, lower=lower, upper=upper)


def _seeking_a_point(task: UnderCuts) -> UnderCuts:
    """With no objective, and only the feasibility cuts: their thetas are held at 0."""
    used, cell = np.unique(task.cell, return_inverse=True)
    cells = []
    for own in (task.cells[index] for index in used.tolist()):
        worth = own.group >= 0
        intercept, slope = np.where(worth, 0.0, own.intercept), np.where(worth[:, None], 0.0, own.slope)
        cells.append(replace(own, intercept=intercept, slope=slope))
    batch = replace(task.batch, objective=np.zeros((1, task.batch.width)))
    return replace(task, batch=batch, cells=cells, cell=cell)


def for_deciding(stages: Sequence[Subproblems]) -> list[Subproblems]:
    """The same stages and cuts, where a decision depends on nothing but its node and state."""
    solver, found = copy(stages[0].solver), [copy(stage) for stage in stages]
    solver.warm = False
    for stage in found:
        stage.solver, stage.pools = solver, {}
    return found
