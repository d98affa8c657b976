from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mdsl.errors import ModelError, SolverError
from mdsl.runtime.clock import Clock
from mdsl.solvers import highs, scaling
from mdsl.solvers.engine import FlatProgram
from mdsl.solvers.registry import backend
from mdsl.solvers.scaled import Scaled
from tests.solvers.programs import (
    INF,
    NAMES,
    build,
    dense,
    in_units,
    optimum,
    programs,
    rows_of,
    without_zeros,
)

UNITS = st.sampled_from([1.0, 1e9, 1e-6])


@pytest.fixture(
    scope="module",
    params=[(name, work) for name in NAMES for work in ("small_mip", "large_mip")],
    ids="-".join,
)
def solver(request):
    return backend(*request.param)


def solve(solver, program, safe=False, **options):
    with closing(solver.load(program, safe=safe)) as session:
        return session.solve(Clock().within(3), **options)


def check(program, answer, money=1.0, rows=1.0, columns=1.0):
    """`answer` is for `program` in other units."""
    best = optimum(program)
    assert answer.status == {-INF: "infeasible", INF: "unbounded"}.get(best, "optimal")
    assert answer.objective / money == pytest.approx(best, abs=2e-5)
    assert answer.bound / money == pytest.approx(best, abs=2e-5)
    if answer.status != "optimal":
        return
    x, matrix = answer.x / columns, dense(program)
    assert (x[program.integer] % 1 == 0).all()
    assert (np.append(x - program.lower, program.upper - x) > -1e-5).all()
    assert (np.append(matrix @ x - program.rows.lower, program.rows.upper - matrix @ x) > -1e-5).all()
    if not program.integer.any():
        duals = answer.duals * rows / money
        prices = np.append(duals, program.objective - duals @ matrix)
        upper, lower = (
            np.append(program.rows.upper, program.upper),
            np.append(program.rows.lower, program.lower),
        )
        used = np.abs(prices) > 1e-7
        assert prices[used] @ np.where(prices > 0, upper, lower)[used] + program.offset == pytest.approx(
            best, abs=1e-5
        )


@given(programs(), st.booleans(), st.booleans())
def test_answers_match_elimination(solver, program, sparse, safe):
    check(program, solve(solver, without_zeros(program) if sparse else program, safe))


def units(data, program):
    unit = data.draw(UNITS)
    pick = st.sampled_from([1.0, unit])
    rows = np.array([data.draw(pick) for _ in program.rows.lower])
    columns = np.array([1.0 if whole else data.draw(pick) for whole in program.integer])
    return data.draw(pick), rows, columns


@given(programs(), st.data())
def test_other_units_give_the_scaled_answer(solver, program, data):
    factors = units(data, program)
    check(program, solve(solver, in_units(program, *factors)), *factors)


@given(programs(), st.data())
def test_a_changed_session_answers_like_a_new_one(solver, program, data):
    program = replace(program, offset=0.0)
    width, first = len(program.objective), len(program.rows.values)
    integer = np.flatnonzero(program.integer).tolist()
    with closing(solver.load(program)) as session:
        for _ in range(4):
            check(program, session.solve(Clock()))
            rows = program.rows
            other = data.draw(programs(width, len(rows.lower), integer))
            step = data.draw(st.sampled_from(["objective", "bounds", "sides", "values", "row"]))
            if step == "objective":
                session.change(objective=other.objective)
                program = replace(program, objective=other.objective)
            elif step == "bounds":
                session.change(lower=other.lower, upper=other.upper)
                program = replace(program, lower=other.lower, upper=other.upper)
            elif step == "sides":
                session.change(row_lower=other.rows.lower, row_upper=other.rows.upper)
                program = replace(program, rows=replace(rows, lower=other.rows.lower, upper=other.rows.upper))
            elif step == "values":
                session.change(values=other.rows.values[:first])
                values = np.append(other.rows.values[:first], rows.values[first:])
                program = replace(program, rows=replace(rows, values=values))
            elif len(rows.lower) < 4:
                extra = data.draw(programs(width, 1, integer))
                session.add_rows(extra.rows)
                sides = np.append(rows.lower, extra.rows.lower), np.append(rows.upper, extra.rows.upper)
                program = replace(program, rows=rows_of(np.vstack([dense(program), dense(extra)]), *sides))


@given(programs(), st.data())
def test_scaling_follows_a_change_of_units(solver, program, data):
    program = replace(program, offset=0.0)
    with closing(solver.load(program)) as session:
        session.solve(Clock())
        factors = units(data, program)
        new = in_units(program, *factors)
        session.change(objective=new.objective, lower=new.lower, upper=new.upper, values=new.rows.values)
        session.change(row_lower=new.rows.lower, row_upper=new.rows.upper)
        check(program, session.solve(Clock()), *factors)


