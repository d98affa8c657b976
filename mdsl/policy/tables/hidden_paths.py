"""The hidden values along paths whose seen part is drawn already.

They are drawn from the last stage back (Carter and Kohn, 1994): a world of the last node by its posterior,
then one of the ways into that world by its probability, which gives a world of the node before. So seen and
hidden values together have the law of the model.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mdsl.evaluation.draws import sampling
from mdsl.evaluation.hidden.beliefs import BeliefTree, Update
from mdsl.evaluation.hidden.worlds import TRUTH
from mdsl.ir.arrays import Bits, Floats, Ints, pick, starts_of
from mdsl.ir.nodes.tree import take_nodes, variable_of
from mdsl.ir.plans.plan import Trace, Visited


@dataclass(frozen=True)
class HiddenPaths:
    """Arrays are [path, stage]."""

    surprise: Floats  # the true reward less its mean under the posterior, in the model's own sense
    values: dict[str, Floats]  # member codes by label; NaN where a value is no longer kept


@dataclass(frozen=True)
class HiddenSource:
    """What a policy keeps of a model with hidden draws."""

    tree: BeliefTree
    trace: Trace

    def drawn(self, nodes: Ints, seed: int, with_values: bool = True) -> HiddenPaths:
        """`nodes` [path, stage] count within each stage."""
        count, stages = nodes.shape
        keys = sampling.branch_key(
            sampling.named_key(sampling.root_key(seed), "hidden values"), np.arange(count)
        )
        found, rank, last = HiddenPaths(np.zeros(nodes.shape), {}), None, len(self.trace) - 1
        levels = [
            _MetWorlds.of(
                self.tree, visit, nodes[:, depth : depth + 1 if depth < last else None], depth + 1 < stages
            )
            for depth, visit in enumerate(self.trace[:stages])
        ]
        prior = _Ways.of(self.tree.prior(detail=True))
        for step in reversed(range(stages)):
            level, above = levels[min(step, last)], levels[min(step - 1, last)] if step else None
            ways = prior if above is None else above.ways
            assert ways is not None
            edge = (
                np.zeros(count, np.int64) if above is None else above.edges(*nodes[:, step - 1 : step + 1].T)
            )
            way = ways.drawn(sampling.branch_key(keys, step + 1), edge, rank)
            update = ways.update
            found.surprise[:, step] = self._surprise(
                level, nodes, step, update.children.rank[update.world[way]]
            )
            if with_values:
                self._note(found, step, above.visit.block.stage + 1 if above else 1, update, way)
            rank = above.rank[update.ways.parent[way]] if above else None
        return found

    def _surprise(self, level: _MetWorlds, nodes: Ints, step: int, rank: Ints) -> Floats:
        tree, stage = self.tree, level.visit.block.stage
        world = level.first[np.searchsorted(level.nodes, nodes[:, step])] + rank
        surprise = level.own[world]
        for variable, gains in zip(level.earlier.tolist(), level.earlier_gains.T, strict=True):
            at, column = variable_of(tree, variable)
            if tree.cycle is not None and variable >= tree.cycle.first_id:
                at += step + 1 - stage
            surprise = (
                surprise + gains[world] * self.trace[min(at, len(self.trace)) - 1].x[nodes[:, at - 1], column]
            )
        return np.asarray(surprise if tree.maximize else -surprise)

    def _note(self, found: HiddenPaths, step: int, stage: int, update: Update, way: Ints) -> None:
        hidden = map(self.tree.definition, self.tree.truth.hidden_slots[stage - 1])
        groups = (each.index.group(each.name, each.span) for each in hidden)
        labels = [group.label(entry) for group in groups for entry in range(len(group))]
        for label, codes in zip(labels, take_nodes(update.ways.children.data[TRUTH], way), strict=True):
            if label not in found.values:
                found.values[label] = np.full(found.surprise.shape, np.nan)
            found.values[label][:, step] = codes


@dataclass(frozen=True)
class _Ways:
    """Those of an update, sorted by the world that they lead to."""

    update: Update
    order: Ints
    starts: Ints  # [world + 1]
    total: Floats  # [way + 1] the sum of the chances before each

    @staticmethod
    def of(update: Update) -> _Ways:
        order = np.argsort(update.world, kind="stable")
        total = np.append(0.0, np.cumsum(update.chance[order]))
        return _Ways(update, order, starts_of(np.bincount(update.world)), total)

    def drawn(self, keys: Bits, edge: Ints, rank: Ints | None) -> Ints:
        """For each path a way of its edge: into the world of that rank, or into any."""
        worlds = np.append(self.update.children.first, len(self.starts) - 1)
        low, high = (
            (worlds[edge], worlds[edge + 1]) if rank is None else (worlds[edge] + rank + k for k in (0, 1))
        )
        first, end = self.starts[low], self.starts[high]
        point = self.total[first] + sampling.uniforms(keys, 1)[0] * (self.total[end] - self.total[first])
        return np.asarray(self.order[np.clip(np.searchsorted(self.total, point) - 1, first, end - 1)])


@dataclass(frozen=True)
class _MetWorlds:
    """The worlds of those nodes of a level that some path meets."""

    visit: Visited
    nodes: Ints  # sorted
    first: Ints  # [those nodes] its first world
    rank: Ints  # [world]
    own: Floats  # [world] the surprise in what the node's own decisions earn
    earlier: Ints  # the ids of the earlier variables whose gain is hidden
    earlier_gains: Floats  # [world, those variables] less their means
    ways: _Ways | None  # to the next stage

    @staticmethod
    def of(tree: BeliefTree, visit: Visited, met: Ints, goes_on: bool) -> _MetWorlds:
        nodes = np.unique(met)
        worlds = tree.worlds(visit.block.take(nodes))
        problems, combination = tree.truth.problems(worlds.block), visit.combination[nodes]

        def at(array: Floats) -> Floats:
            return pick(array, np.arange(len(worlds.node)), combination[worlds.node])

        def centred(values: Floats) -> Floats:
            values = np.broadcast_to(values, (len(worlds.node), *values.shape[1:]))
            return np.asarray(values - worlds.mean(values)[worlds.node])

        own = centred(at(problems.q) + (at(problems.r) * visit.x[nodes[worlds.node]]).sum(axis=1))
        gains = centred(at(problems.r_earlier.values))
        differs, wanted = gains.any(axis=0), np.arange(problems.allowed.shape[1]) == combination[:, None]
        ways = _Ways.of(tree.update(worlds, wanted, detail=True)) if goes_on else None
        earlier = problems.r_earlier.columns[differs]
        return _MetWorlds(visit, nodes, worlds.first, worlds.rank, own, earlier, gains[:, differs], ways)

    def edges(self, node: Ints, child: Ints) -> Ints:
        """[path] the edge of `ways` between two nodes of the policy."""
        branches = self.visit.branches
        assert branches is not None
        assert self.ways is not None
        count = int(branches.child.max()) + 1
        pairs = branches.parent.astype(np.int64) * count + branches.child
        order = np.argsort(pairs, kind="stable")
        outcome = branches.outcome[order[np.searchsorted(pairs[order], node * count + child)]]
        return np.asarray(
            np.searchsorted(self.ways.update.parent, np.searchsorted(self.nodes, node)) + outcome
        )
