"""The children of some first choices in a tree of two stages, and cuts on their value.

A leaf's value is concave in the root's variables z, once its integers are relaxed. A dual of each leaf gives
a linear bound on it, and their weighed sum bounds the whole future at every z (Van Slyke and Wets, 1969).
That holds under `risk` too, whose value is the least of such sums.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from functools import partial

import numpy as np

from mdsl.cuts.aggregation import Cuts, weighed_cuts
from mdsl.cuts.children import Children, Exits
from mdsl.cuts.dual_pool import DualPool
from mdsl.cuts.matrices import Matrices
from mdsl.cuts.value_function import new_cell
from mdsl.ir.arrays import Bools, Floats, Ints, digest, distinct, grouped, pick, rows_of
from mdsl.ir.graph import merging
from mdsl.ir.nodes.problems import Layout, Problems
from mdsl.ir.nodes.tree import Tree
from mdsl.ir.nodes.units import Units
from mdsl.kernels.batch import Batch, widened
from mdsl.kernels.cells import FEASIBILITY
from mdsl.kernels.cut_programs import CutOptima, CutSolver, UnderCuts
from mdsl.kernels.propagation import propagate_bounds

_MOST_FAMILIES = 2_000
_VIOLATED = 1e-6  # of its terms, from which a ray of another leaf counts
_MOST_DUALS = 1500  # of one family
_NONE = np.zeros(0, np.int64)
_NO_CUTS = new_cell(np.zeros(0), np.zeros(0), _NONE, np.zeros(0), np.zeros((0, 0)))


class Shared:
    """What all the first choices of one search have in common."""

    def __init__(self, solver: CutSolver) -> None:
        self.solver = solver
        self.families: dict[Hashable, tuple[DualPool, DualPool]] = {}  # the duals and the rays of each
        self.units: Units | None = None  # fitted to the first leaves that are made
        self.solved = 0  # leaves

    def solve(self, batch: Batch) -> CutOptima:
        """With its integers relaxed. An infeasible program gets a ray."""
        alone = np.zeros(batch.size, np.int64)
        return self.solver.solve(UnderCuts(batch.relaxed(), _NONE, 0, [_NO_CUTS], alone), lasting=False)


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
            shared.units = Units.fitted(tree, [(1, top), (2, below)], clock, not shared.solver.settings.safe)
        top, below = shared.units.restated(1, top), shared.units.restated(2, below)
        every = np.arange(children.size)
        self.leaves, possible = _uncrossed(Batch.of(tree.layout(2), below, every, 0 * every))
        dead = ~(possible & below.allowed[:, 0])[futures.child]
        alive = (np.bincount(futures.owner, dead, futures.size) == 0)[futures.of_pair]
        root = np.zeros(len(alive), np.int64)
        roots, possible = _uncrossed(Batch.of(tree.layout(1), top, root, self.combination))
        kept = np.flatnonzero(alive & possible)
        self.combination, self.roots = self.combination[kept], roots.take(kept)
        futures = futures.under(top.risk.at(root, np.flatnonzero(wanted)))
        self.futures = replace(futures, of_pair=futures.of_pair[kept])
        self.constant = np.broadcast_to(pick(top.q, root[kept], self.combination), len(kept))
        self._read(below, roots.width)

    def __len__(self) -> int:
        return len(self.combination)

    def _read(self, below: Problems, width: int) -> None:
        leaves, links, gains = self.leaves, below.C, below.r_earlier
        self._q = np.broadcast_to(below.q[:, 0], leaves.size)
        self._rows, row = np.unique(links.rows, return_inverse=True)  # the coupled ones
        self._links = Matrices(row, links.columns, links.values[:, 0], (len(self._rows), width))
        self._gains = Matrices(gains.rows, gains.columns, gains.values[:, 0], (1, width))
        self._sides = leaves.row_lower, leaves.lower, leaves.row_upper, leaves.upper
        marks = [leaves.objective, leaves.values, *map(np.isfinite, self._sides)]
        first, self._family_of = distinct(leaves.size, [own.T for own in marks if (own != own[:1]).any()])
        self._pools: dict[int, tuple[DualPool, DualPool]] = {}
        self._varying: dict[int, list[Ints]] = {}
        known, pattern = self.shared.families, leaves.pattern()
        for index, members in (
            grouped(self._family_of, np.arange(leaves.size)) if len(first) <= _MOST_FAMILIES else ()
        ):
            key = pattern, digest(*(rows_of(own, members[:1]) for own in marks))
            if key not in known and len(known) < _MOST_FAMILIES:
                member = [rows_of(side, members[:1]) for side in self._sides]
                pool = partial(
                    DualPool, member, np.arange(leaves.height), np.arange(leaves.width), _MOST_DUALS
                )
                known[key] = pool(), pool()
            if key in known:
                self._pools[index] = known[key]
                self._varying[index] = known[key][0].differing(
                    [rows_of(side, members) for side in self._sides]
                )

    def cuts(self, pairs: Ints, z: Floats) -> Cuts:
        """The tightest at `z` [pair, column] by the known duals. Only leaves that none bounds are solved."""
        children, found = self._children(pairs, z)
        for family, points in grouped(self._family_of[children.node], np.arange(len(children.node))):
            if family in self._pools:
                self._bound(family, children, points, found)
                if np.isinf(found.intercept[points]).all() and len(points) > 1:
                    self._solve(children, points[:1], found)
                    self._bound(family, children, points[1:], found)
        self._solve(children, np.flatnonzero(np.isinf(found.intercept)), found)
        return _summed(children, found)

    def solved(self, pair: int, z: Floats) -> tuple[Cuts, Floats]:
        """The cut that touches the future's value at `z`, and the variables of each outcome's leaf."""
        children, found = self._children(np.array([pair]), z[None])
        x = self._solve(children, np.arange(len(children.node)), found)
        return _summed(children, found), x[children.child]

    def _children(self, pairs: Ints, z: Floats) -> tuple[Children, Cuts]:
        """With no cut yet at any of their points."""
        children = Children.of(self.futures, Exits(self.futures.of_pair[pairs], z), exactly=True)
        count = len(children.node)
        return children, Cuts(np.full(count, np.inf), np.zeros_like(children.state), np.ones(count, np.bool_))

    def _cuts_of(self, leaf: Ints, used: Floats, bound: Floats, prices: Floats, feasible: Bools) -> Cuts:
        """From each dual's bound where C z is `used`, and its prices on the coupled rows."""
        slope = self._gains.weighed(leaf, feasible[:, None].astype(np.float64)) - self._links.weighed(
            leaf, prices
        )
        return Cuts(bound + (prices * used).sum(axis=1) + self._q[leaf] * feasible, slope, feasible)

    def _bound(self, family: int, children: Children, points: Ints, found: Cuts) -> None:
        leaf = children.node[points]
        used = self._links.times(leaf, children.state[points])
        for feasible, pool in zip((True, False), self._pools[family], strict=True):
            if len(pool):
                bound, prices = pool.tightest(self._sides, self._varying[family], leaf, self._rows, used)
                cuts = self._cuts_of(leaf, used, bound, prices, np.full(len(leaf), feasible))
                taken = np.flatnonzero(
                    feasible | (bound < -_VIOLATED * (1 + np.abs(prices * used).sum(axis=1)))
                )
                found.fill(points[taken], cuts.take(taken))

    def _solve(self, children: Children, points: Ints, found: Cuts) -> Floats:
        """[point, column] the optima. Their duals are shared."""
        if not len(points):
            return np.zeros((0, self.leaves.width))
        leaf, used = children.node[points], np.zeros((len(points), self.leaves.height))
        batch, used[:, self._rows] = self.leaves.take(leaf), self._links.times(leaf, children.state[points])
        optima = self.shared.solve(batch.on_columns(np.arange(batch.width), used))
        self.shared.solved += len(points)
        feasible, endless = optima.objective > -np.inf, optima.objective == np.inf
        duals, bound = np.where(endless[:, None], 0.0, optima.duals), np.where(endless, np.inf, optima.bound)
        found.fill(points, self._cuts_of(leaf, used[:, self._rows], bound, duals[:, self._rows], feasible))
        for family, own in grouped(self._family_of[leaf[~endless]], np.flatnonzero(~endless)):
            for rewarded, pool in zip((True, False), self._pools.get(family, ()), strict=False):
                if len(rows := duals[own[feasible[own] == rewarded]]):
                    reduced = _reduced_costs(batch.take(own[:1]), rows, rewarded)
                    pool.add(rows, reduced, np.zeros(len(rows)), unless_known=True)
        return optima.x


def _reduced_costs(member: Batch, duals: Floats, rewarded: bool) -> Floats:
    matrix = Matrices(member.rows, member.columns, member.values, (member.height, member.width))
    return np.asarray(member.objective * rewarded - matrix.weighed(_NONE, duals))


def _summed(children: Children, found: Cuts) -> Cuts:
    """For each exit, a feasibility cut if it has one, and else the cut on its value."""
    intercept, slope, _ = weighed_cuts(children, found.take(children.child), 1)
    feasible = np.isinf(intercept[:, FEASIBILITY])
    own = np.arange(len(feasible)), np.where(feasible, 0, FEASIBILITY)
    return Cuts(intercept[own], slope[own], feasible)


def _possible(layout: Layout, root: Problems) -> Ints:
    """The combinations that are allowed, less those whose rows plainly cannot hold."""
    allowed = np.flatnonzero(root.allowed[0])
    if not len(allowed) or not len(layout.rows):
        return allowed
    return allowed[~propagate_bounds(Batch.of(layout, root, 0 * allowed, allowed))[1]]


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
