"""The root's program, under one combination and with its integers held in a box."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from mdsl.ir.arrays import Floats, rows_of
from mdsl.kernels.batch import Batch
from mdsl.kernels.one_program import ProgramSolver
from mdsl.methods.benders.subproblems import NodeStates, Subproblems, numerical_trouble
from mdsl.runtime.clock import Stopped
from mdsl.solvers.registry import backend

_WHOLE = 1e-9
# An integer solver starts afresh after each cut, so a box of up to 2^this points is quicker to split here.
_SPLIT_DIGITS = 30


@dataclass
class Box:
    node: int
    lower: Floats  # [integer column]
    upper: Floats
    bound: float = math.inf  # on every plan that starts in the box


class Root:
    def __init__(self, stage: Subproblems) -> None:
        self.stage, self.data, self.settings = stage, stage.data, stage.solver.settings
        self.integers = np.flatnonzero(stage.data.integer)
        finer = replace(self.settings, gap=min(self.settings.gap, 1.0) / 4)
        self._integer_solver = ProgramSolver(finer, backend(finer.solver, "large_mip"))

    def boxes(self) -> list[Box]:
        """One for each combination that data alone does not rule out."""
        data = self.data
        lower = np.ceil(data.lower[:, self.integers] - _WHOLE)
        upper = np.floor(data.upper[:, self.integers] + _WHOLE)
        alive = np.flatnonzero(~data.dead & (lower <= upper).all(axis=1)).tolist()
        return [Box(node, lower[node % len(lower)], upper[node % len(upper)]) for node in alive]

    def relaxed(self, box: Box) -> NodeStates:
        """The best decision by the cuts so far, with the integers relaxed. It lowers the box's bound."""
        batch, solver = self._program(box), self.stage.solver
        answers = solver.solve(batch, self.stage.cuts(int(self.data.future[box.node])))
        if answers.objective[0] == math.inf:
            answers = solver.afresh(batch, safe=True)
        return self._decision(box, answers.x[0], float(answers.objective[0]), batch)

    def is_whole(self, decision: NodeStates) -> bool:
        return not (decision.x[0, self.integers] % 1).any()

    def halves(self, box: Box, decision: NodeStates) -> list[Box] | None:
        """Two boxes without a fractional decision, the nearer last. None if the box is too large to split."""
        if np.log2(box.upper - box.lower + 1).sum() > _SPLIT_DIGITS:
            return None
        values = decision.x[0, self.integers]
        column = np.abs(values - values.round()).argmax()
        here = np.arange(len(values)) == column
        below = replace(box, upper=np.where(here, np.floor(values), box.upper))
        above = replace(box, lower=np.where(here, np.ceil(values), box.lower))
        return [below, above] if values[column] % 1 >= 0.5 else [above, below]

    def whole(self, box: Box) -> NodeStates:
        """As `relaxed`, but by an integer solver."""
        batch = self._program(box)
        program = batch.program(0)
        integer, offset = np.isin(np.arange(len(program.objective)), self.integers), self._constant(box)
        program = replace(program, integer=integer, offset=offset)  # the offset counts in the relative gap
        answer = self._integer_solver(program)
        x = np.zeros(len(integer)) if answer.x is None else np.where(integer, answer.x.round(), answer.x)
        if answer.status == "limit":
            if not self.stage.unbounded[box.node]:
                box.bound = min(box.bound, answer.bound)
            raise Stopped
        return self._decision(box, x, answer.bound - offset, batch)

    def _constant(self, box: Box) -> float:
        return float(rows_of(self.data.q, np.array([box.node]))[0])

    def _program(self, box: Box) -> Batch:
        cuts = self.stage.cuts(int(self.data.future[box.node]))
        batch = self.stage.programs(cuts, np.array([box.node]), np.zeros((1, 0)), 1.0)
        lower, upper = batch.lower.copy(), batch.upper.copy()
        lower[0, self.integers], upper[0, self.integers] = box.lower, box.upper
        return replace(batch, lower=lower, upper=upper)

    def _decision(self, box: Box, x: Floats, value: float, batch: Batch) -> NodeStates:
        if value == math.inf:
            raise numerical_trouble()
        decision = NodeStates.unsolved(self.data, np.array([box.node]), np.zeros((1, 0)), 1.0)
        decision.x[0] = x[: len(self.data.integer)]
        values = np.clip(x[self.integers], box.lower, box.upper)
        weights = np.ones(batch.width)  # times a big-M, a fraction that looks like rounding is a leak
        np.maximum.at(weights, batch.columns, np.abs(batch.values[0]))
        is_whole = np.abs(values - values.round()) * weights[self.integers] <= _WHOLE
        decision.x[0, self.integers] = np.where(is_whole, values.round(), values)
        endless = self.stage.unbounded[box.node] and value > -math.inf
        decision.value[0] = math.inf if endless else value + self._constant(box)
        box.bound = min(box.bound, float(decision.value[0]))
        return decision
