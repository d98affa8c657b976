"""From a broken line over each future's value to its cells.

The cells are the fewest runs of the line whose concave envelopes are near it at the states that the policy
has visited, and the cuts are the envelopes' edges. Where a rival is better, they need only stay under it.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mdsl.cuts.rivals import Rivals
from mdsl.cuts.value_function import EDGE
from mdsl.ir.arrays import Bools, Floats, Ints
from mdsl.ir.tolerances import ROUNDING
from mdsl.kernels.cells import Cell
from mdsl.kernels.compiled.broken_lines import trail_rivals, wrap_envelopes
from mdsl.kernels.compiled.loading import run


@dataclass(frozen=True)
class Pieces:
    """For each future and feasible interval of its grid: the ends and the peak, in [piece, 3]."""

    future: Ints  # [piece] sorted
    state: Floats
    value: Floats

    def behind(self, rivals: Rivals, may_compile: bool) -> Floats:
        """[piece, 3] about how much better the best rival is, or 0."""
        found = np.zeros(self.value.shape)
        if len(rivals.future):
            ranges = np.column_stack([rivals.future, rivals.future + 1, rivals.rival, rivals.rival + 1])
            line = self.state.ravel(), self.value.ravel()
            run(
                trail_rivals,
                may_compile,
                *line,
                3 * self.future.searchsorted(ranges),
                rivals.lead,
                found.ravel(),
            )
        return found


def cells_of(
    pieces: Pieces, visited: Bools, behind: Floats, slack: float, may_compile: bool
) -> tuple[dict[int, list[Cell]], Floats]:
    """By future, for those that have a piece. Also returns the states of their vertices.

    At first the cells end where the line does, and where a rival becomes better or worse.
    """
    found: dict[int, list[Cell]] = {}
    if not len(pieces.future):
        return found, np.zeros(0)
    lower, upper, state = pieces.state[1:, 0], pieces.state[:-1, 2], pieces.state.ravel()
    begins = np.zeros(len(state), np.bool_)
    begins[0] = True
    begins[3::3] = (pieces.future[1:] > pieces.future[:-1]) | (lower - upper > EDGE * (1 + np.abs(lower)))
    first = np.flatnonzero(begins | np.append(True, state[1:] > state[:-1]))
    value, margin = (
        np.maximum.reduceat(pieces.value.ravel(), first),
        np.minimum.reduceat(behind.ravel(), first),
    )
    state, begins, noise = state[first], begins[first], slack + 100 * ROUNDING * np.abs(value)
    beaten, is_last = margin > 2 * noise, np.append(begins[1:], True)
    is_end = begins | is_last
    is_end[1:-1] |= beaten[1:-1] & ~(beaten[:-2] & beaten[2:])
    marked = np.logical_or.reduceat(visited.ravel(), first)
    allowed = np.where(beaten, margin / 2, np.where(marked, noise, np.inf))
    cuts = np.stack([value, np.zeros(len(value))])
    run(wrap_envelopes, may_compile, state, value, allowed, is_last, is_end, np.empty_like(first), cuts)
    vertex = np.flatnonzero(cuts[0] < np.inf)
    starts = np.flatnonzero((is_end & (begins | ~is_last))[vertex])
    ends = np.flatnonzero((is_end & (is_last | ~begins))[vertex])
    # A solve starts from the first cut, so that is the middle one.
    order, middle = vertex.copy(), (starts + ends) // 2
    order[starts], order[middle] = vertex[middle], vertex[starts]
    group, intercept, slope = np.zeros(len(order), np.int64), cuts[0, order], cuts[1, order, None]
    future, none = pieces.future[first[vertex[starts]] // 3].tolist(), np.zeros((0, 1))
    corners = state[vertex[starts], None], state[vertex[ends], None]
    for own, start, end, low, high in zip(future, starts.tolist(), ends.tolist(), *corners, strict=True):
        part = slice(start, max(end, start + 1))
        found.setdefault(own, []).append(Cell(low, high, group[part], intercept[part], slope[part], none, 1))
    return found, state[vertex]
