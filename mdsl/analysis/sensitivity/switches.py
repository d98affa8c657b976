"""Whether a move changes the first decision, and how far along the move it does.

A solver may give another decision where two tie. So a decision has changed only if keeping the old one is
infeasible, or loses more than the gaps of the two solves could explain. Where it does is found by halving.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mdsl.analysis.sensitivity.moves import Move
from mdsl.analysis.variants import Summary, Variant, Variants
from mdsl.errors import ModelError, TooLarge
from mdsl.methods.solve_record import ENDED

_TIE = 1e-9  # of an objective
_TIGHT = 3e-6  # the default gaps of two solves, and some room


def lead(first: Summary, second: Summary) -> tuple[float | None, tuple[float, float] | None]:
    """How much better the first is, or None if the gaps hide its sign; and its range, if that is wide."""
    if first.optimum is None or second.optimum is None:
        return None, None
    found = first.optimum.value - second.optimum.value
    least, most = sorted(first.optimum.lead_range(second.optimum) or (found, found))
    size = max(abs(first.optimum.value), abs(second.optimum.value))
    is_clear = min(least, found) > _TIE * size or max(most, found) < -_TIE * size
    if most - least <= _TIGHT * size and first.status == second.status == "optimal":
        return found if is_clear else 0.0, None
    return found if is_clear else None, (least, most)


def verdicts(
    solver: Variants,
    base: Summary,
    points: Sequence[tuple[Move, float]],
    answers: Sequence[Summary],
    by_status: bool = False,
) -> list[bool | None]:
    """Whether the first decision has changed, after that part of each move. None if that cannot be told."""
    found: list[bool | None] = [None] * len(answers)
    doubtful = []
    for k, answer in enumerate(answers):
        if answer.status in ("limit", "error"):
            continue
        if base.status not in ENDED or answer.status not in ENDED:
            found[k] = answer.status != base.status
        elif by_status or base.decides_as(answer):
            found[k] = False
        elif base.choices or base.status == answer.status == "optimal":  # an estimate's variables are noisy
            doubtful.append(k)
    kept = solver.solve(Variant(points[k][0].data(points[k][1]), base.decision) for k in doubtful)
    for k, old in zip(doubtful, kept, strict=True):
        is_gone = isinstance(old.failure, ModelError) and not isinstance(old.failure, TooLarge)
        if is_gone or old.status == "infeasible":
            found[k] = True
        elif (gain := lead(answers[k], old)[0]) is not None:
            found[k] = gain > 0
    return found


@dataclass
class Bracket:
    """The first decision holds after the part `holds` of a move, and has changed after the part `fails`."""

    move: Move
    beyond: Summary  # the answer at `fails`
    holds: float = 0.0
    fails: float = 1.0
    is_stuck: bool = False

    @property
    def is_one_step(self) -> bool:
        """No whole number lies between."""
        return self.move.way == "whole" and not (abs(self._at(self.fails) - self._at(self.holds)) > 1).any()

    def _at(self, part: float) -> np.ndarray:
        return self.move.values(part)[self.move.target.movable]


def narrow(
    solver: Variants, base: Summary, brackets: Sequence[Bracket], steps: int, by_status: bool = False
) -> None:
    """Halve each so many times. All are halved together, so that the workers share the solves.

    With `by_status`, what is sought is not another decision but the loss of the optimum.
    """
    # Variables often follow a param from the start, which one look at the least part shows.
    looks = [0.5**steps] * (bool(base.variables) and not base.choices and steps > 1) + [0.5] * steps
    for look in looks:
        left = [
            each
            for each in brackets
            if not (each.is_stuck or each.is_one_step) and each.fails - each.holds > 0.5**steps
        ]
        points = [(each.move, each.holds + look * (each.fails - each.holds)) for each in left]
        answers = list(solver.solve(Variant(move.data(part)) for move, part in points))
        found = verdicts(solver, base, points, answers, by_status)
        for each, (_, part), answer, changed in zip(left, points, answers, found, strict=True):
            if changed is None:
                each.is_stuck = True
            elif changed:
                each.fails, each.beyond = part, answer
            else:
                each.holds = part
