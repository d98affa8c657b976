"""Core expressions to arrays, for all nodes and combinations of a block at once.

One recursion over the expression, in which a loop is an array axis and an `if` is a mask. A part
that depends on no stage, node, choice or variable is computed once and kept in `Core.cache`.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np

from mdsl.core import expressions as c
from mdsl.data.sets import IndexSet
from mdsl.errors import Span, fault
from mdsl.evaluation.formulas import affine, axes
from mdsl.evaluation.formulas.affine import ONE, Affine, Terms, Value
from mdsl.evaluation.formulas.axes import Place
from mdsl.evaluation.formulas.curvature import marked, marked_like
from mdsl.evaluation.formulas.operations import (
    FUNCTIONS,
    TESTS,
    as_numbers,
    compared,
    divide,
    logic,
    nan_where,
    select,
    truth,
)
from mdsl.ir.arrays import Bools, Floats
from mdsl.limits import Limits
from mdsl.runtime.clock import checkpoint

NAN = np.full((1, 1), np.nan)
_ON_THE_GRID = 1e-12  # of a step: what is nearer to a member is off it by rounding
_MOST_LOOPS = 24  # each is an axis, and numpy broadcasts at most 32


class Values(Protocol):
    """Where the evaluator finds node-level names."""

    @property
    def stage(self) -> int: ...

    def get(self, slot: c.Slot) -> Value: ...


@dataclass(frozen=True)
class Binding:
    codes: Floats
    place: Place | None = None  # in the loop's own set, if that is fixed


@dataclass(frozen=True)
class Env:
    values: Values | None
    limits: Limits
    loops: Mapping[c.Loop, Binding] = field(default_factory=dict)
    ndim: int = 2
    key: Hashable = ()  # tells the ways to bind loops apart in caches; None turns caches off
    known: Mapping[c.Core, Value] | None = None  # under just these loops

    def bound(self, loop: c.Loop, binding: Binding, ndim: int, mark: Hashable = None) -> Env:
        require_loops(ndim - 2, loop.span)
        key = None if self.key is None else (self.key, loop, mark)
        return Env(self.values, self.limits, {**self.loops, loop: binding}, ndim, key)

    def over(self, loops: Sequence[c.Loop]) -> Env:
        """Bind loops over fixed sets, so that the first gets the leading axis."""
        env = self
        for loop in reversed(loops):
            assert loop.members is not None
            env = env.bound(loop, _whole(loop.members, env.ndim + 1), env.ndim + 1)
        return env


def require_loops(count: int, span: Span) -> None:
    if count > _MOST_LOOPS:
        message = f"more than {_MOST_LOOPS} indices and loops stand inside each other here"
        raise fault(message, span, "join several into one set of tuples")


def _whole(members: IndexSet, ndim: int) -> Binding:
    return Binding(axes.along(members.codes, ndim), Place(axes.along(np.arange(len(members)), ndim), -ndim))


def _once(core: c.Core, env: Env, purpose: Hashable, compute: Callable[[Env], Any]) -> Any:
    """Compute something constant once. Its parts are not kept."""
    key = (purpose, env.key)
    if key not in core.cache:
        core.cache[key] = compute(replace(env, key=None))
    return core.cache[key]


def evaluate(core: c.Core, env: Env) -> Value:
    rule = _EVALUATORS[type(core)]
    value: Value
    if env.known is not None and core in env.known:
        return env.known[core]
    if core.flags or env.key is None or isinstance(core, c.Loop):
        value = rule(core, env)
    else:
        value = _once(core, env, "value", lambda env: rule(core, env))
    checkpoint()
    return value


def numbers(core: c.Core, env: Env) -> Floats:
    """The value of an expression without variables."""
    value = evaluate(core, env)
    assert not isinstance(value, Affine)
    return value


def _place_in(members: IndexSet, index: c.Core, env: Env) -> Place:
    if isinstance(index, c.Loop) and index.members is not None and index.members.same(members):
        return env.loops[index].place or Place(members.positions(numbers(index, env)))
    if index.flags or env.key is None:
        return Place(members.positions(numbers(index, env)))
    place: Place = _once(index, env, members, lambda env: Place(members.positions(numbers(index, env))))
    return place


def _read(core: c.Read, env: Env) -> Value:
    if isinstance(core.source, c.Reference):
        assert env.values is not None
        data = env.values.get(core.source.slot(env.values.stage))
    else:
        data = core.source
    if not core.args and not isinstance(data, Affine):
        return data
    places = [_place_in(s, index, env) for s, index in zip(core.domain.sets, core.args, strict=True)]
    if not isinstance(data, Affine):
        return axes.gather(data, places, env.ndim)
    (terms,) = data.terms
    ids, coefficients = axes.gather(terms.ids, places, env.ndim, -1), terms.coefficients
    if coefficients is ONE:  # a variable itself: it has no constant, but an index may miss it
        missed = ids[0] < 0
        constant = np.where(missed, np.nan, 0.0) if missed.any() else None
        return Affine(constant, (Terms(ids, axes.padded(ONE, env.ndim + 1)),))
    found = Terms(ids, axes.gather(coefficients, places, env.ndim, 0.0))
    return Affine(axes.gather(data.offset, places, env.ndim), (found,))


def _multiply(core: c.Multiply, env: Env) -> Value:
    result = evaluate(core.args[0], env)
    for arg, divides in zip(core.args[1:], core.divides[1:], strict=True):
        factor = evaluate(arg, env)
        if isinstance(factor, Affine):
            result, factor = factor, result
        assert not isinstance(factor, Affine)
        result = _scaled(result, factor, divide if divides else np.multiply)
    return result


def _scaled(value: Value, factor: Floats, operation: Callable[[Floats, Floats], Floats]) -> Value:
    if isinstance(value, Affine):
        return value.mapped(lambda array: operation(array, factor))
    return operation(value, factor)


def _branch(core: c.Branch, env: Env) -> Value:
    test = numbers(core.args[0], env)
    if test.size == 1 and not core.args[0].flags & ~c.STAGE and not np.isnan(test.item()):
        return evaluate(core.args[1 if test.item() else 2], env)
    then, otherwise = evaluate(core.args[1], env), evaluate(core.args[2], env)
    if not isinstance(then, Affine) and not isinstance(otherwise, Affine):
        return select(test, then, otherwise)
    then, otherwise = affine.as_affine(then), affine.as_affine(otherwise)
    terms = affine.masked(then, test != 0).terms + affine.masked(otherwise, test == 0).terms
    return Affine(select(test, then.offset, otherwise.offset), terms)


def _stack(items: Sequence[c.Core], env: Env) -> Floats:
    """The values of `items` along a new leading axis."""
    if all(isinstance(item, c.Const) for item in items):
        return axes.along(np.array([item.value for item in items if isinstance(item, c.Const)]), env.ndim + 1)
    known: dict[c.Core, Value] = {}
    env = replace(env, known=known)
    for item in reversed(items):  # the last is often a part of the others, as in [1 - p, p]
        known[item] = evaluate(item, env)
    values = [axes.padded(numbers(item, env), env.ndim) for item in items]
    shape = np.broadcast_shapes(*{value.shape for value in values})
    return np.stack([np.broadcast_to(value, shape) for value in values])


def _pick(core: c.Pick, env: Env) -> Floats:
    place = _place_in(core.keys, core.args[0], env)
    if not len(core.keys):
        return NAN
    positions, items = axes.padded(place.positions, env.ndim + 1), _stack(core.args[1:], env)
    if place.axis is not None and items.shape[place.axis] == 1:  # a loop runs over the keys
        return np.asarray(items.swapaxes(0, place.axis)[0])
    return nan_where(np.take_along_axis(items, positions, axis=0)[0], positions[0] < 0)


def _contains(core: c.Contains, env: Env) -> Floats:
    item, source = numbers(core.args[0], env), core.args[1]
    if isinstance(source, c.FixedSet):
        return nan_where((source.value.positions(item) >= 0).astype(np.float64), np.isnan(item))
    codes, present = set_members(source, env)
    found = ((codes == item) & (present == 1)).any(axis=0).astype(np.float64)
    return nan_where(found, np.isnan(item) | np.isnan(present).any(axis=0))


def _enclosing(core: c.Enclosing, env: Env) -> Floats:
    x, grid = numbers(core.args[0], env), core.args[1]
    if isinstance(grid, c.FixedSet):
        members = np.concatenate([[-np.inf], np.sort(grid.value.codes), [np.inf]])
        place = np.searchsorted(members, x).clip(1, len(members) - 1)
        below, above = members[place - 1], members[place]
    else:
        members, present = set_members(grid, env)
        x = nan_where(x, np.asarray(np.isnan(present).any(axis=0)))
        below = np.where((present == 1) & (members < x), members, -np.inf).max(axis=0)
        above = np.where((present == 1) & (members >= x), members, np.inf).min(axis=0)
    below, above = np.where(np.isinf(below), above, below), np.where(np.isinf(above), below, above)
    share = np.where(above > below, (x - below) / (above - below), 0.0)
    share = np.where(np.minimum(share, 1 - share) < _ON_THE_GRID, share.round(), share)
    found = (share, above, below)[core.sense]
    return nan_where(found, np.isnan(x) | np.isinf(below))


def set_members(source: c.Core, env: Env) -> tuple[Floats, Floats]:
    """A set's codes along a new leading axis, and a mask: 1 at members, NaN where it is undefined."""
    ndim = env.ndim + 1
    if isinstance(source, c.FixedSet):
        return axes.along(source.value.codes, ndim), axes.along(np.ones(len(source.value)), ndim)
    if isinstance(source, c.RangeSet):
        return _range_members(source, env)
    if isinstance(source, c.Branch):
        test = numbers(source.args[0], env)
        sides = [set_members(side, env) for side in source.args[1:]]
        kept = [select(test, sides[0][1], np.zeros(1)), select(test, np.zeros(1), sides[1][1])]
        return axes.joined([codes for codes, _ in sides]), axes.joined(kept)
    if isinstance(source, c.BuiltSet):
        inner = iterate(source, env)
        codes, present = inner.flat(numbers(source.args[0], inner.env)), inner.flat(inner.weights)
    else:
        codes, present = _stack(source.args, env), axes.padded(ONE, ndim)
    codes, present = np.broadcast_arrays(codes, present)
    present = nan_where(present, np.isnan(codes) & (present == 1))
    order, again = axes.repeats(np.where(present == 1, codes, np.nan))
    repeated = np.empty_like(again)
    np.put_along_axis(repeated, order, again, axis=0)
    return codes, np.where(repeated, 0.0, present)


