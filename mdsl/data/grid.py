"""A table as it was saved, and its rows under a header."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import islice, takewhile
from pathlib import PurePath

import numpy as np

from mdsl.data.columns import Column, clean
from mdsl.data.footers import TAIL, TableLine, count_notes, is_headed
from mdsl.data.numerals import Source
from mdsl.errors import Diagnostic, ModelError, Span, did_you_mean, fault, shortened, shortlist, warning
from mdsl.ir.arrays import Ints
from mdsl.limits import Limits

HEAD = 60  # the header is one of this many rows at the top
MOST_ERRORS = 10


@dataclass(eq=False)
class Reading:
    """What the tables of one model share."""

    decimal: str | None = None  # the decimal mark that the model declares
    warnings: list[Diagnostic] = field(default_factory=list)
    with_repeats: set[str] = field(default_factory=set)  # the sets whose column repeats a member


@dataclass(frozen=True, eq=False)
class Table:
    """Cells in columns. Unless `header` is given, the header and any title are among the rows."""

    file: str
    columns: Sequence[Column]
    lines: Ints  # [row]: its first line, or its row in a sheet or frame
    limits: Limits
    header: Sequence[str] | None = None
    delimiter: str | None = None  # of a text file
    source: bytes = field(default=b"", repr=False)  # a text file, in UTF-8
    widths: Sequence[int] = ()  # of a text file: the number of cells written in each row at the top
    other_sheets: Sequence[str] | None = None  # of a workbook
    reading: Reading = field(default_factory=Reading)

    @property
    def kind(self) -> Source:
        if self.other_sheets is not None:
            return "sheet"
        return (
            "commas" if self.delimiter in (",", None) else "semicolons" if self.delimiter == ";" else "other"
        )

    def sheets_hint(self) -> str | None:
        if not self.other_sheets:
            return None
        example = f"{PurePath(self.file.rpartition('#')[0]).name}#{self.other_sheets[0]}"
        return f'the workbook also has {listing(self.other_sheets, 20)}: name a sheet as in "{example}"'

    @cached_property
    def _breaks(self) -> Ints:
        return np.flatnonzero(np.frombuffer(self.source, np.uint8) == ord("\n"))

    def span(self, row: int) -> Span:
        line = int(self.lines[row])
        if not self.source:
            return Span(self.file, line, text=", ".join(c.text(row) for c in self.columns).strip(", "))
        breaks = self._breaks
        start = breaks[line - 2] + 1 if line > 1 else 0
        end = breaks[line - 1] if line <= len(breaks) else None
        return Span(self.file, line, text=self.source[start:end].decode())


@dataclass(frozen=True, eq=False)
class SheetRows:
    """The rows of a table below its header, as one name of the model reads them."""

    table: Table
    header: Sequence[str]
    header_row: int | None
    rows: Ints  # [row]: its place in the table
    name: str
    span: Span  # of the model's line
    notes: Sequence[int] = ()  # the rows of the table that were left out as notes under it

    def __len__(self) -> int:
        return len(self.rows)

    def at(self, rows: Ints) -> SheetRows:
        return replace(self, rows=self.rows[rows])

    def column(self, place: int) -> Column:
        return self.table.columns[place].take(self.rows)

    def text(self, place: int, row: int) -> str:
        """A cell, short enough for a message."""
        text = self.table.columns[place].text(int(self.rows[row])).replace("\n", " ")
        return shortened(text, 60)

    def title(self, place: int) -> str:
        return f"column `{self.header[place]}`" if self.header[place] else f"column {place + 1}"

    def line(self, row: int) -> int:
        return int(self.table.lines[self.rows[row]])

    @property
    def header_span(self) -> Span:
        return self.span if self.header_row is None else self.table.span(self.header_row)

    def find(self, *names: str) -> int | None:
        """The column with the first of these names that the header has."""
        for name in names:
            alike = [place for place, title in enumerate(self.header) if title and fold(title) == fold(name)]
            if len(alike) > 1:
                exact = [place for place in alike if self.header[place] == name]
                if len(exact) != 1:
                    raise fault(
                        f"`{self.name}` reads the column `{name}`, but columns "
                        f"{alike[0] + 1} and {alike[1] + 1} both have that name",
                        self.header_span,
                        "rename or remove one of them",
                    )
                return exact[0]
            if alike:
                return alike[0]
        return None

    def lacks(self, name: str, hint: str | None = None) -> Diagnostic:
        """The error for a column that is not there."""
        titles = [title for title in self.header if title]
        hints = did_you_mean(name, titles) or hint, self.table.sheets_hint()
        return Diagnostic(
            f"`{self.name}` needs a column `{name}`, but {self.table.file} has {listing(titles)}",
            self.span,
            "\n         ".join(filter(None, hints)) or None,
        )

    def require(self, names: Sequence[str]) -> list[int]:
        places = [self.find(name) for name in names]
        refuse([self.lacks(name) for name, place in zip(names, places, strict=True) if place is None])
        return [place for place in places if place is not None]

    def faults(self, rows: Ints, describe: Callable[[int], tuple[str, str | None]]) -> list[Diagnostic]:
        """Errors for the first few of `rows`, from the message and hint of each."""
        found = []
        for count, row in enumerate(rows[:MOST_ERRORS].tolist(), 1):
            message, hint = describe(row)
            if count == MOST_ERRORS < len(rows):
                message += f" (and {len(rows) - count:,} more like it)"
            found.append(Diagnostic(message, self.table.span(int(self.rows[row])), hint))
        return found

    def warn(self, row: int, message: str, hint: str | None = None) -> None:
        found = warning(message, self.table.span(int(self.rows[row])), hint)
        if found not in self.table.reading.warnings:
            self.table.reading.warnings.append(found)

    def tail(self) -> list[TableLine]:
        """The last rows, among which notes are sought."""
        rows = self.rows[-TAIL:]
        apart = np.diff(rows, prepend=rows[:1]) > 1
        last = len(self.header) - 1  # cells after it are the rest of a sentence with commas
        texts = ([column.text(row) for column in self.table.columns] for row in rows.tolist())
        return [
            TableLine([*cells[:last], ", ".join(filter(None, cells[last:]))], bool(gap))
            for cells, gap in zip(texts, apart, strict=True)
        ]


def refuse(errors: Sequence[Diagnostic]) -> None:
    """Raise the errors, if there are any, from the top of the file down."""
    if errors:
        raise ModelError(sorted(errors, key=lambda error: error.line or 0)[: 2 * MOST_ERRORS])


def listing(words: Iterable[str], most: int = 8) -> str:
    shown = [f"`{word}`" for word in islice(words, most + 1)]
    return shortlist(shown, most) or "none"


def fold(title: str) -> str:
    """A column's name without its case and spaces."""
    return "".join(clean(title.casefold()).split())


