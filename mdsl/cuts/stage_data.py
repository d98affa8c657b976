"""The merged graph as the method sees it: a program for each pair, and the state between stages.

A pair is a node under one combination. The state is a basis of the combinations of earlier variables that
later rows read, so `prev(stock) + prev(order)` is one number.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count
from typing import TypeAlias

import numpy as np

from mdsl.cuts.matrices import Matrices
from mdsl.ir.arrays import Bools, Floats, Ints, digest, distinct, mix, pick, rows_of, starts_of
from mdsl.ir.graph.futures import Futures
from mdsl.ir.nodes.problems import Entries
from mdsl.ir.risk import MEAN
from mdsl.kernels.batch import Batch, beside, whole_bounds
from mdsl.kernels.stages import Stage
from mdsl.kernels.state_basis import state_basis
from mdsl.runtime.clock import Clock, checkpoint

_CROSSING = 1e-9  # bounds that cross by less are equal but for rounding
FADED = 1e-3  # the mean discount at which paths end
_MOST_REDUCED = 100  # earlier variables; past it, each is a state by itself


@dataclass(frozen=True)
class StageData:
    """The pairs of one stage that data alone does not rule out, sorted by node.

    The columns are the model's, and then one for each outgoing state that is not among them, which one of
    the last rows defines. The first axis of an array has length 1 where all pairs agree.
    """

    node: Ints  # [pair]
    combination: Ints  # [pair]
    first_pair: Ints  # [node + 1]
    q: Floats  # [pair]
    r: Floats  # [pair, column]
    r_earlier: Matrices  # one row, on the state
    lower: Floats  # [pair, column]
    upper: Floats
    A: Matrices
    C: Matrices  # on the state
    row_lower: Floats  # [pair, row]
    row_upper: Floats
    integer: Bools  # [column]
    defined: int  # the columns that are not the model's
    outgoing: Ints  # [outgoing state] its column
    basis: Matrices  # [state, earlier variable]
    futures: Futures  # pairs with the same children, weights and risk share one. A leaf's has no edge.
    concave_futures: bool  # whether each is concave in the state that it is handed

    @property
    def future(self) -> Ints:
        """[pair]"""
        return self.futures.of_pair

    @cached_property
    def kin(self) -> Ints:
        """[future] equal for those with the same children in the same order, whatever their weights."""
        return equal_runs(self.futures.starts, [self.futures.child])[1]

    @property
    def states(self) -> int:
        return self.C.shape[1]

    @property
    def width(self) -> int:
        """Roughly the numbers per point in the largest temporary array."""
        return 1 + sum(self.A.shape) + self.states + len(self.C.rows) + len(self.A.rows)

    @cached_property
    def integers(self) -> Ints:
        return np.flatnonzero(self.integer)

    @cached_property
    def is_linear(self) -> bool:
        """Whether each node is one linear program, and so concave in its state."""
        return self.concave_futures and not len(self.integers) and bool((np.diff(self.first_pair) <= 1).all())

    @property
    def sides(self) -> tuple[Floats, ...]:
        return self.row_lower, self.lower, self.row_upper, self.upper

    @cached_property
    def varying(self) -> list[Ints]:
        """For each of `sides`, the positions at which pairs differ."""
        return [np.flatnonzero((bounds != bounds[:1]).any(axis=0)) for bounds in self.sides]

    @cached_property
    def coupled(self) -> Ints:
        """The rows that read the state."""
        return np.unique(self.C.rows)

    @cached_property
    def family(self) -> Ints:
        """[pair] equal for those whose duals obey the same constraints."""
        finite = [np.isfinite(bounds).T for bounds in self.sides]
        differing = (each for each in finite if (each != each[:, :1]).any())
        return distinct(len(self.node), [self.future, self.r.T, self.A.values.T, *differing])[1]

    def reward(self, pairs: Ints, state: Floats, x: Floats) -> Floats:
        return np.asarray(self.given_reward(pairs, state, 1.0) + (rows_of(self.r, pairs) * x).sum(axis=1))

    def variables(self, x: Floats) -> Floats:
        """The model's own columns, without the noise that crossing cuts leave on round numbers."""
        own = x[:, : x.shape[1] - self.defined]
        return np.where(np.abs(own - own.round(6)) <= _CROSSING, own.round(6) + 0.0, own)

    def given_reward(self, pairs: Ints, state: Floats, scale: float) -> Floats:
        """The part of the reward that the pair's own variables do not change."""
        return np.asarray(scale * rows_of(self.q, pairs) + self.r_earlier.times(pairs, state)[:, 0])

    def in_state(self, pairs: Ints, state: Floats, scale: float = 1.0) -> Batch:
        """With `scale` 0 every finite bound becomes 0, which leaves a pair's directions of recession."""

        def scaled(bounds: Floats) -> Floats:
            own = rows_of(bounds, pairs)
            return own if scale else np.where(np.isinf(own), own, 0.0)

        shift = self.C.times(pairs, state)
        pattern = (np.zeros_like(self.integer), self.A.rows, self.A.columns)
        columns = _shared(rows_of(self.r, pairs)), scaled(self.lower), scaled(self.upper)
        rows = (
            _shared(rows_of(self.A.values, pairs)),
            scaled(self.row_lower) - shift,
            scaled(self.row_upper) - shift,
        )
        return Batch(len(pairs), *pattern, *columns, *rows)

    def in_box(self, pairs: Ints, lower: Floats, upper: Floats, price: Floats) -> Batch:
        """With the state as further columns, before the pair's own: it is bought in a box, at a price."""
        matrix, gains = self._with_state, self.r_earlier.weighed(pairs, np.ones((len(pairs), 1)))
        return Batch(
            len(pairs),
            np.zeros(matrix.shape[1], np.bool_),
            matrix.rows,
            matrix.columns,
            beside(gains - price, rows_of(self.r, pairs)),
            beside(lower, rows_of(self.lower, pairs)),
            beside(upper, rows_of(self.upper, pairs)),
            _shared(rows_of(matrix.values, pairs)),
            rows_of(self.row_lower, pairs),
            rows_of(self.row_upper, pairs),
        )

    @cached_property
    def _with_state(self) -> Matrices:
        return self.C.plus(self.A, 0, self.states)


