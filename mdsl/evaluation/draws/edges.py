"""From parents and their choices to children: each law, in the order written, splits the edges so far.

There is first one edge per (node, combination). A discrete law splits an edge by the joint outcomes
of its entries, which are independent. The first continuous law on an edge splits it into `samples`,
and later ones share that split. Invariant: the edges of a pair are adjacent, and their
probabilities are positive and add up to 1.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mdsl.core import expressions as c
from mdsl.core.laws import Continuous, Discrete, LawCase
from mdsl.core.phase import Definition
from mdsl.errors import Diagnostic
from mdsl.evaluation.draws import sampling
from mdsl.evaluation.formulas.affine import spread
from mdsl.evaluation.formulas.axes import joined, padded, repeats
from mdsl.evaluation.formulas.evaluate import Env, iterate, numbers
from mdsl.evaluation.formulas.locate import Site
from mdsl.evaluation.formulas.operations import TINY, select
from mdsl.evaluation.formulas.store import Store, at_pairs, entries_of, scattered
from mdsl.ir.arrays import Bits, Bools, Floats, Ints, distinct, starts_of
from mdsl.ir.members import show
from mdsl.ir.nodes.tree import take_nodes
from mdsl.limits import DRAWS_ADVICE

TOTAL_TOLERANCE = 1e-6
_SPENT = 2.0**-30  # the probability of the picks so far, from which a random number has too few digits left


@dataclass
class PartialEdges:
    """Edges that leave some (node, combination) pairs of a store, sorted by pair."""

    source: Store
    parent: Ints  # [edge]
    combination: Ints  # [edge]
    probability: Floats  # [edge]
    outcome: Ints  # [edge] rank within the pair
    pair_site: Callable[[int, int], Site]
    sample: Ints = field(init=False)  # [edge] which sample it is, or -1 before any continuous draw
    drawn: dict[c.Slot, Floats] = field(default_factory=dict)
    _store: Store | None = None

    def __post_init__(self) -> None:
        self.sample = np.full(len(self.parent), -1)

    @property
    def store(self) -> Store:
        """The children as far as they are drawn."""
        if self._store is None:
            source, parent, combination = self.source, self.parent, self.combination
            self._store = Store(
                source.model,
                source.stage + 1,
                {},
                lambda slot: at_pairs(source.get(slot), parent, combination),
            )
        self._store.values.update(self.drawn)
        return self._store

    def split(self, counts: Floats, draw: Definition) -> tuple[Ints, Ints]:
        """Make `counts[e]` edges of edge e. Returns each new edge's old edge, and its rank under that."""
        limits, span = self.source.model.limits, draw.span
        most = np.bincount(self.parent, counts).max(initial=0)
        limits.require("outcomes", most, f"with `{draw.name}`, a node has {{}} children", span)
        size = max(counts.sum(), most * self.store.phase.derived_width)
        limits.require(
            "entries",
            size,
            f"with `{draw.name}`, the children made at once hold {{}} numbers",
            span,
            advice=DRAWS_ADVICE,
        )
        starts = starts_of(counts.astype(np.int64))
        old = np.arange(len(counts)).repeat(starts[1:] - starts[:-1])
        rank = np.arange(len(old)) - starts.take(old)
        if len(old) > len(counts):
            earlier = starts[:-1] - starts.take(np.arange(len(counts)) - self.outcome)  # edges of the pair
            self.outcome = rank + earlier.take(old) if earlier.any() else rank
            self.parent, self.combination = self.parent.take(old), self.combination.take(old)
            self.probability, self.sample = self.probability.take(old), self.sample.take(old)
            self.drawn = {slot: take_nodes(value, old) for slot, value in self.drawn.items()}
            self._store = None
        return old, rank

    def split_by(self, chance: Floats, draw: Definition) -> tuple[Ints, Ints]:
        """By the joint outcomes of a law's entries, from [outcome, entry, edge] their probabilities.

        Returns each new edge's old edge, and [entry, new edge] its outcomes.
        """
        possible = chance > 0
        counts = np.full((chance.shape[1], 1), len(chance)) if possible.all() else possible.sum(axis=0)
        old, rank = self.split(
            np.broadcast_to(counts.prod(axis=0, dtype=np.float64), self.parent.shape), draw
        )
        cause = f"`{draw.name}` has {{}} values in a block of nodes"
        self.source.model.limits.require(
            "entries", len(old) * len(counts), cause, draw.span, advice=DRAWS_ADVICE
        )
        return old, _picks(possible, counts, old, rank)

    def site(self, edge: int) -> Site:
        drawn = {slot: take_nodes(value, np.array([edge])) for slot, value in self.drawn.items()}
        return replace(self.pair_site(int(self.parent[edge]), int(self.combination[edge])), drawn=drawn)

    def keys(self, parents: Bits | None) -> Bits:
        """The key of each child's position; with no `parents`, that of its stage and sample."""
        return sampling.branch_key(self.pair_keys(parents), self.sample if parents is None else self.outcome)

    def pair_keys(self, parents: Bits | None) -> Bits:
        if parents is None:
            model, own = self.source.model, self.source.stage + 1
            return sampling.branch_key(
                sampling.root_key(model.seed), min(own, model.same_samples_from or own)
            )
        numbers = self.source.phase.layout.listing.numbers
        step = self.combination if numbers is None else numbers[self.combination]
        return sampling.branch_key(take_nodes(parents, self.parent), step)


