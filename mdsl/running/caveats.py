"""Why a comparison of policies may not be fair."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from mdsl.core.expressions import HIDDEN
from mdsl.core.phase import Definition
from mdsl.errors import Diagnostic, warning
from mdsl.ir.arrays import Ints
from mdsl.ir.nodes.tree import horizon_of
from mdsl.ir.plans.levels import first_across
from mdsl.running.contenders import Contender
from mdsl.running.course import Course
from mdsl.running.runs import Run

_STILL_COUNTS = 1e-4  # the weight of a reward


def choices_behind(course: Course) -> dict[Definition, set[str]]:
    """For a history: the draws that are seen, with the choices that their laws depend on."""
    phases = dict.fromkeys(course.tree.phases) if course.history else {}
    reads: dict[str, set[str]] = {}
    for own in (
        own for phase in phases for own in phase.definitions.values() if own.body or own.flags & HIDDEN
    ):
        reads.setdefault(own.name, set()).update(read.name for read in own.reads)
    found, choices = {}, {own.name for phase in phases for own in phase.choices}
    for draw in (own for phase in phases for own in phase.draws if not own.flags & HIDDEN):
        names = {read.name for read in draw.reads}
        while more := set().union(*(reads.get(name, ()) for name in names)) - names:
            names |= more
        found[draw] = names & choices
    return found


def changed_choices(course: Course, run: Run, lot: Ints, choices: set[str]) -> Iterator[str]:
    """Those that a policy may have made otherwise than the record, which need not say how it made them."""
    ledger = run.ledger
    recorded = course.history.values if course.history else {}
    for stage in range(1, ledger.stage) if course.history else ():
        for name in choices & ledger.plain.model.phases[stage - 1].definitions.keys():
            done = recorded.get((name, stage))
            if done is None or (done[:, lot[ledger.paths[stage]]] != ledger.values((name, stage))).any():
                yield name


def caveats(
    course: Course,
    contenders: Sequence[Contender],
    causes: dict[Definition, set[str]],
    changed: set[str],
    weight: float,
) -> Iterator[Diagnostic]:
    """`causes` and `changed` are from the functions above. `weight` is the largest of any last reward."""
    tree = course.tree
    for draw, choices in {own.name: (own, names) for own, names in causes.items()}.values():
        if names := ", ".join(f"`{name}`" for name in sorted(choices & changed)):
            message = (
                f"the law of `{draw.name}` reads {names}, which a policy may choose otherwise than was done"
            )
            hint = "other choices would have brought other draws; simulate with no history for a fair test"
            yield warning(f"{message}, so the record is no fair test", draw.span, hint)
    if (across := first_across(tree)) and any(own.fixes for own in contenders):
        message = (
            f"`{across.group.name}` binds scenarios together, and a policy of your own is not held to it"
        )
        yield warning(message, across.group.span)
    if tree.has_hidden and course.follows_tree:
        message = "each reward counts at its mean over the hidden values, so the totals spread too little"
        yield warning(message, hint="--fresh draws those too")
    shortest = int(course.history.lengths.min()) if course.history else course.stages
    if course.until_faded and weight > _STILL_COUNTS:
        message = f"the paths end after {shortest:,} stages, where a reward still counts {weight:.2g} times"
        yield warning(message, hint="--stages makes them longer")
    elif not course.until_faded and tree.explicit is None and shortest < horizon_of(tree):
        message = f"the totals end at {tree.calendar.told(shortest)}, before the model does"
        yield warning(f"{message}, so what is then in stock or on order counts for nothing")
