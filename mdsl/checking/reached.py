"""What a plan reaches, for the check: its nodes, made afresh from the tree, and their histories."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from mdsl.errors import SolverError
from mdsl.ir.arrays import Floats, Ints, by_segment, digest, distinct, groups_of, mix, runs, starts_of
from mdsl.ir.graph import merging
from mdsl.ir.graph.cycles import Closure, Marked
from mdsl.ir.graph.futures import Futures, narrow
from mdsl.ir.graph.repeats import following, step_key
from mdsl.ir.nodes.problems import Entries, Problems
from mdsl.ir.nodes.tree import Block, Tree
from mdsl.ir.plans.plan import NOT_FOLLOWED, Onward, Plan, PlanStage
from mdsl.ir.register import Register
from mdsl.runtime.clock import Clock, checkpoint

ROOT = np.zeros(1, np.int64)  # the point that decides it
_LAST_BITS = 2.0**-50
_MANY_PAIRS = 20_000  # from which only the chosen combinations are evaluated


class CheckFailed(SolverError):
    """A method's answer is not what it claims to be."""


@dataclass(frozen=True)
class Pairs:
    """The different (node, point of the plan) pairs at one stage."""

    block: Block
    point: Ints
    onward: Onward | None


@dataclass(frozen=True)
class Part:
    """Some pairs of a stage, with the problems of their nodes."""

    nodes: slice
    problems: Problems


def parts_of(tree: Tree, pairs: Pairs, decisions: PlanStage) -> Iterator[Part]:
    block = held_to(tree, pairs.block, decisions.combination[pairs.point])
    return (Part(nodes, problems) for nodes, problems in merging.parts_of(tree, block))


def held_to(tree: Tree, block: Block, combination: Ints) -> Block:
    count = len(tree.layout(block.stage).combinations)
    return replace(block, only=combination) if block.size * (count - 1) > _MANY_PAIRS else block


def reached_pairs(
    tree: Tree, plan: Plan, clock: Clock, detail: bool = False, roots: Ints = ROOT
) -> list[Pairs]:
    """The nodes that a plan's choices reach, stage by stage. Stages that repeat share their arrays."""
    block, point = tree.root(detail).take(0 * roots), roots
    found: list[Pairs] = []
    uses = Counter(map(id, plan))
    steps: dict[Hashable, tuple[Onward, Ints]] = {}
    arrivals: dict[Hashable, tuple[Block, Ints]] = {}
    for decisions in plan:
        key = uses[id(decisions)] > 1 and (same := step_key(tree, block)) and (same, id(point), id(decisions))
        if key in steps:
            onward, after = steps[key]
            onward = Onward(onward.combination, onward.futures, following(block, onward.children))
        elif not decisions.fans(point).any():
            return [*found, Pairs(block, point, None)]
        elif block.stage == tree.stages:
            if tree.cycle is None:
                break
            return [*found, _cycle(tree, block, point, decisions, clock, detail)]
        else:
            onward, after = step(tree, block, point, decisions, clock, detail)
            if key:
                children = onward.children
                mark = tuple(children.data), digest(after, *children.identity.values())
                twin, after = arrivals.setdefault(mark, (children, after))
                onward = replace(onward, children=replace(children, data=twin.data))
                steps[key] = onward, after
        found.append(Pairs(block, point, onward))
        block, point = onward.children, after
    raise _misfit(block)


def _cycle(tree: Tree, block: Block, point: Ints, decisions: PlanStage, clock: Clock, detail: bool) -> Pairs:
    """The last stage of a plan with no end. Its first pairs are these."""

    def children(nodes: Block, points: Ints) -> Marked:
        if not decisions.fans(points).all():
            raise _misfit(nodes)
        onward, after = step(tree, nodes, points, decisions, clock, detail)
        return onward.children, after

    closure = Closure(tree, (block, point), children, None)
    onward, after = step(tree, closure.block, closure.marks, decisions, clock, detail)
    futures = closure.within(onward.futures, onward.children, after)
    return Pairs(closure.block, closure.marks, Onward(onward.combination, futures, closure.block))


