"""Decomposition by cuts: nested Benders (Birge, 1985) and SDDP (Pereira and Pinto, 1991), on cells.

    V(n, z) = max  r x + W(y)   over the combinations of node n, and x that fit its rows in state z

W is the weighed value of the children when they are handed the state y. The method keeps an upper estimate
of each W, made of cuts. So the root's program is always a bound, and deciding by the estimates is a policy.
Where choices or integers follow, W is not concave, and its states are split into cells, each with its cuts.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace

import numpy as np

from mdsl.cuts.branch_and_bound import MOST_INTEGERS
from mdsl.cuts.saving import data_for, grouped_as, restored, saved, with_cells
from mdsl.cuts.stage_data import StageData
from mdsl.cuts.subproblems import Subproblems, new_subproblems, policy_nodes
from mdsl.errors import Diagnostic, Refused
from mdsl.ir.arrays import Floats, Ints, distinct
from mdsl.ir.plans.plan import lone_point
from mdsl.kernels.cells import Cells
from mdsl.kernels.cut_programs import CutSolver
from mdsl.kernels.stages import has_integers
from mdsl.kernels.threshold import unbounded_total
from mdsl.methods.benders.endless import EndlessTraining
from mdsl.methods.benders.first_cuts import NoBound, add_first_cuts
from mdsl.methods.benders.training import Training
from mdsl.methods.protocol import Claim, Cost, Instance, across_refusal, in_fitted_units
from mdsl.policy.forms.by_cuts import CutPolicy
from mdsl.runtime.clock import Stopped
from mdsl.runtime.settings import Settings

REASON = "stage by stage, learning the future's value, as the tree is large"

# Seconds over all passes, which the benchmark `auto` refits: the least, with two stages and with more,
# and what it costs that nodes share neither duals nor cuts.
_LEAST_SECONDS = 0.5, 1.4
_SECONDS_PER_PROGRAM, _SECONDS_PER_FUTURE = 0.001, 0.01
_NOT_CONCAVE = 4  # times as much, where choices or integers follow
_BY_INTEGER_SOLVER = 20  # and again, where each node needs an integer solver
_BYTES_PER_NUMBER = 40  # of the nodes that a pass holds


def refusal(instance: Instance) -> Diagnostic | None:
    return across_refusal(instance, "benders")


def cost(instance: Instance) -> Cost:
    seconds, numbers = 0.0, 0
    for stage in instance.stages:
        problems, futures, count = stage.problems, stage.futures, stage.block.size
        programs, _ = distinct(
            count, [np.moveaxis(array, 0, -1) for array in (problems.r, problems.A.values)]
        )
        seconds += _SECONDS_PER_PROGRAM * len(programs)
        seconds += _SECONDS_PER_FUTURE * len(np.unique(futures.child[futures.starts[:-1][futures.fans > 0]]))
        numbers += count * (stage.width + len(stage.layout.rows) + len(stage.state))
    later = instance.stages[1:]
    seconds = max(seconds * (_NOT_CONCAVE if has_integers(later) else 1), _LEAST_SECONDS[len(later) > 1])
    if any(stage.layout.integer.sum() > MOST_INTEGERS for stage in later):
        seconds *= _BY_INTEGER_SOLVER
    return Cost(seconds, _BYTES_PER_NUMBER * numbers)


@in_fitted_units
def solve(instance: Instance, settings: Settings) -> Claim:
    if has_integers(instance.stages[1:]) and (unbounded := unbounded_total(instance.stages)):
        raise Refused([unbounded])
    with closing(CutSolver(settings)) as solver:
        name = solver.programs.backend(False).name
        try:
            data = data_for(instance.graph, instance.start, settings.clock)
            if not len(data[0].node):
                return Claim("infeasible", name, bound=-math.inf)
            training = _training(instance, data, solver)
            ending = training.run(trained=instance.start is not None)
        except Stopped:
            return Claim("limit", name)
        except NoBound as error:
            raise _needs_bound(instance, data, error) from None
    if ending == "unbounded":
        return Claim(ending, name, objective=math.inf)
    best = training.standing
    claim = Claim(ending, name, best.plan, best.objective, best.bound, estimate=best.estimate)
    if (first := claim.first) is not None and best.cells is not None:
        return replace(claim, policy=_policy(instance, data, best.cells, first.combination, first.x))
    if ending != "limit" or best.root is None:
        return claim
    latest, x = [stage.estimates.of_future for stage in best.folded], data[0].variables(best.root.x)
    return replace(claim, unvalued=_policy(instance, data, latest, data[0].combination[best.root.pair], x))


def _policy(
    instance: Instance, data: Sequence[StageData], cells: Cells, combination: Ints, x: Floats
) -> CutPolicy:
    root = lone_point(int(combination[0]), instance.graph.units.to_written(1, x[0]))
    if instance.settings.safe:  # a policy fits its units anew, and so as a first try does
        return CutPolicy(
            instance.tree, instance.settings, root, saved(instance.graph, data, cells), instance.start
        )
    policy = CutPolicy(instance.tree, instance.settings, root, cells, instance.start)
    policy.made = instance.graph, list(data)
    return policy


def _training(instance: Instance, data: Sequence[StageData], solver: CutSolver) -> Training:
    tree = instance.tree
    nodes = policy_nodes(data) if tree.cycle is None else math.inf
    stages = new_subproblems(data, solver, nodes <= solver.settings.limits.listed_nodes)
    if instance.start is not None:
        stages = _resumed(stages, restored(instance.graph, data, instance.start))
    return Training(tree, stages, nodes) if tree.cycle is None else EndlessTraining(tree, stages)


def _resumed(stages: Sequence[Subproblems], cells: Cells) -> list[Subproblems]:
    """Stages that have no cuts yet, ready to be trained on from these."""
    found = grouped_as(stages, cells)
    with_cells(found, cells)  # a stage that repeats needs its own to begin with
    add_first_cuts(found)  # for the bounds and duals that they leave with each pair
    with_cells(found, cells)
    return found


def _needs_bound(instance: Instance, data: Sequence[StageData], error: NoBound) -> Refused:
    own, names = data[error.depth], instance.stages[error.depth].layout.columns
    column, side = error.column, "upper" if error.upper else "lower"
    if column >= len(names):  # a sum: name one of its terms
        terms = own.A.columns[own.A.rows == own.A.shape[0] - own.A.shape[1] + column]
        column = int(terms[0])
    if column >= len(names):
        return Refused(
            [Diagnostic("a state needs a finite bound, and none follows from the model", instance.tree.span)]
        )
    message = (
        f"nothing limits what `{names.label(column)}` of stage {error.depth + 1} can gain: "
        f"the model is unbounded, or that variable needs a finite {side} bound"
    )
    hint = f"give it one that no sensible policy would reach: `{'<=' if error.upper else '>='} ...`"
    return Refused([Diagnostic(message, names.group(column).span, hint)])
