"""The trees of a model whose decisions reveal hidden draws. `compiler.revealed` gives it its form."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mdsl.core import expressions as c
from mdsl.core.compiled import CompiledModel
from mdsl.core.phase import Phase
from mdsl.evaluation.hidden.beliefs import BeliefTree
from mdsl.ir.arrays import Bools, Floats, Ints
from mdsl.ir.nodes.combinations import Combinations
from mdsl.ir.nodes.problems import Names
from mdsl.ir.nodes.tree import Tree
from mdsl.ir.nodes.views import unviewed

_FEW = 5  # entries that can be revealed
_UNTIED = 2.0  # as the value of `reveal x`: it shows the entry, and asks nothing of the test


@dataclass(frozen=True)
class PartialBeliefs(BeliefTree):
    """With some of the combinations, and with the rows of a node's first world. So it cannot be solved."""

    IS_WHOLE = False


def relisted(model: CompiledModel, listings: Sequence[Combinations]) -> PartialBeliefs:
    made = dict[tuple[Phase, Combinations], Phase]()
    keys = zip(model.phases, listings, strict=True)
    phases = [made.setdefault(key, key[0].with_listing(key[1])) for key in keys]
    return replace(model.recast(PartialBeliefs), phases=phases)


def untied(model: CompiledModel, from_stage: int = 1) -> PartialBeliefs:
    """As if all were revealed at once, at no cost. Only the model's own choices are left."""
    own = {phase: _untied(model, phase) for phase in set(model.phases)}
    listings = [own[p] if t >= from_stage else p.layout.listing for t, p in enumerate(model.phases, 1)]
    return relisted(model, listings)


def needs_scenarios(tree: Tree) -> bool:
    """Whether decisions reveal draws, and the tree suits the other methods less.

    A choice of the model's own gives each scenario a copy for each option, whose ties make a weak program.
    """
    if not isinstance(model := unviewed(tree), BeliefTree) or not model.revealed:
        return False
    if Places.of(model, 1).count > _FEW or model.hidden_product:
        return True
    added = {own.choice for own in model.revealed}
    return model.may_couple and all(own.name in added for phase in model.phases for own in phase.choices)


def for_a_look(tree: Tree) -> Tree:
    """In place of a tree that branches on each way to reveal: one with its stages, rows and couplings."""
    model = unviewed(tree)
    return untied(model) if isinstance(model, BeliefTree) and model.revealed else tree


def _untied(model: CompiledModel, phase: Phase) -> Combinations:
    listing, count = (
        phase.layout.listing,
        len(_among(phase.layout.choices, [own.choice for own in model.revealed])),
    )
    if not count:
        return listing
    own = Combinations(listing.options[:-count], None)  # the compiler's choices come last
    groups = [(group.name, group.span, len(group)) for group in phase.layout.choices.groups]
    table = own.held(groups[: -len(model.revealed)], model.limits).require_held()
    return Combinations(listing.options, np.hstack([table, np.full((len(table), count), _UNTIED)]))


@dataclass(frozen=True)
class Places:
    """Where the entries of all revealed draws stand at one stage."""

    count: int
    tests: Ints  # [entry] among the columns; none at the last stage
    drawn: Ints  # the entries that have a value
    seen: Ints  # [those] among the rows of `SEEN`
    hidden_rows: Bools  # [row] it reads a hidden value

    @staticmethod
    def of(model: CompiledModel, stage: int) -> Places:
        phase, revealed = model.phases[stage - 1], model.revealed
        layout, first = phase.layout, model.phases[0].layout.choices
        seen = Names(
            tuple(
                g for g, own in zip(layout.draws.groups, phase.draws, strict=True) if not own.flags & c.HIDDEN
            )
        )
        entries = Names(tuple(g for g in first.groups if g.name in {own.choice for own in revealed}))
        is_hidden = [any(core.flags & c.HIDDEN for core in row.cores) for row in phase.rows]
        return Places(
            len(entries),
            _among(layout.columns, [own.test for own in revealed]),
            _among(entries, [own.choice for own in revealed if own.seen in seen.start_of]),
            _among(seen, [own.seen for own in revealed]),
            np.repeat(is_hidden, list(map(len, layout.rows.groups))).astype(np.bool_),
        )

    def masked(self, seen: Floats, known: Bools) -> Floats:
        """`seen` [row, node] with 0 for each entry that is not `known` [node, entry]."""
        seen = seen.copy()
        seen[self.seen] = np.where(known[:, self.drawn].T, seen[self.seen], 0.0)
        return seen


def _among(names: Names, wanted: list[str]) -> Ints:
    return np.flatnonzero(
        np.repeat([own.name in wanted for own in names.groups], list(map(len, names.groups)))
    )
