"""Both stages of a two-stage model for all values of its factors at once: each number as a sum of tables.

`dependence` proves which factors a number reads and which act together. Those that are linked by joints form
a *scope*, and the number is a sum of one function for each scope. So it is known everywhere once the model is
evaluated at each state of each scope, with all other factors at their first values.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from mdsl.core import expressions as c
from mdsl.core.indexing import Indexing
from mdsl.core.phase import ConstraintFamily
from mdsl.errors import Span, fault
from mdsl.evaluation.formulas.evaluate import numbers
from mdsl.evaluation.formulas.store import entries_of
from mdsl.evaluation.nodes.assemble import assemble
from mdsl.evaluation.nodes.model_tree import ModelTree
from mdsl.evaluation.wide_roots.conditions import Test, tests_of
from mdsl.evaluation.wide_roots.dependence import Dependence, at_entries
from mdsl.evaluation.wide_roots.factor_laws import factors_of, members, named, nowhere, sources_of, stores_at
from mdsl.ir.arrays import Floats, Ints, runs, slices, starts_of
from mdsl.ir.factors import Factors, Tables
from mdsl.ir.nodes.combinations import Combinations
from mdsl.ir.nodes.problems import Problems

_MOST_STATES = 2**14  # of a scope with several factors
_MOST_CELLS = 5_000_000
_FEW_STATES = 64  # up to which a condition is tabulated as true or false, whatever its form
_NUMBERS_AT_ONCE = 2_000_000
_ROOM = 2e-9  # of the terms of a comparison: more than a condition forgives


@dataclass(frozen=True)
class TabulatedStage:
    """The problem of a node, as in `Problems`. The conditions are further rows, which have no entries."""

    rows: Ints  # [entry] sorted
    columns: Ints  # [entry]
    # Lower bounds of the columns and then of the rows; upper bounds alike; rewards; coefficients; and `q`.
    numbers: Tables
    width: int
    height: int

    def positions(self, columns: Ints, rows: Ints) -> tuple[Ints, Ints, Ints]:
        """Among the numbers: the lower and the upper bounds of some columns and rows, and their rewards."""
        bounds, count = np.append(columns, self.width + rows), self.width + self.height
        return bounds, count + bounds, 2 * count + columns

    @property
    def coefficients(self) -> Ints:
        return 2 * (self.width + self.height) + self.width + np.arange(len(self.rows))

    @property
    def q(self) -> Tables:
        return self.numbers.take(np.array([len(self.numbers) - 1]))


@dataclass(frozen=True)
class Tabulated:
    """The root's rows may allow a combination that a condition rules out; those of the leaves are exact."""

    factors: Factors
    root: TabulatedStage
    leaf: TabulatedStage
    discount: float


def tabulated(model: ModelTree, options: Sequence[Floats]) -> Tabulated:
    """For a model whose leaves have no choices and read no variable of the root. Raises `ModelError`."""
    with np.errstate(all="ignore"):
        factors = factors_of(model, options)
        stores = stores_at(model, factors.codes[factors.starts[:-1], None])
        dependence = Dependence(stores, sources_of(model, (factors.sizes > 1).tolist()))
        discount = 1.0
        if (core := model.phases[1].discount) is not None:
            if moved := dependence.of([core], 2)[0].constant.item():
                raise fault(f"the discount reads {named(model, moved)}", core.span)
            if not 0 < (discount := numbers(core, stores[2].env).item()) < math.inf:
                raise fault("the discount is not above 0", core.span)
        root, leaf = (_Tabulation(model, factors, dependence, stage).run() for stage in (1, 2))
    return Tabulated(factors, root, leaf, discount)


@dataclass(frozen=True)
class _Statement:
    """Some numbers that one statement gives."""

    name: str
    span: Span
    scopes: list[tuple[int, ...]]  # per number, each a set of factors


