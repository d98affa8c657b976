"""Lagrangian relaxation of items that share rows (Hawkins, 2003; Adelman and Mersereau, 2008).

With a price on each shared row, each item is a small model of its own, and the sum of their optima is a bound
at any prices. At each node the policy takes the best that the items' values offer within the rows. Its worth
is estimated by simulation.
"""

from __future__ import annotations

import math
from dataclasses import replace

from mdsl.compiler.items.split import Split
from mdsl.errors import Diagnostic
from mdsl.methods.catalog import ITEM_METHOD
from mdsl.methods.lagrangian.bounds import bound_at
from mdsl.methods.lagrangian.prices import PriceSearch
from mdsl.methods.lagrangian.valuation import Valuation
from mdsl.methods.protocol import Claim, Cost, Declined, Ending, Instance
from mdsl.policy.forms.by_prices import PricedPolicy, RowMissed
from mdsl.pricing.fleet import Fleet
from mdsl.pricing.planner import Planner
from mdsl.runtime.settings import Settings, SimulatedProgress
from mdsl.solvers.registry import backend

REASON = "item by item, with prices on what they share"

_PRICING_SHARE, _BOUND_SHARE = 0.4, 0.75  # of the time that is left
_CAUTIONS = (0.03, 0.3, 2.0)  # that are tried for a shared stock
_MENDINGS = 6  # of the prices, where paths come to miss a row


def refusal(instance: Instance) -> Diagnostic | None:
    """What is in the way shows as the items are looked for."""
    return None


def cost(instance: Instance) -> Cost:
    """`auto` asks only where no other method is within reach."""
    return Cost(0.0, 0.0)


def solve(instance: Instance, settings: Settings) -> Claim:
    (clock := settings.clock).check()
    fleet, solver = instance.fleet or Fleet(Split(instance.tree), clock), backend(settings.solver, "lp").name
    if not fleet.split.first.count or not all(own[0].stage.alive.any(axis=1).all() for own in fleet.graphs):
        return Claim("infeasible", solver, bound=-math.inf)
    search = PriceSearch(fleet, settings)
    is_whole = search.run(clock.within(_PRICING_SHARE * clock.remaining))
    prices, bound, is_final = search.prices, math.nan, False
    for mendings in reversed(range(_MENDINGS + 1)):
        try:
            valuation = _best_policy(search, settings)
            if math.isnan(bound):
                assert instance.solve_part is not None
                share = replace(settings, clock=clock.within(_BOUND_SHARE * clock.remaining))
                bound, is_final = bound_at(prices, search.values, instance.solve_part, share)
            settings.progress(SimulatedProgress(ITEM_METHOD, incumbent=valuation.totals.mean(), bound=bound))
            is_whole &= valuation.sharpen(bound) and is_final
            break
        except RowMissed as stuck:
            if stuck.stage == 1 and search.is_exact:  # then the offers are all that the root can do
                return Claim("infeasible", solver, bound=-math.inf)
            if not mendings or stuck.stage == 1 or not search.tighten(stuck.missed, clock):
                raise Declined(stuck.errors[0]) from None
    estimate, policy = valuation.estimate(bound), valuation.policy
    status: Ending = "estimated" if is_whole else "limit"
    return Claim(
        status, solver, None, estimate.mean, bound, policy=policy, estimate=estimate, tree=policy.tree
    )


def _best_policy(search: PriceSearch, settings: Settings) -> Valuation:
    fleet = search.fleet

    def valued(caution: float, seed: int) -> Valuation:
        planner = Planner(fleet, search.values, search.prices, search.rows, caution)
        return Valuation(PricedPolicy(fleet.split.model, settings, planner, None), settings, seed)

    caution = _CAUTIONS[0]
    if any(map(fleet.is_stock, fleet.graphs)) and not settings.clock.expired:
        # On paths of their own, or the choice would flatter the estimate.
        caution = max(_CAUTIONS, key=lambda own: valued(own, seed=-1).totals.mean())
    return valued(caution, seed=-2)
