"""The upper estimate of each future of a stage: its cells and their cuts (Van Slyke and Wets, 1969).

    estimate(state) = max over the cells that hold the state of  sum over groups of  min over cuts

Invariant: no future is worth more than its estimate, in any state that can be reached.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from mdsl.ir.arrays import Bools, Floats, Ints, distinct, grouped, rounded, runs, slices, starts_of
from mdsl.kernels.cells import FEASIBILITY, Cell
from mdsl.runtime.clock import checkpoint

EDGE = 1e-9  # relative: a state so near a cell is in it
_NOISE = 1e-10  # relative; a smaller violation is rounding
_SHARE = 1e-3  # of the worst violation, below which a cut can wait for a later pass
_CHUNK = 500_000
_LEAST_SELECTED = 64  # cuts, from which those that no trial needs are dropped


class ValueFunction:
    """A snapshot: to change a future's cells, make a new one with `with_cells`."""

    def __init__(self, of_future: Sequence[tuple[Cell, ...]], groups: int, states: int) -> None:
        self.of_future, self.groups, self.states = list(of_future), groups, states
        self.cells = [cell for own in of_future for cell in own]
        self.starts = starts_of(np.array([len(own) for own in of_future], np.int64))  # [future + 1]
        self.outranked: Bools | None = None  # [cell] set by whoever shows that no decision ends in some

    def with_cells(self, changed: dict[int, tuple[Cell, ...]]) -> ValueFunction:
        of_future = [changed.get(future, own) for future, own in enumerate(self.of_future)]
        return ValueFunction(of_future, self.groups, self.states)

    @cached_property
    def box(self) -> tuple[Floats, Floats]:
        """[cell, state] the lower and the upper corners."""
        shape = len(self.cells), self.states
        lower, upper = [cell.lower for cell in self.cells], [cell.upper for cell in self.cells]
        return np.array(lower).reshape(shape), np.array(upper).reshape(shape)

    def of(self, futures: Ints, competing: bool = True) -> tuple[Ints, Ints]:
        """The cells of each future in turn, and for each its place in `futures`.

        With `competing`, those that are outranked are left out.
        """
        counts = self.starts[futures + 1] - self.starts[futures]
        cell, point = runs(self.starts[futures], counts), np.repeat(np.arange(len(futures)), counts)
        if self.outranked is None or not competing:
            return cell, point
        kept = np.flatnonzero(~self.outranked[cell])
        return cell[kept], point[kept]

    def holding(self, futures: Ints, states: Floats, competing: bool = False) -> tuple[Ints, Ints]:
        """As `of`, but only the cells that hold the state."""
        cell, point = self.of(futures, competing)
        held = holds(self.box[0][cell], self.box[1][cell], states[point])
        return cell[held], point[held]

    def worth(self, cell: Ints, states: Floats) -> Floats:
        """[point] the estimate by the cuts of one cell each; -inf where the state is cut off."""
        found = np.empty(len(cell))
        for own, points in grouped(cell, np.arange(len(cell))):
            most = caps(self.cells[own], self.groups, states[points])
            room = EDGE * (1 + np.abs(states[points]).sum(axis=1))
            found[points] = np.where(most[:, FEASIBILITY] >= -room, most[:, :-1].sum(axis=1), -np.inf)
        return found


def holds(lower: Floats, upper: Floats, states: Floats) -> Bools:
    room = EDGE * (1 + np.abs(states))
    return np.asarray(((states >= lower - room) & (states <= upper + room)).all(axis=-1))


def new_cell(lower: Floats, upper: Floats, group: Ints, intercept: Floats, slope: Floats) -> Cell:
    return Cell(lower, upper, group, intercept, slope, np.zeros((0, len(lower))), len(group))


def halves(cell: Cell, axis: int, at: float) -> tuple[Cell, Cell]:
    """Both keep the cuts, and the states where they meet."""
    here = np.arange(len(cell.lower)) == axis
    boxes = (cell.lower, np.where(here, at, cell.upper)), (np.where(here, at, cell.lower), cell.upper)
    below, above = (
        replace(
            cell,
            lower=lower,
            upper=upper,
            visited=cell.visited[holds(lower, upper, cell.visited)],
            lineage=object(),
        )
        for lower, upper in boxes
    )
    return below, above


