"""The node problems of one stage.

For node n under combination d, with x its variables and z those of its ancestors:

    maximise    q[n,d] + r[n,d] . x + r_earlier[n,d] . z
    such that   row_lower[n,d] <= A[n,d] x + C[n,d] z <= row_upper[n,d]
                lower[n,d] <= x <= upper[n,d]

The IR always maximises; a model that minimises has its rewards negated. The paper's B, D and
h are constants once n and d are known, so they are part of the row bounds.
"""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate
from typing import Any

import numpy as np

from mdsl.errors import Diagnostic, Span
from mdsl.ir.arrays import Bools, Floats, Ints, rows_of
from mdsl.ir.members import Member, show
from mdsl.ir.nodes.combinations import Combinations
from mdsl.ir.risk import MEAN, RiskMeasure


@dataclass(frozen=True)
class Group:
    """The entries that one statement declares."""

    name: str
    span: Span | None = None
    keys: Sequence[Member] | None = None  # one per entry; None for a name with no index

    def __len__(self) -> int:
        return 1 if self.keys is None else len(self.keys)

    def label(self, entry: int) -> str:
        return self.name if self.keys is None else f"{self.name}[{show(self.keys[entry])}]"


@dataclass(frozen=True)
class Names:
    """What each position along an axis is called, and where it was declared."""

    groups: tuple[Group, ...] = ()

    @cached_property
    def starts(self) -> list[int]:
        return [0, *accumulate(map(len, self.groups))]

    @cached_property
    def start_of(self) -> dict[str, int]:
        """By the name of a group."""
        return {group.name: start for group, start in zip(self.groups, self.starts, strict=False)}

    @cached_property
    def labels(self) -> list[str]:
        return [group.label(entry) for group in self.groups for entry in range(len(group))]

    def __len__(self) -> int:
        return self.starts[-1]

    def group(self, position: int) -> Group:
        return self.groups[bisect_right(self.starts, position) - 1]

    def label(self, position: int) -> str:
        index = bisect_right(self.starts, position) - 1
        return self.groups[index].label(position - self.starts[index])


@dataclass(frozen=True, eq=False)
class Helper:
    """Free columns that the model does not declare. Each row of one holds it to an expression.

    Its true value is the greatest of those (`sense` 1), the least (-1), or that of the only one (0).
    """

    columns: slice
    sense: int
    rows: Ints  # sorted
    defines: Ints  # [those rows] the column, on which the row has a positive coefficient unless it is empty
    shown: str | None = None  # the `let` that it is


@dataclass(frozen=True, eq=False)
class Across:
    """A constraint on all the nodes of a stage. A margin is a helper column: by how much one row holds.

    With a `probability`, the nodes where all its margins are at least 0 must be that likely. With none, the
    mean of each margin must be at least 0.
    """

    group: Group
    relation: str  # of what is reached to what is required
    margins: Ints  # [row, entry]
    probability: Floats | None  # [entry]
    left: Ints | None  # [entry] on average, the helper column of its left side


@dataclass(frozen=True)
class TotalRisk:
    """`risk cvar(tail, weight) of total`. Its helper columns are those of `compiler.total_risk`."""

    span: Span
    tail: float
    weight: float
    maximize: bool
    left: int | None = None
    premium: int | None = None

    @property
    def is_averse(self) -> bool:
        return self.tail < 1 and self.weight > 0

    def figures(self, totals: Floats, weights: Floats | None = None) -> tuple[float, float, float]:
        """The mean, that of the tail, and the measure. All are in the model's own sense."""
        order = np.argsort(totals if self.maximize else -totals)
        chances = np.full(len(totals), 1 / len(totals)) if weights is None else weights / weights.sum()
        taken = np.diff(np.minimum(np.cumsum(chances[order]), self.tail), prepend=0)
        mean, tail = float(totals @ chances) + 0.0, float(totals[order] @ taken / taken.sum()) + 0.0
        return mean, tail, (1 - self.weight) * mean + self.weight * tail


