"""How much the answer to a sampled model owes to its seed.

The optima under n seeds are independent, so their mean m and standard deviation s give the interval
m +- t s / sqrt(n), where t is a quantile of Student's distribution with n - 1 degrees of freedom.
"""

from __future__ import annotations

import math
import statistics
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

from mdsl.core.named_laws import LAWS
from mdsl.display.notebook import ShownAsText
from mdsl.display.plain_text import amount, counted, percent, table_text, told_apart
from mdsl.errors import fault, require_count
from mdsl.evaluation.nodes.model_tree import ModelTree
from mdsl.ir.members import Member
from mdsl.ir.nodes.tree import Tree
from mdsl.methods.solve_record import ENDED, ReplicationRecord, Request, SolveRecord
from mdsl.policy.tables.frames import FrameRow, HasRows
from mdsl.runtime.settings import Progress

_CONFIDENCE = 0.95
_WINNERS_SHOWN = 10


@dataclass(frozen=True)
class Replications(ReplicationRecord, ShownAsText, HasRows):
    """The optima of one sampled model under several seeds, from `Model.replicate`. It prints as a summary.

    status: "optimal" if all are; else "limit", the status of the first with no policy, or "estimated".
    seeds, objectives: of the solves that ended in time, with None for an infeasible or unbounded tree.
    mean, interval, confidence: the mean objective, Student's t interval for it, and its level.
    wins: pairs of first choices and how often they are the best, most first.
    note: why a figure is None or rests on fewer seeds.
    choices: the best first choices under each of the seeds.

    >>> text = "stages 2  samples 9  stage 2 { random d ~ normal(50, 1)  maximize d }"
    >>> [round(end) for end in mdsl.compile(text).replicate(10).interval]
    [50, 50]
    """

    def to_dict(self) -> dict[str, Any]:
        """The fields, as `--replications N --json` prints them.

        >>> sampled = mdsl.compile("stages 2  samples 9  stage 2 { random d ~ normal(0, 1) }")
        >>> sampled.replicate(2).to_dict()["mean"]
        0.0
        """
        keys = ("status", "seeds", "objectives", "mean", "interval", "confidence", "note", "choices")
        wins = [{"choices": choices, "count": count} for choices, count in self.wins]
        return {key: getattr(self, key) for key in keys} | {"wins": wins}

    def _frame_rows(self) -> Iterator[FrameRow]:
        for seed, objective, choices in zip(self.seeds, self.objectives, self.choices, strict=True):
            yield FrameRow({"seed": seed, "objective": objective}, choices)

    def __str__(self) -> str:
        lines = []
        if self.mean is not None and self.interval is not None:
            low, high = map(amount, self.interval)
            what = "estimate" if self.status == "estimated" else "optimum"
            lines.append(
                f"over {counted(len(self.seeds), 'seed')} the {what} has the mean {amount(self.mean)}, "
                f"with the {percent(self.confidence)} confidence interval {low} to {high}"
            )
        wins = self.wins[:_WINNERS_SHOWN]
        names = told_apart([choices for choices, _ in wins])
        rows = [("", names[k], f"wins {count} of {len(self.seeds)}") for k, (_, count) in enumerate(wins)]
        lines += table_text(rows, "<<<").splitlines()
        if len(self.wins) > _WINNERS_SHOWN:
            lines.append(f"  and {counted(len(self.wins) - _WINNERS_SHOWN, 'other first choice')}")
        return "\n".join(lines + ([self.note] if self.note else []))


def seeded(tree: Tree, count: int) -> ModelTree:
    """The tree, if it can be replicated so many times."""
    require_count(count, "replications", 2)
    if not isinstance(tree, ModelTree) or not tree.sampled:
        hint = f"only {', '.join(law.sampled for law in LAWS.values() if law.sampled)} are sampled"
        raise fault("this model samples nothing, so every replication would give the same answer", hint=hint)
    return tree


def replicate(tree: Tree, request: Request, count: int, first: SolveRecord | None = None) -> Replications:
    """`first` is the solution under the model's own seed, if that is at hand."""
    base = seeded(tree, count)
    runs: dict[int, tuple[str, float | None, dict[str, Member]]] = {}
    start, request = base.seed, replace(request, start=None)  # cuts hold for one seed

    def counting(news: Progress) -> None:
        request.settings.progress(replace(news, solves_done=len(runs)))

    each = replace(request, settings=replace(request.settings, progress=counting))
    for seed in range(start, start + count):
        solution = first if first and seed == start else each.solve(base.reseeded(seed))
        if solution.status == "limit":
            break
        runs[seed] = solution.status, solution.objective, solution.choices
    return _summed_up(runs, count)


def _summed_up(runs: Mapping[int, tuple[str, float | None, dict[str, Member]]], asked: int) -> Replications:
    objectives = [objective for _, objective, _ in runs.values()]
    wins = Counter(tuple(choices.items()) for _, _, choices in runs.values() if choices)
    failed = [(seed, status) for seed, (status, _, _) in runs.items() if status not in ENDED]
    estimated = sum(status == "estimated" for status, _, _ in runs.values())
    status, notes, mean, interval = "estimated" if estimated else "optimal", [], None, None
    if failed:
        seed, status = failed[0]
        notes.append(
            f"no interval: {len(failed)} of {len(runs)} trees have no optimum; seed {seed} is {status}"
        )
    elif None in objectives:
        notes.append(
            "no interval: the policies are too large to list, and no simulation gives a value under `risk`"
        )
    elif len(runs) > 1:
        mean, interval = _interval([value for value in objectives if value is not None])
    if estimated and not failed:
        notes.append(f"{estimated} of {len(runs)} solves are estimated: their policies are not proven best")
    if len(runs) < asked:
        status = "limit"
        notes.append(f"the time limit or an interrupt came after {len(runs)} of {asked} seeds")
    ranked = [(dict(choices), count) for choices, count in wins.most_common()]
    note, firsts = "; ".join(notes) or None, [choices for _, _, choices in runs.values()]
    return Replications(status, list(runs), objectives, mean, interval, _CONFIDENCE, ranked, note, firsts)


def _interval(values: list[float]) -> tuple[float, tuple[float, float]]:
    from scipy.special import stdtrit

    mean, error = statistics.fmean(values), statistics.stdev(values) / math.sqrt(len(values))
    half = float(stdtrit(len(values) - 1, (1 + _CONFIDENCE) / 2)) * error
    return mean, (mean - half, mean + half)
