"""What the children of a pair read of it. Pairs that agree on that have the same future.

Children often read their parent only through an expression, as in `min(prev(stock) + prev(order), demand)`.
So the handover is made of the largest parts of their laws and lets that read earlier values alone, where
such a part has no more numbers than the values that it reads; and otherwise of those values whole.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray

from mdsl.core import expressions as c
from mdsl.core.compiled import CompiledModel
from mdsl.core.laws import Discrete, LawCase
from mdsl.core.phase import Phase
from mdsl.evaluation.formulas.affine import Affine
from mdsl.evaluation.formulas.evaluate import numbers
from mdsl.evaluation.formulas.store import Store, at_pairs
from mdsl.ir.arrays import Ints

_VALUES = c.Read, c.Add, c.Multiply, c.Apply, c.Logic, c.Reduce, c.Pick, c.Contains, c.Branch


@dataclass(frozen=True)
class Handover:
    """As the children's stage writes it."""

    parts: list[c.Core]
    whole: frozenset[c.Reference]

    @staticmethod
    def of(phase: Phase, kept: frozenset[str]) -> Handover:
        """For children of this phase, which keep these names of their own."""
        roots = [core for draw in phase.draws for case in draw.law for core in _evaluated(case)]
        roots += [phase.discount] if phase.discount else []
        parts, whole, seen = [], set(), set[c.Core]()
        waiting = [*roots, *(body for name in sorted(kept) if (body := phase.definitions[name].body))]
        while waiting:
            if (core := waiting.pop()) in seen:
                continue
            seen.add(core)
            if _is_part(core):
                parts.append(core)
            elif leading := _leading_terms(core):
                parts.append(leading)
                waiting += core.args[len(leading.args) :]
            else:
                waiting += core.args
                if isinstance(core, c.Read) and isinstance(source := core.source, c.Reference):
                    if _is_earlier(source):
                        whole.add(source)
                    elif body := phase.definitions[source.name].body:
                        waiting.append(body)
        return Handover([part for part in parts if not c.references([part]) <= whole], frozenset(whole))

    def slots(self, model: CompiledModel, stage: int) -> list[c.Slot]:
        """What the children of this stage read whole, or keep. Variables are known by their ids."""
        slots = {reference.slot(stage + 1) for reference in self.whole}
        slots |= {slot for slot in model.kept[stage] if slot[1] <= stage}
        return sorted(slot for slot in slots if model.definition(slot).kind != "var")

    def values(self, source: Store, node: Ints, combination: Ints) -> list[NDArray[Any]]:
        """Arrays [..., pair]."""
        model, stage = source.model, source.stage
        children = Store(model, stage + 1, {}, lambda slot: at_pairs(source.get(slot), node, combination))
        found = [numbers(part, children.env.over(list(part.free))) for part in self.parts]
        for core in source.phase.risk.arguments:
            found.append(at_pairs(numbers(core, source.env), node, combination))  # type: ignore[arg-type]
        for value in map(children.get, self.slots(model, stage)):
            found += [value.offset, value.terms[0].coefficients] if isinstance(value, Affine) else [value]
        return found


def _evaluated(case: LawCase) -> list[c.Core]:
    form = case.form if isinstance(case.form, Discrete) else case.form.listed or case.form
    cores = (*form.values.args, form.probability) if isinstance(form, Discrete) else form.cores
    return [*cores, *([case.guard] if case.guard else [])]


def _is_earlier(reference: c.Reference) -> bool:
    return bool(reference.lag) or reference.stage is not None


def _reads(core: c.Core) -> Iterator[c.Read]:
    return (
        each for each in c.walk([core]) if isinstance(each, c.Read) and isinstance(each.source, c.Reference)
    )


def _is_part(core: c.Core) -> bool:
    """Whether it can stand for what it reads. A value read entry by entry is better taken whole."""
    if not isinstance(core, _VALUES) or c.is_set(core) or core.flags & c.VARIABLE or not core.flags & c.NODE:
        return False
    if any(loop.members is None for loop in core.free) or not all(map(_is_earlier, c.references([core]))):
        return False
    sizes = {read.source: math.prod(read.domain.shape) for read in _reads(core)}
    return c.extent(core, 1) + isinstance(core, c.Read) <= sum(sizes.values())


def _leading_terms(core: c.Core) -> c.Add | None:
    """The start of a sum, if that is a part. Later terms are left, since their order decides the rounding."""
    if not isinstance(core, c.Add):
        return None
    count = next((k for k, arg in enumerate(core.args) if not all(map(_is_earlier, c.references([arg])))), 0)
    leading = c.Add(core.span, core.args[:count], core.signs[:count])
    return leading if count > 1 and _is_part(leading) else None
