"""Every answer is checked here before it is shown.

The check trusts no method. It makes the nodes that the plan reaches afresh from the tree, tests
each row, bound and integrality there, and works out the plan's value by itself. A row's
tolerance is a share of its own terms, so no amount elsewhere in the model loosens it. The bound and the
statuses are tested where they arise, in `mdsl.solvers.evidence`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from mdsl.errors import SolverError
from mdsl.ir import paths
from mdsl.ir.arrays import Bools, Floats, Ints, by_segment, distinct, matches, mix, pick, slices
from mdsl.ir.graph import block_size, expand
from mdsl.ir.node import Entries, Names, Problems
from mdsl.ir.plan import Decisions, Plan, Trace, Visited
from mdsl.ir.risk import weighed
from mdsl.ir.tree import Block, Branches, Tree, are_integer
from mdsl.ir.units import Units, UnitsByLayout
from mdsl.kernels.batch import beside
from mdsl.kernels.big_m_guard import big_m_entries
from mdsl.methods.protocol import Claim
from mdsl.runtime.clock import Clock

TOLERANCE = 1e-6
_NOISE = 0.1  # the least size of a continuous variable, in fitted units: a solver's zero is not exact


class CheckFailed(SolverError):
    """A method's answer is not what it claims to be."""


@dataclass(frozen=True)
class Pairs:
    """The different (node, point of the plan) pairs at one stage."""

    block: Block
    point: Ints
    branches: Branches | None


@dataclass(frozen=True)
class _Part:
    """Some pairs of a stage, with the problems of their nodes."""

    nodes: slice
    problems: Problems


def verify(tree: Tree, claim: Claim, gap: float, clock: Clock) -> Trace:
    """Check the plan of a claim, and what the claim claims for it."""
    assert claim.plan is not None
    trace = check(tree, claim.plan, clock)
    value, noise = float(trace[0].value[0]), TOLERANCE * float(trace[0].gross[0])
    sense = 1 if tree.maximize else -1
    if value < claim.objective - noise or value > claim.bound + noise:
        told = f"{sense * claim.objective:.9g} with the bound {sense * claim.bound:.9g}"
        raise CheckFailed(f"the policy is worth {sense * value:.9g}, but the solver claims {told}")
    if claim.status == "optimal" and not claim.bound - value <= gap * abs(value) + noise:
        raise CheckFailed(
            f"the policy is worth {sense * value:.9g}, far from the bound {sense * claim.bound:.9g}"
        )
    return trace


def check(tree: Tree, plan: Plan, clock: Clock, detail: bool = False) -> Trace:
    """The nodes that a plan reaches, with their values.

    `detail` is for showing a plan that has passed: its blocks include `SHOWN`, and nothing is tested again.
    """
    stages = walk(tree, plan, clock, detail)
    earlier = _Earlier(tree, [list(_parts(tree, pairs.block)) for pairs in stages] if tree.may_couple else [])
    blocks = [(stage, part.problems) for stage, parts in enumerate(earlier.parts, 1) for part in parts]
    joint, by_layout = Units.fitted(tree, blocks, clock).without_money(), UnitsByLayout(tree, clock)
    visits, risks = [], []
    node, history = np.zeros(1, np.int64), np.zeros((1, 0))
    for stage, pairs in enumerate(stages, 1):
        clock.check()
        combination, x = plan[stage - 1].combination[pairs.point[node]], plan[stage - 1].x[pairs.point[node]]
        block = pairs.block if len(node) == pairs.block.size else pairs.block.take(node)
        reward, value, gross = np.zeros((3, len(node)))
        visit = Visited(block, combination, x.copy(), reward, value, gross, None)
        risk = np.zeros((2, len(node)))
        for part in earlier.parts[stage - 1] if earlier.parts else _parts(tree, pairs.block):
            own = slice(*np.searchsorted(node, [part.nodes.start, part.nodes.stop]))
            local = node[own] - part.nodes.start
            if not np.array_equal(
                part.problems.leaf, np.diff(plan[stage - 1].starts)[pairs.point[part.nodes]] == 0
            ):
                raise CheckFailed(f"the policy ends too early, at stage {stage}")
            units = joint if blocks else by_layout.of(stage, part.problems)
            _test(
                tree, visit, own, part.problems, local, history[own], earlier.live[stage - 1], units, detail
            )
            if part.problems.risk is not None:
                risk[0, own], risk[1, own] = (
                    pick(a, local, combination[own])
                    for a in (part.problems.risk.tail, part.problems.risk.weight)
                )
        if pairs.branches is not None:
            branches, node, history = earlier.advance(pairs.branches, node, history, visit.x)
            visit = replace(visit, branches=branches)
        visits.append(visit)
        risks.append(risk)
    return _valued(visits, risks)


