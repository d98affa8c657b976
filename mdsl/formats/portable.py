"""A program in the few constructs on which the readers of LP and MPS files agree."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mdsl.formats.legal_names import legal_names
from mdsl.ir.arrays import Bools, Floats, Ints, runs, starts_of
from mdsl.ir.linear import LinearProgram

OBJECTIVE = "objective"


@dataclass(frozen=True)
class PortableProgram:
    """Every row has one side and an entry, and no bounds cross. The last column is the constant 1."""

    maximize: bool  # if not, the objective is the negated one of the program
    column_names: list[str]
    objective: Floats  # [column] in the file's own sense
    lower: Floats  # [column]
    upper: Floats  # [column]
    integer: Bools  # [column]
    row_names: list[str]
    senses: list[str]  # [row] G, L or E
    sides: Floats  # [row]
    starts: Ints  # [row + 1]
    columns: Ints  # [entry]
    values: Floats  # [entry]


def portable(
    program: LinearProgram, columns: Sequence[str], rows: Sequence[str], maximize: bool
) -> PortableProgram:
    """A range becomes two rows and a free row none. Bounds that nothing meets become the row 0 >= 1."""
    block, width = program.rows, len(program.objective)
    lower, upper = program.rounded_bounds()
    void, void_rows = _void(lower, upper), _void(block.lower, block.upper)
    equal = block.lower == block.upper
    present = np.stack([np.isfinite(block.lower) & ~equal, np.isfinite(block.upper) & ~equal, equal], axis=1)
    row, sense = np.nonzero(present & ~void_rows[:, None])
    suffixes = np.where(present[row].sum(axis=1) > 1, np.array([".lower", ".upper", ""])[sense], "")
    names = [rows[index] + suffix for index, suffix in zip(row.tolist(), suffixes.tolist(), strict=True)]
    impossible = [f"{columns[index]}.bounds" for index in np.flatnonzero(void).tolist()]
    impossible += [rows[index] for index in np.flatnonzero(void_rows).tolist()]

    kept = np.flatnonzero(block.values)
    first = np.searchsorted(kept, block.starts)
    counts = np.diff(first)[row]
    entries = kept[runs(first[row], counts)]
    counts = np.append(counts, np.zeros(len(impossible), np.int64))
    gaps = starts_of(counts)[:-1][counts == 0]  # an empty row gets the constant, on both sides
    sides = np.append(np.where(sense, block.upper[row], block.lower[row]), np.ones(len(impossible)))
    return PortableProgram(
        maximize=maximize,
        column_names=legal_names([*columns, "constant"]),
        objective=np.append(program.objective, program.offset) * (1 if maximize else -1),
        lower=np.append(np.where(void, 0, lower), 1),
        upper=np.append(np.where(void, 0, upper), 1),
        integer=np.append(program.integer, False),
        row_names=legal_names([OBJECTIVE, *names, *impossible])[1:],
        senses=["GLE"[index] for index in sense.tolist()] + ["G"] * len(impossible),
        sides=sides + (counts == 0),
        starts=starts_of(np.maximum(counts, 1)),
        columns=np.insert(block.columns[entries], gaps, width),
        values=np.insert(block.values[entries], gaps, 1),
    )


def numerals(values: Floats, signed: bool = False) -> list[str]:
    """The shortest text that reads back as each float. Models repeat a few numbers many times."""
    distinct, index = np.unique(values + 0.0, return_inverse=True)
    texts = [format(value, "+" if signed else "").removesuffix(".0") for value in distinct.tolist()]
    result: list[str] = np.array(texts, object)[index].tolist()
    return result


def comment_lines(comments: Sequence[str], mark: str) -> list[str]:
    """Short lines of ASCII, as readers have small buffers."""
    texts = (" ".join(comment.split()).encode("unicode_escape").decode() for comment in comments)
    return [f"{mark} {line}\n" for text in texts for line in textwrap.wrap(text, 100)]


def _void(lower: Floats, upper: Floats) -> Bools:
    return np.asarray((lower > upper) | (lower == np.inf) | (upper == -np.inf))
