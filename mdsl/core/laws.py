"""The law of a `random`: cases that exclude each other, each listed or sampled."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import cast

from mdsl.core import expressions as c
from mdsl.errors import Span


@dataclass(frozen=True)
class Discrete:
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
        """Sums that are undefined where the law is."""
        span, clauses = self.values.span, self.values.clauses
        drawn = c.Apply(span, (self.value, c.constant(span, 0)), "==")
        needed = c.branch(span, self.probability, drawn, c.constant(span, 0))
        return c.reduce(span, "sum", self.probability, clauses), c.reduce(span, "sum", needed, clauses)

    def rewritten(self, change: Callable[[c.Core], c.Core]) -> Discrete:
        return Discrete(cast(c.BuiltSet, change(self.values)), change(self.probability))


@dataclass(frozen=True)
class Continuous:
    span: Span
    kind: str  # mvnormal, sampled, or in `sampling.SAMPLERS`
    cores: tuple[c.Core, ...]  # its parameters
    may_overflow: bool = False  # so its samples are checked
    columns: tuple[c.Loop, ...] = ()  # the second index of a covariance
    # If the name has only some entries of a model's own: the number of each there, which gives its samples.
    entry: c.Core | None = None
    listed: Discrete | None = None  # the law after the word `sampled`

    def of_listed(self, listed: Discrete) -> Continuous:
        return replace(self, cores=listed.cores, listed=listed)


@dataclass(frozen=True)
class LawCase:
    guard: c.Core | None  # where this form holds; the guards of a law exclude each other
    form: Discrete | Continuous


Law = tuple[LawCase, ...]


def rewritten(law: Law, change: Callable[[c.Core], c.Core]) -> Law:
    cases = []
    for case in law:
        if isinstance(form := case.form, Discrete):
            form = form.rewritten(change)
        elif form.listed:
            form = form.of_listed(form.listed.rewritten(change))
        else:
            form = replace(form, cores=tuple(map(change, form.cores)))
        cases.append(LawCase(case.guard and change(case.guard), form))
    return tuple(cases)


def law_cores(law: Law) -> list[c.Core]:
    return [core for case in law for core in (case.guard, *case.form.cores) if core is not None]
