"""The sections of the report, in the order in which a planner asks for them."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import PurePath
from typing import TYPE_CHECKING, TypeVar

from mdsl.display.bundles_text import bundles_text
from mdsl.display.notebook import preformatted, source_html
from mdsl.display.plain_text import figure, status_text
from mdsl.display.report import charts
from mdsl.display.report.answer import RankedChoices, ReportedSolution
from mdsl.display.report.by_stage import choices_by_stage, fans
from mdsl.display.report.distribution import Totals, totals_of
from mdsl.display.report.document import write_page
from mdsl.display.report.first_choices import compared, over_samples
from mdsl.display.report.inputs import data_html, explanation_html, heading
from mdsl.display.report.items import prices_html
from mdsl.display.report.markup import legend, note, section, table, tiles, warning
from mdsl.display.report.policy_tree import policy_tree
from mdsl.display.report.rule_section import rule_html
from mdsl.display.report.solving import bounds_html, settings_html
from mdsl.display.report.verdict import what_to_do
from mdsl.display.subject import states_risk
from mdsl.errors import Diagnostic, ModelError, SolverError, warn
from mdsl.evaluation.nodes.model_tree import sampled_tree
from mdsl.methods.solve_record import ReplicationRecord, SolveRecord
from mdsl.policy.forms.bundled import BundlePolicy
from mdsl.policy.protocol import DeadEnd, Decides
from mdsl.policy.rule.derive import rule_of
from mdsl.policy.tables.policy_graph import PolicyGraph
from mdsl.runtime.clock import Clock, Stopped

if TYPE_CHECKING:
    from mdsl.policy.out_of_sample import OutOfSample

_Part = TypeVar("_Part")

_LEVELS, _NODES = 8, 500  # of a policy that decides each node when asked
_FIRST_STAGES = 50  # of those that repeat for ever, in the charts
_ITEMS = 50  # that get a rule
_TREE = "What may happen next"
_BUNDLES = (
    "A block is a part of the last stage that shares no constraint with the rest. A bundle is a set of "
    "outcomes in which a block does the same. These are the likeliest; `--policy FILE` lists all."
)
_MERGED = "Draws that only tell how a state was reached are left out, so some lines may read alike."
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


@dataclass
class ShownPolicy:
    """The parts of a report that take no further solve. One that could not be made is empty."""

    graph: PolicyGraph | None = None
    totals: Totals | None = None
    later: str = ""
    tree: str = ""
    by_stage: str = ""
    prices: Mapping[str, Sequence[float | None]] = field(default_factory=dict)
    missing: list[str] = field(default_factory=list)  # which, and why


def shown_policy(
    solution: SolveRecord, policy: Decides, overview: Callable[[], PolicyGraph], clock: Clock
) -> ShownPolicy:
    """As much as the clock and the memory allow."""
    shown, noun = ShownPolicy(prices=policy.resource_prices), "profit" if solution._tree.maximize else "cost"

    def part(name: str, make: Callable[[], _Part]) -> _Part | None:
        try:
            with clock.in_force():
                return make()
        except DeadEnd as error:
            shown.missing.append(f"No simulation: {error.errors[0].message}.")
            return None
        except Stopped:
            why = "the time limit or an interrupt came first"
        except MemoryError:
            why = "out of memory"
        except (ModelError, SolverError) as error:
            why = error.errors[0].message if isinstance(error, ModelError) else str(error)
        shown.missing.append(f"This report leaves out {name}: {why}.")
        warn(Diagnostic(f"the report leaves out {name}: {why}", severity="warning"))
        return None

    def tree() -> str:
        top = shown.graph if policy.listed else policy.top(_LEVELS, _NODES)
        if top is None:
            return ""
        drawn = policy_tree(top, noun, listed=policy.listed, at_risk=states_risk(solution._tree))
        return (note(_MERGED) if top.full_edges else "") + drawn

    if isinstance(policy, BundlePolicy):
        listing = bundles_text(policy.record, most_blocks=20, most_bundles=10)
        shown.later = note(_BUNDLES) + preformatted(listing)
    shown.graph = graph = part("the rule, the distribution and the charts", overview)
    if graph is not None:
        shown.totals = part("the distribution", lambda: totals_of(graph))
        shown.by_stage = part("the charts by stage", lambda: _by_stage(graph, noun)) or ""
    if not isinstance(policy, BundlePolicy):
        shown.tree = "" if policy.items else part("the tree", tree) or ""
        if graph is not None:
            shown.later = (
                part("the rule", lambda: rule_html(rule_of(graph, solution._tree, items=_ITEMS))) or ""
            )
    return shown


def with_policy(
    solution: SolveRecord,
    shown: ShownPolicy,
    first: RankedChoices,
    fresh: OutOfSample | None,
    seeds: ReplicationRecord | None,
    total: dict[str, float] | None,
) -> str:
    answer = ReportedSolution(solution, shown.graph, shown.totals, first, fresh, seeds, total)
    return (
        section("What to do now", what_to_do(answer))
        + section("First choices compared", compared(answer))
        + section("Other samples", over_samples(answer))
        + section("What the shared resources are worth", prices_html(shown.prices, solution._tree.calendar))
        + section("What to do later", shown.later)
        + section("How it may turn out", "".join(map(warning, shown.missing)) + _outcome(answer))
        + section(_TREE, shown.tree)
        + shown.by_stage
    )


def without_policy(solution: SolveRecord, explanation: str) -> str:
    subject = "In risk-adjusted value, no" if states_risk(solution._tree) else "No"
    bound = "" if solution.bound is None else f" {subject} policy is better than {figure(solution.bound)}."
    why = explanation and explanation_html(explanation, solution._request.source.text)
    return section("No decision", warning(_NO_POLICY[solution.status] + bound), why)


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
    about = "about " * bool(graph.paths)
    losses = answer.sign if answer.speaks_of_loss and answer.loss(totals) else 0
    return (
        note(told)
        + tiles(
            [("Mean", about + figure(totals.mean)), ("Standard deviation", about + figure(totals.deviation))]
        )
        + charts.distribution(spread, totals.mean, f"The distribution of the {name}", name, -losses)
        + (legend([("a loss", charts.RED), ("no loss", charts.BLUE)]) if losses else "")
        + table(
            ("Quantile", low, "5%", "25%", "Median", "75%", "95%", high),
            [[name.capitalize(), *map(figure, figures)]],
        )
    )
