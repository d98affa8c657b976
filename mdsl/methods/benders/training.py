"""The loop that closes the gap between the policy and the bound.

Sampled passes bring the bound near, first on a relaxation if the model has one. Then each round values the
policy and cuts again: exactly while its points are few enough to list, and otherwise by an estimate. Work is
counted by the budget and never timed, so the same call gives the same answer.
"""

from __future__ import annotations

import math
from bisect import bisect
from collections.abc import Callable, Sequence
from contextlib import suppress

from mdsl.cuts.relaxation import Relaxation
from mdsl.cuts.subproblems import Subproblems
from mdsl.ir.nodes.tree import Tree
from mdsl.kernels.cut_programs import numerical_trouble
from mdsl.methods.benders.backward import CutEffort, backward
from mdsl.methods.benders.exact_valuation import ExactValuation
from mdsl.methods.benders.first_cuts import NoBound
from mdsl.methods.benders.passing import Passes
from mdsl.methods.benders.simulated_valuation import GROWTH, SimulatedValuation
from mdsl.methods.benders.standing import TINY, InfeasibleRoot, Standing
from mdsl.methods.benders.stopping import StoppingRule
from mdsl.methods.protocol import Ending
from mdsl.runtime.clock import Stopped

_CALM_PASSES = 2  # sampled passes end after so many in a row that find next to nothing
_NEAR = 0.005  # the bound is near once the last third of the work has moved it by less than this share
_STALLED = 0.04  # and that of a relaxation, by less than this share of the gap
_FAR_OFF, _PATIENCE = 0.5, 30.0  # times the gap, by which cuts were missing; and seconds of work
_PASSES_PER_ESTIMATE = 6  # in work, until then
_WIDE = 4.0  # times the wanted gap: past that, an estimate only renews the policy to stop with
_SAMPLED_SHARE, _COMPILED_SHARE = 0.3, 2.0  # of a listing's work, for the sampled passes before it
_WORTH_SAMPLING = 0.2  # seconds of work to list two stages, from which sampled passes go first
_PER_ENDLESS_STAGE = 5e-3  # seconds of work before the first estimate, as a listing may cost far less
_WORTH_RELAXING = 500  # nodes of a policy