@given(programs(integer=[]))
def test_the_basis_is_square_and_leaves_the_rest_at_bounds(program):
    session = backend("highs", "lp").load(program)
    answer, basis = session.solve(Clock()), session.basis()
    if answer.status != "optimal" or not len(program.objective):
        assert basis is None
        return
    matrix = dense(program)
    square = np.hstack([matrix[:, basis.basic_columns], np.eye(len(matrix))[:, basis.basic_rows]])
    assert square.shape == (len(matrix), len(matrix))
    assert abs(np.linalg.det(square)) > 1e-9
    assert np.allclose((program.objective - answer.duals @ matrix)[basis.basic_columns], 0)
    assert np.allclose(answer.duals[basis.basic_rows], 0)


FREE, PLUS = (-INF, INF), (0, INF)
CASES = {
    "crossed bounds": (build([1], [(2, 1)]), -INF),
    "crossed row": (build([1], [PLUS], [(2, [1], 1)]), -INF),
    "bounds crossed by rounding": (build([1], [(0.1 + 0.2, 0.3)]), 0.3),
    "infinite lower bound": (build([1], [PLUS], [(INF, [1], INF)]), -INF),
    "no integer between the bounds": (build([1], [(0.2, 0.8)], integer=[0]), -INF),
    "unbounded integer": (build([1, 1], [PLUS, PLUS], [(0, [2, -3], 0)], [0, 1]), INF),
    "unbounded relaxation only": (build([1, 0], [PLUS, (0, 5)], [(1, [0, 2], 1)], [1]), -INF),
    "odd sum of even terms": (build([1, 1], [FREE, FREE], [(1, [2, -2], 1)], [0, 1]), -INF),
    "tiny coefficient": (build([1, 1], [PLUS, PLUS], [(-INF, [1e-13, 1], 1)]), 1e13),
    "tiny coefficient of an integer": (build([0, 1], [(1e9, 2e9), PLUS], [(-INF, [1e-10, 1], 1)], [0]), 0.9),
    "huge bound": (build([1], [(0, 1e25)]), 1e25),
    "huge right-hand side": (build([-1], [PLUS], [(1e22, [2], INF)]), -5e21),
    "loose bounds": (build([1, 2], [(0, 1e30), (-1e9, 1e9)], [(-INF, [1, 1], 1.5), (0, [1, -1], 0)]), 2.25),
    "rounding error in a row": (
        build([1, 1, 1], [PLUS] * 3, [(-INF, [1e-17, 1, 0], 1), (-INF, [1, 0, 2], 10)]),
        11,
    ),
    "weak link": (build([1, 1, 1], [PLUS] * 3, [(-INF, [1e-11, 1, 0], 1), (-INF, [1, 0, 2], 10)]), 11),
    "rounding error as a bound": (build([1], [PLUS], [(-INF, [1], 0.3 - 0.2 - 0.1)], offset=1), 1),
    "only rounding error in a row": (build([1], [(0, 5)], [(0, [1e-16], 0)]), 5),
    "loose bound on a lone column": (
        build([1, 1.01, -1], [(0, 9), (0, 9), (0, 1e15)], [(-INF, [2, 2, 0], 9)], [0, 1]),
        4.04,
    ),
    "big M": (build([1, -3], [(0, 5), (0, 1)], [(-INF, [1, -1e7], 0)], [1]), 2),
    "large penalty": (build([1, 2, -1e12], [PLUS] * 3, [(-INF, [1, 1, -1], 4)]), 8),
}


@pytest.mark.parametrize("case", CASES)
def test_awkward_programs(solver, case):
    program, best = CASES[case]
    assert solve(solver, program).objective == pytest.approx(best, rel=1e-7)


def test_unlikely_terms_are_still_optimised(solver):
    program = build([1, 1e-11, 2e-11], [(0, 1), PLUS, PLUS], [(-INF, [0, 1, 1], 5)])
    assert solve(solver, program).x.tolist() == [1, 0, 5]


@pytest.mark.parametrize(
    "program",
    [
        build([1, 1], [(0, 1e25), (0, 1)], [(-INF, [0, 1], 1), (1, [1, 1], INF)]),
        build([1, 1], [(0, 1e18), (0, 1)], [(-INF, [1e-22, 1], 1)], [0, 1]),
    ],
)
def test_numbers_that_a_solver_would_drop_are_refused(program):
    with pytest.raises(ModelError, match="span more orders of magnitude"):
        solve(backend("highs", "lp"), program)


