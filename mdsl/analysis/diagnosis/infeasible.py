"""For each first choice: a node that fails, and an irreducible infeasible set of constraints and bounds.

Bisection finds the first stage that no policy survives. An elastic program then finds the policy that breaks
that stage's rows least. With its choices fixed, what is left is one infeasible program, which a deletion
filter reduces.
"""

from __future__ import annotations

from contextlib import closing
from dataclasses import replace

import numpy as np

from mdsl.analysis.diagnosis.deletion_filter import deletion_filter
from mdsl.analysis.diagnosis.explanation import Explanation, Finding, Item
from mdsl.analysis.diagnosis.truncated_tree import TruncatedTree
from mdsl.analysis.subtree import Subtree, path_subtree, reached
from mdsl.checking.plans import check
from mdsl.checking.reached import reached_pairs
from mdsl.display.algebra import relation
from mdsl.errors import ModelError, SolverError
from mdsl.ir.arrays import Bools, pick
from mdsl.ir.linear import LinearProgram
from mdsl.ir.nodes import paths
from mdsl.ir.nodes.tree import Tree
from mdsl.ir.nodes.views import FixedRoot
from mdsl.methods.auto import solved
from mdsl.runtime.clock import Stopped
from mdsl.runtime.settings import Settings
from mdsl.solvers.registry import backend

_MOST_CASES = 12


def explain_infeasible(tree: Tree, settings: Settings) -> Explanation:
    root, cases = tree.problems(tree.root()), []
    allowed = np.flatnonzero(root.allowed[0])
    ruled_out = np.flatnonzero(~np.broadcast_to(root.holds[0].all(axis=1), root.allowed.shape[1]))
    if isinstance(tree, FixedRoot):
        ruled_out = ruled_out[tree.combinations[ruled_out]]
    first_choices, note = [*allowed.tolist(), *ruled_out.tolist()], None
    try:
        for combination in first_choices[:_MOST_CASES]:
            is_allowed = root.allowed[0, combination]
            cases.append(
                _case(tree, combination, settings)
                if is_allowed
                else _ruled_out(path_subtree(tree, [], combination))
            )
    except Stopped:
        note = "Time ran out before every first choice was explained; --fix NAME=VALUE explains one."
    except (ModelError, SolverError) as error:
        note = f"The search for a conflict failed: {str(error).splitlines()[0]}"
    if note is None and len(first_choices) > _MOST_CASES:
        note = (
            f"These are {_MOST_CASES} of {len(first_choices):,} first choices; "
            "--fix NAME=VALUE explains another."
        )
    if not first_choices:
        note = "The tree offers no first choice with the fixed values."
    return Explanation("infeasible", cases, note)


