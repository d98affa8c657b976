"""A program in the LP format."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from mdsl.formats.portable import OBJECTIVE, PortableProgram, comment_lines, numerals

_RELATIONS = {"G": ">=", "L": "<=", "E": "="}
_TERMS = 3  # to a line, which some readers want under 560 characters


def lp_lines(model: PortableProgram, comments: Sequence[str]) -> Iterator[str]:
    yield from comment_lines(comments, "\\")
    yield "Maximize\n" if model.maximize else "Minimize\n"
    names = model.column_names
    # Zeros included: a reader numbers the columns as it meets them, and may drop one that it never meets.
    terms = [f"{gain} {name}" for gain, name in zip(numerals(model.objective, True), names, strict=True)]
    yield f" {OBJECTIVE}: {_wrapped(terms)}\nSubject To\n"
    entries = zip(numerals(model.values, True), model.columns.tolist(), strict=True)
    terms, starts = [f"{value} {names[column]}" for value, column in entries], model.starts.tolist()
    for row, (name, sense, side) in enumerate(
        zip(model.row_names, model.senses, numerals(model.sides), strict=True)
    ):
        yield f" {name}: {_wrapped(terms[starts[row] : starts[row + 1]])} {_RELATIONS[sense]} {side}\n"
    yield "Bounds\n"
    for name, lower, upper in zip(names, numerals(model.lower), numerals(model.upper), strict=True):
        if lower == upper:
            yield f" {name} = {lower}\n"
        elif upper != "inf":
            yield f" {lower} <= {name} <= {upper}\n"
        elif lower != "0":
            yield f" {name} free\n" if lower == "-inf" else f" {name} >= {lower}\n"
    if model.integer.any():
        yield "Generals\n"
        yield from (f" {names[column]}\n" for column in np.flatnonzero(model.integer).tolist())
    yield "End\n"


def _wrapped(terms: list[str]) -> str:
    if len(terms) <= _TERMS:
        return " ".join(terms)
    return "\n   ".join([" ".join(terms[first : first + _TERMS]) for first in range(0, len(terms), _TERMS)])
