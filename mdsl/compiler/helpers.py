"""Variables that the compiler adds to a stage, each with the rows that give it its value.

`max(a, b)` of variables becomes h with `h >= a` and `h >= b`, `abs(a)` is `max(a, -a)`, and `min` is the
mirror image (Boyd and Vandenberghe, Convex Optimization, 4.1.3). `evaluation.curvature` tests where h is
used. A `total` and the margin of a constraint across scenarios are helpers too.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from mdsl.compiler.elaborate.index_sets import axes_of, over_fixed_sets, require_declarable
from mdsl.compiler.elaborate.scope import Namespace
from mdsl.compiler.elaborate.shapes import Array, named, source_text
from mdsl.compiler.hidden import require_seen
from mdsl.core import expressions as c
from mdsl.core.indexing import Indexing
from mdsl.core.phase import ConstraintFamily, Curve, Definition
from mdsl.core.rewriting import structure, with_args
from mdsl.errors import Span
from mdsl.evaluation.formulas.affine import spread
from mdsl.evaluation.formulas.evaluate import numbers
from mdsl.ir.nodes.problems import Helper, Names
from mdsl.syntax import ast as s

_Around = tuple[c.Clause, ...]  # the loops and tests under which an expression is evaluated


@dataclass
class Helpers:
    """The helpers of one stage, each after those that it reads."""

    names: Namespace
    definitions: dict[str, Definition]  # of the stage; the helpers join them
    variables: list[Definition] = field(default_factory=list)
    rows: list[ConstraintFamily] = field(default_factory=list)
    _senses: dict[str, int] = field(default_factory=dict)
    _shown: dict[str, str] = field(default_factory=dict)
    _functions: dict[Hashable, Definition] = field(default_factory=dict)  # by their structure

    def add(
        self, text: str, span: Span, index: Indexing, sense: int, *values: c.Core, shown: str | None = None
    ) -> Definition:
        """A variable that is at least the `values` (`sense` 1), at most those (-1), or equal to them (0)."""
        variable = self._variable(self._unused(text), span, index, sense)
        for value in values:
            self._row(variable, index.loops, index, value)
        self._shown |= {variable.name: shown} if shown else {}
        return variable

    def linear(self, core: c.Core, index: Indexing | None = None) -> c.Core:
        """`core` with a helper in place of each function of variables."""
        return self._linear(core, _around(index) if index else ())

    def let(self, declaration: s.Let, index: Indexing, body: c.Core) -> Definition | c.Core:
        """The variable that a `let` is, or else its body without functions of variables."""
        name, span = declaration.name, declaration.span
        if _is_function(body) and not _may_be_empty(body) and not isinstance(declaration, s.Total):
            self._shown[name] = name
            return self._define(name, span, index, self._with_linear_parts(body, _around(index)), [])
        linear = self.linear(body, index)
        if not linear.flags & c.VARIABLE or linear.flags & c.HIDDEN:
            return linear
        if not isinstance(declaration, s.Total):
            if linear is not body:
                self.add(f"let {name}", span, index, 0, linear, shown=name)
            return linear
        if not linear.flags & c.CURVED:
            return self.add(name, span, index, 0, linear)
        carrier = self.add(f"sum {name}", span, index, 0, linear)
        self.definitions[carrier.name] = replace(carrier, curve=Curve(0, span, name))
        return c.Carried(span, (read(carrier, index.loops), linear), index.loops)

    def layout(self, columns: Names, rows: Names) -> tuple[Helper, ...]:
        first_rows = rows.starts[len(rows.groups) - len(self.rows) : -1]
        found = []
        for variable in self.variables:
            first, domain = columns.start_of[variable.name], variable.index.domain
            own, defined = [np.zeros(0, np.int64)], [np.zeros(0, np.int64)]
            for rule, start in zip(self.rows, first_rows, strict=True):
                if rule.defines == variable.name:
                    wider = rule.index.domain
                    entries = wider.entries // max(1, math.prod(wider.shape[len(domain.shape) :]))
                    own.append(start + np.arange(len(entries)))
                    defined.append(first + np.searchsorted(domain.entries, entries))
            span, sense = slice(first, first + len(domain.entries)), self._senses[variable.name]
            shown = self._shown.get(variable.name)
            found.append(Helper(span, sense, np.concatenate(own), np.concatenate(defined), shown))
        return tuple(found)

    def _linear(self, core: c.Core, around: _Around) -> c.Core:
        if not core.flags & c.CURVED or isinstance(core, c.Read | c.Marked):
            return core
        core = self._with_linear_parts(core, around)
        return self._replaced(core, around) if _is_function(core) else core

    def _with_linear_parts(self, core: c.Core, around: _Around) -> c.Core:
        inner = [around] * len(core.args)
        if isinstance(core, c.Branch):
            tests = core.args[0], c.Apply(core.span, core.args[:1], "not")
            inner[1:] = [(*around, c.Clause(None, test)) for test in tests]
        elif isinstance(core, c.Comprehension):
            inner[0] = around + core.clauses
        return with_args(core, list(map(self._linear, core.args, inner)))

    def _replaced(self, function: c.Core, around: _Around) -> c.Core:
        """Equal functions share a helper, so that their coefficients add up."""
        loops, tests = _needed(function, around)
        key = structure([*loops, function, *tests])
        if key not in self._functions:
            fixed, (own, *guards), narrowing = over_fixed_sets(self.names, loops, [function, *tests])
            index, guards = self._index(fixed, narrowing + guards)
            name = self._unused(source_text(function.span))
            self._functions[key] = self._define(name, function.span, index, own, guards)
        variable = self._functions[key]
        value: c.Core = marked(variable, read(variable, loops))
        if _may_be_empty(function):  # then it is undefined
            check = with_args(function, [c.constant(function.span, 0), *function.args[1:]])
            value = c.Add(function.span, (value, check), (1, 1))
        return value

    def _define(
        self, name: str, span: Span, index: Indexing, function: c.Core, guards: list[c.Core]
    ) -> Definition:
        curve = _curve(function)
        require_seen(f"`{curve.text}` has variables, and", [function])
        variable = self._variable(name, span, index, curve.sense, curve)
        if isinstance(function, c.Reduce):
            own = [clause.loop for clause in function.clauses if clause.loop]
            tests = [clause.core for clause in function.clauses if not clause.loop]
            loops, (term, *tests), narrowing = over_fixed_sets(
                self.names, [*index.loops, *own], [function.args[0], *tests]
            )
            wider, tests = self._index(loops, [*_present(index), *narrowing, *tests])
            self._row(variable, index.loops, wider, term, guards + tests)
        else:
            for term in _terms(function):
                self._row(variable, index.loops, index, term, guards)
        return variable

    def _index(self, loops: Sequence[c.Loop], tests: Sequence[c.Core]) -> tuple[Indexing, list[c.Core]]:
        """The steps of some loops that pass the constant tests, and the other tests."""
        domain = Indexing.over(loops).domain
        if constant := [test for test in tests if not test.flags and loops]:
            test = c.Logic(constant[0].span, tuple(constant), "and")
            self.names.require_room([test])
            passes = spread(numbers(test, self.names.env.over(loops)), domain.shape)[..., 0, 0] == 1
            domain = replace(domain, present=None if passes.all() else passes)
        return Indexing(domain, tuple(loops), {}), [test for test in tests if test not in constant]

    def _unused(self, text: str) -> str:
        numbered = (f"{text} #{k}" for k in itertools.count(2))
        return next(name for name in itertools.chain([text], numbered) if name not in self._senses)

    def _variable(
        self, name: str, span: Span, index: Indexing, sense: int, curve: Curve | None = None
    ) -> Definition:
        require_declarable(self.names, s.Declaration(span, name, ()), index)
        variable = Definition("var", name, span, index, c.VARIABLE | c.CURVED * bool(curve), curve=curve)
        self.definitions[name], self._senses[name] = variable, sense
        self.variables.append(variable)
        return variable

    def _row(
        self,
        variable: Definition,
        loops: Sequence[c.Loop],
        index: Indexing,
        term: c.Core,
        guards: Sequence[c.Core] = (),
    ) -> None:
        span, sense, zero = term.span, self._senses[variable.name], c.constant(term.span, 0)
        body: c.Core = c.Add(span, (read(variable, loops), term), (1, -1))
        if guards:
            body = c.branch(span, c.Logic(span, tuple(guards), "and"), body, zero)
        count = sum(rule.defines == variable.name for rule in self.rows)
        name, sides = variable.name + f".{count + 1}" * bool(count), (sense >= 0, sense <= 0)
        lower, upper = (zero if has else None for has in sides)
        self.rows.append(ConstraintFamily(name, variable.span, index, body, lower, upper, variable.name))


def read(variable: Definition, loops: Sequence[c.Loop]) -> c.Core:
    reference = c.Reference(variable.name)
    flags = variable.flags | c.STAGE
    return c.Read(variable.span, tuple(loops), variable.name, variable.index.domain, reference, flags=flags)


def marked(variable: Definition, value: c.Core) -> c.Core:
    """`value` is an entry of a helper that stands for a function."""
    assert variable.curve is not None
    return c.Marked(value.span, (value,), variable.curve.sense)


def _is_function(core: c.Core) -> bool:
    name = getattr(core, "function", None) or getattr(core, "operator", None)
    return name in ("abs", "max", "min") and bool(core.flags & c.VARIABLE)


def _may_be_empty(function: c.Core) -> bool:
    clauses = function.clauses if isinstance(function, c.Reduce) else ()
    return not all(clause.loop and clause.loop.members for clause in clauses)


def _terms(function: c.Core) -> Iterator[c.Core]:
    yield from function.args
    if getattr(function, "function", None) == "abs":
        yield c.Add(function.span, function.args, (-1,))


def _curve(function: c.Core) -> Curve:
    name = function.function if isinstance(function, c.Apply) else getattr(function, "operator", "")
    sides = [source_text(arg.span) for arg in function.args]
    first, second = sides if isinstance(function, c.Apply) and len(sides) == 2 else ("a", "b")
    if name == "abs":
        first, second = sides[0], f"-{sides[0]}" if isinstance(function.args[0], c.Read) else f"-({sides[0]})"
    sign = "<=" if name == "min" else ">="
    hint = (
        f"let a binary pick the side: with `choice first in {{0, 1}}` and `subject to side: "
        f"{first} {sign} {second} if first else {second} {sign} {first}`, "
        f"it is `{first} if first else {second}`"
    )
    return Curve(-1 if name == "min" else 1, function.span, source_text(function.span), hint)


def _present(index: Indexing) -> list[c.Core]:
    """The test that an index has an entry, if it lacks some."""
    span = index.loops[0].span if index.loops else None
    if span is None or index.domain.present is None:
        return []
    array = named("", span, index.domain, np.zeros(0), c.constant(span, 0))
    assert isinstance(array, Array)
    return [clause.core for clause in array.exists(axes_of(index))]


def _around(index: Indexing) -> _Around:
    return *(loop.clause for loop in index.loops), *(c.Clause(None, test) for test in _present(index))


def _needed(function: c.Core, around: _Around) -> tuple[list[c.Loop], list[c.Core]]:
    """The loops that a function reads, and the tests that may keep it from being evaluated, with theirs."""
    needed, tests = set(function.free), []
    for clause in reversed(around):
        test = clause.core
        is_usable = not test.flags & c.HIDDEN and not any(loop.flags for loop in test.free)
        if clause.loop is None and (not test.free or test.free & needed) and is_usable:
            needed |= test.free
            tests.append(test)
    return [clause.loop for clause in around if clause.loop in needed and clause.loop], tests[::-1]
