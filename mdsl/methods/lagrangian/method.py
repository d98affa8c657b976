"""Lagrangian relaxation of items that share rows (Hawkins, 2003; Adelman and Mersereau, 2008).

With a price on each shared row, each item is a small model of its own, and the sum of their optima is a bound
at any prices. At each node the policy takes the best that the items' values offer within the rows. Its worth
is estimated by simulation.
"""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace

from mdsl.compiler.items.split import Split
from mdsl.errors import Diagnostic
from mdsl.methods.catalog import ITEM_METHOD
from mdsl.methods.lagrangian.bounds import bound_at
from mdsl.methods.lagrangian.prices import PriceSearch
from mdsl.methods.lagrangian.valuation import Valuation
from mdsl.methods.protocol import Claim, Cost, Declined, Ending, Instance, across_refusal
from mdsl.policy.forms.by_prices import PricedPolicy, RowMissed
from mdsl.pricing.fleet import Fleet
from mdsl.pricing.planner import Planner
from mdsl.runtime.settings import Settings, SimulatedProgress
from mdsl.solvers.registry import backend

REASON = "item by item, with prices on what they share"

_PRICING_SHARE, _BOUND_SHARE = 0.4, 0.75  # of the time that is left
_CAUTIONS = (0.03, 0.3, 2.0)  # that are tried for a shared stock


def refusal(instance: Instance) -> Diagnostic | None:
    """What else is in the way shows as the items are looked for."""
    return across_refusal(instance, ITEM_METHOD)


def cost(instance: Instance) -> Cost:
    """`auto` asks only where no other method is within reach."""
    return Cost(0.0, 0.0)


def solve(instance: Instance, settings: Settings) -> Claim:
    (clock := settings.clock).check()
    fleet, solver = instance.fleet or Fleet(Split(instance.tree), clock), backend(settings.solver, "lp").name
    if not fleet.split.first.count or not all(own[0].stage.alive.any(axis=1).all() for own in fleet.graphs):
        return Claim("infeasible", solver, bound=-math.inf)
    plain = PriceSearch(fleet, settings)
    is_whole = plain.run(clock.within(_PRICING_SHARE * clock.remaining))
    if guarded := plain.guarding():
        is_whole &= guarded.run(clock.within(_PRICING_SHARE * clock.remaining))
    try:
        valuation = _first_policy(plain, guarded, settings)
        assert instance.solve_part is not None
        share = replace(settings, clock=clock.within(_BOUND_SHARE * clock.remaining))
        bound, is_final = bound_at(plain.prices, plain.values, instance.solve_part, share)
        if guarded and _guards_follow_from_rows(guarded):
            bound = min(bound, sum(own.optimum(guarded.prices) for own in guarded.values))
        settings.progress(SimulatedProgress(ITEM_METHOD, incumbent=valuation.totals.mean(), bound=bound))
        status: Ending = "estimated" if valuation.sharpen(bound) and is_whole and is_final else "limit"
    except RowMissed as stuck:
        if stuck.stage == 1 and plain.is_exact:  # then the offers are all that the root can do
            return Claim("infeasible", solver, bound=-math.inf)
        raise Declined(stuck.errors[0]) from None
    estimate, policy = valuation.estimate(bound), valuation.policy
    return Claim(
        status, solver, None, estimate.mean, bound, policy=policy, estimate=estimate, tree=policy.tree
    )


def _guards_follow_from_rows(search: PriceSearch) -> bool:
    """Then every policy meets them, and so their prices give a bound too."""
    is_next = all(own.reserves.looks_one_ahead for own in search.values)
    return search.is_exact and is_next and search.fleet.draws_apart


def _first_policy(plain: PriceSearch, guarded: PriceSearch | None, settings: Settings) -> Valuation:
    if guarded:
        with suppress(RowMissed):  # guards may ask more than the model does
            return _best_policy(guarded, settings)
    return _best_policy(plain, settings)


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
