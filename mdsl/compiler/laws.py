"""The law of a `random`, in the core language."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from mdsl.compiler import kinds, sets
from mdsl.compiler.elaborate import LAWS, Elaborator
from mdsl.compiler.scope import Scope
from mdsl.compiler.shapes import Array, Axis, axes_over, conformed
from mdsl.core import expressions as c
from mdsl.data.sets import IndexSet
from mdsl.errors import Span, did_you_mean, fault
from mdsl.syntax import ast as s

_ROUNDING = 1e-9
_FORMS = {
    "bernoulli": "bernoulli(p)",
    "binomial": "binomial(n, p)",
    "uniform": "uniform(S) or uniform(a, b)",
    "normal": "normal(mean, sd)",
    "lognormal": "lognormal(mu, sigma)",
    "mvnormal": "mvnormal(mean, covariance)",
}


@dataclass(frozen=True)
class Listed:
    """A value and its probability at each step of some loops."""

    values: c.BuiltSet
    probability: c.Core

    @property
    def value(self) -> c.Core:
        return self.values.args[0]

    @property
    def count(self) -> int:
        return math.prod(clause.loop.size for clause in self.values.clauses if clause.loop)

    @property
    def cores(self) -> tuple[c.Core, ...]:
        """Sums that are spoiled where the law is."""
        span, clauses = self.values.span, self.values.clauses
        drawn = c.Apply(span, (self.value, c.constant(span, 0)), "==")
        needed = c.branch(span, self.probability, drawn, c.constant(span, 0))
        return c.reduce(span, "sum", self.probability, clauses), c.reduce(span, "sum", needed, clauses)


@dataclass(frozen=True)
class Sampled:
    span: Span
    kind: str  # normal, lognormal, uniform or mvnormal
    cores: tuple[c.Core, c.Core]  # its parameters
    columns: tuple[c.Loop, ...] = ()  # the second index of a covariance


@dataclass(frozen=True)
class Case:
    guard: c.Core | None  # where this form holds; the guards of a law exclude each other
    form: Listed | Sampled


Law = tuple[Case, ...]


def law_cores(law: Law) -> list[c.Core]:
    return [core for case in law for core in (case.guard, *case.form.cores) if core is not None]


@dataclass(frozen=True)
class LawReader:
    elaborator: Elaborator
    name: str
    index: sets.Indexing
    support: IndexSet | None
    scope: Scope

    def read(self, expr: s.Expr, guard: c.Core | None = None) -> Law:
        if not isinstance(expr, s.Conditional):
            return (Case(guard, self._form(expr)),)
        test = kinds.condition(self._fit(expr.test))
        tests = (test, c.Apply(test.span, (test,), "not"))
        then, otherwise = (t if guard is None else c.Logic(t.span, (guard, t), "and") for t in tests)
        if (holds := self.elaborator.names.decided(test)) is not None:
            return (self.read(expr.otherwise, guard), self.read(expr.then, guard))[holds]
        return self.read(expr.then, then) + self.read(expr.otherwise, otherwise)

    def _fit(self, expr: s.Expr) -> c.Core:
        return kinds.number(self.elaborator.fit(expr, self.index, self.scope))

    def _form(self, expr: s.Expr) -> Listed | Sampled:
        elaborator, span, scope = self.elaborator, expr.span, self.scope.binding(self.index.variables)
        if isinstance(expr, s.MapLiteral):
            values = [elaborator.fit(key, self.index, self.scope, self.support) for key in expr.keys]
            return self._written(span, values, [_chance(self._fit(p)) for p in expr.values])
        if isinstance(expr, s.MapBuilder):
            clauses, inner = sets.bind(elaborator, expr.clauses, scope)
            value = kinds.scalar(elaborator.member(expr.key, inner, self.support))
            return self._listed(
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
        return self._listed(
            span, clauses + weights.exists(axes), axes[0].index, _chance(kinds.number(weights.at(axes)))
        )

    def _named(self, call: s.Call, scope: Scope) -> Listed | Sampled:
        kind, span, arguments = call.function.name, call.span, call.arguments
        if kind == "uniform" and len(arguments) == 1:
            source = sets.set_of(self.elaborator, arguments[0], scope)
            loop, one = c.loop_over(source), c.constant(span, 1)
            size = c.reduce(span, "sum", one, [c.Clause(c.loop_over(source), source)])
            return self._listed(
                span, [c.Clause(loop, source)], loop, c.Multiply(span, (one, size), (False, True))
            )
        if len(arguments) != (1 if kind == "bernoulli" else 2):
            count = f"{len(arguments)} argument{'s' * (len(arguments) != 1)}"
            raise fault(f"`{kind}` is given {count}", span, f"write {_FORMS[kind]}")
        if kind == "bernoulli":
            chance = _unit(self._fit(arguments[0]))
            rest = _chance(c.Add(span, (c.constant(span, 1), chance), (1, -1)))
            return self._written(span, [c.constant(span, 0), c.constant(span, 1)], [rest, chance])
        if kind == "binomial":
            return self._binomial(span, *map(self._fit, arguments))
        if self.support is not None:
            raise fault(
                f"`{kind}` draws any number, so `{self.name}` cannot be `in` a set",
                span,
                "leave out `in ...`",
            )
        first = _finite(self._fit(arguments[0]))
        if kind == "mvnormal":
            return self._multivariate(span, first, arguments[1], scope)
        second = _finite(self._fit(arguments[1]))
        if kind == "uniform":
            width = c.Add(span, (second, first), (1, -1))
            return Sampled(
                span, kind, (first, _at_least_zero(width, "uniform(a, b) needs a <= b, but b - a is {}"))
            )
        return Sampled(span, kind, (first, _at_least_zero(second, "the standard deviation {} is negative")))

    def _binomial(self, span: Span, trials: c.Core, chance: c.Core) -> Listed:
        def counts(n: c.Core) -> c.Core:
            whole = c.Apply(span, (n, c.Apply(span, (n,), "round")), "==")
            return c.Logic(span, (whole, c.between(n, 0, math.inf)), "and")

        trials = c.require(trials, counts, "binomial(n, p) needs a whole n of at least 0, but n is {}")
        source = sets.folded(self.elaborator.names, c.RangeSet(span, (c.constant(span, 0), trials)))
        loop = c.loop_over(source)
        mass = c.Apply(span, (loop, trials, _unit(chance)), "binomial")
        return self._listed(span, [c.Clause(loop, source)], loop, mass)

    def _multivariate(self, span: Span, mean: c.Core, covariance: s.Expr, scope: Scope) -> Sampled:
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
        rows = [Axis(axis.members, axis.index) for axis in self.index.axes]
        entry = _finite(kinds.number(conformed(matrix, rows + columns)))
        return Sampled(span, "mvnormal", (mean, entry), tuple(k.loop for k in clauses if k.loop))

    def _written(self, span: Span, values: list[c.Core], chances: list[c.Core]) -> Listed:
        places = c.fixed(span, IndexSet("", np.arange(float(len(values))), self.elaborator.names.symbols))
        loop = c.loop_over(places)
        value, chance = (kinds.picked(span, loop, places, items) for items in (values, chances))
        return self._listed(span, [c.Clause(loop, places)], value, chance)

    def _listed(self, span: Span, clauses: list[c.Clause], value: c.Core, probability: c.Core) -> Listed:
        if self.support is not None:
            inside = c.fixed(span, self.support)
            message = f"`{self.name}` would be drawn as {{}}, which is not in `{self.support.name}`"
            value = c.require(value, lambda v: c.Contains(span, (v, inside)), message)
        return Listed(sets.built(span, value, clauses), probability)


def _chance(core: c.Core) -> c.Core:
    if isinstance(core, c.Add):
        core = c.Apply(core.span, (core,), "without residue")
    return _clipped(
        c.require(core, lambda p: c.between(p, -_ROUNDING, math.inf), "the probability {} is negative"),
        math.inf,
    )


def _unit(core: c.Core) -> c.Core:
    if isinstance(core, c.Add):
        core = c.Apply(core.span, (core,), "without residue")
    message = "the probability {} is not between 0 and 1"
    return _clipped(c.require(core, lambda p: c.between(p, -_ROUNDING, 1 + _ROUNDING), message), 1)


def _clipped(core: c.Core, high: float) -> c.Core:
    core = c.Apply(core.span, (core, c.constant(core.span, 0)), "max")
    return core if high == math.inf else c.Apply(core.span, (core, c.constant(core.span, high)), "min")


def _finite(core: c.Core) -> c.Core:
    largest = np.finfo(np.float64).max
    return c.require(
        core, lambda v: c.between(v, -largest, largest), "a law needs finite numbers, but this is {}"
    )


def _at_least_zero(core: c.Core, message: str) -> c.Core:
    return c.require(core, lambda v: c.between(v, 0, math.inf), message)