def _shared(array: Floats) -> Floats:
    return array[:1] if len(array) > 1 and (array == array[:1]).all() else array


def fading_stages(data: StageData, most: int) -> int:
    """After how many stages the mean discount is negligible, under any choices."""
    own, left = data.futures, np.ones(len(data.first_pair) - 1)
    for stages in range(1, most):
        checkpoint()
        ahead = np.bincount(own.owner, own.probability * own.discount * left[own.child], own.size)
        left = np.zeros(len(left))
        np.maximum.at(left, data.node, ahead[data.future])
        if left.max() <= FADED:
            return stages
    return most


def stage_data(stages: Sequence[Stage], clock: Clock) -> list[StageData]:
    found: list[StageData] = []
    frames: Frames = {}
    for stage in reversed(stages):
        clock.check()
        below = found[-1] if found else None
        found.append(_repeating(stage) if stage.repeats else data_of(stage, below, frames=frames))
    return found[::-1]


def _repeating(stage: Stage) -> StageData:
    """For a stage that is below itself. If no basis of its state comes back, it does without."""
    data = data_of(stage, None)
    for attempt in count():
        below, data = data, data_of(stage, data, reduced=attempt <= len(stage.state) + 2)
        same = len(data.node) == len(below.node) and data.is_linear == below.is_linear
        if same and np.array_equal(data.basis.dense(), below.basis.dense()):
            break
    return data


def data_of(
    stage: Stage, below: StageData | None, reduced: bool = True, frames: Frames | None = None
) -> StageData:
    """Unless `reduced`, the state that comes in is the earlier variables themselves.

    Stages that differ only in their bounds and rewards share their matrices, through `frames`.
    """
    pairs = _living(stage, below)
    if frames is None or (key := _frame_key(stage, below, reduced)) is None:
        return _framed(stage, below, _frame(stage, below, reduced, *pairs), *pairs)
    if key not in frames:
        frames[key] = _frame(stage, below, reduced, *pairs)
    return _framed(stage, below, frames[key], *pairs)


