"""One first choice is closed by the L-shaped method, first with the root's integers relaxed.

Its leaves are solved only at a point that the shared duals do not already cut off. What this cannot close,
such as integer leaves or a future that is unbounded, is left to the other methods.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mdsl.ir.arrays import Floats
from mdsl.ir.plan import Decisions, Plan
from mdsl.kernels.one_program import ProgramSolver
from mdsl.methods.search.leaves import Cuts, Leaves
from mdsl.methods.search.relaxations import farther, under_cuts
from mdsl.runtime.clock import Stopped

_MOST_STEPS, _MOST_STRIDES = 2_000, 12
_SHARE_LEFT = 0.5  # of the way from a point's bound down to the threshold, that the shared duals must go
_CLOSE = 1e-9  # relative: a cut that takes off no more than this is no news
_RELAXED_GAP = 1e-3  # to which a relaxation is solved before its integers count


class OneChoice:
    """`threshold` gives the bound at which it is closed, and `offer` takes each policy with its value."""

    def __init__(
        self,
        leaves: Leaves,
        pair: int,
        threshold: Callable[[], float],
        offer: Callable[[float, Plan], None],
    ) -> None:
        self.leaves, self.pair, self.threshold, self.offer = leaves, pair, threshold, offer
        self.root, self.constant = leaves.roots.take(np.array([pair])), float(leaves.constant[pair])
        self.bound = math.inf
        self._cuts: list[Cuts] = []
        programs = leaves.shared.solver.programs
        self._linear = ProgramSolver(programs.settings, programs.backend(False))
        self._integer = ProgramSolver(replace(programs.settings, gap=programs.settings.gap / 4), programs.backend(True))

    def closed(self, z: Floats, report: Callable[[float], None]) -> bool:
        """From the point `z`. `report` hears of each new bound."""
        is_relaxed, strides = True, 0
        has_integers = bool(self.root.integer.any())
        self._cuts.append(self.leaves.cuts(np.array([self.pair]), z[None]))
        for _ in range(_MOST_STEPS):
            found, hoped = self._best_point(is_relaxed)
            report(self.bound)
            if self.bound <= self.threshold():
                return True
            if found is None:
                if (strides := strides + 1) > _MOST_STRIDES:
                    return False
                z = farther(self.root, z[None], self._cuts[-1])[0]
                self._cuts.append(self.leaves.solved(self.pair, z)[0])
                continue
            z, noise = found, _CLOSE * (1 + abs(hoped))
            value = self._cut(self.leaves.cuts(np.array([self.pair]), z[None]), z)
            enough = max(self.threshold(), hoped - 2 * _RELAXED_GAP * abs(hoped)) if is_relaxed else self.threshold()
            if math.isfinite(hoped) and value < hoped - max(noise, _SHARE_LEFT * (hoped - enough)):
                continue
            self._cuts.pop()
            value = self._solve_leaves(z)
            if self.bound <= self.threshold():
                return True
            if is_relaxed and has_integers and value > self.threshold() and value >= hoped - _RELAXED_GAP * abs(hoped):
                is_relaxed = False
            elif value == math.inf or (math.isfinite(hoped) and value >= hoped - noise) or self._repeats():
                return False
        return False

    def _best_point(self, is_relaxed: bool) -> tuple[Floats | None, float]:
        """Under the cuts so far, with its value there. There is none if that is infeasible or unbounded."""
        parts = zip(*((own.intercept, own.slope, own.bars) for own in self._cuts), strict=True)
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
        return float(self.constant + self.root.objective[0] @ z + cuts.at(z[None])[0])

    def _repeats(self) -> bool:
        """A ray that the solver takes to hold, within its tolerance, comes again and again."""
        before, last = self._cuts[-2:]
        return bool(last.bars[0] and before.bars[0] and np.allclose(last.slope, before.slope, 1e-12, 0) and np.allclose(last.intercept, before.intercept, 1e-12, 0))

    def _solve_leaves(self, z: Floats) -> float:
        """The value of a point, with the leaves' integers relaxed."""
        cuts, x = self.leaves.solved(self.pair, z)
        value = self._cut(cuts, z)
        parts = z[self.root.integer], x[:, self.leaves.leaves.integer]
        if math.isfinite(value) and all((part == part.round()).all() for part in parts):
            outcomes, none = np.arange(len(x)), np.zeros(len(x) + 1, np.int64)
            root = Decisions(self.leaves.combination[[self.pair]], z[None], np.array([0, len(x)]), outcomes)
            self.offer(value, [root, Decisions(none[1:], x, none, none[:0])])
        return value
