"""The node problems of a block, from its store."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from mdsl.core import expressions as c
from mdsl.core.indexing import Indexing
from mdsl.core.phase import ConstraintFamily
from mdsl.errors import Diagnostic, Span
from mdsl.evaluation.formulas.affine import added, as_affine, masked, require_terms, stacked, triplets
from mdsl.evaluation.formulas.curvature import are_marks, convexity, curve_of
from mdsl.evaluation.formulas.evaluate import evaluate, numbers
from mdsl.evaluation.formulas.locate import Site
from mdsl.evaluation.formulas.store import Store, entries_of
from mdsl.ir.arrays import Bools, Floats, Ints
from mdsl.ir.nodes.problems import Entries, Problems, RowConstants
from mdsl.ir.risk import MEAN, RiskMeasure

Triplets = tuple[Ints, Ints, Floats]  # row, variable id, value [entry, combination, node]
_LARGEST_REWARD = 1e290  # rewards must add up along a path without overflow, which would read as unbounded


@dataclass
class _Assembly:
    store: Store
    allowed: Bools  # [combination, node]
    site: Callable[[int, int], Site]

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
        sides: tuple[list[Floats], list[Floats]] = [], []
        for bound in self.store.phase.bounds:
            index = bound.variable.index
            for parts, core, never in zip(sides, (bound.lower, bound.upper), (np.inf, -np.inf), strict=True):
                values = self.over(core, index)
                problem = f"this bound of `{bound.variable.name}` is {never:g}, which no value can meet"
                parts.append(
                    self.checked(values, np.isnan(values) | (values == never), [core], problem, index)
                )
        return stacked(sides[0]), stacked(sides[1])

    def side(self, rule: ConstraintFamily, core: c.Core | None, offset: Floats, free: float) -> Floats:
        if core is None:
            return np.full((len(offset), 1, 1), free)
        values = self.over(core, rule.index) - offset
        problem = f"`{rule.name}` has an infinite constant, which no value can meet"
        return self.checked(values, np.isnan(values) | (values == -free), rule.cores, problem, rule.index)

    def rows(self) -> tuple[Triplets, Floats, Floats]:
        """The matrix, and the lower and upper side of each row."""
        phase, none = self.store.phase, np.zeros(0, np.int64)
        all_rows, all_ids, coefficients, lower, upper = [none], [none], [], [], []
        for rule, start in zip(phase.rows, phase.layout.rows.starts, strict=False):
            index, domain = rule.index, rule.index.domain
            body = as_affine(evaluate(rule.body, self.store.env.over(index.loops)))
            offset = entries_of(body.offset, domain)
            lower.append(self.side(rule, rule.lower, offset, -np.inf))
            upper.append(self.side(rule, rule.upper, offset, np.inf))
            require_terms(body, domain.shape, self.store.model.limits, rule.body.span)
            rows, ids, values = triplets(body, domain.shape)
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
        phase, env = self.store.phase, self.store.env
        parts, cores = [evaluate(phase.reward, env)], [phase.reward]
        if phase.terminal is not None and leaf.any():
            terminal = as_affine(evaluate(phase.terminal, env))
            parts.append(terminal if leaf.all() else masked(terminal, leaf[None, :]))
            cores.append(phase.terminal)
        total = as_affine(added(parts, [1 if self.store.model.maximize else -1] * len(parts)))
        offset = total.offset[None]
        rows, ids, values = triplets(total, ())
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


def assemble(store: Store, offered: Bools, leaf: Bools, site: Callable[[int, int], Site]) -> Problems:
    """`offered` is [combination, node], in full."""
    phase, work = store.phase, _Assembly(store, offered, site)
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
    own = ids >= first
    if not len(ids):
        return Entries.empty(), Entries.empty()
    if own.all():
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
        for term, sign in _terms(rule.body, 1):
            value = as_affine(evaluate(term, store.env.over(rule.index.loops)))
            offset = entries_of(value.offset, domain)[:, :, 0]
            offset = sign * np.where(np.isfinite(offset), offset, 0.0)
            if term.flags & c.CHOICE:
                own[-1] += offset
            elif term.flags & c.EARLIER_CHOICE:
                earlier[-1] += offset[:, 0]
    return RowConstants(np.concatenate(own).T, np.concatenate(earlier))


def _terms(core: c.Core, sign: int) -> list[tuple[c.Core, int]]:
    if not isinstance(core, c.Add):
        return [(core, sign)]
    return [term for arg, own in zip(core.args, core.signs, strict=True) for term in _terms(arg, sign * own)]
