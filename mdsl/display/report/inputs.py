"""What a solve started from: the model's opening comment, its files, and its sets and params."""

from __future__ import annotations

import re
from collections.abc import Iterator
from itertools import takewhile
from pathlib import Path, PurePath

import numpy as np

from mdsl.compiler.elaborate.scope import parts_of
from mdsl.compiler.outline import Outline
from mdsl.data.declared import ParamArray
from mdsl.data.entry_names import param_of
from mdsl.data.sets import IndexSet
from mdsl.display.notebook import preformatted
from mdsl.display.plain_text import counted, figure, given_text, member_text, printable
from mdsl.display.report.markup import folded, note, table, text
from mdsl.errors import shortened, shortlist
from mdsl.ir.members import Member, is_symbol, show
from mdsl.methods.solve_record import Request
from mdsl.syntax import ast as s
from mdsl.syntax.parser import parse

_ROWS, _OPEN_ROWS = 300, 25
_VALUES = 12  # of one set or param
_WIDTH = 120  # of a value that was given
_SENTENCE_END = re.compile(r"(?<=[^\s.]{3}[.?!])\s+(?=[^a-z])|(?<![,;:])\n(?=[A-Z])")
_LONGEST_TITLE, _EXPLANATION = 200, 200_000  # characters


def heading(model_text: str) -> tuple[str, str]:
    """The first sentence of the comment that opens a model, and the rest of its first paragraph."""
    comment = takewhile(
        lambda line: line.lstrip().startswith("#"), model_text.lstrip("\ufeff \t\r\n").split("\n")
    )
    lines = [re.sub(r"^[\s#=*-]+|\s[\s#=*-]*$", "", line) for line in comment if not line.startswith("#!")]
    paragraph = "\n".join(lines).strip().partition("\n\n")[0]
    first, *rest = (" ".join(part.split()) for part in _SENTENCE_END.split(paragraph, 1))
    if len(first) > _LONGEST_TITLE:
        return "", " ".join([first, *rest])
    return first.removesuffix("."), "".join(rest)


def explanation_html(explanation: str, model_text: str | None) -> str:
    """With the lines that it names, since a reader of the page may not have the model open."""
    lines = dict(enumerate((model_text or "").split("\n"), 1))
    named = sorted(
        {int(found) for found in re.findall(r"^ +line (\d+)", explanation, re.MULTILINE)} & lines.keys()
    )
    quoted = [
        printable(f"line {k}: {shortened(' '.join(lines[k].split()), 2 * _WIDTH)}") for k in named[:_VALUES]
    ]
    return preformatted("\n\n".join(filter(None, [explanation[:_EXPLANATION], "\n".join(quoted)])))


def data_html(request: Request) -> str:
    source = request.source
    if source.text is None:
        names = [PurePath(file).name for file in source.smps if isinstance(file, Path)]
        return note(f"The problem was read from {', '.join(names)}.") if names else ""
    outline = Outline.of(parse(source.text, source.name, request.settings.limits))
    return (
        _listing(
            "Replaced for this solve", ("Name", "Given", "In the model"), list(_replaced(request, outline))
        )
        + _listing("Files", ("File", "Gave"), list(_files(request, outline)))
        + _listing("Sets and params", ("Name", "Size", "Values", "From"), list(_constants(request, outline)))
    )


def _listing(title: str, head: tuple[str, ...], rows: list[tuple[str, ...]]) -> str:
    if not rows:
        return ""
    cells = [list(map(text, row)) for row in rows[:_ROWS]]
    body = table(head, cells[:_OPEN_ROWS], "words data")
    if len(rows) > _OPEN_ROWS:
        cut = note(f"Not shown: {len(rows) - _ROWS:,} more.") * (len(rows) > _ROWS)
        body += folded(
            f"{len(rows) - _OPEN_ROWS:,} more", table(head, cells[_OPEN_ROWS:], "words data") + cut
        )
    return f"<figure><h3>{title}</h3>{body}</figure>\n"


