"""What follows `~` in a `random`, to a law of the core language."""

from __future__ import annotations

import math
import sys
from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from mdsl.compiler.elaborate import kinds
from mdsl.compiler.elaborate.elaborator import Elaborator
from mdsl.compiler.elaborate.index_sets import axes_of, bind, built, folded, listed, loses_repeats, set_of
from mdsl.compiler.elaborate.scope import Scope
from mdsl.compiler.elaborate.shapes import Array, Axis, Shaped, axes_over, conformed, source_text
from mdsl.core import expressions as c
from mdsl.core.indexing import Indexing
from mdsl.core.laws import Continuous, Discrete, Law, LawCase
from mdsl.core.named_laws import LAWS
from mdsl.data.sets import IndexSet
from mdsl.errors import Diagnostic, Span, did_you_mean, fault, warning
from mdsl.syntax import ast as s

_OVERSHOOT = 1e-9


@dataclass(frozen=True)
class LawReader:
    elaborator: Elaborator
    name: str
    index: Indexing
    support: IndexSet | None
    scope: Scope
    stages: Collection[int]  # at which the law holds
    guard: c.Core | None = None  # the condition under which it does

    def read(self, expr: s.Expr) -> Law:
        guard = self.guard
        if isinstance(expr, s.Call) and expr.function.name == "sampled" and len(expr.arguments) == 1:
            return tuple(_sampled(case, expr.span) for case in self.read(expr.arguments[0]))
        if not isinstance(expr, s.Conditional):
            return (LawCase(guard, self._form(expr)),)
        test = kinds.condition(self._fit(expr.test))
        tests = (test, c.Apply(test.span, (test,), "not"))
        then, otherwise = (t if guard is None else c.Logic(t.span, (guard, t), "and") for t in tests)
        if (holds := self.elaborator.names.decided(test)) is not None:
            return (self.read(expr.otherwise), self.read(expr.then))[holds]
        return replace(self, guard=then).read(expr.then) + replace(self, guard=otherwise).read(expr.otherwise)

    def _fit(self, expr: s.Expr) -> c.Core:
        return kinds.number(self.elaborator.fit(expr, self.index, self.scope))

    def _form(self, expr: s.Expr) -> Discrete | Continuous:
        elaborator, span, scope = self.elaborator, expr.span, self.scope.binding(self.index.variables)
        if isinstance(expr, s.MapLiteral):
            values = [elaborator.fit(key, self.index, self.scope, self.support) for key in expr.keys]
            return self._written(span, values, [_chance(self._fit(p)) for p in expr.values])
        if isinstance(expr, s.MapBuilder):
            clauses, inner = bind(elaborator, expr.clauses, scope)
            value = kinds.scalar(elaborator.member(expr.key, inner, self.support))
            return self._discrete(
                span, clauses, value, _chance(kinds.number(elaborator.value(expr.value, inner)))
            )
        if isinstance(expr, s.Call) and expr.function.name in LAWS:
            return self._named(expr, scope)
        hint = f"a law is a map from value to probability, or one of {', '.join(LAWS)}"
        if isinstance(expr, s.Call) and expr.function.name != "prev":
            word = expr.function.name
            raise fault(f"unknown law `{word}`", expr.function.span, did_you_mean(word, LAWS) or hint)
        weights = elaborator.value(expr, scope)
        if not isinstance(weights, Array) or weights.literal or len(weights.sets) > 1:
            raise fault(f"`{self.name}` needs a law here", span, hint)
        axes, clauses = axes_over(span, weights.sets)
        return self._discrete(
            span, clauses + weights.exists(axes), axes[0].index, _chance(kinds.number(weights.at(axes)))
        )

    def _named(self, call: s.Call, scope: Scope) -> Discrete | Continuous:
        kind, span, one = call.function.name, call.span, c.constant(call.span, 1)
        written = " or ".join(filter(None, (LAWS[kind].listed, LAWS[kind].sampled)))
        match LAWS[kind].reading, call.arguments:
            case "bernoulli", [p]:
                chance = _unit(self._fit(p))
                rest = _chance(c.Add(span, (one, chance), (1, -1)))
                return self._written(span, [c.constant(span, 0), one], [rest, chance])
            case "binomial", [n, p]:
                return self._binomial(span, self._fit(n), self._fit(p))
            case "poisson", [mu, *most] if len(most) < 2:
                return self._poisson(span, self._fit(mu), *map(self._fit, most))
            case "uniform", [members]:
                clauses, value = self._equally_likely(members, scope)
                share = c.Multiply(span, (one, c.reduce(span, "sum", one, clauses)), (False, True))
                return self._discrete(span, clauses, value, share)
            case "interpolate", [x, members]:
                return self._interpolated(
                    span, _finite(self._fit(x)), set_of(self.elaborator, members, scope)
                )
            case "uniform", [a, b]:
                low, high = self._parameter(call, a), self._parameter(call, b)
                message = "uniform(a, b) needs a <= b, but b - a is {}"
                width = c.require_between(c.Add(span, (high, low), (1, -1)), 0, math.inf, message)
                return Continuous(span, kind, (low, width))
            case "location and scale", [mu, sigma]:
                mean, deviation = self._parameter(call, mu), self._parameter(call, sigma)
                deviation = c.require_between(deviation, 0, math.inf, "the standard deviation {} is negative")
                return Continuous(span, kind, (mean, deviation), may_overflow=kind == "lognormal")
            case "triangular", [_, _, _]:
                low, mode, high = (self._parameter(call, argument) for argument in call.arguments)
                message = "triangular(low, mode, high) needs low <= mode <= high, but the mode is {}"
                rise, fall = (c.Add(span, ends, (1, -1)) for ends in ((mode, low), (high, mode)))
                in_order = c.between(c.Apply(span, (rise, fall), "min"), 0, math.inf)
                mode = c.branch(span, in_order, mode, c.Undefined(mode.span, (mode,), message))
                return Continuous(span, kind, (low, mode, high))
            case "positive numbers", arguments if len(arguments) == len(written.split(",")):
                message = f"{written} needs numbers above 0, but this is {{}}"
                given = (self._parameter(call, argument) for argument in call.arguments)
                positive = (c.require_between(core, sys.float_info.min, math.inf, message) for core in given)
                return Continuous(span, kind, tuple(positive), may_overflow=True)
            case "mvnormal", [mu, covariance]:
                return self._multivariate(span, self._parameter(call, mu), covariance)
        count = f"{len(call.arguments)} argument{'s' * (len(call.arguments) != 1)}"
        raise fault(f"`{kind}` is given {count}", span, f"write {written}")

    def _equally_likely(self, expr: s.Expr, scope: Scope) -> tuple[list[c.Clause], c.Core]:
        """Loops over the entries of a list or array, or the members of a set, and the value at each."""
        elaborator, span = self.elaborator, expr.span
        if isinstance(expr, s.MapLiteral | s.MapBuilder) and not source_text(span).startswith("["):
            hint = "a map from value to probability is a law by itself: leave out `uniform`"
            raise fault("`uniform` takes a set, a list or an array, not a map", span, hint)
        if isinstance(expr, s.MapBuilder):
            clauses, inner = bind(elaborator, expr.clauses, scope)
            clauses, value = _entries(elaborator.member(expr.value, inner), clauses)
            return clauses, kinds.data(value, "in a law")
        if not isinstance(expr, s.Tuple) and isinstance(whole := self._array(expr, scope), Array):
            return _entries(whole, [])
        source = set_of(elaborator, expr, scope)
        if isinstance(expr, s.List) and expr.items:
            items = [part for item in expr.items for part in listed(elaborator, item, scope)]
            if not isinstance(source, c.FixedSet) or source.value.lost_repeats:
                loop, places = self._places(span, len(items))
                return [loop.clause], kinds.picked(span, loop, places, items)
        elif loses_repeats(elaborator.names, source, self.index.loops, self.stages, self.guard):
            elaborator.names.warnings[span] = _lost_repeats(expr)
        loop = c.loop_over(source)
        return [loop.clause], loop

    def _array(self, expr: s.Expr, scope: Scope) -> Shaped | None:
        """None for a flat list, whose items may be sets and are likely to be labels."""
        if isinstance(expr, s.List) and not any(
            isinstance(self.elaborator.member(item, scope), Array) for item in expr.items
        ):
            return None
        return self.elaborator.value(expr, scope)

    def _places(self, span: Span, count: int) -> tuple[c.Loop, c.FixedSet]:
        places = c.fixed(span, IndexSet("", np.arange(float(count)), self.elaborator.names.symbols))
        return c.loop_over(places), places

    def _parameter(self, call: s.Call, argument: s.Expr) -> c.Core:
        """An argument of a continuous law."""
        if self.support is not None:
            message = f"`{call.function.name}` draws any number, so `{self.name}` cannot be `in` a set"
            raise fault(message, call.span, "leave out `in ...`")
        return _finite(self._fit(argument))

    def _interpolated(self, span: Span, x: c.Core, grid: c.Core) -> Discrete:
        if grid.symbolic or (isinstance(grid, c.FixedSet) and not len(grid.value)):
            raise fault("the grid of `interpolate` must be a set of numbers, with at least one", grid.span)
        below, share, above = (c.Enclosing(span, (x, grid), sense) for sense in (-1, 0, 1))
        return self._written(
            span, [below, above], [c.Add(span, (c.constant(span, 1), share), (1, -1)), share]
        )

    def _binomial(self, span: Span, trials: c.Core, chance: c.Core) -> Discrete:
        trials = _count(trials, "binomial(n, p) needs a whole n of at least 0, but n is {}")
        loop = self._up_to(span, trials)
        mass = c.Apply(span, (loop, trials, _unit(chance)), "binomial")
        return self._discrete(span, [loop.clause], loop, mass)

    def _poisson(self, span: Span, mean: c.Core, most: c.Core | None = None) -> Discrete:
        message = "poisson(mean) needs a finite mean of at least 0, but it is {}"
        mean = c.require_between(mean, 0, sys.float_info.max, message)
        last = c.Apply(span, (mean,), "last poisson count")
        if most is not None:
            message = "poisson(mean, most) needs a whole `most` of at least 0, but it is {}"
            last = c.Apply(span, (last, _count(most, message)), "min")
        loop = self._up_to(span, last)
        return self._discrete(span, [loop.clause], loop, c.Apply(span, (loop, mean, last), "poisson"))

    def _up_to(self, span: Span, last: c.Core) -> c.Loop:
        return c.loop_over(folded(self.elaborator.names, c.RangeSet(span, (c.constant(span, 0), last))))

    def _multivariate(self, span: Span, mean: c.Core, covariance: s.Expr) -> Continuous:
        if not self.index.loops:
            raise fault(
                f"`mvnormal` draws a whole array, but `{self.name}` has no index",
                span,
                "use normal(mean, sd)",
            )
        matrix = self.elaborator.value(covariance, self.scope)
        if not isinstance(matrix, Array):
            hint = "for independent draws, use normal(mean, sd)"
            raise fault(
                "the covariance must be a matrix, indexed twice by the sets of the draw",
                covariance.span,
                hint,
            )
        columns, clauses = axes_over(span, self.index.domain.sets)
        rows = [Axis(axis.members, axis.index) for axis in axes_of(self.index)]
        entry = _finite(kinds.number(conformed(matrix, rows + columns)))
        return Continuous(span, "mvnormal", (mean, entry), columns=tuple(k.loop for k in clauses if k.loop))

    def _written(self, span: Span, values: list[c.Core], chances: list[c.Core]) -> Discrete:
        loop, places = self._places(span, len(values))
        value, chance = (kinds.picked(span, loop, places, items) for items in (values, chances))
        return self._discrete(span, [loop.clause], value, chance)

    def _discrete(self, span: Span, clauses: list[c.Clause], value: c.Core, probability: c.Core) -> Discrete:
        if self.support is not None:
            inside = c.fixed(span, self.support)
            message = f"`{self.name}` would be drawn as {{}}, which is not in `{self.support.name}`"
            value = c.require(value, lambda v: c.Contains(span, (v, inside)), message)
        return Discrete(built(span, value, clauses), probability)


