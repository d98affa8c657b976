"""The policy that takes the best reward of each stage alone, around what a block of nodes has as `FIXED`.

It completes a policy of one's own, and tests it. At a leaf it is the best policy.
"""

from __future__ import annotations

from contextlib import closing
from dataclasses import dataclass, replace

import numpy as np

from mdsl.errors import Diagnostic, fault
from mdsl.evaluation.nodes.model_tree import KEY
from mdsl.ir.arrays import Bools, Floats, Ints, by_segment, pick
from mdsl.ir.members import show
from mdsl.ir.nodes.problems import Entries, Layout, Names, Problems
from mdsl.ir.nodes.tree import CHOSEN, FIXED, Block
from mdsl.kernels.apart import solve_apart
from mdsl.kernels.batch import Batch, beside
from mdsl.kernels.node_problems import NodeSolver
from mdsl.kernels.programs import Programs
from mdsl.policy.protocol import Decides
from mdsl.policy.situations import Decisions, Situations, fixed_in, visit_of, without

# What is fixed may miss a row by these shares of the row's own terms, and of the largest value of its node.
_OF_TERMS, _OF_NODE = 1e-6, 1e-8


@dataclass(frozen=True)
class _Pairs:
    """Those that are allowed. `rest` has their programs on the columns and rows that are left open."""

    node: Ints
    combination: Ints
    x: Floats  # [pair, column] 0 where it is open
    reward: Floats  # of what is fixed
    fits: Bools  # [pair, column then row] as far as what is fixed tells
    columns: Ints
    rows: Ints
    rest: Batch


