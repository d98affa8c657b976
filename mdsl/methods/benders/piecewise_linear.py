"""From a broken line over each future's value to its cells.

The cells are the fewest runs of the line whose concave envelopes are near it at the states that the policy
has visited, and the cuts are the envelopes' edges. Where a rival is better, they need only stay under it.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mdsl.cuts.rivals import Rivals
from mdsl.cuts.value_function import EDGE
from mdsl.ir.arrays import Bools, Floats, Ints, by_segment
from mdsl.ir.tolerances import ROUNDING
from mdsl.kernels.cells import Cell


@dataclass(frozen=True)
class Pieces:
    """For each future and feasible interval of its grid: the ends and the peak, in [3, piece]."""

    future: Ints  # [piece] sorted
    state: Floats
    value: Floats

    def behind(self, rivals: Rivals) -> Floats:
        """[3, piece] about how much better the best rival is, or 0."""
        found = np.zeros_like(self.value)
        for future, rival, lead in rivals:
            own, other = (slice(*np.searchsorted(self.future, [each, each + 1])) for each in (future, rival))
            if other.start < other.stop:
                line = self.state[:, other].T.ravel(), self.value[:, other].T.ravel()
                best = np.interp(self.state[:, own], *line, left=-np.inf, right=-np.inf)
                # Between two pieces that do not meet, the rival is infeasible.
                piece = np.searchsorted(self.state[0, other], self.state[:, own], side="right") - 1
                best[self.state[:, own] > self.state[2, other][piece]] = -np.inf
                found[:, own] = np.maximum(found[:, own], best + lead - self.value[:, own])
        return found


def cells_of(pieces: Pieces, visited: Bools, behind: Floats, slack: float) -> dict[int, list[Cell]]:
    """By future, for those that have a piece."""
    found: dict[int, list[Cell]] = {}
    if not len(pieces.future):
        return found
    lower, upper = pieces.state[0], pieces.state[2]
    apart = lower - np.roll(upper, 1) > EDGE * (1 + np.abs(lower))
    begins = (np.diff(pieces.future, prepend=-1) > 0) | apart
    run, state = np.repeat(np.cumsum(begins) - 1, 3), pieces.state.T.ravel()
    first = np.flatnonzero((np.diff(run, prepend=-1) > 0) | (np.diff(state, prepend=0) > 0))
    value = np.maximum.reduceat(pieces.value.T.ravel(), first)
    marked = np.logical_or.reduceat(visited.T.ravel(), first)
    run, state, future = run[first], state[first], pieces.future[begins].tolist()
    margin = np.minimum.reduceat(behind.T.ravel(), first)
    vertex, is_end = _envelopes(run, state, value, marked, margin, slack)
    run, state, value = run[vertex], state[vertex], value[vertex]
    ends = np.flatnonzero(is_end[vertex]).tolist()
    slope = np.append(np.diff(value) / np.where(np.diff(run) == 0, np.diff(state), np.inf), 0.0)
    intercept, sizes, of_end = value - slope * state, np.bincount(run).tolist(), run[ends].tolist()
    for start, end, own, later in zip(ends, [*ends[1:], 0], of_end, [*of_end[1:], -1], strict=True):
        if own == later or sizes[own] == 1:
            end = end if own == later else start
            # A solve starts from the first cut.
            cuts = np.roll(np.arange(start, max(end, start + 1)), (end - start) // 2)
            planes = 0 * cuts, intercept[cuts], slope[cuts, None]
            cell = Cell(state[[start]], state[[end]], *planes, np.zeros((0, 1)), lasting=1)
            found.setdefault(future[own], []).append(cell)
    return found


def _envelopes(
    run: Ints, state: Floats, value: Floats, marked: Bools, behind: Floats, slack: float
) -> tuple[Ints, Bools]:
    """The vertices of the concave envelopes between ends, and the ends.

    At first the ends are those of the runs, and of the stretches where a rival is better. The marked point
    that is farthest under an edge becomes one too.
    """
    noise = slack + 100 * ROUNDING * np.abs(value)
    beaten = behind > 2 * noise
    is_end = (np.diff(run, prepend=-1) > 0) | (np.diff(run, append=run[-1] + 1) > 0)
    is_end |= beaten & ~(np.roll(beaten, 1) & np.roll(beaten, -1))
    allowed = np.where(beaten, behind / 2, np.where(marked, noise, np.inf))
    vertex = every = np.arange(len(run))
    while True:
        vertex = _concave(vertex, is_end, state, value)
        edge = np.searchsorted(vertex, every, side="right") - 1
        left, right = vertex[edge], vertex[np.minimum(edge + 1, len(vertex) - 1)]
        excess = np.maximum(-_height(left, every, right, state, value) - allowed, 0.0)
        deepest = by_segment(np.maximum, excess, edge, len(vertex))[edge]
        if not deepest.any():
            return vertex, is_end
        new = np.flatnonzero((deepest > 0) & (excess == deepest))
        is_end[new[np.unique(edge[new], return_index=True)[1]]] = True
        vertex = np.union1d(vertex, np.flatnonzero(deepest))


def _concave(vertex: Ints, is_end: Bools, state: Floats, value: Floats) -> Ints:
    """Drop the points that are not above the chord of their neighbours, until all are."""
    while len(vertex) > 2:
        own = vertex[1:-1]
        height, noise = _height(vertex[:-2], own, vertex[2:], state, value), ROUNDING * np.abs(value[own])
        under, level = ~is_end[own] & (height < -noise), ~is_end[own] & (np.abs(height) <= noise)
        if under.any():
            level = under
        else:  # of two points that nearly coincide, both look level: neighbours never go together
            level &= (np.cumsum(level) % 2).astype(np.bool_)
        if not level.any():
            break
        vertex = np.delete(vertex, np.flatnonzero(level) + 1)
    return vertex


def _height(left: Ints, middle: Ints, right: Ints, state: Floats, value: Floats) -> Floats:
    """Of the middle points over the chords."""
    width = state[right] - state[left]
    share = (state[middle] - state[left]) / np.where(width != 0, width, 1.0)
    return np.asarray(value[middle] - value[left] - share * (value[right] - value[left]))
