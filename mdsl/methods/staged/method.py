"""The staged method where no variable carries over: backward induction, shared among workers."""

from __future__ import annotations

import math
import time
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from functools import partial

import numpy as np

from mdsl.errors import Diagnostic, ModelError
from mdsl.ir.arrays import slices
from mdsl.ir.graph.merging import unmerged_nodes
from mdsl.ir.nodes.growth import require_room
from mdsl.ir.nodes.tree import Block, Tree
from mdsl.kernels.batch import Batch, Optima
from mdsl.kernels.node_problems import NodeSolver
from mdsl.kernels.programs import Programs
from mdsl.methods.protocol import Claim, Cost, Instance, across_refusal, check_seconds
from mdsl.methods.staged.backward import Backward, Solved
from mdsl.runtime.clock import Stopped
from mdsl.runtime.settings import Progress, Settings, within_gap

REASON = "node by node, as no variable carries over between stages"

_PARTS_PER_WORKER = 16  # so that none waits long for the last
_MANY_LEAVES = 1_000_000
_EXACT_GAP = 1e-4  # under this, node problems are solved to no gap at all
_JOIN_PER_POINT = 1e-7  # seconds, to make one plan of those of the subtrees
_WAY_BACK = 0.4  # seconds past the time limit, from the finished subtrees to the root
_WARM_HEAP = 30_000_000  # bytes


def refusal(instance: Instance) -> Diagnostic | None:
    if refused := across_refusal(instance, "staged"):
        return refused
    if (coupling := instance.coupling) is None:
        return None
    return Diagnostic(f"the staged method solves each node alone, but {coupling}", coupling.span)


def cost(instance: Instance) -> Cost:
    """Nothing beyond making and solving each node, as every method must."""
    return Cost(0.0, 0.0)


def solve(instance: Instance, settings: Settings) -> Claim:
    tree = instance.tree
    if tree.cycle is not None:
        return _solve(tree, settings, 0.0)
    if tree.stages > 2 and not any(tree.may_merge(stage) for stage in range(2, tree.stages)):
        cause = "the tree has {} nodes, and none can merge: each has samples or data of its own"
        nodes = unmerged_nodes(tree, tree.root(), settings.limits.staged_nodes)
        require_room(tree, settings.limits, "staged_nodes", nodes, cause, whole=True)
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
        with suppress(Stopped):
            if (exact := _solve(tree, settings, 0.0)).status != "limit":
                return exact
        return replace(claim, status="limit")
    return claim


class _SubtreeWorker:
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

    def __init__(self, tree: Tree, programs: Programs, cleanup: ExitStack) -> None:
        self.settings, self.workers = programs.settings, programs.workers
        self.gap, self.cleanup = programs.gap, cleanup
        self.cut_short = False  # whether some subtrees were abandoned
        self.backward = Backward(tree, self.settings, NodeSolver(programs), self._report)
        self.began, self.nodes, self.done = time.monotonic(), 0, 0.0
        programs.on_task = lambda: self._report(None, 0, 0.0)

    def _report(self, stage: int | None, nodes: int, share: float) -> None:
        self.nodes, self.done = self.nodes + nodes, self.done + share
        left = (time.monotonic() - self.began) * max(0.0, 1 / self.done - 1) if self.done else None
        self.settings.progress(Progress("staged", stage, self.nodes, left))

    def split(self, block: Block, step: int) -> Solved:
        """Share out the subtrees of the first block that does not fit. If time runs out, keep those done."""
        tree = self.backward.tree
        # The programs of integer leaves are shared out instead, once the equal ones are gone.
        by_programs = block.stage == tree.stages and tree.layout(block.stage).integer.any()
        step = step if by_programs else min(step, _part_size(tree, block, self.workers.count))
        parts = [block.take(nodes) for nodes in slices(block.size, step)]
        paths = math.prod(tree.fan(stage) for stage in range(1, block.stage))  # of one policy, to this stage
        finished: dict[int, Solved] = {}
        joining = 0.0  # seconds

        def keep(index: int, solved: Solved) -> None:
            nonlocal joining
            finished[index] = solved
            joining += _JOIN_PER_POINT * sum(len(level.x) for level in solved.plan)
            checking = check_seconds(tree, solved.plan, block.stage, min(paths, block.size))
            self.settings.clock.reserved = joining + checking

        def here(index: int) -> Solved:
            keep(index, self.backward.solve(parts[index], parts[index].size / block.size))
            return finished[index]

        def arrived(index: int, solved: Solved) -> None:
            keep(index, solved)
            self._report(block.stage, solved.nodes, parts[index].size / block.size)

        try:
            if by_programs:
                for index in range(len(parts)):
                    here(index)
            else:
                self.workers.map([part.detached() for part in parts], here, arrived)
        except Stopped:
            if not finished:
                raise
        self.cut_short = len(finished) < len(parts)
        if self.settings.clock.expired:
            self._go_into_overtime()
        self.settings.clock.reserved = 0.0
        return Solved.joined(
            [finished.get(k) or Solved.abandoned(tree, part) for k, part in enumerate(parts)]
        )

    def _go_into_overtime(self) -> None:
        """Let the stages above the subtrees be solved all the same, in this process and by a later clock."""
        self.workers.close()
        early = self.settings.clock
        clock = early.overtime(_WAY_BACK).within(early.reserved + _WAY_BACK)  # also after an interrupt
        self.cleanup.enter_context(clock.in_force())
        settings = replace(self.settings, clock=clock, workers=1, scheduler=None)
        programs = self.cleanup.enter_context(closing(Programs(settings, self.gap)))
        self.backward.settings, self.backward.node_solver = settings, NodeSolver(programs)


def _part_size(tree: Tree, block: Block, workers: int) -> int:
    """The most nodes in a part, so that no worker waits long, and a time limit finds many parts finished."""
    growth = math.log(block.size / block.origin.block.size) if block.origin else 0.0
    leaves = growth * (tree.stages - block.stage) - math.log(_MANY_LEAVES)  # the log of one node's share
    if math.log(block.size) + leaves <= 0:
        return block.size
    size = math.ceil(block.size / (_PARTS_PER_WORKER * workers)) if workers > 1 else block.size
    # Parts do not merge with each other, so only where nodes cannot merge do smaller ones cost nothing.
    return size if tree.may_merge(block.stage) else min(size, max(1, math.ceil(math.exp(-leaves))))


def _solve(tree: Tree, settings: Settings, gap: float) -> Claim:
    with ExitStack() as cleanup:
        job = partial(_SubtreeWorker, tree, gap=gap)
        programs = cleanup.enter_context(closing(Programs(settings, gap, job=job)))
        run = _Run(tree, programs, cleanup)
        backward = run.backward
        solved = backward.solve_endless() if tree.cycle else backward.solve(tree.root(), split=run.split)
        value, solver = float(solved.value[0]), programs.backend(False).name
    if run.cut_short and value < math.inf:  # an abandoned subtree may be worth anything
        return Claim("limit", solver, solved.plan if value > -math.inf else None, value)
    return Claim.of_value(value, float(solved.slack[0]), solved.plan, solver)
