"""Positions in a set, and steps back along the path: `S[k]`, `ord` and `prev`."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mdsl.compiler.elaborate import kinds
from mdsl.compiler.elaborate.index_sets import over_fixed_sets, set_of
from mdsl.compiler.elaborate.scope import Elaborates, Scope
from mdsl.compiler.elaborate.shapes import Axis, Shaped, conformed, constant_array, elementwise, source_text
from mdsl.core import expressions as c
from mdsl.data.sets import Domain, IndexSet
from mdsl.errors import Span, fault
from mdsl.evaluation.formulas.evaluate import numbers
from mdsl.ir.members import show
from mdsl.syntax import ast as s


def member_at(span: Span, members: IndexSet, position: c.Core) -> c.Core:
    """Positions count from 1."""
    places = IndexSet(f"1..{len(members)}", np.arange(1.0, len(members) + 1), members.symbols)
    listed = constant_array(members.name, span, Domain((places,)), members.codes[:, None, None], members)
    return conformed(listed, [Axis(places, position)])


def position_of(span: Span, members: IndexSet, member: c.Core) -> c.Core:
    inside = c.fixed(span, members)
    message = f"{{}} is not in `{members.name}`, so it has no position"
    member = c.require(member, lambda value: c.Contains(span, (value, inside)), message)
    places = constant_array("ord", span, Domain((members,)), np.arange(1.0, len(members) + 1)[:, None, None])
    return conformed(places, [Axis(members, member)])


def set_entry(elaborator: Elaborates, expr: s.Index, source: c.Core, scope: Scope) -> Shaped:
    members = _constant(source)
    if len(expr.indices) != 1:
        raise fault(f"the set `{members.name}` takes one index: a position, from 1", expr.span)
    return elementwise(
        expr.span,
        [elaborator.value(expr.indices[0], scope)],
        lambda args: member_at(expr.span, members, kinds.number(kinds.data(args[0], "in an index"))),
    )


def ordinal(elaborator: Elaborates, call: s.Call, scope: Scope) -> Shaped:
    if len(call.arguments) != 2:
        raise fault("`ord` takes a member and its set", call.span, "write ord(m, S)")
    members = _constant(set_of(elaborator, call.arguments[1], scope))
    return elementwise(
        call.span,
        [elaborator.member(call.arguments[0], scope, members)],
        lambda args: position_of(call.span, members, kinds.data(args[0], "in `ord`")),
    )


def _constant(source: c.Core) -> IndexSet:
    if not isinstance(source, c.FixedSet):
        message = f"only a constant set has positions, and `{source_text(source.span)}` varies"
        raise fault(message, source.span)
    return source.value


def earlier(elaborator: Elaborates, call: s.Call, scope: Scope) -> Shaped:
    """`prev(e)` or `prev(e, k)`. A `k` that differs by index picks among the values that it takes."""
    span, names = call.span, elaborator.names
    if scope.node_value is None:
        raise fault("`prev` looks at the parent of a node, but a constant is needed here", span)

    def back(steps: float) -> Shaped:
        return elaborator.value(call.arguments[0], replace(scope, lag=scope.lag + int(steps)))

    if len(call.arguments) == 1:
        return back(1)
    steps = kinds.number(elaborator.value(call.arguments[1], Scope(loops=scope.loops)))
    wrong = "`prev` goes back a whole number of stages, 0 or more, but this is {}"
    if steps.closed:
        count = names.tabulate(steps).item()
        if count < 0 or not count.is_integer():
            raise fault(wrong.format(show(count)), call.arguments[1].span)
        return back(count)
    if steps.flags:
        hint = "write one `prev` for each case: `prev(e, 1) if c else prev(e, 2)`"
        raise fault("the steps of `prev` must be the same at every node", call.arguments[1].span, hint)
    loops, (fixed,), _ = over_fixed_sets(names, sorted(steps.free, key=lambda loop: loop.depth), [steps])
    counts = np.unique(numbers(fixed, names.env.over(loops)))
    counts = counts[np.isfinite(counts) & (counts >= 0) & (counts == np.round(counts))]
    names.limits.require("stages", len(counts), "this goes back by {} different steps", span)
    known = c.fixed(span, IndexSet("", counts, names.symbols))
    steps = c.require(steps, lambda value: c.Contains(span, (value, known)), wrong)
    values = [back(count) for count in counts.tolist()]
    return elementwise(span, values, lambda items: kinds.picked(span, steps, known, items))