def _range_members(source: c.RangeSet, env: Env) -> tuple[Floats, Floats]:
    low, high = (numbers(end, env) for end in source.args)
    low, high = np.ceil(low), np.floor(high)
    broken = np.isnan(high - low)
    counts = np.where(broken, 1.0, high - low + 1)
    longest = counts.max(initial=1)  # never 0, so that a sum has the same variables in every block
    env.limits.require("set_size", longest, "this range has {} members", source.span)
    env.limits.require("entries", longest * counts.size, "these ranges have {} members in all", source.span)
    steps = axes.along(np.arange(longest), env.ndim + 1)
    return low + steps, nan_where((steps < counts).astype(np.float64), broken & (steps == 0))


@dataclass(frozen=True)
class Iteration:
    """The loops of a comprehension, bound."""

    env: Env
    sizes: tuple[int, ...]  # of the new leading axes
    mask: Floats | None  # 1 where the clauses pass, NaN where they are undefined; None if all pass

    @property
    def weights(self) -> Floats:
        return ONE if self.mask is None else self.mask

    def flat(self, array: Floats) -> Floats:
        return axes.flattened(array, self.sizes, self.env.ndim)


def iterate(core: c.Comprehension, env: Env) -> Iteration:
    if env.key is None or any(clause.core.flags for clause in core.clauses):
        return _iterate(core, env)
    kept: Iteration = _once(core, env, "loops", lambda env: _iterate(core, replace(env, values=None)))
    loops = {**kept.env.loops, **env.loops}
    return replace(kept, env=Env(env.values, env.limits, loops, kept.env.ndim, (env.key, core)))


