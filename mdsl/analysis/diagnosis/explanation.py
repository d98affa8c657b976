"""An explanation, as data and as text."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

from mdsl.display.notebook import ShownAsText
from mdsl.display.plain_text import printable, table_text
from mdsl.errors import Span
from mdsl.ir.members import Member
from mdsl.ir.nodes import paths

_LINES = 30
_VERBS = {  # of one item, and of several
    "infeasible": ("this cannot hold", "these cannot all hold"),
    "unbounded": ("this can run away", "these can run away together"),
}


@dataclass(frozen=True)
class Item:
    """A constraint or bound in a conflict, or a variable that runs away."""

    kind: str  # constraint, bound or variable
    name: str
    span: Span | None
    stage: int
    node: str
    text: str  # with its values
    lower: float | None = None
    upper: float | None = None

    def to_dict(self) -> dict[str, Any]:
        file, line = (self.span.file, self.span.line) if self.span else (None, None)
        own = {key: getattr(self, key) for key in ("stage", "node", "text", "lower", "upper")}
        return {"kind": self.kind, "name": self.name, "file": file, "line": line, **own}

    def cells(self, with_node: bool) -> list[str]:
        line = f"    line {self.span.line}" if self.span and self.span.line else ""
        return [line, *map(printable, (self.name, self.text, f"at {self.node}" * with_node))]


@dataclass(frozen=True)
class Finding:
    choices: dict[str, Member]  # at the root
    path: list[paths.RouteStep]  # to a node where it goes wrong
    last_choices: dict[str, Member]  # at that node
    items: list[Item]
    minimal: bool = True  # no item can be left out
    note: str | None = None

    def to_dict(self) -> dict[str, Any]:
        return {
            "choices": self.choices,
            "path": [
                {"stage": s.stage, "choices": s.choices, "draws": s.draws, "node": s.label} for s in self.path
            ],
            "last_choices": self.last_choices,
            "items": [item.to_dict() for item in self.items],
            "minimal": self.minimal,
            "note": self.note,
        }

    def lines(self, verb: str) -> Iterator[str]:
        yield self._place() + (f", {verb}:" if self.items else "")
        if self.items:
            several = len({item.node for item in self.items}) > 1
            yield table_text([item.cells(several) for item in self.items[:_LINES]], "<<<<")
        if len(self.items) > _LINES:
            yield f"    and {len(self.items) - _LINES:,} more, which --json lists"
        if self.items and not self.minimal:
            yield "    (time ran out before this set was shown to be minimal)"
        if self.note:
            yield f"    {self.note}"

    def _place(self) -> str:
        """The root's choices lead, so the path does not repeat them."""
        path = [replace(step, choices={}) for step in self.path[:1] if self.choices]
        where = paths.describe(path + self.path[len(path) :])
        if self.last_choices and self.path:
            where += f", with {paths.assignments(self.last_choices)}"
        if self.choices:
            return printable(f"With {paths.assignments(self.choices)}: {where}")
        return printable(where[0].upper() + where[1:])


@dataclass(frozen=True)
class Explanation(ShownAsText):
    """Why a model is infeasible or unbounded. Read it with `str` or `to_dict`."""

    _status: str
    _cases: list[Finding] = field(default_factory=list)
    _note: str | None = None

    def to_dict(self) -> dict[str, Any]:
        return {"cases": [case.to_dict() for case in self._cases], "note": self._note}

    def __str__(self) -> str:
        alone, together = _VERBS[self._status]
        blocks = ["\n".join(case.lines(alone if len(case.items) == 1 else together)) for case in self._cases]
        return "\n\n".join(filter(None, [*blocks, self._note]))
