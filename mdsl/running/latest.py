"""The decision at the last row of a history."""

from __future__ import annotations

from typing import Any

import numpy as np

from mdsl.compiler.plain import BEST
from mdsl.core.expressions import HIDDEN
from mdsl.errors import fault
from mdsl.ir.members import Member
from mdsl.ir.nodes.tree import SHOWN
from mdsl.policy.given.given_node import inputs
from mdsl.policy.given.given_values import Now, group_of, named
from mdsl.policy.protocol import Decides
from mdsl.policy.situations import Decisions
from mdsl.policy.tables.policy_graph import ValueName
from mdsl.running.contenders import Contender
from mdsl.running.course import Course
from mdsl.running.runs import Run


def require_one_path(course: Course) -> None:
    if (history := course.history) and (count := len(history.labels)) > 1:
        hint = "keep the rows of one; `mdsl simulate` takes several"
        raise fault(f"to decide, a history has one path, and this has {count}", history.span(1, 1), hint)


def latest(course: Course, policy: Decides) -> tuple[Now, Decisions, dict[str, Member]]:
    """Its stage, what is decided there, and what the next stage needs to know."""
    run = Run(
        course, Contender(BEST, policy, replays=True, recorded=True), np.zeros(1, np.int64), detail=True
    )
    tree, found = course.tree, run.last
    now = Now(tree, stage := found.situations.block.stage, run.ledger.stage - stage)
    state: dict[str, Any] = {}
    for name, at in inputs(tree, stage + 1, course.live[stage], {}) if found.goes_on[0] else ():
        own = name, at + now.shift(name)
        if at <= stage and not tree.definition((name, at)).flags & HIDDEN:
            if name in course.plain.model.phases[own[1] - 1].definitions:
                codes = run.ledger.values(own)[:, 0]
            else:  # a helper variable
                first = tree.first_ids[at - 1] + tree.phases[at - 1].starts[name]
                every = np.append(found.situations.by_id(tree)[0], found.x[0])
                codes = every[first : first + len(group_of(tree.definition((name, at))))]
            values = named(tree, (name, at), codes)
            state |= {now.next().key((name, at), label): value for label, value in values}
    layout, shown = policy.tree.layout(stage), found.situations.block.data.get(SHOWN, np.zeros((0, 1)))
    for label, value in zip(layout.derived.labels, shown[len(layout.draws) :, 0].tolist(), strict=False):
        if ValueName("let", label).is_posterior and value == value:
            state[label] = value
    return now, found, state
