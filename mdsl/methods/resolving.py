"""A policy that solves the model anew from each node at which another has no decision."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from mdsl.checking.plans import check
from mdsl.errors import Unforeseen, fault
from mdsl.ir.nodes.views import unviewed
from mdsl.ir.plans.levels import first_across
from mdsl.methods.auto import run
from mdsl.methods.rest_of_tree import rest_of
from mdsl.policy.protocol import Decides
from mdsl.policy.situations import Decisions, Situations, visit_of
from mdsl.runtime.clock import Clock


class ResolvingPolicy(Decides):
    """Its value is infinite at a node from which the model is unbounded."""

    def __init__(self, policy: Decides) -> None:
        super().__init__(policy.tree, policy.settings())
        self._policy = policy

    def decide(self, situations: Situations) -> Decisions:
        return Decisions.joined(situations, [self._at(situations[k : k + 1]) for k in range(len(situations))])

    def _at(self, node: Situations) -> Decisions:
        with suppress(Unforeseen):
            if (found := self._policy.decide(node)).feasible[0]:
                return found
        if across := first_across(tree := self.tree):
            name = across.group.name
            message = f"the policy has no such node, and `{name}` binds each node to the other scenarios"
            raise fault(
                message, across.group.span, "give values that the policy reaches, or solve again from there"
            )
        rest = rest_of(unviewed(tree), node.block, np.nan_to_num(node.by_id(tree)[0]))
        claim = run(rest, "auto", replace(self.settings(), workers=None)).claim
        if plan := claim.plan or (claim.estimate.paths if claim.estimate else None):
            visit = check(rest, plan, Clock(), detail=True)[0]
        else:
            x = np.zeros((1, len(tree.layout(node.block.stage).columns)))
            visit = visit_of(node.block, np.zeros(1, np.int64), x, np.zeros(1), np.zeros(1))
        value = np.nan if claim.has_policy and claim.objective == -np.inf else claim.objective
        return Decisions.of(
            tree, node, replace(visit, value=np.array([value])), "solve", claim.plan is not None
        )
