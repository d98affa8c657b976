"""The statements that apply at one stage, compiled to a `Phase`."""

from __future__ import annotations

import math
import sys
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mdsl.compiler.across import Pending, across
from mdsl.compiler.combinations import listing_of
from mdsl.compiler.constants import Faults
from mdsl.compiler.constraints import rules_of
from mdsl.compiler.elaborate import kinds
from mdsl.compiler.elaborate.index_sets import set_of
from mdsl.compiler.elaborate.scope import Scope, Use
from mdsl.compiler.hidden import require_seen
from mdsl.compiler.resolve import StageNames
from mdsl.compiler.revealed import forcing_rows
from mdsl.compiler.total_risk import carry_threshold, placed
from mdsl.core import expressions as c
from mdsl.core.phase import Bounds, ConstraintFamily, Definition, Phase, StatedRisk
from mdsl.errors import Span, TooLarge, fault, warning
from mdsl.evaluation.formulas.evaluate import numbers
from mdsl.ir.arrays import Floats
from mdsl.ir.members import show
from mdsl.ir.nodes.combinations import Combinations
from mdsl.ir.nodes.problems import Layout, Names, TotalRisk
from mdsl.ir.risk_measures import MEASURES, CVaR
from mdsl.syntax import ast as s


def names_of(items: Sequence[Definition | ConstraintFamily]) -> Names:
    return Names(tuple(item.index.group(item.name, item.span) for item in items))


def compile_phase(
    names: StageNames, statements: Sequence[s.Statement], faults: Faults, horizon: Span
) -> Phase:
    """A phase with whatever compiles; the rest is in `faults`."""
    elaborator, helpers = names.timeline.elaborator, names.helpers
    pending: list[Pending] = []
    rules: list[ConstraintFamily] = []
    bounds: list[Bounds] = []
    terms: dict[type, list[c.Core]] = {s.Reward: [], s.Terminal: [], s.Discount: []}
    risk, of_total = None, None
    for statement in statements:
        with faults.collecting(statement.span):
            if isinstance(statement, s.Constraint) and statement.is_across:
                pending += across(names, statement)
            elif isinstance(statement, s.Constraint):
                own = rules_of(elaborator, statement, names.scope())
                rules += [replace(rule, body=helpers.linear(rule.body, rule.index)) for rule in own]
            elif isinstance(statement, s.Reveal):
                rules += forcing_rows(names, statement)
            elif isinstance(statement, s.Var):
                bounds.append(_bounds(names, statement))
            elif isinstance(statement, s.Declaration):
                names.definition(statement.name)
            elif isinstance(statement, s.Reward | s.Terminal):
                term = kinds.number(elaborator.value(statement.value, names.scope()))
                terms[type(statement)].append(helpers.linear(term))
            elif isinstance(statement, s.Discount):
                terms[s.Discount].append(_discount(names, statement))
            elif isinstance(statement, s.RiskStatement) and statement.of_total:
                of_total = _total_risk(names, statement)
            elif isinstance(statement, s.RiskStatement):
                if risk is not None:
                    raise fault(
                        "a node has one `risk`, and this is a second",
                        statement.span,
                        "put them in different stages",
                    )
                risk = _risk(names, statement, names.scope(Use("the risk measure")))

    reward, discounts = _total(terms[s.Reward]) or c.constant(horizon, 0), terms[s.Discount]
    discount = kinds.product(discounts[0].span, discounts) if discounts else None
    with faults.collecting(horizon):
        if of_total and of_total.is_averse:
            premium = carry_threshold(names, of_total, reward, _total(terms[s.Terminal]), discount)
            terms[s.Terminal] += [premium] if premium else []
    declared = [names.definitions[word] for word in names.active if word in names.definitions]
    choices = [d for d in declared if d.kind == "choice"]
    draws = [d for d in declared if d.kind == "random"]
    derived = [d for d in names.definitions.values() if d.body is not None and not d.awaits_decision]
    rows, conditions = [r for r in rules if r.is_row] + helpers.rows, [r for r in rules if not r.is_row]
    listing = Combinations()
    with faults.collecting(horizon):
        options = [_options(names, choice) for choice in choices]
        listing = listing_of(choices, options, conditions, elaborator.names.limits)
    bounds += map(Bounds.free, helpers.variables)
    variables = [bound.variable for bound in bounds]
    kind = np.array([getattr(names.active.get(v.name), "kind", "continuous") for v in variables], np.str_)
    columns, row_names = names_of(variables), names_of(rows)
    counts = np.array([len(v.index.domain.entries) for v in variables], np.int64)
    layout = Layout(
        columns=columns,
        integer=np.repeat(kind != "continuous", counts),
        binary=np.repeat(kind == "binary", counts),
        rows=row_names,
        conditions=names_of(conditions),
        choices=names_of(choices),
        listing=listing,
        draws=names_of(draws),
        derived=names_of(derived),
        reward_spans=tuple(core.span for core in terms[s.Reward] + terms[s.Terminal]),
        helpers=helpers.layout(columns, row_names),
        across=tuple(each.placed(columns) for each in pending),
        total_risk=of_total and placed(of_total, columns),
    )
    phase = Phase(
        layout=layout,
        definitions=names.definitions,
        choices=choices,
        draws=draws,
        derived=derived,
        bounds=bounds,
        rows=rows,
        conditions=conditions,
        reward=reward,
        terminal=_total(terms[s.Terminal]),
        discount=discount,
        risk=risk or StatedRisk(),
    )
    with faults.collecting(horizon):
        return _with_table(phase, names)
    return phase.with_listing(Combinations())