@dataclass(frozen=True, eq=False)
class Layout:
    """What all nodes of a stage share. Stages that are alike share one object."""

    columns: Names
    integer: Bools  # [column]
    binary: Bools  # [column] declared binary; these are also `integer`, and bounded by 0 and 1
    rows: Names
    conditions: Names  # constraints without variables
    choices: Names
    listing: Combinations
    draws: Names  # the random values of a node
    derived: Names  # named data that follow from the draws
    reward_spans: tuple[Span, ...] = ()
    helpers: tuple[Helper, ...] = ()  # the last columns, each after those that it reads
    across: tuple[Across, ...] = ()
    total_risk: TotalRisk | None = None

    def premium(self, gains: Floats, x: Floats) -> Floats:
        """[point] the part of `gains . x` that is no real money, but weighs the risk of the total."""
        column = self.total_risk.premium if self.total_risk else None
        return np.zeros(len(x)) if column is None else gains[:, column] * x[:, column]

    def lacking_bound(self, column: int, is_upper: bool, who: str) -> Diagnostic:
        """`who` begins the message, and ends in the subject of "needs a bound"."""
        side, sign = ("upper", "<=") if is_upper else ("lower", ">=")
        hint = f"give it one that no sensible policy would reach: `{sign} ...`"
        if column >= len(self.variables):
            hint = "give the variables in it bounds that no sensible policy would reach"
        message = f"{who} needs a finite {side} bound, and none follows from the model"
        return Diagnostic(message, self.columns.group(column).span, hint)

    @property
    def combinations(self) -> Floats:
        """[combination, choice] member codes; one empty row if there is no choice."""
        return self.listing.require_held()

    @cached_property
    def variables(self) -> Names:
        """The first columns, which the model declares."""
        return Names(self.columns.groups[: len(self.columns.groups) - len(self.helpers)])


@dataclass(frozen=True)
class Entries:
    """Sparse matrices on one pattern, sorted by row and then column, with no position twice.

    Values may be zero, and the pattern may differ between blocks of a stage.
    """

    rows: Ints  # [entry]
    columns: Ints  # [entry]
    values: Floats  # [node, combination, entry]

    @staticmethod
    def empty() -> Entries:
        return Entries(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros((1, 1, 0)))

    def read(self, allowed: Bools) -> Bools:
        """[entry] whether it is other than zero at any allowed pair."""
        if not len(self.rows):
            return np.zeros(0, np.bool_)
        return np.asarray(((self.values != 0) & matters(allowed, self.values)).any(axis=(0, 1)))


def matters(allowed: Bools, values: Floats) -> Bools:
    """Which of `values` [node, combination, k] belong to an allowed pair."""
    shared = tuple(axis for axis in (0, 1) if values.shape[axis] == 1)
    return np.asarray(allowed.any(axis=shared, keepdims=True))[:, :, None]


@dataclass(frozen=True)
class Problems:
    """The node problems of a block.

    Except in `allowed`, a node or combination axis has length 1 where nothing varies along it.
    Arrays may be views: never write to them. Bounds may be infinite, and may cross, which is
    infeasible; all else is finite. Where a pair is not allowed, its numbers mean nothing.
    The columns of `C` and `r_earlier` are variable ids: see `Tree.first_ids`.
    """

    allowed: Bools  # [node, combination] in full: the conditions hold and the tree offers it
    holds: Bools  # [node, combination, condition]
    leaf: Bools  # [node]; a leaf's rewards include its terminal value
    q: Floats  # [node, combination]
    r: Floats  # [node, combination, column]
    r_earlier: Entries  # one row
    lower: Floats  # [node, combination, column]
    upper: Floats  # [node, combination, column]
    A: Entries
    C: Entries
    row_lower: Floats  # [node, combination, row]
    row_upper: Floats  # [node, combination, row]
    risk: RiskMeasure = MEAN

    @property
    def branching(self) -> Bools:
        """[node, combination] the allowed pairs that have children."""
        return self.allowed & ~self.leaf[:, None]

    def take(self, nodes: Ints) -> Problems:
        """For problems with no risk."""
        found: dict[str, Any] = {}
        for name, own in vars(self).items():
            if isinstance(own, Entries):
                found[name] = replace(own, values=rows_of(own.values, nodes))
            elif isinstance(own, np.ndarray):
                found[name] = own[nodes] if name == "allowed" else rows_of(own, nodes)
        return Problems(**found)


@dataclass(frozen=True)
class RowConstants:
    """The constants of one node's rows as the paper splits them: A x + B[d] + C z + D against h."""

    B: Floats  # [combination, row] the terms that read this node's choices
    D: Floats  # [row] the terms that read earlier choices; h is a row bound plus B plus D
