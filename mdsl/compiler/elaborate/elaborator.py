"""Expressions of the syntax tree to the core language, checking names, index sets and linearity."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from mdsl.compiler.elaborate import kinds, literals, order, shapes
from mdsl.compiler.elaborate.comparisons import comparison
from mdsl.compiler.elaborate.index_sets import axes_of, bind, set_of
from mdsl.compiler.elaborate.scope import Namespace, Scope, hides_function
from mdsl.compiler.elaborate.shapes import Array, Shaped
from mdsl.core import expressions as c
from mdsl.core.indexing import Indexing
from mdsl.core.named_laws import LAWS
from mdsl.data.sets import IndexSet
from mdsl.errors import Diagnostic, ModelError, Span, did_you_mean, fault
from mdsl.syntax import ast as s
from mdsl.syntax.ast import REDUCTIONS

_ELEMENTWISE = ("abs", "exp", "log", "sqrt", "floor", "ceil", "round", "sin", "cos", "factorial")
_FUNCTIONS = (*REDUCTIONS, *_ELEMENTWISE, "prev", "card", "ord", "total")
_CURVED = ("abs", "max", "min")  # these take variables
_YIELDING = ("sin", "cos", "factorial", "ord", "total")  # to an indexed name of the model
_OTHER_SPELLINGS = {
    "len": "card",
    "length": "card",
    "size": "card",
    "ln": "log",
    "product": "prod",
    "lag": "prev",
    "cumsum": "total",
    "cumulative": "total",
    "index": "ord",
    "position": "ord",
}
_FOREIGN_FUNCTIONS = {
    **dict.fromkeys(
        ("p", "pr", "prob", "probability", "chance"), "write `subject to name with probability 0.9: a >= b`"
    ),
    **dict.fromkeys(
        ("e", "expect", "expected", "expectation", "mean", "average", "avg"),
        "a reward is a mean over scenarios already, and a constraint on one is "
        "`subject to name on average: a <= b`; over a set, write sum(x) / card(S)",
    ),
}


@dataclass(frozen=True)
class Elaborator:
    names: Namespace

    def value(self, expr: s.Expr, scope: Scope) -> Shaped:
        span = expr.span
        match expr:
            case s.Number():
                return c.constant(span, expr.value)
            case s.Text():
                return self.names.label(expr.value, span)
            case s.Name():
                return self.names.lookup(expr, scope)
            case s.Tuple():
                return self._tuple(expr, scope)
            case s.List():
                return literals.list_of(self, expr, scope)
            case s.MapLiteral():
                return literals.map_of(self, expr, scope)
            case s.MapBuilder():
                return literals.map_builder(self, expr, scope)
            case s.SetLiteral() | s.SetBuilder() | s.Range():
                return set_of(self, expr, scope)
            case s.Index():
                return self._index(expr, scope)
            case s.Call():
                return self._call(expr, scope)
            case s.Reduction():
                return self._reduction(expr, scope)
            case s.Unary() if expr.operator == "not":
                return self._apply(span, "not", [self.value(expr.operand, scope)], "after `not`")
            case s.Unary():
                return _sum(span, [self.value(expr.operand, scope)], [expr.operator])
            case s.Sum():
                return _sum(span, self.each(expr.operands, scope), ["+", *expr.operators])
            case s.Product():
                return self._product(expr, scope)
            case s.Power():
                return self._apply(span, "^", self.each([expr.base, expr.exponent], scope), "in a power")
            case s.RelationChain():
                return comparison(self, expr, scope)
            case s.Connective():
                return _logic(span, expr.operators[0], self.each(expr.operands, scope))
        assert isinstance(expr, s.Conditional)
        return self._conditional(expr, scope)

    def member(self, expr: s.Expr, scope: Scope, among: IndexSet | None = None) -> Shaped:
        """An expression where a label is likely, so that the label `buy` wins over a variable `buy`."""
        names = self.names
        if (
            isinstance(expr, s.Name)
            and names.is_ambiguous(expr.name, scope)
            and names.means_label(expr.name, scope, among)
        ):
            return names.label(expr.name, expr.span)
        return self.value(expr, scope)

    def fit(self, expr: s.Expr, index: Indexing, scope: Scope, among: IndexSet | None = None) -> c.Core:
        """The entry, at the loops of `index`, of the value given for a declared name."""
        scope = scope.binding(index.variables)
        if index.domain.present is not None:
            expr = literals.without_gaps(expr, index.domain.present)
        if isinstance(expr, s.SetLiteral) and not expr.items and index.loops:
            value: Shaped = literals.empty_map(expr.span, scope, index.domain.sets[0])
        elif among is None and scope.node_value is not None:
            value = self.value(expr, scope)
        else:
            value = self.member(expr, scope, among)
        return kinds.scalar(shapes.conformed(value, axes_of(index), scope.default))

    def each(self, exprs: Sequence[s.Expr], scope: Scope) -> list[Shaped]:
        """Elaborate all, and report the faults of all."""
        values: list[Shaped] = []
        errors: list[Diagnostic] = []
        for expr in exprs:
            try:
                values.append(self.value(expr, scope))
            except ModelError as error:
                errors += error.errors
        if len(values) < len(exprs):
            raise ModelError(dict.fromkeys(errors))
        return values

    def _tuple(self, expr: s.Tuple, scope: Scope) -> c.Core:
        items = [kinds.data(self.member(item, scope), "in a tuple") for item in expr.items]
        found = shapes.tuple_of(expr.span, items)
        if len(items) > 1 and all(isinstance(part, c.Const) for part in found.args):
            symbols = self.names.symbols
            symbols.encode(
                [tuple(symbols.decode(part.value) for part in found.args if isinstance(part, c.Const))]
            )
        return found

    def _index(self, expr: s.Index, scope: Scope) -> Shaped:
        base, name = self.value(expr.base, scope), shapes.source_text(expr.base.span)
        if isinstance(base, c.Undefined):  # a `let` with no value yet, so with no known index
            return base
        if not isinstance(base, Array):
            if c.is_set(base):
                return order.set_entry(self, expr, base, scope)
            raise fault(f"`{name}` has no index", expr.span)
        plain = all(members.arity == 1 for members in base.sets)
        among = [*base.sets * plain, *[None] * len(expr.indices)]
        indices = [
            kinds.data(self.member(index, scope, members), "in an index")
            for index, members in zip(expr.indices, among, strict=False)
        ]
        return shapes.indexed(expr.span, base, indices, name)

    def _apply(self, span: Span, function: str, operands: Sequence[Shaped], where: str) -> Shaped:
        def combine(args: list[c.Core]) -> c.Core:
            numbers = tuple(kinds.number(a if function in _CURVED else kinds.data(a, where)) for a in args)
            return _curved(c.Apply(span, numbers, function))

        return shapes.elementwise(span, operands, combine)

    def _product(self, expr: s.Product, scope: Scope) -> Shaped:
        span, (first, *others) = expr.span, self.each(expr.operands, scope)
        factors, divides = [first], [False]

        def so_far(factors: list[Shaped], divides: list[bool]) -> Shaped:
            if len(factors) == 1:
                return factors[0]
            return shapes.elementwise(
                span, factors, lambda args: kinds.product(span, args, divides), sparse=True
            )

        for operator, operand in zip(expr.operators, others, strict=True):
            if operator == "@":
                left = so_far(factors, divides)
                left = _with_sets(left) if isinstance(operand, Array) and operand.literal else left
                found = shapes.contracted(span, left, operand, lambda args: kinds.product(span, args))
                factors, divides = [found], [False]
            elif operator == "%":
                found = self._apply(span, "%", [so_far(factors, divides), operand], "beside `%`")
                factors, divides = [found], [False]
            else:
                factors.append(operand)
                divides.append(operator == "/")
        return so_far(factors, divides)

    def _conditional(self, expr: s.Conditional, scope: Scope) -> Shaped:
        span = expr.span
        test, then, otherwise = self.each([expr.test, expr.then, expr.otherwise], scope)
        if isinstance(test, c.Core) and (holds := self.names.decided(kinds.condition(test))) is not None:
            return then if holds else otherwise
        of_sets = [isinstance(side, c.Core) and c.is_set(side) for side in (then, otherwise)]
        if any(of_sets) and not (all(of_sets) and isinstance(test, c.Core)):
            raise fault("only one side of this `if` is a set", span)

        def combine(args: list[c.Core]) -> c.Core:
            linear = any(side.flags & c.VARIABLE for side in args[1:])
            sides = [
                kinds.number(side) if linear and not side.flags & c.RELATION else side for side in args[1:]
            ]
            return c.branch(span, kinds.condition(args[0]), *sides)

        return shapes.elementwise(span, [test, then, otherwise], combine)

    def _reduction(self, expr: s.Reduction, scope: Scope) -> Shaped:
        operator, span = expr.function.name, expr.span
        if operator not in REDUCTIONS:
            hint = did_you_mean(operator, REDUCTIONS) or f"these do: {', '.join(REDUCTIONS)}"
            if operator == "total":
                hint = "write sum(e for i in S) over a set, or total(e) along the path"
            raise fault(f"`{operator}` does not take a `for`", expr.function.span, hint)
        clauses, inner = bind(self, expr.clauses, scope)
        term = _term(operator)
        return shapes.elementwise(
            span,
            [self.value(expr.body, inner)],
            lambda a: _curved(c.reduce(span, operator, term(a[0]), clauses)),
        )

    def _call(self, expr: s.Call, scope: Scope) -> Shaped:
        function, span, count = expr.function.name, expr.span, len(expr.arguments)
        is_hidden = function in _YIELDING and hides_function(self.names.declared.get(function, ()))
        if function not in _FUNCTIONS or is_hidden:
            raise self._unknown_function(expr, scope)
        if function == "ord":
            return order.ordinal(self, expr, scope)
        if (
            count != 1
            and not (function in ("min", "max") and count > 1)
            and not (function in ("round", "prev") and count == 2)
        ):
            raise _wrong_arguments(expr)
        if function == "prev":
            return order.earlier(self, expr, scope)
        if function == "total":  # at a node, `totals` has given it a name
            raise fault("`total` adds up along the path to a node, but a constant is needed here", span)
        if function == "card":
            return c.cardinality(span, set_of(self, expr.arguments[0], scope))
        arguments = self.each(expr.arguments, scope)
        if function in _ELEMENTWISE or count > 1:
            return self._apply(span, function, arguments, f"in `{function}`")
        whole = _with_sets(arguments[0])
        if isinstance(whole, Array):
            return _curved(shapes.reduced(span, function, whole, _term(function)))
        if c.is_set(whole):
            loop = c.loop_over(whole)
            return c.reduce(span, function, _term(function)(loop), [loop.clause])
        return _curved(c.reduce(span, function, _term(function)(whole), []))

    def _unknown_function(self, expr: s.Call, scope: Scope) -> ModelError:
        function, span = expr.function.name, expr.function.span
        if function in self.names.declared or function in scope.loops:
            inside = ", ".join(shapes.source_text(argument.span) for argument in expr.arguments)
            return fault(
                f"`{function}` is not a function",
                span,
                f"an index takes square brackets: {function}[{inside}]",
            )
        if function in LAWS:
            return fault(
                f"`{function}` is a law, not a value", span, f"draw from it: random r ~ {function}(...)"
            )
        known = [*_FUNCTIONS, *LAWS]
        hint = _FOREIGN_FUNCTIONS.get(function.lower()) or did_you_mean(
            _OTHER_SPELLINGS.get(function, function).upper(), known
        )
        return fault(f"unknown function `{function}`", span, hint)


def _wrong_arguments(call: s.Call) -> ModelError:
    function, count = call.function.name, len(call.arguments)
    if (
        function in REDUCTIONS
        and count == 2
        and isinstance(call.arguments[0], s.Name | s.Tuple | s.RelationChain)
    ):
        message = f"`{function}` takes its term first, and then a `for`"  # not as in GAMS
        return fault(message, call.span, f"write {function}(x[i] for i in S)")
    hint = f"write {function}(x[i] for i in S)" if function in REDUCTIONS else None
    return fault(f"`{function}` takes one argument, but {count} are given", call.span, hint)


def _with_sets(value: Shaped) -> Shaped:
    """A value that is about to be used on its own sets."""
    if isinstance(value, Array) and any(members.name == literals.VARYING_KEYS for members in value.sets):
        raise fault("the keys of this map vary, so it has no set to run over", value.span)
    return value


def _curved(core: c.Core) -> c.Core:
    """Flag a new operation, if it is a function of variables."""
    if core.flags & c.VARIABLE and getattr(core, "operator", None) != "sum":
        core.flags |= c.CURVED
    return core


def _term(operator: str) -> Callable[[c.Core], c.Core]:
    def term(core: c.Core) -> c.Core:
        if operator == "all" and core.flags & c.RELATION:
            hint = "for a row per member, index the constraint: `subject to name[i in S]: ...`"
            raise fault("`all` takes conditions on data, not constraints on variables", core.span, hint)
        return kinds.number(core if operator in ("sum", *_CURVED) else kinds.data(core, f"in `{operator}`"))

    return term


def _sum(span: Span, operands: Sequence[Shaped], operators: Sequence[str]) -> Shaped:
    signs = tuple(-1 if operator == "-" else 1 for operator in operators)
    if len(operands) == 1 and isinstance(only := operands[0], c.Const) and not only.symbolic:
        return c.constant(span, signs[0] * only.value)
    return shapes.elementwise(span, operands, lambda args: c.Add(span, tuple(map(kinds.number, args)), signs))


def _logic(span: Span, operator: str, operands: Sequence[Shaped]) -> Shaped:
    def combine(args: list[c.Core]) -> c.Core:
        return c.Logic(span, tuple(a if a.flags & c.RELATION else kinds.condition(a) for a in args), operator)

    return shapes.elementwise(span, operands, combine)
