"""What both formulations hand to the search."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from mdsl.extensive.forest import Forest, Taken, likeliest
from mdsl.ir.arrays import Floats, Ints
from mdsl.ir.builder import Builder, read
from mdsl.ir.linear import LinearProgram


@dataclass(frozen=True)
class Variables:
    """Each is `scale` times a column. One that bounds fix needs no column of its own."""

    columns: Ints  # [pair, variable]
    scale: Floats  # [pair, variable]


@dataclass(frozen=True)
class Formulation:
    forest: Forest
    builder: Builder
    chosen: list[Ints]  # per level [pair]: the column that is 1 where the pair is taken
    variables: list[Variables]  # per level
    rows: list[Ints] = field(
        default_factory=list
    )  # of the hull, per level [pair, row]; `NO_ROW` if it always holds

    @cached_property
    def program(self) -> LinearProgram:
        return self.builder.program()

    def values(self, depth: int, point: Floats) -> Floats:
        """[pair, variable]"""
        return read(point, self.variables[depth].columns) * self.variables[depth].scale

    def taken(self, point: Floats) -> Taken:
        padded, found = np.append(point, 1.0), []
        for level, chosen, variables in zip(self.forest.levels, self.chosen, self.variables, strict=True):
            pair, own = likeliest(level, padded[chosen]), slice(level.stage.width)
            found.append((pair, padded[variables.columns[pair, own]] * variables.scale[pair, own]))
        return found
