"""Solving the programs of a batch: by known bases, then by a warm model, on workers where they are many.

Linear programs with one matrix and objective form a family. Each optimal basis of a family is tried on all
its unsolved programs at once (see `bases`), for as long as that has saved more solves than it has cost.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from mdsl.errors import ModelError
from mdsl.ir.arrays import Ints, distinct, rows_of, slices
from mdsl.kernels.bases import Sides, Vertex, too_large, try_vertex, vertex_of
from mdsl.kernels.batch import Batch, Optima, beside, widened
from mdsl.kernels.big_m_guard import has_big_m
from mdsl.kernels.one_program import ProgramSolver
from mdsl.kernels.warm import WarmModel
from mdsl.runtime.clock import Stopped
from mdsl.runtime.settings import Settings
from mdsl.runtime.workers import Worker, Workers
from mdsl.solvers.registry import Backend, backend

_MODELS_BY_KEY, _MODELS_BY_PATTERN = 500, 16  # that are kept; further ones take turns in the last place
_MOST_FAMILIES = 256
_SORT_KEYS = 32
_MOST_VERTICES = 200  # per family
_LINEAR_PER_TASK, _INTEGER_PER_TASK = 250, 8  # programs that a worker solves at a time
# Work is counted in solves. The benchmarks `dispatch` and `benders` refit these.
_FEW = 16  # programs, for which a basis that serves no later batch is not worth inverting
_INVERTING = 3
_TESTED_PER_SOLVE = 15_000  # rows and columns, over all the programs on which a basis is tried
_LASTING_CREDIT = 400


@dataclass
class _Family:
    credit: float  # the solves that its vertices saved, less their cost
    vertices: list[Vertex] = field(default_factory=list)


class Programs:
    """Holds the warm models, known bases and workers of one solve.

    `job` makes the worker of another process, if that has more to do than solve batches.
    """

    def __init__(
        self,
        settings: Settings,
        gap: float,
        duals: bool = False,
        job: Callable[[Settings], Worker] | None = None,
    ) -> None:
        self.settings, self.gap, self._duals = settings, gap, duals
        self.on_task: Callable[[], None] = lambda: None  # hears that a task has ended
        self._job = job or partial(Programs, gap=gap, duals=duals)
        self._backends: dict[bool, Backend] = {}
        self._by_key: dict[Hashable, WarmModel] = {}
        self._by_pattern: dict[Hashable, WarmModel] = {}
        self._families: dict[Hashable, _Family] = {}

    @cached_property
    def workers(self) -> Workers:
        return Workers(self._job, self.settings)

    def backend(self, integer: bool) -> Backend:
        if integer not in self._backends:
            self._backends[integer] = backend(self.settings.solver, "small_mip" if integer else "lp")
        return self._backends[integer]

    def close(self) -> None:
        for models in (self._by_key, self._by_pattern):
            while models:
                models.popitem()[1].session.close()
        if "workers" in vars(self):
            self.workers.close()

    def __call__(self, task: Batch) -> Optima | None:
        """As a worker. The caller reports a fault in the model."""
        try:
            return self.afresh(task)
        except ModelError:
            return None

    def solve(self, batch: Batch, key: Hashable = None) -> Optima:
        """Batches with one `key` share a model: they differ only in numbers and in rows added at the end."""
        found = self._blank(batch)
        low, high = widened(batch.lower, batch.upper)
        row_low, row_high = widened(batch.row_lower, batch.row_upper)
        crossed = (low > high).any(axis=1) | (row_low > row_high).any(axis=1)
        left = np.flatnonzero(~np.broadcast_to(crossed, batch.size))
        self.settings.clock.check()
        if not (batch.integer.any() or self.settings.safe or too_large(batch)):
            left = self._by_families(batch, key, left, found)
        if len(left):
            first, group = batch.take(left).different() if len(left) > 1 else np.zeros((2, 1), np.int64)
            self._by_solver(batch, key, left[first], found)
            found.fill(left, found.take(left[first][group]))
        return found

    def afresh(self, batch: Batch, safe: bool = False) -> Optima:
        """Solve in a new model, so that the answers depend on nothing but the batch."""
        found, settings = self._blank(batch), replace(self.settings, safe=safe or self.settings.safe)
        model = WarmModel(self.backend(bool(batch.integer.any())), batch, settings)
        with closing(model.session):
            self._solve_each(model, batch, np.arange(batch.size), found)
        return found

    def forget(self, key: Hashable) -> None:
        """No batch will come under this key again."""
        if (model := self._by_key.pop(key, None)) is not None:
            model.session.close()

    def _blank(self, batch: Batch) -> Optima:
        return Optima.none(batch.size, batch.width, batch.height * self._duals)

    def _model(self, batch: Batch, key: Hashable) -> WarmModel:
        models, most = (
            (self._by_pattern, _MODELS_BY_PATTERN) if key is None else (self._by_key, _MODELS_BY_KEY)
        )
        key = batch.pattern() if key is None else key
        if key not in models:
            if len(models) >= most:
                models.popitem()[1].session.close()
            models[key] = WarmModel(self.backend(bool(batch.integer.any())), batch, self.settings)
        return models[key]

    def _by_families(self, batch: Batch, key: Hashable, programs: Ints, found: Optima) -> Ints:
        """Returns the programs that are left. Under a key, rows keep coming, so bases do not last."""
        if len(programs) <= (0 if key is None else _FEW):
            return programs
        _, group = distinct(len(programs), [rows_of(a, programs).T for a in (batch.objective, batch.values)])
        order, sides, left = np.argsort(group, kind="stable"), Sides.of(batch), []
        for members in np.split(programs[order], np.cumsum(np.bincount(group))[:-1]):
            if key is None:
                family = self._lasting_family(batch, members)
            else:
                family = _Family(2 * (1 + _INVERTING) + len(members) / 20) if len(members) > _FEW else None
            left.append(self._by_bases(batch, key, family, sides, members, found) if family else members)
        return np.concatenate(left)

    def _lasting_family(self, batch: Batch, members: Ints) -> _Family | None:
        name = batch.pattern(), *(a[members[0] % len(a)].tobytes() for a in (batch.objective, batch.values))
        if len(self._families) < _MOST_FAMILIES and (len(members) > 1 or batch.size == 1):
            return self._families.setdefault(name, _Family(_LASTING_CREDIT))
        return self._families.get(name)

    def _by_bases(
        self, batch: Batch, key: Hashable, family: _Family, sides: Sides, left: Ints, found: Optima
    ) -> Ints:
        cost = batch.objective[left[0] % len(batch.objective)]

        def spend(solves: float) -> None:
            family.credit -= solves
            self._spend(batch, solves)

        def apply(vertex: Vertex, programs: Ints) -> Ints:
            self.settings.clock.check()
            holds, x = try_vertex(vertex, sides, programs)
            value = x @ cost
            found.fill(programs[holds], Optima(value, value, x, vertex.duals))
            spend(1 + len(programs) * (batch.height + batch.width) / _TESTED_PER_SOLVE)
            vertex.hits, family.credit = vertex.hits + len(x), family.credit + len(x)
            return programs[~holds]

        family.vertices.sort(key=lambda vertex: -vertex.hits)
        for vertex in family.vertices:
            if len(left) and family.credit > 0:
                left = apply(vertex, left)
        while len(left) > (0 if key is None else _FEW) and family.credit > 0:
            model, program = self._model(batch, key), int(left[0])
            self._solve_each(model, batch, left[:1], found)
            left, basis = left[1:], model.session.basis() if np.isfinite(found.objective[program]) else None
            spend(_INVERTING)
            if basis is not None and (new := vertex_of(batch, program, basis, found)) is not None:
                if len(family.vertices) < _MOST_VERTICES:
                    family.vertices.append(new)
                left = apply(new, left) if len(left) else left
        return left

    def _spend(self, batch: Batch, solves: float) -> None:
        self.settings.budget.spend_on_programs(solves, batch.program_size, integer=False)

    def _by_solver(self, batch: Batch, key: Hashable, programs: Ints, found: Optima) -> None:
        if not len(programs):
            return
        integer = bool(batch.integer.any())
        self.settings.budget.spend_on_programs(len(programs), batch.program_size, integer)
        step = _INTEGER_PER_TASK if integer else _LINEAR_PER_TASK
        if len(programs) <= step or self.workers.busy:
            self._solve_each(self._model(batch, key), batch, programs, found)
            return
        programs = programs if integer else _neighbours_together(batch, programs)
        parts = [programs[part] for part in slices(len(programs), step)]
        tasks = [batch.take(part) for part in parts]

        def here(index: int) -> Optima:
            self.on_task()
            return self.afresh(tasks[index])

        for part, optima in zip(parts, self.workers.map(tasks, here, lambda *_: self.on_task()), strict=True):
            found.fill(part, optima)

    def _solve_each(self, model: WarmModel, batch: Batch, programs: Ints, found: Optima) -> None:
        settings, guarded = model.settings, has_big_m(batch)
        alone = ProgramSolver(replace(settings, gap=self.gap), self.backend(True))
        for program in programs.tolist():
            settings.clock.check()
            answer = alone(batch.program(program)) if guarded else model.solve(batch, program, self.gap)
            if answer.status == "limit":
                raise Stopped
            found.objective[program] = found.bound[program] = answer.objective
            if answer.status == "optimal":
                found.x[program], found.bound[program] = answer.x, max(answer.bound, answer.objective)
                if self._duals:
                    found.duals[program] = answer.duals


def _neighbours_together(batch: Batch, programs: Ints) -> Ints:
    """Sorted by the row bounds that vary most, so that the last basis needs fewer pivots."""
    sides = beside(rows_of(batch.row_lower, programs), rows_of(batch.row_upper, programs))
    sides = np.nan_to_num(sides[:, (sides != sides[0]).any(axis=0)], posinf=0.0, neginf=0.0)
    keys = sides[:, np.argsort(sides.var(axis=0))[-_SORT_KEYS:]]
    return programs[np.lexsort(keys.T)] if keys.size else programs
