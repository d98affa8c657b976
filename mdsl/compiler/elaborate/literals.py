"""Lists and maps as arrays. They get their meaning from the sets that they are used on."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from mdsl.compiler.elaborate import kinds, order, shapes
from mdsl.compiler.elaborate.index_sets import bind, built, folded
from mdsl.compiler.elaborate.scope import Elaborates, Scope, words_in
from mdsl.compiler.elaborate.shapes import Array, Axis, Shaped
from mdsl.core import expressions as c
from mdsl.data.sets import Domain, IndexSet
from mdsl.errors import ModelError, Span, did_you_mean, fault
from mdsl.evaluation.formulas.evaluate import iterate, numbers
from mdsl.ir.arrays import Bools
from mdsl.ir.members import show
from mdsl.syntax import ast as s

VARYING_KEYS = "keys that vary"
_REPEATED = "this map gives the key {} twice"


def _literal(
    expr: s.Expr, own: IndexSet, items: Sequence[Shaped], entry: Callable[[Sequence[Axis]], c.Core]
) -> Array:
    natural = (own, *next((item.sets for item in items if isinstance(item, Array)), ()))

    def at(axes: Sequence[Axis], span: Span) -> c.Core:
        # In `p[i in I, J] = [i, 2 * i]` the formula takes I, and the list is over J.
        while len(axes) > sum(m.arity for m in natural) and words_in(expr) & set(axes[0].names):
            axes = axes[1:]
        return entry(axes)

    return Array(expr.span, natural, at, literal=True)


def list_of(elaborator: Elaborates, expr: s.List, scope: Scope) -> Array:
    items = [elaborator.value(item, scope) for item in expr.items]

    def entry(axes: Sequence[Axis]) -> c.Core:
        members = axes[0].members
        _require_length(expr.span, len(items), members)
        values = [shapes.conformed(item, axes[1:], scope.default) for item in items]
        return kinds.picked(expr.span, axes[0].index, c.fixed(expr.span, members), values)

    own = IndexSet(f"1..{len(items)}", np.arange(1.0, len(items) + 1), elaborator.names.symbols)
    return _literal(expr, own, items, entry)


def _require_length(span: Span, length: int, members: IndexSet) -> None:
    if len(members) != length:
        count = f"{length} value{'s' * (length != 1)}"
        size = f"{len(members)} member{'s' * (len(members) != 1)}"
        hint = "give one per member, in order, or write a map and a `default`"
        raise fault(f"this list has {count}, but `{members.name}` has {size}", span, hint)


def without_gaps(expr: s.Expr, present: Bools) -> s.Expr:
    """Nested lists that leave out the entries which a filtered index lacks, with a filler for each."""
    if not isinstance(expr, s.List) or not present.ndim:
        return expr
    items, needed = list(expr.items), [bool(part.any()) for part in present]
    if len(items) == sum(needed):
        given = iter(expr.items)
        items = [next(given) if wanted else s.Number(expr.span, 0.0) for wanted in needed]
    if len(items) != len(present):
        return expr
    return s.List(expr.span, tuple(map(without_gaps, items, present)))


def map_of(elaborator: Elaborates, expr: s.MapLiteral, scope: Scope) -> Array:
    span = expr.span
    keys = [kinds.data(elaborator.member(key, scope), "in the key of a map") for key in expr.keys]
    items = [elaborator.value(item, scope) for item in expr.values]
    known = folded(elaborator.names, c.ListedSet(span, tuple(keys)))
    if isinstance(known, c.FixedSet) and len(known.value) < len(keys):
        codes = [elaborator.names.tabulate(key).item() for key in keys]
        again = next(k for k, code in enumerate(codes) if code in codes[:k])
        raise fault(_REPEATED.format(show(elaborator.names.symbols.decode(codes[again]))), keys[again].span)

    def entry(axes: Sequence[Axis]) -> c.Core:
        used, rest = _split(axes, known, keys[0])
        index = shapes.tuple_of(span, [axis.index for axis in used])
        values = [shapes.conformed(item, rest, scope.default) for item in items]
        if isinstance(known, c.FixedSet):
            _require_keys(known.value, used, [key.span for key in keys])
            found = kinds.picked(span, index, known, values)
            return c.branch(span, c.Contains(span, (index, known)), found, _missing(span, index, scope))
        hits = [c.Apply(span, (index, _inside(key, used)), "==") for key in keys]
        terms = [
            c.branch(span, hit, kinds.scalar(v), c.constant(span, 0))
            for hit, v in zip(hits, values, strict=True)
        ]
        signs = (1,) * len(keys)
        found = c.Add(span, tuple(terms), signs, symbolic=any(term.symbolic for term in terms))
        return _once(c.Add(span, tuple(hits), signs), found, index, scope)

    return _literal(expr, _own_keys(elaborator, known), items, entry)


def map_builder(elaborator: Elaborates, expr: s.MapBuilder, scope: Scope) -> Array:
    span = expr.span
    clauses, inner = bind(elaborator, expr.clauses, scope)
    key = kinds.data(elaborator.member(expr.key, inner), "in the key of a map")
    keys = built(span, key, clauses)
    known = folded(elaborator.names, keys)
    item = elaborator.value(expr.value, inner)
    is_list = shapes.source_text(span).startswith("[")

    def entry(axes: Sequence[Axis]) -> c.Core:
        used, rest = _split(axes, known, key)
        index = shapes.tuple_of(span, [axis.index for axis in used])
        if isinstance(known, c.FixedSet):
            try:
                _require_keys(known.value, used, [key.span] * len(known.value))
            except ModelError:
                if not is_list:
                    raise
                _require_length(span, len(known.value), axes[0].members)
                position = order.position_of(span, axes[0].members, axes[0].index)
                index, rest = order.member_at(span, known.value, position), axes[1:]
            by_key = _loops_by_key(elaborator, keys, known.value, inner, scope, index)
            found = kinds.scalar(shapes.conformed(elaborator.value(expr.value, by_key), rest, scope.default))
            return c.branch(span, c.Contains(span, (index, known)), found, _missing(span, index, scope))
        test: c.Core = c.Apply(span, (index, _inside(key, used)), "==")
        if is_list and isinstance(source := clauses[0].core, c.RangeSet):
            test = _by_member_or_position(source, key, used[0], test)
        matching = [*clauses, c.Clause(None, test)]
        value = kinds.scalar(shapes.conformed(item, rest, scope.default))
        found = replace(c.reduce(span, "sum", value, matching), symbolic=value.symbolic)
        return _once(c.reduce(span, "sum", c.constant(span, 1), matching), found, index, scope)

    return _literal(expr, _own_keys(elaborator, known), [item], entry)


def _by_member_or_position(source: c.RangeSet, key: c.Core, axis: Axis, by_member: c.Core) -> c.Core:
    """Whether a key of a range that varies gives the entry at `axis`."""
    span, loop, one = source.span, c.loop_over(source), c.constant(source.span, 1)
    inside = c.reduce(span, "all", c.Contains(span, (loop, c.fixed(span, axis.members))), [loop.clause])
    as_long = c.Apply(span, (c.cardinality(span, source), c.constant(span, len(axis.members))), "==")
    own = c.Add(span, (key, c.Apply(span, source.args[:1], "ceil"), one), (1, -1, 1))
    by_position = c.Apply(span, (own, order.position_of(span, axis.members, axis.index)), "==")
    return c.branch(span, inside, by_member, c.branch(span, as_long, by_position, by_member))


def empty_map(span: Span, scope: Scope, members: IndexSet) -> Array:
    def entry(axes: Sequence[Axis], span: Span) -> c.Core:
        return _missing(span, shapes.tuple_of(span, [axis.index for axis in axes[:1]]), scope)

    return Array(span, (members,), entry, literal=True)


def _own_keys(elaborator: Elaborates, known: c.Core) -> IndexSet:
    """A map's own set. Keys that vary give it none, and `Elaborator` refuses to use it without one."""
    if isinstance(known, c.FixedSet):
        return replace(known.value, name="the keys of this map")
    return IndexSet(VARYING_KEYS, np.zeros(0), elaborator.names.symbols)