def _iterate(core: c.Comprehension, env: Env) -> Iteration:
    sizes: tuple[int, ...] = ()
    mask: Floats | None = None
    around = math.prod(len(env.loops[loop].codes) for loop in core.free)
    for index, clause in enumerate(core.clauses):
        passes: Floats | None = None
        if (loop := clause.loop) is None:
            passes = truth(numbers(clause.core, env))
        elif loop.members is not None:
            env = env.bound(loop, _whole(loop.members, env.ndim + 1), env.ndim + 1)
            sizes = (len(loop.members), *sizes)
        else:
            codes, passes = set_members(clause.core, env)
            env = env.bound(loop, Binding(codes), env.ndim + 1)
            sizes = (len(passes), *sizes)
        env.limits.require("entries", around * math.prod(sizes), "these loops have {} steps", core.span)
        if passes is not None:
            mask = passes if mask is None else np.where(mask == 1, passes, mask)
        before = core.clauses[index - 1].loop if index else None
        if loop is None and before is not None and not any(k.core.flags for k in core.clauses[: index + 1]):
            assert mask is not None
            env, sizes, mask = _compacted(before, env, sizes, mask)
    return Iteration(env, sizes, None if mask is None or (mask == 1).all() else mask)


def _compacted(
    loop: c.Loop, env: Env, sizes: tuple[int, ...], mask: Floats
) -> tuple[Env, tuple[int, ...], Floats]:
    """Shorten the innermost loop to the members that pass, if most do not: a sparse sum stays sparse."""
    mask = axes.padded(mask, env.ndim)
    longest = int((mask != 0).sum(axis=0).max(initial=0))
    if loop.members is None or len(mask) == 1 or 2 * longest > len(mask):
        return env, sizes, mask
    order = np.argsort(mask == 0, axis=0, kind="stable")[:longest].copy()
    env = env.bound(loop, Binding(loop.members.codes[order], Place(order)), env.ndim, "compacted")
    return env, (longest, *sizes[1:]), np.take_along_axis(mask, order, axis=0)


