"""The sections of the report, in the order in which a planner asks for them."""

from __future__ import annotations

import math
import os
from pathlib import PurePath
from typing import TYPE_CHECKING

from mdsl.display.notebook import facts_html, preformatted, source_html
from mdsl.display.plain_text import (
    amount,
    decision,
    given_text,
    member_text,
    status_text,
)
from mdsl.display.report import charts
from mdsl.display.report.by_stage import choices_by_stage, fans
from mdsl.display.report.distribution import fading_stage, moments, total_outcome
from mdsl.display.report.document import write_page
from mdsl.display.report.markup import legend, note, section, table, text, tiles, warning
from mdsl.display.report.policy_tree import policy_tree
from mdsl.display.solution_text import alternative_rows, fresh_text, interval_text, level_lines
from mdsl.ir.tree import horizon_of
from mdsl.policy.policy_graph import PolicyGraph
from mdsl.policy.solve_record import Alternative, SolveRecord, sampled_tree
from mdsl.version import __version__

if TYPE_CHECKING:
    from mdsl.policy.out_of_sample import OutOfSample

_VARIABLES = 40
_LEVELS, _NODES = 8, 500  # of a policy that decides each node when asked
_LARGE_LINE, _ONE_LINE = 48, 120  # characters
_DATA = 100
_FIRST_STAGES = 50  # of those that repeat for ever, in the charts
_EXPLANATION = 200_000  # characters
_NO_POLICY = {
    "infeasible": "The model is infeasible: no policy meets every constraint.",
    "unbounded": "The model is unbounded: the objective can be made as good as one likes.",
    "limit": "The solve stopped at a limit before it found a policy.",
}


def write_report(solution: SolveRecord, body: str, path: str | os.PathLike[str]) -> None:
    """`body` is from `with_policy` or `without_policy`."""
    status = f'<span class="status {solution.status}">{status_text(solution.status)}</span>'
    name = PurePath(solution._request.source.name).name
    write_page(name, status, body + section("The model", _model(solution)), path)


def with_policy(
    solution: SolveRecord,
    graph: PolicyGraph,
    fresh: OutOfSample | None,
    listed: list[Alternative],
    remark: str,
) -> str:
    noun = "reward" if solution._tree.maximize else "cost"
    whole, first, remark_on_end = graph, graph, ""
    if graph.endless:
        whole, first = graph.summed_up(fading_stage(graph)), graph.unrolled(len(graph.levels) + _FIRST_STAGES)
        remark_on_end = note(f"The model has no end. These are its first {len(first.levels):,} stages.")
    return (
        _opening(solution, fresh, listed, remark)
        + section("How it may turn out", _outcome(solution, whole, noun))
        + section("The policy", policy_tree(graph, noun))
        + section("Choices by stage", (choices := choices_by_stage(first)) and remark_on_end + choices)
        + section("Ranges by stage", remark_on_end + fans(first, noun))
    )


def with_cuts(
    solution: SolveRecord, fresh: OutOfSample | None, listed: list[Alternative], remark: str
) -> str:
    """For a policy that is too large to list."""
    from mdsl.policy import cut_walk

    decider, noun = solution._decider, "reward" if solution._tree.maximize else "cost"
    assert decider is not None
    opening = _opening(solution, fresh, listed, remark)
    tree = section(
        "The policy", policy_tree(cut_walk.first_levels(decider, _LEVELS, _NODES), noun, listed=False)
    )
    try:
        graph = cut_walk.typical_paths(decider)
    except cut_walk.DeadEnd as error:
        return (
            opening
            + section("How it may turn out", warning(f"No simulation: {error.errors[0].message}."))
            + tree
        )
    drawn, choices = note(f"Estimated from {graph.paths:,} simulated paths."), choices_by_stage(graph)
    return (
        opening
        + section("How it may turn out", _outcome(solution, graph, noun))
        + tree
        + section("Choices by stage", choices and drawn, choices)
        + section("Ranges by stage", drawn, fans(graph, noun))
    )


def _opening(solution: SolveRecord, fresh: OutOfSample | None, listed: list[Alternative], remark: str) -> str:
    return section("What to do now", _decision(solution, fresh, listed)) + section(
        "First choices compared", _margins(listed), remark and note(remark)
    )


def without_policy(solution: SolveRecord, explanation: str) -> str:
    bound = "" if solution.bound is None else f" No policy is better than {amount(solution.bound)}."
    why = explanation and preformatted(explanation[:_EXPLANATION])
    return section("No decision", warning(_NO_POLICY[solution.status] + bound), why)


def _decision(solution: SolveRecord, fresh: OutOfSample | None, listed: list[Alternative]) -> str:
    headline = decision(solution.choices, {} if solution.choices else solution.variables, 160)
    style = "decision long" if len(headline) > _LARGE_LINE else "decision"
    parts = [f'<p class="{style}">{text(headline or "There is nothing to decide at stage 1.")}</p>']
    if solution.status != "optimal":
        parts.append(warning(_caveat(solution)))
    whole = decision(solution.choices, solution.variables, 10**9)
    if whole != headline:
        few = len(whole) <= _ONE_LINE
        parts.append(
            f"<p>with {text(decision({}, solution.variables, 10**9))}</p>" if few else _values(solution)
        )
    parts.append(tiles(_key_figures(solution, listed)))
    parts += [note(f"{line}.") for line in level_lines(solution)]
    if (tree := sampled_tree(solution._tree)) is not None:
        told = f"The tree is a sample, with seed {tree.seed}, and the figures are for it."
        parts.append(note(f"{told} `--replications N` shows how much the answer owes to the seed."))
    if fresh is not None:
        parts.append(note(f"The policy has {fresh_text(fresh)}."))
    return "".join(parts)


