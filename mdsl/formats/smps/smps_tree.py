"""An SMPS problem as a `Tree`."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import accumulate
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mdsl.errors import Span
from mdsl.formats.smps.period_problems import PeriodProblem
from mdsl.ir.arrays import Bools, Floats, Ints, runs
from mdsl.ir.calendar import NUMBERED, Calendar
from mdsl.ir.members import Symbols
from mdsl.ir.nodes.problems import Layout, Problems, RowConstants
from mdsl.ir.nodes.tree import SHOWN, Block, Branches, Origin, Size

_VALUES = "values"  # [live entry, node]
_FUTURE = "future"  # [node] which list of outcomes of the scenario tree comes next


@dataclass(frozen=True, eq=False)
class SmpsTree:
    parts: Sequence[PeriodProblem]
    nodes: tuple[int, ...]
    maximize: bool
    span: Span | None
    symbols: Symbols = field(default_factory=Symbols)
    calendar: Calendar = NUMBERED

    @property
    def stages(self) -> int:
        return len(self.parts)

    @cached_property
    def first_ids(self) -> Sequence[int]:
        return [0, *accumulate(len(part.layout.columns) for part in self.parts)]

    @cached_property
    def may_couple(self) -> bool:
        return any(len(part.C.rows) or len(part.earlier_cost.rows) for part in self.parts)

    def size(self) -> Size:
        return Size(self.nodes, exact=True)

    def layout(self, stage: int) -> Layout:
        return self.parts[stage - 1].layout

    def may_merge(self, stage: int) -> bool:
        return stage > 1

    @property
    def cycle(self) -> None:
        return None

    def unrolled(self, stages: int) -> SmpsTree:
        return self

    def handed_on(self, block: Block, node: Ints, combination: Ints) -> None:
        return None

    def kind(self, stage: int) -> None:
        return None

    def fan(self, stage: int) -> int:
        if stage >= self.stages:
            return 0
        return math.prod(int(np.diff(law.starts).max()) for law, _ in self.parts[stage].laws)

    def width(self, stage: int) -> int:
        return self.parts[stage - 1].width

    def root(self, detail: bool = False) -> Block:
        only = np.zeros(1, np.int64)
        return Block(1, 1, _draw(self.parts[0], np.zeros((0, 1)), only, only, detail)[0])

    def problems(self, block: Block) -> Problems:
        part, values = self.parts[block.stage - 1], block.data[_VALUES]
        sign = 1.0 if self.maximize else -1.0
        row_lower, row_upper = _row_bounds(part, values)
        return Problems(
            allowed=np.ones((block.size, 1), bool),
            holds=np.ones((1, 1, 0), bool),
            leaf=np.full(block.size, block.stage == self.stages),
            q=0.0 - sign * part.constant.fill(values)[:, :, 0],
            r=sign * part.cost.fill(values),
            r_earlier=part.earlier_cost.fill(values, sign),
            lower=part.lower.fill(values),
            upper=part.upper.fill(values),
            A=part.A.fill(values),
            C=part.C.fill(values),
            row_lower=row_lower,
            row_upper=row_upper,
        )

    def branches(self, block: Block, wanted: Bools, detail: bool = False) -> Branches:
        part = self.parts[block.stage]
        future = np.broadcast_to(block.data[_FUTURE], block.size)
        counts = np.broadcast_to(wanted[:, 0], block.size).astype(np.int64)
        for law, _ in part.laws:
            counts *= np.diff(law.starts)[0 if law.future is None else future]
        parent = np.repeat(np.arange(block.size), counts)
        outcome, size = runs(np.zeros_like(counts), counts), len(parent)
        values = block.data[_VALUES]
        inherited = np.broadcast_to(values, (len(values), block.size))[part.carried[part.carried >= 0]]
        data, probability = _draw(part, inherited[:, parent], future[parent], outcome, detail)
        combination = np.zeros(size, np.int64)
        children = Block(block.stage + 1, size, data, Origin(block, parent, combination, outcome))
        return Branches(parent, combination, outcome, probability, np.ones(size), np.arange(size), children)

    def row_constants(self, block: Block) -> RowConstants:
        rows = len(self.layout(block.stage).rows)
        return RowConstants(np.zeros((1, rows)), np.zeros(rows))

    def node_label(self, block: Block, node: int) -> str | None:
        return None


def _draw(
    part: PeriodProblem, inherited: Floats, future: Ints, outcome: Ints, detail: bool
) -> tuple[dict[Hashable, NDArray[Any]], Floats]:
    """The data and probability of new nodes. `outcome` has one digit per law; the last runs fastest."""
    digits = []
    for law, _ in reversed(part.laws):
        listed = 0 if law.future is None else future
        outcome, digit = np.divmod(outcome, np.diff(law.starts)[listed])
        digits.append(law.starts[listed] + digit)
    values = np.repeat(part.fresh[:, None], len(future), axis=1)
    values[part.carried >= 0] = inherited
    probability = np.ones(len(future))
    for (law, live), drawn in zip(part.laws, reversed(digits), strict=True):
        if law.mode == "ADD":
            values[live] += law.values[:, drawn]
        elif law.mode == "MULTIPLY":
            values[live] *= law.values[:, drawn]
        else:
            values[live] = law.values[:, drawn]
        probability *= law.probability[drawn]
        future = future if law.future is None else law.future[drawn]
    data: dict[Hashable, NDArray[Any]] = {_VALUES: values, _FUTURE: future}
    if detail:
        data[SHOWN] = values[part.drawn]
    return data, probability


def _row_bounds(part: PeriodProblem, values: Floats) -> tuple[Floats, Floats]:
    """A range widens a row away from its right-hand side: on an equation, to the side of its sign."""
    rhs, spread = part.rhs.fill(values), part.range.fill(values)
    signed = np.where(part.at_least, np.abs(spread), np.where(part.at_most, -np.abs(spread), spread))
    other = np.where(np.isinf(signed), 0.0, rhs) + signed
    return np.where(signed < 0, other, rhs), np.where(signed > 0, other, rhs)
