"""What the problems of one stage can take over from those of the stage before.

In `stock == prev(stock) + order - demand` only the constant changes from stage to stage. The terms in
variables follow from the values that they read. If those are the same as last time, but for a shift of all
variable ids, then so is the matrix.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from mdsl.core import expressions as c
from mdsl.core.phase import Phase
from mdsl.evaluation.formulas.affine import Affine, Terms, Value
from mdsl.evaluation.formulas.evaluate import Env, evaluate
from mdsl.evaluation.formulas.store import Store
from mdsl.ir.arrays import Floats, Ints

Triplets: TypeAlias = tuple[Ints, Ints, Floats]  # row, variable id, value [entry, combination, node]

_NO_TERMS = (Terms(np.zeros(0, np.int64), np.zeros(0)),)
_NO_ID = np.iinfo(np.int64).min


@dataclass(frozen=True)
class _Made:
    inputs: Hashable
    constants: dict[c.Core, Value]  # the terms, without their variables
    matrix: Triplets  # ids count from the first of the stage


class Recurring:
    """For a phase that serves several stages."""

    def __init__(self, phase: Phase) -> None:
        self.rows = [RecurringSum(rule.body) for rule in phase.rows]
        self.reward = RecurringSum(phase.reward)
        self.bounds: dict[tuple[str, float], Floats] = {}  # by variable and side, those that are constant


class RecurringSum:
    """A row's body or a reward, with its matrix as last made. Threads may share it."""

    def __init__(self, core: c.Core) -> None:
        self._terms = [term for term, _ in signed_terms(core, 1) if term.flags & c.VARIABLE]
        self._reads = list(c.references(self._terms))
        self._reads_stage = any(isinstance(each, c.StageNumber) for each in c.walk(self._terms))
        self._last: _Made | None = None

    def evaluated(
        self,
        store: Store,
        env: Env,
        value_in: Callable[[Env], Affine],
        matrix_of: Callable[[Affine], Triplets],
    ) -> tuple[Floats, Triplets]:
        """The constant of `value_in(env)`, which evaluates the sum, and its matrix."""
        first, last = store.model.first_ids[store.stage - 1], self._last
        inputs = self._inputs(store, first)
        if last is not None and last.inputs == inputs:
            rows, ids, values = last.matrix
            return value_in(replace(env, known=last.constants)).offset, (rows, ids + first, values)
        known = {term: evaluate(term, env) for term in self._terms}
        value = value_in(replace(env, known=known))
        rows, ids, values = matrix_of(value)
        if inputs is not None:
            bare = {k: replace(v, terms=_NO_TERMS) if isinstance(v, Affine) else v for k, v in known.items()}
            self._last = _Made(inputs, bare, (rows, ids - first, values))
        return value.offset, (rows, ids, values)

    def _inputs(self, store: Store, first: int) -> Hashable:
        """All that the terms read. None if that is the stage's number, or differs between nodes."""
        if self._reads_stage:
            return None
        found: list[Hashable] = []
        for reference in self._reads:
            slot = reference.slot(store.stage)
            if store.model.definition(slot).kind == "var":
                found.append((store.model.phases[slot[1] - 1], store.model.first_ids[slot[1] - 1] - first))
                continue
            value = store.get(slot)
            arrays = [value.offset, value.terms[0].coefficients] if isinstance(value, Affine) else [value]
            if any(array.shape[-1] > 1 for array in arrays):
                return None
            found += [(array.shape, array.tobytes()) for array in arrays]
            if isinstance(value, Affine):
                ids = value.terms[0].ids
                found.append(np.where(ids < 0, _NO_ID, ids - first).tobytes())
        return tuple(found)


def signed_terms(core: c.Core, sign: int) -> list[tuple[c.Core, int]]:
    if not isinstance(core, c.Add):
        return [(core, sign)]
    parts = zip(core.args, core.signs, strict=True)
    return [term for arg, own in parts for term in signed_terms(arg, sign * own)]
