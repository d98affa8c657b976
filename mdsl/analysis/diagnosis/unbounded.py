"""A ray along which the objective improves without limit, with as few variables as possible.

With the choices fixed, the model is one program. A direction in its recession cone that gains is a ray.
A deletion filter then holds variables at 0 for as long as such a direction is left.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import closing

import numpy as np

from mdsl.analysis.diagnosis.deletion_filter import deletion_filter
from mdsl.analysis.diagnosis.explanation import Explanation, Finding, Item
from mdsl.analysis.subtree import Subtree, path_subtree, reached
from mdsl.checking.reached import Pairs, reached_pairs
from mdsl.display.algebra import number_text
from mdsl.errors import ModelError, SolverError
from mdsl.ir.arrays import Bools
from mdsl.ir.nodes import paths
from mdsl.ir.nodes.tree import Tree
from mdsl.ir.plans.plan import Plan
from mdsl.kernels.batch import Batch
from mdsl.kernels.programs import Programs
from mdsl.methods.auto import run
from mdsl.runtime.clock import Stopped
from mdsl.runtime.settings import Settings
from mdsl.solvers.registry import backend


def explain_unbounded(tree: Tree, plan: Plan | None, coupled: bool, settings: Settings) -> Explanation:
    """`plan` has choices under which the model is unbounded, if the method knew them."""
    case, note = None, "The direction spans too many nodes to list, or lies within the solver's tolerances."
    try:
        plan = plan or run(tree, "monolithic", settings).claim.runaway
        settings.clock.check()
        if plan is not None:
            stages = reached_pairs(tree, plan, settings.clock)
            subtree = reached(tree, plan, stages) if coupled else _one_node(tree, plan, stages, settings)
            case = subtree and _runaway(subtree, settings)
    except Stopped:
        note = "Time ran out before a direction was found."
    except (ModelError, SolverError) as error:
        note = f"The search for a direction failed: {str(error).splitlines()[0]}"
    if case:
        return Explanation("unbounded", [case], "A bound or a constraint that would stop this is missing.")
    return Explanation("unbounded", [], note)


def _one_node(tree: Tree, plan: Plan, stages: Sequence[Pairs], settings: Settings) -> Subtree | None:
    """In an uncoupled model, one node is unbounded by itself."""
    with closing(Programs(settings, 0.0)) as programs:
        for decisions, pairs in zip(plan, stages, strict=False):
            block, combination = pairs.block, decisions.combination[pairs.point]
            layout, problems = tree.layout(block.stage), tree.problems(block)
            batch = Batch.of(layout, problems, np.arange(block.size), combination)
            if batch.width and len(
                nodes := np.flatnonzero(programs.solve(batch.relaxed()).objective == np.inf)
            ):
                return path_subtree(tree, paths.route_of(block, int(nodes[0])), int(combination[nodes[0]]))
    return None


def _runaway(subtree: Subtree, settings: Settings) -> Finding | None:
    program = subtree.form.program.recession()
    ray = np.zeros(len(program.objective))
    with closing(backend(settings.solver, "lp").load(program)) as session:

        def gains(moving: Bools) -> bool | None:
            session.change(lower=program.lower * moving, upper=program.upper * moving)
            answer = session.solve(settings.clock)
            if answer.x is None or answer.status != "optimal":
                return None
            if found := bool(answer.objective > 1e-9 * (np.abs(program.objective) @ np.abs(answer.x))):
                ray[:] = answer.x
            return found

        if not gains(np.ones(len(ray), np.bool_)):
            return None
        moving, is_minimal = deletion_filter(ray != 0, gains)
    items, places = [], []
    for number in np.flatnonzero(moving & (ray != 0)).tolist():
        depth, copy, column = subtree.place(number, is_row=False)
        names, rate = subtree.tree.layout(depth + 1).columns, ray[number] / np.abs(ray).max()
        text = f"{'rises' if rate > 0 else 'falls'} without limit"
        if abs(rate) != 1:
            text += f", at the rate {number_text(abs(rate))}"
        name, span = names.label(column), names.group(column).span
        items.append(Item("variable", name, span, depth + 1, subtree.name(depth, copy), text))
        places.append((depth, copy))
    return Finding(*subtree.way_to(*min(places)), items, is_minimal)
