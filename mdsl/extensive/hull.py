"""The hull formulation of the choices (Balas, 1985).

Each pair has a binary y and its own copy of the variables, and every constant is multiplied by y:

    y * row_lower <= A x + C z <= y * row_upper,   the y of a node add up to the y that leads to it

A node that the policy does not reach has y = 0 and is all zero, so no row needs a big-M. A node with one
pair takes over its parent's y and state. With no choice at all, this is the plain extensive form.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from mdsl.extensive.forest import Forest, ForestStage
from mdsl.extensive.formulation import Formulation, Variables
from mdsl.extensive.naming import Naming
from mdsl.ir.arrays import Bools, Floats, Ints
from mdsl.ir.builder import NO_ROW, ONE, Builder
from mdsl.ir.nodes.tree import Tree, are_integer
from mdsl.ir.risk import LinearForm
from mdsl.kernels.batch import shifted, widened
from mdsl.kernels.big_m_guard import has_big_m
from mdsl.runtime.clock import Clock


def hull(tree: Tree, forest: Forest, clock: Clock, whole: bool = False) -> Formulation:
    """With `whole`, for a reader: every variable has a column at every node, even if it is fixed.

    Constraints across scenarios are left to the caller.
    """
    form = Formulation(forest, Builder(), [], [])
    writer = _HullWriter(form, Naming(tree, forest), whole, _integers(tree, forest), clock)
    for depth, level in enumerate(forest.levels):
        clock.check()
        writer.add(depth, level)
    return form


def _integers(tree: Tree, forest: Forest) -> list[Bools]:
    """Per level [variable]. Copies of an integer state are whole anyway: only a big-M needs that said."""
    own = [level.batch.integer for level in forest.levels]
    if not any(mask.any() for mask in own):
        return own
    both = [np.append(lv.stage.layout.integer, are_integer(tree, lv.stage.state)) for lv in forest.levels]
    for level, mask, wider in zip(forest.levels, own, both, strict=True):
        if has_big_m(replace(level.batch, integer=wider & ~mask)):
            return both
    return own


@dataclass
class _HullWriter:
    form: Formulation
    names: Naming
    whole: bool
    integer: list[Bools]  # per level [variable]
    clock: Clock
    weight: Floats = field(default_factory=lambda: np.ones(0))  # [pair above] path probability times discount
    value_rows: Ints = field(default_factory=lambda: np.zeros(0, np.int64))  # [pair above], under `risk`

    @property
    def builder(self) -> Builder:
        return self.form.builder

    def add(self, depth: int, level: ForestStage) -> None:
        y = self._choices(depth, level)
        variables = self._variables(depth, level, y)
        self.clock.check()
        self.form.rows.append(self._rows(depth, level, y, variables))
        self.clock.check()
        self._rewards(depth, level, y, variables)
        self.form.chosen.append(y)
        self.form.variables.append(variables)

    def _choices(self, depth: int, level: ForestStage) -> Ints:
        builder, names = self.builder, self.names
        arrives = self.form.chosen[-1][level.parent] if depth else np.full(len(level.source), ONE)
        own = builder.columns(
            level.has_choice, lambda pair: names.choice(depth, pair), 0, 1, True, arrives[level.node]
        )
        rows = builder.rows(level.options != 1, lambda node: names.at_node(depth, "choose", node), 0, 0)
        builder.put(rows[level.node], own, 1)
        builder.put(rows, arrives, -1)
        return np.where(level.has_choice, own, arrives[level.node])

    def _variables(self, depth: int, level: ForestStage, y: Ints) -> Variables:
        builder, names, batch, width = self.builder, self.names, level.batch, level.stage.width
        shape, is_state = (len(y), batch.width), np.arange(batch.width) >= width
        # Derived bounds add nothing to the relaxation, except where they were rounded or hold the state to y.
        derived = is_state | (batch.integer & (not self.whole))
        lower = np.broadcast_to(np.where(derived, np.maximum(level.lower, batch.lower), batch.lower), shape)
        upper = np.broadcast_to(np.where(derived, np.minimum(level.upper, batch.upper), batch.upper), shape)
        if (unread := self.form.forest.unread[depth]).any():
            dropped = np.hstack([np.zeros((len(y), width), np.bool_), unread[level.node]])
            lower, upper = np.where(dropped, 0.0, lower), np.where(dropped, 0.0, upper)
        inherited = is_state & ~level.has_choice[:, None]
        fixed = (lower == upper) & ~inherited & (is_state | (not self.whole))
        fresh, scaled = ~fixed & ~inherited, (y != ONE)[:, None]

        def name(pair: int, position: int) -> str:
            return names.at_pair(depth, names.variable(depth, position), pair)

        widest = np.where(scaled, np.minimum(lower, 0), lower), np.where(scaled, np.maximum(upper, 0), upper)
        own = builder.columns(fresh, name, *widest, self.integer[depth], y[:, None])
        columns, scale = np.where(fixed, y[:, None], own), np.where(fixed, lower, 1.0)
        limits = np.where(lower == 0, -np.inf, lower), np.where(upper == 0, np.inf, upper)
        self._scaled(
            y,
            fresh & scaled,
            *limits,
            lambda rows: builder.put(rows, own, 1),
            lambda *at: f"bound.{name(*at)}",
        )
        self.clock.check()
        if len(level.stage.state):
            self._share_state(depth, level, Variables(columns[:, width:], scale[:, width:]))
        if self.whole:
            self._totals(depth, level, own[:, :width])
        return Variables(columns, scale)

    def _share_state(self, depth: int, level: ForestStage, state: Variables) -> None:
        """Split the incoming state among the copies, or hand it to the only pair."""
        builder, names, width = self.builder, self.names, level.stage.width
        if depth:
            above = self.form.variables[-1]
            passed = np.ix_(level.parent, self.form.forest.levels[depth - 1].stage.passed_on)
            columns, scale = above.columns[passed], above.scale[passed]
        else:
            columns, scale = np.full(self.form.forest.lower.shape, ONE), self.form.forest.lower
        rows = builder.rows(
            (level.options > 1)[:, None] & ~self.form.forest.unread[depth],
            lambda node, k: names.at_node(depth, f"split.{names.variable(depth, width + k)}", node),
            0,
            0,
        )
        builder.put(rows[level.node], state.columns, state.scale)
        builder.put(rows, columns, -scale)
        alone = ~level.has_choice
        state.columns[alone], state.scale[alone] = columns[level.node[alone]], scale[level.node[alone]]

    def _totals(self, depth: int, level: ForestStage, copies: Ints) -> None:
        def name(node: int, column: int) -> str:
            return self.names.at_node(depth, self.names.variable(depth, column), node)

        several = np.broadcast_to((level.options > 1)[:, None], (len(level.source), copies.shape[1]))
        rows = self.builder.rows(several, lambda *at: f"total.{name(*at)}", 0, 0)
        self.builder.put(rows, self.builder.columns(several, name), -1)
        self.builder.put(rows[level.node], copies, 1)

    def _rows(self, depth: int, level: ForestStage, y: Ints, variables: Variables) -> Ints:
        batch = level.batch
        columns = variables.columns[:, batch.columns]
        values = variables.scale[:, batch.columns] * batch.values
        known = columns == y[:, None]
        shift = batch.row_sums(values * known)
        values = np.where(known, 0.0, values)
        low, high = widened(batch.row_lower, batch.row_upper, np.abs(shift))
        needed = (batch.row_sums(np.abs(values)) > 0) | (shift < low) | (shift > high)
        return self._scaled(
            y,
            needed,
            shifted(batch.row_lower, shift),
            shifted(batch.row_upper, shift),
            lambda rows: self.builder.put(rows[:, batch.rows], columns, values),
            lambda pair, row: self.names.at_pair(depth, self.names.row(depth, row), pair),
        )

    def _scaled(
        self,
        y: Ints,
        where: Bools,
        lower: Floats,
        upper: Floats,
        fill: Callable[[Ints], None],
        name: Callable[[int, int], str],
    ) -> Ints:
        """Rows [pair, row] between `lower * y` and `upper * y`. `fill` writes their other coefficients."""
        if not where.any():
            return np.full(where.shape, NO_ROW)
        plain, has_lower, has_upper = (y == ONE)[:, None], np.isfinite(lower), np.isfinite(upper)
        two = where & ~plain & has_lower & has_upper & (lower != upper)
        low = np.where(plain | ~has_lower, lower, 0.0)
        high = np.where(plain | ~has_upper, upper, np.where(two, np.inf, 0.0))
        rows = self.builder.rows(where & (has_lower | has_upper), name, low, high)
        fill(rows)
        self.builder.put(rows, y[:, None], np.where(plain, 0.0, -np.where(has_lower, lower, upper)))
        if two.any():
            uppers = self.builder.rows(two, lambda pair, row: f"upper.{name(pair, row)}", upper=0)
            fill(uppers)
            self.builder.put(uppers, y[:, None], -upper)
        return rows

    def _rewards(self, depth: int, level: ForestStage, y: Ints, variables: Variables) -> None:
        constant = level.at_pairs(level.stage.problems.q)
        gains = level.batch.objective * variables.scale
        if self.form.forest.has_risk:
            self.value_rows = self._values(depth, level)[level.node]
            self.builder.put(self.value_rows, y, constant / self.form.forest.money)
            self.builder.put(self.value_rows[:, None], variables.columns, gains / self.form.forest.money)
            return
        self.weight = (
            self.weight[level.parent] * level.probability * level.discount if depth else level.probability
        )[level.node]
        self.builder.gain(y, self.weight * constant)
        self.builder.gain(variables.columns, self.weight[:, None] * gains)

    def _values(self, depth: int, level: ForestStage) -> Ints:
        """Give each node a column for its value, and weigh those in their parents.

        Returns the rows that define them. A measure's linear form is zero where y is.
        """
        builder, names, every = self.builder, self.names, np.ones(len(level.source), np.bool_)
        arrives = self.form.chosen[-1][level.parent] if depth else np.full(len(every), ONE)
        value = builder.columns(every, lambda node: names.at_node(depth, "value.", node), owner=arrives)
        rows = builder.rows(every, lambda node: names.at_node(depth, "value.", node), 0, 0)
        builder.put(rows, value, -1)
        if not depth:
            builder.gain(value, self.form.forest.money)
            return rows
        above, y = self.form.forest.levels[depth - 1], self.form.chosen[-1]
        at_parent, at_child = partial(names.at_pair, depth - 1), partial(names.at_node, depth)
        form = LinearForm(
            builder,
            self.value_rows,
            level.parent,
            value,
            level.probability,
            level.discount,
            lambda where, label: builder.columns(where, partial(at_parent, label), owner=y),
            lambda where, label: builder.columns(where, partial(at_child, label), 0, owner=arrives),
            lambda where, label: builder.rows(where, partial(at_child, label), 0),
        )
        above.risk.write(form)
        return rows
