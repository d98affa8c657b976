"""How `mdsl solve` shows a policy: as a rule where that says more than the top of its tree."""

from __future__ import annotations

import sys
from contextlib import suppress
from typing import TYPE_CHECKING

from mdsl.errors import warning
from mdsl.results.solution import Solution
from mdsl.runtime.clock import Stopped

if TYPE_CHECKING:
    from mdsl.results.rule import Rule

_STAGES, _SIZE = 1_000, 20_000  # of a plan whose rule costs little beside its solve; in points and links
_LINES = 24


def asked_rule(solution: Solution) -> Rule | None:
    """A simulated path that comes to a dead end costs the rule, but not the answer."""
    from mdsl.policy.protocol import DeadEnd

    try:
        return None if solution.policy is None else solution._rule()
    except DeadEnd as error:
        print(warning(f"there is no rule: {error.errors[0].message}"), file=sys.stderr)
        return None


def policy_view(solution: Solution, may_be_rule: bool) -> str | None:
    from mdsl.display.policy_text import SHOWN_STAGES

    policy, plan = solution.policy, solution._plan
    if solution._has_items:
        return "--rule gives a rule for each item." if may_be_rule else None
    if policy is None or policy.stages <= SHOWN_STAGES or not may_be_rule:
        return None if policy is None else str(policy)
    top = f"{policy}\n--rule sums up all the stages as a table."
    if plan and len(plan) <= _STAGES and sum(len(own.x) + len(own.targets) for own in plan) <= _SIZE:
        with suppress(Stopped):
            rule = solution._rule()
            if rule.exact and len(str(rule).splitlines()) <= _LINES:
                return str(rule)
    return top
