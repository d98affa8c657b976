"""The staged method for C = 0: backward induction, shared among workers where that saves time."""

from __future__ import annotations

import math
import time
from contextlib import closing
from functools import partial

import numpy as np

from mdsl.errors import Diagnostic, ModelError
from mdsl.ir.arrays import slices
from mdsl.ir.tree import Block, Tree
from mdsl.kernels.batch import Batch, Optima
from mdsl.kernels.node_problems import NodeSolver
from mdsl.kernels.programs import Programs
from mdsl.methods.protocol import Claim, Cost, Instance
from mdsl.methods.staged.backward import Backward, Solved
from mdsl.runtime.settings import Progress, Settings, within_gap

REASON = "C = 0: no node reads a variable of an earlier one"

_PARTS_PER_WORKER = 16  # so that none waits long for the last
_MANY_LEAVES = 1_000_000
_EXACT_GAP = 1e-4  # under this, node problems are solved to no gap at all
_WARM_HEAP = 30_000_000  # bytes


def refusal(instance: Instance) -> Diagnostic | None:
    if (coupling := instance.coupling) is None:
        return None
    return Diagnostic(f"backward induction needs C = 0, but {coupling}", coupling.span)


def cost(instance: Instance) -> Cost:
    """Nothing beyond making and solving each node, as every method must."""
    return Cost(0.0, 0.0)


def solve(instance: Instance, settings: Settings) -> Claim:
    tree = instance.tree
    size = tree.size()
    if tree.stages > 2 and not any(tree.may_merge(stage) for stage in range(2, tree.stages)):
        cause = "the tree has {} nodes, and none can merge: each has samples or data of its own"
        settings.limits.require("staged_nodes", sum(size.nodes), cause, tree.span)
    # Freeing one large array teaches glibc to keep its heap, where it would return and refetch each block's
    # pages.
    np.empty(_WARM_HEAP, np.uint8)
    # The gaps of node problems add up, and may cancel against nothing: if the total is too wide, close them.
    claim = _solve(tree, settings, settings.gap if settings.gap >= _EXACT_GAP else 0.0)
    if (
        claim.status == "optimal"
        and settings.gap >= _EXACT_GAP
        and not within_gap(claim.objective, claim.bound, settings.gap)
    ):
        return _solve(tree, settings, 0.0)
    return claim


class _Worker:
    """Solves subtrees, or batches of node problems, in another process."""

    def __init__(self, tree: Tree, settings: Settings, gap: float) -> None:
        np.empty(_WARM_HEAP, np.uint8)
        self.programs = Programs(settings, gap)
        self.backward = Backward(tree, settings, NodeSolver(self.programs), lambda *_: None)

    def __call__(self, task: Block | Batch) -> Solved | Optima | None:
        """None for a fault in the model: only the caller knows the path to it."""
        try:
            return self.programs(task) if isinstance(task, Batch) else self.backward.solve(task)
        except ModelError:
            return None

    def close(self) -> None:
        self.programs.close()


class _Run:
    """The progress of one staged solve, and how it shares out subtrees."""

    def __init__(self, tree: Tree, programs: Programs) -> None:
        self.settings, self.workers = programs.settings, programs.workers
        self.backward = Backward(tree, self.settings, NodeSolver(programs), self._report)
        self.began, self.nodes, self.done = time.monotonic(), 0, 0.0
        programs.on_task = lambda: self._report(None, 0, 0.0)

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

        return Solved.joined(self.workers.map([part.detached() for part in parts], here, arrived))


def _solve(tree: Tree, settings: Settings, gap: float) -> Claim:
    with closing(Programs(settings, gap, job=partial(_Worker, tree, gap=gap))) as programs:
        run = _Run(tree, programs)
        solved = run.backward.solve(tree.root(), split=run.split)
        solver = programs.backend(False).name
        return Claim.of_value(float(solved.value[0]), float(solved.slack[0]), solved.plan, solver)
