"""Every answer is checked here before it is shown.

The check trusts no method. It makes the nodes that the plan reaches afresh from the tree, tests
each row, bound and integrality there, and works out the plan's value by itself. A row's
tolerance is a share of its own terms, so no amount elsewhere in the model loosens it. A variable that is
near its origin counts by its distance from there. The bound and the
statuses are tested where they arise, in `mdsl.solvers.evidence`.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np

from mdsl.checking.reached import ROOT, CheckFailed, Earlier, Pairs, parts_of, reached_pairs
from mdsl.ir.arrays import Bools, Floats, Ints, by_segment, distinct, pick, starts_of
from mdsl.ir.graph.chains import chain_values
from mdsl.ir.graph.endings import damped_chain, longest_life
from mdsl.ir.graph.futures import Futures
from mdsl.ir.graph.repeats import problems_key
from mdsl.ir.nodes import paths
from mdsl.ir.nodes.problems import Entries, Layout, Names, Problems, TotalRisk
from mdsl.ir.nodes.tree import Block, Tree, are_integer, variable_of
from mdsl.ir.nodes.units import Units, UnitsByLayout
from mdsl.ir.plans.grafting import side_by_side
from mdsl.ir.plans.plan import Estimate, Onward, Plan, PlanStage, Trace, Visited
from mdsl.ir.risk import MEAN, RiskMeasure, joined_risk
from mdsl.kernels.batch import Batch, beside
from mdsl.kernels.big_m_guard import big_m_entries
from mdsl.kernels.helper_columns import settle_helpers
from mdsl.runtime.clock import Clock

TOLERANCE = 1e-6
_DIGITS = 1e-9  # of a number: times the tolerance, that is its last few bits
_NOISE = 0.1  # the least size of a continuous variable, in fitted units: a solver's zero is not exact
_MANY_PATHS = 600  # in a lot, from which checking it with others saves little and takes memory


def tested(
    tree: Tree,
    block: Block,
    problems: Problems,
    x: Floats,
    units: UnitsByLayout,
    earlier: Sequence[Floats] = (),
) -> Visited:
    """Test some nodes that have one combination. `earlier` has the `x` of each stage before, if they read it.

    Their values are not known.
    """
    nodes, live = np.arange(block.size), np.union1d(problems.C.columns, problems.r_earlier.columns)
    reward, value, gross = np.zeros((3, block.size))
    visit = Visited(block, 0 * nodes, x.copy(), reward, value, gross, None)
    history, own = np.zeros((block.size, len(live))), units.of(block.stage, problems)
    for values, variable in zip(history.T, live.tolist(), strict=True):
        stage, column = variable_of(tree, variable)
        values[:] = earlier[stage - 1][:, column]
    _test(tree, visit, slice(0, block.size), problems, nodes, history, live, own, has_passed=False)
    return visit


def verify_paths(tree: Tree, estimate: Estimate, clock: Clock) -> None:
    """Check every decision on the paths of an estimate, and the rewards that it rests on."""
    tree = tree if tree.cycle is None else tree.unrolled(len(estimate.paths))
    trace: Trace = []
    for _, alike in groupby((estimate.paths, *estimate.other_paths), _lot_key):
        lots = list(alike)
        roots = starts_of(np.array([len(lot[0].x) for lot in lots]))[:-1]
        trace += check(tree, side_by_side(lots) if len(lots) > 1 else lots[0], clock, roots=roots)
    # A value that is not followed is the reward with the premium of a leaf.
    rewards = sum(float(np.where(_is_leaf(visit), visit.value, visit.reward).sum()) for visit in trace)
    if abs(rewards - estimate.rewards) > TOLERANCE * sum(float(visit.gross.sum()) for visit in trace):
        raise CheckFailed(f"the simulated rewards add up to {rewards:.9g}, not to {estimate.rewards:.9g}")


def _is_leaf(visit: Visited) -> Bools:
    if not isinstance(visit.onward, Onward):
        return np.ones(len(visit.reward), np.bool_)
    return np.asarray(visit.onward.futures.fans[visit.onward.futures.of_pair] == 0)


def measure_of_total(risk: TotalRisk, trace: Trace) -> float:
    """By its definition, from the real rewards. Paths that meet with one discount have one total."""
    node, total, discount, chance = np.zeros(1, np.int64), np.zeros(1), np.ones(1), np.ones(1)
    ended = []
    for visit in trace:
        first, group = distinct(len(node), [node, discount])
        node, discount, weighed = node[first], discount[first], np.bincount(group, chance * total)
        chance = np.bincount(group, chance).clip(1e-300)
        total, is_leaf = weighed / chance + discount * visit.reward[node], _is_leaf(visit)[node]
        ended.append(np.stack([total, chance])[:, is_leaf])
        if isinstance(visit.onward, Onward):
            futures = visit.onward.futures
            edge, source = futures.edges(futures.of_pair[node])
            node, total, discount = (
                futures.child[edge],
                total[source],
                discount[source] * futures.discount[edge],
            )
            chance = chance[source] * futures.probability[edge]
    total, chance = np.hstack(ended)
    return replace(risk, maximize=True).figures(total, chance)[2]


def _lot_key(lot: Plan) -> Hashable:
    """Small lots of one length are checked together, so that each stage is made once."""
    return len(lot), id(lot) if len(lot[-1].x) > _MANY_PATHS else None


def check(tree: Tree, plan: Plan, clock: Clock, detail: bool = False, roots: Ints = ROOT) -> Trace:
    """The nodes that a plan reaches, with their values.

    `detail` is for showing a plan that has passed: its blocks include `SHOWN`, and nothing is tested again.
    `roots` are the points that decide the root: one for each plan that stands side by side in this one.
    """
    stages = reached_pairs(tree, plan, clock, detail, roots)
    coupled = zip(stages, plan, strict=False) if tree.may_couple else ()
    earlier = Earlier(tree, plan, [list(parts_of(tree, pairs, decisions)) for pairs, decisions in coupled])
    tests = _Tests(tree, earlier, clock, detail)
    visits: list[Visited] = []
    risks: list[RiskMeasure] = []
    node, history = np.arange(len(roots)), np.zeros((len(roots), 0))
    for pairs, decisions in zip(stages, plan, strict=False):
        clock.check()
        if tree.cycle is not None and pairs.onward is not None and pairs.block.stage == tree.stages:
            x = decisions.x[pairs.point]
            x = np.where(tree.layout(tree.stages).integer, np.round(x), x)
            futures, node, history, place = earlier.round(pairs.onward, node, history, x)
            visit, risk = tests.visited(pairs, decisions, node, history)
            visit = replace(visit, onward=Onward(visit.combination, futures, visit.block))
            above = visits[-1].onward
            assert isinstance(above, Onward)
            moved = replace(above.futures, child=place[above.futures.child])
            visits[-1] = replace(visits[-1], onward=Onward(above.combination, moved, visit.block))
            return _valued(visits, risks, _valued_cycle(visit, futures.under(risk)))
        visit, risk = tests.visited(pairs, decisions, node, history)
        if pairs.onward is not None:
            onward, node, history = earlier.advance(pairs.onward, node, history, visit.x)
            visit = Visited(
                visit.block, visit.combination, visit.x, visit.reward, visit.value, visit.gross, onward
            )
        visits.append(visit)
        risks.append(risk)
    return _valued(visits, risks)


class _Tests:
    """Tests the stages of one plan. With C = 0, one with the nodes and decisions of another is skipped."""

    def __init__(self, tree: Tree, earlier: Earlier, clock: Clock, has_passed: bool) -> None:
        self.tree, self.earlier, self.has_passed = tree, earlier, has_passed
        blocks = [(stage, part.problems) for stage, parts in enumerate(earlier.parts, 1) for part in parts]
        self.joint = Units.fitted(tree, blocks, clock).without_money() if blocks else None
        self.by_layout = UnitsByLayout(tree, clock)
        self.known: dict[Hashable, tuple[Visited, RiskMeasure]] = {}

    def visited(
        self, pairs: Pairs, decisions: PlanStage, node: Ints, history: Floats
    ) -> tuple[Visited, RiskMeasure]:
        """Some pairs, each with a history, and the risk measure of each. Values come later."""
        same = not self.earlier.parts and pairs.onward is not None and problems_key(self.tree, pairs.block)
        if not same:
            return self._tested(pairs, decisions, node, history)
        if (key := (same, id(pairs.point), id(decisions))) not in self.known:
            self.known[key] = self._tested(pairs, decisions, node, history)
        first, risk = self.known[key]
        numbers = first.reward, np.zeros(len(node)), first.gross.copy()
        return Visited(pairs.block, first.combination, first.x, *numbers, None), risk

    def _tested(
        self, pairs: Pairs, decisions: PlanStage, node: Ints, history: Floats
    ) -> tuple[Visited, RiskMeasure]:
        tree, earlier, stage = self.tree, self.earlier, pairs.block.stage
        combination, x = decisions.combination[pairs.point[node]], decisions.x[pairs.point[node]]
        block = pairs.block if len(node) == pairs.block.size else pairs.block.take(node)
        reward, value, gross = np.zeros((3, len(node)))
        visit, risks = Visited(block, combination, x, reward, value, gross, None), []
        for part in earlier.parts[stage - 1] if earlier.parts else parts_of(tree, pairs, decisions):
            own, problems = slice(*np.searchsorted(node, [part.nodes.start, part.nodes.stop])), part.problems
            local = node[own] - part.nodes.start
            if not np.array_equal(problems.leaf, decisions.fans(pairs.point[part.nodes]) == 0):
                raise CheckFailed(f"the policy ends too early, at stage {stage}")
            units = self.joint or self.by_layout.of(stage, problems)
            _test(
                tree,
                visit,
                own,
                problems,
                local,
                history[own],
                earlier.live[stage - 1],
                units,
                self.has_passed,
            )
            risks.append((problems.risk.at(local, combination[own]), len(local)))
        return visit, joined_risk(risks)


def _test(
    tree: Tree,
    visit: Visited,
    own: slice,
    problems: Problems,
    node: Ints,
    history: Floats,
    live: Ints,
    units: Units,
    has_passed: bool,
) -> None:
    """Test the nodes `own` of a visit, and fill in their rewards. Their values begin as their premiums.

    Variables are moved onto bounds and integers.
    """
    layout, combination = tree.layout(visit.block.stage), visit.combination[own]

    def require(holds: Bools, what: Callable[[int], str]) -> None:
        if not has_passed and not holds.all():
            first, entry = np.unravel_index(np.argmin(holds), holds.shape)
            route = paths.route_of(visit.block, own.start + int(first))
            where = paths.describe(paths.steps(tree, route))
            if not route and visit.block.stage > 1:
                where = f"at stage {visit.block.stage} or later"
            raise CheckFailed(f"{what(int(entry))} {where}")

    def named(names: Names, text: str) -> Callable[[int], str]:
        return lambda entry: f"`{names.label(entry)}` {text}"

    def at(array: Floats) -> Floats:
        return pick(array, node, combination)

    require(problems.allowed[node, combination][:, None], lambda _: "the choices are ruled out")
    stage, earlier_origin = visit.block.stage, (units.origins_of(live) / units.of_variables(live))[None]
    problems, unit = replace(units, origins=None).restated(stage, problems), units.of_columns(stage)
    origin = units.column_origins(stage) / unit
    history = history / units.of_variables(live)
    x, lower, upper = visit.x[own] / unit, at(problems.lower), at(problems.upper)
    reward = np.zeros(len(x)) + at(problems.q)
    gross = np.abs(reward)
    if len(layout.columns) or len(layout.rows) or len(live):
        whole = np.where(layout.integer, np.round(x), x)
        require(
            np.isfinite(x) & (np.abs(x - whole) <= 10 * TOLERANCE),
            named(layout.columns, "is not a whole number"),
        )
        inside = np.minimum(np.maximum(whole, lower), upper)
        room = TOLERANCE * np.where(layout.integer, 1.0, _sizes(inside, origin) + _NOISE)
        require(
            (np.abs(inside - whole) <= room) & (lower - upper <= room),
            named(layout.columns, "is outside its bounds"),
        )
        x = np.where(layout.integer, whole, inside) + 0.0
        if layout.helpers and (has_passed or layout.across):
            x = _settled(layout, problems, at, x, history, live)

        A, C = problems.A, problems.C
        own_terms = _Terms(
            A.rows, at(A.values), x[:, A.columns], layout.integer[A.columns], origin[A.columns]
        )
        linked = _read(C, history, live), are_integer(tree, C.columns), _read(C, earlier_origin, live)[0]
        earlier_terms = _Terms(C.rows, at(C.values), *linked)
        activity, size = own_terms.joined(earlier_terms).sums(len(layout.rows))
        low, high = at(problems.row_lower), at(problems.row_upper)
        holds = (activity >= low - TOLERANCE * size) & (activity <= high + TOLERANCE * size)
        require(holds, named(layout.rows, "is violated"))
        visit.x[own] = _forgiven(layout, own_terms, A.columns, x, size) * unit

        gains = beside(at(problems.r), at(problems.r_earlier.values))
        values = np.hstack([x, _read(problems.r_earlier, history, live)])
        origins = np.append(origin, _read(problems.r_earlier, earlier_origin, live))
        gross += np.abs(gains * values).sum(axis=1)
        if origins.any():
            moving = np.abs(reward + gains @ origins) + np.abs(gains * (values - origins)).sum(axis=1)
            gross = np.minimum(gross, moving + _DIGITS * gross)
        visit.value[own] = layout.premium(gains, values)
        reward += (gains * values).sum(axis=1) - visit.value[own]
        gross += np.abs(at(problems.r)) @ (1e-3 * np.where(layout.integer, 1.0, _NOISE))
    visit.reward[own], visit.gross[own] = reward, gross


def _sizes(x: Floats, origin: Floats) -> Floats:
    """What an error in some variables is measured against."""
    return np.minimum(np.abs(x), np.abs(x - origin) + _DIGITS * np.abs(x)) if origin.any() else np.abs(x)


def _settled(
    layout: Layout, problems: Problems, at: Callable[[Floats], Floats], x: Floats, history: Floats, live: Ints
) -> Floats:
    A, C, none = problems.A, problems.C, np.zeros((1, 0))
    order = np.argsort(np.append(A.rows, C.rows), kind="stable")
    read = x.shape[1] + np.arange(len(C.rows))
    pattern = layout.integer, np.append(A.rows, C.rows)[order], np.append(A.columns, read)[order]
    values, sides = beside(at(A.values), at(C.values))[:, order], (problems.row_lower, problems.row_upper)
    rows = Batch(len(x), *pattern, none, none, none, values, *map(at, sides))
    return settle_helpers(rows, layout.helpers, np.hstack([x, _read(C, history, live)]))[:, : x.shape[1]]


def _forgiven(layout: Layout, terms: _Terms, columns: Ints, x: Floats, size: Floats) -> Floats:
    """`x`, with each margin at 0 that is below it by no more than any row may be violated."""
    if not layout.across:
        return x
    own = np.isin(columns, np.concatenate([across.margins.ravel() for across in layout.across]))
    x, margins = x.copy(), terms.values[:, own]
    is_near = margins * terms.coefficients[:, own] >= -TOLERANCE * size[:, terms.rows[own]]
    x[:, columns[own]] = np.where(is_near, margins.clip(0), margins)
    return x


@dataclass(frozen=True)
class _Terms:
    """The terms of some rows at some nodes."""

    rows: Ints  # [entry], sorted
    coefficients: Floats  # [node or 1, entry]
    values: Floats  # [node, entry]
    integer: Bools  # [entry]
    origin: Floats  # [entry]

    def joined(self, other: _Terms) -> _Terms:
        if not len(other.rows):
            return self
        rows = np.append(self.rows, other.rows)
        order = np.argsort(rows, kind="stable")
        return _Terms(
            rows[order],
            beside(self.coefficients, other.coefficients)[:, order],
            beside(self.values, other.values)[:, order],
            np.append(self.integer, other.integer)[order],
            np.append(self.origin, other.origin)[order],
        )

    def sums(self, height: int) -> tuple[Floats, Floats]:
        """[node, row] the activity, and the size that a violation is measured against.

        A big-M is exact, so it excuses rounding error and no more.
        """
        big = big_m_entries(self.coefficients, self.rows, self.integer)
        weights = np.abs(self.coefficients) * np.where(big, 1e-5, 1.0)
        floors = np.where(self.integer, np.minimum(1e-3 * weights, 1.0), _NOISE * weights)
        sizes = weights * _sizes(self.values, self.origin) + floors
        activity = by_segment(np.add, self.coefficients * self.values, self.rows, height)
        return activity, by_segment(np.add, sizes, self.rows, height)


def _read(matrix: Entries, history: Floats, live: Ints) -> Floats:
    return history[:, np.searchsorted(live, matrix.columns)]


def _valued_cycle(visit: Visited, chain: Futures) -> Visited:
    """Values that miss their equations by e are wrong by at most e times the longest life of a path."""
    size, chain = visit.block.size, damped_chain(chain, visit.reward)
    life = longest_life(size, np.arange(size), chain)
    if life == np.inf:
        raise CheckFailed("the policy earns for ever round a cycle whose discounts multiply to 1 or more")
    visit.value[:] = chain_values(chain, visit.reward)
    visit.gross[:] = chain_values(replace(chain, risk=MEAN), visit.gross)
    missed = np.abs(visit.reward + chain.checked_worth(visit.value)[chain.of_pair] - visit.value).max()
    if not missed * life <= TOLERANCE * visit.gross.max():
        raise CheckFailed("the values of the policy do not meet their equations")
    return visit


def _valued(visits: list[Visited], risks: list[RiskMeasure], cycle: Visited | None = None) -> Trace:
    below = cycle
    for visit, risk in zip(visits[::-1], risks[::-1], strict=True):
        visit.value[:] += visit.reward
        if isinstance(visit.onward, Onward) and below is not None:
            futures = visit.onward.futures
            visit.value[:] += futures.under(risk).checked_worth(below.value)[futures.of_pair]
            visit.gross[:] += futures.worth(below.gross)[futures.of_pair]
        below = visit
    return visits if cycle is None else [*visits, cycle]
