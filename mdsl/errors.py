"""Faults, where they are, and how they print."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from numbers import Integral

_EXCERPT_WIDTH = 120


@dataclass(frozen=True, slots=True)
class Span:
    """A stretch of one line of a file. Lines and columns count from 1."""

    file: str
    line: int | None = None
    column: int | None = None
    length: int = 1
    text: str = field(default="", repr=False, compare=False)  # the whole line, for the excerpt

    def __str__(self) -> str:
        return ":".join(str(part) for part in (self.file, self.line, self.column) if part is not None)

    def excerpt(self) -> list[str]:
        """The source line with a caret under the span; a long line is cut around it."""
        if not self.text or self.line is None:
            return []
        start = (self.column or 1) - 1
        cut = max(0, start - _EXCERPT_WIDTH // 2) if len(self.text) > _EXCERPT_WIDTH else 0
        shown = self.text[cut : cut + _EXCERPT_WIDTH].replace("\t", " ")
        lines = [f"{self.line:5} | {shown}"]
        if self.column is not None:
            carets = "^" * max(1, min(self.length, len(shown) - start + cut))
            lines.append(f"{'':{max(5, len(str(self.line)))}} | {' ' * (start - cut)}{carets}")
        return lines


def covered_text(span: Span) -> str:
    """The part of its line that a span covers."""
    start = (span.column or 1) - 1
    return span.text[start : start + span.length]


@dataclass(frozen=True, slots=True)
class Diagnostic:
    """One error or warning."""

    message: str
    span: Span | None = None
    hint: str | None = None
    severity: str = "error"

    @property
    def file(self) -> str | None:
        return self.span.file if self.span else None

    @property
    def line(self) -> int | None:
        return self.span.line if self.span else None

    @property
    def column(self) -> int | None:
        return self.span.column if self.span else None

    def to_dict(self) -> dict[str, str | int | None]:
        return {key: getattr(self, key) for key in ("file", "line", "column", "message", "hint")}

    def __str__(self) -> str:
        place = f"{self.span}: " if self.span else ""
        lines = [f"{place}{self.severity}: {self.message}", *(self.span.excerpt() if self.span else [])]
        if self.hint:
            lines.append(f"   hint: {self.hint}")
        return "\n".join(lines)


class ModelError(Exception):
    """Faults in the call, the model or its data. It prints as the command line shows them.

    errors: each has `file`, `line`, `column`, `message`, `hint` and `to_dict()`. What is unknown is None.

    >>> try:
    ...     mdsl.compile("stages 1  param capacity = 3  maximize capacty")
    ... except mdsl.ModelError as fault:
    ...     print(fault.errors[0].line, fault.errors[0].hint)
    1 did you mean `capacity`?
    """

    def __init__(self, errors: Iterable[Diagnostic]) -> None:
        self.errors = tuple(errors)
        super().__init__(self.errors)

    def __str__(self) -> str:
        return "\n".join(map(str, self.errors))


class Refused(ModelError):
    """The model lacks something that one method needs, such as a bound. Another method may do without."""


class NoPolicy(ModelError):
    """A solve has found none to run. `status` is that of its solution."""

    status = "infeasible"


class Unforeseen(Exception):
    """A policy has no decision for a node."""


class TooLarge(ModelError):
    """A size past a limit, or past the memory that is left. Another method may need less."""


class TooWide(ModelError):
    """No units bring the model's numbers within what a solver can hold."""


class SolverError(Exception):
    """A solver crashed, or its answer failed the check twice. Another solver or method may do better.

    >>> try:
    ...     solution = model.solve()  # see help(mdsl)
    ... except mdsl.SolverError:
    ...     solution = model.solve(solver="cbc")
    """


class NumericalTrouble(SolverError):
    """The model's numbers defeated a method. Another may do better."""


class ModelWarning(UserWarning):
    """A `Diagnostic` on its way through Python's `warnings`."""

    def __init__(self, diagnostic: Diagnostic) -> None:
        super().__init__(diagnostic)
        self.diagnostic = diagnostic

    def __str__(self) -> str:
        return "; ".join(filter(None, (self.diagnostic.message, self.diagnostic.hint)))


def fault(message: str, span: Span | None = None, hint: str | None = None) -> ModelError:
    """A `ModelError` of one error, to raise."""
    return ModelError([Diagnostic(message, span, hint)])


def require_count(count: object, noun: str, least: int) -> None:
    """For an argument that the caller gives."""
    if not isinstance(count, Integral) or int(count) < least:
        raise fault(f"the number of {noun} must be a whole number of at least {least}, not {count!r}")


def warning(message: str, span: Span | None = None, hint: str | None = None) -> Diagnostic:
    return Diagnostic(message, span, hint, "warning")


def warn(diagnostic: Diagnostic) -> None:
    """Issue a `ModelWarning`, from the line that called into this package."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_globals.get("__name__", "").startswith("mdsl."):
        frame, level = frame.f_back, level + 1
    warnings.warn(ModelWarning(diagnostic), stacklevel=level)


def shortlist(items: Sequence[str], most: int) -> str:
    """`a, b, ...` with at most so many of the items."""
    return ", ".join([*items[:most], *["..."] * (len(items) > most)])


def shortened(text: str, width: int) -> str:
    return text if len(text) <= width else f"{text[: width - 3]}..."


def did_you_mean(word: str, known: Iterable[str]) -> str | None:
    """A hint that names the known word nearest to `word`, if one is near."""
    from difflib import get_close_matches

    by_fold = {name.casefold(): name for name in known if name != word}
    near = get_close_matches(word.casefold(), by_fold, n=1, cutoff=0.7)
    return f"did you mean `{by_fold[near[0]]}`?" if near else None
