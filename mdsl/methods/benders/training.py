"""The loop that closes the gap between the policy and the bound.

Sampled passes bring the bound near. Then each round values the policy and cuts again: exactly while its
points are few enough to list, and otherwise by an estimate. Work is counted by the budget and never timed, so
the same call gives the same answer.
"""

from __future__ import annotations

import math
from bisect import bisect
from collections.abc import Callable, Sequence

from mdsl.cuts.flat_graph import is_flat
from mdsl.cuts.subproblems import Subproblems
from mdsl.ir.nodes.tree import Tree
from mdsl.kernels.cut_programs import numerical_trouble
from mdsl.methods.benders.backward import CutEffort, backward
from mdsl.methods.benders.exact_valuation import ExactValuation
from mdsl.methods.benders.first_cuts import add_first_cuts
from mdsl.methods.benders.lanes import in_lanes
from mdsl.methods.benders.linear_passes import LinearPasses
from mdsl.methods.benders.passes import Pass, Visits
from mdsl.methods.benders.simulated_valuation import GROWTH, SimulatedValuation
from mdsl.methods.benders.standing import TINY, InfeasibleRoot, Standing
from mdsl.methods.benders.stopping import StoppingRule
from mdsl.methods.benders.tilting import pushes_at
from mdsl.methods.protocol import Ending
from mdsl.runtime.clock import Stopped

_CALM_PASSES = 2  # sampled passes end after so many in a row that find next to nothing
_NEAR = 0.005  # the bound is near once the last third of the passes has moved it by less than this share
_PASSES_PER_ESTIMATE = 10  # in work, until then
_SAMPLED_SHARE = 0.3  # of a listing's work, for the sampled passes before it
_LINEAR_SHARE, _LINEAR_PATHS = 0.15, 4  # of the work so far, and the least paths, of a compiled pass
_WORTH_SAMPLING = 0.2  # seconds of work to list two stages, from which sampled passes go first


