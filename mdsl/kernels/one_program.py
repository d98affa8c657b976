"""Solving one program of any size in a model of its own, with its big-Ms guarded."""

from __future__ import annotations

import math
from contextlib import closing
from dataclasses import dataclass, replace

import numpy as np

from mdsl.ir.arrays import Floats, by_segment, starts_of
from mdsl.ir.linear import LinearProgram, Rows
from mdsl.kernels.batch import FINEST, ROW_TOLERANCE, shifted, widened
from mdsl.kernels.big_m_guard import solved_tightly
from mdsl.runtime.clock import Clock, Stopped
from mdsl.runtime.settings import Settings
from mdsl.solvers.protocol import INFEASIBLE, NO_ANSWER, Answer, Backend, Watcher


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
                return session.solve(own_clock, gap=settings.gap, start=start, watch=watcher)

        return NO_ANSWER if own_clock.expired else solved_tightly(program, once, settings.gap, own_clock)

    def finished(self, program: LinearProgram) -> Answer:
        """For a step that is of no use half done."""
        answer = self(program)
        if answer.status == "limit":
            raise Stopped
        return answer

    def with_fixed(self, program: LinearProgram, values: Floats, clock: Clock | None = None) -> Answer:
        """Solve for the columns that are NaN in `values`. The solver sees only those, and their rows."""
        if self.settings.clock.expired:
            return NO_ANSWER
        rows, free = program.rows, np.isnan(values)
        point, row = np.where(free, 0.0, values), np.repeat(np.arange(len(rows.lower)), np.diff(rows.starts))
        terms, kept = rows.values * point[rows.columns], free[rows.columns]
        shift, size = (by_segment(np.add, part, row, len(rows.lower)) for part in (terms, np.abs(terms)))
        counts = np.bincount(row[kept], minlength=len(rows.lower))
        low, high = widened(rows.lower, rows.upper, size * (FINEST / ROW_TOLERANCE))
        if ((counts == 0) & ((shift < low) | (shift > high))).any():
            return INFEASIBLE
        offset, used = program.offset + float(program.objective @ point), counts > 0
        if not free.any():
            return Answer("optimal", point, offset, offset)
        columns = (np.cumsum(free) - 1)[rows.columns[kept]]
        matrix = Rows(
            starts_of(counts[used]),
            columns,
            rows.values[kept],
            shifted(rows.lower, shift)[used],
            shifted(rows.upper, shift)[used],
        )
        answer = self(
            LinearProgram(
                program.objective[free],
                program.lower[free],
                program.upper[free],
                program.integer[free],
                matrix,
                offset,
            ),
            clock,
        )
        if answer.x is None:
            return answer
        point[free] = answer.x
        return replace(answer, x=point)


def _points_only(watch: Watcher | None) -> Watcher | None:
    """For a part of a program, whose bound does not hold for the whole."""
    return watch and (lambda incumbent, bound: watch(incumbent, math.inf))