def _parts(tree: Tree, block: Block) -> Iterator[_Part]:
    for nodes in slices(block.size, block_size(tree, block.stage)):
        yield _Part(nodes, tree.problems(block.take(nodes)))


def walk(tree: Tree, plan: Plan, clock: Clock, detail: bool = False) -> list[Pairs]:
    """The nodes that a plan's choices reach, stage by stage."""
    block, point = tree.root(detail), np.zeros(1, np.int64)
    found: list[Pairs] = []
    for stage, decisions in enumerate(plan, 1):
        counts = np.diff(decisions.starts)[point]
        if not counts.any():
            return [*found, Pairs(block, point, None)]
        if stage == tree.stages:
            break
        wanted = np.zeros((block.size, len(tree.layout(stage).combinations)), np.bool_)
        wanted[np.arange(block.size), decisions.combination[point]] = counts > 0
        branches = expand(tree, block, wanted, clock, detail)
        if not np.array_equal(np.bincount(branches.parent, minlength=block.size), counts):
            break
        successor = _successors(decisions, point[branches.parent], branches.outcome)
        first, child = distinct(len(successor), [branches.child, successor])
        children = branches.children.take(branches.child[first])
        found.append(Pairs(block, point, replace(branches, child=child, children=children)))
        block, point = children, successor[first]
    raise CheckFailed(f"the policy does not fit the outcomes of stage {block.stage}")


def _successors(decisions: Decisions, point: Ints, outcome: Ints) -> Ints:
    return np.asarray(decisions.successor[decisions.starts[point] + outcome])


class _Earlier:
    """The earlier variables that reached nodes read.

    One pair may be reached with many histories. Two count as one if a random mixture of all later rows
    cannot tell them apart, which keeps the check of a merged plan as small as the plan.
    """

    def __init__(self, tree: Tree, parts: list[list[_Part]]) -> None:
        self.parts, self.first_ids = parts, tree.first_ids
        self.live = [np.zeros(0, np.int64)] * (tree.stages + 1)  # per stage, sorted variable ids
        self.mixture = [np.zeros(0)] * (tree.stages + 1)
        for stage in range(len(parts), 1, -1):
            kept = self.live[stage] < self.first_ids[stage - 1]
            matrices = [m for part in parts[stage - 1] for m in (part.problems.C, part.problems.r_earlier)]
            ids = np.concatenate([self.live[stage][kept], *(matrix.columns for matrix in matrices)])
            mixed = [_mixed(matrix, stage * len(matrices) + k) for k, matrix in enumerate(matrices)]
            self.live[stage - 1], place = np.unique(ids, return_inverse=True)
            self.mixture[stage - 1] = np.bincount(
                place, np.concatenate([self.mixture[stage][kept], *mixed])
            ).astype(np.float64)

    def advance(
        self, branches: Branches, node: Ints, history: Floats, x: Floats
    ) -> tuple[Branches, Ints, Floats]:
        """The edges of each history, and the nodes and histories that they lead to, sorted by node."""
        stage = branches.children.stage - 1
        before, after = self.live[stage - 1], self.live[stage]
        if not len(before) and not len(after):
            return branches, np.arange(branches.children.size), np.zeros((branches.children.size, 0))
        old = after < self.first_ids[stage - 1]
        passed = np.hstack(
            [history[:, np.searchsorted(before, after[old])], x[:, after[~old] - self.first_ids[stage - 1]]]
        )
        scale = (np.abs(passed) @ np.abs(self.mixture[stage])).max(initial=0)
        mark = np.round(passed @ self.mixture[stage] / (1e-12 * scale or 1))
        edge, parent = matches(branches.parent, node)
        heads, child = distinct(len(edge), [branches.child[edge], mark[parent]])
        order = np.argsort(branches.child[edge[heads]], kind="stable")
        heads, reached = heads[order], branches.child[edge[heads[order]]]
        found = Branches(
            parent,
            branches.combination[edge],
            branches.outcome[edge],
            branches.probability[edge],
            branches.discount[edge],
            np.argsort(order)[child],
            branches.children.take(reached),
        )
        return found, reached, passed[parent[heads]]


