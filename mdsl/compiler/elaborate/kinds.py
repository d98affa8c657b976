"""Checks on what an expression may be: a number, linear, or free of variables."""

from __future__ import annotations

from collections.abc import Sequence

from mdsl.compiler.elaborate.shapes import Shaped, conformed, source_text
from mdsl.core import expressions as c
from mdsl.errors import Span, fault

_LINEAR_HINT = (
    "once choices are fixed, a model must be linear; a choice or an extra variable can often stand in"
)


def variable_in(core: c.Core) -> str:
    """The name through which an expression reads a variable."""
    return next(part.name for part in c.walk([core]) if isinstance(part, c.Read) and part.flags & c.VARIABLE)


def scalar(value: Shaped) -> c.Core:
    """One number, label or tuple."""
    core = conformed(value, ())
    if c.is_set(core):
        raise fault(
            f"`{source_text(core.span)}` is a set, but one value is needed here",
            core.span,
            "card(S) counts a set",
        )
    if core.flags & c.RELATION:
        message = f"the variable `{variable_in(core)}` is compared here, which only a constraint can do"
        raise fault(message, core.span, _LINEAR_HINT)
    return core


def number(value: Shaped) -> c.Core:
    core = scalar(value)
    if core.symbolic and isinstance(core, c.Const):
        raise fault(f"`{source_text(core.span)}` is a label, but a number is needed here", core.span)
    return c.Apply(core.span, (core,), "number") if core.symbolic else core


def data(value: Shaped, where: str) -> c.Core:
    """A scalar without variables. `where` completes "the variable stands ..."."""
    core = scalar(value)
    if core.flags & c.VARIABLE:
        raise fault(
            f"this is not linear: the variable `{variable_in(core)}` stands {where}", core.span, _LINEAR_HINT
        )
    return core


def condition(value: Shaped) -> c.Core:
    return number(data(value, "in a condition"))


def product(span: Span, factors: Sequence[c.Core], divides: Sequence[bool] | None = None) -> c.Core:
    divides = divides or [False] * len(factors)
    factors = [number(data(f, "in a divisor") if d else f) for f, d in zip(factors, divides, strict=True)]
    variables = [variable_in(factor) for factor in factors if factor.flags & c.VARIABLE]
    if len(variables) > 1:
        message = (
            f"this is not linear: `{variables[0]}` is multiplied by `{variables[1]}`, and both have variables"
        )
        raise fault(message, span, "make one of them a `choice`: a choice may multiply a variable")
    return c.Multiply(span, tuple(factors), tuple(divides))


def picked(span: Span, index: c.Core, keys: c.FixedSet, items: Sequence[c.Core]) -> c.Core:
    """The item whose key is `index`."""
    items = [scalar(item) for item in items]
    if not any(item.flags & c.VARIABLE for item in items):
        return c.Pick(span, (index, *items), keys.value, symbolic=any(item.symbolic for item in items))
    zero = c.constant(span, 0)
    terms = [
        c.branch(span, c.Apply(span, (index, c.constant(span, key)), "=="), number(item), zero)
        for key, item in zip(keys.value.codes, items, strict=True)
    ]
    inside = c.Pick(span, (index, *[zero] * len(items)), keys.value)  # undefined for a key outside
    return c.Add(span, (inside, *terms), (1,) * (len(terms) + 1))
