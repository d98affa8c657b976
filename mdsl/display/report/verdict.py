"""The top of a report: what to do now, how sure that is, and what could go wrong."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np

from mdsl.display.plain_text import counted, decision, figure, member_text, percent, quantity, rough_percent
from mdsl.display.policy_text import node_text
from mdsl.display.report.answer import ReportedSolution
from mdsl.display.report.distribution import Totals
from mdsl.display.report.items import decisions_html
from mdsl.display.report.markup import note, sentences, text, tiles
from mdsl.display.solution_text import (
    bound_text,
    caution_text,
    fresh_text,
    interval_text,
    level_lines,
    tail_name,
)
from mdsl.evaluation.nodes.model_tree import sampled_tree
from mdsl.ir.members import Member
from mdsl.methods.solve_record import Alternative, ReplicationRecord, SolveRecord

_VARIABLES = 40
_LARGE_LINE, _ONE_LINE = 48, 120  # characters
_TIGHT_GAP = 1e-6


def what_to_do(answer: ReportedSolution) -> str:
    solution = answer.solution
    headline = decision(solution.choices, {} if solution.choices else solution.variables, 160, quantity)
    style = "decision long" if len(headline) > _LARGE_LINE else "decision"
    parts = [f'<p class="{style}">{text(headline or "There is nothing to decide at stage 1.")}</p>']
    whole = decision(solution.choices, solution.variables, 10**9, quantity)
    if whole != headline and (solution.choices or " more" in headline):
        rest = f"<p>with {text(decision({}, solution.variables, 10**9, quantity))}</p>"
        parts.append(rest if len(whole) <= _ONE_LINE else _values(solution))
    if solution._has_items:
        parts = [decisions_html(solution)]
    if caution := caution_text(solution, figure):
        parts.append(note(f"{caution[0].upper()}{caution[1:]}."))
    doubtful = solution.status != "optimal" or answer.in_doubt
    return "".join(
        [
            *parts,
            tiles(_key_figures(answer)),
            sentences("How sure is it?", _how_sure(answer), doubtful),
            sentences("What could go wrong?", _risks(answer)),
            *(note(f"{line}.") for line in level_lines(solution)),
        ]
    )


def _values(solution: SolveRecord) -> str:
    values = {**solution.choices, **solution.variables}
    kept = [(name, value) for name, value in values.items() if value != 0 or len(values) <= _VARIABLES // 4]
    cells = (
        f"<div><span>{text(name)}</span>{text(member_text(x, quantity))}</div>"
        for name, x in kept[:_VARIABLES]
    )
    cuts = (len(values) - len(kept), "that are 0"), (len(kept) - _VARIABLES, "others")
    told = " and ".join(f"{count:,} {which}" for count, which in cuts if count > 0)
    return f'<div class="values">{"".join(cells)}</div>' + (told and note(f"Not shown: {told}."))


def _key_figures(answer: ReportedSolution) -> Iterator[tuple[str, str]]:
    solution, totals, other = answer.solution, answer.totals, answer.runner_up
    about = "about " * bool(solution.paths)
    if solution.objective is not None:
        gain = " (a gain)" * (answer.sign < 0 and solution.objective < 0)
        yield answer.objective_name + gain, about + figure(solution.objective)
    if answer.weighs_risk and solution.status != "optimal":
        best = "Best possible " * (solution.objective is not None) + answer.objective_name.lower()
        yield best.capitalize(), bound_text(solution, figure)
    elif solution.status != "optimal":
        yield "No policy is better than", "unknown" if solution.bound is None else figure(solution.bound)
    elif other and other.margin is not None and other.status == "optimal":
        yield "Lead over the next choice", figure(other.margin)
    if total := answer.total:
        names = f"Mean {answer.noun}", f"Mean of the {tail_name(total['share'])}"
        for name, key in zip(names, ("mean", "tail"), strict=True):
            yield name, "about " * bool(total["paths"]) + figure(total[key])
    elif solution.simulated_mean is not None:
        yield f"Simulated mean {answer.noun}", about + figure(solution.simulated_mean)
    elif totals and answer.weighs_risk:
        yield (
            f"Mean {answer.noun}",
            "about " * bool(answer.graph and answer.graph.paths) + figure(totals.mean),
        )
    if answer.seeds and answer.wins is not None:
        yield "Samples in which it is best", f"{answer.wins} of {len(answer.seeds.seeds)}"
    if totals and totals.deviation:
        if answer.speaks_of_loss:
            yield "Chance of a loss", answer.loss_text(totals)
        yield "Bad case, 1 in 20", "about " * bool(totals.drawn) + figure(answer.bad_case(totals))


def _choice(choices: Mapping[str, Member]) -> str:
    return decision(choices, {}, 60)


def _how_sure(answer: ReportedSolution) -> Iterator[str]:
    solution, seeds, tree = answer.solution, answer.seeds, sampled_tree(answer.solution._tree)
    if seeds and answer.wins is not None:
        yield _agreement(answer, seeds)
    if solution.status == "optimal":
        gap, fixed = solution._request.settings.gap, ", given what was fixed" * bool(solution._request.fix)
        how = "best" if gap <= _TIGHT_GAP else f"to be within {percent(gap)} of the best"
        scope = "this model and its data" if tree is None else f"one sample of the future (seed {tree.seed})"
        yield f"The policy is proven {how} for {scope}{fixed}."
    else:
        yield from _unproven(answer)
        if tree is not None:
            yield f"The figures are for one sample of the future (seed {tree.seed})."
    if (other := answer.runner_up) and other.margin is not None:
        lead = _lead(solution, other, other.margin)
        yield lead if tree is None else f"In that sample, {lead[0].lower()}{lead[1:]}"
    if seeds and seeds.interval:
        low, high = map(figure, seeds.interval)
        yield f"Over all samples, the {answer.objective_name.lower()} has the 95% interval {low} to {high}."
    elif tree is not None and seeds is None:
        yield "Another sample may give another answer; `--replications N` tries N of them."
    if answer.fresh is not None:
        yield f"The policy has {fresh_text(solution, answer.fresh, figure)}."


def _agreement(answer: ReportedSolution, seeds: ReplicationRecord) -> str:
    own, samples = answer.solution.choices, counted(len(seeds.seeds), "sample")
    won = f"{_choice(own)} is best in {answer.wins} of {samples}"
    rivals = [f", and {_choice(choices)} in {count}" for choices, count in seeds.wins if choices != own]
    won += "".join(rivals[:1])
    if answer.in_doubt:
        return f"The samples disagree: {won}. A larger `samples` in the model may settle it."
    return f"The samples {'mostly ' * (answer.wins != len(seeds.seeds))}agree: {won}."


def _lead(solution: SolveRecord, other: Alternative, margin: float) -> str:
    name = _choice(other.choices)
    if other.margin_range is not None and other.margin_range[0] <= 0:
        return f"The estimates cannot tell this first choice from {name}."
    if other.margin_range is not None:
        return f"The next best first choice, {name}, is worse by about {figure(margin)}."
    if not margin:
        return f"The first choice {name} is just as good."
    return f"The next best first choice, {name}, is worse by {_with_share(margin, solution.objective)}."


def _with_share(difference: float, objective: float | None) -> str:
    if not objective or difference >= abs(objective):
        return figure(difference)
    return f"{figure(difference)} ({rough_percent(difference / abs(objective))})"


def _unproven(answer: ReportedSolution) -> Iterator[str]:
    solution = answer.solution
    if solution.status == "limit":
        yield "The solve stopped at a limit."
    if solution.interval and solution.paths:
        yield "The policy is too large to list, and not proven best."
        spread = interval_text(solution.interval, solution.paths, figure)
        if solution.objective is None:
            yield (
                f"No simulation gives its {answer.objective_name.lower()}, so only a bound on that is known. "
                f"Its mean {answer.noun} is not adjusted for risk, so it may lie beyond that bound. "
                f"The mean is an estimate: {spread}."
            )
        else:
            yield f"Its {answer.objective_name.lower()} is an estimate: {spread}."
    else:
        yield "The policy is feasible, but not proven best."
    if solution.bound is not None and solution.objective is not None:
        scope = " in risk-adjusted value" * answer.weighs_risk + ", if that interval holds" * bool(
            solution.paths
        )
        worst = solution.interval[answer.sign < 0] if solution.interval else solution.objective
        room = _with_share(abs(solution.bound - worst), max(abs(solution.bound), abs(worst)))
        yield f"A better policy could gain at most {room}{scope}."


def _risks(answer: ReportedSolution) -> Iterator[str]:
    totals, noun = answer.totals, answer.noun
    if totals is None:
        return
    kind = "simulated " if totals.drawn else "sampled " if sampled_tree(answer.solution._tree) else ""
    if not totals.deviation:
        yield f"The {noun} is {figure(totals.mean)} on every {kind}path."
        return
    chance, size = totals.spread.beyond_zero(-answer.sign)
    if answer.speaks_of_loss and chance:
        yield f"The chance of a loss is {answer.loss_text(totals)}, and such a loss averages {figure(size)}."
    elif answer.speaks_of_loss:
        yield f"No {kind}path ends in a loss."
    values = totals.spread.values
    bad, worst = figure(answer.bad_case(totals)), figure(end := values[-(answer.sign < 0)])
    which = f"the worst on any {kind}path" if kind else "the worst possible"
    if abs(answer.bad_case(totals) - end) <= (noise := 1e-9 * np.abs(values).max()):
        share = float(totals.spread.chances[np.abs(values - end) <= noise].sum())
        often = f"about {rough_percent(share)}" if totals.drawn else percent(share)
        yield f"With a chance of {often} the {noun} is {bad}, which is {which}."
    else:
        yield f"One time in 20 the {noun} is {bad} or worse; {which} is {worst}."
    yield from _worst_news(answer)
    yield from _safer(answer, totals)


def _worst_news(answer: ReportedSolution) -> Iterator[str]:
    graph = answer.graph
    if graph is None or graph.paths or graph.full_edges or len(graph.levels) < 2:
        return
    root = graph.levels[0]
    worth = root.reward[0] + root.edges.discount * graph.levels[1].value[root.edges.child]
    edge = int(np.argmin(answer.sign * worth))
    happened = node_text(graph, 1, int(root.edges.child[edge]), 64, quantity)[0]
    if happened and figure(worth.min()) != figure(worth.max()):
        news = f"{happened} (chance {percent(root.edges.probability[edge])})"
        after = f"the {answer.objective_name.lower()} is then {figure(worth[edge])}"
        yield f"The worst news at {graph.calendar.told(2)} is {news}; {after}."


def _safer(answer: ReportedSolution, own: Totals) -> Iterator[str]:
    """The best first choice that is clearly less likely to lose, or does clearly better in the bad case."""
    name = answer.objective_name.lower()
    for place, totals in sorted(answer.first.totals.items()):
        other, loss = answer.first.listed[place], answer.loss(totals)
        gain = answer.sign * (answer.bad_case(totals) - answer.bad_case(own))
        if answer.speaks_of_loss and loss < min(0.8 * answer.loss(own), answer.loss(own) - 0.02):
            how = f"Its chance of a loss is {answer.loss_text(totals)}"
        elif gain > own.deviation / 4 and not (answer.speaks_of_loss and loss > answer.loss(own)):
            how = f"Its bad case is {figure(answer.bad_case(totals))}"
        else:
            continue
        price = f", but its {name} is worse by {figure(other.margin)}" if other.margin else ""
        yield f"A safer first choice is {_choice(other.choices)}. {how}{price}."
        return
