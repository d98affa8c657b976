"""What a sensitivity found, and how it reads."""

from __future__ import annotations

import math
import os
import textwrap
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from typing import Any

from mdsl.display import plain_text
from mdsl.display.notebook import ShownAsText
from mdsl.display.solution_text import objective_text
from mdsl.display.subject import HasSubject
from mdsl.errors import shortlist
from mdsl.ir.members import Member
from mdsl.methods.solve_record import ENDED
from mdsl.policy.tables.frames import FrameRow, HasRows, ends

_ALIGNS = "<>>><"


@dataclass(frozen=True)
class Switch:
    """Where the first decision changes, in the terms of `Side.value`, and the answer just beyond."""

    value: float | None  # None unless `between` is narrow
    between: tuple[float, float]  # it holds at the first, and has changed at the second
    status: str
    choices: dict[str, Member]
    variables: dict[str, float]


@dataclass(frozen=True)
class Side:
    """The answer with one param moved down, or up."""

    value: float  # the param's new one; for several entries, the factor
    status: str  # as in a `Solution`, or "error"
    objective: float | None
    change: float | None  # in the objective; None if the gap or the interval is too wide to tell its sign
    change_range: tuple[float, float] | None  # unless both objectives are exact
    choices: dict[str, Member]
    variables: dict[str, float]
    changed: bool | None  # whether the first decision is; None if that cannot be told
    switch: Switch | None
    breaks: Switch | None  # where the model becomes infeasible or unbounded, if the move makes it so
    note: str | None  # the error, or how the move differs from the plain one


@dataclass(frozen=True)
class SensitivityRow:
    name: str
    value: float | None  # None for several entries
    effect: float | None  # the size of the larger change
    down: Side
    up: Side

    def _value_text(self, value: float) -> str:
        """A value of one of its sides."""
        return f"{100 * (value - 1):+.3g}%" if self.value is None else plain_text.amount(value)


