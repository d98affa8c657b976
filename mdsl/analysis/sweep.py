"""One solve per value of a set or param."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

from mdsl.display.notebook import ShownAsText
from mdsl.display.plain_text import (
    amount,
    decision,
    given_text,
    member_text,
    printable,
    status_text,
    table_text,
)
from mdsl.errors import ModelError, fault
from mdsl.ir.members import Member, number
from mdsl.ir.tree import Tree
from mdsl.policy.solve_record import Request
from mdsl.syntax.ast import Expr, Text

_SAME = 1e-6  # relative to the largest variable


@dataclass(frozen=True)
class SweepRow:
    """The answer at one value. Only an optimal row has an objective and a decision."""

    value: int | float | str  # anything but a number or a label, as text
    status: str
    objective: float | None
    choices: dict[str, Member]
    variables: dict[str, float]
    changed: bool  # the first decision is not that of the last optimal row


@dataclass(frozen=True)
class Sweep(ShownAsText):
    """The optimum and the first decision by the value of one set or param."""

    name: str
    rows: list[SweepRow]

    @property
    def status(self) -> str:
        """`done`, or `limit` if a solve was stopped."""
        return "limit" if any(row.status == "limit" for row in self.rows) else "done"

    def to_dict(self) -> dict[str, Any]:
        """As `mdsl sweep --json` prints it."""
        return {"status": self.status, "name": self.name, "rows": [dict(vars(row)) for row in self.rows]}

    def __str__(self) -> str:
        rows = [
            (
                member_text(row.value) if not isinstance(row.value, str) else given_text(row.value, 40),
                status_text(row.status) if row.objective is None else amount(row.objective),
                decision(row.choices, row.variables, 70),
                "<- changes" if row.changed else "",
            )
            for row in self.rows
        ]
        return table_text([(printable(self.name), "objective", "first decision", ""), *rows], ">><<")


def sweep(name: str, values: Iterable[object], tree_at: Callable[[object], Tree], request: Request) -> Sweep:
    if isinstance(values, str | bytes | Mapping) or not isinstance(values, Iterable):
        raise fault(f"a sweep takes a list of values for `{name}`, not {type(values).__name__}")
    rows: list[SweepRow] = []
    last = None
    for value in values:
        row = _row(name, value, tree_at, request)
        if row.status == "optimal":
            row = last = replace(row, changed=last is not None and _differ(last, row))
        rows.append(row)
    if not rows:
        raise fault(f"a sweep needs at least one value for `{name}`")
    return Sweep(name, rows)


def _row(name: str, value: object, tree_at: Callable[[object], Tree], request: Request) -> SweepRow:
    blank = SweepRow(_plain(value), "limit", None, {}, {}, False)
    if request.settings.clock.expired:
        return blank
    try:
        solution = request.solve(tree_at(value))
    except ModelError as error:
        where = f" (with {name} = {given_text(value, 40)})"
        raise ModelError(replace(each, message=each.message + where) for each in error.errors) from None
    if solution.status != "optimal":
        return replace(blank, status=solution.status)
    return SweepRow(blank.value, "optimal", solution.objective, solution.choices, solution.variables, False)


def _plain(value: object) -> int | float | str:
    if isinstance(value, Text | str):
        return value if isinstance(value, str) else value.value
    text = given_text(value, 1000)
    with suppress(ValueError, OverflowError):
        found = (
            float(value) if isinstance(value, Real) else float(text) if isinstance(value, Expr) else math.nan
        )
        if math.isfinite(found):
            return number(found)
    return text


def _differ(before: SweepRow, after: SweepRow) -> bool:
    """Choices decide where there are any, since variables move with almost every value."""
    if before.choices or after.choices:
        return before.choices != after.choices
    if before.variables.keys() != after.variables.keys():
        return True
    room = _SAME * max(map(abs, before.variables.values()), default=0.0)
    return any(abs(x - after.variables[name]) > room for name, x in before.variables.items())