class Training:
    PASSES, VALUATION = Passes, ExactValuation

    def __init__(self, tree: Tree, stages: Sequence[Subproblems], nodes: float) -> None:
        """As in `Standing`, which holds what it finds."""
        self.standing = Standing(tree, stages, nodes)
        self._stopping, self._passes = StoppingRule(self.standing), self.PASSES(self.standing)
        self._exact = self.VALUATION(self.standing, self._stopping, self._passes)
        self._simulated = SimulatedValuation(self.standing, self._stopping, self._exact, self._passes)

    def run(self, trained: bool = False) -> Ending:
        """Unless the stages are `trained`, they have no cuts yet."""
        best = self.standing
        try:
            self._passes.begin(trained)
            if best.is_large:
                self._simulated.reserve_time()
            if best.solve_root().bound[0] == math.inf:
                self._exact.must_list = True  # only a whole policy proves a model unbounded
            elif not (trained and best.is_large and self._simulated.estimate() and self._is_within(1.0)):
                self._approach(trained)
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

    def _rounds(self) -> Ending:
        best = self.standing
        while True:
            while (steps := self._exact.listed()) is not None:
                if ending := self._exact.close_gap(steps):
                    return ending
                if self._passes.linear:
                    self._train(_COMPILED_SHARE * self._exact.work)
                elif self._exact.work > 4 * self._passes.work:
                    self._train(_SAMPLED_SHARE * self._exact.work)
            self._stopping.history = []
            while not self._simulated.is_good_enough():
                effort = CutEffort(0.0 if best.concave else best.slack(), 20)
                while self._simulated.worst:
                    backward(best.stages, self._simulated.worst.pop(0), effort, best.seeds)
                self._train(max(GROWTH * best.work, 3 * self._simulated.work), patient=True)
            self._exact.try_harder()
            if (steps := self._exact.listed()) is None:
                if self._holds_beyond():
                    return "estimated"
            elif ending := self._exact.close_gap(steps):
                return ending

    def _approach(self, trained: bool) -> None:
        """To value a poor policy is wasted work, apart from having one to stop with."""
        best = self.standing
        if len(best.stages) <= 2:
            if self._exact.work > _WORTH_SAMPLING:
                self._train(3 * self._exact.work)
            return
        by_lines = not best.concave and all(stage.data.states <= 1 for stage in best.folded)
        is_finite = best.nodes < math.inf
        if not (trained or best.concave) and best.nodes > _WORTH_RELAXING and best.solver.may_compile:
            with suppress(NoBound):
                if self._train_relaxed(Relaxation(best.folded, weighs=is_finite and not by_lines)):
                    return
        if self._passes.linear or (is_finite and not by_lines and (best.is_large or not best.concave)):
            self._come_near(self._passes.run, lambda: max(_NEAR, best.settings.sampled_gap / 2))
        elif best.is_large:
            self._passes.run()

    def _train_relaxed(self, relaxation: Relaxation) -> bool:
        """Its cuts are cheap, so they go on while they narrow the gap. False if it is no easier."""
        if not relaxation.is_easier:
            return False
        best, folded = self.standing, relaxation.stages()
        stages = [*folded, *folded[-1:] * (len(best.stages) - len(folded))]
        passes = self.PASSES(Standing(best.tree, stages, best.nodes, is_relaxed=True))
        passes.begin()
        if passes.standing.solve_root().bound[0] == math.inf:
            return False

        spent = [0.0, 0.0]  # on passes along the relaxation's own paths, and along those of the policy

        def run() -> float:
            began, is_guided = best.work, 0 < spent[0] > (4 if passes.linear else 1) * spent[1]
            violation = passes.run(along=relaxation.lifted(self._passes.paths()) if is_guided else None)
            spent[is_guided] += best.work - began
            relaxation.hand_over(folded)
            both = zip(passes.visits, best.stages, strict=False)
            self._passes.note([own[:, : stage.estimates.states] for own, stage in both])
            return max(violation, 2 * self._next_to_nothing() * is_guided)

        self._come_near(run, lambda: min(_NEAR, _STALLED * best.gap))
        return True

    def _come_near(self, run_pass: Callable[[], float], little: Callable[[], float]) -> None:
        """Until an estimate is well within the gap, or a third more work has moved the bound `little`."""
        best, has_end = self.standing, self.standing.nodes < math.inf
        due = 0.0 if has_end else best.work + _PER_ENDLESS_STAGE * len(best.stages)
        works, bounds = [best.work], [best.bound]
        while (violation := run_pass()) > self._next_to_nothing():
            best.solve_root(relaxed=best.concave)
            works.append(best.work)
            bounds.append(best.bound)
            if best.work >= due and self._simulated.estimate():
                wait = 0.0 if self._is_within(_WIDE) else GROWTH * best.work
                due = best.work + max(wait, _PASSES_PER_ESTIMATE * self._simulated.work)
                if self._is_within(0.7):
                    return
            moved = bounds[bisect(works, (works[0] + 2 * best.work) / 3) - 1] - best.bound
            # A bound may pause while the cuts are still far off.
            may_pause = violation > _FAR_OFF * (best.bound - best.objective) and best.work < _PATIENCE
            if len(bounds) >= 4 and moved <= little() * abs(best.bound) + TINY and not may_pause:
                break
        if has_end and not best.concave:
            self._simulated.estimate()

    def _is_within(self, share: float) -> bool:
        return self.standing.gap <= share * self.standing.settings.sampled_gap

    def _holds_beyond(self) -> bool:
        """Whether the estimate stands, in view of what follows the end of its paths."""
        return True

    def _next_to_nothing(self) -> float:
        return max(self.standing.settings.gap, 1e-7) / 4 * abs(self.standing.bound)

    def _train(self, work: float, patient: bool = False) -> None:
        """Sampled passes, for so much work or until they find nothing, which a `patient` caller doubts."""
        best = self.standing
        end, calm = best.work + work, 0
        while calm < _CALM_PASSES * (1 + 2 * patient) and best.bound < math.inf:
            if best.plan and best.within_gap(best.objective):
                return
            violation = self._passes.run(end - best.work, is_near=True, may_split=self._stopping.may_split)
            calm = calm + 1 if violation <= self._next_to_nothing() else 0
            if best.work >= end:
                return
