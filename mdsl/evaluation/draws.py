"""From parents and their choices to children: each law splits the edges made so far."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from mdsl.compiler.laws import Case, Listed, Sampled
from mdsl.core import expressions as c
from mdsl.core.phase import Definition
from mdsl.errors import Diagnostic, ModelError, Span
from mdsl.evaluation import sampling
from mdsl.evaluation.axes import padded, repeats
from mdsl.evaluation.evaluate import Env, iterate, joined, numbers
from mdsl.evaluation.locate import Site
from mdsl.evaluation.operations import TINY, select
from mdsl.evaluation.program import Frame, at_pairs, entries_of, scattered
from mdsl.ir.arrays import Bits, Bools, Floats, Ints, distinct, starts_of
from mdsl.ir.members import show
from mdsl.ir.tree import take_nodes

TOTAL_TOLERANCE = 1e-6


@dataclass
class Edges:
    """Edges that leave some (node, combination) pairs of a frame, sorted by pair."""

    source: Frame
    parent: Ints  # [edge]
    combination: Ints  # [edge]
    probability: Floats  # [edge]
    outcome: Ints  # [edge] rank within the pair
    sample: Ints  # [edge] which sample it is, or -1 before any continuous draw
    site: Callable[[int, int], Site]
    drawn: dict[c.Slot, Floats] = field(default_factory=dict)
    _frame: Frame | None = None

    @property
    def frame(self) -> Frame:
        """The children as far as they are drawn."""
        if self._frame is None:
            source, parent, combination = self.source, self.parent, self.combination
            self._frame = Frame(
                source.program,
                source.stage + 1,
                {},
                lambda slot: at_pairs(source.get(slot), parent, combination),
            )
        self._frame.values.update(self.drawn)
        return self._frame

    def split(self, counts: Floats, draw: Definition) -> tuple[Ints, Ints]:
        """Make `counts[e]` edges of edge e. Returns each new edge's old edge, and its rank under that."""
        limits, span = self.source.program.limits, draw.declaration.span
        most = np.bincount(self.parent, counts).max(initial=0)
        limits.require("outcomes", most, f"with `{draw.name}`, a node has {{}} children", span)
        size = max(counts.sum(), most * self.frame.phase.derived_width)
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
            self._frame = None
        return old, every - starts[old]

    def fault(
        self, edge: int, cores: list[c.Core], otherwise: Diagnostic, draw: Definition | None, entry: int
    ) -> ModelError:
        drawn = {slot: take_nodes(value, np.array([edge])) for slot, value in self.drawn.items()}
        site = replace(self.site(int(self.parent[edge]), int(self.combination[edge])), drawn=drawn)
        return site.fault(cores, otherwise, draw.index if draw else None, entry)


def draw_all(edges: Edges, keys: Bits | None) -> None:
    """Draw each random of the next stage. `keys` [node] are the parents' positions, for fresh samples."""
    for draw in edges.source.program.phases[edges.source.stage].draws:
        sampled = [case for case in draw.law if isinstance(case.form, Sampled)]
        values = _draw_listed(edges, draw) if len(sampled) < len(draw.law) else None
        slot, domain = (draw.name, edges.source.stage + 1), draw.index.domain
        if sampled:
            values = _draw_sampled(edges, draw, sampled, values, keys)
        assert values is not None
        edges.drawn[slot] = scattered(values[:, None, :], domain)


def _by_entry(core: c.Core, draw: Definition, env: Env) -> Floats:
    """[entry, edge]"""
    return entries_of(numbers(core, env), draw.index.domain)[:, 0]


def _require(edges: Edges, draw: Definition, bad: Bools, cores: list[c.Core], problem: Diagnostic) -> None:
    """`bad` is [entry, edge]."""
    if bad.any():
        edge, entry = np.unravel_index(bad.T.argmax(), bad.T.shape)
        raise edges.fault(int(edge), cores, problem, draw, int(entry))


def _undefined(draw: Definition) -> Diagnostic:
    return Diagnostic(f"the law of `{draw.name}` is undefined or too large", draw.declaration.span)


def _guard(edges: Edges, draw: Definition, case: Case, env: Env) -> Floats:
    if case.guard is None:
        return np.ones((len(draw.index.domain.entries), 1))
    holds = _by_entry(case.guard, draw, env)
    _require(edges, draw, np.isnan(holds), [case.guard], _undefined(draw))
    return holds


def outcomes(form: Listed, draw: Definition, env: Env) -> tuple[Floats, Floats]:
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