def _reduce(core: c.Reduce, env: Env) -> Value:
    inner = iterate(core, env)
    if c.is_contraction(core) and (product := _contraction(core.args[0], inner)) is not None:
        return product
    body = evaluate(core.args[0], inner.env)
    if not isinstance(body, Affine):
        return _fold(core.operator, body, inner)
    outer = np.broadcast_shapes((1, 1), *(env.loops[loop].codes.shape for loop in core.free))[:-2]
    affine.require_terms(body, inner.sizes + outer, env.limits, core.span)
    terms = body.terms if inner.mask is None else affine.masked(body, inner.mask == 1).terms
    plain = body.constant is None and all(inner.sizes) and not np.isnan(inner.weights).any()
    constant = None if plain else _fold("sum", body.offset, inner)
    return Affine(constant, tuple(affine.summed(part, inner.sizes) for part in terms))


def _contraction(body: c.Core, inner: Iteration) -> Floats | None:
    factors = [numbers(arg, inner.env) for arg in body.args]
    shared = [factor for factor in factors if factor.shape[-1] == 1]
    varying = [factor for factor in factors if factor.shape[-1] != 1]
    if not varying:
        return None
    left, right = (functools.reduce(np.multiply, part or [ONE]) for part in (shared, varying))
    if inner.mask is not None:
        left = select(inner.mask, left, np.zeros(1))
    if left.shape[-1] != 1:
        return None
    product = axes.contract(left, right, inner.sizes, inner.env.ndim)
    # A NaN under a term that is masked out must not spread.
    return None if inner.mask is not None and np.isnan(product).any() else product