def step(
    tree: Tree, block: Block, point: Ints, decisions: PlanStage, clock: Clock, detail: bool
) -> tuple[Onward, Ints]:
    """Where some pairs lead, and the point of each child."""
    combination, counts = decisions.combination[point], decisions.fans(point)
    wanted = np.zeros((block.size, len(tree.layout(block.stage).combinations)), np.bool_)
    wanted[np.arange(block.size), combination] = counts > 0
    drawn, children = merging.futures(tree, held_to(tree, block, combination), wanted, clock, detail)
    future = np.full(block.size, drawn.size)
    future[counts > 0] = drawn.of_pair
    drawn = replace(drawn, starts=np.append(drawn.starts, drawn.starts[-1:]))
    if not np.array_equal(drawn.fans[future], counts):
        raise _misfit(block)
    lists = decisions.lists(point)
    first, of_pair = _told_apart(future, lists)
    edge = runs(drawn.starts[future[first]], counts[first])
    successor = decisions.targets[runs(decisions.offsets[lists[first]], counts[first])]
    fans = counts[first]
    if len(followed := np.flatnonzero(successor != NOT_FOLLOWED)) < len(edge):
        fans = np.diff(np.searchsorted(followed, starts_of(fans)))
        edge, successor = edge[followed], successor[followed]
    futures, heads = _split(drawn, of_pair, fans, edge, successor)
    return Onward(combination, futures, children.take(drawn.child[edge[heads]])), successor[heads]


def _split(
    futures: Futures, of_pair: Ints, fans: Ints, edge: Ints, mark: Ints | Floats
) -> tuple[Futures, Ints]:
    """Futures with these edges, whose children are told apart by a mark too; and the first edge to each."""
    heads, child = _told_apart(futures.child.take(edge), mark)
    discount = futures.discount
    discount = np.broadcast_to(discount[0], len(edge)) if discount.strides == (0,) else discount[edge]
    return Futures(of_pair, starts_of(fans), futures.probability[edge], discount, narrow(child)), heads


def _told_apart(child: Ints, mark: Ints | Floats) -> tuple[Ints, Ints]:
    """As `distinct`. Mostly each child has one mark, or each mark one child, and then that alone tells."""
    if mark.dtype.kind == "i" and mark.max(initial=0) > child.max(initial=0) and mark.min() >= 0:
        child, mark = np.asarray(mark), child
    first = np.full(int(child.max(initial=-1)) + 1, len(child))
    np.minimum.at(first, child, np.arange(len(child)))
    twin = first.take(child)
    return groups_of(twin) if np.array_equal(mark.take(twin), mark) else distinct(len(child), [child, mark])


def _misfit(block: Block) -> CheckFailed:
    return CheckFailed(f"the policy does not fit the outcomes of stage {block.stage}")


