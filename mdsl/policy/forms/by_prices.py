"""A policy for many items: each values what it could do under prices, and the best offers that fit are taken.

It is the model, the prices and the grids. The items' values follow from those in one pass backward.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mdsl.compiler.items.slicing import Family
from mdsl.compiler.items.split import Split
from mdsl.compiler.liveness import kept_slots
from mdsl.errors import Diagnostic, Unforeseen
from mdsl.evaluation.nodes.model_tree import ModelTree
from mdsl.evaluation.path_tree import PathTree
from mdsl.ir.arrays import Floats
from mdsl.ir.nodes.tree import CHOSEN, FIXED, SHOWN, Block, Branches, Tree, take_nodes
from mdsl.ir.plans.plan import PlanStage, lone_point
from mdsl.policy.files.records import Record
from mdsl.policy.protocol import DeadEnd, Decides
from mdsl.policy.situations import Decisions, Situations, keeps_to_fixed, visit_of
from mdsl.policy.tables.policy_graph import PolicyGraph, graph_of
from mdsl.policy.walk import Step
from mdsl.pricing.fleet import Fleet
from mdsl.pricing.grids import first_ranges
from mdsl.pricing.item_options import FamilyTables
from mdsl.pricing.planner import Belief, Planned, Planner
from mdsl.pricing.sharing import SharedRows
from mdsl.pricing.values import ItemValues
from mdsl.runtime.clock import Clock
from mdsl.runtime.settings import Settings

VERSION = 4  # of its file
_NO_PRICE = 1e-6  # of what options typically differ by
_PER_OFFER, _PER_SWEPT = (
    3e-7,
    1e-4,
)  # seconds, as a `Budget` counts them: of an offer, and of an item's programs


class Root(NamedTuple):
    chosen: Floats  # [choice]
    x: Floats  # [column]


class _Onward(NamedTuple):
    """In a decided block: what its children will hold under the key `belief`."""

    belief: Belief


class RowMissed(DeadEnd):
    """A path has come to a node at which no offers fit together."""

    def __init__(self, stage: int, obstacle: Diagnostic | None) -> None:
        self.stage, why = stage, obstacle or Diagnostic("some item has no feasible decision")
        hint = "allow an overflow at a cost, or write the constraint on the decisions that fill it"
        message = f"a simulated path came to a node of stage {stage} where {why.message}"
        super().__init__([Diagnostic(message, why.span, hint)])

    def __reduce__(self) -> tuple[Any, ...]:
        return DeadEnd, (self.errors,)


@dataclass(frozen=True)
class Priced(Decisions):
    gain: Floats  # the reward and the items' values after it, less their values before; to be maximised
    standing: Floats  # those values before
    missed: Floats  # [node, row] as in `Shared`


class PricedPolicy(Decides):
    HOW = "decided by prices"

    def __init__(self, model: ModelTree, settings: Settings, planner: Planner, root: Root | None) -> None:
        """`model` is the one that was compiled. With no `root`, stage 1 is decided as any other."""
        whole = planner.fleet.whole
        if root is not None:
            whole = whole.with_first(whole.layout(1).listing.only(root.chosen))
        super().__init__(whole, settings)
        self._model, self._root, self._work, self.planner = model, root, 0.0, planner

    @staticmethod
    def from_records(
        tree: Tree, settings: Settings, root: PlanStage, records: Sequence[Record]
    ) -> PricedPolicy:
        assert isinstance(tree, ModelTree)
        (record,) = records
        chosen = tree.layout(1).listing.codes(np.array([record["options"]], np.int64))[0]
        return PricedPolicy(tree, settings, _planner_of(tree, settings, record), Root(chosen, root.x[0]))

    def with_its_root(self) -> PricedPolicy:
        """With the decision that it takes at stage 1, so that this is never worked out differently."""
        first = self._feasible(self.first())
        return PricedPolicy(
            self._model, self.settings(), self.planner, Root(first.codes(self.tree)[:, 0], first.x[0])
        )

    @cached_property
    def planner(self) -> Planner:
        """Like all that is cached, it is not pickled."""
        return _planner_of(self._model, self.settings(), self._record)

    @cached_property
    def _record(self) -> Record:
        return _record_of(self.planner)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_record": self._record}

    @property
    def tree(self) -> PathTree:
        assert isinstance(self._tree, PathTree)
        return self._tree

    @property
    def model(self) -> ModelTree:
        return self._model

    @property
    def work(self) -> float:
        return self._work

    @property
    def root(self) -> PlanStage:
        return super().root if self._root is None else lone_point(0, self._root.x)

    def decide(self, situations: Situations) -> Priced:
        tree, block, planner = self.tree, situations.block, self.planner
        if any(slot[1] == block.stage and slot[0] in self._written_out for slot in situations.given or ()):
            raise Unforeseen
        own = planner.plan(
            self._with_root(block), situations.earlier, self.settings(), situations.given is not None
        )
        self._work += block.size * sum(
            nodes.shape[1] * level.stage.alive.shape[1] * (_PER_SWEPT if level.has_variables else _PER_OFFER)
            for level, nodes in own.nodes
        )
        data: dict[Hashable, NDArray[Any]] = {**block.data, CHOSEN: own.chosen}
        data.update((_Onward(key), futures) for key, futures in own.beliefs.items())
        block, reward = replace(block, data=data), own.reward
        if tree.beliefs:
            if SHOWN in data:
                data[SHOWN] = self._shown(data[SHOWN], own, block.stage)
            if block.stage > 1 and situations.given is None and own.feasible.all():
                reward = self._true_reward(replace(situations, block=block), own.x)
        value, fan = (
            np.where(own.feasible, own.reward + own.ahead, -np.inf),
            np.full(block.size, block.stage < tree.stages, int),
        )
        visit = visit_of(block, np.zeros(block.size, np.int64), own.x, reward, value)
        found = Decisions.of(tree, replace(situations, block=block), visit, "prices", exact=False, fan=fan)
        missed = np.broadcast_to(own.missed, (block.size, len(own.missed)))
        return Priced(**vars(found), gain=value - own.standing, standing=own.standing, missed=missed)

    def _with_root(self, block: Block) -> Block:
        """Stage 1 has its decision, unless something else is fixed there."""
        if (
            block.stage > 1
            or self._root is None
            or not keeps_to_fixed(self.tree, block, np.zeros(1, np.int64), self._root.x[None]).all()
        ):
            return block
        return replace(block, data={**block.data, FIXED: np.append(*self._root)[:, None]})

    @cached_property
    def _written_out(self) -> set[str]:
        """The lets that matter, but that the items know only by their formulas."""
        return kept_slots(self._model.phases)[1].difference(
            *(own.definitions for own in set(self.planner.fleet.split.stages))
        )

    def shortsighted(self) -> PricedPolicy:
        return PricedPolicy(self._model, self.settings(), self.planner.shortsighted(), None)

    @staticmethod
    def unpriced(model: ModelTree, settings: Settings) -> PricedPolicy:
        """The items' best rewards at each stage alone, which takes no solve."""
        return PricedPolicy(model, settings, Planner.unpriced(Fleet(Split(model), Clock()), settings), None)

    def obstacle(self, node: Situations) -> Diagnostic | None:
        if not (found := self.decide(node)).missed.any():
            return None
        rows, shared = self.planner.fleet.split.rows, self.planner.rows
        row = shared.source(int((found.missed[0] / shared.unit).argmax()))
        return Diagnostic(f"`{rows.label(row)}` cannot be met", rows.group(row).span)

    def _after(self, parents: Decisions, ways: Branches) -> Decisions:
        return self._feasible(self.decide(self.children(parents, ways)))

    def _feasible(self, found: Priced) -> Priced:
        if not found.feasible.all():
            first = found.situations[np.flatnonzero(~found.feasible)[:1]]
            raise RowMissed(found.situations.block.stage, self.obstacle(first))
        return found

    def _shown(self, of_worlds: Floats, planned: Planned, stage: int) -> Floats:
        assert self.tree.beliefs is not None
        seen = of_worlds[self.tree.beliefs.views[stage - 1][1]]
        return np.vstack(
            [np.broadcast_to(seen, (len(seen), len(planned.x))), self.planner.posteriors(planned, stage)]
        )

    def _true_reward(self, situations: Situations, x: Floats) -> Floats:
        """As the hidden values turn out on a path."""
        own = self.tree.problems(situations.block)
        earlier = own.r_earlier.values[:, 0] * situations.earlier(own.r_earlier.columns)
        return np.asarray(own.q[:, 0] + (own.r[:, 0] * x).sum(axis=1) + earlier.sum(axis=1))

    def handed_down(self, parents: Decisions, ways: Branches) -> dict[Hashable, NDArray[Any]]:
        held = parents.situations.block.data.items()
        return {key.belief: take_nodes(own, ways.parent) for key, own in held if isinstance(key, _Onward)}

    @cached_property
    def items(self) -> tuple[frozenset[str], ...]:
        found: list[set[str]] = []
        for family in (own.family for own in self.planner.values if any(own.family.entries)):
            labels: list[set[str]] = [set() for _ in family.labels]
            for entries, phase in {
                id(own): (own, phase) for own, phase in zip(family.entries, self.tree.phases, strict=True)
            }.values():
                for name in entries.keys() & phase.definitions.keys():
                    group = phase.definitions[name].index.group(name, self.tree.span)
                    for own, numbers in zip(labels, entries[name].tolist(), strict=True):
                        own.update(map(group.label, numbers))
            found += labels
        return tuple(map(frozenset, found))

    @property
    def resource_prices(self) -> dict[str, list[float | None]]:
        fleet, found = self.planner.fleet, {}
        weight = fleet.weathers.weight[:, :, None]
        means = (self.planner.prices * weight).sum(axis=1) / weight.sum(axis=1).clip(1e-300)
        means[np.abs(means) * self.planner.rows.unit < _NO_PRICE * self.planner.rows.money] = 0.0
        for guard, row in enumerate(self.planner.rows.guarded.tolist(), len(fleet.split.rows)):
            means[1:, row] += means[:-1, guard]  # a unit more of a row loosens the guard before it too
        for row in filter(fleet.split.is_resource, range(len(fleet.split.rows))):
            own = zip(means[:, row].tolist(), fleet.sharers[:, row], strict=True)
            found[fleet.split.rows.label(row)] = [
                float(f"{price:.6g}") if count else None for price, count in own
            ]
        return found

    def graph_along(self, steps: Sequence[Step[Any]]) -> PolicyGraph:
        return replace(super().graph_along(steps), items=self.items)

    def top(self, stages: int, nodes: int) -> PolicyGraph:
        """The root alone: its outcomes are not listed."""
        return graph_of(self.tree, [self.first().visited(self.tree)])

    def records(self) -> tuple[list[Record], int]:
        listing = self.tree.layout(1).listing
        return [{**self._record, "options": listing.places(listing.require_held())[0].tolist()}], VERSION


