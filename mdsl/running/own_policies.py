"""A policy of one's own: a `policy` block, or a Python function. Each says what it fixes at a stage."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from mdsl.compiler.elaborate.index_sets import axes_of, extended
from mdsl.compiler.elaborate.kinds import scalar
from mdsl.compiler.elaborate.shapes import Array, conformed
from mdsl.compiler.plain import PlainModel, is_decision
from mdsl.core.indexing import Indexing
from mdsl.errors import did_you_mean, fault
from mdsl.ir.arrays import Floats
from mdsl.ir.members import Member
from mdsl.ir.nodes.fixing import entries_given, tight
from mdsl.running.ledger import Ledger
from mdsl.syntax.ast import PolicyBlock
from mdsl.syntax.parser import parse_expression

# [choice then column, path] at the stage at hand: NaN where it is left open, and infinite where undefined.
Fixes: TypeAlias = Callable[[Ledger], Floats]
Function: TypeAlias = Callable[[Any], Mapping[str, object]]


def of_block(block: PolicyBlock, ledger: Ledger) -> Floats:
    fixed = ledger.open_decisions()
    for line in ledger.plain.lines(block, ledger.stage):
        values = ledger.evaluated(line.body, line.index)
        fixed[ledger.start(line.name) + line.entries] = np.where(np.isnan(values), np.inf, values)
        ledger.enter(fixed)
    return fixed


def leaves_open(plain: PlainModel, block: PolicyBlock, names: set[str]) -> bool:
    """Whether it leaves an entry of any of these decisions unset."""
    for phase, stage in {phase: stage for stage, phase in enumerate(plain.model.phases, 1)}.items():
        entries = (len(own.index.domain.entries) for name, own in phase.definitions.items() if name in names)
        if sum(entries) > sum(len(line.entries) for line in plain.lines(block, stage) if line.name in names):
            return True
    return False


class _Expressions:
    """Each is worked out for all paths at once, when the first of them asks."""

    def __init__(self, ledger: Ledger) -> None:
        self._ledger, self._known = ledger, dict[str, list[Any]]()

    def __getitem__(self, text: str) -> list[Any]:
        if text not in self._known:
            ledger, plain = self._ledger, self._ledger.plain
            value = plain.value(parse_expression(str(text), "<policy>", plain.model.limits), ledger.stage)
            index = Indexing.over(())
            index = extended(plain.names, index, value) if isinstance(value, Array) else index
            plain.require_known(core := scalar(conformed(value, axes_of(index))), ledger.stage, set())
            if np.isnan(codes := ledger.evaluated(core, index)).any():
                raise fault(f"`{text}` has no value at {plain.model.calendar.told(ledger.stage)}")
            rows: list[Any] = [list(map(plain.names.symbols.decode, own)) for own in codes.T.tolist()]
            keys = (
                [key[0] if len(key) == 1 else key for key in map(index.domain.key, index.domain.entries)]
                if index.loops
                else None
            )
            self._known[text] = [
                own[0] if keys is None else dict(zip(keys, own, strict=True)) for own in rows
            ]
        return self._known[text]


@dataclass(frozen=True, slots=True)
class _Seen:
    """What a function is given: `seen["prev(stock)"]` is that expression on one path."""

    _expressions: _Expressions
    _path: int

    def __getitem__(self, text: str) -> Member | dict[Member, Member]:
        return self._expressions[text][self._path]  # type: ignore[no-any-return]


def of_function(name: str, function: Function, ledger: Ledger) -> Floats:
    fixed, expressions, plain = ledger.open_decisions(), _Expressions(ledger), ledger.plain
    groups = {
        own.name: own.index.group(own.name, own.span)
        for own in ledger.definitions(ledger.stage)
        if is_decision(own)
    }
    rows = {
        tight(group.label(entry)): ledger.start(group.name) + entry
        for group in groups.values()
        for entry in range(len(group))
    }
    for path in range(fixed.shape[1]):
        if not isinstance(answer := function(_Seen(expressions, path)), Mapping):
            raise fault(f"the policy `{name}` must return a dict of decisions, not {type(answer).__name__}")
        for key, given in answer.items():
            is_whole = key in groups and groups[key].keys is not None
            for label, value in entries_given(groups[key], given) if is_whole else [(key, given)]:
                if (row := rows.get(label) or rows.get(tight(str(label)))) is not None:
                    fixed[row, path] = _code(plain, name, label, value)
                elif (stem := str(label).partition("[")[0]) in groups or stem not in plain.decisions:
                    message = f"the policy `{name}` sets `{label}`, which is no choice or variable"
                    raise fault(message, hint=did_you_mean(str(label), list(rows)[:10_000]))
    return fixed


def _code(plain: PlainModel, name: str, label: str, value: Any) -> float:
    if isinstance(value, str | tuple):
        if plain.names.symbols.knows(value):
            return float(plain.names.symbols.encode([value])[0])
    else:
        with suppress(TypeError, ValueError):
            return math.inf if math.isnan(number := float(value)) else number
    raise fault(f"the policy `{name}` sets `{label}` to {value!r}, which is no number or label of the model")
