"""The numbers of an exported program that a solver will not read as written.

The thresholds are the defaults of HiGHS's options `small_matrix_value`, `large_matrix_value`,
`infinite_bound` and `infinite_cost`.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from mdsl.errors import Diagnostic, warning
from mdsl.formats.portable import PortableProgram
from mdsl.ir.arrays import Bools, Floats

_DROPPED, _REFUSED, _INFINITE = 1e-9, 1e15, 1e20
_ADVICE = "state the model in units that bring its numbers nearer 1; `mdsl check` shows their range by line"


def misreadings(model: PortableProgram) -> list[Diagnostic]:
    """One warning for each kind of number, which names the first such number and counts the others."""
    columns, rows = model.column_names, model.row_names

    def coefficient(entry: int) -> str:
        row = int(np.searchsorted(model.starts, entry, "right")) - 1
        return f"the coefficient of `{columns[model.columns[entry]]}` in the row `{rows[row]}`"

    sizes = np.abs(model.values)
    dropped = f"HiGHS drops coefficients of {_DROPPED:g} or less in size"
    refused = f"HiGHS refuses coefficients of {_REFUSED:g} or more in size"
    return [
        *_first(model.values, sizes <= _DROPPED, coefficient, dropped),
        *_first(model.values, sizes >= _REFUSED, coefficient, refused),
        *_infinite(model.sides, lambda row: f"the right-hand side of the row `{rows[row]}`"),
        *_infinite(model.lower, lambda column: f"the lower bound of `{columns[column]}`"),
        *_infinite(model.upper, lambda column: f"the upper bound of `{columns[column]}`"),
        *_infinite(model.objective, lambda column: f"the objective's coefficient of `{columns[column]}`"),
    ]


def _infinite(numbers: Floats, describe: Callable[[int], str]) -> list[Diagnostic]:
    huge = np.isfinite(numbers) & (np.abs(numbers) >= _INFINITE)
    return _first(numbers, huge, describe, f"HiGHS reads a size of {_INFINITE:g} or more as infinite")


def _first(numbers: Floats, misread: Bools, describe: Callable[[int], str], fate: str) -> list[Diagnostic]:
    if not misread.any():
        return []
    first, others = int(misread.argmax()), int(misread.sum()) - 1
    more = f" (and {others:,} more like it)" if others else ""
    return [warning(f"{describe(first)} is {numbers[first]:g}{more}: {fate}", hint=_ADVICE)]
