"""A condition as numbers that must not be negative, in forms that may be sums of small tables."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

from mdsl.core import expressions as c

_SIGNS = {"<=": (-1,), "<": (-1,), ">=": (1,), ">": (1,), "==": (1, -1)}


@dataclass(frozen=True)
class Test:
    slack: c.Core
    is_strict: bool = False  # the slack must be above 0


def tests_of(condition: c.Core, exact: bool) -> Iterator[list[list[Test]]]:
    """For each part that must hold, its forms. A form is some tests, and the first form is its truth alone.

    A comparison forgives rounding, which a test does not. If the forms must be `exact`, it has no second one.
    """
    if isinstance(condition, c.Logic) and condition.operator == "and":
        for part in condition.args:
            yield from tests_of(part, exact)
        return
    span, forms = condition.span, [[Test(_less_one(_truth(condition)))]]
    match condition:
        case c.Apply(function=name) if name.removeprefix("nearly ") in _SIGNS and not exact:
            if not any(arg.symbolic for arg in condition.args):
                signs, is_strict = _SIGNS[name.removeprefix("nearly ")], name in ("<", ">")
                forms.append([Test(c.Add(span, condition.args, (sign, -sign)), is_strict) for sign in signs])
        case c.Logic(args=parts):
            forms.append([Test(_less_one(c.Add(span, tuple(map(_truth, parts)), (1,) * len(parts))))])
        case c.Reduce(operator="any"):
            forms.append(
                [Test(_less_one(c.reduce(span, "sum", _truth(condition.args[0]), condition.clauses)))]
            )
        case c.Reduce(operator="all"):
            forms.append(
                [Test(c.reduce(span, "sum", _less_one(_truth(condition.args[0])), condition.clauses))]
            )
    yield forms


def _truth(core: c.Core) -> c.Core:
    return c.Apply(core.span, (core, c.constant(core.span, 0)), "!=")


def _less_one(core: c.Core) -> c.Core:
    return c.Add(core.span, (core, c.constant(core.span, 1)), (1, -1))
