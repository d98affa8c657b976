"""Each fast way to solve a batch, against a fresh solver run per program."""

import itertools
from contextlib import closing

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mdsl
from mdsl.ir.arrays import distinct
from mdsl.ir.graph.futures import Futures
from mdsl.ir.risk_measures import CVaR
from mdsl.kernels import integer_points
from mdsl.kernels.batch import Batch
from mdsl.kernels.programs import Programs
from mdsl.kernels.propagation import propagate_bounds
from mdsl.kernels.state_basis import echelon
from mdsl.kernels.warm import WarmModel
from mdsl.runtime.clock import Clock
from mdsl.runtime.settings import Settings
from mdsl.solvers.registry import backend
from tests.support import MODELS


@st.composite
def batches(draw, integer, bounded, shared=()):
    rng = np.random.default_rng(draw(st.integers(0, 10**6)))
    size, height, width = draw(st.integers(1, 25)), draw(st.integers(0, 3)), draw(st.integers(1, 4))
    rows, columns = np.nonzero(rng.random((height, width)) < 0.8)

    def numbers(name, count, low, high, endless=0.0):
        copies = 1 if name in shared or draw(st.booleans()) else size
        found = rng.integers(2 * low, 2 * high + 1, (copies, count)) / 2
        return np.where(
            rng.random((draw(st.sampled_from([1, copies])), count)) < abs(endless),
            np.copysign(np.inf, endless),
            found,
        )

    loose = 0.0 if bounded else 0.3
    row_lower = numbers("row_lower", height, -6, 1, -0.4)
    row_upper = (
        row_lower
        if draw(st.integers(0, 4)) == 0 and np.isfinite(row_lower).all()
        else numbers("row_upper", height, 0, 8, 0.3)
    )
    return Batch(
        size,
        np.full(width, integer),
        rows,
        columns,
        numbers("objective", width, -3, 3),
        numbers("lower", width, -2, 1, -loose),
        numbers("upper", width, 0, 3, loose),
        numbers("values", len(rows), -3, 3),
        row_lower,
        row_upper,
    )


def feasible_points(batch, k):
    program, matrix = batch.program(k), batch.dense(k)
    grid = np.array(list(itertools.product(range(-2, 4), repeat=batch.width)), float)
    activity = grid @ matrix.T
    holds = ((activity >= program.rows.lower) & (activity <= program.rows.upper)).all(axis=1)
    return grid[holds & ((grid >= program.lower) & (grid <= program.upper)).all(axis=1)]


@given(batches(integer=True, bounded=True))
def test_listed_points_give_the_optimum_of_a_full_enumeration(batch):
    found = integer_points.score_points(batch, integer_points.list_points(integer_points.envelope(batch)))
    for k in range(batch.size):
        every = feasible_points(batch, k)
        assert found.objective[k] == (every @ batch.program(k).objective).max(initial=-np.inf)
        assert not len(every) or (every == found.x[k]).all(axis=1).any()


@given(batches(integer=True, bounded=True))
def test_derived_bounds_cut_off_no_point(batch):
    listed = integer_points.list_points(integer_points.envelope(batch))
    for exact, (tight, infeasible) in enumerate(
        (propagate_bounds(batch), integer_points.hull_of(batch, listed))
    ):
        for k in range(batch.size):
            every, program = feasible_points(batch, k), tight.program(k)
            assert ((every >= program.lower) & (every <= program.upper)).all()
            assert infeasible[k] == (not len(every)) if exact else not (infeasible[k] and len(every))


