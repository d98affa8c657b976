"""The search over the first choices, as one integer program with a binary for each option of each entry.

Probability flows down each tree of splits. At a box whose parts follow an entry, the flow is divided among
the entry's options, and only the option that is taken may have any. So a product of probabilities is exact
and linear. Each flow is a share of the most that can reach its box, so that no tolerance swallows it.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeAlias

import numpy as np

from mdsl.ir.arrays import Floats, Ints
from mdsl.ir.builder import ONE, Builder
from mdsl.ir.factors import Factors, Tables
from mdsl.ir.linear import LinearProgram
from mdsl.methods.bundles.blocks import VariableBlock
from mdsl.methods.bundles.splitting import Box

Sum: TypeAlias = list[tuple[int, float]]  # columns with their coefficients

_NEGLIGIBLE = 1e-11  # of a flow's most


@dataclass
class Master:
    """The first columns are the options, in the order of their values."""

    factors: Factors
    _columns: list[tuple[float, float, bool]] = field(default_factory=list)
    _rows: list[tuple[Sum, float, float]] = field(default_factory=list)
    _gains: Sum = field(default_factory=list)
    _states: dict[tuple[int, ...], list[int]] = field(default_factory=dict)  # by the first of them
    _told: list[list[int]] = field(default_factory=list)  # the state of each column that tells one

    @staticmethod
    def of(factors: Factors) -> Master:
        master = Master(factors)
        for entry in range(factors.draws, len(factors)):
            master.row([(master.column(integer=True), 1.0) for _ in range(factors.sizes[entry])], 1.0, 1.0)
        return master

    def copy(self) -> Master:
        lists = self._columns[:], self._rows[:], self._gains[:]
        return Master(self.factors, *lists, dict(self._states), self._told[:])

    def without_gains(self) -> Master:
        return replace(self.copy(), _gains=[])

    def column(self, lower: float = 0.0, upper: float = 1.0, integer: bool = False) -> int:
        self._columns.append((lower, upper, integer))
        return len(self._columns) - 1

    def row(self, terms: Sum, lower: float = -math.inf, upper: float = math.inf) -> None:
        self._rows.append((terms, lower, upper))

    def gain(self, terms: Iterable[tuple[int, float]], weight: float = 1.0) -> None:
        self._gains += [(column, weight * share) for column, share in terms]

    def option(self, value: int) -> int:
        return value - int(self.factors.starts[self.factors.draws])

    def taken(self, x: Floats) -> Ints:
        """[entry] its value at a point."""
        entries = map(self.factors.of, range(self.factors.draws, len(self.factors)))
        best = [own.start + x[self.option(own.start) : self.option(own.stop)].argmax() for own in entries]
        return np.array(best, np.int64)

    def program(self) -> LinearProgram:
        built = Builder()
        lower, upper, integer = np.array(self._columns).reshape(-1, 3).T
        built.columns(np.ones(len(lower), np.bool_), str, lower, upper, integer > 0)
        sides = np.array([row[1:] for row in self._rows]).reshape(-1, 2).T
        built.rows(np.ones(len(self._rows), np.bool_), str, *sides)
        entries = (
            np.array([(k, *term) for k, row in enumerate(self._rows) for term in row[0]]).reshape(-1, 3).T
        )
        built.put(entries[0].astype(np.int64), entries[1].astype(np.int64), entries[2])
        columns, gains = np.array(self._gains).reshape(-1, 2).T
        built.gain(columns.astype(np.int64), gains)
        return built.program()

    def bar(self, taken: Ints) -> None:
        """Rule out one combination."""
        self.row([(self.option(value), 1.0) for value in taken.tolist()], upper=len(taken) - 1.0)

    def one_of(self, states: Ints) -> list[int]:
        """Allow only these states [state, entry] of some entries. Returns a column that tells each."""
        columns, ways = [self.column() for _ in states], dict[int, Sum]()
        self._told += states.tolist()
        for column, state in zip(columns, states.tolist(), strict=True):
            for value in state:
                ways.setdefault(value, []).append((column, 1.0))
        for value in np.flatnonzero(np.isin(self.factors.factor, self.factors.factor[states[0]])).tolist():
            self.row([*ways.get(value, []), (self.option(value), -1.0)], 0.0, 0.0)
        return columns

    def told_states(self) -> Ints | None:
        """[column, place] the options of the state that each further column tells, if all are such."""
        if len(self._told) + self.option(len(self.factors.codes)) < len(self._columns):
            return None
        widest = max(map(len, self._told), default=1)
        states = [state + state[-1:] * (widest - len(state)) for state in self._told]
        return np.array(states, np.int64).reshape(-1, widest) + self.option(0)

    def _telling(self, states: Ints) -> list[int]:
        """For all the states [state, entry] of some entries, a column that is 1 in each."""
        if states.shape[1] == 1:
            return [self.option(value) for value in states[:, 0].tolist()]
        if (key := tuple(states[0].tolist())) not in self._states:
            self._states[key] = self.one_of(states)
        return self._states[key]

    def sums(self, tables: Tables) -> list[Sum]:
        """Numbers that read only entries."""
        found = [[(ONE, base)] for base in tables.base.tolist()]
        for term, number in enumerate(tables.number.tolist()):
            own = slice(*tables.starts[term : term + 2])
            found[number] += zip(
                self._telling(tables.states_of(term)), tables.cells[own].tolist(), strict=True
            )
        return found

    def means(self, table: Tables) -> Sum:
        """The mean of one number. Each term is a table of the entries that its factors follow."""
        factors, found = self.factors, [(ONE, float(table.base[0]))]
        for term in range(len(table.number)):
            own = slice(*table.starts[term : term + 2])
            states = table.states_of(term)
            follows = factors.follows[factors.factor[states[0]]]
            entries = np.unique(follows[follows >= 0])
            if not len(entries):
                found.append((ONE, float(table.cells[own] @ factors.chances[states, 0].prod(axis=1))))
                continue
            options = np.indices(factors.sizes[entries].tolist()).reshape(len(entries), -1).T
            taken = np.where(follows >= 0, options[:, np.searchsorted(entries, follows)], 0)
            means = [factors.chances[states, each].prod(axis=1) @ table.cells[own] for each in taken]
            found += zip(self._telling(options + factors.starts[entries]), map(float, means), strict=True)
        return found

    def add_block(self, block: VariableBlock) -> None:
        """One of the root, in which the entries move only bounds, and those by finite amounts."""
        loosest = block.batch(np.ones((1, len(self.factors.codes)), np.bool_), loosest=True)
        bounds = zip(
            loosest.lower[0].tolist(), loosest.upper[0].tolist(), block.integer.tolist(), strict=True
        )
        columns = [self.column(*own) for own in bounds]
        self.gain(zip(columns, loosest.objective[0].tolist(), strict=True))
        levels: list[Sum] = [[(column, 1.0)] for column in columns] + [[] for _ in range(block.height)]
        for row, column, value in zip(block.entry_rows, block.entry_columns, loosest.values[0], strict=True):
            levels[len(columns) + row].append((columns[column], value))
        for row, level in enumerate(levels[len(columns) :]):
            self.row(level, loosest.row_lower[0, row], loosest.row_upper[0, row])
        for side, ceiling in zip(np.flatnonzero(block.ceilings.moves), self.sums(block.moving), strict=True):
            sign = 1.0 if side < len(levels) else -1.0
            self.row(
                [*ceiling, *((column, sign * value) for column, value in levels[side % len(levels)])], 0.0
            )

    def _escapes(self, box: Box) -> Sum:
        """The options under which a box cannot occur."""
        factors = self.factors
        lacking = factors.follows[np.unique(factors.factor[~box.holds])]
        return [
            (self.option(int(factors.starts[entry]) + option), 1.0)
            for entry in np.unique(lacking[lacking >= 0]).tolist()
            for option in np.flatnonzero(~factors.admits(box.holds, entry)).tolist()
        ]

    def avoid(self, box: Box) -> None:
        self.row(self._escapes(box), 1.0)

    def reach_one(self, boxes: Sequence[Box]) -> None:
        reached = [self.column(integer=True) for _ in boxes]
        self.row([(column, 1.0) for column in reached], 1.0)
        for column, box in zip(reached, boxes, strict=True):
            for escape in self._escapes(box):
                self.row([(column, 1.0), escape], upper=1.0)

    def add_tree(self, top: Box, weight: float) -> None:
        """The mean of the bounds of its bundles. One that is not finite counts as that of the box above."""
        # Each box comes with its flow, the least and the most probability that this stands for, and the bound
        # that is counted so far.
        waiting: list[tuple[Box, Sum, float, float, float]] = [(top, [(ONE, 1.0)], 1.0, 1.0, 0.0)]
        while waiting:
            box, flow, least, most, counted = waiting.pop()
            if math.isfinite(box.bound):
                self.gain(flow, weight * most * (box.bound - counted))
                counted = box.bound
            by_option = None
            for part in box.parts:
                low, high = min(part.given), max(part.given)
                if low == high:
                    onward = flow
                else:
                    by_option = by_option or self._divided(flow, box.entry, least / most)
                    shares = ((own, chance / high) for own, chance in zip(by_option, part.given, strict=True))
                    onward = [(column, share) for column, share in shares if share > _NEGLIGIBLE]
                if most * high > 0:
                    waiting.append((part, onward, least * low, most * high, counted))

    def _divided(self, flow: Sum, entry: int, least: float) -> list[int]:
        own = self.factors.of(entry)
        options = list(range(self.option(own.start), self.option(own.stop)))
        if flow == [(ONE, 1.0)]:
            return options
        shares = [self.column() for _ in options]
        self.row([*flow, *((share, -1.0) for share in shares)], 0.0, 0.0)
        for share, option in zip(shares, options, strict=True):
            self.row([(share, 1.0), (option, -1.0)], upper=0.0)
            if least > 1e-3:
                self.row([(share, 1.0), (option, -least)], 0.0)
        return shares