@given(programs(integer=[]))
def test_ordinary_programs_are_left_alone(program):
    scaled = Scaled(program).program(Clock())
    assert np.array_equal(scaled.values, program.rows.values)
    assert np.array_equal(scaled.upper, program.upper)


@pytest.mark.parametrize("money", [1, 1e-9])
@pytest.mark.parametrize("gap", [0, 0.05])
def test_knapsacks_match_dynamic_programming(solver, money, gap):
    random = np.random.default_rng(0)
    for _ in range(4):
        weights = random.integers(20, 60, 25)
        values = weights + random.random(25)
        table = np.zeros(301)
        for weight, value in zip(weights, values, strict=True):
            table[weight:] = np.maximum(table[weight:], table[:-weight] + value)
        program = build(values * money, [(0, 1)] * 25, [(-INF, weights, 300)], range(25), -280 * money)
        answer, best = solve(solver, program, gap=gap), table[-1] - 280
        assert answer.status == "optimal"
        assert answer.objective / money - 1e-6 <= best <= answer.bound / money + 1e-6
        assert (answer.bound - answer.objective * (1 + gap)) / money <= 1e-5


def test_the_callers_arrays_may_be_reused(solver):
    session = solver.load(build([1], [(0, 1)]))
    upper = np.array([2.0])
    for value in (3.0, 4.0):
        upper[0] = value
        session.change(upper=upper)
        upper[0] = 0
        assert session.solve(Clock()).objective == value


@pytest.mark.parametrize("money", [1, 1e9, 1e-6])
def test_cutting_planes_converge_in_any_unit_and_seldom_refit(money, monkeypatch):
    fits, fit = [], scaling.fit
    monkeypatch.setattr(scaling, "fit", lambda *arguments: fits.append(1) or fit(*arguments))
    program = build([0] * 5 + [1], [(-100, 100)] * 5 + [FREE], [(-INF, [0] * 5 + [1], 1e5 * money)])
    session = backend("highs", "lp").load(program)
    for _ in range(200):
        answer = session.solve(Clock())
        x = answer.x[:5]
        value, slope = (7 - ((x - np.arange(5)) ** 2).sum()) * money, 2 * (np.arange(5) - x) * money
        session.add_rows(rows_of(np.append(-slope, 1)[None], [-INF], [value - slope @ x]))
    assert answer.objective / money == pytest.approx(7, rel=1e-6)
    assert len(fits) < 40


@pytest.mark.parametrize("money", [1e12, 1e9, 1e-6])
def test_a_cash_balance_over_many_periods_in_any_unit(solver, money):
    random, periods = np.random.default_rng(1), 12
    rows = []
    for period in range(periods):  # columns: made, open, cash and debt of each period
        capacity, balance = np.zeros((2, periods, 4))
        capacity[period, :2] = 1, -random.uniform(20, 50)
        balance[period] = -random.uniform(2, 9), random.uniform(80, 200), 1, -1
        if period:
            balance[period - 1, 2:] = -1.01, 1.05
        income = -random.uniform(0, 60) if period else 100
        rows += [(-INF, capacity.ravel(), 0), (income, balance.ravel(), income)]
    objective = [0] * (4 * periods - 2) + [1, -1.1]
    program = build(objective, [PLUS, (0, 1), PLUS, (0, 500)] * periods, rows, range(1, 4 * periods, 4))
    other = in_units(program, money, np.tile([1, money], periods), np.tile([1, 1, money, money], periods))
    assert solve(solver, other).objective / money == pytest.approx(solve(solver, program).objective, rel=1e-7)


def test_many_changed_coefficients_keep_the_answer_right():
    random, solver = np.random.default_rng(0), backend("highs", "lp")
    programs = [
        build([1] * 8, [PLUS] * 8, [(-INF, line, 9) for line in 1 + random.random((8, 8))]) for _ in range(3)
    ]
    session = solver.load(programs[0])
    for program in programs:
        session.change(values=program.rows.values)
        assert session.solve(Clock()).objective == pytest.approx(solve(solver, program).objective)


def test_a_model_that_highs_refuses_is_an_error():
    program = FlatProgram.copy_of(build([1], [(0, 1)], [(-INF, [1e25], 1)]))
    with pytest.raises(SolverError, match="HiGHS refused the model"):
        highs.HighsEngine("normal", verbose=False).run(program, Clock(), 0.0, None, None)


def test_an_added_row_may_have_no_entries(solver):
    with closing(solver.load(build([1], [(0, 5)], [(0, [1], 3)]))) as session:
        session.solve(Clock())
        session.add_rows(rows_of(np.zeros((1, 1)), [-INF], [1]))
        assert session.solve(Clock()).objective == pytest.approx(3)
