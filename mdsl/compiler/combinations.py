"""The listing of a node's combinations, and the conditions that can shorten it.

A table that would be past the limits is listed under the conditions that compare sums of entries of choices.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from mdsl.core import expressions as c
from mdsl.core.phase import ConstraintFamily, Definition
from mdsl.evaluation.formulas.evaluate import Env, numbers
from mdsl.evaluation.formulas.store import entries_of, scattered
from mdsl.ir.arrays import Floats, product_of, starts_of
from mdsl.ir.nodes.combinations import Combinations
from mdsl.limits import Limits

_SIDES = {"nearly <=": (1,), "nearly >=": (-1,), "nearly ==": (1, -1)}
_ROOM = 1e-8  # of the terms: more than a condition forgives
_MOST_PROBED = 10_000_000  # options times entries


def listing_of(
    choices: Sequence[Definition],
    options: Sequence[list[Floats]],
    conditions: Sequence[ConstraintFamily],
    limits: Limits,
) -> Combinations:
    """Without a table. `options` has, for each choice, the options of each of its entries."""
    entries = tuple(codes for own in options for codes in own)
    sizes = np.array([len(codes) for codes in entries], np.int64)
    count = product_of(sizes)
    too_many = count > limits.combinations or count * len(entries) > limits.entries
    if too_many and sizes.sum() * len(sizes) <= _MOST_PROBED:
        sums = list(_sums(choices, entries, conditions, limits))
        if sums:
            return Combinations(entries, None, np.concatenate(sums))
    return Combinations(entries, None)


@dataclass(frozen=True)
class _Probes:
    """Some combinations, as the evaluator reads them."""

    values: dict[str, Floats]
    stage: int = 1

    def get(self, slot: c.Slot) -> Floats:
        return self.values[slot[0]]


def _sums(
    choices: Sequence[Definition],
    entries: Sequence[Floats],
    conditions: Sequence[ConstraintFamily],
    limits: Limits,
) -> Iterator[Floats]:
    """As in `Combinations`. They are read off the first combination, with one entry changed at a time."""
    starts = starts_of(np.array([len(codes) for codes in entries]))
    table = np.repeat([[codes[0]] for codes in entries], 1 + starts[-1], axis=1)
    for row, codes, start in zip(table, entries, starts, strict=False):
        row[1 + start : 1 + start + len(codes)] = codes
    parts = np.split(table, np.cumsum([len(each.index.domain.entries) for each in choices])[:-1])
    values = {
        own.name: scattered(part[:, :, None], own.index.domain)
        for own, part in zip(choices, parts, strict=True)
    }
    for rule in conditions:
        env = Env(_Probes(values), limits).over(rule.index.loops)
        for test in _comparisons(rule.body):
            if not all(
                read.name in values and read == c.Reference(read.name, 0) for read in c.references([test])
            ):
                continue
            if any(isinstance(core, c.StageNumber) for core in c.walk([test])) or not all(
                map(_is_sum, test.args)
            ):
                continue
            left, right = (entries_of(numbers(side, env), rule.index.domain)[:, :, 0] for side in test.args)
            excess = np.broadcast_to(left - right, (len(left), table.shape[1]))
            excess = excess[np.isfinite(excess).all(axis=1) & np.isfinite(left + right).all(axis=1)]
            sums = np.hstack([excess[:, :1], excess[:, 1:] - excess[:, :1]])
            size = len(entries) * np.nanmax(
                np.abs(left) + np.abs(right), initial=1e-4, where=np.isfinite(left + right)
            )
            for sign in _SIDES[test.function]:
                yield sign * sums - _ROOM * size * (np.arange(table.shape[1]) == 0)


def _comparisons(core: c.Core) -> Iterator[c.Apply]:
    """Those that must all hold."""
    if isinstance(core, c.Logic) and core.operator == "and":
        for arg in core.args:
            yield from _comparisons(arg)
    elif isinstance(core, c.Apply) and core.function in _SIDES:
        yield core


def _is_sum(core: c.Core) -> bool:
    """Whether it adds up terms that each read at most one entry of one choice."""
    reading = [arg for arg in core.args if arg.flags & c.CHOICE]
    if isinstance(core, c.Add):
        return all(map(_is_sum, core.args))
    if isinstance(core, c.Multiply) and len(reading) == 1 and not core.divides[core.args.index(reading[0])]:
        return _is_sum(reading[0])
    if isinstance(core, c.Reduce) and core.operator == "sum" and reading == [core.args[0]]:
        return _is_sum(reading[0])
    if isinstance(core, c.Reduce) and core.operator == "sum":  # a filter counts as a part of the term
        fixed_loops = not any(clause.loop and clause.core.flags for clause in core.clauses)
        return fixed_loops and _reads_one_entry(core.args)
    return _reads_one_entry([core])


def _reads_one_entry(cores: Sequence[c.Core]) -> bool:
    parts = [core for core in c.walk(cores) if core.flags & c.CHOICE]
    reads = {
        (core.source, core.args)
        for core in parts
        if isinstance(core, c.Read) and isinstance(core.source, c.Reference)
    }
    by_choice = any(arg.flags & c.CHOICE for _, args in reads for arg in args)
    return len(reads) <= 1 and not by_choice and not any(isinstance(core, c.Comprehension) for core in parts)
