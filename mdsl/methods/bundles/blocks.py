"""The independent blocks of a stage's program, and a block's program over a box of outcomes."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mdsl.evaluation.wide_roots.tabulated import TabulatedStage
from mdsl.ir.arrays import Bools, Floats, Ints, by_segment
from mdsl.ir.factors import Tables
from mdsl.ir.tolerances import NOISE, ROW_TOLERANCE
from mdsl.kernels.batch import Batch, whole_bounds
from mdsl.kernels.integer_points import components


@dataclass(frozen=True)
class VariableBlock:
    """Some columns, and the rows that read them. Its *levels* are the values of those columns and rows."""

    columns: Ints  # of the stage
    integer: Bools  # [column]
    pinned: Floats  # [column] NaN where it is free
    entry_rows: Ints  # [entry]
    entry_columns: Ints  # [entry]
    ceilings: Tables  # of the levels negated, and then of the levels
    coefficients: Tables  # of the columns in the reward, and then in the rows

    @property
    def height(self) -> int:
        return len(self.ceilings) // 2 - len(self.columns)

    @cached_property
    def moving(self) -> Tables:
        """The ceilings that differ between outcomes."""
        return self.ceilings.take(np.flatnonzero(self.ceilings.moves))

    @cached_property
    def equalities(self) -> Tables:
        """The sides of the levels that have no room in any outcome."""
        count, sides = len(self.ceilings) // 2, self.ceilings
        both = np.flatnonzero(
            sides.moves[:count] & sides.moves[count:] & (sides.base[:count] == -sides.base[count:])
        )
        pairs = ((sides.take(np.array([level])), sides.take(np.array([count + level]))) for level in both)
        equal = [
            np.array_equal(low.cells, -high.cells) and np.array_equal(low.states, high.states)
            for low, high in pairs
        ]
        return sides.take(both[np.array(equal, np.bool_)])

    def batch(self, boxes: Bools, loosest: bool) -> Batch:
        """Each bound at its loosest or its tightest in each box. The coefficients must be fixed there."""
        width, count = len(self.columns), len(self.ceilings) // 2
        sides = self.ceilings.ranges(boxes)[loosest]
        lower, upper = 0.0 - sides[:, :count], sides[:, count:]
        bounds = np.fmax(lower[:, :width], self.pinned), np.fmin(upper[:, :width], self.pinned)
        coefficients = self.coefficients.ranges(boxes if self.coefficients.moves.any() else boxes[:1])[0]
        pattern = self.integer, self.entry_rows, self.entry_columns
        numbers = (
            *whole_bounds(*bounds, self.integer),
            coefficients[:, width:],
            lower[:, width:],
            upper[:, width:],
        )
        return Batch(len(boxes), *pattern, coefficients[:, :width], *numbers)

    def needs(self, batch: Batch, x: Floats) -> Floats:
        """[program, moving ceiling] the least that each must be for the point to hold, less rounding."""
        terms = batch.values * x[:, self.entry_columns]
        noise = NOISE * np.abs(x).max(axis=1, initial=0)[:, None]
        levels = np.hstack([x, batch.row_sums(terms)])
        sizes = np.hstack([np.abs(x), by_segment(np.add, np.abs(terms), self.entry_rows, self.height)])
        room = ROW_TOLERANCE * sizes + noise * (sizes > 0) * (sizes <= noise)
        return np.hstack([-levels - room, levels - room])[:, self.ceilings.moves]


def blocks_of(stage: TabulatedStage, integer: Bools, pinned: Floats | None = None) -> list[VariableBlock]:
    """Those that no factor moves are one block, which comes first."""
    label = components(stage.width, stage.height, stage.rows, stage.columns)
    pinned = np.full(stage.width, np.nan) if pinned is None else pinned
    owners = np.concatenate([label, label, label[: stage.width], label[stage.columns]])  # of the numbers
    label = np.where(np.isin(label, owners[stage.numbers.moves[:-1]]), label, -1)
    order, blocks = np.argsort(label, kind="stable"), []
    for own in np.split(order, np.flatnonzero(np.diff(label[order])) + 1) if len(order) else ():
        columns, rows = own[own < stage.width], own[own >= stage.width] - stage.width
        entries = np.flatnonzero(label[stage.columns] == label[own[0]])
        lower, upper, rewards = stage.positions(columns, rows)
        sides, signs = stage.numbers.take(np.append(lower, upper)), np.repeat([-1.0, 1.0], len(own))
        ceilings = replace(
            sides, base=signs * sides.base, cells=signs[sides.number[sides.term]] * sides.cells
        )
        pattern = np.searchsorted(rows, stage.rows[entries]), np.searchsorted(columns, stage.columns[entries])
        coefficients = stage.numbers.take(np.append(rewards, stage.coefficients[entries]))
        blocks.append(
            VariableBlock(columns, integer[columns], pinned[columns], *pattern, ceilings, coefficients)
        )
    return blocks
