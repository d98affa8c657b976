"""From the trees of splits to the policy under one combination."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from mdsl.evaluation.wide_roots.tabulated import Tabulated
from mdsl.ir.arrays import Bools, slices, starts_of
from mdsl.ir.factors import FactorValues
from mdsl.ir.nodes.tree import SHOWN, Tree
from mdsl.ir.plans.bundles import BundledBlock, BundledPlan
from mdsl.ir.plans.plan import Plan, PlanStage, lone_point
from mdsl.kernels.node_problems import NodeSolver
from mdsl.methods.bundles.search import RankedCombination
from mdsl.methods.bundles.splitting import Splitting
from mdsl.runtime.clock import Stopped

_AT_ONCE = 16  # open boxes


def bundles_of(
    tables: Tabulated, leaves: list[Splitting], best: RankedCombination, solver: NodeSolver, spare: NodeSolver
) -> BundledPlan | None:
    """None if a box is open, and has no decision that suits all its outcomes.

    `spare` is for the solves that only make such a decision better, until its clock runs out.
    """
    factors, chances = tables.factors, tables.factors.chances_under(best.taken)
    possible = chances > 0
    drawn = np.flatnonzero(possible[: factors.starts[factors.draws]])
    draws = FactorValues(
        starts_of(np.bincount(factors.factor[drawn], minlength=factors.draws)), factors.codes[drawn]
    )
    blocks = [_block(splitting, best, possible, solver, spare) for splitting in leaves]
    if any(block is None for block in blocks):
        return None
    q, none = tables.leaf.q, np.zeros(0, np.int64)
    blocks.append(BundledBlock(none, possible[None], np.zeros((1, 0)), q.base))
    for term in range(len(q.number)):
        cells = np.flatnonzero((q.term == term) & possible[q.states].all(axis=1))
        boxes = np.repeat(
            (possible & ~np.isin(factors.factor, factors.factor[q.states[cells]]))[None], len(cells), 0
        )
        boxes[np.arange(len(cells))[:, None], q.states[cells]] = True
        blocks.append(BundledBlock(none, boxes, np.zeros((len(cells), 0)), q.cells[cells]))
    blocks = [replace(block, boxes=block.boxes[:, drawn]) for block in blocks if block]
    root = lone_point(0, best.x)
    found = _without_single_ones([block for block in blocks if block])
    return BundledPlan(draws, chances[drawn], tables.discount, found, root)


def _block(
    splitting: Splitting, best: RankedCombination, possible: Bools, solver: NodeSolver, spare: NodeSolver
) -> BundledBlock | None:
    block, reached = splitting.block, sorted(splitting.reached(best.taken), key=lambda pair: -pair[1])
    boxes = np.array([box.holds for box, _ in reached]) & possible
    x = np.array([np.zeros(len(block.columns)) if box.x is None else box.x for box, _ in reached])
    reward = np.array([-np.inf if box.value is None else box.value for box, _ in reached])
    if len(waiting := np.flatnonzero(reward == -np.inf)):
        if (np.not_equal(*block.coefficients.ranges(boxes[waiting]))).any():
            return None
        if not block.coefficients.moves.any():
            cautious = solver.solve(block.batch(possible[None], loosest=False))
            x[waiting], reward[waiting] = cautious.x, cautious.objective
        with suppress(Stopped):
            for part in (waiting[own] for own in slices(len(waiting), _AT_ONCE)):
                found = spare.solve(block.batch(boxes[part], loosest=False))
                x[part], reward[part] = found.x, found.objective
    return BundledBlock(block.columns, boxes, x, reward) if np.isfinite(reward).all() else None


def _without_single_ones(blocks: list[BundledBlock]) -> list[BundledBlock]:
    """The blocks with one bundle become one block, which comes last, unless it decides and earns nothing."""
    single = [block for block in blocks if len(block.boxes) == 1]
    columns = np.concatenate([block.columns for block in single])
    x, reward = np.hstack([block.x for block in single]), np.sum([block.reward for block in single], axis=0)
    joined = BundledBlock(np.sort(columns), single[0].boxes, x[:, np.argsort(columns)], reward)
    others = [
        block for block in blocks if len(block.boxes) > 1 and (len(block.columns) or block.reward.any())
    ]
    return others + [joined] * bool(len(columns) or reward.any() or not others)


def listed(tree: Tree, bundles: BundledPlan) -> Plan:
    """The same policy, with a point for each different decision."""
    edges, draws = tree.branches(tree.root(), np.ones((1, 1), np.bool_), detail=True), bundles.draws
    outcomes = np.zeros((len(draws), len(edges.child)), np.int64)
    for draw, (row, codes) in enumerate(zip(outcomes, edges.children.data[SHOWN], strict=False)):
        row[:] = draws.starts[draw] + np.searchsorted(draws.codes[draws.of(draw)], codes)
    different, point = np.unique(bundles.containing(outcomes), axis=1, return_inverse=True)
    x = bundles.decisions(different, len(tree.layout(2).columns))
    none = np.zeros(len(different.T) + 1, np.int64)
    root = replace(bundles.root, offsets=np.array([0, point.size]), targets=point.ravel())
    return [root, PlanStage(none[1:], x, none, none[:0])]
