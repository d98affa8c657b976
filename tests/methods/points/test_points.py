"""Bounds from some posteriors, beside the exact methods."""

import threading

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mdsl
from tests.policy.support import FIXTURES
from tests.support import cli, saved

BABY = """param horizon = inf
stages horizon
discount 0.9
choice feed in {0, 1} initial 0
hidden random hungry ~ bernoulli(0 if prev(feed) else 1 if prev(hungry) else 0.1) initial 0
random cries ~ bernoulli(0.8 if hungry else 0.1) initial 0
maximize -5 * feed - 10 * hungry
"""
ANY = """param n  param sign  stages n  discount 0.9
param move[0..1, 0..2, 0..2]  param sense[0..2, 0..1]  param reward[0..1, 0..2]
choice act in 0..1
stage 1 { hidden random state in 0..2 ~ uniform(0..2) }
stage 2..stages {
    hidden random state in 0..2 ~ move[prev(act), prev(state)]
    random signal in 0..1 ~ sense[state]
}
"""
SHOP = """param n = 5  stages n
stage 1 { hidden random busy ~ bernoulli(0.5) }
stage 2..stages {
    hidden random busy ~ bernoulli(0.85 if prev(busy) else 0.2)
    random demand ~ {3: 0.75 if busy else 0.3, 1: 0.25 if busy else 0.7} initial 0
}
var buy >= 0 <= 3 initial 0  var rush >= 0  var stock >= 0 <= 4 initial 0
subject to balance: stock == prev(stock + buy) + rush - demand
minimize buy + 2.5 * rush + 0.6 * stock
"""


def laws(random, *shape):
    weights = random.integers(0, 4, shape) + (np.arange(shape[-1]) == 0)
    return weights / weights.sum(axis=-1, keepdims=True)


@settings(max_examples=15)
@given(
    st.integers(0, 10**6), st.integers(2, 6), st.sampled_from(["maximize", "minimize"]), st.integers(-6, 6)
)
def test_the_bounds_hold_the_exact_optimum(seed, stages, sense, power):
    random = np.random.default_rng(seed)
    data = {"n": stages, "sign": 10.0**power, "move": laws(random, 2, 3, 3), "sense": laws(random, 3, 2)}
    data["reward"] = random.integers(-5, 6, (2, 3))
    model = mdsl.compile(f"{ANY} {sense} sign * reward[act, state]", data)
    found, exact = model.solve(method="points"), model.solve(method="staged").objective
    assert found.status == "optimal"
    assert [found.objective, found.bound] == pytest.approx([exact, exact], rel=1e-5, abs=1e-9 * 10.0**power)


def test_with_a_stock_the_bound_and_the_policy_are_on_either_side():
    model = mdsl.compile(SHOP)
    found, exact = model.solve(method="points"), model.solve(method="monolithic").objective
    assert 0.98 * exact <= found.bound <= exact + 1e-9
    assert found.objective == pytest.approx(exact, rel=0.02)


@pytest.mark.parametrize(
    ("horizon", "method", "optimum"), [(np.inf, "auto", -16.30548), (20, "points", -13.9973)]
)
def test_the_crying_baby(horizon, method, optimum):
    found = mdsl.compile(BABY, {"horizon": horizon}).solve(method=method)
    assert found.objective == pytest.approx(optimum, rel=1e-4)


def test_the_policy_is_simulated_summed_up_compared_and_stored(tmp_path):
    model = saved(tmp_path, BABY)
    ran = cli("solve", model, "--rule", "--policy", tmp_path / "p.json", "--report", tmp_path / "r.html")
    assert ran.code == 0
    assert "from stage" in ran.out and "if P(hungry = 1)" in ran.out
    totals = mdsl.load(model).solve().policy.simulate(2000, stages=120).totals
    assert abs(totals.mean() + 16.305) < 4 * totals.std() / 2000**0.5
    assert "value of adapting" in cli("compare", model).out


@pytest.mark.parametrize(("cries", "feed"), [(0, 0), (1, 1)])
def test_a_stored_policy_decides_at_a_new_posterior(tmp_path, cries, feed):
    history = saved(tmp_path, f"stage,cries,feed\n1,,0\n2,0,0\n3,{cries},\n", "h.csv")
    ran = cli("decide", FIXTURES / "vectors_v5.json", "--history", history, "--json")
    assert ran.json["choices"] == {"feed": feed}


def test_so_does_one_with_a_stock(tmp_path):
    history = saved(tmp_path, "stage,demand,buy\n1,,3\n2,3,\n", "h.csv")
    ran = cli("decide", FIXTURES / "grid_v5.json", "--history", history, "--json")
    assert ran.json["variables"]["buy"] == pytest.approx(3)


def test_a_solve_that_is_stopped_keeps_its_policy():
    stop = threading.Event()
    found = mdsl.compile(BABY).solve(method="points", progress=lambda _: stop.set(), interrupt=stop)
    assert found.status == "limit"
    assert found.objective <= -16.30548 <= found.bound


def test_it_refuses_risk_by_line():
    with pytest.raises(mdsl.ModelError, match=r"8:.*cannot take `risk`"):
        mdsl.compile(BABY + "risk cvar(0.5, 0.5)").solve(method="points")
