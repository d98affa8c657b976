"""Dynamic programming (Bellman, 1957) for coupled models whose state takes finitely many values.

    V(n, s) = max over d and s' of  R(n, s, d, s') + the weighed, discounted V(child, s')

R is the most that node n earns on its way from state s to state s'. A forward pass lists the states that
each node can be reached in, and R for each transition. No reachable state is left out, so backward induction
over them is exact, with choices and with `risk`. Users know this as the staged method with finite state.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mdsl.errors import Diagnostic
from mdsl.ir.arrays import Floats, Ints, by_segment, digest, distinct, joined, pick, rounded, starts_of
from mdsl.ir.graph.chains import first_best
from mdsl.ir.graph.coupling import couplings
from mdsl.ir.graph.cycles import require_closing
from mdsl.ir.graph.endings import longest_life
from mdsl.ir.graph.futures import Futures
from mdsl.ir.nodes.growth import BYTES_PER_EDGE, require_room
from mdsl.ir.nodes.problems import Layout
from mdsl.ir.nodes.tree import variable_of
from mdsl.ir.plans import grafting
from mdsl.ir.plans.plan import Plan, PlanStage
from mdsl.ir.register import Register
from mdsl.kernels.batch import Batch
from mdsl.kernels.node_problems import NodeSolver, total
from mdsl.kernels.policy_iteration import optimal_values
from mdsl.kernels.programs import Programs
from mdsl.kernels.stages import Stage, has_integers
from mdsl.kernels.state_basis import read_onward
from mdsl.methods.finite_state.transitions import Lister, NotFinite, StateChanges
from mdsl.methods.protocol import Claim, Cost, Declined, Instance, across_refusal, in_fitted_units
from mdsl.runtime.settings import Progress, Settings

REASON = "node by node, in each state that can occur"

_LEAST_SECONDS = 0.02
# Seconds for a point that is listed; and at each stage, even one that repeats another, for a number of a pair
# in a state and for a transition. The benchmark `auto` refits them.
_PER_POINT, _PER_NUMBER, _PER_TRANSITION = 1.5e-7, 2e-8, 2e-8


@dataclass(frozen=True)
class _ListedStage:
    """One stage.

    Its nodes are those of the graph, each in one state; an exit is a future and the state that enters it.
    """

    node: Ints  # [pair]
    combination: Ints  # [pair]
    transitions: StateChanges  # `program` is the pair, and `objective` its whole reward
    exit: Ints  # [transition]
    exit_pair: Ints  # [exit] one pair that has it
    exit_state: Floats  # [exit, state of the next stage] one history that has it
    exit_key: Floats  # [exit, combination that is read]

    @staticmethod
    def joined(parts: Sequence[_ListedStage], sizes: Sequence[int], width: int) -> _ListedStage:
        """One stage from parts that have so many nodes each."""
        nodes = pairs = exits = 0
        arrays, transitions = [], []
        for part, size in zip(parts, sizes, strict=True):
            moved = part.node + nodes, part.combination, part.exit + exits, part.exit_pair + pairs
            arrays.append((*moved, part.exit_state, part.exit_key))
            transitions.append(replace(part.transitions, program=part.transitions.program + pairs))
            nodes, pairs, exits = nodes + size, pairs + len(part.node), exits + len(part.exit_pair)
        node, combination, *ways_out = map(np.concatenate, zip(*arrays, strict=True))
        return _ListedStage(node, combination, StateChanges.joined(transitions, width), *ways_out)


@dataclass(frozen=True)
class _Links:
    source: Ints  # [node] in the graph
    child: Ints  # [link] the edges of each exit in turn


def refusal(instance: Instance) -> Diagnostic | None:
    """Whether the state is finite shows only on the way."""
    return across_refusal(instance, "staged")


def cost(instance: Instance) -> Cost:
    """The least: the states are counted as they are listed. Without integers they are seldom finite."""
    return Cost(_LEAST_SECONDS if has_integers(instance.stages) else math.inf, 0.0, is_least=True)


@in_fitted_units
def solve(instance: Instance, settings: Settings) -> Claim:
    with closing(Programs(settings, 0.0)) as programs:
        steps, below, slack = _Forward(instance, programs).run(), np.zeros(0), 0.0
        if instance.stages[len(steps) - 1].repeats:
            below, slack = _fixed_point(instance, *steps[-1])
        value, plan = _backward(instance.stages, steps, below, settings)
        if instance.tree.cycle is None:
            plan = grafting.reachable(plan, np.zeros(1, np.int64))
        return Claim.of_value(value, slack, plan, programs.backend(False).name)


class _Forward:
    def __init__(self, instance: Instance, programs: Programs) -> None:
        self.tree, self.stages, self.settings = instance.tree, instance.stages, programs.settings
        self.lister = Lister(NodeSolver(programs), self._charge)
        self.points = self.nodes = 0.0
        self._to_come = Counter(stage.layout for stage in self.stages)
        # In a stationary model, stages repeat once the states stop growing.
        self.known: dict[bytes, _ListedStage] = {}
        self._before: tuple[Layout, int, Floats] | None = (
            None  # the last listing: its pairs, and what is read
        )

    def _charge(self, points: float, to_come: float = 0.0) -> None:
        self.settings.clock.check()
        self.settings.budget.spend(points * _PER_POINT, to_come * _PER_POINT)
        self.points += points
        cause = "the staged method would list {} ways from state to state"
        self._require("entries", self.points, cause, BYTES_PER_EDGE * points)

    def _charge_stage(self, stage: Stage, seconds: float) -> None:
        """States seldom get fewer, so each later stage of this kind will cost as much."""
        self.settings.budget.spend(seconds, seconds * self._to_come[stage.layout])

    def _require(self, limit: str, size: float, cause: str, needs: float = 0.0) -> None:
        remedy = "or narrow the integers that later stages read, or count them in larger units"
        require_room(self.tree, self.settings.limits, limit, size, cause, needs=needs, remedy=remedy)

    def run(self) -> list[tuple[_ListedStage, _Links]]:
        found: list[tuple[_ListedStage, _Links]] = []
        source, state = np.zeros(1, np.int64), np.zeros((1, 0))
        for stage, onward in zip(self.stages, read_onward(self.stages), strict=True):
            self._to_come[stage.layout] -= 1
            if stage.repeats:
                place, step, links = self._cycle(stage, onward, source, state)
                found[-1] = found[-1][0], replace(found[-1][1], child=place[found[-1][1].child])
                return [*found, (step, links)]
            step, edge, leaves = self._step_on(stage, onward, source, state)
            edges = stage.futures
            if not len(edge):
                return [*found, (step, _Links(source, edge))]
            nodes = np.column_stack([edges.child[edge], step.exit_key[leaves]])
            first, child = distinct(len(edge), [nodes.T])
            order = np.lexsort(nodes[first].T[::-1])  # an order that depends on the nodes alone
            found.append((step, _Links(source, np.argsort(order)[child])))
            source, state = edges.child[edge[first[order]]], step.exit_state[leaves[first[order]]]
            self.nodes += len(source)
            self._require(
                "graph_nodes", self.nodes, f"by stage {len(found) + 1} the nodes have {{}} states in all"
            )
            self.settings.progress(Progress("staged", len(found) + 1, int(self.nodes)))
        return found

    def _step_on(
        self, stage: Stage, onward: Floats, source: Ints, state: Floats
    ) -> tuple[_ListedStage, Ints, Ints]:
        """With the edges of its exits, and the exit of each."""
        step = self._step(stage, onward, source, state)
        self._charge_stage(stage, len(step.exit) * _PER_TRANSITION)
        edge, leaves = stage.leaving(source[step.node[step.exit_pair]], step.combination[step.exit_pair])
        self._charge(len(edge))
        return step, edge, leaves

    def _cycle(
        self, stage: Stage, onward: Floats, source: Ints, state: Floats
    ) -> tuple[Ints, _ListedStage, _Links]:
        """The stage that repeats, in all the states that these lead to; and the places of these."""
        child, basis, register = stage.futures.child, onward[:, stage.passed_on], Register()
        steps: list[_ListedStage] = []
        links: list[_Links] = []
        place, new = register.add(len(source), [source, rounded(state @ basis.T).T])
        while len(new):
            require_closing(
                self.tree, self.settings.limits, len(steps), register.size, partial(self._grows, stage, state)
            )
            source, state = source[new], state[new]
            step, edge, leaves = self._step_on(stage, onward, source, state)
            state = step.exit_state[leaves]
            reached, new = register.add(len(edge), [child[edge], rounded(state @ basis.T).T])
            steps.append(step)
            links.append(_Links(source, reached))
            source = child[edge]
            self.known.clear()
            self.settings.progress(Progress("staged", self.tree.stages, register.size))
        return (
            place,
            _ListedStage.joined(steps, [len(own.source) for own in links], stage.width),
            joined(links),
        )

    def _grows(self, stage: Stage, state: Floats) -> str:
        own, column = variable_of(self.tree, int(stage.state[np.abs(state).max(axis=0).argmax()]))
        group = self.tree.layout(own).columns.group(column)
        return f"nodes are kept apart by `{group.name}`" + (
            f" (line {group.span.line})" if group.span else ""
        )

    def _step(self, stage: Stage, onward: Floats, source: Ints, state: Floats) -> _ListedStage:
        node, combination = np.nonzero(stage.alive[source])
        numbers = stage.width + len(stage.state) + len(stage.problems.A.rows) + len(stage.problems.C.rows)
        self._charge_stage(stage, len(node) * numbers * _PER_NUMBER)
        whole = stage.batch(source[node], combination)
        self.settings.clock.check()
        batch, constant = _in_state(whole, stage.width, state[node])
        self.settings.clock.check()
        constant = constant + pick(stage.problems.q, source[node], combination)
        future = stage.futures.of_pair[source[node], combination]
        key = digest(
            source, state, node, combination, future, constant, onward, stage.passed_on, *batch.arrays()
        )
        if key in self.known:
            return self.known[key]
        try:
            transitions = self._transitions(stage, batch, onward[:, : stage.width])
        except NotFinite as error:
            raise Declined(self._not_finite(stage, error.column)) from None
        # Only one of the transitions that plainly have the same exit is looked at.
        kept = state[node][:, onward[:, stage.width :].any(axis=0)]
        origin = distinct(len(node), [future, kept.T])[1][transitions.program]
        some, alike = distinct(len(origin), [origin, transitions.outlet])
        pairs = transitions.program[some]
        both = np.hstack([transitions.x(some), state[node[pairs]]])
        keys = rounded(both @ onward.T, (np.abs(both) @ np.abs(onward.T)).max(axis=0, initial=0))
        first, leaves = distinct(len(keys), [future[pairs], keys.T])
        pairs, leaves, passed = pairs[first], leaves[alike], both[first][:, stage.passed_on]
        transitions = replace(transitions, objective=transitions.objective + constant[transitions.program])
        self.known[key] = _ListedStage(node, combination, transitions, leaves, pairs, passed, keys[first])
        return self.known[key]

    def _transitions(self, stage: Stage, batch: Batch, read: Floats) -> StateChanges:
        """Nothing reads the last stage, which would leave an integer solver a whole program for each pair.

        So if it is like the stage before it, and no larger, it is listed as that one was.
        """
        before, self._before = self._before, (stage.layout, batch.size, read)
        if not batch.size:
            return StateChanges.none(stage.width)
        if before and not len(read) and before[0] is stage.layout and batch.size <= before[1]:
            with suppress(NotFinite):
                return self.lister.transitions(batch, before[2])
        return self.lister.transitions(batch, read)

    def _not_finite(self, stage: Stage, column: int) -> Diagnostic:
        own, layout = stage.block.stage, stage.layout
        wanted = [self.tree.first_ids[own - 1] + column]
        link = next(
            k for s in self.stages[own:] for k in couplings(self.tree, s.block.stage, s.problems, wanted)
        )
        kind = (
            "an integer with no finite bounds"
            if layout.integer[column]
            else "continuous, and no choice or integer pins it down"
        )
        return Diagnostic(
            "the staged method cannot take this model: "
            f"{link.reader} reads `{link.variable}` of an earlier node, which is {kind}",
            link.span,
            "leave out --method, or make what later nodes read bounded integers",
        )


def _in_state(whole: Batch, width: int, state: Floats) -> tuple[Batch, Floats]:
    """The programs on their own columns once the state is known, and the reward that the state earns."""
    own = whole.columns < width
    used = by_segment(
        np.add, whole.values[:, ~own] * state[:, whole.columns[~own] - width], whole.rows[~own], whole.height
    )
    return whole.on_columns(np.arange(width), used), (whole.objective[:, width:] * state).sum(axis=1)


def _fixed_point(instance: Instance, step: _ListedStage, links: _Links) -> tuple[Floats, float]:
    """The values of the stage that repeats, and how much higher the root's may be than they make it."""
    stage, size = instance.stages[-1], len(links.source)
    futures = _futures(stage, step, links).spread(np.ones(len(step.exit), np.bool_))
    owner = step.node[step.transitions.program]

    def greedy(worth: Floats) -> tuple[Floats, Ints]:
        value, best = first_best(total(step.transitions.objective, worth[step.exit]), owner, size)
        return value, step.exit[best] if len(owner) else best

    values, gain, _ = optimal_values(size, futures, greedy)
    way_in = math.prod(float(own.futures.discount.max(initial=0)) for own in instance.stages[:-1])
    return values, gain and gain * way_in * longest_life(size, owner, futures)


