"""A model with hidden draws as an ordinary tree, whose nodes are beliefs (Åström, 1965).

A node holds the worlds that fit all that was seen and chosen on its path, with their probabilities w. Its
reward is the mean of theirs; its constraints are the strictest of theirs. A child
is a value y of the draws that are seen, and holds the children c of those worlds, by Bayes' rule:

    P(y) = sum over worlds of w * P(c, y | world),    w'(c) = sum over worlds of w * P(c, y | world) / P(y)

Nodes are told apart by a hash of their worlds, with w rounded to 40 bits, and to 0 where it is too small to
matter beside any number of the model. The weights themselves are not rounded:
 that error would grow with each observation, and keep equal beliefs apart.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from mdsl.core import expressions as c
from mdsl.core.phase import Definition
from mdsl.errors import Diagnostic, ModelError, Refused, Unforeseen
from mdsl.evaluation.formulas.operations import TINY
from mdsl.evaluation.formulas.store import GIVEN, IDS
from mdsl.evaluation.hidden.posteriors import Posterior, support
from mdsl.evaluation.hidden.worlds import SEEN, TRUTH, WorldTree
from mdsl.evaluation.nodes.model_tree import KEY, Given, ModelTree
from mdsl.ir.arrays import Bits, Bools, Floats, Ints, distinct, hashes, matches, mix, rows_of, without_residue
from mdsl.ir.nodes.paths import route_of
from mdsl.ir.nodes.problems import Layout, Names, Problems, RowConstants
from mdsl.ir.nodes.tree import CHOSEN, SHOWN, Block, Branches, Held, Loose, Origin, Tree, take_nodes
from mdsl.ir.nodes.views import unviewed

_WEIGHTS = Loose("weights")  # in a block: [world, node], with zeros after a node's last world
_BITS = 40  # beliefs that agree in so many merge
_MOST_GUESSED = 256  # worlds of a node; it only steers the size of blocks
FEWER_WORLDS = "hide fewer values, or let fewer of them last from stage to stage"
_STRICTEST: dict[str, np.ufunc] = {
    **dict.fromkeys(("allowed", "holds"), np.logical_and),
    **dict.fromkeys(("lower", "row_lower"), np.maximum),
    **dict.fromkeys(("upper", "row_upper"), np.minimum),
}
_Result = TypeVar("_Result")


@dataclass(frozen=True)
class Worlds:
    """Those of some nodes, sorted by node, and within one by their hidden values."""

    block: Block  # of the `WorldTree`
    node: Ints  # [world]
    weight: Floats  # [world] given its node

    @cached_property
    def first(self) -> Ints:
        """[node] its first world."""
        return np.flatnonzero(np.diff(self.node, prepend=-1))

    @cached_property
    def rank(self) -> Ints:
        """[world] its place within its node."""
        return np.asarray(np.arange(len(self.node)) - self.first[self.node])

    def mean(self, array: Floats) -> Floats:
        """From [world or 1, ...] to [node or 1, ...]. It is exact where the worlds agree."""
        if len(array) == 1:
            return array
        head, weight = array[self.first], self.weight.reshape(-1, *[1] * (array.ndim - 1))
        mean = head + np.add.reduceat(weight * (array - head[self.node]), self.first)
        return without_residue(mean, np.abs(head))


@dataclass(frozen=True)
class Update:
    """From the worlds of some nodes to those of their children, one child for each edge that is seen."""

    ways: Branches  # from world to world
    edge: Ints  # [way] the one that is seen
    chance: Floats  # [way] given that edge
    world: Ints  # [way] in `children`
    children: Worlds
    parent: Ints  # [edge]
    head: Ints  # [edge] its first way
    probability: Floats  # [edge]


@dataclass(frozen=True)
class BeliefTree(ModelTree):
    IS_WHOLE = True

    @cached_property
    def truth(self) -> WorldTree:
        return self.recast(WorldTree)

    def layout(self, stage: int) -> Layout:
        return self.views[stage - 1][0]

    @cached_property
    def views(self) -> list[tuple[Layout, Bools, Posterior]]:
        """Per stage: its layout, which of a world's `SHOWN` are seen, and the figures for the others."""
        known: dict[Hashable, tuple[Layout, Bools, Posterior]] = {}
        found = []
        for phase, slots in zip(self.phases, self.truth.hidden_slots, strict=True):
            hidden = tuple(map(self.definition, slots))
            if (key := (phase, *((each.name, each.span) for each in hidden))) not in known:
                own, posterior = phase.layout, Posterior.of(self, hidden)
                names = {each.name for each in hidden}
                draws, lets = (
                    tuple(g for g in axis.groups if g.name not in names) for axis in (own.draws, own.derived)
                )
                groups = own.draws.groups + own.derived.groups
                seen = np.repeat([group.name not in names for group in groups], list(map(len, groups)))
                layout = replace(own, draws=Names(draws), derived=Names(lets + posterior.groups))
                known[key] = layout, seen.astype(np.bool_), posterior
            found.append(known[key])
        return found

    def width(self, stage: int) -> int:
        return super().width(stage) * (self._guess(self.kept[stage - 1]) if stage > 1 else self._first_worlds)

    @cached_property
    def most_worlds(self) -> int:
        """Of a node after the root, roughly."""
        return max(map(self._guess, self.kept[1:] or self.kept))

    def _guess(self, slots: Sequence[c.Slot]) -> int:
        """How many values the hidden ones among these have together."""
        hidden = (each for each in map(self.definition, slots) if each.flags & c.HIDDEN)
        return min(math.prod(map(self._count, hidden)), _MOST_GUESSED)

    def _count(self, hidden: Definition) -> int:
        if hidden not in self._counts:
            values = support(self, hidden)
            count = c.GUESSED_SIZE if values is None else max(1, len(values))
            self._counts[hidden] = count ** min(len(hidden.index.domain.entries), 8)
        return self._counts[hidden]

    @cached_property
    def _counts(self) -> dict[Definition, int]:
        return {}

    def _outcomes(self, draw: Definition) -> tuple[int, bool]:
        if draw.flags & c.HIDDEN:
            return 1, False
        count, exact = super()._outcomes(draw)
        return count * (c.GUESSED_SIZE if any(f.values.flags & c.HIDDEN for f in draw.discrete) else 1), exact

    def require_listable(self) -> None:
        super().require_listable()
        for draw in self.phases[0].draws[-1:]:
            self.limits.require("outcomes", self._first_worlds, "the root has {} hidden states", draw.span)

    @property
    def _first_worlds(self) -> int:
        return self.truth._fans[self.phases[0]][0]

    def root(self, detail: bool = False) -> Block:
        """The tree of some items has a node for each."""
        prior = self.prior(detail)
        return Block(1, len(prior.head), self._packed(prior, 1, detail))

    def prior(self, detail: bool = False) -> Update:
        """As an update of nothing."""
        block, probability = self.truth.roots(detail)
        zero, every = np.zeros(block.size, np.int64), np.arange(block.size)
        ways = Branches(zero, zero, every, probability, np.ones(block.size), every, block)
        return self._conditioned(ways, zero, probability, 1)

    def worlds(self, block: Block) -> Worlds:
        weights = block.data[_WEIGHTS]
        node, rank = np.nonzero(np.broadcast_to(weights, (len(weights), block.size)).T)
        data = {}
        for key, array in block.data.items():
            if isinstance(key, Loose):
                data[key.name] = np.moveaxis(array[rank, ..., node % array.shape[-1]], 0, -1)
            elif key in (KEY, CHOSEN) or (isinstance(key, Held) and key.rank >= 0):
                data[key] = take_nodes(array, node)
        weight, only = data.pop(_WEIGHTS.name), None if block.only is None else block.only[node]
        return Worlds(Block(block.stage, len(node), data, None, only), node, weight)

    def _problems(self, block: Block) -> Problems:
        worlds, found = self._located(block, lambda worlds, _: (worlds, self.truth.problems(worlds.block)))

        def first(array: NDArray[Any]) -> NDArray[Any]:
            return rows_of(array, worlds.first)

        gains = found.r_earlier
        same = ("allowed", "holds", "leaf", "lower", "upper", "row_lower", "row_upper")
        own: dict[str, Any] = {name: first(getattr(found, name)) for name in same}
        phase = self.phases[block.stage - 1]
        if (row := phase.hidden_product) and self.IS_WHOLE:
            message = f"`{row.name}` multiplies a variable by a hidden value"
            raise Refused([Diagnostic(f"{message}, which only a solve by `scenarios` can take", row.span)])
        for name, strictest in _STRICTEST.items() if phase.hidden_rule else ():
            if len(array := getattr(found, name)) > 1 and not (row and name.startswith("row")):
                own[name] = strictest.reduceat(array, worlds.first)
        return Problems(
            **own,
            q=worlds.mean(found.q),
            r=worlds.mean(found.r),
            r_earlier=replace(gains, values=worlds.mean(gains.values)),
            A=replace(found.A, values=first(found.A.values)),
            C=replace(found.C, values=first(found.C.values)),
            risk=found.risk.mapped(first),
        )

    def branches(self, block: Block, wanted: Bools, detail: bool = False) -> Branches:
        step = self._located(block, lambda worlds, nodes: self.update(worlds, wanted[nodes], detail))
        return self.seen_branches(block, step, wanted.shape[1], detail)

    def path_branches(
        self, block: Block, combination: Ints, chance: Bits, detail: bool, given: Given | None = None
    ) -> Branches:
        """All that is seen must be `given`. Raises `Unforeseen` if no world of a node can lead to that."""
        assert given is not None
        worlds = self.worlds(block)
        seen = {slot: take_nodes(own, worlds.node) for slot, own in given.items()}
        ways = self.truth.given_branches(worlds.block, combination[worlds.node], seen, detail)
        ways = ways.take(np.flatnonzero(ways.probability))
        if not np.bincount(node := worlds.node[ways.parent], minlength=block.size).all():
            raise Unforeseen
        mass = (worlds.weight[ways.parent] * ways.probability).clip(TINY)
        step = self._conditioned(ways, node, mass, block.stage + 1)
        return self.seen_branches(block, step, int(combination.max()) + 1, detail)

    def seen_branches(self, block: Block, step: Update, combinations: int, detail: bool) -> Branches:
        parent, size, combination = step.parent, len(step.parent), step.ways.combination[step.head]
        pair = parent * combinations + combination
        outcome, every = np.arange(size) - np.searchsorted(pair, pair), np.arange(size)
        data = self._packed(step, block.stage + 1, detail) if size else {}
        children = Block(step.ways.children.stage, size, data, Origin(block, parent, combination, outcome))
        return Branches(
            parent, combination, outcome, step.probability, step.ways.discount[step.head], every, children
        )

    def update(self, worlds: Worlds, wanted: Bools, detail: bool = False) -> Update:
        """`wanted` is [node, combination]."""
        ways = self.truth.branches(worlds.block, wanted[worlds.node], detail)
        mass = (worlds.weight[ways.parent] * ways.probability).clip(TINY)
        return self._conditioned(ways, worlds.node[ways.parent], mass, worlds.block.stage + 1)

    def _conditioned(self, ways: Branches, node: Ints, mass: Floats, stage: int) -> Update:
        """`mass` [way] is given its parent `node`. Edges come in the order in which the worlds have them."""
        block, count = ways.children, len(node)
        seen = [block.data[key] for key in (SEEN, KEY) if key in block.data]
        head, edge = distinct(count, [node, ways.combination, *seen])
        order = np.lexsort((ways.combination[head], node[head]))
        head, edge = head[order], np.argsort(order)[edge]
        probability = np.bincount(edge, mass).astype(np.float64)
        chance, hidden = mass / probability[edge], _rows(count, self._hidden_data(block, stage).values())
        first, world = distinct(count, [edge, hidden])
        order = np.lexsort((*hidden[::-1, first], edge[first]))
        first, world = first[order], np.argsort(order)[world]
        children = Worlds(block.take(first), edge[first], np.bincount(world, chance).astype(np.float64))
        return Update(ways, edge, chance, world, children, node[head], head, probability)

    def _hidden_data(self, block: Block, stage: int) -> dict[Hashable, NDArray[Any]]:
        kept = self.kept[stage - 1]
        return {
            key: array
            for key, array in block.data.items()
            if isinstance(key, Held)
            and key.part not in (IDS, GIVEN)
            and self.definition(kept[key.rank]).flags & c.HIDDEN
        }

    def rows_of(self, worlds: Block) -> tuple[Floats, Floats]:
        """[number, world] what they hold that is seen, and what is hidden."""
        hidden = self._hidden_data(worlds, worlds.stage)
        held = sorted(key for key in worlds.data if isinstance(key, Held) and key.part != GIVEN)
        seen, others = ([worlds.data[key] for key in held if (key in hidden) == own] for own in (False, True))
        return _rows(worlds.size, seen) + 0.0, _rows(worlds.size, others) + 0.0

    def _packed(self, step: Update, stage: int, detail: bool) -> dict[Hashable, NDArray[Any]]:
        """The data of the children, which are at this stage."""
        worlds, size = step.children, len(step.head)
        hidden, most = self._hidden_data(worlds.block, stage), int(worlds.rank.max()) + 1
        numbers = most * size * (1 + sum(array[..., :1].size for array in hidden.values()))
        cause = f"the beliefs of stage {stage} that are made at once hold {{}} numbers"
        self.limits.require("entries", numbers, cause, self.span, advice=FEWER_WORLDS)
        data: dict[Hashable, NDArray[Any]] = {
            key: take_nodes(array, worlds.first)
            for key, array in worlds.block.data.items()
            if key not in hidden and key not in (SEEN, TRUTH, SHOWN)
        }
        for key, array in {**hidden, _WEIGHTS.name: worlds.weight}.items():
            table = data[Loose(key)] = np.zeros((most, *array.shape[:-1], size))
            table[worlds.rank, ..., worlds.node] = np.moveaxis(array, -1, 0)
        if named := next((key for key in hidden if isinstance(key, Held)), None):
            identity = Held(f"the posterior of {named.name}", named.line, -1)
            data[identity] = _hashed(self._coarse(worlds.weight), worlds.rank, list(hidden.values()))
        if detail:
            (_, seen, posterior), ways = self.views[stage - 1], step.ways.children
            order = np.argsort(step.edge, kind="stable")
            truth = take_nodes(ways.data[TRUTH], order)
            figures = posterior.figures(truth, step.chance[order], step.edge[order], size)
            data[SHOWN] = _rows(size, [take_nodes(ways.data[SHOWN][seen], step.head), figures])
        return data

    def handed_on(self, block: Block, node: Ints, combination: Ints) -> list[NDArray[Any]] | None:
        worlds = self.worlds(block)
        world, pair = matches(worlds.node, node)
        handed = self.truth.handed_on(worlds.block, world, combination[pair])
        weight = self._coarse(worlds.weight[world])
        return None if handed is None else [_hashed(weight, worlds.rank[world], handed)]

    def _coarse(self, weight: Floats) -> Floats:
        step = np.maximum(np.ldexp(1.0, np.frexp(weight)[1] - _BITS), self._negligible)
        return np.asarray(np.round(weight / step) * step)

    @cached_property
    def _negligible(self) -> float:
        """A power of two. At this weight, the model's largest number is rounding error beside its least."""
        sizes = np.abs(
            np.concatenate([[1.0], *(each.ravel() for p in set(self.phases) for each in p.numbers())])
        )
        powers = np.frexp(sizes[np.isfinite(sizes) & (sizes > 0)])[1]
        return math.ldexp(1.0, max(int(powers.min() - powers.max()) - _BITS, -1000))

    def row_constants(self, block: Block) -> RowConstants:
        return self.truth.row_constants(self.worlds(block).block.take(np.zeros(1, np.int64)))

    def _located(self, block: Block, work: Callable[[Worlds, slice], _Result]) -> _Result:
        """`work` on the worlds of a block. A fault is met again in worlds that know their paths."""
        try:
            return work(self.worlds(block), slice(None))
        except ModelError as error:
            if type(error) is not ModelError or len(route_of(block, 0)) != block.stage - 1:
                raise
            node = self._first_faulty(block, work)
            work(self._along(block, node), slice(node, node + 1))
            raise

    def _first_faulty(self, block: Block, work: Callable[[Worlds, slice], object]) -> int:
        low, high = 0, block.size
        while high - low > 1:
            half = slice(low, (low + high) // 2)
            try:
                work(self.worlds(block.take(half)), half)
                low = half.stop
            except ModelError:
                high = half.stop
        return low

    def _along(self, block: Block, node: int) -> Worlds:
        """The worlds of one node, each with one way from a root."""
        step = self.prior()
        worlds = Worlds(step.ways.children, step.edge, step.chance)
        for combination, outcome in route_of(block, node):
            wanted = np.arange(len(self.layout(worlds.block.stage).combinations))[None] == combination
            children = self.update(worlds, wanted).children
            own = np.flatnonzero(children.node == outcome)
            worlds = Worlds(children.block.take(own), np.zeros(len(own), np.int64), children.weight[own])
        only = None if block.only is None else np.full(len(worlds.node), block.only[node])
        return replace(worlds, block=replace(worlds.block, only=only))


def beliefs_of(tree: Tree) -> BeliefTree:
    """For a view of one."""
    model = unviewed(tree)
    assert isinstance(model, BeliefTree)
    return model


def _rows(size: int, arrays: Iterable[NDArray[Any]]) -> NDArray[Any]:
    """[number, item] from arrays [..., item or 1]."""
    rows = (np.broadcast_to(a, (*a.shape[:-1], size)).reshape(a[..., :1].size, size) for a in arrays)
    return np.concatenate([np.zeros((0, size)), *rows])


def _hashed(weight: Floats, rank: Ints, values: Sequence[NDArray[Any]]) -> Bits:
    """[2, belief] 128 bits, from worlds that are sorted by belief."""
    rows = _rows(len(rank), [weight, rank, *values])
    halves = [mix(hashes(len(rank), [own])) for own in (rows, np.vstack([rows[:1] + 1, rows[::-1]]))]
    return np.add.reduceat(np.stack(halves), np.flatnonzero(rank == 0), axis=1)
