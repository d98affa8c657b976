"""What the big-M formulation needs to know of each node.

The paper lets rows bind under combinations that are not chosen. Here each node has a witness: a point that it
can fall back on when the policy does not arrive. A row is relaxed by just as much as the witness may
violate it, which in an uncoupled model is only where the node is infeasible. The witnesses also bound an
unchosen future from below.
"""

from __future__ import annotations

from contextlib import closing
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mdsl.errors import ModelError, Span, fault
from mdsl.extensive.bounds import no_bound
from mdsl.extensive.forest import Forest, ForestStage, any_of
from mdsl.ir.arrays import Bools, Floats, Ints, by_segment, rows_of, starts_of
from mdsl.ir.nodes.tree import Tree
from mdsl.kernels.batch import Batch, widened
from mdsl.kernels.node_problems import NodeSolver
from mdsl.kernels.programs import Programs
from mdsl.kernels.propagation import term_ranges
from mdsl.runtime.settings import Settings

_USE_HULL = "the default formulation, `hull`, has no such limit"


@dataclass(frozen=True)
class Nodes:
    """A level as the formulation sees it: one problem per node, whose constants depend on the combination."""

    level: ForestStage
    batch: Batch  # per node: the problem of its first pair
    first: Ints  # [node] that pair
    lower: Floats  # [node, variable] holds under any choices, and at the witness
    upper: Floats
    optional: Bools  # [node] some policy does not arrive
    witness: Floats  # [node, variable]

    @cached_property
    def at_witness(self) -> tuple[Floats, Floats]:
        """The range of the variables at a node that falls back: its own are known, the state is not."""
        own = np.arange(self.batch.width) < self.level.stage.width
        return np.where(own, self.witness, self.lower), np.where(own, self.witness, self.upper)

    @cached_property
    def slack(self) -> tuple[Floats, Floats]:
        """[node, row] how far the witness may fall below and rise above each row."""
        batch, optional = self.batch, self.optional[:, None]
        least, most = self.activity(*self.at_witness)
        low, high = widened(batch.row_lower, batch.row_upper)
        with np.errstate(invalid="ignore"):
            under, over = batch.row_lower - least, most - batch.row_upper
        return np.where(optional & (least < low), under, 0.0), np.where(optional & (most > high), over, 0.0)

    @cached_property
    def is_relaxed(self) -> bool:
        return bool(self.slack[0].any() or self.slack[1].any())

    def activity(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        """[node, row] the range of each row for variables between these bounds."""
        least, most = term_ranges(
            self.batch.values, lower[:, self.batch.columns], upper[:, self.batch.columns]
        )
        return self.batch.row_sums(least), self.batch.row_sums(most)

    def any_pair(self, holds: Bools) -> Bools:
        """From [pair, k] to [node, k]."""
        return any_of(holds, self.level.node, len(self.first))


def nodes_of(tree: Tree, forest: Forest, settings: Settings) -> list[Nodes]:
    found: list[Nodes] = []
    with closing(Programs(settings, 0.0)) as programs:
        node_solver = NodeSolver(programs)
        for level in forest.levels:
            settings.clock.check()
            found.append(_nodes(tree, level, found[-1] if found else None, node_solver))
    return found


def _nodes(tree: Tree, level: ForestStage, above: Nodes | None, node_solver: NodeSolver) -> Nodes:
    first, width, count = starts_of(level.options)[:-1], level.stage.width, len(level.source)
    _require_plain(level, first)
    shape = (len(level.node), level.batch.width)
    low, high = (
        np.broadcast_to(side, shape)
        for side in (np.maximum(level.lower, level.batch.lower), np.minimum(level.upper, level.batch.upper))
    )
    lower = by_segment(np.minimum, low.T, level.node, count).T
    upper = by_segment(np.maximum, high.T, level.node, count).T
    optional, witness = np.zeros(count, np.bool_), np.clip(0.0, low[first], high[first])
    if above is not None:
        passed = np.ix_(above.level.node[level.parent], above.level.stage.passed_on)
        lower[:, width:] = above.lower[passed]
        upper[:, width:] = above.upper[passed]
        witness[:, width:] = above.witness[passed]
        optional = (above.optional[above.level.node] | above.level.has_choice)[level.parent]
    batch, own = level.batch.take(first), np.arange(level.batch.width) < width
    for side, is_upper in ((lower, False), (upper, True)):
        if (missing := np.isinf(side) & optional[:, None] & ~own & batch.reads()).any():
            raise no_bound(
                tree,
                level,
                int(np.nonzero(missing)[1][0]),
                is_upper,
                "is read by a node that a choice leads to",
            )
    if optional.any() and width:
        box = replace(
            batch, lower=np.where(own, low[first], witness), upper=np.where(own, high[first], witness)
        )
        _find_witnesses(box, np.flatnonzero(optional), witness, node_solver)
    return Nodes(level, batch, first, lower, upper, optional, witness)


def _find_witnesses(box: Batch, nodes: Ints, witness: Floats, node_solver: NodeSolver) -> None:
    """The worst feasible point, as in the paper; where there is no worst, any.

    Nodes with none keep theirs.
    """
    for objective in (-box.objective, 0 * box.objective):
        if len(nodes):
            batch = replace(box, objective=objective).take(nodes)
            found = node_solver.solve(batch)
            solved = np.isfinite(found.objective)
            low, high = (rows_of(side, np.flatnonzero(solved)) for side in (batch.lower, batch.upper))
            witness[nodes[solved]] = np.clip(
                np.where(batch.integer, np.round(found.x), found.x)[solved], low, high
            )
            nodes = nodes[found.objective == np.inf]


def _require_plain(level: ForestStage, first: Ints) -> None:
    layout, batch, risk = level.stage.layout, level.batch, level.stage.problems.risk
    if not risk.is_mean:
        raise fault("the big-M formulation has no `risk`", risk.span, _USE_HULL)
    differs = (batch.values != rows_of(batch.values, first[level.node])).any(axis=0)
    if np.any(differs):
        group = layout.rows.group(int(batch.rows[np.argmax(differs)]))
        raise refusal(f"a choice multiplies a variable in `{group.name}`", group.span)
    if (batch.objective != rows_of(batch.objective, first[level.node])).any():
        raise refusal("a choice multiplies a variable in the reward", next(iter(layout.reward_spans), None))


def refusal(cause: str, span: Span | None) -> ModelError:
    return fault(f"the big-M formulation cannot treat this exactly: {cause}", span, _USE_HULL)