def _written(outline: Outline, name: str) -> s.Expr | s.TableRef | None:
    """What the model itself gives for a name."""
    statement = outline.declared.get(name, [None])[0]
    if isinstance(statement, s.Param):
        return statement.value or statement.default
    own = statement.value if isinstance(statement, s.Set) else getattr(statement, "source", None)
    return own if isinstance(own, s.Expr | s.TableRef) else None


def _replaced(request: Request, outline: Outline) -> Iterator[tuple[str, ...]]:
    for key, value in request.data.items():
        own = _written(outline, param_of(key) or key)
        before = own.path if isinstance(own, s.TableRef) else given_text(own, _WIDTH) if own else "no value"
        yield key, given_text(value, _WIDTH), "that table" if key in outline.tables() else before


def _files(request: Request, outline: Outline) -> Iterator[tuple[str, ...]]:
    readers: dict[str, list[str]] = {}
    for statement in outline.statements:
        name = getattr(statement, "name", "the tree")
        if name not in request.data and not isinstance(statement, s.StageBlock):
            for part in parts_of((statement,)):
                if isinstance(part, s.TableRef):
                    readers.setdefault(_table_name(request, part), []).append(name)
    for file, names in readers.items():
        yield file, shortlist(list(dict.fromkeys(names)), 2 * _VALUES)


def _table_name(request: Request, ref: s.TableRef) -> str:
    given = request.data.get(ref.path, ref.path)
    return str(given) if isinstance(given, str | PurePath) else f"a frame given for {ref.path}"


def _constants(request: Request, outline: Outline) -> Iterator[tuple[str, ...]]:
    sets, params = request.declared.sets, request.declared.params
    changed = set(map(param_of, request.data))
    for name in outline.declared:
        own = _written(outline, name)
        origin = _table_name(request, own) if isinstance(own, s.TableRef) else "the model"
        origin = "given" if name in request.data else origin + ", with entries given" * (name in changed)
        if name in sets:
            yield f"set {name}", f"{len(sets[name]):,}", _members(sets[name]), origin
        elif name in params:
            shape = " × ".join(f"{size:,}" for size in params[name].domain.shape)  # noqa: RUF001
            yield name, shape, _entries(params[name]), origin


def _members(own: IndexSet) -> str:
    first = [show(own.symbols.decode(code)) for code in own.codes[:_VALUES].tolist()]
    if own.is_range and len(own) > 2:
        return f"{first[0]} to {show(own.symbols.decode(own.codes[-1]))}"
    joint = "; " if own.arity > 1 else ", "
    return joint.join(first) + f" and {len(own) - _VALUES:,} more" * (len(own) > _VALUES)


def _entries(param: ParamArray) -> str:
    """All of a few; of many, their range."""
    domain = param.domain
    if len(domain.entries) <= _VALUES:
        values = param.plain()
        if not isinstance(values, dict):
            return _datum(values)
        return "; ".join(f"{show(key)}: {_datum(value)}" for key, value in values.items())
    codes = np.broadcast_to(param.codes, (*domain.shape, 1, 1)).flat[domain.entries]
    if is_symbol(codes).any():
        different = np.unique(codes).tolist()
        return (
            shortlist([show(param.symbols.decode(code)) for code in different[: 10 * _VALUES]], _VALUES)
            if len(different) <= 10 * _VALUES
            else counted(len(different), "different value")
        )
    low, high = float(codes.min()), float(codes.max())
    if low == high:
        return f"all {_datum(low)}"
    mean = f", mean {figure(float(codes.mean()))}" if np.isfinite([low, high]).all() else ""
    return f"from {_datum(low)} to {_datum(high)}{mean}"


def _datum(value: Member) -> str:
    """With more digits than a result, since it is there to be checked."""
    if isinstance(value, int | float):
        return f"{value:,.10g}" if abs(value) >= 1e4 else f"{value:.7g}"
    return member_text(value)
