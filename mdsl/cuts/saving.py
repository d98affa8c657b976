"""Cuts out of a solve, and into another: for a policy file, and for a solve that starts from a policy."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import fields, is_dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mdsl.cuts.matrices import Matrices
from mdsl.cuts.saved import SavedCuts, SavedStage, StateTerms
from mdsl.cuts.stage_data import StageData, data_of, different_futures, stage_data
from mdsl.cuts.subproblems import Subproblems
from mdsl.cuts.value_function import ValueFunction
from mdsl.errors import Span, fault
from mdsl.ir.arrays import Floats, Ints, digest, runs
from mdsl.ir.graph.futures import Futures
from mdsl.ir.nodes.tree import Block
from mdsl.ir.nodes.units import Units
from mdsl.kernels.cells import Cell, Cells
from mdsl.kernels.graph import Graph
from mdsl.kernels.stages import Stage
from mdsl.runtime.clock import Clock


def fingerprint(graph: Graph) -> bytes:
    """Equal only for graphs with equal numbers. Names, comments and the model's own sense do not count."""
    found = hashlib.blake2b(digest(graph.units.exponents))
    for stage in graph.stages:
        found.update(type(stage.problems.risk).__name__.encode())
        for array in _arrays((stage.problems, stage.layout.integer, *all_futures(stage))):
            found.update(digest(array))
    return found.digest()


def _arrays(value: object) -> Iterator[NDArray[Any]]:
    if isinstance(value, np.ndarray):
        yield value
    elif isinstance(value, tuple):
        for item in value:
            yield from _arrays(item)
    elif is_dataclass(value) and not isinstance(value, Block | Span):
        yield from _arrays(tuple(getattr(value, each.name) for each in fields(value)))


def all_futures(stage: Stage) -> tuple[Ints, Futures]:
    """With the future of each [node, combination], or -1. Those that data alone rules out are there too."""
    allowed = stage.problems.allowed
    future = np.full(allowed.shape, -1)
    futures = different_futures(stage, *np.nonzero(allowed))
    future[allowed] = futures.of_pair
    return future, futures


def living_futures(data: StageData, future: Ints, count: int) -> Ints:
    """For each of `all_futures`, its number in `data`, or -1."""
    own = np.full(count, -1)
    own[future[data.node, data.combination]] = data.future
    return own


def saved(graph: Graph, data: Sequence[StageData], cells: Cells) -> SavedCuts:
    units, found = graph.units, []
    terms = [_terms(units, stage, own.basis) for stage, own in zip(graph.stages, data, strict=False)]
    for depth, (stage, own, known) in enumerate(zip(graph.stages, data, cells, strict=False)):
        future, futures = all_futures(stage)
        unit, origin = _outgoing_units(units, terms, depth, len(own.outgoing))
        written = [
            None if each < 0 else tuple(_rescaled(cell, unit, origin, units.money) for cell in known[each])
            for each in living_futures(own, future, futures.size).tolist()
        ]
        edges = futures.starts, futures.child, futures.probability
        found.append(SavedStage(terms[depth], future, *edges, written))
    # The state that the last of them hands on is there even if no pair has a child.
    for stage, incoming in list(zip(graph.stages, terms, strict=False))[len(found) :]:
        future, futures = all_futures(stage)
        edges = futures.starts, futures.child, futures.probability
        found.append(SavedStage(incoming, future, *edges, [None] * futures.size))
    return SavedCuts(found, fingerprint(graph))


def _terms(units: Units, stage: Stage, basis: Matrices) -> StateTerms:
    values = basis.values[0]
    alone = (np.bincount(basis.columns, minlength=basis.shape[1])[basis.columns] == 1) & (values == 1)
    order = np.lexsort((~alone, basis.rows))
    state, variable = basis.rows[order], stage.state[basis.columns[order]]
    unit = units.of_variables(variable)
    return StateTerms(state, variable, values[order] * unit[np.searchsorted(state, state)] / unit)


def _pivots(terms: StateTerms) -> Ints:
    return np.flatnonzero(np.diff(terms.state, prepend=-1))


def _outgoing_units(
    units: Units, terms: Sequence[StateTerms], depth: int, size: int
) -> tuple[Floats, Floats]:
    """[state] its unit and its origin."""
    if not size:
        return np.ones(0), np.zeros(0)
    below = terms[min(depth + 1, len(terms) - 1)]
    origin = np.bincount(below.state, below.coefficient * units.origins_of(below.variable)).astype(np.float64)
    return units.of_variables(below.variable[_pivots(below)]), origin


def _rescaled(cell: Cell, state: Floats, origin: Floats, money: float) -> Cell:
    """Units are powers of two, so with no origin this is exact."""
    slope = cell.slope * (money / state)
    return replace(
        cell,
        lower=cell.lower * state + origin,
        upper=cell.upper * state + origin,
        intercept=cell.intercept * money - slope @ origin,
        slope=slope,
        visited=cell.visited * state + origin,
        lineage=object(),
    )


