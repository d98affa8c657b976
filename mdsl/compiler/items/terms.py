"""Rewards and constraints as sums of terms, each of which may belong to another item."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

from mdsl.compiler.items.formulas import difference, named_reads, reads_any
from mdsl.core import expressions as c
from mdsl.core.phase import ConstraintFamily
from mdsl.core.rewriting import structure


@dataclass(frozen=True)
class Term:
    """The sum over `clauses` of `factors` times `atom`. Only the atom reads an owned name."""

    atom: c.Core
    factors: tuple[c.Core, ...] = ()
    clauses: tuple[c.Clause, ...] = ()

    @property
    def loops(self) -> list[c.Loop]:
        return [clause.loop for clause in self.clauses if clause.loop]

    @property
    def cores(self) -> list[c.Core]:
        return [self.atom, *self.factors, *(clause.core for clause in self.clauses)]

    @property
    def total(self) -> c.Core:
        span = self.atom.span
        core: c.Core = c.Multiply(span, (self.atom, *self.factors), (False,) * (1 + len(self.factors)))
        for clause in reversed(self.clauses):
            if clause.loop:
                core = c.reduce(span, "sum", core, [clause])
            else:
                core = c.branch(span, clause.core, core, c.constant(span, 0))
        return core

    def times(self, *factors: c.Core) -> Term:
        return replace(self, factors=self.factors + factors)

    def under(self, *clauses: c.Clause) -> Term:
        return replace(self, clauses=clauses + self.clauses)


class Relation(NamedTuple):
    """`excess` is at most 0, or is 0."""

    excess: c.Core
    is_equation: bool


def terms_of(core: c.Core, owned: Collection[str]) -> Iterator[Term]:
    span = core.span
    if not any(own.name in owned or own.args for own in named_reads([core])):
        yield Term(core)
    elif isinstance(core, c.Add):
        for arg, sign in zip(core.args, core.signs, strict=True):
            yield from (term.times(c.constant(span, sign)) for term in terms_of(arg, owned))
    elif isinstance(core, c.Branch) and not reads_any(test := core.args[0], owned):
        for side, holds in zip(core.args[1:], (test, c.Apply(span, (test,), "not")), strict=True):
            yield from (term.under(c.Clause(None, holds)) for term in terms_of(side, owned))
    elif isinstance(core, c.Reduce) and core.operator == "sum" and not reads_any(core.clauses[0].core, owned):
        first, *rest = core.clauses
        inner = c.reduce(span, "sum", core.args[0], rest) if rest else core.args[0]
        yield from (term.under(first) for term in terms_of(inner, owned))
    elif isinstance(core, c.Multiply) and (main := _main_factor(core, owned)) is not None:
        others = [k for k in range(len(core.args)) if k != main]
        args, divides = (core.args[k] for k in others), (core.divides[k] for k in others)
        factor = c.Multiply(span, (c.constant(span, 1), *args), (False, *divides))
        yield from (term.times(factor) for term in terms_of(core.args[main], owned))
    else:
        yield Term(core)


def _main_factor(product: c.Multiply, owned: Collection[str]) -> int | None:
    """The place of the one that the others can be spread over."""
    places = [k for k, arg in enumerate(product.args) if reads_any(arg, owned)]
    places = places or [k for k, arg in enumerate(product.args) if any(r.args for r in named_reads([arg]))]
    return places[0] if len(places) == 1 and not product.divides[places[0]] else None


def relations_of(rule: ConstraintFamily, owned: Collection[str]) -> list[Relation] | None:
    """None for a condition that is not made of comparisons which must all hold."""
    if not rule.is_row:
        return _comparisons(rule.body, owned)
    lower, upper = rule.lower, rule.upper
    if lower and upper and structure([lower]) == structure([upper]):
        return [Relation(difference(rule.body, upper), True)]
    sides = lower and difference(lower, rule.body), upper and difference(rule.body, upper)
    return [Relation(excess, False) for excess in sides if excess]


def _comparisons(core: c.Core, owned: Collection[str]) -> list[Relation] | None:
    span = core.span
    if isinstance(core, c.Const) and core.value:
        return []
    if isinstance(core, c.Apply) and core.function.startswith("nearly"):
        sides = core.args[::-1] if core.function == "nearly >=" else core.args
        return [Relation(difference(*sides), core.function == "nearly ==")]
    tests: list[c.Core]
    if isinstance(core, c.Logic) and core.operator == "and":
        parts, tests = core.args, [c.constant(span, 1)] * len(core.args)
    elif isinstance(core, c.Branch) and not reads_any(core.args[0], owned):
        parts, tests = core.args[1:], [core.args[0], c.Apply(span, core.args[:1], "not")]
    else:
        return None
    found = []
    for part, test in zip(parts, tests, strict=True):
        if (own := _comparisons(part, owned)) is None:
            return None
        found += [Relation(c.branch(span, test, excess, c.constant(span, 0)), equal) for excess, equal in own]
    return found
