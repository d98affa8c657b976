"""Many variants of one model, each solved by itself, on as many workers as there are.

Variants are compiled in the calling process, a few at a time, so a worker needs no table. Whatever fails on
a worker is done again here, so neither answers nor faults depend on the number of workers.
"""

from __future__ import annotations

import threading
import traceback
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import islice
from typing import TypeAlias

from mdsl.analysis.compare.difference import Optimum
from mdsl.data.declared import Declared
from mdsl.errors import ModelError, SolverError, TooLarge
from mdsl.ir.members import Member
from mdsl.ir.nodes.tree import Tree
from mdsl.methods.solve_record import ENDED, ModelSource, Request
from mdsl.runtime.clock import Stopped
from mdsl.runtime.settings import Progress, Settings
from mdsl.runtime.workers import Workers

TreeAt: TypeAlias = Callable[[Mapping[str, object]], Tree]
_HELD_PER_WORKER = 4  # compiled variants
_SLOW = 0.3  # seconds of one solve, after which the other workers start
_SAME = 1e-6  # relative to the largest variable


@dataclass(frozen=True)
class Variant:
    data: Mapping[str, object]
    fix: Mapping[str, object] = field(default_factory=dict)  # besides what the caller fixed


@dataclass(frozen=True)
class Summary:
    """What is kept of a solve. The fields are as in a `SweepRow`."""

    status: str  # "error" with a failure
    objective: float | None = None
    choices: dict[str, Member] = field(default_factory=dict)
    variables: dict[str, float] = field(default_factory=dict)
    interval: tuple[float, float] | None = None
    bound: float | None = None
    optimum: Optimum | None = None  # its ends allow for the gap of an optimal solve too
    failure: ModelError | SolverError | None = None
    total: dict[str, float] | None = None

    @property
    def decision(self) -> Mapping[str, Member]:
        """Choices decide where there are any, since variables move with almost every value."""
        return self.choices or self.variables

    def decides_as(self, other: Summary) -> bool:
        if self.choices or other.choices:
            return self.choices == other.choices
        room = _SAME * max(map(abs, self.variables.values()), default=0.0)
        return self.variables.keys() == other.variables.keys() and all(
            abs(x - other.variables[name]) <= room for name, x in self.variables.items()
        )


_Task: TypeAlias = tuple[Tree, Mapping[str, object], int]  # with what is fixed, and its share of the cores


class Variants:
    def __init__(self, tree_at: TreeAt, request: Request) -> None:
        def counting(news: Progress) -> None:
            request.settings.progress(replace(news, solves_done=self._done))

        settings, self._done = replace(request.settings, progress=counting), 0
        self._request = replace(
            request, source=ModelSource("", None), data={}, declared=Declared(), settings=settings
        )
        self._tree_at = tree_at
        self._workers: Workers | None = None

    def close(self) -> None:
        if self._workers is not None:
            self._workers.close()
            self._workers = None

    def solve(self, variants: Iterable[Variant]) -> Iterator[Summary]:
        """In the order given. Once the time is up, the rest have the status "limit"."""
        waiting, share = iter(variants), 0
        while lot := list(map(self._compiled, islice(waiting, 2))):
            if len(lot) > 1:
                with suppress(Stopped):
                    count = self._started().count
                    lot += map(self._compiled, islice(waiting, _HELD_PER_WORKER * count - 2))
                    share = 1 if self._request.settings.scheduler else max(1, count // len(lot))
            tasks = [(*each, share) for each in lot if not isinstance(each, Summary)]
            solved = iter(self._solved(tasks))
            yield from (each if isinstance(each, Summary) else next(solved) for each in lot)

    def _compiled(self, variant: Variant) -> tuple[Tree, Mapping[str, object]] | Summary:
        if self._request.settings.clock.expired:
            return Summary("limit")
        try:
            return self._tree_at(variant.data), {**self._request.fix, **variant.fix}
        except ModelError as failure:
            return _failed(failure)

    def _started(self) -> Workers:
        if self._workers is None:
            quiet = replace(self._request.settings, progress=Settings().progress)
            self._workers = Workers(partial(_VariantWorker, replace(self._request, settings=quiet)), quiet)
        return self._workers

    def _solved(self, tasks: list[_Task]) -> list[Summary]:
        found: dict[int, Summary] = {}

        def keep(index: int, summary: Summary) -> None:
            found[index], self._done = summary, self._done + 1

        def here(index: int) -> Summary:
            keep(index, _summary(self._request, tasks[index]))
            return found[index]

        if len(tasks) > 1 and (workers := self._workers) is not None:
            try:
                with _starting_soon(workers):
                    workers.map(tasks, here, keep)
            except Stopped:
                pass
            except (SolverError, MemoryError):  # a process has died, most likely for want of memory
                if self._request.settings.scheduler:
                    raise
                self.close()
            if workers.count > 1:  # it may have lacked only the memory that the others held
                found = {k: each for k, each in found.items() if not isinstance(each.failure, TooLarge)}
        for index, (tree, fix, _) in enumerate(tasks):
            if index not in found:
                keep(index, _summary(self._request, (tree, fix, 0)))
        return [found[index] for index in range(len(tasks))]


@contextmanager
def _starting_soon(workers: Workers) -> Iterator[None]:
    """Left to itself, `map` would wait for the first solve to end, however long that takes."""
    timer = threading.Timer(_SLOW, workers.start)
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
        timer.join()


class _VariantWorker:
    def __init__(self, request: Request, settings: Settings) -> None:
        self._request = replace(request, settings=replace(request.settings, clock=settings.clock))

    def __call__(self, task: _Task) -> Summary | None:
        found = _summary(self._request, task)
        return None if found.status in ("error", "limit") else found

    def close(self) -> None:
        """A solve leaves nothing behind."""


def _summary(request: Request, task: _Task) -> Summary:
    """With a share of 0, the solve has all the caller's workers."""
    (tree, fix, share), settings = task, request.settings
    if settings.clock.expired:
        return Summary("limit")
    if share:
        settings = replace(settings, workers=share, scheduler=None)
    try:
        solution = replace(request, fix=fix, settings=settings).solve(tree)
    except (ModelError, SolverError) as failure:
        return _failed(failure)
    if solution.status not in ENDED:
        return Summary(solution.status)
    claim = solution._claim
    total = solution._total_within(settings.clock)
    found = Summary(solution.status, solution.objective, solution.choices, solution.variables, total=total)
    if solution.status == "optimal":
        return replace(found, optimum=Optimum(claim.objective, (claim.objective, claim.bound)))
    interval = None if solution.objective is None else solution.interval
    return replace(found, interval=interval, bound=solution.bound, optimum=Optimum.of(claim))


def _failed(failure: ModelError | SolverError) -> Summary:
    traceback.clear_frames(failure.__traceback__)  # they hold its arrays
    return Summary("error", failure=failure)
