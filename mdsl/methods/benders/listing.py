"""Following the policy through every different pair of node and state, which gives its exact value."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mdsl.cuts.branch_and_bound import GreedyDecisions, decide
from mdsl.cuts.children import Children, Exits
from mdsl.cuts.subproblems import Subproblems
from mdsl.ir.arrays import Floats, Ints, distinct, rounded, runs, starts_of
from mdsl.ir.nodes.growth import BYTES_PER_EDGE, require_room
from mdsl.ir.nodes.tree import Tree
from mdsl.ir.plans.plan import Plan, PlanStage
from mdsl.methods.benders.backward import Trials, refresh

_NEGLECTED, _FEW_EXITS = 1e-4, 40  # the share of a gap whose exits can wait, but for so many
_REMEDY = "Benders holds a node for each state that the policy can reach"


@dataclass(frozen=True)
class Listed:
    """The points of one stage, and their ways on. Those that hand one state to one future share an exit."""

    points: GreedyDecisions
    taken: Floats  # [point, column] what the policy does: `points.x`, or an earlier decision nearly as good
    pair: Ints  # [point]
    leaving: Ints  # the points that go on
    exit: Ints  # [leaving]
    children: Children


def listed(
    tree: Tree,
    stages: Sequence[Subproblems],
    root: GreedyDecisions,
    known: Sequence[Listed],
    slack: float,
    most: float,
    usual: float = math.inf,
) -> list[Listed] | None:
    """None if the policy has more than `most` points. Past `usual`, it is enough that it seems to.

    `known` is an earlier listing. At linear stages its answers are kept where they are still optimal, and
    its decisions where they lose no more than `slack`, which leaves their subtrees in the same states.
    """
    found: list[Listed] = []
    points, taken, held = root, root.x, 0
    for depth, stage in enumerate(stages):
        data, limits = stage.data, stage.solver.settings.limits
        if depth:
            earlier = known[depth] if depth < len(known) and data.is_linear else None
            points, taken = _decided(stage, found[-1].children, earlier, slack)
        feasible = np.flatnonzero(points.value > -np.inf)
        leaving = feasible[data.futures.fans[data.future[points.pair[feasible]]] > 0]
        exits = Exits(data.future[points.pair[leaving]], taken[np.ix_(leaving, data.outgoing)])
        first, exit = exits.different()
        edges = int(data.futures.fans[exits.future[first]].sum())
        if held + edges > 4 * most:
            return None
        cause = f"by stage {depth + 2} the policy would have {{}} different nodes"
        require_room(
            tree, limits, "graph_nodes", held + edges, cause, needs=BYTES_PER_EDGE * edges, remedy=_REMEDY
        )
        children = Children.of(data.futures, exits.take(first))
        found.append(Listed(points, taken.copy(), points.pair.copy(), leaving, exit, children))
        if not edges or depth + 1 == len(stages):
            break
        left, growth = len(stages) - depth - 1, len(children.node) / len(points.node)
        ahead = len(children.node) * left  # later stages seldom have fewer
        if held + ahead * (growth ** min(left - 1, 2) if held + ahead > usual else 1) > most:
            return None
        held += len(children.node)
        numbers = len(children.node) * (stages[depth + 1].data.A.shape[1] + 2 * len(data.outgoing))
        cause = f"at stage {depth + 2} the policy would have {{}} numbers"
        require_room(tree, limits, "entries", numbers, cause, remedy=_REMEDY)
    return found


def _decided(
    stage: Subproblems, children: Children, known: Listed | None, slack: float
) -> tuple[GreedyDecisions, Floats]:
    if known is None:
        points = decide(stage, children.node, children.state)
        return points, points.x
    data, count = stage.data, len(known.pair)
    state = rounded(np.vstack([known.points.state, children.state]))
    first, group = distinct(len(state), [np.append(known.points.node, children.node), state.T])
    earlier = first[group[count:]]
    points = replace(
        known.points.take(earlier.clip(None, count - 1)), node=children.node, state=children.state
    )
    again, new = np.flatnonzero(earlier < count), np.flatnonzero(earlier >= count)
    refresh(stage, points, again)
    if len(new):
        points.fill(new, decide(stage, children.node[new], children.state[new]))
    taken, again = points.x.copy(), again[np.isfinite(points.value[again]) & (slack > 0)]
    pair, before = points.pair[again], known.taken[earlier[again]]
    future = stage.estimates.worth(stage.estimates.starts[data.future[pair]], before[:, data.outgoing])
    stays = data.reward(pair, points.state[again], before) + future >= points.value[again] - slack
    taken[again[stays]] = before[stays]
    return points, taken


def policy_values(stages: Sequence[Subproblems], steps: Sequence[Listed], below: Floats) -> list[Floats]:
    """Per stage, what each point earns with its descendants: -inf if one of them is infeasible.

    `below` has that for the children of the last.
    """
    values = [below]
    for stage, step in reversed(list(zip(stages, steps, strict=False))):
        value, feasible = np.full(len(step.pair), -np.inf), np.flatnonzero(step.points.value > -np.inf)
        value[feasible] = stage.data.reward(
            step.pair[feasible], step.points.state[feasible], step.taken[feasible]
        )
        value[step.leaving] += step.children.worth(values[-1])[step.exit]
        values.append(value)
    return values[:0:-1]


def trials_of(
    stages: Sequence[Subproblems], steps: Sequence[Listed], values: Sequence[Floats], most: Sequence[int]
) -> list[Trials]:
    """All exits whose futures are concave. Of the others, the `most` that hold most of the gap."""
    trials, chance = [], np.ones(1)
    for stage, step, below, value, count in zip(stages, steps, steps[1:], values[1:], most, strict=False):
        children = step.children
        of_exit = np.bincount(step.exit, chance[step.leaving], len(children.exits))
        flow = of_exit[children.owner] * (stage.shares + stage.data.futures.probability)[children.edge] / 2
        chance = np.bincount(children.child, flow).astype(np.float64)
        if stage.data.concave_futures:
            trials.append(Trials(children.exits, (children, below.points)))
            continue
        estimate = np.zeros(len(of_exit))
        estimate[step.exit] = step.points.future_value[step.leaving]
        gap = estimate - children.worth(value)
        loose = np.flatnonzero(gap > 1e-12 * np.abs(estimate))
        order = np.argsort(-gap[loose] * (of_exit[loose] + 1e-30), kind="stable")
        held = np.cumsum(np.minimum(gap, 1e100)[loose[order]] * of_exit[loose[order]])
        matter = np.searchsorted(held, (1 - _NEGLECTED) * held[-1:]).sum() + _FEW_EXITS
        trials.append(Trials(children.exits.take(loose[order[: min(count, matter)]])))
    return trials


def plan_of(stages: Sequence[Subproblems], steps: Sequence[Listed]) -> Plan:
    plan = []
    for stage, step in zip(stages, steps, strict=False):
        counts, starts = np.zeros(len(step.pair), np.int64), step.children.starts
        counts[step.leaving] = np.diff(starts)[step.exit]
        successor = step.children.child[runs(starts[step.exit], counts[step.leaving])]
        x = stage.data.variables(step.taken)
        plan.append(PlanStage(stage.data.combination[step.pair], x, starts_of(counts), successor))
    return plan
