"""One column of a table, whatever it was read from."""

from __future__ import annotations

import datetime
import math
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from numbers import Integral, Real
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from mdsl.ir.arrays import Bools, Floats, Ints
from mdsl.ir.members import number, show

EXACT = 2**53  # from here on, neighbouring integers share a float
UNCOMPUTED = "#UNCOMPUTED!"  # stands for a formula that a workbook holds no value for
RECALCULATE = "open the workbook in a spreadsheet, recalculate it and save it"
BLANKS = " \t\n\r\x0b\x0c\xa0\u2007\u2009\u202f\u3000\u200b\ufeff"


class Column(Protocol):
    """Patterns must match a whole cell, less its outer blanks, and read alike in `re` and polars."""

    def take(self, rows: Ints) -> Column: ...

    def empty(self) -> Bools: ...

    def has(self, pattern: str) -> bool: ...

    def text(self, row: int) -> str: ...

    def split(self, plain: str) -> Cells:
        """Cells that match `plain` become numbers, with a point or a comma as the decimal mark."""


@dataclass(frozen=True, eq=False)
class Cells:
    """A column in which each cell is a number, a text or empty."""

    numbers: Floats  # [row]; NaN for a text or an empty cell
    texts: list[str]  # cleaned, not empty, and each in some row
    which: Ints  # [row]: the place in `texts`, or -1

    def take(self, rows: Ints) -> Cells:
        which = self.which[rows]
        used = np.zeros(len(self.texts) + 1, bool)
        used[which] = True
        return Cells(self.numbers[rows], self.texts, which).keeping(used[:-1])

    def empty(self) -> Bools:
        return np.asarray(np.isnan(self.numbers) & (self.which < 0))

    def has(self, pattern: str) -> bool:
        return any(map(re.compile(pattern).fullmatch, self.texts))

    def text(self, row: int) -> str:
        if self.which[row] >= 0:
            return self.texts[int(self.which[row])]
        return "" if math.isnan(self.numbers[row]) else show(number(self.numbers[row]))

    def split(self, plain: str) -> Cells:
        matches = re.compile(plain).fullmatch
        read = np.array([float(t.replace(",", ".")) if matches(t) else math.nan for t in self.texts])
        return Cells(self.filled(read), self.texts, self.which).keeping(np.isnan(read))

    def filled(self, by_text: Floats | Sequence[float]) -> Floats:
        """The numbers, with each text replaced by its entry in `by_text`."""
        if not self.texts:
            return self.numbers
        return np.where(self.which < 0, self.numbers, np.asarray(by_text)[self.which])

    def rows_of(self, chosen: Bools | Sequence[bool]) -> Ints:
        """The rows that hold one of the chosen texts."""
        if not np.any(chosen):
            return np.zeros(0, np.int64)
        return np.flatnonzero(np.append(chosen, False)[self.which])

    def keeping(self, kept: Bools) -> Cells:
        """Without the texts that are not kept."""
        if kept.all():
            return self
        places = np.append(np.where(kept, np.cumsum(kept) - 1, -1), -1)
        return Cells(self.numbers, [self.texts[k] for k in np.flatnonzero(kept).tolist()], places[self.which])


def clean(text: str) -> str:
    """Without the differences that a reader cannot see."""
    return unicodedata.normalize("NFC", text.strip(BLANKS)).replace("\xa0", " ")


def from_factors(texts: Sequence[str], which: Ints, numbers: Floats | None = None) -> Cells:
    """A column from texts as they were written, and the place of each row's text or -1."""
    cleaned = list(map(clean, texts))
    cells = Cells(np.full(len(which), np.nan) if numbers is None else numbers, cleaned, which)
    return cells.keeping(np.fromiter(map(bool, cleaned), bool, len(cleaned)))


def from_texts(texts: Sequence[str]) -> Cells:
    places = {text: place for place, text in enumerate(dict.fromkeys(texts))}
    return from_factors(list(places), np.fromiter(map(places.__getitem__, texts), np.int64, len(texts)))


def from_numbers(values: NDArray[Any]) -> Cells:
    if values.dtype.kind in "iu" and values.size and max(int(values.max()), -int(values.min())) >= EXACT:
        return from_objects(values.tolist())
    return Cells(values.astype(np.float64), [], np.full(len(values), -1))


def from_objects(values: Sequence[object]) -> Cells:
    cells = [str(value) if (cell := as_cell(value)) is None else cell for value in values]
    texts = from_texts([cell if isinstance(cell, str) else "" for cell in cells])
    numbers = np.array([math.nan if isinstance(cell, str) else cell for cell in cells], np.float64)
    return Cells(numbers, texts.texts, texts.which)


def as_cell(value: object) -> str | float | None:
    """A Python value as a text or a number (NaN if it is missing); None if it is neither.

    An integer too long for a float is a text, so that such keys stay apart.
    """
    if isinstance(value, str):
        return unicodedata.normalize("NFC", str.__str__(value))
    if isinstance(value, float):
        return value
    if value is None or type(value).__name__ in ("NAType", "NaTType", "MaskedConstant"):
        return math.nan
    if isinstance(value, np.datetime64):
        return as_cell(value.astype("datetime64[us]").item())
    if isinstance(value, datetime.date | datetime.time):
        return str(value).removesuffix(" 00:00:00") if isinstance(value, datetime.date) else str(value)
    if isinstance(value, np.timedelta64) or not isinstance(value, Real | Decimal | np.bool_):
        return None
    try:
        real = float(value)
    except (OverflowError, ValueError):
        return None
    if EXACT <= abs(real) < math.inf and isinstance(value, Integral | Decimal):
        return str(int(value))
    return real
