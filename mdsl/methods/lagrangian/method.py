"""Lagrangian relaxation of items that share rows (Hawkins, 2003; Adelman and Mersereau, 2008).

With a price on each shared row, each item is a small model of its own, and the sum of their optima is a bound
at any prices. The policy takes, at each node, the best that the items' values offer within the rows. Its worth
is estimated by simulation.
"""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from mdsl.compiler.items.split import Split
from mdsl.errors import Diagnostic
from mdsl.ir.nodes.tree import CHOSEN
from mdsl.methods.lagrangian.bounds import bound_at
from mdsl.methods.lagrangian.prices import PriceSearch, shared_rows
from mdsl.methods.lagrangian.valuation import Valuation
from mdsl.methods.protocol import Claim, Cost, Declined, Instance
from mdsl.policy.forms.by_prices import PricedPolicy, RowMissed
from mdsl.pricing.fleet import Fleet
from mdsl.pricing.grids import first_ranges
from mdsl.pricing.planner import Planner, Root
from mdsl.pricing.values import ItemValues
from mdsl.runtime.clock import Clock, Stopped, now
from mdsl.runtime.settings import Progress, Settings, SimulatedProgress
from mdsl.solvers.registry import backend

REASON = "item by item, with prices on what they share, as they are too many to plan together"

_WARMTHS = ((0.1, 30), (0.02, 40), (0.004, 40), (0.001, 30))  # each with its evaluations
_REFINEMENTS = 5  # of the grids, at most
_FEWEST_PATHS, _MOST_PATHS = 32, 2000
_PATHS_AT_A_LIMIT = 8
_FIRST_WORK, _MORE_WORK = 0.5, 6.0  # seconds for the first paths, and at most for further ones
_SHARE_OF_GAP = 0.08  # that the interval should reach to either side
_PRICING_SHARE, _BOUND_SHARE = 0.4, 0.75  # of the time that is left
_GRACE = 3.0  # seconds past a limit, for the first paths
_MENDINGS = 6


def refusal(instance: Instance) -> Diagnostic | None:
    """What is in the way shows as the items are looked for."""
    return None


def cost(instance: Instance) -> Cost:
    """`auto` asks only where no other method is within reach."""
    return Cost(0.0, 0.0)


def solve(instance: Instance, settings: Settings) -> Claim:
    settings.clock.check()
    fleet, solver = (
        instance.fleet or Fleet(Split(instance.tree), settings.clock),
        backend(settings.solver, "lp").name,
    )
    if not fleet.split.first.count or not all(own[0].stage.alive.any(axis=1).all() for own in fleet.graphs):
        return Claim("infeasible", solver, bound=-math.inf)
    run = _Run(fleet, settings)
    run.find_prices()
    if (valuation := run.first_paths()) is None:
        return Claim("infeasible", solver, bound=-math.inf)
    assert instance.solve_part is not None
    clock = settings.clock
    share = replace(settings, clock=clock.within(_BOUND_SHARE * clock.remaining))
    bound = bound_at(run.bound_prices, run.values, instance.solve_part, share)
    settings.progress(SimulatedProgress("lagrangian", incumbent=float(valuation.totals.mean()), bound=bound))
    run.more_paths(valuation, bound)
    estimate, policy = valuation.estimate(bound), valuation.policy
    status = "limit" if run.was_stopped or (bound == math.inf and share.clock.expired) else "estimated"
    return Claim(
        status, solver, None, estimate.mean, bound, policy=policy, estimate=estimate, tree=policy.tree
    )  # type: ignore[arg-type]


