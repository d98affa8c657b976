"""The sections of the report, in the order in which a planner asks for them."""

from __future__ import annotations

import os
from pathlib import PurePath
from typing import TYPE_CHECKING

from mdsl.display.bundles_text import bundles_text
from mdsl.display.notebook import preformatted, source_html
from mdsl.display.plain_text import figure, status_text
from mdsl.display.report import charts
from mdsl.display.report.answer import RankedChoices, ReportedSolution
from mdsl.display.report.by_stage import choices_by_stage, fans
from mdsl.display.report.distribution import totals_of
from mdsl.display.report.document import write_page
from mdsl.display.report.first_choices import compared, over_samples
from mdsl.display.report.inputs import data_html, explanation_html, heading
from mdsl.display.report.markup import legend, note, section, table, tiles, warning
from mdsl.display.report.policy_tree import policy_tree
from mdsl.display.report.rule_section import rule_html
from mdsl.display.report.solving import bounds_html, settings_html
from mdsl.display.report.verdict import what_to_do
from mdsl.evaluation.nodes.model_tree import sampled_tree
from mdsl.methods.solve_record import ReplicationRecord, SolveRecord
from mdsl.policy.forms.bundled import BundlePolicy
from mdsl.policy.protocol import DeadEnd, Decides
from mdsl.policy.rule.derive import rule_of
from mdsl.policy.tables.policy_graph import PolicyGraph

if TYPE_CHECKING:
    from mdsl.policy.out_of_sample import OutOfSample

_LEVELS, _NODES = 8, 500  # of a policy that decides each node when asked
_FIRST_STAGES = 50  # of those that repeat for ever, in the charts
_TREE = "What may happen next"
_BUNDLES = (
    "A block is a part of the last stage that shares no constraint with the rest. A bundle is a set of "
    "outcomes in which a block does the same. These are the likeliest; `--policy FILE` lists all."
)
_NO_POLICY = {
    "infeasible": "The model is infeasible: no policy meets every constraint.",
    "unbounded": "The model is unbounded: the objective can be made as good as one likes.",
    "limit": "The solve stopped at a limit before it found a policy.",
}


def write_report(solution: SolveRecord, body: str, path: str | os.PathLike[str]) -> None:
    """`body` is from `with_policy` or `without_policy`."""
    source, status = solution._request.source, solution.status
    word, style = status_text(status), status
    if status == "optimal" and sampled_tree(solution._tree) is not None:
        word, style = "optimal for one sample", "sampled"
    title, about = heading(source.text or "")
    body += section("How the bounds closed", bounds_html(solution))
    body += section("The data", data_html(solution._request))
    body += section("The model", settings_html(solution), source_html(source.text) if source.text else "")
    beside = f'<span class="status {style}">{word}</span>'
    write_page(title or PurePath(source.name).name, beside, (about and note(about[:1000])) + body, path)


def with_policy(
    solution: SolveRecord,
    policy: Decides,
    first: RankedChoices,
    fresh: OutOfSample | None,
    seeds: ReplicationRecord | None,
) -> str:
    later = ""
    if isinstance(policy, BundlePolicy):
        later = note(_BUNDLES) + preformatted(bundles_text(policy.record, most_blocks=20, most_bundles=10))
    try:
        graph = policy.graph
    except DeadEnd as error:
        answer, by_stage = ReportedSolution(solution, None, None, first, fresh, seeds), ""
        opening = _opening(answer, later) + section(
            "How it may turn out", warning(f"No simulation: {error.errors[0].message}.")
        )
    else:
        answer = ReportedSolution(solution, graph, totals_of(graph), first, fresh, seeds)
        opening, by_stage = _opening(answer, later), _by_stage(graph, answer.noun)
    if later:
        return opening + by_stage
    top = policy.graph if policy.listed else policy.top(_LEVELS, _NODES)
    return opening + section(_TREE, policy_tree(top, answer.noun, listed=policy.listed)) + by_stage


def without_policy(solution: SolveRecord, explanation: str) -> str:
    bound = "" if solution.bound is None else f" No policy is better than {figure(solution.bound)}."
    why = explanation and explanation_html(explanation, solution._request.source.text)
    return section("No decision", warning(_NO_POLICY[solution.status] + bound), why)


def _opening(answer: ReportedSolution, later: str) -> str:
    rule = later or (answer.graph and rule_html(rule_of(answer.graph, answer.solution._tree)))
    return (
        section("What to do now", what_to_do(answer))
        + section("First choices compared", compared(answer))
        + section("Other samples", over_samples(answer))
        + section("What to do later", rule or "")
        + section("How it may turn out", _outcome(answer))
    )


def _by_stage(graph: PolicyGraph, noun: str) -> str:
    remark = note(f"Estimated from {graph.paths:,} simulated paths.") if graph.paths else ""
    if graph.endless:
        graph = graph.unrolled(len(graph.levels) + _FIRST_STAGES)
        remark = note(f"The model has no end. These are its first {len(graph.levels):,} stages.")
    choices, ranges = choices_by_stage(graph), fans(graph, noun)
    return section("Choices by stage", choices and remark + choices) + section(
        "Ranges by stage", ranges and remark + ranges
    )


def _outcome(answer: ReportedSolution) -> str:
    graph, totals, endless = answer.graph, answer.totals, answer.solution._tree.cycle is not None
    if graph is None or totals is None:
        return ""
    told = f"The total {answer.noun} along a path, with any discount. "
    if graph.hidden is not None:
        told += "It counts the hidden values as they turn out, so its standard deviation is an estimate. "
    if graph.paths:
        told += f"These are estimates from {graph.paths:,} simulated paths, not those behind the objective."
        told += f" The model has no end, and these paths stop after stage {totals.stages:,}." * endless
    else:
        drawn = f"The chart and quantiles are from {totals.drawn or 0:,} simulated paths."
        told += drawn if totals.drawn else "Exact, over all paths."
        told += f" From stage {totals.stages:,} on, a path counts at its value there." * endless
    told += " The objective is not the mean, since it weighs risk." * answer.weighs_risk
    low, high = ("Lowest drawn", "Highest drawn") if totals.drawn else ("Lowest", "Highest")
    spread, name = totals.spread, f"total {answer.noun}"
    figures = spread.values[0], *spread.quantiles((0.05, 0.25, 0.5, 0.75, 0.95)), spread.values[-1]
    losses = answer.sign if answer.speaks_of_loss and answer.loss(totals) else 0
    return (
        note(told)
        + tiles([("Mean", figure(totals.mean)), ("Standard deviation", figure(totals.deviation))])
        + charts.distribution(spread, totals.mean, f"The distribution of the {name}", name, -losses)
        + (legend([("a loss", charts.RED), ("no loss", charts.BLUE)]) if losses else "")
        + table(
            ("Quantile", low, "5%", "25%", "Median", "75%", "95%", high),
            [[name.capitalize(), *map(figure, figures)]],
        )
    )
