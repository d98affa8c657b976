"""What `compare` works out, and how it reads."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, fields, replace
from typing import Any

from mdsl.analysis.compare.adapting import best_held
from mdsl.analysis.compare.alternatives import alternatives, beside_free
from mdsl.analysis.compare.difference import STOPPED, UNDER_RISK, Difference, Optimum, difference_from
from mdsl.analysis.compare.information import ReferenceProblems
from mdsl.analysis.replications import Replications, replicate, seeded
from mdsl.display.notebook import ShownAsText
from mdsl.display.plain_text import amount, decision, table_text
from mdsl.display.solution_text import ESTIMATES, alternative_rows, difference_text
from mdsl.display.subject import HasSubject, objective_name
from mdsl.errors import Diagnostic, ModelError, SolverError, warn
from mdsl.ir.members import Member
from mdsl.ir.nodes.tree import Tree
from mdsl.limits import format_count
from mdsl.methods.catalog import ITEM_METHOD
from mdsl.methods.solve_record import Alternative, Request, SolveRecord
from mdsl.policy.tables.frames import FrameRow, HasRows, ends
from mdsl.runtime.settings import Settings

_TITLES = {"value_of_adapting": "value of adapting", "evpi": "EVPI", "vss": "VSS"}


@dataclass(frozen=True)
class Comparison(ShownAsText, HasRows, HasSubject):
    """What the optimum is worth beside other ways to decide, from `Model.compare`. It prints as a table.

    status, objective: of the model; "limit" if any solve was stopped, or else "estimated" if any was that.
        Only an optimum or its estimate is an objective.
    interval, bound: as in a `Solution`, if the objective is estimated.
    ranges: for each of the three figures below that rests on an estimate, the least and the most that it is.
    alternatives, alternatives_left_out: each `Alternative`, best first, and how many more there are.
    value_of_adapting: the gain over `held_objective`, which keeps `held_choices` at every node.
    evpi: the expected value of perfect information. With each scenario known from the start, the mean
        optimum is `wait_and_see`.
    vss: the value of the stochastic solution. After the first decision that is best for mean numbers,
        the objective is `eev`.
    undefined: for each of these three figures that is None, why.
    replications: the `Replications`, if they were asked for.

    >>> model.compare().undefined["evpi"]  # see help(mdsl)
    'the model has choices, so its scenarios are not fixed'
    """

    status: str
    objective: float | None
    alternatives: list[Alternative]
    alternatives_left_out: int
    value_of_adapting: float | None
    held_choices: dict[str, Member] | None
    held_objective: float | None
    evpi: float | None
    wait_and_see: float | None
    vss: float | None
    eev: float | None
    undefined: dict[str, str]
    replications: Replications | None
    interval: tuple[float, float] | None = None
    bound: float | None = None
    ranges: dict[str, tuple[float, float]] = field(default_factory=dict)

    def to_dict(self) -> dict[str, Any]:
        """The fields, as `mdsl compare --json` prints them.

        >>> model.compare().to_dict()["held_choices"]
        {'advertise': 'yes'}
        """
        return {each.name: getattr(self, each.name) for each in fields(self)} | {
            "alternatives": [alternative.to_dict() for alternative in self.alternatives],
            "replications": self.replications and self.replications.to_dict(),
        }

    def _frame_rows(self) -> Iterator[FrameRow]:
        for each in self.alternatives:
            figures = {"status": each.status, "objective": each.objective, "margin": each.margin}
            estimate = {**ends("interval", each.interval), "bound": each.bound}
            yield FrameRow({**figures, **estimate, **ends("margin", each.margin_range)}, each.choices)

    def __str__(self) -> str:
        head = f"status: {self.status}"
        if self.objective is not None:
            head = f"optimum: {amount(self.objective)}"
        if self.objective is not None and self.interval is not None:
            low, high = map(amount, self.interval)
            head = f"estimated: about {amount(self.objective)} (95% interval {low} to {high})"
        if self.bound is not None:
            head += f"; no policy is better than {amount(self.bound)}"
        if self._objective != "objective" and (self.objective, self.bound) != (None, None):
            head += f" in {self._objective}, which is not the mean"
        parts = [head, "\n".join(self._first_choices()), table_text(list(self._figures()), "<<<")]
        if self.ranges or any(each.margin_range for each in self.alternatives):
            parts.append(ESTIMATES.replace("`", '"'))
        return "\n\n".join(filter(None, [*parts, str(self.replications or "")]))

    def _first_choices(self) -> Iterator[str]:
        if any(each.choices for each in self.alternatives):
            head = ("first choice", self._objective, "worse by")
            yield table_text([head, *alternative_rows(self.alternatives)], "<>>")
        if self.alternatives_left_out:
            count = format_count(self.alternatives_left_out)
            yield f"({count} first choice{'s' * (count != '1')} left out, of too many to list)"

    def _figures(self) -> Iterator[tuple[str, str, str]]:
        held = decision(self.held_choices or {}, {}, 90)
        for key, other, how in (
            ("value_of_adapting", self.held_objective, f"with {held} held at every node"),
            ("evpi", self.wait_and_see, "with each scenario known from the start"),
            ("vss", self.eev, "after the first decision that is best for mean numbers"),
        ):
            if other is None or self.objective is None:
                yield _TITLES[key], "none", self.undefined[key]
            else:
                against = (
                    f"{'about ' * (key in self.ranges)}{amount(self.objective)} against {amount(other)} {how}"
                )
                yield _TITLES[key], difference_text(getattr(self, key), self.ranges.get(key)), against


def compare(tree: Tree, request: Request, replications: int | None) -> Comparison:
    if replications is not None:
        seeded(tree, replications)
    solution, settings = request.solve(tree), request.settings
    if solution.method != ITEM_METHOD:
        listed, left_out = alternatives(solution, settings)
    else:
        listed = beside_free(solution, replace(request, fix={}).solve(tree) if request.fix else solution)
        left_out = max(0, min(tree.layout(1).listing.count, 10**300) - len(listed))
    figures, held = _figures(solution, settings)
    repeated = None
    try:
        repeated = None if replications is None else replicate(tree, request, replications, solution)
    except (ModelError, SolverError) as error:  # which must not cost the comparison
        why = error.errors[0].message if isinstance(error, ModelError) else error
        warn(Diagnostic(f"there are no replications, since one failed: {why}", severity="warning"))
    undefined = {key: figure.why_not for key, figure in zip(_TITLES, figures, strict=True) if figure.why_not}
    statuses = [each.status for each in listed] + ([repeated.status] if repeated else [])
    stopped = STOPPED in undefined.values() or "limit" in statuses
    ranges = {key: figure.ends for key, figure in zip(_TITLES, figures, strict=True) if figure.ends}
    adapting, evpi, vss = figures
    is_estimate, status = solution.status == "estimated", solution.status
    if status == "optimal" and (ranges or "estimated" in statuses):
        status = "estimated"
    return Comparison(
        status="limit" if stopped else status,
        objective=solution.objective if is_estimate or solution.status == "optimal" else None,
        alternatives=listed,
        alternatives_left_out=left_out,
        value_of_adapting=adapting.difference,
        held_choices=held or None,
        held_objective=adapting.other,
        evpi=evpi.difference,
        wait_and_see=evpi.other,
        vss=vss.difference,
        eev=vss.other,
        undefined=undefined,
        replications=repeated,
        interval=solution.interval if is_estimate and solution.objective is not None else None,
        bound=solution.bound if is_estimate else None,
        ranges=ranges,
    )._measuring(objective_name(tree))


def _figures(solution: SolveRecord, settings: Settings) -> tuple[list[Difference], dict[str, Member]]:
    tree, method = solution._tree, solution._request.method
    if (optimum := Optimum.of(solution._claim)) is None:
        causes = {"limit": STOPPED, "estimated": UNDER_RISK}
        why_not = causes.get(solution.status, f"the model is {solution.status}")
        return [Difference(why_not=why_not)] * 3, {}
    if solution._claim.tree is not None:
        return [Difference(why_not="it needs every first choice and outcome, and they are too many")] * 3, {}
    choices: dict[str, Member] = {}

    def held() -> Optimum:
        value, best = best_held(tree, method, settings)
        choices.update(best)
        return value

    reference = ReferenceProblems(tree, optimum, bool(solution.coupled), method, settings)
    adapting = difference_from(tree, optimum, held, better=False)
    vss = difference_from(tree, optimum, reference.eev, better=False)  # the quicker one first
    return [adapting, difference_from(tree, optimum, reference.wait_and_see, better=True), vss], choices
