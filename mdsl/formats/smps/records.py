"""The lines of an MPS-like file as sections of records, in free or fixed layout."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from typing import TypeVar

from mdsl.errors import Diagnostic, ModelError, Span, did_you_mean, fault, warning
from mdsl.formats.smps.fields import LAYOUTS, FieldLayout
from mdsl.formats.smps.input_files import InputFile

_Parsed = TypeVar("_Parsed")

_INFINITE = 1e20  # as in the solvers that these files were written for
_ENDS = ("ENDATA", "ENDDATA")
_MISCOUNTED = "a line of"
_TITLES = ("NAME", "TIME", "STOCH")
_BARE = ("ROWS", "COLUMNS", "RHS", "RANGES", "BOUNDS")  # nothing after these headers has a meaning
_NAMED_BY_COLUMN = ("COLUMNS", "INDEP", "BLOCKS", "SCENARIOS")
_NUMBER = re.compile(r"[-+.0-9].*|inf|infinity|nan", re.IGNORECASE)
_UNSUPPORTED = {
    **dict.fromkeys(("QUADOBJ", "QMATRIX", "QSECTION", "QCMATRIX", "QUADS"), "quadratic terms"),
    **dict.fromkeys(("SOS", "SETS"), "special ordered sets"),
    **dict.fromkeys(("ARCS", "SUPPLY", "DEMAND"), "networks"),
    **dict.fromkeys(("ROBUST", "PLINQUAD"), "quadratic penalties"),
    "CSECTION": "cones",
    "INDICATORS": "indicator constraints",
    "GENCONS": "general constraints",
    "PWLOBJ": "piecewise linear objectives",
    "LAZYCONS": "lazy constraints",
    "USERCUTS": "user cuts",
    "SIMPLE": "penalties for simple recourse",
    "NODES": "trees given node by node, or networks",
    "DISTRIB": "random variables for linear transformations",
}


class Notes:
    """Warnings, one of each kind: a loose habit tends to run through a whole file."""

    def __init__(self) -> None:
        self.by_kind: dict[str, Diagnostic] = {}

    def warn(self, kind: str, message: str, span: Span | None, hint: str | None = None) -> None:
        self.by_kind.setdefault(kind, warning(message, span, hint))


@dataclass(frozen=True, slots=True)
class SmpsRecord:
    file: str
    line: int
    text: str
    words: list[str]
    section: str
    is_header: bool

    def span(self, word: int = 0) -> Span:
        end = 0
        for earlier in self.words[: word % len(self.words)]:
            if (found := self.text.find(earlier, end)) >= 0:  # a repeated name is not on the line
                end = found + len(earlier)
        start = max(self.text.find(self.words[word], end), 0)
        return Span(self.file, self.line, start + 1, len(self.words[word]), self.text)

    def fault(self, message: str, word: int = 0, hint: str | None = None) -> ModelError:
        return fault(message, self.span(word), hint)

    def expect(self, counts: Collection[int], form: str) -> None:
        if len(self.words) not in counts:
            raise self.fault(f"{_MISCOUNTED} {self.section} reads `{form}`")

    def number(self, word: int, infinite: bool = False) -> float:
        text = self.words[word]
        try:
            value = float(text.lower().replace("d", "e").replace("_", "?"))  # Fortran writes 1D3
        except ValueError:
            value = math.nan
        if math.isnan(value):
            hint = "write decimals with a point, and no separator of thousands" if "," in text else None
            raise self.fault(f"`{text}` is not a number", word, hint)
        if abs(value) < _INFINITE:
            return value
        if not infinite:
            raise self.fault(f"`{text}` counts as infinite, and this number must be finite", word)
        return math.copysign(math.inf, value)


class NameIndex:
    """Names in the order declared. A name in another case is found if only one fits."""

    def __init__(self, noun: str) -> None:
        self.noun = noun
        self.names: list[str] = []
        self.spans: list[Span] = []
        self.exact: dict[str, int] = {}
        self._folded: dict[str, int | None] = {}

    def add(self, record: SmpsRecord, word: int) -> int:
        name, position = record.words[word], len(self.names)
        if name in self.exact:
            first = self.spans[self.exact[name]].line
            raise record.fault(f"{self.noun} `{name}` is already declared on line {first}", word)
        self.names.append(name)
        self.spans.append(record.span(word))
        self.exact[name] = position
        self._folded[name.upper()] = None if name.upper() in self._folded else position
        return position

    def __contains__(self, name: str) -> bool:
        return name in self.exact or self._folded.get(name.upper()) is not None

    def find(self, record: SmpsRecord, word: int, notes: Notes) -> int:
        name = record.words[word]
        if (position := self.exact.get(name)) is not None:
            return position
        if (position := self._folded.get(name.upper())) is None:
            raise record.fault(f"there is no {self.noun} `{name}`", word, did_you_mean(name, self.names))
        notes.warn("case", f"`{name}` is taken to be {self.noun} `{self.names[position]}`", record.span(word))
        return position


def parse(
    file: InputFile,
    sections: Collection[str],
    parser: Callable[[Iterator[SmpsRecord], Notes], _Parsed],
    warnings: list[Diagnostic],
) -> _Parsed:
    """Run `parser` on the records of the first layout in which the file has no fault."""
    errors: list[ModelError] = []
    for layout in LAYOUTS:
        notes = Notes()
        try:
            parsed = parser(_records(file, sections, layout, notes), notes)
        except ModelError as error:
            errors.append(error)
        else:
            warnings.extend(notes.by_kind.values())
            return parsed
    raise max(errors, key=_progress)


def _progress(error: ModelError) -> tuple[float, bool]:
    """How far a reading got: its line, and whether that line at least had the right number of fields."""
    first = error.errors[0]
    return first.line or math.inf, not first.message.startswith(_MISCOUNTED)


def _records(
    file: InputFile, sections: Collection[str], layout: FieldLayout, notes: Notes
) -> Iterator[SmpsRecord]:
    section, name = "", None  # `name` is the one that a blank name repeats
    rows: set[str] = set()
    for line, text in enumerate(file.lines, 1):
        bare = text.strip(" \t\x1a")  # DOS ends a file with 1A
        if not bare or text[:1] == "*" or bare[:2] in ("*", "* ", "**", "#", "# "):
            continue
        words, rest = layout.split(text)
        if not words:
            continue
        if name and len(words) > 1 and layout.lacks_name(text):
            words = [name, *words]
        header = _is_header(words, text[0].isspace(), section, sections, rows)
        record = SmpsRecord(file.name, line, text, words, words[0].upper() if header else section, header)
        if rest or (header and record.section in _BARE and len(words) > 2):
            ignored = rest or " ".join(words[1:])
            notes.warn("rest", f"`{ignored}` at the end of this line is ignored", record.span(-1))
        if header:
            name = None
        elif section == "ROWS":
            rows.add(words[-1])
        elif layout.fixed and section in _NAMED_BY_COLUMN and "MARKER" not in words:
            name = None if text[:4].strip() else words[0]
        if header and record.section in _UNSUPPORTED:
            raise record.fault(
                f"the section {record.section} ({_UNSUPPORTED[record.section]}) is not supported"
            )
        if section in _ENDS:
            notes.warn("end", "the text after ENDATA is ignored", record.span())
        elif record.section in _ENDS:
            section = record.section
        elif record.section not in sections:
            hint = did_you_mean(words[0], sections) or f"its sections are {', '.join(sections)}"
            raise record.fault(f"`{words[0]}` is not a section of this file", hint=hint)
        else:
            section = record.section
            yield record
    if not section:
        raise fault("the file is empty", Span(file.name))
    if section not in _ENDS:
        last = max(line for line, text in enumerate(file.lines, 1) if text.strip())
        place = Span(file.name, last, text=file.lines[last - 1])
        raise fault(
            "the file ends without ENDATA", place, "it may be cut short; if it is whole, add that line"
        )


def _is_header(
    words: list[str], indented: bool, section: str, sections: Collection[str], rows: set[str]
) -> bool:
    """Headers should start in column 1 and data should not, but free files break both rules.

    So a line that starts with a section's name is data if the rest of it fits the section that it is in.
    """
    first = words[0].upper()
    if not section:
        return True
    if not (first in sections or first in _ENDS or first in _UNSUPPORTED):
        return not indented and len(words) == 1 and section not in ("OBJSENSE", "OBJSENS", "OBJNAME")
    if section == "CHANCE" and indented and len(words) == 1:  # a row of a joint constraint
        return first in sections or first in _ENDS
    has_number = any(map(_NUMBER.fullmatch, words[2:]))
    if indented:
        return not has_number and (len(words) == 1 or first in ("PERIODS", "INDEP", "BLOCKS", "SCENARIOS"))
    if first == "CSECTION" or (first in _TITLES and section not in (*_BARE, *_NAMED_BY_COLUMN, "PERIODS")):
        return True
    if len(words) == 2:  # a row and its value
        return not (words[0] in rows and section in ("RHS", "RANGES") and _NUMBER.fullmatch(words[1]))
    goes_on = section == first if section in _BARE else section == "PERIODS" != first
    return not has_number and not (len(words) > 2 and goes_on)
