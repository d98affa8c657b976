"""The bound. The optimum is convex in the belief, so a mixture of beliefs is worth at most their mean.

Each child of a point is written as some of another point and the rest in *corners*, which are sure of their
world (Hauskrecht, 2000). That makes a finite Markov model of the points, whose values are bounds (Poupart,
Kim and Kim, 2011). No child counts for more than if all later worlds were seen.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from mdsl.beliefs.world_tables import Beliefs, Children, Tables
from mdsl.ir.arrays import Floats, Ints, grouped, slices, starts_of
from mdsl.ir.graph.chains import first_best
from mdsl.kernels.policy_iteration import optimal_values
from mdsl.runtime.budget import Budget
from mdsl.runtime.clock import checkpoint

_PER_NUMBER, _PER_RATIO, _PER_CALL = 1e-8, 6e-10, 6e-5  # seconds
_NUMBERS = 60_000  # of one table of ratios, which should stay in the cache


def _if_seen(tables: Tables) -> Floats:
    """[world, combination] what it is worth if all worlds are seen from then on."""
    futures = tables.futures.spread(np.ones(len(tables.owner), np.bool_))
    worth = tables.rewards(tables.corners)
    earned = worth[allowed := worth > -np.inf]
    values, gain, _ = optimal_values(
        len(worth), futures, lambda ahead: first_best(earned + ahead[:-1], tables.owner, len(worth))
    )
    worth[allowed] = earned + futures.worth(values)[:-1] + gain * tables.life
    return worth.clip(-1e300)


class Upper:
    """The first points are the corners, and the next is the root."""

    def __init__(self, tables: Tables, budget: Budget) -> None:
        self._tables, self._if_seen, self._budget = tables, _if_seen(tables), budget
        none = np.zeros(0, np.int64)
        self.points = tables.corners.take(none)
        self.children = tables.children(self.points)
        self.value, self._rewards = np.zeros(0), np.zeros((0, tables.combinations))  # [point]
        self._cap, self._slot, self.mixed, self.share = np.zeros(0), none, none, np.zeros(0)  # [child]
        self.root = len(tables.corners.place)
        self.add(tables.corners.plus(tables.root), np.inf)
        self.value = self._worth(self._cap).max(axis=1)

    def add(self, beliefs: Beliefs, values: Floats | float) -> None:
        tables, count, new = self._tables, len(self.value), self._tables.children(beliefs)
        self._budget.spend(_PER_NUMBER * 3 * new.beliefs.weight.size)
        caps = (tables.over_worlds(new.beliefs) @ self._if_seen).max(axis=1, initial=-np.inf)
        weight, parent = new.beliefs.weight, new.parent + count
        slot = parent * tables.combinations + tables.option[new.signal] % tables.combinations
        corner = tables.first_world[new.beliefs.place] + weight.argmax(axis=1)
        old = self.children
        ways = np.append(old.parent, parent), np.append(old.signal, new.signal), np.append(old.mass, new.mass)
        self.children, self.points = Children(*ways, old.beliefs.plus(new.beliefs)), self.points.plus(beliefs)
        self.value = np.append(self.value, np.broadcast_to(values, len(beliefs.place)))
        self._rewards = np.vstack([self._rewards, tables.rewards(beliefs)])
        self._cap, self._slot = np.append(self._cap, caps), np.append(self._slot, slot)
        self.mixed, self.share = np.append(self.mixed, corner), np.append(self.share, weight.max(axis=1))

    def _worth(self, ahead: Floats) -> Floats:
        sums = np.bincount(self._slot, self.children.mass * ahead, self._rewards.size)
        return self._rewards + sums.reshape(self._rewards.shape)

    def _by_corners(self, beliefs: Beliefs) -> Floats:
        tables, corners = self._tables, self._tables.corners
        table = np.zeros((len(tables.stage), tables.ranks))
        table[corners.place, corners.weight.argmax(axis=1)] = self.value[: self.root]
        self._budget.spend(_PER_NUMBER * beliefs.weight.size / 6)
        if len(table) <= 3:  # then one product with each is quicker
            return np.asarray((beliefs.weight @ table.T)[np.arange(len(beliefs.place)), beliefs.place])
        return np.asarray(np.einsum("br,br->b", beliefs.weight, table[beliefs.place]))

    def settle(self, room: float, sweeps: int) -> None:
        """Value iteration, which leaves each child's bound in `ahead`, and each point's best in `taken`."""
        rest = (
            self._by_corners(self.children.beliefs) - self.share * self._by_corners(self.points)[self.mixed]
        )
        for _ in range(sweeps):
            checkpoint()
            self._budget.spend(_PER_CALL + _PER_NUMBER * len(rest))
            self.ahead = np.minimum(self._cap, rest + self.share * self.value[self.mixed])
            worth = self._worth(self.ahead)
            before, self.value = self.value, np.minimum(self.value, np.maximum.reduce(worth.T.copy()))
            if (before - self.value).max() <= room:
                break
        self.taken = worth.argmax(axis=1)

    def flows(self, taken: Ints, sweeps: int) -> Floats:
        """[child] about how much it counts at the root, if each point takes this combination."""
        tables, children, count = self._tables, self.children, len(self.value)
        own = np.flatnonzero(self._slot == children.parent * tables.combinations + taken[children.parent])
        parent, mass, share, mixed = (
            children.parent[own],
            children.mass[own],
            self.share[own],
            self.mixed[own],
        )
        shape = count, len(own)
        sums = sparse.csr_array(
            (mass, np.arange(len(own)), starts_of(np.bincount(parent, minlength=count))), shape
        )
        onward = sparse.csr_array((mass * share, (mixed, parent)), (count, count))
        to_corners = (sums @ tables.over_worlds(children.beliefs.take(own))).T
        from_points = tables.over_worlds(self.points).T
        self._budget.spend(_PER_NUMBER * (len(own) * tables.ranks + sweeps * (to_corners.nnz + len(own)) / 3))
        arriving, visits, found = (
            1.0 * (np.arange(count) == self.root),
            np.zeros(count),
            np.zeros(len(self.share)),
        )
        for _ in range(sweeps):
            visits, before = visits + arriving, arriving
            arriving = onward @ before
            arriving[: self.root] += to_corners @ before - from_points @ arriving
            if arriving.sum() < 0.01:
                break
        found[own] = visits[parent].clip(0) * mass
        return found

    def mix_anew(self, chosen: Ints) -> None:
        """Give some children the point that lowers their bounds most."""
        drop, children = self.value - self._by_corners(self.points), self.children.beliefs
        useful = np.flatnonzero(drop < 0)
        of_place = dict(grouped(self.points.place[useful], useful))
        for place, rows in grouped(children.place[chosen], chosen):
            if (points := of_place.get(place)) is None:
                continue
            ranks = int(np.diff(self._tables.first_world[place : place + 2])[0])
            self._budget.spend(_PER_RATIO * len(rows) * len(points) * ranks + _PER_CALL * ranks / 10)
            with np.errstate(all="ignore"):
                gains = (
                    (-drop[points] / self.points.weight[points, :ranks].T).astype(np.float32).clip(max=1e37)
                )
            weight = children.weight[rows, :ranks].astype(np.float32).clip(1e-30)
            best = np.zeros(len(rows), np.int64)
            for part in slices(len(rows), _NUMBERS // len(points)):
                checkpoint()
                least = weight[part, :1] * gains[0]
                scratch = np.empty_like(least)
                for rank in range(1, ranks):
                    np.minimum(
                        least, np.multiply(weight[part, rank, None], gains[rank], out=scratch), out=least
                    )
                best[part] = points[least.argmax(axis=1)]
            with np.errstate(all="ignore"):
                share = np.fmin.reduce(children.weight[rows] / self.points.weight[best], axis=1)
            is_better = share * drop[best] < self.share[rows] * drop[self.mixed[rows]]
            self.mixed[rows[is_better]], self.share[rows[is_better]] = best[is_better], share[is_better]
