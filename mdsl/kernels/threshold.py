"""Bounds on the threshold of `risk ... of total`, which some best policy keeps to.

A best threshold is a quantile of the total. So it lies between the least and the greatest total, and bounds
on those follow from the rows, stage by stage.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mdsl.ir.arrays import Floats, by_segment, pick, slices
from mdsl.kernels.batch import beside
from mdsl.kernels.helper_columns import bound_helpers
from mdsl.kernels.propagation import propagate_bounds, term_ranges
from mdsl.kernels.stages import Stage
from mdsl.runtime.clock import checkpoint

_NUMBERS = 200_000  # per array, at a time
_SIDES = np.array([[-1.0], [1.0]])  # a range is held as the most of minus its value, and the most of that


class _Ranges(NamedTuple):
    """Over the pairs of a stage that are alive."""

    reward: Floats  # [side, pair]
    earning: Floats  # [side, variable] over the pairs in whose reward it stands


def _ranges(stages: Sequence[Stage]) -> Iterator[_Ranges]:
    box = np.zeros((2, 0))
    for stage in stages:
        (node, combination), risk = np.nonzero(stage.alive), stage.layout.total_risk
        reward, free = np.zeros((2, len(node))), np.full((1, stage.width), np.inf)
        reach, earning = np.full((2, 2, stage.width + len(stage.state)), -np.inf)
        assert risk is not None
        for part in slices(len(node), _NUMBERS // (1 + len(reach.T) + len(stage.problems.A.rows))):
            checkpoint()
            batch = stage.batch(node[part], combination[part])
            lower, upper = beside(-free, -box[:1]), beside(free, box[1:])
            batch = replace(batch, lower=np.maximum(batch.lower, lower), upper=np.minimum(batch.upper, upper))
            batch = bound_helpers(propagate_bounds(batch)[0], stage.layout.helpers)
            money = np.where(np.arange(batch.width) == risk.premium, 0.0, batch.objective)
            least, most = (own.sum(axis=1) for own in term_ranges(money, batch.lower, batch.upper))
            reward[:, part] = np.stack([-least, most]) + _SIDES * pick(
                stage.problems.q, node[part], combination[part]
            )
            sides = np.stack([-batch.lower, batch.upper])
            reach = np.maximum(reach, sides.max(axis=1))
            earning = np.maximum(earning, np.where(money != 0, sides, -np.inf).max(axis=1))
        box = reach[:, stage.passed_on]
        yield _Ranges(reward, earning)


def with_threshold_bounds(stages: list[Stage]) -> list[Stage]:
    """For stages that begin at the root."""
    root, risk = stages[0], stages[0].layout.total_risk
    if risk is None or risk.left is None or not root.alive.any():
        return stages
    total = ahead = np.zeros((2, 0))
    for stage, own in zip(stages[::-1], list(_ranges(stages))[::-1], strict=True):
        futures, (node, combination) = stage.futures, np.nonzero(stage.alive)
        ahead = by_segment(
            np.maximum, futures.discount * total[:, futures.child], futures.owner, futures.size, 0.0
        )
        ahead = ahead[:, futures.of_pair[node, combination]]
        total = by_segment(np.maximum, own.reward + ahead, node, stage.block.size, 0.0)
    below, above = ahead.max(axis=1)[:: 1 if risk.maximize else -1]
    is_left, problems = np.arange(root.width) == risk.left, root.problems
    lower, upper = np.where(is_left, -below, problems.lower), np.where(is_left, above, problems.upper)
    return [replace(root, problems=replace(problems, lower=lower, upper=upper)), *stages[1:]]


def unbounded_earner(stages: Sequence[Stage]) -> tuple[int, int, bool] | None:
    """The depth and column of the first variable in a reward that lacks a bound, and whether the upper."""
    for depth, (stage, own) in enumerate(zip(stages, _ranges(stages), strict=True)):
        for column, side in np.argwhere(np.inf == own.earning[:, : stage.width].T)[:1].tolist():
            return depth, column, bool(side)
    return None
