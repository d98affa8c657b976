"""A text with its tokens.

Lark's lexer reads a plain copy of the text, in which each character outside ASCII has a stand-in: the sign
that it looks like, one character for its whole class, or nothing if it is invisible. Each token then gets
back its place in the text, and a name or a string its spelling.
"""

from __future__ import annotations

import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import lark
from lark.tree import Meta

from mdsl.errors import Span
from mdsl.limits import Limits
from mdsl.syntax.lalr import END, GLUED, NAME, STRING, UNCLOSED, UNKNOWN, lark_parser

CLOSERS = {"(": ")", "[": "]", "{": "}"}

_LOOKALIKES = {
    **dict.fromkeys("\u2212\u2010\u2011\u2012\u2013\u2014\u2015\ufe63\uff0d", "-"),
    **dict.fromkeys("\u00d7\u00b7\u22c5\u2217", "*"),
    **dict.fromkeys("\u2264\u2a7d\u2266", "<="),
    **dict.fromkeys("\u2265\u2a7e\u2267", ">="),
    **dict.fromkeys("\u201c\u201d\u201e\u00ab\u00bb", "\N{LEFT DOUBLE QUOTATION MARK}"),
    **dict.fromkeys("\u2018\u2019\u201a", "\N{LEFT SINGLE QUOTATION MARK}"),
    "\u2260": "!=",
    "\u00f7": "/",
    "\u223c": "~",
}


class Token(lark.Token):
    """Lark's token, a string, with its place always known. Every word is of type NAME."""

    __slots__ = ()
    line: int
    column: int


@dataclass(frozen=True)
class Source:
    file: str
    text: str
    lines: list[str]
    tokens: list[Token]  # the last is of type END

    def span(self, place: lark.Token | Meta) -> Span:
        """That of a token or of a rule's text, cut at the end of its first line."""
        assert place.line and place.column and place.end_column
        text = self.lines[place.line - 1]
        end = place.end_column if place.end_line == place.line else len(text) + 1
        return Span(self.file, place.line, place.column, max(1, end - place.column), text)


def tokenize(text: str, file: str, limits: Limits) -> Source:
    """Cut text with `\\n` line ends into tokens. What is not of the language becomes a token too."""
    source = Source(file, text, [_printable(line).rstrip() for line in text.split("\n")], [])
    depth, line, column = 0, 1, 1
    for token in _tokens(text):
        source.tokens.append(token)
        depth = max(0, depth + (token.value in CLOSERS) - (token.value in CLOSERS.values()))
        if depth > limits.nesting:
            limits.require("nesting", depth, "brackets are nested at least {} deep", source.span(token))
        line, column = token.line, token.end_column or 1
    source.tokens.append(Token(END, "", len(text), line, column, line, column))
    return source


def _tokens(text: str) -> Iterator[Token]:
    plain, origins = _plain_copy(text)
    for token in lark_parser().lex(plain):
        assert token.start_pos is not None and token.end_pos and token.column
        start, end = origins[token.start_pos], origins[token.end_pos - 1] + 1
        newline = token.start_pos - token.column
        margin = origins[newline] if newline >= 0 else -1  # the offset of column 0
        kind = NAME if token.isidentifier() else token.type
        word = _spelling(kind, text[start:end], token.value)
        yield Token(kind, word, start, token.line, start - margin, token.line, end - margin)


def _plain_copy(text: str) -> tuple[str, Sequence[int]]:
    """The copy, and for each of its offsets the offset in `text`."""
    table = {ord(char): _stand_in(char) for char in set(text) if not char.isascii()}
    if all(len(stand_in) == 1 for stand_in in table.values()):
        return text.translate(table), range(len(text))
    origins = [offset for offset, char in enumerate(text) for _ in table.get(ord(char), char)]
    return text.translate(table), origins


def _stand_in(char: str) -> str:
    if char in _LOOKALIKES:
        return _LOOKALIKES[char]
    if char.isspace():
        return " "
    if _is_invisible(char):
        return ""
    if char.isalpha() or char.isidentifier():
        return "X"
    continues_name = f"x{char}".isidentifier() or "\u2080" <= char <= "\u2089"
    return "\N{COMBINING ACUTE ACCENT}" if continues_name else "\N{REPLACEMENT CHARACTER}"


def _spelling(kind: str, written: str, plain: str) -> str:
    if written.isascii() or kind not in (NAME, STRING, GLUED, UNCLOSED, UNKNOWN):
        return plain
    if kind == NAME:
        written = "".join(char for char in written if not _is_invisible(char))
    return unicodedata.normalize("NFC", written)


def _is_invisible(char: str) -> bool:
    return unicodedata.category(char) == "Cf"


def _printable(line: str) -> str:
    """A line with one visible cell for each character, so that a caret lines up under it."""
    return line if line.isprintable() else "".join(char if char.isprintable() else " " for char in line)