@dataclass(frozen=True)
class _Frame:
    """The fields of `StageData` that follow from the matrices alone."""

    r_earlier: Matrices
    A: Matrices
    C: Matrices
    integer: Bools
    defined: int
    outgoing: Ints
    basis: Matrices


Frames: TypeAlias = dict[Hashable, _Frame]


def _frame_key(stage: Stage, below: StageData | None, reduced: bool) -> Hashable:
    """Equal for stages with equal frames. None where pairs may differ in theirs."""
    A, C, gains = matrices = stage.problems.A, stage.problems.C, stage.problems.r_earlier
    if below is None or not stage.alive.any() or any(each.values.shape[:2] != (1, 1) for each in matrices):
        return None
    first, onward = stage.state[0] if len(stage.state) else 0, below.basis
    ids = stage.state - first, C.columns - first, gains.columns - first
    arrays = *ids, stage.passed_on, A.columns, onward.columns, A.rows, C.rows, onward.rows
    values = A.values, C.values, gains.values, onward.values
    return stage.layout, reduced, onward.shape, digest(*arrays, *values)


def _frame(stage: Stage, below: StageData | None, reduced: bool, node: Ints, combination: Ints) -> _Frame:
    layout, problems = stage.layout, stage.problems
    rows, columns = len(layout.rows), len(layout.columns)

    def matrices(entries: Entries, height: int, ids: Ints) -> Matrices:
        kept, values = entries.read(problems.allowed), _shared(pick(entries.values, node, combination))
        position = np.searchsorted(ids, entries.columns[kept])
        return Matrices(entries.rows[kept], position, values[:, kept], (height, len(ids)))

    onward = below.basis if below else Matrices.of(np.zeros((0, 0)))
    onward = replace(
        onward, columns=stage.passed_on[onward.columns], shape=(onward.shape[0], columns + len(stage.state))
    )
    outgoing, formulas = _outgoing(onward, columns)
    own, passed = (
        formulas.within(np.arange(formulas.shape[0]), part)
        for part in np.split(np.arange(onward.shape[1]), [columns])
    )
    basis, pivots = _basis(stage, passed, reduced)
    defined = formulas.shape[0]
    minus_one = Matrices(
        np.arange(defined), np.arange(defined), np.full((1, defined), -1.0), (defined, defined)
    )
    earlier = matrices(problems.C, rows, stage.state).plus(passed, rows, 0)
    return _Frame(
        r_earlier=matrices(problems.r_earlier, 1, stage.state).within(np.arange(1), pivots),
        A=matrices(problems.A, rows, np.arange(columns)).plus(own, rows, 0).plus(minus_one, rows, columns),
        C=earlier.within(np.arange(rows + defined), pivots),
        integer=np.append(layout.integer, np.zeros(defined, np.bool_)),
        defined=defined,
        outgoing=outgoing,
        basis=basis,
    )


def _framed(stage: Stage, below: StageData | None, frame: _Frame, node: Ints, combination: Ints) -> StageData:
    problems = stage.problems

    def picked(array: Floats) -> Floats:
        return _shared(pick(array, node, combination))

    def widened(array: Floats, defined: float) -> Floats:
        found = np.empty((len(array), array.shape[1] + frame.defined))
        found[:, : array.shape[1]], found[:, array.shape[1] :] = array, defined
        return found

    lower, upper = whole_bounds(picked(problems.lower), picked(problems.upper), stage.layout.integer)
    row_lower, row_upper = picked(problems.row_lower), picked(problems.row_upper)
    return StageData(
        node=node,
        combination=combination,
        first_pair=starts_of(np.bincount(node, minlength=len(problems.allowed))),
        q=picked(problems.q),
        r=widened(picked(problems.r), 0.0),
        lower=widened(np.minimum(lower, upper) if (lower > upper).any() else lower, -np.inf),
        upper=widened(upper, np.inf),
        row_lower=widened(
            np.minimum(row_lower, row_upper) if (row_lower > row_upper).any() else row_lower, 0.0
        ),
        row_upper=widened(row_upper, 0.0),
        futures=different_futures(stage, node, combination),
        concave_futures=below is None or below.is_linear,
        **vars(frame),
    )


