"""The best combination and variables at each node of a block, by the cheapest way that is exact."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from mdsl.ir.arrays import Bools, Floats, Ints, digest, pick
from mdsl.ir.nodes.problems import Layout, Problems
from mdsl.kernels import integer_points
from mdsl.kernels.batch import Batch, Optima, widened
from mdsl.kernels.programs import Programs

_FEW_COMBINATIONS = 16
_MOST_REMEMBERED = 5_000_000  # numbers
# Seconds for a point on a row, and for looking up a program. The benchmark `auto` refits them.
_PER_SCORE, _PER_LOOKUP = 3e-9, 3e-5


@dataclass(frozen=True)
class OwnProblems:
    """The own problems of a block's pairs. With no variables to decide, there is no `program`."""

    q: Floats  # [node, combination]; -inf where a pair is not possible
    possible: Bools  # [node, combination] allowed, and not known to be infeasible
    program: Ints | None  # [node or 1, combination or 1] in `unsolved` or `optima`, whichever there is
    unsolved: Batch | None
    optima: Optima | None

    @staticmethod
    def of(
        q: Floats,
        possible: Bools,
        program: Ints | None = None,
        unsolved: Batch | None = None,
        optima: Optima | None = None,
    ) -> OwnProblems:
        masked = np.where(possible, q, -np.inf)
        if masked.shape[1] > _FEW_COMBINATIONS:  # `_best_of` then goes node by node
            masked = np.ascontiguousarray(masked)
        return OwnProblems(masked, possible, program, unsolved, optima)


@dataclass(frozen=True)
class Best:
    combination: Ints  # [node]
    x: Floats  # [node, column]
    value: Floats  # [node]; -inf is infeasible, +inf unbounded
    slack: Floats  # [node] how much better the node's own problem may be, where a solver stopped at a gap


def total(left: Floats, right: Floats) -> Floats:
    """A sum in which infeasible outranks unbounded."""
    with np.errstate(invalid="ignore"):
        found = left + right
    return np.where(np.isnan(found), -np.inf, found) if np.isnan(found).any() else found