def caps(cell: Cell, groups: int, states: Floats, scale: float = 1.0) -> Floats:
    """[state, group + 1] the most that each group is worth. The last is negative if a state is cut off.

    `scale` is 1 at a state, and 0 along a direction.
    """
    found = np.zeros((len(states), groups + 1))
    if len(cell.group):
        order = np.argsort(cell.group, kind="stable")
        group = cell.group[order]
        first = np.flatnonzero(np.append(True, group[1:] != group[:-1]))
        slope, intercept = cell.slope[order].T, scale * cell.intercept[order]
        for part in slices(len(states), _CHUNK // len(order)):
            checkpoint()
            found[part, group[first]] = np.minimum.reduceat(states[part] @ slope + intercept, first, axis=1)
    return found


def add_violated_cuts(
    cell: Cell, states: Floats, intercept: Floats, slope: Floats, scale: float, slack: float
) -> tuple[Cell, float]:
    """Of one cut [state, group + 1] for each state, take those that no other implies there within `slack`.

    An infinite intercept stands for no cut. Also returns the violation: 0 if no cut is taken.
    """
    groups, slope = intercept.shape[1] - 1, cleaned(slope)
    known, terms = np.isfinite(intercept), slope * states[:, None]
    constant = scale * np.where(known, intercept, 0.0)
    value = constant + terms.sum(axis=2)
    noise = _NOISE * (np.abs(constant) + np.abs(terms).sum(axis=2) + 1e-3)
    most = caps(cell, groups, states, scale)
    most[:, FEASIBILITY] = most[:, FEASIBILITY].clip(None, 0)
    violation = np.where(known & (most - value > noise), most - value, 0.0)
    worst = violation.max(axis=0, initial=0)
    floor = np.maximum(
        noise, np.maximum(np.append(np.full(groups, slack / max(groups, 1)), 0), _SHARE * worst)
    )
    taken = [
        (cut, group)
        for group in np.flatnonzero((violation > floor).any(axis=0)).tolist()
        for cut in _needed(states, constant[:, group], slope[:, group], violation[:, group], floor[:, group])
    ]
    if not taken:
        return cell, 0.0
    cut, group = np.array(taken).T
    new = replace(
        cell,
        group=np.where(group == groups, FEASIBILITY, group),
        intercept=intercept[cut, group],
        slope=slope[cut, group],
        visited=states[np.unique(cut)] if scale else states[:0],
    )
    cell = grown(cell if scale else replace(cell, lasting=len(cell.group) + len(cut)), new, groups)
    return cell, np.inf if (group == groups).any() else float(worst[np.unique(group)].sum())


def grown(cell: Cell, new: Cell, groups: int) -> Cell:
    """With the cuts and the visited states of `new` too. Cuts are selected whenever those states double."""
    found = replace(
        cell,
        group=np.append(cell.group, new.group),
        intercept=np.append(cell.intercept, new.intercept),
        slope=np.vstack([cell.slope, new.slope]),
        visited=np.vstack([cell.visited, new.visited]),
    )
    doubled = len(found.visited).bit_length() > len(cell.visited).bit_length()
    return _selected(found, groups) if doubled and len(found.group) > _LEAST_SELECTED else found


def pruned(cell: Cell, groups: int, most: int) -> Cell:
    """With only the latest different visited states, and the cuts that are best at those."""
    latest = cell.visited[::-1]
    latest = latest[distinct(len(latest), [rounded(latest).T])[0][:most]]
    return _selected(replace(cell, visited=latest[::-1]), groups)


def _needed(
    states: Floats, constant: Floats, slope: Floats, violation: Floats, floor: Floats
) -> Iterator[int]:
    """The most violated cut, and again among those that are left."""
    value, violation = constant + (slope * states).sum(axis=1), violation.copy()
    waiting = np.flatnonzero(violation > floor)
    while len(waiting):
        checkpoint()
        yield (cut := int(waiting[violation[waiting].argmax()]))
        left = states[waiting] @ slope[cut] + constant[cut] - value[waiting]
        violation[waiting] = np.minimum(violation[waiting], left)
        violation[cut] = 0
        waiting = waiting[violation[waiting] > floor[waiting]]


def _selected(cell: Cell, groups: int) -> Cell:
    """Without the cuts that are best at no visited state (de Matos, Philpott and Finardi, 2015)."""
    kept = (cell.group == FEASIBILITY) | (np.arange(len(cell.group)) < cell.lasting)
    for group in range(groups):
        own = np.flatnonzero(cell.group == group)
        for part in slices(len(cell.visited), _CHUNK // len(own)):
            checkpoint()
            kept[own[(cell.visited[part] @ cell.slope[own].T + cell.intercept[own]).argmin(axis=1)]] = True
    if kept.all():
        return cell
    return replace(
        cell, group=cell.group[kept], intercept=cell.intercept[kept], slope=cell.slope[kept], lineage=object()
    )


def cleaned(slope: Floats) -> Floats:
    """Without the residue of sums that cancel, on which CBC fails."""
    size = np.abs(slope)
    return np.where(size > 1e-14 * size.max(axis=-1, keepdims=True, initial=0), slope, 0.0)
