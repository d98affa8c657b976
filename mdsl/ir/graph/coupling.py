"""Whether a variable carries over between stages, judged on the numbers. If none does, the paper's C is 0."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from mdsl.errors import Span
from mdsl.ir.graph.merging import scan
from mdsl.ir.nodes.problems import Problems
from mdsl.ir.nodes.tree import Tree, variable_of
from mdsl.limits import Limits
from mdsl.runtime.clock import Clock


@dataclass(frozen=True)
class Coupling:
    """A statement with a coefficient other than zero on a variable of an earlier node."""

    constraint: str | None  # None for a reward
    span: Span | None
    variable: str

    @property
    def reader(self) -> str:
        return "the reward" if self.constraint is None else f"`{self.constraint}`"

    @property
    def _line(self) -> str:
        return f" (line {self.span.line})" if self.span and self.span.line else ""

    @property
    def in_brief(self) -> str:
        return f"`{self.variable}` carries over between stages{self._line}"

    def __str__(self) -> str:
        return f"{self.reader}{self._line} reads `{self.variable}` of an earlier node"


def first_coupling(tree: Tree, limits: Limits, clock: Clock) -> Coupling | None:
    if not tree.may_couple:
        return None
    found = (
        link
        for block, problems in scan(tree, limits, clock)
        for link in couplings(tree, block.stage, problems)
    )
    return next(found, None)


def couplings(
    tree: Tree, stage: int, problems: Problems, only: Sequence[int] | None = None
) -> Iterator[Coupling]:
    """One per statement, and with `only`, just those on these variable ids."""
    layout = tree.layout(stage)
    for matrix in (problems.C, problems.r_earlier):
        if not len(matrix.rows):
            continue
        used = matrix.read(problems.allowed)
        entries = np.flatnonzero(used if only is None else used & np.isin(matrix.columns, only))
        groups = np.searchsorted(layout.rows.starts, matrix.rows[entries], side="right")
        for entry in entries[np.unique(groups, return_index=True)[1]].tolist():
            source, column = variable_of(tree, int(matrix.columns[entry]))
            variable = tree.layout(source).columns.group(column).name
            if matrix is problems.C:
                group = layout.rows.group(int(matrix.rows[entry]))
                yield Coupling(group.name, group.span, variable)
            else:
                yield Coupling(None, next(iter(layout.reward_spans), None), variable)