def _caveat(solution: SolveRecord) -> str:
    told = "The solve stopped at a limit. " * (solution.status == "limit")
    if not (solution.interval and solution.paths):
        return f"{told}This policy is feasible, but not proven best."
    spread = interval_text(solution.interval, solution.paths)
    what = "Its objective is an estimate"
    if solution.objective is None:
        what = "No simulation gives its objective, which weighs risk; its mean total is an estimate"
    return f"{told}This policy is too large to list, and not proven best. {what}: {spread}."


def _key_figures(solution: SolveRecord, listed: list[Alternative]) -> list[tuple[str, str]]:
    bound = "No policy is better than", "unknown" if solution.bound is None else amount(solution.bound)
    if solution.objective is None:
        assert solution.simulated_mean is not None
        return [("Simulated mean", amount(solution.simulated_mean)), bound]
    objective = amount(solution.objective)
    if solution.status != "optimal":
        return [("Estimated objective" if solution.paths else "Objective of this policy", objective), bound]
    figures = [(f"Objective, {'maximised' if solution._tree.maximize else 'minimised'}", objective)]
    others = [each for each in listed if each.choices != solution.choices]
    if (
        others
        and others[0].margin is not None
        and all(each.status not in ("limit", "estimated") for each in others)
    ):
        figures.append((f"Margin over {decision(others[0].choices, {}, 50)}", amount(others[0].margin)))
    return figures


def _values(solution: SolveRecord) -> str:
    values = {**solution.choices, **solution.variables}
    kept = [(name, value) for name, value in values.items() if value != 0 or len(values) <= _VARIABLES]
    rows = ((text(name), text(member_text(value))) for name, value in kept[:_VARIABLES])
    cuts = (len(values) - len(kept), "that are 0"), (len(kept) - _VARIABLES, "others")
    told = " and ".join(f"{count:,} {which}" for count, which in cuts if count > 0)
    return table(("At stage 1", "Value"), rows) + (told and note(f"Not shown: {told}."))


def _margins(listed: list[Alternative]) -> str:
    widest = max((each.margin or 0.0 for each in listed), default=0.0) or 1.0
    rows = []
    for each, (name, objective, margin) in zip(listed, alternative_rows(listed), strict=True):
        bar = f'<div class="margin"><i style="width:{100 * (each.margin or 0) / widest:.1f}%"></i></div>'
        rows.append((text(name), objective, margin, bar))
    return table(("First choice", "Objective", "Worse by", ""), rows) if rows else ""


def _outcome(solution: SolveRecord, graph: PolicyGraph, noun: str) -> str:
    (spread, drawn), (mean, deviation) = total_outcome(graph), moments(graph)
    told = f"The sum of the discounted {noun}s along a path. "
    if graph.hidden is not None:
        deviation = float(spread.values.std())
        told += "It counts the hidden values as they turn out, so its standard deviation is an estimate. "
    if graph.paths:
        drawn = graph.paths
        told += f"These are estimates from {drawn:,} simulated paths, not those behind the objective."
    else:
        told += (
            f"The chart and quantiles are from {drawn:,} simulated paths."
            if drawn
            else "Exact, over all paths."
        )
    if solution._tree.cycle is not None and graph.paths:
        told += f" The model has no end, and these paths stop after stage {len(graph.levels):,}."
    elif solution._tree.cycle is not None:
        told += f" From stage {len(graph.levels):,} on, a path counts at its value there."
    room = math.inf if graph.paths else 1e-9 * (abs(mean) + deviation)
    if solution.objective is None or abs(mean - solution.objective) > room:
        told += " The objective is not the mean, since it weighs risk."
    low, high = ("Lowest drawn", "Highest drawn") if drawn else ("Lowest", "Highest")
    figures = spread.values[0], *spread.quantiles((0.05, 0.25, 0.5, 0.75, 0.95)), spread.values[-1]
    head = ("Quantile", low, "5%", "25%", "Median", "75%", "95%", high)
    return (
        note(told)
        + tiles([("Mean", amount(mean)), ("Standard deviation", amount(deviation))])
        + legend([("probability", charts.BLUE), ("mean", charts.ORANGE)])
        + charts.distribution(spread, mean, "The distribution of the total")
        + table(head, [[f"Total {noun}", *map(amount, figures)]])
    )


def _model(solution: SolveRecord) -> str:
    request, settings = solution._request, solution._request.settings
    rows = [("Model", request.source.name), ("Stages", f"{horizon_of(solution._tree):,}")]
    if request.folder is not None:
        rows.append(("Data folder", PurePath(request.folder).name))
    for verb, values in (("Set", request.data), ("Fixed", request.fix)):
        rows += [(verb, f"{name} = {given_text(value, 200)}") for name, value in list(values.items())[:_DATA]]
        rows += [(verb, f"and {len(values) - _DATA:,} more")] * (len(values) > _DATA)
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
    return f'<div class="facts">{facts_html(rows)}</div>' + (
        source_html(request.source.text) if request.source.text else ""
    )