class _Run:
    def __init__(self, fleet: Fleet, settings: Settings) -> None:
        self._fleet, self._settings, self.was_stopped = fleet, settings, False
        self.values = [ItemValues(own, settings, first_ranges(own), is_fine=False) for own in fleet.graphs]
        self._rows = shared_rows(fleet, self.values)
        self._clock = settings.clock.within(_PRICING_SHARE * settings.clock.remaining)
        self._search = PriceSearch(fleet, self._rows, replace(settings, clock=self._clock))
        self.bound_prices, self._seconds_a_path = self._search.prices, 0.0

    def find_prices(self) -> None:
        try:
            with self._clock.in_force():
                self._refine_grids()
                for warmth, evaluations in _WARMTHS:
                    self._search.improve(self.values, warmth, evaluations)
                    self._report()
        except Stopped:
            self.was_stopped = True
        self.bound_prices = self._search.prices

    def _report(self) -> None:
        is_exact = all(own.is_exact for own in self.values)
        roots = (float(own.backward(self._search.prices)[0].value.sum()) for own in self.values)
        self._settings.progress(Progress("lagrangian", bound=sum(roots) if is_exact else None))

    def _refine_grids(self) -> None:
        """Coarse ones find out where the items' paths go."""
        if all(own.is_exact for own in self.values):
            return
        warmth = _WARMTHS[0][0]
        for left in reversed(range(_REFINEMENTS)):
            self._search.improve(self.values, warmth, 20)
            ranges = [
                own.refined(self._search.prices, _WARMTHS[1][0] * self._rows.money) for own in self.values
            ]
            pairs = [
                (new[k], own.ranges[k]) for new, own in zip(ranges, self.values, strict=True) for k in new
            ]
            is_last = not left or all(
                (np.diff(new[:, 1:3]) >= 0.5 * np.diff(old[:, 1:3])).mean() > 0.8 for new, old in pairs
            )
            self.values = [
                own if own.is_exact else ItemValues(own.levels, self._settings, new, is_last)
                for own, new in zip(self.values, ranges, strict=True)
            ]
            if is_last:
                return

    def first_paths(self) -> Valuation | None:
        """None if the root is infeasible. A row that the paths come to miss is priced as if it were tighter."""
        settings, model = self._settings, self._fleet.split.model
        for left in reversed(range(_MENDINGS)):
            planner = Planner(self._fleet, self.values, self._search.prices, self._rows, 0.05)
            with Clock().in_force():
                first = (unrooted := PricedPolicy(model, settings, planner, None)).first()
            if not first.feasible[0]:
                if all(own.is_exact for own in self.values):
                    return None
                raise Declined(
                    RowMissed(self._fleet.split.rows, 1, first.missed[0], self._rows.unit).errors[0]
                )
            root = Root(first.situations.block.data[CHOSEN][:, 0], first.x[0])
            valuation, began = Valuation(PricedPolicy(model, settings, planner, root), settings), now()
            paths = int(np.clip(_FIRST_WORK / (unrooted.work * model.stages), _FEWEST_PATHS, _MOST_PATHS))
            try:
                with settings.clock.overtime(_GRACE).in_force() as clock:
                    valuation.add(_PATHS_AT_A_LIMIT if settings.clock.expired else paths, clock)
            except RowMissed as stuck:
                if not left or not stuck.missed.any() or self._rows.is_equation[stuck.missed > 0].any():
                    raise Declined(stuck.errors[0]) from None
                self._search.margin = (
                    np.where(stuck.missed > 0, 1.5, 1.0) * self._search.margin + stuck.missed
                )
                for warmth, evaluations in _WARMTHS[:3]:
                    self._search.improve(self.values, warmth, evaluations)
                continue
            self._seconds_a_path = (now() - began) / len(valuation.totals)
            return valuation
        raise AssertionError("the last try has ended")

    def more_paths(self, valuation: Valuation, bound: float) -> None:
        totals, clock = valuation.totals, self._settings.clock
        width = _SHARE_OF_GAP * max(
            min(bound - totals.mean(), 0.05 * abs(totals.mean())), 1e-3 * abs(totals.mean())
        )
        wanted = (2 * totals.std() / width) ** 2 if width else 0.0
        more = int(min(wanted, _MOST_PATHS, len(totals) * _MORE_WORK / valuation.policy.work)) - len(totals)
        if more >= _FEWEST_PATHS:
            in_time = int(min(more, clock.remaining / 2 / self._seconds_a_path))
            self.was_stopped |= in_time < more
            with suppress(Stopped):
                valuation.add(in_time, clock) if in_time >= _FEWEST_PATHS else None
