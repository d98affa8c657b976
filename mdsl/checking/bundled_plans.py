"""The check of a policy of bundles. It takes nothing from the method but the boxes and their decisions.

The laws and the leaves are worked out afresh, under the one combination that is chosen. The bundles of each
block must cover each outcome once, and each decision must meet each row and bound at its tightest over its
box. Some hundred whole outcomes are also made by the evaluator, and tested like the nodes of any plan.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mdsl.checking.plans import TOLERANCE, tested
from mdsl.checking.reached import CheckFailed
from mdsl.evaluation.draws import sampling
from mdsl.evaluation.nodes.model_tree import ModelTree
from mdsl.evaluation.wide_roots.factor_laws import stores_at
from mdsl.evaluation.wide_roots.first_choices import first_choices
from mdsl.evaluation.wide_roots.tabulated import Tabulated, TabulatedStage, tabulated
from mdsl.ir.arrays import Bools, Floats, Ints, slices
from mdsl.ir.nodes.problems import Entries, Layout, Problems
from mdsl.ir.nodes.tree import Block, Tree
from mdsl.ir.nodes.units import UnitsByLayout
from mdsl.ir.plans.bundles import BundledBlock, BundledPlan, Bundles, is_partition
from mdsl.runtime.clock import Clock

_NUMBERS_AT_ONCE = 2_000_000
_DRAWN, _MOST_SHOWN = 200, 500  # outcomes: drawn by their laws, and one each from so many bundles


def verify_bundles(tree: Tree, bundles: BundledPlan, clock: Clock) -> tuple[float, float]:
    """The value of the policy, and the same with no term negative. The root of `tree` has one combination."""
    first = first_choices(tree)
    assert first is not None
    model, units = first.model, UnitsByLayout(tree, clock)
    root = tested(tree, tree.root(), tree.problems(tree.root()), bundles.root.x, units)
    tables = tabulated(model, tuple(tree.layout(1).combinations.T))
    _require_laws(tables, bundles)
    if sorted(np.concatenate([block.columns for block in bundles.blocks])) != [*range(tables.leaf.width)]:
        raise CheckFailed("a variable is not in just one block")
    for block in bundles.blocks:
        clock.check()
        if not is_partition(bundles.draws, block.boxes):
            raise CheckFailed("the bundles of a block do not cover each outcome once")
    gross = _test_outcomes(model, tables, bundles, units)
    q, entries = tables.leaf.q, np.ones(len(tables.factors) - tables.factors.draws)
    mean = float(q.base[0] + q.cells @ q.chances(np.append(bundles.chances, entries)))
    for block, reward in zip(bundles.blocks, _test_tightest(tree, tables.leaf, bundles, units), strict=True):
        if (
            len(block.columns)
            and len(block.x) > 1
            and (np.abs(reward - block.reward) > TOLERANCE * (gross + np.abs(reward))).any()
        ):
            raise CheckFailed("the rewards of some bundles are not those of their variables")
        mean += float(bundles.probability(block.boxes) @ reward)
    value = float(root.reward[0]) + tables.discount * mean
    return value, float(root.gross[0]) + tables.discount * gross


def _require_laws(tables: Tabulated, bundles: Bundles) -> None:
    factors = tables.factors
    count = factors.starts[factors.draws]
    if not (
        np.array_equal(factors.starts[: factors.draws + 1], bundles.draws.starts)
        and tables.discount == bundles.discount
        and np.array_equal(factors.codes[:count], bundles.draws.codes)
        and np.allclose(factors.chances[:count, 0], bundles.chances, rtol=1e-12, atol=0)
    ):
        raise CheckFailed("the policy does not have the laws of the model")


def _in_turn(bundles: Bundles, nodes: Ints) -> Ints:
    """[block, node] node k has bundle k of each block, or starts again."""
    return np.array([nodes % len(block.boxes) for block in bundles.blocks])


def _test_tightest(tree: Tree, leaf: TabulatedStage, bundles: Bundles, units: UnitsByLayout) -> list[Floats]:
    """Per block, the reward of each bundle's variables."""
    layout, owner = tree.layout(2), _owners(leaf, bundles.blocks)
    entries, rewards = len(tree.layout(1).choices), [np.zeros(len(block.x)) for block in bundles.blocks]
    own = [np.flatnonzero(owner == place) for place in range(len(bundles.blocks))]
    parts = [leaf.numbers.take(numbers) for numbers in own]
    everywhere = leaf.numbers.ranges(np.ones(len(bundles.chances) + entries, np.bool_))
    size = len(leaf.numbers) + leaf.numbers.states.size
    for rows in slices(max(map(len, rewards)), _NUMBERS_AT_ONCE // size):
        which = _in_turn(bundles, np.arange(rows.start, rows.stop))
        least, most = (np.repeat(ends[None], which.shape[1], axis=0) for ends in everywhere)
        for block, numbers, part, taken in zip(bundles.blocks, own, parts, which, strict=True):
            boxes = np.hstack([block.boxes[taken], np.ones((len(taken), entries), np.bool_)])
            least[:, numbers], most[:, numbers] = part.ranges(boxes)
        problems, x = _tightest(layout, leaf, least, most), bundles.decisions(which, leaf.width)
        terms = tested(tree, Block(2, len(x), {}), problems, x, units).x * problems.r[:, 0]
        for block, reward, taken in zip(bundles.blocks, rewards, which, strict=True):
            reward[taken] = terms[:, block.columns].sum(axis=1)
    return rewards


def _owners(leaf: TabulatedStage, blocks: list[BundledBlock]) -> Ints:
    """[number] the block over whose bundles it is tested. With -1, it is tested over all outcomes."""
    of_column, of_row = np.zeros(leaf.width, np.int64), np.full(leaf.height, -1)
    for place, block in enumerate(blocks):
        of_column[block.columns] = place
    of_row[leaf.rows] = of_column[leaf.columns]
    if (of_row[leaf.rows] != of_column[leaf.columns]).any():
        raise CheckFailed("a row reads the variables of two blocks")
    return np.concatenate([of_column, of_row, of_column, of_row, of_column, of_column[leaf.columns], [-1]])


def _tightest(layout: Layout, leaf: TabulatedStage, least: Floats, most: Floats) -> Problems:
    """From the ranges [node, number] of the numbers."""
    lower, upper, rewards = leaf.positions(np.arange(leaf.width), np.arange(leaf.height))
    fixed, rows = np.append(rewards, leaf.coefficients), leaf.width + len(layout.rows)
    if (least[:, fixed] != most[:, fixed]).any():
        raise CheckFailed("a coefficient differs between the outcomes of a bundle")
    if (least[:, upper[rows:]] < 0).any():
        raise CheckFailed("a condition of stage 2 fails in some outcome")
    least, most = least[:, None], most[:, None]
    everywhere: Bools = np.ones((len(least), 1), np.bool_)
    return Problems(
        allowed=everywhere,
        holds=np.ones((1, 1, len(layout.conditions)), np.bool_),
        leaf=everywhere[:, 0],
        q=np.zeros((1, 1)),
        r=least[..., rewards],
        r_earlier=Entries.empty(),
        lower=most[..., lower[: leaf.width]],
        upper=least[..., upper[: leaf.width]],
        A=Entries(leaf.rows, leaf.columns, least[..., leaf.coefficients]),
        C=Entries.empty(),
        row_lower=most[..., lower[leaf.width : rows]],
        row_upper=least[..., upper[leaf.width : rows]],
    )


def _test_outcomes(model: ModelTree, tables: Tabulated, bundles: Bundles, units: UnitsByLayout) -> float:
    """These rest on no tables. Returns the mean size of a leaf's terms, by those that are drawn."""
    key, draws = sampling.root_key(0), bundles.draws
    drawn = bundles.drawn(sampling.uniforms(sampling.branch_key(key, np.arange(_DRAWN)), len(draws)))
    boxes = np.concatenate([block.boxes for block in bundles.blocks])
    boxes = boxes[:: 1 + len(boxes) // _MOST_SHOWN]
    ranks = np.where(
        boxes, sampling.uniforms(sampling.branch_key(key, np.arange(len(boxes))), boxes.shape[1]).T, 0
    )
    inside = [draws.starts[k] + ranks[:, draws.of(k)].argmax(axis=1) for k in range(len(draws))]
    outcomes = np.hstack([drawn, np.array(inside, np.int64).reshape(len(draws), len(boxes))])
    chosen, gross = model.layout(1).combinations.T, []
    for part in slices(outcomes.shape[1], _NUMBERS_AT_ONCE // max(model.width(2), len(tables.leaf.numbers))):
        which, size = bundles.containing(outcomes[:, part]), part.stop - part.start
        with np.errstate(all="ignore"):
            store = stores_at(model, np.vstack([draws.codes[outcomes[:, part]], np.repeat(chosen, size, 1)]))[
                2
            ]
            block = replace(model.block_of(store, None), size=size)
        visit = tested(
            model, block, model.problems(block), bundles.decisions(which, tables.leaf.width), units
        )
        room = TOLERANCE * visit.gross + 1e-12 * sum(np.abs(own.reward).max() for own in bundles.blocks)
        if (np.abs(visit.reward - bundles.rewards(which)) > room).any():
            raise CheckFailed("the rewards of some bundles are not those of their outcomes")
        gross.append(visit.gross)
    sizes = sum(float(bundles.probability(own.boxes) @ np.abs(own.reward)) for own in bundles.blocks)
    return max(sizes, float(np.median(np.concatenate(gross)[:_DRAWN])))
