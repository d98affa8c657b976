"""A sensitivity, step by step: the model as it is, each move, and then where the first decision switches."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from numbers import Integral, Real

from mdsl.analysis.sensitivity.moves import Move, Selection, Target, selected
from mdsl.analysis.sensitivity.result import Sensitivity, SensitivityRow, Side, Switch
from mdsl.analysis.sensitivity.roles import counting_roles
from mdsl.analysis.sensitivity.switches import Bracket, lead, narrow, verdicts
from mdsl.analysis.variants import Summary, TreeAt, Variant, Variants
from mdsl.compiler.outline import Outline
from mdsl.data.declared import ParamArray
from mdsl.display.subject import objective_name
from mdsl.errors import ModelError, fault, require_count
from mdsl.ir.members import number
from mdsl.ir.nodes.tree import Tree
from mdsl.methods.solve_record import ENDED, Request, ends_in_sense, in_sense

_LAW_ENTRIES = 20  # probabilities that add up to 1 can move only one by one, so more of them do
_MOST_STEPS = 30
_NARROW = 1 / 50  # of a move: a bracket that stands for one value
_WAYS = {
    "whole": "moved by whole numbers",
    "capped": "stopped at 1",
    "balanced": "the other probabilities make up the difference",
}


@dataclass(frozen=True)
class Asked:
    """The arguments of `Model.sensitivity`."""

    by: float
    params: Iterable[str] | None
    entries: int
    steps: int

    def __post_init__(self) -> None:
        if not (isinstance(self.by, Real) and 0 < self.by <= 1):
            message = f"the share to move by must be above 0 and at most 1, not {self.by!r}"
            raise fault(message, hint="0.1 is ten per cent")
        require_count(self.entries, "entries", 0)
        if not (isinstance(self.steps, Integral) and 0 <= self.steps <= _MOST_STEPS):
            raise fault(f"the steps must be a whole number from 0 to {_MOST_STEPS}, not {self.steps!r}")
        if not isinstance(self.params, Iterable | None):
            raise fault(f"`params` must be a list of names, not {type(self.params).__name__}")


@dataclass(frozen=True)
class _Point:
    move: Move
    answer: Summary
    note: str | None = None


def sensitivity(
    asked: Asked, outline: Outline, params: Mapping[str, ParamArray], tree_at: TreeAt, request: Request
) -> Sensitivity:
    names = asked.params
    listed = None if names is None else [names] if isinstance(names, str) else list(names)
    chosen, tree = selected(params, counting_roles(outline), listed, asked.entries), tree_at({})
    with closing(Variants(tree_at, request)) as solver:
        (base,) = solver.solve([Variant({})])
        if base.failure is not None:
            raise base.failure
        integer = any(tree.layout(stage).integer.any() for stage in range(1, tree.stages + 1))
        points = _moved(solver, chosen.targets, asked.by, integer and base.status in ENDED)
        points += _moved(solver, _laws_by_entry(points, chosen, asked.entries), asked.by, False)
        answers = [point.answer for point in points]
        changed = verdicts(solver, base, [(point.move, 1.0) for point in points], answers)
        brackets = {k: Bracket(points[k].move, answers[k]) for k, flag in enumerate(changed) if flag}
        exact = [each for each in brackets.values() if "estimated" not in (base.status, each.beyond.status)]
        narrow(solver, base, exact, asked.steps)
        losses = {k: own for k, own in brackets.items() if answers[k].status not in ENDED}
        later = {  # the decision changes first, and the optimum is lost further on
            k: Bracket(own.move, answers[k], own.fails)
            for k, own in losses.items()
            if own.beyond.status in ENDED
        }
        narrow(solver, base, list(later.values()), asked.steps, by_status=True)
    losses |= later
    sides = [
        _side(tree, base, point, changed[k], brackets.get(k), losses.get(k)) for k, point in enumerate(points)
    ]
    rows = [_row(point.move.target, *sides[k : k + 2]) for k, point in enumerate(points) if k % 2 == 0]
    rows.sort(key=lambda row: _rank(row, base))
    statuses = {base.status, *(side.status for side in sides)}
    status = (
        base.status if base.status not in ENDED else "estimated" if "estimated" in statuses else "optimal"
    )
    is_cut_short = any(each.is_stuck for each in [*exact, *later.values()]) or None in changed
    if "limit" in statuses or (is_cut_short and request.settings.clock.expired):
        status = "limit"
    answer = base.objective, base.choices, base.variables, base.interval, base.bound
    found = Sensitivity(status, float(asked.by), *answer, rows, chosen.left_out)
    return found._measuring(objective_name(tree))


def _moved(solver: Variants, targets: Sequence[Target], by: float, has_integers: bool) -> list[_Point]:
    """Down and then up, for each. A move that fails is tried in other ways, and stands if all those fail."""
    moves = [
        Move(each, share, "whole" if each.counts else "plain") for each in targets for share in (-by, by)
    ]
    answers = solver.solve(Variant(move.data()) for move in moves)
    points = [_Point(move, own, _WAYS.get(move.way)) for move, own in zip(moves, answers, strict=True)]
    others = {
        k: point.move.others(is_fault)
        for k, point in enumerate(points)
        if (is_fault := isinstance(point.answer.failure, ModelError))
        or (has_integers and point.answer.status == "infeasible")
    }
    while tries := {k: move for k, ways in others.items() if (move := next(ways, None))}:
        answers = solver.solve(Variant(move.data()) for move in tries.values())
        for (k, move), answer in zip(tries.items(), answers, strict=True):
            if answer.status not in ("error", points[k].answer.status):
                why = ", as a fraction is infeasible" * (points[k].answer.status == "infeasible")
                points[k] = _Point(move, answer, _WAYS[move.way] + why)
                del others[k]
    return points


def _laws_by_entry(points: list[_Point], chosen: Selection, most: int) -> list[Target]:
    """Take out the params that failed as a whole since they must add up to 1. Returns their entries."""
    known, found = {target.name for target in chosen.targets}, []
    for down, up in list(zip(points[::2], points[1::2], strict=True)):
        target = down.move.target
        if target.value is None and down.answer.failure and up.answer.failure and target.law_axes:
            points[:] = [point for point in points if point.move.target is not target]
            uncertain = target.movable & (target.values < 1)
            if 0 < (count := int(uncertain.sum())) <= max(most, _LAW_ENTRIES):
                found += [each for each in target.entries(uncertain) if each.name not in known]
            else:
                advice = f"; --entries {count} moves them one by one" * bool(count)
                chosen.left_out[target.name] = f"holds probabilities that must add up to 1{advice}"
    return found


def _side(
    tree: Tree,
    base: Summary,
    point: _Point,
    changed: bool | None,
    bracket: Bracket | None,
    loss: Bracket | None,
) -> Side:
    answer, note = point.answer, point.note
    if (failure := answer.failure) is not None:
        note = str(failure)
        if isinstance(failure, ModelError):
            error = failure.errors[0]
            note = error.message + f" (line {error.line})" * bool(error.line)
    gain, ends = lead(answer, base)
    return Side(
        value=number(point.move.value()),
        status=answer.status,
        objective=answer.objective,
        change=in_sense(tree, gain),
        change_range=ends_in_sense(tree, *ends) if ends else None,
        choices=answer.choices,
        variables=answer.variables,
        changed=changed,
        switch=_switch(bracket) if bracket else None,
        breaks=_switch(loss) if loss else None,
        note=note,
    )


def _switch(bracket: Bracket) -> Switch:
    holds, fails = (bracket.move.value(part) for part in (bracket.holds, bracket.fails))
    value = None
    if bracket.is_one_step:
        value = fails
    elif bracket.fails - bracket.holds <= _NARROW:
        value = _shortest(holds, fails) if bracket.holds else holds
    beyond = bracket.beyond
    found = Switch(None, (number(holds), number(fails)), beyond.status, beyond.choices, beyond.variables)
    return found if value is None else replace(found, value=number(value))


def _shortest(first: float, second: float) -> float:
    """The number with the fewest digits between the two."""
    low, high = sorted((first, second))
    rounded = (float(f"{(low + high) / 2:.{digits}g}") for digits in range(1, 18))
    return next(each for each in rounded if low <= each <= high)


def _row(target: Target, down: Side, up: Side) -> SensitivityRow:
    effect = max((abs(side.change) for side in (down, up) if side.change is not None), default=None)
    return SensitivityRow(target.name, target.value and number(target.value), effect, down, up)


def _rank(row: SensitivityRow, base: Summary) -> tuple[bool, float]:
    """To lose or gain feasibility is the largest effect. Those that differ by rounding keep their order."""
    usual = (*(ENDED if base.status in ENDED else [base.status]), "limit", "error")
    effect = -math.inf if row.effect is None else float(f"{row.effect:.8g}")
    return row.down.status in usual and row.up.status in usual, -effect
