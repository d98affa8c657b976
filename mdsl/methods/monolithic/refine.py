"""Subtrees that weigh too little for a solver to notice are solved again, with their ancestors fixed."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from mdsl.ir.arrays import Floats, Ints, distinct, runs
from mdsl.ir.plans import grafting
from mdsl.kernels.stages import Stage, has_integers
from mdsl.methods.protocol import Claim
from mdsl.runtime.clock import Stopped

_UNDER_TOLERANCE = 1e-5  # a weight in the objective
_UNLIKELY = 1e-3
_NODE_GAP = 1e-6  # of the whole objective: what an unlikely node may lose to the solver's gap


def refined(
    claim: Claim,
    stages: Sequence[Stage],
    source: Ints,
    state: Floats,
    solve: Callable[[int, Ints, Floats], Claim],
) -> Claim:
    """`claim` is for the nodes `source` of the first of `stages`; `solve` gives the same for others."""
    plan = claim.plan
    assert plan is not None
    gap = (claim.bound - claim.objective) / (abs(claim.objective) or 1)
    threshold = min(max(gap / _NODE_GAP, _UNDER_TOLERANCE), _UNLIKELY)
    point, weight, grafts, unweighed = np.arange(len(source)), np.ones(len(source)), [], None
    for depth, (decisions, stage) in enumerate(zip(plan[:-1], stages, strict=False), 1):
        edges, combination = stage.futures, decisions.combination[point]
        if not (risk := stage.problems.risk.at(source, combination)).is_mean:
            weight = weight * risk.least_share
            unweighed = risk if (weight == 0).any() else unweighed
        edge, parent = stage.leaving(source, combination)
        state = np.hstack([decisions.x[point], state])[np.ix_(parent, stage.passed_on)]
        point = decisions.successor[runs(decisions.starts[point], np.diff(decisions.starts)[point])]
        source, weight = edges.child[edge], weight[parent] * edges.probability[edge] * edges.discount[edge]
        faint = np.flatnonzero(weight < threshold)
        if not len(faint):
            continue
        first, group = distinct(len(faint), [source[faint], state[faint].T])
        # Branch and bound is exponential in the number of independent trees; the simplex method is not.
        for part in np.array_split(np.arange(len(first)), len(first) if has_integers(stages[depth:]) else 1):
            roots = faint[first[part]]
            found = solve(stage.block.stage + 1, source[roots], state[roots])
            if found.status == "limit":
                raise Stopped
            if found.status == "unbounded":
                if unweighed is not None:
                    raise unweighed.unweighed_outcome()
                return Claim("unbounded", claim.solver, None, math.inf, math.inf)
            # With no plan, the state is feasible only within tolerances: what was found before stays.
            if found.plan is not None:
                members = np.flatnonzero((group >= part[0]) & (group <= part[-1]))
                grafts.append(
                    grafting.Graft(depth, point[faint[members]], group[members] - part[0], found.plan)
                )
        rest = weight >= threshold
        point, source, state, weight = point[rest], source[rest], state[rest], weight[rest]
    return replace(claim, plan=grafting.grafted(plan, grafts)) if grafts else claim
