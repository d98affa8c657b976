"""Whether the gap has stopped closing, from its course over the valuations of the policy."""

from __future__ import annotations

import math
from typing import NamedTuple

from mdsl.methods.benders.standing import Standing

_LEAST_EFFORT = 20.0  # seconds of work before the gap of a listed policy counts as stuck
_STUCK = 0.7  # a gap is stuck if twice the work leaves this share of it


class _Noted(NamedTuple):
    work: float
    bound: float
    gap: float


class StoppingRule:
    def __init__(self, standing: Standing) -> None:
        self._standing, self.history = standing, list[_Noted]()
        self.may_split = False  # cells, which they may once cuts alone are slow

    def is_stuck(self, wanted: float = 0.0) -> bool:
        """Note a valuation, and judge as `_is_stuck`. When cells may split, the history starts again."""
        best, history = self._standing, self.history
        history.append(
            _Noted(best.work, best.bound, best.bound - best.objective if best.objective > -math.inf else 0.0)
        )
        has_slowed = len(history) > 2 and history[-1].gap >= _STUCK * history[-3].gap
        if has_slowed and not (best.concave or self.may_split):
            self.may_split, self.history = True, history[-1:]
        return _is_stuck(self.history, wanted, best.settings.sampled_gap)


def _is_stuck(history: list[_Noted], wanted: float, sampled_gap: float) -> bool:
    """Whether the last half of the work did little for the gap, and moved the bound by under `wanted`.

    `wanted` is 0 for a listed policy. Its gap, while wider than `sampled_gap`, is given more time.
    """
    work, bound, gap = history[-1]
    earlier = [each for each in history[:-2] if each.work <= work / 2]
    if not earlier or gap < _STUCK * earlier[-1].gap:
        return False
    moved = earlier[-1].bound - bound
    if wanted:
        return moved <= wanted
    is_wide = gap > sampled_gap * abs(bound)
    return work > _LEAST_EFFORT and not (is_wide and moved > gap / 20)
