"""The optimum under each first choice.

Few are each solved with the root held to them. Of many, the next best is found again and again, with the
root barred from those already found, so that none left out is better than one listed.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TypeAlias

import numpy as np

from mdsl.analysis.compare.difference import Optimum, advantage
from mdsl.analysis.compare.joint_solve import optima_together
from mdsl.analysis.compare.leaders import Leaders, graph_under
from mdsl.evaluation.hidden.beliefs import BeliefTree
from mdsl.evaluation.wide_roots.first_choices import first_choices
from mdsl.ir.arrays import Bools
from mdsl.ir.members import Member
from mdsl.ir.nodes import paths
from mdsl.ir.nodes.tree import Tree
from mdsl.ir.nodes.views import FixedRoot, unviewed
from mdsl.methods import auto
from mdsl.methods.protocol import Claim
from mdsl.methods.solve_record import ENDED, Alternative, SolveRecord, in_sense, interval_of
from mdsl.runtime.settings import Settings

_Found: TypeAlias = dict[int, Claim]  # by combination

_TIGHT_GAP = 1e-6  # a caller who allows more does not want to wait for exact solves
_EACH = 128  # up to so many first choices are all solved
_BEST = 10  # of more, so many are found, in order
_RANK = {"unbounded": 0, "optimal": 1, "estimated": 1, "limit": 2, "infeasible": 3}


def alternatives(
    solution: SolveRecord, settings: Settings, leaders: Leaders | None = None
) -> tuple[list[Alternative], int]:
    """The alternatives, best first, and how many are left out. `leaders` is offered each new policy."""
    tree, leaders = solution._tree, leaders or Leaders()
    if solution._claim.tree is not None:  # the root has too many to bar some, so only the best is listed
        best = {0: solution._claim} if solution.status in ENDED else {}
        choices = first_choices(solution._asked)
        return _ranked(tree, best, bool(best)), (choices.count if choices else 1) - len(best)
    allowed = tree.problems(tree.root()).allowed[0]
    offered = tree.combinations if isinstance(tree, FixedRoot) else np.ones_like(allowed)
    found: _Found = {}
    if solution.status in ENDED and (root := solution._claim.first):
        found[int(root.combination[0])] = solution._claim
    if allowed.sum() <= _EACH:
        found |= _each(
            solution, [key for key in np.flatnonzero(allowed).tolist() if key not in found], settings, leaders
        )
        if offered.sum() <= _EACH:
            found |= dict.fromkeys(
                np.flatnonzero(offered & ~allowed).tolist(), Claim("infeasible", solution.solver)
            )
    elif found:
        _add_next_best(found, solution, allowed, settings, leaders)
    return _ranked(tree, found, solution.status in ENDED), int(offered.sum()) - len(found)


def beside_free(given: SolveRecord, free: SolveRecord) -> list[Alternative]:
    """For items, whose first decisions are too many to try: one with something fixed, and one without."""
    both = [free] if (free.choices, free.variables) == (given.choices, given.variables) else [free, given]
    first, labels = first_choices(given._asked), given._asked.layout(1).columns.labels
    fixed = [] if first is None or first.values is None else np.flatnonzero(~np.isnan(first.values)).tolist()

    def chosen(key: int) -> dict[str, Member]:
        return both[key].choices | {labels[k]: both[key].variables.get(labels[k], np.nan) for k in fixed}

    return _ranked(
        free._tree, {key: own._claim for key, own in enumerate(both)}, free.status in ENDED, chosen
    )


def _each(solution: SolveRecord, combinations: list[int], settings: Settings, leaders: Leaders) -> _Found:
    tree = solution._tree
    if solution.status == "infeasible" or (solution.status not in ENDED and len(combinations) == 1):
        return dict.fromkeys(combinations, Claim(solution._claim.status, solution.solver))
    merging = tree.stages > 2 and tree.may_merge(2) and solution.method == "staged" and not solution.coupled
    if (
        merging
        and not tree.cycle
        and not (
            leaders.most and isinstance(unviewed(tree), BeliefTree)
        )  # their spread needs their own trees
        and solution.status == "optimal"
        and len(combinations) > 1
        and settings.gap <= _TIGHT_GAP
    ):
        together = optima_together(tree, combinations, settings, leaders)
        if together:
            return {
                key: Claim("optimal", solution.solver, objective=value) for key, value in together.items()
            }
    found: _Found = {}
    for key in combinations:
        only = np.arange(len(tree.layout(1).combinations)) == key
        found[key] = _figures(_among(solution, only, settings, leaders))
    return found


def _figures(claim: Claim) -> Claim:
    """Without its policy, as many would not fit in memory."""
    estimate = claim.estimate and replace(claim.estimate, paths=[])
    return replace(claim, plan=None, runaway=None, policy=None, estimate=estimate)


def _among(solution: SolveRecord, combinations: Bools, settings: Settings, leaders: Leaders) -> Claim:
    if settings.clock.expired:
        return Claim("limit", settings.solver)
    tree = FixedRoot(solution._tree, combinations, np.full(len(solution._tree.layout(1).columns), np.nan))
    claim = auto.run(tree, solution._request.method, settings).claim
    if claim.status in ENDED and (root := claim.first) is not None:
        worth = claim.objective if claim.objective > -np.inf else claim.bound
        leaders.offer(int(root.combination[0]), worth, partial(graph_under, solution, tree, claim))
    return claim


def _add_next_best(
    found: _Found, solution: SolveRecord, allowed: Bools, settings: Settings, leaders: Leaders
) -> None:
    while len(found) < _BEST:
        outcome = _among(
            solution, allowed & ~np.isin(np.arange(len(allowed)), list(found)), settings, leaders
        )
        if outcome.status not in ENDED or (root := outcome.first) is None:
            return
        found[int(root.combination[0])] = _figures(outcome)


def _ranked(
    tree: Tree, found: _Found, has_ended: bool, chosen: Callable[[int], dict[str, Member]] | None = None
) -> list[Alternative]:
    chosen = chosen or partial(paths.chosen, tree, 1)
    optima = {key: optimum for key, claim in found.items() if (optimum := Optimum.of(claim))}
    top = max((optimum.value for optimum in optima.values()), default=0.0)
    behind = {key: advantage(top, optimum.value) for key, optimum in optima.items()}

    def place(key: int) -> tuple[float, ...]:
        """A tie keeps the solver's own choice first. Under `risk` an estimate has only its bound."""
        claim = found[key]
        by_bound = claim.status == "estimated" and key not in optima
        return _RANK[claim.status], by_bound, -claim.bound if by_bound else behind.get(key, 0.0)

    order, listed = sorted(found, key=place), []
    has_ended &= all(key in optima for key, claim in found.items() if claim.status == "estimated")
    for key in order:
        claim, optimum, best = found[key], optima.get(key), optima.get(order[0])
        objective = in_sense(tree, optimum.value if optimum else None)
        margin = behind.get(key) if has_ended else None
        own = Alternative(chosen(key), claim.status, objective, margin)
        if claim.status == "estimated":
            interval = interval_of(tree, claim) if optimum else None
            own = replace(own, interval=interval, bound=in_sense(tree, claim.bound))
        if has_ended and best and optimum and key != order[0]:
            own = replace(own, margin_range=best.lead_range(optimum))
        listed.append(own)
    return listed
