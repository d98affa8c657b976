"""Big-Ms written by the user, tiny probabilities, large money and rounded data."""

import itertools

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mdsl
from mdsl.checking.plans import check
from mdsl.checking.reached import CheckFailed
from mdsl.cuts.subproblems import numerical_trouble
from mdsl.ir.plans.plan import PlanStage
from mdsl.methods.protocol import Cost
from mdsl.runtime.clock import Clock
from tests.methods.specs import specs

HULL, BIG_M, STAGED = {"method": "monolithic"}, {"formulation": "bigm"}, {"method": "staged"}
FEW = settings(max_examples=settings().max_examples // 4)


def agree(text, objective, *ways, data=None):
    model = mdsl.compile(text, data)
    for way in ways:
        solution = model.solve(**way)
        assert (solution.status, solution.objective) == ("optimal", pytest.approx(objective, 3e-6, 3e-6)), way


@FEW
@given(specs(plain=True), st.sampled_from(["z", "(1 - z)", "prev(z)"]), st.sampled_from([1e6, 1e9]))
def test_the_size_of_a_big_m_changes_nothing(spec, switch, m):
    text = (
        f"{spec.text()}\nvar z binary initial 1\nvar u integer >= 0 <= 3 initial 0\n"
        f"subject to gate: 0.3 * u <= M * {switch}\n"
        f"{'maximize' if spec.maximize else 'minimize -1 *'} (u - 2 * {switch})"
    )
    expected = mdsl.compile(text.replace("M *", "1 *")).solve("monolithic")
    model = mdsl.compile(text.replace("M *", f"{m} *"))
    for way in ({}, HULL):
        solution = model.solve(**way)
        assert solution.status == expected.status
        assert (solution.objective or 0) == pytest.approx(expected.objective or 0, 3e-6, 3e-6)


@pytest.mark.parametrize("solver", ["highs", "cbc"])
def test_set_ups_where_only_cost_bounds_production(solver):
    text = """stages 5
    let demand = 0.2 * stage
    var make >= 0  var setup binary  var stock >= 0 initial 0
    subject to balance: stock == prev(stock) + make - demand
    subject to gate: make <= 1e9 * setup
    minimize setup + 0.7 * stock"""

    def cost(setups):
        ages = [t - max(s for s in setups if s <= t) for t in range(1, 6)]
        return len(setups) + sum(0.7 * 0.2 * t * age for t, age in enumerate(ages, 1))

    best = min(cost([1, *later]) for k in range(5) for later in itertools.combinations(range(2, 6), k))
    agree(text, best, {**HULL, "solver": solver})


@pytest.mark.parametrize("rest", ["", "var y >= 0 <= 1  maximize -y"])
@pytest.mark.parametrize("row", ["0.6 <= 1e9 * z", "n <= 1e9 * z", "n + 1e9 * (1 - z) <= 1e9"])
def test_a_big_m_lets_nothing_through(row, rest):
    text = f"stages 1 var z binary var n integer >= 0 <= 2 subject to gate: {row} maximize n - z {rest}"
    agree(text, 1, STAGED, HULL)


def test_rounded_data_does_not_cut_off_a_state():
    text = """stages 2
    stage 1 { var n integer >= 0 <= 5  maximize n }
    stage 2 { var k integer >= 0 <= 5  subject to room: 0.666666666667 * (n + k) <= 2  maximize 0.1 * k }"""
    agree(text, 3, STAGED, HULL)


@pytest.mark.parametrize("money", [1, 1e9])
def test_tiny_probabilities_in_the_rows_of_big_m(money):
    parents = [None, 0, 0, 0, 0, 1, 1, 3, 3, 3, 3, 4, 4]
    rare, usual = 1e-7, 1 - 1e-7
    nodes = {
        "node": list(range(13)),
        "parent": parents,
        "probability": [1, 0.5, 0.5, rare, usual, rare, usual, rare, usual, 0.3, 0.7, 0.5, 0.5],
        "c": [None, 0, 0, 1, 1, 0, 0, 0, 0, 1, 1, 0, 0],
        "w": [1, 2, 2, 2, 2, 3, 1, 2, 1, 2, 1, 2, 3],
    }
    text = f"""tree from "nodes" choice c in 0..1  random w from "nodes"
    var x integer >= 0 <= 2  var z binary
    subject to gate: x <= 2 * z
    maximize {money} * (3 * x - 4 * z + 1 - c - 2 * w)
    discount 0.5 + 0.2 * w"""
    data = {"nodes": pl.DataFrame(nodes, strict=False)}
    agree(text, mdsl.compile(text, data).solve("staged").objective, BIG_M, HULL, data=data)


def test_state_that_a_subtree_never_reads_needs_no_bound_there():
    text = """stages 3
    stage 1 { var a >= 0  minimize a }
    stage 2 { random w ~ {0: 0.5, 1: 0.5}  choice c in 0..1  subject to only: c <= 1 - w  minimize -c }
    stage 3 { var y >= 0  subject to need: y + w * a >= 4  minimize 3 * y }"""
    agree(text, 9.5, HULL, {})


def test_a_state_bound_that_only_a_later_node_gives():
    text = """stages 3
    stage 1 { var a  var b  maximize a }
    stage 2 { choice c in 1..2  maximize -0.25 * c }
    stage 3 { choice d in 1..2  subject to s: -c <= a + b <= c + d  subject to t: -d <= a - b <= c }"""
    agree(text, 2.5, HULL)


def test_auto_goes_on_when_a_method_fails_on_the_numbers(monkeypatch):
    def fail(*_):
        raise numerical_trouble()

    monkeypatch.setattr("mdsl.methods.benders.method.cost", lambda _: Cost(1e-9, 0))
    monkeypatch.setattr("mdsl.methods.benders.method.solve", fail)
    model = mdsl.compile("stages 2 var x >= 0 initial 0 subject to r: x <= prev(x) + 1 maximize x")
    solution = model.solve()
    assert (solution.method, solution.objective) == ("monolithic", pytest.approx(3))
    with pytest.raises(mdsl.SolverError, match="contradictory"):
        model.solve("benders")


def test_the_check_sees_through_an_earlier_big_m():
    text = """stages 2
    stage 1 { var z binary }
    stage 2 { var x >= 0 <= 1  subject to gate: x <= 1e9 * z  maximize x }"""
    first = PlanStage(np.zeros(1, int), np.zeros((1, 1)), np.array([0, 1]), np.zeros(1, int))
    second = PlanStage(np.zeros(1, int), np.ones((1, 1)), np.array([0, 0]), np.zeros(0, int))
    with pytest.raises(CheckFailed, match="`gate` is violated"):
        check(mdsl.compile(text)._tree, [first, second], Clock())
