"""What decomposition knows of a future: cuts on boxes of states.

A future is the children, with their weights, that a node and combination hand their state to.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import TypeAlias

import numpy as np

from mdsl.ir.arrays import Floats, Ints

FEASIBILITY = -1  # in place of a group


@dataclass(frozen=True, eq=False)
class Cell:
    """A box of states, and cuts that are true within it.

    The future's children fall into groups. An optimality cut says that the weighed value of one group is
    at most `intercept + slope . state`; the first cuts are one for each group, in order. A feasibility cut
    says that a child is infeasible wherever that sum is negative.
    """

    lower: Floats  # [state]
    upper: Floats  # [state]
    group: Ints  # [cut]
    intercept: Floats  # [cut]
    slope: Floats  # [cut, state]
    visited: Floats  # [trial, state] where cuts were made
    lasting: int = 0  # so many first cuts keep the programs bounded, and are never dropped
    lineage: object = field(default_factory=object)  # shared with cells whose cuts these begin with

    @cached_property
    def planes(self) -> Floats:
        """[row, cut] as compiled code takes them."""
        return np.vstack([np.zeros(len(self.group)), self.group, self.intercept, self.slope.T])


Cells: TypeAlias = list[list[tuple[Cell, ...]]]  # per stage and future. A state in no cell is infeasible.
