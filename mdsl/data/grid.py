"""A table as it was saved, and its rows under a header."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import islice
from pathlib import PurePath

import numpy as np

from mdsl.data.columns import Column, clean
from mdsl.data.footers import LIKE_TOTAL, TAIL, TableLine
from mdsl.data.numerals import Source
from mdsl.errors import Diagnostic, ModelError, Span, did_you_mean, fault, shortened, shortlist, warning
from mdsl.ir.arrays import Bools, Ints
from mdsl.limits import Limits

HEAD = 60  # the header is one of this many rows at the top
LABEL_COLUMNS = 6  # the labels of a row are in this many columns at the left
MOST_ERRORS = 10


@dataclass(eq=False)
class Reading:
    """What the tables of one model share."""

    decimal: str | None = None  # the decimal mark that the model declares
    warnings: list[Diagnostic] = field(default_factory=list)
    with_repeats: set[str] = field(default_factory=set)  # the sets whose column repeats a member


@dataclass(frozen=True)
class CellRange:
    name: str  # such as `B2:C2`
    rows: range
    columns: range


@dataclass(frozen=True)
class CellDoubt:
    """A warning for whoever reads a cell."""

    place: int
    row: int  # of the table
    message: str  # it follows the column's title
    hint: str
    of_keys: bool = True  # it holds for a key as for a value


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
    merged: Sequence[CellRange] = ()  # of a workbook
    doubts: Sequence[CellDoubt] = ()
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
    def total_labels(self) -> list[int]:
        """The columns at the left in which some cell may be the label of a total."""
        return [place for place, column in enumerate(self.columns[:LABEL_COLUMNS]) if column.has(LIKE_TOTAL)]

    def merging(self, row: int) -> str:
        """The merged cells in a row, for a message."""
        names = [each.name for each in self.merged if row in each.rows]
        return f"merged cells: {shortlist(names, 4)}" if names else ""

    def warn(self, message: str, span: Span, hint: str | None) -> None:
        if (found := warning(message, span, hint)) not in self.reading.warnings:
            self.reading.warnings.append(found)

    @cached_property
    def _breaks(self) -> Ints:
        return np.flatnonzero(np.frombuffer(self.source, np.uint8) == ord("\n"))

    def span(self, row: int) -> Span:
        line = int(self.lines[row])
        if not self.source:
            text, merging = ", ".join(c.text(row) for c in self.columns).strip(", "), self.merging(row)
            return Span(self.file, line, text=f"{text}  ({merging})" if merging else text)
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
    copied: Mapping[int, Bools] = field(
        default_factory=dict
    )  # by column, [row of the table]: merged from above

    def __len__(self) -> int:
        return len(self.rows)

    def at(self, rows: Ints) -> SheetRows:
        return replace(self, rows=self.rows[rows])

    def saying_more(self, places: Iterable[int]) -> SheetRows:
        """Without the rows that hold nothing in these columns but the rest of cells merged from above."""
        if not self.copied:
            return self
        idle = np.ones(len(self), np.bool_)
        for place in places:
            idle &= self.column(place).empty() | (place in self.copied and self.copied[place][self.rows])
        return self.at(np.flatnonzero(~idle))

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

    def row_span(self, row: int) -> Span:
        return self.table.span(int(self.rows[row]))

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
        merging = None if self.header_row is None else self.table.merging(self.header_row)
        hints = (
            did_you_mean(name, titles) or hint,
            merging and f"the header has {merging}",
            self.table.sheets_hint(),
        )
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
            found.append(Diagnostic(message, self.row_span(row), hint))
        return found

    def warn(self, row: int, message: str, hint: str | None = None) -> None:
        self.table.warn(message, self.row_span(row), hint)

    def warn_of_cells(self, places: Sequence[int], as_keys: bool) -> None:
        """The first doubt of each kind about the cells that are read."""
        if not self.table.doubts:
            return
        read, told = {self.header_row, *self.rows.tolist()}, set()
        for doubt in self.table.doubts:
            if (
                doubt.place in places
                and doubt.row in read
                and doubt.hint not in told
                and doubt.of_keys >= as_keys
            ):
                told.add(doubt.hint)
                self.table.warn(
                    f"{self.title(doubt.place)} {doubt.message}", self.table.span(doubt.row), doubt.hint
                )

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
