"""The cuts of a policy, in terms that depend on neither the order of merging, the units nor a state basis.

Nodes and futures have numbers of their own. From the root, combinations and outcomes lead to each, so any
merged graph of the same tree can be matched with them.
"""

from __future__ import annotations

from dataclasses import dataclass

from mdsl.ir.arrays import Floats, Ints
from mdsl.kernels.cells import Cell


@dataclass(frozen=True)
class StateTerms:
    """Each number of a state is a sum of earlier variables, in the model's own units.

    Terms are sorted by state. The first of each has the coefficient 1, and a variable that is in no other.
    """

    state: Ints  # [term]
    variable: Ints  # [term] its id
    coefficient: Floats  # [term]


@dataclass(frozen=True)
class SavedStage:
    incoming: StateTerms
    future: Ints  # [node, combination]; -1 where the pair is not allowed
    starts: Ints  # [future + 1]
    child: Ints  # [edge] a node of the next stage
    probability: Floats  # [edge]
    # [future] on the next stage's state, in the model's own units. None where data alone rules it out.
    cells: list[tuple[Cell, ...] | None]


@dataclass(frozen=True)
class SavedCuts:
    stages: list[SavedStage]
    fingerprint: bytes | None = None  # of the graph that they are true for, as this release compiles it