@dataclass(frozen=True)
class Sensitivity(ShownAsText, HasRows, HasSubject):
    """How the answer moves with each param, from `Model.sensitivity`. It prints as a table.

    status: of the model; "limit" if any solve was stopped, or else "estimated" if any was that.
    by: the share by which each param is moved.
    objective, choices, variables, interval, bound: with nothing moved, as in a `SweepRow`.
    rows: the largest `effect` first. Each has a `name` and a `value`, and the sides `down` and `up`. A side
        has its own `value`, `status` and `objective`, the `change` in the objective, whether the first
        decision has `changed`, and the `switch` at which it does.
    left_out: for each param that was not moved, why.

    >>> (row,) = model.sensitivity(by=0.6).rows  # see help(mdsl)
    >>> row.name, row.up.change, row.down.switch.choices
    ('price', 45.0, {'advertise': 'no'})
    """

    status: str
    by: float
    objective: float | None
    choices: dict[str, Member]
    variables: dict[str, float]
    interval: tuple[float, float] | None
    bound: float | None
    rows: list[SensitivityRow]
    left_out: dict[str, str]

    def to_dict(self) -> dict[str, Any]:
        """The fields, as `mdsl sensitivity --json` prints them.

        >>> model.sensitivity().to_dict()["rows"][0]["up"]["value"]
        3.3
        """
        return asdict(self)

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write an HTML page to `path` with a bar for each move, the longest first. It works offline.

        >>> model.sensitivity().report("sensitivity.html")
        """
        from mdsl.display.report.markup import note, section, tiles
        from mdsl.display.report.what_if_charts import Bar, tornado
        from mdsl.display.report.what_if_page import aligned_table, write_what_if

        def bar(side: Side) -> Bar:
            return Bar(side.change, self._change_text(side).removesuffix("*"), bool(side.changed))

        bars = {row.name: (bar(row.down), bar(row.up)) for row in self.rows}
        chart = (
            tornado(bars, plain_text.percent(self.by), self._objective + self._subject.sense) if bars else ""
        )
        table = aligned_table(self._cells(), _ALIGNS) if bars else ""
        body = section("With nothing moved", tiles(self._facts()))
        body += section("What matters most", chart) if self.objective is not None else ""
        body += section(self._heading(), table, *map(note, self._remarks()))
        write_what_if(self._subject, "Which params matter most", self.status, body, path)

    def _frame_rows(self) -> Iterator[FrameRow]:
        for row in self.rows:
            for way, side in (("down", row.down), ("up", row.up)):
                move = {"param": row.name, "base_value": row.value, "side": way, "value": side.value}
                worth = {"status": side.status, "objective": side.objective, "change": side.change}
                first = {"changed": side.changed, "switch": side.switch.value if side.switch else None}
                figures = {**move, **worth, **ends("change", side.change_range), **first, "note": side.note}
                yield FrameRow(figures, side.choices, side.variables)

    def __str__(self) -> str:
        parts = [plain_text.table_text([(f"{name}:", text) for name, text in self._facts()], "<<")]
        if self.rows:
            parts.append(f"{self._heading()}:\n{plain_text.table_text(self._cells(), _ALIGNS)}")
        lines = (textwrap.fill(line, 110, subsequent_indent="  ") for line in self._remarks())
        return "\n\n".join(filter(None, [*parts, "\n".join(lines)]))

    @property
    def _is_solved(self) -> bool:
        return self.objective is not None or self.bound is not None

    def _facts(self) -> Iterator[tuple[str, str]]:
        """The answer with nothing moved."""
        if self.choices or self.variables:
            yield "Do now", plain_text.decision(self.choices, self.variables, 95)
        is_estimate = self.interval is not None or self.bound is not None
        status = "estimated" if is_estimate else "optimal" if self._is_solved else self.status
        text = objective_text(status, self.objective, self.bound)
        if self.interval and self.interval[0] < self.interval[1]:
            text += f" (95% interval {' to '.join(map(plain_text.amount, self.interval))})"
        yield self._objective.capitalize(), text

    def _heading(self) -> str:
        what = f"{'The' if self.objective is None else 'Change in the'} {self._objective}"
        return f"{what} when one param moves by {plain_text.percent(self.by)}"

    def _cells(self) -> list[tuple[str, ...]]:
        """The head and the rows of its table."""
        rows = [
            (
                plain_text.printable(row.name),
                "all" if row.value is None else plain_text.amount(row.value),
                *map(self._change_text, (row.down, row.up)),
                self._decision_text(row),
            )
            for row in self.rows
        ]
        return [
            (
                "param",
                "value",
                f"-{plain_text.percent(self.by)}",
                f"+{plain_text.percent(self.by)}",
                self._decided,
            ),
            *rows,
        ]

    @property
    def _decided(self) -> str:
        """Where the root has choices, its variables do not count."""
        return "first choice" if self.choices else "first decision"

    def _change_text(self, side: Side) -> str:
        mark = "*" * bool(side.note)
        if side.status not in ENDED:
            return plain_text.status_text(side.status) + mark
        if self.objective is None or side.objective is None:
            return objective_text(side.status, side.objective, None) + mark
        if side.change is None:
            return "unclear" + mark
        return (
            "about " * bool(side.change_range)
            + "+" * (side.change > 0)
            + plain_text.amount(side.change)
            + mark
        )

    def _decision_text(self, row: SensitivityRow) -> str:
        sides = row.down, row.up
        texts = [self._switch_text(row, side.switch) for side in sides if side.switch]
        if len(texts) == 2 and all(text.startswith("changes with any") for text in texts):
            texts = ["changes with any move"]
        texts += [
            self._switch_text(row, side.breaks)
            for side in sides
            if side.breaks and side.breaks != side.switch
        ]
        if self.choices and any(side.changed is None and side.status in ENDED for side in sides):
            texts.append("unclear")
        return "; ".join(texts)

    def _switch_text(self, row: SensitivityRow, switch: Switch) -> str:
        (holds, fails), at = switch.between, row._value_text
        start = 1 if row.value is None else row.value
        new = {name: option for name, option in switch.choices.items() if self.choices.get(name) != option}
        what = "changes"
        if switch.status not in ENDED or not self._is_solved:
            what = "has an optimum" if switch.status in ENDED else switch.status
        elif new:
            what = plain_text.assignments_text(new, 50, joined=True)
        if switch.value is None or (switch.value == fails and abs(fails - holds) == 1):
            return f"{what} at {at(fails)}"
        if switch.value == start:
            return f"{what} with any {'rise' if fails > holds else 'fall'}"
        known = -math.ceil(math.log10(abs(fails - holds) or 1e-300))  # decimal places
        return f"{what} {'above' if fails > holds else 'below'} about {at(round(switch.value, known))}"

    def _remarks(self) -> Iterator[str]:
        sides = [(row, side) for row in self.rows for side in (row.down, row.up)]
        noted: dict[str, dict[str, str]] = {}
        for row, side in sides:
            if side.note:
                values = (row._value_text(own.value) for own in (row.down, row.up) if own.note == side.note)
                noted.setdefault(side.note, {})[row.name] = f"{row.name} at {' and '.join(values)}"
        for note, where in noted.items():
            yield plain_text.printable(f"* {shortlist(list(where.values()), 3)}: {note}")
        if sides and (self.choices or self.variables) and all(side.changed is False for _, side in sides):
            yield f"No move changes the {self._decided}. A larger --by looks further."
        if any("unclear" in cell for row in self._cells() for cell in row[2:]):
            yield '"Unclear" is too small to tell from the gap or the 95% interval. A smaller --gap may help.'
        if not self.choices and any(side.changed is None and side.status in ENDED for _, side in sides):
            yield "An empty last column proves nothing here, as the variables of an estimate are not exact."
        if self.left_out:
            listed = [f"{name} {why}" for name, why in self.left_out.items()]
            yield plain_text.printable(f"Not moved: {'; '.join(listed)}.")
        if not self.rows:
            forced = " To move a count by whole numbers, use --param NAME." * bool(self.left_out)
            yield f"There is nothing to move. To study a number, give it a name with `param`.{forced}"
