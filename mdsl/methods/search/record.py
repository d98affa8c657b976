"""The best first choice so far, and what the others may be worth. Values are to be maximised."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from mdsl.evaluation.first_choices import FirstChoices, Some
from mdsl.ir.plan import Plan
from mdsl.methods.protocol import Claim, check_seconds
from mdsl.runtime.settings import Progress, Settings

_ROUNDING = 1e-10  # of the best value: a bound that is no higher is a tie


@dataclass(frozen=True)
class _Best:
    value: float
    choice: Some  # of one combination
    plan: Plan


class Record:
    """A combination is *closed* once it is solved, or its bound shows that it cannot win by over the gap."""

    def __init__(self, choices: FirstChoices, settings: Settings, solver: str) -> None:
        self.choices, self.settings, self.solver = choices, settings, solver
        self.best: _Best | None = None
        self.runaway: Claim | None = None
        self.open_bound = math.inf  # on the combinations that are not closed
        self._closed_bound = -math.inf
        self._closed = 0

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
        return self.value + max(share * min(self.settings.gap, 1.0), _ROUNDING) * abs(self.value)

    def offer(self, value: float, among: Some, plan: Plan) -> None:
        """`plan` belongs to the tree of these combinations."""
        if value > self.value:
            choice = among.take(plan[0].combination)
            self.best = _Best(value, choice, _starting_with(plan, 0))
            self.settings.clock.reserved = check_seconds(self.choices.tree_of(choice), plan)

    def close(self, bound: float, count: int) -> None:
        self._closed_bound, self._closed = max(self._closed_bound, bound), self._closed + count

    def take_in(self, claim: Claim, among: Some) -> None:
        """What another method found for some combinations. They are closed unless it was stopped."""
        self.solver = claim.solver
        if claim.status == "unbounded":
            self.runaway = replace(claim, tree=self.choices.tree_of(among))
        elif claim.plan is not None:
            self.offer(claim.objective, among, claim.plan)
        if claim.status != "limit":
            self.close(claim.bound, len(among))

    def report(self, seconds_left: float | None = None) -> None:
        self.settings.progress(Progress("search", 1, self._closed, seconds_left, self.value, self.bound))

    def claim(self, has_ended: bool) -> Claim:
        if self.runaway is not None:
            return self.runaway
        if self.best is None:
            return Claim("infeasible" if has_ended else "limit", self.solver, bound=self.bound)
        plan, tree = self.best.plan, None
        if (place := self.choices.place_of(self.best.choice)) is None:
            tree = self.choices.tree_of(self.best.choice)
        else:
            plan = _starting_with(plan, place)
        return Claim("optimal" if has_ended else "limit", self.solver, plan, self.value, self.bound, tree=tree)


def _starting_with(plan: Plan, combination: int) -> Plan:
    return [replace(plan[0], combination=np.array([combination])), *plan[1:]]
