"""A solution with all that a report has found out about it, and the figures that several sections share."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from mdsl.display.plain_text import percent, rough_percent
from mdsl.display.report.distribution import Totals
from mdsl.display.subject import states_risk
from mdsl.methods.solve_record import Alternative, ReplicationRecord, SolveRecord
from mdsl.policy.tables.policy_graph import PolicyGraph

if TYPE_CHECKING:
    from mdsl.policy.out_of_sample import OutOfSample

_CLEAR = 0.8  # of the seeds, under which a first choice must win
_BAD = 0.05


@dataclass(frozen=True)
class RankedChoices:
    """The first choices beside the solution's own. Finding them takes further solves."""

    listed: list[Alternative] = field(default_factory=list)  # best first
    remark: str = ""
    # By place, those of the leading ones but the solution's.
    totals: dict[int, Totals] = field(default_factory=dict)
    why_infeasible: str = ""


@dataclass(frozen=True)
class ReportedSolution:
    """A solution that has a policy, with all that was found out about it."""

    solution: SolveRecord
    graph: PolicyGraph | None  # None, as are the totals, if its paths cannot be drawn
    totals: Totals | None
    first: RankedChoices
    fresh: OutOfSample | None
    seeds: ReplicationRecord | None
    total: dict[str, float] | None  # as in a `Solution`

    @property
    def sign(self) -> int:
        """Of a gain."""
        return 1 if self.solution._tree.maximize else -1

    @property
    def noun(self) -> str:
        return "profit" if self.sign > 0 else "cost"

    @cached_property
    def weighs_risk(self) -> bool:
        """Whether the objective is other than the mean."""
        objective, totals = self.solution.objective, self.totals
        if self.total or objective is None or totals is None or self.graph is None or self.graph.paths:
            return states_risk(self.solution._tree)
        return abs(totals.mean - objective) > 1e-9 * (abs(totals.mean) + totals.deviation)

    @property
    def objective_name(self) -> str:
        return f"{'Risk-adjusted' if self.weighs_risk else 'Expected'} {self.noun}"

    @cached_property
    def spreads(self) -> dict[int, Totals]:
        """By place among the first choices."""
        own = (k for k, each in enumerate(self.first.listed) if each.choices == self.solution.choices)
        return self.first.totals | ({} if self.totals is None else dict.fromkeys(own, self.totals))

    @cached_property
    def speaks_of_loss(self) -> bool:
        """A cost is always a loss, so that says something only where it may also be a gain."""
        known = filter(None, (self.totals, *self.first.totals.values()))
        return self.sign > 0 or any(totals.spread.beyond_zero(-1)[0] for totals in known)

    def loss(self, totals: Totals) -> float:
        return totals.spread.beyond_zero(-self.sign)[0]

    def loss_text(self, totals: Totals) -> str:
        return f"about {rough_percent(self.loss(totals))}" if totals.drawn else percent(self.loss(totals))

    def bad_case(self, totals: Totals) -> float:
        """A total that is reached, or worse, at least one time in 20."""
        spread = totals.spread
        order = slice(None, None, self.sign)
        return float(spread.values[order][np.searchsorted(np.cumsum(spread.chances[order]), _BAD - 1e-10)])

    @property
    def wins(self) -> int | None:
        """The seeds under which the first choice is best, if there are both."""
        if self.seeds is None or not self.solution.choices or not self.seeds.seeds:
            return None
        return sum(count for choices, count in self.seeds.wins if choices == self.solution.choices)

    @property
    def in_doubt(self) -> bool:
        return self.seeds is not None and self.wins is not None and self.wins < _CLEAR * len(self.seeds.seeds)

    @property
    def runner_up(self) -> Alternative | None:
        """The best other first choice, if all that might be that were solved."""
        others = [each for each in self.first.listed if each.choices != self.solution.choices]
        known = others and others[0].margin is not None and all(each.status != "limit" for each in others)
        return others[0] if known else None
