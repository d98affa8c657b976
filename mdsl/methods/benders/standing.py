"""Where training stands: the bound, the best policy, and the work so far."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from mdsl.cuts.branch_and_bound import GreedyDecisions, SearchNodes, branch_and_bound, first_nodes, winners
from mdsl.cuts.subproblems import Subproblems
from mdsl.ir.nodes.tree import Tree
from mdsl.ir.plans.plan import Estimate, Plan
from mdsl.kernels.cells import Cells
from mdsl.methods.benders.tilting import Pushes
from mdsl.methods.protocol import check_seconds
from mdsl.runtime.settings import Progress, SimulatedProgress

TINY = 1e-9  # an objective nearer to 0 counts as this in the relative gap
_SLACK = 0.4  # of the gap, over all stages: see `slack`
SMALL_TREE = 5000  # nodes of a policy, which are listed at once
_WORTH_LANES = 800  # stages times columns, from which a pass outlasts the start of a worker
_MOST_LANES, _PASSES_PER_LANE, _PATHS_PER_DOUBLING = 8, 16, 1000
_PER_ROUND, _MOST_ROUNDS = 5e-3, 200  # seconds of the check of a cycle, which it lists in rounds


class InfeasibleRoot(Exception):
    """The cuts leave no decision at the root."""


class Standing:
    """`bound` is true at any time, and so are `objective` and `plan` or `estimate`, the best policy's."""

    def __init__(
        self, tree: Tree, stages: Sequence[Subproblems], nodes: float, is_relaxed: bool = False
    ) -> None:
        """`nodes` is the most that a policy can reach. With no end, the last of `stages` comes many times.

        If the model `is_relaxed`, it has no policy, and reports no progress.
        """
        self._is_relaxed = is_relaxed
        self.tree, self.stages, self.nodes, self.solver = tree, stages, nodes, stages[0].solver
        self.folded, self.settings = list(dict.fromkeys(stages)), self.solver.settings
        self.bound, self.objective = math.inf, -math.inf
        self.plan: Plan | None = None
        self.estimate: Estimate | None = None
        self.cells: Cells | None = None  # of that policy
        self.concave = all(stage.data.concave_futures for stage in stages)
        self.is_large = len(stages) > 2 and (nodes > SMALL_TREE or is_relaxed)
        columns = sum(stage.data.A.shape[1] for stage in stages)
        self.has_lanes = self.is_large and nodes < math.inf and columns >= _WORTH_LANES
        self.seeds, self.passes = np.random.default_rng(self.settings.path_seed), 0
        self.pushes: Pushes = []
        self.may_keep = True  # whether there may be any `slack`
        self._began = self.settings.budget.spent
        self.root: GreedyDecisions | None = None  # the latest decision there
        self._surest: tuple[float, Plan | None, Estimate | None, Cells] | None = (
            None  # of the policies so far
        )
        self._leaves: SearchNodes | None = None  # of the root

    @property
    def work(self) -> float:
        return self.settings.budget.spent - self._began

    @property
    def gap(self) -> float:
        """Relative to the bound."""
        return (self.bound - self.objective) / max(abs(self.bound), TINY)

    def reaching(self, length: int) -> Sequence[Subproblems]:
        """The stages, and with no end more of them, up to this length."""
        more = length - len(self.stages) if self.nodes == math.inf else 0
        return [*self.stages, *[self.stages[-1]] * more]

    def lengthen(self, length: int) -> None:
        self.stages, self.tree = self.reaching(length), self.tree.unrolled(length)

    def solve_root(self, relaxed: bool = False) -> GreedyDecisions:
        """The best decision by the cuts so far. It lowers the bound."""
        stage, node, state = self.stages[0], np.zeros(1, np.int64), np.zeros((1, 0))
        if self._leaves is None or not stage.data.concave_futures:
            self._leaves = first_nodes(stage, node, state)
        self._leaves = branch_and_bound(stage, self._leaves.reopened(), state, 1, relaxed)
        found = winners(self._leaves, node, state)
        self.bound = max(min(self.bound, float(found.bound[0])), self.objective if self.plan else -math.inf)
        if found.value[0] == -math.inf:
            raise InfeasibleRoot
        self.root = found
        self._report()
        return found

    def _report(self) -> None:
        if self._is_relaxed:
            return
        incumbent, bound = (value if math.isfinite(value) else None for value in (self.objective, self.bound))
        kind = Progress if self.plan else SimulatedProgress
        self.settings.progress(kind("benders", incumbent=incumbent, bound=bound))

    def slack(self) -> float:
        """What a decision or a missing cut may cost at one stage, while the gap is far wider."""
        gap, stages = self.bound - self.objective, len(self.stages)
        if not self.may_keep or self.bound == math.inf:
            return 0.0
        if self.concave:
            return _SLACK * gap / stages if self.plan and 0 < gap < math.inf else 0.0
        wanted = self.settings.gap * abs(self.bound)
        return _SLACK / 2 * max(wanted, min(gap / 4, 1e-3 * abs(self.bound))) / stages

    def seed(self) -> int:
        return int(self.seeds.integers(2**62))

    def lanes(self, paths: int | None = None) -> int:
        """By the passes so far, or by the `paths` of compiled ones."""
        doublings = self.passes // _PASSES_PER_LANE // 2 if paths is None else paths // _PATHS_PER_DOUBLING
        return min(_MOST_LANES, 2 << min(doublings, _MOST_LANES)) if self.has_lanes else 1

    def within_gap(self, objective: float, noise: float = 0.0) -> bool:
        return self.bound - noise - objective <= self.settings.gap * max(abs(objective), TINY)

    def keep(self, objective: float, plan: Plan | None = None, estimate: Estimate | None = None) -> None:
        self.objective, self.plan, self.estimate = objective, plan, estimate
        self.cells = [stage.estimates.of_future for stage in self.folded]
        self.settings.clock.reserved = self.check_seconds()
        self._report()
        # With concave futures, an estimate that looks better than a later one has only missed something.
        sure = (
            objective
            if plan
            else estimate.low
            if estimate and estimate.is_objective and not self.concave
            else -math.inf
        )
        if sure > (self._surest[0] if self._surest else -math.inf):
            self._surest = sure, plan, estimate, self.cells

    def fall_back(self) -> None:
        """To an earlier policy that is clearly better than the latest, on no less evidence."""
        if self._surest is None or self.cells is None:
            return
        (sure, plan, estimate, cells), latest = self._surest, self.estimate
        if sure > (latest.high if latest else self.objective) and not (
            estimate and latest and estimate.count < latest.count
        ):
            self.objective, self.plan, self.estimate, self.cells = (
                estimate.mean if estimate else sure,
                plan,
                estimate,
                cells,
            )

    def withdraw(self) -> None:
        """An estimate that proved wrong."""
        self.estimate, self.cells, self._surest, self.objective = None, None, None, -math.inf

    def check_seconds(self) -> float:
        lots = (self.estimate.paths, *self.estimate.other_paths) if self.estimate else (self.plan or [],)
        rounds = min(len(self.plan[-1].x), _MOST_ROUNDS) if self.plan and self.nodes == math.inf else 0
        return max(check_seconds(self.tree, lot) for lot in lots) * math.sqrt(len(lots)) + _PER_ROUND * rounds
