"""The way into a diagnosis, and the time that it may take."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

from mdsl.analysis.diagnosis.explanation import Explanation
from mdsl.analysis.diagnosis.infeasible import explain_infeasible
from mdsl.analysis.diagnosis.infeasible_across import explain_across, without_across
from mdsl.analysis.diagnosis.unbounded import explain_unbounded
from mdsl.errors import ModelError, SolverError
from mdsl.evaluation.hidden.beliefs import BeliefTree
from mdsl.ir.nodes.tree import Tree
from mdsl.ir.nodes.views import unviewed
from mdsl.ir.plans.levels import first_across
from mdsl.ir.plans.plan import Plan
from mdsl.methods.auto import solved
from mdsl.methods.solve_record import SolveRecord
from mdsl.runtime.clock import Clock, Stopped, now
from mdsl.runtime.settings import Settings

_SECONDS, _SOLVES = 20.0, 10.0  # with no time limit, it may take the longer of these
_LEAST_SECONDS = 0.5  # even at the time limit
_ONE_OF_MANY = "Every other first choice fails too; --fix NAME=VALUE explains another."


def diagnose(solution: SolveRecord, left: Clock) -> Explanation:
    """For a solve that ended infeasible or unbounded."""
    request, seconds = solution._request, max(_SECONDS, _SOLVES * solution.seconds)
    seconds = min(seconds, max(_LEAST_SECONDS, left.remaining))
    clock = Clock(now() + seconds, left.interrupt)
    settings = replace(request.settings, formulation="hull", gap=Settings.gap, clock=clock)
    tree, runaway = solution._tree, solution._claim.runaway
    if isinstance(model := unviewed(tree), BeliefTree) and (row := model.hidden_product):
        note = f"No cause is sought, as `{row.name}` must hold for each hidden value that is still possible."
        return Explanation(solution.status, [], note)
    if tree.cycle is not None:
        if (found := _with_an_end(tree, solution.status, settings)) is None:
            return Explanation(solution.status, [], "No horizon that was tried shows the cause by itself.")
        tree, runaway = found
    if solution.status == "infeasible":
        if solution._claim.tree is not None and solution._asked.layout(1).listing.count > 1:
            one = explain_infeasible(tree, settings)
            return replace(one, _note=one._note or _ONE_OF_MANY)
        if first_across(tree) is None:
            return explain_infeasible(tree, settings)
        return explain_across(tree, settings) or explain_infeasible(without_across(tree), settings)
    return explain_unbounded(tree, runaway, bool(solution.coupled), settings)


def _with_an_end(endless: Tree, status: str, settings: Settings) -> tuple[Tree, Plan | None] | None:
    """Its first stages, as many as give this status too; and their runaway plan."""
    stages = endless.stages + 1
    with suppress(Stopped, ModelError, SolverError):
        while stages <= settings.limits.stages:
            if (claim := solved(tree := endless.unrolled(stages), "auto", settings)).status == status:
                return tree, claim.runaway
            stages *= 2
    return None
