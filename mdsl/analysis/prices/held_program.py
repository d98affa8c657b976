"""A policy as one linear program: all that is discrete is held, and the continuous variables are free.

Held are the choices, the integer variables, and the nodes that meet each constraint `with probability`.
The program has a copy of every node that the policy reaches, or the root alone if no node reads another.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from mdsl.analysis.subtree import Subtree, reached
from mdsl.checking.plans import TOLERANCE
from mdsl.checking.reached import Pairs, reached_pairs
from mdsl.ir.arrays import Bools, Floats, Ints
from mdsl.ir.builder import Builder
from mdsl.ir.linear import LinearProgram
from mdsl.ir.nodes.problems import Across
from mdsl.ir.nodes.tree import Tree
from mdsl.ir.nodes.units import Units
from mdsl.ir.plans.plan import Plan
from mdsl.kernels.graph import Graph
from mdsl.runtime.clock import Clock


@dataclass(frozen=True)
class HeldProgram:
    program: LinearProgram  # in `units`
    rows: Ints  # [row of the root] in the program; `NO_ROW` if it always holds
    can_move: Bools  # [row of the root] it has a continuous variable, other than a margin
    units: Units
    held: list[str]  # the kinds of things that are held, in words


def copied_size(tree: Tree, plan: Plan, most: float) -> float:
    """The nodes, columns and rows of the program, from the plan alone. Counting stops once past `most`."""
    copies, size = np.ones(1), 0.0
    for stage, decisions in enumerate(plan, 1):
        size += copies.sum() * (1 + decisions.x.shape[1] + len(tree.layout(stage).rows))
        if size > most or stage == len(plan):
            break
        points = np.flatnonzero(copies)
        ways = np.bincount(decisions.lists(points), copies[points], len(decisions.offsets) - 1)
        copies = np.bincount(decisions.targets, np.repeat(ways, np.diff(decisions.offsets))).astype(
            np.float64
        )
    return size


def held_program(tree: Tree, plan: Plan, root_alone: bool, clock: Clock) -> HeldProgram | None:
    """None if it would be too large."""
    stages = (
        [Pairs(tree.root(), np.zeros(1, np.int64), None)] if root_alone else reached_pairs(tree, plan, clock)
    )
    if (subtree := reached(tree, plan, stages, with_risk=True)) is None:
        return None
    graph = Graph.fitted(tree, subtree.stages, clock)
    subtree, layouts = Subtree(tree, graph.stages), [stage.layout for stage in graph.stages]
    form, forest, taken = subtree.form, subtree.forest, np.zeros(subtree.form.builder.width)
    for depth, (level, probability) in enumerate(zip(forest.levels, forest.node_probabilities, strict=True)):
        x = graph.units.to_fitted(depth + 1, plan[depth].x[stages[depth].point[level.source]])
        taken[subtree.columns(depth)] = x
        for constraint in level.stage.layout.across:
            _add_across(form.builder, constraint, subtree.columns(depth), x, probability)
    program, root = form.program, forest.levels[0].batch
    lower, upper = (np.where(program.integer, taken.round(), side) for side in (program.lower, program.upper))
    kinds = {
        "choices": any(len(layout.choices) for layout in layouts),
        "integer variables": bool(program.integer.any()),
        "scenarios that meet a constraint `with probability`": any(
            each.probability is not None for layout in layouts for each in layout.across
        ),
    }
    held = [kind for kind, is_there in kinds.items() if is_there]
    is_free = ~root.integer
    for constraint in layouts[0].across:
        is_free[constraint.margins] = False
    can_move = root.row_sums(np.abs(root.values) * is_free[root.columns])[0] > 0
    linear = replace(program.relaxed(), lower=lower, upper=upper)
    return HeldProgram(linear, form.rows[0][0], can_move, graph.units, held)


def _add_across(builder: Builder, constraint: Across, columns: Ints, x: Floats, probability: Floats) -> None:
    margins = columns[:, constraint.margins]  # [copy, row, entry]
    if constraint.probability is None:
        means = builder.rows(np.ones(constraint.margins.shape, np.bool_), str, 0)
        builder.put(means, margins, probability[:, None, None])
    else:
        is_met = (x[:, constraint.margins] >= -TOLERANCE).all(axis=1, keepdims=True)
        builder.put(builder.rows(np.broadcast_to(is_met, margins.shape), str, 0), margins, 1)
