"""Chains of comparisons, where a word may be a label or a name."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mdsl.compiler.elaborate import kinds
from mdsl.compiler.elaborate.index_sets import set_of
from mdsl.compiler.elaborate.scope import Elaborates, Scope
from mdsl.compiler.elaborate.shapes import Array, Shaped, axes_over, elementwise
from mdsl.core import expressions as c
from mdsl.errors import Span
from mdsl.syntax import ast as s


def comparison(elaborator: Elaborates, expr: s.RelationChain, scope: Scope) -> Shaped:
    def combine(args: list[c.Core]) -> c.Core:
        links = []
        for left, operator, right in zip(args, expr.operators, args[1:], strict=False):
            left, right = _respelled(left, right), _respelled(right, left)
            links.append(_link(expr.span, left, operator, right))
            for name, value in ((left, right), (right, left)):
                if operator in ("==", "!=") and isinstance(name, c.Read) and isinstance(value, c.Const):
                    elaborator.names.compared[value.span] = name.name, value.value
        return links[0] if len(links) == 1 else c.Logic(expr.span, tuple(links), "and")

    return elementwise(expr.span, _operands(elaborator, expr, scope), combine)


def _operands(elaborator: Elaborates, expr: s.RelationChain, scope: Scope) -> list[Shaped]:
    """A word that is both a label and a name is read in the light of what it is compared with."""
    names, operands = elaborator.names, expr.operands
    values: dict[int, Shaped] = {
        k: set_of(elaborator, operands[k], scope)
        for k, operator in enumerate(expr.operators, 1)
        if operator.endswith("in")
    }
    words = {
        k: operand.name
        for k, operand in enumerate(operands)
        if k not in values and isinstance(operand, s.Name) and names.is_ambiguous(operand.name, scope)
    }
    plain = [k for k in range(len(operands)) if k not in values and k not in words]
    values |= zip(plain, elaborator.each([operands[k] for k in plain], scope), strict=True)
    for k, word in words.items():
        other = _sample(values.get(k - 1 if k else 1))
        if other is None or not other.symbolic or isinstance(other, c.Const):
            values[k] = elaborator.value(operands[k], scope)
        elif words.get(k - 1) == word:  # `inspect == inspect`
            values[k] = names.label(word, operands[k].span)
        else:
            among = other.value if isinstance(other, c.FixedSet) else other.members
            values[k] = elaborator.member(operands[k], scope, among)
    return [values[k] for k in range(len(operands))]


def _sample(value: Shaped | None) -> c.Core | None:
    if not isinstance(value, Array):
        return value
    return None if value.literal else value.at(axes_over(value.span, value.sets)[0])


def _respelled(value: c.Core, other: c.Core) -> c.Core:
    """A date or a time, in the spelling of the set that it is compared with."""
    if isinstance(value, c.Const) and value.symbolic and other.members is not None:
        place = other.members.positions(np.array([value.value])).item()
        if place >= 0:
            return replace(value, value=other.members.codes[place].item())
    return value


def _link(span: Span, left: c.Core, operator: str, right: c.Core) -> c.Core:
    if operator.endswith("in"):
        inside = c.Contains(span, (kinds.data(left, "before `in`"), right))
        return inside if operator == "in" else c.Apply(span, (inside,), "not")
    linear = (left.flags | right.flags) & c.VARIABLE
    check = kinds.scalar if operator in ("==", "!=") and not linear else kinds.number
    return c.Apply(span, (check(left), check(right)), operator, flags=c.RELATION if linear else 0)
