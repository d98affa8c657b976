"""The surroundings of a syntax error, in the terms that its message needs."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from mdsl.errors import Diagnostic
from mdsl.syntax.errors.boundaries import begins_statement
from mdsl.syntax.errors.hints import FORMS
from mdsl.syntax.lalr import END, feed, lark_parser, literals
from mdsl.syntax.source import CLOSERS, Source, Token

_QUOTED_LENGTH = 40


@dataclass(frozen=True)
class ErrorContext:
    source: Source
    position: int  # of the token that does not fit
    expected: set[str]  # the keywords, signs and other types of token that would
    statement: int | None  # the position of the keyword of the statement being read
    brackets: list[int]  # the positions of the brackets that are open in it, outermost first
    block: int | None  # the position of the `{` of the stage block around it

    @property
    def token(self) -> Token:
        return self.ahead(0)

    @property
    def previous(self) -> Token:
        return self.ahead(-1)

    @property
    def keyword(self) -> str:
        return "" if self.statement is None else self.source.tokens[self.statement]

    @property
    def words_read(self) -> int:
        """How many tokens of the statement came before."""
        return -1 if self.statement is None else self.position - self.statement

    @property
    def bracket(self) -> str:
        """The innermost open bracket."""
        return self.source.tokens[self.brackets[-1]] if self.brackets else ""

    @property
    def complete(self) -> bool:
        """Whether a new statement could begin here."""
        return "var" in self.expected

    @property
    def at_break(self) -> bool:
        """Whether the text moves on here, to its end or to another statement."""
        return self.token.type == END or begins_statement(self.source.tokens, self.position)

    def ahead(self, offset: int) -> Token:
        """A token near by; outside the text, the end."""
        tokens, position = self.source.tokens, self.position + offset
        return tokens[position if 0 <= position < len(tokens) else -1]

    def error(self, message: str, hint: str | None = None, at: Token | None = None) -> Diagnostic:
        return Diagnostic(message, self.source.span(at or self.token), hint)


def error_context(source: Source, start: str, first: int, position: int) -> ErrorContext:
    """Parse again from `first` up to `position`, as reductions made for a refused token erase its context."""
    parser: Any = lark_parser().parse_interactive(start=start)
    statement, block, brackets = None, None, list[int]()
    complete = start == "model"
    for place, token in enumerate(source.tokens[first:position], first):
        if complete and token in FORMS:
            statement = place
        feed(parser, token, source.tokens[place + 1])
        complete = literals()["var"] in parser.choices()
        if token == "{" and complete:
            statement, block = None, place
        elif token in CLOSERS:
            brackets.append(place)
        elif token in CLOSERS.values() and brackets:
            brackets.pop()
        elif token == "}":
            statement = block = None
    spellings = {name: text for text, name in literals().items()}
    expected = {spellings.get(name, name) for name in parser.accepts()}
    return ErrorContext(source, position, expected, statement, brackets, block)


def quoted(token: Token) -> str:
    """A token as a message shows it."""
    text = "".join(char if char.isprintable() else f"U+{ord(char):04X}" for char in token[:_QUOTED_LENGTH])
    text += "..." * (len(token) > _QUOTED_LENGTH)
    return "a backtick" if text == "`" else f"`{text}`"
