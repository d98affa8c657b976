"""Plans with several entry points: joining them, and dropping what no entry reaches."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mdsl.ir.arrays import Ints, runs, starts_of
from mdsl.ir.plan import Decisions, Plan


def reachable(plan: Plan, points: Ints) -> Plan:
    """The part of a plan that its first-stage `points` reach; they become points 0, 1, 2 and so on."""
    if len(plan) == 1 and np.array_equal(points, np.arange(len(plan[0].x))):
        return plan
    kept = []
    for level in plan:
        counts = level.starts[points + 1] - level.starts[points]
        reached, successor = np.unique(
            level.successor[runs(level.starts[points], counts)], return_inverse=True
        )
        kept.append(Decisions(level.combination[points], level.x[points], starts_of(counts), successor))
        if not len(reached):
            break
        points = reached
    return kept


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
        offsets = starts_of(np.array(below))
        joined.append(
            Decisions(
                np.concatenate([level.combination for level in levels]),
                np.concatenate([level.x for level in levels]),
                starts_of(np.concatenate([np.diff(level.starts) for level in levels])),
                np.concatenate(
                    [level.successor + offset for level, offset in zip(levels, offsets, strict=False)]
                ),
            )
        )
    return joined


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
        above = replace(plan[depth - 1], successor=target[plan[depth - 1].successor])
        plan = [*plan[: depth - 1], above, *side_by_side([plan[depth:], *(graft.plan for graft in own)])]
    return reachable(plan, roots)
