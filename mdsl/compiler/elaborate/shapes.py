"""Whole arrays, as functions from an index to a scalar of the core language."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from mdsl.core import expressions as c
from mdsl.data.sets import Domain, IndexSet
from mdsl.errors import Span, covered_text, fault, shortened
from mdsl.ir.arrays import Floats
from mdsl.ir.members import is_symbol


@dataclass(frozen=True)
class Axis:
    members: IndexSet
    index: c.Core
    names: tuple[str, ...] = ()  # of its index variables


EntryAt: TypeAlias = Callable[[Sequence[Axis], Span], c.Core]


@dataclass(frozen=True)
class Array:
    span: Span
    sets: tuple[IndexSet, ...]
    entry: EntryAt
    present: EntryAt | None = None  # which entries exist, if not all
    literal: bool = False  # a list or map: it takes the sets of whatever it meets

    def at(self, axes: Sequence[Axis]) -> c.Core:
        return self.entry(axes, self.span)

    def at_span(self, span: Span) -> Array:
        return replace(self, span=span)

    def exists(self, axes: Sequence[Axis]) -> list[c.Clause]:
        return [] if self.present is None else [c.Clause(None, self.present(axes, self.span))]


Shaped: TypeAlias = c.Core | Array


def source_text(span: Span) -> str:
    return shortened(covered_text(span), 60)


def sets_text(sets: Sequence[IndexSet]) -> str:
    return f"[{', '.join(members.name for members in sets)}]"


def named(name: str, span: Span, domain: Domain, source: Floats | c.Reference, like: c.Core) -> Shaped:
    """The value of a declared name. `like` says what its entries depend on and may hold."""

    def entry(axes: Sequence[Axis], span: Span) -> c.Core:
        indices = [axis.index for axis in axes]
        for k, index in enumerate(indices):
            if like.flags & c.VARIABLE and index.flags & (c.NODE | c.CHOICE):
                return _one_of_the_variables(name, entry, axes, k, domain.sets[k], span)
        return c.Read(
            span,
            tuple(indices),
            name,
            domain,
            source,
            flags=like.flags,
            symbolic=like.symbolic,
            members=like.members,
        )

    if not domain.sets:
        return entry((), span)
    if domain.present is None:
        return Array(span, domain.sets, entry)
    mask = constant_array(name, span, Domain(domain.sets), domain.present[..., None, None].astype(np.float64))
    assert isinstance(mask, Array)
    return Array(span, domain.sets, entry, mask.entry)


def constant_array(
    name: str, span: Span, domain: Domain, data: Floats, members: IndexSet | None = None
) -> Shaped:
    """Constant data [*domain.shape, 1, 1]."""
    like = c.Const(
        span,
        (),
        data.item() if data.size == 1 else 0.0,
        symbolic=bool(is_symbol(data).any()),
        members=members,
    )
    return named(name, span, domain, data, like) if domain.sets else like


def _one_of_the_variables(
    name: str, entry: EntryAt, axes: Sequence[Axis], k: int, members: IndexSet, span: Span
) -> c.Core:
    """`x[i]` for an `i` that varies, as a sum with 0/1 weights: a block has one pattern of columns."""
    index, options = axes[k].index, c.fixed(span, members)
    loop = c.loop_over(options)
    term = entry([*axes[:k], Axis(members, loop), *axes[k + 1 :]], span)
    chosen = c.reduce(span, "sum", term, [loop.clause, c.Clause(None, c.Apply(span, (loop, index), "=="))])
    outside = c.Undefined(
        index.span, (index,), f"`{name}` is indexed with {{}}, which is not in `{members.name}`"
    )
    return c.branch(span, c.Contains(span, (index, options)), chosen, outside)


def alike(left: Sequence[IndexSet], right: Sequence[IndexSet]) -> bool:
    """The same sets, though perhaps with their members in another order."""
    return len(left) == len(right) and all(
        a.same(b) or (len(a) == len(b) and bool((a.positions(b.codes) >= 0).all()))
        for a, b in zip(left, right, strict=True)
    )


def elementwise(
    span: Span, operands: Sequence[Shaped], combine: Callable[[list[c.Core]], c.Core], sparse: bool = False
) -> Shaped:
    """Combine entry by entry. With `sparse`, as in a product, an entry that one operand lacks is left out."""
    arrays = [operand for operand in operands if isinstance(operand, Array)]

    def entry(axes: Sequence[Axis], span: Span) -> c.Core:
        return combine([o.at(axes) if isinstance(o, Array) else o for o in operands])

    if not arrays:
        return entry((), span)
    firm = [array for array in arrays if not array.literal]
    first = (firm or arrays)[0]
    for array in firm:
        if not alike(array.sets, first.sets):
            message = (
                f"these arrays are on different sets: {sets_text(first.sets)} and {sets_text(array.sets)}"
            )
            raise fault(message, array.span, "give each an index, or contract them with `@`")
    masks = [array.present for array in firm if array.present is not None]

    def present(axes: Sequence[Axis], span: Span) -> c.Core:
        return c.Logic(span, tuple(mask(axes, span) for mask in masks), "and" if sparse else "or")

    partial = bool(masks) and (sparse or len(masks) == len(firm))
    return Array(span, first.sets, entry, present if partial else None, literal=not firm)


def axes_over(span: Span, sets: Sequence[IndexSet]) -> tuple[list[Axis], list[c.Clause]]:
    """New loops over `sets`."""
    loops = [c.loop_over(c.fixed(span, members), members.name) for members in sets]
    axes = [Axis(members, loop) for members, loop in zip(sets, loops, strict=True)]
    return axes, [loop.clause for loop in loops]


def reduced(span: Span, operator: str, array: Array, term: Callable[[c.Core], c.Core]) -> c.Core:
    axes, clauses = axes_over(span, array.sets)
    return c.reduce(span, operator, term(array.at(axes)), clauses + array.exists(axes))


def contracted(span: Span, left: Shaped, right: Shaped, multiply: Callable[[list[c.Core]], c.Core]) -> Shaped:
    """`left @ right`."""
    if not isinstance(left, Array):
        raise fault("the left side of `@` must be an array", left.span, "use `*` to scale by a number")
    if not isinstance(right, Array) and right.members is None:
        raise fault(
            "the right side of `@` must be an array or a choice", right.span, "use `*` to scale by a number"
        )
    other = right.sets[0] if isinstance(right, Array) else right.members
    assert other is not None
    inner = left.sets[-1] if isinstance(right, Array) and right.literal else other
    if not left.literal and not alike([left.sets[-1]], [inner]):
        sides = f"the left ends in `{left.sets[-1].name}` and the right is on `{other.name}`"
        raise fault(f"`@` needs one set on both sides, but {sides}", span)
    outer = left.sets[:-1]

    def entry(axes: Sequence[Axis], span: Span) -> c.Core:
        if not isinstance(right, Array):  # a 0/1 vector picks one column
            picked = [*axes, Axis(inner, right)]
            tests = [c.Contains(span, (right, c.fixed(span, inner))), *(k.core for k in left.exists(picked))]
            return c.branch(
                span, c.Logic(span, tuple(tests), "and"), multiply([left.at(picked)]), c.constant(span, 0)
            )
        middle, clauses = axes_over(span, [inner])
        before, after = [*axes[: len(outer)], *middle], [*middle, *axes[len(outer) :]]
        term = multiply([left.at(before), right.at(after)])
        return c.reduce(span, "sum", term, clauses + left.exists(before) + right.exists(after))

    sets = outer + (right.sets[1:] if isinstance(right, Array) else ())
    return Array(span, sets, entry, literal=left.literal and bool(outer)) if sets else entry((), span)


def components(core: c.Core) -> list[c.Core]:
    """The parts of a value known to be a tuple; otherwise the value alone."""
    if isinstance(core, c.Apply) and core.function == "tuple":
        return list(core.args)
    if core.members is None or core.members.arity == 1:
        return [core]
    domain = Domain((core.members,))
    return [
        c.Read(
            core.span,
            (core,),
            source_text(core.span),
            domain,
            part[:, None, None],
            symbolic=bool(is_symbol(part).any()),
        )
        for part in core.members.parts
    ]


def tuple_of(span: Span, items: Sequence[c.Core]) -> c.Core:
    """Tuples are flat: `(link, t)` has the parts of `link`, then `t`."""
    if len(items) == 1:
        return items[0]
    return c.Apply(span, tuple(part for item in items for part in components(item)), "tuple", symbolic=True)


def indexed(span: Span, array: Array, indices: Sequence[c.Core], name: str) -> Shaped:
    """`array[indices]`. A tuple may stand for its parts and the reverse; sets left over stay an array."""
    waiting, axes = list(indices), []
    for k, members in enumerate(array.sets):
        if not waiting:
            break
        width = len(components(waiting[0]))
        if width != members.arity and not (width == 1 and len(waiting) == len(array.sets) - k):
            waiting = [part for index in waiting for part in components(index)]
            if len(waiting) < members.arity:
                raise fault(
                    f"the members of `{members.name}` have {members.arity} parts, but fewer are given", span
                )
            waiting[: members.arity] = [tuple_of(span, waiting[: members.arity])]
        axes.append(Axis(members, waiting.pop(0)))
    if waiting and all(map(len, array.sets)):  # an empty set does not show the length of its tuples
        raise fault(
            f"`{name}` is indexed by {sets_text(array.sets)}, but {len(indices)} indices are given", span
        )
    if len(axes) == len(array.sets):
        return array.entry(axes, span)

    def rest(of: EntryAt) -> EntryAt:
        return lambda others, span: of([*axes, *others], span)

    return Array(span, array.sets[len(axes) :], rest(array.entry), array.present and rest(array.present))


def conformed(value: Shaped, axes: Sequence[Axis], default: c.Core | None = None) -> c.Core:
    """The entry at `axes` of a value given for an indexed name."""
    if not isinstance(value, Array):
        return value
    sets = [axis.members for axis in axes]
    if not axes:
        message = f"one value is needed here, but this is an array on {sets_text(value.sets)}"
        raise fault(message, value.span, "give it an index, or add it up with sum(...)")
    if value.literal:
        return value.at(axes)
    extra = len(axes) - len(value.sets)  # sets that the formula takes through their index variables
    if extra < 0 or not alike(value.sets, sets[extra:]) or not all(axis.names for axis in axes[:extra]):
        raise fault(
            f"this array is on {sets_text(value.sets)}, but one on {sets_text(sets)} is needed", value.span
        )
    entry = value.at(axes[extra:])
    if default is None or value.present is None:
        return entry
    return c.branch(value.span, value.present(axes[extra:], value.span), entry, default)
