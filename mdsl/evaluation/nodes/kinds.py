"""Which stages of a model are of one `Kind`: the same phase, and blocks that hold the same values."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable
from functools import cache

from mdsl.core import expressions as c
from mdsl.core.compiled import CompiledModel
from mdsl.core.laws import law_cores
from mdsl.core.phase import Phase
from mdsl.ir.nodes.tree import Kind


def stage_kinds(model: CompiledModel) -> list[Kind | None]:
    """Per stage. One that draws samples, or whose nodes follow from the number of the stage, has none."""
    shape_of, numbers = holding(model.phases), dict[Hashable, int]()
    steady, same_problems = cache(_has_steady_nodes), cache(_has_same_problems)
    kinds: list[Kind | None] = [None]
    for stage, (phase, kept) in enumerate(zip(model.phases[1:], model.kept[1:], strict=True), 2):
        # A value that is linear in variables holds their ids, which differ from stage to stage.
        if not steady(phase) or any(model.definition(slot).flags & c.VARIABLE for slot in kept):
            kinds.append(None)
        else:
            number = numbers.setdefault((phase, shape_of(stage, kept)), len(numbers))
            kinds.append(Kind(number, same_problems(phase)))
    return kinds


def holding(phases: list[Phase]) -> Callable[[int, Iterable[c.Slot]], Hashable]:
    """From a stage and the values that it keeps, to a description that does not count from the root."""
    reads = {reference for phase in set(phases) for reference in all_reads(phase)}
    fixed = {(read.name, read.stage) for read in reads if read.stage is not None}
    longest = max((read.lag for read in reads), default=0)

    def shape_of(stage: int, kept: Iterable[c.Slot]) -> Hashable:
        return tuple(
            (name, phases[at - 1].definitions[name].span.line, stage - at)
            if (name, at) not in fixed
            else (name, at, min(stage - at, longest + 1), None)
            for name, at in kept
        )

    return shape_of


def all_reads(phase: Phase) -> frozenset[c.Reference]:
    return phase.deciding_reads.union(
        phase.arriving_reads, *(each.reads for each in phase.definitions.values())
    )


def node_cores(phase: Phase) -> list[c.Core]:
    """All that makes the nodes of a phase, and their futures."""
    laws = [core for draw in phase.draws for core in law_cores(draw.law)]
    lets = [definition.body for definition in phase.definitions.values() if definition.body]
    return [*laws, *lets, *([phase.discount] if phase.discount else []), *phase.risk.arguments]


def stage_read_in(cores: Iterable[c.Core]) -> c.Core | None:
    return next((core for core in c.walk(cores) if isinstance(core, c.StageNumber)), None)


def _has_steady_nodes(phase: Phase) -> bool:
    return not any(draw.continuous for draw in phase.draws) and stage_read_in(node_cores(phase)) is None


def _has_same_problems(phase: Phase) -> bool:
    cores = phase.deciding_cores
    return not any(core.flags & c.EARLIER_VARIABLE for core in cores) and stage_read_in(cores) is None


def one_stage_on(steady: Phase, kept: Iterable[c.Slot]) -> tuple[c.Slot, ...]:
    """What the next stage keeps, if it repeats this one. A name that is no longer declared stays put."""
    return tuple((name, at + (name in steady.definitions)) for name, at in kept)
