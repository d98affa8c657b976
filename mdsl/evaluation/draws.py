"""From parents and their choices to children: each law, in the order written, splits the edges so far.

There is first one edge per (node, combination). A discrete law splits an edge by the joint outcomes
of its entries, which are independent. The first continuous law on an edge splits it into `samples`,
and later ones share that split. Invariant: the edges of a pair are adjacent, and their
probabilities are positive and add up to 1.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from mdsl.core import expressions as c
from mdsl.core.laws import Continuous, Discrete, LawCase
from mdsl.core.phase import Definition
from mdsl.errors import Diagnostic, ModelError, Span
from mdsl.evaluation import sampling
from mdsl.evaluation.axes import joined, padded, repeats
from mdsl.evaluation.evaluate import Env, iterate, numbers
from mdsl.evaluation.locate import Site
from mdsl.evaluation.operations import TINY, select
from mdsl.evaluation.store import Store, at_pairs, entries_of, scattered
from mdsl.ir.arrays import Bits, Bools, Floats, Ints, distinct, starts_of
from mdsl.ir.members import show
from mdsl.ir.tree import take_nodes

TOTAL_TOLERANCE = 1e-6


@dataclass
class PartialEdges:
    """PartialEdges that leave some (node, combination) pairs of a store, sorted by pair."""

    source: Store
    parent: Ints  # [edge]
    combination: Ints  # [edge]
    probability: Floats  # [edge]
    outcome: Ints  # [edge] rank within the pair
    site: Callable[[int, int], Site]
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
            "entries", size, f"with `{draw.name}`, the children made at once hold {{}} numbers", span
        )
        starts = starts_of(counts.astype(np.int64))
        old = np.repeat(np.arange(len(counts)), np.diff(starts))
        every = np.arange(len(old))
        if len(old) > len(counts):
            self.outcome = every - starts[np.arange(len(counts)) - self.outcome][old]
            self.parent, self.combination = self.parent[old], self.combination[old]
            self.probability, self.sample = self.probability[old], self.sample[old]
            self.drawn = {slot: take_nodes(value, old) for slot, value in self.drawn.items()}
            self._store = None
        return old, every - starts[old]

    def fault(
        self,
        edge: int,
        cores: list[c.Core],
        otherwise: Diagnostic,
        draw: Definition | None = None,
        entry: int = 0,
    ) -> ModelError:
        drawn = {slot: take_nodes(value, np.array([edge])) for slot, value in self.drawn.items()}
        site = replace(self.site(int(self.parent[edge]), int(self.combination[edge])), drawn=drawn)
        return site.fault(cores, otherwise, draw.index if draw else None, entry)


def draw_all(edges: PartialEdges, keys: Bits | None) -> None:
    """Draw each random of the next stage. `keys` [node] are the parents' positions, for fresh samples."""
    for draw in edges.source.model.phases[edges.source.stage].draws:
        values = _draw_discrete(edges, draw) if draw.discrete else None
        slot, domain = (draw.name, edges.source.stage + 1), draw.index.domain
        if draw.continuous:
            values = _draw_continuous(edges, draw, values, keys)
        assert values is not None
        edges.drawn[slot] = scattered(values[:, None, :], domain)


def _by_entry(core: c.Core, draw: Definition, env: Env) -> Floats:
    """[entry, edge]"""
    return entries_of(numbers(core, env), draw.index.domain)[:, 0]


def _require(
    edges: PartialEdges, draw: Definition, bad: Bools, cores: list[c.Core], problem: Diagnostic
) -> None:
    """`bad` is [entry, edge]."""
    if bad.any():
        edge, entry = np.unravel_index(bad.T.argmax(), bad.T.shape)
        raise edges.fault(int(edge), cores, problem, draw, int(entry))


def _undefined(draw: Definition) -> Diagnostic:
    return Diagnostic(f"the law of `{draw.name}` is undefined or too large", draw.span)


def _guard(edges: PartialEdges, draw: Definition, case: LawCase, env: Env) -> Floats:
    if case.guard is None:
        return np.ones((len(draw.index.domain.entries), 1))
    holds = _by_entry(case.guard, draw, env)
    _require(edges, draw, np.isnan(holds), [case.guard], _undefined(draw))
    return holds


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


def _draw_discrete(edges: PartialEdges, draw: Definition) -> Floats:
    """Split by the discrete cases of a law; a continuous one is one outcome. Returns [entry, edge]."""
    env, values, chances = edges.store.env.over(draw.index.loops), [], []
    for case in draw.law:
        holds = _guard(edges, draw, case, env)
        value, chance = np.zeros((1, 1, 1)), holds[None]
        if isinstance(case.form, Discrete):
            value, chance = outcomes(case.form, draw, env)
            chance = chance if case.guard is None else np.where(holds != 0, chance, 0.0)
            bad = np.asarray((np.isnan(chance) | (np.isnan(value) & (chance > 0))).any(axis=0))
            _require(edges, draw, bad, list(case.form.cores), _undefined(draw))
            chance = _normalised(edges, draw, chance, holds != 0, case.form.values.span)
        values.append(value)
        chances.append(chance)
    value, chance = (parts[0] if len(parts) == 1 else joined(parts) for parts in (values, chances))
    value, chance = np.broadcast_arrays(value, pooled(value, chance))

    possible = chance > 0
    counts = possible.sum(axis=0)  # [entry, edge]
    old, rank = edges.split(np.broadcast_to(counts.prod(axis=0, dtype=np.float64), edges.parent.shape), draw)
    cause = f"`{draw.name}` has {{}} values in a block of nodes"
    edges.source.model.limits.require("entries", len(old) * len(counts), cause, draw.span)
    column = old if counts.shape[1] > 1 else np.zeros(1, np.int64)
    entry = np.arange(len(counts))[:, None]
    picks = rank[None, :]
    if len(counts) != 1:  # the rank, in a mixed radix with a digit per entry
        strides = np.cumprod(counts[::-1], axis=0)[::-1] // counts
        picks = rank // strides[:, column] % counts[:, column]
    if not possible.all():
        picks = np.argsort(~possible, axis=0, kind="stable")[picks, entry, column]
    edges.probability = (edges.probability * chance[picks, entry, column].prod(axis=0)).clip(TINY)
    return np.asarray(value[picks, entry, column])


