"""A tree cut off at a stage, asking only whether it can be kept feasible that far."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mdsl.ir.arrays import Floats
from mdsl.ir.nodes.problems import Entries, Group, Layout, Names, Problems
from mdsl.ir.nodes.tree import Block, Kind, Size
from mdsl.ir.nodes.views import SameBranches
from mdsl.ir.risk import MEAN
from mdsl.kernels.batch import whole_bounds


@dataclass(frozen=True)
class TruncatedTree(SameBranches):
    """With `elastic`, the last stage may break its rows, and the reward is minus the breach."""

    last: int
    elastic: bool = False

    @property
    def stages(self) -> int:
        return self.last

    @property
    def first_ids(self) -> Sequence[int]:
        ids = self.base.first_ids[: self.last]
        return [*ids, ids[-1] + len(self.layout(self.last).columns)]

    def size(self) -> Size:
        whole = self.base.size()
        return Size(whole.nodes[: self.last], whole.exact)

    def kind(self, stage: int) -> Kind | None:
        return super().kind(stage) if stage < self.last else None

    def layout(self, stage: int) -> Layout:
        return self._elastic_layout if self.elastic and stage == self.last else self.base.layout(stage)

    @cached_property
    def _elastic_layout(self) -> Layout:
        own = self.base.layout(self.last)
        count = 2 * len(own.rows)
        added = np.zeros(count, np.bool_)
        columns = Names((*own.columns.groups, Group("breach", None, range(count))))
        return replace(
            own, columns=columns, integer=np.append(own.integer, added), binary=np.append(own.binary, added)
        )

    def problems(self, block: Block) -> Problems:
        own = self.base.problems(block)
        nothing = replace(
            own, q=np.zeros((1, 1)), r=np.zeros((1, 1, own.r.shape[2])), r_earlier=Entries.empty(), risk=MEAN
        )
        if block.stage < self.last:
            return nothing
        nothing = replace(nothing, leaf=np.ones(block.size, np.bool_))
        return _elastic(nothing, self.base.layout(self.last)) if self.elastic else nothing


def _elastic(own: Problems, layout: Layout) -> Problems:
    width, height = len(layout.columns), len(layout.rows)
    lower, upper = whole_bounds(own.lower, own.upper, layout.integer)
    stuck = ~own.allowed.any(axis=1, keepdims=True) & (np.arange(own.allowed.shape[1]) == 0)
    breach = (lower - upper).clip(0).sum(axis=2) + stuck

    def wider(array: Floats, value: Floats | float) -> Floats:
        return np.concatenate([array, np.broadcast_to(value, (*array.shape[:2], 2 * height))], axis=2)

    rows = np.concatenate([own.A.rows, np.arange(2 * height) // 2])
    columns = np.concatenate([own.A.columns, width + np.arange(2 * height)])
    values, order = wider(own.A.values, np.tile([1.0, -1.0], height)), np.argsort(rows, kind="stable")
    return replace(
        own,
        allowed=own.allowed | stuck,
        q=-(breach + (own.row_lower - own.row_upper).clip(0).sum(axis=2)),
        r=wider(own.r, -1.0),
        lower=wider(np.minimum(lower, upper), 0.0),
        upper=wider(upper, np.inf),
        A=Entries(rows[order], columns[order], values[:, :, order]),
        row_lower=np.minimum(own.row_lower, own.row_upper),
    )
