"""The levels that a policy reaches in its constraints across scenarios."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mdsl.ir.arrays import Floats
from mdsl.ir.nodes.problems import Across
from mdsl.ir.nodes.tree import Tree
from mdsl.ir.plans.plan import Trace

PROBABILITY_TOLERANCE = 1e-9  # of the probability that may fail: 0.1 + 0.2 is within 0.3


@dataclass(frozen=True)
class Levels:
    """One constraint at one stage. Arrays are [entry]."""

    constraint: Across
    stage: int
    reached: Floats  # the probability that it holds, or the mean of its left side
    required: Floats
    shortfall: Floats  # as a share of the probability that may fail, or of the size of its terms


def first_across(tree: Tree) -> Across | None:
    layouts = dict.fromkeys(map(tree.layout, range(1, tree.stages + 1)))
    return next((each for layout in layouts for each in layout.across), None)


def may_fail(constraint: Across) -> Floats:
    """[entry] the probability of the nodes at which a constraint `with probability` need not hold."""
    assert constraint.probability is not None
    return (1 - constraint.probability + 2e-16 * (constraint.probability < 1)) * (1 + PROBABILITY_TOLERANCE)


def levels_of(tree: Tree, trace: Trace) -> Iterator[Levels]:
    """A path that ended before a stage breaks nothing there."""
    probability = np.ones(1)
    for stage, visit in enumerate(trace, 1):
        for constraint in tree.layout(stage).across:
            yield Levels(constraint, stage, *_figures(constraint, probability, visit.x))
        if (edges := visit.branches) is not None:
            flow = probability[edges.parent] * edges.probability
            probability = np.bincount(edges.child, flow, edges.children.size).astype(np.float64)


def _figures(constraint: Across, probability: Floats, x: Floats) -> tuple[Floats, Floats, Floats]:
    margins = x[:, constraint.margins]  # [node, row, entry]
    if constraint.probability is not None:
        failing, room = probability @ (margins < 0).any(axis=1), may_fail(constraint)
        return (1 - failing).clip(0), constraint.probability, (failing - room) / room.clip(1e-300)
    left = np.zeros_like(margins[:, 0]) if constraint.left is None else x[:, constraint.left]
    means, size = np.tensordot(probability, margins, 1), probability @ (abs(margins).max(axis=1) + abs(left))
    surplus = (means[0] - means[1]) / 2 if constraint.relation == "==" else means[0]
    reached = probability @ left
    required = reached + surplus if constraint.relation == "<=" else reached - surplus
    return reached, required, -means.min(axis=0) / size.clip(1e-300)
