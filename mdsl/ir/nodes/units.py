"""Node problems restated in units that suit absolute tolerances.

A declared variable or row has one unit at all its nodes, and money has one in the whole tree. They are
powers of two, so restating is exact, and `balance` finds the same numbers whatever units the user chose.
A variable that lies far from 0 is also counted from an origin: see `origins`.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from mdsl.errors import Span
from mdsl.ir.arrays import Bools, Floats, Ints, by_segment, pick, rows_of
from mdsl.ir.balance import FIXED, Balance
from mdsl.ir.nodes.problems import Entries, Layout, Names, Problems, matters
from mdsl.ir.nodes.tree import Tree, variable_of
from mdsl.ir.origins import FAR, Balances, SampleProgram, forced_origins, less
from mdsl.runtime.clock import Clock

_MONEY = 1  # its item
_SAMPLES = 3  # blocks of each layout that are looked at
_NODES = _COMBINATIONS = 16  # of each such block
_MISFIT = 10  # powers of two, from which a number is worth naming


@dataclass(frozen=True)
class Units:
    """A restated number is the written one, less its origin, divided by its unit."""

    items: _Items
    exponents: Ints  # [item]
    origins: dict[int, Floats] | None = None  # by stage, [column]; None if all are 0

    @staticmethod
    def fitted(tree: Tree, blocks: Iterable[tuple[int, Problems]], clock: Clock, shift: bool = True) -> Units:
        """For the statements that these blocks, each with its stage, are made of. `shift` allows origins."""
        items, blocks = _Items(tree), list(blocks)
        sampled = _sampled(tree, blocks)
        plain = Units(items, _balance(items, sampled).exponents(clock))
        near = np.zeros(items.count, np.bool_)
        # A few blocks tell whether any origin is far enough to matter, and then each stage gets its own.
        for some in (sampled, blocks) if shift else ():
            while True:
                origins, farthest = _origins(items, some, near)
                if farthest.max() < (np.finfo(float).tiny if plain.exponents.any() else FAR):
                    return plain
                moved = Units(items, 0 * plain.exponents, origins)
                shifted = [(stage, moved._near_origins(stage, problems)) for stage, problems in sampled]
                found = replace(moved, exponents=_balance(items, shifted).exponents(clock))
                if not (too_near := (farthest > 0) & (farthest < FAR * np.exp2(found.exponents))).any():
                    break
                near |= too_near
        return found if shift else plain

    @property
    def money(self) -> float:
        return float(2.0 ** self.exponents[_MONEY])

    def without_money(self) -> Units:
        return replace(self, exponents=np.where(np.arange(len(self.exponents)) == _MONEY, 0, self.exponents))

    @property
    def are_as_written(self) -> bool:
        return not self.exponents.any() and self.origins is None

    def of_columns(self, stage: int) -> Floats:
        return self._of(self.items.columns(stage))

    def of_rows(self, stage: int) -> Floats:
        return self._of(self.items.rows(stage))

    def of_variables(self, ids: Ints) -> Floats:
        return self._of(self.items.variables(ids))

    def origins_of(self, ids: Ints) -> Floats:
        """Those of some variables."""
        if self.origins is None:
            return np.zeros(len(ids))
        places = (variable_of(self.items.tree, each) for each in ids.tolist())
        return np.array([self.column_origins(stage)[column] for stage, column in places], np.float64)

    def column_origins(self, stage: int) -> Floats:
        """A stage that no block showed has those of one like it."""
        tree, known = self.items.tree, self.origins or {}
        alike = (own for other, own in known.items() if tree.layout(other) is tree.layout(stage))
        return known[stage] if stage in known else next(alike, np.zeros(len(tree.layout(stage).columns)))

    def to_fitted(self, stage: int, x: Floats) -> Floats:
        return (x - self.column_origins(stage)) / self.of_columns(stage)

    def to_written(self, stage: int, x: Floats) -> Floats:
        return x * self.of_columns(stage) + self.column_origins(stage)

    def earlier_to_fitted(self, ids: Ints, values: Floats) -> Floats:
        return (values - self.origins_of(ids)) / self.of_variables(ids)

    def _shifted(self, stage: int, problems: Problems) -> Problems:
        own, height = self.column_origins(stage), problems.row_lower.shape[2]
        A, C, gains = problems.A, problems.C, problems.r_earlier
        terms = (A.values * own[A.columns], A.rows), (C.values * self.origins_of(C.columns), C.rows)
        used = np.add(*(by_segment(np.add, each, rows, height) for each, rows in terms))
        size = np.add(*(by_segment(np.add, np.abs(each), rows, height) for each, rows in terms))
        return replace(
            problems,
            q=problems.q + problems.r @ own + gains.values @ self.origins_of(gains.columns),
            lower=less(problems.lower, own, np.abs(own)),
            upper=less(problems.upper, own, np.abs(own)),
            row_lower=less(problems.row_lower, used, size),
            row_upper=less(problems.row_upper, used, size),
        )

    def _near_origins(self, stage: int, problems: Problems) -> Problems:
        """Shifted, and without the bounds that are about as far from an origin as 0 is. They tell no unit."""
        own, far = self._shifted(stage, problems), np.abs(self.column_origins(stage)) / 1024
        lower, upper = (
            np.where((far > 0) & (np.abs(each) > far), 0.0, each) for each in (own.lower, own.upper)
        )
        return replace(own, lower=lower, upper=upper)

    def restated(self, stage: int, problems: Problems) -> Problems:
        if self.origins is not None:
            problems = self._shifted(stage, problems)
        if not self.exponents.any():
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

    def __init__(self, tree: Tree, clock: Clock, shift: bool = True) -> None:
        self._tree, self._clock, self._shift = tree, clock, shift
        self._known: dict[Layout, Units] = {}

    def of(self, stage: int, problems: Problems) -> Units:
        """Money keeps its unit."""
        key = self._tree.layout(stage)
        if key not in self._known:
            self._known[key] = Units.fitted(
                self._tree, [(stage, problems)], self._clock, self._shift
            ).without_money()
        return self._known[key]


def worst_fitting(tree: Tree, blocks: Iterable[tuple[int, Problems]], clock: Clock) -> list[Span]:
    """The statements with numbers that no units bring near the others, the worst first."""
    misfits = _balance(items := _Items(tree), _sampled(tree, blocks)).misfits(clock)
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
        self._known: dict[Layout, tuple[Ints, Ints, Ints]] = {}

    def columns(self, stage: int, with_integers: bool = False) -> Ints:
        """An integer has no unit of its own, but it may have an origin."""
        return self._of_layout(self.tree.layout(stage))[2 * with_integers]

    def rows(self, stage: int) -> Ints:
        return self._of_layout(self.tree.layout(stage))[1]

    def _of_layout(self, layout: Layout) -> tuple[Ints, Ints, Ints]:
        if layout not in self._known:
            columns, rows = self._numbered(layout.columns, "column"), self._numbered(layout.rows, "row")
            self._known[layout] = np.where(layout.integer, FIXED, columns), rows, columns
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

    def variables(self, ids: Ints, with_integers: bool = False) -> Ints:
        found = np.zeros(len(ids), np.int64)
        left = np.ones(len(ids), np.bool_)
        while left.any():
            stage, _ = variable_of(self.tree, int(ids[left].max()))
            first = self.tree.first_ids[stage - 1]
            own = left & (ids >= first)
            found[own], left = self.columns(stage, with_integers)[ids[own] - first], left & ~own
        return found


_Blocks: TypeAlias = list[tuple[int, Problems]]


def _sampled(tree: Tree, blocks: Iterable[tuple[int, Problems]]) -> _Blocks:
    seen, found = Counter[Layout](), []
    for stage, problems in blocks:
        seen[tree.layout(stage)] += 1
        if seen[tree.layout(stage)] <= _SAMPLES:
            found.append((stage, problems))
    return found


def _origins(items: _Items, blocks: _Blocks, pinned: Bools) -> tuple[dict[int, Floats], Floats]:
    """By stage, and [item] the farthest. A margin has none, since its sign is its meaning."""
    tree, farthest, found = items.tree, np.zeros(items.count), dict[int, Floats]()
    usable = {stage: problems for stage, problems in blocks[::-1] if problems.allowed.any()}
    programs = {stage: _sample_program(items, stage, usable[stage]) for stage in sorted(usable)}
    balances, known = (
        Balances.of(list(programs.values()), items.count),
        Units(items, np.zeros(0, np.int64), found),
    )
    for stage, program in programs.items():
        layout, own = tree.layout(stage), items.columns(stage, with_integers=True)
        if tree.cycle and tree.first_ids[stage - 1] > tree.cycle.first_id and stage - 1 in found:
            found[stage] = found[stage - 1]  # the stages of a cycle stand for each other
            continue
        fixed = pinned[own]
        for constraint in layout.across:
            fixed[constraint.margins] = True
        origin = forced_origins(
            program, known.origins_of(program.column[program.is_earlier]), balances, fixed
        )
        found[stage] = np.where(layout.integer, origin.round(), origin)
        farthest[own] = np.maximum(farthest[own], np.abs(found[stage]))
    return found, farthest


def _sample_program(items: _Items, stage: int, problems: Problems) -> SampleProgram:
    A, C, (node, combination) = (
        problems.A,
        problems.C,
        np.divmod([problems.allowed.argmax()], problems.allowed.shape[1]),
    )
    numbers = problems.row_lower, problems.row_upper, A.values, C.values
    low, high, own, earlier = (pick(each, node, combination)[0] for each in numbers)
    item = np.append(items.columns(stage, True)[A.columns], items.variables(C.columns, True))
    value, is_earlier = np.append(own, earlier), np.arange(len(item)) >= len(own)
    row, column, item = (
        each[value != 0] for each in (np.append(A.rows, C.rows), np.append(A.columns, C.columns), item)
    )
    box = problems.lower.min(axis=(0, 1)), problems.upper.max(axis=(0, 1))
    return SampleProgram(
        *box, items.rows(stage), low, high, row, column, item, value[value != 0], is_earlier[value != 0]
    )


def _balance(items: _Items, blocks: _Blocks) -> Balance:
    sampled = []
    for stage, problems in blocks:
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
    return balance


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