@dataclass
class PathEdges(PartialEdges):
    """Each pair keeps one edge, as each law picks one outcome.

    One random number picks them all, by inversion: what a pick leaves of it serves the next. So the child is
    the one that this number would pick from the list of all. It is renewed before its digits run out.
    Where a law's number of outcomes depends on an earlier draw, `outcome` is a mark and not a rank.
    """

    chance: Bits = field(kw_only=True)  # [edge] keys

    def __post_init__(self) -> None:
        super().__post_init__()
        self._left, self._width = sampling.uniforms(self.chance, 1)[0], np.ones(len(self.parent))

    def _keep(self, rank: Ints, counts: Ints, before: Floats, probability: Floats) -> None:
        self.outcome, self._width = self.outcome * counts + rank, self._width * probability
        self._left = (self._left - before) / probability
        if (spent := self._width < _SPENT).any():
            self.chance = np.where(spent, sampling.branch_key(self.chance, 0), self.chance)
            self._left[spent], self._width[spent] = sampling.uniforms(self.chance[spent], 1)[0], 1.0

    def split(self, counts: Floats, draw: Definition) -> tuple[Ints, Ints]:
        rank = (np.ceil(self._left * counts) - 1).clip(0, counts - 1).astype(np.int64)
        self._keep(rank, counts.astype(np.int64), rank / counts, 1 / counts)
        return np.arange(len(rank)), rank

    def split_by(self, chance: Floats, draw: Definition) -> tuple[Ints, Ints]:
        every, picks = np.arange(len(self.parent)), np.zeros((chance.shape[1], len(self.parent)), np.int64)
        for pick, law in zip(picks, chance.swapaxes(0, 1), strict=True):
            sums, ranks = np.cumsum(law, axis=0), np.cumsum(law > 0, axis=0)
            pick[:] = ((law > 0) & ((sums >= self._left) | (ranks == ranks[-1]))).argmax(axis=0)
            own = pick, every % law.shape[1]
            self._keep(ranks[own] - 1, ranks[-1], sums[own] - law[own], law[own])
        return every, picks


@dataclass
class WideEdges(PathEdges):
    """For draws with many entries. Each has a random number of its own, so all are picked at once."""

    def split_by(self, chance: Floats, draw: Definition) -> tuple[Ints, Ints]:
        sums, luck = chance.cumsum(axis=0), sampling.named_key(self.chance, draw.name)
        picks = (sums < sampling.uniforms(luck, chance.shape[1]) * sums[-1]).sum(axis=0)
        return np.arange(len(self.parent)), picks


def draw_all(edges: PartialEdges, keys: Bits | None) -> None:
    """Draw each random of the next stage. `keys` [node] are the parents' positions, for fresh samples."""
    for draw in edges.source.model.phases[edges.source.stage].draws:
        if (given := edges.drawn.get((draw.name, edges.source.stage + 1))) is not None:
            if not draw.continuous and any(core.flags & c.HIDDEN for core in draw.cores):  # it is evidence
                value, chance = law_at(edges, draw)
                fits = np.isclose(value, entries_of(given, draw.index.domain)[:, 0], 1e-9, 0)
                edges.probability = edges.probability * (chance * fits).sum(axis=0).prod(axis=0)
            continue
        drawing = _Drawing(edges, draw)
        values = drawing.discrete() if draw.discrete else None
        if draw.continuous:
            values = drawing.continuous(values, keys)
        assert values is not None
        edges.drawn[draw.name, edges.source.stage + 1] = scattered(values[:, None, :], draw.index.domain)


