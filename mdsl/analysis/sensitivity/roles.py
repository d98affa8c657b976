"""The params that count or name something, and measure nothing: a tenth more of them has no meaning."""

from __future__ import annotations

from collections.abc import Iterator

from mdsl.compiler.elaborate.scope import parts_of, words_in
from mdsl.compiler.outline import Outline
from mdsl.syntax import ast as s

_SETTINGS = {s.Stages: "sets the number of stages", s.Samples: "sets the samples", s.Seed: "sets the seed"}


def counting_roles(outline: Outline) -> dict[str, str]:
    """For each name that stands where a whole number must, what it does there."""
    roles: dict[str, str] = {}
    for statement in sorted(outline.statements, key=lambda each: type(each) not in _SETTINGS):
        for place, role in _places(statement):
            roles = dict.fromkeys(words_in(place), role) | roles
    for param in reversed(outline.all(s.Param)):  # so do the params that it is worked out from
        if param.name in roles and not param.index:
            roles = dict.fromkeys(words_in(param.value), roles[param.name]) | roles
    return roles


def _places(statement: s.Statement) -> Iterator[tuple[object, str]]:
    if type(statement) in _SETTINGS:
        yield statement, _SETTINGS[type(statement)]
    elif isinstance(statement, s.StageBlock):
        yield statement.stages, "names a stage"
        return
    if isinstance(statement, s.Declaration):
        sized = statement if isinstance(statement, s.Set) else statement.index
        ranges = tuple(part for part in parts_of(sized) if isinstance(part, s.Range))
        yield ranges, f"sets the size of `{statement.name}`"
    if isinstance(statement, s.Choice):
        yield statement.initial, "names an option"
    for part in parts_of(statement):
        if isinstance(part, s.Index):
            yield part.indices, "is an index"
        elif isinstance(part, s.Call) and part.function.name == "prev":
            yield part.arguments[1:], "counts stages back"
        elif isinstance(part, s.Product):
            divisors = zip(part.operators, part.operands[1:], strict=True)
            yield tuple(operand for operator, operand in divisors if operator == "%"), "stands after `%`"
        elif isinstance(part, s.RelationChain):
            names = tuple(operand for operand in part.operands if isinstance(operand, s.Name))
            if any(name.name == "stage" for name in names):
                yield part, "names a stage"
            elif {"==", "!="} & set(part.operators) and not isinstance(statement, s.Constraint):
                yield names, "is tested for equality"
