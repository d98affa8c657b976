"""The policy as a user holds it."""

from __future__ import annotations

import math
import os
import warnings
from collections.abc import Mapping
from functools import cached_property
from numbers import Integral
from typing import TYPE_CHECKING

import numpy as np

from mdsl.display.notebook import ShownAsText
from mdsl.display.policy_text import SHOWN_NODES, SHOWN_STAGES, policy_text
from mdsl.errors import fault
from mdsl.ir.arrays import Floats, Ints
from mdsl.ir.nodes.growth import memory_refused
from mdsl.limits import PATHS_ADVICE, Limits
from mdsl.policy.decider import Decider
from mdsl.policy.simulation import Steps, simulated_steps
from mdsl.policy.tables.hidden_paths import HiddenPaths
from mdsl.policy.tables.policy_graph import PolicyGraph, first_levels, whole_graph
from mdsl.results.policy_node import Node

if TYPE_CHECKING:
    import pandas as pd
    import polars as pl

    from mdsl.cuts.saved import SavedCuts
    from mdsl.policy.decision import Decision
    from mdsl.policy.tables.policy_table import PolicyTable
    from mdsl.results.rule import Rule


class Policy(ShownAsText):
    """What to do at every node that the policy reaches, from `Solution.policy` or `read_policy`.

    Nodes with equal data and futures are one node. `len` counts the nodes; `print` shows the first stages.
    A policy that is too large to be `listed` is the model with its cuts, and decides each node when asked; or
    else it lists bundles, which are sets of outcomes that share a decision.

    >>> len(policy), policy.stages, policy.root.choices  # see help(mdsl)
    (3, 2, {'advertise': 'yes'})
    """

    def __init__(self, nodes: PolicyGraph | None, limits: Limits, decider: Decider | None = None) -> None:
        self._nodes, self._limits, self._decider = nodes, limits, decider

    @cached_property
    def _graph(self) -> PolicyGraph:
        """Made on first use: showing the top of a large policy must not pay for all of it."""
        if self._nodes is not None:
            return self._nodes
        assert self._decider is not None
        if self._decider.plan is not None:
            return whole_graph(self._decider.tree, self._decider.plan)
        from mdsl.policy.cut_walk import typical_paths

        return typical_paths(self._decider)

    @property
    def _unlisted(self) -> Decider | None:
        return self._decider if self._decider and self._decider.plan is None else None

    @property
    def listed(self) -> bool:
        """Whether it holds each node that it reaches, with its exact value."""
        return self._unlisted is None

    @property
    def stages(self) -> float:
        """The last stage that the policy reaches, or `math.inf` if it has no end."""
        if self._decider is None:
            return math.inf if self._graph.endless else len(self._graph.levels)
        if self._decider.tree.cycle is not None:
            return math.inf
        return len(self._decider.plan or self._decider.trained.stages)

    @property
    def root(self) -> Node:
        """The `Node` of stage 1, from which `after` leads on."""
        if self._unlisted is None:
            return Node(self._graph, 1, 0)
        from mdsl.results.decided_node import DecidedNode

        return DecidedNode.root(self._unlisted)

    def decide(
        self,
        stage: int,
        state: Mapping[str, object] | None = None,
        draws: Mapping[str, object] | str | None = None,
    ) -> Decision:
        """The `Decision` at a `stage`, for a state and draws that need not be in the tree.

        state: the earlier values that this stage or a later one reads, by name. A name stands for its latest
            value, and "order@3" for that of stage 3. An indexed name takes a dict or a list.
        draws: this stage's random values, likewise; in an explicit tree, the name of the node.

        >>> policy.decide(2, state={"order": 25}, draws={"demand": 27.5}).variables
        {'sold': 25.0}
        """
        from mdsl.policy.decision import decision

        if self._decider is None:
            hint = "walk it from `root`; or write it with `cuts=True` or --cuts, which saves the model too"
            raise fault("this copy of a policy has only its nodes, and no model to decide by", hint=hint)
        with memory_refused(self._decider.tree):
            return decision(self._decider, stage, state, draws)

    def rule(self, *decisions: str) -> Rule:
        """The policy as a `Rule`: short tables from what matters to what to do, with like stages folded.

        decisions: names of choices and variables, such as "order" or "make[gears]". By default they are the
            choices, and the variables that bear on later stages.

        >>> policy.rule("sold").exact
        True
        """
        from mdsl.policy.rule.derive import rule_of
        from mdsl.results.rule import Rule

        return Rule(rule_of(self._graph, self._decider.tree if self._decider else None, decisions))

    def node(self, id: int) -> Node:
        """The `Node` with the number `id`, as frames and paths give it.

        >>> policy.node(2).data
        {'demand': 30}
        """
        if not 0 <= (id if isinstance(id, Integral) else -1) < len(self):
            raise fault(f"the policy has no node {id!r}: they are numbered from 0 to {len(self) - 1}")
        depth = int(np.searchsorted(self._graph.first_ids, id, side="right")) - 1
        return Node(self._graph, depth + 1, int(id - self._graph.first_ids[depth]))

    def __len__(self) -> int:
        if not self.listed:
            hint = "walk it from `root`, or draw paths with `simulate` and read their table"
            raise fault(
                "this policy is too large to list, so its nodes have no count and no numbers", hint=hint
            )
        return int(self._graph.first_ids[-1])

    def __bool__(self) -> bool:
        return True

    def to_pandas(self, *, edges: bool = False) -> pd.DataFrame:
        """One row per node, with a column for each figure of a `Node` and each name of the model.

        With `edges`, one row per outcome: its parent, position, node, probability and discount.
        Unless the policy is `listed`, the rows are the nodes on up to 1,000 simulated paths. They have a
        `share_of_paths` in place of a probability, and a `value_bound` in place of a value.
        A policy of bundles has a row for the root and one for each bundle.

        >>> policy.to_pandas()["reward"].tolist()
        [-35.0, 30.0, 90.0]
        """
        return self._table(edges).to_pandas()

    def to_polars(self, *, edges: bool = False) -> pl.DataFrame:
        """As `to_pandas`, with `edges` too. A column that holds any label is text.

        >>> policy.to_polars(edges=True)["probability"].to_list()
        [0.25, 0.75]
        """
        return self._table(edges).to_polars()

    def _table(self, edges: bool) -> PolicyTable:
        from mdsl.policy.tables.policy_table import edge_table, node_table

        return edge_table(self._graph) if edges else node_table(self._graph, self._limits)

    def simulate(self, n: int, seed: int = 0, *, stages: int | None = None) -> Paths:
        """Draw `n` `Paths` from the root. A `seed` gives the same paths in every release.

        `stages` ends the paths early. A policy with no end needs it.

        >>> round(policy.simulate(10_000, seed=1).totals.mean())
        40
        """
        if not isinstance(n, Integral) or n < 1:
            raise fault(f"the number of paths must be a whole number of at least 1, not {n!r}")
        if not isinstance(seed, Integral):
            raise fault(f"the seed must be a whole number, not {seed!r}")
        if stages is not None and (not isinstance(stages, Integral) or stages < 1):
            raise fault(f"the number of stages must be a whole number of at least 1, not {stages!r}")
        if (length := min(self.stages, stages or math.inf)) == math.inf:
            raise fault("this policy has no end", hint="say how far to go, as in simulate(1000, stages=52)")
        self._limits.require(
            "entries", int(n) * length, "these paths would have {} steps", advice=PATHS_ADVICE
        )
        return self._simulated(int(n), int(seed), int(length))

    def _simulated(self, count: int, seed: int, stages: int) -> Paths:
        if self._unlisted is None:
            steps = simulated_steps(self._graph, count, seed, stages)
            return Paths(self._graph, count, seed, stages, steps, self._limits)
        from mdsl.policy.cut_walk import simulated

        with memory_refused(self._unlisted.tree):
            graph, steps = simulated(self._unlisted, count, seed, stages)
        return Paths(graph, count, seed, stages, steps, self._limits)

    def write(self, path: str | os.PathLike[str], *, cuts: bool = False) -> None:
        """Write the whole policy to a `path` in `.csv`, `.json`, `.parquet` or `.xlsx`, for `read_policy`.

        A listed policy is written as its nodes, unless `cuts`, and one of bundles as those. Any other is the
        model, its data and its cuts.

        >>> policy.write("shop.csv")
        """
        if self.listed and not cuts:
            from mdsl.policy.files.write import write_graph

            write_graph(self._graph, path, self._limits)
        else:
            from mdsl.results.cut_file import write_cuts

            sample = None if self.listed else lambda: self._table(edges=False)
            write_cuts(self._with_cuts(f"cannot write cuts to {path}"), path, sample)

    def _with_cuts(self, purpose: str) -> Decider:
        if self._decider is None:
            hint = "write it with `cuts=True` or --cuts"
            raise fault(f"{purpose}: this copy of a policy has only its nodes, and so has no cuts", hint=hint)
        if self._decider.cuts is None:
            raise fault(
                f"{purpose}: this policy was not found by cuts", hint="solve with the method `benders`"
            )
        return self._decider

    def _as_start(self) -> SavedCuts:
        return self._with_cuts("cannot start from it").trained.saved()

    def __reduce__(self) -> tuple[type[Policy], tuple[object, ...]]:
        """A listed policy leaves its model behind."""
        return Policy, (self._graph if self.listed else None, self._limits, self._unlisted)

    def __repr__(self) -> str:
        how = "" if self.listed else ", decided by cuts"
        return f"<mdsl.Policy: {self.stages} stage{'s' * (self.stages > 1)}{how}>"

    def __str__(self) -> str:
        if (decider := self._decider) is None:
            graph = self._graph
            return policy_text(graph.unrolled(SHOWN_STAGES) if graph.endless else graph, self.stages)
        if decider.plan is not None:
            return policy_text(
                first_levels(decider.tree, decider.plan, SHOWN_STAGES, SHOWN_NODES), self.stages
            )
        from mdsl.policy import cut_walk

        return policy_text(cut_walk.first_levels(decider, SHOWN_STAGES, SHOWN_NODES), self.stages)


