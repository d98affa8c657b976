"""A bound on the objective that needs no node, by interval arithmetic (Moore, 1966).

Each draw may take any value of its law, each choice any option, and each variable any value within its
bounds. No constraint is kept. The most that the rewards of a path can then come to bounds every policy, under
any `risk`. It is a loose bound, and often infinite, but it costs no more than evaluating the model once.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mdsl.core import expressions as c
from mdsl.core.compiled import CompiledModel
from mdsl.core.laws import Continuous, Discrete
from mdsl.core.phase import Definition
from mdsl.evaluation.formulas.affine import Value, as_affine, spread
from mdsl.evaluation.formulas.axes import Place, gather
from mdsl.evaluation.formulas.evaluate import Env, iterate, numbers
from mdsl.evaluation.formulas.store import Store, scattered
from mdsl.ir.arrays import Floats, finite_part

_MOST_STAGES = 200
_SAFETY = 1e-9
_RISING = {"exp": np.exp, "log": np.log, "sqrt": np.sqrt, "number": np.positive}
_TESTS = ("<", "<=", ">", ">=", "==", "!=", "nearly <=", "nearly >=", "nearly ==", "not")


class _Range(NamedTuple):
    """On the evaluator's axes. An end that is not known is infinite; NaN is a value that is undefined."""

    low: Floats
    high: Floats

    @staticmethod
    def between(low: Floats | float, high: Floats | float) -> _Range:
        ends = np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high)
        return _Range(*np.atleast_2d(*ends))

    def negated(self) -> _Range:
        return _Range(-self.high, -self.low)

    def plus(self, other: _Range) -> _Range:
        return _Range.between(self.low + other.low, self.high + other.high)

    def times(self, other: _Range) -> _Range:
        ends = [np.where((a == 0) | (b == 0), 0.0, a * b) for a in self for b in other]
        return _Range.between(functools.reduce(np.minimum, ends), functools.reduce(np.maximum, ends))

    def inverse(self) -> _Range:
        apart = (self.low > 0) | (self.high < 0)
        return _Range.between(np.where(apart, 1 / self.high, -np.inf), np.where(apart, 1 / self.low, np.inf))


_ANY, _TRUTH = _Range.between(-np.inf, np.inf), _Range.between(0.0, 1.0)


def _hull(ranges: Sequence[_Range]) -> _Range:
    lows, highs = zip(*ranges, strict=True)
    return _Range.between(functools.reduce(np.fmin, lows), functools.reduce(np.fmax, highs))


def ceiling(model: CompiledModel) -> float:
    """To be maximised."""
    if model.cycle is not None or model.explicit is not None or len(model.phases) > _MOST_STAGES:
        return np.inf
    total, weight, known = 0.0, _Range.between(1.0, 1.0), _Known({}, {})
    with np.errstate(all="ignore"):
        for stage, phase in enumerate(model.phases, 1):
            here = _Stage(Store(model, stage, known.exact), known)
            for definition in phase.definitions.values():
                here.define(definition)
            if phase.discount is not None:
                weight = weight.times(here.of(phase.discount, here.env))
            for core in (phase.reward, phase.terminal if stage == len(model.phases) else None):
                if core is not None:
                    reward = here.of(core, here.env)
                    most = weight.times(reward if model.maximize else reward.negated()).high[0, 0]
                    total = total + most + _SAFETY * np.abs(finite_part(most))
    return np.inf if np.isnan(total) else float(total)


@dataclass(frozen=True)
class _Known:
    exact: dict[c.Slot, Value]  # what reads no draw, choice or variable
    ranges: dict[c.Slot, _Range]  # of all else, [*sets, 1, 1]