def _normalised(edges: PartialEdges, draw: Definition, chance: Floats, applies: Bools, span: Span) -> Floats:
    total = chance.sum(axis=0)
    wrong = applies & ~(np.abs(total - 1) <= TOTAL_TOLERANCE)
    if wrong.any():
        found = float(np.broadcast_to(total, wrong.shape).T.flat[wrong.T.argmax()])
        hint = "write a rounded probability as a fraction, such as 1/3" if abs(found - 1) < 0.02 else None
        message = f"the probabilities of `{draw.name}` add up to {show(float(f'{found:.9g}'))}, not 1"
        _require(edges, draw, wrong, [], Diagnostic(message, span, hint))
    return np.asarray(chance / np.where(total > 0, total, 1.0))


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


def _draw_continuous(
    edges: PartialEdges, draw: Definition, discrete: Floats | None, keys: Bits | None
) -> Floats:
    cases = [case for case in draw.law if isinstance(case.form, Continuous)]
    model, fresh = edges.source.model, edges.sample < 0
    if discrete is not None:
        env = edges.store.env.over(draw.index.loops)
        fresh = fresh & np.asarray(sum(_guard(edges, draw, case, env) for case in cases)).any(axis=0)
    if fresh.any():
        old, rank = edges.split(np.where(fresh, float(model.samples), 1.0), draw)
        edges.sample = np.where(fresh[old], rank, edges.sample)
        edges.probability = np.where(fresh[old], edges.probability / model.samples, edges.probability)
        discrete = None if discrete is None else discrete[:, old]
    size = len(edges.parent) * len(draw.index.domain.entries)
    model.limits.require("entries", size, f"`{draw.name}` has {{}} values under one node", draw.span)
    if keys is None:
        stage_key = sampling.branch_key(sampling.root_key(model.seed), edges.store.stage)
        streams = sampling.branch_key(stage_key, edges.sample)
    else:
        streams = child_keys(edges, keys)
    streams = sampling.named_key(streams, draw.name)

    env, values = edges.store.env.over(draw.index.loops), discrete
    for case in cases:
        assert isinstance(case.form, Continuous)
        holds = _guard(edges, draw, case, env) != 0
        found = _sample(edges, draw, case.form, streams, holds)
        values = found if values is None else np.where(holds, found, values)
    assert values is not None
    return values


def child_keys(edges: PartialEdges, keys: Bits) -> Bits:
    return sampling.branch_key(
        sampling.branch_key(take_nodes(keys, edges.parent), edges.combination), edges.outcome
    )


def _sample(edges: PartialEdges, draw: Definition, form: Continuous, streams: Bits, holds: Bools) -> Floats:
    env, count = edges.store.env.over(draw.index.loops), len(draw.index.domain.entries)

    def parameter(core: c.Core) -> Floats:
        value = _by_entry(core, draw, env)
        _require(edges, draw, holds & np.isnan(value), [core], _undefined(draw))
        return value

    if form.kind == "mvnormal":
        mean = parameter(form.cores[0])
        return sampling.shifted(_correlated(edges, draw, form, sampling.normals(streams, count), holds), mean)
    values = sampling.SAMPLERS[form.kind](streams, count, *map(parameter, form.cores))
    if form.may_overflow:
        _require(edges, draw, holds & np.isinf(values), [], _undefined(draw))
    return values


def _correlated(
    edges: PartialEdges, draw: Definition, form: Continuous, noise: Floats, holds: Bools
) -> Floats:
    domain, loops = draw.index.domain, draw.index.loops + form.columns
    matrix = padded(numbers(form.cores[1], edges.store.env.over(loops)), len(loops) + 2)
    size = int(np.prod(domain.shape))
    matrix = np.broadcast_to(matrix, domain.shape * 2 + matrix.shape[-2:]).reshape(
        size, size, matrix.shape[-1]
    )
    matrix = matrix[np.ix_(domain.entries, domain.entries)]
    first, group = distinct(noise.shape[1], [matrix])
    factors = sampling.square_roots(np.moveaxis(take_nodes(matrix, first), -1, 0))
    problem = Diagnostic(
        f"the covariance of `{draw.name}` is not symmetric and positive semi-definite", form.cores[1].span
    )
    row = c.reduce(form.span, "sum", form.cores[1], [loop.clause for loop in form.columns])
    _require(edges, draw, holds & np.isnan(matrix).any(axis=1), [row], problem)
    broken = np.asarray((holds & np.isnan(factors.sum(axis=(1, 2)))[group]).any(axis=0))
    if broken.any():
        raise edges.fault(int(broken.argmax()), [], problem)
    values = np.zeros_like(noise)
    for k, column in enumerate(factors.T):  # column by column, so that no sum depends on the block
        values[k:] += take_nodes(column[k:], group) * noise[k]
    return values