def _sampled(case: LawCase, span: Span) -> LawCase:
    if isinstance(case.form, Continuous):
        return case
    return replace(case, form=Continuous(span, "sampled", ()).of_listed(case.form))


def _entries(value: Shaped, clauses: list[c.Clause]) -> tuple[list[c.Clause], c.Core]:
    """`clauses` and then loops over the entries of an array, if it is one."""
    if not isinstance(value, Array):
        return clauses, value
    axes, loops = axes_over(value.span, value.sets)
    return clauses + loops + value.exists(axes), kinds.scalar(value.at(axes))


def _lost_repeats(members: s.Expr) -> Diagnostic:
    text = source_text(members.span)
    hint = "to count each repeat, give a list, as in uniform([0, 0, 10]), or a param that holds the values"
    as_list = isinstance(members, s.SetBuilder) and len(members.clauses) == 1
    if (as_list or isinstance(members, s.SetLiteral)) and text.endswith("}"):
        hint = f"to count each repeat, write a list: uniform([{text[1:-1]}])"
    message = (
        f"the set `{text}` has lost repeats, so `uniform` gives each different value the same probability"
    )
    return warning(message, members.span, hint)


def _chance(core: c.Core, most: float = math.inf, message: str = "the probability {} is negative") -> c.Core:
    """A probability, checked and then clipped to [0, most], since it may be off by rounding."""
    span = core.span
    if isinstance(core, c.Add):
        core = c.Apply(span, (core,), "without residue")
    core = c.require_between(core, -_OVERSHOOT, most + _OVERSHOOT, message)
    core = c.Apply(span, (core, c.constant(span, 0)), "max")
    return core if most == math.inf else c.Apply(span, (core, c.constant(span, most)), "min")


def _count(core: c.Core, message: str) -> c.Core:
    def counts(n: c.Core) -> c.Core:
        whole = c.Apply(core.span, (n, c.Apply(core.span, (n,), "round")), "==")
        return c.Logic(core.span, (whole, c.between(n, 0, math.inf)), "and")

    return c.require(core, counts, message)


def _unit(core: c.Core) -> c.Core:
    return _chance(core, 1, "the probability {} is not between 0 and 1")


def _finite(core: c.Core) -> c.Core:
    largest = sys.float_info.max
    return c.require_between(core, -largest, largest, "a law needs finite numbers, but this is {}")