def under_header(
    table: Table,
    wanted: Sequence[Sequence[str]],
    name: str,
    span: Span,
    is_key: Callable[[str], bool] = lambda _: False,
) -> SheetRows:
    """The rows that are neither empty nor notes. `wanted` has, for each column sought, the names it may have.

    A row is no note if its first cell `is_key`.
    """
    top, header = (
        (None, table.header) if table.header is not None else _find_header(table, wanted, name, span)
    )
    places = np.arange(0 if top is None else top + 1, len(table.lines))
    blank = places
    for column in table.columns:
        blank = blank[column.take(blank).empty()]
    rows = SheetRows(
        table, header, top, np.delete(places, blank - places[0]) if len(blank) else places, name, span
    )
    if top is not None:
        rows = _without_notes(rows, is_key)
    beyond = [~rows.column(place).empty() for place in range(len(header), len(table.columns))]
    if beyond:
        message = f"this row for `{name}` has more cells than the header, which has {len(header)}"
        hint = f"put quotes around a cell that holds `{table.delimiter}`"
        refuse(rows.faults(np.flatnonzero(np.any(beyond, axis=0)), lambda _: (message, hint)))
    return rows


def _without_notes(rows: SheetRows, is_key: Callable[[str], bool]) -> SheetRows:
    lines = rows.tail()
    notes = lines[len(lines) - count_notes(lines) :]
    count = len(list(takewhile(lambda line: not is_key(line.filled[0]), reversed(notes))))
    return replace(rows, rows=rows.rows[:-count], notes=rows.rows[-count:].tolist()) if count else rows


def _find_header(
    table: Table, wanted: Sequence[Sequence[str]], name: str, span: Span
) -> tuple[int, Sequence[str]]:
    """The row with most of the wanted names; among equals, the first that is as wide as the data."""
    top = np.arange(min(HEAD, len(table.lines)))
    cells = {row: [column.text(row) for column in table.columns] for row in top.tolist()}
    filled = {row: [k for k, text in enumerate(texts) if text] for row, texts in cells.items() if any(texts)}
    if not filled:
        raise fault(f"`{name}` is read from {table.file}, which is empty", span, table.sheets_hint())
    # The commas in a note say nothing of the table's width.
    ends = Counter(places[-1] for row, places in filled.items() if not is_headed(cells[row][places[0]]))
    usual = max(ends, key=lambda end: (ends[end], end), default=0)
    guess = next(row for row, places in filled.items() if places[-1] >= usual)

    def merit(row: int) -> tuple[int, bool]:
        if usual and len(filled[row]) == 1 < len(filled[guess]):  # a title, even if it is the name sought
            return -1, False
        titles = set(map(fold, cells[row]))
        found = sum(any(fold(word) in titles for word in names) for names in wanted)
        # `budget,76` under `name,value` is data.
        below = row > guess and 1 < len(filled[row]) <= len(filled[guess]) and row - 1 in filled
        like_data = below and found == 1 and any(title.lstrip("-")[:1].isdigit() for title in titles)
        return (0 if like_data else found), row == guess

    best = max(filled, key=merit)
    return best, cells[best][: table.widths[best]] if table.widths else cells[best]
