"""Numbers as people type them, and what a file shows about its points and commas."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

from mdsl.data.amounts import AFTER, BEFORE, PRICE_AFTER, PRICE_BEFORE
from mdsl.data.columns import Column

# What a mark means in `1,234`; None if the file does not show it.
Role: TypeAlias = Literal["decimal", "thousands"] | None
# What holds the cells. A frame counts as delimited by commas.
Source: TypeAlias = Literal["commas", "semicolons", "other", "sheet"]

MARK_NAMES = {".": "point", ",": "comma"}

INTEGER = "0|-?[1-9][0-9]{0,14}"  # exact as a float, and written in one way only
_LEAD = "[1-9][0-9]{0,2}"
_SIGN = "[-+\u2212]?"
EITHER_WAY = f"{_SIGN}{_LEAD}[.,][0-9]{{3}}"  # three decimals, or thousands
_GAP = "[ \xa0\u2009\u202f'\u2019]"
_EXPONENT = "(?:[eE][-+]?[0-9]+)"
_GROUPED = re.compile(rf"({_LEAD}([.,]|{_GAP})[0-9]{{3}}(?:\2[0-9]{{3}})*)(?:(?!\2)[.,]([0-9]+))?")
_UNGROUPED = re.compile(rf"(?:(?:0|[1-9][0-9]*)(?:[.,][0-9]*)?|[.,][0-9]+){_EXPONENT}?")
_EITHER = re.compile(rf"{_LEAD}([.,])[0-9]{{3}}")
_FRACTION = re.compile(r"(0|[1-9][0-9]{0,17}) ?/ ?([1-9][0-9]{0,17})")
_SEASON = re.compile(r"(?:19|20)[0-9]{2}/(?:19|20)?[0-9]{2}")


class Ambiguous(ValueError):
    """A cell such as `1,234`, in a file that does not show what the mark means."""


@dataclass(frozen=True)
class Marks:
    point: Role = "decimal"
    comma: Role = None
    assumed: bool = False  # nothing shows that the point is a decimal mark; it is only the usual one
    doubt: str | None = None  # why the reading of a cell such as `1.234` deserves a warning

    def for_money(self) -> Marks:
        """Few prices have three decimals: `$1.200` alone is in doubt, but not `$1,200` beside `$1.50`."""
        if self.assumed:
            return Marks(None, self.comma)
        if "decimal" in (self.point, self.comma):
            return Marks(self.point or "thousands", self.comma or "thousands")
        return self

    @property
    def plain(self) -> str:
        """A pattern for the numbers that need no closer look."""
        marks = "." * (self.point == "decimal") + "," * (self.comma == "decimal")
        fraction = f"(?:[{marks}][0-9]+)?" if marks else ""
        return f"-?(?:0|[1-9][0-9]{{0,29}}){fraction}(?:[eE][-+]?[0-9]{{1,2}})?"


def find_marks(
    own: Sequence[Column], others: Sequence[Column], source: Source, declared: str | None
) -> Marks:
    """What the columns that are read show about their marks, or else the model, or else the other columns."""
    decimal, thousands = _shown(own, own=True)
    if declared:
        return _declared(declared, decimal, thousands, others)
    doubt = None
    if not decimal and not thousands:
        decimal, thousands = _shown(others, own=False)
        if source in ("commas", "sheet") and thousands != {"."}:
            # Here `1,2` in another column may be a list, so it settles nothing.
            if source == "sheet" and "," in decimal and not thousands:
                return Marks(None, None)
            if "," in decimal and not thousands:
                doubt = "another column seems to have decimal commas"
            elif source == "sheet" and not decimal:
                doubt = "the cell holds text, and no other shows what a point means"
            return Marks("decimal", "thousands" if "," in thousands else None, "." not in decimal, doubt)

    def role(mark: str, other: str) -> Role:
        if mark in decimal:
            return None if mark in thousands or other in decimal else "decimal"
        return "thousands" if mark in thousands else None

    if source != "semicolons" and "," not in decimal and "." not in thousands:
        return Marks("decimal", role(",", "."), not decimal and not thousands)
    return Marks(role(".", ","), role(",", "."))


def _declared(mark: str, decimal: set[str], thousands: set[str], others: Sequence[Column]) -> Marks:
    """A model may read files of both kinds, so a column that contradicts it settles nothing."""
    other = "," if mark == "." else "."
    if other in decimal or mark in thousands:
        return Marks(None, None)
    doubt = None
    if not decimal and not thousands and other in _shown(others, own=False)[0]:
        doubt = f"another column seems to have decimal {MARK_NAMES[other]}s"
    return (
        Marks("decimal", "thousands", doubt=doubt)
        if mark == "."
        else Marks("thousands", "decimal", doubt=doubt)
    )


def _only_decimal(mark: str, other: str) -> str:
    grouped = f"{_LEAD}(?:(?:[{other}]|{_GAP})[0-9]{{3}})+"
    return f"(?:0?|[1-9][0-9]{{3,}}|{grouped})[{mark}][0-9]+|{_LEAD}[{mark}](?:[0-9]{{1,2}}|[0-9]{{4,}})"


def _shown(columns: Sequence[Column], own: bool) -> tuple[set[str], set[str]]:
    """The marks that some cell can only mean as a decimal mark, and only as a thousands mark."""
    decimal, thousands = set(), set()
    for mark, other in (".,", ",."):
        only_thousands = f"{_LEAD}(?:[{mark}][0-9]{{3}})+[{other}][0-9]+"
        if own:  # in another column, `100.200.300` may well be a code
            only_thousands += f"|{_LEAD}(?:[{mark}][0-9]{{3}}){{2,}}"
        if _any_has(columns, f"(?:{_only_decimal(mark, other)}){_EXPONENT}?(?:{_GAP}?%)?", own):
            decimal.add(mark)
        if _any_has(columns, only_thousands, own):
            thousands.add(mark)
    return decimal, thousands


def _any_has(columns: Sequence[Column], digits: str, own: bool) -> bool:
    """In a column that is not read, `(1,2)` is likelier a pair than an amount."""
    before, after = (BEFORE, AFTER) if own else (PRICE_BEFORE, PRICE_AFTER)
    return any(column.has(f"{before}(?:{digits}){after}") for column in columns)


def shows_decimal_point(column: Column) -> bool:
    return column.has(f"{_SIGN}(?:{_only_decimal('.', ',')})")


def read_number(text: str, marks: Marks) -> float | None:
    """The number that a cell spells, or None for a label. Raises `Ambiguous`."""
    sign = -1.0 if text[0] in "-\u2212\u2013" else 1.0
    body = text[1:] if sign < 0 or text[0] == "+" else text
    if body.lower() in ("inf", "infinity", "\u221e"):
        return sign * math.inf
    if fraction := _FRACTION.fullmatch(body):
        return None if _SEASON.fullmatch(body) else sign * int(fraction[1]) / int(fraction[2])
    digits = _digits(body.removesuffix("%").rstrip(), marks)
    if digits is None:
        return None
    if not body.endswith("%"):
        value = float(digits)
    else:  # shifting the exponent rounds once, so that 0.7% is exactly 0.007
        value = float(digits) / 100 if "e" in digits.lower() else float(digits + "e-2")
    return sign * value if value < math.inf else None


def _digits(body: str, marks: Marks) -> str | None:
    """An unsigned number as Python writes it."""
    if either := _EITHER.fullmatch(body):
        role = marks.point if either[1] == "." else marks.comma
        if role is None:
            raise Ambiguous(body)
        return body.replace(either[1], "." if role == "decimal" else "")
    if _UNGROUPED.fullmatch(body):
        return body.replace(",", ".")
    if grouped := _GROUPED.fullmatch(body):
        return f"{grouped[1].replace(grouped[2], '')}.{grouped[3] or 0}"
    return None
