"""Write a program in the free MPS format."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence

import numpy as np

from mdsl.files import replacing
from mdsl.formats.portable import OBJECTIVE, PortableProgram, comment_lines, numerals, portable
from mdsl.ir.arrays import starts_of
from mdsl.ir.linear import LinearProgram


def write_mps(
    path: str | os.PathLike[str],
    program: LinearProgram,
    columns: Sequence[str],
    rows: Sequence[str],
    maximize: bool,
    comments: Sequence[str],
) -> None:
    """Unless `maximize`, the file minimises the negated objective."""
    model = portable(program, columns, rows, maximize)
    with replacing(path) as scratch, scratch.open("w", encoding="ascii", newline="\n") as file:
        file.writelines(comment_lines(comments, "*"))
        file.write("NAME mdsl FREE\n")  # without FREE, CBC guesses at fixed fields when names are short
        file.write("OBJSENSE\n    MAX\n" if maximize else "")
        file.write(f"ROWS\n N {OBJECTIVE}\n")
        file.writelines(
            f" {sense} {name}\n" for sense, name in zip(model.senses, model.row_names, strict=True)
        )
        file.write("COLUMNS\n")
        file.writelines(_columns(model))
        file.write("RHS\n")
        sides = zip(model.row_names, numerals(model.sides), strict=True)
        file.writelines(f" RHS {name} {side}\n" for name, side in sides if side != "0")
        file.write("BOUNDS\n")
        file.writelines(_bounds(model))
        file.write("ENDATA\n")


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
