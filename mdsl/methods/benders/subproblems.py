"""Solving the nodes of one stage in given states, under the cuts known so far."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mdsl.errors import NumericalTrouble
from mdsl.ir.arrays import Bools, Floats, Ints, slices
from mdsl.ir.tree import Tree
from mdsl.kernels.batch import Batch, Optima
from mdsl.kernels.programs import Programs
from mdsl.methods.benders.cut_programs import elastic, node_programs
from mdsl.methods.benders.cuts import Cuts
from mdsl.methods.benders.duals import Duals, Pool, intercepts, slopes
from mdsl.methods.benders.stage_data import StageData

SAMPLE = 8  # of the points of a family, a rough pass solves so many; only larger families keep a pool
_SECONDS_PER_BATCH = 4e-3  # of array work, charged to the budget; the benchmark `auto` refits it
_TOLERANCE = 5e-7
_CHUNK = 8_000_000


@dataclass(frozen=True)
class NodeStates:
    """Nodes in states, or along directions if `scale` is 0. Solving fills in the other arrays."""

    node: Ints
    state: Floats  # [point, state]
    scale: float
    x: Floats  # [point, column] the best by the cuts
    taken: Floats  # [point, column] what a pass goes on with
    decided: Bools  # [point] whether `taken` is set
    value: Floats  # [point] an upper bound; -inf if infeasible, +inf if unbounded, nan if unsolved
    intercept: Floats  # [point] of a bound on the node's value, or if infeasible on minus its violation
    slope: Floats  # [point, state]
    future_bound: (
        Floats  # [point, 2] what the cuts said of x when it was found: see `Subproblems.future_bound`
    )

    @staticmethod
    def unsolved(data: StageData, node: Ints, state: Floats, scale: float) -> NodeStates:
        size = len(node)
        x, value = np.zeros((size, data.A.shape[1])), np.full(size, np.nan)
        taken, decided = np.zeros(x.shape), np.zeros(size, bool)
        return NodeStates(
            node,
            state,
            scale,
            x,
            taken,
            decided,
            value,
            np.zeros(size),
            np.zeros_like(state),
            np.zeros((size, 2)),
        )

    def copy_from(self, which: Ints, other: NodeStates, theirs: Ints) -> None:
        for name in ("x", "taken", "decided", "value", "intercept", "slope", "future_bound"):
            getattr(self, name)[which] = getattr(other, name)[theirs]


def grouped(keys: Ints, items: Ints) -> Iterator[tuple[int, Ints]]:
    """Each key, with its items in their order."""
    order = np.argsort(keys, kind="stable")
    present, first = np.unique(keys[order], return_index=True)
    return zip(present.tolist(), np.split(items[order], first[1:]), strict=False)


class Subproblems:
    def __init__(self, tree: Tree, data: StageData, solver: Programs) -> None:
        self.tree, self.data, self.solver = tree, data, solver
        # Nodes that are unbounded wherever they are feasible only seek a point.
        self.unbounded: Bools = np.zeros(len(data.future), bool)
        self.tolerant = False  # set once a feasibility cut proves too fine for the parent's solver
        self.pools: dict[int, Pool] = {}
        self._cuts: dict[int, Cuts] = {}

    def cuts(self, future: int) -> Cuts:
        if future not in self._cuts:
            data = self.data
            children = int(data.starts[future + 1] - data.starts[future])
            self._cuts[future] = Cuts(
                children, len(data.carried) + len(data.handed), self.solver.settings.clock
            )
        return self._cuts[future]

    def programs(self, cuts: Cuts, nodes: Ints, state: Floats, scale: float) -> Batch:
        batch = node_programs(self.data, cuts, nodes, state, scale)
        if self.unbounded[nodes].any():
            return replace(batch, objective=batch.objective * ~self.unbounded[nodes, None])
        return batch

    def future_bound(self, points: NodeStates, which: Ints, cuts: Cuts) -> Floats:
        """[point, 2] the most that the future is worth after x, and how far x is cut off."""
        caps = cuts.caps(self.data.outgoing(points.state[which], points.x[which]), points.scale)
        return np.column_stack([caps[:, :-1].sum(axis=1), caps[:, -1]])

    def solve(self, points: NodeStates, wanted: Ints) -> None:
        """Solve the wanted points, except those whose answer no new cut touches."""
        wanted = wanted[points.value[wanted] != -np.inf]
        for future, which in grouped(self.data.future[points.node[wanted]], wanted):
            cuts = self.cuts(future)
            stale = np.isnan(points.value[which])
            if len(cuts) and not stale.all():
                now = self.future_bound(points, which, cuts)
                stale |= ~np.isclose(now, points.future_bound[which], rtol=1e-13, atol=1e-14).all(axis=1)
            which = which[stale]
            per_cut = cuts.slope.shape[1] + 3 if len(self.data.A.values) > 1 else 2
            for part in slices(len(which), _CHUNK // (self.data.width + per_cut * len(cuts))):
                self._solve(points, which[part], cuts)

    def decide(self, points: NodeStates, solved: Ints, slack: float) -> None:
        """Take x, unless what was taken before is within `slack` of it by the cuts.

        A decision that stays leaves its subtree in the same states, where most answers still hold.
        """
        data, stays = self.data, np.zeros(len(points.node), bool)
        known = np.flatnonzero(points.decided & np.isfinite(points.value) & (slack > 0))
        for future, which in grouped(data.future[points.node[known]], known):
            nodes, state, taken = points.node[which], points.state[which], points.taken[which]
            caps = self.cuts(future).caps(data.outgoing(state, taken), points.scale)
            worth = data.reward(nodes, state, taken) + caps[:, :-1].sum(axis=1)
            stays[which] = (worth >= points.value[which] - slack) & (caps[:, -1] >= 0)
        moving = solved[~stays[solved] & (points.value[solved] > -np.inf)]
        points.taken[moving], points.decided[moving] = points.x[moving], True

    def estimate(self, points: NodeStates, wanted: Ints) -> None:
        """Bound the wanted points by known duals, with no solver."""
        for family, which in grouped(self.data.family[points.node[wanted]], wanted):
            state = points.state[which]
            value, slope = self.pools[family].bound(points.node[which], state, self.solver.settings.clock)
            points.value[which], points.slope[which] = value, slope
            points.intercept[which] = value - (slope * state).sum(axis=1)

    def _solve(self, points: NodeStates, which: Ints, cuts: Cuts) -> None:
        self.solver.settings.budget.spend(_SECONDS_PER_BATCH)
        batch = self.programs(cuts, points.node[which], points.state[which], points.scale)
        answers = self.solver.solve(batch, cuts)
        # No program is unbounded once its family has a dual, so that answer is a numerical slip.
        if (slips := np.flatnonzero(answers.objective == np.inf)).size:
            answers.fill(slips, self.solver.afresh(batch.take(slips), safe=True))
        if (answers.objective == np.inf).any():
            raise numerical_trouble()
        failed = np.flatnonzero(answers.objective == -np.inf)
        if len(failed):
            misses = self.solver.solve(elastic(batch.take(failed)))
            if not np.isfinite(misses.objective).all():
                raise numerical_trouble()
            self._bound(points, which[failed], cuts, misses.objective, misses.duals, feasible=False)
            if self.tolerant:
                self._within_tolerance(batch, failed, misses, answers)
        feasible = np.flatnonzero(answers.objective > -np.inf)
        points.value[which], which = -np.inf, which[feasible]
        if len(which):
            nodes = points.node[which]
            value = answers.objective[feasible] + self.data.given_reward(
                nodes, points.state[which], points.scale
            )
            points.x[which] = answers.x[feasible, : points.x.shape[1]]
            points.future_bound[which] = self.future_bound(points, which, cuts)
            points.value[which] = np.where(self.unbounded[nodes], np.inf, value)
            self._bound(points, which, cuts, value, answers.duals[feasible], feasible=True)

    def _within_tolerance(self, batch: Batch, failed: Ints, misses: Optima, answers: Optima) -> None:
        """Solve again, with wider rows, the programs that miss them only by a solver's tolerance."""
        batch = batch.take(failed)
        missed = np.abs(misses.x[:, batch.width :]).reshape(len(failed), -1, 2).sum(axis=2)
        size = batch.row_sums(np.abs(batch.values * misses.x[:, batch.columns]))
        near = np.flatnonzero((missed <= _TOLERANCE * (0.1 + size)).all(axis=1))
        if len(near):
            slack = 1.01 * missed + 1e-12 * size
            wider = replace(batch, row_lower=batch.row_lower - slack, row_upper=batch.row_upper + slack)
            again = self.solver.afresh(wider.take(near), safe=True)
            if (again.objective == np.inf).any():
                raise numerical_trouble()
            answers.fill(failed[near], again)

    def _bound(
        self, points: NodeStates, which: Ints, cuts: Cuts, value: Floats, prices: Floats, feasible: bool
    ) -> None:
        """Note the linear bounds that the duals give: on the value, or on minus the violation."""
        data, nodes, duals = self.data, points.node[which], Duals.of(self.data, cuts, prices)
        points.slope[which] = slope = slopes(data, nodes, duals, feasible)
        if points.scale:
            points.intercept[which] = value - (slope * points.state[which]).sum(axis=1)
        else:
            points.intercept[which] = intercepts(data, nodes, duals, feasible)
        if feasible and self.pools:
            for family, members in grouped(data.family[nodes], np.arange(len(nodes))):
                if family in self.pools:
                    self.pools[family].add(duals.take(members))


def allow_tolerance(stages: Sequence[Subproblems]) -> None:
    """For a pass with infeasible points but no new cut: their parents meet the cuts within tolerance."""
    if all(stage.tolerant for stage in stages):
        raise numerical_trouble()
    for stage in stages:
        stage.tolerant = True


def numerical_trouble() -> NumericalTrouble:
    return NumericalTrouble("Benders met contradictory answers from the solver")
