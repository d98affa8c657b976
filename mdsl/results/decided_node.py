"""A node of a policy that is too large to list. It is decided when the user comes to it."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from mdsl.ir.nodes.tree import Branches
from mdsl.policy.protocol import Decides
from mdsl.policy.situations import Decisions, Situations, visit_of
from mdsl.policy.tables.policy_graph import PolicyGraph, graph_of
from mdsl.results.policy_node import Node, Outcome


class DecidedNode(Node):
    """It is the root of a graph of two levels. The second has the data of its children, undecided."""

    def __init__(
        self, policy: Decides, point: Decisions, route: tuple[int, ...], weights: tuple[float, float]
    ) -> None:
        """`route` has the outcomes that lead here, and `weights` their probability and discount."""
        self._policy, self._point, self._route, self._weights = policy, point, route, weights
        self._stage, self._depth, self._index = 1, 0, 0

    @classmethod
    def root(cls, policy: Decides) -> DecidedNode:
        return cls(policy, policy.decide(Situations.root(policy.tree)), (), (1.0, 1.0))

    @cached_property
    def _branches(self) -> Branches | None:
        return self._policy.every_outcome(self._point) if self._point.goes_on[0] else None

    @cached_property
    def _graph(self) -> PolicyGraph:  # type: ignore[override]
        tree, trace = self._policy.tree, [self._point.visited(self._policy.tree, self._branches)]
        if self._branches is not None:
            block = self._branches.children
            x, none = np.zeros((block.size, len(tree.layout(block.stage).columns))), np.zeros(block.size)
            trace.append(visit_of(block, np.zeros(block.size, np.int64), x, none, none))
        return graph_of(tree, trace)

    @property
    def id(self) -> None:
        return None

    @property
    def stage(self) -> int:
        return len(self._route) + 1

    @property
    def probability(self) -> float:
        return self._weights[0]

    @property
    def discount(self) -> float:
        return self._weights[1]

    @property
    def outcomes(self) -> list[Outcome]:
        return [] if self._branches is None else self._outcomes(self._branches)

    def _child(self, index: int) -> Node:
        assert self._branches is not None
        edges = self._branches.take(np.array([index]))
        return self._outcomes(edges)[0].node

    def _outcomes(self, edges: Branches) -> list[Outcome]:
        points, found = self._policy.decide_after(self._point, edges), []
        steps = zip(edges.outcome.tolist(), edges.probability.tolist(), edges.discount.tolist(), strict=True)
        for place, (outcome, chance, discount) in enumerate(steps):
            weights = self.probability * chance, self.discount * discount
            node = DecidedNode(self._policy, points.take(np.array([place])), (*self._route, outcome), weights)
            found.append(Outcome(chance, discount, node))
        return found

    @property
    def _key(self) -> tuple[int, tuple[int, ...]]:
        return id(self._policy), self._route

    def __reduce__(self) -> tuple[type[DecidedNode], tuple[object, ...]]:
        return type(self), (self._policy, self._point, self._route, self._weights)

    def __repr__(self) -> str:
        return f"<mdsl.Node: stage {self.stage}, value no better than {self.value:.6g}>"
