"""A model's formulas, dealt out among its kinds of item. What no one item has whole is a shared row."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from mdsl.compiler.items.copies import GATE, Copy, with_copies
from mdsl.compiler.items.formulas import Formulas, formulas_of, named_reads, reads_any
from mdsl.compiler.items.grouping import Grouping, Kind, same_place
from mdsl.compiler.items.terms import Term, terms_of
from mdsl.core import expressions as c
from mdsl.core.phase import ConstraintFamily
from mdsl.data.sets import IndexSet
from mdsl.errors import Diagnostic, ModelError, TooLarge, fault
from mdsl.evaluation.nodes.model_tree import ModelTree
from mdsl.evaluation.wide_roots.first_choices import FirstChoices, first_choices
from mdsl.ir.nodes.problems import Group, Names
from mdsl.ir.nodes.tree import Tree
from mdsl.ir.plans.levels import first_across

_EXACT = "solve a few items with an exact method"


class NoItems(ModelError):
    """Nothing in the model looks like items."""


class Placed(NamedTuple):
    """A term, with the index at which it reads its item along each direction."""

    term: Term
    place: Sequence[c.Core]


@dataclass
class Share:
    """What one kind of item has of the statements of a phase."""

    rules: list[tuple[ConstraintFamily, Sequence[c.Core]]] = field(
        default_factory=list
    )  # each with its place
    usage: list[tuple[ConstraintFamily, int, Placed]] = field(default_factory=list)  # with the first row
    reward: list[Placed] = field(default_factory=list)


class Split:
    """Raises `ModelError` with what is in the way, if anything but the size of an item is.

    `sets` has those of the directions of each kind. The last kind is the *rest*: all that has no direction.
    """

    def __init__(self, tree: Tree) -> None:
        self.first, self.model = (first := _first_choices(tree)), first.model
        self.stages, self.copies = formulas_of(first), dict[str, Copy]()
        grouping = Grouping(self.stages, may_copy=True)
        if grouping.apart:
            self.stages, self.copies = with_copies(self.stages, grouping, tree.maximize, self.model.limits)
            grouping = Grouping(self.stages, may_copy=False)
        self.grouping, self.tie = grouping, grouping.tie
        kinds = list(dict.fromkeys(grouping.kind_of.values()))
        self.sets = {kind: self._sets_of(kind) for kind in kinds if kind.directions}
        if not self.sets:
            hint = "items are told by an index, as in `choice care[Machines]`"
            nothing = Diagnostic("this model has no items to plan apart", tree.span, hint)
            raise ModelError([self.tie]) if self.tie else NoItems([nothing])
        _require_plannable(tree, self.model)
        self.rest = Kind({name for kind in kinds if not kind.directions for name in kind.names}, [])
        self.first_rows: dict[Hashable, int] = {}
        self._groups: list[Group] = []
        self.equations: list[bool] = []  # [row]
        self._unowned: dict[Hashable, Kind] = {}
        self.shares = {own: self._dealt(own) for own in dict.fromkeys(self.stages)}
        self.sets[self.rest] = []
        self.rows = Names(tuple(self._groups))

    def is_resource(self, row: int) -> bool:
        return not self.rows.group(row).name.startswith(GATE)

    def _sets_of(self, kind: Kind) -> list[IndexSet]:
        found = []
        for direction in kind.directions:
            sets = [own[axis] for name, axis in sorted(direction.items()) for own in self.grouping.sets[name]]
            widest = max(sets, key=len)
            others = np.setdiff1d(np.concatenate([own.codes for own in sets]), widest.codes)
            found.append(IndexSet(widest.name, np.append(widest.codes, others), widest.symbols))
        return found

    def _home(self, cores: Sequence[c.Core], loops: Iterable[c.Loop]) -> tuple[Kind, Sequence[c.Core]]:
        """The kind and the place. What reads only common names goes by their index: it is cheaper so."""
        if uses := self.grouping.uses(cores):
            kind = self.grouping.kind_of[uses[0].name]
            return kind if kind.directions else self.rest, self.grouping.place(uses[0])
        indices = {index for own in named_reads(cores) for index in own.args}
        if not (sets := {loop: loop.members for loop in loops if loop in indices and loop.members}):
            return self.rest, []
        key = tuple(own.codes.tobytes() for own in sets.values())
        kind = self._unowned.setdefault(key, Kind(set(), [{} for _ in sets]))
        self.sets[kind] = list(sets.values())
        return kind, list(sets)

    def _dealt(self, formulas: Formulas) -> dict[Kind, Share]:
        shares, owned, seen = defaultdict[Kind, Share](Share), self.grouping.owned, Counter[str]()
        if formulas.discount and reads_any(formulas.discount, owned):
            raise fault(
                "this discount depends on decisions, which ties all items together", formulas.discount.span
            )
        for term in terms_of(formulas.reward, owned):
            kind, place = self._home(term.cores, term.loops)
            shares[kind].reward.append(Placed(term, place))
        for rule in formulas.rules:
            relations = self.grouping.relations(rule)
            kind, place = self._home(rule.cores, rule.index.loops)
            terms = [term for term in self.grouping.terms(relations or []) if reads_any(term.atom, owned)]
            homes = (self._home(term.cores, ()) for term in terms)
            if all(own is kind and same_place(at, place) for own, at in homes) and all(
                index.free <= set(rule.index.loops) for index in place
            ):
                shares[kind].rules.append((rule, place))
                continue
            for relation in relations or []:
                seen[rule.name] += 1
                first = self._first_row(rule, seen[rule.name], relation.is_equation)
                for term in terms_of(relation.excess, owned):
                    kind, place = self._home(term.cores, [*rule.index.loops, *term.loops])
                    shares[kind].usage.append((rule, first, Placed(term, place)))
        return shares

    def _first_row(self, rule: ConstraintFamily, number: int, is_equation: bool) -> int:
        key = rule.name, rule.span, number, is_equation, len(rule.index.domain.entries)
        if key not in self.first_rows:
            self.first_rows[key] = len(self.equations)
            self._groups.append(rule.index.group(rule.name + f".{number}" * (number > 1), rule.span))
            self.equations += [is_equation] * len(rule.index.domain.entries)
        return self.first_rows[key]


def _require_plannable(tree: Tree, model: ModelTree) -> None:
    """The statements that no prices can take apart."""
    if across := first_across(tree):
        message = f"`{across.group.name}` binds scenarios together, so the items cannot be planned apart"
        raise fault(message, across.group.span, f"put a cost on a shortfall, or {_EXACT}")
    if span := model.risk_span:
        message = "`risk` weighs the outcomes of all items together, so they cannot be planned apart"
        raise fault(message, span, f"leave it out, or {_EXACT}")
    if tree.cycle is not None:
        raise fault(
            "items are planned apart only in a model with an end", tree.span, "give `stages` a number"
        )
    draws = (draw for phase in model.phases for draw in phase.draws if draw.continuous)
    if not model.per_stage and (sampled := next(draws, None)):
        message = f"each node has samples of `{sampled.name}` of its own, which ties all items together"
        raise fault(message, sampled.span, "write `samples n per stage`")


def require_items(tree: Tree, refusal: TooLarge) -> None:
    """For a model that is too large as a whole. Unless its items can be planned apart, the refusal stands."""
    try:
        Split(tree)
    except NoItems:
        raise refusal from None
    except ModelError as error:
        raise TooLarge([*error.errors, *refusal.errors]) from None


def _first_choices(tree: Tree) -> FirstChoices:
    if (first := first_choices(tree)) is None:
        message = "items are found in a model's formulas, and this tree comes from a table"
        raise NoItems([Diagnostic(message, tree.span)])
    if first.model.revealed:
        raise NoItems([Diagnostic("a model with `revealed when` is not planned item by item", tree.span)])
    return first
