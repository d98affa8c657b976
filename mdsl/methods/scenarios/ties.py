"""The rows that keep a scenario's decisions from looking ahead (Goel and Grossmann, 2006).

Nodes of one stage are *alike* if their paths have the same choices and the same draws that are seen. For two
such nodes f and g, let K add up, over the entries in which they differ, the tests on the path of f. Then

    x[f] - x[g] <= M * K,   with M the upper bound of x[f] less the lower bound of x[g]

and the same the other way round, and for the choices.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from mdsl.errors import Refused
from mdsl.evaluation.hidden.revealing import Places
from mdsl.evaluation.hidden.worlds import SEEN
from mdsl.extensive.forest import ForestStage
from mdsl.extensive.formulation import Formulation
from mdsl.extensive.naming import Naming
from mdsl.ir.arrays import Bools, Floats, Ints, by_segment, distinct, grouped, matches, spans
from mdsl.ir.builder import NO_ROW, ONE
from mdsl.ir.linear import LinearProgram
from mdsl.ir.nodes.tree import take_nodes
from mdsl.ir.nodes.units import Units
from mdsl.methods.scenarios.pairs import fewest_pairs
from mdsl.runtime.clock import Clock


@dataclass(frozen=True)
class _Known:
    """[node, entry] whether an ancestor has revealed it."""

    column: Ints  # is 0 if not; `ONE` where no decision matters
    may: Bools
    must: Bools


@dataclass
class Ties:
    form: Formulation
    names: Naming
    places: list[Places]  # per level
    units: Units
    clock: Clock

    rows: list[Ints] = field(default_factory=list)
    lifting: list[Ints] = field(default_factory=list)  # the columns that make up K

    def blind(self) -> LinearProgram:
        """The program in which no decision lifts a tie. As equations, ties let a solver merge scenarios."""
        program, rows = self.form.program, np.concatenate(self.rows)
        upper, row_lower = program.upper.copy(), program.rows.lower.copy()
        upper[np.concatenate(self.lifting)], row_lower[rows] = 0, program.rows.upper[rows]
        return replace(program, upper=upper, rows=replace(program.rows, lower=row_lower))

    def add(self) -> None:
        levels = self.form.forest.levels
        none = np.zeros((len(levels[0].source), self.places[0].count), np.bool_)
        alike, known = np.zeros(len(none), np.int64), _Known(np.full(none.shape, ONE), none, none)
        for depth, (level, places) in enumerate(zip(levels, self.places, strict=False)):
            seen = seen_at(level)
            if depth:
                above, known = levels[depth - 1], self._known(depth, known)
                way = [alike[above.node[level.parent]], above.combination[level.parent]]
                alike = distinct(len(level.source), [*way, np.delete(seen, places.seen, axis=0)])[1]
            values = np.zeros((places.count, len(alike)))
            values[places.drawn] = seen[places.seen]
            pairs = self._pairs(alike, values)
            differs = (values[:, pairs[0]] != values[:, pairs[1]]).T
            needed = ~(differs & known.must[pairs[0]]).any(axis=1)
            pairs, differs = pairs[:, needed], differs[needed]
            self._tie(depth, pairs, np.where(differs & known.may[pairs[0]], known.column[pairs[0]], ONE))
            self.lifting.append(known.column[known.column != ONE])

    def _pairs(self, alike: Ints, values: Floats) -> Ints:
        found, made = [], dict[bytes, Ints]()
        for _, nodes in grouped(alike, np.arange(len(alike))):
            if (key := values[:, nodes].tobytes()) not in made:
                made[key] = fewest_pairs(values[:, nodes], self.clock)
            found.append(nodes[made[key]])
        return np.hstack(found)

    def _known(self, depth: int, before: _Known) -> _Known:
        builder, (above, level) = self.form.builder, self.form.forest.levels[depth - 1 : depth + 1]
        tests, own = self.places[depth - 1].tests, self.form.variables[depth - 1]
        unit, y = self.units.of_columns(depth)[tests], self.form.chosen[depth - 1][:, None]
        columns, scale = own.columns[:, tests], own.scale[:, tests] * unit
        low, high = (
            np.broadcast_to(side[:, tests] * unit, columns.shape) for side in (above.lower, above.upper)
        )
        may, must = before.may[above.node] | (high > 0.5), before.must[above.node] | (low > 0.5)
        is_open, is_signed = may & ~must, may & ~must & (low < -0.5)

        def name(pair: int, entry: int) -> str:
            return self.names.at_pair(depth - 1, f"known.{entry + 1}", pair)

        if is_signed.any():  # a binary stands for a test that may be negative
            if (is_lacking := is_signed & np.isinf(low)).any():
                raise _no_bound(above, int(tests[is_lacking.any(axis=0).argmax()]), is_upper=False)
            binary = builder.columns(is_signed, lambda *at: f"now.{name(*at)}", 0, 1, True, y)
            rows, least = builder.rows(is_signed, lambda *at: f"now.{name(*at)}", 0), low.clip(-1e300)
            builder.put(rows, columns, scale)
            builder.put(rows, binary, least - 1)
            builder.put(rows, y, -least)
            columns, scale = np.where(is_signed, binary, columns), np.where(is_signed, 1.0, scale)
        # As a binary it is no more exact, but a solver that may branch on it is quicker.
        known, rows = builder.columns(is_open, name, 0, 1, True), builder.rows(is_open, name, 0)
        builder.put(rows, known, -1)
        builder.put(rows, columns, scale)
        builder.put(rows, before.column[above.node], before.may[above.node].astype(np.float64))
        return _Known(known[level.parent], may[level.parent], must[level.parent])

    def _tie(self, depth: int, pairs: Ints, known: Ints) -> None:
        """`known` [pair, entry] has the columns that add up to K, and `ONE` for the other entries."""
        level, builder, own = self.form.forest.levels[depth], self.form.builder, self.form.variables[depth]
        tied, options = _decided(level, self.places[depth].hidden_rows), np.unique(level.combination)
        options = options[: len(options) - 1]  # the last follows, as one is taken
        lower, upper = (
            np.hstack(
                [_reach(level, s, tied, self.form), np.full((len(level.source), len(options)), max(0, s))]
            )
            for s in (-1, 1)
        )
        y, taken = self.form.chosen[depth][:, None], level.combination[:, None] == options
        columns = np.hstack([own.columns[:, tied], np.broadcast_to(y, taken.shape)])
        scale = np.hstack([own.scale[:, tied], taken])
        labels = [*(self.names.variable(depth, k) for k in tied.tolist()), *(f"c{k + 1}" for k in options)]
        is_open = (known != ONE).any(axis=1)[:, None]
        for one, other in (pairs, pairs[::-1]):
            most = upper[one] - lower[other]
            if (is_lacking := is_open & np.isinf(most)).any():
                pair, k = np.argwhere(is_lacking)[0]
                raise _no_bound(level, int(tied[k]), upper[one[pair], k] == np.inf)
            rows = builder.rows(most > 0, _Namer(self.names, depth, labels, one, other), upper=0)
            self.rows.append(rows[rows != NO_ROW])
            for sign, nodes in ((1, one), (-1, other)):
                copy, pair = matches(level.node, nodes)
                builder.put(rows[pair], columns[copy], sign * scale[copy])
            pair, entry = np.nonzero(known != ONE)
            builder.put(rows[pair], known[pair, entry, None], -most[pair])


@dataclass(frozen=True)
class _Namer:
    names: Naming
    depth: int
    labels: list[str]
    one: Ints
    other: Ints

    def __call__(self, pair: int, k: int) -> str:
        first = self.names.at_node(self.depth, f"tie.{self.labels[k]}", int(self.one[pair]))
        return self.names.at_node(self.depth, first, int(self.other[pair]))


def seen_at(level: ForestStage) -> Floats:
    """[entry, node]"""
    seen = take_nodes(level.stage.block.data[SEEN], level.source)
    return np.asarray(np.broadcast_to(seen, (len(seen), len(level.source))) + 0.0)


def _reach(level: ForestStage, sign: int, columns: Ints, form: Formulation) -> Floats:
    """[node, column] the lower bound, or the upper. A node that is not reached is all zero."""
    side = np.broadcast_to(
        (level.upper if sign > 0 else level.lower)[:, columns], (len(level.node), len(columns))
    )
    most = by_segment(np.maximum, sign * side.T, level.node, len(level.source)).T
    return np.asarray(sign * (most.clip(0) if form.forest.has_choice else most))


def _decided(level: ForestStage, hidden_rows: Bools) -> Ints:
    """The columns that need a tie. Another follows from these and the past, by a row that hides nothing."""
    batch, width = level.batch, level.stage.width
    is_free, is_read = np.ones(width, np.bool_), np.zeros(width, np.bool_)
    reach = (level.upper - level.lower).max(axis=0)
    equations = np.flatnonzero((batch.row_lower == batch.row_upper).all(axis=0) & ~hidden_rows)
    helpers = {
        row: column
        for own in level.stage.layout.helpers
        for row, column in zip(own.rows, own.defines, strict=True)
    }
    for row, first, count in zip(equations, *spans(batch.rows, equations), strict=True):
        columns, values = batch.columns[first : first + count], batch.values[:, first : first + count]
        own = columns < width
        columns, values = columns[own], values[:, own]
        if len(fresh := columns[(values != 0).all(axis=0) & ~is_read[columns]]):
            order = np.lexsort(
                (-reach[fresh], batch.integer[fresh], reach[fresh] < np.inf, fresh != helpers.get(row))
            )
            is_free[fresh[order[0]]], is_read[columns] = False, True
    return np.flatnonzero(is_free)


def _no_bound(level: ForestStage, column: int, is_upper: bool) -> Refused:
    layout, stage = level.stage.layout, level.stage.block.stage
    who = f"`{layout.columns.label(column)}` of stage {stage} may follow a revealed value, so it"
    return Refused([layout.lacking_bound(column, is_upper, who)])
