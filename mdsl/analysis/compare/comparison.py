"""What `compare` works out, and how it reads."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from mdsl.analysis.compare.adapting import best_held
from mdsl.analysis.compare.alternatives import alternatives
from mdsl.analysis.compare.difference import STOPPED, Difference, difference_from
from mdsl.analysis.compare.information import ReferenceProblems
from mdsl.analysis.replications import Replications, replicate, seeded
from mdsl.display.notebook import ShownAsText
from mdsl.display.plain_text import amount, counted, decision, table_text
from mdsl.display.solution_text import alternative_rows
from mdsl.ir.members import Member
from mdsl.ir.tree import Tree
from mdsl.policy.solve_record import Alternative, Request, SolveRecord, in_sense
from mdsl.runtime.settings import Settings

_TITLES = {"value_of_adapting": "value of adapting", "evpi": "EVPI", "vss": "VSS"}


@dataclass(frozen=True)
class Comparison(ShownAsText):
    """What the optimum is worth beside other ways to decide, from `Model.compare`. It prints as a table.

    status, objective: of the model; "limit" if any solve was stopped. Only an optimum is an objective.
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

    def to_dict(self) -> dict[str, Any]:
        """The fields, as `mdsl compare --json` prints them.

        >>> model.compare().to_dict()["held_choices"]
        {'advertise': 'yes'}
        """
        return vars(self) | {
            "alternatives": [alternative.to_dict() for alternative in self.alternatives],
            "replications": self.replications and self.replications.to_dict(),
        }

    def __str__(self) -> str:
        head = f"status: {self.status}"
        if self.objective is not None:
            head = f"optimum: {amount(self.objective)}"
        parts = [head, "\n".join(self._first_choices()), table_text(list(self._figures()), "<<<")]
        return "\n\n".join(filter(None, [*parts, str(self.replications or "")]))

    def _first_choices(self) -> Iterator[str]:
        if any(each.choices for each in self.alternatives):
            head = ("first choice", "objective", "worse by")
            yield table_text([head, *alternative_rows(self.alternatives)], "<>>")
        if self.alternatives_left_out:
            yield f"({counted(self.alternatives_left_out, 'first choice')} left out, of too many to list)"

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
                against = f"{amount(self.objective)} against {amount(other)} {how}"
                yield _TITLES[key], amount(getattr(self, key)), against


def compare(tree: Tree, request: Request, replications: int | None) -> Comparison:
    if replications is not None:
        seeded(tree, replications)
    solution, settings = request.solve(tree), request.settings
    listed, left_out = alternatives(solution, settings)
    figures, held = _figures(solution, settings)
    repeated = None if replications is None else replicate(tree, request, replications, solution)
    undefined = {key: figure.why_not for key, figure in zip(_TITLES, figures, strict=True) if figure.why_not}
    statuses = [each.status for each in listed] + ([repeated.status] if repeated else [])
    stopped = STOPPED in undefined.values() or "limit" in statuses
    adapting, evpi, vss = figures
    return Comparison(
        status="limit" if stopped else solution.status,
        objective=solution.objective if solution.status == "optimal" else None,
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
    )


def _figures(solution: SolveRecord, settings: Settings) -> tuple[list[Difference], dict[str, Member]]:
    tree, method = solution._tree, solution._request.method
    optimum = in_sense(tree, solution.objective)
    if solution.status != "optimal" or optimum is None:
        why_not = STOPPED if solution.status == "limit" else f"the model is {solution.status}"
        return [Difference(why_not=why_not)] * 3, {}
    choices: dict[str, Member] = {}

    def held() -> float:
        value, best = best_held(tree, method, settings)
        choices.update(best)
        return value

    reference = ReferenceProblems(tree, optimum, bool(solution.coupled), method, settings)
    adapting = difference_from(tree, optimum, held, better=False)
    vss = difference_from(tree, optimum, reference.eev, better=False)  # the quicker one first
    return [adapting, difference_from(tree, optimum, reference.wait_and_see, better=True), vss], choices
