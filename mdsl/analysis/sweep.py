"""One solve per value of a set or param, or per combination of values of several."""

from __future__ import annotations

import math
import os
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from numbers import Real
from typing import Any, TypeAlias

from mdsl.analysis.variants import Summary, TreeAt, Variant, Variants
from mdsl.display.notebook import ShownAsText
from mdsl.display.plain_text import amount, decision, given_text, member_text, printable, table_text
from mdsl.display.solution_text import objective_text
from mdsl.display.subject import HasSubject, objective_name
from mdsl.errors import ModelError, fault
from mdsl.ir.members import number
from mdsl.methods.solve_record import ENDED, Request, SweepRow
from mdsl.policy.tables.frames import FrameRow, HasRows, ends
from mdsl.syntax.ast import Expr, Text

_OF_ESTIMATES, _OF_TOTAL = ("interval", "bound"), ("mean", "tail")
_Value: TypeAlias = int | float | str


@dataclass(frozen=True)
class Sweep(ShownAsText, HasRows, HasSubject):
    """From `Model.sweep` or `Model.grid`: in `rows`, a `SweepRow` for each value of the set or param `name`.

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

    @property
    def names(self) -> list[str]:
        """What is swept: one name, or several in a grid."""
        return list(self._values(self.rows[0])) if self.rows else [self.name]

    def _values(self, row: SweepRow) -> dict[str, _Value]:
        return row.values or {self.name: row.value}

    def to_dict(self) -> dict[str, Any]:
        """The status and the fields, as `mdsl sweep --json` prints them.

        >>> model.sweep("price", [3]).to_dict()["rows"][0]["objective"]
        40.0
        """
        is_grid = len(self.names) > 1

        def told(row: SweepRow) -> dict[str, Any]:
            idle = _OF_ESTIMATES * (row.status != "estimated") + ("values",) * (not is_grid)
            idle += ("total",) * (row.total is None)
            return {key: own for key, own in vars(row).items() if key not in idle}

        whole = {"status": self.status, "name": self.name, "rows": list(map(told, self.rows))}
        return whole | {"names": self.names} if is_grid else whole

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write an HTML page to `path` that plots the objective against the values, and works offline.

        >>> model.sweep("price", [1, 2, 3]).report("prices.html")
        """
        from mdsl.display.report.markup import section
        from mdsl.display.report.what_if_charts import mean_and_tail_chart, sweep_charts
        from mdsl.display.report.what_if_page import aligned_table, write_what_if

        points = [replace(row, values=self._values(row)) for row in self.rows]
        body = section(
            f"The best {self._objective} at each value",
            sweep_charts(points, self._objective + self._subject.sense),
        )
        body += section("The mean against the tail", mean_and_tail_chart(points))
        body += section("Every solve", aligned_table(*self._table()))
        status = "estimated" if self.status == "done" and self._is_estimated else self.status
        write_what_if(self._subject, f"A sweep of {' and '.join(self.names)}", status, body, path)

    @property
    def _is_estimated(self) -> bool:
        return any(row.status == "estimated" for row in self.rows)

    @cached_property
    def _has_totals(self) -> bool:
        return any(row.total for row in self.rows)

    def _frame_rows(self) -> Iterator[FrameRow]:
        for row in self.rows:
            figures = {"status": row.status, "objective": row.objective, "changed": row.changed}
            estimate = {**ends("interval", row.interval), "bound": row.bound}
            estimate |= {key: (row.total or {}).get(key) for key in _OF_TOTAL * self._has_totals}
            yield FrameRow({**figures, **estimate}, row.choices, row.variables, self._values(row))

    def _table(self) -> tuple[list[tuple[str, ...]], str]:
        """The head and the rows, and how each column is aligned."""
        estimated = self._is_estimated
        rows = [
            (
                *map(_value_text, self._values(row).values()),
                objective_text(row.status, row.objective, row.bound),
                *_estimate_cells(row) * estimated,
                *(_total_cell(row.total, key) for key in _OF_TOTAL * self._has_totals),
                decision(row.choices, row.variables, 70),
                "<- changes" if row.changed else "",
            )
            for row in self.rows
        ]
        figures = self._objective, *("95% interval", "bound") * estimated, *_OF_TOTAL * self._has_totals
        head = *map(printable, self.names), *figures, "first decision", ""
        return [head, *rows], ">" * (len(head) - 2) + "<<"

    def __str__(self) -> str:
        return table_text(*self._table())


def sweep(over: Mapping[str, Iterable[object]], tree_at: TreeAt, request: Request) -> Sweep:
    """Solve at each combination of values. The last name changes fastest."""
    if not isinstance(over, Mapping) or not over:
        raise fault("a grid takes a dict from names to lists of values, with at least one name")
    for name, values in over.items():
        if isinstance(values, str | bytes | Mapping) or not isinstance(values, Iterable):
            raise fault(f"a sweep takes a list of values for `{name}`, not {type(values).__name__}")
    first, *others = over.values()  # the first may be a generator, of values too large to hold at once
    rest = list(product(*others))
    labels: deque[dict[str, _Value]] = deque()  # of the variants that are being solved

    def variants() -> Iterator[Variant]:
        for point in ((value, *more) for value in first for more in rest):
            labels.append(dict(zip(over, map(_plain, point), strict=True)))
            yield Variant(dict(zip(over, point, strict=True)))

    rows: list[SweepRow] = []
    last = None
    with closing(Variants(tree_at, request)) as solver:
        for found in solver.solve(variants()):
            changed = found.status in ENDED and last is not None and not last.decides_as(found)
            rows.append(_row(labels.popleft(), found, changed))
            last = found if found.status in ENDED else last
    if not rows:
        raise fault(f"a sweep needs at least one value for {' and '.join(f'`{name}`' for name in over)}")
    return Sweep(", ".join(map(str, over)), rows)._measuring(objective_name(tree_at({})))


def _row(values: dict[str, _Value], found: Summary, changed: bool) -> SweepRow:
    if isinstance(found.failure, ModelError):
        where = f" (with {', '.join(f'{name} = {_value_text(value)}' for name, value in values.items())})"
        raise ModelError(replace(each, message=each.message + where) for each in found.failure.errors)
    if found.failure is not None:
        raise found.failure
    label = ", ".join(map(str, values.values())) if len(values) > 1 else next(iter(values.values()))
    answer = found.status, found.objective, found.choices, found.variables
    return SweepRow(label, *answer, changed, found.interval, found.bound, values, found.total)


def _value_text(value: _Value) -> str:
    return given_text(value, 40) if isinstance(value, str) else member_text(value)


def _estimate_cells(row: SweepRow) -> tuple[str, str]:
    interval = "" if row.interval is None else " to ".join(map(amount, row.interval))
    return interval, "" if row.bound is None else amount(row.bound)


def _total_cell(total: dict[str, float] | None, key: str) -> str:
    return "" if total is None else "about " * bool(total["paths"]) + amount(total[key])


def _plain(value: object) -> _Value:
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