def _draw_listed(edges: Edges, draw: Definition) -> Floats:
    """Split by the listed cases of a law; a sampled case counts as one outcome. Returns [entry, edge]."""
    env, values, chances = edges.frame.env.over(draw.index.loops), [], []
    for case in draw.law:
        holds = _guard(edges, draw, case, env)
        value, chance = np.zeros((1, 1, 1)), holds[None]
        if isinstance(case.form, Listed):
            value, chance = outcomes(case.form, draw, env)
            chance = chance if case.guard is None else np.where(holds != 0, chance, 0.0)
            bad = np.asarray((np.isnan(chance) | (np.isnan(value) & (chance > 0))).any(axis=0))
            _require(edges, draw, bad, list(case.form.cores), _undefined(draw))
            chance = _normalised(edges, draw, chance, holds != 0, case.form.values.span)
        values.append(value)
        chances.append(chance)
    value, chance = (parts[0] if len(parts) == 1 else joined(parts) for parts in (values, chances))
    value, chance = np.broadcast_arrays(value, folded(value, chance))

    possible = chance > 0
    counts = possible.sum(axis=0)  # [entry, edge]
    old, rank = edges.split(np.broadcast_to(counts.prod(axis=0, dtype=np.float64), edges.parent.shape), draw)
    edges.source.program.limits.require(
        "entries",
        len(old) * len(counts),
        f"`{draw.name}` has {{}} values in a block of nodes",
        draw.declaration.span,
    )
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


def _normalised(edges: Edges, draw: Definition, chance: Floats, applies: Bools, span: Span) -> Floats:
    total = chance.sum(axis=0)
    wrong = applies & ~(np.abs(total - 1) <= TOTAL_TOLERANCE)
    if wrong.any():
        found = float(np.broadcast_to(total, wrong.shape).T.flat[wrong.T.argmax()])
        hint = "write a rounded probability as a fraction, such as 1/3" if abs(found - 1) < 0.02 else None
        message = f"the probabilities of `{draw.name}` add up to {show(float(f'{found:.9g}'))}, not 1"
        _require(edges, draw, wrong, [], Diagnostic(message, span, hint))
    return np.asarray(chance / np.where(total > 0, total, 1.0))


def folded(value: Floats, chance: Floats) -> Floats:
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


def _draw_sampled(
    edges: Edges, draw: Definition, cases: list[Case], listed: Floats | None, keys: Bits | None
) -> Floats:
    settings, fresh = edges.source.program.sampling, edges.sample < 0
    if listed is not None:
        env = edges.frame.env.over(draw.index.loops)
        fresh = fresh & np.asarray(sum(_guard(edges, draw, case, env) for case in cases)).any(axis=0)
    if fresh.any():
        old, rank = edges.split(np.where(fresh, float(settings.count), 1.0), draw)
        edges.sample = np.where(fresh[old], rank, edges.sample)
        edges.probability = np.where(fresh[old], edges.probability / settings.count, edges.probability)
        listed = None if listed is None else listed[:, old]
    size = len(edges.parent) * len(draw.index.domain.entries)
    edges.source.program.limits.require(
        "entries", size, f"`{draw.name}` has {{}} values under one node", draw.declaration.span
    )
    if keys is None:
        streams = sampling.branch_key(
            sampling.branch_key(sampling.root_key(settings.seed), edges.frame.stage), edges.sample
        )
    else:
        streams = child_keys(edges, keys)
    streams = sampling.named_key(streams, draw.name)

    env, values = edges.frame.env.over(draw.index.loops), listed
    for case in cases:
        assert isinstance(case.form, Sampled)
        holds = _guard(edges, draw, case, env) != 0
        found = _sample(edges, draw, case.form, streams, holds)
        values = found if values is None else np.where(holds, found, values)
    assert values is not None
    return values


def child_keys(edges: Edges, keys: Bits) -> Bits:
    return sampling.branch_key(
        sampling.branch_key(take_nodes(keys, edges.parent), edges.combination), edges.outcome
    )


def _sample(edges: Edges, draw: Definition, form: Sampled, streams: Bits, holds: Bools) -> Floats:
    env, count = edges.frame.env.over(draw.index.loops), len(draw.index.domain.entries)
    centre = _by_entry(form.cores[0], draw, env)
    _require(edges, draw, holds & np.isnan(centre), [form.cores[0]], _undefined(draw))
    values = (sampling.uniforms if form.kind == "uniform" else sampling.normals)(streams, count)
    if form.kind == "mvnormal":
        values = _correlated(edges, draw, form, values, holds)
    else:
        spread = _by_entry(form.cores[1], draw, env)
        _require(edges, draw, holds & np.isnan(spread), [form.cores[1]], _undefined(draw))
        if (spread != 1).any():
            values *= spread
    if centre.any():
        values += centre
    if form.kind == "lognormal":
        values = np.exp(values)
        _require(edges, draw, holds & np.isinf(values), [], _undefined(draw))
    return values


def _correlated(edges: Edges, draw: Definition, form: Sampled, noise: Floats, holds: Bools) -> Floats:
    domain, loops = draw.index.domain, draw.index.loops + form.columns
    matrix = padded(numbers(form.cores[1], edges.frame.env.over(loops)), len(loops) + 2)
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
    row = c.reduce(form.span, "sum", form.cores[1], [c.Clause(loop, loop.args[0]) for loop in form.columns])
    _require(edges, draw, holds & np.isnan(matrix).any(axis=1), [row], problem)
    broken = np.asarray((holds & np.isnan(factors.sum(axis=(1, 2)))[group]).any(axis=0))
    if broken.any():
        raise edges.fault(int(broken.argmax()), [], problem, None, 0)
    values = np.zeros_like(noise)
    for k, column in enumerate(factors.T):  # column by column, so that no sum depends on the block
        values[k:] += take_nodes(column[k:], group) * noise[k]
    return values
