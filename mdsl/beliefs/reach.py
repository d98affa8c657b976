"""Whether posteriors keep multiplying, which puts a model out of the reach of the exact methods."""

from __future__ import annotations

import math
from contextlib import suppress

import numpy as np

from mdsl.errors import Diagnostic, TooLarge
from mdsl.evaluation.hidden.beliefs import BeliefTree
from mdsl.ir.graph.merging import branching_pairs, futures
from mdsl.ir.nodes.tree import Tree
from mdsl.ir.nodes.views import SameBranches
from mdsl.ir.plans.levels import first_across
from mdsl.ir.register import Register
from mdsl.runtime.clock import Clock

_SMALL = 100_000  # nodes of the full tree
_PROBED, _WITHIN_REACH = 8e6, 6e8  # numbers, for the ways from all worlds
_PER_STAGE = 8_000  # the same, that a stage costs in any case
_COUPLED = 30  # times as much, where variables carry over


def obstacle(tree: Tree) -> Diagnostic | None:
    """To the method `points`."""
    model = tree
    while isinstance(model, SameBranches):
        model = model.base
    if not isinstance(model, BeliefTree):
        return Diagnostic("the method `points` is for a model with a `hidden` draw", tree.span)
    if span := model.risk_span:
        return Diagnostic("the method `points` cannot take `risk`", span, "leave it out, or use fewer stages")
    if span := next((phase.hidden_rule for phase in model.phases if phase.hidden_rule), None):
        return Diagnostic("the method `points` cannot take a constraint that reads a hidden value", span)
    if across := first_across(tree):
        message = f"`{across.group.name}` binds scenarios together, which the method `points` cannot do"
        return Diagnostic(message, across.group.span)
    if model.sampled and not model.per_stage:
        return Diagnostic("the method `points` needs `samples n per stage`", tree.span)
    return None


def has_many_beliefs(tree: Tree, clock: Clock) -> bool:
    """By making the first stages. With no end they must close; with one, their growth must fade in time."""
    if obstacle(tree) or (tree.cycle is None and (tree.stages <= 2 or sum(tree.size().nodes) <= _SMALL)):
        return False
    block, known, sizes, work = tree.root(), Register(), list[int](), 0.0
    with suppress(TooLarge):
        while block.size and (tree.cycle or block.stage < tree.stages):
            sizes.append(block.size)
            each = tree.width(block.stage) * max(1, tree.fan(block.stage))
            if (work := work + block.size * each + _PER_STAGE * bool(tree.cycle)) > _PROBED and len(
                sizes
            ) > 1:
                ahead = each * _later_nodes(sizes, tree.stages) * (_COUPLED if tree.may_couple else 1)
                return tree.cycle is not None or work + ahead > _WITHIN_REACH
            if not (wanted := branching_pairs(tree, block)).any():
                break
            block = futures(tree, block, wanted, clock)[1].detached()
            if tree.cycle and block.stage == tree.stages:
                arrays = [array for _, array in sorted(block.identity.items())]
                block = block.take(known.add(block.size, arrays)[1])
        return False
    return True


def _later_nodes(sizes: list[int], stages: int) -> float:
    """The rate of growth goes on falling as it has, but no faster than that of a polynomial."""
    rates, now = np.diff(np.log(sizes)).clip(1e-9), len(sizes) - 1
    half = max(1, now // 2)
    power = np.clip(math.log(rates[half - 1] / rates[-1]) / math.log(max(now / half, 1.01)), 0, 1)
    logs = np.cumsum(rates[-1] * (np.arange(now + 1, stages) / now) ** -power)
    return float(sizes[-1] * np.exp(logs.clip(max=200)).sum())
