"""Branch and bound on the entries of the first choices, for a root whose program has only its options.

A *set* leaves each entry some of its options. Its bound is the linear one of the diagram, maximised under the
root's widest rows by their Lagrange multipliers. Many sets are bounded at once, the latest first.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from mdsl.ir.arrays import Bools, Floats, Ints
from mdsl.ir.tolerances import ROUNDING
from mdsl.methods.bundles.diagram import Diagram
from mdsl.methods.bundles.master import Master

_NUMBERS_AT_ONCE, _FEWEST_SETS, _MOST_SETS = 400_000, 16, 1024
_PRICED_ROWS = 4
_HALVINGS, _OCTAVES = 9, 16.0  # of the range in which a multiplier is sought


class Branching:
    def __init__(self, master: Master, diagram: Diagram, order: Ints) -> None:
        """`order` has the entries, from the first to branch on."""
        self._diagram, self._order, self._factors = diagram, order, master.factors
        self._root = _Root(master, diagram.options)
        self._sets, self._bounds = diagram.options[None], np.array([math.inf])  # [set, option, entry]
        self._dropped = -math.inf  # the greatest bound of a set that was not good enough
        self._size = min(max(_NUMBERS_AT_ONCE // (len(diagram) + self._root.size), _FEWEST_SETS), _MOST_SETS)

    @property
    def is_done(self) -> bool:
        return not len(self._sets)

    @property
    def bound(self) -> float:
        return float(self._bounds.max(initial=self._dropped))

    def advance(self, enough: Callable[[], float], value: Callable[[Ints], None]) -> None:
        """Bound some sets, and split those that may beat `enough`. A single combination goes to `value`."""
        rest = max(0, len(self._sets) - self._size)
        allowed = np.ascontiguousarray(self._sets[rest:].transpose(1, 2, 0))
        allowed, possible = self._root.narrowed(allowed)
        constant, terms = self._diagram.bounds(allowed)
        bounds, regrets = self._root.maximised(allowed, constant, terms)
        bounds = np.where(possible, np.minimum(bounds, self._bounds[rest:]), -np.inf)
        is_single = (allowed.sum(axis=0) == 1).all(axis=0)
        for own in sorted(np.flatnonzero(is_single).tolist(), key=lambda own: -bounds[own]):
            if bounds[own] > enough():
                value(self._factors.starts[self._factors.draws : -1] + allowed[:, :-1, own].argmax(axis=0))
                bounds[own] = -np.inf
        by_option = np.where(allowed, bounds - regrets, -np.inf)
        allowed = by_option > enough()
        self._dropped = max(self._dropped, by_option[~allowed].max(initial=-np.inf))
        going = np.flatnonzero(allowed.any(axis=0).all(axis=0))
        sets, by_option = allowed[..., going].transpose(2, 0, 1), by_option[..., going].transpose(2, 0, 1)
        entry = self._order[(sets.sum(axis=1)[:, self._order] > 1).argmax(axis=1)]
        parent, option = np.nonzero(sets[np.arange(len(sets)), :, entry])
        found, children = by_option[parent, option, entry[parent]], sets[parent]
        children[np.arange(len(parent)), :, entry[parent]] = np.arange(sets.shape[1]) == option[:, None]
        order = np.argsort(found, kind="stable")
        self._sets = np.concatenate([self._sets[:rest], children[order]])
        self._bounds = np.append(self._bounds[:rest], found[order])


class _Root:
    """The root's program as rows `matrix x <= room`, over the options and the columns that tell states."""

    def __init__(self, master: Master, options: Bools) -> None:
        program, states = master.program(), master.told_states()
        assert states is not None
        self._states = states
        self._option, self._entry = np.nonzero(options.T)[::-1]  # of each option's column, and of one more
        count, rows = len(self._entry) - 1, program.rows
        dense = np.zeros((len(rows.lower), len(program.objective)))
        dense[rows.entry_rows(), rows.columns] = rows.values
        matrix, room = np.vstack([dense, -dense]), np.append(rows.upper, -rows.lower)
        room = room + ROUNDING * np.abs(matrix).sum(axis=1)
        linear, told = self._by_entry(matrix[:, :count], options), matrix[:, count:]
        least = np.where(options, linear, np.inf).min(axis=1, keepdims=True)
        linear, room = np.where(options, linear - least, 0.0), room - least.sum(axis=(1, 2))
        binds = linear.max(axis=1).sum(axis=1) + told.clip(0).sum(axis=1) > room
        self._linear, self._told, self._room = linear[binds], told[binds], room[binds]
        widths = self._linear.any(axis=1).sum(axis=1)
        self._priced = [row for row in np.argsort(-widths, kind="stable")[:_PRICED_ROWS] if widths[row] > 1]
        self._offset, self._told_gains = program.offset, program.objective[None, count:]
        self._gains = self._by_entry(program.objective[None, :count], options)[0]
        self.size = len(self._room) + 10 * options.size + self._states.size

    def _by_entry(self, rows: Floats, options: Bools) -> Floats:
        """From [row, column] to [row, option, entry]."""
        found = np.zeros((len(rows), *options.shape))
        found[:, self._option[:-1], self._entry[:-1]] = rows
        return found

    def _least_told(self, rows: Floats, allowed: Bools) -> Floats:
        """[row, set] the least that the columns which tell states can add."""
        may = allowed[self._option[self._states], self._entry[self._states]].all(axis=1)
        must = may & (allowed.sum(axis=0) == 1)[self._entry[self._states]].all(axis=1)
        return np.asarray(rows.clip(0) @ must + rows.clip(max=0) @ may)

    def narrowed(self, allowed: Bools) -> tuple[Bools, Bools]:
        """Without the options that the widest rows have no room for; and [set] whether all rows may hold."""
        for row in self._priced:
            own = self._linear[row, :, :, None]
            least = np.where(allowed, own, np.inf).min(axis=0)
            left = self._room[row] - least.sum(axis=0) - self._least_told(self._told[[row]], allowed)
            allowed = allowed & (own - least <= left.clip(0))
        taken = (allowed & (allowed.sum(axis=0) == 1)).reshape(-1, allowed.shape[2])
        used = self._linear.reshape(len(self._room), len(taken)) @ taken + self._least_told(
            self._told, allowed
        )
        return allowed, np.asarray((used <= self._room[:, None]).all(axis=0))

    def maximised(self, allowed: Bools, constant: Floats, terms: Floats) -> tuple[Floats, Floats]:
        """[set] a bound on the root's reward plus a linear function, and how far each option lowers it."""
        total = constant + self._offset - self._least_told(-self._told_gains, allowed)[0]
        scores = np.where(allowed, terms + self._gains[:, :, None], -np.inf)
        for row in self._priced:
            weights = self._linear[row, :, :, None]
            room = self._room[row] - self._least_told(self._told[[row]], allowed)[0]
            price = _multiplier(scores, weights, room)
            scores, total = scores - price * weights, total + price * room
        best = scores.max(axis=0)
        return total + best.sum(axis=0), np.where(allowed, best - scores, 0.0)


def _multiplier(scores: Floats, weights: Floats, room: Floats) -> Floats:
    """[set] about the least price of a row's room at which the best options fit into it."""

    def fits(price: Floats) -> Bools:
        net = scores - price * weights
        used = np.where(net >= net.max(axis=0), weights, np.inf).min(axis=0)
        return np.asarray(used.sum(axis=0) <= room)

    lightest = np.where(scores > -np.inf, weights, np.inf).min(axis=0)
    base = np.where(weights == lightest, scores, -np.inf).max(axis=0)
    rates = (scores - base).clip(0) / np.where(weights > lightest, weights - lightest, np.inf)
    price, step = rates.max(axis=(0, 1)), _OCTAVES
    for _ in range(_HALVINGS):
        step /= 2
        price = np.where(fits(price * 2**-step), price * 2**-step, price)
    return np.where(fits(0 * price), 0.0, price)
