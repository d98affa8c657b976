"""One sampled pass after another: compiled where the model allows that, and otherwise general."""

from __future__ import annotations

import math
from collections.abc import Sequence

from mdsl.cuts.children import Exits
from mdsl.cuts.flat_graph import is_flat
from mdsl.cuts.subproblems import Subproblems
from mdsl.methods.benders.backward import CutEffort
from mdsl.methods.benders.first_cuts import add_first_cuts
from mdsl.methods.benders.lanes import in_lanes
from mdsl.methods.benders.linear_passes import LinearPasses
from mdsl.methods.benders.passes import Pass, Visits
from mdsl.methods.benders.standing import Standing
from mdsl.methods.benders.tilting import pushes_at

_LINEAR_SHARE = 0.15  # of the work so far, for a compiled pass
_LATE = 8  # the number of a pass that is not an early one
_ROUNDS = 6  # of the search for a Lagrangian cut, once the bound is near


class Passes:
    def __init__(self, standing: Standing) -> None:
        self.standing = standing
        self.linear: LinearPasses | None = None
        self.work = 0.0  # of the last pass
        self.visits: Visits = []  # where it went
        self._recent: list[Visits] = []
        self._pushes_due = 0.0

    def begin(self, trained: bool = False) -> None:
        """Unless the stages are `trained`, they have no cuts yet."""
        if not trained:
            self._first_cuts()
        if self.standing.is_large and is_flat(self.standing.folded):
            self.linear = LinearPasses(self.standing)

    def _first_cuts(self) -> None:
        add_first_cuts(self.standing.stages)

    def _path(self) -> Sequence[Subproblems]:
        """The stages of the next pass."""
        return self.standing.stages

    def run(
        self,
        most: float = math.inf,
        is_near: bool = False,
        may_split: bool = False,
        along: list[Exits] | None = None,
    ) -> float:
        """Returns how far cuts were missing. A compiled pass is cut short after the `most` work.

        With exits to go `along`, it follows no paths of its own.
        """
        best = self.standing
        began, self.linear = best.work, None if self.linear and self.linear.has_failed else self.linear
        if self.linear and along is None:
            violation, visits = self.linear.train(len(self._path()), min(most, _LINEAR_SHARE * began))
        else:
            violation, visits = self._general(is_near, may_split, along)
        best.passes, self.work = best.passes + 1, best.work - began
        self.note(visits)
        return violation

    def paths(self) -> list[Exits]:
        """Per stage, where the policy goes on a few."""
        best = self.standing
        return Pass(best.solve_root(), _LATE, best.seed(), CutEffort(), [], best.pushes).exits(self._path())

    def _general(self, is_near: bool, may_split: bool, along: list[Exits] | None) -> tuple[float, Visits]:
        best = self.standing
        root = best.solve_root(relaxed=best.concave and not (best.plan or is_near))
        sample = 8 if len(best.stages) <= 2 else 2 + best.passes // 24
        effort = CutEffort(
            0.0 if best.concave else best.slack(), sample, _ROUNDS if is_near else 1, may_split
        )
        lanes = best.lanes() if best.concave and along is None else 1
        passes = [
            Pass(root, best.passes, best.seed(), effort, self._recent, best.pushes, along)
            for _ in range(lanes)
        ]
        violations, visits = zip(*in_lanes(self._path(), passes), strict=True)
        self._recent = [*visits, *self._recent[: 7 * lanes]]
        return float(max(violations)), visits[0]

    def note(self, visits: Visits) -> None:
        """The pushes change with the policy, so they are found anew each time that the work has doubled."""
        best, self.visits = self.standing, visits
        if len(best.stages) > 2 and (began := best.work) >= self._pushes_due:
            best.pushes = pushes_at([*best.folded, *best.stages[len(best.folded) :][:1]], visits)
            self._pushes_due = max(2 * best.work, best.work + 20 * (best.work - began))