class Earlier:
    """The earlier variables that reached nodes read.

    One pair may be reached with many histories. Two count as one if a random mixture of all later rows
    cannot tell them apart but for the last bits of a float, which keeps the check of a merged plan as small
    as the plan. Each row counts by the size that its terms have in the plan.
    """

    def __init__(self, tree: Tree, plan: Plan, parts: list[list[Part]]) -> None:
        self.parts, self.first_ids = parts, tree.first_ids
        largest = (np.abs(np.nan_to_num(own.x)).max(axis=0, initial=0) for own in plan[: len(parts)])
        self._largest = np.concatenate([np.zeros(0), *largest])  # [variable id]
        self.live = [np.zeros(0, np.int64)] * (tree.stages + 1)  # per stage, sorted variable ids
        self.mixture = [np.zeros(0)] * (tree.stages + 1)
        self._salt = 0
        last = len(parts)
        while tree.cycle is not None and last == tree.stages:  # it hands on what it needs itself
            self._read_at(last)
            known, self.live[last] = len(self.live[last]), tree.cycle.ahead(self.live[last - 1])
            self.mixture[last] = self.mixture[last - 1]
            if known == len(self.live[last]):
                break
        for stage in range(last, 1, -1):
            self._read_at(stage)

    def _read_at(self, stage: int) -> None:
        kept = self.live[stage] < self.first_ids[stage - 1]
        matrices = [m for part in self.parts[stage - 1] for m in (part.problems.C, part.problems.r_earlier)]
        ids = np.concatenate([self.live[stage][kept], *(matrix.columns for matrix in matrices)])
        mixed = [_mixed(matrix, self._largest, self._salt + k) for k, matrix in enumerate(matrices, 1)]
        self._salt += len(matrices)
        self.live[stage - 1], place = np.unique(ids, return_inverse=True)
        weights = np.concatenate([self.mixture[stage][kept], *mixed])
        self.mixture[stage - 1] = np.bincount(place, weights).astype(np.float64)

    def _passed(self, stage: int, history: Floats, x: Floats) -> Floats:
        before, after = self.live[stage - 1], self.live[stage]
        old = after < self.first_ids[stage - 1]
        return np.hstack(
            [history[:, np.searchsorted(before, after[old])], x[:, after[~old] - self.first_ids[stage - 1]]]
        )

    def round(
        self, onward: Onward, node: Ints, history: Floats, x: Floats
    ) -> tuple[Futures, Ints, Floats, Ints]:
        """For the last stage of a plan with no end, whose pairs decide `x`: all histories that these lead to.

        Returns their futures, nodes and histories, sorted by node, and the places of the given ones.
        """
        stage, futures = onward.children.stage, onward.futures
        if not len(self.live[stage]):
            return futures, np.arange(len(x)), np.zeros((len(x), 0)), node
        arrivals, exits = Register(), Register()
        given, new = arrivals.add(len(node), [node, history.T])
        nodes, histories, of_pair, used, child = [node[new]], [history[new]], [], [], []
        while len(nodes[-1]):
            checkpoint()
            future, passed = futures.of_pair[nodes[-1]], self._passed(stage, histories[-1], x[nodes[-1]])
            numbers, first = exits.add(len(future), [future, passed.T])
            edge, owner = futures.edges(future[first])
            node, history = futures.child[edge].astype(np.int64), passed[first[owner]]
            reached, new = arrivals.add(len(edge), [node, history.T])
            of_pair.append(numbers)
            used.append(future[first])
            child.append(reached)
            nodes.append(node[new])
            histories.append(history[new])
        order = np.argsort(node := np.concatenate(nodes), kind="stable")
        place = np.argsort(order)
        found = futures.take(np.concatenate(used), np.concatenate(of_pair)[order])
        found = replace(found, child=place[np.concatenate(child)])
        return found, node[order], np.concatenate(histories)[order], place[given]

    def advance(self, onward: Onward, node: Ints, history: Floats, x: Floats) -> tuple[Onward, Ints, Floats]:
        """Where each history leads, and the nodes and histories that it finds there, sorted by node."""
        stage, futures = onward.children.stage - 1, onward.futures
        before, after = self.live[stage - 1], self.live[stage]
        if not len(before) and not len(after):
            return onward, np.arange(onward.children.size), np.zeros((onward.children.size, 0))
        passed = self._passed(stage, history, x)
        scale = (np.abs(passed) @ np.abs(self.mixture[stage])).max(initial=0)
        mark = np.asarray(passed @ self.mixture[stage] / (_LAST_BITS * scale or 1), np.float64).round()
        first, of_pair = distinct(len(node), [futures.of_pair[node], mark])
        future = futures.of_pair[node[first]]
        edge, owner = futures.edges(future)
        found, heads = _split(futures, of_pair, futures.fans[future], edge, mark[first[owner]])
        order = np.argsort(futures.child[edge[heads]], kind="stable")
        heads, reached = heads[order], futures.child[edge[heads[order]]]
        found = replace(found, child=np.argsort(order)[found.child])
        onward = Onward(onward.combination[node], found, onward.children.take(reached))
        return onward, reached, passed[first[owner[heads]]]


def _mixed(matrix: Entries, largest: Floats, salt: int) -> Floats:
    """[entry] a random combination of the matrix's rows at all nodes, each first scaled to size 1."""
    if not len(matrix.rows):
        return np.zeros(0)
    height = int(matrix.rows.max(initial=-1)) + 1
    size = by_segment(np.maximum, np.abs(matrix.values) * largest[matrix.columns], matrix.rows, height)
    draws = mix(np.arange(size.size, dtype=np.uint64) + np.uint64(salt << 40)).reshape(size.shape) / 2.0**64
    return np.asarray(
        (matrix.values * ((0.5 + draws) / np.where(size > 0, size, 1.0))[..., matrix.rows]).mean(axis=(0, 1))
    )
