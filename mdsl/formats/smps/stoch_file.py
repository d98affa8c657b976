"""The stoch file as written: independent blocks of entries, and scenarios."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field
from typing import Literal

from mdsl.errors import Span, did_you_mean
from mdsl.formats.smps.chance_rows import Demand, DemandParser
from mdsl.formats.smps.core_file import BOUND_SIDES, CoreProgram, Entry
from mdsl.formats.smps.records import NameIndex, Notes, SmpsRecord
from mdsl.formats.smps.time_file import Periods

SECTIONS = ("STOCH", "NAME", "CHANCE", "ICC", "INDEP", "BLOCKS", "SCENARIOS")
_MODES = ("REPLACE", "ADD", "MULTIPLY")


@dataclass(frozen=True)
class Realization:
    record: SmpsRecord
    probability: float
    values: dict[Entry, float] = field(default_factory=dict)


@dataclass(frozen=True)
class RandomElement:
    """A block, or one entry of INDEP. It is independent of all else."""

    name: str
    period: int | None  # None if the file does not say
    mode: str
    outcomes: list[Realization] = field(default_factory=list)


@dataclass(frozen=True)
class Scenario:
    parent: int | None  # None for the core
    period: int  # the first in which it differs from its parent
    outcome: Realization  # its values are final: ADD and MULTIPLY are already applied


@dataclass
class Stoch:
    sources: dict[Hashable, RandomElement] = field(default_factory=dict)
    scenarios: list[Scenario] = field(default_factory=list)
    names: NameIndex = field(default_factory=lambda: NameIndex("scenario"))
    spans: dict[Entry, Span] = field(default_factory=dict)  # where each random entry is first named
    demands: list[Demand] = field(default_factory=list)


def parse_stoch(core: CoreProgram, periods: Periods, records: Iterator[SmpsRecord], notes: Notes) -> Stoch:
    parser = _StochParser(core, periods, notes)
    demands = DemandParser(core, notes, parser.stoch.demands)
    for record in records:
        (demands if record.section in ("CHANCE", "ICC") else parser).read(record)
    return parser.stoch


class _StochParser:
    def __init__(self, core: CoreProgram, periods: Periods, notes: Notes) -> None:
        self.core, self.periods, self.notes = core, periods, notes
        self.stoch = Stoch()
        self.mode = "REPLACE"
        self.outcome: Realization | None = None  # the one that the next lines fill
        self.last_period: dict[Hashable, int | None] = {}

    def read(self, record: SmpsRecord) -> None:
        opener = {"BLOCKS": "BL", "SCENARIOS": "SC"}.get(record.section)
        if record.is_header:
            self._header(record)
        elif record.section == "INDEP":
            self._independent(record)
        elif opener is None:
            raise record.fault("this line belongs to no section", hint="start INDEP, BLOCKS or SCENARIOS")
        elif record.words[0].upper() == opener and not self._names_coefficient(record):
            self.outcome = self._block(record) if opener == "BL" else self._scenario(record)
        elif self.outcome is None:
            raise record.fault(f"a line that starts with {opener} must come before this one")
        else:
            self._values(record, self.outcome)

    def _header(self, record: SmpsRecord) -> None:
        self.mode, self.outcome = "REPLACE", None
        if record.section in ("STOCH", "NAME"):
            return
        for word, text in enumerate(map(str.upper, record.words[1:]), 1):
            if text in _MODES:
                self.mode = text
            elif text != "DISCRETE":
                hint = did_you_mean(text, ("DISCRETE", *_MODES)) or "list the outcomes under DISCRETE"
                raise record.fault(f"{record.section} {text} is not supported", word, hint)

    def _independent(self, record: SmpsRecord) -> None:
        record.expect((4, 5, 6), "column row value [period] probability")
        entries, word = self._bound(record) or (self._in_row(record, 1), 2)
        record.expect((word + 2, word + 3), "column row value [period] probability")
        period = self._period(record, word + 1) if len(record.words) == word + 3 else None
        outcome = Realization(record, _probability(record, -1))
        self._store(record, entries, word, outcome)
        self._source(tuple(entries), self.core.label(entries[0]), period).outcomes.append(outcome)

    def _block(self, record: SmpsRecord) -> Realization:
        record.expect((3, 4), "BL block [period] probability")
        period = self._period(record, 2) if len(record.words) == 4 else None
        outcome = Realization(record, _probability(record, -1))
        self._source(record.words[1], f"block `{record.words[1]}`", period).outcomes.append(outcome)
        return outcome

    def _source(self, key: Hashable, name: str, period: int | None) -> RandomElement:
        """An outcome with no period has that of the one before it."""
        period = self.last_period[key] = self.last_period.get(key) if period is None else period
        return self.stoch.sources.setdefault((key, period, self.mode), RandomElement(name, period, self.mode))

    def _scenario(self, record: SmpsRecord) -> Realization:
        index, names = self.periods.index, self.stoch.names
        two_periods = len(index.names) == 2  # then there is only one place to branch
        record.expect((4, 5) if two_periods else (5,), "SC scenario parent probability period")
        from_core = record.words[2].upper() == "ROOT" and record.words[2] not in names.exact
        parent = None if from_core else names.find(record, 2, self.notes)
        if two_periods and (len(record.words) == 4 or record.words[4] not in index):
            message = (
                f"this scenario names no period of the time file; it is taken to branch in `{index.names[1]}`"
            )
            self.notes.warn("period", message, record.span(-1))
            period = 1
        else:
            period = index.find(record, 4, self.notes)
        names.add(record, 1)
        self.stoch.scenarios.append(Scenario(parent, period, Realization(record, _probability(record, 3))))
        return self.stoch.scenarios[-1].outcome

    def _period(self, record: SmpsRecord, word: int) -> int | None:
        if record.words[word] in self.periods.index:
            return self.periods.index.find(record, word, self.notes)
        message = f"there is no period `{record.words[word]}`; values are drawn in the period that uses them"
        self.notes.warn("period", message, record.span(word))
        return None

    def _values(self, record: SmpsRecord, outcome: Realization) -> None:
        record.expect((3, 4, 5), "column row value [row value]")
        if bound := self._bound(record):
            record.expect((bound[1] + 1,), "type name column value")
            self._store(record, *bound, outcome)
            return
        record.expect((3, 5), "column row value [row value]")
        for word in range(1, len(record.words), 2):
            self._store(record, self._in_row(record, word), word + 1, outcome)

    def _names_coefficient(self, record: SmpsRecord) -> bool:
        """A column may be called BL, SC or UP."""
        words = record.words
        return len(words) > 1 and words[0] in self.core.columns.exact and words[1] in self.core.rows.exact

    def _bound(self, record: SmpsRecord) -> tuple[list[Entry], int] | None:
        """The bounds that a record sets, if any, and the word that holds their value."""
        core, words = self.core, record.words
        if (kind := words[0].upper()) in BOUND_SIDES and not self._names_coefficient(record):
            word = 1 if words[1] in core.columns and words[2] not in core.columns else 2
            column = core.columns.find(record, word, self.notes)
            return [Entry(side, column=column) for side in BOUND_SIDES[kind]], word + 1
        if kind == core.vectors.get("BOUNDS", "").upper() and words[1] not in core.rows:
            raise record.fault("a random bound needs its type", hint="start the line with UP, LO or FX")
        return None

    def _in_row(self, record: SmpsRecord, word: int) -> list[Entry]:
        core, name = self.core, record.words[0]
        row = core.rows.find(record, word, self.notes)
        rhs, ranges = (core.vectors.get(section, section).upper() for section in ("RHS", "RANGES"))
        if name in core.columns.exact and (kind := _vector_named(core, name)):
            coefficient = Entry("coefficient", row, core.columns.exact[name])
            return [self._column_or_vector(record, coefficient, Entry(kind, row))]
        if name not in core.columns.exact and name.upper() in (rhs, "RHS", ranges, "RANGES"):
            if name.upper() == rhs == ranges and Entry("range", row) in core.values:
                message = f"`{name}` names both RHS and RANGES; it is taken to be the right-hand side"
                self.notes.warn("ranges", message, record.span(), "write RANGES for the range")
            return [Entry("rhs" if name.upper() in (rhs, "RHS") else "range", row)]
        if name not in core.columns and name.upper().startswith(("RHS", "RIGHT")):
            self.notes.warn("rhs", f"`{name}` is taken to be the right-hand side", record.span())
            return [Entry("rhs", row)]
        return [Entry("coefficient", row, core.columns.find(record, 0, self.notes))]

    def _column_or_vector(self, record: SmpsRecord, *entries: Entry) -> Entry:
        """Of two entries that a line may mean, the one for which the core has a number."""
        first, second = map(self.core.label, entries)
        message = f"`{record.words[0]}` names both a column and a vector, so this may be {first} or {second}"
        hint = "rename the vector in the core file, and here if it is meant"
        given = [entry for entry in entries if entry in self.core.values]
        if len(given) != 1:
            raise record.fault(message, hint=hint)
        taken = f"it is taken to be {self.core.label(given[0])}, which the core has"
        self.notes.warn("vector", f"{message}; {taken}", record.span(), hint)
        return given[0]

    def _store(self, record: SmpsRecord, entries: list[Entry], word: int, outcome: Realization) -> None:
        core = self.core
        for entry in entries:
            value = record.number(word, self.mode == "REPLACE" and core.may_be_infinite(entry))
            if core.is_unused(entry):
                continue
            if self.mode != "REPLACE" and math.isinf(core.value(entry)):
                raise record.fault(f"{self.mode} cannot change {core.label(entry)}, which is infinite", word)
            if entry not in self.stoch.spans:
                self.stoch.spans[entry] = record.span()
                if entry.kind == "coefficient":
                    self.periods.require_causal(core, entry, record.span())
            if record.section == "SCENARIOS" and self.mode != "REPLACE":
                value = core.value(entry) + value if self.mode == "ADD" else core.value(entry) * value
            if outcome.values.setdefault(entry, value) != value:
                raise record.fault(f"{core.label(entry)} is given twice in one outcome", word)


def _vector_named(core: CoreProgram, name: str) -> Literal["rhs", "range"] | None:
    if name == core.vectors.get("RHS", "RHS"):
        return "rhs"
    return "range" if name == core.vectors.get("RANGES") else None


def _probability(record: SmpsRecord, word: int) -> float:
    value = record.number(word)
    if not 0 <= value <= 1:
        raise record.fault(f"a probability must be between 0 and 1, not {record.words[word]}", word)
    return value
