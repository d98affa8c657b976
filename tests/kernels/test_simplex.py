"""The compiled simplex method against a solver that takes one program at a time."""

from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mdsl.cuts.value_function import new_cell
from mdsl.kernels.batch import Batch
from mdsl.kernels.cells import FEASIBILITY
from mdsl.kernels.cut_programs import CutSolver, UnderCuts
from mdsl.kernels.warm import WarmModel
from mdsl.runtime.settings import Settings


def programs(random, size, whole, width=None):
    """On one matrix, under two cells. Whole numbers make ties and degenerate bases."""

    def numbers(low, high, *shape):
        return random.integers(low, high + 1, shape) * 1.0 if whole else random.uniform(low, high, shape)

    width, height = width or int(random.integers(2, 9)), int(random.integers(1, 5))
    matrix = numbers(-3, 3, height, width) * (random.random((height, width)) < 0.7)
    kind = random.choice(["<=", "<=", ">=", "==", "range"], height)
    rows, columns = np.nonzero(matrix)
    side = numbers(-1, 5, size, height)
    row_lower = np.where(kind == "<=", -np.inf, np.where(kind == "==", side, side - 5))
    bounds = numbers(-2, 0, size, width), numbers(0, 3, size, width)
    own = numbers(-3, 3, 1, width), *bounds, matrix[rows, columns][None]
    batch = Batch(
        size, np.zeros(width, bool), rows, columns, *own, row_lower, np.where(kind == ">=", np.inf, side)
    )
    reads, groups, none = np.arange(random.integers(1, 3)), int(random.integers(1, 3)), np.zeros(0)
    cells = []
    for count in random.integers(0, 30, 2):
        group = np.append(np.arange(groups), random.integers(0, groups, count))
        group[groups:][random.random(count) < 0.1] = FEASIBILITY
        cells.append(
            new_cell(none, none, group, numbers(0, 6, len(group)), numbers(-3, 3, len(group), len(reads)))
        )
    return UnderCuts(batch, reads, groups, cells, random.integers(0, 2, size))


@given(st.integers(0, 2**32), st.booleans(), st.booleans(), st.sampled_from([None, None, 60]))
def test_pivots_give_what_a_solver_gives(seed, whole, warm, width):
    task = programs(np.random.default_rng(seed), 24, whole, width)
    with closing(CutSolver(Settings(workers=1))) as solver:
        solver.warm = warm
        found = solver.solve(task)
        plain = [solver.programs.afresh(task.for_solver(np.array([k]))).objective[0] for k in range(24)]
    assert found.objective == pytest.approx(plain, abs=1e-7)
    matrix = task.batch.dense()
    for k in range(24):
        one, feasible = task.batch.program(k), found.objective[k] > -np.inf
        lower, upper = np.append(one.lower, one.rows.lower), np.append(one.upper, one.rows.upper)
        if feasible:
            values = np.append(found.x[k], matrix @ found.x[k])
            assert ((values > lower - 1e-6) & (values < upper + 1e-6)).all()
        prices = np.append(feasible * one.objective - found.duals[k] @ matrix, found.duals[k])
        prices[task.reads] += found.cut[k, :-1]
        used = np.abs(prices) > 1e-9
        bound = found.cut[k, -1] + prices[used] @ np.where(prices > 0, upper, lower)[used]
        assert bound == pytest.approx(found.bound[k], abs=1e-6)
        assert bound == pytest.approx(found.objective[k], abs=1e-6) if feasible else bound < 0


@given(st.integers(0, 2**32), st.booleans())
def test_the_search_for_integers_gives_what_a_solver_gives(seed, whole):
    random = np.random.default_rng(seed)
    task = programs(random, 6, whole)
    task = replace(task, batch=replace(task.batch, integer=random.random(task.batch.width) < 0.6))
    with closing(CutSolver(Settings(workers=1))) as solver:
        found, ceiling = solver.by_pivots(task)
        plain = np.array(
            [solver.programs.afresh(task.for_solver(np.array([k]))).objective[0] for k in range(6)]
        )
    proven = ~np.isnan(found.objective)
    assert (ceiling >= plain - 1e-5).all()
    assert found.objective[proven] == pytest.approx(plain[proven], abs=1e-5)
    assert (found.x[np.isfinite(found.objective)][:, task.batch.integer] % 1 == 0).all()


def test_pivots_spare_the_solver(monkeypatch):
    calls, solve = [], WarmModel.solve
    monkeypatch.setattr(WarmModel, "solve", lambda *given: calls.append(1) or solve(*given))
    task = programs(np.random.default_rng(0), 500, whole=False, width=40)
    with closing(CutSolver(Settings(workers=1))) as solver:
        assert not np.isnan(solver.solve(replace(task, cell=0 * task.cell)).objective).any()
    assert len(calls) < 5


def test_a_pivot_that_is_too_small_proves_no_infeasibility():
    """Only a column with no upper bound can mend the row, and its coefficient is tiny."""
    numbers = [0, -1], [0, 0], [1, np.inf], [1, 1e-10], [2], [np.inf]
    batch = Batch(
        1, np.zeros(2, bool), np.zeros(2, int), np.arange(2), *(np.array([n], float) for n in numbers)
    )
    cell = new_cell(np.zeros(0), np.zeros(0), np.zeros(1, int), np.zeros(1), np.zeros((1, 1)))
    with closing(CutSolver(Settings(workers=1))) as solver:
        found = solver.solve(UnderCuts(batch, np.arange(1), 1, [cell], np.zeros(1, int)))
    assert found.objective == pytest.approx([-1e10])
