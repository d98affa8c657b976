"""From a cut on each child to cuts on their futures."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mdsl.cuts.children import Children
from mdsl.cuts.subproblems import Subproblems
from mdsl.cuts.value_function import EDGE, add_violated_cuts
from mdsl.ir.arrays import Bools, Floats, Ints, Parallel, by_segment, finite_part, grouped
from mdsl.kernels.cells import FEASIBILITY, Cell

_EQUAL = 1e-12  # relative, of slopes


@dataclass(frozen=True)
class Cuts(Parallel):
    """`intercept + slope . state`, over a value; or, where not `feasible`, at least 0 wherever there is one.

    An infinite intercept stands for no cut.
    """

    intercept: Floats  # [cut]
    slope: Floats  # [cut, state]
    feasible: Bools  # [cut]

    def at(self, state: Floats, scale: float = 1.0) -> Floats:
        constant = np.where(np.isinf(self.intercept), self.intercept, scale * finite_part(self.intercept))
        return np.asarray(constant + (self.slope * state).sum(axis=1))


def highest_in_box(intercept: Floats, slope: Floats, lower: Floats, upper: Floats) -> Floats:
    return np.asarray(
        intercept + (slope * np.where(slope > 0, upper, np.where(slope < 0, lower, 0.0))).sum(axis=1)
    )


def over(planes: Cuts, owner: Ints, lower: Floats, upper: Floats, state: Floats) -> tuple[Floats, Floats]:
    """For each box [box, state], one plane above all those that it owns. `owner` is sorted.

    It meets the highest of them at `state`, if that is a corner. A box with no plane gets the intercept
    -inf, and one that no plane can cover +inf.
    """
    count, height = len(state), planes.at(state[owner])
    most = by_segment(np.maximum, planes.slope.T, owner, count).T
    least = by_segment(np.minimum, planes.slope.T, owner, count).T
    top, slope = by_segment(np.maximum, height, owner, count, -np.inf), np.zeros_like(state)
    highest = np.flatnonzero(height == top[owner])
    slope[owner[highest]] = planes.slope[highest]
    room = EDGE * (1 + np.abs(state))
    slope = np.where(state <= lower + room, most, np.where(state >= upper - room, least, slope))
    slope = np.where(upper == np.inf, most, np.where(lower == -np.inf, least, slope))
    excess = planes.slope - slope[owner]
    excess[np.abs(excess) <= _EQUAL * np.abs(planes.slope)] = 0
    lifted = highest_in_box(planes.intercept, excess, lower[owner], upper[owner])
    return by_segment(np.maximum, lifted, owner, count, -np.inf), slope


def normalised(planes: Cuts) -> Cuts:
    """Those that only tell feasibility are scaled to a largest slope of 1."""
    size = np.abs(planes.slope).max(axis=1, initial=0)
    size = np.where(size > 0, size, np.abs(finite_part(planes.intercept)))
    factor = 1 / np.where(planes.feasible | (size == 0), 1.0, size)
    return Cuts(planes.intercept * factor, planes.slope * factor[:, None], planes.feasible)


def weighed_cuts(
    children: Children, planes: Cuts, groups: int, scale: float = 1.0
) -> tuple[Floats, Floats, Floats]:
    """The intercepts and slopes [exit, group + 1] of each exit's cuts, from one for each edge.

    Also returns each edge's share in them.
    """
    count, source = len(children.exits), children.owner
    planes, rank = normalised(planes), np.arange(len(source)) - children.starts[source]
    height = planes.at(children.exits.state[source], scale)
    sound = planes.feasible & np.isfinite(height)
    shares, penalty = children.worst_law(children.discount * np.where(sound, height, 0.0))
    weight = np.where(sound, shares * children.discount, 0.0)
    group = source * (groups + 1) + rank * groups // np.diff(children.starts)[source]
    terms = np.vstack(
        [np.where(sound, weight * finite_part(planes.intercept), np.inf), weight * planes.slope.T]
    )
    sums = by_segment(np.add, terms, group, count * (groups + 1)).T.reshape(count, groups + 1, len(terms))
    sums[:, 0, 0] += penalty
    sums[:, FEASIBILITY, 0] = np.inf
    worst = np.flatnonzero(~planes.feasible)
    worst = worst[np.argsort(-height[worst], kind="stable")]  # the last one stays
    sums[source[worst], FEASIBILITY] = np.column_stack([planes.intercept[worst], planes.slope[worst]])
    return sums[:, :, 0], sums[:, :, 1:], shares


def add_cuts(
    stage: Subproblems, cell: Ints, children: Children, planes: Cuts, slack: float, scale: float = 1.0
) -> float:
    """Give one cell of each exit its cuts, if they are missing by more than `slack`. Returns how far."""
    estimates = stage.estimates
    intercept, slope, stage.shares[children.edge] = weighed_cuts(children, planes, estimates.groups, scale)
    changed, violation = dict[int, tuple[Cell, ...]](), 0.0
    for index, exits in grouped(cell, np.arange(len(cell))):
        old, future = estimates.cells[index], int(children.exits.future[exits[0]])
        new, missing = add_violated_cuts(
            old, children.exits.state[exits], intercept[exits], slope[exits], scale, slack
        )
        if new.lineage is not old.lineage:
            stage.solver.programs.forget(old.lineage)
        if missing:
            violation = max(violation, missing)
            changed[future] = tuple(
                new if each is old else each for each in changed.get(future, estimates.of_future[future])
            )
    if changed:
        stage.estimates = estimates.with_cells(changed)
    return violation
