"""A policy in CSV, as written or as a spreadsheet saves it again.

mdsl writes no bare comma between digits: a tuple has brackets, and a label that starts with a digit has
quotes. So such a cell is a number that a spreadsheet wrote.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import TYPE_CHECKING

from mdsl.errors import Span, fault
from mdsl.policy.files.file_format import tidied

if TYPE_CHECKING:
    import polars as pl

_EXPONENT = "(?:[eE][-+]?[0-9]+)?"
_COMMA = rf"^-?(?:[0-9]+|[1-9][0-9]{{0,2}}(?:\.[0-9]{{3}})+),[0-9]+{_EXPONENT}$"
_POINT = rf"^-?[0-9]+\.[0-9]+{_EXPONENT}$"
_EITHER = "^-?[1-9][0-9]{{0,2}}[{}][0-9]{{3}}$"  # the mark may also set off thousands
_HEADER = re.compile(r"^(?=.*\b(?:node|record)\b)(?=.*\bformat\b).*", re.IGNORECASE | re.MULTILINE)


def csv_frame(text: str, file: str, is_known: Callable[[str], bool]) -> pl.DataFrame:
    """Columns of text, with decimal points in those that are known. No heading holds a semicolon or a tab."""
    import polars as pl

    header = _HEADER.search(text)  # a title, or `sep=;`, may stand above it
    text = text[header.start() if header else 0 :].lstrip()
    head = text.partition("\n")[0]
    separator = next((mark for mark in ";\t," if mark in head), "|")
    frame = pl.read_csv(text.encode(), separator=separator, infer_schema=False)
    frame.columns = [tidied(heading, file) for heading in frame.columns]
    frame = frame.select(pl.all().str.strip_chars().replace("", None))
    frame = frame.filter(~pl.all_horizontal(pl.all().is_null()))
    if separator == "," and not re.search(',[0-9][-+0-9eE]* *"', text):
        return frame
    return frame.with_columns(
        _with_points([column for column in frame if is_known(column.name)], separator, file)
    )


def _with_points(columns: list[pl.Series], separator: str, file: str) -> list[pl.Series]:
    """The columns that had decimal commas. A spreadsheet may have left other cells as they were."""
    commas = [column for column in columns if column.str.contains(_COMMA).any()]
    if not commas:
        return []
    doubtful = "."
    has_points = any(column.str.contains(_POINT).any() for column in columns)
    settled = separator == ";" or any(
        (column.str.contains(_COMMA) & ~column.str.contains(_EITHER.format(","))).any() for column in commas
    )
    if has_points or not settled:
        doubtful += ","
    for column in columns:
        if len(cells := column.filter(column.str.contains(_EITHER.format(doubtful)))):
            message = (
                f"`{cells[0]}` in the column `{column.name}` is ambiguous, as the file has commas in numbers"
            )
            raise fault(message, Span(file), "save it with one decimal mark, and no separator of thousands")
    return [
        column.str.replace_all(".", "", literal=True)
        .str.replace(",", ".", literal=True)
        .zip_with(column.str.contains(_COMMA), column)
        for column in commas
    ]
