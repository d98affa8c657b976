"""One pass: down the tree with the decisions that the cuts suggest, and up again with new cuts."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from mdsl.ir.arrays import Floats, Ints, distinct, runs, starts_of
from mdsl.ir.growth import BYTES_PER_EDGE, require_room
from mdsl.ir.plan import Decisions, Plan
from mdsl.methods.benders.subproblems import SAMPLE, NodeStates, Subproblems, grouped

_PATHS = 2  # a rough pass goes on from so many points of each stage
_REMEDY = "Benders holds a node for each state that the policy can reach"


@dataclass(frozen=True)
class PassStage:
    """The points and their ways on. Those that hand one state to one future share an exit."""

    points: NodeStates
    solved: Ints  # the points that go to the solver: all, except in a rough pass
    leaving: Ints  # the points that go on
    exit: Ints  # [leaving]
    future: Ints  # [exit]
    state: Floats  # [exit, outgoing state]
    starts: Ints  # [exit + 1]
    weight: Floats  # [edge]
    successor: Ints  # [edge]


def forward(
    stages: Sequence[Subproblems],
    points: NodeStates,
    known: Sequence[PassStage] = (),
    sampler: np.random.Generator | None = None,
    slack: float = 0.0,
) -> list[PassStage]:
    """Go down from solved points of the first stage. With a sampler the pass is rough: it takes a few paths.

    `known` is an earlier full pass; its answers are kept where they are still optimal, and its decisions
    where they lose no more than `slack`.
    """
    steps: list[PassStage] = []
    solved, held = np.arange(len(points.node)), 0
    for depth, stage in enumerate(stages):
        data, settings = stage.data, stage.solver.settings
        require = partial(require_room, stage.tree, settings.limits, remedy=_REMEDY)
        if depth:
            if depth < len(known):
                _recall(points, known[depth].points)
            solved = _sample(stage, points, sampler) if sampler else np.arange(len(points.node))
            stage.solve(points, solved)
        elif known and known[0].points.node[0] == points.node[0]:
            points.taken[:], points.decided[:] = known[0].points.taken, True
        stage.decide(points, solved, slack)
        fans = np.diff(data.starts)
        leaving = solved[(points.value[solved] > -np.inf) & (fans[data.future[points.node[solved]]] > 0)]
        if sampler and len(leaving) > _PATHS:
            leaving = sampler.choice(leaving, _PATHS, replace=False)
        future, state = (
            data.future[points.node[leaving]],
            data.outgoing(points.state[leaving], points.taken[leaving]),
        )
        first, exits = distinct(len(leaving), [future, _rounded(state).T])
        future, state, counts = future[first], state[first], fans[future[first]]
        held += int(counts.sum())
        cause = f"by stage {depth + 2} the policy would have {{}} different nodes"
        require("graph_nodes", held, cause, needs=BYTES_PER_EDGE * int(counts.sum()))
        settings.clock.check()
        edges, source = runs(data.starts[future], counts), np.repeat(np.arange(len(first)), counts)
        same_state = distinct(len(first), [_rounded(state).T])[1]
        arrival, successor = distinct(len(edges), [data.child[edges], same_state[source]])
        starts = starts_of(counts)
        steps.append(
            PassStage(points, solved, leaving, exits, future, state, starts, data.weight[edges], successor)
        )
        if not len(edges):
            break
        below = stages[depth + 1].data
        cause = f"at stage {depth + 2} the policy would have {{}} numbers"
        require("entries", len(arrival) * (below.A.shape[1] + 2 * state.shape[1]), cause)
        points = NodeStates.unsolved(below, data.child[edges[arrival]], state[source[arrival]], points.scale)
    return steps


def _rounded(state: Floats) -> Floats:
    """States that differ only by a solver's rounding count as one."""
    mantissa, exponent = np.frexp(state)
    return np.where(np.abs(state) < 1e-12, 0.0, np.ldexp(np.round(mantissa * 2.0**42) / 2.0**42, exponent))


