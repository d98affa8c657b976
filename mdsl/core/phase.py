"""A phase: the definitions, rows and reward that stages with the same meaning share."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from mdsl.core import expressions as c
from mdsl.core.indexing import Indexing
from mdsl.core.laws import Continuous, Discrete, Law, law_cores, rewritten
from mdsl.data.sets import IndexSet
from mdsl.errors import Span
from mdsl.ir.arrays import Floats
from mdsl.ir.nodes.combinations import Combinations
from mdsl.ir.nodes.problems import Layout
from mdsl.ir.risk import Mean, RiskMeasure


@dataclass(frozen=True)
class Curve:
    """The function of variables that a helper variable stands for."""

    sense: int  # 1 if it is convex, -1 if it is concave, and 0 for a `total` of such
    span: Span
    text: str
    hint: str | None = None  # its form with a binary


@dataclass(frozen=True, eq=False)
class Definition:
    """A node-level name at the stages of one phase."""

    kind: Literal["choice", "random", "let", "var"]
    name: str
    span: Span
    index: Indexing
    flags: int
    symbolic: bool = False
    members: IndexSet | None = None
    body: c.Core | None = None  # of a let
    law: Law = ()
    table: Floats | None = None  # [node of the explicit tree, *sets]
    draw: int = 0  # the last draw of this stage that it needs, counting from 1
    curve: Curve | None = None

    @property
    def discrete(self) -> list[Discrete]:
        return [case.form for case in self.law if isinstance(case.form, Discrete)]

    @property
    def continuous(self) -> list[Continuous]:
        return [case.form for case in self.law if isinstance(case.form, Continuous)]

    @property
    def listed(self) -> list[Discrete]:
        """Also those that are then sampled."""
        return self.discrete + [form.listed for form in self.continuous if form.listed]

    @property
    def awaits_decision(self) -> bool:
        return bool(self.flags & (c.CHOICE | c.VARIABLE))

    @property
    def cores(self) -> list[c.Core]:
        return [self.body] if self.body else law_cores(self.law)

    @cached_property
    def reads(self) -> frozenset[c.Reference]:
        return c.references(self.cores)

    def rewritten(self, change: Callable[[c.Core], c.Core]) -> Definition:
        if self.body is None:
            return replace(self, law=rewritten(self.law, change))
        return replace(self, body=(body := change(self.body)), flags=body.flags)


@dataclass(frozen=True)
class ConstraintFamily:
    """`lower <= body <= upper` at each entry of `index`; with neither bound, `body` is a condition."""

    name: str
    span: Span
    index: Indexing
    body: c.Core
    lower: c.Core | None = None
    upper: c.Core | None = None
    defines: str | None = None  # the helper variable that it gives its value

    @property
    def is_row(self) -> bool:
        return self.lower is not None or self.upper is not None

    @property
    def cores(self) -> list[c.Core]:
        return [core for core in (self.body, self.lower, self.upper) if core is not None]

    def rewritten(self, change: Callable[[c.Core], c.Core]) -> ConstraintFamily:
        lower, upper = (side and change(side) for side in (self.lower, self.upper))
        return replace(self, body=change(self.body), lower=lower, upper=upper)


@dataclass(frozen=True)
class Bounds:
    variable: Definition
    lower: c.Core
    upper: c.Core

    @staticmethod
    def free(variable: Definition) -> Bounds:
        return Bounds(variable, c.constant(variable.span, -np.inf), c.constant(variable.span, np.inf))


class Revealed:
    """The names that the compiler adds for a draw with `revealed when`."""

    def __init__(self, draw: str) -> None:
        self.choice, self.known, self.seen = f"reveal {draw}", f"known {draw}", f"seen {draw}"
        self.test = f"test {draw}"  # a helper
        self.rows = self.choice, f"hide {draw}"  # that tie it to the choice, where that is 1 and 0


@dataclass(frozen=True)
class StatedRisk:
    measure: type[RiskMeasure] = Mean
    arguments: tuple[c.Core, ...] = ()
    span: Span | None = None  # None if the model states none


@dataclass(frozen=True, eq=False)
class Phase:
    layout: Layout
    definitions: dict[str, Definition]  # each after those that it reads
    choices: list[Definition]
    draws: list[Definition]  # in the order written
    derived: list[Definition]  # the lets that are known before anything is decided
    bounds: list[Bounds]
    rows: list[ConstraintFamily]
    conditions: list[ConstraintFamily]
    reward: c.Core  # in the model's own sense
    terminal: c.Core | None
    discount: c.Core | None
    risk: StatedRisk

    @property
    def risk_span(self) -> Span | None:
        """Of its `risk` statement, nested or of the total."""
        return self.layout.total_risk.span if self.layout.total_risk else self.risk.span

    def with_listing(self, listing: Combinations) -> Phase:
        return replace(self, layout=replace(self.layout, listing=listing))

    @cached_property
    def hidden_rule(self) -> Span | None:
        """Of the first constraint or bound that reads a hidden value."""
        cores = [core for rule in self.rows + self.conditions for core in rule.cores]
        cores += [core for bound in self.bounds for core in (bound.lower, bound.upper)]
        return next((core.span for core in cores if core.flags & c.HIDDEN), None)

    @cached_property
    def hidden_product(self) -> ConstraintFamily | None:
        """The first constraint in which the coefficient of a variable may be hidden."""

        def is_product(core: c.Core) -> bool:
            if core.flags & (c.HIDDEN | c.VARIABLE) != c.HIDDEN | c.VARIABLE:
                return False
            if isinstance(core, c.Reduce) and not any(own.flags & c.HIDDEN for own in core.args[1:]):
                return is_product(core.args[0])
            if isinstance(core, c.Branch) and not core.args[0].flags & c.HIDDEN:
                return any(map(is_product, core.args))
            return not isinstance(core, c.Add) or any(map(is_product, core.args))

        return next((row for row in self.rows if is_product(row.body)), None)

    @cached_property
    def deciding_cores(self) -> list[c.Core]:
        """All that `problems` evaluates."""
        rules = [core for rule in self.rows + self.conditions for core in rule.cores]
        bounds = [core for bound in self.bounds for core in (bound.lower, bound.upper)]
        rewards = [self.reward, self.terminal] if self.terminal else [self.reward]
        return [*rules, *bounds, *rewards, *self.risk.arguments]

    def walk(self) -> Iterator[c.Core]:
        """Every expression of its formulas and laws."""
        bodies = [definition.body for definition in self.definitions.values() if definition.body]
        laws = [core for draw in self.draws for core in law_cores(draw.law)]
        return c.walk([*self.deciding_cores, *bodies, *laws])

    def numbers(self) -> Iterator[Floats]:
        """Those that they are made of, apart from the tolerances of tests for faults."""
        tests = set(c.walk(core.args[1] for core in self.walk() if isinstance(core, c.Require)))
        for core in (core for core in self.walk() if not (isinstance(core, c.Const) and core in tests)):
            if isinstance(core, c.Const) and not core.symbolic:
                yield np.array(core.value)
            elif isinstance(core, c.Read) and isinstance(core.source, np.ndarray) and not core.symbolic:
                yield core.source

    @cached_property
    def deciding_reads(self) -> frozenset[c.Reference]:
        return c.references(self.deciding_cores)

    @cached_property
    def arriving_reads(self) -> frozenset[c.Reference]:
        return c.references([self.discount] if self.discount else []).union(
            *(draw.reads for draw in self.draws)
        )

    @cached_property
    def starts(self) -> dict[str, int]:
        """Where each choice starts in a combination, and each variable among the columns."""
        return self.layout.choices.start_of | self.layout.columns.start_of

    @cached_property
    def width(self) -> int:
        """Roughly the numbers per node in the largest array that evaluating it makes."""
        combinations = self.layout.listing.held_count()
        bodies = [definition.body for definition in self.definitions.values() if definition.body]
        laws = [core for draw in self.draws for core in law_cores(draw.law)]
        return max(
            combinations * (len(self.layout.rows) + len(self.layout.conditions) + 1),
            len(self.layout.columns),
            _widest(self.deciding_cores + bodies + laws, combinations),
            *(len(draw.index.domain.entries) for draw in self.draws),
        )

    @cached_property
    def derived_width(self) -> int:
        """The same for the lets that are made with a node, and so for all children of a parent at once."""
        return _widest([definition.body for definition in self.derived if definition.body], 1)


def _widest(cores: list[c.Core], combinations: int) -> int:
    never_made = {core.args[0] for core in c.walk(cores) if c.is_contraction(core)}
    made = (core for core in c.walk(cores) if core.flags & (c.NODE | c.CHOICE) and core not in never_made)
    return max([1, *(c.extent(core, combinations) for core in made)])
