"""Whether `abs`, `max` and `min` of variables stand where a linear program can hold them.

Each is a helper variable, which its rows keep on one side of the function's value. That is exact as long as
nothing gains by moving it away. To see that on the numbers, a value that reads a helper gets a second term,
on a *mark*: the helper's id, moved out of the range of ids. Marks go through sums, lets and stages like any
term, and are tested and dropped where a row or reward is assembled.
"""

from __future__ import annotations

from bisect import bisect_right
from typing import TYPE_CHECKING

import numpy as np

from mdsl.evaluation.formulas.affine import Affine, Terms, packed
from mdsl.ir.arrays import Bools, Floats, Ints

if TYPE_CHECKING:
    from mdsl.core.compiled import CompiledModel
    from mdsl.core.phase import Curve

_CONVEX, _CONCAVE = 1 << 50, 2 << 50


def are_marks(ids: Ints) -> Bools:
    return ids >= _CONVEX


def convexity(ids: Ints, coefficients: Floats) -> Floats:
    """Positive for a term that is convex, negative for one that is concave, and 0 for a linear one."""
    return np.where(ids >= _CONCAVE, -coefficients, np.where(are_marks(ids), coefficients, 0.0))


def marked(helper: Affine, sense: int, weight: Floats | float = 1.0) -> Affine:
    """A helper variable, as one that is convex (`sense` 1) or concave where `weight` is 1."""
    own = helper.terms[0]
    ids = np.where(own.ids >= 0, own.ids + (_CONVEX if sense > 0 else _CONCAVE), -1)
    return Affine(helper.constant, (*helper.terms, Terms(ids, own.coefficients * weight)))


def marked_like(helper: Affine, value: Affine, shape: tuple[int, ...]) -> Affine:
    """A helper variable that equals `value`, under loops of these sizes: it curves as that does."""
    (terms,) = packed(value, shape).terms
    bends = convexity(terms.ids, terms.coefficients)
    for sense in (1, -1):
        helper = marked(helper, sense, (sense * bends > 0).any(axis=0, keepdims=True).astype(np.float64))
    return helper


def curve_of(model: CompiledModel, mark: int) -> tuple[Curve, int]:
    """The function behind a mark, and 1 if it is convex or else -1."""
    variable = mark % _CONVEX
    stage = bisect_right(model.first_ids, variable)
    phase = model.phases[stage - 1]
    curve = phase.definitions[phase.layout.columns.group(variable - model.first_ids[stage - 1]).name].curve
    assert curve is not None
    return curve, -1 if mark >= _CONCAVE else 1