def data_for(graph: Graph, cuts: SavedCuts | None, clock: Clock) -> list[StageData]:
    """As `stage_data`, but on the states that the cuts were made for."""
    if cuts is None:
        return stage_data(graph.stages, clock)
    if cuts.fingerprint not in (None, fingerprint(graph)):
        raise fault(
            "the policy to start from is of another model, so its cuts could give a false bound",
            hint="the statements, data, seed and what is fixed must be the same; or solve with no start",
        )
    _require(len(cuts.stages) == len(graph.stages))
    found: list[StageData] = []
    for stage, own in zip(graph.stages[::-1], cuts.stages[::-1], strict=True):
        clock.check()
        below = found[-1] if found else None
        while True:  # a stage that repeats is below itself
            data = _on_basis(data_of(stage, below, reduced=False), stage, own.incoming, graph.units)
            if not stage.repeats or (
                below and (len(below.node), below.is_linear) == (len(data.node), data.is_linear)
            ):
                break
            below = data
        found.append(data)
    return found[::-1]


def _on_basis(whole: StageData, stage: Stage, terms: StateTerms, units: Units) -> StageData:
    _require(bool(np.isin(terms.variable, stage.state).all()))
    column = np.searchsorted(stage.state, terms.variable)
    unit = units.of_variables(terms.variable)
    first = _pivots(terms)
    order, values = np.lexsort((column, terms.state)), terms.coefficient * unit / unit[first][terms.state]
    basis = Matrices(terms.state[order], column[order], values[None, order], (len(first), len(stage.state)))
    data = replace(
        whole,
        C=whole.C.within(np.arange(whole.C.shape[0]), column[first]),
        r_earlier=whole.r_earlier.within(np.arange(1), column[first]),
        basis=basis,
    )
    # The saved state must hold all that the stage reads.
    pairs, probe = np.arange(len(data.node)), np.sqrt(np.arange(2.0, len(stage.state) + 2))[None]
    for before, after in ((whole.C, data.C), (whole.r_earlier, data.r_earlier)):
        own = pairs[: len(before.values)]
        earlier = np.repeat(probe, len(own), axis=0)
        size = replace(before, values=np.abs(before.values)).times(own, earlier)
        miss = before.times(own, earlier) - after.times(own, basis.times(own, earlier))
        _require(bool((np.abs(miss) <= 1e-7 * size).all()))
    return data


def restored(graph: Graph, data: Sequence[StageData], cuts: SavedCuts) -> Cells:
    """For the futures of `data`, which is from `data_for`."""
    units, terms, found = graph.units, [own.incoming for own in cuts.stages], []
    twin = np.zeros(1, np.int64)  # [node] the saved one
    for depth, (stage, own, kept) in enumerate(zip(graph.stages, data, cuts.stages, strict=True)):
        future, futures = all_futures(stage)
        if stage.repeats:
            _close(twin, future, futures, kept)
        theirs = kept.future[twin]
        _require(theirs.shape == future.shape and np.array_equal(theirs < 0, future < 0))
        same = np.zeros(futures.size, np.int64)
        same[future[future >= 0]] = theirs[future >= 0]
        _require(np.array_equal(np.diff(kept.starts)[same], futures.fans))
        edges = runs(kept.starts[same], futures.fans)
        _require(np.allclose(kept.probability[edges], futures.probability, rtol=1e-9, atol=0))
        living = np.zeros(own.futures.size, np.int64)
        living[own.future] = theirs[own.node, own.combination]
        (unit, origin), known = _outgoing_units(units, terms, depth, len(own.outgoing)), []
        for each in living.tolist():
            if (cells := kept.cells[each]) is None:
                break
            known.append(tuple(_rescaled(cell, 1 / unit, -origin / unit, 1 / units.money) for cell in cells))
        _require(len(known) == len(living))
        found.append(known)
        if stage.repeats or not len(own.futures.child):
            break
        twin = np.full(graph.stages[depth + 1].block.size, -1)
        twin[futures.child] = kept.child[edges]
    return found


def _close(twin: Ints, future: Ints, futures: Futures, kept: SavedStage) -> None:
    """Fill in the twins of the nodes that a stage which repeats reaches only from its own."""
    new = np.flatnonzero(twin >= 0)
    while len(new):
        ours, first = np.unique(future[new], return_index=True)
        theirs, ours = kept.future[twin[new]].ravel()[first[ours >= 0]], ours[ours >= 0]
        fans = futures.fans[ours]
        _require(np.array_equal(np.diff(kept.starts)[theirs], fans))
        child = futures.child[runs(futures.starts[ours], fans)]
        saved_child = kept.child[runs(kept.starts[theirs], fans)]
        unknown = twin[child] < 0
        twin[child[unknown]], new = saved_child[unknown], np.unique(child[unknown])


def with_cells(stages: Sequence[Subproblems], cells: Cells) -> None:
    for stage, own in zip(stages, cells, strict=True):
        stage.estimates = ValueFunction(own, stage.estimates.groups, stage.estimates.states)


def grouped_as(stages: Sequence[Subproblems], cells: Cells) -> list[Subproblems]:
    """The stages, which have no cuts yet, with their children in as many groups as these cuts have."""
    found = []
    for stage, own in zip(stages, cells, strict=True):
        groups = [int(cell.group.max(initial=-1)) + 1 for future in own for cell in future]
        if groups and max(groups) != stage.estimates.groups:
            stage = Subproblems(stage.data, stage.solver, max(groups), stage.box)
        found.append(stage)
    return found


def _require(fits: bool) -> None:
    if not fits:
        raise fault("the policy's cuts do not fit its model as this mdsl compiles it", hint="solve it again")
