"""Holding a claim to what the final check finds."""

from __future__ import annotations

import numpy as np

from mdsl.checking.plans import TOLERANCE, check
from mdsl.checking.reached import CheckFailed
from mdsl.ir.nodes.tree import Tree
from mdsl.ir.plans.levels import first_across, levels_of
from mdsl.ir.plans.plan import Trace
from mdsl.methods.protocol import Claim
from mdsl.runtime.clock import Clock


def verify(tree: Tree, claim: Claim, gap: float, clock: Clock) -> Trace:
    """Check the plan of a claim, and what the claim claims for it."""
    assert claim.plan is not None
    trace = check(tree, claim.plan, clock)
    for levels in levels_of(tree, trace) if first_across(tree) else ():
        if len(broken := np.flatnonzero(levels.shortfall > TOLERANCE)):
            label = levels.constraint.group.label(int(broken[0]))
            raise CheckFailed(f"`{label}` is violated at stage {levels.stage}")
    require_as_claimed(tree, claim, float(trace[0].value[0]), float(trace[0].gross[0]), gap)
    return trace


def require_as_claimed(tree: Tree, claim: Claim, value: float, gross: float, gap: float) -> None:
    """`value` is that of the claim's policy, and `gross` the same with no term negative."""
    sense, noise = 1 if tree.maximize else -1, TOLERANCE * gross
    if value < claim.objective - noise or value > claim.bound + noise:
        told = f"{sense * claim.objective:.9g} with the bound {sense * claim.bound:.9g}"
        raise CheckFailed(f"the policy is worth {sense * value:.9g}, but the solver claims {told}")
    if claim.status == "optimal" and not claim.bound - value <= gap * abs(value) + noise:
        raise CheckFailed(
            f"the policy is worth {sense * value:.9g}, far from the bound {sense * claim.bound:.9g}"
        )
