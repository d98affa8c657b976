"""A policy as one linear program: all that is discrete is held, and the continuous variables are free.

Held are the choices, the integer variables, and the nodes that meet each constraint `with probability`.
The program has a copy of every node that the policy reaches, or the root alone if no node reads another.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mdsl.analysis.diagnosis.subtree import Subtree, SubtreeStage, Written, reached
from mdsl.checking.plans import TOLERANCE
from mdsl.checking.reached import Pairs, walk
from mdsl.ir.arrays import Floats, Ints, pick
from mdsl.ir.builder import ONE, Builder
from mdsl.ir.linear import LinearProgram
from mdsl.ir.nodes.problems import Across
from mdsl.ir.nodes.tree import Tree
from mdsl.ir.nodes.units import Units
from mdsl.ir.plans.plan import Plan
from mdsl.ir.risk import risk_at
from mdsl.runtime.clock import Clock


@dataclass(frozen=True)
class HeldProgram:
    program: LinearProgram  # in `units`. Its first rows and columns are the root's.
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
    stages = [Pairs(tree.root(), np.zeros(1, np.int64), None)] if root_alone else walk(tree, plan, clock)
    if (subtree := reached(tree, plan, stages)) is None:
        return None
    units = Units.fitted(tree, [(t, level.problems) for t, level in enumerate(subtree.levels, 1)], clock)
    levels = [replace(own, problems=units.restated(own.block.stage, own.problems)) for own in subtree.levels]
    builder = Builder()
    written = Subtree(tree, levels).write(builder)
    _add_objective(builder, levels, written)
    x = [plan[k].x[stages[k].point[own.node]] / units.of_columns(k + 1) for k, own in enumerate(levels)]
    layouts, probability = [tree.layout(own.block.stage) for own in levels], np.ones(1)
    for level, layout, own, values in zip(levels, layouts, written, x, strict=True):
        probability = probability[level.parent] * level.probability
        for constraint in layout.across:
            _add_across(builder, constraint, own.columns, values, probability)
    program = builder.program()
    whole = np.round(np.resize(np.concatenate([values.ravel() for values in x]), len(program.lower)))
    lower, upper = (np.where(program.integer, whole, side) for side in (program.lower, program.upper))
    kinds = {
        "choices": any(len(layout.choices) for layout in layouts),
        "integer variables": bool(program.integer.any()),
        "scenarios that meet a constraint `with probability`": any(
            each.probability is not None for layout in layouts for each in layout.across
        ),
    }
    held = [kind for kind, is_there in kinds.items() if is_there]
    return HeldProgram(replace(program.relaxed(), lower=lower, upper=upper), units, held)


def _add_across(builder: Builder, constraint: Across, columns: Ints, x: Floats, probability: Floats) -> None:
    margins = columns[:, constraint.margins]  # [copy, row, entry]
    if constraint.probability is None:
        means = builder.rows(np.ones(constraint.margins.shape, np.bool_), str, 0)
        builder.put(means, margins, probability[:, None, None])
    else:
        is_met = (x[:, constraint.margins] >= -TOLERANCE).all(axis=1, keepdims=True)
        builder.put(builder.rows(np.broadcast_to(is_met, margins.shape), str, 0), margins, 1)


def _add_objective(builder: Builder, levels: Sequence[SubtreeStage], written: Sequence[Written]) -> None:
    """A mean is a weighted sum. Under `risk`, each node has a column for its value, as in the hull."""
    has_risk = any(level.problems.risk is not None for level in levels[:-1])
    rows = np.zeros(0, np.int64)
    for depth, (level, own) in enumerate(zip(levels, written, strict=True)):
        constant = pick(level.problems.q, level.node, level.combination)[:, None]
        rewards = [*own.rewards, (np.full((1, 1), ONE), constant)]
        if not has_risk:
            for columns, gains in rewards:
                builder.gain(columns, level.weight[:, None] * gains)
            continue
        every = np.ones(len(level.node), np.bool_)
        above, value, rows = rows, builder.columns(every, str), builder.rows(every, str, 0, 0)
        builder.put(rows, value, -1)
        for columns, gains in rewards:
            builder.put(rows[:, None], columns, gains)
        if depth:
            _weigh_children(builder, levels[depth - 1], above, level, value)
        else:
            builder.gain(value, 1.0)


def _weigh_children(
    builder: Builder, parents: SubtreeStage, rows: Ints, children: SubtreeStage, value: Ints
) -> None:
    """The mean of the worst tail is the most that `level - mean shortfall below level / tail` can be."""
    parent, count = children.parent, len(parents.node)
    risk = risk_at(parents.problems.risk, parents.node, parents.combination)
    tail, weight = risk or (np.ones(count), np.zeros(count))
    weight = weight * (np.bincount(parent, minlength=count) > 0)
    builder.put(rows[parent], value, (1 - weight[parent]) * children.probability * children.discount)
    level, shortfall = builder.columns(weight > 0, str), builder.columns(weight[parent] > 0, str, 0)
    builder.put(rows, level, weight)
    builder.put(rows[parent], shortfall, -(weight / tail)[parent] * children.probability)
    below = builder.rows(weight[parent] > 0, str, 0)
    for columns, values in ((shortfall, 1.0), (level[parent], -1.0), (value, children.discount)):
        builder.put(below, columns, values)
