"""Which names belong to one kind of item, and which of their indices tell the items apart.

Each owned name starts as a group of its own, in which every index is a *direction*: one along which the items
differ. Names that one formula reads together are joined, and keep the directions along which it reads them
all at the same place. So `wear[k]` and `care[k]` stay a group of machines, but `wear[k]` and `wear[k + 1]`
are tied into one item. The terms of a sum need not be joined, since a price can stand between them.
"""

from __future__ import annotations

from collections.abc import Collection, Hashable, Iterable, Sequence
from dataclasses import dataclass
from itertools import permutations
from typing import NamedTuple

from mdsl.compiler.items.formulas import Formulas, earlier_names, is_earlier, owned_names, reads_any
from mdsl.compiler.items.terms import Relation, Term, relations_of, terms_of
from mdsl.core import expressions as c
from mdsl.core.phase import ConstraintFamily
from mdsl.core.rewriting import structure
from mdsl.data.sets import IndexSet
from mdsl.errors import Diagnostic, Span

_HINT = "items may meet in sums: in a constraint, in the reward, or in a stock that they share"


class Use(NamedTuple):
    name: str
    at: tuple[c.Core, ...]


@dataclass(eq=False)
class Kind:
    """Of items. With no direction it is a single one."""

    names: set[str]
    directions: list[dict[str, int]]  # for each, its place in the index of every name
    remembers: bool = False  # its items have a past of their own


