"""Solving batches of linear programs, with their duals: by known bases, warm sessions and workers."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass

import numpy as np

from mdsl.errors import ModelError
from mdsl.ir.arrays import Floats, Ints, slices
from mdsl.ir.linear import Rows
from mdsl.kernels.bases import Sides, fitting, too_large, vertex_of
from mdsl.kernels.batch import Batch
from mdsl.kernels.settings import Settings
from mdsl.runtime.clock import Stopped
from mdsl.runtime.workers import Workers
from mdsl.solvers.protocol import Session
from mdsl.solvers.registry import backend

_KEPT = 500  # sessions; the programs of further futures are loaded anew each time
_TASK = 250  # programs that a worker solves at a time
_FEW = 16  # programs, for which a basis is not worth inverting
_BASIS_COST = 4  # in solves
_TESTED_PER_SOLVE = 15_000  # rows and columns, over all the programs on which a basis is tried


@dataclass(frozen=True)
class Answers:
    objective: Floats  # [program] -inf if infeasible, +inf if unbounded
    x: Floats  # [program, column]
    duals: Floats  # [program, row]

    @staticmethod
    def blank(batch: Batch) -> Answers:
        size = batch.size
        return Answers(np.zeros(size), np.zeros((size, batch.width)), np.zeros((size, batch.height)))

    def fill(self, programs: Ints, other: Answers) -> None:
        self.objective[programs], self.x[programs], self.duals[programs] = (
            other.objective,
            other.x,
            other.duals,
        )


class _Seat:
    """A session, and a batch whose rows it holds."""

    def __init__(self, session: Session, batch: Batch) -> None:
        self.session, self.batch = session, batch
        self.values = batch.values[0]  # of the entries first loaded: no others can change

    def take_over(self, batch: Batch) -> None:
        """`batch` has the rows of the last one, and perhaps more cuts."""
        old, self.batch = self.batch, batch.take(np.zeros(1, np.int64))
        if batch.height > old.height:
            rows, entries = self.batch.program(0).rows, len(old.rows)
            starts, sides = (
                rows.starts[old.height :] - entries,
                (rows.lower[old.height :], rows.upper[old.height :]),
            )
            self.session.add_rows(Rows(starts, rows.columns[entries:], rows.values[entries:], *sides))
        self.change(self.batch.numbers(), 0)

    def change(self, arrays: dict[str, Floats], program: int) -> None:
        numbers = {name: array[program] for name, array in arrays.items()}
        values = numbers.pop("values", self.values)[: len(self.values)]
        if "values" in arrays and not np.array_equal(values, self.values):
            numbers["values"] = self.values = values
        self.session.change(**numbers)


class Solver:
    """Holds the warm sessions of one solve."""

    def __init__(self, settings: Settings) -> None:
        self.settings, self.backend = settings, backend(settings.solver, "lp")
        self.work = 0.0  # in solves
        self._seats: dict[Hashable, _Seat] = {}
        self._workers: Workers | None = None

    def close(self) -> None:
        while self._seats:
            self._seats.popitem()[1].session.close()
        if self._workers is not None:
            self._workers.close()

    def __call__(self, task: Batch) -> Answers | None:
        """As a worker. The caller reports a fault in the model."""
        try:
            return self.plainly(task)
        except ModelError:
            return None

    def plainly(self, batch: Batch, safe: bool = False) -> Answers:
        """Solve in a new session, so that the answers depend on nothing but the batch."""
        answers = Answers.blank(batch)
        with closing(self._load(batch, safe)) as session:
            self._each(_Seat(session, batch), batch, np.arange(batch.size), answers)
        return answers

    def solve(self, batch: Batch, key: Hashable = None) -> Answers:
        """Batches with one key differ only in their numbers and in rows added at the end."""
        answers, left = Answers.blank(batch), np.arange(batch.size)
        with self._seat(batch, key) as seat:
            left = self._by_bases(seat, batch, left, answers)
            if len(left) <= _TASK:
                self._each(seat, batch, left, answers)
                return answers
        parts = [left[part] for part in slices(len(left), _TASK)]
        tasks = [batch.take(part) for part in parts]
        for part, found in zip(parts, self._map(tasks), strict=True):
            answers.fill(part, found)
        return answers

    def _map(self, tasks: list[Batch]) -> list[Answers]:
        def arrived(index: int, _: Answers) -> None:
            self.work += tasks[index].size

        if self._workers is None:
            self._workers = Workers(_Job(self.settings.portable()), self.settings)
        return self._workers.map(tasks, lambda index: self.plainly(tasks[index]), arrived)

    def _load(self, batch: Batch, safe: bool = False) -> Session:
        return self.backend.load(
            batch.program(0), verbose=self.settings.verbose, safe=safe or self.settings.safe
        )

    @contextmanager
    def _seat(self, batch: Batch, key: Hashable) -> Iterator[_Seat]:
        kept = self._seats.pop(key, None)
        seat = kept or _Seat(self._load(batch), batch.take(np.zeros(1, np.int64)))
        try:
            if kept:
                seat.take_over(batch)
            yield seat
            if key is not None and len(self._seats) < _KEPT:
                self._seats[key] = seat
        finally:
            if key not in self._seats:
                seat.session.close()

    def _each(self, seat: _Seat, batch: Batch, programs: Ints, answers: Answers) -> None:
        """Solve the programs one by one. The seat holds some program of the batch."""
        varying = {name: array for name, array in batch.numbers().items() if len(array) > 1}
        for program in programs.tolist():
            self.settings.clock.check()
            self.work += 1
            if varying:
                seat.change(varying, program)
            answer = seat.session.solve(self.settings.clock)
            if answer.status == "limit":
                raise Stopped
            answers.objective[program] = answer.objective
            if answer.status == "optimal":
                answers.x[program], answers.duals[program] = answer.x, answer.duals

    def _by_bases(self, seat: _Seat, batch: Batch, left: Ints, answers: Answers) -> Ints:
        """Try each optimal basis on all unsolved programs, while that saves solves. Returns the rest."""
        alike = len(left) > _FEW and len(batch.objective) == len(batch.values) == 1
        if not alike or self.settings.safe or too_large(batch):
            return left
        credit, sides = 2 * _BASIS_COST + len(left) / 20, Sides.of(batch)
        while len(left) > _FEW and credit > 0:
            self._each(seat, batch, left[:1], answers)
            program, left = int(left[0]), left[1:]
            cost = _BASIS_COST + len(left) * (batch.height + batch.width) / _TESTED_PER_SOLVE
            credit, self.work = credit - cost, self.work + cost
            basis = seat.session.basis() if np.isfinite(answers.objective[program]) else None
            if basis is not None and (vertex := vertex_of(batch, program, basis, answers.x[program])):
                holds, x = fitting(vertex, sides, left)
                answers.fill(left[holds], Answers(x @ batch.objective[0], x, answers.duals[program]))
                credit, left = credit + len(x), left[~holds]
        return left


@dataclass(frozen=True)
class _Job:
    settings: Settings

    def __call__(self) -> Solver:
        return Solver(self.settings)
