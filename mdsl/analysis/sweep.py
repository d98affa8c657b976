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
    """The answer at one value of a `Sweep`.

    value: a number or a label; anything else as text.
    status, objective, choices, variables: as in a `Solution`, but only an optimal row has the last three.
    changed: whether the first decision differs from that of the last optimal row.

    >>> [(row.value, row.changed) for row in model.sweep("price", [1, 3]).rows]  # see help(mdsl)
    [(1, False), (3, True)]
    """

    value: int | float | str
    status: str
    objective: float | None
    choices: dict[str, Member]
    variables: dict[str, float]
    changed: bool


@dataclass(frozen=True)
class Sweep(ShownAsText):
    """From `Model.sweep`: in `rows`, a `SweepRow` for each value of the set or param `name`.

    >>> print(model.sweep("price", [3]))  # see help(mdsl)
    price  objective  first decision
        3         40  advertise = yes, order = 30
    """

    name: str
    rows: list[SweepRow]

    @property
    def status(self) -> str:
        """`done`, or `limit` if a solve was stopped."""
        return "limit" if any(row.status == "limit" for row in self.rows) else "done"

    def to_dict(self) -> dict[str, Any]:
        """The status and the fields, as `mdsl sweep --json` prints them.

        >>> model.sweep("price", [3]).to_dict()["rows"][0]["objective"]
        40.0
        """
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
