"""What each rule of the grammar makes of its children."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from mdsl.errors import Span, fault
from mdsl.syntax import ast as tree
from mdsl.syntax.ast import Clauses, Expr, Statement, TableRef
from mdsl.syntax.tokens import Source, Token


@dataclass(frozen=True)
class _Attribute:
    """`binary`, `>= 0`, `initial 5` and the like."""

    keyword: Token
    value: Expr | None


class Builder:
    """A method for each rule or alias. It takes the span of the rule's text, then its children."""

    def __init__(self, source: Source) -> None:
        self._source = source

    def method(self, rule: str) -> Callable[..., Any]:
        found: Callable[..., Any] = getattr(self, f"_{rule}")
        return found

    # Statements

    def _model(self, span: Span, *statements: Statement) -> tree.Module:
        return tree.Module(span.file, statements)

    def _stages(self, span: Span, value: Expr) -> Statement:
        return tree.Stages(_keyword(span, "stages"), value)

    def _set(self, _: Span, name: Token, value: Expr | TableRef | None) -> Statement:
        return tree.Set(*self._declared(name, None), value)

    def _param(
        self,
        _: Span,
        name: Token,
        index: Clauses | None,
        value: Expr | TableRef | None,
        default: _Attribute | None,
    ) -> Statement:
        _require_one_column(name, value)
        return tree.Param(*self._declared(name, index), value, default.value if default else None)

    def _samples(self, span: Span, value: Expr) -> Statement:
        return tree.Samples(_keyword(span, "samples"), value, per_stage=False)

    def _samples_per_stage(self, span: Span, value: Expr) -> Statement:
        return tree.Samples(_keyword(span, "samples"), value, per_stage=True)

    def _seed(self, span: Span, value: Expr) -> Statement:
        return tree.Seed(_keyword(span, "seed"), value)

    def _tree(self, span: Span, table: TableRef, absolute: bool = False) -> Statement:
        if table.columns:
            hint = "name its columns `node`, `parent` and `probability`"
            raise fault("a tree table takes no `column`", table.span, hint)
        return tree.TreeFrom(_keyword(span, "tree"), table, absolute)

    def _absolute_tree(self, span: Span, table: TableRef) -> Statement:
        return self._tree(span, table, absolute=True)

    def _stage_block(self, span: Span, stages: Expr, *body: Statement) -> Statement:
        return tree.StageBlock(_keyword(span, "stage"), stages, body)

    def _choice(
        self, _: Span, name: Token, index: Clauses | None, options: Expr, initial: _Attribute | None
    ) -> Statement:
        return tree.Choice(*self._declared(name, index), options, initial.value if initial else None)

    def _random(
        self,
        _: Span,
        name: Token,
        index: Clauses | None,
        support: Expr | None,
        source: Expr | TableRef,
        *attributes: _Attribute | None,
    ) -> Statement:
        _require_one_column(name, source)
        given = self._by_keyword(name, attributes)
        declared = self._declared(name, index)
        return tree.Random(*declared, support, source, given.get("default"), given.get("initial"))

    def _let(
        self, _: Span, name: Token, index: Clauses | None, value: Expr, initial: _Attribute | None
    ) -> Statement:
        return tree.Let(*self._declared(name, index), value, initial.value if initial else None)

    def _var(self, _: Span, name: Token, index: Clauses | None, *attributes: _Attribute) -> Statement:
        given = self._by_keyword(name, attributes)
        kind = next((kind for kind in ("binary", "integer") if kind in given), "continuous")
        declared = self._declared(name, index)
        return tree.Var(*declared, kind, given.get(">="), given.get("<="), given.get("initial"))

    def _constraint(self, _: Span, name: Token, index: Clauses | None, body: Expr) -> Statement:
        return tree.Constraint(*self._declared(name, index), body)

    def _reward(self, _: Span, sense: Token, value: Expr) -> Statement:
        return tree.Reward(self._source.span(sense), sense.text, value)

    def _terminal(self, span: Span, value: Expr) -> Statement:
        return tree.Terminal(_keyword(span, "terminal"), value)

    def _discount(self, span: Span, value: Expr) -> Statement:
        return tree.Discount(_keyword(span, "discount"), value)

    def _risk(self, span: Span, measure: Expr) -> Statement:
        return tree.Risk(_keyword(span, "risk"), measure)

    # Parts of declarations

    def _declared(self, name: Token, index: Clauses | None) -> tuple[Span, str, Clauses]:
        return self._source.span(name), name.text, index or ()

    def _clauses(self, _: Span, *clauses: tree.For | tree.If) -> Clauses:
        return clauses

    _index = _clauses

    def _axis(self, span: Span, target: Expr | None, over: Expr) -> tree.For:
        if target is None:
            return tree.For(span, (), over)
        names = []
        for item in target.items if isinstance(target, tree.Tuple) else (target,):
            if not isinstance(item, tree.Name):
                hint = "write `[i in S]`, or `[(a, b) in S]` for a set of tuples"
                raise fault("an index variable must be a plain name", item.span, hint)
            names.append(item)
        return _loop(span, names, over)

    def _table(self, _: Span, path: Token, *columns: Token) -> TableRef:
        return TableRef(self._source.span(path), self._unquoted(path), tuple(map(self._unquoted, columns)))

    def _attribute(self, _: Span, keyword: Token, value: Expr | None = None) -> _Attribute:
        return _Attribute(keyword, value)

    def _by_keyword(self, name: Token, attributes: tuple[_Attribute | None, ...]) -> dict[str, Expr | None]:
        given: dict[str, Expr | None] = {}
        for attribute in filter(None, attributes):
            keyword = attribute.keyword
            if keyword.text in given:
                message = f"`{name.text}` is given `{keyword.text}` twice"
                raise fault(message, self._source.span(keyword), "keep one of them")
            given[keyword.text] = attribute.value
        return given

    # Operators

    def _conditional(self, span: Span, then: Expr, test: Expr, otherwise: Expr) -> Expr:
        return tree.Conditional(span, test, then, otherwise)

    def _disjunction(self, span: Span, *parts: Any) -> Expr:
        return _chain(tree.Logic, span, parts)

    _conjunction = _disjunction

    def _comparison(self, span: Span, *parts: Any) -> Expr:
        return _chain(tree.Comparison, span, parts)

    def _comparator(self, _: Span, *words: Token) -> Token:
        return words[0]._replace(text=" ".join(word.text for word in words))

    def _range(self, span: Span, low: Expr, high: Expr) -> Expr:
        return tree.Range(span, low, high)

    def _sum(self, span: Span, *parts: Any) -> Expr:
        return _chain(tree.Sum, span, parts)

    def _product(self, span: Span, *parts: Any) -> Expr:
        return _chain(tree.Product, span, parts)

    def _unary(self, span: Span, operator: Token, operand: Expr) -> Expr:
        return tree.Unary(span, operator.text, operand)

    def _power(self, span: Span, base: Expr, exponent: Expr) -> Expr:
        return tree.Power(span, base, exponent)

    def _entry(self, span: Span, base: Expr, *indices: Expr) -> Expr:
        return tree.Index(span, base, indices)

    # Atoms

    def _number(self, span: Span, token: Token) -> Expr:
        value = float(token.text)
        if math.isinf(value):
            raise fault(
                "this number is too large", span, "the largest is about 1e308; for infinity, write `inf`"
            )
        return tree.Number(span, value)

    def _text(self, span: Span, token: Token) -> Expr:
        return tree.Text(span, self._unquoted(token))

    def _unquoted(self, token: Token) -> str:
        if any(char == "\0" or "\ud800" <= char <= "\udfff" for char in token.text):
            raise fault("there is a character in these quotes that is not text", self._source.span(token))
        return token.text[1:-1]

    def _name(self, span: Span, token: Token) -> tree.Name:
        return tree.Name(span, token.text)

    def _word(self, token: Token) -> tree.Name:
        return tree.Name(self._source.span(token), token.text)

    def _call(self, span: Span, function: Token, *arguments: Expr) -> Expr:
        return tree.Call(span, self._word(function), arguments)

    def _reduction(self, span: Span, function: Token, body: Expr, clauses: Clauses) -> Expr:
        return tree.Reduction(span, self._word(function), body, clauses)

    def _tuple(self, span: Span, *items: Expr) -> Expr:
        return tree.Tuple(span, items)

    def _list(self, span: Span, *items: Expr) -> Expr:
        return tree.List(span, items)

    def _list_builder(self, span: Span, value: Expr, clauses: Clauses) -> Expr:
        loop = clauses[0]
        if len(clauses) > 1 or isinstance(loop, tree.If):
            hint = "write a map, as in `{i: e for i in S if c}`, or one list inside another"
            raise fault("a list in square brackets takes one `for` and no `if`", clauses[-1].span, hint)
        key = loop.targets[0] if len(loop.targets) == 1 else tree.Tuple(loop.span, loop.targets)
        return tree.MapBuilder(span, key, value, clauses)

    def _set_literal(self, span: Span, *items: Expr) -> Expr:
        return tree.SetLiteral(span, items)

    def _set_builder(self, span: Span, item: Expr, clauses: Clauses) -> Expr:
        return tree.SetBuilder(span, item, clauses)

    def _map_literal(self, span: Span, *parts: Expr) -> Expr:
        return tree.MapLiteral(span, parts[::2], parts[1::2])

    def _map_builder(self, span: Span, key: Expr, value: Expr, clauses: Clauses) -> Expr:
        return tree.MapBuilder(span, key, value, clauses)

    def _for_clause(self, span: Span, *parts: Any) -> tree.For:
        return _loop(span, [self._word(name) for name in parts[:-1]], parts[-1])

    def _if_clause(self, span: Span, test: Expr) -> tree.If:
        return tree.If(span, test)


def _keyword(statement: Span, keyword: str) -> Span:
    return replace(statement, length=len(keyword))


def _chain(kind: type[tree.Chain], span: Span, parts: tuple[Any, ...]) -> Expr:
    return kind(span, parts[::2], tuple(operator.text for operator in parts[1::2]))


def _loop(span: Span, targets: list[tree.Name], over: Expr) -> tree.For:
    seen = set()
    for target in targets:
        if target.name in seen and target.name != "_":
            hint = "give each part its own name, and compare them after `if`"
            raise fault(f"`{target.name}` names two parts of one tuple", target.span, hint)
        seen.add(target.name)
    return tree.For(span, tuple(targets), over)


def _require_one_column(name: Token, value: Expr | TableRef | None) -> None:
    if isinstance(value, TableRef) and len(value.columns) > 1:
        hint = "`column` names the one that holds the values; the keys are found by the names in the index"
        raise fault(f"`{name.text}` takes its values from one column", value.span, hint)
