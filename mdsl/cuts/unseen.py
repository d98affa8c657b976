"""Nodes that the graph does not have, such as one whose draw is outside the sample.

Such a node has a program of its own. Cuts are true for a future and not for a node, so they apply to it if
each of its pairs has the same children, with the same weights, as some pair of the graph.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mdsl.cuts.stage_data import Frames, StageData, data_of, equal_runs
from mdsl.errors import Unforeseen
from mdsl.ir.arrays import Floats, Ints, distinct, starts_of
from mdsl.ir.graph.futures import Futures, side_by_side
from mdsl.ir.graph.merging import equal_nodes
from mdsl.ir.graph.merging import futures as drawn_futures
from mdsl.ir.nodes.problems import Problems
from mdsl.ir.nodes.tree import Block
from mdsl.kernels.graph import Graph
from mdsl.runtime.clock import Clock


def unseen_data(
    graph: Graph, data: Sequence[StageData], block: Block, frames: Frames
) -> tuple[StageData, Ints]:
    """The programs of these nodes under the graph's futures, and the ids of the variables that they read."""
    depth, tree = block.stage - 1, graph.tree
    known, own = graph.stages[depth], data[depth]
    problems = graph.units.restated(block.stage, tree.problems(block))
    read = [matrix.columns[matrix.read(problems.allowed)] for matrix in (problems.C, problems.r_earlier)]
    state = np.unique(np.concatenate([known.state, *read]))
    position = np.append(np.arange(known.width), known.width + np.searchsorted(state, known.state))
    future = _futures(graph, data, block, problems)
    stage = replace(known, block=block, problems=problems, children=None, alive=future >= 0)
    stage = replace(stage, state=state, passed_on=position[known.passed_on])
    below = _below(graph, depth)
    found = data_of(stage, data[below] if below < len(data) else None, reduced=False, frames=frames)
    futures = replace(own.futures, of_pair=future[found.node, found.combination])
    return replace(found, futures=futures, concave_futures=own.concave_futures), state


def _below(graph: Graph, depth: int) -> int:
    return depth + (not graph.stages[depth].repeats)


def _futures(graph: Graph, data: Sequence[StageData], block: Block, problems: Problems) -> Ints:
    """[node, combination] its future in `data`; -1 if it is not allowed, or a child of it is infeasible."""
    depth, below = block.stage - 1, _below(graph, block.stage - 1)
    known, ends = data[depth].futures, problems.allowed & problems.leaf[:, None]
    future = np.where(ends, np.append(np.flatnonzero(known.fans == 0), -1)[0], -1)
    if (future[ends] < 0).any() or (problems.branching.any() and below == len(data)):
        raise Unforeseen
    if not problems.branching.any():
        return future
    node, combination = np.nonzero(problems.branching)
    if (same := _by_handover(graph, data[depth], block, node, combination)) is not None:
        future[node, combination] = same
        return future
    found, children = drawn_futures(graph.tree, block, problems.branching, Clock())
    child = equal_nodes(graph.stages[below].block, children)[found.child]
    if (child < 0).any():
        raise Unforeseen
    twin = _equal_futures(known, replace(found, child=child).under(problems.risk.at(node, combination)))
    doomed = np.bincount(found.owner, np.diff(data[below].first_pair)[child] == 0, found.size) > 0
    if ((twin < 0) & ~doomed).any():
        raise Unforeseen
    future[node, combination] = twin[found.of_pair]
    return future


def _by_handover(graph: Graph, known: StageData, block: Block, node: Ints, combination: Ints) -> Ints | None:
    """[pair] its future, with nothing drawn, if each hands on just what a pair of the graph does."""
    tree, going = graph.tree, np.flatnonzero(known.futures.fans[known.future])
    if not len(going) or not tree.may_merge(block.stage + 1):
        return None
    going = going[distinct(len(going), [known.future[going]])[0]]
    nodes = graph.stages[block.stage - 1].block.take(known.node[going])
    ours = tree.handed_on(nodes, np.arange(len(going)), known.combination[going])
    if ours is None or (theirs := tree.handed_on(block, node, combination)) is None:
        return None
    if [each.shape[:-1] for each in ours] != [each.shape[:-1] for each in theirs]:
        return None
    sizes = len(going), len(node)
    first, group = distinct(
        sum(sizes), [side_by_side(both, sizes) for both in zip(ours, theirs, strict=True)]
    )
    twin = first[group[len(going) :]]
    return known.future[going[twin]] if twin.max() < len(going) else None


def _equal_futures(known: Futures, others: Futures) -> Ints:
    """For each of `others`, the known future that it equals but for rounding, or -1."""
    count = max(len(own.risk.arguments) for own in (known, others))
    fields = [np.concatenate(both) for both in zip(_edges(known, count), _edges(others, count), strict=True)]
    first, group = equal_runs(starts_of(np.append(known.fans, others.fans)), fields)
    twin = first[group[known.size :]]
    return np.where(twin < known.size, twin, -1)


def _edges(own: Futures, arguments: int) -> list[Floats]:
    averse = np.broadcast_to(own.risk.is_averse, own.size)
    risk = (
        np.where(averse, each, 0.0)[own.owner] for each in own.risk.arguments or [np.zeros(1)] * arguments
    )
    return [own.child.astype(np.float64), *map(_leading_bits, (own.probability, own.discount, *risk))]


def _leading_bits(weights: Floats) -> Floats:
    """A rare outcome may matter, so a weight is compared by its digits however small it is."""
    digits, exponent = np.frexp(weights)
    return np.asarray(np.ldexp(np.round(digits * 2.0**36), exponent - 36))
