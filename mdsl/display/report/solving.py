"""How the answer was found: the bounds as they closed, and the settings of the solve."""

from __future__ import annotations

from pathlib import PurePath

import numpy as np

from mdsl.display.notebook import facts_html
from mdsl.display.plain_text import given_text
from mdsl.display.report import charts
from mdsl.display.report.markup import legend, note
from mdsl.display.report.plot import Plot
from mdsl.display.subject import objective_name
from mdsl.ir.nodes.tree import horizon_of
from mdsl.methods.solve_record import SolveRecord
from mdsl.version import __version__

_FIXED = 100
_TYPICAL, _FAR = (
    0.6,
    8.0,
)  # a value is off the chart if it is so many times as far from the last as that share


def bounds_html(solution: SolveRecord) -> str:
    """Empty if the method never told of a gap."""
    if not solution._history or solution.status in ("infeasible", "unbounded"):
        return ""
    sense = 1 if solution._tree.maximize else -1
    last = np.array([solution.seconds, solution.objective, solution.bound], np.float64)
    seconds, *lines = np.vstack([np.array(solution._history) * [1, sense, sense], last]).T
    values = np.array(lines)
    if solution.simulated_mean is not None:  # a mean has no place on the scale of the bound
        values[0] = np.nan
    known = values[np.isfinite(values)]
    if not len(known) or np.ptp(known) <= 1e-9 * np.abs(known).max():
        return ""
    end = last[1:][np.isfinite(last[1:])].mean() if np.isfinite(last[1:]).any() else known[-1]
    distances = np.unique(np.abs(known - end))
    far = np.abs(values - end) > max(_FAR * np.quantile(distances, _TYPICAL), abs(end) / 100)
    plot = Plot("seconds", objective_name(solution._tree))
    plot.include([0])
    for own, colour in zip(np.where(far, np.nan, values), (charts.BLUE, charts.ORANGE), strict=True):
        plot.line(np.repeat(seconds, 2)[1:], np.repeat(own, 2)[:-1], colour)
        plot.dots(seconds[-1:], own[-1:], colour)
    told = "No policy is better than the bound, so the best one lies between the two lines."
    keys = [("best policy found", charts.BLUE), ("bound", charts.ORANGE)]
    if solution.simulated_mean is not None:
        told, keys = "No policy has a better risk-adjusted value than the bound.", keys[1:]
    elif solution.paths:
        told += " The policy's value is simulated, so it may move either way, and cross the bound by chance."
    return (
        note(told + " Early values that are far off are left out." * bool(far.any()))
        + legend(keys)
        + plot.svg("The bounds over time")
    )


def settings_html(solution: SolveRecord) -> str:
    request, settings = solution._request, solution._request.settings
    rows = [("Model", request.source.name), ("Stages", f"{horizon_of(solution._tree):,}")]
    if request.folder is not None:
        rows.append(("Data folder", PurePath(request.folder).name))
    fixed = list(request.fix.items())
    rows += [("Fixed", f"{name} = {given_text(value, 200)}") for name, value in fixed[:_FIXED]]
    rows += [("Fixed", f"and {len(fixed) - _FIXED:,} more")] * (len(fixed) > _FIXED)
    rows.append(("Method", f"{solution.method}: {solution.reason}"))
    if solution.method == "monolithic":
        rows.append(("Formulation", settings.formulation))
    rows += [
        ("Solver", solution.solver),
        ("Gap allowed", f"{settings.sampled_gap if solution.paths else settings.gap:g}"),
        ("Time limit", "none" if request.time_limit is None else f"{request.time_limit:g} s"),
        ("Solved in", f"{solution.seconds:.3g} s"),
        ("Version", f"mdsl {__version__}"),
    ]
    return f'<div class="facts">{facts_html(rows)}</div>'
