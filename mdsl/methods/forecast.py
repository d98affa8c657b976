"""Which method a solve would take, found by asking the queue that a solve asks.

The first in line is started on a clock that has run out, so it tests the model's size and does no work. One
that finds out only on its way whether it can finish gets a little work to do so. The graph is held to a small
size and a few seconds, and what lies beyond is reported as not known.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace

from mdsl.errors import Diagnostic, ModelError, Refused, SolverError, TooLarge
from mdsl.ir.nodes.tree import Tree
from mdsl.limits import Limits
from mdsl.methods.auto import Candidate, Queue, solve_part
from mdsl.methods.protocol import Declined, Instance
from mdsl.runtime.budget import Budget
from mdsl.runtime.clock import Clock, Stopped
from mdsl.runtime.settings import Settings

_SECONDS, _GLANCE = 3.0, 0.1
_TRIAL = 0.3  # seconds of counted work
_GRAPH_NODES, _ENTRIES = 500_000, 5_000_000


@dataclass(frozen=True)
class Forecast:
    method: str | None  # None if it is not known, or if none can take the model
    reason: str
    others: tuple[str, ...] = ()  # those that take over if it fails or is slow, the likeliest first
    is_settled: bool = True  # False if only a solve can tell whether the method will finish
    refusal: Diagnostic | None = None  # with which a solve would end
    bytes: float = 0.0  # by the method's own guess


def forecast(tree: Tree, limits: Limits) -> Forecast:
    small = replace(
        limits, graph_nodes=min(limits.graph_nodes, _GRAPH_NODES), entries=min(limits.entries, _ENTRIES)
    )
    with suppress(Stopped, MemoryError):
        with suppress(TooLarge):
            return _ask(tree, limits, small, _SECONDS)
        try:  # the true limits may refuse it at a glance too
            return _ask(tree, limits, limits, _GLANCE)
        except TooLarge as refusal:
            return _refused(refusal)
    return Forecast(None, "the model is too large to size up quickly, so only a solve can tell")


def _ask(tree: Tree, limits: Limits, of_graph: Limits, seconds: float) -> Forecast:
    with Clock().within(seconds).in_force() as clock:
        settings = Settings(workers=1, limits=limits, clock=clock)
        instance = Instance(tree, replace(settings, limits=of_graph), solve_part=solve_part)
        return _first_in(Queue(instance, "auto"), settings)


def _first_in(queue: Queue, settings: Settings) -> Forecast:
    while candidate := queue.cheapest():
        budget, is_settled = queue.budget(candidate), True
        trial = Budget(min(budget.seconds, _TRIAL))
        try:
            if candidate.cost.is_least:
                is_settled = _finishes(queue.instance, candidate, replace(settings, budget=trial))
            elif not candidate.makes_cuts:  # which refuses no size, and is slow to load
                _finishes(queue.instance, candidate, replace(settings, clock=Clock(0.0)))
        except (Declined, Refused, TooLarge, SolverError) as failure:
            queue.drop(candidate, failure)
            continue
        if trial.needed > budget.seconds:
            budget.needed = trial.needed
            queue.postpone(candidate, budget)
            continue
        others = tuple(dict.fromkeys(each.name for each in queue.rivals(candidate)))
        return Forecast(
            candidate.name, queue.reason(candidate), others, is_settled, bytes=candidate.cost.bytes
        )
    return _refused(queue.most_telling())


def _finishes(instance: Instance, candidate: Candidate, settings: Settings) -> bool:
    try:
        return candidate.method.solve(instance, settings).status != "limit"
    except Stopped:
        return False


def _refused(failure: Exception) -> Forecast:
    if isinstance(failure, Declined):
        failure = ModelError([failure.why])
    if not isinstance(failure, ModelError):
        return Forecast(None, f"the solver failed on a first try: {failure}")
    return Forecast(None, failure.errors[0].message, refusal=failure.errors[0])
