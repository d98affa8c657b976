"""`with probability` and `on average`: constraints that bind all the nodes of a stage together.

Each row gets a helper variable, its *margin*: by how much it holds at the node. So the node's own problem
stays an ordinary one, and what is asked of the margins is left to the method and the check.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mdsl.compiler.constraints import body_of, parts_of
from mdsl.compiler.elaborate import kinds
from mdsl.compiler.elaborate.scope import Scope, words_in
from mdsl.compiler.resolve import StageNames
from mdsl.core import expressions as c
from mdsl.core.indexing import Indexing
from mdsl.core.phase import Definition
from mdsl.errors import fault
from mdsl.evaluation.formulas.store import entries_of
from mdsl.ir.arrays import Floats, Ints
from mdsl.ir.nodes.problems import Across, Group, Names
from mdsl.syntax import ast as s

_MIRRORED = {"<=": ">=", ">=": "<=", "==": "=="}
_DECIDED = c.VARIABLE | c.CHOICE


@dataclass(frozen=True)
class Pending:
    """An `Across` whose columns have no numbers yet."""

    group: Group
    relation: str
    margins: list[Definition]
    probability: Floats | None = None
    left: Definition | None = None

    def placed(self, columns: Names) -> Across:
        def numbers(variable: Definition) -> Ints:
            return columns.start_of[variable.name] + np.arange(len(self.group))

        margins = np.array(list(map(numbers, self.margins)))
        return Across(
            self.group, self.relation, margins, self.probability, numbers(self.left) if self.left else None
        )


def across(names: StageNames, statement: s.Constraint) -> list[Pending]:
    index, tests, body = body_of(names.timeline.elaborator, statement, names.scope())
    name, span, helpers = statement.name, statement.span, names.helpers

    def helper(text: str, sense: int, value: c.Core, guards: list[c.Core]) -> Definition:
        if guards:
            value = c.branch(span, c.Logic(span, tuple(guards), "and"), value, c.constant(span, 0))
        return helpers.add(f"{text} of {name}", span, index, sense, helpers.linear(value, index))

    if statement.probability is not None:
        margins = [helper("margin", -1, margin, tests) for margin in _margins(body)]
        return [Pending(index.group(name, span), ">=", margins, _probability(names, statement, index))]
    found: list[Pending] = []
    for left, relation, right, guards in _comparisons(body, tests):
        if right.flags & _DECIDED > left.flags & _DECIDED:
            left, relation, right = right, _MIRRORED[relation], left
        signs = {"<=": [-1], ">=": [1], "==": [1, -1]}[relation]
        margins = [helper("margin", -1, c.Add(body.span, (left, right), (k, -k)), guards) for k in signs]
        group = index.group(name + f".{len(found) + 1}" * bool(found), span)
        found.append(Pending(group, relation, margins, left=helper("left side", 0, left, guards)))
    return found


def _margins(body: c.Core) -> Iterator[c.Core]:
    """Expressions that are all at least 0 exactly where the constraint holds."""
    for value, lower, upper in parts_of(body):
        span = value.span
        if lower is None and upper is None:
            yield c.branch(span, value, c.constant(span, 0), c.constant(span, -1))
        yield from (c.Add(span, (value, side), (k, -k)) for k, side in ((1, lower), (-1, upper)) if side)


def _comparisons(core: c.Core, guards: list[c.Core]) -> Iterator[tuple[c.Core, str, c.Core, list[c.Core]]]:
    """The rows of a constraint on average, with or without variables, each with the tests that select it."""
    span = core.span
    if isinstance(core, c.Logic) and core.operator == "and":
        yield from (row for arg in core.args for row in _comparisons(arg, guards))
    elif isinstance(core, c.Logic) and sum(bool(arg.flags & c.VARIABLE) for arg in core.args) < 2:
        row = next((arg for arg in core.args if arg.flags & c.VARIABLE), core.args[-1])
        unless = [c.Apply(arg.span, (arg,), "not") for arg in core.args if arg is not row]
        yield from _comparisons(row, [*guards, *unless])
    elif isinstance(core, c.Branch):
        test, then, otherwise = core.args
        yield from _comparisons(then, [*guards, test])
        yield from _comparisons(otherwise, [*guards, c.Apply(span, (test,), "not")])
    elif isinstance(core, c.Apply) and core.function in _MIRRORED and not any(a.symbolic for a in core.args):
        yield core.args[0], core.function, core.args[1], guards
    else:
        hint = "for how often a condition holds, write `with probability 0.9` in place of `on average`"
        raise fault("a constraint `on average` compares two numbers by `<=`, `>=` or `==`", span, hint)


def _probability(names: StageNames, statement: s.Constraint, index: Indexing) -> Floats:
    """[entry] It is a constant, but may read `stage`."""
    given, elaborator = statement.probability, names.timeline.elaborator
    assert given is not None
    scope = Scope()
    if "stage" in words_in(given):
        scope = scope.binding({"stage": names.stage_number(given.span)})
    message = "a probability is between 0 and 1, but this is {}"
    core = c.require_between(kinds.number(elaborator.fit(given, index, scope)), 0, 1, message)
    return entries_of(elaborator.names.tabulate(core, index.loops, index.domain), index.domain)[:, 0, 0]
