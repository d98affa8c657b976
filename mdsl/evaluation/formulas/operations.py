"""Elementwise operations on arrays of member codes.

NaN marks a value that has no meaning, such as a quotient by zero. It spreads through every
operation but is no error yet: a branch that is not selected drops it. Where a NaN reaches a row,
a reward or a law, `undefined.cause` finds its cause.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

import numpy as np

from mdsl.evaluation.formulas import poisson
from mdsl.ir.arrays import Bools, Floats
from mdsl.ir.members import is_symbol, tuple_codes

CONDITION_TOLERANCE = 1e-9  # relative: a constraint on data forgives rounding, as a row does
_LEAST_SLACK = 1e-13
TINY = 1e-300  # the least probability of an outcome that exists
_RESIDUE = 1e-15
_FACTORIALS = np.array([float(math.factorial(n)) for n in range(171)])  # all that a float holds


def nan_where(value: Floats, where: Bools) -> Floats:
    return np.where(where, np.nan, value) if where.any() else value


def _inherit(value: Floats, *operands: Floats) -> Floats:
    for operand in operands:
        value = nan_where(value, np.isnan(operand))
    return value


def compared(function: str, *operands: Floats) -> Bools | Floats:
    """One of `TESTS`. Booleans are an eighth of the size, so it gives numbers only if some are undefined."""
    holds = TESTS[function](*operands)
    return _inherit(as_numbers(holds), *operands) if any(map(_has_nan, operands)) else holds


def _has_nan(value: Bools | Floats) -> bool:
    return value.dtype != np.bool_ and bool(np.isnan(value).any())


def as_numbers(value: Bools | Floats) -> Floats:
    return value.view(np.uint8).astype(np.float64) if value.dtype == np.bool_ else np.asarray(value)


def _finite(function: Callable[..., Floats]) -> Callable[..., Floats]:
    """An infinite result of finite operands is undefined."""

    def checked(*operands: Floats) -> Floats:
        result = function(*operands)
        overflow = np.isinf(result)
        if overflow.any():
            for operand in operands:
                overflow &= np.isfinite(operand)
        return nan_where(result, overflow)

    return checked


def divide(left: Floats, right: Floats) -> Floats:
    return left / nan_where(right, right == 0)


def _slack(bound: Floats) -> Floats:
    return np.maximum(CONDITION_TOLERANCE * np.abs(np.nan_to_num(bound, posinf=0, neginf=0)), _LEAST_SLACK)


def _at_most(left: Floats, right: Floats) -> Bools:
    return left <= right + _slack(right)


def _round(value: Floats, digits: Floats | None = None) -> Floats:
    if digits is None:
        return np.round(value)
    scale = np.power(10.0, nan_where(digits, digits != np.round(digits)))
    return np.asarray(np.round(value * scale) / scale)


def _binomial(successes: Floats, trials: Floats, chance: Floats) -> Floats:
    known = np.nan_to_num(np.stack(np.broadcast_arrays(trials, successes, trials - successes))).clip(0)
    whole, part, rest = np.vectorize(math.lgamma, otypes=[np.float64])(known + 1)
    wins = np.where(successes > 0, successes * np.log(chance), 0.0)
    losses = np.where(trials > successes, (trials - successes) * np.log1p(-chance), 0.0)
    # An outcome too unlikely for a float still exists, and its rows still bind.
    mass = np.where(wins + losses == -np.inf, 0.0, np.exp(whole - part - rest + wins + losses).clip(TINY))
    return _inherit(mass, trials, chance)


def _poisson(count: Floats, mean: Floats, last: Floats) -> Floats:
    mass = poisson.mass(count, mean, last)
    return _inherit(np.where(mean > 0, mass.clip(TINY), mass), mean, last)


def _factorial(value: Floats) -> Floats:
    known = (value >= 0) & (value < len(_FACTORIALS)) & (value == np.round(value))
    return np.where(known, _FACTORIALS[np.where(known, value, 0).astype(np.int64)], np.nan)


def truth(value: Floats) -> Floats:
    return _inherit(as_numbers(value != 0), value)


def logic(operator: str, operands: list[Bools | Floats]) -> Bools | Floats:
    """`and` or `or`, where an operand counts only if those before it leave the result open."""
    if not any(map(_has_nan, operands)):
        joint = np.logical_and if operator == "and" else np.logical_or
        tests = [operand if operand.dtype == np.bool_ else operand != 0 for operand in operands]
        # One number that decides nothing is left out, since numpy is slow to spread it over booleans.
        deciding = [test for test in tests if test.size != 1 or test.item() != joint.identity]
        deciding.sort(key=np.size)
        return np.asarray(functools.reduce(joint, deciding or tests))
    undecided = float(operator == "and")
    result, *others = (truth(as_numbers(operand)) for operand in operands)
    for operand in others:
        result = np.where(result == undecided, operand, result)
    return result


def select(test: Floats, then: Floats, otherwise: Floats) -> Floats:
    return _inherit(np.where(test != 0, then, otherwise), test)


TESTS: dict[str, Callable[..., Bools]] = {
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "!=": np.not_equal,
    "nearly <=": _at_most,
    "nearly >=": lambda a, b: a >= b - _slack(b),
    "nearly ==": lambda a, b: _at_most(a, b) & _at_most(b, a),
    "not": lambda value: value == 0,
}
FUNCTIONS: dict[str, Callable[..., Floats]] = {
    "%": np.mod,
    "^": _finite(lambda base, exponent: _inherit(np.power(base, exponent), base, exponent)),
    "abs": np.abs,
    "exp": _finite(np.exp),
    "log": _finite(np.log),
    "sqrt": np.sqrt,
    "sin": np.sin,
    "cos": np.cos,
    "factorial": _factorial,
    "floor": np.floor,
    "ceil": np.ceil,
    "round": _round,
    "min": lambda *operands: functools.reduce(np.minimum, operands),
    "max": lambda *operands: functools.reduce(np.maximum, operands),
    "binomial": _binomial,
    "poisson": _poisson,
    "last poisson count": poisson.last_count,
    "tuple": lambda *parts: _inherit(tuple_codes(parts), *parts),
    "number": lambda value: nan_where(value, is_symbol(value)),
    # What rounding leaves of a probability such as 1 - 0.7 - 0.3 is no outcome.
    "without residue": lambda value: np.where(np.abs(value) < _RESIDUE, 0.0, value),
}
