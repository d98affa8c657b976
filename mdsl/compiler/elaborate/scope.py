"""What names mean where an expression stands."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from mdsl.compiler.elaborate.shapes import Shaped
from mdsl.core import expressions as c
from mdsl.data.sets import Domain, IndexSet
from mdsl.errors import Diagnostic, ModelError, Span, did_you_mean, fault
from mdsl.evaluation.formulas.affine import spread
from mdsl.evaluation.formulas.evaluate import Env, numbers
from mdsl.evaluation.formulas.undefined import at_point, cause
from mdsl.ir.arrays import Floats
from mdsl.ir.members import Symbols, is_symbol
from mdsl.limits import Limits
from mdsl.syntax import ast as s


@dataclass(frozen=True)
class Use:
    """A place that takes data only, and how much of the node is known there."""

    what: str  # as in "the distribution of `demand`"
    before_choices: bool = False
    draw: int | None = None  # only draws written before this one are known


@dataclass(frozen=True)
class Scope:
    node_value: Callable[[s.Name, Scope], Shaped] | None = None  # None where a constant is needed
    stage: int = 0  # 0 is before the root: names have their initial values
    lag: int = 0  # how many `prev` stand around the expression
    loops: Mapping[str, c.Core] = field(default_factory=dict)
    default: c.Core | None = None  # for the entries that a map leaves out
    use: Use | None = None

    def binding(self, loops: Mapping[str, c.Core]) -> Scope:
        return replace(self, loops={**self.loops, **loops})


class Elaborates(Protocol):
    """How the modules for sets, literals and comparisons recurse into subexpressions. See `Elaborator`."""

    @property
    def names(self) -> Namespace: ...
    def value(self, expr: s.Expr, scope: Scope) -> Shaped: ...
    def member(self, expr: s.Expr, scope: Scope, among: IndexSet | None = None) -> Shaped: ...
    def each(self, exprs: Sequence[s.Expr], scope: Scope) -> list[Shaped]: ...


def already_reported() -> ModelError:
    """Abandon a statement whose fault lies in another one, with no second message."""
    return ModelError([])


@dataclass
class Namespace:
    """The names of one model. Constants are added in the order written."""

    limits: Limits
    declared: Mapping[str, Sequence[s.Declaration]]
    labels: set[str]
    horizon: Callable[[Span], float]
    options: Callable[[s.Declaration], IndexSet | None]  # the set that a choice or random is `in`
    symbols: Symbols = field(default_factory=Symbols)
    constants: dict[str, Shaped] = field(default_factory=dict)
    failed: dict[str, tuple[Diagnostic, ...]] = field(default_factory=dict)  # raised again at each use
    compared: dict[Span, tuple[str, float]] = field(default_factory=dict)  # a name, and a constant's code
    warnings: dict[Span, Diagnostic] = field(default_factory=dict)  # one for a place, in however many stages

    @property
    def env(self) -> Env:
        """For evaluating constants."""
        return Env(None, self.limits, key=None)

    def lookup(self, name: s.Name, scope: Scope) -> Shaped:
        word, span = name.name, name.span
        if word in scope.loops:
            return scope.loops[word]
        if word in self.failed:
            raise ModelError(self.failed[word])
        if word in self.constants:
            return self.constants[word].at_span(span)
        if word in self.declared:
            return self._declared(name, scope)
        if word == "stage" and scope.node_value is None:
            raise fault("`stage` differs between nodes, but a constant is needed here", span, _CONSTANT_HINT)
        if word == "stage":
            return c.StageNumber(span, (), scope.lag, flags=c.STAGE) if scope.stage else c.constant(span, 0)
        if word in ("stages", "inf"):
            return c.constant(span, math.inf if word == "inf" else self.horizon(span))
        if word in self.labels:
            return self.label(word, span)
        if word == "pi":
            return c.constant(span, math.pi)
        raise fault(f"unknown name `{word}`", span, self._suggestion(word, scope))

    def is_ambiguous(self, word: str, scope: Scope) -> bool:
        """It is both a label and a node-level name."""
        return word in self.labels and word in self.declared and word not in scope.loops

    def means_label(self, word: str, scope: Scope, among: IndexSet | None) -> bool:
        """For an ambiguous word where a member (of `among`) is needed. A name that can be one wins."""
        if among is not None and word not in among.members:
            return False
        if scope.node_value is None:
            return True
        rivals = [options for d in self.declared[word] if (options := self.options(d)) and options.symbolic]
        return not any(among is None or (among.positions(rival.codes) >= 0).any() for rival in rivals)

    def _declared(self, name: s.Name, scope: Scope) -> Shaped:
        first = self.declared[name.name][0]
        if isinstance(first, s.Set | s.Param):
            if name in parts_of(first):
                raise fault(f"`{name.name}` is defined in terms of itself", name.span)
            message = f"`{name.name}` is used before its declaration on line {first.span.line}"
            hint = f'move the declaration up; a label with the same name needs quotes: "{name.name}"'
            raise fault(message, name.span, hint)
        if scope.node_value is None:
            message = f"`{name.name}` belongs to a node, but a constant is needed here"
            raise fault(message, name.span, _CONSTANT_HINT)
        return scope.node_value(name, scope)

    def _suggestion(self, word: str, scope: Scope) -> str | None:
        if word.lower() in _FOREIGN_WORDS:
            return _FOREIGN_WORDS[word.lower()]
        if self.symbols.knows(word):
            return f'a label from a table needs quotes: "{word}"'
        known = [*scope.loops, *self.declared, *sorted(self.labels), "stage", "stages", "inf"]
        if len(word) == 1 and word.islower():
            return f"declare it; an index variable comes from `for {word} in S`, or `name[{word} in S]`"
        return did_you_mean(word, known) or f'declare it; a label is listed in a set, or written "{word}"'

    def label(self, text: str, span: Span) -> c.Core:
        return c.Const(span, (), self.symbols.encode([text]).item(), symbolic=True)

    def tabulate(self, core: c.Core, loops: Sequence[c.Loop] = (), domain: Domain | None = None) -> Floats:
        """The values of a constant over `loops`, [*sets, 1, 1]. A NaN at an entry of `domain` is an error."""
        self.require_room([core])
        values = spread(numbers(core, self.env.over(loops)), tuple(loop.size for loop in loops))
        if not core.symbolic and is_symbol(values).any():  # a number such as -1e300 is no label
            values = np.where(is_symbol(values), -np.inf, values)
        bad = np.isnan(values[..., 0, 0])
        if domain is not None and domain.present is not None:
            bad, values = bad & domain.present, np.where(domain.present[..., None, None], values, np.nan)
        if bad.any():
            place = np.unravel_index(bad.argmax(), bad.shape)
            codes = [loop.members.codes[k] for loop, k in zip(loops, place, strict=True) if loop.members]
            raise ModelError([cause(core, at_point(self.env, loops, codes), self.symbols)])
        return np.ascontiguousarray(values)

    def decided(self, test: c.Core) -> bool | None:
        """The outcome of a constant test. One that is undefined is no error until its branch is selected."""
        if not test.closed:
            return None
        self.require_room([test])
        value = numbers(test, self.env).item()
        return None if math.isnan(value) else bool(value)

    def require_room(self, cores: Sequence[c.Core], combinations: int = 1) -> None:
        for core in c.walk(cores):
            size = c.extent(core, combinations)
            if isinstance(core, c.Comprehension):
                size = max(size, math.prod(clause.loop.size for clause in core.clauses if clause.loop))
            self.limits.require("entries", size, "this expression has {} entries at one node", core.span)


_CONSTANT_HINT = "params and index sets are the same at every node; `let` names a value that varies"
_FOREIGN_WORDS = {
    "true": "write 1 for true",
    "false": "write 0 for false",
    "infinity": "write `inf`",
    "t": "the stage of a node is `stage`, and the horizon is `stages`",
}


def hides_function(declarations: Sequence[s.Declaration]) -> bool:
    """Whether `name(i)` is likelier a slip for `name[i]` than a call of the function of that name."""
    return any(declaration.index or isinstance(declaration, s.Set) for declaration in declarations)


def parts_of(node: object) -> Iterator[object]:
    """A piece of syntax and all that it contains."""
    stack = [node]
    while stack:
        item = stack.pop()
        if isinstance(item, tuple):
            stack.extend(item)
        elif dataclasses.is_dataclass(item) and not isinstance(item, Span):
            yield item
            stack.extend(vars(item).values())


def words_in(node: object) -> set[str]:
    return {part.name for part in parts_of(node) if isinstance(part, s.Name)}