@dataclass
class _Tabulation:
    model: ModelTree
    factors: Factors
    dependence: Dependence
    stage: int
    tests: list[tuple[ConstraintFamily, Test]] = field(default_factory=list)

    def run(self) -> TabulatedStage:
        phase, first = self.model.phases[self.stage - 1], self.model.first_ids[self.stage - 1]
        lower, upper, coefficients = [], [], []
        rows, columns = [np.zeros(0, np.int64)], [np.zeros(0, np.int64)]
        for bound in phase.bounds:
            name, index = f"a bound of `{bound.variable.name}`", bound.variable.index
            lower.append(self._constant(name, bound.variable.span, [bound.lower], index))
            upper.append(self._constant(name, bound.variable.span, [bound.upper], index))
        for rule, start in zip(phase.rows, phase.layout.rows.starts, strict=False):
            name, domain = f"`{rule.name}`", rule.index.domain
            for sides, side in ((lower, rule.lower), (upper, rule.upper)):
                sides.append(self._constant(name, rule.span, [rule.body, side] if side else [], rule.index))
            found, joints = self.dependence.of([rule.body], self.stage, rule.index)
            position, ids, sets = found.entries(domain.shape)
            exists = np.isin(position, domain.entries)
            rows.append(start + np.searchsorted(domain.entries, position[exists]))
            columns.append(ids[exists] - first)
            coefficients.append(_statement(name, rule.span, sets[exists].tolist(), joints))
        for rule in phase.conditions:
            for test, statement in self._tests(rule):
                self.tests.append((rule, test))
                lower.append(replace(statement, scopes=[()] * len(statement.scopes)))
                upper.append(statement)
        terminal = [phase.terminal] if phase.terminal and self.stage == 2 else []
        found, joints = self.dependence.of([phase.reward, *terminal], self.stage)
        width, (_, ids, sets) = len(phase.layout.columns), found.entries(())
        moved = np.zeros(width + 1, object)
        moved[ids - first], moved[-1] = sets, found.constant.item()
        span = next(iter(phase.layout.reward_spans), phase.reward.span)
        rewards, q = (
            _statement("the reward", span, own.tolist(), joints) for own in np.split(moved, [width])
        )
        pattern = np.concatenate(rows), np.concatenate(columns)
        tables = self._tables([*lower, *upper, rewards, *coefficients, q], *pattern)
        count = sum(len(statement.scopes) for statement in lower)
        return TabulatedStage(*pattern, self._with_room(tables, 2 * count), width, count - width)

    def _constant(self, name: str, span: Span, cores: Sequence[c.Core], index: Indexing) -> _Statement:
        found, joints = self.dependence.of(cores, self.stage, index)
        return _statement(name, span, at_entries(found.constant, index), joints)

    def _tests(self, rule: ConstraintFamily) -> Iterator[tuple[Test, _Statement]]:
        """Each part of a condition, in the form that suits. At the root, one that has none is left out."""
        for forms in tests_of(rule.body, exact=self.stage > 1):
            found = [
                [
                    (test, self._constant(f"`{rule.name}`", rule.span, [test.slack], rule.index))
                    for test in form
                ]
                for form in forms
            ]
            sizes = [max(self._most_states(statement) for _, statement in form) for form in found]
            best = 0 if sizes[0] <= _FEW_STATES else int(np.argmin(sizes))
            if sizes[best] <= _MOST_STATES or self.stage > 1:
                yield from found[best]

    def _states(self, scope: int) -> int:
        return math.prod(self.factors.sizes[members(scope)].tolist())

    def _most_states(self, statement: _Statement) -> int:
        """Of its scopes with several factors."""
        scopes = {scope for own in set(statement.scopes) for scope in own if scope & (scope - 1)}
        return max(map(self._states, scopes), default=1)

    def _tables(self, statements: Sequence[_Statement], rows: Ints, columns: Ints) -> Tables:
        owners = [statement for statement in statements for _ in statement.scopes]
        each = [scopes for statement in statements for scopes in statement.scopes]
        number = np.repeat(np.arange(len(each)), [len(scopes) for scopes in each])
        places: dict[int, int] = {}
        scope = np.array([places.setdefault(own, len(places)) for scopes in each for own in scopes], np.int64)
        sizes = [self._states(own) for own in places]
        for place, (own, size) in enumerate(zip(places, sizes, strict=True)):
            if size > _MOST_STATES and own & (own - 1):
                owner, read = owners[number[np.argmax(scope == place)]], named(self.model, own)
                message = (
                    f"{owner.name} reads {own.bit_count()} draws or choices jointly, not as a sum: {read}"
                )
                raise fault(message, owner.span)
        counts = np.array(sizes, np.int64)[scope]
        if counts.sum() > _MOST_CELLS:
            owner = owners[number[counts.argmax()]]
            raise fault(f"{owner.name} has too many different values to tabulate", owner.span)
        states = self._all_states(list(places))
        state = runs(starts_of(np.array(sizes, np.int64))[scope], counts)
        base = self._evaluated(np.zeros((1, 0), np.int64), rows, columns)[0]
        cells, of_cell = np.zeros(len(state)), np.repeat(number, counts)
        width = self.model.phases[self.stage - 1].with_listing(Combinations()).width  # under one combination
        step = _NUMBERS_AT_ONCE // max(len(base), width)
        for part in slices(len(states), step):
            at = np.flatnonzero((state >= part.start) & (state < part.stop))
            cells[at] = self._evaluated(states[part], rows, columns)[state[at] - part.start, of_cell[at]]
        in_sum = (np.bincount(number, minlength=len(base)) > 1)[of_cell]
        if (endless := in_sum & np.isinf(cells)).any():
            owner = owners[of_cell[endless.argmax()]]
            raise fault(f"{owner.name} is a sum of draws or choices that can be infinite", owner.span)
        moves = (
            np.bincount(np.repeat(np.arange(len(number)), counts), cells != base[of_cell], len(number)) > 0
        )
        kept = np.repeat(moves, counts)
        cells = np.where(in_sum, cells - base[of_cell], cells)
        base[of_cell[kept & ~in_sum]] = 0.0
        starts = starts_of(counts[moves])
        return Tables(base, number[moves], starts, cells[kept], states[state[kept]])

    def _all_states(self, scopes: Sequence[int]) -> Ints:
        """[state, place] as in `Tables`, scope after scope."""
        widest = max((scope.bit_count() for scope in scopes), default=1)
        found = [np.zeros((0, widest), np.int64)]
        for own in map(members, scopes):
            states = np.indices(self.factors.sizes[own].tolist()).reshape(len(own), -1).T
            found.append((states + self.factors.starts[own])[:, np.minimum(np.arange(widest), len(own) - 1)])
        return np.concatenate(found)

    def _evaluated(self, states: Ints, rows: Ints, columns: Ints) -> Floats:
        """[state, number]"""
        factors, size = self.factors, len(states)
        values = np.repeat(factors.starts[:-1, None], size, axis=1)
        values[factors.factor[states], np.arange(size)[:, None]] = states
        # A pair that a condition rules out may be the one that shows a table's cell.
        model = replace(self.model, phases=[replace(phase, conditions=[]) for phase in self.model.phases])
        store, is_leaf = stores_at(model, factors.codes[values])[self.stage], self.stage == 2
        offered = np.ones((1, size) if is_leaf else (size, 1), np.bool_)
        found = assemble(store, offered, np.full(offered.shape[1], is_leaf), lambda *_: nowhere(model))
        slacks = []
        for rule, test in self.tests:
            slacks.append(
                entries_of(numbers(test.slack, store.env.over(rule.index.loops)), rule.index.domain).T
            )
            if not np.isfinite(slacks[-1]).all():
                raise fault(f"`{rule.name}` can be undefined or infinite", rule.span)
        lower = found.lower, found.row_lower, *(np.full(own.shape, -np.inf) for own in slacks)
        upper = found.upper, found.row_upper, *slacks
        parts = *lower, *upper, found.r, _on_pattern(found, rows, columns), found.q[:, :, None]
        spread = (np.broadcast_to(part, (*offered.T.shape, part.shape[2])) for part in parts)
        return np.hstack([part.reshape(size, part.shape[2]) for part in spread])

    def _with_room(self, tables: Tables, end: int) -> Tables:
        """Sums in conditions are forgiven their rounding. The slacks are the last numbers before `end`."""
        counts = [len(rule.index.domain.entries) for rule, _ in self.tests]
        own = np.arange(end - sum(counts), end)
        slacks, base = tables.take(own), tables.base.copy()
        number = slacks.number[slacks.term]
        size = np.abs(slacks.base) + np.bincount(number, np.abs(slacks.cells), len(own))
        is_whole = (slacks.base % 1 == 0) & (np.bincount(number, slacks.cells % 1, len(own)) == 0)
        is_whole &= _ROOM * size < 1
        is_strict = np.repeat([test.is_strict for _, test in self.tests], counts)
        base[own] += np.where(is_whole, -1.0 * is_strict, _ROOM * size + 1e-13)
        return replace(tables, base=base)


def _statement(name: str, span: Span, sets: Sequence[int], joints: set[int]) -> _Statement:
    scopes = {own: _scopes(own, joints) for own in set(sets)}
    return _Statement(name, span, [scopes[own] for own in sets])


def _scopes(factors: int, joints: set[int]) -> tuple[int, ...]:
    """A set of factors, split into those that the joints within it link."""
    scopes = [1 << factor for factor in members(factors)]
    for joint in joints if len(scopes) > 1 else ():
        if not joint & ~factors:
            linked = sum(scope for scope in scopes if scope & joint)
            scopes = [linked, *(scope for scope in scopes if not scope & joint)]
    return tuple(sorted(scopes))


def _on_pattern(problems: Problems, rows: Ints, columns: Ints) -> Floats:
    """[node, combination, entry] the coefficients, on a pattern that has all their positions."""
    matrix, width = problems.A, problems.r.shape[2]
    found = np.zeros((*matrix.values.shape[:2], len(rows)))
    found[:, :, np.searchsorted(rows * width + columns, matrix.rows * width + matrix.columns)] = matrix.values
    return found
