"""The combinations of earlier variables that later rows really read.

From the last stage up, Gauss-Jordan elimination gives a basis of the rows of C, of the rewards on earlier
variables, and of what is passed through. Histories that agree on that basis are one state.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mdsl.ir.arrays import Floats, distinct
from mdsl.kernels.stages import Stage

_MOST_NUMBERS = 5_000_000  # of a matrix to reduce; past it, every variable counts by itself
_MOST_VARIABLES = 2_000
_ZERO = 1e-12


def read_onward(stages: Sequence[Stage]) -> list[Floats]:
    """Per stage, [combination, variable]: a basis of all that later stages read of its variables."""
    last = stages[-1]
    found = [np.zeros((0, last.width + len(last.state)))]
    while last.repeats and len(wider := _read_from(last, last, found[0])) > len(found[0]):
        found = [wider]
    for above, stage in zip(stages[-2::-1], stages[:0:-1], strict=True):
        found.append(_read_from(above, stage, found[-1]))
    return found[::-1]


def _read_from(above: Stage, stage: Stage, own_onward: Floats) -> Floats:
    basis = state_basis(stage, own_onward[:, stage.width :])
    onward = np.zeros((len(basis), above.width + len(above.state)))
    onward[:, above.passed_on] = basis
    return onward


def state_basis(stage: Stage, passed_through: Floats) -> Floats:
    """[combination, state] for a stage that also hands on the combinations `passed_through`."""
    size = len(stage.state)
    batch = stage.batch(*np.nonzero(stage.alive))
    linked = batch.columns >= stage.width
    rows, place = np.unique(batch.rows[linked], return_inverse=True)
    values = batch.values[:, linked]
    values = values[distinct(len(values), [values.T])[0]]
    if size > _MOST_VARIABLES or len(values) * len(rows) * size > _MOST_NUMBERS:
        return np.eye(size)
    matrices = np.zeros((len(values), len(rows), size))
    matrices[:, place, batch.columns[linked] - stage.width] = values
    read = matrices.reshape(len(values) * len(rows), size)
    return echelon(np.vstack([read, batch.objective[:, stage.width :], passed_through]))


def echelon(matrix: Floats) -> Floats:
    """The reduced row echelon form, without its rows of zeros."""
    rest, basis = matrix[np.asarray(matrix.any(axis=1))], np.zeros((0, matrix.shape[1]))
    while len(rest):
        rest = rest / np.abs(rest).max(axis=1, keepdims=True)
        column = int(np.abs(rest[0]).argmax())
        pivot = rest[0] / rest[0, column]
        basis, rest = (_eliminated(part, pivot, column) for part in (basis, rest[1:]))
        basis, rest = np.vstack([basis, pivot]), rest[np.asarray(rest.any(axis=1))]
    return basis


def _eliminated(rows: Floats, pivot: Floats, column: int) -> Floats:
    """What cancels to rounding error is zero; a coefficient that is merely small stays."""
    left = rows - rows[:, column, None] * pivot
    return np.where(np.abs(left) <= _ZERO * np.abs(rows), 0.0, left)
