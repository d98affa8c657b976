"""Hidden values beside variables that carry over.

The value is convex in the posterior, so cuts at some posteriors, mixed, are a bound at all (Dowson, Morton
and Pagnoncelli, 2020). They are those of the model on a grid, which is made finer until the gap is small. The
policy is valued on paths of the true model, less their luck.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from mdsl.beliefs.grid import on_grid
from mdsl.errors import Diagnostic, Unforeseen
from mdsl.evaluation.hidden.beliefs import beliefs_of
from mdsl.ir.arrays import starts_of
from mdsl.ir.plans.plan import NOT_FOLLOWED, Estimate, Plan, PlanStage, interval
from mdsl.methods.catalog import CUT_METHOD
from mdsl.methods.protocol import Claim, Declined, Instance
from mdsl.policy.forms.by_cuts import CutPolicy
from mdsl.policy.forms.by_grid import GridPolicy
from mdsl.policy.situations import Situations
from mdsl.policy.walk import inverted
from mdsl.runtime.clock import Stopped, now
from mdsl.runtime.settings import Settings, SimulatedProgress

_FIRST_POINTS, _MOST_POINTS = 10, 150  # of a grid, for one place
_PATHS, _MOST_PATHS = 100, 1600
_CUTS_SHARE = 0.6  # of the time that is left


def solve_on_grids(instance: Instance, settings: Settings, solver: str) -> Claim:
    tree, clock, best = instance.tree, settings.clock, Claim("limit", solver)
    model = beliefs_of(tree)
    assert instance.solve_part is not None

    def points(steps: int) -> int:
        return math.comb(steps + model.most_worlds - 1, steps)

    steps = max(own for own in (1, 2, 4, 8) if own == 1 or points(own) <= _FIRST_POINTS)
    gap = settings.sampled_gap / 4
    inner = replace(settings, gap=gap, sampled_gap=gap, progress=Settings().progress)
    try:
        while True:
            share = replace(inner, clock=clock.within(_CUTS_SHARE * clock.remaining))
            found, began = instance.solve_part(on_grid(tree, steps), share, CUT_METHOD), now()
            if found.status == "infeasible":
                return Claim("infeasible", solver, bound=-math.inf)
            if found.status == "unbounded":
                raise Declined(Diagnostic("the model may be unbounded", tree.span, "bound its variables"))
            best = replace(best, bound=min(best.bound, found.bound))
            if isinstance(found.policy, CutPolicy):
                policy, paths = GridPolicy(tree, settings, steps, found.policy), _PATHS
                wanted = settings.sampled_gap * abs(best.bound)
                while estimate := _estimate(policy, paths, best.bound, settings):
                    best = replace(best, objective=estimate.mean, policy=policy, estimate=estimate)
                    clock.reserved = (now() - began) / 2
                    settings.progress(SimulatedProgress("points", incumbent=estimate.mean, bound=best.bound))
                    if best.bound - estimate.low <= wanted:
                        return replace(best, status="estimated")
                    if best.bound - estimate.mean > 0.8 * wanted or (paths := 4 * paths) > _MOST_PATHS:
                        break
            if found.status == "limit":
                return best
            if points(steps := 2 * steps) > _MOST_POINTS or steps > _MOST_POINTS:
                break
    except Stopped:
        return best
    if not best.has_policy:
        message = "a policy for the nearest posterior comes to nodes with no feasible decision"
        raise Declined(Diagnostic(message, tree.span, "allow a shortfall at a cost"))
    return replace(best, status="estimated")


def _estimate(policy: GridPolicy, paths: int, bound: float, settings: Settings) -> Estimate | None:
    """None if a child on some path is infeasible."""
    tree, luck = policy.tree, np.random.default_rng([settings.path_seed, paths])
    sense, decided = 1 if tree.maximize else -1, policy.decide(Situations.root(tree))
    point, weight, totals, rewards = np.zeros(paths, np.int64), np.ones(paths), np.zeros(paths), 0.0
    plan: Plan = []
    while len(plan) + 1 < policy.path_length and decided.goes_on.all():
        settings.clock.check()
        totals, rewards = totals + weight * decided.reward[point], rewards + float(decided.reward.sum())
        block = decided.situations.block
        ways = tree.branches(
            block, np.arange(tree.layout(block.stage).listing.count) == decided.combination[:, None]
        )
        try:
            below = policy.decide(policy.children(decided, replace(ways, children=ways.children.detached())))
        except Unforeseen:
            return None
        if not below.feasible.all():
            return None
        starts, worth = starts_of(np.bincount(ways.parent)), ways.discount * below.value
        edge = inverted(starts, np.append(0.0, np.cumsum(ways.probability)), point, luck.random(paths))
        totals += weight * (np.bincount(ways.parent, ways.probability * worth)[point] - worth[edge])
        (followed, point), weight = np.unique(edge, return_inverse=True), weight * ways.discount[edge]
        successor = np.full(len(worth), NOT_FOLLOWED)
        successor[followed] = np.arange(len(followed))
        plan.append(PlanStage(decided.combination, decided.x, starts, successor))
        decided = below.take(followed)
    plan.append(PlanStage(decided.combination, decided.x, np.zeros(len(decided.x) + 1, np.int64), point[:0]))
    totals = sense * (totals + weight * decided.value[point])
    mean, low, high = (min(each, bound) for each in (float(totals.mean()), *interval(totals)))
    return Estimate(mean, low, high, paths, True, plan, sense * (rewards + float(decided.reward.sum())))
