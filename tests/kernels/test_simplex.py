"""Pivoting on whole arrays against a solver that takes one program at a time."""

from contextlib import closing

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mdsl.kernels.batch import Batch
from mdsl.kernels.programs import Programs
from mdsl.kernels.warm import WarmModel
from mdsl.runtime.settings import Settings


def family(random, size, heights, whole):
    """Batches on one matrix, each with more rows. Whole numbers make ties and degenerate bases."""

    def numbers(low, high, *shape):
        return random.integers(low, high + 1, shape) * 1.0 if whole else random.uniform(low, high, shape)

    width, most = int(random.integers(2, 9)), heights[-1]
    matrix, cost = (
        numbers(-3, 3, most, width) * (random.random((most, width)) < 0.7),
        numbers(-3, 3, 1, width),
    )
    no_lower, no_upper = random.random((2, width)) < 0.1
    kind = random.choice(["<=", "<=", "<=", ">=", "==", "range"], most) if most < 9 else np.full(most, "<=")
    for height in heights:
        rows, columns = np.nonzero(matrix[:height])
        lower = np.where(no_lower, -np.inf, numbers(-2, 0, size, width))
        upper = np.where(no_upper, np.inf, numbers(0, 3, size, width))
        side, own = numbers(-1, 5, size, height), kind[:height]
        row_lower = np.where(own == "<=", -np.inf, np.where(own == "==", side, side - 5))
        row_upper = np.where(own == ">=", np.inf, side)
        numbered = cost, lower, upper, matrix[rows, columns][None], row_lower, row_upper
        yield Batch(size, np.zeros(width, bool), rows, columns, *numbered)


@settings(max_examples=settings().max_examples // 2)
@given(st.integers(0, 2**32), st.sampled_from([(2, 4), (3, 20)]), st.booleans())
def test_pivots_give_what_a_fresh_solver_gives(seed, heights, whole):
    with closing(Programs(Settings(workers=1), 0.0, duals=True)) as programs:
        for batch in family(np.random.default_rng(seed), 40, heights, whole):
            found, plain = programs.solve(batch, key="cuts"), programs.afresh(batch)
            assert found.objective == pytest.approx(plain.objective, abs=1e-7)
            for k in np.flatnonzero(np.isfinite(found.objective)):
                matrix, one = batch.dense(), batch.program(k)
                values = np.append(found.x[k], matrix @ found.x[k])
                lower, upper = np.append(one.lower, one.rows.lower), np.append(one.upper, one.rows.upper)
                assert ((values > lower - 1e-6) & (values < upper + 1e-6)).all()
                prices = np.append(one.objective - found.duals[k] @ matrix, found.duals[k])
                used = np.abs(prices) > 1e-9
                bound = prices[used] @ np.where(prices > 0, upper, lower)[used]
                assert bound == pytest.approx(found.objective[k], abs=1e-6)


def test_pivots_spare_the_solver(monkeypatch):
    random, size, calls, solve = np.random.default_rng(0), 500, [], WarmModel.solve
    monkeypatch.setattr(WarmModel, "solve", lambda *given: calls.append(1) or solve(*given))
    rows, columns = np.nonzero(np.ones((300, 8)))
    box = np.zeros((1, 8)), random.uniform(0.5, 1, (size, 8))
    sides = np.full((1, 300), -np.inf), random.uniform(2, 3, (size, 300))
    batch = Batch(
        size, np.zeros(8, bool), rows, columns, np.ones((1, 8)), *box, random.random((1, 2400)), *sides
    )
    with closing(Programs(Settings(workers=1), 0.0, duals=True)) as programs:
        assert np.isfinite(programs.solve(batch, key="cuts").objective).all()
    assert len(calls) < size / 20
