"""A sampled pass: follow the policy along a few paths, and cut at their states and at others near them.

An early policy strays farther with each stage, so its own states are a poor guide to those of a good one.
Cuts are therefore also made at mixtures of the states of the latest passes, at this stage and earlier ones.
Programs are solved many at a time, so the further states cost far less than further passes.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from mdsl.cuts.branch_and_bound import GreedyDecisions
from mdsl.cuts.children import Exits
from mdsl.cuts.subproblems import Subproblems
from mdsl.ir.arrays import Floats
from mdsl.methods.benders.backward import CutEffort, Trials, backward, has_one_state
from mdsl.methods.benders.sampling import sampled
from mdsl.methods.benders.tilting import Pushes, TiltedDraws

Visits: TypeAlias = list[Floats]  # per stage, [path, state] the states that some paths handed on

_NUMBERS = 50_000  # of the programs of one stage: with fewer, the fixed cost of a batch is most of the cost
_LEAST_STATES, _MOST_STATES, _LARGE_STATES = 15, 60, 6  # at which a stage is cut; the last if it is not small
_EARLY = 8  # passes, in which all further states are mixed from those of earlier stages
_FROM_EARLIER = 0.35  # the share of them, in later passes
_ACROSS = 6  # states all over the box, in the first pass


@dataclass(frozen=True)
class Pass:
    root: GreedyDecisions
    number: int  # of the passes before it
    seed: int
    effort: CutEffort
    recent: Sequence[Visits]
    pushes: Pushes
    along: Sequence[Exits] | None = None  # per stage, in place of paths of its own

    def exits(self, stages: Sequence[Subproblems]) -> list[Exits]:
        sampler, paths = np.random.default_rng([self.seed, 1]), self._paths(trial_states(stages))
        draws = TiltedDraws(
            sampler, len(stages) + 1, self.pushes, extremes=self.number % 8 == 1, training=True
        )
        return sampled(stages, self.root, paths, draws).exits(np.arange(paths))

    def _paths(self, states: int) -> int:
        return max(3, states // (3 if self.number < _EARLY else 2))

    def __call__(self, stages: Sequence[Subproblems]) -> tuple[float, Visits]:
        """Returns how far cuts were missing, and where the paths went."""
        sampler, states = np.random.default_rng(self.seed), trial_states(stages)
        exits, paths = self.along or self.exits(stages), self._paths(states)
        visits: Visits = [own.state for own in exits]
        if len(stages) > 2:
            seen = _joined([visits, *self.recent])
            exits = [
                self._widened(own, seen[: depth + 1], below, states - paths, sampler)
                for depth, (own, below) in enumerate(zip(exits, stages[1:], strict=False))
            ]
        return backward(stages, [Trials(own) for own in exits], self.effort, sampler), visits

    def _widened(
        self, exits: Exits, seen: Visits, below: Subproblems, count: int, sampler: np.random.Generator
    ) -> Exits:
        lower, upper = below.box
        if not exits.state.size:
            return exits
        states = [exits.state]
        if not self.number and np.isfinite(lower).all() and np.isfinite(upper).all():
            steps = np.arange(1, _ACROSS + 1)[:, None] * np.sqrt(np.arange(len(lower)) * 4 + 2) % 1
            across = lower + steps * (upper - lower)
            states += [lower[None], upper[None], np.where(upper - lower > _ACROSS, across.round(), across)]
        if below.data.is_linear or not has_one_state(below):
            alike = [own for own in seen if len(own) and own.shape[1] == len(lower)]
            pool, ends = np.vstack(alike), np.cumsum([len(own) for own in alike])
            earlier = sampler.random(count) < (1.0 if self.number < _EARLY else _FROM_EARLIER)
            stage = np.where(earlier, sampler.random(count) ** 2 * len(alike), -1).astype(np.int64)
            first = np.where(earlier, 0, len(pool) - len(alike[-1]))
            some = pool[sampler.integers(first, ends[stage], (len(lower) + 1, count))]
            weights = sampler.exponential(size=(*some.shape[:2], 1))
            mixed = (weights * some).sum(axis=0) / weights.sum(axis=0)
            share = np.where(earlier, 0.0, sampler.random(count))[:, None]
            near = share * exits.state[np.arange(count) % len(exits)] + (1 - share) * mixed
            states.append(near.clip(lower, upper))
        state = np.vstack(states)
        return Exits(exits.future[np.arange(len(state)) % len(exits)], state)


def trial_states(stages: Sequence[Subproblems]) -> int:
    """At how many states of each stage a pass cuts."""
    stage, above = stages[(len(stages) + 1) // 2 - (len(stages) == 1)], stages[(len(stages) - 1) // 2]
    if not stage.is_small or (
        len(stages) > 2 and stages[-1] is stages[-2]
    ):  # the stages of a cycle all cut the same futures
        return _LARGE_STATES
    programs = 2 if stage.pools else min(len(stage.data.node), len(above.data.futures.child))
    size = stage.data.A.shape[0] + len(stage.data.outgoing) + 2
    numbers = size * size + 3 * (stage.data.A.shape[1] + size)
    return int(np.clip(_NUMBERS / numbers / max(programs, 1), _LEAST_STATES, _MOST_STATES))


def _joined(passes: Sequence[Visits]) -> Visits:
    return [
        np.vstack([each[depth] for each in passes if depth < len(each)]) for depth in range(len(passes[0]))
    ]
