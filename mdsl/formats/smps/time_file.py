"""The time file: the period of each row and column. Periods count from 0."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import dataclass

from mdsl.errors import Span, fault
from mdsl.formats.smps.core_file import CoreProgram, Entry
from mdsl.formats.smps.records import NameIndex, Notes, SmpsRecord

SECTIONS = ("TIME", "NAME", "PERIODS", "ROWS", "COLUMNS")


@dataclass(frozen=True)
class Periods:
    index: NameIndex
    of_row: list[int]  # 0 for rows of type N
    of_column: list[int]

    def of(self, entry: Entry) -> int:
        """The period whose problem holds the entry."""
        by_row = self.of_row[entry.row] if entry.row >= 0 else 0
        return max(by_row, self.of_column[entry.column] if entry.column >= 0 else 0)

    def require_causal(self, core: CoreProgram, entry: Entry, span: Span) -> None:
        """Refuse a coefficient by which a constraint reads a column of a later period."""
        row, column = self.of_row[entry.row], self.of_column[entry.column]
        if row < column and core.senses[entry.row] != "N":
            raise fault(
                f"row `{core.rows.names[entry.row]}` of period `{self.index.names[row]}` uses column "
                f"`{core.columns.names[entry.column]}` of the later period `{self.index.names[column]}`",
                span,
                "a row belongs to the period of its latest column: see the time file",
            )


def parse_periods(file: str, core: CoreProgram, records: Iterator[SmpsRecord], notes: Notes) -> Periods:
    data = [record for record in records if not record.is_header]
    heads = [record for record in data if record.section not in ("ROWS", "COLUMNS")]
    if not heads:
        raise fault("the time file names no periods", Span(file))
    index, explicit = NameIndex("period"), len(heads) < len(data)  # headers say LP, IP or nothing as well
    for record in heads:
        record.expect(*(((1, 3), "period") if explicit else ((3,), "column row period")))
        index.add(record, -1)
    if explicit:
        of_row = _listed(core.rows, "ROWS", data, index, notes)
        of_column = _listed(core.columns, "COLUMNS", data, index, notes)
        of_row |= {row: 0 for row, sense in enumerate(core.senses) if sense == "N"}
        return Periods(index, _complete(core.rows, of_row, file), _complete(core.columns, of_column, file))
    rows = zip(_ranges(core.rows, heads, 1, notes), core.senses, strict=True)
    of_rows = [0 if sense == "N" else period for period, sense in rows]
    return Periods(index, of_rows, _ranges(core.columns, heads, 0, notes))


def _ranges(names: NameIndex, heads: list[SmpsRecord], word: int, notes: Notes) -> list[int]:
    """Implicit form: a period runs from the name on its line to that on the next."""
    names.find(heads[0], word, notes)  # often the objective, wherever that is: the first period starts at 0
    starts = [0]
    for record in heads[1:]:
        starts.append(names.find(record, word, notes))
        if starts[-1] < starts[-2]:
            raise record.fault(
                f"{names.noun} `{record.words[word]}` comes before the start of the previous period",
                word,
                "list the periods in the order of the core file, or use the explicit form",
            )
    return [bisect_right(starts, position) - 1 for position in range(len(names.names))]


def _listed(
    names: NameIndex, section: str, data: list[SmpsRecord], index: NameIndex, notes: Notes
) -> dict[int, int]:
    periods: dict[int, int] = {}
    for record in data:
        if record.section == section:
            record.expect((2,), f"{names.noun} period")
            period = index.find(record, 1, notes)
            if periods.setdefault(names.find(record, 0, notes), period) != period:
                raise record.fault(f"{names.noun} `{record.words[0]}` is in two periods")
    return periods


def _complete(names: NameIndex, periods: dict[int, int], file: str) -> list[int]:
    for position, name in enumerate(names.names):
        if position not in periods:
            raise fault(f"{file} gives no period for {names.noun} `{name}`", names.spans[position])
    return [periods[position] for position in range(len(names.names))]
