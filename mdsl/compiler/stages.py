"""The statements that apply at a stage, lowered to a `Phase`."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import overload

import numpy as np

from mdsl.compiler import kinds, sets
from mdsl.compiler.constants import Faults
from mdsl.compiler.constraints import Rule, rules_of
from mdsl.compiler.resolve import StageNames
from mdsl.compiler.scope import Scope, Use
from mdsl.core import expressions as c
from mdsl.core.phase import Bounds, Definition, Phase
from mdsl.data.sets import Domain
from mdsl.errors import Span, fault
from mdsl.evaluation.axes import product_of
from mdsl.ir.arrays import Floats
from mdsl.ir.members import Member
from mdsl.ir.node import Group, Layout, Names
from mdsl.syntax import ast as s


@dataclass(frozen=True)
class Keys(Sequence[Member]):
    """The index of each entry, decoded only when somebody asks."""

    domain: Domain

    def __len__(self) -> int:
        return len(self.domain.entries)

    @overload
    def __getitem__(self, entry: int) -> Member: ...
    @overload
    def __getitem__(self, entry: slice) -> Sequence[Member]: ...
    def __getitem__(self, entry: int | slice) -> Member | Sequence[Member]:
        if isinstance(entry, slice):
            return [self[k] for k in range(len(self))[entry]]
        return self.domain.key(int(self.domain.entries[entry]))


def group_of(name: str, span: Span, domain: Domain) -> Group:
    return Group(name, span, Keys(domain) if domain.sets else None)


def _names(items: Sequence[Definition]) -> Names:
    return Names(tuple(group_of(d.name, d.declaration.span, d.index.domain) for d in items))


def _rule_names(rules: Sequence[Rule]) -> Names:
    return Names(tuple(group_of(rule.name, rule.statement.span, rule.index.domain) for rule in rules))


def lower_stage(names: StageNames, statements: Sequence[s.Statement], faults: Faults, anchor: Span) -> Phase:
    """A phase with whatever lowers; the rest is in `faults`."""
    elaborator = names.timeline.elaborator
    rules: list[Rule] = []
    bounds: list[Bounds] = []
    terms: dict[type, list[c.Core]] = {s.Reward: [], s.Terminal: [], s.Discount: []}
    risk = None
    for statement in statements:
        with faults.collecting(statement.span):
            if isinstance(statement, s.Constraint):
                rules += rules_of(elaborator, statement, names.scope())
            elif isinstance(statement, s.Var):
                bounds.append(_bounds(names, statement))
            elif isinstance(statement, s.Declaration):
                names.definition(statement.name)
            elif isinstance(statement, s.Reward | s.Terminal):
                terms[type(statement)].append(kinds.number(elaborator.value(statement.value, names.scope())))
            elif isinstance(statement, s.Discount):
                terms[s.Discount].append(_discount(names, statement))
            elif isinstance(statement, s.Risk):
                if risk is not None:
                    raise fault(
                        "a node has one `risk`, and this is a second",
                        statement.span,
                        "put them in different stages",
                    )
                risk = _risk(names, statement)

    declared = [names.definitions[word] for word in names.active if word in names.definitions]
    choices = [d for d in declared if isinstance(d.declaration, s.Choice)]
    draws = [d for d in declared if isinstance(d.declaration, s.Random)]
    derived = [d for d in names.definitions.values() if d.body is not None and not d.awaits_decision]
    rows, conditions = [r for r in rules if r.is_row], [r for r in rules if not r.is_row]
    combinations = np.zeros((1, 0))
    with faults.collecting(anchor):
        combinations = _combinations(names, choices)
    variables = [bound.variable for bound in bounds]
    kind = np.array([getattr(v.declaration, "kind", "") for v in variables], np.str_)
    counts = np.array([len(v.index.domain.entries) for v in variables], np.int64)
    layout = Layout(
        columns=_names(variables),
        integer=np.repeat(kind != "continuous", counts),
        binary=np.repeat(kind == "binary", counts),
        rows=_rule_names(rows),
        conditions=_rule_names(conditions),
        choices=_names(choices),
        combinations=combinations,
        draws=_names(draws),
        derived=_names(derived),
        reward_spans=tuple(core.span for core in terms[s.Reward] + terms[s.Terminal]),
    )
    discounts = terms[s.Discount]
    phase = Phase(
        layout=layout,
        definitions=names.definitions,
        choices=choices,
        draws=draws,
        derived=derived,
        bounds=bounds,
        rows=rows,
        conditions=conditions,
        reward=_total(terms[s.Reward]) or c.constant(anchor, 0),
        terminal=_total(terms[s.Terminal]),
        discount=kinds.product(discounts[0].span, discounts) if discounts else None,
        risk=risk,
    )
    with faults.collecting(anchor):
        bodies = [d.body for d in names.definitions.values() if d.body]
        elaborator.names.require_room(phase.deciding_cores + bodies, len(combinations))
    return phase


def _total(terms: Sequence[c.Core]) -> c.Core | None:
    return c.Add(terms[0].span, tuple(terms), (1,) * len(terms)) if terms else None


def _bounds(names: StageNames, statement: s.Var) -> Bounds:
    variable, span = names.definition(statement.name), statement.span
    scope = names.scope(Use(f"the bound of `{statement.name}`"))

    def side(expr: s.Expr | None, widest: float, tighter: str) -> c.Core:
        if expr is None:
            return c.constant(span, widest)
        given = kinds.number(names.timeline.elaborator.fit(expr, variable.index, scope))
        return (
            given if math.isinf(widest) else c.Apply(given.span, (given, c.constant(span, widest)), tighter)
        )

    lowest, highest = (0, 1) if statement.kind == "binary" else (-math.inf, math.inf)
    return Bounds(variable, side(statement.lower, lowest, "max"), side(statement.upper, highest, "min"))


def _positive(core: c.Core, high: float, message: str) -> c.Core:
    return c.require(core, lambda value: c.between(value, np.finfo(np.float64).tiny, high), message)


def _discount(names: StageNames, statement: s.Discount) -> c.Core:
    scope = names.scope(Use("the discount", before_choices=True))
    factor = kinds.number(names.timeline.elaborator.value(statement.value, scope))
    return _positive(
        factor, np.finfo(np.float64).max, "the discount must be positive and finite, but it is {}"
    )


def _risk(names: StageNames, statement: s.Risk) -> tuple[c.Core, c.Core]:
    measure = statement.measure
    if not isinstance(measure, s.Call) or measure.function.name != "cvar" or len(measure.arguments) != 2:
        raise fault("this is not a risk measure", measure.span, "write risk cvar(tail, weight)")
    scope = names.scope(Use("the risk measure"))
    tail, weight = (kinds.number(names.timeline.elaborator.value(a, scope)) for a in measure.arguments)
    return (
        _positive(tail, 1, "the tail of `cvar` is a share above 0 and at most 1, but it is {}"),
        c.require(
            weight, lambda w: c.between(w, 0, 1), "the weight of `cvar` is between 0 and 1, but it is {}"
        ),
    )


def _combinations(names: StageNames, choices: Sequence[Definition]) -> Floats:
    """All combinations, with the first choice changing slowest. Sampling depends on this order."""
    limits, count = names.timeline.elaborator.names.limits, 1
    options: list[Floats] = []
    for choice in choices:
        own = _options(names, choice)
        count *= product_of(np.array([len(codes) for codes in own], np.int64))
        cause = f"with `{choice.name}`, the choices of a node have {{}} combinations"
        limits.require("combinations", count, cause, choice.declaration.span)
        options += own
        limits.require(
            "entries",
            count * len(options),
            "the table of combinations has {} entries",
            choice.declaration.span,
        )
    table, stride = np.empty((len(options), count)), count
    for row, codes in zip(table, options, strict=True):
        stride //= len(codes)
        row.reshape(-1, len(codes), stride)[:] = codes[:, None]
    return table.T


def _options(names: StageNames, choice: Definition) -> list[Floats]:
    """The options of each entry of a choice."""
    statement, elaborator, index = choice.declaration, names.timeline.elaborator, choice.index
    assert isinstance(statement, s.Choice)
    assert choice.members is not None
    source = sets.set_of(elaborator, statement.options, Scope(loops=index.variables))
    found = [choice.members.codes] * len(index.domain.entries)
    if not isinstance(source, c.FixedSet):
        option = c.loop_over(c.fixed(source.span, choice.members))
        offered = elaborator.names.table(c.Contains(source.span, (option, source)), (*index.loops, option))
        offered = offered.reshape(math.prod(index.domain.shape), len(choice.members))[index.domain.entries]
        found = [choice.members.codes[row == 1] for row in offered]
    if not all(map(len, found)):
        raise fault(f"`{statement.name}` has no options to choose from", statement.options.span)
    return found
