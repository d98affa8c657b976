"""What people put under a table: notes, which are no data, and rows of totals."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass

TAIL = 40  # notes are among this many rows at the end

_HEADINGS = (
    "(?:data )?sources?|(?:foot)?notes?(?: ?[0-9])?|n\\.?b\\.?|remarks?|comments?|legend|units?|disclaimer|"
    "(?:last )?(?:updated?|modified)|(?:prepared|created|generated|exported|printed)(?: on| by| at)?|"
    "quellen?|hinweise?|anmerkung(?:en)?|stand|remarques?|fuentes?|notas?|fontes?|bron|källa|kilde"
)
_HEADED = re.compile(rf"(?:{_HEADINGS})(?:\(s\))? ?:.*|(?:©|copyright ).*", re.IGNORECASE | re.DOTALL)
_MARKED = re.compile(
    r"(?:(?:[*†‡§¹²³⁴-⁹]+|//|--) ?|(?:#|[(\[]?(?:[0-9]{1,2}|[a-z])[)\]]) )[^\W_].*"
    rf"|(?:{_HEADINGS})(?: [-\u2013].*)?|(?:as of|as at|end of) .*|\(?[0-9][0-9,]* (?:rows?|records?)\b.*"
    r"|(?:generated|exported|printed|downloaded|extracted|retrieved|prepared|last updated) .*|[-=_*]{3,}",
    re.IGNORECASE | re.DOTALL,
)
_TOTALS = (
    "totals?|sum|summe|gesamt|gesamtsumme|gesamtergebnis|insgesamt|totale|totaal|totalt|totaux|somme|suma"
)
_TOTAL = re.compile(
    rf"(?:(?:grand|overall|sub|sous|zwischen)[ -]?)?(?:{_TOTALS})"
    r"(?: ?:| ?\(.*\)| (?:of|for|all|général|general)\b.*| [0-9]+)?"
    r"|.* (?:sub-?)?total:?|average:?|[Σ∑]|合計|合计|итого",
    re.IGNORECASE,
)
# Any label that a total may have. It reads alike in `re` and polars.
LIKE_TOTAL = (
    f"(?i:(?:.*[ (_-])?(?:grand|sub|zwischen)?(?:{_TOTALS})(?:[ :()_,.-].*)?"
    "|(?:all|overall|average|mean)(?:[ :].*)?|.*(?:[Σ∑]|合計|合计|小計|小计|总计|総計|итого|всего).*)"
)
_SENTENCE = re.compile(r"[^\W\d][^:]*: .+|(?:\S+ ){2,}[a-zà-ÿ0-9%)]{4,}\.", re.DOTALL)
_NUMBER = re.compile(r"\W*[0-9][\W0-9]*")


def is_total(label: str) -> bool:
    """Such as `Total`, `Grand total`, `Total (all depots)` or `North subtotal`."""
    return bool(_TOTAL.fullmatch(label))


def is_headed(label: str) -> bool:
    """Such as `Source: ...` or `Note 1: ...`."""
    return bool(_HEADED.fullmatch(label))


@dataclass(frozen=True)
class TableLine:
    """A row that is not empty."""

    cells: Sequence[str]  # [column]
    apart: bool  # an empty row is above it

    @property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if cell]

    @property
    def start(self) -> int:
        return next(place for place, cell in enumerate(self.cells) if cell)


def count_notes(lines: Sequence[TableLine]) -> int:
    """How many of the last rows of a table are notes. The first of `lines` is taken to be data."""
    for first in range(1, len(lines)):
        body, notes = lines[:first], lines[first:]
        if _opens_notes(notes[0], body) and all(_goes_on(line, notes[0], body) for line in notes[1:]):
            return len(notes)
    return 0


def count_doubtful(lines: Sequence[TableLine]) -> int:
    """How many of the last rows may as well be notes as data: a few words each, set apart from the rest."""
    for first in range(len(lines) - 1, max(len(lines) - 4, 0), -1):
        line, body = lines[first], lines[:first]
        if _NUMBER.fullmatch(line.filled[0]) or _has_numbers(line):
            break
        unlike = _is_marked(line, body) or _is_wordy(line, body, 4) or (line.apart and _is_bare(line, body))
        if unlike and (line.apart or len(line.filled) == 1 < len(body)):
            return len(lines) - first
        if _is_apart(line, body) and len(line.filled) == 1:
            return len(lines) - first
        if line.apart:
            break
    return 0


def _opens_notes(line: TableLine, body: Sequence[TableLine]) -> bool:
    """One sign alone is too little, since a member may have a long name or follow an empty row."""
    apart, bare = _is_apart(line, body), _is_bare(line, body)
    if is_headed(line.filled[0]) and not any(map(is_headed, _above(line, body))):
        return line.apart or not _has_numbers(line)
    if _has_numbers(line):
        return False
    if _is_marked(line, body):
        return apart or bare
    prose = _is_wordy(line, body, 3 if bare else 5) or _is_sentence(line, body)
    return apart and prose and (bare or len(line.filled) == 1)


def _goes_on(line: TableLine, opener: TableLine, body: Sequence[TableLine]) -> bool:
    if is_headed(line.filled[0]):
        return True
    if _has_numbers(line):
        return False
    listed = opener.filled[-1].endswith(":")  # as under `Notes:`
    return listed or _is_bare(line, body) or _is_marked(line, body) or _is_wordy(line, body, 3)


def _above(line: TableLine, body: Sequence[TableLine]) -> list[str]:
    start = line.start
    return [other.cells[start] for other in body]


def _has_numbers(line: TableLine) -> bool:
    return any(map(_NUMBER.fullmatch, line.filled[1:]))


def _is_apart(line: TableLine, body: Sequence[TableLine]) -> bool:
    """An empty row means nothing in a table that has one after most rows."""
    return line.apart and 2 * sum(other.apart for other in body[1:]) < len(body)


def _is_bare(line: TableLine, body: Sequence[TableLine]) -> bool:
    """It has one cell, or no number, where every row above has more."""
    if len(line.filled) == 1:
        return all(len(other.filled) > 1 for other in body)
    return line.apart and not _has_numbers(line) and all(map(_has_numbers, body))


def _is_marked(line: TableLine, body: Sequence[TableLine]) -> bool:
    return bool(_MARKED.fullmatch(line.filled[0])) and not any(map(_MARKED.fullmatch, _above(line, body)))


def _is_sentence(line: TableLine, body: Sequence[TableLine]) -> bool:
    """It has a colon or a full stop as no cell above it does, or it has words where those have numbers."""
    text, above = line.filled[0], [cell for cell in _above(line, body) if cell]
    if _SENTENCE.fullmatch(text):
        return not any(map(_SENTENCE.fullmatch, above))
    return len(re.findall(r"[^\W\d]{2,}", text)) > 2 and bool(above) and all(map(_NUMBER.fullmatch, above))


def _is_wordy(line: TableLine, body: Sequence[TableLine], least: int) -> bool:
    """It has so many words, and over twice as many as any cell above it."""
    longest = max(len(cell.split()) for cell in _above(line, body))
    return len(line.filled[0].split()) >= max(least, 2 * longest + 1)