def _first_fatal_stage(tree: Tree, settings: Settings) -> int:
    survived, fatal = 0, tree.stages
    while fatal - survived > 1:
        stage = min(2 * survived + 1, (survived + fatal) // 2)
        if solved(TruncatedTree(tree, stage), "auto", settings).status == "infeasible":
            fatal = stage
        else:
            survived = stage
    return fatal


def _case(whole: Tree, combination: int, settings: Settings) -> Finding:
    layout = whole.layout(1)
    only = np.arange(len(layout.combinations)) == combination
    tree = FixedRoot(whole, only, np.full(len(layout.columns), np.nan))
    elastic = TruncatedTree(tree, _first_fatal_stage(tree, settings), elastic=True)
    claim = solved(elastic, "auto", settings)
    if (plan := claim.plan or (claim.estimate.paths if claim.estimate else None)) is None:
        raise SolverError("the solver contradicts itself on whether the model is feasible")
    last = check(elastic, plan, settings.clock)[-1]
    worst = int(last.reward.argmin())
    if claim.plan is None and not last.reward[worst] < 0:
        raise SolverError(f"the tree is too large to list, and no sampled path fails at stage {elastic.last}")
    path = path_subtree(tree, paths.route_of(last.block, worst), int(last.combination[worst]))
    if not tree.problems(path.stages[-1].block).allowed[0, last.combination[worst]]:
        return _ruled_out(path)
    found = _conflict(path, settings, alone=True) or _conflict(path, settings)
    if (
        found is None
        and claim.plan
        and (subtree := reached(tree, plan, reached_pairs(elastic, plan, settings.clock)))
    ):
        found = _conflict(subtree, settings)
    note = "The conflict spans too many nodes to list, or lies within the solver's tolerances."
    return found or Finding(*path.way_to(len(path.stages) - 1, 0), [], False, note)


def _ruled_out(path: Subtree) -> Finding:
    depth, level = len(path.stages) - 1, path.forest.levels[-1]
    names = path.tree.layout(depth + 1).conditions
    broken = np.flatnonzero(~pick(level.stage.problems.holds, level.source, level.combination)[0])[
        :1
    ].tolist()
    items = [
        Item("constraint", names.label(k), names.group(k).span, depth + 1, path.name(depth, 0), "is false")
        for k in broken
    ]
    several = depth > 0 and level.stage.problems.allowed.shape[1] > 1
    return Finding(
        *path.way_to(depth, 0), items, note="Every other choice there is ruled out too." if several else None
    )


def _conflict(subtree: Subtree, settings: Settings, alone: bool = False) -> Finding | None:
    """None if the nodes are feasible together. With `alone`, only the last node's rows and bounds count."""
    program = replace(subtree.form.program, objective=0 * subtree.form.program.objective)
    sides = np.concatenate([program.rows.lower, program.rows.upper, program.lower, program.upper])
    height, width = len(program.rows.lower), len(program.lower)
    kept = np.isfinite(sides)
    if alone:
        own = (
            np.isin(np.arange(height), subtree.form.rows[-1]),
            np.isin(np.arange(width), subtree.columns(-1)),
        )
        kept &= np.concatenate([own[0], own[0], own[1], own[1]])
    for whole in (False, True)[: 1 + bool(program.integer.any())]:
        if (found := _reduced(program if whole else program.relaxed(), kept, settings)) is not None:
            items, places = _items(subtree, found[0])
            note = "The conflict needs the integer variables to be whole." if whole else None
            return Finding(*subtree.way_to(*max(places)), items, found[1], note)
    return None


def _reduced(program: LinearProgram, kept: Bools, settings: Settings) -> tuple[Bools, bool] | None:
    """A minimal infeasible part of the sides `kept`: lower and upper of the rows, then of the columns."""
    height, width = len(program.rows.lower), len(program.lower)
    with closing(
        backend(settings.solver, "small_mip" if program.integer.any() else "lp").load(program)
    ) as session:

        def infeasible(mask: Bools) -> bool | None:
            row_lower, row_upper, lower, upper = np.split(mask, np.cumsum([height, height, width]))
            session.change(
                row_lower=np.where(row_lower, program.rows.lower, -np.inf),
                row_upper=np.where(row_upper, program.rows.upper, np.inf),
                lower=np.where(lower, program.lower, -np.inf),
                upper=np.where(upper, program.upper, np.inf),
            )
            status = session.solve(settings.clock).status
            return None if status == "limit" else status == "infeasible"

        if (verdict := infeasible(kept)) is None:
            raise Stopped
        return deletion_filter(kept, infeasible) if verdict else None


def _items(subtree: Subtree, kept: Bools) -> tuple[list[Item], list[tuple[int, int]]]:
    program, items, places = subtree.form.program, [], []
    height, width = len(program.rows.lower), len(program.lower)
    row_lower, row_upper, lower, upper = np.split(kept, np.cumsum([height, height, width]))
    for is_row, below, above, bounds in (
        (True, row_lower, row_upper, program.rows),
        (False, lower, upper, program),
    ):
        for number in np.flatnonzero(below | above).tolist():
            depth, copy, position = subtree.place(number, is_row)
            layout = subtree.tree.layout(depth + 1)
            low, high = float(bounds.lower[number]), float(bounds.upper[number])
            if low != high:
                low, high = low if below[number] else -np.inf, high if above[number] else np.inf
            names = layout.rows if is_row else layout.columns
            name, span = names.label(position), names.group(position).span
            text = relation(subtree.pair(depth, copy).body(position) if is_row else name, low, high)
            ends = (value + 0.0 if np.isfinite(value) else None for value in (low, high))
            kind, node = "constraint" if is_row else "bound", subtree.name(depth, copy)
            items.append(Item(kind, name, span, depth + 1, node, text, *ends))
            places.append((depth, copy))
    order = sorted(range(len(items)), key=places.__getitem__)
    return [items[k] for k in order], places
