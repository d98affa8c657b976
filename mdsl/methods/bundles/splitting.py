"""Splitting the outcomes of a block into bundles, which holds for all first choices at once.

Solve the block with each bound at its loosest over a box. No outcome of the box is worth more, so if that
point meets each bound at its tightest too, it is best in all of them, and the box is a bundle. Otherwise
split the box at a factor that the point needs. A factor that moves a coefficient is split first, into its
single values.
"""

from __future__ import annotations

import heapq
import math
from dataclasses import dataclass, field, replace

import numpy as np

from mdsl.ir.arrays import Bools, Floats, Ints
from mdsl.ir.factors import Factors, Tables
from mdsl.kernels.node_problems import NodeSolver
from mdsl.methods.bundles.blocks import VariableBlock

_WAVE = 48  # boxes that are solved together


@dataclass(eq=False)
class Box:
    """A node of the tree of splits. Without `parts` it is a bundle, unless it is still open."""

    holds: Bools  # [value]
    given: list[float]  # [option of the entry of the box above] the probability of going on to this one
    likeliest: float  # no combination reaches it with a higher probability
    bound: float = math.inf  # on the value of each of its outcomes
    value: float | None = None  # of `x`, in a bundle; -inf if it is infeasible, and +inf if unbounded
    x: Floats | None = None
    entry: int = -1  # the factor that sets the probabilities of its parts, if one does
    parts: list[Box] = field(default_factory=list)


