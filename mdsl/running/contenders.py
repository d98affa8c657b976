"""A policy as it is run: what it fixes itself, and what decides the rest, also where it has no plan."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from mdsl.compiler.plain import PlainModel
from mdsl.errors import Diagnostic, Span, Unforeseen
from mdsl.evaluation.nodes.model_tree import ModelTree
from mdsl.evaluation.path_tree import PathTree
from mdsl.ir.arrays import distinct
from mdsl.ir.nodes.tree import Branches
from mdsl.ir.nodes.views import unviewed
from mdsl.ir.plans.levels import first_across
from mdsl.methods.resolving import ResolvingPolicy
from mdsl.policy.forms.by_prices import PricedPolicy
from mdsl.policy.forms.shortsighted import Shortsighted
from mdsl.policy.protocol import Decides
from mdsl.policy.situations import Decisions, Situations, fixed_in
from mdsl.pricing.reach import fleet_for
from mdsl.running.own_policies import Fixes, Function, leaves_open, of_block, of_function
from mdsl.runtime.settings import Settings
from mdsl.syntax.ast import PolicyBlock

_MOST_SOLVES = 20  # at one stage of drawn paths


@dataclass(frozen=True)
class Contender:
    """One that `replays` takes the decisions that a history has. One that is `recorded` runs on a history."""

    name: str
    policy: Decides
    fixes: Fixes | None = None
    block: PolicyBlock | None = None
    replays: bool = False
    recorded: bool = False

    @staticmethod
    def own(
        name: str,
        rule: PolicyBlock | Function,
        plain: PlainModel,
        tree: ModelTree,
        settings: Settings,
        knows: bool,
    ) -> Contender:
        """It needs no posteriors if it sets all, and a run `knows` the hidden values."""
        block = rule if isinstance(rule, PolicyBlock) else None
        fixes = partial(of_block, rule) if isinstance(rule, PolicyBlock) else partial(of_function, name, rule)
        choices = {own.name for phase in set(tree.phases) for own in phase.choices}
        needs_beliefs = tree.has_hidden and not (
            knows and block and not leaves_open(plain, block, plain.decisions)
        )
        policy: Decides = Shortsighted(
            tree.recast(PathTree) if tree.has_hidden and not needs_beliefs else tree, settings
        )
        may_need_items = needs_beliefs or (leaves_open(plain, block, choices) if block else choices)
        if may_need_items and fleet_for(tree, settings.limits, settings.clock) is not None:
            policy = PricedPolicy.unpriced(tree, settings)
        return Contender(name, policy, fixes, block)

    @cached_property
    def _alone(self) -> Shortsighted:
        return Shortsighted(unviewed(self.policy.tree), self.policy.settings())

    @cached_property
    def _shortsighted(self) -> Decides:
        return self.policy.shortsighted() if isinstance(self.policy, PricedPolicy) else self._alone

    def children(self, parents: Decisions, ways: Branches) -> Situations:
        found = self._alone.children(parents, ways)
        data = {**found.block.data, **self.policy.handed_down(parents, ways)}
        return replace(found, block=replace(found.block, data=data))

    def decide(self, situations: Situations, is_past: bool) -> Decisions:
        """What `is_past` has happened, so there a decision that is feasible at its own stage will do."""
        if self.fixes and not self.replays:
            return self.policy.decide(situations)
        first, twin = distinct(len(situations), [*situations.block.data.values(), situations.history.T])
        situations = situations[first]
        with suppress(*[Unforeseen] * (is_past and self._is_settled(situations))):
            if (found := self._best(situations, is_past)).feasible.all() or not is_past:
                return found.take(twin)
        return self._shortsighted.decide(situations).take(twin)

    def _is_settled(self, situations: Situations) -> bool:
        """Whether what is left open has no bearing on later stages."""
        chosen, x = fixed_in(self.policy.tree.layout(situations.block.stage), situations.block)
        declared = x[: len(self.policy.tree.layout(situations.block.stage).variables)]
        return not np.isnan(chosen).any() and not (self.policy.tree.may_couple and np.isnan(declared).any())

    def _best(self, situations: Situations, is_past: bool) -> Decisions:
        policy, tree, stage = self.policy, self.policy.tree, situations.block.stage
        is_last = stage == tree.stages and tree.cycle is None and first_across(tree) is None
        with suppress(Unforeseen):
            if policy.listed or not policy.exact or stage == 1:  # bundles hold for their own root alone
                return policy.decide(situations)
        if isinstance(policy, PricedPolicy) or (is_past and self._is_settled(situations)):
            raise Unforeseen
        if is_last:
            found = self._alone.decide(situations)
            return replace(found, exact=found.feasible)
        if not self.recorded and len(situations) > _MOST_SOLVES:
            raise Unforeseen
        return ResolvingPolicy(policy).decide(situations)

    def obstacle(self, node: Situations) -> Diagnostic | None:
        is_open = np.isnan(fixed_in(self.policy.tree.layout(node.block.stage), node.block)[0]).any()
        return (self._shortsighted if is_open else self._alone).obstacle(node)

    def span_of(self, label: str) -> Span | None:
        """Of the line of its block that sets a decision."""
        lines = self.block.body if self.block else ()
        return next((own.span for own in lines if own.name == label.partition("[")[0]), None)
