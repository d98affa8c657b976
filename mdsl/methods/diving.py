"""Solving a formulation: its relaxation, a policy to start from, then the integer program.

The policy comes from a dive: choices are fixed stage by stage where the relaxation leans. If it meets the
relaxation's bound, the integer program is never solved.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from mdsl.checking.reached import CheckFailed
from mdsl.extensive.forest import likeliest
from mdsl.extensive.formulation import Formulation
from mdsl.ir.arrays import Floats
from mdsl.ir.builder import ONE, read
from mdsl.ir.linear import LinearProgram
from mdsl.kernels.one_program import ProgramSolver
from mdsl.runtime.clock import now
from mdsl.runtime.settings import Progress, within_gap
from mdsl.solvers.protocol import INFEASIBLE, NO_ANSWER, Answer

_WHOLE = 1e-7
_CLOSED_GAP = 1e-10  # a gap this small is closed
_LEAST_SECONDS = 1.0  # seconds, for a step that only looks for a policy
_MOST_PARTS = 50
_LARGE = 20_000  # columns, from which a relaxation may outlast a time limit


def _is_whole(program: LinearProgram, point: Floats) -> bool:
    return bool((np.abs(point - np.round(point))[program.integer] <= _WHOLE).all())


@dataclass
class Diving:
    form: Formulation
    solver: ProgramSolver
    reports: bool  # its objective is the whole problem's
    best: Answer = NO_ANSWER
    bound: float = math.inf

    def run(self, with_start: bool) -> Answer:
        self.solver.settings.clock.check()
        program = self.form.program  # the slow step of building: it sorts all coefficients
        self.solver.settings.clock.check()
        self._report()
        if not program.integer.any():
            return self.solver(program)
        if with_start:
            program = self._from_relaxation()
        if self.bound == -math.inf and self.best.x is None:
            return INFEASIBLE
        if self._closed():
            return replace(self.best, status="optimal", bound=self.bound)
        answer = self.solver(program, start=self.best.x, watch=self._report)
        if answer.status == "infeasible" and self.best.x is not None:
            raise CheckFailed("the solver calls the model infeasible, but it has a feasible policy")
        if answer.status in ("infeasible", "unbounded"):
            return answer
        self.bound = min(self.bound, answer.bound)
        if answer.x is not None and answer.objective >= self.best.objective:
            self._offer(self._cleaned(answer) or answer)
        return replace(self.best, status="optimal" if self._closed() else answer.status, bound=self.bound)

    def _closed(self) -> bool:
        return self.best.x is not None and within_gap(
            self.best.objective, self.bound, max(self.solver.settings.gap, _CLOSED_GAP)
        )

    def _offer(self, answer: Answer) -> None:
        if answer.x is not None and self.best.objective < answer.objective < math.inf:
            self.best = answer
        self._report()

    def _report(self, incumbent: float = -math.inf, bound: float = math.inf) -> None:
        if self.reports:
            found = Progress(
                "monolithic", incumbent=max(incumbent, self.best.objective), bound=min(bound, self.bound)
            )
            self.solver.settings.progress(found)

    def _cleaned(self, answer: Answer) -> Answer | None:
        """Round the integers and solve for the rest: a binary at 1e-6 lets a large constant leak."""
        assert answer.x is not None
        program, point = self.form.program, answer.x
        if (point == np.round(point))[program.integer].all():
            return answer
        values = self._zeroed(np.where(program.integer, np.round(point), np.nan))
        found = self.solver.with_fixed(program.relaxed(), values)
        return found if found.status == "optimal" else None

    def _zeroed(self, values: Floats) -> Floats:
        """Also fix at zero what belongs to pairs that are not taken."""
        values, owner = np.append(values, 1.0), self.form.builder.owner  # the last is the value of `ONE`
        free = np.flatnonzero(np.isnan(values))
        while (more := values[owner[free]] == 0).any():
            values[free[more]], free = 0.0, free[~more]
        return values[:-1]

    def _from_relaxation(self) -> LinearProgram:
        """Set the bound and look for a policy.

        Returns the program without the first choices that cannot win.
        """
        program, began, first = self.form.program, now(), self.form.chosen[0]
        is_large = len(program.objective) > _LARGE
        if is_large:
            self._dive(np.zeros(len(program.objective)), began, guided=False)
        # The relaxation falls apart by the root's choice, and the simplex method is far quicker on the parts.
        apart = is_large and len(self.form.forest.lower) == 1 and 1 < len(first) <= _MOST_PARTS
        bounds, root = [], INFEASIBLE
        for column in first.tolist() if apart else [ONE]:
            if self.solver.settings.clock.expired:
                return program
            values = np.full(len(program.objective), np.nan)
            if apart:
                values[first] = first == column
            part = self.solver.with_fixed(program.relaxed(), self._zeroed(values))
            bounds.append(part.bound)
            root = part if part.bound > root.bound else root
        self.bound = root.bound
        if root.status == "optimal" and root.x is not None:
            if _is_whole(program, root.x) and (whole := self._cleaned(root)):
                self._offer(whole)
            else:
                self._dive(root.x, began, guided=True)
        if not apart or self.best.x is None:
            return program
        upper = program.upper.copy()
        upper[first[(np.array(bounds) < self.best.objective) & (self.best.x[first] < 0.5)]] = 0
        return replace(program, upper=upper)

    def _dive(self, point: Floats, began: float, guided: bool) -> None:
        """Fix the choices stage by stage where the relaxation leans, solving it again as it shrinks."""
        program = self.form.program
        clock = self.solver.settings.clock.within(max(_LEAST_SECONDS, 2 * (now() - began)))
        values = np.full(len(point), np.nan)
        for level, chosen in zip(self.form.forest.levels, self.form.chosen, strict=True):
            if self.solver.settings.clock.expired:
                return
            open_pairs = level.has_choice & np.isnan(read(values, chosen)) & (chosen != ONE)
            if not open_pairs.any():
                continue
            taken = np.isin(np.arange(len(chosen)), likeliest(level, read(point, chosen)))
            values[chosen[open_pairs]] = taken[open_pairs]
            values = self._zeroed(values)
            if guided and (np.abs(point - values)[chosen[open_pairs]] > _WHOLE).any():
                step = self.solver.with_fixed(program.relaxed(), values, clock)
                if step.status == "infeasible":
                    return
                point, guided = (
                    (step.x, True) if step.status == "optimal" and step.x is not None else (point, False)
                )
        self._offer(
            self.solver.with_fixed(
                program, values, self.solver.settings.clock.within(max(_LEAST_SECONDS, clock.remaining))
            )
        )
