"""The `NAME=VALUE` of `--set`, `--fix`, `--over` and `--limit`."""

from __future__ import annotations

import math
import re
from argparse import Namespace
from collections.abc import Iterator, Sequence
from dataclasses import replace

from mdsl.cli.steps import with_steps_listed
from mdsl.data.entry_names import param_of
from mdsl.errors import Diagnostic, ModelError, fault, warning
from mdsl.ir.members import number
from mdsl.limits import Limits
from mdsl.syntax import ast as s
from mdsl.syntax.parser import parse_expression

_INDEXED = re.compile(r"""[^=[]*\[(?:(?<=[\[, ])(?:"[^"]*"|'[^']*')|[^\]])*+\]""")  # a label may hold `=`


def _split(flag: str, text: str) -> tuple[str, str]:
    index = _INDEXED.match(text)
    cut = text.find("=", index.end() if index else 0)
    name, value = text[:cut].strip(), text[cut + 1 :].strip()
    if cut < 0 or not name or not value:
        raise fault(f"{flag} takes NAME=VALUE, but got `{text}`")
    return name, value


def limits(given: Sequence[str]) -> dict[str, float]:
    found = {}
    for name, value in (_split("--limit", text) for text in given):
        try:
            found[name] = float(value)
        except ValueError:
            raise fault(f"--limit {name} takes a number, such as 1e12, but got `{value}`") from None
    return found


def share(given: str) -> float:
    try:
        return float(given.removesuffix("%")) / (100 if given.endswith("%") else 1)
    except ValueError:
        raise fault(f"--by takes a share, such as 0.1 or 10%, but got `{given}`") from None


def data(given: Sequence[str]) -> dict[str, object]:
    found: dict[str, object] = {}
    for name, value in (_split("--set", text) for text in given):
        found.pop(name, None)  # of entries that overlap, the last counts
        found[name] = _parsed(_one_line(value), f"--set {name}")
    return found


def _parsed(text: str, flag: str) -> s.Expr:
    listed = with_steps_listed(text, flag)
    try:
        return parse_expression(listed, flag, Limits())
    except ModelError as error:
        if not re.search(r"\d\s*(\.\.|:)[^,]*(\bby|\bstep|:|\.\.)", listed):
            raise
        hint = "a range with a step is made of three plain numbers, as in 0.1..0.5 by 0.1"
        raise ModelError(replace(each, hint=hint) for each in error.errors) from None


def _one_line(text: str) -> str:
    """Without comments. An expression knows only its first line, and a policy file holds that."""
    return re.sub(r'("[^"\r\n]*")|(?:#[^\r\n]*)?[\r\n]+', lambda found: found[1] or " ", text)


def sweep(given: Sequence[str]) -> dict[str, list[object]]:
    """The values of each name. A name that is given again gets more values."""
    over: dict[str, list[object]] = {}
    for name, values in map(_swept, given):
        over.setdefault(name, []).extend(values)
    if len(over) > 1:
        count = math.prod(map(len, over.values()))
        Limits().require("stages", count, "this sweep has {} combinations", advice="list fewer values")
    return over


def overridden(arguments: Namespace) -> Iterator[Diagnostic]:
    """Warnings for each name that is given two values, of which only the last counts."""
    for flags in (("set", "over"), ("fix",), ("limit",)):
        earlier: dict[str, tuple[str, str]] = {}
        for flag in flags:
            for name, value in (_split(f"--{flag}", text) for text in getattr(arguments, flag, ())):
                before, old = earlier.get(name, (flag, value))
                if before != "over" and old != value:
                    yield warning(
                        f"`--{before} {name}={old}` is ignored, as `--{flag} {name}={value}` replaces it"
                    )
                earlier[name] = flag, value
        for name, (flag, value) in earlier.items():
            if flag == "set" and earlier.get(whole := param_of(name) or "", ("",))[0] == "over":
                yield warning(f"`--set {name}={value}` is ignored, as `--over {whole}` replaces every entry")


def _swept(given: str) -> tuple[str, list[object]]:
    """`n=1,2,3`, `n=1..3`, `p=0.1..0.5 by 0.1` or `S={a},{a,b}`."""
    name, text = _split("--over", given)
    listed = _parsed(f"[{text}]", f"--over {name}")
    values: list[object] = []
    for item in listed.items if isinstance(listed, s.List) else [listed]:
        ends = [_literal(end) for end in (item.low, item.high)] if isinstance(item, s.Range) else None
        if ends and isinstance(ends[0], int) and isinstance(ends[1], int):
            Limits().require(
                "stages", ends[1] - ends[0], "this sweep has {} values", item.span, advice="list fewer values"
            )
            values += range(ends[0], ends[1] + 1)
        else:
            values.append(item)
    return name, values


def fixes(given: Sequence[str]) -> dict[str, object]:
    found: dict[str, object] = {}
    for name, text in (_split("--fix", text) for text in given):
        try:
            found[name] = _literal(parse_expression(text, f"--fix {name}", Limits()))
        except ModelError:  # the shell has taken the quotes off a label such as "silver birch"
            found[name] = text
    return found


def _literal(expr: s.Expr) -> object:
    match expr:
        case s.Number():
            return number(expr.value)
        case s.Text():
            return expr.value
        case s.Name():
            return math.inf if expr.name == "inf" else expr.name
        case s.Unary(operator="-", operand=s.Number(value=value)):
            return number(-value)
        case s.Tuple():
            return tuple(map(_literal, expr.items))
        case s.List():
            return list(map(_literal, expr.items))
        case s.MapLiteral():
            return dict(zip(map(_literal, expr.keys), map(_literal, expr.values), strict=True))
    raise fault("a number or a label is needed here", expr.span)
