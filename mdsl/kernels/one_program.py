"""Solving one program of any size in a model of its own, with its big-Ms guarded."""

from __future__ import annotations

import math
from contextlib import closing
from dataclasses import dataclass, replace

from mdsl.ir.arrays import Floats
from mdsl.ir.linear import LinearProgram
from mdsl.kernels.big_m_guard import solve_guarded, solve_with_fixed
from mdsl.runtime.clock import Clock, Stopped
from mdsl.runtime.settings import Settings
from mdsl.solvers.protocol import NO_ANSWER, Answer, Watcher
from mdsl.solvers.registry import Backend


@dataclass(frozen=True)
class ProgramSolver:
    """One back end and one set of settings, for many programs."""

    settings: Settings
    backend: Backend

    def exact(self) -> ProgramSolver:
        return replace(self, settings=replace(self.settings, gap=0.0))

    def careful(self) -> ProgramSolver:
        return replace(self, settings=replace(self.settings, safe=True))

    def __call__(
        self,
        program: LinearProgram,
        clock: Clock | None = None,
        start: Floats | None = None,
        watch: Watcher | None = None,
    ) -> Answer:
        settings, own_clock = self.settings, clock or self.settings.clock

        def once(part: LinearProgram) -> Answer:
            if own_clock.expired:
                return NO_ANSWER
            watcher = watch if part is program else _points_only(watch)
            with closing(self.backend.load(part, verbose=settings.verbose, safe=settings.safe)) as session:
                nodes = settings.budget.nodes(part.size)
                answer = session.solve(own_clock, gap=settings.gap, nodes=nodes, start=start, watch=watcher)
            settings.budget.ran_out |= answer.status == "limit" and nodes < math.inf and not own_clock.expired
            return answer

        return NO_ANSWER if own_clock.expired else solve_guarded(program, once, settings.gap, own_clock)

    def finished(self, program: LinearProgram) -> Answer:
        """For a step that is of no use half done."""
        answer = self(program)
        if answer.status == "limit":
            raise Stopped
        return answer

    def with_fixed(self, program: LinearProgram, values: Floats, clock: Clock | None = None) -> Answer:
        if self.settings.clock.expired:
            return NO_ANSWER
        return solve_with_fixed(program, values, lambda rest: self(rest, clock))


def _points_only(watch: Watcher | None) -> Watcher | None:
    """For a part of a program, whose bound does not hold for the whole."""
    return watch and (lambda incumbent, bound: watch(incumbent, math.inf))
