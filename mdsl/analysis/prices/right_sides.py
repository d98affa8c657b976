"""How the bounds of the root's rows move with the right-hand side of each constraint that the model states.

An ordinary constraint is one row. One across scenarios is the rows that define its margins.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from mdsl.core import expressions as c
from mdsl.core.phase import Phase
from mdsl.evaluation.nodes.model_tree import ModelTree
from mdsl.ir.arrays import Floats, Ints
from mdsl.ir.nodes.problems import Across
from mdsl.ir.nodes.tree import Tree
from mdsl.ir.nodes.views import unviewed


def right_sides(tree: Tree) -> dict[str, tuple[Ints, Floats]]:
    """By label: some rows, and how far each moves for a unit added to the right-hand side."""
    layout, model = tree.layout(1), unviewed(tree)
    row_of, is_stated = np.zeros(len(layout.columns), np.int64), np.ones(len(layout.rows), np.bool_)
    for helper in layout.helpers:
        row_of[helper.defines], is_stated[helper.rows] = helper.rows, False
    added = {name for own in model.revealed for name in own.rows} if isinstance(model, ModelTree) else set()
    for group, start in zip(layout.rows.groups, layout.rows.starts, strict=False):
        is_stated[start : start + len(group)] &= group.name not in added
    found = {
        layout.rows.label(row): (np.array([row]), np.ones(1)) for row in np.flatnonzero(is_stated).tolist()
    }
    for across in layout.across:
        assert isinstance(model, ModelTree)
        if any(steps := list(_steps(model.phases[0], across))):
            for entry, margins in enumerate(across.margins.T):
                found[across.group.label(entry)] = row_of[margins], np.array(steps)
    return found


def _margins(phase: Phase, across: Across) -> Iterator[c.Add | None]:
    """Each as `k * (left - right)`; None if it has no variable."""
    for column in across.margins[:, :1].ravel().tolist():
        name = phase.layout.columns.group(column).name
        value = next(rule.body.args[1] for rule in phase.rows if rule.defines == name)
        while isinstance(value, c.Branch):  # the tests that select it
            value = value.args[1]
        yield value if isinstance(value, c.Add) and value.flags & c.VARIABLE else None


def _steps(phase: Phase, across: Across) -> Iterator[float]:
    """For each margin. On average, `left` is the side with variables, wherever it was written."""
    others = (
        each for each in phase.layout.across if each is not across and each.group.span == across.group.span
    )
    middles = {margin.args[0].span for each in others for margin in _margins(phase, each) if margin}
    for margin in _margins(phase, across):
        if margin is None:
            yield 0.0
            continue
        left, right = (side.span for side in margin.args)
        is_turned = (right.line or 0, right.column or 0) < (left.line or 0, left.column or 0)
        is_end = left in middles  # of `a <= x <= b`
        yield float(margin.signs[0 if across.left is not None and is_turned and not is_end else 1])
