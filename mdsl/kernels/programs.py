"""Solving the programs of a batch with a solver: one model per pattern, changed in place."""

from __future__ import annotations

from collections.abc import Hashable
from contextlib import closing
from dataclasses import dataclass, field

import numpy as np

from mdsl.ir.arrays import Floats, Ints, distinct, rows_of
from mdsl.ir.linear import LinearProgram
from mdsl.kernels.bases import Sides, Vertex, fitting, too_large, vertex_of
from mdsl.kernels.batch import Batch, Optima, widened
from mdsl.kernels.big_m_guard import is_steep, solved_tightly
from mdsl.kernels.settings import Settings
from mdsl.runtime.clock import Stopped
from mdsl.solvers.protocol import Answer, Backend, Session
from mdsl.solvers.registry import backend

_MOST_SESSIONS = 16
_MOST_FAMILIES = 256
_MOST_VERTICES = 200  # per family
_TESTS_PER_SOLVE = 500  # testing a vertex on so many programs costs about one solve
_STARTS = 64  # recent integer points, tried as warm starts


def pattern_of(batch: Batch) -> Hashable:
    return batch.height, batch.integer.tobytes(), batch.rows.tobytes(), batch.columns.tobytes()


@dataclass
class _Family:
    """The vertices known for one matrix and objective.

    `credit` is the solves that they saved, less their cost.
    """

    vertices: list[Vertex] = field(default_factory=list)
    credit: float = 200.0


class Programs:
    """Holds warm solver models and known bases for the length of one solve."""

    def __init__(self, settings: Settings, gap: float) -> None:
        self.settings, self.gap = settings, gap
        self._backends: dict[bool, Backend] = {}
        self._sessions: dict[Hashable, Session] = {}
        self._families: dict[Hashable, _Family] = {}
        self._starts: dict[Hashable, Floats] = {}

    def backend(self, integer: bool) -> Backend:
        if integer not in self._backends:
            self._backends[integer] = backend(self.settings.solver, "small_mip" if integer else "lp")
        return self._backends[integer]

    def close(self) -> None:
        while self._sessions:
            self._sessions.popitem()[1].close()

    def solve(self, batch: Batch) -> Optima:
        found = Optima.none(batch.size, batch.width)
        low, high = widened(batch.lower, batch.upper)
        row_low, row_high = widened(batch.row_lower, batch.row_upper)
        crossed = (low > high).any(axis=1) | (row_low > row_high).any(axis=1)
        programs = np.flatnonzero(~np.broadcast_to(crossed, batch.size))
        if batch.integer.any() or self.settings.safe or too_large(batch):
            self._each(batch, programs, found)
            return found
        first, group = distinct(
            len(programs), [rows_of(a, programs).T for a in (batch.objective, batch.values)]
        )
        order, sides = np.argsort(group, kind="stable"), Sides.of(batch)
        for members in np.split(programs[order], np.cumsum(np.bincount(group))[:-1]) if len(first) else []:
            self._by_bases(batch, sides, members, found)
        return found

    def _each(self, batch: Batch, programs: Ints, found: Optima) -> None:
        if not len(programs):
            return
        first, group = distinct(
            len(programs), [rows_of(array, programs).T for array in batch.numbers().values()]
        )
        steep = is_steep(batch)
        for program in programs[first].tolist():
            if steep:
                answer = solved_tightly(batch.program(program), self._afresh, self.gap, self.settings.clock)
                _record(answer, program, found)
            else:
                self._one(batch, program, found)
        found.fill(programs, found.take(programs[first][group]))

    def _afresh(self, program: LinearProgram) -> Answer:
        settings = self.settings
        with closing(
            self.backend(True).load(program, verbose=settings.verbose, safe=settings.safe)
        ) as session:
            return session.solve(settings.clock, gap=self.gap)

    def _by_bases(self, batch: Batch, sides: Sides, programs: Ints, found: Optima) -> None:
        cost, values = (array[programs[0] % len(array)] for array in (batch.objective, batch.values))
        key = pattern_of(batch), cost.tobytes(), values.tobytes()
        if key not in self._families and (
            len(programs) == 1 < batch.size or len(self._families) >= _MOST_FAMILIES
        ):
            self._each(batch, programs, found)
            return
        family = self._families.setdefault(key, _Family())
        family.vertices.sort(key=lambda vertex: -vertex.hits)

        def apply(vertex: Vertex, programs: Ints) -> Ints:
            holds, x = fitting(vertex, sides, programs)
            value = x @ cost
            found.fill(programs[holds], Optima(value, value, x))
            vertex.hits += len(x)
            family.credit += len(x) - 1 - len(programs) / _TESTS_PER_SOLVE
            return programs[~holds]

        for vertex in family.vertices:
            if len(programs) and family.credit > 0:
                programs = apply(vertex, programs)
        while len(programs) and family.credit > 0 and len(family.vertices) < _MOST_VERTICES:
            program, programs = int(programs[0]), programs[1:]
            session, answer = self._one(batch, program, found)
            basis = session.basis() if answer.status == "optimal" else None
            family.credit -= 1
            if basis is not None and (new := vertex_of(batch, program, basis, found.x[program])) is not None:
                family.vertices.append(new)
                programs = apply(new, programs) if len(programs) else programs
        self._each(batch, programs, found)

    def _one(self, batch: Batch, program: int, found: Optima) -> tuple[Session, Answer]:
        key, integer = pattern_of(batch), bool(batch.integer.any())
        if key in self._sessions:
            self._sessions[key].change(**{name: a[program % len(a)] for name, a in batch.numbers().items()})
        else:
            if len(self._sessions) >= _MOST_SESSIONS:
                self._sessions.pop(next(iter(self._sessions))).close()
            self._sessions[key] = self.backend(integer).load(
                batch.program(program), verbose=self.settings.verbose, safe=self.settings.safe
            )
        self.settings.clock.check()
        start = self._start(batch, program, key) if integer else None
        answer = self._sessions[key].solve(self.settings.clock, gap=self.gap, start=start)
        _record(answer, program, found)
        if integer and answer.status == "optimal" and answer.x is not None:
            self._starts[key] = np.vstack([answer.x, self._starts.get(key, answer.x)])[:_STARTS]
        return self._sessions[key], answer

    def _start(self, batch: Batch, program: int, key: Hashable) -> Floats | None:
        """The best recent optimum that is feasible here."""
        if key not in self._starts or self.settings.safe:
            return None
        points, one = self._starts[key], batch.take(np.array([program]))
        activity = one.row_sums(one.values * points[:, one.columns])
        holds = ((activity >= one.row_lower) & (activity <= one.row_upper)).all(axis=1)
        holds &= ((points >= one.lower) & (points <= one.upper)).all(axis=1)
        return points[holds][(points[holds] @ one.objective[0]).argmax()] if holds.any() else None


def _record(answer: Answer, program: int, found: Optima) -> None:
    if answer.status == "limit":
        raise Stopped
    found.objective[program] = found.bound[program] = answer.objective
    if answer.status == "optimal" and answer.x is not None:
        found.x[program], found.bound[program] = answer.x, max(answer.bound, answer.objective)
