"""The policies of the best few first choices, kept while the rest are solved and dropped."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

from mdsl.checking.plans import check
from mdsl.evaluation.hidden.beliefs import BeliefTree
from mdsl.ir.nodes.tree import Tree
from mdsl.ir.nodes.views import unviewed
from mdsl.methods.protocol import Claim
from mdsl.methods.solve_record import SolveRecord, policy_of
from mdsl.policy.tables.policy_graph import PolicyGraph, rewards_graph
from mdsl.runtime.clock import Clock

_PATHS = 200  # of a policy that is too large to list


@dataclass
class Leaders:
    most: int = 0
    graphs: dict[int, Callable[[], PolicyGraph]] = field(default_factory=dict)  # by combination
    _worth: dict[int, float] = field(default_factory=dict)

    def offer(self, combination: int, worth: float, graph: Callable[[], PolicyGraph]) -> None:
        self.graphs[combination], self._worth[combination] = graph, worth
        if len(self.graphs) > self.most:
            del self.graphs[min(reversed(self.graphs), key=self._worth.__getitem__)]


def graph_under(solution: SolveRecord, tree: Tree, claim: Claim) -> PolicyGraph:
    """Enough for the totals under a claim for `tree`, which is the solution's with another root."""
    if claim.plan is not None and not isinstance(unviewed(own := claim.tree or tree), BeliefTree):
        return rewards_graph(own, check(own, claim.plan, Clock()))
    policy = policy_of(tree, claim, solution._request.settings)
    assert policy is not None
    return policy.graph if policy.listed else policy.drawn_graph(_PATHS)
