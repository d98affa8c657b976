"""Branch and bound over the first choices of a tree of two stages.

A *sweep* gives every open combination a bound, by one cut from the shared duals. Those with the highest
bounds then get more cuts, and those that this does not close are solved one by one, which brings better
policies and more duals. A sweep is made again once that has cost as much as a sweep does.
"""

from __future__ import annotations

import math
from contextlib import closing
from dataclasses import replace

import numpy as np

from mdsl.evaluation.wide_roots.first_choices import ChoiceSubset
from mdsl.ir.arrays import Floats, Ints, slices
from mdsl.ir.plans.plan import Plan
from mdsl.kernels.cut_programs import CutSolver
from mdsl.methods.protocol import SolvePart
from mdsl.methods.search.in_parts import PartSolver
from mdsl.methods.search.incumbent import Incumbent
from mdsl.methods.search.leaves import Leaves, Shared
from mdsl.methods.search.one_choice import OneChoice
from mdsl.methods.search.relaxations import relaxed
from mdsl.runtime.budget import Budget
from mdsl.runtime.clock import Stopped

_HELD_NUMBERS = 30_000_000  # in the table of the open combinations
_PART_NUMBERS = 2_000_000  # of the leaves that are made at once
_ROUNDS = 12
_SOLVED_SHARE = 8  # of a part's open combinations, one in so many is solved before the others are cut again
_LEADER_SHARE = 0.25  # of the gap, to which the best combination is solved: it then closes more others


def search_by_bounds(record: Incumbent, solve: SolvePart) -> None:
    """Raises `Stopped` at the time limit."""
    settings, choices = replace(record.settings, budget=Budget()), record.choices
    with closing(CutSolver(settings)) as solver:
        search = _Search(record, Shared(solver), PartSolver(choices, solve, settings))
        lots = choices.lots(max(1, _HELD_NUMBERS // (2 + len(choices.options))), settings.clock)
        following = next(lots, None)
        while (lot := following) is not None and record.runaway is None:
            following = next(lots, None)
            search.close_all(lot, -math.inf if following is None else record.ceiling)


class _Search:
    def __init__(self, record: Incumbent, shared: Shared, others: PartSolver) -> None:
        self.record, self.shared, self.others = record, shared, others
        self._start = np.zeros(len(record.choices.model.layout(1).columns))  # the best policy's variables
        self._budget = shared.solver.settings.budget  # only counts work
        self._bounds, self._unseen = np.zeros(0), math.inf  # [combination of the lot] NaN once it is closed

    @property
    def _money(self) -> float:
        return 1.0 if self.shared.units is None else self.shared.units.money

    def close_all(self, lot: ChoiceSubset, unseen: float) -> None:
        """`unseen` bounds the combinations that come after these."""
        self._bounds, self._unseen = np.full(len(lot), self.record.ceiling), unseen
        size, due, known = 1, 0.0, 0
        while len(ranked := self._open()) and self.record.runaway is None:
            if self.shared.solved > known and self._budget.spent >= due:
                began = self._budget.spent
                for part in slices(len(ranked), self._most()):
                    self._relax(lot, ranked[part], 1)
                due, known = 2 * self._budget.spent - began, self.shared.solved
            else:
                self._work_on(lot, ranked[:size])
                size = min(2 * size, self._most())

    def _most(self) -> int:
        """Combinations in a part."""
        duals = max((sum(map(len, pools)) for pools in self.shared.families.values()), default=0)
        model = self.record.choices.model
        return self.record.choices.part_size(_PART_NUMBERS // (model.width(2) // 8 + duals + 30))

    def _open(self) -> Ints:
        """By falling bound. Those that cannot win are closed on the way."""
        if len(lost := np.flatnonzero(self._bounds <= self.record.threshold())):
            self.record.close(float(self._bounds[lost].max()), len(lost))
            self._bounds[lost] = np.nan
        self._report()
        left = np.flatnonzero(~np.isnan(self._bounds))
        return left[np.argsort(-self._bounds[left], kind="stable")]

    def _report(self) -> None:
        self.record.open_bound = float(np.nanmax(self._bounds, initial=self._unseen))
        self.record.report()

    def _relax(self, lot: ChoiceSubset, places: Ints, rounds: int) -> tuple[Ints, Floats]:
        """Lower their bounds. Returns those left open, the most promising first, with their points."""
        leaves = Leaves(self.record.choices.tree_of(lot.take(places)), self.shared)
        self._bounds[np.delete(places, leaves.combination)] = -np.inf
        if not len(places := places[leaves.combination]):
            return places, np.zeros((0, len(self._start)))
        found = relaxed(leaves, self._start, rounds, self.record.threshold() / self._money)
        self._bounds[places] = np.minimum(self._bounds[places], found.bound * self._money)
        order = np.lexsort((-found.bound, -found.promise))
        order = order[self._bounds[places[order]] > self.record.threshold()]
        return places[order], found.z[order]

    def _work_on(self, lot: ChoiceSubset, places: Ints) -> None:
        places, points = self._relax(lot, places, _ROUNDS)
        for place, z in zip(places[: 1 + len(places) // _SOLVED_SHARE].tolist(), points, strict=False):
            if self._bounds[place] > self.record.threshold() and self.record.runaway is None:
                self._close(lot.take(np.array([place])), place, z)

    def _close(self, choice: ChoiceSubset, place: int, z: Floats) -> None:
        record, money, before = self.record, self._money, self.record.value
        units = self.shared.units
        assert units is not None

        def threshold() -> float:
            return record.threshold(_LEADER_SHARE if record.value > before else 1.0) / money

        def offer(value: float, plan: Plan) -> None:
            if value * money > record.value:
                self._start = plan[0].x[0]
                restored = [replace(own, x=units.to_written(t, own.x)) for t, own in enumerate(plan, 1)]
                record.offer(value * money, choice, restored)

        def report(bound: float) -> None:
            self._bounds[place] = min(self._bounds[place], bound * money)
            self._report()

        leaves = Leaves(record.choices.tree_of(choice), self.shared)
        OneChoice(leaves, threshold, offer).run(z, report)
        if self._bounds[place] <= record.threshold():
            return
        best, claim = record.value, self.others.solve(choice)
        record.take_in(claim, choice)
        if claim.status == "limit":
            raise Stopped
        self._bounds[place] = np.nan
        if claim.plan is not None and claim.objective > best:
            self._start = units.to_fitted(1, claim.plan[0].x[0])
            leaves.solved(0, self._start)  # for its duals
