"""The core file: one linear program in MPS."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from mdsl.errors import Span, fault
from mdsl.formats.smps.records import NameIndex, Notes, SmpsRecord

SECTIONS = ("NAME", "OBJSENSE", "OBJSENS", "OBJNAME", "ROWS", "COLUMNS", "RHS", "RANGES", "BOUNDS")

Side = Literal["lower", "upper"]
BOUND_SIDES: dict[str, tuple[Side, ...]] = {
    "LO": ("lower",),
    "LI": ("lower",),
    "UP": ("upper",),
    "UI": ("upper",),
    "FX": ("lower", "upper"),
}
_SET_BOUNDS: dict[str, dict[Side, float]] = {
    "MI": {"lower": -math.inf},
    "PL": {"upper": math.inf},
    "FR": {"lower": -math.inf, "upper": math.inf},
    "BV": {"lower": 0.0, "upper": 1.0},
}


class Entry(NamedTuple):
    """The place of one number of the program. Costs are coefficients of the objective row."""

    kind: Literal["coefficient", "rhs", "range", "lower", "upper"]
    row: int = -1
    column: int = -1


@dataclass
class CoreProgram:
    rows: NameIndex = field(default_factory=lambda: NameIndex("row"))
    columns: NameIndex = field(default_factory=lambda: NameIndex("column"))
    senses: list[str] = field(default_factory=list)  # per row: N, L, G or E
    objective: int = -1  # its row
    maximize: bool = False
    integer: set[int] = field(default_factory=set)
    values: dict[Entry, float] = field(default_factory=dict)
    vectors: dict[str, str] = field(default_factory=dict)  # the name in use in RHS, RANGES and BOUNDS
    latest: dict[str, str] = field(default_factory=dict)  # in each of these, the name that a blank repeats

    def value(self, entry: Entry) -> float:
        unlimited = entry.kind == "upper" or (entry.kind == "range" and self.senses[entry.row] != "E")
        return self.values.get(entry, math.inf if unlimited else 0.0)

    def is_unused(self, entry: Entry) -> bool:
        """Whether the entry lies in a free row, and is neither a cost nor the objective's constant."""
        free = entry.row >= 0 and self.senses[entry.row] == "N"
        return free and (entry.row != self.objective or entry.kind == "range")

    def may_be_infinite(self, entry: Entry) -> bool:
        return entry.kind != "coefficient" and (entry.row < 0 or entry.row != self.objective)

    def label(self, entry: Entry) -> str:
        """For instance `rhs[DEMAND]`, `cost[X]` or `coefficient[DEMAND,X]`."""
        if entry.row == self.objective:
            return f"cost[{self.columns.names[entry.column]}]" if entry.column >= 0 else "objective_rhs"
        axes = ((self.rows, entry.row), (self.columns, entry.column))
        return f"{entry.kind}[{','.join(index.names[at] for index, at in axes if at >= 0)}]"


def parse_core(records: Iterator[SmpsRecord], notes: Notes) -> CoreProgram:
    core, in_marker, file = CoreProgram(), False, ""
    objective_name: SmpsRecord | None = None
    for record in records:
        section, file = record.section, record.file
        if record.is_header and not (section.startswith("OBJ") and len(record.words) > 1):
            continue
        if section == "NAME":
            raise record.fault("this line belongs to no section", hint="ROWS comes after NAME")
        if section == "OBJNAME":
            objective_name = record
        elif section.startswith("OBJSENS"):
            core.maximize = _maximizes(record)
        elif section == "ROWS":
            _row(core, record)
        elif section == "BOUNDS":
            _bound(core, record, notes)
        elif section != "COLUMNS":
            _vector(core, record, notes)
        elif _is_marker(core, record):
            in_marker = _marker(record)
        else:
            _column(core, record, in_marker, notes)
    if not core.columns.names:
        raise fault("the core file has no columns", Span(file) if file else None)
    _choose_objective(core, objective_name, notes)
    _default_bounds(core, notes)
    return core


def _maximizes(record: SmpsRecord) -> bool:
    sense = record.words[-1].upper()
    if sense not in ("MAX", "MAXIMIZE", "MAXIMISE", "MIN", "MINIMIZE", "MINIMISE"):
        raise record.fault(f"the sense must be MAX or MIN, not `{record.words[-1]}`", -1)
    return sense.startswith("MAX")


def _row(core: CoreProgram, record: SmpsRecord) -> None:
    record.expect((2,), "type name")
    if record.words[0].upper() not in ("N", "L", "G", "E"):
        raise record.fault(f"a row's type must be N, L, G or E, not `{record.words[0]}`")
    core.rows.add(record, 1)
    core.senses.append(record.words[0].upper())


def _is_marker(core: CoreProgram, record: SmpsRecord) -> bool:
    *_, before, last = "", *map(str.upper, record.words[-2:])
    return last in ("INTORG", "INTEND") or (before == "MARKER" and before not in core.rows)


