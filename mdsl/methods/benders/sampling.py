"""Following the policy along sampled paths, to find trial states and to estimate its value.

With H the value of a point by the estimates and W that of its exit, the policy is worth

    H(root) + the mean over paths of the discounted sum of (weighed H of the exit's children - W)

Those terms are small once the cuts are good, so few paths give a narrow interval. Every child counts in
them, however rare. What follows a rare child is reached as `tilting` describes.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mdsl.cuts.branch_and_bound import GreedyDecisions, branch_and_bound, decide, first_nodes, lists_integers
from mdsl.cuts.children import Children, Exits
from mdsl.cuts.stage_data import StageData
from mdsl.cuts.subproblems import Subproblems, for_deciding
from mdsl.ir.arrays import Bools, Floats, Ints, finite_part, starts_of
from mdsl.ir.plans.plan import NOT_FOLLOWED, Estimate, PlanStage, interval
from mdsl.methods.benders.backward import Trials, tangents
from mdsl.methods.benders.tilting import EXTREMES, Pushes, TiltedDraws
from mdsl.policy.walk import Step, TreeDraws, walk


@dataclass(frozen=True)
class _Points:
    """Of one stage. Paths that have had the same outcomes share one."""

    stage: Subproblems
    decided: GreedyDecisions
    edge: Ints  # [point] of the `children` above

    @cached_property
    def leaving(self) -> Ints:
        """[exit] its point: each that is feasible has one."""
        return np.flatnonzero(self.decided.value > -np.inf)

    @cached_property
    def exits(self) -> Exits:
        data, own = self.stage.data, self.decided
        return Exits(data.future[own.pair[self.leaving]], own.x[np.ix_(self.leaving, data.outgoing)])

    @property
    def reward(self) -> Floats:
        return finite_part(self.decided.value) - self.decided.future_value

    @property
    def goes_on(self) -> Bools:
        data = self.stage.data
        return (self.decided.value > -np.inf) & (data.futures.fans[data.future[self.decided.pair]] > 0)


class _Greedy:
    """The policy of the cuts so far, for `walk`. `children` are those of the points that it last left."""

    def __init__(self, stages: Sequence[Subproblems], root: GreedyDecisions) -> None:
        self._stages, self._root = stages, root

    def first(self) -> _Points:
        return _Points(self._stages[0], self._root, np.zeros(1, np.int64))

    def follow(self, step: Step[_Points], draws: TreeDraws[_Points]) -> Step[_Points]:
        points, below = step.decisions, self._stages[step.stage]
        self.children = children = Children.of(points.stage.data.futures, points.exits)
        futures, exit = points.stage.data.futures, np.searchsorted(points.leaving, step.point)
        edge, ratio = draws.edges(step, futures, future := points.exits.future[exit])
        edge = children.starts[exit] + edge - futures.starts[future]
        followed, point = np.unique(edge, return_inverse=True)
        reached = children.child[followed]
        found = _Points(below, decide(below, children.node[reached], children.state[reached]), followed)
        return step.after(found, point, ratio, children.discount[edge])


@dataclass(frozen=True)
class SampledStage:
    """What a sample keeps of a `Step`. It is light enough to leave a worker."""

    plan: PlanStage
    exits: Exits  # of the points that go on
    exit: Ints  # [path] -1 if it has none
    rewards: float


@dataclass(frozen=True)
class Sample:
    stages: list[SampledStage]
    totals: Floats  # [path] their mean estimates the policy's value; -inf where something is infeasible

    def exits(self, paths: Ints) -> list[Exits]:
        """Per stage, those of some paths."""
        return [own.exits.take(np.setdiff1d(own.exit[paths], -1)) for own in self.stages]

    def worst(self, count: int) -> list[Trials]:
        """The exits of the paths with the lowest totals, on which the estimates were most wrong."""
        return [Trials(exits) for exits in self.exits(np.argsort(self.totals, kind="stable")[:count])]


@dataclass(frozen=True)
class Simulation:
    """New paths for an estimate, under the policy that depends on nothing but the cuts."""

    paths: int
    seed: int
    pushes: Pushes | None  # None under `risk`, where the totals are plain sums
    valued: int = 10  # children that are solved, of each family and state; known duals bound the rest

    def __call__(self, stages: Sequence[Subproblems], length: int | None = None) -> Sample:
        """With a `length`, the same paths go on to so many stages, by repeating the last."""
        deciding, sampler = for_deciding(stages), np.random.default_rng(self.seed)
        root = decide(deciding[0], np.zeros(1, np.int64), np.zeros((1, 0)))
        draws, more = TiltedDraws(sampler, len(stages), self.pushes), (length or 0) - len(stages)
        stages, deciding = ([*each, *[each[-1]] * more] for each in (stages, deciding))
        valuing = (stages, self.valued, sampler) if self.valued and self.pushes is not None else None
        return sampled(deciding, root, self.paths + EXTREMES, draws, valuing)


def sampled(
    stages: Sequence[Subproblems],
    root: GreedyDecisions,
    paths: int,
    draws: TiltedDraws,
    valuing: tuple[Sequence[Subproblems], int, np.random.Generator] | None = None,
) -> Sample:
    """The totals are plain sums of rewards, unless `valuing` gives stages on which to value all children."""
    policy, totals, steps = _Greedy(stages, root), np.zeros(paths), list[Step[_Points]]()
    for step in walk(policy, draws, paths, len(stages)):
        points, path = step.decisions, step.path
        if valuing and steps:
            above, children = steps[-1], policy.children
            values = _values(valuing[0][step.stage - 1], children, *valuing[1:])
            own = np.searchsorted(above.path, path)
            worth = children.worth(values)[np.searchsorted(above.decisions.leaving, above.point[own])]
            drawn = values[children.child[points.edge[step.point]]]
            totals[path] += np.where(np.isinf(worth), -np.inf, 0.0)
            totals[path] += above.weight[own] * finite_part(worth) - step.weight * finite_part(drawn)
        feasible = points.decided.value[step.point] > -np.inf
        totals[path] += np.where(feasible, step.weight * points.reward[step.point], -np.inf)
        steps.append(step)
    # If the model has no end, the rest counts at its estimate.
    totals[path] += step.weight * np.where(points.goes_on, points.decided.future_value, 0.0)[step.point]
    return Sample([_kept(*two, paths) for two in zip(steps, [*steps[1:], None], strict=True)], totals)


def _kept(step: Step[_Points], below: Step[_Points] | None, paths: int) -> SampledStage:
    points, exit = step.decisions, np.full(paths, -1)
    exit[step.path] = np.where(points.goes_on, np.cumsum(points.decided.value > -np.inf) - 1, -1)[step.point]
    own, edge = points.decided, None if below is None else below.decisions.edge
    return sampled_stage(points.stage.data, own.pair, own.x, points.exits, exit, edge, points.reward)


def sampled_stage(
    data: StageData, pair: Ints, x: Floats, exits: Exits, exit: Ints, edge: Ints | None, reward: Floats
) -> SampledStage:
    """`exits` are those of the feasible points, leaves too. `edge` leads from them to each point below."""
    fans = data.futures.fans[exits.future]
    starts = starts_of(fans * (edge is not None))
    successor = np.full(starts[-1], NOT_FOLLOWED)
    if edge is not None:
        successor[edge] = np.arange(len(edge))
    plan = PlanStage(data.combination[pair], data.variables(x), starts, successor)
    exit = np.append(np.where(fans > 0, np.cumsum(fans > 0) - 1, -1), -1)[exit]
    return SampledStage(plan, exits.take(np.flatnonzero(fans)), exit, float(reward.sum()))


def _values(stage: Subproblems, children: Children, sample: int, sampler: np.random.Generator) -> Floats:
    """[point] any numbers keep the estimate unbiased, and the nearer to the values the better."""
    if not stage.data.is_linear:
        leaves, count = first_nodes(stage, children.node, children.state), len(children.node)
        leaves = branch_and_bound(stage, leaves, children.state, count, relaxed=not lists_integers(stage))
        return leaves.highest(leaves.value, count)
    planes = tangents(stage, children.node, children.state, sample, sampler)
    return np.where(planes.feasible, planes.at(children.state), -np.inf)


def estimate_of(samples: Sequence[Sample], bound: float, has_risk: bool) -> Estimate:
    """From simulations in which all is feasible. Without `risk`, no figure is past the bound."""
    totals = np.concatenate([sample.totals[EXTREMES:] for sample in samples])
    figures = float(totals.mean()), *interval(totals)
    mean, low, high = figures if has_risk else (min(each, bound) for each in figures)
    paths, *others = ([own.plan for own in sample.stages] for sample in samples)
    rewards = sum(own.rewards for sample in samples for own in sample.stages)
    return Estimate(mean, low, high, len(totals), not has_risk, paths, rewards, tuple(others))
