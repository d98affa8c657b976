"""Bounds on every pair's variables, derived and never guessed. A pair whose bounds cross is dropped."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from mdsl.errors import ModelError, Refused
from mdsl.extensive.forest import Forest, ForestStage, without
from mdsl.ir.arrays import Bools, Floats, Ints, by_segment, rows_of, slices
from mdsl.ir.builder import Builder
from mdsl.ir.linear import LinearProgram
from mdsl.ir.nodes.tree import Tree, variable_of
from mdsl.kernels import integer_points
from mdsl.kernels.batch import Batch, beside
from mdsl.kernels.helper_columns import bound_helpers
from mdsl.kernels.propagation import propagate_bounds
from mdsl.runtime.clock import Clock
from mdsl.solvers.protocol import Answer

_NUMBERS = 200_000  # per array, at a time
_MOST_MISSES = 50  # unbounded programs in the search for one bound, which may else visit a whole subtree
LP_MARGIN = 1e-6  # a solver's optimum is exact only to its tolerances


def tightened(forest: Forest, clock: Clock) -> Forest:
    """Propagate down the trees, back up, and down again."""
    forest = _down(forest, clock)
    if any(len(level.stage.state) for level in forest.levels) and forest.levels[0].options.all():
        forest = _down(_up(forest, clock), clock)
    return forest


def _entering(forest: Forest, above: ForestStage | None, level: ForestStage) -> tuple[Floats, Floats]:
    """[pair or 1, variable] the bounds that a level's state has from above."""
    sides = (
        (forest.lower, forest.upper)
        if above is None
        else (s[:, above.stage.passed_on] for s in (above.lower, above.upper))
    )
    lower, upper = (
        rows_of(side, level.parent[level.node]) if side.shape[1] else np.zeros((1, 0)) for side in sides
    )
    free = np.full((1, level.stage.width), np.inf)
    return beside(-free, lower), beside(free, upper)


def _down(forest: Forest, clock: Clock) -> Forest:
    levels: list[ForestStage] = []
    dead = []
    for level in forest.levels:
        level, infeasible = _narrowed(level, *_entering(forest, levels[-1] if levels else None, level), clock)
        levels.append(level)
        dead.append(infeasible)
    return without(replace(forest, levels=levels), dead)


def _up(forest: Forest, clock: Clock) -> Forest:
    """A pair's variables must suit each of its children, under one of that child's combinations."""
    levels, dead = [forest.levels[-1]], [np.zeros(len(forest.levels[-1].node), np.bool_)]
    for level in forest.levels[-2::-1]:
        below, sides = levels[-1], []
        for sign, side in ((-1, below.lower), (1, below.upper)):
            reach = (
                sign
                * np.broadcast_to(side[:, below.stage.width :], (len(below.node), len(below.stage.state))).T
            )
            per_child = by_segment(np.maximum, reach, below.node, len(below.source), np.inf)
            found = np.full((len(level.node), level.lower.shape[1]), np.inf)
            found[:, level.stage.passed_on] = by_segment(
                np.minimum, per_child, below.parent, len(level.node), np.inf
            ).T
            sides.append(sign * found)
        level, infeasible = _narrowed(level, sides[0], sides[1], clock)
        levels.append(level)
        dead.append(infeasible)
    return without(replace(forest, levels=levels[::-1]), dead[::-1])