def _living(stage: Stage, below: StageData | None) -> tuple[Ints, Ints]:
    """The pairs whose bounds do not cross, and whose children all have such a pair."""
    problems, alive = stage.problems, stage.alive.copy()
    own = whole_bounds(problems.lower, problems.upper, stage.layout.integer)
    for lower, upper in (own, (problems.row_lower, problems.row_upper)):
        alive &= ~((lower > upper + _CROSSING) | (lower == np.inf) | (upper == -np.inf)).any(axis=2)
    node, combination = np.nonzero(alive)
    if below is None or stage.children is None or np.diff(below.first_pair).all():
        return node, combination
    doomed = stage.futures.owner[np.diff(below.first_pair)[stage.futures.child] == 0]
    kept = ~np.isin(stage.futures.of_pair[node, combination], doomed)
    return node[kept], combination[kept]


def _outgoing(onward: Matrices, columns: int) -> tuple[Ints, Matrices]:
    """The column of each outgoing state, and the formulas of those that need a new one."""
    count = onward.shape[0]
    alone = np.bincount(onward.rows, minlength=count)[onward.rows] == 1
    plain = alone & (onward.columns < columns) & (onward.values[0] == 1)
    outgoing = np.full(count, -1)
    outgoing[onward.rows[plain]] = onward.columns[plain]
    new = np.flatnonzero(outgoing < 0)
    outgoing[new] = columns + np.arange(len(new))
    return outgoing, onward.within(new, np.arange(onward.shape[1]))


def _basis(stage: Stage, passed: Matrices, reduced: bool) -> tuple[Matrices, Ints]:
    """With, for each of its combinations, an earlier variable that is in no other and counts once."""
    every = np.arange(len(stage.state))
    if not (reduced and 1 < len(every) <= _MOST_REDUCED and stage.alive.any()):
        return Matrices(every, every, np.ones((1, len(every))), (len(every), len(every))), every
    basis = state_basis(stage, passed.dense())
    return Matrices.of(basis), ((basis == 1) & (np.count_nonzero(basis, axis=0) == 1)).argmax(axis=1)


def different_futures(stage: Stage, node: Ints, combination: Ints) -> Futures:
    """Those of some pairs, merged where they turn out to be equal."""
    if stage.children is None:
        return Futures.of_leaves(len(node))
    drawn = stage.futures.of_pair[node, combination]
    heads, alike = distinct(len(node), [drawn])
    own = stage.futures.take(drawn[heads], alike)
    if own.risk is not MEAN and not (own.risk.is_averse & (own.fans > 0)).any():
        own = replace(own, risk=MEAN)
    weights = own.probability, own.discount, *own.risk.take(own.owner).arguments
    first, future = equal_runs(own.starts, [own.child, *weights])
    return own if len(first) == own.size else own.take(first, future[alike])


def equal_runs(starts: Ints, fields: Sequence[Ints | Floats]) -> tuple[Ints, Ints]:
    """As `distinct`, for items that are runs of edges."""
    counts = starts[1:] - starts[:-1]
    if len(counts) < 2:
        return np.arange(len(counts)), np.arange(len(counts))
    owner = np.repeat(np.arange(len(counts)), counts)
    rank = np.arange(len(owner)) - starts[owner]
    kind = distinct(len(owner), [rank, *fields])[1]
    hashes = np.append(np.uint64(0), np.cumsum(mix(kind.astype(np.uint64) + np.uint64(1))))[starts]
    first, group = distinct(len(counts), [np.diff(hashes), counts])
    if np.array_equal(kind, kind[starts[first[group]][owner] + rank]):
        return first, group
    return np.arange(len(counts)), np.arange(len(counts))  # a hash is shared
