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
from mdsl.runtime.clock import Clock
from mdsl.runtime.settings import Settings


class Valuation:
    def __init__(self, policy: PricedPolicy, settings: Settings) -> None:
        self.policy, self._settings, self.totals, self._walks = (
            policy,
            settings,
            np.zeros(0),
            list[list[WalkedStage]](),
        )

    def add(self, paths: int, clock: Clock) -> None:
        """All of them, or none."""
        draws: TreeDraws[Priced] = TreeDraws(-1 - self._settings.path_seed * 1000 - len(self._walks))
        totals, stages, sense = np.zeros(paths), [], 1.0 if self.policy.tree.maximize else -1.0
        for step in walk(self.policy, draws, paths):
            own, keys = step.decisions, draws.keys(step.path, step.stage)
            totals += step.weight * (own.gain + own.standing * (step.stage == 1))[step.point]
            stages.append(WalkedStage(own.situations.block.data[CHOSEN], own.x, sense * own.reward, keys))
            clock.check()
        self.totals = np.append(self.totals, totals)
        self._walks.append(stages)

    def estimate(self, bound: float) -> Estimate:
        """No policy is worth more than the `bound`, whatever its paths suggest."""
        mean, low, high = (min(own, bound) for own in (float(self.totals.mean()), *interval(self.totals)))
        return Estimate(
            mean, low, high, len(self.totals), True, [self.policy.root], 0.0, walks=tuple(self._walks)
        )
