"""The factors of a two-stage model with their laws, and its nodes at any values of them.

A model whose draws are not independent, given the first choices, raises `ModelError`.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from mdsl.core import expressions as c
from mdsl.core.laws import law_cores
from mdsl.core.phase import Definition
from mdsl.errors import fault, shortlist
from mdsl.evaluation.draws.edges import PartialEdges, law_at
from mdsl.evaluation.formulas.locate import Site
from mdsl.evaluation.formulas.store import Store, at_pairs, scattered
from mdsl.evaluation.nodes.model_tree import ModelTree
from mdsl.evaluation.wide_roots.dependence import Dependence, Sets, at_entries
from mdsl.ir.arrays import Floats, starts_of
from mdsl.ir.factors import Factors
from mdsl.ir.nodes.tree import Block

_NAMED = 3  # factors, in a message


def factors_of(model: ModelTree, options: Sequence[Floats]) -> Factors:
    """`options` are those that each entry of the first choices may take."""
    draws, sizes = len(model.layout(2).draws), np.array([len(codes) for codes in options], np.int64)
    widest = int(sizes.max(initial=1))
    # No law reads two entries, so combination k can have option k of each.
    table = np.array([codes[np.minimum(np.arange(widest), len(codes) - 1)] for codes in options])
    table = table.reshape(len(options), widest)
    follows = _followed(model, table[:, :1], [False] * draws + (sizes > 1).tolist())
    none, source = np.zeros(widest, np.int64), _root_store(model, table)
    edges = PartialEdges(source, none, np.arange(widest), np.ones(widest), none, lambda *_: nowhere(model))
    laws: list[tuple[Floats, Floats]] = []
    for draw in model.phases[1].draws:
        values, chances = np.broadcast_arrays(*law_at(edges, draw))
        for entry in range(len(draw.index.domain.entries)):
            count = sizes[follows[len(laws)] - draws] if follows[len(laws)] >= 0 else 1
            own = [np.broadcast_to(each[:, entry], (len(each), widest)) for each in (values, chances)]
            laws.append(_pooled(own[0], own[1], count))
    laws += [(codes, np.eye(len(codes), widest)) for codes in options]
    return Factors(
        starts_of(np.array([len(codes) for codes, _ in laws], np.int64)),
        np.concatenate([np.zeros(0), *(codes for codes, _ in laws)]),
        draws,
        np.array([*follows, *range(draws, len(laws))], np.int64),
        np.concatenate([np.zeros((0, widest)), *(chances for _, chances in laws)]),
    )


def _pooled(values: Floats, chances: Floats, options: int) -> tuple[Floats, Floats]:
    """From [outcome, option] to the values that can be drawn, sorted, and [value, option] their chances."""
    outcome, option = np.nonzero(chances[:, :options] > 0)
    codes, place = np.unique(values[outcome, option] + 0.0, return_inverse=True)
    found = np.zeros((len(codes), chances.shape[1]))
    np.add.at(found, (place, option), chances[outcome, option])
    return codes, found


def _followed(model: ModelTree, first: Floats, varies: Sequence[bool]) -> list[int]:
    """Per draw, the factor that its law reads, or -1."""
    for draw in model.phases[1].draws:
        if draw.continuous:
            raise fault(f"`{draw.name}` is sampled, not listed", draw.span)
        if (other := _draw_behind(model, draw)) is not None:
            raise fault(f"the law of `{draw.name}` reads the draw `{other}`", draw.span)
    root = _root_store(model, first)
    dependence = Dependence({1: root, 2: _leaf_store(root, {}, 1)}, sources_of(model, varies))
    follows: list[int] = []
    for draw in model.phases[1].draws:
        found = dependence.of(law_cores(draw.law), 2, draw.index)[0]
        for read in at_entries(found.constant, draw.index):
            if read & (read - 1):
                label = model.layout(2).draws.label(len(follows))
                raise fault(f"the law of `{label}` reads several choices: {named(model, read)}", draw.span)
            follows.append(read.bit_length() - 1)
    return follows


def _draw_behind(model: ModelTree, draw: Definition) -> str | None:
    phase = model.phases[1]
    needed = {read.slot(2) for read in draw.reads}
    for name, definition in reversed(phase.definitions.items()):
        if (name, 2) in needed:
            if definition.kind == "random":
                return name
            needed |= {read.slot(2) for read in definition.reads}
    return None


def members(factors: int) -> list[int]:
    """Those of a set of factors."""
    return [factor for factor, bit in enumerate(bin(factors)[:1:-1]) if bit == "1"]


def named(model: ModelTree, factors: int) -> str:
    labels = model.layout(2).draws.labels + model.layout(1).choices.labels
    return shortlist([f"`{labels[factor]}`" for factor in members(factors)], _NAMED)


def _by_name(model: ModelTree, rows: Floats) -> Iterator[tuple[c.Slot, Floats, Definition]]:
    """The rows [factor, ...] of each draw and choice."""
    names = [(draw, 2) for draw in model.phases[1].draws] + [(own, 1) for own in model.phases[0].choices]
    ends = starts_of(np.array([len(own.index.domain.entries) for own, _ in names], np.int64))
    for (own, stage), (start, end) in zip(names, pairwise(ends.tolist()), strict=True):
        yield (own.name, stage), rows[start:end], own


def sources_of(model: ModelTree, varies: Sequence[bool]) -> dict[c.Slot, Sets]:
    """A factor with one value moves nothing."""
    bits = np.array([int(moves) << factor for factor, moves in enumerate(varies)], object)
    found = _by_name(model, bits[:, None, None])
    return {slot: scattered(rows, own.index.domain, 0) for slot, rows, own in found}


def _root_store(model: ModelTree, choices: Floats) -> Store:
    return Store(model, 1, {}, combinations=choices[:, :, None])


def _leaf_store(root: Store, drawn: dict[c.Slot, Floats], size: int) -> Store:
    node, combination = np.zeros(size, np.int64), np.arange(size)
    return Store(root.model, 2, dict(drawn), lambda slot: at_pairs(root.get(slot), node, combination))


def stores_at(model: ModelTree, codes: Floats) -> dict[int, Store]:
    """Per stage, for some values [factor, point]. Points are combinations at the root, and nodes below."""
    root = _root_store(model, codes[len(model.layout(2).draws) :])
    return {1: root, 2: _leaf_store(root, drawn_of(model, codes), codes.shape[1])}


def drawn_of(model: ModelTree, codes: Floats) -> dict[c.Slot, Floats]:
    """The draws among some values [factor, node], as a store holds them."""
    found = _by_name(model, codes[:, None, :])
    return {slot: scattered(rows, own.index.domain) for slot, rows, own in found if slot[1] == 2}


def nowhere(model: ModelTree) -> Site:
    """For a fault at values that no path leads to."""
    return Site(model, model, Block(2, 1, {}), 0, 0)