def _key(family: Family) -> str:
    """Of its kind, since what is fixed at the root may change which items are a family."""
    return " ".join(sorted(family.entries[-1]))


def _record_of(planner: Planner) -> Record:
    grids: dict[str, dict[str, dict[str, Any]]] = {}
    for own in planner.values:
        for lever, ranges in own.process.ranges.items():
            grids.setdefault(_key(own.family), {}).setdefault(lever, {}).update(
                zip(own.family.labels, ranges.tolist(), strict=True)
            )
    return {
        "record": "prices",
        "rows": planner.fleet.split.rows.labels,
        "weathers": list(planner.fleet.weathers.names),
        "prices": planner.prices.tolist(),
        "units": planner.rows.unit[: len(planner.fleet.split.rows)].tolist(),
        "guarded": planner.rows.guarded.tolist(),
        "money": planner.rows.money,
        "caution": planner.caution,
        "is_fine": any(own.process.is_fine for own in planner.values),
        "grids": grids,
    }


def _planner_of(model: ModelTree, settings: Settings, record: Record) -> Planner:
    fleet, values = Fleet(Split(model), Clock(), tuple(record["weathers"])), []
    guarded = np.array(record["guarded"], np.int64)
    if fleet.split.rows.labels != record["rows"]:
        raise ValueError("the rows differ")
    for levels in fleet.graphs:
        ranges, labels = first_ranges(levels), levels[0].family.labels
        saved = record["grids"].get(_key(levels[0].family), {})
        for lever in ranges.keys() & saved.keys():
            ranges[lever] = np.array(
                [saved[lever].get(*own) for own in zip(labels, ranges[lever], strict=True)]
            )
        process = FamilyTables(levels, settings, ranges, bool(record["is_fine"]))
        values.append(ItemValues(process, guarded, fleet.sharers))
    prices = np.array(record["prices"], np.float64).reshape(
        *fleet.weathers.weight.shape, len(record["rows"]) + len(guarded)
    )
    rows = SharedRows(
        np.array(fleet.split.equations, np.bool_),
        np.array(record["units"], np.float64),
        float(record["money"]),
    )
    return Planner(fleet, values, prices, rows.guarding(guarded), float(record["caution"]))