@dataclass(frozen=True)
class _Stage:
    store: Store
    known: _Known

    @property
    def env(self) -> Env:
        return replace(self.store.env, key=None)

    def is_exact(self, core: c.Core) -> bool:
        return all(read.slot(self.store.stage) in self.known.exact for read in c.references([core]))

    def define(self, definition: Definition) -> None:
        slot, index, phase = (definition.name, self.store.stage), definition.index, self.store.phase
        env = self.env.over(index.loops)
        if definition.kind == "choice":
            first = phase.starts[definition.name]
            options = phase.layout.listing.options[first : first + len(index.domain.entries)]
            ends = (np.array(list(map(end, options)), np.float64)[:, None, None] for end in (min, max))
            found = _Range(*(scattered(end, index.domain) for end in ends))
        elif definition.body and self.is_exact(definition.body):
            self.store.get(slot)
            return
        elif definition.body is not None:
            found = self.of(definition.body, env)
        elif definition.kind == "var":
            bounds = next(each for each in phase.bounds if each.variable.name == definition.name)
            found = _Range(self.of(bounds.lower, env).low, self.of(bounds.upper, env).high)
        else:
            found = _hull([self._support(case.form, env) for case in definition.law] or [_ANY])
        self.known.ranges[slot] = _Range(*(spread(end, index.domain.shape) for end in found))

    def _support(self, form: Discrete | Continuous, env: Env) -> _Range:
        if isinstance(form, Discrete):
            return self._reduced(c.reduce(form.values.span, "max", form.value, form.values.clauses), env)
        if form.listed:
            return self._support(form.listed, env)
        if form.kind == "uniform":
            low, width = (self.of(core, env) for core in form.cores)
            return _Range(low.low, low.plus(width).high)
        if form.kind == "triangular":
            return _Range(self.of(form.cores[0], env).low, self.of(form.cores[2], env).high)
        if form.kind in ("lognormal", "exponential", "gamma", "beta"):
            return _TRUTH if form.kind == "beta" else _Range.between(0.0, np.inf)
        return _ANY

    def of(self, core: c.Core, env: Env) -> _Range:
        if self.is_exact(core):
            value = numbers(core, env)
            return _Range(value, value)
        match core:
            case c.Read():
                return self._read(core, env)
            case c.Add():
                terms = (self.of(arg, env) for arg in core.args)
                signed = (
                    own if sign > 0 else own.negated() for own, sign in zip(terms, core.signs, strict=True)
                )
                return functools.reduce(_Range.plus, signed)
            case c.Multiply():
                factors = zip((self.of(arg, env) for arg in core.args), core.divides, strict=True)
                return functools.reduce(
                    _Range.times, (own.inverse() if below else own for own, below in factors)
                )
            case c.Branch():
                then, otherwise = (self.of(arg, env) for arg in core.args[1:])
                if not self.is_exact(core.args[0]):
                    return _hull([then, otherwise])
                holds = numbers(core.args[0], env) != 0
                return _Range(*(np.where(holds, *ends) for ends in zip(then, otherwise, strict=True)))
            case c.Pick():
                return _hull([self.of(arg, env) for arg in core.args[1:]] or [_ANY])
            case c.Require():
                return self.of(core.args[0], env)
            case c.Logic() | c.Contains() | c.Reduce(operator="any" | "all"):
                return _TRUTH
            case c.Reduce(operator="sum" | "min" | "max"):
                return self._reduced(core, env)
            case c.Apply():
                return self._applied(core, env)
        return _ANY

    def _read(self, core: c.Read, env: Env) -> _Range:
        """An index that is not known may be any member of its set."""
        if not isinstance(core.source, c.Reference):
            low = high = core.source
        elif (slot := core.source.slot(self.store.stage)) in self.known.ranges:
            low, high = self.known.ranges[slot]
        else:
            low = high = as_affine(self.known.exact[slot]).offset
        places = []
        for axis, (members, index) in enumerate(zip(core.domain.sets, core.args, strict=True)):
            if self.is_exact(index):
                places.append(Place(members.positions(numbers(index, env))))
            else:
                low = np.fmin.reduce(low, axis, keepdims=True, initial=np.nan)
                high = np.fmax.reduce(high, axis, keepdims=True, initial=np.nan)
                places.append(Place(np.zeros((1, 1), np.int64)))
        return _Range(gather(low, places, env.ndim), gather(high, places, env.ndim))

    def _reduced(self, core: c.Reduce, env: Env) -> _Range:
        """The least or the most of some terms lies among them, whichever pass a filter that is not known."""
        unknown = [clause for clause in core.clauses if not self.is_exact(clause.core)]
        if any(clause.loop for clause in unknown):
            return _ANY
        kept = (clause for clause in core.clauses if clause not in unknown)
        steps = iterate(c.reduce(core.span, core.operator, core.args[0], kept), env)
        term = self.of(core.args[0], steps.env)
        if core.operator != "sum":
            low, high = (steps.flat(np.where(steps.weights == 0, np.nan, end)) for end in term)
            return _Range.between(np.fmin.reduce(low, initial=np.nan), np.fmax.reduce(high, initial=np.nan))
        if unknown:
            term = _hull([term, _Range.between(0.0, 0.0)])
        return _Range.between(
            *(steps.flat(np.where(steps.weights == 0, 0.0, end)).sum(axis=0) for end in term)
        )

    def _applied(self, core: c.Apply, env: Env) -> _Range:
        if core.function in _TESTS:
            return _TRUTH
        args = [self.of(arg, env) for arg in core.args]
        low, high = args[0]
        if core.function in _RISING:
            return _Range.between(_RISING[core.function](low), _RISING[core.function](high))
        if core.function in ("min", "max"):
            best = np.minimum if core.function == "min" else np.maximum
            return _Range.between(*(functools.reduce(best, ends) for ends in zip(*args, strict=True)))
        if core.function == "abs":
            return _Range.between(np.maximum(low, -high).clip(0), np.maximum(-low, high))
        if core.function in ("floor", "ceil", "round") and len(args) == 1:
            return _Range.between(low - 1, high + 1)
        return _ANY
