"""A policy as arrays, stage by stage, with no tie to the model that it came from."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mdsl.evaluation.hidden.beliefs import BeliefTree
from mdsl.ir.arrays import Bools, Floats, Ints, starts_of
from mdsl.ir.calendar import NUMBERED, Calendar
from mdsl.ir.graph.chains import discounted_visits
from mdsl.ir.graph.endings import damped_chain
from mdsl.ir.graph.futures import Futures
from mdsl.ir.members import Member, Symbols, is_symbol
from mdsl.ir.nodes.problems import Group, Layout, Names
from mdsl.ir.nodes.tree import SHOWN, Block, Tree, codes_of
from mdsl.ir.nodes.views import unviewed
from mdsl.ir.plans.plan import Onward, Trace, Visited
from mdsl.policy.tables.hidden_paths import HiddenSource
from mdsl.runtime.clock import checkpoint

KINDS = ("random", "let", "choice", "var")  # the statements that declare a node's values


class ValueName(NamedTuple):
    kind: str
    label: str

    @property
    def is_posterior(self) -> bool:
        """Of a hidden draw. No name of a model has a bracket of this kind."""
        return self.kind == "let" and self.label.startswith(("P(", "mean("))

    @property
    def subject(self) -> str:
        """The label; of a posterior, that of the hidden value."""
        if not self.is_posterior:
            return self.label
        return self.label[5:-1] if self.label.startswith("mean(") else self.label[2:].rpartition(" = ")[0]


@dataclass(frozen=True)
class PolicyStage:
    """The nodes of one stage. Rewards and values are in the model's own sense."""

    names: tuple[ValueName, ...]
    codes: Floats  # [name, node] member codes; NaN where a value is not available
    labels: NDArray[Any] | None  # [node] strings, in an explicit tree
    probability: Floats  # [node] of arriving
    discount: Floats  # [node] back to the root, as a mean over the ways of arriving
    reward: Floats  # [node]
    value: Floats  # [node]
    edges: Futures  # each node has its own, whose children count within the next stage

    @property
    def size(self) -> int:
        return len(self.reward)

    @cached_property
    def goes_on(self) -> Bools:
        return self.edges.fans > 0

    def rows(self, *kinds: str) -> list[int]:
        return [row for row, name in enumerate(self.names) if name.kind in kinds]


