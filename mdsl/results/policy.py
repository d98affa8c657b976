"""The policy as a user holds it."""

from __future__ import annotations

import math
import os
import warnings
from collections.abc import Mapping
from numbers import Integral
from typing import TYPE_CHECKING, cast

import numpy as np

from mdsl.display.bundles_text import bundles_text, size_text
from mdsl.display.notebook import ShownAsText
from mdsl.display.policy_text import SHOWN_NODES, SHOWN_STAGES, policy_text
from mdsl.errors import fault, require_count
from mdsl.files import require_writable
from mdsl.ir.arrays import Floats, Ints
from mdsl.ir.nodes.growth import memory_refused
from mdsl.limits import PATHS_ADVICE, Limits
from mdsl.methods.solve_record import ModelSource
from mdsl.policy.files.file_format import suffix_of
from mdsl.policy.forms.bundled import BundlePolicy
from mdsl.policy.forms.listed import ListedPolicy
from mdsl.policy.protocol import Decides
from mdsl.policy.simulation import DrawnPaths
from mdsl.policy.tables.policy_graph import PolicyGraph
from mdsl.results.bundled_node import BundledNode
from mdsl.results.decided_node import DecidedNode
from mdsl.results.policy_node import Node

if TYPE_CHECKING:
    import pandas as pd
    import polars as pl

    from mdsl.cuts.saved import SavedCuts
    from mdsl.policy.forms.by_cuts import CutPolicy
    from mdsl.results.decision import Decision
    from mdsl.results.rule import Rule