def _mixed(matrix: Entries, salt: int) -> Floats:
    """[entry] a random combination of the matrix's rows at all nodes, each first scaled to size 1."""
    height = int(matrix.rows.max(initial=-1)) + 1
    size = by_segment(np.maximum, np.abs(matrix.values), matrix.rows, height)
    draws = mix(np.arange(size.size, dtype=np.uint64) + np.uint64(salt << 40)).reshape(size.shape) / 2.0**64
    return np.asarray(
        (matrix.values * ((0.5 + draws) / np.where(size > 0, size, 1.0))[..., matrix.rows]).mean(axis=(0, 1))
    )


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
    """Test the nodes `own` of a visit, and fill in their rewards.

    Variables are moved onto bounds and integers.
    """
    layout, combination = tree.layout(visit.block.stage), visit.combination[own]

    def require(holds: Bools, what: Callable[[int], str]) -> None:
        if not has_passed and not holds.all():
            first, entry = np.unravel_index(np.argmin(holds), holds.shape)
            route = paths.route_of(visit.block, own.start + int(first))
            raise CheckFailed(f"{what(int(entry))} {paths.describe(paths.steps(tree, route))}")

    def named(names: Names, text: str) -> Callable[[int], str]:
        return lambda entry: f"`{names.label(entry)}` {text}"

    def at(array: Floats) -> Floats:
        return pick(array, node, combination)

    require(problems.allowed[node, combination][:, None], lambda _: "the choices are ruled out")
    problems, unit = units.restated(visit.block.stage, problems), units.of_columns(visit.block.stage)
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
        room = TOLERANCE * np.where(layout.integer, 1.0, np.abs(inside) + _NOISE)
        require(
            (np.abs(inside - whole) <= room) & (lower - upper <= room),
            named(layout.columns, "is outside its bounds"),
        )
        x = np.where(layout.integer, whole, inside) + 0.0
        visit.x[own] = x * unit

        A, C = problems.A, problems.C
        own_terms = _Terms(A.rows, at(A.values), x[:, A.columns], layout.integer[A.columns])
        earlier_terms = _Terms(C.rows, at(C.values), _read(C, history, live), are_integer(tree, C.columns))
        activity, size = own_terms.joined(earlier_terms).sums(len(layout.rows))
        low, high = at(problems.row_lower), at(problems.row_upper)
        holds = (activity >= low - TOLERANCE * size) & (activity <= high + TOLERANCE * size)
        require(holds, named(layout.rows, "is violated"))

        terms = np.hstack(
            [at(problems.r) * x, at(problems.r_earlier.values) * _read(problems.r_earlier, history, live)]
        )
        reward += terms.sum(axis=1)
        noise = 1e-3 * np.where(layout.integer, 1.0, _NOISE)
        gross += np.abs(terms).sum(axis=1) + np.abs(at(problems.r)) @ noise
    visit.reward[own], visit.gross[own] = reward, gross


@dataclass(frozen=True)
class _Terms:
    """The terms of some rows at some nodes."""

    rows: Ints  # [entry], sorted
    coefficients: Floats  # [node or 1, entry]
    values: Floats  # [node, entry]
    integer: Bools  # [entry]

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
        )

    def sums(self, height: int) -> tuple[Floats, Floats]:
        """[node, row] the activity, and the size that a violation is measured against.

        A big-M is exact, so it excuses rounding error and no more.
        """
        big = big_m_entries(self.coefficients, self.rows, self.integer)
        weights = np.abs(self.coefficients) * np.where(big, 1e-5, 1.0)
        floors = np.where(self.integer, np.minimum(1e-3 * weights, 1.0), _NOISE * weights)
        sizes = weights * np.abs(self.values) + floors
        activity = by_segment(np.add, self.coefficients * self.values, self.rows, height)
        return activity, by_segment(np.add, sizes, self.rows, height)


def _read(matrix: Entries, history: Floats, live: Ints) -> Floats:
    return history[:, np.searchsorted(live, matrix.columns)]


def _valued(visits: list[Visited], risks: list[Floats]) -> Trace:
    below = None
    for visit, (tail, weight) in zip(visits[::-1], risks[::-1], strict=True):
        branches, size = visit.branches, len(visit.reward)
        visit.value[:] = visit.reward
        if branches is not None and below is not None:
            parent = branches.parent
            risk = (np.where(tail > 0, tail, 1.0)[parent], weight[parent]) if weight.any() else None
            visit.value[:] += weighed(
                branches.discount * below.value[branches.child], branches.probability, parent, size, risk
            )
            visit.gross[:] += np.bincount(
                parent, branches.probability * branches.discount * below.gross[branches.child], size
            )
        below = visit
    return visits
