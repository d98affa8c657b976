"""`revealed when`, as a choice that the test forces and as evidence. For a draw `x`, that is:

    stage 1..stages - 1 {
        choice `reveal x` in {0, 1}                          # 1 just where the test is positive
        let `known x` = prev(`known x`) or `reveal x` initial 0
    }
    random `seen x` ~ {x if prev(`known x`) else "unknown": 1}

So every method, the check and each output take such a model as they take any other.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mdsl.compiler.elaborate import kinds
from mdsl.compiler.helpers import read
from mdsl.compiler.hidden import require_seen
from mdsl.compiler.outline import Outline
from mdsl.compiler.resolve import StageNames
from mdsl.core import expressions as c
from mdsl.core.phase import ConstraintFamily, Revealed
from mdsl.core.rewriting import with_args
from mdsl.errors import fault
from mdsl.syntax import ast as s

_TESTS = ("<", "<=", ">", ">=", "==", "!=", "not")
_WHOLE = "a test is a binary variable, a sum of such, or a test of choices and seen data"


def with_reveals(module: s.Module) -> s.Module:
    outline = Outline.of(module)
    added = (own for draw in outline.all(s.Random) if draw.revealed for own in _statements(draw, outline))
    return replace(module, statements=(*module.statements, *added))


def _statements(draw: s.Random, outline: Outline) -> Iterator[s.Statement]:
    assert draw.revealed is not None
    span, names, block = draw.revealed.span, Revealed(draw.name), outline.blocks.get(draw)
    if not block or isinstance(block.stages, s.Range | s.SetLiteral) or len(outline.declared[draw.name]) > 1:
        hint = f"put it in a block of its own: `stage 1 {{ hidden random {draw.name} ... }}`"
        raise fault(f"`{draw.name}` is revealed for good, so it is drawn at one stage only", draw.span, hint)
    index = tuple(
        replace(own, targets=(s.Name(span, f"axis {k}"),))
        if isinstance(own, s.For) and not own.targets
        else own
        for k, own in enumerate(draw.index)
    )
    axes = tuple(name for clause in index if isinstance(clause, s.For) for name in clause.targets)

    def entry(name: str) -> s.Expr:
        return s.Index(span, s.Name(span, name), axes) if axes else s.Name(span, name)

    zero, one, last = s.Number(span, 0), s.Number(span, 1), s.Name(span, "stages")
    was_known = s.Call(span, s.Name(span, "prev"), (entry(names.known),))
    is_known = s.Connective(span, (was_known, entry(names.choice)), ("or",))
    deciding = (
        s.Choice(span, names.choice, index, s.SetLiteral(span, (zero, one)), None),
        s.Let(span, names.known, index, is_known, zero),
        s.Reveal(span, draw.name, index, draw.revealed),
    )
    yield s.StageBlock(span, s.Range(span, one, s.Sum(span, (last, one), ("-",))), deciding)
    law = s.MapLiteral(
        span, (s.Conditional(span, was_known, entry(draw.name), s.Text(span, "unknown")),), (one,)
    )
    seen = s.Random(span, names.seen, index, None, law, None, None)
    yield s.StageBlock(span, s.Range(span, block.stages, last), (seen,))


def forcing_rows(names: StageNames, statement: s.Reveal) -> list[ConstraintFamily]:
    """A helper is the test. It is at least 1 where the choice is 1, and at most 0 where that is 0."""
    own, span = Revealed(statement.draw), statement.span
    choice = names.definition(own.choice)
    index = choice.index
    test = _defined(kinds.number(names.timeline.elaborator.fit(statement.test, index, names.scope())))
    require_seen(f"the test that reveals `{statement.draw}`", [test])
    zero, one = c.constant(span, 0), c.constant(span, 1)
    if not test.flags & c.VARIABLE:
        test = c.Apply(span, (test, zero), ">")
    elif part := _fractional(test, names, names.stage):
        raise fault(f"the test that reveals `{statement.draw}` must be a whole number", part.span, _WHOLE)
    helper = read(names.helpers.add(own.test, span, index, 0, test), index.loops)
    is_off, is_on = (c.Apply(span, (read(choice, index.loops), side), "==") for side in (zero, one))
    positive = c.branch(span, is_on, c.Add(span, (helper, one), (1, -1)), zero)
    return [
        ConstraintFamily(own.rows[0], span, index, positive, lower=zero),
        ConstraintFamily(own.rows[1], span, index, c.branch(span, is_off, helper, zero), upper=zero),
    ]


def _defined(test: c.Core) -> c.Core:
    """With 0 for each term or alternative that has no value yet."""
    if not any(isinstance(core, c.Undefined) for core in c.walk([test])):
        return test
    if isinstance(test, c.Add) or getattr(test, "operator", None) in ("or", "sum", "any"):
        terms = 1 if isinstance(test, c.Reduce) else len(test.args)
        return with_args(test, [*map(_defined, test.args[:terms]), *test.args[terms:]])
    if isinstance(test, c.Branch) and _defined(test.args[0]) is test.args[0]:
        return with_args(test, [test.args[0], *map(_defined, test.args[1:])])
    return c.constant(test.span, 0)


def _fractional(core: c.Core, names: StageNames, stage: int, within: tuple[str, ...] = ()) -> c.Core | None:
    """The first part that may be no whole number. It stands `within` these totals."""
    parts: tuple[c.Core, ...] = ()
    if core.flags & (c.RELATION | c.CURVED) or (isinstance(core, c.Multiply) and any(core.divides)):
        return core
    if isinstance(core, c.Read) and isinstance(core.source, c.Reference):
        name, stage = core.source.slot(stage)
        phase = None if stage == names.stage else names.timeline.phases[stage - 1]
        if body := (phase or names).definitions[name].body:
            return core if _fractional(body, names, stage, within) else None
        declared = names.timeline.elaborator.names.declared[name]
        if isinstance(declared[0], s.Total):
            row = next(own for own in (phase or names.helpers).rows if own.defines == name)
            return None if name in within else _fractional(row.body, names, stage, (*within, name))
        if all(isinstance(each, s.Var) and each.kind != "continuous" for each in declared):
            return None
    if isinstance(core, c.Add | c.Multiply):
        parts = core.args
    elif isinstance(core, c.Branch | c.Pick):
        parts = core.args[1:]
    elif isinstance(core, c.Reduce) and core.operator == "sum":
        parts = core.args[:1]
    elif not isinstance(core, c.Logic | c.Contains) and getattr(core, "function", "") not in _TESTS:
        values = getattr(core, "value", getattr(core, "source", None))
        values = core.members.codes if core.members is not None else values
        return None if isinstance(values, float | np.ndarray) and not (np.mod(values, 1) > 0).any() else core
    return next(filter(None, (_fractional(part, names, stage, within) for part in parts)), None)
