"""Some nodes under fixed choices, as one program whose rows and columns lead back to the model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from mdsl.checking.reached import Pairs, held_to
from mdsl.display.algebra import NodeAlgebra
from mdsl.ir.arrays import Floats, Ints, pick, runs, spans
from mdsl.ir.builder import Builder
from mdsl.ir.linear import LinearProgram
from mdsl.ir.members import Member
from mdsl.ir.nodes import paths
from mdsl.ir.nodes.problems import Problems
from mdsl.ir.nodes.tree import Block, Tree, variable_of
from mdsl.ir.plans.plan import Plan
from mdsl.kernels.batch import Batch

_MOST_NUMBERS = 5_000_000


@dataclass(frozen=True)
class SubtreeStage:
    """Nodes of one stage, each with one history."""

    block: Block
    problems: Problems
    node: Ints  # [copy] in the block
    combination: Ints
    parent: Ints  # [copy] in the level above
    outcome: Ints
    weight: Floats  # path probability times discount
    probability: Floats = field(default_factory=lambda: np.ones(1))  # of the edge from the parent
    discount: Floats = field(default_factory=lambda: np.ones(1))


@dataclass(frozen=True)
class Written:
    """Where the nodes of one stage stand in a program."""

    rows: Ints  # [copy, row]
    columns: Ints  # [copy, column]
    rewards: list[tuple[Ints, Floats]]  # columns and their gains, each [copy, entry]


@dataclass(frozen=True)
class Subtree:
    tree: Tree
    levels: Sequence[SubtreeStage]

    @cached_property
    def _built(self) -> tuple[LinearProgram, list[Ints], list[Ints]]:
        builder = Builder()
        written = self.write(builder)
        for level, own in zip(self.levels, written, strict=True):
            for columns, gains in own.rewards:
                builder.gain(columns, level.weight[:, None] * gains)
        return builder.program(), [own.rows for own in written], [own.columns for own in written]

    def write(self, builder: Builder) -> list[Written]:
        """All but the objective."""
        written, columns = [], []
        for depth, level in enumerate(self.levels):
            batch = Batch.of(self.tree.layout(depth + 1), level.problems, level.node, level.combination)
            every_column = np.ones((batch.size, batch.width), np.bool_)
            every_row = np.ones((batch.size, batch.height), np.bool_)
            columns.append(builder.columns(every_column, str, batch.lower, batch.upper, batch.integer))
            rows = builder.rows(every_row, str, batch.row_lower, batch.row_upper)
            builder.put(rows[:, batch.rows], columns[-1][:, batch.columns], batch.values)
            links, gains = level.problems.C, level.problems.r_earlier
            coefficients = pick(links.values, level.node, level.combination)
            builder.put(rows[:, links.rows], self._earlier(columns, depth, links.columns), coefficients)
            rewards = pick(gains.values, level.node, level.combination)
            earlier = self._earlier(columns, depth, gains.columns)
            written.append(Written(rows, columns[-1], [(columns[-1], batch.objective), (earlier, rewards)]))
        return written

    def _earlier(self, columns: Sequence[Ints], depth: int, ids: Ints) -> Ints:
        """[copy, entry] the columns of ancestors' variables."""
        places = np.array([variable_of(self.tree, k) for k in ids.tolist()], np.int64).reshape(-1, 2)
        found, ancestor = np.zeros((len(columns[depth]), len(ids)), np.int64), self.levels[depth].parent
        for stage in range(depth, int(places[:, 0].min(initial=depth + 1)) - 1, -1):
            own = places[:, 0] == stage
            found[:, own] = columns[stage - 1][np.ix_(ancestor, places[own, 1])]
            ancestor = self.levels[stage - 1].parent[ancestor]
        return found

    @property
    def program(self) -> LinearProgram:
        return self._built[0]

    def place(self, number: int, is_row: bool) -> tuple[int, int, int]:
        """The depth, copy and own position of a row or column of the program."""
        for depth, numbers in enumerate(self._built[1] if is_row else self._built[2]):
            if numbers.size and number <= numbers[-1, -1]:
                return depth, *divmod(number - int(numbers[0, 0]), int(numbers.shape[1]))
        raise IndexError(number)

    def pair(self, depth: int, copy: int) -> NodeAlgebra:
        level = self.levels[depth]
        return NodeAlgebra(
            self.tree, depth + 1, level.problems, int(level.node[copy]), int(level.combination[copy])
        )

    def route(self, depth: int, copy: int) -> paths.Route:
        found = []
        for above, level in zip(self.levels[:depth][::-1], self.levels[depth:0:-1], strict=True):
            found.append((int(above.combination[level.parent[copy]]), int(level.outcome[copy])))
            copy = int(level.parent[copy])
        return found[::-1]

    def name(self, depth: int, copy: int) -> str:
        level = self.levels[depth]
        return self.tree.node_label(level.block, int(level.node[copy])) or paths.route_id(
            self.route(depth, copy)
        )

    def way_to(
        self, depth: int, copy: int
    ) -> tuple[dict[str, Member], list[paths.RouteStep], dict[str, Member]]:
        """The choices at the root, the path to a copy, and the choices there."""
        first, last = int(self.levels[0].combination[0]), int(self.levels[depth].combination[copy])
        return (
            paths.chosen(self.tree, 1, first),
            paths.steps(self.tree, self.route(depth, copy)),
            paths.chosen(self.tree, depth + 1, last),
        )


def path_subtree(tree: Tree, route: paths.Route, last: int) -> Subtree:
    """The nodes along a route, with the combination `last` at its end."""
    zero, levels = np.zeros(1, np.int64), []
    combinations, outcomes = [*(step[0] for step in route), last], [0, *(step[1] for step in route)]
    for block, combination, outcome in zip(paths.follow(tree, route), combinations, outcomes, strict=True):
        levels.append(
            SubtreeStage(
                block, tree.problems(block), zero, zero + combination, zero, zero + outcome, np.ones(1)
            )
        )
    return Subtree(tree, levels)


def reached(tree: Tree, plan: Plan, stages: Sequence[Pairs]) -> Subtree | None:
    """All nodes that a plan's choices reach; None if they are too many."""
    node = parent = outcome = np.zeros(1, np.int64)
    weight = probability = discount = np.ones(1)
    levels, numbers = [], 0
    for decisions, pairs in zip(plan, stages, strict=False):
        problems = tree.problems(held_to(tree, pairs.block, decisions.combination[pairs.point]))
        numbers += len(node) * (1 + decisions.x.shape[1] + len(problems.A.rows) + len(problems.C.rows))
        if numbers > _MOST_NUMBERS:
            return None
        combination = decisions.combination[pairs.point[node]]
        way = parent, outcome, weight, probability, discount
        levels.append(SubtreeStage(pairs.block, problems, node, combination, *way))
        if (edges := pairs.branches) is not None:
            first, fans = spans(edges.parent, node)
            if fans.sum() > _MOST_NUMBERS:
                return None
            edge, parent = runs(first, fans), np.repeat(np.arange(len(node)), fans)
            node, outcome = edges.child[edge], edges.outcome[edge]
            probability, discount = edges.probability[edge], edges.discount[edge]
            weight = weight[parent] * probability * discount
    return Subtree(tree, levels)
