"""Finds the syntax errors of a text, the first of each faulty statement, by panic-mode recovery.

Parse until a token is refused, word the error, skip to where a statement seems to begin, and parse afresh
from there. No token is parsed more than a few times.
"""

from __future__ import annotations

from bisect import bisect_left
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from operator import attrgetter

from lark import ParseTree, Token, UnexpectedToken

from mdsl.errors import Diagnostic, ModelError
from mdsl.limits import Limits
from mdsl.syntax.build import build
from mdsl.syntax.errors.boundaries import begins_statement, next_statement
from mdsl.syntax.errors.context import ErrorContext, error_context
from mdsl.syntax.errors.messages import describe
from mdsl.syntax.lalr import NAME, literals, parse_tokens
from mdsl.syntax.source import Source

_MOST_EXAMINED = 200
_MOST_SHOWN = 20
_MOST_ALIKE = 5  # so that one repeated mistake, such as a closing `;`, does not crowd out the others


def syntax_errors(source: Source, start: str, limits: Limits) -> list[Diagnostic]:
    """The errors of a text that does not parse as the start symbol `start`."""
    shown = []
    seen = Counter[str]()
    for error in islice(_errors(source, start, limits), _MOST_EXAMINED if start == "model" else 1):
        seen[error.message] += 1
        if seen[error.message] <= _MOST_ALIKE:
            shown.append(error)
    return shown[:_MOST_SHOWN]


def _errors(source: Source, start: str, limits: Limits) -> Iterator[Diagnostic]:
    tokens, first = source.tokens, 0
    while True:
        try:
            tree = parse_tokens(tokens[first:], start)
        except UnexpectedToken as error:
            refused = bisect_left(tokens, error.token.start_pos, key=attrgetter("start_pos"))
        else:
            yield from _build_errors(tree, source, limits)
            return
        at = _locate(source, start, first, refused)
        if start == "model":
            yield from _build_errors(_statements_before(at, first), source, limits)
        # Parsing resumes outside any block, so the `}` of the block that held an error is no new fault.
        if not (first > 0 and at.token == "}" and at.complete):
            yield describe(at)
        first = next_statement(tokens, at.position, first)


def _locate(source: Source, start: str, first: int, refused: int) -> ErrorContext:
    """A statement that is cut short takes the keyword of the next for a name, and so stops a little late."""
    for position in (refused - 2, refused - 1):
        if start == "model" and position > first and begins_statement(source.tokens, position):
            earlier = error_context(source, start, first, position)
            if NAME in earlier.expected:
                return earlier
    return error_context(source, start, first, refused)


def _statements_before(at: ErrorContext, first: int) -> ParseTree:
    sound = at.source.tokens[first : at.position if at.statement is None else at.statement]
    closers = [] if at.block is None else [Token(literals()["}"], "}")]
    return parse_tokens([*sound, *closers, at.source.tokens[-1]], "model")


def _build_errors(tree: ParseTree, source: Source, limits: Limits) -> Iterator[Diagnostic]:
    """Faults that the grammar lets through, such as a bound given twice."""
    if tree.data in ("model", "stage_block"):
        for part in tree.children:
            assert not isinstance(part, Token)
            yield from _build_errors(part, source, limits)
        return
    try:
        build(tree, source, limits)
    except ModelError as error:
        yield from error.errors
