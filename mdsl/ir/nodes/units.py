"""Node problems restated in units that suit absolute tolerances.

A declared variable or row has one unit at all its nodes, and money has one in the whole tree. They are
powers of two, so restating is exact, and `balance` finds the same numbers whatever units the user chose.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from mdsl.errors import Span
from mdsl.ir.arrays import Bools, Floats, Ints, rows_of
from mdsl.ir.balance import FIXED, Balance
from mdsl.ir.nodes.problems import Entries, Layout, Names, Problems, matters
from mdsl.ir.nodes.tree import Tree, variable_of
from mdsl.runtime.clock import Clock

_MONEY = 1  # its item
_SAMPLES = 3  # blocks of each layout that are looked at
_NODES = _COMBINATIONS = 16  # of each such block
_MISFIT = 10  # powers of two, from which a number is worth naming


@dataclass(frozen=True)
class Units:
    """A restated number is the written one divided by its unit."""

    items: _Items
    exponents: Ints  # [item]

    @staticmethod
    def fitted(tree: Tree, blocks: Iterable[tuple[int, Problems]], clock: Clock) -> Units:
        """For the statements that these blocks, each with its stage, are made of."""
        items, balance = _balance(tree, blocks)
        return Units(items, balance.exponents(clock))

    @property
    def money(self) -> float:
        return float(2.0 ** self.exponents[_MONEY])

    def without_money(self) -> Units:
        return replace(self, exponents=np.where(np.arange(len(self.exponents)) == _MONEY, 0, self.exponents))

    @property
    def are_as_written(self) -> bool:
        return not self.exponents.any()

    def of_columns(self, stage: int) -> Floats:
        return self._of(self.items.columns(stage))

    def of_rows(self, stage: int) -> Floats:
        return self._of(self.items.rows(stage))

    def of_variables(self, ids: Ints) -> Floats:
        return self._of(self.items.variables(ids))

    def restated(self, stage: int, problems: Problems) -> Problems:
        if self.are_as_written:
            return problems
        columns, money = self.of_columns(stage), self.money
        rows = self.of_rows(stage)
        own, earlier, gains = problems.A, problems.C, problems.r_earlier
        return replace(
            problems,
            q=problems.q / money,
            r=problems.r * (columns / money),
            r_earlier=_times(gains, self.of_variables(gains.columns) / money),
            lower=problems.lower / columns,
            upper=problems.upper / columns,
            A=_times(own, columns[own.columns] / rows[own.rows]),
            C=_times(earlier, self.of_variables(earlier.columns) / rows[earlier.rows]),
            row_lower=problems.row_lower / rows,
            row_upper=problems.row_upper / rows,
            risk=problems.risk.in_units(money),
        )

    def _of(self, items: Ints) -> Floats:
        """A statement that no block showed keeps its unit."""
        return np.exp2(self.exponents[np.where(items < len(self.exponents), items, FIXED)].astype(np.float64))


class UnitsByLayout:
    """For a tree with C = 0, which is never held whole: the first block of each layout gives its units."""

    def __init__(self, tree: Tree, clock: Clock) -> None:
        self._tree, self._clock = tree, clock
        self._known: dict[Layout, Units] = {}

    def of(self, stage: int, problems: Problems) -> Units:
        """Money keeps its unit."""
        key = self._tree.layout(stage)
        if key not in self._known:
            self._known[key] = Units.fitted(self._tree, [(stage, problems)], self._clock).without_money()
        return self._known[key]


def worst_fitting(tree: Tree, blocks: Iterable[tuple[int, Problems]], clock: Clock) -> list[Span]:
    """The statements with numbers that no units bring near the others, the worst first."""
    items, balance = _balance(tree, blocks)
    misfits = balance.misfits(clock)
    spans = [(misfits[own].max(initial=0), span) for (_, span, *_), own in items.groups.items()]
    rewards = {span for stage in range(1, tree.stages + 1) for span in tree.layout(stage).reward_spans}
    spans += [(misfits[_MONEY], span) for span in sorted(rewards, key=str)]
    named = [span for misfit, span in sorted(spans, key=lambda pair: -pair[0]) if misfit >= _MISFIT and span]
    return list({span.line: span for span in named}.values())


class _Items:
    """Numbers the entries of statements, in the order in which they are met."""

    def __init__(self, tree: Tree) -> None:
        self.tree, self.count = tree, _MONEY + 1
        self.groups: dict[tuple[str, Span | None, int, str], Ints] = {}
        self._known: dict[Layout, tuple[Ints, Ints]] = {}

    def columns(self, stage: int) -> Ints:
        return self._of_layout(self.tree.layout(stage))[0]

    def rows(self, stage: int) -> Ints:
        return self._of_layout(self.tree.layout(stage))[1]

    def _of_layout(self, layout: Layout) -> tuple[Ints, Ints]:
        if layout not in self._known:
            columns = np.where(layout.integer, FIXED, self._numbered(layout.columns, "column"))
            self._known[layout] = columns, self._numbered(layout.rows, "row")
        return self._known[layout]

    def _numbered(self, names: Names, kind: str) -> Ints:
        parts = [np.zeros(0, np.int64)]
        for group in names.groups:
            key = group.name, group.span, len(group), kind
            if key not in self.groups:
                self.groups[key] = np.arange(self.count, self.count + len(group))
                self.count += len(group)
            parts.append(self.groups[key])
        return np.concatenate(parts)

    def variables(self, ids: Ints) -> Ints:
        found = np.zeros(len(ids), np.int64)
        left = np.ones(len(ids), np.bool_)
        while left.any():
            stage, _ = variable_of(self.tree, int(ids[left].max()))
            first = self.tree.first_ids[stage - 1]
            own = left & (ids >= first)
            found[own], left = self.columns(stage)[ids[own] - first], left & ~own
        return found


def _balance(tree: Tree, blocks: Iterable[tuple[int, Problems]]) -> tuple[_Items, Balance]:
    items, seen, sampled = _Items(tree), Counter[Layout](), []
    for stage, problems in blocks:
        seen[tree.layout(stage)] += 1
        if seen[tree.layout(stage)] <= _SAMPLES:
            read, rewarded = (items.variables(matrix.columns) for matrix in (problems.C, problems.r_earlier))
            sampled.append((problems, items.columns(stage), items.rows(stage), read, rewarded))
    balance = Balance(items.count)
    for problems, columns, rows, read, rewarded in sampled:
        typical = _Typical.of(problems.allowed)
        balance.coefficients(columns[problems.A.columns], rows[problems.A.rows], typical(problems.A.values))
        balance.coefficients(read, rows[problems.C.rows], typical(problems.C.values))
        lower, upper = typical(problems.row_lower), typical(problems.row_upper)
        balance.sides(rows, lower)
        balance.sides(rows, np.where(upper == lower, 0.0, upper))
        balance.bounds(columns, typical(problems.lower))
        balance.bounds(columns, typical(problems.upper))
        balance.costs(columns, _MONEY, typical(problems.r))
        balance.costs(rewarded, _MONEY, typical(problems.r_earlier.values))
        balance.costs(np.array([FIXED]), _MONEY, typical(problems.q[:, :, None]))
    return items, balance


@dataclass(frozen=True)
class _Typical:
    """From [node, combination, k] to [k]: the geometric mean of the sizes at some allowed pairs, or 0."""

    nodes: Ints
    combinations: Ints
    allowed: Bools  # [those nodes, those combinations]

    @staticmethod
    def of(allowed: Bools) -> _Typical:
        nodes = _spread(np.flatnonzero(allowed.any(axis=1)), _NODES)
        combinations = _spread(np.flatnonzero(allowed[nodes].any(axis=0)), _COMBINATIONS)
        return _Typical(nodes, combinations, allowed[np.ix_(nodes, combinations)])

    def __call__(self, values: Floats) -> Floats:
        if not self.allowed.size or not values.size:
            return np.zeros(values.shape[2])
        values = rows_of(values, self.nodes)
        sizes = np.abs(values[:, self.combinations] if values.shape[1] > 1 else values)
        sizes = np.where(matters(self.allowed, sizes) & (sizes < np.inf), sizes, 0.0)
        real = sizes > 1e-14 * sizes.max(axis=(0, 1))
        counts = real.sum(axis=(0, 1))
        logs = np.log2(np.where(real, sizes, 1.0)).sum(axis=(0, 1))
        return np.where(counts > 0, np.exp2(logs / counts.clip(1)), 0.0)


def _spread(among: Ints, most: int) -> Ints:
    return among[:: 1 + len(among) // most]


def _times(entries: Entries, factors: Floats) -> Entries:
    return replace(entries, values=entries.values * factors)