class Splitting:
    """The tree of one block. It grows at the likeliest open boxes, so that it is of use at any time."""

    def __init__(self, block: VariableBlock, factors: Factors) -> None:
        self.block, self._factors = block, factors
        self.boxes = [Box(np.ones(len(factors.codes), np.bool_), [1.0], 1.0)]  # each before its parts
        self.bundles = 1  # with the open boxes
        self._open = [(0.0, 0)]  # a heap of places in `boxes`
        self._needed = np.zeros(len(factors))  # how often a point has needed each
        read = np.unique(factors.factor[np.append(block.ceilings.states, block.coefficients.states)])
        entries, followers = np.unique(factors.follows[read], return_counts=True)
        self._shared = set(entries[followers > 1].tolist())  # whose factors may rule each other out

    @property
    def is_done(self) -> bool:
        return not self._open

    def advance(self, solver: NodeSolver) -> None:
        """Solve some open boxes. If that is stopped, they stay open."""
        wave = [heapq.heappop(self._open) for _ in range(min(_WAVE, len(self._open)))]
        places = [place for _, place in wave if not self._split_at_coefficient(self.boxes[place])]
        try:
            self._solve([self.boxes[place] for place in places], solver)
        finally:
            for place in places:
                if self.boxes[place].value is None and not self.boxes[place].parts:
                    self._leave_open(place)

    def _solve(self, boxes: list[Box], solver: NodeSolver) -> None:
        if not boxes:
            return
        batch = self.block.batch(np.array([box.holds for box in boxes]), loosest=True)
        found = solver.solve(batch)
        for place in np.flatnonzero(found.objective == np.inf).tolist():  # any point shows what it needs
            one = batch.take(np.array([place]))
            found.x[place] = solver.solve(replace(one, objective=0 * one.objective)).x[0]
        answers = zip(found.objective.tolist(), found.bound.tolist(), found.x, strict=True)
        for box, (value, bound, x), needs in zip(
            boxes, answers, self.block.needs(batch, found.x), strict=True
        ):
            box.bound = bound
            if value == -math.inf:
                box.value = value
            else:
                self._serve(box, value, x.copy(), needs)

    def _serve(self, solved: Box, value: float, x: Floats, needs: Floats) -> None:
        """Split off the outcomes that a point serves, and leave the others open."""
        ceilings = self.block.moving
        least, most = ceilings.ranges(solved.holds)
        # The solver has judged the loosest bounds. A ray, unlike a point, needs all infinite ones.
        needs = np.where((most == np.inf) & (value == math.inf), np.inf, np.minimum(needs, most))
        waiting = [(solved, least)]
        while waiting:
            box, least = waiting.pop()
            if not (unmet := least < needs).any():
                box.value, box.x = value, x
                continue
            among, spread = self._moving_factors(ceilings, box.holds, unmet)
            self._needed[among] += box is solved
            factor = int(among[np.lexsort((spread, self._needed[among]))[-1]])
            values = self._values(box, factor)
            least, most = ceilings.ranges(self._narrowed(box, factor, list(values[:, None])))
            if (fits := (most >= needs).all(axis=1)).all() or not fits.any():
                order = np.lexsort((least[:, unmet][:, 0], most[:, unmet][:, 0]))
                fits = np.isin(np.arange(len(values)), order[len(values) // 2 :])
            for place, own in zip(
                self._split(box, factor, [values[fits], values[~fits]]), (fits, ~fits), strict=True
            ):
                if place is not None and (most[own].max(axis=0) >= needs).all():
                    waiting.append((self.boxes[place], least[own].min(axis=0)))
                elif place is not None:
                    self._leave_open(place)

    def _split_at_coefficient(self, box: Box) -> bool:
        tables = self.block.coefficients
        if not len(tables.number):
            return False
        among = self._moving_factors(tables, box.holds, np.ones(len(tables), np.bool_))[0]
        if len(among):
            for place in self._split(box, int(among[0]), list(self._values(box, int(among[0]))[:, None])):
                if place is not None:
                    self._leave_open(place)
        return bool(len(among))

    def _moving_factors(self, tables: Tables, box: Bools, numbers: Bools) -> tuple[Ints, Floats]:
        """Those that still move some of the numbers in a box, each with the range of its term."""
        least, most = tables.term_ranges(box)
        terms = np.flatnonzero((least < most) & numbers[tables.number])
        factors = self._factors.factor[tables.states[tables.starts[terms]]]
        term, place = np.nonzero(self._factors.totals(box)[factors] > 1)
        return factors[term, place], (most[terms] - least[terms])[term]

    def _values(self, box: Box, factor: int) -> Ints:
        own = self._factors.of(factor)
        return np.asarray(own.start + np.flatnonzero(box.holds[own]))

    def _narrowed(self, box: Box, factor: int, groups: list[Ints]) -> Bools:
        """[group, value]"""
        found = np.repeat(box.holds[None], len(groups), axis=0)
        found[:, self._factors.of(factor)] = False
        for row, values in zip(found, groups, strict=True):
            row[values] = True
        return found

    def _split(self, box: Box, factor: int, groups: list[Ints]) -> list[int | None]:
        """The place of each part, or None if no option of its entry leads to it."""
        factors, places = self._factors, list[int | None]()
        box.entry, whole = int(factors.follows[factor]), factors.masses(box.holds, factor)
        is_shared = box.entry >= 0 and box.entry in self._shared
        for holds in self._narrowed(box, factor, groups):
            given = factors.masses(holds, factor) / np.where(whole > 0, whole, 1.0)
            if is_shared and not factors.admits(holds, box.entry).any():
                places.append(None)
                continue
            places.append(len(self.boxes))
            self.boxes.append(Box(holds, given.tolist(), box.likeliest * float(given.max()), box.bound))
            box.parts.append(self.boxes[-1])
        self.bundles += len(box.parts) - 1
        return places

    def _leave_open(self, place: int) -> None:
        heapq.heappush(self._open, (-self.boxes[place].likeliest, place))

    def reached(self, taken: Ints) -> list[tuple[Box, float]]:
        """The bundles and open boxes that can occur where the entries are `taken`, with their chances."""
        factors, found, waiting = self._factors, [], [(self.boxes[0], 1.0)]
        options = [*[0] * factors.draws, *(taken - factors.starts[factors.draws : -1]).tolist(), 0]
        while waiting:
            box, chance = waiting.pop()
            if not box.parts:
                found.append((box, chance))
            option = options[box.entry]
            waiting += [(part, chance * part.given[option]) for part in box.parts if part.given[option]][::-1]
        return found