class Grouping:
    """`apart` has the sums over items that a formula needs as a number. Unless it `may_copy`, they tie."""

    def __init__(self, stages: Sequence[Formulas], may_copy: bool) -> None:
        phases = list(dict.fromkeys(stages))
        self.owned, self._earlier = owned_names(phases), earlier_names(phases)
        self.sets: dict[str, list[tuple[IndexSet, ...]]] = {}  # of each declaration of a name
        for own in (each for phase in phases for each in phase.definitions.values()):
            self.sets.setdefault(own.name, []).append(own.index.domain.sets)
        self.kind_of = {name: self._alone(name) for name in self.sets if name in self.owned}
        self.apart: set[c.Core] = set()
        self._ties: list[tuple[int, Diagnostic]] = []
        self._may_copy, self._knows_pasts, self._changes = may_copy, False, 1
        while self._changes:
            self._changes, self.apart = int(not self._knows_pasts), set()
            for phase in phases:
                self._join_formulas(phase)
            for rule in (rule for phase in phases for rule in phase.rules) if self._knows_pasts else ():
                self._join_terms(rule)
            self._knows_pasts = True

    @property
    def tie(self) -> Diagnostic | None:
        """The statement that made one item of the most."""
        return max(self._ties, key=lambda own: own[0], default=(0, None))[1]

    def _alone(self, name: str) -> Kind:
        ranks = set(map(len, self.sets[name]))
        return Kind({name}, [{name: axis} for axis in range(ranks.pop() if len(ranks) == 1 else 0)])

    def relations(self, rule: ConstraintFamily) -> list[Relation] | None:
        """None for a rule that one item must have whole, such as the balance of a stock."""
        reads = [each for each in self._parts(rule.cores) if isinstance(each, c.Read)]
        now, before = ({r.name for r in reads if r.flags & c.VARIABLE and is_earlier(r) == b} for b in (0, 1))
        return None if now & before else relations_of(rule, self.owned)

    def uses(self, cores: Iterable[c.Core]) -> list[Use]:
        reads = (core for core in c.walk(cores) if isinstance(core, c.Read))
        return [Use(each.name, each.args) for each in reads if self._is_owned(each)]

    def place(self, use: Use) -> list[c.Core]:
        """For each direction of its kind, the index at which it is read."""
        return [use.at[direction[use.name]] for direction in self.kind_of[use.name].directions]

    def _is_owned(self, core: c.Core) -> bool:
        return isinstance(core, c.Read) and isinstance(core.source, c.Reference) and core.name in self.owned

    def _parts(self, cores: Iterable[c.Core]) -> list[c.Core]:
        """The owned reads outside any loop, and the outermost loops that have more."""
        found, seen, waiting = [], set(), list(cores)
        while waiting:
            if (core := waiting.pop()) in seen:
                continue
            seen.add(core)
            is_loop = isinstance(core, c.Comprehension)
            if self._is_owned(core) or (is_loop and reads_any(core, self.owned)):
                found.append(core)
            waiting += () if is_loop else core.args
        return found

    def _join_formulas(self, phase: Formulas) -> None:
        for name, own in phase.definitions.items():
            if name in self.owned:
                cores = phase.cores_of(name)
                self._join_formula(cores, f"`{name}`", own.span, [Use(name, own.index.loops)])
                looks_back = any(isinstance(r, c.Read) and is_earlier(r) for r in self._parts(cores))
                self.kind_of[name].remembers |= looks_back or own.kind == "random"
        for rule in phase.rules:
            if (relations := self.relations(rule)) is None:
                for use in self._join_formula(rule.cores, f"`{rule.name}`", rule.span):
                    self.kind_of[use.name].remembers |= rule.is_row
            for term in self.terms(relations or []):
                self._join_formula([term.atom], f"`{rule.name}`", rule.span)
        for term in terms_of(phase.reward, self.owned):
            self._join_formula([term.atom], "this part of the reward", term.atom.span)

    def terms(self, relations: Iterable[Relation]) -> list[Term]:
        return [term for own in relations for term in terms_of(own.excess, self.owned)]

    def _join_formula(
        self, cores: Iterable[c.Core], what: str, span: Span, given: Iterable[Use] = ()
    ) -> list[Use]:
        """Returns what it has joined."""
        parts = self._parts(cores)
        uses = [*given, *(Use(each.name, each.args) for each in parts if isinstance(each, c.Read))]
        for part in (each for each in parts if isinstance(each, c.Comprehension)):
            inner = self._join_formula(part.args, what, span)
            loops = {clause.loop for clause in part.clauses if clause.loop}
            if inner and loops and (not self._knows_pasts or self._stays_apart(part, loops, inner[0], uses)):
                self.apart.add(part)
            else:
                self._join(inner, what, span, loops)
                uses += inner
        self._join(uses, what, span)
        return uses

    def _stays_apart(self, part: c.Core, loops: set[c.Loop], inner: Use, outer: Iterable[Use]) -> bool:
        kind, summed = self.kind_of[inner.name], [bool(index.free & loops) for index in self.place(inner)]
        return (
            self._may_copy
            and isinstance(part, c.Reduce)
            and not part.flags & c.HIDDEN
            and all(loop.members is not None for loop in part.free)
            and all(self.kind_of[use.name] is not kind for use in outer)
            and any(summed)
            and (all(summed) or kind.remembers)  # else it is a detail of the item, such as its suppliers
        )

    def _join_terms(self, rule: ConstraintFamily) -> None:
        """Those at one place; and what has no past with what has one, where that reads a sum of it."""
        terms = [(term, self.uses([term.atom])) for term in self.terms(self.relations(rule) or [])]
        for (summand, fine), (term, coarse) in permutations([own for own in terms if own[1]], 2):
            if self.apart.intersection(c.walk([term.atom, summand.atom])):
                continue
            one, other = (self.kind_of[uses[0].name] for uses in (fine, coarse))
            places, within = (set(map(_key, self.place(uses[0]))) for uses in (fine, coarse))
            if one is other or not within or any(k.free & set(term.loops) for k in self.place(coarse[0])):
                continue
            if places == within or (places > within and not one.remembers and other.names & self._earlier):
                self._join(fine + coarse, f"`{rule.name}`", rule.span)

    def _join(self, uses: Sequence[Use], what: str, span: Span, summed: Collection[c.Loop] = ()) -> None:
        kinds = list(dict.fromkeys(self.kind_of[use.name] for use in uses))
        agreed: list[dict[Hashable, dict[str, int]]] = []  # for each kind, its directions by their index
        for kind in kinds:
            agreed.append({})
            for direction in kind.directions:
                indices = [use.at[direction[use.name]] for use in uses if use.name in kind.names]
                if len(keys := set(map(_key, indices))) == 1 and indices[0].free.isdisjoint(summed):
                    agreed[-1].setdefault(keys.pop(), direction)
        kept = [key for key in agreed[0] if all(key in own for own in agreed)] if kinds else []
        if len(kinds) < 2 and all(len(kind.directions) == len(kept) for kind in kinds):
            return
        for kind, own in zip(kinds, agreed, strict=True):
            lost = [each for each in kind.directions if all(own[key] is not each for key in kept)]
            if lost and (kind.remembers or not kept):
                name, axis = next(iter(lost[0].items()))
                members = self.sets[name][0][axis]
                message = (
                    f"{what} ties the members of `{members.name}` together, so they cannot be planned apart"
                )
                self._ties.append((len(members), Diagnostic(message, span, _HINT)))
        directions = [{name: axis for own in agreed for name, axis in own[key].items()} for key in kept]
        joined = Kind(set().union(*(k.names for k in kinds)), directions, any(k.remembers for k in kinds))
        self.kind_of |= dict.fromkeys(joined.names, joined)
        self._changes += 1


def _key(index: c.Core) -> Hashable:
    return index if isinstance(index, c.Loop) else (structure([index]), index.free)


def same_place(one: Iterable[c.Core], other: Iterable[c.Core]) -> bool:
    return list(map(_key, one)) == list(map(_key, other))
