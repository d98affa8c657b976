"""How a node weighs its children: (1 - weight) * mean + weight * CVaR (Rockafellar and Uryasev, 2000).

CVaR is the mean of the worst `tail` share of outcomes. Given the order of the children's values, the whole
is a mean under other probabilities, which `weights` returns.
"""

from __future__ import annotations

import numpy as np

from mdsl.errors import ModelError, fault
from mdsl.ir.arrays import Floats, Ints, pick
from mdsl.ir.nodes.problems import Risk

_ROUNDING = 1e-12


def risk_at(risk: Risk | None, node: Ints, combination: Ints) -> tuple[Floats, Floats] | None:
    """The tail and weight of some pairs."""
    if risk is None:
        return None
    tail, weight = (
        np.broadcast_to(pick(array, node, combination), node.shape) for array in (risk.tail, risk.weight)
    )
    return tail, weight


def weights(values: Floats, probability: Floats, group: Ints, risk: tuple[Floats, Floats] | None) -> Floats:
    """The share of each edge in its group's value. `group` is sorted, and `values` are discounted."""
    if risk is None or not len(group):
        return probability
    tail, weight = risk
    order = np.lexsort((values, group))
    chance, first = probability[order], np.flatnonzero(np.diff(group, prepend=-1))
    steps = chance.copy()
    steps[first[1:]] -= 1  # the running sum starts again in each group, so that it stays accurate
    before = np.cumsum(steps) - chance
    before -= np.repeat(before[first], np.diff(first, append=len(group)))
    room = tail - before
    inside = np.empty_like(chance)
    inside[order] = np.where(room > _ROUNDING * tail, np.minimum(room, chance), 0.0)
    return (1 - weight) * probability + weight * inside / tail


def weighed(
    values: Floats, probability: Floats, group: Ints, size: int, risk: tuple[Floats, Floats] | None
) -> Floats:
    """Per group, the value of its children: -inf if any is, as infeasible outranks unbounded."""
    shares = weights(values, probability, group, risk)
    if np.isfinite(values).all():
        return np.bincount(group, shares * values, size).astype(np.float64)
    total = np.bincount(group, shares * np.where(np.isfinite(values), values, 0.0), size).astype(np.float64)
    total[group[(values == np.inf) & (shares > 0)]] = np.inf
    total[group[values == -np.inf]] = -np.inf
    return total


def require_weighed(risk: Risk | None, values: Floats, group_values: Floats) -> None:
    """Per edge, its value and that of its group. An unbounded child must make its parent unbounded."""
    if risk is not None and np.isfinite(group_values[values == np.inf]).any():
        raise unweighed_outcome(risk)


def unweighed_outcome(risk: Risk) -> ModelError:
    message = (
        "an outcome outside the tail is unbounded; "
        "with weight 1 it does not count, so no decision there is best"
    )
    return fault(message, risk.span, "bound its variables, or use a weight below 1")