@dataclass(frozen=True)
class PolicyGraph:
    """If the nodes of the last level have outcomes, those lead to that level again, without end."""

    levels: list[PolicyStage]
    symbols: Symbols
    hidden: HiddenSource | None = None  # a file does not hold it
    paths: int | None = None  # if it has only the nodes of so many drawn paths, with their shares of them
    examples: tuple[Block, ...] = ()  # a node of each kind of later stage; a file does not hold them
    full_edges: int | None = None  # if it is merged: at least so many has the graph that shows every draw
    items: tuple[frozenset[str], ...] = ()  # as in `Decides`
    calendar: Calendar = NUMBERED

    @property
    def endless(self) -> bool:
        return bool(len(self.levels[-1].edges.child))

    def depth_of(self, stage: int) -> int:
        """The level that holds the nodes of a stage."""
        return min(stage, len(self.levels)) - 1

    def unrolled(self, stages: int) -> PolicyGraph:
        """The first stages of a policy with no end, each with the probabilities of its own nodes."""
        levels, last = self.levels[:-1], self.levels[-1]
        while len(levels) < stages:
            above = levels[-1]
            probability, discount = _arrivals(above.edges, above.probability, above.discount, last.size)
            levels.append(replace(last, probability=probability, discount=discount))
        levels = levels[:stages]
        return PolicyGraph([*levels[:-1], replace(levels[-1], edges=no_edges(levels[-1].size))], self.symbols)

    def summed_up(self, stages: int) -> PolicyGraph:
        """The same, for totals alone: the value of all that follows is the reward of its last stage."""
        last = self.levels[-1]
        closing = replace(last, reward=last.value, edges=no_edges(last.size))
        return replace(self, levels=[*self.levels, *[last] * (stages - len(self.levels) - 1), closing])

    def by_item(self) -> Iterator[PolicyGraph]:
        """For each item, with only its own names."""
        rows: dict[int, dict[str, list[int]]] = {id(level.names): {} for level in self.levels}
        for names in {id(level.names): level.names for level in self.levels}.values():
            for row, name in enumerate(names):
                rows[id(names)].setdefault(name.subject, []).append(row)
        for labels in self.items:
            own = {
                key: sorted(k for label in labels for k in found.get(label, ()))
                for key, found in rows.items()
            }
            levels = [
                replace(
                    level,
                    names=tuple(level.names[k] for k in own[id(level.names)]),
                    codes=level.codes[own[id(level.names)]],
                )
                for level in self.levels
            ]
            yield replace(self, levels=levels, items=())

    def from_root(self, node: int) -> PolicyGraph:
        """For a `rewards_graph` whose first level has several nodes: with one of them alone."""
        top, own = self.levels[0], slice(node, node + 1)
        edges = top.edges.take(np.array([node]), np.zeros(1, np.int64))
        root = replace(top, reward=top.reward[own], value=top.value[own], edges=edges)
        return replace(self, levels=[root, *self.levels[1:]])

    @cached_property
    def first_ids(self) -> Ints:
        """[stage + 1] Nodes are numbered from 0, stage after stage."""
        return starts_of(np.array([level.size for level in self.levels]))

    def members(self, depth: int, node: int, *kinds: str) -> dict[str, Member]:
        """The available values of these kinds at one node of `levels[depth]`."""
        level = self.levels[depth]
        return {
            name.label: code if name.kind == "var" else self.symbols.decode(code)
            for name, code in zip(level.names, level.codes[:, node].tolist(), strict=True)
            if name.kind in kinds and code == code
        }


def graph_of(tree: Tree, trace: Trace) -> PolicyGraph:
    names_of, sense = cache(value_names), 1.0 if tree.maximize else -1.0
    probability, discount, levels = np.ones(1), np.ones(1), []
    made: dict[Hashable, tuple[tuple[ValueName, ...], Floats, Futures]] = {}
    for visit, below in zip(trace, [*trace[1:], None], strict=True):
        checkpoint()
        layout = tree.layout(visit.block.stage)
        arrays = visit.block.data, visit.x, getattr(visit.onward, "futures", visit.onward)
        if (key := (layout, *map(id, arrays))) not in made:  # stages that repeat share these
            made[key] = *available(names_of(layout), _codes(tree, visit)), _edges(visit)
        names, codes, edges = made[key]
        if below is None and isinstance(visit.onward, Onward):  # it repeats
            visits = discounted_visits(
                damped_chain(visit.onward.futures, visit.reward), probability * discount
            )
            probability, discount = visits / (visits.sum() or 1.0), np.full(len(visits), visits.sum())
        reward, value = sense * visit.reward + 0.0, sense * visit.value + 0.0
        levels.append(
            PolicyStage(names, codes, _labels(tree, visit), probability, discount, reward, value, edges)
        )
        if below is not None:
            probability, discount = _arrivals(edges, probability, discount, below.block.size)
    used = np.unique(np.concatenate([codes[is_symbol(codes)] for _, codes, _ in made.values()]))
    symbols = Symbols()
    symbols.encode(map(tree.symbols.decode, used.tolist()))
    hidden = HiddenSource(own, trace) if isinstance(own := unviewed(tree), BeliefTree) else None
    kinds = {tree.layout(visit.block.stage): visit.block for visit in trace[1:]}
    examples = tuple(block.take(slice(1)).detached() for block in kinds.values())
    return PolicyGraph(levels, symbols, hidden=hidden, examples=examples, calendar=tree.calendar)


