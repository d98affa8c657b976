"""Search among very many first choices, without holding the tree of all of them.

With two stages, a bound rules out most combinations, and their leaves are never solved: see `bounding`.
Otherwise all are solved, some at a time: see `in_parts`.
"""

from __future__ import annotations

import math

from mdsl.errors import Diagnostic
from mdsl.evaluation.wide_roots.first_choices import FirstChoices, first_choices
from mdsl.limits import format_count
from mdsl.methods.protocol import Claim, Cost, Instance, across_refusal
from mdsl.methods.search.bounding import search_by_bounds
from mdsl.methods.search.in_parts import solve_in_parts
from mdsl.methods.search.incumbent import Incumbent
from mdsl.runtime.clock import Stopped
from mdsl.runtime.settings import Settings
from mdsl.solvers.registry import backend

REASON = "some first choices at a time, as they are many"

_LEAST_COMBINATIONS, _LEAST_NUMBERS = 16, 3_000  # from which bounds pay; the numbers are those of all leaves
_LEAST_UNCOUPLED_NUMBERS = 20_000_000


def refusal(instance: Instance) -> Diagnostic | None:
    tree, limits = instance.tree, instance.settings.limits
    if refused := across_refusal(instance, "search"):
        return refused
    if (choices := first_choices(tree)) is None:
        return Diagnostic("the search method needs a tree that laws make, not one from a file", tree.span)
    groups, nodes = tree.layout(1).choices.groups, choices.expected * max(1, tree.fan(1))
    if choices.count == 1 or nodes <= limits.staged_nodes:
        return None
    group = max(groups, key=len)
    message = (
        f"to try the combinations of `{group.name}` one by one would take {format_count(nodes)} nodes; "
        f"the limit is {format_count(limits.staged_nodes)}"
    )
    hint = "use a `binary` or `integer` variable where no law reads the decision, or hold entries with --fix"
    return Diagnostic(message, group.span, f"{hint}; or raise the limit with --limit staged_nodes=N")


def cost(instance: Instance) -> Cost:
    """It goes first where the other methods could not hold the tree, or would solve most of it in vain."""
    choices = first_choices(instance.tree)
    assert choices is not None
    pays = not choices.fit_at_once
    if not pays and _has_bounds(choices) and choices.count >= _LEAST_COMBINATIONS:
        model = choices.model
        least = _LEAST_NUMBERS if model.may_couple else _LEAST_UNCOUPLED_NUMBERS
        pays = choices.count * model.fan(1) * len(model.layout(2).columns) >= least
    return Cost(0.0 if pays else math.inf, 0.0)


def solve(instance: Instance, settings: Settings) -> Claim:
    choices = first_choices(instance.tree)
    assert choices is not None
    assert instance.solve_part is not None
    record = Incumbent(choices, settings, backend(settings.solver, "lp").name)
    try:
        settings.clock.check()
        (search_by_bounds if _has_bounds(choices) else solve_in_parts)(record, instance.solve_part)
    except Stopped:
        return record.claim(has_ended=False)
    record.open_bound = -math.inf
    return record.claim(has_ended=True)


def _has_bounds(choices: FirstChoices) -> bool:
    """Whether the root's children are leaves, each with a program and no choice."""
    model = choices.model
    if model.stages != 2 or model.cycle is not None:
        return False
    return model.layout(2).listing.count == 1 and len(model.layout(2).columns) > 0