def _backward(
    stages: Sequence[Stage], steps: list[tuple[_ListedStage, _Links]], value: Floats, settings: Settings
) -> tuple[float, Plan]:
    """`value` is that of the last stage's children."""
    plan = []
    for stage, (step, links) in reversed(list(zip(stages, steps, strict=False))):
        settings.clock.check()
        futures = _futures(stage, step, links)
        worth = total(
            step.transitions.objective, futures.weighed(futures.discount * value[futures.child])[step.exit]
        )
        owner, size = step.node[step.transitions.program], len(links.source)
        value = by_segment(np.maximum, worth, owner, size, -np.inf)
        winners = np.flatnonzero(worth == value[owner])
        nodes, first = np.unique(owner[winners], return_index=True)
        best = winners[first]
        combination = np.zeros(size, np.int64)
        x = np.zeros((size, stage.width))
        fans = np.zeros(size, np.int64)
        combination[nodes] = step.combination[step.transitions.program[best]]
        x[nodes] = step.transitions.x(best)
        fans[nodes], edge = futures.fans[step.exit[best]], futures.edges(step.exit[best])[0]
        plan.append(PlanStage(combination, x, starts_of(fans), links.child[edge]))
    return float(value[0]), plan[::-1]


def _futures(stage: Stage, step: _ListedStage, links: _Links) -> Futures:
    """One for each exit. The pairs are the transitions."""
    future = stage.futures.of_pair[links.source[step.node[step.exit_pair]], step.combination[step.exit_pair]]
    return replace(stage.futures.take(future, step.exit), child=links.child)
