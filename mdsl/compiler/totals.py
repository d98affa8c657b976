"""`total(e)` as a name of its own: `let t = prev(t) + e initial 0`, indexed by the loops that `e` reads.

That is done on the syntax tree, since the sum starts at the root wherever it is read.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Any

from mdsl.compiler.elaborate.scope import parts_of, words_in
from mdsl.compiler.elaborate.shapes import source_text
from mdsl.compiler.outline import Outline
from mdsl.errors import Span
from mdsl.syntax import ast as s


def with_totals(module: s.Module, in_policies: bool) -> tuple[s.Module, dict[s.Statement, list[s.Statement]]]:
    """The module with a `Total` for each `total(e)`, and the statements that read each."""
    if "total" not in words_in(module.statements) or (outline := Outline.of(module)).hides("total"):
        return module, {}
    lifter = _Lifter({name for name in outline.declared if not outline.is_constant(name)} | {"stage"})
    statements = tuple(
        lifter.statement(own) if in_policies or not isinstance(own, s.PolicyBlock) else own
        for own in module.statements
    )
    return replace(module, statements=statements + tuple(lifter.totals.values())), lifter.readers


@dataclass
class _Lifter:
    varying: set[str]  # the node-level names
    totals: dict[Hashable, s.Total] = field(default_factory=dict)  # by what they add up
    readers: dict[s.Statement, list[s.Statement]] = field(default_factory=dict)
    _met: list[s.Total] = field(default_factory=list)  # in the statement at hand

    def statement(self, statement: s.Statement) -> s.Statement:
        if isinstance(statement, s.StageBlock):
            return replace(statement, body=tuple(map(self.statement, statement.body)))
        if not isinstance(statement, s.AT_NODES | s.PolicyBlock):
            return statement
        self._met = []
        found: s.Statement = self._lifted(statement, ())
        for total in self._met:
            self.readers.setdefault(total, []).append(found)
        return found

    def _lifted(self, node: Any, around: s.Clauses) -> Any:
        """`around` has the clauses whose variables are in scope."""
        if isinstance(node, tuple):
            items = []
            for item in node:
                items.append(self._lifted(item, around))
                around += (item,) * isinstance(item, s.For | s.If)
            return tuple(items)
        if not dataclasses.is_dataclass(node) or isinstance(node, Span | type):
            return node
        own = getattr(node, "clauses", None) or getattr(node, "index", ())
        parts = {
            name: self._lifted(part, around if part is own else around + own)
            for name, part in vars(node).items()
        }
        found = replace(node, **parts)
        if isinstance(found, s.Call) and found.function.name == "total" and len(found.arguments) == 1:
            return self._read(found, around)
        return found

    def _read(self, call: s.Call, around: s.Clauses) -> s.Expr:
        span, term = call.span, call.arguments[0]
        index = self._index(term, around)
        key = _without_spans((term, index))
        taken = [total.name for total in self.totals.values()]
        name = self.totals[key].name if key in self.totals else source_text(span)
        if key not in self.totals and name in taken:
            name = f"{name} #{len(taken) + 1}"
        variables = tuple(name for clause in index if isinstance(clause, s.For) for name in clause.targets)
        read = s.Index(span, s.Name(span, name), variables) if variables else s.Name(span, name)
        value = s.Sum(span, (s.Call(span, s.Name(span, "prev"), (read,)), term), ("+",))
        self._met.append(self.totals.setdefault(key, s.Total(span, name, index, value, s.Number(span, 0))))
        return read

    def _index(self, term: s.Expr, around: s.Clauses) -> s.Clauses:
        """The loops that the term needs, and the constant tests on those."""
        needed, loops = words_in(term), []
        for clause in reversed(around):
            if isinstance(clause, s.For) and needed & (bound := words_in(clause.targets)):
                needed = needed - bound | words_in(clause.over)
                loops.append(clause)
        left_out = [clause.targets for clause in around if isinstance(clause, s.For) and clause not in loops]
        unknown = self.varying | words_in(tuple(left_out))

        def is_kept(clause: s.For | s.If) -> bool:
            if isinstance(clause, s.For):
                return clause in loops
            calls = {part.function.name for part in parts_of(clause) if isinstance(part, s.Call)}
            return bool(loops) and not words_in(clause) & unknown and not calls & {"prev", "total"}

        return tuple(filter(is_kept, around))


def _without_spans(node: Any) -> Hashable:
    if isinstance(node, tuple):
        return tuple(_without_spans(item) for item in node if not isinstance(item, Span))
    if isinstance(node, s.Expr | s.For | s.If):
        return type(node).__name__, _without_spans(tuple(vars(node).values()))
    return repr(node)
