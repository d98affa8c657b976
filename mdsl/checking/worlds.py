"""A constraint that multiplies a variable by a hidden value is tested in each world that a node holds."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mdsl.checking.plans import tested
from mdsl.evaluation.hidden.beliefs import BeliefTree
from mdsl.ir.arrays import Floats
from mdsl.ir.nodes.tree import CHOSEN
from mdsl.ir.nodes.units import UnitsByLayout
from mdsl.ir.plans.plan import Trace
from mdsl.runtime.clock import Clock


def verify_worlds(tree: BeliefTree, trace: Trace, clock: Clock) -> None:
    earlier: list[Floats] = []
    units = UnitsByLayout(tree.truth, clock)
    for visit in trace:
        worlds = tree.worlds(visit.block)
        chosen = tree.layout(visit.block.stage).combinations[visit.combination[worlds.node]].T
        block = replace(worlds.block, data={**worlds.block.data, CHOSEN: chosen}, only=None)
        past = [x[worlds.node] for x in earlier]
        tested(tree.truth, block, tree.truth.problems(block), visit.x[worlds.node], units, past)
        if (edges := visit.branches) is not None:
            parent = np.zeros(edges.children.size, np.int64)
            parent[edges.child] = edges.parent
            earlier = [x[parent] for x in (*earlier, visit.x)]
