"""The best first choice so far, and what the others may be worth. Values are to be maximised."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from mdsl.evaluation.wide_roots.ceilings import ceiling
from mdsl.evaluation.wide_roots.first_choices import ChoiceSubset, FirstChoices
from mdsl.ir.nodes.tree import Tree
from mdsl.ir.plans.plan import Plan
from mdsl.methods.protocol import Claim, Ending, check_seconds
from mdsl.runtime.settings import Progress, Settings

_TIE = 1e-10  # of the best value: a bound that is no higher is a tie


@dataclass(frozen=True)
class _Best:
    value: float
    choice: ChoiceSubset  # of one combination
    plan: Plan


class Incumbent:
    """A combination is *closed* once it is solved, or its bound shows that it cannot win by over the gap."""

    def __init__(self, choices: FirstChoices, settings: Settings, solver: str) -> None:
        self.choices, self.settings, self.solver = choices, settings, solver
        self.best: _Best | None = None
        self.runaway: Claim | None = None
        self.ceiling = ceiling(choices.model)  # on every combination
        self.open_bound = self.ceiling  # on the combinations that are not closed
        self._closed_bound = -math.inf
        self.closed = 0

    @property
    def value(self) -> float:
        return -math.inf if self.best is None else self.best.value

    @property
    def bound(self) -> float:
        return max(self.value, self._closed_bound, self.open_bound)

    def threshold(self, share: float = 1.0) -> float:
        """The bound at which a combination is closed, under so much of the gap. It never falls."""
        if self.best is None:
            return -math.inf
        return self.value + max(share * min(self.settings.gap, 1.0), _TIE) * abs(self.value)

    def offer(self, value: float, among: ChoiceSubset, plan: Plan) -> None:
        """`plan` belongs to the tree of these combinations."""
        if value > self.value:
            choice = among.take(plan[0].combination)
            self.best = _Best(value, choice, plan)
            self.settings.clock.reserved = check_seconds(self.choices.tree_of(choice), plan)

    def close(self, bound: float, count: int) -> None:
        self._closed_bound, self.closed = max(self._closed_bound, bound), self.closed + count

    def take_in(self, claim: Claim, among: ChoiceSubset) -> None:
        """What another method found for some combinations. They are closed unless it was stopped."""
        self.solver = claim.solver
        if claim.status == "unbounded":
            self.runaway = self.runaway or self._unbounded(claim, among)
        elif claim.plan is not None:
            self.offer(claim.objective, among, claim.plan)
        if claim.status != "limit":
            self.close(claim.bound, len(among))

    def _unbounded(self, claim: Claim, among: ChoiceSubset) -> Claim:
        if claim.runaway is None:
            return replace(claim, tree=self.choices.tree_of(among))
        plan, tree = self._placed(among.take(claim.runaway[0].combination), claim.runaway)
        return replace(claim, runaway=plan, tree=tree)

    def _placed(self, choice: ChoiceSubset, plan: Plan) -> tuple[Plan, Tree | None]:
        """In the tree that was asked, if that has its table; else with the tree of this one combination."""
        place = self.choices.place_of(choice)
        first = replace(plan[0], combination=np.array([place or 0]))
        return [first, *plan[1:]], self.choices.tree_of(choice) if place is None else None

    def report(self, seconds_left: float | None = None, value: float = -math.inf, done: int = 0) -> None:
        """`value` and `done` count what is not yet taken in."""
        best, closed = max(value, self.value), max(done, self.closed)
        self.settings.progress(Progress("search", 1, closed, seconds_left, best, self.bound))

    def claim(self, has_ended: bool) -> Claim:
        if self.runaway is not None:
            return self.runaway
        if self.best is None:
            tree = self.choices.example() if has_ended and not self.choices.listing.is_held else None
            return Claim("infeasible" if has_ended else "limit", self.solver, bound=self.bound, tree=tree)
        plan, tree = self._placed(self.best.choice, self.best.plan)
        status: Ending = "optimal" if has_ended else "limit"
        return Claim(status, self.solver, plan, self.value, self.bound, tree=tree)
