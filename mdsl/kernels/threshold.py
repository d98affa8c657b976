"""Bounds on what is left of the threshold of `risk ... of total`, which some best policy keeps to.

A best threshold is a quantile of the total. So it lies between the least and the greatest total, and bounds
on those follow from the rows, stage by stage. Choices and integers need such bounds.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mdsl.errors import Diagnostic
from mdsl.ir.arrays import Floats, by_segment, pick, slices
from mdsl.kernels.batch import Batch, beside
from mdsl.kernels.helper_columns import bound_helpers
from mdsl.kernels.propagation import propagate_bounds, term_ranges
from mdsl.kernels.stages import Stage, has_integers
from mdsl.runtime.clock import checkpoint

_NUMBERS = 200_000  # per array, at a time
_SIDES = np.array([[-1.0], [1.0]])


class _Ranges(NamedTuple):
    """Over the pairs of a stage that are alive. Side 0 is the most of minus a value, and side 1 its most."""

    reward: Floats  # [side, pair]
    reach: Floats  # [side, variable]
    earning: Floats  # the same, over the pairs in whose reward the variable stands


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
            batch, infeasible = propagate_bounds(batch)
            batch = bound_helpers(_without_waste(batch, stage), stage.layout.helpers)
            money = np.where(np.arange(batch.width) == risk.premium, 0.0, batch.objective)
            least, most = (own.sum(axis=1) for own in term_ranges(money, batch.lower, batch.upper))
            constant = pick(stage.problems.q, node[part], combination[part])
            reward[:, part] = np.where(infeasible, 0.0, np.stack([-least, most]) + _SIDES * constant)
            sides = np.where(infeasible[:, None], -np.inf, np.stack([-batch.lower, batch.upper]))
            reach = np.maximum(reach, sides.max(axis=1))
            earning = np.maximum(earning, np.where(money != 0, sides, -np.inf).max(axis=1))
        reach = np.where(reach == -np.inf, 0.0, reach)  # where no pair is feasible
        box = reach[:, stage.passed_on]
        yield _Ranges(reward, reach, earning)


def _without_waste(batch: Batch, stage: Stage) -> Batch:
    """A variable that only costs, and that no later stage reads, need be no more than some row demands."""
    column, risk = np.arange(batch.width), stage.layout.total_risk
    is_own = (column < len(stage.layout.variables)) & ~np.isin(column, stage.passed_on)
    if not (is_costly := is_own & (batch.objective < 0) & (batch.upper == np.inf)).any():
        return batch
    assert risk is not None
    counting = [own.rows for own in stage.layout.helpers if own.columns.start >= (risk.left or 0)]
    values = np.where(np.isin(batch.rows, np.concatenate(counting)), 0.0, batch.values)
    needed = np.full(np.broadcast_shapes(values.shape, (batch.size, 1)), -np.inf)
    for sign, side in (1, batch.row_lower), (-1, -batch.row_upper):
        least = term_ranges(sign * values, batch.lower[:, batch.columns], batch.upper[:, batch.columns])[0]
        with np.errstate(all="ignore"):
            rise = (side - batch.row_sums(least))[:, batch.rows] / (sign * values)
        demands = (sign * values > 0) & (side[:, batch.rows] > -np.inf)
        needed = np.where(demands, np.nan_to_num(rise, nan=np.inf, posinf=np.inf), needed)
    order = np.argsort(batch.columns, kind="stable")
    rise = by_segment(np.maximum, needed[:, order], batch.columns[order], batch.width).clip(0)
    most = np.where(np.isinf(batch.lower), 0.0, batch.lower) + np.where(batch.integer, np.ceil(rise), rise)
    return replace(batch, upper=np.where(is_costly & (batch.lower > -np.inf), most, batch.upper))


def _bounded(stage: Stage, sides: Floats) -> Stage:
    risk, problems = stage.layout.total_risk, stage.problems
    assert risk is not None
    is_left = np.arange(stage.width) == risk.left
    lower, upper = np.where(is_left, -sides[0], problems.lower), np.where(is_left, sides[1], problems.upper)
    return replace(stage, problems=replace(problems, lower=lower, upper=upper))


def with_threshold_bounds(stages: list[Stage]) -> list[Stage]:
    """For stages that begin at the root."""
    root, risk = stages[0], stages[0].layout.total_risk
    if risk is None or risk.left is None or not root.alive.any() or len(stages) == 1:
        return stages
    total = ahead = np.zeros((2, 0))
    for stage, own in zip(stages[::-1], list(_ranges(stages))[::-1], strict=True):
        futures, (node, combination) = stage.futures, np.nonzero(stage.alive)
        ahead = by_segment(
            np.maximum, futures.discount * total[:, futures.child], futures.owner, futures.size
        )
        ahead = ahead[:, futures.of_pair[node, combination]]
        total = by_segment(np.maximum, own.reward + ahead, node, stage.block.size)
    stages = [_bounded(root, ahead.max(axis=1)[:: 1 if risk.maximize else -1]), *stages[1:]]
    if not has_integers(stages[1:]):
        return stages
    return [
        _bounded(stage, own.reach[:, left])
        if (left := _left(stage)) is not None and stage.alive.any()
        else stage
        for stage, own in zip(stages, _ranges(stages), strict=True)
    ]


def _left(stage: Stage) -> int | None:
    return stage.layout.total_risk.left if stage.layout.total_risk else None


def unbounded_total(stages: Sequence[Stage]) -> Diagnostic | None:
    """The first variable in a reward that leaves the threshold without a bound."""
    for stage, own in zip(stages, _ranges(stages), strict=True) if _left(stages[0]) is not None else ():
        for column, side in np.argwhere(np.inf == own.earning[:, : stage.width].T)[:1].tolist():
            label = stage.layout.columns.label(column)
            who = f"`risk` of the total needs the least and the greatest total, so `{label}`"
            return stage.layout.lacking_bound(column, bool(side), who)
    return None
