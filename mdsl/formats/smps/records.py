"""The lines of an MPS-like file as sections of records, in free or fixed layout."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from typing import TypeVar

from mdsl.errors import Diagnostic, ModelError, Span, did_you_mean, fault, warning
from mdsl.formats.smps.input_files import InputFile

_Parsed = TypeVar("_Parsed")

_INFINITE = 1e20  # as in the solvers that these files were written for
_ENDS = ("ENDATA", "ENDDATA")
_FIELDS = ((1, 3), (4, 12), (14, 22), (24, 36), (39, 47), (49, 61))
_FIXED = re.compile(r" .. .{8}  .{8}  .{12}   .{8}  .{12}")
_WORD = re.compile(r"""'([^']+)'(?!\S)|"([^"]+)"(?!\S)|(\S+)""")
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
    "CHANCE": "chance constraints",
    "ICC": "integrated chance constraints",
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
class Record:
    file: str
    line: int
    text: str
    words: list[str]
    section: str
    is_header: bool

    def span(self, word: int = 0) -> Span:
        end = 0
        for earlier in self.words[: word % len(self.words)]:
            end = self.text.find(earlier, end) + len(earlier)
        start = self.text.find(self.words[word], end)
        return Span(self.file, self.line, start + 1, len(self.words[word]), self.text)

    def fault(self, message: str, word: int = 0, hint: str | None = None) -> ModelError:
        return fault(message, self.span(word), hint)

    def expect(self, counts: Collection[int], form: str) -> None:
        if len(self.words) not in counts:
            raise self.fault(f"a line of {self.section} reads `{form}`")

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

    def add(self, record: Record, word: int) -> int:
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

    def find(self, record: Record, word: int, notes: Notes) -> int:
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
    parser: Callable[[Iterator[Record], Notes], _Parsed],
    warnings: list[Diagnostic],
) -> _Parsed:
    """Run `parser` on fields split at blanks or else at the fixed columns, where names may have blanks."""
    errors: list[ModelError] = []
    for split in (_free_words, _fixed_words):
        notes = Notes()
        try:
            parsed = parser(_records(file, sections, split, notes), notes)
        except ModelError as error:
            errors.append(error)
        else:
            warnings.extend(notes.by_kind.values())
            return parsed
    raise max(errors, key=lambda error: error.errors[0].line or math.inf)  # of the reading that got further


def _free_words(text: str) -> list[str]:
    if "'" in text or '"' in text:
        return ["".join(groups) for groups in _WORD.findall(text)]
    return text.split()


def _fixed_words(text: str) -> list[str]:
    if "\t" in text or not _FIXED.fullmatch(text.rstrip().ljust(_FIELDS[-1][1])):
        return _free_words(text)
    return [word for start, end in _FIELDS if (word := text[start:end].strip().strip("'\""))]


def _records(
    file: InputFile, sections: Collection[str], split: Callable[[str], list[str]], notes: Notes
) -> Iterator[Record]:
    section = ""
    for line, text in enumerate(file.lines, 1):
        bare = text.strip(" \t\x1a")  # DOS ends a file with 1A
        if text[:1] == "*" or bare[:2] in ("*", "* ", "**", "#", "# "):
            continue
        words = split(text.partition(" $ ")[0]) if bare else []
        if not words:
            continue
        header = _is_header(words, text[0].isspace(), section, sections)
        record = Record(file.name, line, text, words, words[0].upper() if header else section, header)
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


def _is_header(words: list[str], indented: bool, section: str, sections: Collection[str]) -> bool:
    """Headers should start in column 1 and data should not, but free files break both rules."""
    first = words[0].upper()
    if not section:
        return True
    if first in sections or first in _ENDS or first in _UNSUPPORTED:
        has_number = len(words) > 2 and any(word[0] in "+-.0123456789" for word in words[2:])
        if indented:
            return not has_number and (
                len(words) == 1 or first in ("PERIODS", "INDEP", "BLOCKS", "SCENARIOS")
            )
        return not has_number or first in ("NAME", "CSECTION")
    return not indented and len(words) == 1 and section not in ("OBJSENSE", "OBJSENS", "OBJNAME")
