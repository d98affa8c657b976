"""Which values a node must keep: those that it or a descendant reads. Nodes that agree on them merge.

This is live-variable analysis (Aho, Lam, Sethi and Ullman, Compilers), from the last stage back:

    kept(t)  = inputs of what the problem at t reads, and of live(t + 1), looking through the
               lets that await a decision; less the variables, which are known by their ids
    live(t)  = inputs of kept(t), and of the laws and discount at t, looking through all of stage t

Invariant: a node's problem and its subtree depend on its past only through kept(t).
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence

from mdsl.core.compiled import CompiledModel
from mdsl.core.expressions import NOISY, Reference, Slot
from mdsl.core.phase import Definition, Phase


def kept_slots(
    phases: Sequence[Phase], variables: bool = False, also: Sequence[Iterable[Slot]] = ()
) -> tuple[list[tuple[Slot, ...]], set[str]]:
    """Per stage, the values that a block holds; and the names whose value matters at any stage.

    With `variables`, also the earlier variables that the stage or a later one names. `also` has, for the
    first stages, what to keep as if their problems read it.
    """
    kept: list[tuple[Slot, ...]] = []
    used: set[str] = set()
    passed_on: set[Slot] = set()
    for stage in range(len(phases), 0, -1):
        phase = phases[stage - 1]
        needed = passed_on | _slots(phase.deciding_reads, stage).union(*also[stage - 1 : stage])
        held = _inputs(phase, stage, needed, lambda definition: definition.awaits_decision, used)
        held = {
            (name, at) for name, at in held if variables or phases[at - 1].definitions[name].kind != "var"
        }
        kept.append(tuple(sorted(held if variables else held - _following(phase, stage, held))))
        passed_on = _inputs(phase, stage, held | _slots(phase.arriving_reads, stage), lambda _: True, used)
    return kept[::-1], used


def live_slots(model: CompiledModel) -> list[tuple[Slot, ...]]:
    """Per stage and one more, all that it or a later stage needs, variables too."""
    # With no end, more stages show all that the repeating one must hand on.
    later = model.phases[-1:] * 4 * len(model.phases) if model.cycle else []
    return [*kept_slots([*model.phases, *later], variables=True, also=model.kept)[0], ()]


def _following(phase: Phase, stage: int, held: set[Slot]) -> set[Slot]:
    """The lets among `held` that the others give. They tell no nodes apart, and are made on use.

    Sampled nodes seldom merge, so there it would only mean making them twice.
    """
    own = [phase.definitions[name] for name, at in held if at == stage]
    if any(each.flags & NOISY for each in own):
        return set()
    return {(let.name, stage) for let in own if let.body and let.reads and _slots(let.reads, stage) <= held}


def _slots(references: Iterable[Reference], stage: int) -> set[Slot]:
    return {reference.slot(stage) for reference in references}


def _inputs(
    phase: Phase, stage: int, needed: set[Slot], computed: Callable[[Definition], bool], used: set[str]
) -> set[Slot]:
    """`needed`, with each value that this stage computes replaced by what that reads."""
    inputs, seen, stack = set(), set(needed), list(needed)
    while stack:
        name, source = slot = stack.pop()
        used.add(name)
        if source != stage or not computed(phase.definitions[name]):
            inputs.add(slot)
            continue
        more = _slots(phase.definitions[name].reads, stage) - seen
        seen |= more
        stack += more
    return inputs