def _narrowed(level: ForestStage, lower: Floats, upper: Floats, clock: Clock) -> tuple[ForestStage, Bools]:
    batch, count = level.batch, len(level.node)
    if not count or not (batch.width or batch.height):
        return level, np.zeros(count, np.bool_)
    lower = np.maximum(np.maximum(batch.lower, level.lower), lower)
    upper = np.minimum(np.minimum(batch.upper, level.upper), upper)
    batch = replace(batch, lower=lower, upper=upper)
    listed = (
        integer_points.list_points(integer_points.envelope(batch))
        if batch.width and batch.integer.all()
        else None
    )
    narrow: Callable[[Batch], tuple[Batch, Bools]] = propagate_bounds
    if listed is not None and len(listed) <= integer_points.FEW_POINTS:
        narrow = lambda part: integer_points.hull_of(part, listed)  # noqa: E731
    lower, upper = np.empty((2, count, batch.width))
    infeasible = np.empty(count, np.bool_)
    for pairs in slices(count, max(1, _NUMBERS // (1 + batch.width + len(batch.rows)))):
        clock.check()
        part, infeasible[pairs] = narrow(batch.take(np.arange(pairs.start, pairs.stop)))
        part = bound_helpers(part, level.stage.layout.helpers)
        lower[pairs], upper[pairs] = part.lower, part.upper
    return replace(level, lower=lower, upper=upper), infeasible


def with_finite_state(
    tree: Tree, forest: Forest, solve: Callable[[LinearProgram], Answer], clock: Clock
) -> Forest:
    """Bound the state that enters a choice, by linear programs where propagation could not."""
    while (found := _first_open(forest)) is not None:
        depth, open_sides = found
        levels = list(forest.levels)
        level, dead = levels[depth], [np.zeros(len(lv.node), np.bool_) for lv in levels]
        sides = np.stack([-level.lower, level.upper])
        for pair in np.flatnonzero(open_sides.any(axis=(0, 2))).tolist():
            path = path_program(forest, depth, pair)
            for side, position in np.argwhere(open_sides[:, pair]).tolist():
                most = _Reach(forest, depth, position, 1 if side else -1, solve).under(depth, pair, path)
                if most == np.inf:
                    raise no_bound(tree, level, position, bool(side), "reaches a node with a choice")
                dead[depth][pair] |= most == -np.inf
                sides[side, pair, position] = 0.0 if dead[depth][pair] else most + LP_MARGIN * abs(most)
        levels[depth] = replace(level, lower=-sides[0], upper=sides[1])
        forest = _down(without(replace(forest, levels=levels), dead), clock)
    return forest


@dataclass
class _Reach:
    """The most that `sign` times one variable of a level can be."""

    forest: Forest
    depth: int
    position: int
    sign: int
    solve: Callable[[LinearProgram], Answer]
    misses: int = 0

    def under(self, depth: int, pair: int, path: tuple[LinearProgram, list[Ints]] | None = None) -> float:
        """Where a pair at or below that level is taken. A later node may limit it under each of its pairs."""
        program, columns = path or path_program(self.forest, depth, pair)
        objective = np.zeros(len(program.objective))
        objective[columns[self.depth][self.position]] = self.sign
        if (most := self.solve(replace(program, objective=objective)).bound) < np.inf:
            return most
        self.misses += 1
        for below, pairs in _next_choices(self.forest, depth, pair):
            if self.misses > _MOST_MISSES:
                break
            most = -np.inf
            for own in pairs.tolist():
                if (most := max(most, self.under(below, own))) == np.inf:
                    break
            else:
                return most
        return np.inf


def _next_choices(forest: Forest, depth: int, pair: int) -> Iterator[tuple[int, Ints]]:
    """The depth and pairs of each node with a choice that surely follows a pair."""
    sure = np.array([pair])
    for below, level in enumerate(forest.levels[depth + 1 :], depth + 1):
        follows = np.isin(level.parent[level.node], sure)
        for node in np.unique(level.node[follows & level.has_choice]).tolist():
            yield below, np.flatnonzero(level.node == node)
        sure = np.flatnonzero(follows & ~level.has_choice)


def _first_open(forest: Forest) -> tuple[int, Bools] | None:
    """The first level that lacks a bound which it needs, and where: [side, pair, variable]."""
    for depth, level in enumerate(forest.levels):
        needed = level.has_choice[:, None] & (np.arange(level.lower.shape[1]) >= level.stage.width)
        if (missing := np.isinf(np.stack([level.lower, level.upper])) & needed).any():
            missing[:, :, level.stage.width :] &= ~forest.unread[depth][level.node]
            if missing.any():
                return depth, missing
    return None


def path_program(forest: Forest, depth: int, pair: int) -> tuple[LinearProgram, list[Ints]]:
    """The rows that hold whenever a pair is taken, without integrality, and the columns along its path.

    These are the rows of its ancestors, and of all nodes that then follow from them without a further choice.
    """
    path = [pair]
    for level in forest.levels[depth:0:-1]:
        path.append(int(level.parent[level.node[path[-1]]]))
    builder, own = Builder(), []
    pairs, columns = np.zeros(0, np.int64), np.zeros((0, 0), np.int64)
    for k, level in enumerate(forest.levels):
        above, passed = pairs, columns[:, forest.levels[k - 1].stage.passed_on] if k else columns
        sure = (
            np.isin(level.parent[level.node], above) & ~level.has_choice
            if k
            else np.zeros(len(level.node), np.bool_)
        )
        if k <= depth:
            sure[path[depth - k]] = True
        pairs = np.flatnonzero(sure)
        batch, fresh = level.batch.take(pairs), np.ones((len(pairs), level.lower.shape[1]), np.bool_)
        columns = builder.columns(fresh, str, rows_of(level.lower, pairs), rows_of(level.upper, pairs))
        rows = builder.rows(
            np.ones((len(pairs), batch.height), np.bool_), str, batch.row_lower, batch.row_upper
        )
        builder.put(rows[:, batch.rows], columns[:, batch.columns], batch.values)
        if k:
            same = builder.rows(fresh[:, level.stage.width :], str, 0, 0)
            builder.put(same, columns[:, level.stage.width :], 1)
            builder.put(same, passed[np.searchsorted(above, level.parent[level.node[pairs]])], -1)
        if k <= depth:
            own.append(columns[np.searchsorted(pairs, path[depth - k])])
    return builder.program(), own


def no_bound(tree: Tree, level: ForestStage, position: int, upper: bool, why: str) -> ModelError:
    """For the state at `position` among a level's variables."""
    source, column = variable_of(tree, int(level.stage.state[position - level.stage.width]))
    layout = tree.layout(source)
    who = f"`{layout.columns.label(column)}` of stage {source} {why}, so it"
    return Refused([layout.lacking_bound(column, upper, who)])
