"""Training for a model with no end, whose last stage is cut by its own estimates.

Those start above the true values, and cutting keeps them there, so the root's program is still a bound.
Each sweep over the same futures closes the gap by about the discount. A policy that comes back to the same
states is listed, with its cycles, and valued exactly. Any other is simulated until its discount has faded,
and `scouting` looks beyond that.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mdsl.cuts.branch_and_bound import GreedyDecisions, decide
from mdsl.cuts.children import Children, Exits
from mdsl.cuts.stage_data import fading_stages
from mdsl.cuts.subproblems import Subproblems
from mdsl.cuts.value_function import new_cell, pruned
from mdsl.ir.arrays import Floats, Ints, joined, rounded, rows_of, slices
from mdsl.ir.graph.chains import chain_values
from mdsl.ir.graph.endings import longest_life
from mdsl.ir.nodes.tree import Tree
from mdsl.ir.register import Register
from mdsl.kernels.cells import Cell
from mdsl.kernels.propagation import propagate_bounds
from mdsl.methods.benders.backward import CutEffort, Trials, backward
from mdsl.methods.benders.exact_valuation import ExactValuation
from mdsl.methods.benders.first_cuts import NoBound, add_first_cuts
from mdsl.methods.benders.listing import Listed, listed, policy_values
from mdsl.methods.benders.passing import Passes
from mdsl.methods.benders.scouting import holds_beyond
from mdsl.methods.benders.training import Training

_LEAST_ROUNDS = 200  # of a listing, before it is given up
_FIRST_POINTS, _POINTS_PER_SECOND = 2_000, 2_000  # that a listing may hold, by the work so far
_EXITS = 64  # of a listing, at which one sweep cuts
_PRUNED_EVERY, _VISITED = 4, 5_000  # sweeps; and the states whose best cuts stay
_NUMBERS = 500_000  # of the programs that are solved at once


class _CycleValuation(ExactValuation):
    _sweeps = 8

    def listed(self) -> list[Listed] | None:
        best = self.standing
        began, limit = best.work, best.settings.limits.listed_nodes
        most = min(limit, _FIRST_POINTS + _POINTS_PER_SECOND * began)
        steps = listed(best.tree, best.folded[:-1], best.solve_root(), [], 0.0, most)
        if steps and len(steps[-1].children.node):
            cycle = listed_cycle(best.folded[-1], steps[-1], most, max(_LEAST_ROUNDS, len(best.stages)))
            steps = cycle and [*steps[:-1], *cycle]
        self.known, self.work = steps or [], 2 * (best.work - began)
        return steps

    def _values(self, steps: list[Listed]) -> list[Floats]:
        folded = self.standing.folded
        if len(steps) < len(folded):
            return super()._values(steps)
        last = cycle_values(folded[-1], steps[-1])
        return [*policy_values(folded, steps[:-1], last), last]

    def _cut(self, steps: list[Listed], values: Sequence[Floats], effort: CutEffort) -> float:
        """At the policy's exits, in more sweeps each time while the policy is feasible."""
        best, trials, violation = self.standing, [Trials(step.children.exits) for step in steps], 0.0
        if len(steps) == len(best.folded):
            last, exits = best.folded[-1], trials.pop().exits
            parts, calm = -(-len(exits) // _EXITS), 0
            for sweep in range(max(parts, self._sweeps if values[0][0] > -math.inf else 1) if parts else 0):
                own = Trials(exits.take(slice(sweep % parts, None, parts)))
                violation += (missing := backward([last, last], [own], effort))
                if sweep % _PRUNED_EVERY == 0:
                    _prune(last)
                if (calm := 0 if missing or not best.concave else calm + 1) == parts:
                    break
            if not self._passes.linear:  # whose sweeps cost far less
                self._sweeps = min(2 * self._sweeps, max(8, len(best.stages) // 2))
        return violation + backward(best.folded, trials, effort)


class _EndlessPasses(Passes):
    _length = 4

    def _first_cuts(self) -> None:
        folded = self.standing.folded
        add_flat_cuts(folded[-1], len(folded) - 1)
        add_first_cuts(folded)
        for depth, stage in enumerate(folded):
            if stage.unbounded.any():  # the flat cuts may be why, so this proves nothing
                raise NoBound(depth, int(abs(stage.data.r).max(axis=0).argmax()), upper=True)

    def _path(self) -> Sequence[Subproblems]:
        """Short at first, since early policies stray."""
        best = self.standing
        self._length = min((8 if self.linear else 2) * self._length, len(best.stages))
        if not self.linear:
            _prune(best.folded[-1])
        return best.stages[: len(best.folded) + self._length]


class EndlessTraining(Training):
    PASSES, VALUATION = _EndlessPasses, _CycleValuation

    def __init__(self, tree: Tree, folded: Sequence[Subproblems]) -> None:
        more = fading_stages(folded[-1].data, folded[0].solver.settings.limits.stages)
        super().__init__(tree.unrolled(len(folded) + more), [*folded, *[folded[-1]] * more], math.inf)

    def _holds_beyond(self) -> bool:
        return holds_beyond(self._simulated)


def _prune(last: Subproblems) -> None:
    """Each sweep outdates the cuts of the one before, which would otherwise pile up."""
    if not last.data.concave_futures:
        return
    changed: dict[int, tuple[Cell, ...]] = {}
    for future, (old,) in enumerate(last.estimates.of_future):
        changed[future] = (new := pruned(old, last.estimates.groups, _VISITED),)
        if new.lineage is not old.lineage:
            last.solver.programs.forget(old.lineage)
    last.estimates = last.estimates.with_cells(changed)


def add_flat_cuts(stage: Subproblems, depth: int) -> None:
    """No future is worth more than the greatest reward of any stage, earned along the longest-lived path."""
    data, own = stage.data, stage.data.futures
    life = longest_life(len(data.first_pair) - 1, data.node, own)
    most = np.array([max(0.0, _greatest_reward(stage, depth)) * life * own.discount.max()])
    lower, upper = np.full((2, data.states), [[-np.inf], [np.inf]]) if data.concave_futures else stage.box
    cells = [
        (new_cell(lower, upper, np.zeros(1, np.int64), most, np.zeros((1, data.states))),) for _ in own.fans
    ]
    stage.estimates = stage.estimates.with_cells(dict(enumerate(cells)))


def _greatest_reward(stage: Subproblems, depth: int) -> float:
    data, (lower, upper), found = stage.data, stage.box, -np.inf
    for part in slices(len(data.node), _NUMBERS // data.width):
        pairs = np.arange(part.start, part.stop)
        batch = data.in_box(pairs, lower[None], upper[None], np.zeros((1, data.states)))
        bound = stage.solver.programs.solve(batch).bound
        if len(endless := np.flatnonzero(bound == np.inf)):
            tight = propagate_bounds(batch.take(endless[:1]))[0]
            gain = tight.objective[0]
            free = np.flatnonzero(
                np.where(gain > 0, tight.upper[0] == np.inf, (gain < 0) & np.isinf(tight.lower[0]))
            )
            column = int(free[-1]) if len(free) else int(np.abs(gain).argmax())
            own = column - data.states if column >= data.states else int(data.outgoing[column])
            raise NoBound(depth, own, upper=bool(gain[column] > 0))
        found = max(found, float((bound + rows_of(data.q, pairs)).max()))
    return found


def listed_cycle(stage: Subproblems, above: Listed, most: float, rounds: int) -> tuple[Listed, Listed] | None:
    """`above`, with its children numbered anew, and every point that they lead to.

    None if those are over `most`, or new ones still come after so many `rounds`.
    """
    data, arrivals, exits = stage.data, Register(), Register()
    node, state = above.children.node, above.children.state
    place, new = arrivals.add(len(node), [node, rounded(state).T])
    decided: list[GreedyDecisions] = []
    rounds_found: list[tuple[Ints, Ints, Ints]] = []  # the points that go on, their exits, and the next
    all_exits: list[Exits] = []
    while len(new):
        if arrivals.size > most or len(decided) >= rounds:
            return None
        decided.append(points := decide(stage, node[new], state[new]))
        feasible, before = np.flatnonzero(points.value > -np.inf), arrivals.size - len(new)
        own = Exits(data.future[points.pair[feasible]], points.x[np.ix_(feasible, data.outgoing)])
        exit, first = exits.add(len(own), [own.future, rounded(own.state).T])
        children = Children.of(data.futures, own.take(first))
        node, state = children.node, children.state
        point, new = arrivals.add(len(node), [node, rounded(state).T])
        rounds_found.append((feasible + before, exit, point[children.child]))
        all_exits.append(children.exits)
    points, (leaving, exit, point) = joined(decided), map(np.concatenate, zip(*rounds_found, strict=True))
    children = replace(
        Children.of(data.futures, joined(all_exits)), child=point, node=points.node, state=points.state
    )
    entering = replace(
        above.children, child=place[above.children.child], node=points.node, state=points.state
    )
    last = Listed(points, points.x.copy(), points.pair.copy(), leaving, exit, children)
    return replace(above, children=entering), last


def cycle_values(stage: Subproblems, step: Listed) -> Floats:
    """[point] what it earns for ever; -inf throughout if any is infeasible."""
    if len(step.leaving) < len(step.pair):
        return np.full(len(step.pair), -np.inf)
    chain = replace(step.children, of_pair=step.exit)
    return chain_values(chain, stage.data.reward(step.pair, step.points.state, step.taken))
