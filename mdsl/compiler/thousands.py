"""Numbers such as `1,000` in a model, where a comma always parts two items."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise

from mdsl.compiler.elaborate.scope import parts_of
from mdsl.errors import Diagnostic, Span, warning
from mdsl.syntax import ast as s

_LEAD = re.compile(r"(?<!\w)(?<!(?<!\.)\.)[1-9][0-9]{0,2}(?:,[0-9]{3})*,$")
_GROUPS = re.compile(r"[0-9]{3}(?:,[0-9]{3})*(?:\.[0-9]+)?(?!\w)")
_NEAR = 30  # characters


def split_numbers(written: tuple[object, ...]) -> Iterator[Diagnostic]:
    """A warning for each line of these pieces of syntax in which a comma seems to mark thousands.

    `[100,200]` is two numbers. The signs are a leading zero, or that the other commas have a space.
    """
    found: dict[tuple[str, int | None], Diagnostic] = {}
    for part in parts_of(tuple(each for each in written if isinstance(each, tuple | s.Expr))):
        spans = [part.span] if isinstance(part, s.Number) and _after(part.span).startswith("0") else []
        if isinstance(part, s.List | s.SetLiteral | s.Tuple):
            spans = _unlike_the_rest(part.items)
        elif isinstance(part, s.Call):
            spans = _unlike_the_rest(part.arguments)
        for span in spans:
            if (span.file, span.line) not in found and (number := _number_around(span)):
                pieces = number.split(",")
                message = f"`{number}` is read as {len(pieces)} numbers, since a comma parts them"
                hint = f"for one number write {'_'.join(pieces)}; for several, put a space after each comma"
                found[span.file, span.line] = warning(message, span, hint)
    yield from found.values()


def with_cause(error: Diagnostic, split: Sequence[Diagnostic]) -> Diagnostic:
    """A number that was split on the line of an error is its likely cause."""
    for each in split:
        if (each.file, each.line) == (error.file, error.line):
            return replace(error, hint=f"{each.message}: {each.hint}")
    return error


def _unlike_the_rest(items: Sequence[s.Expr]) -> list[Span]:
    """The items that follow a bare comma, if each may be a group of digits and other commas differ."""
    tight, is_spaced, is_broken = [], False, False
    for last, item in pairwise(items):
        if not _before(item.span).endswith(","):
            is_spaced |= item.span.line == last.span.line
            is_broken |= item.span.line != last.span.line
        elif _number_around(item.span):
            tight.append(item.span)
        else:
            return []
    is_column = is_broken and all(
        re.search(r"(?<![0-9,])[0-9]{1,2},(?:[0-9]{3},)?$", _before(span)) for span in tight
    )
    return tight if is_spaced or is_column else []


def _before(span: Span) -> str:
    start = (span.column or 1) - 1
    return span.text[max(0, start - _NEAR) : start]


def _after(span: Span) -> str:
    start = (span.column or 1) - 1
    return span.text[start : start + _NEAR]


def _number_around(span: Span) -> str | None:
    """The number with commas that has a group at the start of `span`."""
    lead = _LEAD.search(_before(span))
    groups = lead and _GROUPS.match(_after(span))
    return lead[0] + groups[0] if lead and groups else None
