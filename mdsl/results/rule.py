"""A policy as a rule, as a user holds it."""

from __future__ import annotations

import math
from typing import Any

from mdsl.display.notebook import ShownAsText
from mdsl.display.rule_text import rule_text
from mdsl.policy.rule.tables import About, Action, Between, Condition, Linear, Row, RuleRecord, RuleTable


class Rule(ShownAsText):
    """Short tables from what matters to what to do, from `Policy.rule`. Print it, or use `to_dict`.

    exact: whether it does as the policy does at every node that the policy reaches. If not, it is a summary.

    >>> print(policy.rule())  # see help(mdsl)
    Rule: exact at the 3 nodes that the policy reaches; it does not cover other states.
      stage 1  advertise = yes, order = 30
      stage 2  sold = demand
    """

    def __init__(self, record: RuleRecord) -> None:
        self._record, self.exact = record, record.exact

    def to_dict(self) -> dict[str, Any]:
        """Its tables and their rows, as `mdsl solve --rule --json` prints them.

        >>> policy.rule().to_dict()["tables"][0]["rows"][0]["do"]
        {'advertise': 'yes', 'order': 30.0}
        """
        own = self._record
        tables = list(map(_table, own.tables))
        found = {"exact": self.exact, "paths": own.paths, "tables": tables, "left_out": list(own.left_out)}
        return found | ({"stage_names": list(own.calendar.names)} if own.calendar.names else {})

    def __str__(self) -> str:
        return rule_text(self._record)

    def __repr__(self) -> str:
        return f"<mdsl.Rule: {'exact' if self.exact else 'a summary'}>"


def _table(table: RuleTable) -> dict[str, Any]:
    fit = {"exact": table.exact, "right": table.right, "explained": table.explained}
    return {"decisions": list(table.decisions), **fit, "rows": list(map(_row, table.rows))}


def _row(row: Row) -> dict[str, Any]:
    return {
        "stages": [row.first, _finite(row.last)],
        "when": {name: _condition(own) for name, own in row.when.items()},
        "do": {name: _action(own) for name, own in row.do.items()},
    }


def _condition(condition: Condition) -> dict[str, Any]:
    if isinstance(condition, Between):
        return {"from": _finite(condition.low), "to": _finite(condition.high)}
    return {"in": list(condition)}


def _action(action: Action) -> object:
    return action._asdict() if isinstance(action, Linear | About) else action


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None
