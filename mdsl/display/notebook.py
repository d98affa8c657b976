"""Results as a notebook shows them. All text from a model is escaped."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from html import escape
from typing import TYPE_CHECKING

from mdsl.display.plain_text import decision, printable
from mdsl.display.solution_text import fresh_lines, total_lines, worth_lines
from mdsl.methods.solve_record import SolveRecord

if TYPE_CHECKING:
    from mdsl.policy.out_of_sample import OutOfSample

_TEXT_SHOWN = 200_000  # characters of a model


class ShownAsText:
    """A result that a notebook shows as the command line prints it."""

    def _repr_html_(self) -> str:
        return preformatted(str(self))


def facts_html(rows: Iterable[Sequence[str]]) -> str:
    """A table of names and values."""
    left = 'style="text-align:left"'
    cells = (
        f"<tr><th {left}>{escape(name)}</th><td {left}>{escape(value)}</td></tr>" for name, value in rows
    )
    return f"<table>{''.join(cells)}</table>"


def source_html(text: str) -> str:
    lines = [printable(line.expandtabs(4)) for line in text[:_TEXT_SHOWN].split("\n")]
    if len(text) > _TEXT_SHOWN:
        lines.append(f"(cut after {_TEXT_SHOWN:,} of {len(text):,} characters)")
    return preformatted("\n".join(lines))


def preformatted(text: str) -> str:
    return f"<pre>{escape(text)}</pre>"


def model_html(name: str, stages: float, maximize: bool, text: str | None) -> str:
    sense = "maximize" if maximize else "minimize"
    facts = facts_html([("model", printable(name)), ("stages", f"{stages:,}"), ("sense", sense)])
    return facts + (f"<details><summary>Text</summary>{source_html(text)}</details>" if text else "")


def solution_html(solution: SolveRecord, fresh: OutOfSample | None, total: dict[str, float] | None) -> str:
    rows = [("status", solution.status)]
    if solution.choices or solution.variables:
        rows.append(("do now", decision(solution.choices, solution.variables, 400)))
    lines = worth_lines(solution) + total_lines(total) + fresh_lines(solution, fresh)
    rows += [(title.lower(), text) for title, text in lines]
    rows.append(("method", f"{solution.method}: {solution.reason}"))
    return facts_html(rows)
