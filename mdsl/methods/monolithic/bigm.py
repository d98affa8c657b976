"""The big-M formulation (Pantuso, Appendix B): each node has x, theta and a binary delta per combination.

    theta <= phi[d] + M[d] (1 - delta[d]),   phi[d] the expected value of the children under d

M[d] is the most that another combination's phi can be, less the least that phi[d] must be, so the row
binds only where d is chosen.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from mdsl.extensive.forest import Forest, ForestStage
from mdsl.extensive.formulation import Formulation, Variables
from mdsl.extensive.naming import Naming
from mdsl.ir.arrays import Bools, Floats, Ints, by_segment
from mdsl.ir.builder import NO_ROW, ONE, Builder
from mdsl.ir.nodes.problems import Names
from mdsl.ir.nodes.tree import Tree
from mdsl.kernels.one_program import ProgramSolver
from mdsl.kernels.propagation import term_ranges
from mdsl.methods.monolithic.witnesses import Nodes, nodes_of, refusal
from mdsl.runtime.clock import Clock

_LP_MARGIN = 1e-7  # a solver's optimum is exact only to its tolerances


def big_m_values(high: Floats, low: Floats, node: Ints) -> Floats:
    """Per pair: the most that another pair of its node can be worth, less the least that it can be itself."""
    size = int(node.max(initial=-1)) + 1
    best = by_segment(np.maximum, high, node, size)
    is_best = np.zeros(len(node), np.bool_)
    is_best[np.lexsort((-high, node))[np.flatnonzero(np.diff(node, prepend=-1))]] = True
    second = by_segment(np.maximum, np.where(is_best, -np.inf, high), node, size)
    return np.maximum(np.where(is_best, second[node], best[node]) - low, 0.0)


def big_m(tree: Tree, forest: Forest, solver: ProgramSolver) -> Formulation:
    nodes = nodes_of(tree, forest, solver.settings)
    m = [np.zeros(len(level.node)) for level in forest.levels]
    writer = _BigMWriter(Naming(tree, forest), nodes, m, forest.money, solver.settings.clock)
    writer.find_m(solver)
    builder, _, chosen, columns = writer.build(0, np.arange(len(forest.lower)))
    variables = [
        Variables(own[n.level.node], np.ones((len(n.level.node), own.shape[1])))
        for n, own in zip(nodes, columns, strict=True)
    ]
    return Formulation(forest, builder, chosen, variables)


@dataclass(frozen=True)
class _BigMWriter:
    names: Naming
    nodes: Sequence[Nodes]
    m: list[Floats]  # per level [pair]
    money: float  # the unit of theta and of the value columns
    clock: Clock

    def find_m(self, solver: ProgramSolver) -> None:
        """From the leaves up.

        `high` bounds a node's value where the policy arrives, `low` that of its witnesses.
        """
        high, low = np.zeros(0), np.zeros(0)
        for depth in range(len(self.nodes) - 1, -1, -1):
            nodes = self.nodes[depth]
            level, q = nodes.level, nodes.level.at_pairs(nodes.level.stage.problems.q)
            most, least = np.zeros((2, len(level.node)))
            if depth + 1 < len(self.nodes):
                below = self.nodes[depth + 1].level
                if (
                    solver.settings.big_m == "lp"
                    and (wanted := np.flatnonzero(level.has_choice[below.parent])).size
                ):
                    high[wanted] = self._relaxed_values(depth + 1, wanted, solver)
                most, least = (
                    np.bincount(below.parent, below.probability * below.discount * v, len(q)).astype(
                        np.float64
                    )
                    for v in (high, low)
                )
                most[np.isnan(most)] = -np.inf  # a child that is infeasible outranks one that is unbounded
                with np.errstate(invalid="ignore"):
                    self.m[depth] = np.where(level.has_choice, big_m_values(most, least, level.node), 0.0)
                if not np.isfinite(self.m[depth]).all():
                    spans = [
                        span for n in self.nodes[depth + 1 :] for span in n.level.stage.layout.reward_spans
                    ]
                    how = (
                        "its relaxation"
                        if solver.settings.big_m == "lp"
                        else "the bounds of its variables (try --big-m lp)"
                    )
                    raise refusal(
                        f"no finite M follows from {how}, as this reward has no upper limit there",
                        next(iter(spans), None),
                    )
            box = np.maximum(level.lower, level.batch.lower), np.minimum(level.upper, level.batch.upper)
            with np.errstate(invalid="ignore"):
                best = np.nan_to_num(
                    q + term_ranges(level.batch.objective, *box)[1].sum(axis=1) + most,
                    nan=-np.inf,
                    posinf=np.inf,
                    neginf=-np.inf,
                )
            high = by_segment(np.maximum, best, level.node, len(level.source))
            theta = np.minimum(
                least[nodes.first], by_segment(np.minimum, least + self.m[depth], level.node, len(high))
            )
            low = (
                q[nodes.first] + term_ranges(nodes.batch.objective, *nodes.at_witness)[0].sum(axis=1) + theta
            )

    def _relaxed_values(self, depth: int, roots: Ints, solver: ProgramSolver) -> Floats:
        """Appendix C: the most that these subtrees are worth in the relaxation, under the M already found."""
        builder, value, _, _ = self.build(depth, roots)
        answer = solver.finished(builder.program().relaxed())
        if answer.status == "optimal" and answer.x is not None:
            return self.money * np.asarray(answer.x[value] + _LP_MARGIN * np.abs(answer.x[value]))
        if len(roots) == 1:
            return np.array([answer.objective])
        return np.concatenate(
            [self._relaxed_values(depth, half, solver) for half in np.array_split(roots, 2)]
        )

    def build(self, top: int, roots: Ints) -> tuple[Builder, Ints, list[Ints], list[Ints]]:
        """The trees under `roots`.

        Also their value columns, and per level the binaries [pair] and x [node, variable].
        """
        builder = Builder()
        chosen: list[Ints] = []
        columns: list[Ints] = []
        inside = np.isin(np.arange(len(self.nodes[top].first)), roots)
        value = builder.columns(inside, lambda node: self.names.at_node(top, "value.", node))
        builder.gain(value[roots], self.money)
        target = builder.rows(inside, lambda node: self.names.at_node(top, "value.", node), 0, 0)
        share = np.ones(len(inside))
        reach = np.full(len(inside), ONE)
        builder.put(target, value, -1)
        for depth in range(top, len(self.nodes)):
            nodes, state = self.nodes[depth], None
            level = nodes.level
            if depth > top:
                above = self.nodes[depth - 1].level
                inside = inside[above.node[level.parent]]
                state = columns[-1][np.ix_(above.node[level.parent], above.stage.passed_on)]
                reach = self._reach(builder, depth, inside, reach, chosen[-1])
                target, share = target[level.parent], level.probability * level.discount
            self.clock.check()
            delta = self._binaries(builder, depth, inside)
            x = self._variables(builder, depth, inside, state, delta)
            self.clock.check()
            self._rows(builder, depth, inside, x, delta, reach)
            self.clock.check()
            constant = level.at_pairs(level.stage.problems.q)
            builder.put(target[level.node], delta, share[level.node] * constant / self.money)
            builder.put(target[:, None], x, share[:, None] * nodes.batch.objective / self.money)
            if depth + 1 < len(self.nodes):
                target = self._theta(builder, depth, inside, delta, target, share)
            chosen.append(delta)
            columns.append(x)
        return builder, value[roots], chosen, columns

    def _theta(
        self, builder: Builder, depth: int, inside: Bools, delta: Ints, target: Ints, share: Floats
    ) -> Ints:
        """theta <= the expectation under a combination + M (1 - delta). Returns those rows [pair]."""
        level, names = self.nodes[depth].level, self.names
        theta = builder.columns(inside, lambda node: names.at_node(depth, "theta.", node))
        builder.put(target, theta, share)
        m = self.m[depth] / self.money
        rows = builder.rows(inside[level.node], lambda pair: names.at_pair(depth, "theta.", pair), -m)
        builder.put(rows, theta[level.node], -1)
        builder.put(rows, delta, -m)
        return rows

    def _reach(self, builder: Builder, depth: int, inside: Bools, reach: Ints, delta: Ints) -> Ints:
        """[node] a column that must be 1 where the policy arrives."""
        above, level = self.nodes[depth - 1].level, self.nodes[depth].level
        before = reach[above.node]
        if not any(nodes.is_relaxed for nodes in self.nodes[depth:]):
            return np.full(len(inside), ONE)
        both = (
            (before != ONE) & (delta != ONE) & (np.bincount(level.parent[inside], minlength=len(delta)) > 0)
        )
        own = builder.columns(both, lambda pair: self.names.at_pair(depth - 1, "reach.", pair), 0, 1)
        rows = builder.rows(both, lambda pair: self.names.at_pair(depth - 1, "reach.", pair), -1)
        for columns, sign in ((own, 1), (before, -1), (delta, -1)):
            builder.put(rows, columns, sign)
        return np.where(both, own, np.maximum(before, delta))[level.parent]

    def _binaries(self, builder: Builder, depth: int, inside: Bools) -> Ints:
        level, names = self.nodes[depth].level, self.names
        delta = builder.columns(
            level.has_choice & inside[level.node], lambda pair: names.choice(depth, pair), 0, 1, True
        )
        one = builder.rows(
            inside & (level.options > 1), lambda node: names.at_node(depth, "choose", node), 1, 1
        )
        builder.put(one[level.node], delta, 1)
        return delta

    def _variables(
        self, builder: Builder, depth: int, inside: Bools, state: Ints | None, delta: Ints
    ) -> Ints:
        """[node, variable] the columns. With no `state`, that is free within its bounds."""
        nodes, names = self.nodes[depth], self.names
        level, own = nodes.level, np.arange(nodes.batch.width) < nodes.level.stage.width

        def name(node: int, position: int, prefix: str = "") -> str:
            return names.at_node(depth, prefix + names.variable(depth, position), node)

        low, high = (
            np.broadcast_to(side, (len(delta), len(own))) for side in (level.batch.lower, level.batch.upper)
        )
        lowest = by_segment(np.minimum, low.T, level.node, len(inside)).T
        highest = by_segment(np.maximum, high.T, level.node, len(inside)).T
        fresh = inside[:, None] & (own | (state is None))
        box = np.where(own, lowest, nodes.lower), np.where(own, highest, nodes.upper)
        x = builder.columns(fresh, name, *box, nodes.batch.integer)
        if state is not None:
            x[:, ~own] = state
        for sign, prefix, side, widest, known in (
            (1, "lower.", low, lowest, nodes.lower),
            (-1, "upper.", high, highest, nodes.upper),
        ):
            rows = builder.rows(
                nodes.any_pair(side != widest[level.node]) & inside[:, None], partial(name, prefix=prefix), 0
            )
            builder.put(rows, x, sign)
            self._constants(
                builder, level, rows, delta, -sign * side, -sign * known, level.stage.layout.columns
            )
        return x

    def _rows(self, builder: Builder, depth: int, inside: Bools, x: Ints, delta: Ints, reach: Ints) -> None:
        nodes = self.nodes[depth]
        level, batch, (under, over) = nodes.level, nodes.batch, nodes.slack
        low, high = (
            np.broadcast_to(side, (len(delta), batch.height))
            for side in (level.batch.row_lower, level.batch.row_upper)
        )
        least, most = nodes.activity(nodes.lower, nodes.upper)
        equal = ~nodes.any_pair(low != high) & (under + over == 0)
        has_lower = nodes.any_pair(np.isfinite(low))

        def name(node: int, row: int, upper: bool) -> str:
            return self.names.at_node(
                depth, "upper." * bool(upper and has_lower[node, row]) + self.names.row(depth, row), node
            )

        for sign, binds, side, slack, known in (
            (1, has_lower, low, under, least),
            (-1, nodes.any_pair(np.isfinite(high)) & ~equal, high, over, most),
        ):
            rows = builder.rows(
                binds & inside[:, None], partial(name, upper=sign < 0), -slack, np.where(equal, 0.0, np.inf)
            )
            builder.put(rows[:, batch.rows], x[:, batch.columns], sign * batch.values)
            builder.put(rows, reach[:, None], -slack)
            self._constants(builder, level, rows, delta, -sign * side, -sign * known, level.stage.layout.rows)

    def _constants(
        self,
        builder: Builder,
        level: ForestStage,
        rows: Ints,
        delta: Ints,
        values: Floats,
        known: Floats,
        names: Names,
    ) -> None:
        """Add each pair's constant times its binary.

        Where a pair has no limit, one that always holds stands in.
        """
        values = np.where(np.isinf(values), np.broadcast_to(known, rows.shape)[level.node], values)
        if (missing := np.isinf(values) & (rows[level.node] != NO_ROW)).any():
            group = names.group(int(np.nonzero(missing)[1][0]))
            raise refusal(
                f"`{group.name}` has a limit under some choices, and none follows under the others",
                group.span,
            )
        builder.put(rows[level.node], delta[:, None], values)