_IDENTITY = {"sum": 0.0, "prod": 1.0, "min": np.inf, "max": -np.inf, "any": 0.0, "all": 1.0}


def _fold(operator: str, body: Floats, inner: Iteration) -> Floats:
    identity = _IDENTITY[operator]
    terms = inner.flat(body if inner.mask is None else select(inner.mask, body, np.full(1, identity)))
    if operator == "sum":
        return axes.ordered_sum(terms)
    if operator == "prod":
        return np.asarray(terms.prod(axis=0))
    if operator in ("min", "max"):
        best = (np.minimum if operator == "min" else np.maximum).reduce(terms, initial=identity)
        return nan_where(best, ~np.asarray(inner.flat(inner.weights).any(axis=0)))
    decided: Bools = np.asarray((truth(terms) == 1 - identity).any(axis=0))
    return nan_where(np.where(decided, 1 - identity, identity), np.isnan(terms).any(axis=0) & ~decided)


def _require(core: c.Require, env: Env) -> Floats:
    value = numbers(core.args[0], env)
    passes = numbers(core.args[1], env.bound(core.subject, Binding(value), env.ndim))
    return nan_where(value, passes != 1)


def _carried(core: c.Carried, env: Env) -> Affine:
    helper, value = (affine.as_affine(evaluate(arg, env)) for arg in core.args)
    return marked_like(helper, value, tuple(loop.size for loop in core.loops))


def _apply(core: c.Apply, env: Env) -> Floats:
    if core.function in TESTS:
        return as_numbers(_tested(core, env))
    return FUNCTIONS[core.function](*(numbers(arg, env) for arg in core.args))


def _tested(core: c.Apply | c.Logic, env: Env) -> Bools | Floats:
    """Tests inside `and` and `or` stay booleans. Constant ones are left to `evaluate`, which keeps them."""
    if isinstance(core, c.Apply):
        return compared(core.function, *(numbers(arg, env) for arg in core.args))
    operands: list[Bools | Floats] = []
    for arg in core.args:
        if arg.flags and (isinstance(arg, c.Logic) or (isinstance(arg, c.Apply) and arg.function in TESTS)):
            operands.append(_tested(arg, env))
        else:
            operands.append(numbers(arg, env))
    return logic(core.operator, operands)


def _stage_number(core: c.StageNumber, env: Env) -> Floats:
    assert env.values is not None
    return np.full((1, 1), float(max(0, env.values.stage - core.lag)))


_EVALUATORS: dict[type, Callable[[Any, Env], Value]] = {
    c.Const: lambda core, env: np.full((1, 1), core.value),
    c.StageNumber: _stage_number,
    c.Undefined: lambda core, env: NAN,
    c.Require: _require,
    c.Loop: lambda core, env: env.loops[core].codes,
    c.Read: _read,
    c.Add: lambda core, env: affine.added([evaluate(arg, env) for arg in core.args], core.signs),
    c.Multiply: _multiply,
    c.Apply: _apply,
    c.Marked: lambda core, env: marked(affine.as_affine(evaluate(core.args[0], env)), core.sense),
    c.Carried: _carried,
    c.Logic: lambda core, env: as_numbers(_tested(core, env)),
    c.Branch: _branch,
    c.Pick: _pick,
    c.Contains: _contains,
    c.Enclosing: _enclosing,
    c.Reduce: _reduce,
}
