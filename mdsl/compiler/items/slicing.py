"""The model of one item. Its index is drawn at the root, so that one tree has the nodes of many items.

In that model a name has lost the indices that tell items apart, and `rate[k]` reads the item's own `k`. Its
last rows are *slots*: each has what the item adds to one shared row, and no bound of its own.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import TypeAlias

import numpy as np

from mdsl.compiler.elaborate.index_sets import built
from mdsl.compiler.elaborate.shapes import Array, Axis, named
from mdsl.compiler.items.formulas import Formulas, named_reads
from mdsl.compiler.items.grouping import Kind
from mdsl.compiler.items.split import Placed, Share, Split
from mdsl.compiler.items.terms import Term
from mdsl.compiler.liveness import kept_slots
from mdsl.compiler.statements import names_of
from mdsl.core import expressions as c
from mdsl.core.compiled import CompiledModel
from mdsl.core.indexing import Indexing
from mdsl.core.laws import Continuous, Discrete, LawCase
from mdsl.core.phase import Bounds, ConstraintFamily, Definition, Phase, StatedRisk
from mdsl.core.rewriting import Rewriter
from mdsl.data.sets import Domain, IndexSet
from mdsl.errors import fault
from mdsl.evaluation.formulas.store import scattered
from mdsl.evaluation.hidden.beliefs import BeliefTree
from mdsl.evaluation.nodes.model_tree import ModelTree
from mdsl.evaluation.nodes.rooted_tree import RootedTree
from mdsl.ir.arrays import Floats, Ints, distinct, grouped
from mdsl.ir.members import show
from mdsl.ir.nodes.combinations import Combinations
from mdsl.ir.nodes.problems import Layout

ITEM = "the item"  # the name of the draw at the root, which numbers the items of a family

Axes: TypeAlias = tuple[int | None, ...]  # for each index of a name, the direction that it runs along
_Binding: TypeAlias = dict[c.Core, int]  # from loops to directions


@dataclass(frozen=True, eq=False)
class Family:
    """Items of one kind with the same entries of each name, and the same options. Lists are per stage."""

    tree: ModelTree
    labels: list[str]  # [item]
    is_rest: bool
    entries: list[dict[str, Ints]]  # by name, [item, entry] among the entries that the name has in the model
    slots: list[Ints]  # [item, slot] the shared row

    def tree_of(self, item: int) -> ModelTree:
        root = self.tree.phases[0]
        draw = _drawn_among(root.definitions[ITEM], [item], self.tree)
        root = replace(root, definitions=root.definitions | {ITEM: draw}, draws=[draw, *root.draws[1:]])
        return replace(self.tree, phases=[root, *self.tree.phases[1:]])


def families_of(split: Split, kind: Kind, stages: Sequence[Formulas], watched: set[str]) -> list[Family]:
    """`stages` are those of the split, with the reach of its copies. Nodes keep what is `watched`."""
    shares = {
        own: split.shares[given].get(kind, Share()) for own, given in zip(stages, split.stages, strict=True)
    }
    sets, axes = split.sets.get(kind, []), _axes_of(split, kind, shares, watched)
    every = [
        tuple(members.codes[k] for members, k in zip(sets, places, strict=True))
        for places in np.ndindex(*map(len, sets))
    ]
    if not every:
        return []
    whole = _Slicer(split, sets, np.array(every).reshape(len(every), -1).T, axes)
    patterns = [own.T for formulas, share in shares.items() for own in whole.patterns(formulas, share)]
    found = []
    for _, items in grouped(distinct(len(every), patterns)[1], np.arange(len(every))):
        slicer = _Slicer(split, sets, whole.codes[:, items], axes)
        made = {own: slicer.phase(own, share, own is stages[0]) for own, share in shares.items()}
        phases, entries, slots = map(list, zip(*map(made.__getitem__, stages), strict=True))
        labels = [show(tuple(map(split.model.symbols.decode, every[k]))) for k in items.tolist()]
        found.append(
            Family(_tree_of(split.model, phases, watched), labels, kind is split.rest, entries, slots)
        )
    return found


def _tree_of(model: ModelTree, phases: list[Phase], watched: set[str]) -> ModelTree:
    """A node with hidden draws keeps all that it has just seen, which tells it from its siblings."""
    hides = any(draw.flags & c.HIDDEN for phase in set(phases) for draw in phase.draws)
    also = [
        {(ITEM, 1)}
        | {(name, stage) for name in watched & phase.definitions.keys()}
        | {(draw.name, stage) for draw in phase.draws if hides and not draw.flags & c.HIDDEN}
        for stage, phase in enumerate(phases, 1)
    ]
    first_ids = [0, *itertools.accumulate(len(phase.layout.columns) for phase in phases)]
    changed = replace(model, phases=phases, kept=kept_slots(phases, also=also)[0], first_ids=first_ids)
    return changed.recast(BeliefTree if hides else RootedTree)


def _drawn_among(draw: Definition, items: Iterable[int], model: CompiledModel) -> Definition:
    members = IndexSet("items", np.fromiter(items, np.float64), model.symbols)
    loop = c.loop_over(c.fixed(draw.span, members))
    values = built(draw.span, loop, [loop.clause])
    return replace(draw, law=(LawCase(None, Discrete(values, c.constant(draw.span, 1 / len(members)))),))


def _binding(place: Iterable[c.Core]) -> _Binding:
    return {index: way for way, index in reversed(list(enumerate(place))) if isinstance(index, c.Loop)}


def _own_binding(definition: Definition, axes: Axes) -> _Binding:
    return {loop: way for loop, way in zip(definition.index.loops, axes, strict=False) if way is not None}


def _axes_of(
    split: Split, kind: Kind, shares: Mapping[Formulas, Share], watched: set[str]
) -> dict[str, Axes]:
    """Of all names that an item needs. Of a common one it needs only its own entry, if it reads no other."""
    sets, axes = split.grouping.sets, dict[str, Axes]()
    for name in kind.names:
        ways = {direction[name]: way for way, direction in enumerate(kind.directions)}
        axes[name] = tuple(map(ways.get, range(max(map(len, sets[name])))))
    axes |= dict.fromkeys(watched, ())
    waiting: list[tuple[Sequence[c.Core], _Binding]] = []
    for formulas, share in shares.items():
        waiting += [(rule.cores, _binding(place)) for rule, place in share.rules]
        waiting += [
            (term.cores, _binding(place)) for term, place in [*share.reward, *(u[2] for u in share.usage)]
        ]
        waiting += [([formulas.discount], {})] if formulas.discount else []

    def follow(name: str) -> None:
        for own in (own for own in shares if name in own.definitions):
            waiting.append((own.cores_of(name), _own_binding(own.definitions[name], axes[name])))

    for name in list(axes):
        follow(name)
    joint = {
        name
        for own in shares
        for name, each in own.definitions.items()
        if any(f.columns for f in each.continuous)
    }
    while waiting:
        cores, binding = waiting.pop()
        for own in (own for own in named_reads(cores) if own.name not in split.grouping.owned):
            seen = tuple(None if own.name in joint else binding.get(index) for index in own.args)
            pairs = itertools.zip_longest(seen, axes.get(own.name, seen))
            if (agreed := tuple(way if way == other else None for way, other in pairs)) != axes.get(own.name):
                axes[own.name] = agreed
                follow(own.name)
    return axes


class _Slicer:
    """For the items at `codes` [direction, item]."""

    def __init__(self, split: Split, sets: list[IndexSet], codes: Floats, axes: dict[str, Axes]) -> None:
        self._model, self._sets, self.codes, self._axes = split.model, sets, codes, axes
        span, count = split.model.span, codes.shape[1]
        self._draw = _drawn_among(
            Definition("random", ITEM, span, Indexing.over(()), c.NODE), range(count), split.model
        )
        self._item = c.Read(span, (), ITEM, Domain(), c.Reference(ITEM, 0, 1), flags=c.NODE | c.STAGE)
        self._items = IndexSet("items", np.arange(float(count)), split.model.symbols)
        self._members = [
            replace(self._by_item(members.name, own, Indexing.over(())), symbolic=members.symbolic)
            for members, own in zip(sets, codes, strict=True)
        ]
        self._cut = cache(self._cut_domain)

    def _by_item(self, name: str, table: Floats, index: Indexing) -> c.Read:
        domain = Domain((self._items, *index.domain.sets))
        return c.Read(self._model.span, (self._item, *index.loops), name, domain, table[..., None, None])

    def _numbers(self, domain: Domain, axes: Axes) -> Ints:
        """[item, *the other sets] the number of each entry, or -1."""
        numbers = scattered(np.arange(len(domain.entries)), domain, -1)
        along = [(axis, way) for axis, way in enumerate(axes[: numbers.ndim]) if way is not None]
        if not along:
            return np.broadcast_to(numbers, (len(self._items), *numbers.shape))
        numbers = np.moveaxis(numbers, [axis for axis, _ in along], range(len(along)))
        numbers = np.pad(numbers, [(0, int(k < len(along))) for k in range(numbers.ndim)], constant_values=-1)
        return numbers[tuple(domain.sets[axis].positions(self.codes[way]) for axis, way in along)]

    def _cut_domain(self, domain: Domain, axes: Axes) -> tuple[Domain, Ints]:
        """With [item, entry] the numbers of its entries. There are none if the items lack the name."""
        numbers = self._numbers(domain, axes)
        sets = tuple(own for own, way in zip(domain.sets, axes, strict=False) if way is None)
        present = numbers[0] >= 0
        own = Domain(sets, ((),) * len(sets), None if present.all() else present)
        return own, numbers.reshape(len(numbers), -1)[:, present.ravel()]

    def _index(self, index: Indexing, axes: Axes) -> tuple[Indexing, Ints]:
        domain, numbers = self._cut(index.domain, axes)
        loops = tuple(loop for loop, way in zip(index.loops, axes, strict=False) if way is None)
        return Indexing(domain, loops, {}), numbers

    def patterns(self, formulas: Formulas, share: Share) -> Iterator[Ints]:
        """Arrays [item, ...] on which the items of a family agree."""
        indexed = [
            (own.index, self._axes[name], name)
            for name, own in formulas.definitions.items()
            if name in self._axes
        ]
        rules = [*share.rules, *((rule, own.place) for rule, _, own in share.usage)]
        indexed += [(rule.index, _rule_axes(rule, place), "") for rule, place in rules]
        for index, axes, name in indexed:
            numbers = self._numbers(index.domain, axes).reshape(len(self._items), -1)
            if name in formulas.options:
                known: dict[bytes, int] = {}
                yield np.array(
                    [*(known.setdefault(own.tobytes(), len(known)) for own in formulas.options[name]), -1]
                )[numbers]
            elif any(way is not None for way in axes):
                yield np.minimum(numbers, 0)

    def _rewriter(self, binding: _Binding) -> Rewriter:
        def change(core: c.Core) -> c.Core | None:
            if core in binding:
                return self._members[binding[core]]
            if not isinstance(core, c.Read) or not isinstance(core.source, c.Reference):
                return None
            axes = self._axes[core.name]
            domain, numbers = self._cut(core.domain, axes)
            if not numbers.size:
                return c.Undefined(core.span, (), f"`{core.name}` has no such entry")
            args = [rewriter(arg) for arg, way in zip(core.args, axes, strict=False) if way is None]
            like = replace(core, args=(), flags=core.flags | (0 if core.flags & c.VARIABLE else c.NODE))
            found = named(core.name, core.span, domain, core.source, like)
            return (
                found.entry(list(map(Axis, domain.sets, args)), core.span)
                if isinstance(found, Array)
                else found
            )

        rewriter = Rewriter(change)
        return rewriter

    def _tests(self, place: Sequence[c.Core], rewriter: Rewriter) -> list[c.Core]:
        """That a place is the item's own, where it is not simply a loop."""
        others = (
            (index, own)
            for way, (index, own) in enumerate(zip(place, self._members, strict=True))
            if _binding(place).get(index) != way
        )
        return [c.Apply(index.span, (rewriter(index), own), "==") for index, own in others]

    def _total(self, placed: Iterable[Placed]) -> c.Core:
        totals: list[c.Core] = [c.constant(self._model.span, 0)]
        for term, place in placed:
            rewriter, clauses = self._rewriter(binding := _binding(place)), []
            for clause in term.clauses:
                if (loop := clause.loop) is None or loop not in binding:
                    clauses += rewriter.clauses([clause])
                elif loop.members is None or not loop.members.same(self._sets[binding[loop]]):
                    clauses.append(
                        c.Clause(None, c.Contains(loop.span, (rewriter(loop), rewriter(clause.core))))
                    )
            clauses += [c.Clause(None, test) for test in self._tests(place, rewriter)]
            atom = term.atom.args[0] if isinstance(term.atom, c.Marked) else term.atom
            totals.append(Term(rewriter(atom), tuple(map(rewriter, term.factors)), tuple(clauses)).total)
        return c.Add(totals[-1].span, tuple(totals), (1,) * len(totals))

    def _rule(self, rule: ConstraintFamily, place: Sequence[c.Core]) -> Iterator[ConstraintFamily]:
        (index, numbers), rewriter = (
            self._index(rule.index, _rule_axes(rule, place)),
            self._rewriter(_binding(place)),
        )
        found = rule.rewritten(rewriter)
        for test in self._tests(place, rewriter):
            found = found.rewritten(_guard(test, c.constant(rule.span, not rule.is_row)))
        if numbers.size:
            yield replace(found, index=index, defines=None)

    def _slots(self, share: Share) -> tuple[list[ConstraintFamily], Ints]:
        """A slot's upper side is minus what the item adds to the row, apart from its variables."""
        alike: dict[tuple[int, Axes], tuple[ConstraintFamily, list[Placed]]] = {}
        for rule, first, placed in share.usage:
            alike.setdefault((first, _rule_axes(rule, placed.place)), (rule, []))[1].append(placed)
        rules, rows = [], [np.zeros((len(self._items), 0), np.int64)]
        for (first, axes), (rule, terms) in alike.items():
            index, numbers = self._index(rule.index, axes)
            if numbers.size:
                rules.append(
                    ConstraintFamily(
                        rule.name, rule.span, index, self._total(terms), None, c.constant(rule.span, 0)
                    )
                )
                rows.append(first + numbers)
        return rules, np.hstack(rows)

    def _definition(self, given: Definition) -> tuple[Definition, Ints]:
        axes = self._axes[given.name]
        index, numbers = self._index(given.index, axes)
        own = replace(given.rewritten(self._rewriter(_own_binding(given, axes))), index=index, curve=None)
        if own.continuous and len(index.loops) < len(given.index.loops):
            if any(form.columns for form in own.continuous):
                raise fault(f"the covariance of `{own.name}` ties its entries together", own.span)
            entry = self._by_item(own.name, self._numbers(given.index.domain, axes).astype(np.float64), index)
            forms = (
                replace(k.form, entry=entry) if isinstance(k.form, Continuous) else k.form for k in own.law
            )
            own = replace(
                own, law=tuple(LawCase(k.guard, form) for k, form in zip(own.law, forms, strict=True))
            )
        return own, numbers

    def phase(self, formulas: Formulas, share: Share, is_root: bool) -> tuple[Phase, dict[str, Ints], Ints]:
        """With its parts of `Family.entries` and `Family.slots`."""
        made = [self._definition(own) for name, own in formulas.definitions.items() if name in self._axes]
        entries = {own.name: numbers for own, numbers in made if numbers.size}
        names = [self._draw] * is_root + [own for own, numbers in made if numbers.size]
        choices, draws, variables = (
            [own for own in names if own.kind == k] for k in ("choice", "random", "var")
        )
        draws.sort(key=lambda own: own.draw)
        bounds = []
        for own in variables:
            given = formulas.bounds[own.name]
            rewriter = self._rewriter(_own_binding(given.variable, self._axes[own.name]))
            bounds.append(Bounds(own, rewriter(given.lower), rewriter(given.upper)))
        rules = [own for rule, place in share.rules for own in self._rule(rule, place)]
        slots, shared = self._slots(share)
        rows, conditions = [r for r in rules if r.is_row] + slots, [r for r in rules if not r.is_row]
        derived = [own for own in names if own.body and not own.awaits_decision]
        options = tuple(
            formulas.options[own.name][k] for own in choices for k in entries[own.name][0].tolist()
        )
        sizes = [(own.name, own.span, entries[own.name].shape[1]) for own in choices]
        is_integer = [own.name in formulas.integers for own in variables for _ in entries[own.name][0]]
        layout = Layout(
            columns=names_of(variables),
            integer=np.array(is_integer, np.bool_),
            binary=np.zeros(len(is_integer), np.bool_),
            rows=names_of(rows),
            conditions=names_of(conditions),
            choices=names_of(choices),
            listing=Combinations(options, None).held(sizes, self._model.limits)
            if options
            else Combinations(),
            draws=names_of(draws),
            derived=names_of(derived),
            reward_spans=(formulas.reward.span,),
        )
        discount = formulas.discount and self._rewriter({})(formulas.discount)
        parts = choices, draws, derived, bounds, rows, conditions, self._total(share.reward), None, discount
        return Phase(layout, {own.name: own for own in names}, *parts, StatedRisk()), entries, shared


def _rule_axes(rule: ConstraintFamily, place: Sequence[c.Core]) -> Axes:
    return tuple(map(_binding(place).get, rule.index.loops))


def _guard(test: c.Core, otherwise: c.Core) -> Callable[[c.Core], c.Core]:
    return lambda core: c.branch(core.span, test, core, otherwise)
