"""A model with hidden draws as flat tables, as in a partly observed Markov decision process.

A *place* is a stage with all that its nodes have seen and still read. Its *worlds* are the hidden values that
it may have, each with a *rank*. So a belief is a place and a row of probabilities, by rank. An *option* is a
place under one combination, and a *signal* is an option with what is seen next.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from mdsl.errors import Diagnostic, Refused
from mdsl.evaluation.hidden.beliefs import FEWER_WORLDS, BeliefTree, beliefs_of
from mdsl.evaluation.hidden.worlds import SEEN
from mdsl.ir.arrays import Floats, Ints, distinct, hashes, slices, starts_of
from mdsl.ir.graph.cycles import require_closing
from mdsl.ir.graph.endings import damped, longest_life
from mdsl.ir.graph.futures import Futures, joined
from mdsl.ir.graph.merging import block_size
from mdsl.ir.nodes.growth import kept_apart
from mdsl.ir.nodes.tree import Block, Tree
from mdsl.ir.nodes.units import UnitsByLayout
from mdsl.ir.nodes.views import rebased
from mdsl.ir.register import Register
from mdsl.kernels.node_problems import NodeSolver
from mdsl.kernels.programs import Programs
from mdsl.runtime.settings import Settings


class NotTabular(Refused):
    """The rewards or the feasible decisions are not the same at all beliefs of a place."""


class Beliefs(NamedTuple):
    place: Ints  # [belief]
    weight: Floats  # [belief, rank]

    def take(self, which: Ints | slice) -> Beliefs:
        return Beliefs(self.place[which], self.weight[which])

    def plus(self, others: Beliefs) -> Beliefs:
        return Beliefs(np.append(self.place, others.place), np.vstack([self.weight, others.weight]))


class Children(NamedTuple):
    """Of some beliefs, sorted by parent and signal."""

    parent: Ints
    signal: Ints
    mass: Floats  # the probability times the discount
    beliefs: Beliefs


@dataclass(frozen=True)
class Tables:
    """Worlds are sorted by place, and edges by option and world. Options count by place and combination."""

    stage: Ints  # [place]
    first_world: Ints  # [place + 1]
    rows: list[Floats]  # per place [number, rank] what its worlds hold
    reward: Floats  # [place, combination, rank] with the best variables
    allowed: Any  # [place, combination]
    first_signal: Ints  # [option + 1]
    target: Ints  # [signal] a place
    first_edge: Ints  # [option + 1]
    source: Ints  # [edge] a world
    signal: Ints  # [edge]
    rank: Ints  # [edge] of the world that it leads to
    mass: Floats  # [edge]
    futures: Futures  # the same edges, for the pairs of a world and an allowed combination, sorted
    owner: Ints  # [those pairs] its world
    root: Beliefs

    @property
    def ranks(self) -> int:
        return int(self.reward.shape[2])

    @property
    def combinations(self) -> int:
        return int(self.reward.shape[1])

    @cached_property
    def option(self) -> Ints:
        """[signal]"""
        return np.repeat(np.arange(self.allowed.size), np.diff(self.first_signal))

    @cached_property
    def corners(self) -> Beliefs:
        """[world] the belief that is sure of it."""
        place = np.repeat(np.arange(len(self.stage)), np.diff(self.first_world))
        return Beliefs(place, np.eye(self.ranks)[np.arange(len(place)) - self.first_world[place]])

    @cached_property
    def life(self) -> float:
        return longest_life(int(self.first_world[-1]), self.owner, self.futures)

    def rewards(self, beliefs: Beliefs) -> Floats:
        """[belief, combination] -inf where that is not allowed."""
        by_world = self.reward.transpose(0, 2, 1)[self.corners.place, self.corners.weight.argmax(axis=1)]
        return np.where(self.allowed[beliefs.place], self.over_worlds(beliefs) @ by_world, -np.inf)

    def over_worlds(self, beliefs: Beliefs) -> Any:
        """A sparse matrix [belief, world]."""
        row, rank = np.nonzero(beliefs.weight)
        starts, shape = starts_of(np.bincount(row, minlength=len(beliefs.place))), self.first_world[-1]
        entries = beliefs.weight[row, rank], self.first_world[beliefs.place[row]] + rank, starts
        return sparse.csr_array(entries, (len(beliefs.place), shape))

    @cached_property
    def _steps(self) -> Any:
        """[world, signal of its place * rank]"""
        local = (
            self.signal - self.first_signal[self.option[self.signal] // self.combinations * self.combinations]
        )
        shape = self.first_world[-1], (local.max(initial=0) + 1) * self.ranks
        return sparse.csr_array((self.mass, (self.source, local * self.ranks + self.rank)), shape)

    def children(self, beliefs: Beliefs) -> Children:
        found, signals = (self.over_worlds(beliefs) @ self._steps).tocoo(), self._steps.shape[1] // self.ranks
        slot, rank = np.divmod(found.row.astype(np.int64) * self._steps.shape[1] + found.col, self.ranks)
        mass = np.bincount(slot, found.data, len(beliefs.place) * signals)
        kept, number = np.flatnonzero(mass), np.cumsum(mass > 0) - 1
        weight = np.zeros((len(kept), self.ranks))
        weight[number[slot], rank] = found.data / mass[slot]
        parent, local = np.divmod(kept, signals)
        signal = self.first_signal[beliefs.place[parent] * self.combinations] + local
        return Children(parent, signal, mass[kept].astype(np.float64), Beliefs(self.target[signal], weight))


class _Part(NamedTuple):
    """Some worlds of one stage, numbered in the order in which they are found."""

    block: Block
    reward: Floats  # [world, combination] -inf where that is not possible
    gains: Ints  # [world] equal where the variables earn alike
    edges: Any  # [field, edge] world, combination, what is seen, and the next world
    weights: Floats  # [2, edge] probability and discount


def _parts(tree: Tree, model: BeliefTree, solver: NodeSolver, settings: Settings) -> Iterator[_Part]:
    """The worlds that some policy reaches, stage by stage."""
    truth, units = rebased(tree, model.truth), UnitsByLayout(tree, settings.clock, shift=False)
    block, seen, known = model.worlds(model.root()).block, Register(), Register()
    done, base, rounds = 0, 0, 0  # the worlds that have been expanded, and those before the ones `known`
    while block.size:
        stage, layout, fresh = block.stage, tree.layout(block.stage), []
        if stage < tree.stages or not rounds:
            base, known, seen = done + block.size, Register(), Register()
        if stage == tree.stages and tree.cycle and (rounds := rounds + 1) == 1:
            base = done + known.add(block.size, model.rows_of(block))[0].min()
        children = len(layout.combinations) * max(1, truth.fan(stage))
        for nodes in slices(block.size, block_size(truth, stage) // children):
            settings.clock.check()
            problems = truth.problems(own := block.take(nodes).detached())
            inner = solver.prepared(layout, units.of(stage, problems).restated(stage, problems))
            reward = inner.q
            if inner.program is not None:
                optima = inner.optima or solver.solve(inner.unsolved)  # type: ignore[arg-type]
                reward = np.where(
                    inner.possible, reward + optima.objective[inner.program].clip(max=1e300), -np.inf
                )
            edges, weights = np.zeros((4, 0), np.int64), np.zeros((2, 0))
            if (wanted := (reward > -np.inf) & ~problems.leaf[:, None]).any():
                ways = truth.branches(own, wanted)
                data, size = dict(ways.children.data), len(ways.parent)
                signs = seen.add(size, [data.pop(SEEN)])[0]
                below = Block(ways.children.stage, size, data)
                child, new = known.add(size, model.rows_of(below))
                fresh.append(below.take(new))
                edges = np.stack([done + nodes.start + ways.parent, ways.combination, signs, base + child])
                weights = np.stack([ways.probability, ways.discount])
            gains = np.broadcast_to(problems.r, (own.size, *problems.r.shape[1:])).reshape(own.size, -1)
            yield _Part(own, reward, hashes(own.size, [gains.T + 0.0]).view(np.int64), edges, weights)
        done += block.size
        if not (fresh := [each for each in fresh if each.size]):
            return
        block = joined(fresh)
        require_closing(tree, settings.limits, rounds, done, lambda last=block: kept_apart(last) or "")  # type: ignore[misc]


def tables_of(tree: Tree, settings: Settings) -> Tables:
    """For a model in which no variable carries over."""
    model = beliefs_of(tree)
    with closing(Programs(replace(settings, workers=1, scheduler=None), 0.0)) as programs:
        parts = list(_parts(tree, model, NodeSolver(programs), settings))
    places, stages, rows = [], list[int](), list[Floats]()
    for stage in dict.fromkeys(part.block.stage for part in parts):
        seen, hidden = model.rows_of(
            block := joined([own.block for own in parts if own.block.stage == stage])
        )
        first, place = distinct(block.size, [seen])
        places.append(place + len(stages))
        stages += [stage] * len(first)
        members = np.split(np.argsort(place, kind="stable"), np.cumsum(np.bincount(place))[:-1])
        rows += [np.vstack([seen[:, own], hidden[:, own]]) for own in members]
    order = np.argsort(place := np.concatenate(places), kind="stable")
    number, first_world = np.argsort(order), starts_of(np.bincount(place))
    rank, width = number - first_world[place], max(part.reward.shape[1] for part in parts)
    size = (rank.max() + 1) * (len(place) + len(stages) * width)
    settings.limits.require(
        "entries", size, "the hidden states take {} numbers", tree.span, advice=FEWER_WORLDS
    )
    earned = np.vstack(
        [
            np.pad(own.reward, [(0, 0), (0, width - own.reward.shape[1])], constant_values=-np.inf)
            for own in parts
        ]
    )
    allowed, gains = earned[order[first_world[:-1]]] > -np.inf, np.concatenate([own.gains for own in parts])
    if (
        (gains != gains[order[first_world[place]]]).any()
        or earned.max() >= 1e299
        or not allowed.any(axis=1).all()
    ):
        message = "a variable's reward is hidden or unbounded, or some nodes have no feasible decision"
        raise NotTabular([Diagnostic(message, tree.span)])
    reward = np.zeros((len(stages), width, rank.max() + 1))
    reward[place, :, rank] = np.where(allowed[place], earned, 0.0)
    source, combination, sign, child = np.hstack([own.edges for own in parts])
    probability, discount = np.hstack([own.weights for own in parts])
    pair = np.cumsum(allowed[place[order]]).reshape(-1, width)[number[source], combination] - 1
    by_pair, (owner, taken) = np.argsort(pair, kind="stable"), np.nonzero(allowed[place[order]])
    starts = starts_of(np.bincount(pair, minlength=len(owner)))
    futures = Futures.of_nodes(starts, probability[by_pair], discount[by_pair], number[child[by_pair]])
    if tree.cycle is not None:
        futures = damped(len(place), owner, futures, earned[order[owner], taken] == 0)
    mass, option = (
        (futures.probability * futures.discount)[np.argsort(by_pair)],
        place[source] * width + combination,
    )
    _, head, signal = np.unique(
        option * (sign.max(initial=0) + 1) + sign, return_index=True, return_inverse=True
    )
    edge, prior = np.lexsort((source, option)), np.zeros((1, reward.shape[2]))
    weight = model.worlds(model.root()).weight
    prior[0, : len(weight)] = weight
    first_signal, first_edge = (
        starts_of(np.bincount(own, minlength=allowed.size)) for own in (option[head], option)
    )
    of_edges = first_edge, number[source[edge]], signal[edge], rank[child[edge]], mass[edge]
    of_places = np.array(stages), first_world, rows, reward, allowed, first_signal, place[child[head]]
    return Tables(*of_places, *of_edges, futures, owner, Beliefs(np.zeros(1, np.int64), prior))
