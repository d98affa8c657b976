"""The best decision by the estimates: branch and bound (Land and Doig, 1960) at many points at once.

A leaf of the search is one linear program: a pair, a cell of its future, and a box for the integers.
Invariant: each decision at a point lies in one of its leaves, so their highest bound holds for the point.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from mdsl.cuts.subproblems import Answers, RelaxedState, Subproblems
from mdsl.cuts.value_function import holds
from mdsl.ir.arrays import Bools, Floats, Ints, Parallel, by_segment, finite_part, joined, rows_of, runs
from mdsl.kernels.cut_programs import numerical_trouble
from mdsl.kernels.one_program import ProgramSolver
from mdsl.runtime.clock import Stopped
from mdsl.solvers.registry import backend

_WHOLE = 1e-9
_TIE = 1e-11  # relative
_NEAR_ENOUGH = 1e-4  # relative: for a decision of a finished policy, where a short search cannot prove more
# Past so many integers, or splits at one point, an integer solver is quicker. The root keeps its leaves from
# pass to pass, where that solver would start afresh after each cut.
MOST_INTEGERS, _MOST_AT_ROOT = 12, 30
_MOST_SPLITS, _MOST_SPLITS_AT_ROOT = 200, 20_000


@dataclass(frozen=True)
class GreedyDecisions(Parallel):
    """Nodes in states, with what to do there. The plane is as in `Answers`, for the leaf that won."""

    node: Ints  # [point]
    state: Floats  # [point, state]
    pair: Ints  # [point]
    x: Floats  # [point, column]
    value: Floats  # [point] of that decision by the estimates; -inf if there is none
    future_value: Floats  # [point] the part of it that is an estimate
    bound: Floats  # [point] on every decision
    intercept: Floats  # [point]
    slope: Floats  # [point, state]


@dataclass(frozen=True)
class SearchNodes(Parallel):
    origin: Ints  # [leaf] the one of the first leaves that it is a part of
    point: Ints
    pair: Ints
    cell: Ints
    whole: Floats  # [leaf, side, integer column]
    bound: Floats  # at its point; -inf if infeasible
    intercept: Floats  # of a plane over the leaf's value, in every state
    slope: Floats  # [leaf, state]
    limit: Floats  # of a plane that is at least 0 wherever the leaf is feasible; 0 unless it is infeasible
    limit_slope: Floats  # [leaf, state]
    is_open: Bools  # not yet solved
    value: Floats  # of x, if that is whole; otherwise -inf
    x: Floats  # [leaf, column]
    state: Floats  # [leaf, state] as given, or as bought
    future_value: Floats

    @staticmethod
    def of(
        stage: Subproblems, point: Ints, pair: Ints, cell: Ints, state: Floats | RelaxedState
    ) -> SearchNodes:
        """Not yet solved, and bounded by the first cuts."""
        data, count = stage.data, len(point)
        whole = np.empty((count, 2, len(data.integers)))
        whole[:, 0], whole[:, 1] = (
            rows_of(side[:, data.integers], pair) for side in (data.lower, data.upper)
        )
        intercept, slope = stage.intercept[pair], stage.slope[pair]
        bound = np.full(count, np.inf)
        if not isinstance(state, RelaxedState):
            bound = intercept + (slope * state[point]).sum(axis=1)
        planes = intercept, slope, np.zeros(count), np.zeros_like(slope)
        unsolved = np.ones(count, np.bool_), np.full(count, -np.inf), np.zeros((count, data.A.shape[1]))
        ahead = np.zeros_like(slope), np.zeros(count)
        return SearchNodes(np.arange(count), point, pair, cell, whole, bound, *planes, *unsolved, *ahead)

    def reopened(self) -> SearchNodes:
        """For when cuts have been added. Each bound still holds."""
        return replace(self, is_open=self.bound > -np.inf, value=np.full(len(self.point), -np.inf))

    def highest(self, values: Floats, points: int) -> Floats:
        found = np.full(points, -np.inf)
        np.maximum.at(found, self.point, values)
        return found


def options(stage: Subproblems, node: Ints) -> tuple[Ints, Ints, Ints]:
    """The point, pair and cell of every way to decide at these nodes."""
    data = stage.data
    counts = data.first_pair[node + 1] - data.first_pair[node]
    pair = runs(data.first_pair[node], counts)
    cell, of_pair = stage.estimates.of(data.future[pair])
    return np.repeat(np.arange(len(node)), counts)[of_pair], pair[of_pair], cell


def first_nodes(
    stage: Subproblems, node: Ints, state: Floats | RelaxedState, all_cells: bool = False
) -> SearchNodes:
    """Without the cells that are out of reach, unless `all_cells`."""
    point, pair, cell = options(stage, node)
    if not all_cells and len(stage.estimates.cells) > stage.data.futures.size:
        lower, upper = stage.reach(pair, cell)
        near = (
            np.clip(lower, state.lower[point], state.upper[point])
            if isinstance(state, RelaxedState)
            else state[point]
        )
        kept = holds(lower, upper, near)
        point, pair, cell = point[kept], pair[kept], cell[kept]
    return SearchNodes.of(stage, point, pair, cell, state)


def decide(stage: Subproblems, node: Ints, state: Floats) -> GreedyDecisions:
    if not stage.data.is_linear:
        return winners(
            branch_and_bound(stage, first_nodes(stage, node, state), state, len(node)), node, state
        )
    pair = stage.data.first_pair[node]
    found = stage.solve(pair, stage.estimates.starts[stage.data.future[pair]], state)
    figures = found.value, found.future_value, found.value.copy(), found.intercept
    return GreedyDecisions(node, state, pair, found.x, *figures, found.slope)


def winners(leaves: SearchNodes, node: Ints, state: Floats) -> GreedyDecisions:
    """Of equally good leaves, the first."""
    count, best = len(node), leaves.highest(leaves.value, len(node))[leaves.point]
    good = np.flatnonzero(
        (leaves.value >= np.where(np.isinf(best), best, best - _tie(best))) & (best > -np.inf)
    )[::-1]
    pair, x = np.zeros(count, np.int64), np.zeros((count, leaves.x.shape[1]))
    bound, zeros = leaves.highest(leaves.bound, count), np.zeros((2, count))
    found = GreedyDecisions(
        node, state, pair, x, np.full(count, -np.inf), zeros[0], bound, zeros[1], np.zeros_like(state)
    )
    for name in ("pair", "x", "value", "future_value", "intercept", "slope"):
        getattr(found, name)[leaves.point[good]] = getattr(leaves, name)[good]
    return found


def _tie(values: Floats) -> Floats:
    return _TIE * np.abs(finite_part(values))


def branch_and_bound(
    stage: Subproblems,
    leaves: SearchNodes,
    state: Floats | RelaxedState,
    points: int,
    relaxed: bool = False,
    apart: bool = False,
) -> SearchNodes:
    """Until no open leaf can beat the best whole decision at its point. If `relaxed`, all are whole.

    With `apart`, whole decisions get leaves and planes of their own, as far as `lists_integers` says.
    """
    best, splits = leaves.highest(leaves.value, points), np.zeros(points)
    while len(waiting := np.flatnonzero(leaves.is_open & (leaves.bound > (best + _tie(best))[leaves.point]))):
        chosen = _most_hopeful(stage, leaves, waiting)
        point, whole = leaves.point[chosen], leaves.whole[chosen]
        answers = stage.solve(leaves.pair[chosen], leaves.cell[chosen], state[point], whole)
        _note(leaves, chosen, answers)
        column = np.full(len(chosen), -1) if relaxed else _rounded(stage, leaves, chosen)
        done = chosen[column < 0]
        leaves.value[done] = answers.value[column < 0]
        np.maximum.at(best, leaves.point[done], leaves.value[done])
        at_root = not stage.data.states and points == 1
        if stage.is_small and not (at_root or (apart and lists_integers(stage))):
            own = np.flatnonzero((column >= 0) & np.isfinite(answers.value) & (answers.value > best[point]))
            if len(own):
                column[own[_searched(stage, leaves, chosen[own], state)]] = -1
                np.maximum.at(best, point[own], leaves.value[chosen[own]])
        too_hard = (splits[point] > (_MOST_SPLITS_AT_ROOT if at_root else _MOST_SPLITS)) | (
            len(stage.data.integers) > (_MOST_AT_ROOT if at_root else MOST_INTEGERS)
        )
        hard = chosen[(column >= 0) & too_hard]
        for leaf in hard[np.argsort(-leaves.bound[hard], kind="stable")].tolist():
            if leaves.bound[leaf] > best[own := leaves.point[leaf]]:
                _by_integer_solver(stage, leaves, leaf, state, at_root)
                best[own] = max(best[own], leaves.value[leaf])
        if (split := (column >= 0) & ~too_hard).any():
            leaves = _split(stage, leaves, chosen[split], column[split])
            np.add.at(splits, point[split], 1)
    return leaves


def _most_hopeful(stage: Subproblems, leaves: SearchNodes, waiting: Ints) -> Ints:
    """One for each point, unless more cost next to nothing."""
    if stage.is_small:
        return waiting
    waiting = waiting[np.lexsort((-waiting, -leaves.bound[waiting], leaves.point[waiting]))]
    return waiting[np.diff(leaves.point[waiting], prepend=-1) > 0]


def _note(leaves: SearchNodes, chosen: Ints, answers: Answers) -> None:
    feasible = answers.value > -np.inf
    finite, failed = np.isfinite(answers.value), chosen[~feasible]
    leaves.is_open[chosen], leaves.bound[chosen] = False, answers.value
    leaves.x[chosen] = answers.x
    leaves.state[chosen] = answers.state
    leaves.future_value[chosen] = answers.future_value
    leaves.intercept[chosen[finite]] = answers.intercept[finite]
    leaves.slope[chosen[finite]] = answers.slope[finite]
    leaves.limit[failed], leaves.limit_slope[failed] = answers.intercept[~feasible], answers.slope[~feasible]


def _rounded(stage: Subproblems, leaves: SearchNodes, chosen: Ints) -> Ints:
    """Round the integers that are whole. Returns the most fractional one of each leaf, or -1."""
    data = stage.data
    if not len(data.integers):
        return np.full(len(chosen), -1)
    at, order = np.ix_(chosen, data.integers), np.argsort(data.A.columns, kind="stable")
    values = leaves.x[at].clip(leaves.whole[chosen, 0], leaves.whole[chosen, 1])
    # Times a big-M, a fraction that looks like rounding is a leak.
    sizes = np.abs(rows_of(data.A.values, leaves.pair[chosen]))[:, order]
    weights = by_segment(np.maximum, sizes, data.A.columns[order], len(data.integer))[:, data.integers].clip(
        1
    )
    fraction = np.abs(values - values.round())
    fraction[(fraction * weights <= _WHOLE) | (leaves.bound[chosen, None] == -np.inf)] = 0
    leaves.x[at] = np.where(fraction > 0, values, values.round())
    return np.where(fraction.any(axis=1), fraction.argmax(axis=1), -1)


def _searched(stage: Subproblems, leaves: SearchNodes, chosen: Ints, state: Floats | RelaxedState) -> Bools:
    """Which leaves compiled code can close. They keep the planes of their relaxations."""
    own = leaves.take(chosen)
    found, ceiling = stage.search(own.pair, own.cell, state[own.point], own.whole)
    share = 2 * _TIE if stage.solver.warm else _NEAR_ENOUGH
    is_closed = ceiling <= found.value + share * np.abs(finite_part(found.value))
    is_closed &= (found.value > -np.inf) | (not stage.solver.tolerant)
    found, closed = found.take(np.flatnonzero(is_closed)), chosen[is_closed]
    leaves.value[closed], leaves.bound[closed] = found.value, ceiling[is_closed]
    leaves.x[closed], leaves.state[closed], leaves.future_value[closed] = (
        found.x,
        found.state,
        found.future_value,
    )
    return np.asarray(is_closed)


def _split(stage: Subproblems, leaves: SearchNodes, chosen: Ints, column: Ints) -> SearchNodes:
    """Each into two open ones, without its fractional decision."""
    leaves.is_open[chosen] = True
    values, above = leaves.x[chosen, stage.data.integers[column]], leaves.take(chosen)
    leaves.whole[chosen, 1, column] = np.floor(values)
    above.whole[np.arange(len(chosen)), 0, column] = np.ceil(values)
    return joined([leaves, above])


def _by_integer_solver(
    stage: Subproblems, leaves: SearchNodes, leaf: int, state: Floats | RelaxedState, at_root: bool
) -> None:
    data, settings, one = stage.data, stage.solver.settings, np.array([leaf])
    pair, own = leaves.pair[one], state[leaves.point[one]]
    program = stage.programs(pair, leaves.cell[one], own, leaves.whole[one]).program(0)
    first = data.states if isinstance(own, RelaxedState) else 0
    offset = float(
        (rows_of(data.q, pair) if isinstance(own, RelaxedState) else data.given_reward(pair, own, 1.0))[0]
    )
    integer = np.isin(np.arange(len(program.objective)), first + data.integers)
    endless = stage.unbounded[pair[0]]
    # The offset counts in the relative gap.
    program = replace(program, integer=integer, offset=offset, objective=program.objective * ~endless)
    settings.budget.spend_on_programs(1, program.size, integer=True)
    finer = replace(settings, gap=min(settings.gap, 1.0) / 4 if at_root else 0.0)
    answer = ProgramSolver(finer, backend(settings.solver, "large_mip" if at_root else "small_mip"))(program)
    if answer.status == "limit":
        raise Stopped
    if answer.status == "unbounded" and not isinstance(own, RelaxedState):
        raise numerical_trouble()
    if answer.x is None:
        leaves.bound[leaf] = math.inf if answer.status == "unbounded" else -math.inf
        return
    bought, x, theta = np.split(
        np.where(integer, answer.x.round(), answer.x), [first, first + len(data.integer)]
    )
    leaves.x[leaf], leaves.future_value[leaf], leaves.state[leaf, :first] = x, theta.sum(), bought
    leaves.value[leaf], leaves.bound[leaf] = (
        (math.inf, math.inf) if endless else (answer.objective, answer.bound)
    )


def lists_integers(stage: Subproblems) -> bool:
    """Whether a search ends with a plane for each whole decision that matters."""
    return len(stage.data.integers) <= MOST_INTEGERS