@given(
    batches(integer=False, bounded=False, shared=("objective", "values"))
    | batches(integer=False, bounded=False)
)
def test_reused_bases_give_what_a_fresh_solver_gives(batch):
    with closing(Programs(Settings(), 0.0)) as programs:
        programs.solve(batch.take(np.arange(batch.size // 2 + 1) % batch.size))
        found = programs.solve(batch)
    for k in range(batch.size):
        program = batch.program(k)
        with closing(backend("highs", "lp").load(program, safe=True)) as session:
            assert found.objective[k] == pytest.approx(session.solve(Clock()).objective, abs=1e-7)
        if np.isfinite(found.objective[k]):
            values = np.append(found.x[k], batch.dense(k) @ found.x[k])
            assert (values >= np.append(program.lower, program.rows.lower) - 1e-7).all()
            assert (values <= np.append(program.upper, program.rows.upper) + 1e-7).all()


@pytest.fixture
def solver_calls(monkeypatch):
    calls, solve = [], WarmModel.solve
    monkeypatch.setattr(
        WarmModel, "solve", lambda *given: calls.append(given[1].integer.any()) or solve(*given)
    )
    return calls


def test_bases_spare_the_solver(solver_calls):
    assert mdsl.load(MODELS / "dispatch.mdsl", {"horizon": 4}).solve(workers=1).status == "optimal"
    assert 0 < len(solver_calls) < 60  # of 1,885 nodes


KNAPSACKS = """stages {stages}
choice size in 1..4 initial 1
random mood ~ uniform({{1, 2}}) initial 1
var take[1..24] binary
subject to room: sum((3 + (i * i + {salt}) % 11) * take[i] for i in 1..24) <= 40 + 9 * size
maximize sum((5 + (i * mood + {salt}) % 13) * take[i] for i in 1..24) - {fee} * size^2
"""


def best_packing(weights, gains, room):
    best = [0] * (room + 1)
    for weight, gain in zip(weights, gains, strict=True):
        best = [max(best[r], best[r - weight] + gain) if r >= weight else best[r] for r in range(room + 1)]
    return best[room]


@given(st.integers(0, 12), st.integers(0, 5))
def test_skipping_by_bounds_loses_no_optimum(salt, fee):
    def node(mood):
        weights, gains = (
            [3 + (i * i + salt) % 11 for i in range(1, 25)],
            [5 + (i * mood + salt) % 13 for i in range(1, 25)],
        )
        return max(best_packing(weights, gains, 40 + 9 * size) - fee * size**2 for size in range(1, 5))

    solution = mdsl.compile(KNAPSACKS.format(stages=2, salt=salt, fee=fee)).solve(workers=1)
    assert solution.objective == pytest.approx(node(1) + (node(1) + node(2)) / 2)


def test_equal_integer_programs_are_solved_once_and_hopeless_ones_never(solver_calls):
    mdsl.compile(KNAPSACKS.format(stages=30, salt=0, fee=50)).solve(workers=1)
    assert sum(solver_calls) == 2  # one per mood, for the smallest size


def test_a_wide_gap_still_gives_a_true_bound():
    model = mdsl.compile(KNAPSACKS.format(stages=3, salt=3, fee=1))
    best, rough = model.solve().objective, model.solve(gap=0.05)
    assert rough.objective <= best + 1e-9 <= rough.bound + 2e-9
    assert rough.bound - rough.objective <= 0.05 * rough.objective


@given(st.lists(st.tuples(st.sampled_from([0.0, -0.0, 1.5, 2.0]), st.integers(0, 2)), max_size=30))
def test_distinct_groups_as_a_dict_does(items):
    first, group = distinct(len(items), [np.array([item[k] for item in items]) for k in (0, 1)])
    kinds = list(dict.fromkeys(items))
    assert (first.tolist(), group.tolist()) == (
        [items.index(k) for k in kinds],
        [kinds.index(i) for i in items],
    )


@given(
    st.lists(
        st.lists(st.tuples(st.integers(-5, 5), st.integers(1, 4)), min_size=1, max_size=5),
        min_size=1,
        max_size=4,
    ),
    st.sampled_from([0.05, 0.25, 1]),
)
def test_the_worst_tail_is_the_best_threshold_less_its_shortfall(groups, tail):
    chances = [np.array([w for _, w in own]) / sum(w for _, w in own) for own in groups]
    values = [np.array([v for v, _ in own], float) for own in groups]
    starts, risk = np.cumsum([0, *map(len, groups)]), CVaR((np.full(len(groups), tail), np.ones(len(groups))))
    futures = Futures.of_nodes(starts, np.concatenate(chances), np.ones(starts[-1]), np.arange(starts[-1]))
    found = futures.under(risk).worth(np.concatenate(values))
    assert found == pytest.approx(
        [max(t - p @ (t - v).clip(0) / tail for t in v) for v, p in zip(values, chances, strict=True)]
    )


@given(st.lists(st.lists(st.integers(-2, 2), min_size=4, max_size=4), min_size=1, max_size=6))
def test_echelon_spans_the_same_rows(rows):
    matrix = np.array(rows, float) / 3
    basis = echelon(matrix)
    assert len(basis) == np.linalg.matrix_rank(matrix) == np.linalg.matrix_rank(np.vstack([matrix, basis]))