def _loops_by_key(
    elaborator: Elaborates, keys: c.BuiltSet, known: IndexSet, inner: Scope, outer: Scope, index: c.Core
) -> Scope:
    """The map's loop variables as functions of its key, so that a lookup needs no search."""
    steps = iterate(keys, elaborator.names.env)
    passes = steps.flat(steps.weights).ravel() == 1
    codes = steps.flat(numbers(keys.args[0], steps.env)).ravel()[passes]
    if len(codes) > len(known):
        values, counts = np.unique(codes, return_counts=True)
        raise fault(_REPEATED.format(show(known.symbols.decode(values[counts.argmax()]))), keys.span)
    bound = {}
    for word, core in inner.loops.items():
        if outer.loops.get(word) is not core:
            column = steps.flat(numbers(core, steps.env)).ravel()[passes]
            found = shapes.constant_array(
                word, core.span, Domain((known,)), column[:, None, None], core.members
            )
            bound[word] = shapes.conformed(found, [Axis(known, index)])
    return outer.binding(bound)


def _split(axes: Sequence[Axis], known: c.Core, key: c.Core) -> tuple[Sequence[Axis], Sequence[Axis]]:
    """The axes that a map's keys cover, and those left for its values."""
    arity = known.value.arity if isinstance(known, c.FixedSet) else len(shapes.components(key))
    count = next(
        (k for k in range(1, len(axes)) if sum(a.members.arity for a in axes[:k]) >= arity), len(axes)
    )
    return axes[:count], axes[count:]


def _require_keys(keys: IndexSet, used: Sequence[Axis], spans: Sequence[Span]) -> None:
    if used[0].members.name == VARYING_KEYS or not len(keys):
        return
    if len(used) > 1 and [axis.members.arity for axis in used] != [1] * keys.arity:
        checked = []
    else:
        checked = list(zip(used, keys.parts if len(used) > 1 else [keys.codes], strict=True))
    for axis, codes in checked:
        outside = np.flatnonzero(axis.members.positions(codes) < 0)
        if len(outside):
            key = show(keys.symbols.decode(codes[outside[0]]))
            hint = did_you_mean(key, map(show, axis.members.members[:1000]))
            raise fault(f"the key {key} is not in `{axis.members.name}`", spans[outside[0]], hint)


def _inside(key: c.Core, used: Sequence[Axis]) -> c.Core:
    members = used[0].members
    if len(used) > 1 or members.name == VARYING_KEYS:
        return key
    test = c.fixed(key.span, members)
    return c.require(
        key, lambda k: c.Contains(key.span, (k, test)), f"the key {{}} is not in `{members.name}`"
    )


def _missing(span: Span, index: c.Core, scope: Scope) -> c.Core:
    hint = "add it; a param may also have a `default` for the entries not given"
    parts = tuple(shapes.components(index))
    message = "this map has no value at " + ",".join(["{}"] * len(parts))
    return scope.default or c.Undefined(span, parts, message, hint)


def _once(hits: c.Core, found: c.Core, index: c.Core, scope: Scope) -> c.Core:
    span = hits.span
    single = c.Apply(span, (hits, c.constant(span, 1)), "==")
    given = c.branch(span, single, found, c.Undefined(span, (index,), _REPEATED))
    return c.branch(span, hits, given, _missing(span, index, scope))
