"""The first choices for a report: their margins, the spread of the leading ones, and why some fail."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from mdsl.analysis.compare.alternatives import alternatives
from mdsl.analysis.compare.leaders import Leaders
from mdsl.display.plain_text import counted
from mdsl.display.report.answer import RankedChoices
from mdsl.display.report.distribution import Totals, totals_of
from mdsl.display.solution_text import ESTIMATES
from mdsl.errors import ModelError, SolverError
from mdsl.ir.nodes import paths
from mdsl.ir.nodes.views import FixedRoot
from mdsl.methods.protocol import Claim
from mdsl.methods.solve_record import ENDED, Alternative, SolveRecord
from mdsl.runtime.clock import Clock, Stopped

_SECONDS, _SOLVES = 10.0, 3.0  # with no time limit, margins may take the longer of these
_AFTERWARDS = 0.5  # and spreads and explanations this share of that again
_LEADERS, _EXPLAINED = 4, 4  # besides the solution's own


def first_choices(solution: SolveRecord, left: Clock) -> RankedChoices:
    """As much as there is time for, with a remark on what is missing."""
    request = solution._request
    if solution._claim.tree is not None:  # it has only some of them
        return RankedChoices(
            remark="The first choices are too many to compare; `--fix` gives the worth of one."
        )
    if len(solution._tree.layout(1).combinations) == 1:
        return RankedChoices()
    if solution.status not in ENDED:
        return RankedChoices(remark="There are no margins, since the best first choice is not known.")
    seconds = max(_SECONDS, _SOLVES * solution.seconds)
    clock, leaders = left.within(seconds) if request.time_limit is None else left, Leaders(_LEADERS)
    try:
        listed, left_out = alternatives(solution, replace(request.settings, clock=clock), leaders)
    except (ModelError, SolverError, MemoryError) as error:
        why = "out of memory" if isinstance(error, MemoryError) else error
        return RankedChoices(
            remark=f"There are no margins, since solving under another first choice failed: {why}"
        )
    if request.time_limit is None:
        clock = left.within(_AFTERWARDS * seconds)
    totals = _totals(solution, listed, leaders, clock)
    return RankedChoices(
        listed, _remark(solution, listed, left_out), totals, _why_infeasible(solution, listed, clock)
    )


def _remark(solution: SolveRecord, listed: list[Alternative], left_out: int) -> str:
    remarks = ["Each first choice is followed by the best policy for it."]
    if any(each.status == "estimated" for each in listed):
        remarks.append(ESTIMATES)
    if solution._request.fix:
        remarks.append("What was fixed stays fixed.")
    if left_out:
        remarks.append(f"The list is cut to the best: it leaves out {counted(left_out, 'first choice')}.")
    if any(each.status == "limit" for each in listed):
        remarks.append(
            "Time ran out for those that are not finished; `mdsl compare` takes as long as they need."
        )
    return " ".join(remarks)


def _totals(
    solution: SolveRecord, listed: list[Alternative], leaders: Leaders, clock: Clock
) -> dict[int, Totals]:
    order, found = [each.choices for each in listed], {}
    places = {
        order.index(paths.chosen(solution._tree, 1, key)): graph for key, graph in leaders.graphs.items()
    }
    for place in sorted(places):
        with suppress(ModelError, SolverError, MemoryError, Stopped), clock.in_force():
            clock.check()
            found[place] = totals_of(places[place]())
    return found


def _why_infeasible(solution: SolveRecord, listed: list[Alternative], clock: Clock) -> str:
    failed = [each.choices for each in listed if each.status == "infeasible"]
    if not failed or clock.expired:
        return ""
    from mdsl.analysis.diagnosis.diagnose import diagnose

    tree, layout = solution._tree, solution._tree.layout(1)
    wanted = np.array([tree.symbols.encode(choices.values()) for choices in failed[:_EXPLAINED]])
    only = (layout.combinations[:, None] == wanted).all(axis=2).any(axis=1)
    held = replace(
        solution,
        status="infeasible",
        _asked=FixedRoot(tree, only, np.full(len(layout.columns), np.nan)),
        _claim=Claim("infeasible", solution.solver),
    )
    more = f"\n\nThese are {_EXPLAINED} of {len(failed):,}; --fix NAME=VALUE explains another."
    return str(diagnose(held, clock)) + more * (len(failed) > _EXPLAINED)
