"""A node of a policy by prices. Its outcomes are too many to list, so the user brings the draws."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np

from mdsl.core.expressions import HIDDEN
from mdsl.errors import ModelError, Unforeseen, fault
from mdsl.evaluation.draws.sampling import root_key
from mdsl.evaluation.formulas.store import scattered
from mdsl.evaluation.path_tree import PathTree
from mdsl.policy.given.given_values import Now, given_values, group_of, missing
from mdsl.results.decided_node import DecidedNode
from mdsl.results.policy_node import Node, Outcome


class PricedNode(DecidedNode):
    @cached_property
    def _branches(self) -> None:
        return None

    @property
    def outcomes(self) -> list[Outcome]:
        if self._point.goes_on[0]:
            raise _not_listed()
        return []

    def after(self, outcome: int | str | Mapping[str, object] | None = None, /, **data: object) -> Node:
        tree, point = self._policy.tree, self._point
        assert isinstance(tree, PathTree)
        if not point.goes_on[0]:
            return super().after(outcome, **data)
        if not isinstance(outcome, Mapping | None):
            raise _not_listed()
        now, drawn = Now(tree, self.stage + 1), {}
        given = given_values(now, {}, {**(outcome or {}), **data})
        for draw in (own for own in tree.phases[self.stage].draws if not own.flags & HIDDEN):
            codes = given.pop(slot := (draw.name, now.stage), np.full(len(group := group_of(draw)), np.nan))
            if len(absent := np.flatnonzero(np.isnan(codes))):
                raise missing({}, dict.fromkeys(map(group.label, absent.tolist())), now)
            drawn[slot] = scattered(codes[:, None, None], draw.index.domain)
        for name, _ in given:
            raise fault(f"`{name}` is not a draw that can be seen, and `after` takes only those here")
        ways = tree.path_branches(point.situations.block, point.combination, root_key(0), True, drawn)
        child = self._policy.children(point, replace(ways, children=ways.children.detached()))
        try:
            found = self._policy.decide(replace(child, given=drawn))
        except Unforeseen:
            raise fault(f"by the model, these draws cannot follow at {now}") from None
        if not found.feasible[0]:
            raise fault(f"no decision at {now} is feasible with these draws")
        route = *self._route, hash(b"".join(own.tobytes() for own in drawn.values()))
        return PricedNode(self._policy, found, route, (math.nan, self.discount * float(ways.discount[0])))


def _not_listed() -> ModelError:
    hint = "name the draws, as in after(demand=[3, 0, 5]), or draw paths with `simulate`"
    return fault("the outcomes of so many items are too many to list", hint=hint)
