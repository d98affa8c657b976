"""The backward pass: from the last stage up, lower the estimates at the trial exits."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mdsl.cuts.aggregation import Cuts, add_cuts
from mdsl.cuts.boxes import Box
from mdsl.cuts.branch_and_bound import GreedyDecisions, decide, lists_integers
from mdsl.cuts.children import Children, Exits
from mdsl.cuts.duals import pooled_bounds
from mdsl.cuts.subproblems import Subproblems
from mdsl.cuts.value_function import EDGE
from mdsl.ir.arrays import Floats, Ints, distinct, grouped, rounded
from mdsl.methods.benders.envelopes import cut_cells
from mdsl.methods.benders.one_state import cut_lines

_PER_BOUND = 2e-10  # seconds, for each point and number of a pool
_KINK_ROUNDS = 5
_FEW_EDGES = 200  # of all the futures of a stage, up to which each is cut at every trial state


@dataclass(frozen=True)
class Trials:
    """The exits of one stage at which to cut. If their children are `known`, most need no new solve."""

    exits: Exits
    known: tuple[Children, GreedyDecisions] | None = None


@dataclass(frozen=True)
class CutEffort:
    slack: float = 0.0  # a cut that is missing by less can wait
    sample: int = 0  # if not 0, so many children of each family and state are solved, and the rest bounded
    rounds: int = 6  # of the search for each Lagrangian cut
    may_split: bool = False


def backward(
    stages: Sequence[Subproblems],
    trials: Sequence[Trials],
    effort: CutEffort,
    sampler: np.random.Generator | None = None,
) -> float:
    """Add the cuts that are missing. Returns how far: 0 if none was. Only a `sample` needs the sampler."""
    slack = effort.slack
    violation = 0.0
    for above, stage, below, own in reversed(
        list(zip([None, *stages], stages, stages[1:], trials, strict=False))
    ):
        if not len(own.exits):
            continue
        if stage.data.concave_futures:
            children, decided = own.known or (
                Children.of(stage.data.futures, _spread(stage, own.exits)),
                None,
            )
            if decided is None:
                planes = tangents(below, children.node, children.state, effort.sample, sampler)
            else:
                refresh(below, decided, np.arange(len(decided.node)))
                planes = _planes_of(decided)
            cell = stage.estimates.starts[children.exits.future]
            violation += add_cuts(stage, cell, children, planes.take(children.child), slack)
            if above and not above.data.concave_futures and has_one_state(stage) and has_one_state(below):
                violation += _cut_kinks(stage, below, np.unique(children.exits.future), slack)
        elif has_one_state(below):
            violation += cut_lines(stage, below, _spread(stage, own.exits), slack)
        else:
            violation += cut_cells(
                stage, below, _spread(stage, own.exits), slack, effort.rounds, effort.may_split
            )
    return violation


def _cut_kinks(stage: Subproblems, below: Subproblems, futures: Ints, slack: float) -> float:
    """The lines above span all states, so they would hand up the error of these cuts at any not yet tried."""
    violation = 0.0
    for _ in range(_KINK_ROUNDS):
        kinks = Trials(_kinks_of(stage, futures, below.box))
        if not (missing := backward([stage, below], [kinks], CutEffort(slack))):
            break
        violation += missing
    return violation


def _kinks_of(stage: Subproblems, futures: Ints, box: Box) -> Exits:
    """Where cuts of concave futures cross their neighbours in slope, which is where they are loosest."""
    found = []
    for future in futures.tolist():
        (cell,) = stage.estimates.of_future[future]
        order = np.lexsort((cell.slope[:, 0], cell.group))
        rise, turn = np.diff(cell.intercept[order]), np.diff(cell.slope[order, 0])
        meet = (np.diff(cell.group[order]) == 0) & (turn > EDGE * np.abs(cell.slope[order[1:], 0]))
        found.append(future + 1j * (-rise[meet] / turn[meet]).clip(*box))
    points = np.concatenate(found)
    return Exits(points.real.astype(np.int64), points.imag[:, None])


def has_one_state(stage: Subproblems) -> bool:
    lower, upper = stage.box
    if len(lower) != 1 or not lists_integers(stage):
        return False
    return bool(upper[0] - lower[0] > 1e3 * EDGE * (1 + min(abs(lower[0]), abs(upper[0]), 1e300)))


def _spread(stage: Subproblems, exits: Exits) -> Exits:
    """Each state for every future, if they are few: one that is never visited would stay far too hopeful."""
    futures = stage.data.futures
    if futures.size == 1 or len(futures.child) > _FEW_EDGES:
        return exits.take(exits.different()[0])
    state = exits.state[distinct(len(exits), [rounded(exits.state).T])[0]]
    every = np.flatnonzero(futures.fans)
    spread = Exits(np.repeat(every, len(state)), np.tile(state, (len(every), 1)))
    if stage.estimates.outranked is None:
        return spread
    competing = stage.estimates.holding(spread.future, spread.state, competing=True)[1]
    kept = spread.take(np.union1d(competing, np.arange(len(every)) * len(state)))
    return Exits(np.append(exits.future, kept.future), np.vstack([exits.state, kept.state]))


def _planes_of(decided: GreedyDecisions) -> Cuts:
    return Cuts(
        np.where(decided.value == np.inf, np.inf, decided.intercept), decided.slope, decided.value > -np.inf
    )


def refresh(stage: Subproblems, decided: GreedyDecisions, points: Ints) -> None:
    """Decide again at those points of a linear stage whose decision a new cut touches."""
    data, estimates = stage.data, stage.estimates
    points = points[decided.value[points] > -np.inf]
    now = estimates.worth(
        estimates.starts[data.future[decided.pair[points]]], decided.x[np.ix_(points, data.outgoing)]
    )
    before = decided.future_value[points]
    stale = points[
        np.where(
            decided.value[points] == np.inf, now == -np.inf, now < before - 1e-11 * np.abs(before) - 1e-13
        )
    ]
    if len(stale):
        decided.fill(stale, decide(stage, decided.node[stale], decided.state[stale]))


def tangents(
    stage: Subproblems, node: Ints, state: Floats, sample: int, sampler: np.random.Generator | None
) -> Cuts:
    """A plane over each node of a linear stage. With a `sample`, most come from the duals that are known."""
    if not sample or sampler is None or not stage.pools:
        return _planes_of(decide(stage, node, state))
    found = Cuts(np.zeros(len(node)), np.zeros_like(state), np.ones(len(node), np.bool_))
    pair, trial = stage.data.first_pair[node], distinct(len(node), [state.T])[1]
    family = stage.data.family[pair]
    order = np.lexsort((sampler.random(len(node)), trial, family))
    key = (family * len(node) + trial)[order]
    bounded = order[
        (np.arange(len(key)) - np.searchsorted(key, key) >= sample)
        & np.isin(family[order], list(stage.pools))
    ]
    solved = np.delete(np.arange(len(node)), bounded)
    found.fill(solved, _planes_of(decide(stage, node[solved], state[solved])))
    for own, points in grouped(family[bounded], bounded):
        numbers = len(stage.pools[own]) * (1 + len(stage.data.coupled) + sum(map(len, stage.data.varying)))
        stage.solver.settings.budget.spend(_PER_BOUND * len(points) * (numbers + 1000))
        value, slope = pooled_bounds(stage.pools[own], stage.data, pair[points], state[points])
        found.intercept[points], found.slope[points] = value - (slope * state[points]).sum(axis=1), slope
    return found
