"""Drawing paths so that rare states are reached, with the weights that correct for it.

A rare cost mostly lies where a state has been pushed the same way several times. So some paths have a
*leaning*: a direction in the state, and a chance per stage to take an outcome that pushes that way. The
others now and then draw as if all outcomes were equally likely. A path's weight is its probability over that
under the mixture of all these laws (Hesterberg, 1995), so the leanings can raise it by a bounded factor only.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from mdsl.cuts.branch_and_bound import decide
from mdsl.cuts.subproblems import Subproblems
from mdsl.ir.arrays import Floats, Ints, by_segment, without_residue
from mdsl.ir.graph.futures import Futures
from mdsl.policy.walk import Step, TreeDraws, inverted

EXTREMES = 2  # first paths of a simulation, which take the extreme outcomes and do not count
_LEANING = 0.4, 0.2  # the share of paths that lean, in valuing and in training
_MOST_STATES = 6  # that have directions of their own in one lot of paths

# Per stage after the first, [node, state]: where each node takes one and the same state, in standard units.
Pushes: TypeAlias = Sequence[Floats]


def pushes_at(stages: Sequence[Subproblems], visits: Sequence[Floats]) -> Pushes:
    """`visits` are [path, state] per stage, the states that some paths handed on."""
    found = []
    for depth, stage in enumerate(stages[1:]):
        data, nodes = stage.data, np.flatnonzero(np.diff(stage.data.first_pair))
        push = np.zeros((len(data.first_pair) - 1, len(data.outgoing)))
        if depth < len(visits) and len(visits[depth]) and len(nodes) > 1 and push.size:
            decided = decide(stage, nodes, np.tile(visits[depth][-1], (len(nodes), 1)))
            if len(x := decided.x[np.ix_(feasible := decided.value > -np.inf, data.outgoing)]):
                x = without_residue(x - x.mean(axis=0), 1e3 * np.abs(x).max(axis=0))
                push[nodes[feasible]] = x / np.where(x.any(axis=0), x.std(axis=0), 1.0)
        found.append(push)
    return found


class TiltedDraws(TreeDraws[Any]):
    """For paths of so many `stages`. With `pushes` None, each outcome comes by its own probability.

    For `training`, paths are spread evenly, and towards the outcomes that `risk` weighs most.
    """

    def __init__(
        self,
        sampler: np.random.Generator,
        stages: int,
        pushes: Pushes | None,
        extremes: bool = True,
        training: bool = False,
    ) -> None:
        self._sampler, self._pushes, self._extremes, self._training = sampler, pushes, extremes, training
        self._evenness = 0.0 if pushes is None else min(0.5, 1 / (stages - 1))
        self._directions = _directions(pushes or [], sampler)
        strengths = np.minimum([1.5 / stages, 4 / stages, 2 / stages**0.5], [0.25, 0.5, 0.75])
        direction, strength = np.divmod(np.arange(3 * self._directions.shape[1]), 3)
        self._direction, self._strength = direction, strengths[strength]  # [leaning]

    def _begin(self, paths: int) -> None:
        """Law 0 has no leaning. `_odds` [path, law] tell how likely each is to have drawn a path so far."""
        count, share = len(self._direction), _LEANING[self._training]
        prior = np.append(1 - share, np.full(count, share / count)) if count else np.ones(1)
        self._odds = np.tile(prior, (paths, 1))
        self._law = (
            np.searchsorted(np.cumsum(prior)[:-1], self._spread(paths)) if count else np.zeros(paths, int)
        )

    def _spread(self, count: int) -> Floats:
        return np.asarray((self._sampler.permutation(count) + self._sampler.random(count)) / count)

    def edges(self, step: Step[Any], futures: Futures, future: Ints) -> tuple[Ints, Floats]:
        if step.stage == 1:
            self._begin(len(future))
        count, own = len(future), np.arange(len(futures.child))
        if futures.size > count:
            used, future = np.unique(future, return_inverse=True)
            own, futures = futures.edges(used)[0], futures.take(used, future)
        shares = futures.probability
        if self._training:
            shares = (step.decisions.stage.shares[own] + shares) / 2
        chance = self._spread(count) if self._training else self._sampler.random(count)
        laws = self._laws(step.stage, futures, shares)
        law, size = self._law[step.path], len(shares)
        if self._extremes:  # recourse that is missing most often shows when one extreme comes again and again
            chance[:EXTREMES], law[:EXTREMES] = [-1, 2][:count], 0
        starts = np.append((futures.starts[:-1] + size * np.arange(len(laws))[:, None]).ravel(), laws.size)
        edge = inverted(starts, np.append(0.0, np.cumsum(laws)), law * futures.size + future, chance) % size
        odds = self._odds[step.path] * laws[:, edge].T
        self._odds[step.path] = odds / (drawn := odds.sum(axis=1))[:, None]
        return own[edge], futures.probability[edge] / drawn

    def _laws(self, stage: int, futures: Futures, shares: Floats) -> Floats:
        """[law, edge]"""
        owner = futures.owner
        plain = (1 - self._evenness) * shares + self._evenness / futures.fans[owner]
        if not self._pushes or not len(self._direction):
            return plain[None]
        push = self._pushes[min(stage, len(self._pushes)) - 1]  # with no end, the last stage comes again
        score = (push[futures.child] @ self._directions[: push.shape[1]]).T
        score = score - by_segment(np.add, score * futures.probability, owner, futures.size)[:, owner]
        ahead = np.where(score > 1e-6, score * score, 0.0)
        total = by_segment(np.add, ahead, owner, futures.size)[:, owner]
        towards = np.where(total > 0, ahead / np.where(total > 0, total, 1.0), plain)
        strength = self._strength[:, None]
        return np.vstack([plain, (1 - strength) * shares + strength * towards[self._direction]])


def _directions(pushes: Pushes, sampler: np.random.Generator) -> Floats:
    """[state, direction] up and down, for some of the states that draws move, and for their sum."""
    moved = np.zeros(max((push.shape[1] for push in pushes), default=0), np.bool_)
    for push in pushes:
        moved[: push.shape[1]] |= push.any(axis=0)
    states = np.flatnonzero(moved)
    states = sampler.permutation(states)[:_MOST_STATES] if len(states) > _MOST_STATES else states
    up = np.arange(len(moved))[:, None] == states
    up = np.column_stack([up, moved]) if len(states) > 1 else up
    return np.hstack([1.0 * up, -1.0 * up])