class Paths:
    """Paths drawn by `Policy.simulate`. `len` counts them.

    nodes: an array [path, stage - 1] of node ids, with -1 once a path has ended. Unless the policy is
        listed, they are those of the table of these paths alone.
    totals: an array [path] of the sums of discounted rewards.

    >>> paths = policy.simulate(2)  # see help(mdsl)
    >>> paths.nodes.tolist(), paths.totals.tolist()
    ([[0, 1], [0, 1]], [-5.0, -5.0])
    """

    nodes: Ints
    totals: Floats

    def __init__(
        self, graph: PolicyGraph, count: int, seed: int, stages: int, steps: Steps, limits: Limits
    ) -> None:
        self._graph, self._limits = graph, limits
        self.nodes, self.totals = np.full((count, stages), -1, order="F"), np.zeros(count)
        self._discounts = np.zeros_like(self.nodes, np.float64)
        for step, (path, node, discount) in enumerate(steps):
            depth = graph.depth_of(step + 1)
            self.nodes[path, step], self._discounts[path, step] = graph.first_ids[depth] + node, discount
            self.totals[path] += discount * graph.levels[depth].reward[node]
        self._hidden = _hidden_along(graph, self.nodes, seed)
        if self._hidden is not None:
            self.totals += (self._discounts * self._hidden.surprise).sum(axis=1)

    def to_pandas(self) -> pd.DataFrame:
        """One row per path and stage, with the path's number and the columns of its node.

        >>> policy.simulate(2).to_pandas()["stage"].tolist()
        [1, 2, 1, 2]
        """
        return self._table().to_pandas()

    def to_polars(self) -> pl.DataFrame:
        """As `to_pandas`. A column that holds any label is text.

        >>> policy.simulate(2).to_polars()["path"].to_list()
        [0, 0, 1, 1]
        """
        return self._table().to_polars()

    def _table(self) -> PolicyTable:
        from mdsl.policy.tables.policy_table import path_table

        return path_table(self._graph, self.nodes, self._discounts, self._hidden, self._limits)

    def __len__(self) -> int:
        return len(self.totals)

    def __repr__(self) -> str:
        return f"<mdsl.Paths: {len(self):,} with the mean total {self.totals.mean():.6g}>"


def _hidden_along(graph: PolicyGraph, ids: Ints, seed: int) -> HiddenPaths | None:
    if graph.hidden is not None:
        depths = np.minimum(np.arange(ids.shape[1]), len(graph.levels) - 1)
        return graph.hidden.drawn(ids - graph.first_ids[depths], seed)
    if any(name.is_posterior for level in graph.levels for name in level.names):
        warnings.warn(
            "a policy file has the posteriors of hidden draws but not their laws, so these totals count each "
            "reward at its mean and spread too little; simulate the policy of a `Solution` instead",
            stacklevel=4,
        )
    return None
