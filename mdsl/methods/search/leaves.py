"""The children of some first choices in a tree of two stages, and cuts on their value.

A leaf's value is concave in the root's variables z, once its integers are relaxed. A dual of each leaf gives
a linear bound on it, and their weighed sum bounds the whole future at every z (Van Slyke and Wets, 1969).
That holds under `risk` too, whose value is the least of such sums.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np

from mdsl.ir.arrays import Bools, Floats, Ints, by_segment, digest, distinct, grouped, pick, rows_of
from mdsl.ir.graph import merging
from mdsl.ir.nodes.problems import Layout, Problems
from mdsl.ir.nodes.tree import Tree
from mdsl.ir.nodes.units import Units
from mdsl.ir.risk import risk_at, weights
from mdsl.kernels.batch import Batch, widened
from mdsl.kernels.cells import Cell
from mdsl.kernels.cut_programs import CutSolver, UnderCuts
from mdsl.kernels.propagation import propagated
from mdsl.kernels.simplex import CutOptima
from mdsl.methods.search.shared_duals import Family, Prices

_MOST_FAMILIES = 2_000
_VIOLATED = 1e-6  # of its terms, from which a ray of another leaf counts
_NONE = np.zeros(0, np.int64)
_NO_CUTS = Cell(np.zeros(0), np.zeros(0), _NONE, np.zeros(0), np.zeros((0, 0)), np.zeros((0, 0)))


class Shared:
    """What all the first choices of one search have in common."""

    def __init__(self, solver: CutSolver) -> None:
        self.solver = solver
        self.families: dict[Hashable, Family] = {}
        self.units: Units | None = None  # fitted to the first leaves that are made
        self.solved = 0  # leaves

    def solve(self, batch: Batch) -> CutOptima:
        """With its integers relaxed. An infeasible program gets a ray."""
        alone = np.zeros(batch.size, np.int64)
        return self.solver.solve(UnderCuts(batch.relaxed(), _NONE, 0, [_NO_CUTS], alone), lasting=False)


@dataclass(frozen=True)
class Cuts:
    """One for each of some pairs: the future is worth at most `intercept + slope . z`.

    Where `bars`, the point is infeasible, and all feasible points make that sum at least 0.
    """

    intercept: Floats  # [pair] infinite if no bound is known
    slope: Floats  # [pair, column]
    bars: Bools  # [pair]

    def at(self, z: Floats) -> Floats:
        """[pair] the future's bound."""
        return np.where(self.bars, -np.inf, self.intercept + (self.slope * z).sum(axis=1))


@dataclass(frozen=True)
class _Points:
    """Leaves, each under some values of the root's variables, and the best dual that is known for each."""

    leaf: Ints  # [point]
    z: Floats  # [point, column]
    used: Floats  # [point, coupled row] C z
    intercept: Floats  # [point] the dual's bound where z = 0, without the leaf's constant reward
    prices: Floats  # [point, coupled row]
    bars: Bools  # [point] it is a ray, which shows the point to be infeasible


