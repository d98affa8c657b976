"""Following a policy along paths. All paths advance together, a stage at a time.

A walk takes only the decisions on its paths. Its draws come from a *source*: the tree, here; the laws
themselves, in `out_of_sample`; or a user, in `given`.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import reduce
from typing import Generic, Protocol, TypeVar

import numpy as np

from mdsl.evaluation.draws import sampling
from mdsl.ir.arrays import Bits, Bools, Floats, Ints
from mdsl.ir.graph.futures import Futures
from mdsl.ir.nodes.tree import Branches


class Decided(Protocol):
    """What a policy does at the *points* of one stage. Paths that have come the same way may share one."""

    @property
    def reward(self) -> Floats:
        """[point]"""

    @property
    def goes_on(self) -> Bools:
        """[point] false at a leaf, and where nothing is feasible."""


_Decided = TypeVar("_Decided", bound=Decided)
_Policy = TypeVar("_Policy", contravariant=True)


@dataclass(frozen=True)
class Step(Generic[_Decided]):
    stage: int  # counted along the paths
    decisions: _Decided
    path: Ints  # those that get so far
    point: Ints  # [those paths]
    weight: Floats  # [those paths] of a reward: the discount, and what corrects for draws by another law
    ways: Branches | None = None  # into each point, if the policy has no graph that tells

    def after(
        self, decisions: _Decided, point: Ints, *factors: Floats | float, ways: Branches | None = None
    ) -> Step[_Decided]:
        weight = reduce(np.multiply, factors, self.weight)
        return Step(self.stage + 1, decisions, self.path, point, weight, ways)


class DrawSource(Protocol[_Policy, _Decided]):
    def start(self, policy: _Policy) -> _Decided:
        """The one point at which all paths begin."""

    def advance(self, policy: _Policy, step: Step[_Decided]) -> Step[_Decided]:
        """For paths that all go on."""


def walk(
    policy: _Policy, draws: DrawSource[_Policy, _Decided], paths: int, stages: float = math.inf
) -> Iterator[Step[_Decided]]:
    step = Step(1, draws.start(policy), np.arange(paths), np.zeros(paths, np.int64), np.ones(paths))
    while True:
        yield step
        if step.stage >= stages or not (going := step.decisions.goes_on[step.point]).any():
            return
        if not going.all():
            step = replace(step, path=step.path[going], point=step.point[going], weight=step.weight[going])
        step = draws.advance(policy, step)


class OnTree(Protocol[_Decided]):
    """What a walk on the tree's own draws asks of a policy."""

    def first(self) -> _Decided: ...

    def follow(self, step: Step[_Decided], draws: TreeDraws[_Decided]) -> Step[_Decided]:
        """Draw an outcome for each path by `draws`, and decide there."""


class TreeDraws(Generic[_Decided]):
    """Each outcome by its probability. A subclass may draw in another way.

    A draw is a hash of the seed, the path's number and the stage, so more paths begin with the same ones.
    """

    def __init__(self, seed: int = 0) -> None:
        self._key = sampling.named_key(sampling.root_key(seed), "policy paths")
        self._of_paths: tuple[Ints | None, Bits] = None, self._key

    def start(self, policy: OnTree[_Decided]) -> _Decided:
        return policy.first()

    def advance(self, policy: OnTree[_Decided], step: Step[_Decided]) -> Step[_Decided]:
        return policy.follow(step, self)

    def keys(self, path: Ints, stage: int) -> Bits:
        if self._of_paths[0] is not path:
            self._of_paths = path, sampling.branch_key(self._key, path)
        return sampling.branch_key(self._of_paths[1], stage)

    def edges(self, step: Step[_Decided], futures: Futures, future: Ints) -> tuple[Ints, Floats | float]:
        """For each path an edge of its future; and its probability over that of drawing it."""
        chance = sampling.uniforms(self.keys(step.path, step.stage), 1)[0]
        return inverted(futures.starts, futures.cumulative, future, chance), 1.0


def inverted(starts: Ints, cumulative: Floats, future: Ints, chance: Floats) -> Ints:
    """The edge of each future at which its probabilities have added up to `chance`."""
    first, end = starts[future], starts[future + 1]
    edge = np.searchsorted(cumulative, cumulative[first] + chance * (cumulative[end] - cumulative[first])) - 1
    return np.asarray(np.clip(edge, first, end - 1))