def _recall(points: NodeStates, known: NodeStates) -> None:
    count = len(known.node)
    state = _rounded(np.vstack([known.state, points.state]))
    first, group = distinct(len(state), [np.append(known.node, points.node), state.T])
    earlier = first[group[count:]]
    again = np.flatnonzero(earlier < count)
    points.copy_from(again, known, earlier[again])


def _sample(stage: Subproblems, points: NodeStates, sampler: np.random.Generator) -> Ints:
    """A few points of each family with a pool, and all the others."""
    chosen = np.ones(len(points.node), bool)
    if stage.pools:
        for family, which in grouped(stage.data.family[points.node], np.arange(len(chosen))):
            if family in stage.pools:
                chosen[sampler.permutation(which)[SAMPLE:]] = False
    return np.flatnonzero(chosen)


def backward(stages: Sequence[Subproblems], steps: Sequence[PassStage], slack: float = 0.0) -> float:
    """Add the cuts that a pass shows to be missing by more than `slack`. Returns how far: 0 if none was."""
    violation = 0.0
    for depth in reversed(range(len(steps) - 1)):
        step, below = steps[depth], steps[depth + 1]
        stages[depth + 1].solve(below.points, below.solved)
        stages[depth + 1].estimate(below.points, np.flatnonzero(np.isnan(below.points.value)))
        exits = grouped(step.future, np.arange(len(step.future)))
        violation += max(
            _cut(stages[depth], future, step, which, below.points, slack) for future, which in exits
        )
    return violation


def _cut(
    stage: Subproblems, future: int, step: PassStage, exits: Ints, children: NodeStates, slack: float
) -> float:
    cuts, scale, state = stage.cuts(future), children.scale, step.state[exits]
    fan = step.starts[exits[0] + 1] - step.starts[exits[0]]
    child = step.successor[step.starts[exits, None] + np.arange(fan)]  # [exit, outcome]
    weight = step.weight[step.starts[exits[0]] :][:fan]
    value, caps = children.value[child], cuts.caps(state, scale)
    violation = 0.0
    for group, outcomes in enumerate(np.split(np.arange(fan), cuts.first_child[1:])):
        stage.solver.settings.clock.check()
        sound = np.isfinite(value[:, outcomes]).all(axis=1)
        members = child[:, outcomes][sound]
        intercept, slope = (
            children.intercept[members] @ weight[outcomes],
            weight[outcomes] @ children.slope[members],
        )
        violation += cuts.offer(
            group, state[sound], caps[sound, group], intercept, slope, scale, slack / cuts.groups
        )
    source, outcome = np.nonzero(value == -np.inf)
    members = child[source, outcome]
    intercept, slope = children.intercept[members], children.slope[members]
    if len(members) and cuts.offer(
        cuts.groups, state[source], caps[source, -1], intercept, slope, scale, 0.0
    ):
        return np.inf
    return violation


def is_complete(steps: Sequence[PassStage]) -> bool:
    """Whether a full pass found every point feasible."""
    return all((step.points.value > -np.inf).all() for step in steps)


def policy_values(stages: Sequence[Subproblems], steps: Sequence[PassStage]) -> list[Floats]:
    """Per stage, what each point of a complete pass earns with its descendants."""
    values = [np.zeros(0)]
    for stage, step in reversed(list(zip(stages, steps, strict=False))):
        points = step.points
        value = stage.data.reward(points.node, points.state, points.taken)
        if len(step.leaving):
            value[step.leaving] += np.add.reduceat(
                step.weight * values[-1][step.successor], step.starts[:-1]
            )[step.exit]
        values.append(value)
    return values[:0:-1]


def plan_of(stages: Sequence[Subproblems], steps: Sequence[PassStage]) -> Plan:
    plan = []
    for stage, step in zip(stages, steps, strict=False):
        counts = np.zeros(len(step.points.node), np.int64)
        counts[step.leaving] = np.diff(step.starts)[step.exit]
        successor = step.successor[runs(step.starts[step.exit], counts[step.leaving])]
        combination = stage.data.combination[step.points.node]
        plan.append(Decisions(combination, step.points.taken.copy(), starts_of(counts), successor))
    return plan
