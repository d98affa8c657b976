"""A program in the free MPS format."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from mdsl.formats.portable import OBJECTIVE, PortableProgram, comment_lines, numerals
from mdsl.ir.arrays import starts_of


def mps_lines(model: PortableProgram, comments: Sequence[str]) -> Iterator[str]:
    yield from comment_lines(comments, "*")
    yield "NAME mdsl FREE\n"  # without FREE, CBC guesses at fixed fields when names are short
    if model.maximize:
        yield "OBJSENSE\n    MAX\n"
    yield f"ROWS\n N {OBJECTIVE}\n"
    yield from (f" {sense} {name}\n" for sense, name in zip(model.senses, model.row_names, strict=True))
    yield "COLUMNS\n"
    yield from _columns(model)
    yield "RHS\n"
    sides = zip(model.row_names, numerals(model.sides), strict=True)
    yield from (f" RHS {name} {side}\n" for name, side in sides if side != "0")
    yield "BOUNDS\n"
    yield from _bounds(model)
    yield "ENDATA\n"


def _columns(model: PortableProgram) -> Iterator[str]:
    order = np.argsort(model.columns, kind="stable")
    rows = np.repeat(np.array(model.row_names, object), np.diff(model.starts))[order].tolist()
    values = numerals(model.values[order])
    starts = starts_of(np.bincount(model.columns, minlength=len(model.objective))).tolist()
    marked = False  # the last column is continuous, so it closes an open marker
    for column, (name, gain) in enumerate(zip(model.column_names, numerals(model.objective), strict=True)):
        if model.integer[column] != marked:
            marked = not marked
            yield f" MARKER 'MARKER' '{'INTORG' if marked else 'INTEND'}'\n"
        entries = range(starts[column], starts[column + 1])
        if gain != "0" or not entries:
            yield f" {name} {OBJECTIVE} {gain}\n"
        yield "".join([f" {name} {rows[entry]} {values[entry]}\n" for entry in entries])


def _bounds(model: PortableProgram) -> Iterator[str]:
    bounds = numerals(model.lower), numerals(model.upper)
    for name, integer, lower, upper in zip(model.column_names, model.integer.tolist(), *bounds, strict=True):
        if lower == upper:
            yield f" FX BOUND {name} {lower}\n"
        elif (lower, upper) == ("-inf", "inf"):
            yield f" FR BOUND {name}\n"
        else:
            if lower != "0":
                yield f" MI BOUND {name}\n" if lower == "-inf" else f" LO BOUND {name} {lower}\n"
            if upper != "inf":
                yield f" UP BOUND {name} {upper}\n"
            elif integer:  # or readers take it for a binary
                yield f" PL BOUND {name}\n"