class Shortsighted(Decides):
    HOW = "the best reward of each stage"

    def decide(self, situations: Situations) -> Decisions:
        block, size = self._with_choices(situations.block), len(situations)
        situations, problems = replace(situations, block=block), self.tree.problems(block)
        own = self._pairs(situations, problems)
        x, reward = own.x, np.where(own.fits.all(axis=1), own.reward, -np.inf)
        if len(own.columns) and len(alive := np.flatnonzero(reward > -np.inf)):
            optimum, x[alive[:, None], own.columns] = self._solved(own.rest.take(alive))
            if (optimum == np.inf).any():
                raise fault(
                    f"at {self.tree.calendar.told(block.stage)}, what is left open can gain without end",
                    self.tree.span,
                    "it is decided for that stage alone, so set it or give it a bound",
                )
            reward[alive] += optimum
        order = np.lexsort((-reward, own.node))
        best = order[np.diff(own.node[order], prepend=-1) > 0]
        found = visit_of(block, np.zeros(size, np.int64), np.zeros((size, x.shape[1])), *np.zeros((2, size)))
        node = own.node[best]
        found.combination[node], found.x[node], found.reward[node] = (
            own.combination[best],
            x[best],
            reward[best],
        )
        value, leaf = np.full(size, -np.inf), np.broadcast_to(problems.leaf, size)
        value[node] = np.where(leaf[node] | (reward[best] == -np.inf), reward[best], np.nan)
        return Decisions.of(self.tree, situations, replace(found, value=value), "solve", False, 1 - leaf)

    def _with_choices(self, block: Block) -> Block:
        """Choices that are all fixed need no table, unless the nodes that follow go by its numbers."""
        layout = self.tree.layout(block.stage)
        chosen, has_table = fixed_in(layout, block)[0], self.tree.node_label(block, 0) is not None
        if has_table or KEY in block.data or np.isnan(chosen).any() or not len(chosen):
            return block
        first = np.array([codes[:1] for codes in layout.listing.options])
        return replace(
            block, data={**block.data, CHOSEN: np.where(layout.listing.offers(chosen), chosen, first)}
        )

    def _pairs(self, situations: Situations, problems: Problems) -> _Pairs:
        layout = self.tree.layout(situations.block.stage)
        chosen, given = fixed_in(layout, situations.block)
        is_offered = np.asarray((np.isnan(chosen) | layout.listing.offers(chosen)).all(axis=0))
        node, combination = np.nonzero(problems.allowed & is_offered[:, None])
        whole = Batch.of(layout, problems, node, combination)
        is_open = np.asarray(np.isnan(given).any(axis=1))
        x = np.where(is_open, 0.0, given.T[node])

        def earlier_terms(matrix: Entries) -> tuple[Ints, Floats]:
            read = matrix.read(problems.allowed)
            values = situations.earlier(matrix.columns[read])[node]
            return matrix.rows[read], pick(matrix.values, node, combination)[:, read] * values

        (rows, past), terms = earlier_terms(problems.C), whole.values * x[:, whole.columns]
        used, size = (
            whole.row_sums(change(terms)) + by_segment(np.add, change(past), rows, whole.height)
            for change in (np.asarray, np.abs)
        )
        noise = _OF_NODE * np.abs(np.hstack([x, situations.history[node]])).max(axis=1, initial=1e-4)[:, None]
        is_left = np.bincount(whole.rows, is_open[whole.columns], whole.height) > 0
        missed = np.maximum(whole.row_lower - used, used - whole.row_upper)
        lower, upper = (pick(side, node, combination) for side in (problems.lower, problems.upper))
        is_whole = ~layout.integer | (np.abs(x - x.round()) <= _OF_TERMS)
        inside = (lower - upper <= _OF_TERMS * np.abs(x) + noise) & is_whole
        fits = np.hstack([inside, is_left | (missed <= _OF_TERMS * size + noise)])
        reward = pick(problems.q, node, combination) + (whole.objective * x).sum(axis=1)
        rest, left = whole.on_columns(np.flatnonzero(is_open), used), np.flatnonzero(is_left)
        low, high = rest.row_lower[:, left], rest.row_upper[:, left]
        rest = replace(rest, rows=np.searchsorted(left, rest.rows), row_lower=low, row_upper=high)
        reward = reward + earlier_terms(problems.r_earlier)[1].sum(axis=1)
        return _Pairs(node, combination, x, reward, fits, np.flatnonzero(is_open), left, rest)

    def _solved(self, batch: Batch) -> tuple[Floats, Floats]:
        with closing(Programs(self.settings(), self._gap)) as programs:
            optimum, x = solve_apart(batch, NodeSolver(programs).solve)
        return optimum, np.where(batch.integer, x.round(), x) + 0.0

    def obstacle(self, node: Situations) -> Diagnostic | None:
        """The statement that no decision at one node can meet, if there is one."""
        block = self._with_choices(node.block)
        layout, problems = self.tree.layout(block.stage), self.tree.problems(block)
        chosen, given = (own[:, 0] for own in fixed_in(layout, block))
        for entry in np.flatnonzero(
            ~np.isnan(chosen) & ~layout.listing.offers(chosen[:, None])[:, 0]
        ).tolist():
            return _named(layout.choices, entry, f"cannot be {show(self.tree.symbols.decode(chosen[entry]))}")
        if not problems.allowed.any():
            return _ruled_out(layout, problems, block)
        own = self._pairs(replace(node, block=block), problems)
        best = int(own.fits.sum(axis=1).argmax())
        for place in np.flatnonzero(~own.fits[best]).tolist():
            if place >= len(given):
                return _named(layout.rows, place - len(given), "is broken")
            free = self.tree.problems(without(block, FIXED))
            low, high = (
                side[0, own.combination[best] % len(side[0]), place] for side in (free.lower, free.upper)
            )
            return _named(layout.columns, place, _out_of_bounds(given[place], low, high))
        missed = (
            self._solved(_elastic(own.rest.take(np.array([best]))))[1][0, own.rest.width :]
            if len(own.rows)
            else np.zeros(1)
        )
        if missed.max() <= 0:
            return None
        return _named(layout.rows, int(own.rows[missed.argmax() // 2]), "cannot be met")


def _named(names: Names, entry: int, what: str) -> Diagnostic:
    return Diagnostic(f"`{names.label(entry)}` {what}", names.group(entry).span)


def _out_of_bounds(value: float, low: float, high: float) -> str:
    if low > high:
        return f"must be at least {low:.6g} and at most {high:.6g}"
    needed = (
        f"at least {low:.6g}" if value < low else f"at most {high:.6g}" if value > high else "a whole number"
    )
    return f"is {value:.6g}, but must be {needed}"


def _ruled_out(layout: Layout, problems: Problems, block: Block) -> Diagnostic:
    """A condition that fails under the combination, among those with the fixed choices, that meets most."""
    holds, chosen = problems.holds[0], fixed_in(layout, block)[0].T
    if len(holds) > 1 and CHOSEN not in block.data:
        holds = holds[(np.isnan(chosen) | (chosen == layout.combinations)).all(axis=1)]
    if not holds.size or (own := holds[holds.sum(axis=1).argmax()]).all():
        return Diagnostic(
            "these choices are ruled out", next((own.span for own in layout.choices.groups), None)
        )
    return _named(layout.conditions, int(own.argmin()), "is broken")


def _elastic(batch: Batch) -> Batch:
    """With two more columns for each row, by which it may be missed. Their sum is to be least."""
    count, new = 2 * batch.height, np.arange(2 * batch.height)
    rows, zeros = np.append(batch.rows, new // 2), np.zeros((1, count))
    order = np.argsort(rows, kind="stable")
    return replace(
        batch,
        integer=np.append(batch.integer, np.zeros(count, np.bool_)),
        rows=rows[order],
        columns=np.append(batch.columns, batch.width + new)[order],
        objective=beside(0 * batch.objective, zeros - 1),
        lower=beside(batch.lower, zeros),
        upper=beside(batch.upper, zeros + np.inf),
        values=beside(batch.values, zeros + 1 - 2 * (new % 2))[:, order],
    )