class Training:
    VALUATION = ExactValuation

    def __init__(self, tree: Tree, stages: Sequence[Subproblems], nodes: float) -> None:
        """As in `Standing`, which holds what it finds."""
        self.standing = Standing(tree, stages, nodes)
        self._stopping = StoppingRule(self.standing)
        self._exact = self.VALUATION(self.standing, self._stopping)
        self._simulated = SimulatedValuation(self.standing, self._stopping, self._exact)
        self._recent: list[Visits] = []
        self._pass_work, self._pushes_due, self._is_near = 0.0, 0.0, False

    def run(self, trained: bool = False) -> Ending:
        """Unless the stages are `trained`, they have no cuts yet."""
        best = self.standing
        try:
            if not trained:
                self._first_cuts()
            if best.is_large:
                self._simulated.reserve_time()
                self._simulated.linear = LinearPasses(best) if is_flat(best.folded) else None
                if trained and self._simulated.estimate():
                    self._is_near = self._gap() <= best.settings.sampled_gap
            if (ending := self._rounds()) == "estimated":
                best.fall_back()
            return ending
        except InfeasibleRoot:
            if best.plan is not None:
                raise numerical_trouble() from None
            best.withdraw()
            return "infeasible"
        except Stopped:
            self._simulated.estimate_last()
            best.fall_back()
            return "limit"

    def _first_cuts(self) -> None:
        add_first_cuts(self.standing.stages)

    def _rounds(self) -> Ending:
        best = self.standing
        if best.solve_root().bound[0] == math.inf:
            self._exact.must_list = True  # only a whole policy proves a model unbounded
        elif not self._is_near:
            self._approach()
        self._is_near = True
        while True:
            while (steps := self._exact.listed()) is not None:
                if ending := self._exact.close_gap(steps, self._pass_work):
                    return ending
                if self._exact.work > 4 * self._pass_work:
                    self._train(_SAMPLED_SHARE * self._exact.work)
            self._stopping.history = []
            while not self._simulated.is_good_enough():
                for trials in self._simulated.worst:
                    backward(
                        best.stages, trials, CutEffort(0.0 if best.concave else best.slack(), 20), best.seeds
                    )
                self._simulated.worst = []
                self._train(max(GROWTH * best.work, 3 * self._simulated.work), patient=True)
            self._exact.try_harder()
            if (steps := self._exact.listed()) is None:
                if self._holds_beyond():
                    return "estimated"
                continue
            if ending := self._exact.close_gap(steps, self._pass_work):
                return ending

    def _approach(self) -> None:
        """To value a poor policy is wasted work, apart from having one to stop with."""
        best = self.standing
        if len(best.stages) <= 2:
            if self._exact.work > _WORTH_SAMPLING:
                self._train(3 * self._exact.work)
            return
        if self._simulated.linear and not best.concave:
            self._train_relaxed()
            if (
                self._gap() <= 0.9 * best.settings.sampled_gap
                and best.nodes > best.settings.limits.listed_nodes
            ):
                return
        by_lines = not best.concave and all(stage.data.states <= 1 for stage in best.stages)
        if by_lines or (best.concave and not best.is_large):
            if best.is_large:
                self._pass()
                self._simulated.estimate()
            return
        near = max(_NEAR, best.settings.sampled_gap / 2)
        self._come_near(near, lambda: near)

    def _train_relaxed(self) -> None:
        """Cuts from the relaxation of the integers are cheap, so they go on while they narrow the gap."""
        self._come_near(self.standing.settings.sampled_gap / 2, lambda: min(_NEAR, self._gap() / 40))
        self._simulated.estimate()
        self._simulated.linear = None

    def _come_near(self, gap: float, little: Callable[[], float]) -> None:
        """Until an estimate is within the gap, or the last third of the work has moved the bound `little`."""
        best, due = self.standing, 0.0
        works, bounds = [best.work], [best.bound]
        while self._pass() > self._next_to_nothing():
            best.solve_root(relaxed=best.concave)
            works.append(best.work)
            bounds.append(best.bound)
            if best.work >= due and self._simulated.estimate():
                due = best.work + _PASSES_PER_ESTIMATE * self._simulated.work
                if self._gap() <= max(gap, 0.9 * best.settings.gap):
                    return
            moved = bounds[bisect(works, (works[0] + 2 * best.work) / 3) - 1] - best.bound
            if len(bounds) >= 4 and moved <= little() * abs(best.bound) + TINY:
                return

    def _gap(self) -> float:
        best = self.standing
        return (best.bound - best.objective) / max(abs(best.bound), TINY)

    def _holds_beyond(self) -> bool:
        """Whether the estimate stands, in view of what follows the end of its paths."""
        return True

    def _path(self) -> Sequence[Subproblems]:
        """The stages of the next pass."""
        return self.standing.stages

    def _pass(self) -> float:
        """Returns how far cuts were missing."""
        best = self.standing
        began, linear = best.work, self._simulated.linear
        if linear and not linear.has_failed and is_flat(best.folded):
            violation, visits = linear.train(len(self._path()), _LINEAR_SHARE * began, _LINEAR_PATHS)
        else:
            self._simulated.linear, (violation, visits) = None, self._general_pass()
        best.passes, self._pass_work = best.passes + 1, best.work - began
        self._find_pushes(visits)
        return violation

    def _general_pass(self) -> tuple[float, Visits]:
        best = self.standing
        root = best.solve_root(relaxed=best.concave and not self._stopping.history)
        sample = 8 if len(best.stages) <= 2 else 2 + best.passes // 24
        effort = CutEffort(
            0.0 if best.concave else best.slack(), sample, 6 if self._is_near else 1, self._stopping.may_split
        )
        lanes = best.lanes() if best.concave else 1
        passes = [
            Pass(root, best.passes, best.seed(), effort, self._recent, best.pushes) for _ in range(lanes)
        ]
        violations, visits = zip(*in_lanes(self._path(), passes), strict=True)
        self._recent = [*visits, *self._recent[: 7 * lanes]]
        return float(max(violations)), visits[0]

    def _find_pushes(self, visits: Visits) -> None:
        """Anew each time that the work has doubled, since they change with the policy."""
        best = self.standing
        if len(best.stages) > 2 and (began := best.work) >= self._pushes_due:
            best.pushes = pushes_at([*best.folded, *best.stages[len(best.folded) :][:1]], visits)
            self._pushes_due = max(2 * best.work, best.work + 20 * (best.work - began))

    def _next_to_nothing(self) -> float:
        return max(self.standing.settings.gap, 1e-7) / 4 * abs(self.standing.bound)

    def _train(self, work: float, patient: bool = False) -> None:
        """Sampled passes, for so much work or until they find nothing, which a `patient` caller doubts."""
        best = self.standing
        end, calm = best.work + work, 0
        while calm < _CALM_PASSES * (1 + 2 * patient) and best.bound < math.inf:
            if best.plan and best.within_gap(best.objective):
                return
            calm = calm + 1 if self._pass() <= self._next_to_nothing() else 0
            if best.work >= end:
                return
