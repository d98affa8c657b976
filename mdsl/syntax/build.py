"""Lark's parse tree to the syntax tree, from the leaves up and without recursion."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

from lark import ParseTree, Token
from lark.exceptions import VisitError
from lark.tree import Meta
from lark.visitors import Transformer_NonRecursive

from mdsl.errors import Span, fault
from mdsl.limits import Limits
from mdsl.syntax import ast
from mdsl.syntax.ast import Clauses, Expr, Statement, TableRef
from mdsl.syntax.source import Source

# Rules that all make a node in the same way, by their shape.
_SETTINGS = {  # a keyword and a value
    "stages": ast.Stages,
    "seed": ast.Seed,
    "terminal": ast.Terminal,
    "discount": ast.Discount,
    "risk": ast.RiskStatement,
}
_CHAINS = {  # operands with operators between them
    "disjunction": ast.Connective,
    "conjunction": ast.Connective,
    "comparison": ast.RelationChain,
    "sum": ast.Sum,
    "product": ast.Product,
}
_COLLECTIONS = {"tuple": ast.Tuple, "list": ast.List, "set_literal": ast.SetLiteral}
_RECORDS = {  # a child for each field
    "range": ast.Range,
    "power": ast.Power,
    "set_builder": ast.SetBuilder,
    "map_builder": ast.MapBuilder,
    "if_clause": ast.If,
}


def build(tree: ParseTree, source: Source, limits: Limits) -> Any:
    """The node for a parse tree. Raises the first fault that the grammar lets through."""
    try:
        return _Builder(source, limits).transform(tree)
    except VisitError as error:
        raise error.orig_exc from None


@dataclass(frozen=True)
class _Attribute:
    """`binary`, `>= 0`, `initial 5` and the like."""

    keyword: Token
    value: Expr | None


class _Builder(Transformer_NonRecursive[Token, Any]):
    """Each other rule or alias has a method, which takes the span of the rule's text, then its children."""

    def __init__(self, source: Source, limits: Limits) -> None:
        super().__init__(visit_tokens=False)
        self._source, self._limits = source, limits
        self._depths: dict[object, int] = {}  # of the nodes that have no parent yet

    def __default__(self, rule: str, children: list[Any], meta: Meta) -> Any:
        if rule == "model":
            return ast.Module(self._source.file, tuple(children), self._source.text)
        span = self._source.span(meta)
        node = self._node(rule, span, children)
        depth = max((self._depths.pop(child, 0) for child in children), default=0)
        self._depths[node] = depth = depth + isinstance(node, Expr | ast.For | ast.If)
        self._limits.require("nesting", depth, "this expression is nested at least {} deep", span)
        return node

    def _node(self, rule: str, span: Span, children: list[Any]) -> object:
        if rule in _SETTINGS:
            return _SETTINGS[rule](_keyword(span, rule), *children)
        if rule in _CHAINS:
            return _CHAINS[rule](span, tuple(children[::2]), tuple(map(str, children[1::2])))
        if rule in _COLLECTIONS:
            return _COLLECTIONS[rule](span, tuple(children))
        if rule in _RECORDS:
            return _RECORDS[rule](span, *children)
        return getattr(self, f"_{rule}")(span, *children)

    # Statements

    def _set(self, _: Span, name: Token, value: Expr | TableRef | None) -> Statement:
        return ast.Set(*self._declared(name, None), value)

    def _set_of_rows(self, span: Span, name: Token, table: TableRef) -> Statement:
        return self._set(span, name, _whole(ast.TableRows, table))

    def _set_of_titles(self, span: Span, name: Token, table: TableRef) -> Statement:
        return self._set(span, name, _whole(ast.TableHeader, table))

    def _param(
        self,
        _: Span,
        name: Token,
        index: Clauses | None,
        value: Expr | TableRef | None,
        default: _Attribute | None,
    ) -> Statement:
        _require_one_column(name, value)
        return ast.Param(*self._declared(name, index), value, default.value if default else None)

    def _samples(self, span: Span, keyword: Token, value: Expr, *words: Token) -> Statement:
        return ast.Samples(_keyword(span, keyword), value, "per" in words, "stratified" in words)

    def _risk_of_total(self, span: Span, measure: Expr) -> Statement:
        return ast.RiskStatement(_keyword(span, "risk"), measure, of_total=True)

    def _decimal(self, span: Span, keyword: Token, mark: Token) -> Statement:
        return ast.DecimalMark(_keyword(span, keyword), "." if mark == "point" else ",")

    def _tree(self, span: Span, table: TableRef, absolute: bool = False) -> Statement:
        if table.columns:
            hint = "name its columns `node`, `parent` and `probability`"
            raise fault("a tree table takes no `column`", table.span, hint)
        return ast.TreeFrom(_keyword(span, "tree"), table, absolute)

    def _absolute_tree(self, span: Span, table: TableRef) -> Statement:
        return self._tree(span, table, absolute=True)

    def _stage_block(self, span: Span, stages: Expr, *body: Statement) -> Statement:
        return ast.StageBlock(_keyword(span, "stage"), stages, body)

    def _policy_block(self, _: Span, name: Token, *body: ast.Setting) -> Statement:
        return ast.PolicyBlock(self._source.span(name), name.value, body)

    def _setting(self, _: Span, name: Token, index: Clauses | None, value: Expr) -> Statement:
        return ast.Setting(*self._declared(name, index), value)

    def _choice(
        self, _: Span, name: Token, index: Clauses | None, options: Expr, initial: _Attribute | None
    ) -> Statement:
        return ast.Choice(*self._declared(name, index), options, initial.value if initial else None)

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
        return ast.Random(*declared, support, source, given.get("default"), given.get("initial"))

    def _let(
        self, _: Span, name: Token, index: Clauses | None, value: Expr, initial: _Attribute | None
    ) -> Statement:
        return ast.Let(*self._declared(name, index), value, initial.value if initial else None)

    def _var(self, _: Span, name: Token, index: Clauses | None, *attributes: _Attribute) -> Statement:
        given = self._by_keyword(name, attributes)
        kind = next((kind for kind in ("binary", "integer") if kind in given), "continuous")
        declared = self._declared(name, index)
        return ast.Var(*declared, kind, given.get(">="), given.get("<="), given.get("initial"))

    def _hidden(self, _: Span, draw: ast.Random, revealed: Expr | None) -> Statement:
        return replace(draw, hidden=True, revealed=revealed)

    def _constraint(
        self, _: Span, name: Token, index: Clauses | None, probability: Expr | None, body: Expr
    ) -> Statement:
        return ast.Constraint(*self._declared(name, index), body, probability)

    def _constraint_on_average(self, _: Span, name: Token, index: Clauses | None, body: Expr) -> Statement:
        return ast.Constraint(*self._declared(name, index), body, on_average=True)

    def _reward(self, _: Span, sense: Token, value: Expr) -> Statement:
        return ast.Reward(self._source.span(sense), sense.value, value)

    # Parts of declarations

    def _declared(self, name: Token, index: Clauses | None) -> tuple[Span, str, Clauses]:
        return self._source.span(name), name.value, index or ()

    def _clauses(self, _: Span, *clauses: ast.For | ast.If) -> Clauses:
        return clauses

    _index = _clauses

    def _axis(self, span: Span, target: Expr | None, over: Expr) -> ast.For:
        if target is None:
            return ast.For(span, (), over)
        names = []
        for item in target.items if isinstance(target, ast.Tuple) else (target,):
            if not isinstance(item, ast.Name):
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
            if keyword.value in given:
                message = f"`{name.value}` is given `{keyword.value}` twice"
                raise fault(message, self._source.span(keyword), "keep one of them")
            given[keyword.value] = attribute.value
        return given

    # Operators

    def _conditional(self, span: Span, then: Expr, test: Expr, otherwise: Expr) -> Expr:
        return ast.Conditional(span, test, then, otherwise)

    def _comparator(self, _: Span, *words: Token) -> str:
        return " ".join(words)

    def _unary(self, span: Span, operator: Token, operand: Expr) -> Expr:
        return ast.Unary(span, operator.value, operand)

    def _entry(self, span: Span, base: Expr, *indices: Expr) -> Expr:
        return ast.Index(span, base, indices)

    # Atoms

    def _number(self, span: Span, token: Token) -> Expr:
        value = float(token.value)
        if math.isinf(value):
            raise fault(
                "this number is too large", span, "the largest is about 1e308; for infinity, write `inf`"
            )
        return ast.Number(span, value)

    def _text(self, span: Span, token: Token) -> Expr:
        return ast.Text(span, self._unquoted(token))

    def _unquoted(self, token: Token) -> str:
        if any(char == "\0" or "\ud800" <= char <= "\udfff" for char in token.value):
            raise fault("there is a character in these quotes that is not text", self._source.span(token))
        return token[1:-1]

    def _name(self, span: Span, token: Token) -> ast.Name:
        return ast.Name(span, token.value)

    def _word(self, token: Token) -> ast.Name:
        return ast.Name(self._source.span(token), token.value)

    def _call(self, span: Span, function: Token, *arguments: Expr) -> Expr:
        return ast.Call(span, self._word(function), arguments)

    def _sampled(self, span: Span, law: Expr) -> Expr:
        return ast.Call(span, ast.Name(_keyword(span, "sampled"), "sampled"), (law,))

    def _reduction(self, span: Span, function: Token, body: Expr, clauses: Clauses) -> Expr:
        return ast.Reduction(span, self._word(function), body, clauses)

    def _list_builder(self, span: Span, value: Expr, clauses: Clauses) -> Expr:
        loop = clauses[0]
        if len(clauses) > 1 or isinstance(loop, ast.If):
            hint = "write a map, as in `{i: e for i in S if c}`, or one list inside another"
            raise fault("a list in square brackets takes one `for` and no `if`", clauses[-1].span, hint)
        key = loop.targets[0] if len(loop.targets) == 1 else ast.Tuple(loop.span, loop.targets)
        return ast.MapBuilder(span, key, value, clauses)

    def _map_literal(self, span: Span, *parts: Expr) -> Expr:
        return ast.MapLiteral(span, parts[::2], parts[1::2])

    def _for_clause(self, span: Span, *parts: Any) -> ast.For:
        return _loop(span, [self._word(name) for name in parts[:-1]], parts[-1])


def _keyword(statement: Span, keyword: str) -> Span:
    return replace(statement, length=len(keyword))


def _loop(span: Span, targets: list[ast.Name], over: Expr) -> ast.For:
    seen = set()
    for target in targets:
        if target.name in seen and target.name != "_":
            hint = "give each part its own name, and compare them after `if`"
            raise fault(f"`{target.name}` names two parts of one tuple", target.span, hint)
        seen.add(target.name)
    return ast.For(span, tuple(targets), over)


def _whole(kind: type[TableRef], table: TableRef) -> TableRef:
    if table.columns:
        raise fault("a set of a table's `rows` or of its `header` takes no `column`", table.span)
    return kind(table.span, table.path)


def _require_one_column(name: Token, value: Expr | TableRef | None) -> None:
    if isinstance(value, TableRef) and len(value.columns) > 1:
        hint = "`column` names the one that holds the values; the keys are found by the names in the index"
        raise fault(f"`{name.value}` takes its values from one column", value.span, hint)
