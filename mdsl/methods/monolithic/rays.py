"""Whether an unbounded hull is an unbounded model.

A copy with y = 0 can still move along a ray. State that enters a node with a choice is bounded, so a ray
stays among the pairs that share one y. The model is unbounded if a feasible policy takes such a y.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mdsl.extensive.formulation import Formulation
from mdsl.ir.arrays import Bools, Floats
from mdsl.ir.builder import ONE, read
from mdsl.ir.graph.futures import Futures
from mdsl.ir.linear import may_be_unbounded
from mdsl.kernels.one_program import ProgramSolver


def pairs_with_rays(form: Formulation, solver: ProgramSolver) -> list[Bools] | None:
    """[level][pair] some pairs under which a ray gains; None if there is no ray."""
    program = form.program
    if not may_be_unbounded(program.objective, program.lower, program.upper):
        return None
    ray = solver.finished(program.recession()).x
    heads = [] if ray is None else _gaining(form, ray)
    return heads if any(mask.any() for mask in heads) else None


def taking(form: Formulation, heads: list[Bools], solver: ProgramSolver) -> Floats | None:
    """A feasible point that takes one of these pairs with rays, which makes the model unbounded."""
    program = form.program
    columns = np.concatenate([y[mask] for y, mask in zip(form.chosen, heads, strict=True)])
    count = np.zeros(len(program.objective))
    count[columns[columns != ONE]] = 1
    policy = solver.finished(replace(program, objective=count, offset=float((columns == ONE).any())))
    if policy.x is None or policy.objective < 0.5:
        return None
    for level in form.forest.levels:
        risk = level.stage.problems.risk
        if (risk.least_share == 0).any():
            # Outside the tail, an endless gain counts for nothing.
            values = np.where(
                program.integer & np.isin(np.arange(len(count)), np.concatenate(form.chosen)),
                np.round(policy.x),
                np.nan,
            )
            values = np.where(read(values, form.builder.owner) == 0, 0.0, values)
            if solver.with_fixed(program, values).status != "unbounded":
                raise risk.unweighed_outcome()
            break
    return policy.x


def _gaining(form: Formulation, ray: Floats) -> list[Bools]:
    """The pairs that own a y, or are roots, and under which the ray gains."""
    levels, found = form.forest.levels, []
    gain, size = np.zeros(0), np.zeros(0)
    for depth in range(len(levels) - 1, -1, -1):
        level, variables = levels[depth], form.variables[depth]
        terms = level.batch.objective * np.where(variables.columns == ONE, 0.0, form.values(depth, ray))
        own, own_size = terms.sum(axis=1), np.abs(terms).sum(axis=1)
        if depth + 1 < len(levels):
            below = levels[depth + 1]
            shared, shared_size = (
                np.bincount(below.node, np.where(below.has_choice, 0.0, part), len(below.source))
                for part in (gain, size)
            )
            starts = np.searchsorted(below.parent, np.arange(len(own) + 1))
            futures = Futures.of_nodes(starts, below.probability, below.discount, below.source)
            own += futures.under(level.risk).weighed(below.discount * shared)
            own_size += np.bincount(below.parent, below.probability * below.discount * shared_size, len(own))
        gain, size = own, own_size
        found.append((gain > 1e-9 * size) & (level.has_choice | (depth == 0)))
    return found[::-1]