@dataclass(frozen=True)
class _Drawing:
    """One random on some edges. Arrays are [entry, edge] unless they say otherwise."""

    edges: PartialEdges
    draw: Definition

    @property
    def env(self) -> Env:
        return self.edges.store.env.over(self.draw.index.loops)

    def refuse(self, bad: Bools, cores: Sequence[c.Core], problem: Diagnostic | None = None) -> None:
        if bad.any():
            draw, (edge, entry) = self.draw, np.unravel_index(bad.T.argmax(), bad.T.shape)
            problem = problem or Diagnostic(f"the law of `{draw.name}` is undefined or too large", draw.span)
            raise self.edges.site(int(edge)).fault(cores, problem, draw.index, int(entry))

    def evaluated(self, core: c.Core, needed: Bools | bool = True) -> Floats:
        value = entries_of(numbers(core, self.env), self.draw.index.domain)[:, 0]
        self.refuse(needed & np.isnan(value), [core])
        return value

    def guard(self, case: LawCase) -> Floats:
        if case.guard is None:
            return np.ones((len(self.draw.index.domain.entries), 1))
        return self.evaluated(case.guard)

    def chances(self, case: LawCase) -> tuple[Floats, Floats]:
        """Values and checked probabilities, [outcome, entry, edge]. A sampled case is one outcome."""
        holds, form = self.guard(case), case.form
        if isinstance(form, Continuous):
            return np.zeros((1, 1, 1)), holds[None]
        value, chance = outcomes(form, self.draw, self.env)
        chance = chance if case.guard is None else np.where(holds != 0, chance, 0.0)
        total = chance.sum(axis=0)
        if np.isnan(value).any() or np.isnan(total).any():
            undefined = np.isnan(chance) | (np.isnan(value) & (chance > 0))
            self.refuse(np.asarray(undefined.any(axis=0)), form.cores)
        if (total == 1).all():
            return value, chance
        wrong = (holds != 0) & ~(np.abs(total - 1) <= TOTAL_TOLERANCE)
        if wrong.any():
            found = float(np.broadcast_to(total, wrong.shape).T.flat[wrong.T.argmax()])
            hint = "write a rounded probability as a fraction, such as 1/3" if abs(found - 1) < 0.02 else None
            shown = show(float(f"{found:.9g}"))
            message = f"the probabilities of `{self.draw.name}` add up to {shown}, not 1"
            self.refuse(wrong, [], Diagnostic(message, form.values.span, hint))
        return value, np.asarray(chance / np.where(total > 0, total, 1.0))

    def discrete(self) -> Floats:
        edges, draw = self.edges, self.draw
        value, chance = law_at(edges, draw)
        chance = pooled(value, chance)
        chance = np.broadcast_to(
            chance, (*np.broadcast_shapes(value.shape, chance.shape)[:2], chance.shape[2])
        )

        old, picks = edges.split_by(chance, draw)
        edges.probability = (edges.probability * _picked(chance, picks, old).prod(axis=0)).clip(TINY)
        return _picked(value, picks, old)

    def continuous(self, values: Floats | None, keys: Bits | None) -> Floats:
        """`values`, those of the discrete cases, with samples where a continuous case holds."""
        edges, draw, model = self.edges, self.draw, self.edges.source.model
        cases = [case for case in draw.law if isinstance(case.form, Continuous)]
        fresh = edges.sample < 0
        if values is not None:
            fresh = fresh & np.asarray(sum(map(self.guard, cases))).any(axis=0)
        if fresh.any():
            old, rank = edges.split(np.where(fresh, float(model.samples), 1.0), draw)
            edges.sample = np.where(fresh[old], rank, edges.sample)
            edges.probability = np.where(fresh[old], edges.probability / model.samples, edges.probability)
            values = None if values is None else values[:, old]
        size = len(edges.parent) * len(draw.index.domain.entries)
        model.limits.require(
            "entries", size, f"`{draw.name}` has {{}} values under one node", draw.span, advice=DRAWS_ADVICE
        )
        luck = sampling.Luck(sampling.named_key(edges.keys(keys), draw.name), len(draw.index.domain.entries))
        if model.stratified:
            cubes = sampling.named_key(edges.pair_keys(keys), f"strata of {draw.name}")
            luck = replace(luck, strata=sampling.Strata(cubes, edges.sample, model.samples))
        for case, form in zip(cases, draw.continuous, strict=True):
            holds = self.guard(case) != 0
            own = luck if form.entry is None else replace(luck, entry=self.evaluated(form.entry).astype(int))
            found = self.sample(form, case.guard, own, holds)
            values = found if values is None else np.where(holds, found, values)
        assert values is not None
        return values

    def sample(self, form: Continuous, guard: c.Core | None, luck: sampling.Luck, holds: Bools) -> Floats:
        if form.listed:
            value, chance = self.chances(LawCase(guard, form.listed))
            sums, share = chance.cumsum(axis=0), luck.quantiles()
            picks = sum((below < share * sums[-1] for below in sums[:-1]), np.zeros(share.shape, np.int64))
            return _picked(
                np.broadcast_to(value, (len(sums), *value.shape[1:])), picks, np.arange(len(share.T))
            )
        if form.kind == "mvnormal":
            mean = self.evaluated(form.cores[0], holds)
            return sampling.rescaled(self.correlated(form, luck.normals(), holds), mean)
        values = sampling.SAMPLERS[form.kind](luck, *(self.evaluated(core, holds) for core in form.cores))
        if form.may_overflow:
            self.refuse(holds & np.isinf(values), [])
        return values

    def correlated(self, form: Continuous, noise: Floats, holds: Bools) -> Floats:
        covariance, domain = form.cores[1], self.draw.index.domain
        env, size = self.edges.store.env.over(self.draw.index.loops + form.columns), math.prod(domain.shape)
        matrix = spread(numbers(covariance, env), domain.shape * 2)
        matrix = matrix.reshape(size, size, matrix.shape[-1])[np.ix_(domain.entries, domain.entries)]
        first, group = distinct(noise.shape[1], [matrix])
        factors = sampling.square_roots(np.moveaxis(take_nodes(matrix, first), -1, 0))
        message = f"the covariance of `{self.draw.name}` is not symmetric and positive semi-definite"
        problem = Diagnostic(message, covariance.span)
        row = c.reduce(form.span, "sum", covariance, [loop.clause for loop in form.columns])
        self.refuse(holds & np.isnan(matrix).any(axis=1), [row], problem)
        broken = np.asarray((holds & np.isnan(factors.sum(axis=(1, 2)))[group]).any(axis=0))
        if broken.any():
            raise self.edges.site(int(broken.argmax())).fault([], problem)
        values = np.zeros_like(noise)
        for k, column in enumerate(factors.T):  # column by column, so that no sum depends on the block
            values[k:] += take_nodes(column[k:], group) * noise[k]
        return values


