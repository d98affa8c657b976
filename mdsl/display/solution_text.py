"""A solution and its alternatives as plain text. It leads with what to do now and what that is worth."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

from mdsl.display.items_text import decision_lines
from mdsl.display.plain_text import (
    amount,
    counted,
    printable,
    relative_gap,
    status_text,
    told_apart,
)
from mdsl.display.subject import states_risk
from mdsl.methods.solve_record import Alternative, SolveRecord

if TYPE_CHECKING:
    from mdsl.policy.out_of_sample import OutOfSample

_MOST_DECISIONS, _MOST_LEVELS = 20, 12
_WIDE_GAP = 0.1
_NEEDS = {">=": "at least", "<=": "at most", "==": "exactly"}
_UNADJUSTED = "not adjusted for risk"
ESTIMATES = (
    "Figures after `about` are estimates. A range allows for both the 95% interval of each policy's value "
    "and the gap to its bound."
)


def solution_text(solution: SolveRecord, interrupted: bool) -> str:
    status = solution.status
    if status == "limit":
        status = "interrupted" if interrupted else "stopped at the time limit"
    first = solution._tree.calendar.name(1) if solution._claim.has_policy else None
    lines = ([("Stage", printable(first))] if first else []) + _decisions(solution) + worth_lines(solution)
    if solution.status == "limit" and not solution._claim.has_policy:
        status += ", before any policy was found"
    lines += [("" if k else "Levels", text) for k, text in enumerate(level_lines(solution))]
    lines.append(("Status", status + f", in {solution.seconds:.2f} s"))
    lines.append(("Method", f"{solution.method} on {solution.solver} ({printable(solution.reason)})"))
    return aligned(lines)


def aligned(lines: list[tuple[str, str]]) -> str:
    return "\n".join(f"{title + ':' * bool(title):<11}{text}" for title, text in lines)


def level_lines(solution: SolveRecord) -> list[str]:
    """What the policy reaches in each constraint across scenarios."""
    lines = []
    for level in solution.levels[:_MOST_LEVELS]:
        reached, required = (amount(level[key]) for key in ("reached", "required"))
        how = "holds with probability" if level["measure"] == "probability" else "has the mean"
        needs = f"{_NEEDS[level['relation']]} {required}"
        stage = solution._tree.calendar.told(level["stage"])
        lines.append(printable(f"{level['constraint']} at {stage} {how} {reached} ({needs})"))
    if len(solution.levels) > _MOST_LEVELS:
        lines.append(f"and {len(solution.levels) - _MOST_LEVELS:,} more, which --json lists")
    return lines


def worth_lines(solution: SolveRecord) -> list[tuple[str, str]]:
    """The objective, and the bound unless that is reached. Under `risk`, each says what it measures."""
    caution, at_risk = caution_text(solution), states_risk(solution._tree)
    lines = [("Caution", caution)] * bool(caution)
    spread = interval_text(solution.interval, solution.paths) if solution.interval and solution.paths else ""
    if solution.objective is not None:
        remarks = ["risk-adjusted value, not the mean"] * at_risk + [spread] * bool(spread)
        if solution.status == "estimated" and not spread:
            is_floor = solution._claim.policy and solution._claim.policy.is_floor
            sure = "the policy does at least this well, and" if is_floor else "exact for this policy, which"
            remarks.append(f"{sure} is not proven best")
        told = f" ({'; '.join(remarks)})" * bool(remarks)
        lines.append(("Objective", "about " * bool(spread) + amount(solution.objective) + told))
    elif solution.simulated_mean is not None:
        lines.append(("Objective", "not known, as no simulation gives a risk-adjusted value"))
    known = solution._claim.has_policy or solution.bound is not None
    if (solution.status in ("limit", "estimated") and known) or (
        solution.objective and _gap(solution) > 1e-6
    ):
        gap = f" (gap {'about ' * bool(solution.paths)}{_gap_text(_gap(solution))})" * bool(_gap(solution))
        if solution.bound is None:
            lines.append(("Bound", "none known"))
        else:
            bound = f"risk-adjusted value {bound_text(solution)}" if at_risk else amount(solution.bound)
            lines.append(("Bound", bound + gap))
    if solution.simulated_mean is not None:
        mean = f"simulated mean {'profit' if solution._tree.maximize else 'cost'}"
        lines.append(("Mean", f"{mean} about {amount(solution.simulated_mean)}, {_UNADJUSTED} ({spread})"))
    return lines


def bound_text(solution: SolveRecord, number: Callable[[float], str] = amount) -> str:
    side = "at most" if solution._tree.maximize else "at least"
    return "unknown" if solution.bound is None else f"{side} {number(solution.bound)}"


def tail_name(share: float) -> str:
    return f"worst {100 * share:g}%"


def total_lines(total: dict[str, float] | None) -> list[tuple[str, str]]:
    if total is None:
        return []
    mean, tail = ("about " * bool(total["paths"]) + amount(total[key]) for key in ("mean", "tail"))
    basis = f" (from {counted(int(total['paths']), 'simulated path')})" * bool(total["paths"])
    return [("Total", f"{mean} on average, and {tail} over the {tail_name(total['share'])} of paths{basis}")]


def fresh_lines(solution: SolveRecord, fresh: OutOfSample | None) -> list[tuple[str, str]]:
    return [("Unseen", fresh_text(solution, fresh))] if fresh else []


def fresh_text(solution: SolveRecord, fresh: OutOfSample, number: Callable[[float], str] = amount) -> str:
    if fresh.mean is None or fresh.interval is None:
        return f"no value out of sample: {fresh.note}"
    spread, plain = interval_text(fresh.interval, fresh.paths, number), f", {_UNADJUSTED}"
    mean = f"a mean of about {number(fresh.mean)} out of sample{plain * states_risk(solution._tree)}"
    return f"{mean} ({spread} of fresh draws)"


def interval_text(interval: tuple[float, float], paths: int, number: Callable[[float], str] = amount) -> str:
    return f"95% interval {number(interval[0])} to {number(interval[1])}, from {counted(paths, 'path')}"


def _gap_text(gap: float) -> str:
    return f"{gap:.2%}" if gap >= 5e-5 else f"{100 * gap:.1g}%"


def _gap(solution: SolveRecord) -> float:
    if solution.objective is None or solution.bound is None:
        return 0.0
    return relative_gap(solution.objective, solution.bound)


def caution_text(solution: SolveRecord, number: Callable[[float], str] = amount) -> str:
    """Empty unless the policy may be far from the best."""
    # Beside an optimum of 0, a rounding error in the bound would be a wide gap.
    if solution.objective is None or (
        solution.status == "optimal" and solution._request.settings.gap < _WIDE_GAP
    ):
        return ""
    if solution.bound is None:
        return "this plan may be far from the best: no bound is known"
    if (gap := _gap(solution)) < _WIDE_GAP:
        return ""
    room = f"{'about ' * bool(solution.paths)}{number(abs(solution.bound - solution.objective))}"
    how = "gain" if solution._tree.maximize else "save"
    return f"this plan may be far from the best: another could {how} up to {room} (a gap of {gap:.0%})"


def _decisions(solution: SolveRecord) -> list[tuple[str, str]]:
    if not solution._claim.has_policy:
        return []
    values, most = {**solution.choices, **solution.variables}, 60 if solution._has_items else _MOST_DECISIONS
    lines = decision_lines(solution._tree.layout(1), values, most) or ["nothing to decide at stage 1"]
    return [("" if k else "Do now", text) for k, text in enumerate(lines)]


def alternative_rows(
    listed: list[Alternative], number: Callable[[float], str] = amount
) -> Iterator[tuple[str, str, str]]:
    """The name, objective and margin of each first choice."""
    names = told_apart([each.choices for each in listed])
    for rank, each in enumerate(listed):
        margin = "" if each.margin is None else difference_text(each.margin, each.margin_range, number)
        if margin and not rank:
            in_doubt = any(other.margin_range and other.margin_range[0] < 0 for other in listed)
            margin = "seems best" if in_doubt else "best"
        yield names[rank], objective_text(each.status, each.objective, each.bound, number), margin


def objective_text(
    status: str, objective: float | None, bound: float | None, number: Callable[[float], str] = amount
) -> str:
    """For a cell of a table. An estimate is no optimum, even where its policy's value is exact."""
    if status == "estimated" and objective is None:
        return "not known" if bound is None else f"no better than {number(bound)}"
    return (
        status_text(status) if objective is None else "about " * (status == "estimated") + number(objective)
    )


def difference_text(
    difference: float, ends: tuple[float, float] | None, number: Callable[[float], str] = amount
) -> str:
    if ends is None:
        return number(difference)
    return f"about {number(difference)} ({number(ends[0])} to {number(ends[1])})"
