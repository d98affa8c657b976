"""Merging before the draw and stages that repeat, against plain value iteration."""

import math

import pytest
from hypothesis import given, note
from hypothesis import strategies as st

import mdsl
from mdsl.ir.graph import futures
from tests.methods.markov_models import markov_models
from tests.support import ROOT


def agree(solution, optimum):
    if optimum == -math.inf:
        assert solution.status == "infeasible"
    else:
        assert (solution.status, solution.objective) == ("optimal", pytest.approx(optimum, abs=1e-7))
        assert solution.policy.root.value == pytest.approx(optimum, abs=1e-7)


@given(markov_models(), st.sampled_from([2, 3, 7, 25]))
def test_a_markov_model_has_the_value_of_its_recursion(model, stages):
    note(text := model.text(stages))
    agree(mdsl.compile(text).solve(), model.optimum(stages))
    if stages <= 3:
        agree(mdsl.compile(text).solve("monolithic"), model.optimum(stages))


@pytest.mark.parametrize(
    ("path", "data", "optimum"),
    [
        ("benchmarks/models/parts.mdsl", {"n": 5}, 561.082995294),
        ("benchmarks/models/inventory_integer.mdsl", {"weeks": 12}, 238.269613154),
        ("models/inventory.mdsl", {"weeks": 12}, 238.269613154),
    ],
)
def test_a_model_costs_what_its_states_do(path, data, optimum):
    solution = mdsl.load(ROOT / path, data, limits={"graph_nodes": 50_000}).solve("staged")
    assert solution.objective == pytest.approx(optimum)


def test_pairs_that_share_no_future_are_drawn_without_the_search(monkeypatch):
    model = mdsl.load(ROOT / "benchmarks/models/bandit.mdsl", {"pulls": 16})
    searched = model.solve().objective
    monkeypatch.setattr(futures, "_MANY_PAIRS", 10)
    assert model.solve().objective == searched


def test_only_the_combinations_that_a_condition_allows_count():
    text = """stages 6  choice pick[1..8] in {0, 1}  subject to one: sum(pick) == 1
        let code = 9 * prev(code) + sum(i * pick[i] for i in 1..8) initial 0
        maximize code % 7"""
    assert mdsl.compile(text, limits={"staged_nodes": 1e6}).solve().objective == 36


def test_a_refusal_names_what_keeps_nodes_apart():
    text = """stages 40  random r ~ uniform(1..5) initial 1
        let parity = r % 2
        let history = 5.1 * prev(history) + r initial 0
        maximize history * parity"""
    with pytest.raises(mdsl.ModelError, match=r"kept apart by `history` \(line 3"):
        mdsl.compile(text, limits={"graph_nodes": 1000}).solve()
