"""A model's formulas, in the form in which its items are looked for.

A name is *owned* if it is decided or hidden, or reads such a name. It will belong to one item. Any other is
*common*: it follows from draws that no decision moves, so every item that reads it can have a copy.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from mdsl.compiler.helpers import read
from mdsl.core import expressions as c
from mdsl.core.phase import Bounds, ConstraintFamily, Definition, Phase
from mdsl.core.rewriting import Rewriter, substituting
from mdsl.data.sets import Domain
from mdsl.evaluation.formulas.store import scattered
from mdsl.evaluation.wide_roots.first_choices import FirstChoices
from mdsl.ir.arrays import Floats


@dataclass(frozen=True, eq=False)
class Formulas:
    """Those of the stages that share a phase."""

    definitions: dict[str, Definition]
    options: dict[str, Sequence[Floats]]  # by choice, for each entry
    bounds: dict[str, Bounds]
    integers: frozenset[str]
    rules: list[ConstraintFamily]
    reward: c.Core  # with the terminal value
    discount: c.Core | None

    @staticmethod
    def of(phase: Phase) -> Formulas:
        layout, rewards = phase.layout, (phase.reward, *filter(None, [phase.terminal]))
        options = (layout.listing.whole or layout.listing).options
        ends = zip(layout.choices.groups, pairwise(layout.choices.starts), strict=True)
        return Formulas(
            phase.definitions,
            {group.name: options[start:end] for group, (start, end) in ends},
            {own.variable.name: own for own in phase.bounds},
            frozenset(name for name, k in layout.columns.start_of.items() if layout.integer[k : k + 1].any()),
            phase.rows + phase.conditions,
            c.Add(phase.reward.span, rewards, (1,) * len(rewards)),
            phase.discount,
        )

    def cores_of(self, name: str) -> list[c.Core]:
        own = self.bounds.get(name)
        return [own.lower, own.upper] if own else self.definitions[name].cores

    @property
    def statements(self) -> list[c.Core]:
        """All that defines no name."""
        rules = (core for rule in self.rules for core in rule.cores)
        return [*rules, self.reward, *filter(None, [self.discount])]

    def rewritten(self, change: Callable[[c.Core], c.Core]) -> Formulas:
        return replace(
            self,
            definitions={name: own.rewritten(change) for name, own in self.definitions.items()},
            bounds={
                k: Bounds(own.variable, change(own.lower), change(own.upper))
                for k, own in self.bounds.items()
            },
            rules=[rule.rewritten(change) for rule in self.rules],
            reward=change(self.reward),
            discount=self.discount and change(self.discount),
        )

    def extended(self, name: Definition, rules: Iterable[ConstraintFamily]) -> Formulas:
        """With one more choice, or a variable with no bounds."""
        bounds = self.bounds | ({name.name: Bounds.free(name)} if name.kind == "var" else {})
        definitions = {name.name: name} | self.definitions | {name.name: name}
        return replace(self, definitions=definitions, bounds=bounds, rules=[*self.rules, *rules])


def named_reads(cores: Iterable[c.Core]) -> Iterator[c.Read]:
    return (
        core for core in c.walk(cores) if isinstance(core, c.Read) and isinstance(core.source, c.Reference)
    )


def reads_any(core: c.Core, names: Collection[str]) -> bool:
    return any(own.name in names for own in named_reads([core]))


def is_earlier(core: c.Read) -> bool:
    return core.source != c.Reference(core.name)


def at_most(name: str, definition: Definition, excess: c.Core, is_equation: bool = False) -> ConstraintFamily:
    """`excess <= 0` at each entry of a name."""
    zero = c.constant(excess.span, 0)
    return ConstraintFamily(
        name, definition.span, definition.index, excess, zero if is_equation else None, zero
    )


def difference(left: c.Core, right: c.Core) -> c.Core:
    return c.Add(left.span, (left, right), (1, -1))


def each_phase(stages: Sequence[Formulas], change: Callable[[Formulas], Formulas]) -> list[Formulas]:
    changed = {own: change(own) for own in dict.fromkeys(stages)}
    return [changed[own] for own in stages]


def owned_names(stages: Iterable[Formulas]) -> set[str]:
    definitions = [each for own in set(stages) for each in own.definitions.values()]
    owned = {each.name for each in definitions if each.kind in ("choice", "var") or each.flags & c.HIDDEN}
    while more := {own.name for own in definitions if any(r.name in owned for r in own.reads)} - owned:
        owned |= more
    return owned


def earlier_names(stages: Iterable[Formulas]) -> set[str]:
    """Those that a later stage reads."""
    cores = [core for own in set(stages) for name in own.definitions for core in own.cores_of(name)]
    cores += [core for own in set(stages) for core in own.statements]
    return {each.name for each in named_reads(cores) if is_earlier(each)}


def formulas_of(first: FirstChoices) -> list[Formulas]:
    """Per stage. What is fixed at the root is part of the conditions and bounds of stage 1."""
    root, *later = first.model.phases
    known = {phase: Formulas.of(phase) for phase in set(later)}
    stages = [_fixed(Formulas.of(root), root, first), *map(known.__getitem__, later)]
    owned, earlier = owned_names(stages), earlier_names(stages)
    stages = each_phase(stages, lambda own: _plain(own, owned, earlier))
    needed = _needed(stages, owned)
    return each_phase(
        stages,
        lambda own: replace(own, definitions={k: v for k, v in own.definitions.items() if k in needed}),
    )


def _fixed(formulas: Formulas, root: Phase, first: FirstChoices) -> Formulas:
    """Choices are held by conditions, so that the items keep their options and their families."""
    rules, bounds, options = list(formulas.rules), dict(formulas.bounds), first.options
    for own in root.choices:
        span, domain, left = own.span, own.index.domain, options[root.starts[own.name] :]
        if any(
            len(codes) < len(given) for codes, given in zip(left, formulas.options[own.name], strict=False)
        ):
            assert own.members is not None
            table = np.array(
                [np.isin(own.members.codes, codes) for codes in left[: len(domain.entries)]], float
            )
            at, wider = (*own.index.loops, read(own, own.index.loops)), Domain((*domain.sets, own.members))
            is_left = c.Read(span, at, own.name, wider, scattered(table[..., None, None], domain))
            rules.append(ConstraintFamily(f"fixed {own.name}", span, own.index, is_left))
    for name, given in formulas.bounds.items() if first.values is not None else ():
        index, span, sides = given.variable.index, given.variable.span, []
        values = np.asarray(first.values)[root.starts[name] :][: len(index.domain.entries), None, None]
        for side, free, tighter in (given.lower, -np.inf, "max"), (given.upper, np.inf, "min"):
            table = scattered(np.where(np.isnan(values), free, values), index.domain)
            sides.append(c.Apply(span, (side, c.Read(span, index.loops, name, index.domain, table)), tighter))
        bounds[name] = Bounds(given.variable, *sides)
    return replace(formulas, rules=rules, bounds=bounds)


def _plain(formulas: Formulas, owned: set[str], earlier: set[str]) -> Formulas:
    """A `let` that may add up items is written out, so that its terms show.

    One that hands variables on to later stages becomes a variable, and so a state of one number.
    """

    def change(core: c.Core) -> c.Core | None:
        if isinstance(core, c.Marked | c.Carried):  # the final check tests the curves in the model itself
            return rewriter(core.args[0])
        if isinstance(core, c.Apply) and core.function == "tuple":
            return _loop_of(core)
        if not isinstance(core, c.Read) or not isinstance(core.source, c.Reference) or core.name in earlier:
            return None
        let = formulas.definitions[core.name]
        if let.body is None or any(arg.flags for arg in core.args):
            return None
        body = rewriter(let.body)
        adds_up = any(isinstance(part, c.Reduce) and reads_any(part, owned) for part in c.walk([body]))
        if not (adds_up or (let.awaits_decision and not core.args)):
            return None
        return substituting(dict(zip(let.index.loops, map(rewriter, core.args), strict=True)))(body)

    rewriter = Rewriter(change)
    for own in formulas.definitions.values():  # in order, as a long chain of lets is too deep for recursion
        own.rewritten(rewriter)
    found = formulas.rewritten(rewriter)
    for name, let in list(found.definitions.items()):
        if let.body and name in earlier and let.flags & (c.VARIABLE | c.HIDDEN) == c.VARIABLE:
            variable = Definition("var", name, let.span, let.index, c.VARIABLE)
            excess = difference(read(variable, let.index.loops), let.body)
            found = found.extended(variable, [at_most(name, variable, excess, is_equation=True)])
    return found


def _loop_of(parts: c.Apply) -> c.Loop | None:
    """The loop over tuples whose members were taken apart only to be put together again."""
    loop = next(iter(parts.free), None)
    if loop is None or loop.members is None or loop.members.arity != len(parts.args):
        return None
    pairs = zip(parts.args, loop.members.parts, strict=True)
    is_same = (
        isinstance(part, c.Read)
        and part.args == (loop,)
        and isinstance(part.source, np.ndarray)
        and part.domain.sets[0].same(loop.members)
        and np.array_equal(part.source.ravel(), codes)
        for part, codes in pairs
    )
    return loop if all(is_same) else None


def _needed(stages: Sequence[Formulas], owned: set[str]) -> set[str]:
    """All but the lets that are only shown, and the common draws that nothing reads."""
    phases = set(stages)
    needed = {k for own in phases for k, each in own.definitions.items() if k in owned and each.body is None}
    cores = [core for own in phases for core in own.statements]
    while True:
        cores += [core for own in phases for k in needed & own.definitions.keys() for core in own.cores_of(k)]
        if not (more := {each.name for each in named_reads(cores)} - needed):
            return needed
        needed, cores = needed | more, []
