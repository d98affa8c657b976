"""Plans with several entry points: joining them, and dropping what no entry reaches."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mdsl.ir.arrays import Ints, runs, starts_of
from mdsl.ir.plans.plan import NOT_FOLLOWED, Plan, PlanStage


def reachable(plan: Plan, points: Ints) -> Plan:
    """The part of a plan that its first-stage `points` reach; they become points 0, 1, 2 and so on."""
    kept = []
    for level in plan:
        lists, shared = (points, None) if level.shared is None else _used(level.shared[points])
        counts = level.offsets[lists + 1] - level.offsets[lists]
        reached, targets = _used(level.targets[runs(level.offsets[lists], counts)])
        kept.append(PlanStage(level.combination[points], level.x[points], starts_of(counts), targets, shared))
        if not len(reached):
            break
        points = reached
    return kept


def _used(numbers: Ints) -> tuple[Ints, Ints]:
    """The different numbers in order, and the place of each among them."""
    used = np.zeros(int(numbers.max(initial=-1)) + 1, np.bool_)
    used[numbers] = True
    return np.flatnonzero(used), (np.cumsum(used) - 1)[numbers]


def side_by_side(plans: Sequence[Plan]) -> Plan:
    """One plan with the points of each, in order."""
    joined = []
    for depth in range(max(map(len, plans))):
        levels = [plan[depth] for plan in plans if depth < len(plan)]
        below = [
            len(plan[depth + 1].combination) if depth + 1 < len(plan) else 0
            for plan in plans
            if depth < len(plan)
        ]
        offsets, shared = starts_of(np.array(below)), None
        if any(level.shared is not None for level in levels):
            firsts = starts_of(np.array([len(level.offsets) - 1 for level in levels]))
            shared = np.concatenate(
                [own.lists(np.arange(len(own.x))) + first for own, first in zip(levels, firsts, strict=False)]
            )
        joined.append(
            PlanStage(
                np.concatenate([level.combination for level in levels]),
                np.concatenate([level.x for level in levels]),
                starts_of(np.concatenate([np.diff(level.offsets) for level in levels])),
                np.concatenate(
                    [_moved(level.targets, offset) for level, offset in zip(levels, offsets, strict=False)]
                ),
                shared,
            )
        )
    return joined


def _moved(targets: Ints, offset: int) -> Ints:
    return np.where(targets == NOT_FOLLOWED, NOT_FOLLOWED, targets + offset)


@dataclass(frozen=True)
class Graft:
    """Point `entries[k]` of `plan` takes the place of point `points[k]` at this depth of another."""

    depth: int
    points: Ints
    entries: Ints
    plan: Plan


def grafted(plan: Plan, grafts: Sequence[Graft]) -> Plan:
    roots = np.arange(len(plan[0].combination))
    for depth in sorted({graft.depth for graft in grafts}):
        own = [graft for graft in grafts if graft.depth == depth]
        target = np.arange(len(plan[depth].combination))
        first = len(target)
        for graft in own:
            target[graft.points] = first + graft.entries
            first += len(graft.plan[0].combination)
        above = replace(plan[depth - 1], targets=target[plan[depth - 1].targets])
        plan = [*plan[: depth - 1], above, *side_by_side([plan[depth:], *(graft.plan for graft in own)])]
    return reachable(plan, roots)