class Policy(ShownAsText):
    """What to do at every node that the policy reaches, from `Solution.policy` or `read_policy`.

    Nodes with equal data and futures are one node. `len` counts the nodes; `print` shows the first stages.
    A policy that is too large to be `listed` is the model with its cuts, and decides each node when asked; or
    else it lists bundles, which are sets of outcomes that share a decision. One for many items is the model
    with its prices.

    >>> len(policy), policy.stages, policy.root.choices  # see help(mdsl)
    (3, 2, {'advertise': 'yes'})
    """

    def __init__(self, form: Decides, source: ModelSource | None = None) -> None:
        self._form, self._source = form, source

    @property
    def listed(self) -> bool:
        """Whether it holds each node that it reaches, with its exact value."""
        return self._form.listed

    @property
    def stages(self) -> float:
        """The last stage that the policy reaches, or `math.inf` if it has no end."""
        return self._form.stages

    @property
    def root(self) -> Node:
        """The `Node` of stage 1, from which `after` leads on."""
        if isinstance(self._form, BundlePolicy):
            return BundledNode(self._form.record, None)
        if self._form.items:
            from mdsl.results.priced_node import PricedNode

            return PricedNode.root(self._form)
        return Node(self._form.graph, 1, 0) if self.listed else DecidedNode.root(self._form)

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
        from mdsl.results.decision import decision

        with memory_refused(self._form.tree):
            return decision(self._form, stage, state, draws)

    def rule(self, *decisions: str) -> Rule:
        """The policy as a `Rule`: short tables from what matters to what to do, with like stages folded.

        decisions: names of choices and variables, such as "order" or "make[gears]". By default they are the
            choices, and the variables that bear on later stages.

        >>> policy.rule("sold").exact
        True
        """
        from mdsl.policy.rule.derive import rule_of
        from mdsl.results.rule import Rule

        return Rule(rule_of(self._form.graph, self._form.tree if self._form.has_model else None, decisions))

    def node(self, id: int) -> Node:
        """The `Node` with the number `id`, as frames and paths give it.

        >>> policy.node(2).data
        {'demand': 30}
        """
        if not 0 <= (id if isinstance(id, Integral) else -1) < len(self):
            raise fault(f"the policy has no node {id!r}: they are numbered from 0 to {len(self) - 1}")
        depth = int(np.searchsorted(self._form.graph.first_ids, id, side="right")) - 1
        return Node(self._form.graph, depth + 1, int(id - self._form.graph.first_ids[depth]))

    def __len__(self) -> int:
        if not self.listed:
            hint = "walk it from `root`, or draw paths with `simulate` and read their table"
            raise fault(
                "this policy is too large to list, so its nodes have no count and no numbers", hint=hint
            )
        return int(self._form.graph.first_ids[-1])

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
        return self._form.table(edges).to_pandas()

    def to_polars(self, *, edges: bool = False) -> pl.DataFrame:
        """As `to_pandas`, with `edges` too. A column that holds any label is text.

        >>> policy.to_polars(edges=True)["probability"].to_list()
        [0.25, 0.75]
        """
        return self._form.table(edges).to_polars()

    def simulate(self, n: int, seed: int = 0, *, stages: int | None = None) -> Paths:
        """Draw `n` `Paths` from the root. A `seed` gives the same paths in every release.

        `stages` ends the paths early. A policy with no end needs it.

        >>> round(policy.simulate(10_000, seed=1).totals.mean())
        40
        """
        require_count(n, "paths", 1)
        if not isinstance(seed, Integral):
            raise fault(f"the seed must be a whole number, not {seed!r}")
        if stages is not None:
            require_count(stages, "stages", 1)
        if (length := min(self.stages, stages or math.inf)) == math.inf:
            raise fault("this policy has no end", hint="say how far to go, as in simulate(1000, stages=52)")
        self._form.limits.require(
            "entries", int(n) * length, "these paths would have {} steps", advice=PATHS_ADVICE
        )
        with memory_refused(self._form.tree if self._form.has_model else None):
            return Paths(DrawnPaths(self._form, int(n), int(seed), int(length)))

    def write(self, path: str | os.PathLike[str], *, cuts: bool = False) -> None:
        """Write the whole policy to a `path` in `.csv`, `.json`, `.parquet` or `.xlsx`, for `read_policy`.

        A listed policy is written as its nodes, unless `cuts`, and one of bundles as those. Any other is the
        model, its data and its cuts or prices.

        >>> policy.write("shop.csv")
        """
        from mdsl.policy.files.write import write_table

        suffix_of(path)
        form = self._form.by_cuts(f"cannot write cuts to {path}") if cuts else self._form
        if table := form.file_table():
            return write_table(*table, path)
        from mdsl.results.model_file import write_with_model

        require_writable(path)
        assert self._source is not None
        return write_with_model(form, self._source, path, None if self.listed else lambda: form.table(False))

    def _as_start(self) -> SavedCuts:
        return cast("CutPolicy", self._form.by_cuts("cannot start from it")).trained.saved()

    def __reduce__(self) -> tuple[type[Policy], tuple[object, ...]]:
        form = self._form.portable()
        return Policy, (form, self._source if form.has_model else None)

    def __repr__(self) -> str:
        how = size_text(self._form.record) if isinstance(self._form, BundlePolicy) else self._form.HOW
        return f"<mdsl.Policy: {self.stages} stage{'s' * (self.stages > 1)}{how and ', '}{how}>"

    def __str__(self) -> str:
        if isinstance(self._form, BundlePolicy):
            return bundles_text(self._form.record)
        return policy_text(self._form.top(SHOWN_STAGES, SHOWN_NODES), self.stages)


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

    def __init__(self, paths: DrawnPaths) -> None:
        self._paths, self.nodes, self.totals = paths, paths.nodes, paths.totals
        if paths.lack_hidden_laws:
            warnings.warn(
                "a policy file has the posteriors of hidden draws but not their laws, so these totals count "
                "each reward at its mean and spread too little; simulate the policy of a `Solution` instead",
                stacklevel=3,
            )

    def to_pandas(self) -> pd.DataFrame:
        """One row per path and stage, with the path's number and the columns of its node.

        >>> policy.simulate(2).to_pandas()["stage"].tolist()
        [1, 2, 1, 2]
        """
        return self._paths.table().to_pandas()

    def to_polars(self) -> pl.DataFrame:
        """As `to_pandas`. A column that holds any label is text.

        >>> policy.simulate(2).to_polars()["path"].to_list()
        [0, 0, 1, 1]
        """
        return self._paths.table().to_polars()

    def __len__(self) -> int:
        return len(self.totals)

    def __repr__(self) -> str:
        return f"<mdsl.Paths: {len(self):,} with the mean total {self.totals.mean():.6g}>"


def read_policy(path: str | os.PathLike[str]) -> Policy:
    """The `Policy` that `Policy.write` put at `path`. It needs no other file. Damage raises `ModelError`.

    >>> policy.write("shop.json")  # see help(mdsl)
    >>> mdsl.read_policy("shop.json").root.variables
    {'order': 30.0}
    """
    from mdsl.policy.files.read import PolicyFile, read_policy_file
    from mdsl.policy.forms.bundle_table import record_of

    if isinstance(content := read_policy_file(path, Limits()), PolicyGraph):
        return Policy(ListedPolicy.stored(content, Limits()))
    if isinstance(content, PolicyFile):
        return Policy(BundlePolicy.stored(record_of(content), Limits()))
    from mdsl.results.model_file import read_with_model

    return Policy(*read_with_model(content, str(path)))