def _with_table(phase: Phase, names: StageNames) -> Phase:
    """A node that is too large with all its combinations is left without their table."""
    known, listing = names.timeline.elaborator.names, phase.layout.listing
    cores = phase.deciding_cores + [d.body for d in names.definitions.values() if d.body]
    choices = [(group.name, group.span, len(group)) for group in phase.layout.choices.groups]
    try:
        held = listing if listing.is_held else listing.held(choices, known.limits)
        known.require_room(cores, held.count)
    except TooLarge as refusal:
        if not listing.options:
            raise
        known.require_room(cores)
        return phase.with_listing(replace(listing, refusal=refusal.errors[0]))
    return phase.with_listing(held)


def _total(terms: Sequence[c.Core]) -> c.Core | None:
    return c.Add(terms[0].span, tuple(terms), (1,) * len(terms)) if terms else None


def _bounds(names: StageNames, statement: s.Var) -> Bounds:
    variable, span = names.definition(statement.name), statement.span
    scope = names.scope(Use(f"the bound of `{statement.name}`"))

    def side(expr: s.Expr | None, widest: float, tighter: str) -> c.Core:
        if expr is None:
            return c.constant(span, widest)
        given = kinds.number(names.timeline.elaborator.fit(expr, variable.index, scope))
        require_seen(f"the bound of `{statement.name}`", [given], c.SECRET)
        return (
            given if math.isinf(widest) else c.Apply(given.span, (given, c.constant(span, widest)), tighter)
        )

    lowest, highest = (0, 1) if statement.kind == "binary" else (-math.inf, math.inf)
    return Bounds(variable, side(statement.lower, lowest, "max"), side(statement.upper, highest, "min"))


def _discount(names: StageNames, statement: s.Discount) -> c.Core:
    scope = names.scope(Use("the discount", before_choices=True))
    factor = kinds.number(names.timeline.elaborator.value(statement.value, scope))
    require_seen("the discount", [factor])
    known = names.timeline.elaborator.names
    if factor.closed and 0 < (value := numbers(factor, known.env).item()) < 0.5:
        message = (
            f"each stage counts only {show(value)} times the one before: `discount` is a factor, not a rate"
        )
        hint = f"for {100 * value:.6g}% a stage, write `discount 1 / {1 + value:.6g}`"
        known.warnings[statement.span] = warning(message, statement.value.span, hint)
    message = "the discount must be positive and finite, but it is {}"
    return c.require_between(factor, sys.float_info.min, sys.float_info.max, message)


def _total_risk(names: StageNames, statement: s.RiskStatement) -> TotalRisk:
    known, stated = names.timeline.elaborator.names, _risk(names, statement, Scope())
    if stated.measure is not CVaR:
        hint = "leave it out: `worst`, and `entropic` with no discount, already weigh the total"
        raise fault("only `cvar` takes `of total`", statement.measure.span, hint)
    tail, weight = (known.tabulate(each).item() for each in stated.arguments)
    if weight == 1 and tail < 1:
        message = "with the weight 1, only the tail counts, so the policy may waste money on other paths"
        known.warnings[statement.span] = warning(
            message, stated.arguments[1].span, "use a weight such as 0.99"
        )
    return TotalRisk(statement.span, tail, weight, names.timeline.maximize)


def _risk(names: StageNames, statement: s.RiskStatement, scope: Scope) -> StatedRisk:
    written = statement.measure
    word, given = (written.function, written.arguments) if isinstance(written, s.Call) else (written, ())
    name = word.name if isinstance(word, s.Name) else ""
    if (measure := MEASURES.get(name)) is None or len(given) != len(measure.PARAMETERS):
        forms = (
            f"{word}({', '.join(each.name for each in own.PARAMETERS)})" for word, own in MEASURES.items()
        )
        hint = "write " + " or ".join(f"risk {form.removesuffix('()')}" for form in forms)
        raise fault("this is not a risk measure", written.span, hint)
    values = [kinds.number(names.timeline.elaborator.value(each, scope)) for each in given]
    require_seen("the risk measure", values)
    arguments = tuple(
        c.require_between(
            value, own.low, own.high, f"the {own.name} of `{name}` is {own.in_words}, but it is {{}}"
        )
        for value, own in zip(values, measure.PARAMETERS, strict=True)
    )
    return StatedRisk(measure, arguments, arguments[0].span if arguments else written.span)


def _options(names: StageNames, choice: Definition) -> list[Floats]:
    """The options of each entry of a choice."""
    statement, elaborator, index = names.active[choice.name], names.timeline.elaborator, choice.index
    assert isinstance(statement, s.Choice)
    assert choice.members is not None
    source = set_of(elaborator, statement.options, Scope(loops=index.variables))
    found = [choice.members.codes] * len(index.domain.entries)
    if not isinstance(source, c.FixedSet):
        option = c.loop_over(c.fixed(source.span, choice.members))
        offered = elaborator.names.tabulate(c.Contains(source.span, (option, source)), (*index.loops, option))
        offered = offered.reshape(math.prod(index.domain.shape), len(choice.members))[index.domain.entries]
        found = [choice.members.codes[row == 1] for row in offered]
    if not all(map(len, found)):
        raise fault(f"`{statement.name}` has no options to choose from", statement.options.span)
    return found
