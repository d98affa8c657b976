"""Lark's LALR(1) parser for the grammar, and its cache.

Keywords are contextual: a word is a keyword if the parser's state has an action for it, and else a name.
That is settled as each token is fed, so a text is cut into tokens only once, also past a syntax error.
"""

from __future__ import annotations

import os
import sys
import zlib
from collections.abc import Iterable
from contextlib import suppress
from functools import cache, partial
from itertools import pairwise
from pathlib import Path
from typing import Any

from lark import Lark, ParseTree, Token, UnexpectedToken, __version__

NAME, NUMBER, STRING, END = "NAME", "NUMBER", "STRING", "$END"
FOREIGN, GLUED, UNCLOSED, UNKNOWN = "FOREIGN", "GLUED", "UNCLOSED", "UNKNOWN"


def parse_tokens(tokens: Iterable[Token], start: str) -> ParseTree:
    """The parse tree of tokens that close with END. Raises Lark's `UnexpectedToken`."""
    parser = lark_parser().parse_interactive(start=start)
    for token, following in pairwise([*tokens, Token(END, "")]):
        tree: ParseTree = feed(parser, token, following)
    return tree


def feed(parser: Any, token: Token, following: Token) -> Any:
    """Advance Lark's interactive parser by one token. Only END yields a tree."""
    is_word = token.type == NAME and (token != "sampled" or _begins_law(following))
    if is_word and (keyword := literals().get(token.value)) in parser.choices():
        try:
            return parser.feed_token(token.update(type=keyword))
        except UnexpectedToken:  # after an expression, the next line of a policy may set a `discount`
            if NAME not in parser.choices():
                raise
    return parser.feed_token(token)


def _begins_law(token: Token) -> bool:
    """Or else the word before it names an array of probabilities."""
    if token.type != NAME or token in ("if", "and", "or", "not", "in", "initial"):
        return bool(token == "{")
    between_statements: Any = lark_parser().parse_interactive(start="model")
    return literals().get(token.value) not in between_statements.choices()


@cache
def literals() -> dict[str, str]:
    """The name of the terminal for each keyword and sign."""
    return {each.pattern.value: each.name for each in lark_parser().terminals if each.pattern.type == "str"}


@cache
def lark_parser() -> Lark:
    """The parser. It keeps no state of a parse, so threads can share it."""
    home = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or "~/.cache"
    return load(grammar(), Path(os.path.expanduser(home), "mdsl", "parser"))


def grammar() -> str:
    """The grammar: beside this module in a wheel, at the top level in a checkout."""
    packaged = Path(__file__).with_name("mdsl.lark")
    return (packaged if packaged.exists() else packaged.parents[2] / "grammar/mdsl.lark").read_text("utf-8")


def load(text: str, folder: Path) -> Lark:
    """The parser for a grammar, cached in `folder` if that is private and can be written.

    Lark writes its cache in place and reads it unchecked. So each writer takes a new file name, and a file
    is read only if an empty file beside it bears its checksum.
    """
    starts = ["model", "expression", "invalid"]
    make = partial(Lark, text, parser="lalr", lexer="basic", start=starts, propagate_positions=True)
    key = f"{zlib.crc32((text + __version__ + sys.version).encode()):08x}"
    try:
        if not _make_private(folder):
            return make()
        for path in folder.glob(f"{key}-*.pickle"):
            if _checksum_file(path).exists():
                return make(cache=str(path))
    except OSError:
        return make()
    path = folder / f"{key}-{os.urandom(6).hex()}.pickle"
    parser = make(cache=str(path))
    with suppress(OSError):
        _checksum_file(path).touch()
    return parser


def _make_private(folder: Path) -> bool:
    """Create the folder, and tell whether only this user can write in it: reading a pickle runs code."""
    if not folder.is_absolute():
        return False
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    status = folder.stat()
    return os.name != "posix" or (status.st_uid == os.geteuid() and not status.st_mode & 0o022)


def _checksum_file(path: Path) -> Path:
    return path.with_suffix(f".{zlib.crc32(path.read_bytes()):08x}")