class Leaves:
    """A *pair* is one of the combinations that are not plainly infeasible. Numbers are in fitted units."""

    def __init__(self, tree: Tree, shared: Shared) -> None:
        self.shared, clock = shared, shared.solver.settings.clock
        block = tree.root()
        top = tree.problems(block)
        self.combination = _possible(tree.layout(1), top)  # [pair]
        if not len(self.combination):
            return
        wanted = np.isin(np.arange(top.allowed.shape[1]), self.combination)[None]
        futures, children = merging.futures(tree, block, wanted, clock)
        below = tree.problems(children)
        if shared.units is None:
            shared.units = Units.fitted(tree, [(1, top), (2, below)], clock)
        top, below = shared.units.restated(1, top), shared.units.restated(2, below)
        every = np.arange(children.size)
        self.leaves, possible = _uncrossed(Batch.of(tree.layout(2), below, every, 0 * every))
        dead = ~(possible & below.allowed[:, 0])[futures.child]
        alive = (np.bincount(futures.owner, dead, futures.size) == 0)[futures.of_pair]
        root = np.zeros(len(alive), np.int64)
        roots, possible = _uncrossed(Batch.of(tree.layout(1), top, root, self.combination))
        kept = np.flatnonzero(alive & possible)
        self.combination, self.roots = self.combination[kept], roots.take(kept)
        self.futures = replace(futures, of_pair=futures.of_pair[kept])
        self.constant = np.broadcast_to(pick(top.q, root[kept], self.combination), len(kept))
        self._risk = risk_at(top.risk, root[kept], self.combination)
        self._read(below, roots.width)
        self._at_zero: dict[tuple[int, bool], tuple[Prices, Floats]] = {}

    def __len__(self) -> int:
        return len(self.combination)

    def _read(self, below: Problems, width: int) -> None:
        leaves = self.leaves
        self._q = np.broadcast_to(below.q[:, 0], leaves.size)
        self._rows, self._place = np.unique(below.C.rows, return_inverse=True)  # coupled ones; of each entry
        self._columns, self._values = below.C.columns, below.C.values[:, 0]
        self._gains = np.zeros((len(below.r_earlier.values), width))
        self._gains[:, below.r_earlier.columns] = below.r_earlier.values[:, 0]
        first, self._family_of = distinct(leaves.size, [leaves.objective.T, leaves.values.T])
        self._rank = np.zeros(leaves.size, np.int64)  # of a leaf in its family
        self._families: dict[int, tuple[Family, Ints]] = {}
        if len(first) > _MOST_FAMILIES:
            return
        known, pattern = self.shared.families, leaves.pattern()
        for index, members in grouped(self._family_of, np.arange(leaves.size)):
            key = pattern, digest(rows_of(leaves.objective, members[:1]), rows_of(leaves.values, members[:1]))
            if key not in known and len(known) < _MOST_FAMILIES:
                known[key] = Family(Prices.none(leaves), Prices.none(leaves))
            if key in known:
                self._families[index], self._rank[members] = (known[key], members), np.arange(len(members))

    def cuts(self, pairs: Ints, z: Floats) -> Cuts:
        """The tightest at `z` [pair, column] by the known duals. Only leaves that none bounds are solved."""
        points, of_edge = self._points(pairs, z)
        for index, own in grouped(self._family_of[points.leaf], np.arange(len(points.leaf))):
            if index in self._families:
                self._bound(index, points, own)
                if np.isinf(points.intercept[own]).all() and len(own) > 1:
                    self._solve(points, own[:1])
                    self._bound(index, points, own[1:])
        self._solve(points, np.flatnonzero(np.isinf(points.intercept)))
        return self._summed(pairs, points, of_edge)

    def solved(self, pair: int, z: Floats) -> tuple[Cuts, Floats]:
        """The cut that touches the future's value at `z`, and the variables of each outcome's leaf."""
        points, of_edge = self._points(np.array([pair]), z[None])
        x = self._solve(points, np.arange(len(points.leaf)))
        return self._summed(np.array([pair]), points, of_edge), x[of_edge]

    def _points(self, pairs: Ints, z: Floats) -> tuple[_Points, Ints]:
        """And the point of each of the pairs' edges."""
        edge, owner = self.futures.edges(self.futures.of_pair[pairs])
        leaf = self.futures.child[edge].astype(np.int64)
        first, of_edge = distinct(len(leaf), [leaf, distinct(len(z), [z.T])[1][owner]])
        leaf, z = leaf[first], z[owner[first]]
        terms = rows_of(self._values, leaf) * z[:, self._columns]
        used = by_segment(np.add, terms, self._place, len(self._rows))
        unknown = np.full(len(leaf), np.inf), np.zeros_like(used), np.zeros(len(leaf), np.bool_)
        return _Points(leaf, z, used, *unknown), of_edge

    def _bound(self, index: int, points: _Points, own: Ints) -> None:
        family, members = self._families[index]
        for are_rays, prices in ((False, family.duals), (True, family.rays)):
            if not len(prices):
                continue
            if self._at_zero.get((index, are_rays), (None,))[0] is not prices:
                self._at_zero[index, are_rays] = prices, prices.at_zero(self.leaves.take(members))
            at_zero, rates = self._at_zero[index, are_rays][1], prices.rows[:, self._rows]
            bounds, rank = points.used[own] @ -rates.T, self._rank[points.leaf[own]]
            bounds += at_zero[rank]
            best = bounds.argmin(axis=1)
            intercept, rates, taken = at_zero[rank, best], rates[best], np.ones(len(own), np.bool_)
            if are_rays:
                terms = rates * points.used[own]
                taken = intercept - terms.sum(axis=1) < -_VIOLATED * (1 + np.abs(terms).sum(axis=1))
            points.intercept[own[taken]], points.prices[own[taken]] = intercept[taken], rates[taken]
            points.bars[own[taken]] = are_rays

    def _solve(self, points: _Points, own: Ints) -> Floats:
        """[own, column] the optima. Their duals are shared."""
        if not len(own):
            return np.zeros((0, self.leaves.width))
        batch, used = self.leaves.take(points.leaf[own]), np.zeros((len(own), self.leaves.height))
        used[:, self._rows] = points.used[own]
        optima = self.shared.solve(batch.on_columns(np.arange(batch.width), used))
        self.shared.solved += len(own)
        bars, endless = optima.objective == -np.inf, optima.objective == np.inf
        duals = np.where(endless[:, None], 0.0, optima.duals)
        points.intercept[own] = np.where(endless, np.inf, optima.bound + (duals * used).sum(axis=1))
        points.prices[own], points.bars[own] = duals[:, self._rows], bars
        for index, found in grouped(self._family_of[points.leaf[own]], np.arange(len(own))):
            if index in self._families:
                family, member = self._families[index][0], batch.take(found[:1])
                family.duals = family.duals.with_more(member, duals[found[~(bars | endless)[found]]], False)
                family.rays = family.rays.with_more(member, duals[found[bars[found]]], True)
        return optima.x

    def _summed(self, pairs: Ints, points: _Points, of_edge: Ints) -> Cuts:
        order, width = np.argsort(self._columns, kind="stable"), points.z.shape[1]
        terms = rows_of(self._values, points.leaf)[:, order] * points.prices[:, self._place[order]]
        slope = -by_segment(np.add, terms, self._columns[order], width)
        slope += rows_of(self._gains, points.leaf) * ~points.bars[:, None]
        intercept = points.intercept + self._q[points.leaf] * ~points.bars
        edge, owner = self.futures.edges(self.futures.of_pair[pairs])
        value = (intercept + (slope * points.z).sum(axis=1))[of_edge]
        discount, barred = self.futures.discount[edge], points.bars[of_edge]
        risk = None if self._risk is None else (self._risk[0][pairs][owner], self._risk[1][pairs][owner])
        weight = weights(discount * value, self.futures.probability[edge], owner, risk) * discount
        bars = np.bincount(owner, barred, len(pairs)) > 0
        if bars.any():  # then only the leaf that is farthest from feasible counts
            ranked = np.lexsort((np.where(barred, value, np.inf), owner))
            worst = ranked[np.flatnonzero(np.diff(owner, prepend=-1))[bars]]
            weight = np.where(bars[owner], 0.0, weight)
            weight[worst] = 1
        endless_points = np.isinf(intercept)
        terms = np.vstack([slope.T, np.where(endless_points, 0.0, intercept)]).take(of_edge, axis=1) * weight
        sums = by_segment(np.add, terms, owner, len(pairs))
        endless = ~bars & (np.bincount(owner, endless_points[of_edge], len(pairs)) > 0)
        return Cuts(np.where(endless, np.inf, sums[-1]), sums[:-1].T, bars)


def _possible(layout: Layout, root: Problems) -> Ints:
    """The combinations that are allowed, less those whose rows plainly cannot hold."""
    allowed = np.flatnonzero(root.allowed[0])
    if not len(allowed) or not len(layout.rows):
        return allowed
    return allowed[~propagated(Batch.of(layout, root, 0 * allowed, allowed))[1]]


def _uncrossed(batch: Batch) -> tuple[Batch, Bools]:
    """With no bound past its opposite, and [program] whether none was by more than rounding."""
    possible = np.ones(batch.size, np.bool_)
    for lower, upper in ((batch.lower, batch.upper), (batch.row_lower, batch.row_upper)):
        if (lower > upper).any():
            low, high = widened(lower, upper)
            possible &= (low <= high).all(axis=1)
    if (batch.lower > batch.upper).any():
        batch = replace(batch, lower=np.minimum(batch.lower, batch.upper))
    if (batch.row_lower > batch.row_upper).any():
        batch = replace(batch, row_lower=np.minimum(batch.row_lower, batch.row_upper))
    return batch, possible
