"""Where statements begin, judged without a parse, so that one error does not hide the next."""

from __future__ import annotations

from collections.abc import Sequence

from mdsl.syntax.errors.hints import FORMS, meant_keyword
from mdsl.syntax.lalr import END, FOREIGN, GLUED, NAME, NUMBER, STRING
from mdsl.syntax.source import Token

DECLARERS = ("set", "param", "choice", "random", "let", "var")
_RARE_AS_NAMES = (*DECLARERS, "subject", "maximize", "minimize")
_OPERATOR_WORDS = ("if", "else", "for", "in", "not", "and", "or")
_CLAUSE_WORDS = ("to", "from", "column", "default", "initial", "per")
_ATOMS = (NAME, NUMBER, STRING, GLUED)


def next_statement(tokens: Sequence[Token], stopped: int, began: int) -> int:
    """Where to parse on, after a parse from `began` has stopped at `stopped`."""
    if stopped > began and begins_statement(tokens, stopped):
        return stopped
    for position in range(stopped + 1, len(tokens) - 1):
        if begins_statement(tokens, position) or _begins_foreign_statement(tokens, position):
            return position
    return len(tokens) - 1


def begins_statement(tokens: Sequence[Token], position: int) -> bool:
    """Whether a word is almost surely a statement's keyword here, and not a name spelt like one."""
    token = tokens[position]
    if token not in FORMS:
        return False
    following, first = tokens[position + 1], starts_line(tokens, position)
    if not first and tokens[position - 1] in (*DECLARERS, "to", "per"):
        return False
    before = [str(own) for own in tokens[max(0, position - 4) : position] if own.line == token.line]
    if following == "stratified" or (token == "random" and "hidden" in before):
        return False
    after_value = position == 0 or ends_value(tokens[position - 1]) or tokens[position - 1] == ";"
    if token in ("subject", "tree"):
        return following in ("to", "from") or (first and after_value)
    if is_atom(following) and following.line == token.line:
        return first or after_value or token in _RARE_AS_NAMES
    if following in (",", ":", ")", "]", "}") or following.type == END:
        return False
    return (first and (after_value or token in _RARE_AS_NAMES)) or (
        after_value and following in ("-", "+", "(")
    )


def starts_line(tokens: Sequence[Token], position: int) -> bool:
    return position == 0 or tokens[position - 1].line < tokens[position].line


def is_atom(token: Token) -> bool:
    return token.type in _ATOMS and token not in (*_OPERATOR_WORDS, *_CLAUSE_WORDS)


def ends_value(token: Token) -> bool:
    return is_atom(token) or token in (")", "]", "}")


def _begins_foreign_statement(tokens: Sequence[Token], position: int) -> bool:
    token, following = tokens[position], tokens[position + 1]
    if not starts_line(tokens, position):
        return False
    if token.type == FOREIGN:
        return token.startswith(("s.t.", "@", "/"))
    declares = is_atom(token) and is_atom(following) and following.line == token.line
    return declares and token not in FORMS and meant_keyword(token, FORMS) is not None
