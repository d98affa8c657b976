"""Model text to its syntax tree, or to every syntax error in it."""

from __future__ import annotations

from contextlib import suppress
from pathlib import Path
from typing import Any

from mdsl.errors import ModelError, Span, did_you_mean, fault
from mdsl.limits import Limits
from mdsl.syntax.ast import Expr, Module
from mdsl.text import decode, plain_lines


def parse(text: str, file: str, limits: Limits) -> Module:
    """Parse a model. `file` is the name that its spans carry."""
    _require_size(len(text.encode(errors="replace")), file, limits)
    module: Module = _parse(plain_lines(text), "model", file, limits)
    return module


def parse_file(path: Path, limits: Limits) -> Module:
    """Read and parse a model file, in any encoding that `decode` knows."""
    text = decode(_read(path, limits), str(path), comments=rb"#[^\r\n]*")
    module: Module = _parse(text, "model", str(path), limits)
    return module


def parse_expression(text: str, file: str, limits: Limits) -> Expr:
    """Parse one expression, such as the value in `--set NAME=VALUE`."""
    _require_size(len(text.encode(errors="replace")), file, limits)
    expression: Expr = _parse(plain_lines(text), "expression", file, limits)
    return expression


def _parse(text: str, start: str, file: str, limits: Limits) -> Any:
    # Imports are late: a process that parses nothing needs no Lark, and a correct model no error messages.
    from lark import UnexpectedToken

    from mdsl.syntax.build import build
    from mdsl.syntax.lalr import parse_tokens
    from mdsl.syntax.source import tokenize

    source = tokenize(text, file, limits)
    with suppress(UnexpectedToken, ModelError):
        return build(parse_tokens(source.tokens, start), source, limits)
    from mdsl.syntax.errors.recovery import syntax_errors

    raise ModelError(syntax_errors(source, start, limits))


def _read(path: Path, limits: Limits) -> bytes:
    span = Span(str(path))
    try:
        if path.is_dir():
            raise fault("this is a folder, not a model file", span, "name a `.mdsl` file in it")
        _require_size(path.stat().st_size, span.file, limits)
        raw = bytearray()
        with path.open("rb") as stream:
            while chunk := stream.read(1 << 20):  # a pipe has no size to ask for
                raw += chunk
                _require_size(len(raw), span.file, limits)
        return bytes(raw)
    except FileNotFoundError:
        raise fault("there is no such model file", span, _similar_file(path)) from None
    except (OSError, ValueError) as error:
        raise fault(f"cannot read the model file: {getattr(error, 'strerror', error)}", span) from None


def _similar_file(path: Path) -> str | None:
    copying = (
        "`mdsl examples --copy models` writes the examples there" if path.parts[:1] == ("models",) else None
    )
    try:
        return did_you_mean(path.name, [each.name for each in path.parent.glob("*.mdsl")]) or copying
    except OSError:
        return copying


def _require_size(size: int, file: str, limits: Limits) -> None:
    limits.require("model_bytes", size, "the model has {} bytes", Span(file))
