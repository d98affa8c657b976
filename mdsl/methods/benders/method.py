"""Nested Benders decomposition, for models that are linear programs below the root."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import closing

import numpy as np

from mdsl.errors import Diagnostic
from mdsl.ir.arrays import distinct
from mdsl.ir.graph import Layer
from mdsl.kernels.settings import Outcome, Settings
from mdsl.kernels.state import Stage as GraphStage
from mdsl.methods.benders.levels import build_levels
from mdsl.methods.benders.search import Search
from mdsl.methods.benders.solving import Solver
from mdsl.methods.benders.stage import Stage
from mdsl.runtime.clock import Stopped

_HINT = "--method auto picks a method that can solve this model"
# What it costs, over all passes, that nodes share neither duals nor cuts.
_SECONDS_PER_PROGRAM, _SECONDS_PER_FUTURE = 0.001, 0.01


def refusal(graph: Sequence[Layer]) -> Diagnostic | None:
    """Why this method cannot take the model, or None if it can."""
    for layer in graph:
        layout, problems, stage = layer.layout, layer.problems, layer.block.stage
        if (risk := problems.risk) is not None:
            weighs = problems.branching & (risk.weight > 0) & (risk.tail < 1)
            if weighs.any():
                return Diagnostic("Benders does not take `risk`", risk.span, _HINT)
        if stage == 1:
            continue
        if (several := problems.allowed.sum(axis=1) > 1).any():
            offered = layout.combinations[problems.allowed[several.argmax()]]
            group = layout.choices.group(int((offered != offered[0]).any(axis=0).argmax()))
            message = f"Benders takes choices only at the root; `{group.name}` is chosen at stage {stage}"
            return Diagnostic(message, group.span, _HINT)
        if layout.integer.any():
            group = layout.columns.group(int(layout.integer.argmax()))
            message = f"Benders takes integers only at the root; `{group.name}` is integer at stage {stage}"
            return Diagnostic(message, group.span, _HINT)
    return None


def pays(graph: Sequence[Layer]) -> bool:
    """Whether this method is likely to beat the extensive form. The figures are fitted to timings."""
    copies, nodes, size, unshared = np.ones(1), 0.0, 0.0, 0.0
    for layer in graph:
        problems, branches, count = layer.problems, layer.branches, layer.block.size
        nodes += copies.sum()
        size += copies.sum() * (len(layer.layout.rows) + len(layer.layout.columns))
        programs = distinct(count, [np.moveaxis(array, 0, -1) for array in (problems.r, problems.A.values)])[
            0
        ]
        unshared += _SECONDS_PER_PROGRAM * len(programs)
        if branches is not None:
            unshared += _SECONDS_PER_FUTURE * len(np.unique(branches.child[branches.outcome == 0]))
            copies = np.minimum(np.bincount(branches.child, copies[branches.parent]), 1e30)
    if graph[0].layout.integer.any() or graph[0].problems.allowed.sum() > 1:
        return bool(size > 20_000)  # the extensive form is then an integer program
    least_size, least_nodes = (40_000, 1_000) if len(graph) == 2 else (80_000, 10_000)
    large = size > least_size or (size > 10_000 and nodes > least_nodes)
    return bool(large and 1e-5 * size * (1 + size / 1e5) > unshared)


def solve(stages: Sequence[GraphStage], settings: Settings) -> Outcome:
    """Solve a model that `refusal` lets through."""
    with closing(Solver(settings)) as solver:
        name = solver.backend.name
        if not stages[0].layer.problems.allowed.any():
            return Outcome("infeasible", name, bound=-math.inf)
        try:
            levels = build_levels(stages, settings.clock)
        except Stopped:
            return Outcome("limit", name)
        search = Search([Stage(level, solver) for level in levels])
        try:
            status = search.run()
        except Stopped:
            status = "limit"
    if status == "unbounded":
        return Outcome(status, name, objective=math.inf)
    return Outcome(status, name, search.plan, search.objective, search.bound)