def rewards_graph(tree: Tree, trace: Trace) -> PolicyGraph:
    """Enough for the totals along its paths, at little cost: its nodes have no names or probabilities."""
    sense, nothing, levels = 1.0 if tree.maximize else -1.0, np.zeros(0), []
    edges: dict[int, Futures] = {}
    for visit in trace:
        if (key := id(getattr(visit.onward, "futures", visit))) not in edges:
            edges[key] = _edges(visit)
        worth = sense * visit.reward, sense * visit.value
        levels.append(PolicyStage((), nothing, None, nothing, nothing, *worth, edges[key]))
    return PolicyGraph(levels, Symbols())


def available(names: Sequence[ValueName], codes: Floats) -> tuple[tuple[ValueName, ...], Floats]:
    """Without the names that have a value at no node."""
    kept = ~np.isnan(codes).all(axis=1)
    if kept.all():
        return tuple(names), codes
    return tuple(names[row] for row in np.flatnonzero(kept).tolist()), codes[kept]


def value_names(layout: Layout) -> tuple[ValueName, ...]:
    """Two keys, such as the number 3 and the label "3", may read the same: the second gets ` #2`."""
    seen: Counter[ValueName] = Counter()
    names = []
    lets = Names(layout.derived.groups + tuple(group for group, _ in _shown_helpers(layout)))
    for kind, axis in zip(KINDS, (layout.draws, lets, layout.choices, layout.variables), strict=True):
        for label in axis.labels:
            seen[name := ValueName(kind, label)] += 1
            names.append(name if seen[name] == 1 else ValueName(kind, f"{label} #{seen[name]}"))
    return tuple(names)


def _shown_helpers(layout: Layout) -> list[tuple[Group, slice]]:
    """The lets that hold a function of variables, and their columns."""
    groups = layout.columns.groups[len(layout.variables.groups) :]
    pairs = zip(groups, layout.helpers, strict=True)
    return [(replace(group, name=helper.shown), helper.columns) for group, helper in pairs if helper.shown]


def _codes(tree: Tree, visit: Visited) -> Floats:
    layout = tree.layout(visit.block.stage)
    shape = len(layout.draws) + len(layout.derived), visit.block.size
    shown = np.broadcast_to(visit.block.data.get(SHOWN, np.nan), shape)
    lets = [visit.x.T[columns] for _, columns in _shown_helpers(layout)]
    x = visit.x.T[: len(layout.variables)]
    codes = np.concatenate([shown, *lets, codes_of(tree, visit.block, visit.combination), x])
    codes += 0.0
    return codes


def _labels(tree: Tree, visit: Visited) -> NDArray[Any] | None:
    if tree.node_label(visit.block, 0) is None:
        return None
    labels = (tree.node_label(visit.block, node) for node in range(visit.block.size))
    return np.array(list(labels), np.dtypes.StringDType())


def _edges(visit: Visited) -> Futures:
    branches, size = visit.branches, visit.block.size
    if branches is None:
        return no_edges(size)
    starts = starts_of(np.bincount(branches.parent, minlength=size))
    return Futures.of_nodes(starts, branches.probability, branches.discount, branches.child)


def no_edges(size: int) -> Futures:
    return Futures.of_nodes(np.zeros(size + 1, np.int64), np.zeros(0), np.zeros(0), np.zeros(0, np.int64))


def _arrivals(edges: Futures, probability: Floats, discount: Floats, size: int) -> tuple[Floats, Floats]:
    parent = edges.owner
    flow = probability[parent] * edges.probability
    arriving = np.bincount(edges.child, flow, size).astype(np.float64)
    weight = np.where(arriving[edges.child] > 0, flow, 1.0)  # a probability may be too small for a float
    share = weight / np.bincount(edges.child, weight)[edges.child]
    factor, largest = discount[parent] * edges.discount, np.zeros(len(arriving))
    np.maximum.at(largest, edges.child, factor)
    mixed = np.bincount(edges.child, factor != largest[edges.child], size) > 0
    return arriving, np.where(
        mixed, np.bincount(edges.child, share * factor, size), largest
    )  # exact if all agree
