"""Numbers, decisions and tables as plain text."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from mdsl.errors import covered_text, shortened
from mdsl.ir.members import Member, show
from mdsl.syntax.ast import Expr

_NOISE = 1e-9  # beside the largest variable of a node
_MANY_CHOICES = 16  # past these, a table names only those that differ


def amount(value: float) -> str:
    """Six digits, but never fewer than a sum of money needs."""
    if 1e4 <= abs(value) < 1e15:
        return f"{value:.2f}".rstrip("0").rstrip(".")
    return f"{value + 0.0:.6g}"


def figure(value: float) -> str:
    """For a page: five digits, or all before the point, with separators."""
    if not 1e3 <= abs(value) < 1e15:
        return f"{value + 0.0:,.5g}"
    return f"{value:,.1f}".removesuffix(".0") if abs(value) < 1e4 else f"{value:,.0f}"


def quantity(value: float) -> str:
    """A decision or a draw, for a page: an `amount` with separators, though a year has none."""
    return f"{value:,.2f}".rstrip("0").rstrip(".") if 1e4 <= abs(value) < 1e15 else amount(value)


def percent(share: float) -> str:
    digits = f"{100 * share:.3g}"
    return ">99.9%" if digits == "100" and share < 1 - 1e-9 else f"{digits}%"


def rough_percent(share: float) -> str:
    """To two digits, unless that would make it a certainty."""
    return percent(share if share > 0.99 else float(f"{share:.2g}"))


def relative_gap(objective: float, bound: float) -> float:
    """As a share of the larger figure. It is at most 1, also where their signs differ."""
    return min(1.0, abs(bound - objective) / max(abs(objective), abs(bound))) if bound != objective else 0.0


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def status_text(status: str) -> str:
    return "not finished" if status == "limit" else status


def printable(text: str) -> str:
    """Labels come from data, and must not break a line or steer the terminal."""
    return text if text.isprintable() else "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def member_text(member: Member, number: Callable[[float], str] = amount) -> str:
    return number(member) if isinstance(member, float) else printable(show(member))


def given_text(value: object, width: int) -> str:
    """A value that the caller gave for a set or param, on one line of at most `width` characters."""
    if isinstance(value, Expr):
        text = covered_text(value.span)
    elif hasattr(value, "shape") and np.prod(value.shape) > width:
        text = f"{type(value).__name__} of shape {value.shape}"
    else:
        text = " ".join(str(value.tolist() if isinstance(value, np.ndarray) else value).split())
    return printable(shortened(text, width))


def assignments_text(
    values: Mapping[str, Member], width: int, joined: bool = False, number: Callable[[float], str] = amount
) -> str:
    """`a = 1, b = oak`, with as many as fit in about `width` characters and a count of the rest.

    With `joined`, a run of equal entries of one name reads `on[a], [b] = 1`.
    """
    parts: list[str] = []
    last = None
    for name, value in values.items():
        label, ending = printable(name), f" = {member_text(value, number)}"
        stem = label.partition("[")[0]
        joins = joined and last == (stem, ending)
        part = label.removeprefix(stem) if joins else label + ending
        if (width := width - len(part) - 2) < 0 and parts:
            return f"{', '.join(parts)} and {len(values) - len(parts):,} more"
        if joins:
            parts[-1], part = parts[-1].removesuffix(ending), part + ending
        parts.append(part)
        last = stem, ending
    return ", ".join(parts)


def decision(
    choices: Mapping[str, Member],
    variables: Mapping[str, Member],
    width: int,
    number: Callable[[float], str] = amount,
) -> str:
    """Choices, then variables. Where they do not all fit, zeros are left out first."""
    values = {**choices, **variables}
    if len(whole := assignments_text(values, 2 * width, number=number)) <= width:
        return whole
    sizes = {name: abs(x) for name, x in variables.items() if isinstance(x, float)}
    noise = _NOISE * max(sizes.values(), default=0.0)
    kept = {name: value for name, value in values.items() if value != 0 and sizes.get(name, np.inf) > noise}
    if not kept:
        return f"all {len(values):,} are 0"
    return assignments_text(kept, width, True, number) + "; the rest 0" * (len(kept) < len(values))


def told_apart(choices: Sequence[Mapping[str, Member]]) -> list[str]:
    """Different combinations of choices, for a table: each is cut only so far that it stays different."""
    if len(choices) > 1 and len(choices[0]) > _MANY_CHOICES:
        differing = [name for name in choices[0] if len({each.get(name) for each in choices}) > 1]
        choices = [{name: each[name] for name in differing} for each in choices] if differing else choices
    for width in (90, 180, 360):
        texts = [decision(each, {}, width) for each in choices]
        if len(set(texts)) == len(texts):
            break
    return texts


def table_text(rows: Sequence[Sequence[str]], aligns: str) -> str:
    """Rows in columns, each aligned by its `<` or `>`."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    cells = (zip(row, aligns, widths, strict=True) for row in rows)
    return "\n".join(
        "  ".join(f"{text:{side}{width}}" for text, side, width in row).rstrip() for row in cells
    )
