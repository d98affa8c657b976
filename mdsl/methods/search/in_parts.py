"""Every first choice is solved, some at a time, by the method that suits them. Only the best is kept."""

from __future__ import annotations

import time
from contextlib import closing
from dataclasses import replace
from functools import partial
from itertools import islice

from mdsl.errors import Diagnostic, ModelError, SolverError
from mdsl.evaluation.first_choices import FirstChoices, Some
from mdsl.methods.protocol import Claim, Declined, SolvePart
from mdsl.methods.search.record import Record
from mdsl.runtime.budget import Budget
from mdsl.runtime.clock import Stopped
from mdsl.runtime.settings import Settings
from mdsl.runtime.workers import Workers

# Children of the root in one part. Where variables carry over, the time of a part grows faster than its size.
_CHILDREN, _COUPLED_CHILDREN = 2_000_000, 1_000
_PARTS_HELD = 64  # for each worker


class PartSolver:
    """Solves the tree of some first choices, here or as a worker."""

    def __init__(self, choices: FirstChoices, solve: SolvePart, settings: Settings, gap: float) -> None:
        self.choices, self._solve = choices, solve
        self.settings = replace(settings, gap=min(gap, 1.0), progress=Settings().progress, budget=Budget())

    def solve(self, some: Some) -> Claim:
        claim = self._solve(self.choices.tree_of(some), self.settings)
        if claim.status == "estimated":
            # The best of many estimates is too hopeful, and its interval would no longer hold.
            group = self.choices.model.layout(1).choices.groups[-1]
            message = (
                f"`{group.name}` has too many combinations to treat at once, "
                "and what follows each is so large that its value can only be estimated"
            )
            raise Declined(Diagnostic(message, group.span, "hold some of its entries with --fix"))
        return replace(claim, cells=None, estimate=None)

    def __call__(self, some: Some) -> Claim | None:
        """None for a failure, which the caller then meets itself."""
        try:
            return self.solve(some)
        except (ModelError, SolverError, Declined):
            return None

    def close(self) -> None:
        """It holds nothing."""


def solve_in_parts(record: Record, solve: SolvePart) -> None:
    """Raises `Stopped` at the time limit."""
    choices, settings = record.choices, record.settings
    children = _COUPLED_CHILDREN if choices.model.may_couple else _CHILDREN
    parts = choices.parts(children, settings.clock)
    job = partial(PartSolver, choices, solve, gap=settings.gap)
    here = job(replace(settings, workers=1, scheduler=None))
    began, done = time.monotonic(), 0

    def solved(some: Some) -> Claim:
        claim = here.solve(some)
        arrived(some, claim)
        if claim.status == "limit":
            raise Stopped
        return claim

    def arrived(some: Some, claim: Claim) -> None:
        nonlocal done
        finished[id(some)], done = claim, done + len(some)
        left = (time.monotonic() - began) * max(0.0, choices.expected / done - 1)
        record.report(left, max(each.objective for each in finished.values()), done)

    with closing(Workers(job, settings)) as workers:
        while record.runaway is None and (lot := list(islice(parts, _PARTS_HELD * workers.count))):
            finished: dict[int, Claim] = {}
            try:
                workers.map(lot, lambda k: solved(lot[k]), lambda k, claim: arrived(lot[k], claim))
            finally:  # in order, so that a tie goes to the same combination with any number of workers
                for some in lot:
                    if id(some) in finished:
                        record.take_in(finished[id(some)], some)
