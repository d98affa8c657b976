"""Optimality and feasibility cuts (Van Slyke and Wets, 1969) on one future.

A future is the children, with their weights, that a node and combination hand their state to.
"""

from __future__ import annotations

import numpy as np

from mdsl.ir.arrays import Floats, Ints, slices
from mdsl.runtime.clock import Clock

GROUPS = 20  # at most so many value variables per future: more save passes, and slow each solve
_NOISE = 1e-10  # relative; a smaller violation is rounding
_SHARE = 1e-3  # of the worst violation, below which a cut can wait for a later pass
_CHUNK = 1_000_000


class Cuts:
    """The children fall into groups, and theta[g] stands for the weighed value of group g.

    A cut says `theta[group] <= scale * intercept + slope . state`, where `scale` is 1 at a state
    and 0 along a direction. Feasibility cuts form a last group, whose theta is 0.
    """

    def __init__(self, children: int, states: int, clock: Clock) -> None:
        self.clock = clock
        self.groups = min(children, GROUPS)
        self.first_child: Ints = np.arange(self.groups) * children // max(1, self.groups)  # [group]
        self.group: Ints = np.zeros(0, np.int64)  # [cut]
        self.intercept: Floats = np.zeros(0)  # [cut]
        self.slope: Floats = np.zeros((0, states))  # [cut, state]

    def __len__(self) -> int:
        return len(self.group)

    def add(self, group: Ints, intercept: Floats, slope: Floats) -> None:
        self.group = np.append(self.group, group)
        self.intercept = np.append(self.intercept, intercept)
        self.slope = np.vstack([self.slope, _cleaned(slope)])

    def caps(self, states: Floats, scale: float) -> Floats:
        """[state, group + 1] the most that each theta can be. The last is negative if a state is cut off."""
        caps = np.full((len(states), self.groups + 1), np.inf)
        caps[:, -1] = 0
        if len(self):
            order = np.argsort(self.group, kind="stable")
            present, first = np.unique(self.group[order], return_index=True)
            slope, intercept = self.slope[order].T, scale * self.intercept[order]
            for part in slices(len(states), _CHUNK // len(self)):
                self.clock.check()
                lowest = np.minimum.reduceat(states[part] @ slope + intercept, first, axis=1)
                caps[part, present] = np.minimum(caps[part, present], lowest)
        return caps

    def offer(
        self,
        group: int,
        states: Floats,
        caps: Floats,
        intercept: Floats,
        slope: Floats,
        scale: float,
        slack: float,
    ) -> float:
        """Of one cut per state, take those that no other implies there to within `slack`.

        Returns the worst violation, or 0 if no cut is taken.
        """
        slope = _cleaned(slope)
        value = scale * intercept + (slope * states).sum(axis=1)
        noise = _NOISE * (scale * np.abs(intercept) + np.abs(slope * states).sum(axis=1) + 1e-3)
        violation = np.where(caps - value > noise, caps - value, 0.0)
        worst = float(violation.max(initial=0))
        floor = np.maximum(noise, max(slack, _SHARE * worst if worst < np.inf else 0))
        taken = []
        while (waiting := np.flatnonzero(violation > floor)).size:
            self.clock.check()
            cut = waiting[violation[waiting].argmax()]
            taken.append(cut)
            left = states[waiting] @ slope[cut] + scale * intercept[cut] - value[waiting]
            violation[waiting] = np.minimum(violation[waiting], left)
            violation[cut] = 0
        if taken:
            self.add(np.full(len(taken), group), intercept[taken], slope[taken])
        return worst if taken else 0.0


def _cleaned(slope: Floats) -> Floats:
    """Without the residue of sums that cancel, on which CBC fails."""
    size = np.abs(slope)
    return np.where(size > 1e-14 * size.max(axis=1, keepdims=True, initial=0), slope, 0.0)
