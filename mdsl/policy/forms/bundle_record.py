"""A policy of bundles as arrays, with no tie to the model that it came from."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from mdsl.checking.plans import tested
from mdsl.ir.arrays import Floats, Ints
from mdsl.ir.calendar import NUMBERED, Calendar
from mdsl.ir.graph.futures import Futures
from mdsl.ir.members import Member, Symbols, is_symbol
from mdsl.ir.nodes.tree import Tree
from mdsl.ir.nodes.units import UnitsByLayout
from mdsl.ir.plans.bundles import BundledBlock, BundledPlan, Bundles
from mdsl.ir.plans.plan import Visited
from mdsl.policy.tables import policy_graph
from mdsl.policy.tables.policy_graph import PolicyGraph, PolicyStage, ValueName
from mdsl.runtime.clock import Clock


@dataclass(frozen=True)
class BundleRecord:
    """Rewards and values are in the model's own sense."""

    root: PolicyStage  # without its edges
    draws: tuple[ValueName, ...]
    variables: tuple[ValueName, ...]  # the columns of `bundles`
    bundles: Bundles
    symbols: Symbols
    calendar: Calendar = NUMBERED

    def restrictions(self, block: BundledBlock, bundle: int) -> dict[str, list[Member]]:
        """The values that a bundle holds, of each draw of which it does not hold all."""
        draws, box = self.bundles.draws, block.boxes[bundle]
        return {
            self.draws[draw].label: [
                self.symbols.decode(code)
                for code in draws.codes[draws.of(draw)][box[draws.of(draw)]].tolist()
            ]
            for draw in np.flatnonzero(draws.totals(box) < draws.sizes).tolist()
        }

    def graph(self, outcomes: Ints, weights: Floats) -> PolicyGraph:
        """The root with some of its outcomes [draw, node], each with the probability that it is to show."""
        bundles, size = self.bundles, len(weights)
        which, discount = bundles.containing(outcomes), np.full(size, bundles.discount)
        names, reward = self.draws + self.variables, bundles.rewards(which)
        codes = np.vstack([bundles.draws.codes[outcomes], bundles.decisions(which, len(self.variables)).T])
        ends = policy_graph.no_edges(size)
        leaves = PolicyStage(names, codes, None, weights, discount, reward, reward, ends)
        edges = Futures.of_nodes(np.array([0, size]), weights, discount, np.arange(size))
        return PolicyGraph([replace(self.root, edges=edges), leaves], self.symbols, calendar=self.calendar)


def root_of(tree: Tree, plan: BundledPlan) -> Visited:
    block = tree.root(detail=True)
    visit = tested(tree, block, tree.problems(block), plan.root.x, UnitsByLayout(tree, Clock()))
    return replace(visit, value=visit.reward + plan.discount * plan.mean_reward)


def bundle_record(tree: Tree, plan: BundledPlan) -> BundleRecord:
    top = policy_graph.graph_of(tree, [root_of(tree, plan)])
    layout = tree.layout(2)
    sense = 1.0 if tree.maximize else -1.0
    top.symbols.encode(map(tree.symbols.decode, plan.draws.codes[is_symbol(plan.draws.codes)].tolist()))
    blocks = []
    for block in plan.blocks:
        declared = block.columns < len(layout.variables)
        x = np.where(layout.integer[block.columns], block.x.round(), block.x)[:, declared] + 0.0
        blocks.append(BundledBlock(block.columns[declared], block.boxes, x, sense * block.reward + 0.0))
    draws, variables = (
        tuple(own for own in policy_graph.value_names(layout) if own.kind == kind)
        for kind in ("random", "var")
    )
    bundles = Bundles(plan.draws, plan.chances, plan.discount, blocks)
    return BundleRecord(top.levels[0], draws, variables, bundles, top.symbols, tree.calendar)
