"""Some nodes under fixed choices, as one program whose rows and columns lead back to the model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mdsl.checking.reached import Pairs, held_to
from mdsl.display.algebra import NodeAlgebra
from mdsl.extensive.forest import Forest, unfold
from mdsl.extensive.formulation import Formulation
from mdsl.extensive.hull import hull
from mdsl.ir.arrays import Ints
from mdsl.ir.graph.futures import Futures
from mdsl.ir.members import Member
from mdsl.ir.nodes import paths
from mdsl.ir.nodes.tree import Block, Tree
from mdsl.ir.plans.plan import Plan
from mdsl.ir.risk import MEAN
from mdsl.kernels.stages import Stage, linked, unfolded_size
from mdsl.runtime.clock import Clock

_MOST_SIZE = 7_000_000  # nodes, columns, rows and coefficients


@dataclass(frozen=True)
class Subtree:
    """Each node has one combination, and a *copy* for each history. So a level's pairs are its copies."""

    tree: Tree
    stages: Sequence[Stage]
    path: paths.Route | None = None  # if it has the nodes along this route alone

    @cached_property
    def forest(self) -> Forest:
        return unfold(self.stages, np.zeros(1, np.int64), np.zeros((1, 0)), Clock())

    @cached_property
    def form(self) -> Formulation:
        return hull(self.tree, self.forest, Clock(), whole=True)

    def columns(self, depth: int) -> Ints:
        """[copy, column] in the program."""
        return self.form.variables[depth].columns[:, : self.stages[depth].width]

    def place(self, number: int, is_row: bool) -> tuple[int, int, int]:
        """The depth, copy and own position of a row or column of the program."""
        for depth, rows in enumerate(self.form.rows):
            if found := np.argwhere((rows if is_row else self.columns(depth)) == number).tolist():
                return depth, found[0][0], found[0][1]
        raise IndexError(number)

    def pair(self, depth: int, copy: int) -> NodeAlgebra:
        level = self.forest.levels[depth]
        node, combination = int(level.source[copy]), int(level.combination[copy])
        return NodeAlgebra(self.tree, depth + 1, level.stage.problems, node, combination)

    def route(self, depth: int, copy: int) -> paths.Route:
        if self.path is not None:
            return self.path[:depth]
        found, levels = [], self.forest.levels
        for above, level in zip(levels[:depth][::-1], levels[depth:0:-1], strict=True):
            parent = int(level.parent[copy])
            found.append((int(above.combination[parent]), copy - int(np.searchsorted(level.parent, parent))))
            copy = parent
        return found[::-1]

    def name(self, depth: int, copy: int) -> str:
        level = self.forest.levels[depth]
        label = self.tree.node_label(level.stage.block, int(level.source[copy]))
        return label or paths.route_id(self.route(depth, copy))

    def way_to(
        self, depth: int, copy: int
    ) -> tuple[dict[str, Member], list[paths.RouteStep], dict[str, Member]]:
        """The choices at the root, the path to a copy, and the choices there."""
        levels = self.forest.levels
        return (
            paths.chosen(self.tree, 1, int(levels[0].combination[0])),
            paths.steps(self.tree, self.route(depth, copy)),
            paths.chosen(self.tree, depth + 1, int(levels[depth].combination[copy])),
        )


def path_subtree(tree: Tree, route: paths.Route, last: int) -> Subtree:
    """The nodes along a route, with the combination `last` at its end."""
    onward = Futures.of_nodes(np.arange(2), np.ones(1), np.ones(1), np.zeros(1, np.int64))
    combinations = np.array([*(step[0] for step in route), last])[:, None]
    blocks = list(paths.follow(tree, route))
    return Subtree(tree, _held(tree, blocks, list(combinations), [onward] * len(route), False), route)


def reached(tree: Tree, plan: Plan, stages: Sequence[Pairs], with_risk: bool = False) -> Subtree | None:
    """All nodes that a plan's choices reach; None if they are too many."""
    combinations = [own.combination[pairs.point] for own, pairs in zip(plan, stages, strict=False)]
    futures = [pairs.onward.futures for pairs in stages[:-1] if pairs.onward]
    held = _held(tree, [pairs.block for pairs in stages], combinations, futures, with_risk)
    return Subtree(tree, held) if unfolded_size(held).size <= _MOST_SIZE else None


def _held(
    tree: Tree, blocks: list[Block], combinations: list[Ints], onward: list[Futures], with_risk: bool
) -> list[Stage]:
    """Each node has one combination, even if that is ruled out. The last block leads nowhere."""
    stages = []
    for depth, (block, combination) in enumerate(zip(blocks, combinations, strict=True)):
        problems = tree.problems(held_to(tree, block, combination))
        taken = np.arange(problems.allowed.shape[1]) == combination[:, None]
        following = (onward[depth].spread(taken), blocks[depth + 1]) if depth < len(onward) else ()
        problems = replace(problems, allowed=taken, risk=problems.risk if with_risk and following else MEAN)
        stages.append(Stage.of(tree, block, problems, *following))
    return linked(tree, stages)
