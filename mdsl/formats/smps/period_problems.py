"""The core program cut into one problem per period, with slots for the random entries."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mdsl.errors import Span
from mdsl.formats.smps.core_file import CoreProgram, Entry
from mdsl.formats.smps.randomness import OutcomeTable, Randomness
from mdsl.formats.smps.records import NameIndex
from mdsl.formats.smps.time_file import Periods
from mdsl.ir.arrays import Bools, Floats, Ints, starts_of
from mdsl.ir.nodes.combinations import Combinations
from mdsl.ir.nodes.problems import Entries, Group, Layout, Names


@dataclass(frozen=True)
class Slots:
    """An array of the core, some of whose numbers each node replaces."""

    base: Floats
    positions: Ints
    live: Ints  # per position, its row in the node's values

    def fill(self, values: Floats) -> Floats:
        """[node, 1, position] from values [live entry, node]."""
        filled = np.tile(self.base, (values.shape[1] if len(self.live) else 1, 1))
        if len(self.live):
            filled[:, self.positions] = values[self.live].T
        return filled[:, None, :]


@dataclass(frozen=True)
class SlotMatrix:
    rows: Ints
    columns: Ints
    values: Slots

    def fill(self, values: Floats, sign: float = 1.0) -> Entries:
        return Entries(self.rows, self.columns, sign * self.values.fill(values))


@dataclass(frozen=True)
class PeriodProblem:
    """A node holds the values of the live entries: those drawn by now, and used now or later."""

    layout: Layout
    laws: list[tuple[OutcomeTable, Ints]]  # each with the live entries that it changes
    fresh: Floats  # [live entry] the core's values
    carried: Ints  # [live entry] its row at the parent, or -1
    drawn: Ints  # [draw] in the live entries
    constant: Slots  # as MPS has it: the objective's right-hand side, which is subtracted
    cost: Slots
    earlier_cost: SlotMatrix
    lower: Slots
    upper: Slots
    A: SlotMatrix
    C: SlotMatrix
    rhs: Slots
    range: Slots
    at_least: Bools  # [row] of type G
    at_most: Bools  # [row] of type L

    @property
    def width(self) -> int:
        """The length of the longest array that differs between nodes."""
        vectors = (self.cost, self.lower, self.upper, self.rhs, self.range)
        arrays = (*vectors, self.A.values, self.C.values, self.earlier_cost.values)
        return max([1, len(self.fresh), *(len(slots.base) for slots in arrays if len(slots.live))])


def period_problems(
    core: CoreProgram, periods: Periods, random: Randomness, spans: dict[Entry, Span]
) -> list[PeriodProblem]:
    horizon = range(len(periods.index.names))
    rows: list[list[int]] = [[] for _ in horizon]
    columns: list[list[int]] = [[] for _ in horizon]
    coefficients: list[list[Entry]] = [[] for _ in horizon]
    laws: list[list[OutcomeTable]] = [[] for _ in horizon]
    for row, period in enumerate(periods.of_row):
        if core.senses[row] != "N":
            rows[period].append(row)
    for column, period in enumerate(periods.of_column):
        columns[period].append(column)
    for entry in dict.fromkeys([*core.values, *random.used_in]):
        if (
            entry.kind == "coefficient"
            and not core.is_unused(entry)
            and (entry in spans or core.value(entry))
        ):
            if periods.of_row[entry.row] < periods.of_column[entry.column]:
                periods.require_causal(core, entry, core.columns.spans[entry.column])
            coefficients[random.used_in.get(entry, periods.of(entry))].append(entry)
    for law in random.laws:
        laws[law.period].append(law)
    first_ids = starts_of(np.array([len(columns[period]) for period in horizon])).tolist()
    ids = {column: first_ids[period] + at for period in horizon for at, column in enumerate(columns[period])}
    stages: list[PeriodProblem] = []
    live: dict[Entry, int] = {}
    for period in horizon:
        part = _PeriodBuilder(core, period, random.used_in, live, laws[period])
        stages.append(part.stage(rows[period], columns[period], coefficients[period], ids, spans))
        live = part.live
    return stages


class _PeriodBuilder:
    """Builds the stage of one period."""

    def __init__(
        self,
        core: CoreProgram,
        period: int,
        used_in: dict[Entry, int],
        before: dict[Entry, int],
        laws: list[OutcomeTable],
    ) -> None:
        self.core, self.period, self.used_in, self.before, self.laws = core, period, used_in, before, laws
        self.drawn = list({entry: None for law in laws for entry in law.entries})
        live = dict.fromkeys([*(entry for entry in before if used_in[entry] >= period), *self.drawn])
        self.live = {entry: at for at, entry in enumerate(live)}

    def stage(
        self,
        rows: list[int],
        columns: list[int],
        coefficients: list[Entry],
        ids: dict[int, int],
        spans: dict[Entry, Span],
    ) -> PeriodProblem:
        core, objective = self.core, self.core.objective
        row_at, own = ({item: at for at, item in enumerate(items)} for items in (rows, columns))
        constraints = [entry for entry in coefficients if entry.row != objective]
        late = [entry for entry in coefficients if entry.row == objective and entry.column not in own]
        lower = self._slots([Entry("lower", column=column) for column in columns])
        upper = self._slots([Entry("upper", column=column) for column in columns])
        integer = np.array([column in core.integer for column in columns], bool)
        binary = integer & (lower.base == 0) & (upper.base == 1)
        binary[lower.positions] = binary[upper.positions] = False
        layout = Layout(
            columns=_names(core.columns, columns),
            integer=integer,
            binary=binary,
            rows=_names(core.rows, rows),
            conditions=Names(),
            choices=Names(),
            listing=Combinations(),
            draws=Names(tuple(Group(core.label(entry), spans[entry]) for entry in self.drawn)),
            derived=Names(),
            reward_spans=(core.rows.spans[objective],),
        )
        return PeriodProblem(
            layout=layout,
            laws=[(law, _positions(self.live, law.entries)) for law in self.laws],
            fresh=np.array([core.value(entry) for entry in self.live]),
            carried=np.array([self.before.get(entry, -1) for entry in self.live], np.int64),
            drawn=_positions(self.live, self.drawn),
            constant=self._slots([Entry("rhs", objective)], self.period == 0),
            cost=self._slots([Entry("coefficient", objective, column) for column in columns]),
            earlier_cost=self._matrix(late, {objective: 0}, ids),
            lower=lower,
            upper=upper,
            A=self._matrix([entry for entry in constraints if entry.column in own], row_at, own),
            C=self._matrix([entry for entry in constraints if entry.column not in own], row_at, ids),
            rhs=self._slots([Entry("rhs", row) for row in rows]),
            range=self._slots([Entry("range", row) for row in rows]),
            at_least=np.array([core.senses[row] == "G" for row in rows], bool),
            at_most=np.array([core.senses[row] == "L" for row in rows], bool),
        )

    def _slots(self, entries: list[Entry], certain_here: bool = True) -> Slots:
        """An entry counts as 0 here if another period uses it."""
        used_in, period = self.used_in, self.period
        here = [used_in[entry] == period if entry in used_in else certain_here for entry in entries]
        base = np.where(here, [self.core.value(entry) for entry in entries], 0.0)
        random = [at for at, entry in enumerate(entries) if here[at] and entry in used_in]
        return Slots(base, np.array(random, np.int64), _positions(self.live, [entries[at] for at in random]))

    def _matrix(self, entries: list[Entry], row_at: dict[int, int], column_at: dict[int, int]) -> SlotMatrix:
        entries = sorted(entries, key=lambda entry: (row_at[entry.row], column_at[entry.column]))
        rows = np.array([row_at[entry.row] for entry in entries], np.int64)
        return SlotMatrix(
            rows, np.array([column_at[entry.column] for entry in entries], np.int64), self._slots(entries)
        )


def _positions(live: dict[Entry, int], entries: list[Entry]) -> Ints:
    return np.array([live[entry] for entry in entries], np.int64)


def _names(index: NameIndex, positions: list[int]) -> Names:
    return Names(tuple(Group(index.names[at], index.spans[at]) for at in positions))
