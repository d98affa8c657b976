"""Set expressions, the clauses of comprehensions, and the index of a declaration."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from mdsl.compiler.elaborate import kinds
from mdsl.compiler.elaborate.scope import Elaborates, Namespace, Scope
from mdsl.compiler.elaborate.shapes import Array, Axis, components, source_text
from mdsl.core import expressions as c
from mdsl.core.indexing import Indexing
from mdsl.core.rewriting import substituting
from mdsl.data.sets import Domain, IndexSet
from mdsl.errors import ModelError, Span, fault
from mdsl.evaluation.formulas.evaluate import NAN, iterate, numbers, require_loops, set_members
from mdsl.evaluation.formulas.undefined import cause
from mdsl.ir.arrays import Floats
from mdsl.syntax import ast as s

_STAGES_TRIED = 400


def set_of(elaborator: Elaborates, expr: s.Expr, scope: Scope) -> c.Core:
    """An expression where a set is needed. A constant set comes back as a `FixedSet`."""
    span = expr.span
    found: c.Core
    if isinstance(expr, s.Range):
        ends = (
            kinds.number(kinds.data(elaborator.value(end, scope), "in a range"))
            for end in (expr.low, expr.high)
        )
        found = c.RangeSet(span, tuple(ends))
    elif isinstance(expr, s.SetLiteral | s.List | s.Tuple):
        items = [part for item in expr.items for part in listed(elaborator, item, scope)]
        found = c.ListedSet(span, tuple(items), symbolic=any(item.symbolic for item in items))
    elif isinstance(expr, s.SetBuilder):
        clauses, inner = bind(elaborator, expr.clauses, scope)
        found = built(span, kinds.data(elaborator.value(expr.item, inner), "in a set"), clauses)
    else:
        value = elaborator.value(expr, scope)
        if isinstance(value, Array) or not c.is_set(value):
            hint = (
                None if isinstance(value, Array) else f"the whole numbers up to it are 1..{source_text(span)}"
            )
            raise fault(f"a set is needed here, and `{source_text(span)}` is not one", span, hint)
        found = value
    return folded(elaborator.names, found)


def built(span: Span, item: c.Core, clauses: Sequence[c.Clause]) -> c.BuiltSet:
    return c.BuiltSet(
        span, (item, *(clause.core for clause in clauses)), tuple(clauses), symbolic=item.symbolic
    )


def listed(elaborator: Elaborates, item: s.Expr, scope: Scope) -> list[c.Core]:
    value = elaborator.member(item, scope)
    if isinstance(value, c.FixedSet):  # a set among the items gives its members
        return [c.Const(item.span, (), code, symbolic=value.symbolic) for code in value.value.codes.tolist()]
    return [kinds.data(value, "in a set")]


def folded(names: Namespace, source: c.Core) -> c.Core:
    """A `FixedSet` if the set is constant. One that is undefined is no error until it is needed."""
    if isinstance(source, c.FixedSet) or not source.closed:
        return source
    names.require_room([source])
    if isinstance(source, c.BuiltSet) and all(k.loop and k.loop.members is not None for k in source.clauses):
        steps = math.prod(k.loop.size for k in source.clauses if k.loop)
        names.limits.require("set_size", steps, "this set is built from {} members", source.span)
    codes, present = (array.ravel() for array in np.broadcast_arrays(*set_members(source, names.env)))
    if np.isnan(present).any():
        return source
    names.limits.require("set_size", present.sum(), "this set has {} members", source.span)
    _register_tuples(names, source)
    given = _count_given(source)
    members = IndexSet(
        source_text(source.span),
        codes[present == 1] + 0.0,
        names.symbols,
        is_range=isinstance(source, c.RangeSet),
        lost_repeats=given is not None and bool(numbers(given, names.env).item() > present.sum()),
    )
    require_uniform(members, source.span)
    return c.fixed(source.span, members)


def _count_given(source: c.Core) -> c.Core | None:
    """How many values a literal or a comprehension gives, with their repeats."""
    if isinstance(source, c.BuiltSet):
        return c.reduce(source.span, "sum", c.constant(source.span, 1), source.clauses)
    return c.constant(source.span, len(source.args)) if isinstance(source, c.ListedSet) else None


@dataclass(frozen=True)
class _AtStage:
    """A node of which only the stage is known."""

    stage: int

    def get(self, slot: c.Slot) -> Floats:
        return NAN


def loses_repeats(
    names: Namespace, source: c.Core, loops: Sequence[c.Loop], stages: Collection[int], guard: c.Core | None
) -> bool:
    """Whether a set drops a repeat at some step of `loops` and one of `stages`, as far as constants show."""
    if isinstance(source, c.FixedSet):
        return source.value.lost_repeats
    if isinstance(source, c.Branch):
        return any(loses_repeats(names, side, loops, stages, guard) for side in source.args[1:])
    if isinstance(source, c.ListedSet):
        source = c.ListedSet(source.span, tuple(filter(_reads_only_stage, source.args)))
    if not _reads_only_stage(source) or not source.args or (given := _count_given(source)) is None:
        return False
    more: c.Core = c.Apply(source.span, (given, c.cardinality(source.span, source)), ">")
    if guard is not None and _reads_only_stage(guard):
        more = c.Logic(source.span, (guard, more), "and")
    drawn = islice((stage for stage in stages if stage > 1), _STAGES_TRIED) if more.flags else [0]
    envs = (replace(names.env, values=_AtStage(stage)) for stage in drawn)
    return any((numbers(more, env.over(loops)) == 1).any() for env in envs)


def _reads_only_stage(core: c.Core) -> bool:
    named = (
        part for part in c.walk([core]) if isinstance(part, c.Read) and isinstance(part.source, c.Reference)
    )
    return not core.flags or (core.flags == c.STAGE and not any(named))


def require_uniform(members: IndexSet, span: Span) -> None:
    if members.symbolic and len({len(m) if isinstance(m, tuple) else 1 for m in members.members}) > 1:
        raise fault("the members of a set must all have the same number of parts", span)


def _register_tuples(names: Namespace, source: c.Core) -> None:
    """Let `Symbols` decode the tuples that a constant set builds."""
    inner = iterate(source, names.env) if isinstance(source, c.BuiltSet) else None
    scope = names.env if inner is None else inner.env
    for core in c.walk(source.args[:1] if inner else source.args):
        if isinstance(core, c.Apply) and core.function == "tuple" and core.free <= scope.loops.keys():
            keep, *parts = np.broadcast_arrays(
                1.0 if inner is None else inner.weights, *(numbers(part, scope) for part in core.args)
            )
            columns = [map(names.symbols.decode, part[keep == 1].tolist()) for part in parts]
            names.symbols.encode(zip(*columns, strict=True))


def constant_set(elaborator: Elaborates, expr: s.Expr) -> IndexSet:
    return _needed(elaborator.names, set_of(elaborator, expr, Scope()))


def _needed(names: Namespace, source: c.Core) -> IndexSet:
    """The members of a constant set, once it is folded."""
    if not isinstance(source, c.FixedSet):
        raise ModelError([cause(source, names.env, names.symbols)])
    return source.value


def bind(elaborator: Elaborates, clauses: s.Clauses, scope: Scope) -> tuple[list[c.Clause], Scope]:
    bound = []
    for clause in clauses:
        if isinstance(clause, s.If):
            bound.append(c.Clause(None, kinds.condition(elaborator.value(clause.test, scope))))
            continue
        source = set_of(elaborator, clause.over, scope)
        loop, scope = _loop(clause, source, scope)
        bound.append(loop.clause)
    return bound, scope


def _loop(clause: s.For, source: c.Core, scope: Scope) -> tuple[c.Loop, Scope]:
    words = [target.name for target in clause.targets]
    name = words[0] if len(words) == 1 else f"({', '.join(words)})" if words else source_text(source.span)
    loop = c.loop_over(source, name)
    if len(words) < 2:
        return loop, scope.binding(dict.fromkeys(words, loop))
    if loop.members is None:
        hint = "loop over the whole set, and narrow it with `if`"
        raise fault("only the members of a constant set can be taken apart", clause.span, hint)
    parts = components(loop) if len(loop.members) else [loop] * len(words)
    if len(parts) != len(words):
        message = f"{len(words)} names are given, but each member of `{loop.members.name}` has {len(parts)}"
        raise fault(message + (" part" if len(parts) == 1 else " parts"), clause.span)
    return loop, scope.binding(dict(zip(words, parts, strict=True)))


def axes_of(index: Indexing) -> list[Axis]:
    return [Axis(*axis) for axis in zip(index.domain.sets, index.loops, index.domain.variables, strict=True)]


def extended(names: Namespace, index: Indexing, array: Array) -> Indexing:
    """The index with further sets, for a statement whose value is itself an array."""
    own = index.domain
    added = tuple(c.loop_over(c.fixed(array.span, members), members.name) for members in array.sets)
    domain = Domain(own.sets + array.sets, own.variables + ((),) * len(added))
    _require_room(names, domain, array.span)
    if own.present is not None:
        present = own.present.reshape(own.shape + (1,) * len(added))
        domain = replace(domain, present=np.broadcast_to(present, domain.shape))
    wider = Indexing(domain, index.loops + added, index.variables)
    tests = [clause.core for clause in array.exists(axes_of(wider)[len(index.loops) :])]
    return _narrowed(names, wider, tests[0]) if tests and not tests[0].flags else wider


def _narrowed(names: Namespace, index: Indexing, test: c.Core) -> Indexing:
    passes = np.nan_to_num(names.tabulate(test, index.loops, index.domain)[..., 0, 0]) != 0
    return replace(index, domain=replace(index.domain, present=None if passes.all() else passes))


def _require_room(names: Namespace, domain: Domain, span: Span) -> None:
    require_loops(len(domain.sets), span)
    names.limits.require("entries", math.prod(domain.shape), "this index has {} entries", span)


def require_declarable(names: Namespace, statement: s.Declaration, index: Indexing) -> None:
    domain = index.domain
    size = math.prod(domain.shape) if domain.present is None else int(domain.present.sum())
    names.limits.require("declared", size, f"`{statement.name}` has {{}} entries at one node", statement.span)


def indexing(elaborator: Elaborates, clauses: s.Clauses) -> Indexing:
    names, scope = elaborator.names, Scope()
    loops: list[c.Loop] = []
    variables, tests = [], []
    for clause in clauses:
        if isinstance(clause, s.If):
            tests.append(kinds.condition(elaborator.value(clause.test, scope)))
            continue
        source = set_of(elaborator, clause.over, scope)
        whole = union(names, source, loops, tests)
        loop, scope = _loop(clause, whole, scope)
        if whole is not source:
            tests.append(c.Contains(clause.span, (loop, source)))
        loops.append(loop)
        variables.append(tuple(target.name for target in clause.targets))
    domain = Domain(tuple(loop.members for loop in loops if loop.members is not None), tuple(variables))
    found = Indexing(domain, tuple(loops), dict(scope.loops))
    if clauses:
        _require_room(names, domain, clauses[0].span)
    return _narrowed(names, found, c.Logic(clauses[0].span, tuple(tests), "and")) if tests else found


def union(
    names: Namespace, source: c.Core, loops: Sequence[c.Loop], tests: Sequence[c.Core] = ()
) -> c.FixedSet:
    """All that a set which depends on index variables can hold."""
    if isinstance(source, c.FixedSet):
        return source
    member = c.loop_over(source)
    clauses = [*(loop.clause for loop in loops), *(c.Clause(None, test) for test in tests)]
    whole = _needed(names, folded(names, built(source.span, member, [*clauses, member.clause])))
    codes: Floats = np.sort(whole.codes) if isinstance(source, c.RangeSet) else whole.codes
    return c.fixed(source.span, replace(whole, codes=codes))


def over_fixed_sets(
    names: Namespace, loops: Sequence[c.Loop], cores: Sequence[c.Core]
) -> tuple[list[c.Loop], list[c.Core], list[c.Core]]:
    """Widen each of `loops` whose set depends on those before it to all that the set can hold.

    Returns the loops, `cores` under them, and the tests that narrow them again.
    """
    widened: dict[c.Core, c.Core] = {}
    found: list[c.Loop] = []
    tests: list[c.Core] = []
    for loop in loops:
        if loop.members is None:
            if loop.flags:
                message = f"the set `{source_text(loop.span)}` differs between nodes, but here it must not"
                raise fault(message, loop.span, "loop over the whole set, and narrow it with `if`")
            source = substituting(widened)(loop.args[0])
            whole = c.loop_over(union(names, source, found, tests), loop.name)
            widened[loop] = whole
            tests.append(c.Contains(loop.span, (whole, source)))
            found.append(whole)
        else:
            found.append(loop)
    return found, list(map(substituting(widened), cores)), tests
