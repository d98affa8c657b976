"""A model taken apart: the graphs of its items, and the whole as it is followed along paths."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from mdsl.compiler.items.formulas import Formulas, each_phase
from mdsl.compiler.items.grouping import Kind
from mdsl.compiler.items.slicing import families_of
from mdsl.compiler.items.split import Split
from mdsl.compiler.liveness import kept_slots
from mdsl.core import expressions as c
from mdsl.core.phase import Bounds, Definition, Phase
from mdsl.errors import TooLarge, fault
from mdsl.evaluation.formulas.store import scattered
from mdsl.evaluation.path_tree import PathTree
from mdsl.ir.arrays import Floats, Ints, distinct, rounded
from mdsl.ir.graph.coupling import Coupling, couplings
from mdsl.kernels.propagation import term_ranges
from mdsl.pricing.common import Weathers
from mdsl.pricing.item_stages import Level, levels_of
from mdsl.runtime.clock import Clock

_MOST_SUMS = 20_000  # values of a sum that has a copy


class Fleet:
    """`graphs` has the levels of each family. `watched` names the weathers, if that is settled."""

    def __init__(self, split: Split, clock: Clock, watched: tuple[str, ...] | None = None) -> None:
        self.split, self.weathers, self.graphs = (
            split,
            Weathers.of(split, clock, watched),
            list[list[Level]](),
        )
        waiting = list(split.sets)
        while waiting:
            # The values of a copy follow from the graphs of the items that it adds up.
            ready = (kind for kind in waiting if not any(self._feeds(other, kind) for other in waiting))
            if (kind := next(ready, None)) is None:
                raise fault(
                    "sums over items read each other, which ties the items together", split.model.span
                )
            waiting.remove(kind)
            stages = each_phase(split.stages, lambda own: self._with_reach(own, kind.names))  # noqa: B023
            try:
                families = families_of(split, kind, stages, set(self.weathers.names))
                self.graphs += [levels_of(family, self.weathers, clock) for family in families]
            except TooLarge as error:
                raise TooLarge([*filter(None, [split.tie]), *error.errors]) from None

    def _ties(self, name: str) -> list[int]:
        """The first of the rows that tie a copy of a sum to its items."""
        copy = self.split.copies.get(name)
        groups = zip(self.split.rows.groups, self.split.rows.starts, strict=False)
        return [
            first for own, first in groups if copy and (own.name, own.span) == (name, copy.definition.span)
        ]

    def _feeds(self, other: Kind, kind: Kind) -> bool:
        rows = {first for name in kind.names for first in self._ties(name)}
        usage = (
            own for shares in self.split.shares.values() if other in shares for own in shares[other].usage
        )
        return any(first in rows and isinstance(placed.term.atom, c.Marked) for _, first, placed in usage)

    def _with_reach(self, formulas: Formulas, names: set[str]) -> Formulas:
        options, bounds = dict(formulas.options), dict(formulas.bounds)
        for name in sorted(names & formulas.definitions.keys()):
            own = formulas.definitions[name]
            for first in self._ties(name):
                sums = [self._sums(own, first + entry) for entry in range(len(own.index.domain.entries))]
                if own.kind == "choice":
                    options[name] = sums
                else:
                    ends = (
                        scattered(np.array([v[k] for v in sums])[:, None, None], own.index.domain)
                        for k in (0, -1)
                    )
                    bounds[name] = Bounds(
                        own, *(c.Read(own.span, own.index.loops, name, own.index.domain, e) for e in ends)
                    )
        return replace(formulas, options=options, bounds=bounds)

    def _sums(self, copy: Definition, row: int) -> Floats:
        """All that the items can add to a row together, in order; of variables, only the two ends."""
        sums = np.zeros(1 if copy.kind == "choice" else 2)
        for levels in self.graphs:
            item, amount = np.hstack([np.zeros((2, 0)), *(_amounts(own, row) for own in _different(levels))])
            for own in (amount[item == k] for k in np.unique(item)):
                if copy.kind == "var":
                    sums += own.min(), own.max()
                    continue
                sums = np.unique(sums[:, None] + np.unique(own))
                if (
                    len(sums := sums[distinct(len(sums), [rounded(sums, np.abs(sums).max())])[0]])
                    > _MOST_SUMS
                ):
                    message = f"`{copy.name}` can take over {_MOST_SUMS:,} values, too many to plan for"
                    raise fault(message, copy.span, "count it in whole units, or set a `var` equal to it")
        return sums

    def is_stock(self, levels: Sequence[Level]) -> bool:
        """Whether these items have a state that follows a copy."""
        has_state = any(len(own.item) > own.item.max() + 1 or len(own.stage.state) for own in levels)
        return has_state and any(own.keys() & self.split.copies.keys() for own in levels[0].family.entries)

    @cached_property
    def sharers(self) -> Ints:
        """[stage, row] how many items add to it."""
        found = np.zeros((self.split.model.stages, len(self.split.rows)), np.int64)
        for level in (own for levels in self.graphs for own in levels):
            found[level.number - 1] += np.bincount(level.slots.ravel(), minlength=found.shape[1])
        return found

    @property
    def draws_apart(self) -> bool:
        """Whether no two items have a draw in common, so that any of their outcomes can come together."""
        families = [levels[0].family for levels in self.graphs]
        for depth, phase in enumerate(self.split.model.phases):
            for draw in phase.draws:
                entries = [
                    own.entries[depth].get(draw.name, np.zeros(0, np.int64)).ravel() for own in families
                ]
                if draw.continuous or np.bincount(np.concatenate(entries)).max(initial=0) > 1:
                    return False
        return True

    @cached_property
    def coupling(self) -> Coupling | None:
        levels = (own for graph in self.graphs for own in graph if len(own.stage.state))
        return next(
            (link for own in levels for link in couplings(own.family.tree, own.number, own.stage.problems)),
            None,
        )

    @cached_property
    def whole(self) -> PathTree:
        """Its nodes keep all that those of the items do."""
        model, made = self.split.model, dict[object, Phase]()
        phases = []
        for phase, formulas in zip(model.phases, self.split.stages, strict=True):
            if (phase, formulas) not in made:
                made[phase, formulas] = self._with_sums(phase, formulas)
            phases.append(made[phase, formulas])
        also: list[set[c.Slot]] = [set() for _ in phases]
        for tree in (levels[0].family.tree for levels in self.graphs):
            for slots, own in zip(
                also, kept_slots(tree.phases, variables=True, also=tree.kept)[0], strict=True
            ):
                slots.update((name, at) for name, at in own if name in phases[at - 1].definitions)
        return replace(model, phases=phases, kept=kept_slots(phases, also=also)[0]).recast(PathTree)

    def _with_sums(self, phase: Phase, formulas: Formulas) -> Phase:
        copies = (own for name, own in self.split.copies.items() if name in formulas.definitions)
        lets = {
            k.definition.name: replace(k.definition, kind="let", body=k.total)
            for k in copies
            if k.definition.kind == "choice"
        }
        listing = phase.layout.listing.whole or phase.layout.listing
        one = listing.only(np.array([codes[0] for codes in listing.options]))
        return replace(phase, definitions=phase.definitions | lets).with_listing(one)


def _different(levels: Sequence[Level]) -> list[Level]:
    return list({own.signature: own for own in levels}.values())


def _amounts(level: Level, row: int) -> Floats:
    """[2, k] items, and what they can add to a row: with variables, the ends of that."""
    node, combination = np.nonzero(level.stage.alive)
    pair, slot = np.nonzero(level.slots[level.item[node]] == row)
    ends = [level.constants(node, combination)[1][pair, slot]]
    if level.has_variables and len(pair):
        batch = level.batch.take(pair)
        weights = batch.values * (batch.rows == level.own_rows + slot[:, None])
        ranges = term_ranges(weights, batch.lower[:, batch.columns], batch.upper[:, batch.columns])
        ends = [ends[0] + side.sum(axis=1) for side in ranges]
    return np.hstack([np.array([level.item[node[pair]], own]) for own in ends])
