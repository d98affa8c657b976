"""Hidden draws whose posteriors are too many to list. Both bounds come from some of them, the *points*.

With no variable that carries over, `search` gives a policy and the least that it earns. Otherwise `stocks`
gives one by cuts, and an estimate.
"""

from __future__ import annotations

import math

from mdsl.beliefs.reach import obstacle
from mdsl.beliefs.world_tables import NotTabular, tables_of
from mdsl.errors import Diagnostic
from mdsl.methods.points.search import Search
from mdsl.methods.points.stocks import solve_on_grids
from mdsl.methods.protocol import Claim, Cost, Declined, Ending, Instance
from mdsl.policy.forms.by_vectors import VectorPolicy
from mdsl.runtime.clock import Stopped, now
from mdsl.runtime.settings import Settings
from mdsl.solvers.registry import backend

REASON = "from some of the posteriors"

_CHECK = 0.3  # seconds, beside those that the tables take


def refusal(instance: Instance) -> Diagnostic | None:
    return obstacle(instance.tree)


def cost(instance: Instance) -> Cost:
    """`auto` asks only where no other method is within reach."""
    return Cost(0.0, 0.0)


def solve(instance: Instance, settings: Settings) -> Claim:
    tree, solver, began = instance.tree, backend(settings.solver, "lp").name, now()
    settings.clock.check()
    if instance.coupling is not None:
        return solve_on_grids(instance, settings, solver)
    try:
        tables = tables_of(tree, settings)
    except NotTabular:
        return solve_on_grids(instance, settings, solver)
    if tables.life == math.inf:
        message = "with these hidden draws, the discounts round a cycle must multiply to less than 1"
        raise Declined(
            Diagnostic(
                message, tree.cycle.discount if tree.cycle else None, "add a factor such as `discount 0.95`"
            )
        )
    search = Search(tables, settings)
    settings.clock.reserved = min(now() - began + _CHECK, settings.clock.remaining / 4)
    try:
        status: Ending = "optimal" if search.run() else "estimated"
    except Stopped:
        status = "limit"
    policy = VectorPolicy.of(tree, settings, tables, search.lower.best)
    return Claim(
        status, solver, None, search.lower.value, max(search.bound, search.lower.value), policy=policy
    )
