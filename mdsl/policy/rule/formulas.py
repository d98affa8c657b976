"""What a row of a rule does: a constant, or a constant plus or minus one factor, as in `150 - stock`."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mdsl.ir.arrays import Bools, Floats, Ints
from mdsl.policy.rule.splitting import unordered

_SUPPORT = 3  # different values that a formula must give. Any two lie on some line.
_TOLERANCE = 1e-9


class Formula(NamedTuple):
    constant: float
    sign: int = 0
    factor: int = 0


@dataclass(frozen=True)
class Cases:
    """Some nodes, with what is known and what is done at each."""

    stage: Ints  # [case] sorted
    factors: Floats  # [factor, case]
    done: Floats  # [case] a number, or the number of an action
    weight: Floats  # [case]
    room: float | None  # by which a number may be missed; None for actions

    def __len__(self) -> int:
        return len(self.done)

    def take(self, cases: Ints | Bools | slice) -> Cases:
        return Cases(
            self.stage[cases], self.factors[:, cases], self.done[cases], self.weight[cases], self.room
        )

    def between(self, first: int, last: int) -> Cases:
        """Those of these stages."""
        return self.take(slice(*np.searchsorted(self.stage, [first, last + 1])))

    def knowing(self, factors: list[int]) -> Cases:
        """With the other factors not known."""
        kept = np.full_like(self.factors, np.nan)
        kept[factors] = self.factors[factors]
        return replace(self, factors=kept)

    def given(self, formula: Formula) -> Floats:
        return formula.constant + (
            formula.sign * self.factors[formula.factor] if formula.sign else np.zeros(len(self))
        )

    def follow(self, formula: Formula) -> Bools:
        """[case] whether it gives what is done."""
        return self.near(self.given(formula))

    def near(self, values: Floats) -> Bools:
        room = self.room + _TOLERANCE * np.abs(self.done) if self.room else 0.0
        return np.asarray(np.abs(values - self.done) <= room)


def covering(cases: Cases, most: int) -> tuple[list[Formula], Bools]:
    """Formulas, each right for the most weight of the cases left; and [formula, case] where each is right."""
    numeric = np.flatnonzero(~unordered(cases.factors) & np.isfinite(cases.factors).all(axis=1)).tolist()
    forms = [(0, 0)] + [(sign, factor) for factor in numeric if cases.room is not None for sign in (-1, 1)]
    found: list[Formula] = []
    holds, left = [], cases
    while len(left) and len(found) < most:
        best, forms = _commonest(left, forms)
        found.append(best)
        holds.append(cases.follow(best))
        left = left.take(~left.follow(best))
    return found, np.array(holds)


def _commonest(cases: Cases, forms: list[tuple[int, int]]) -> tuple[Formula, list[tuple[int, int]]]:
    """The best formula, and the forms that may yet give one."""
    if len(np.unique(cases.done)) == 1:
        return Formula(float(cases.done[0])), forms
    rest = np.array([cases.done - sign * cases.factors[k] if sign else cases.done for sign, k in forms])
    order = np.argsort(rest, axis=1)
    rest = np.take_along_axis(rest, order, 1)
    starts = np.flatnonzero(np.diff(rest, axis=1, prepend=-np.inf) > (cases.room or 0.0) / 4)
    form, done = starts // len(cases), cases.done[order].ravel()
    lowest, highest = np.minimum.reduceat(done, starts), np.maximum.reduceat(done, starts)
    run = np.repeat(np.arange(len(starts)), np.diff(starts, append=len(done)))
    inner = np.add.reduceat((done > lowest[run]) & (done < highest[run]), starts) >= _SUPPORT - 2
    copies = (rest.ravel()[starts] == 0) & (highest > np.maximum(lowest, 1))  # as in `sold = demand`
    mass = np.add.reduceat(cases.weight[order].ravel(), starts) * ((form == 0) | inner | copies)
    best = int(np.argmax(mass >= mass.max() * (1 - 1e-9)))
    hopeful = [forms[k] for k in np.unique(np.append(0, form[highest > lowest]))]
    constant = float(rest.ravel()[starts[best]])
    if form[best]:  # without the error of the subtraction
        constant = min(
            (0.0, float(f"{constant:.12g}"), constant),
            key=lambda c: abs(c - constant) > (cases.room or 0) / 4,
        )
    return Formula(constant + 0.0, *forms[form[best]]), hopeful
