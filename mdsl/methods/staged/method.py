"""The staged method for C = 0: backward induction, shared among workers where that pays."""

from __future__ import annotations

import math
import time
from contextlib import closing
from dataclasses import dataclass

import numpy as np

from mdsl.errors import ModelError
from mdsl.ir.arrays import slices
from mdsl.ir.tree import Block, Tree
from mdsl.kernels.batch import Batch, Optima
from mdsl.kernels.best import Kernels
from mdsl.kernels.programs import Programs
from mdsl.kernels.settings import Outcome, Progress, Settings, outcome_of, within_gap
from mdsl.methods.staged.backward import Backward, Solved
from mdsl.runtime.workers import Workers

_PARTS_PER_WORKER = 16  # so that none waits long for the last
_MANY_LEAVES = 1_000_000
_PROGRAMS_PER_TASK = 8
_EXACT_GAP = 1e-4  # under this, node problems are solved to no gap at all
_WARM_HEAP = 30_000_000  # bytes


def solve(tree: Tree, settings: Settings) -> Outcome:
    size = tree.size()
    if tree.stages > 2 and not any(tree.may_merge(stage) for stage in range(2, tree.stages)):
        cause = "the tree has {} nodes, and none can merge: each has samples or data of its own"
        settings.limits.require("staged_nodes", sum(size.nodes), cause, tree.span)
    # Freeing one large array teaches glibc to keep its heap, where it would return and refetch each block's
    # pages.
    np.empty(_WARM_HEAP, np.uint8)
    # The gaps of node problems add up, and may cancel against nothing: if the total is too wide, close them.
    outcome = _solve(tree, settings, settings.gap if settings.gap >= _EXACT_GAP else 0.0)
    if (
        outcome.status == "optimal"
        and settings.gap >= _EXACT_GAP
        and not within_gap(outcome.objective, outcome.bound, settings.gap)
    ):
        return _solve(tree, settings, 0.0)
    return outcome


@dataclass(frozen=True)
class _Job:
    """What a worker needs. Calling it makes the function that does one task."""

    tree: Tree
    settings: Settings
    gap: float

    def __call__(self) -> _Worker:
        np.empty(_WARM_HEAP, np.uint8)
        return _Worker(self.tree, self.settings, self.gap)


class _Worker:
    def __init__(self, tree: Tree, settings: Settings, gap: float) -> None:
        self.programs = Programs(settings, gap)
        self.backward = Backward(tree, settings, Kernels(self.programs), lambda *_: None)

    def __call__(self, task: Block | Batch) -> Solved | Optima | None:
        """None for a fault in the model: only the caller knows the path to it."""
        try:
            return self.programs.solve(task) if isinstance(task, Batch) else self.backward.solve(task)
        except ModelError:
            return None

    def close(self) -> None:
        self.programs.close()


class Run:
    """The solvers, workers and progress of one staged solve."""

    def __init__(self, tree: Tree, settings: Settings, gap: float) -> None:
        self.settings, self.programs = settings, Programs(settings, gap)
        self.solver = self.programs.backend(
            any(tree.layout(t + 1).integer.any() for t in range(tree.stages))
        ).name
        self.workers = Workers(_Job(tree, settings.portable(), gap), settings)
        self.backward = Backward(tree, settings, Kernels(self.programs, self.solve_integer), self._report)
        self.began, self.nodes, self.done, self.sharing = time.monotonic(), 0, 0.0, False

    def close(self) -> None:
        self.workers.close()
        self.programs.close()

    def _report(self, stage: int | None, nodes: int, share: float) -> None:
        self.nodes, self.done = self.nodes + nodes, self.done + share
        left = (time.monotonic() - self.began) * max(0.0, 1 / self.done - 1) if self.done else None
        self.settings.progress(Progress("staged", stage, self.nodes, left))

    def split(self, block: Block, step: int) -> Solved:
        """Share out the subtrees of the first block that does not fit."""
        tree, count = self.backward.tree, self.workers.count
        if block.stage == tree.stages and tree.layout(block.stage).integer.any():
            # Its programs are shared out instead, once the equal ones are gone.
            return self.backward.in_parts(block, step, 1.0)
        growth = math.log(block.size / block.origin.block.size) if block.origin else 0.0
        if count > 1 and math.log(block.size) + growth * (tree.stages - block.stage) > math.log(_MANY_LEAVES):
            step = min(step, math.ceil(block.size / (_PARTS_PER_WORKER * count)))
        parts = [block.take(nodes) for nodes in slices(block.size, step)]

        def here(index: int) -> Solved:
            return self.backward.solve(parts[index], parts[index].size / block.size)

        def arrived(index: int, solved: Solved) -> None:
            self._report(block.stage, solved.nodes, parts[index].size / block.size)

        self.sharing = True
        try:
            return Solved.joined(self.workers.map([part.detached() for part in parts], here, arrived))
        finally:
            self.sharing = False

    def solve_integer(self, batch: Batch) -> Optima:
        if self.sharing:
            return self.programs.solve(batch)
        parts = [np.arange(batch.size)[programs] for programs in slices(batch.size, _PROGRAMS_PER_TASK)]
        tasks, found = [batch.take(part) for part in parts], Optima.none(batch.size, batch.width)

        def here(index: int) -> Optima:
            self._report(None, 0, 0.0)
            return self.programs.solve(tasks[index])

        for part, optima in zip(
            parts, self.workers.map(tasks, here, lambda *_: self._report(None, 0, 0.0)), strict=True
        ):
            found.fill(part, optima)
        return found


def _solve(tree: Tree, settings: Settings, gap: float) -> Outcome:
    with closing(Run(tree, settings, gap)) as run:
        solved = run.backward.solve(tree.root(), split=run.split)
        return outcome_of(float(solved.value[0]), float(solved.slack[0]), solved.plan, run.solver)
