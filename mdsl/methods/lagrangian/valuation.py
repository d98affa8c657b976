"""The value of a policy by prices, from simulated paths.

A path counts as the items' values at the root, plus what each decision gains against the items' values at its
node. The mean is that of its rewards, since the values after a decision are the mean of those at the next
node. But the luck of the draws has cancelled, and with it nearly all the noise (Brown and Smith, 2020).
"""

from __future__ import annotations

import numpy as np

from mdsl.ir.nodes.tree import CHOSEN
from mdsl.ir.plans.plan import Estimate, WalkedStage, interval
from mdsl.policy.forms.by_prices import Priced, PricedPolicy
from mdsl.policy.walk import TreeDraws, walk
from mdsl.runtime.clock import Clock, Stopped, now
from mdsl.runtime.settings import Settings

_FEWEST_PATHS, _MOST_PATHS, _AT_A_LIMIT = 32, 2000, 8
_FIRST_WORK, _MORE_WORK = 0.5, 6.0  # seconds for the first paths, and at most for all
_SHARE_OF_GAP = 0.08  # that the interval should reach to either side
_NARROW, _WIDE = 1e-3, 0.05  # gaps, beyond which that is as at these
_SLOWEST = 6  # seconds that are left for each second of their work, or there are fewer
_GRACE = 5.0  # seconds past a limit, for the first paths


class Valuation:
    """It begins with some paths. Raises `RowMissed` if one of those cannot go on."""

    def __init__(self, policy: PricedPolicy, settings: Settings, seed: int) -> None:
        self._clock, self._seed = settings.clock, seed - 2 * settings.path_seed
        self.totals, self._walks, began = np.zeros(0), list[list[WalkedStage]](), now()
        with self._clock.overtime(_GRACE).in_force() as clock:
            self.policy = policy.with_its_root()
            work = policy.work * policy.stages  # of one path
            paths = int(np.clip(_FIRST_WORK / work, _FEWEST_PATHS, _MOST_PATHS))
            in_time = int(np.clip(self._clock.remaining / _SLOWEST / work, _AT_A_LIMIT, paths))
            self._add(in_time, clock)
        self._was_cut = in_time < paths
        self._seconds = now() - began

    def _add(self, paths: int, clock: Clock) -> None:
        """All of them, or none."""
        draws: TreeDraws[Priced] = TreeDraws(2 * self._seed + len(self._walks))
        totals, stages, sense = np.zeros(paths), [], 1.0 if self.policy.tree.maximize else -1.0
        for step in walk(self.policy, draws, paths):
            own, keys = step.decisions, draws.keys(step.path, step.stage)
            totals += step.weight * (own.gain + own.standing * (step.stage == 1))[step.point]
            stages.append(WalkedStage(own.situations.block.data[CHOSEN], own.x, sense * own.reward, keys))
            clock.check()
        self.totals = np.append(self.totals, totals)
        self._walks.append(stages)

    def sharpen(self, bound: float) -> bool:
        """Add paths until the interval is narrow beside the gap. False if time cut that short."""
        count, size = len(self.totals), abs(self.totals.mean())
        width = _SHARE_OF_GAP * np.clip(bound - self.totals.mean(), _NARROW * size, _WIDE * size)
        wanted = (2 * self.totals.std() / width) ** 2 if width else 0.0
        more = int(min(wanted, _MOST_PATHS, count * _MORE_WORK / self.policy.work)) - count
        in_time = int(min(more, count * self._clock.remaining / 2 / self._seconds))
        try:
            if in_time >= _FEWEST_PATHS:
                self._add(in_time, self._clock)
        except Stopped:
            return False
        return not self._was_cut and (in_time == more or more < _FEWEST_PATHS)

    def estimate(self, bound: float) -> Estimate:
        """No policy is worth more than the `bound`, whatever its paths suggest."""
        mean, low, high = (min(own, bound) for own in (float(self.totals.mean()), *interval(self.totals)))
        return Estimate(
            mean, low, high, len(self.totals), True, [self.policy.root], 0.0, walks=tuple(self._walks)
        )
