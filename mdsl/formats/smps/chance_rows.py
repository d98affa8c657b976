"""The sections CHANCE and ICC, as constraints across scenarios.

A row that one of them names no longer binds at each node. It becomes an equation with a free slack s, and
further helper columns read that: for CHANCE a margin, and for ICC the violation and its margin to the limit.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from mdsl.errors import Span
from mdsl.formats.smps.core_file import CoreProgram, Entry
from mdsl.formats.smps.records import NameIndex, Notes, SmpsRecord
from mdsl.formats.smps.time_file import Periods
from mdsl.ir.arrays import Floats
from mdsl.ir.nodes.problems import Across, Group, Helper, Layout

_SIGNS = {"L": [1.0], "G": [-1.0], "E": [1.0, -1.0]}  # a row holds where each of these times s is at least 0


@dataclass(frozen=True)
class Demand:
    """Some rows hold together with a probability, or one is violated by at most so much on average."""

    record: SmpsRecord
    level: float
    rows: list[int]


@dataclass
class DemandParser:
    core: CoreProgram
    notes: Notes
    demands: list[Demand] = field(default_factory=list)
    _sets: dict[str, str] = field(default_factory=dict)  # the name in use in each section
    _joint: Demand | None = None  # the one that the next lines fill

    def read(self, record: SmpsRecord) -> None:
        section, code = record.section, record.words[0].upper()
        if record.is_header:
            self._joint = None
            if len(record.words) > 1:
                raise record.fault(
                    f"{section} {record.words[1]} is not supported", 1, f"write {section} alone"
                )
            return
        if len(record.words) == 1 and self._joint is not None:
            self._joint.rows.append(self._row(record, 0))
            return
        is_chance = section == "CHANCE"
        record.expect((4,), "G set row probability" if is_chance else "L set row limit")
        if code not in (("G", "JG") if is_chance else ("L",)):
            hint = "G and JG give a least probability" if is_chance else "L limits the mean violation"
            raise record.fault(f"the code {code} of {section} is not supported", hint=hint)
        if not 0 <= (level := record.number(3)) <= (1 if is_chance else math.inf):
            wanted = "a probability must be between 0 and 1" if is_chance else "a limit must be at least 0"
            raise record.fault(f"{wanted}, not {record.words[3]}", 3)
        demand = Demand(record, level, [] if code == "JG" else [self._row(record, 2)])
        self._joint = demand if code == "JG" else None
        if (first := self._sets.setdefault(section, record.words[1])).upper() == record.words[1].upper():
            self.demands.append(demand)
        else:
            message = f"{section} has several sets: `{first}` is used and `{record.words[1]}` is ignored"
            self.notes.warn(section, message, record.span(1))

    def _row(self, record: SmpsRecord, word: int) -> int:
        row = self.core.rows.find(record, word, self.notes)
        if self.core.senses[row] == "N":
            raise record.fault(f"row `{record.words[word]}` is of type N, so it cannot fail", word)
        return row


@dataclass
class Relaxation:
    """Adds the helpers to a core program and its periods, and then tells each period's layout of them."""

    core: CoreProgram
    periods: Periods
    _helpers: dict[int, tuple[int, list[int]]] = field(default_factory=dict)  # by column: its sense and rows
    _slacks: dict[int, tuple[int, list[float]]] = field(default_factory=dict)  # by row: its column and signs
    _across: list[tuple[Demand, list[int], int | None]] = field(
        default_factory=list
    )  # margins, and left side

    def add(self, demand: Demand, random: Mapping[Entry, Floats]) -> None:
        """`random` has the values that some entries take."""
        record, name = demand.record, demand.record.words[2]
        if not demand.rows:
            raise record.fault(f"`{name}` has no rows", 2, "list them below it, one on each line")
        slacks = [self._slack(row, record, random) for row in demand.rows]
        terms = [{column: -sign} for column, signs in slacks for sign in signs]
        period, span = max(self.periods.of_row[row] for row in demand.rows), record.span(2)
        if record.section == "CHANCE":
            margins = [self._helper(f"margin of {name}", span, period, -1, [term]) for term in terms]
            self._across.append((demand, margins, None))
            return
        excesses = [{}, *({column: -value for column, value in term.items()} for term in terms)]
        violation = self._helper(f"violation of {name}", span, period, 1, excesses)
        margin = self._helper(f"margin of {name}", span, period, -1, [{violation: 1.0}], demand.level)
        self._across.append((demand, [margin], violation))

    def _slack(self, row: int, record: SmpsRecord, random: Mapping[Entry, Floats]) -> tuple[int, list[float]]:
        core, rhs, spread = self.core, Entry("rhs", row), Entry("range", row)
        if row not in self._slacks:
            name = core.rows.names[row]
            if (
                spread in core.values
                or spread in random
                or np.isinf([core.value(rhs), *random.get(rhs, ())]).any()
            ):
                message = (
                    f"row `{name}` has a range or an infinite side, which {record.section} does not support"
                )
                raise record.fault(message, 2, "write it as rows of type G and L")
            column = self._column(f"slack of {name}", core.rows.spans[row], self.periods.of_row[row])
            self._slacks[row], core.senses[row] = (column, _SIGNS[core.senses[row]]), "E"
            core.values[Entry("coefficient", row, column)] = 1.0
            self._helpers[column] = 0, [row]
        return self._slacks[row]

    def _column(self, name: str, span: Span, period: int) -> int:
        column = _appended(self.core.columns, name, span)
        self.periods.of_column.append(period)
        self.core.values[Entry("lower", column=column)] = -math.inf
        return column

    def _helper(
        self, name: str, span: Span, period: int, sense: int, terms: list[dict[int, float]], rhs: float = 0.0
    ) -> int:
        """A column h with the row `h + term >= rhs` (`sense` 1) or `<= rhs` for each of `terms`."""
        core, column = self.core, self._column(name, span, period)
        rows = [_appended(core.rows, name, span) for _ in terms]
        for row, term in zip(rows, terms, strict=True):
            core.senses.append("G" if sense > 0 else "L")
            self.periods.of_row.append(period)
            core.values[Entry("rhs", row)] = rhs
            core.values |= {Entry("coefficient", row, k): value for k, value in {**term, column: 1.0}.items()}
        self._helpers[column] = sense, rows
        return column

    def placed(self, layout: Layout) -> Layout:
        """The layout of a period, with its helpers and its constraints across scenarios."""
        core = self.core
        if not self._helpers:
            return layout
        columns = {core.columns.exact[label]: k for k, label in enumerate(layout.columns.labels)}
        rows = {core.rows.exact[label]: k for k, label in enumerate(layout.rows.labels)}
        helpers = tuple(
            Helper(slice(k, k + 1), sense, np.array([rows[row] for row in own]), np.full(len(own), k))
            for column, (sense, own) in self._helpers.items()
            if (k := columns.get(column)) is not None
        )
        across = tuple(
            Across(
                Group(demand.record.words[2], demand.record.span(2)),
                ">=" if left is None else "<=",
                np.array([[columns[margin]] for margin in margins]),
                np.array([demand.level]) if left is None else None,
                None if left is None else np.array([columns[left]]),
            )
            for demand, margins, left in self._across
            if margins[0] in columns
        )
        return replace(layout, helpers=helpers, across=across)


def _appended(index: NameIndex, name: str, span: Span) -> int:
    while name in index.exact:
        name += "'"
    index.exact[name] = len(index.names)
    index.names.append(name)
    index.spans.append(span)
    return index.exact[name]
