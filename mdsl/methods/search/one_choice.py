"""One first choice is closed by the L-shaped method, first with the root's integers relaxed.

Its leaves are solved only at a point that the shared duals do not already cut off. What this cannot close,
such as integer leaves or a root with many variables, is left to the other methods.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mdsl.cuts.aggregation import Cuts
from mdsl.ir.arrays import Floats
from mdsl.ir.plans.plan import Plan, PlanStage
from mdsl.kernels.one_program import ProgramSolver
from mdsl.methods.search.leaves import Leaves
from mdsl.methods.search.relaxations import farther, under_cuts
from mdsl.runtime.clock import Stopped

_MOST_STRIDES = 12
# Steps in which the gap must halve. With many variables it does not, and one program is far quicker.
_STEPS, _INTEGER_STEPS = 20, 100
_MASTER_SHARE = 0.25  # of the gap, to which the root's integer program is solved
_CLOSE = 1e-9  # relative: a cut that takes off no more than this is no news
_RELAXED_GAP = 1e-3  # to which a relaxation is solved before its integers count
_ONLY = np.zeros(1, np.int64)  # pair


class OneChoice:
    """`threshold` gives the bound at which it is closed, and `offer` takes each policy with its value."""

    def __init__(
        self, leaves: Leaves, threshold: Callable[[], float], offer: Callable[[float, Plan], None]
    ) -> None:
        self.leaves, self.threshold, self.offer = leaves, threshold, offer
        self.root, self.constant = leaves.roots, float(leaves.constant[0])
        self.bound = math.inf
        self._reached = -math.inf  # the best value at a point whose leaves were solved
        self._gaps: list[float] = []
        self._cuts: list[Cuts] = []
        programs = leaves.shared.solver.programs
        rough = replace(programs.settings, gap=_MASTER_SHARE * programs.settings.gap)
        self._linear = ProgramSolver(programs.settings, programs.backend(False))
        self._integer = ProgramSolver(rough, programs.backend(True))

    def run(self, z: Floats, report: Callable[[float], None]) -> None:
        """From the point `z`, until it is closed or nothing more is learnt. `report` hears of each bound."""
        is_relaxed = has_integers = bool(self.root.integer.any())
        strides = 0
        self._cuts.append(self.leaves.cuts(_ONLY, z[None]))
        while self._is_closing(_STEPS if is_relaxed or not has_integers else _INTEGER_STEPS):
            found, hoped = self._best_point(is_relaxed)
            report(self.bound)
            if self.bound <= self.threshold() or (strides := strides + (found is None)) > _MOST_STRIDES:
                return
            if found is None:
                z = farther(self.root, z[None], self._cuts[-1])[0]
                self._cuts.append(self.leaves.solved(0, z)[0])
                continue
            z, size = found, abs(hoped) if math.isfinite(hoped) else 0.0
            noise = _CLOSE * (1 + size)
            enough = max(self.threshold(), hoped - 2 * (_RELAXED_GAP if is_relaxed else 1) * size)
            shared = self._cut(self.leaves.cuts(_ONLY, z[None]), z)
            if shared <= min(hoped - noise, (hoped + enough) / 2) < math.inf and self._is_news():
                continue
            self._cuts.pop()
            value = self._solve_leaves(z)
            is_above = value > self.threshold()  # so the leaves' relaxations cannot close it
            if is_relaxed and is_above and value >= hoped - max(noise, _RELAXED_GAP * size):
                is_relaxed, self._reached, self._gaps = False, -math.inf, []
            elif (is_above and not is_relaxed) or value >= hoped - noise or not self._is_news():
                return

    def _is_closing(self, steps: int) -> bool:
        self._gaps.append(self.bound - max(self._reached, self.threshold()))
        if len(self._gaps) <= steps:
            return True
        before = self._gaps[-1 - steps]
        return self._gaps[-1] < before / 2 or (before == math.inf and len(self._gaps) < _INTEGER_STEPS)

    def _best_point(self, is_relaxed: bool) -> tuple[Floats | None, float]:
        """Under the cuts so far, with its value there. There is none if that is infeasible or unbounded."""
        parts = zip(*((own.intercept, own.slope, ~own.feasible) for own in self._cuts), strict=True)
        batch = under_cuts(self.root, *(np.stack(part, axis=1) for part in parts))
        program = replace(batch.program(0), offset=self.constant)
        answer = self._linear(program.relaxed()) if is_relaxed else self._integer(program)
        is_bounded = program.upper[-1] > 0
        if is_bounded or answer.status == "infeasible":
            self.bound = min(self.bound, answer.bound)
        if answer.status == "limit":
            raise Stopped
        if answer.status != "optimal" or answer.x is None:
            return None, answer.objective
        return answer.x[:-1], answer.objective if is_bounded else math.inf

    def _cut(self, cuts: Cuts, z: Floats) -> float:
        self._cuts.append(cuts)
        ahead = cuts.at(z[None])[0] if cuts.feasible[0] else -math.inf
        return float(self.constant + self.root.objective[0] @ z + ahead)

    def _is_news(self) -> bool:
        """Of the last cut. One that the solver takes to hold, within its tolerance, would come for ever."""
        before, last = (np.append(cuts.slope, cuts.intercept) for cuts in self._cuts[-2:])
        return not np.allclose(last, before, 1e-12, 0)

    def _solve_leaves(self, z: Floats) -> float:
        """The value of a point, with the leaves' integers relaxed."""
        cuts, x = self.leaves.solved(0, z)
        value = self._cut(cuts, z)
        self._reached = max(self._reached, value)
        parts = z[self.root.integer], x[:, self.leaves.leaves.integer]
        if math.isfinite(value) and all((part == part.round()).all() for part in parts):
            outcomes, none = np.arange(len(x)), np.zeros(len(x) + 1, np.int64)
            root = PlanStage(_ONLY, z[None], np.array([0, len(x)]), outcomes)
            self.offer(value, [root, PlanStage(none[1:], x, none, none[:0])])
        return value
