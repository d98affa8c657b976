"""Estimates whose cost lies in a rare tail, or past the end of the paths."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mdsl
from mdsl.cuts.children import Children, Exits
from mdsl.ir.graph.futures import Futures
from mdsl.methods.benders import scouting
from mdsl.methods.benders.tilting import TiltedDraws
from mdsl.policy.walk import Step

UNLISTED = {"listed_nodes": 2}


def tilted(seed, probability, pushes, stages, paths):
    """[path] how often it took each outcome, and its weight."""
    count = len(probability)
    futures = Futures(np.zeros(1, int), np.array([0, count]), probability, np.ones(count), np.arange(count))
    children = Children.of(futures, Exits(np.zeros(1, int), np.zeros((1, 0))))
    draws = TiltedDraws(np.random.default_rng(seed), stages, [pushes], extremes=False)
    taken, weight, every = np.zeros((paths, count)), np.ones(paths), np.arange(paths)
    for stage in range(1, stages):
        edge, ratio = draws.edges(Step(stage, None, every, every, weight), children, 0 * every)
        taken[every, edge] += 1
        weight = weight * ratio
    return taken, weight


@settings(max_examples=10)
@given(st.integers(0, 2**32), st.sampled_from([0.005, 0.02]), st.integers(1, 3))
def test_leaning_paths_reach_a_rare_tail_with_the_right_weight(seed, chance, states):
    probability = np.array([1 - 2 * chance, chance, chance])
    taken, weight = tilted(seed, probability, np.tile([[0.0], [1.0], [-1.0]], states), 9, 20_000)
    exact = 70 * chance**4 * (1 - 2 * chance) ** 4  # four of the eight draws push up, and none down
    assert (weight * (taken == [4, 4, 0]).all(axis=1)).mean() == pytest.approx(exact, 0.3)
    assert weight.mean() == pytest.approx(1, 0.05)


@settings(max_examples=3)
@given(st.sampled_from([0.02, 0.05]), st.sampled_from([1e3, 1e5]), st.integers(0, 1000))
def test_an_interval_holds_the_cost_of_a_rare_tail(chance, penalty, seed):
    text = f"""stages 9 seed {seed}
    stage 1 {{ var reserve >= 0  minimize reserve }}
    random storm ~ bernoulli({chance}) initial 0
    random refund ~ bernoulli({chance}) initial 0
    var owed initial 0
    subject to claims: owed == 1.05 * prev(owed) + 10 * storm - 12 * refund
    terminal {penalty} * max(owed - reserve, 0)"""
    owed, weight = np.zeros(1), np.ones(1)
    for _ in range(8):
        owed = (1.05 * owed[:, None] + [0, 10, -12, -2]).ravel()
        weight = np.outer(weight, np.outer([1 - chance, chance], [1 - chance, chance])).ravel()
    solution = mdsl.compile(text, limits=UNLISTED).solve("benders")
    reserve, (low, high) = solution.variables["reserve"], solution.interval
    cost = reserve + penalty * weight @ np.maximum(owed - reserve, 0)
    assert solution.status == "estimated"
    assert low * 0.999 <= cost <= high * 1.001


def endless(text, **limits):
    head = "stages inf discount 0.5 stage 1 { choice care in {0, 1} minimize 10 * care }\n"
    return mdsl.compile(head + text, limits=limits).solve("benders")


LEVEL = "var level >= 0 <= 1000 initial 0 subject to fill: level == 0.999 * prev(level) + 1 - care\n"


@pytest.mark.parametrize(
    "text",
    [
        LEVEL + "minimize 1 + 1e6 * max(level - 15, 0)",
        "var x >= 0 <= 60 initial 60 subject to use: x == prev(x) - 1 + care minimize 1",
        LEVEL + "let age = min(prev(age) + 1, 30) initial 0 minimize 1 + 1e9 * (age >= 30) * level",
    ],
    ids=["a late cost", "a stock that runs dry", "a cost at a deep node"],
)
def test_what_lies_past_the_paths_counts(text):
    solution = endless(text, **UNLISTED)
    assert solution.choices == {"care": 1}
    assert solution.objective == pytest.approx(12, 1e-3)


def test_a_drift_towards_infeasible_states_that_is_too_slow_to_follow_is_refused(monkeypatch):
    monkeypatch.setattr(scouting, "_FARTHEST", 50)
    with pytest.raises(mdsl.ModelError, match="after 50 stages the variables still drift"):
        endless(
            "var x >= 0 <= 9000 initial 9000 subject to use: x == prev(x) - 1 + care minimize 1", **UNLISTED
        )