class NodeSolver:
    def __init__(self, programs: Programs) -> None:
        self.programs = programs
        self._points: dict[Hashable, tuple[bytes, Floats] | None] = {}  # None: they are too many
        self._known: dict[bytes, tuple[float, float, Floats]] = {}

    def prepared(self, layout: Layout, problems: Problems) -> OwnProblems:
        """Solve what is cheap before any future is known: a pair that is infeasible then needs no subtree."""
        if not len(layout.columns):
            holds = (
                ((problems.row_lower <= 0) & (problems.row_upper >= 0)).all(axis=2)
                if len(layout.rows)
                else True
            )
            return OwnProblems.of(problems.q, problems.allowed & holds)
        program, node, combination = _programs(problems, problems.allowed)
        if not len(node):
            return OwnProblems.of(problems.q, problems.allowed, optima=Optima.none(0, len(layout.columns)))
        batch = Batch.of(layout, problems, node, combination)
        if (optima := self._solve_quickly(batch)) is None:
            return OwnProblems.of(problems.q, problems.allowed, program, batch)
        return OwnProblems.of(
            problems.q, problems.allowed & (optima.objective[program] > -np.inf), program, None, optima
        )

    def best(self, inner: OwnProblems, future: Floats | None) -> Best:
        """`future` [node, combination] is the value of each pair's children, and 0 if it is not possible."""
        base = inner.q if future is None else inner.q + future
        program, optima, slack = inner.program, inner.optima, np.zeros(len(base))
        if program is None:
            choice, value = _best_of(base)
            return Best(choice, np.zeros((len(base), optima.x.shape[1] if optima else 0)), value, slack)
        if optima is None:
            assert inner.unsolved is not None
            optima = self._promising(inner.unsolved, program, base)
        choice, value = _best_of(total(base, optima.objective[program]))
        if (optima.bound > optima.objective).any():
            bound = total(base, optima.bound[program]).max(axis=1)
            np.subtract(bound, value, out=slack, where=np.isfinite(value))
        chosen = np.broadcast_to(pick(program, np.arange(len(base)), choice), len(base))
        return Best(choice, optima.x[chosen], value, slack)

    def solve(self, batch: Batch) -> Optima:
        return self._solve_quickly(batch) or self._solve_once(batch)

    def _solve_quickly(self, batch: Batch) -> Optima | None:
        """The optima of a batch, unless each needs an integer solver."""
        if not batch.width:
            low, high = widened(batch.row_lower, batch.row_upper)
            value = np.broadcast_to(
                np.where(((low <= 0) & (high >= 0)).all(axis=1), 0.0, -np.inf), batch.size
            )
            return Optima.exact(value, np.zeros((batch.size, 0)))
        if not batch.integer.any():
            return self.programs.solve(batch)
        listed = self._listed(batch) if batch.integer.all() else None
        if listed is None:
            return None
        self.programs.settings.budget.spend(batch.size * len(listed) * (1 + batch.height) * _PER_SCORE)
        return integer_points.score_points(batch, listed)

    def _listed(self, batch: Batch) -> Floats | None:
        key = batch.pattern()
        known = self._points.get(key, (b"", np.zeros(0)))
        if known is None:
            return None
        one = integer_points.envelope(batch)
        numbers = digest(*one.arrays())
        if known[0] != numbers:
            listed = integer_points.list_points(one)
            known = self._points[key] = None if listed is None else (numbers, listed)
        return None if known is None else known[1]

    def _promising(self, batch: Batch, program: Ints, base: Floats) -> Optima:
        """Solve each node's combinations, best bound first, while one can beat the best so far."""
        if program.shape[1] == 1:
            return self._solve_once(batch)
        first, group = batch.different()
        batch, program = batch.take(first), np.broadcast_to(group[program], base.shape)
        relaxed = self.programs.solve(batch.relaxed()).objective
        hope = total(base, (relaxed + 1e-6 * np.where(np.isfinite(relaxed), np.abs(relaxed), 0.0))[program])
        optima, solved = Optima.none(batch.size, batch.width), np.zeros(batch.size, np.bool_)
        while True:
            best = total(base, optima.objective[program]).max(axis=1, keepdims=True)
            choice, hoped = _best_of(np.where(~solved[program] & (hope > best), hope, -np.inf))
            wanted = np.unique(program[np.arange(len(base)), choice][hoped > -np.inf])
            if not len(wanted):
                return optima.take(group)
            optima.fill(wanted, self._solve_once(batch.take(wanted)))
            solved[wanted] = True

    def _solve_once(self, batch: Batch) -> Optima:
        """Solve integer programs, each at most once in the whole tree."""
        first, group = batch.different()
        batch = batch.take(first)
        self.programs.settings.budget.spend(batch.size * _PER_LOOKUP)
        pattern, numbers = digest(batch.integer, batch.rows, batch.columns), batch.numbers().values()
        keys = [pattern + digest(np.concatenate([a[k % len(a)] for a in numbers])) for k in range(batch.size)]
        found = Optima.none(batch.size, batch.width)
        new = np.flatnonzero([k not in self._known for k in keys])
        if len(new):
            found.fill(new, self.programs.solve(batch.take(new)))
        for k, key in enumerate(keys):
            if key in self._known:
                found.objective[k], found.bound[k], found.x[k] = self._known[key]
            elif len(self._known) * (batch.width + 40) < _MOST_REMEMBERED:
                self._known[key] = found.objective[k], found.bound[k], found.x[k].copy()
        return found.take(group)


def _best_of(values: Floats) -> tuple[Ints, Floats]:
    """The first best combination of each node, and its value."""
    if values.shape[1] > _FEW_COMBINATIONS or len(values) < 200:
        choice = values.argmax(axis=1)
        return choice, values[np.arange(len(values)), choice]
    choice, best = np.zeros(len(values), np.int64), values[:, 0].copy()
    for combination in range(1, values.shape[1]):  # numpy's own argmax is slow along a short axis
        choice[values[:, combination] > best] = combination
        np.maximum(best, values[:, combination], out=best)
    return choice, best


def _programs(problems: Problems, live: Bools) -> tuple[Ints, Ints, Ints]:
    """Number the inner problems that live pairs need. Pairs that differ only in `q` share one.

    Returns each pair's number [node or 1, combination or 1], and each number's node and combination.
    """
    sides = problems.lower, problems.upper, problems.row_lower, problems.row_upper
    arrays = problems.r, problems.A.values, *sides
    shape = np.broadcast_shapes(*(array.shape[:2] for array in arrays))
    needed = live.any(axis=tuple(axis for axis in (0, 1) if shape[axis] == 1), keepdims=True)
    node, combination = np.nonzero(needed)
    program = np.zeros(shape, np.int64)
    program[node, combination] = np.arange(len(node))
    return program, node, combination
