"""A `subject to` statement as rows, where it has variables, and as conditions, where it has none."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from mdsl.compiler.elaborate import kinds
from mdsl.compiler.elaborate.elaborator import Elaborator
from mdsl.compiler.elaborate.index_sets import axes_of, bind, extended, indexing, require_declarable
from mdsl.compiler.elaborate.scope import Scope
from mdsl.compiler.elaborate.shapes import Array, conformed
from mdsl.compiler.hidden import require_seen
from mdsl.core import expressions as c
from mdsl.core.indexing import Indexing
from mdsl.core.phase import ConstraintFamily
from mdsl.errors import ModelError, fault
from mdsl.syntax import ast as s

Part = tuple[c.Core, c.Core | None, c.Core | None]  # body, lower, upper


def body_of(
    elaborator: Elaborator, statement: s.Constraint, scope: Scope
) -> tuple[Indexing, list[c.Core], c.Core]:
    """The index, the tests that select an entry at a node, and what must hold there."""
    index, tests = _index(elaborator, statement, scope)
    value = elaborator.value(statement.body, scope.binding(index.variables))
    if isinstance(value, Array):
        own = len(index.loops)
        index = extended(elaborator.names, index, value)
        value = conformed(value, axes_of(index)[own:])
    require_declarable(elaborator.names, statement, index)
    require_seen(f"`{statement.name}`", [value, *tests], c.HIDDEN if statement.is_across else c.SECRET)
    return index, tests, value


def rules_of(elaborator: Elaborator, statement: s.Constraint, scope: Scope) -> list[ConstraintFamily]:
    index, tests, value = body_of(elaborator, statement, scope)
    parts = [_guarded(part, *tests) for part in parts_of(value)]
    names = [statement.name, *(f"{statement.name}.{k + 1}" for k in range(1, len(parts)))]
    return [
        ConstraintFamily(name, statement.span, index, *part) for name, part in zip(names, parts, strict=True)
    ]


def _index(elaborator: Elaborator, statement: s.Constraint, scope: Scope) -> tuple[Indexing, list[c.Core]]:
    """The index, and those of its tests that vary by node: a row that fails one is left empty there."""
    varying = [
        clause
        for place, clause in enumerate(statement.index)
        if isinstance(clause, s.If) and not _is_constant(elaborator, clause, statement.index[:place])
    ]
    index = indexing(elaborator, tuple(clause for clause in statement.index if clause not in varying))
    inner = scope.binding(index.variables)
    return index, [kinds.condition(elaborator.value(clause.test, inner)) for clause in varying]


def _is_constant(elaborator: Elaborator, test: s.If, before: s.Clauses) -> bool:
    """Judged by its words, since a draw has a constant value at the root: its `initial`."""
    loops = tuple(clause for clause in before if isinstance(clause, s.For))
    try:
        bind(elaborator, (*loops, test), Scope())
    except ModelError:  # any other fault shows when the test is read at the node
        return False
    return True


def parts_of(core: c.Core) -> Iterator[Part]:
    span = core.span
    if not core.flags & c.VARIABLE:
        yield _with_tolerance(kinds.number(core)), None, None
    elif isinstance(core, c.Apply) and core.flags & c.RELATION:
        yield _row(core)
    elif isinstance(core, c.Logic) and core.operator == "and":
        yield from (
            [ranged] if (ranged := _ranged(core)) else (part for arg in core.args for part in parts_of(arg))
        )
    elif isinstance(core, c.Logic):
        rows = [arg for arg in core.args if arg.flags & c.VARIABLE]
        if len(rows) > 1:
            raise fault(
                "`or` between constraints on variables is not linear",
                span,
                "let a choice pick one: `a if c else b`",
            )
        unless = [c.Apply(arg.span, (arg,), "not") for arg in core.args if arg is not rows[0]]
        yield from (_guarded(part, *unless) for part in parts_of(rows[0]))
    elif isinstance(core, c.Branch) and core.flags & c.RELATION:
        test, then, otherwise = core.args
        yield from (_guarded(part, test) for part in parts_of(then))
        yield from (_guarded(part, c.Apply(span, (test,), "not")) for part in parts_of(otherwise))
    else:
        raise fault("a constraint on variables needs `<=`, `>=` or `==`", span)


def _row(link: c.Apply) -> Part:
    if link.function == "!=":
        raise fault(
            "`!=` on variables is not linear", link.span, "let a choice pick the side: `a if c else b`"
        )
    if link.function in ("<", ">"):
        hint = f"write `{link.function}=`; for integers, move the other side by 1"
        raise fault(f"a constraint on variables cannot be strict, as `{link.function}` is", link.span, hint)
    zero = c.constant(link.span, 0)
    body = c.Add(link.span, link.args, (1, -1))
    return body, None if link.function == "<=" else zero, None if link.function == ">=" else zero


def _ranged(chain: c.Logic) -> Part | None:
    """`a <= b <= c` with variables in `b` alone is one row."""
    first, second = chain.args[0], chain.args[-1]
    if len(chain.args) != 2 or not isinstance(first, c.Apply) or not isinstance(second, c.Apply):
        return None
    if (
        first.function != second.function
        or first.function not in ("<=", ">=")
        or first.args[1] is not second.args[0]
    ):
        return None
    left, right = first.args[0], second.args[1]
    if (left.flags | right.flags) & c.VARIABLE:
        return None
    return (first.args[1], left, right) if first.function == "<=" else (first.args[1], right, left)


def _guarded(part: Part, *tests: c.Core) -> Part:
    """The part where all tests hold; elsewhere it is true, or reads 0 <= 0 <= 0."""
    if not tests:
        return part
    body, lower, upper = part
    test = c.Logic(body.span, tests, "and")

    def where(core: c.Core, otherwise: float = 0) -> c.Core:
        return c.branch(core.span, test, core, c.constant(core.span, otherwise))

    return where(body, lower is None and upper is None), lower and where(lower), upper and where(upper)


def _with_tolerance(core: c.Core) -> c.Core:
    """A condition whose own comparisons allow for rounding."""
    if isinstance(core, c.Logic):
        return replace(core, args=tuple(map(_with_tolerance, core.args)))
    if isinstance(core, c.Branch):
        return replace(core, args=(core.args[0], *map(_with_tolerance, core.args[1:])))
    if isinstance(core, c.Reduce) and core.operator in ("all", "any"):
        return replace(core, args=(_with_tolerance(core.args[0]), *core.args[1:]))
    if (
        isinstance(core, c.Apply)
        and core.function in ("<=", ">=", "==")
        and not any(a.symbolic for a in core.args)
    ):
        return replace(core, args=_balanced(*core.args), function=f"nearly {core.function}")
    return core


def _balanced(left: c.Core, right: c.Core) -> tuple[c.Core, c.Core]:
    """`a - b` against 0 as `a` against `b`, since rounding goes by the size of the terms."""
    for zero, total in ((left, right), (right, left)):
        if isinstance(zero, c.Const) and not zero.value and isinstance(total, c.Add):
            sides = (
                (zero, *(arg for arg, sign in zip(total.args, total.signs, strict=True) if sign == wanted))
                for wanted in (1, -1)
            )
            added, taken = (c.Add(total.span, side, (1,) * len(side)) for side in sides)
            return (added, taken) if total is left else (taken, added)
    return left, right
