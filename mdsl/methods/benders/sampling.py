"""Following the policy along sampled paths, to find trial states and to estimate its value.

With H the value of a point by the estimates and W that of its exit, the policy is worth

    H(root) + the mean over paths of the discounted sum of (weighed H of the exit's children - W)

Those terms are small once the cuts are good, so few paths give a narrow interval. Every child counts in
them, however rare. What follows a rare child is reached by importance sampling: at about one stage of each
path the outcomes are drawn as if equally likely, and the path's weight corrects for that.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from mdsl.cuts.branch_and_bound import GreedyDecisions, decide
from mdsl.cuts.children import Children, Exits
from mdsl.cuts.subproblems import Subproblems, for_deciding
from mdsl.ir.arrays import Floats, Ints, finite_part
from mdsl.ir.plans.plan import NOT_FOLLOWED, Estimate, Plan, PlanStage
from mdsl.methods.benders.backward import Trials, tangents

EXTREMES = 2  # first paths of a simulation, which take the extreme outcomes and do not count
_Z = 1.96  # of a 95% interval


@dataclass(frozen=True)
class Sampled:
    """One stage. Paths that have had the same outcomes share a point."""

    points: GreedyDecisions
    point: Ints  # [path] -1 once it has ended
    exits: Exits  # of the points that are feasible
    leaving: Ints  # [exit] its point
    starts: Ints  # [exit + 1]
    successor: Ints  # [edge]


@dataclass(frozen=True)
class Sample:
    steps: list[Sampled]
    totals: Floats  # [path] their mean estimates the policy's value; -inf where something is infeasible

    def exits(self, stages: Sequence[Subproblems], paths: Ints) -> list[Exits]:
        """Per stage, those of some paths."""
        found = []
        for stage, step in zip(stages, self.steps, strict=False):
            goes_on = stage.data.futures.fans[step.exits.future] > 0
            found.append(step.exits.take(np.flatnonzero(np.isin(step.leaving, step.point[paths]) & goes_on)))
        return found

    def worst(self, stages: Sequence[Subproblems], count: int) -> list[Trials]:
        """The exits of the paths with the lowest totals, on which the estimates were most wrong."""
        return [Trials(exits) for exits in self.exits(stages, np.argsort(self.totals, kind="stable")[:count])]

    @property
    def rewards(self) -> float:
        return sum(float(_rewards(step.points).sum()) for step in self.steps)

    def plan(self, stages: Sequence[Subproblems]) -> Plan:
        """For a sample in which all is feasible."""
        plan = []
        for stage, step in zip(stages, self.steps, strict=False):
            x = stage.data.variables(step.points.x)
            plan.append(PlanStage(stage.data.combination[step.points.pair], x, step.starts, step.successor))
        return plan


@dataclass(frozen=True)
class Simulation:
    """New paths for an estimate, under the policy that depends on nothing but the cuts."""

    paths: int
    seed: int
    has_risk: bool
    valued: int = 10  # children that are solved, of each family and state; known duals bound the rest

    def __call__(self, stages: Sequence[Subproblems]) -> Sample:
        deciding, sampler = for_deciding(stages), np.random.default_rng(self.seed)
        root = decide(deciding[0], np.zeros(1, np.int64), np.zeros((1, 0)))
        choose = independent(sampler, 0.0 if self.has_risk else min(0.5, 1 / (len(stages) - 1)))
        return sampled(
            deciding,
            root,
            self.paths + EXTREMES,
            choose,
            None if self.has_risk else (stages, self.valued, sampler),
        )


Chooser = Callable[[Subproblems, Children, Ints], tuple[Ints, Floats]]


def exploring(sampler: np.random.Generator, stages: int, extremes: bool) -> Chooser:
    """For training: spread evenly, and towards the outcomes that `risk` weighs most."""

    def choose(stage: Subproblems, children: Children, exits: Ints) -> tuple[Ints, Floats]:
        shares = (stage.shares[children.edge] + children.probability) / 2
        spread = (sampler.permutation(len(exits)) + sampler.random(len(exits))) / len(exits)
        return _chosen(children, shares, exits, spread, min(0.5, 1 / stages), extremes)

    return choose


def independent(sampler: np.random.Generator, evenness: float) -> Chooser:
    """For an estimate."""

    def choose(_: Subproblems, children: Children, exits: Ints) -> tuple[Ints, Floats]:
        chances = children.probability
        return _chosen(children, chances, exits, sampler.random(len(exits)), evenness, extremes=True)

    return choose


def _chosen(
    children: Children, shares: Floats, exits: Ints, draws: Floats, evenness: float, extremes: bool
) -> tuple[Ints, Floats]:
    """An edge for each path, and the ratio of its probability to that of drawing it."""
    chances = (1 - evenness) * shares + evenness / np.diff(children.starts)[children.owner]
    total, first, end = np.append(0.0, np.cumsum(chances)), children.starts[exits], children.starts[exits + 1]
    if extremes:  # recourse that is missing most often shows when the same extreme comes again and again
        draws[:2] = [-1, 2][: len(draws)]
    edge = (np.searchsorted(total, total[first] + draws * (total[end] - total[first])) - 1).clip(
        first, end - 1
    )
    return edge, children.probability[edge] / chances[edge]


def sampled(
    stages: Sequence[Subproblems],
    root: GreedyDecisions,
    paths: int,
    choose: Chooser,
    valuing: tuple[Sequence[Subproblems], int, np.random.Generator] | None = None,
) -> Sample:
    """The totals are plain sums of rewards, unless `valuing` gives stages on which to value all children."""
    steps: list[Sampled] = []
    points, point, weight, totals = root, np.zeros(paths, np.int64), np.ones(paths), np.zeros(paths)
    for depth, stage in enumerate(stages):
        data, here, leaving = stage.data, np.flatnonzero(point >= 0), np.flatnonzero(points.value > -np.inf)
        totals[here] += np.where(
            points.value[point[here]] > -np.inf, weight[here] * _rewards(points)[point[here]], -np.inf
        )
        exits = Exits(data.future[points.pair[leaving]], points.x[np.ix_(leaving, data.outgoing)])
        children, exit = Children.of(data.futures, exits), np.full(len(points.node) + 1, -1)
        exit[leaving[np.diff(children.starts) > 0]] = np.flatnonzero(np.diff(children.starts))
        going, successor = np.flatnonzero(exit[point] >= 0), np.full(len(children.edge), NOT_FOLLOWED)
        if depth + 1 == len(stages):  # if the model has no end, the rest counts at its estimate
            totals[going] += weight[going] * points.future_value[point[going]]
            steps.append(Sampled(points, point, exits, leaving, 0 * children.starts, successor[:0]))
            break
        steps.append(Sampled(points, point, exits, leaving, children.starts, successor))
        if not len(going):
            break
        own = exit[point[going]]
        edge, ratio = choose(stage, children, own)
        after = weight[going] * ratio * children.discount[edge]
        if valuing:
            values = _values(valuing[0][depth + 1], children, *valuing[1:])
            totals[going] += np.where(np.isinf(worth := children.worth(values)[own]), -np.inf, 0.0)
            totals[going] += weight[going] * finite_part(worth) - after * finite_part(
                values[children.child[edge]]
            )
        followed, arrival = np.unique(edge, return_inverse=True)
        successor[followed], point, weight[going] = np.arange(len(followed)), np.full(paths, -1), after
        point[going], reached = arrival, children.child[followed]
        points = decide(stages[depth + 1], children.node[reached], children.state[reached])
    return Sample(steps, totals)


def _rewards(points: GreedyDecisions) -> Floats:
    return finite_part(points.value) - points.future_value


def _values(stage: Subproblems, children: Children, sample: int, sampler: np.random.Generator) -> Floats:
    """[point] any numbers keep the estimate unbiased, and the nearer to the values the better."""
    if not stage.data.is_linear:
        return decide(stage, children.node, children.state).value
    planes = tangents(stage, children.node, children.state, sample, sampler)
    return np.where(planes.feasible, planes.at(children.state), -np.inf)


def estimate_of(
    samples: Sequence[Sample], stages: Sequence[Subproblems], bound: float, has_risk: bool
) -> Estimate:
    """From simulations in which all is feasible. Without `risk`, no figure is past the bound."""
    totals = np.concatenate([sample.totals[EXTREMES:] for sample in samples])
    figures = float(totals.mean()), *interval(totals)
    mean, low, high = figures if has_risk else (min(each, bound) for each in figures)
    paths, *others = (sample.plan(stages) for sample in samples)
    rewards = sum(sample.rewards for sample in samples)
    return Estimate(mean, low, high, len(totals), not has_risk, paths, rewards, tuple(others))


def interval(totals: Floats) -> tuple[float, float]:
    """95% for their mean. Losses are skewed, so the side of the long tail is widened (Johnson, 1978)."""
    count, mean = len(totals), float(totals.mean())
    error = float(totals.std(ddof=1)) / count**0.5
    if not error:
        return mean, mean
    skew = float(((totals - mean) ** 3).mean()) / (error * count**0.5) ** 3
    shift, half = error * skew * (2 * _Z**2 + 1) / (6 * count**0.5), error * (_Z + 2.4 / count)
    return mean - half + min(0.0, 2 * shift), mean + half + max(0.0, 2 * shift)