def _marker(record: SmpsRecord) -> bool:
    kind = record.words[-1].upper()
    if kind not in ("INTORG", "INTEND"):
        raise record.fault(f"the marker {kind} is not supported", -1, "only INTORG and INTEND are")
    return kind == "INTORG"


def _column(core: CoreProgram, record: SmpsRecord, integer: bool, notes: Notes) -> None:
    record.expect((3, 5), "column row value [row value]")
    column = core.columns.exact.get(record.words[0])
    if column is None:
        column = core.columns.add(record, 0)
    if integer:
        core.integer.add(column)
    for word in range(1, len(record.words), 2):
        entry = Entry("coefficient", core.rows.find(record, word, notes), column)
        _set(core, entry, record.number(word + 1), record, word)


def _set(core: CoreProgram, entry: Entry, value: float, record: SmpsRecord, word: int) -> None:
    if (first := core.values.setdefault(entry, value)) != value:
        raise record.fault(f"{core.label(entry)} is given twice, as {first:g} and as {value:g}", word)


def _in_use(core: CoreProgram, record: SmpsRecord, word: int | None, notes: Notes) -> bool:
    """Whether the record belongs to the first vector of its section. `word` holds its name, if it has one."""
    if word is None:
        return core.latest.get(record.section, "").upper() == core.vectors.get(record.section, "").upper()
    name = core.latest[record.section] = record.words[word]
    first = core.vectors.setdefault(record.section, name)
    if first.upper() != name.upper():
        message = f"{record.section} has several vectors: `{first}` is used and `{name}` is ignored"
        notes.warn(record.section, message, record.span(word))
    return first.upper() == name.upper()


def _vector(core: CoreProgram, record: SmpsRecord, notes: Notes) -> None:
    record.expect((2, 3, 4, 5), "[name] row value [row value]")
    named = len(record.words) % 2
    for word in range(named, len(record.words), 2):
        row = core.rows.find(record, word, notes)
        value = record.number(word + 1, infinite=core.senses[row] != "N")
        if _in_use(core, record, 0 if named else None, notes):
            _set(core, Entry("rhs" if record.section == "RHS" else "range", row), value, record, word)


def _bound(core: CoreProgram, record: SmpsRecord, notes: Notes) -> None:
    words, kind = record.words, record.words[0].upper()
    if kind in BOUND_SIDES:
        record.expect((3, 4), "type [name] column value")
        word, sides = len(words) - 2, dict.fromkeys(BOUND_SIDES[kind], record.number(-1, infinite=True))
    elif kind in _SET_BOUNDS:
        record.expect((2, 3, 4), "type [name] column")  # some writers add a value, which means nothing
        unnamed = len(words) == 2 or (words[2] not in core.columns and words[1] in core.columns)
        word, sides = 1 if unnamed else 2, _SET_BOUNDS[kind]
    elif kind in ("SC", "SI"):
        raise record.fault(f"the bound type {kind} (semi-continuous columns) is not supported")
    else:
        known = ", ".join([*BOUND_SIDES, *_SET_BOUNDS])
        raise record.fault(f"`{words[0]}` is not a type of bound", hint=f"the types are {known}")
    column = core.columns.find(record, word, notes)
    if _in_use(core, record, 1 if word == 2 else None, notes):
        core.values.update({Entry(side, column=column): value for side, value in sides.items()})
        if kind in ("BV", "LI", "UI"):
            core.integer.add(column)


def _choose_objective(core: CoreProgram, named: SmpsRecord | None, notes: Notes) -> None:
    free = [row for row, sense in enumerate(core.senses) if sense == "N"]
    if not free:
        raise fault("the core file has no objective: no row is of type N", core.rows.spans[0])
    core.objective = core.rows.find(named, -1, notes) if named else free[0]
    if named and core.objective not in free:
        raise named.fault(f"the objective `{named.words[-1]}` must be a row of type N", -1)
    if len(free) > 1 and not named:
        message = f"`{core.rows.names[free[0]]}` is taken as the objective; other rows of type N are ignored"
        notes.warn("objective", message, core.rows.spans[free[1]], "name the objective under OBJNAME")


def _default_bounds(core: CoreProgram, notes: Notes) -> None:
    """The two defaults on which MPS readers disagree."""
    for column, (name, span) in enumerate(zip(core.columns.names, core.columns.spans, strict=True)):
        lower, upper = Entry("lower", column=column), Entry("upper", column=column)
        if lower in core.values:
            continue
        if core.value(upper) < 0:
            core.values[lower] = -math.inf
            message = f"`{name}` has a negative upper bound, so it is taken to have no lower bound"
            notes.warn("negative", message, span, "give it a bound of type MI or LO")
        elif column in core.integer and upper not in core.values:
            core.values[upper] = 1.0
            message = f"integer columns with no bounds, such as `{name}`, are taken to be binary"
            notes.warn("binary", message, span, "a bound of type PL lifts the upper bound")
