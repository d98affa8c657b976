"""Columns held by polars. Importing this module imports polars."""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np
import polars as pl

from mdsl.data import columns
from mdsl.data.columns import BLANKS, EXACT, Cells, Column
from mdsl.ir.arrays import Bools, Ints

_SAMPLE = 4000


@dataclass(frozen=True, eq=False)
class Texts:
    """A long column of text, of which Python sees only the distinct cells that are not plain numbers."""

    series: pl.Series  # no nulls; outer blanks are stripped only where they can matter

    @staticmethod
    def of(series: pl.Series) -> Texts:
        return Texts(series.fill_null(""))

    def take(self, rows: Ints) -> Texts:
        if len(rows) and (np.diff(rows) == 1).all():
            return Texts(self.series.slice(int(rows[0]), len(rows)))
        return Texts(self.series.gather(rows))

    def empty(self) -> Bools:
        maybe = (self.series < "!") | (self.series > "~")  # a blank sorts outside printable ASCII
        empty = maybe.to_numpy(writable=True)
        empty[empty] = (self.series.filter(maybe).str.strip_chars(BLANKS) == "").to_numpy()
        return empty

    def has(self, pattern: str) -> bool:
        return bool(self.series.str.contains(f"^[{BLANKS}]*(?:{pattern})[{BLANKS}]*$").any())

    def text(self, row: int) -> str:
        return columns.clean(self.series[row])

    def split(self, plain: str) -> Cells:
        if self.series.head(_SAMPLE).n_unique() > _SAMPLE // 4:
            return _split(self.series, plain)
        texts, which = _factors(self.series)  # keys repeat: look at each once
        cells = _split(texts, plain)
        return Cells(cells.numbers[which], cells.texts, cells.which[which])


def _factors(series: pl.Series) -> tuple[pl.Series, Ints]:
    texts = series.unique(maintain_order=True)
    return texts, series.cast(pl.Enum(texts)).to_physical().to_numpy().astype(np.int64)


def _split(series: pl.Series, plain: str) -> Cells:
    pattern = f"^(?:{plain})$"
    matches = series.str.contains(pattern)
    if not matches.all():
        series = series.str.strip_chars(BLANKS)
        matches = series.str.contains(pattern)
    digits = series.filter(matches)
    parsed = digits.cast(pl.Float64, strict=False)
    if parsed.has_nulls():
        parsed = digits.str.replace(",", ".", literal=True).cast(pl.Float64)
    numbers, which = np.full(len(series), np.nan), np.full(len(series), -1)
    is_number = matches.to_numpy()
    numbers[is_number] = parsed.to_numpy()
    texts, which[~is_number] = _factors(series.filter(~matches))
    return columns.from_factors(texts.to_list(), which, numbers)


def from_polars(series: pl.Series, detached: bool) -> Column:
    """A `detached` column is made without polars' threads, and holds nothing of polars."""

    def texts(unwanted: str | None = None) -> Column:
        cast = series.cast(pl.String)
        if not detached:
            return Texts.of(cast.str.replace(unwanted, "") if unwanted else cast)
        cells = [text or "" for text in cast.to_list()]
        return columns.from_texts([re.sub(unwanted, "", text) for text in cells] if unwanted else cells)

    kind = series.dtype
    if kind in (pl.String, pl.Categorical, pl.Enum):
        return texts()
    if kind == pl.Float32:  # by way of its digits, so that 0.1 stays 0.1
        return columns.from_numbers(series.cast(pl.String).cast(pl.Float64).to_numpy())
    if kind.is_numeric() or kind in (pl.Boolean, pl.Null):
        numbers = series.cast(pl.Float64).to_numpy()
        if kind.is_float() or not (np.abs(numbers) >= EXACT).any():
            return columns.from_numbers(numbers)
        return texts()
    if kind in (pl.Date, pl.Datetime):
        return texts(r"( 00:00:00)?\.0+$")
    return columns.from_objects(series.to_list())