def law_at(edges: PartialEdges, draw: Definition) -> tuple[Floats, Floats]:
    """The values of all its cases, and their checked probabilities: [outcome, entry, edge]."""
    values, chances = zip(*map(_Drawing(edges, draw).chances, draw.law), strict=True)
    return (values[0], chances[0]) if len(values) == 1 else (joined(values), joined(chances))


def _picks(possible: Bools, counts: Ints, old: Ints, rank: Ints) -> Ints:
    """[entry, new edge] each entry's outcome: its digit of the edge's rank, in a mixed radix."""
    if len(counts) == 1:
        picks = rank[None, :]
    else:
        radix = take_nodes(counts, old).astype(np.int32)  # whose division is far quicker
        picks, left = np.empty((len(counts), len(rank)), np.int64), rank.astype(np.int32)
        for entry in reversed(range(len(counts))):
            left, picks[entry] = np.divmod(left, radix[entry])
    return picks if possible.all() else _picked(np.argsort(~possible, axis=0, kind="stable"), picks, old)


def _picked(table: NDArray[Any], picks: Ints, old: Ints) -> NDArray[Any]:
    """[entry, new edge] from a table [outcome, entry or 1, old edge or 1]."""
    _, entries, width = table.shape
    places = picks * (entries * width) if entries * width > 1 else picks
    if width > 1:
        places += old
    if entries > 1:
        places += np.arange(entries)[:, None] * width
    return table.take(places, mode="clip")


def outcomes(form: Discrete, draw: Definition, env: Env) -> tuple[Floats, Floats]:
    """Values and their probabilities, both [outcome, entry, edge]."""
    steps, domain = iterate(form.values, env), draw.index.domain
    chances = numbers(form.probability, steps.env)
    if steps.mask is not None:
        chances = select(steps.mask, chances, np.zeros(1))
    found = []
    for array in (numbers(form.value, steps.env), chances):
        array = steps.flat(array)
        found.append(entries_of(np.moveaxis(array[..., 0, :], 0, -2), domain).swapaxes(0, 1))
    return found[0], found[1]


def pooled(value: Floats, chance: Floats) -> Floats:
    """The probabilities, with those of equal values added to the first."""
    order, again = repeats(value)
    if not again.any():
        return chance
    head = np.maximum.accumulate(np.where(again, 0, padded(np.arange(len(value)), 3).T), axis=0)
    first = np.empty_like(order)
    np.put_along_axis(first, order, np.take_along_axis(order, head, axis=0), axis=0)
    first, chance = np.broadcast_arrays(first, chance)
    cells = chance[0].size
    places = first * cells + np.arange(cells).reshape(chance.shape[1:])
    return np.bincount(places.ravel(), chance.ravel(), chance.size).astype(np.float64).reshape(chance.shape)
