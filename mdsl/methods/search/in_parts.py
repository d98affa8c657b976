"""First choices are solved some at a time, by the method that suits them. Only the best is kept."""

from __future__ import annotations

import math
import time
from contextlib import closing
from dataclasses import replace
from functools import partial
from itertools import islice

from mdsl.errors import Diagnostic, ModelError, SolverError
from mdsl.evaluation.wide_roots.first_choices import ChoiceSubset, FirstChoices
from mdsl.methods.protocol import Claim, Declined, SolvePart
from mdsl.methods.search.incumbent import Incumbent
from mdsl.runtime.budget import Budget
from mdsl.runtime.clock import Stopped
from mdsl.runtime.settings import Settings
from mdsl.runtime.workers import Workers

# Children of the root in one part. Where variables carry over, the time of a part grows faster than its size.
_CHILDREN, _COUPLED_CHILDREN = 2_000_000, 1_000
_FIRST_PARTS, _MOST_PARTS = 4, 256  # that are shared out together; they double


class PartSolver:
    """Solves the tree of some first choices, here or as a worker."""

    def __init__(self, choices: FirstChoices, solve: SolvePart, settings: Settings) -> None:
        self.choices, self._solve = choices, solve
        self.settings = replace(
            settings, gap=min(settings.gap, 1.0), progress=Settings().progress, budget=Budget()
        )

    def solve(self, some: ChoiceSubset) -> Claim:
        claim = self._solve(self.choices.tree_of(some), self.settings)
        if claim.status == "estimated":
            # The best of many estimates is too hopeful, and its interval would no longer hold.
            message = (
                "the search method needs the exact value of each first choice, "
                "but what follows one is so large that its value can only be estimated"
            )
            hint = "hold enough entries of the choice with --fix, and leave the method to mdsl"
            model = self.choices.model
            span = next((group.span for group in model.layout(1).choices.groups), model.span)
            raise Declined(Diagnostic(message, span, hint))
        value = -math.inf if claim.estimate else claim.objective  # only a listed policy is kept
        return replace(claim, objective=value, policy=None, estimate=None)

    def __call__(self, task: ChoiceSubset) -> Claim | None:
        """None unless it is solved: the caller then meets the failure or the limit itself."""
        try:
            claim = self.solve(task)
        except (ModelError, SolverError, Declined):
            return None
        return None if claim.status == "limit" else claim

    def close(self) -> None:
        """It holds nothing."""


def solve_in_parts(record: Incumbent, solve: SolvePart) -> None:
    """Raises `Stopped` at the time limit."""
    choices, settings = record.choices, record.settings
    children = _COUPLED_CHILDREN if choices.model.may_couple else _CHILDREN
    parts = choices.lots(choices.part_size(children), settings.clock)
    job = partial(PartSolver, choices, solve)
    here, count, began = job(replace(settings, workers=1, scheduler=None)), _FIRST_PARTS, time.monotonic()
    with closing(Workers(job, settings)) as workers:
        while record.runaway is None and (lot := list(islice(parts, count))):
            if record.ceiling <= record.threshold():
                record.close(record.ceiling, 0)
                return
            _solve_all(record, lot, here, workers, began)
            count = min(2 * count, _MOST_PARTS)


def _solve_all(
    record: Incumbent, parts: list[ChoiceSubset], here: PartSolver, workers: Workers, began: float
) -> None:
    finished: dict[int, Claim] = {}

    def arrived(index: int, claim: Claim) -> None:
        finished[index] = claim
        done = record.closed + sum(len(parts[own]) for own in finished)
        left = (time.monotonic() - began) * max(0.0, record.choices.expected / done - 1)
        record.report(left, max(each.objective for each in finished.values()), done)

    def solved(index: int) -> Claim:
        arrived(index, here.solve(parts[index]))
        if finished[index].status == "limit":
            raise Stopped
        return finished[index]

    try:
        workers.map(parts, solved, arrived)
    finally:  # in order, so that a tie goes to the same combination with any number of workers
        for index in sorted(finished):
            record.take_in(finished[index], parts[index])
