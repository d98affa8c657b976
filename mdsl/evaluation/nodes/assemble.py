"""The node problems of a block, from its store."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from mdsl.core import expressions as c
from mdsl.core.indexing import Indexing
from mdsl.core.phase import ConstraintFamily, Definition
from mdsl.errors import Diagnostic, Span
from mdsl.evaluation.formulas.affine import Affine, added, as_affine, masked, require_terms, stacked, triplets
from mdsl.evaluation.formulas.curvature import are_marks, convexity, curve_of
from mdsl.evaluation.formulas.evaluate import Env, evaluate, numbers
from mdsl.evaluation.formulas.locate import Site
from mdsl.evaluation.formulas.store import Store, entries_of
from mdsl.evaluation.nodes.recurring import Recurring, RecurringSum, Triplets, signed_terms
from mdsl.ir.arrays import Bools, Floats, Ints
from mdsl.ir.nodes.problems import Entries, Problems, RowConstants
from mdsl.ir.risk import MEAN, RiskMeasure

_LARGEST_REWARD = 1e290  # rewards must add up along a path without overflow, which would read as unbounded


@dataclass
class _Assembly:
    store: Store
    allowed: Bools  # [combination, node]
    site: Callable[[int, int], Site]
    recurring: Recurring | None

    def checked(
        self,
        values: Floats,
        bad: Bools,
        cores: Sequence[c.Core],
        problem: str,
        index: Indexing | None = None,
        entry: Ints | None = None,
    ) -> Floats:
        """`values` [entry, combination, node], cleared where they are bad at a pair that is not allowed."""
        if not bad.any():
            return values
        matters = bad & self.allowed
        if matters.any():
            node, combination, first = np.unravel_index(matters.T.argmax(), matters.T.shape)
            site, place = self.site(int(node), int(combination)), first if entry is None else entry[first]
            raise site.fault(cores, Diagnostic(problem, cores[0].span), index, int(place))
        return np.where(bad, 0.0, values)

    def over(self, core: c.Core, index: Indexing) -> Floats:
        return entries_of(numbers(core, self.store.env.over(index.loops)), index.domain)

    def bounds(self) -> tuple[Floats, Floats]:
        bounds = self.store.phase.bounds
        lower = stacked([self.bound(each.variable, each.lower, np.inf) for each in bounds])
        return lower, stacked([self.bound(each.variable, each.upper, -np.inf) for each in bounds])

    def bound(self, variable: Definition, core: c.Core, never: float) -> Floats:
        known = self.recurring.bounds if self.recurring else {}
        if (variable.name, never) in known:
            return known[variable.name, never]
        values = self.over(core, variable.index)
        problem = f"this bound of `{variable.name}` is {never:g}, which no value can meet"
        found = self.checked(values, np.isnan(values) | (values == never), [core], problem, variable.index)
        if found is values and not core.flags:
            known[variable.name, never] = found
        return found

    def side(self, rule: ConstraintFamily, core: c.Core | None, offset: Floats, free: float) -> Floats:
        if core is None:
            return np.full((len(offset), 1, 1), free)
        values = self.over(core, rule.index) - offset
        problem = f"`{rule.name}` has an infinite constant, which no value can meet"
        return self.checked(values, np.isnan(values) | (values == -free), rule.cores, problem, rule.index)

    def body(self, rule: ConstraintFamily, recurring: RecurringSum | None) -> tuple[Floats, Triplets]:
        def value_in(env: Env) -> Affine:
            return as_affine(evaluate(rule.body, env))

        def matrix_of(body: Affine) -> Triplets:
            require_terms(body, rule.index.domain.shape, self.store.model.limits, rule.body.span)
            return triplets(body, rule.index.domain.shape)

        return self.linear(self.store.env.over(rule.index.loops), value_in, matrix_of, recurring)

    def linear(
        self,
        env: Env,
        value_in: Callable[[Env], Affine],
        matrix_of: Callable[[Affine], Triplets],
        recurring: RecurringSum | None,
    ) -> tuple[Floats, Triplets]:
        if recurring is not None:
            return recurring.evaluated(self.store, env, value_in, matrix_of)
        value = value_in(env)
        return value.offset, matrix_of(value)

    def rows(self) -> tuple[Triplets, Floats, Floats]:
        """The matrix, and the lower and upper side of each row."""
        phase, none = self.store.phase, np.zeros(0, np.int64)
        all_rows, all_ids, coefficients, lower, upper = [none], [none], [], [], []
        for k, (rule, start) in enumerate(zip(phase.rows, phase.layout.rows.starts, strict=False)):
            index, domain = rule.index, rule.index.domain
            offset, (rows, ids, values) = self.body(rule, self.recurring.rows[k] if self.recurring else None)
            offset = entries_of(offset, domain)
            lower.append(self.side(rule, rule.lower, offset, -np.inf))
            upper.append(self.side(rule, rule.upper, offset, np.inf))
            if domain.present is not None:
                keep = domain.present.ravel()[rows]
                rows, ids, values = np.searchsorted(domain.entries, rows[keep]), ids[keep], values[keep]
            problem = f"a coefficient in `{rule.name}` is infinite"
            values = self.checked(values, ~np.isfinite(values), rule.cores, problem, index, rows)
            if rule.body.flags & c.CURVED:
                if not (rule.defines and rule.lower and rule.upper):  # that one passes the marks on
                    self.require_convex(
                        (rows, ids, values), np.isfinite(lower[-1]), np.isfinite(upper[-1]), rule
                    )
                rows, ids, values = _unmarked((rows, ids, values))
            coefficients.append(values)
            all_rows.append(rows + start)
            all_ids.append(ids)
        matrix = np.concatenate(all_rows), np.concatenate(all_ids), stacked(coefficients)
        return matrix, stacked(lower), stacked(upper)

    def reward(self, leaf: Bools) -> tuple[Triplets, Floats]:
        phase = self.store.phase
        cores = (
            [phase.reward, phase.terminal] if phase.terminal is not None and leaf.any() else [phase.reward]
        )

        def value_in(env: Env) -> Affine:
            parts = [evaluate(core, env) for core in cores]
            if len(parts) > 1 and not leaf.all():
                parts[1] = masked(as_affine(parts[1]), leaf[None, :])
            return as_affine(added(parts, [1 if self.store.model.maximize else -1] * len(parts)))

        recurring = self.recurring.reward if self.recurring and len(cores) == 1 else None
        offset, (rows, ids, values) = self.linear(
            self.store.env, value_in, lambda total: triplets(total, ()), recurring
        )
        offset = offset[None]
        offset = self.checked(
            offset, ~(np.abs(offset) < _LARGEST_REWARD), cores, "the reward is infinite or too large"
        )
        values = self.checked(values, ~np.isfinite(values), cores, "a coefficient in the reward is infinite")
        if any(core.flags & c.CURVED for core in cores):
            self.require_convex(
                (rows, ids, values), np.ones((1, 1, 1), np.bool_), np.zeros((1, 1, 1), np.bool_)
            )
            rows, ids, values = _unmarked((rows, ids, values))
        return (rows, ids, values), offset[0]

    def require_convex(
        self, matrix: Triplets, floor: Bools, ceiling: Bools, rule: ConstraintFamily | None = None
    ) -> None:
        """Rows with a `floor` must be concave, as must the reward, and those with a `ceiling` convex."""
        rows, ids, values = matrix
        bends = convexity(ids[:, None, None], values)
        wrong = (((bends > 0) & floor[rows]) | ((bends < 0) & ceiling[rows])) & self.allowed
        if not wrong.any():
            return
        node, combination, entry = map(int, np.unravel_index(wrong.T.argmax(), wrong.T.shape))
        curve, sense = curve_of(self.store.model, int(ids[entry]))
        what, good, bad = ("convex", "less", "more") if sense > 0 else ("concave", "more", "less")
        if not curve.sense:
            what += f", through {'`max` or `abs`' if sense > 0 else '`min`'}"
        user = "the reward gains" if rule is None else f"`{rule.defines or rule.name}` can gain"
        message = f"`{curve.text}` is {what}, so {good} of it must be better, but {user} from {bad} of it"
        span = self._reward_with(int(ids[entry])) if rule is None else rule.body.span
        problem = Diagnostic(message, curve.span if span.line == curve.span.line else span, curve.hint)
        raise self.site(node, combination).fault([], problem, rule.index if rule else None, int(rows[entry]))

    def _reward_with(self, mark: int) -> Span:
        """The first statement of the reward that has this mark on the wrong side."""
        phase, sense = self.store.phase, 1 if self.store.model.maximize else -1
        terms = [*phase.reward.args, *(phase.terminal.args if phase.terminal else ())]
        for term in terms:
            _, ids, values = triplets(as_affine(evaluate(term, self.store.env)), ())
            if (sense * convexity(ids[:, None, None], values)[ids == mark] > 0).any():
                return term.span
        return terms[0].span

    def risk(self, leaf: Bools) -> RiskMeasure:
        stated, arguments = self.store.phase.risk, []
        if stated.span is None or leaf.all():
            return MEAN
        for core, parameter in zip(stated.arguments, stated.measure.PARAMETERS, strict=True):
            value = numbers(core, self.store.env)[None]
            self.checked(value, np.isnan(value), stated.arguments, "the risk measure is undefined")
            arguments.append(np.where(np.isnan(value), parameter.neutral, value)[0].T)
        return stated.measure(tuple(arguments), stated.span)


def assemble(
    store: Store,
    offered: Bools,
    leaf: Bools,
    site: Callable[[int, int], Site],
    recurring: Recurring | None = None,
) -> Problems:
    """`offered` is [combination, node], in full."""
    phase, work = store.phase, _Assembly(store, offered, site, recurring)
    tests = [work.over(rule.body, rule.index) for rule in phase.conditions]
    for test in tests:  # a pair that any condition rules out raises no error, not even in another condition
        work.allowed = work.allowed & (test != 0).all(axis=0)
    for rule, test in zip(phase.conditions, tests, strict=True):
        work.checked(test, np.isnan(test), rule.cores, f"`{rule.name}` is undefined", rule.index)

    lower, upper = work.bounds()
    matrix, row_lower, row_upper = work.rows()
    first = store.model.first_ids[store.stage - 1]
    own, earlier = _split(matrix, first)
    reward, q = work.reward(leaf)
    gains, earlier_gains = _split(reward, first)
    r = np.zeros((len(phase.layout.columns), *gains.values.T.shape[1:]))
    r[gains.columns] = gains.values.T
    return Problems(
        allowed=work.allowed.T,
        holds=(stacked(tests) != 0).T,
        leaf=leaf,
        q=q.T,
        r=r.T,
        r_earlier=earlier_gains,
        lower=lower.T,
        upper=upper.T,
        A=own,
        C=earlier,
        row_lower=row_lower.T,
        row_upper=row_upper.T,
        risk=work.risk(leaf),
    )


def _unmarked(matrix: Triplets) -> Triplets:
    rows, ids, values = matrix
    kept = ~are_marks(ids)
    return rows[kept], ids[kept], values[kept]


def _split(matrix: Triplets, first: int) -> tuple[Entries, Entries]:
    """The entries on this stage's variables, and those on earlier ones."""
    rows, ids, values = matrix
    if not len(ids):
        return Entries.empty(), Entries.empty()
    if (own := ids >= first).all():
        return Entries(rows, ids - first, values.T), Entries.empty()
    return Entries(rows[own], ids[own] - first, values[own].T), Entries(rows[~own], ids[~own], values[~own].T)


def row_constants(store: Store) -> RowConstants:
    """For a store of one node: the constant terms of its rows that read its own, or earlier, choices."""
    combinations = len(store.phase.layout.combinations)
    own, earlier = [np.zeros((0, combinations))], [np.zeros(0)]
    for rule in store.phase.rows:
        domain = rule.index.domain
        own.append(np.zeros((len(domain.entries), combinations)))
        earlier.append(np.zeros(len(domain.entries)))
        for term, sign in signed_terms(rule.body, 1):
            value = as_affine(evaluate(term, store.env.over(rule.index.loops)))
            offset = entries_of(value.offset, domain)[:, :, 0]
            offset = sign * np.where(np.isfinite(offset), offset, 0.0)
            if term.flags & c.CHOICE:
                own[-1] += offset
            elif term.flags & c.EARLIER_CHOICE:
                earlier[-1] += offset[:, 0]
    return RowConstants(np.concatenate(own).T, np.concatenate(earlier))
