"""Sums over items that a formula needs as a number, such as what they take from a shared stock.

Whoever reads such a sum gets a *copy* of it: a choice or variable of its own, which rows tie to the items.
The model keeps its meaning, and the items then meet only in rows and rewards that add them up.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mdsl.compiler.elaborate.shapes import source_text
from mdsl.compiler.helpers import read
from mdsl.compiler.items.formulas import Formulas, at_most, difference, each_phase, is_earlier, named_reads
from mdsl.compiler.items.grouping import Grouping
from mdsl.compiler.items.terms import Term, terms_of
from mdsl.core import expressions as c
from mdsl.core.indexing import Indexing
from mdsl.core.phase import ConstraintFamily, Definition
from mdsl.core.rewriting import Rewriter, structure, with_args
from mdsl.errors import ModelError, fault
from mdsl.evaluation.formulas.evaluate import Env, numbers
from mdsl.limits import Limits

GATE = "gate of "  # starts the name of a row that ties one item to a copy, and so is no resource


@dataclass(frozen=True)
class Copy:
    definition: Definition
    total: c.Reduce  # as the stage that has the copy would write it

    def ties(self, total: c.Reduce) -> Iterator[ConstraintFamily]:
        """The copy of a sum equals it. That of `any` is at least each term, and at most their sum."""
        own, span = self.definition, total.span
        copy = read(own, own.index.loops)
        if total.operator == "sum":
            # Marked, its body stays one term, so that the values of the sum follow from the items alone.
            whole = c.reduce(span, "sum", c.Marked(span, total.args[:1], 0), total.clauses)
            yield at_most(own.name, own, difference(whole, copy), is_equation=True)
            return
        holds = c.Apply(span, (total.args[0], c.constant(span, 0)), "!=" if total.operator == "any" else "==")
        copy = copy if total.operator == "any" else difference(c.constant(span, 1), copy)
        yield at_most(GATE + own.name, own, difference(copy, c.reduce(span, "sum", holds, total.clauses)))
        yield _for_each(GATE + own.name, own, difference(holds, copy), total.clauses)


def with_copies(
    stages: Sequence[Formulas], grouping: Grouping, maximize: bool, limits: Limits
) -> tuple[list[Formulas], dict[str, Copy]]:
    """A sum of earlier values is the copy of that earlier stage, so that one price serves both."""
    stages = each_phase(stages, lambda own: _with_overflows(own, grouping, maximize, limits))
    copies: dict[Hashable, Copy] = {}
    for total in sorted(Grouping(stages, may_copy=True).apart, key=lambda own: str(own.span)):
        if isinstance(total, c.Reduce) and _can_be_copied(total):
            key, lag, loops = _identity(total)
            text = source_text(total.span)
            name = text + f" #{len(copies) + 1}" * any(own.definition.name == text for own in copies.values())
            kind, flags = ("var", c.VARIABLE) if total.flags & c.VARIABLE else ("choice", c.CHOICE)
            own = Definition(kind, name, total.span, Indexing.over(loops), flags)  # type: ignore[arg-type]
            copies.setdefault(key, Copy(own, _moved(total, lag)))
    by_name = {own.definition.name: own for own in copies.values()}
    readers = {own: _Reader(own, copies) for own in dict.fromkeys(stages)}
    needed: list[set[str]] = [set() for _ in stages]
    for depth, formulas in enumerate(stages):
        for name, lag in readers[formulas].read:
            needed[depth - lag].add(name)
    keys = [(own, frozenset(names)) for own, names in zip(stages, needed, strict=True)]
    made = {key: readers[key[0]].with_ties([by_name[name] for name in sorted(key[1])]) for key in set(keys)}
    return [made[key] for key in keys], by_name


class _Reader:
    """The formulas of a phase, reading copies in place of sums."""

    def __init__(self, formulas: Formulas, copies: dict[Hashable, Copy]) -> None:
        self._given, self._copies, self.read = formulas, copies, set[tuple[str, int]]()
        self._rewriter = Rewriter(self._change)
        self.formulas = formulas.rewritten(self._rewriter)
        for own in self.formulas.definitions.values():
            if own.kind == "random" and any(core.flags & c.CHOICE for core in own.cores):
                raise _too_early(own)

    def _change(self, core: c.Core) -> c.Core | None:
        if isinstance(core, c.Read) and core.name in self._given.definitions and _is_now(core):
            # A let may now wait for a copy to be chosen.
            own, args = self._given.definitions[core.name], tuple(map(self._rewriter, core.args))
            flags = (self._rewriter(own.body) if own.body else own).flags & ~c.EARLIER_CHOICE | c.STAGE
            return replace(core, args=args, flags=flags)
        if not isinstance(core, c.Reduce) or not core.flags or not self._copies:
            return None
        key, lag, loops = _identity(core)
        if (copy := self._copies.get(key)) is None:
            return None
        own = copy.definition
        self.read.add((own.name, lag))
        flags = c.STAGE | (c.NODE if lag else own.flags)
        return c.Read(
            core.span, tuple(loops), own.name, own.index.domain, c.Reference(own.name, lag), flags=flags
        )

    def with_ties(self, copies: Sequence[Copy]) -> Formulas:
        found = self.formulas
        for copy in copies:
            parts = [self._rewriter(arg) for arg in copy.total.args]
            total = with_args(copy.total, parts, self._rewriter.clauses(copy.total.clauses))
            assert isinstance(total, c.Reduce)
            found = found.extended(copy.definition, copy.ties(total))
            if total.operator != "sum":
                both = [np.array([0.0, 1.0])] * len(copy.definition.index.domain.entries)
                found = replace(found, options=found.options | {copy.definition.name: both})
        return found


def _is_now(core: c.Read) -> bool:
    return isinstance(core.source, c.Reference) and not is_earlier(core)


def _too_early(draw: Definition) -> ModelError:
    message = f"the law of `{draw.name}` reads a sum over items of its own stage, which ties them together"
    return fault(message, draw.span, "let it read the sum of the stage before, with `prev`")


def _can_be_copied(total: c.Reduce) -> bool:
    return total.operator == "sum" or (total.operator in ("any", "all") and _has_fixed_loops(total))


def _has_fixed_loops(total: c.Reduce) -> bool:
    return all(clause.loop is None or clause.loop.members is not None for clause in total.clauses)


def _identity(total: c.Reduce) -> tuple[Hashable, int, list[c.Loop]]:
    """What sums with one copy have in common; how many stages back this one lies; and its index."""
    lags = [own.source.lag for own in named_reads([total]) if isinstance(own.source, c.Reference)]
    lags += [own.lag for own in c.walk([total]) if isinstance(own, c.StageNumber)]
    lag = 0 if total.flags & c.VARIABLE else min(lags, default=0)
    loops = [own for own in c.walk([total]) if isinstance(own, c.Loop) and own in total.free]
    return structure([_moved(total, lag), *loops]), lag, loops


def _moved(total: c.Reduce, lag: int) -> c.Reduce:
    """As a stage so much earlier would write it."""

    def change(core: c.Core) -> c.Core | None:
        if isinstance(core, c.StageNumber):
            return replace(core, lag=core.lag - lag)
        if isinstance(core, c.Read) and isinstance(core.source, c.Reference):
            source = replace(core.source, lag=core.source.lag - lag)
            return replace(core, source=source, args=tuple(map(rewriter, core.args)))
        return None

    rewriter = Rewriter(change)
    found = rewriter(total) if lag else total
    assert isinstance(found, c.Reduce)
    return found


def _with_overflows(formulas: Formulas, grouping: Grouping, maximize: bool, limits: Limits) -> Formulas:
    """A cost such as `max(0, sum(hours) - crew)` becomes a variable that is at least each side."""
    terms, found = list[c.Core](), formulas
    for term in terms_of(formulas.reward, grouping.owned):
        atom = term.atom
        function = getattr(atom, "function", None) or getattr(atom, "operator", None)
        sense = -1 if function == "min" else 1
        loops = [own for own in c.walk([atom]) if isinstance(own, c.Loop) and own in atom.free]
        if (
            function in ("max", "min", "abs")
            and grouping.apart.intersection(c.walk([atom]))
            and not atom.flags & c.HIDDEN
            and all(loop.members is not None for loop in term.loops)
            and (not isinstance(atom, c.Reduce) or _has_fixed_loops(atom))
            and _has_sign(term, -sense if maximize else sense, limits)
        ):
            name = source_text(atom.span)
            name += f" #{len(terms)}" * (name in found.definitions)
            variable = Definition("var", name, atom.span, Indexing.over(loops), c.VARIABLE)
            term = replace(term, atom=read(variable, loops))
            found = found.extended(variable, _sides(variable, atom, sense))
        terms.append(term.total)
    if found is formulas:
        return formulas
    return replace(found, reward=c.Add(formulas.reward.span, tuple(terms), (1,) * len(terms)))


def _has_sign(term: Term, sign: int, limits: Limits) -> bool:
    """Whether its factors are constants whose product has that sign."""
    product = c.Multiply(
        term.atom.span, (c.constant(term.atom.span, sign), *term.factors), (False,) * (1 + len(term.factors))
    )
    return (
        not product.flags and not (numbers(product, Env(None, limits, key=None).over(term.loops)) < 0).any()
    )


def _sides(variable: Definition, function: c.Core, sense: int) -> Iterator[ConstraintFamily]:
    clauses = function.clauses if isinstance(function, c.Reduce) else ()
    sides = list(function.args[:1] if clauses else function.args)
    if getattr(function, "function", None) == "abs":
        sides.append(c.Add(function.span, function.args, (-1,)))
    for side in sides:
        excess = c.Add(side.span, (side, read(variable, variable.index.loops)), (sense, -sense))
        yield _for_each(GATE * bool(clauses) + variable.name, variable, excess, clauses)


def _for_each(name: str, own: Definition, excess: c.Core, clauses: Sequence[c.Clause]) -> ConstraintFamily:
    """`excess <= 0` at each entry of a name, and at each step of some clauses."""
    loops = [*own.index.loops, *(clause.loop for clause in clauses if clause.loop)]
    guarded = Term(excess, clauses=tuple(clause for clause in clauses if not clause.loop)).total
    return replace(at_most(name, own, guarded), index=Indexing.over(loops))
