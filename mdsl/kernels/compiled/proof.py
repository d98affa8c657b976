"""Whether the duals of a tableau prove its answer, by the rules of `solvers.evidence`.

The proof reads only the program, the point and the duals, so nothing rests on the pivots.
"""

from __future__ import annotations

from math import inf, nan

from mdsl.ir.tolerances import NOISE, PROVEN_FLOOR, PROVEN_GAP, PROVEN_PRICE, ROUNDING
from mdsl.kernels.compiled.jit import kernel
from mdsl.kernels.compiled.records import Record


@kernel
def prove(t: Record, is_blocked: bool) -> None:
    """Sets `t.bound` and `t.price` from `t.dual`, and `t.objective`: -inf if infeasible, NaN if unproven.

    Unless `t.tests_point`, only the bound is sure.
    """
    dual, price, terms, cost, x, lower, upper = t.dual, t.price, t.terms, t.cost, t.x, t.lower, t.upper
    starts, columns, values, first = t.starts, t.columns, t.values, t.first
    largest, rewarded = 0.0, 0.0 if is_blocked else 1.0
    for equation in range(t.size):
        largest = max(largest, abs(dual[equation]))
    for variable in range(first):
        price[variable] = rewarded * cost[variable]
        terms[variable] = abs(price[variable])
    for equation in range(t.size):
        weight = dual[equation]
        if abs(weight) <= NOISE * largest or abs((upper if weight > 0 else lower)[first + equation]) == inf:
            weight = 0.0
        dual[equation], price[first + equation], terms[first + equation] = weight, weight, 0.0
        if weight != 0:
            for entry in range(starts[equation], starts[equation + 1]):
                price[columns[entry]] -= weight * values[entry]
                terms[columns[entry]] += abs(weight * values[entry])
    bound = size = objective = gross = 0.0
    for variable in range(first + t.size):
        low, high = lower[variable], upper[variable]
        own = price[variable] = price[variable] * (abs(price[variable]) > PROVEN_PRICE * terms[variable])
        term = own * (high if own > 0 else low if own < 0 else 0.0)
        value = low if x[variable] < low else high if x[variable] > high else x[variable]
        x[variable] = value
        bound, size, objective = bound + term, size + abs(term), objective + cost[variable] * value
        gross += abs(cost[variable] * value)
    t.bound, t.is_priced = bound, not is_blocked
    if is_blocked:
        t.objective = -inf if -bound > PROVEN_PRICE * abs(bound) + 10 * ROUNDING * size else nan
        return
    holds = (
        size < inf
        and bound - objective <= PROVEN_PRICE * abs(objective) + 10 * ROUNDING * size + NOISE * gross
    )
    for equation in range(t.size if t.tests_point else 0):
        activity = size = 0.0
        for entry in range(starts[equation], starts[equation + 1]):
            term = values[entry] * x[columns[entry]]
            activity, size = activity + term, size + abs(term)
        miss = max(lower[first + equation] - activity, activity - upper[first + equation])
        holds &= miss <= PROVEN_GAP * size + 2 * PROVEN_FLOOR
    t.objective = objective if holds else nan
