"""`stages inf`: the first stage that all later ones repeat, in its statements and in what its nodes hold."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import accumulate
from typing import NamedTuple, TypeVar

from mdsl.compiler.liveness import kept_slots
from mdsl.core import expressions as c
from mdsl.core.phase import Phase
from mdsl.errors import Span, fault
from mdsl.evaluation.nodes.kinds import all_reads, node_cores, one_stage_on, stage_read_in
from mdsl.ir.nodes.tree import Cycle
from mdsl.limits import Limits

LOOK_BACK = 2_000  # stages
_Block = TypeVar("_Block")


class Folded(NamedTuple):
    """The stages up to the one that repeats, and one more, which stands for its children."""

    phases: list[Phase]
    kept: list[tuple[c.Slot, ...]]
    used: set[str]
    cycle: Cycle


def window(
    blocks: Mapping[_Block, frozenset[int] | range], limits: Limits, horizon: Span
) -> tuple[int, int, dict[_Block, frozenset[int] | range]]:
    """The stage from which no statement changes, the most stages to compile, and the blocks within those."""
    changes = (own.start if isinstance(own, range) else max(own, default=0) + 1 for own in blocks.values())
    settled = max([2, *changes])
    limits.require("stages", settled, "the model has {} stages before they repeat", horizon)
    last = settled + 2 * LOOK_BACK + 4
    cut = {key: range(own.start, last + 1) if isinstance(own, range) else own for key, own in blocks.items()}
    return settled, last, cut


def require_repeatable(phase: Phase, per_stage: bool) -> None:
    """For the phase that applies for ever."""
    if found := stage_read_in([*node_cores(phase), *phase.deciding_cores]):
        hint = "count in a circle instead, as in `let month = prev(month) % 12 + 1 initial 0`"
        raise fault("a statement that applies for ever cannot read `stage`", found.span, hint)
    if not per_stage and (draw := next((draw for draw in phase.draws if draw.continuous), None)):
        message = (
            f"the different nodes never stop growing, since each has samples of `{draw.name}` of its own"
        )
        raise fault(message, draw.span, "write `samples n per stage`")


def folded(phases: Sequence[Phase], settled: int, horizon: Span) -> Folded:
    """The last of `phases` goes on for ever, and the same statements apply from the stage `settled` on."""
    steady, more = phases[-1], 2
    while True:  # what a node keeps grows with the stages that are left, up to a limit
        longer = [*phases, *[steady] * 4 * more]
        kept, used = kept_slots(longer)
        probe = len(phases) + more
        if one_stage_on(steady, kept[probe - 1]) == kept[probe]:
            first, depth = _variables(longer, kept[probe], settled)
            last = max(settled, first + depth)
            if last <= probe:
                break
        more *= 2

    def repeats(stage: int) -> bool:
        lines = ([longer[at - 1].definitions[name].span for name, at in kept[t]] for t in (stage - 1, stage))
        same = longer[stage - 1] is steady and one_stage_on(steady, kept[stage - 1]) == kept[stage]
        return same and next(lines) == next(lines)

    last = max([last, *(stage + 1 for stage in range(last, probe) if not repeats(stage))])
    first_ids = [0, *accumulate(len(phase.layout.columns) for phase in longer)]
    cycle = Cycle(
        first_ids[first - 1], len(steady.layout.columns), steady.discount.span if steady.discount else horizon
    )
    return Folded(longer[: last + 1], kept[: last + 1], used, cycle)


def _variables(phases: Sequence[Phase], kept: Sequence[c.Slot], settled: int) -> tuple[int, int]:
    """The first stage whose variables are those of all later ones, and how far back a stage reads them."""
    steady = phases[-1]

    def columns(phase: Phase) -> list[tuple[str, Span | None]]:
        return [(group.name, group.span) for group in phase.layout.columns.groups]

    def is_linear(name: str) -> bool:
        return name in steady.definitions and bool(steady.definitions[name].flags & c.VARIABLE)

    def reach(reads: frozenset[c.Reference]) -> int:
        return max((read.lag for read in reads if is_linear(read.name)), default=0)

    first = max((t + 1 for t, own in enumerate(phases, 1) if columns(own) != columns(steady)), default=1)
    depth = reach(all_reads(steady))
    if any(phases[at - 1].definitions[name].flags & c.VARIABLE for name, at in kept):  # such lets hold ids
        return max(first, settled), 1 + depth + sum(reach(own.reads) for own in steady.definitions.values())
    return first, depth
