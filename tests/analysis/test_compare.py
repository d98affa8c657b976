import itertools
import json
import math
import pickle

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog

import mdsl
from mdsl.analysis.compare.joint_solve import optima_together
from mdsl.runtime.settings import Settings
from tests.analysis.support import stopping_after
from tests.policy.support import example, markov

NEWSVENDOR = """
stages 2
stage 1 { var order >= 0 <= 100 maximize -order }
stage 2 {
    random demand ~ {10: 0.5, 30: 0.5}
    var sold <= demand subject to held: sold <= order maximize 3 * sold
}
"""


def test_the_used_car():
    found = example("used_car").compare()
    told = json.loads(json.dumps(found.to_dict()))
    assert [(each["choices"], each["objective"], each["margin"]) for each in told["alternatives"]] == [
        ({"inspect": "yes"}, 31, 0),
        ({"inspect": "no"}, 28, 3),
    ]
    assert (told["value_of_adapting"], told["evpi"], told["vss"]) == (3, None, None)
    assert told["held_choices"] == {"inspect": "no", "offer": "plain"}
    assert "has choices" in told["undefined"]["evpi"]
    assert "31 against 28" in str(found)
    assert pickle.loads(pickle.dumps(found)) == found


@pytest.mark.parametrize("method", ["auto", "monolithic", "benders"])
def test_the_farmer(method):
    found = example("farmer").compare(method=method)
    assert (found.evpi, found.vss) == pytest.approx((7015.56, 1150), abs=0.005)
    assert found.undefined == {"value_of_adapting": "the model has no choices"}
    assert "7015.56" in str(found)


def worth(data, sign, stage, state, acts, later):
    """The best value by plain recursion, with `acts` at this node and `later` below."""
    values = [-math.inf]
    for act in (act for act in acts if data["allowed"][state][act]):
        up = data["up"][state][act]
        children = [(0, 1 - up), (1, up)] if stage < data["horizon"] else []
        future = sum(p * worth(data, sign, stage + 1, child, later, later) for child, p in children if p)
        values.append(sign * data["gain"][state][act] + data["fade"][state] * future)
    return max(values)


@given(markov())
def test_alternatives_and_adapting_agree_with_recursion(case):
    data, sense, model = case
    sign, found = 1 if sense == "maximize" else -1, model.compare()
    firsts = [worth(data, sign, 1, 0, [act], [0, 1]) for act in (0, 1)]
    listed = [
        -math.inf if each.status == "infeasible" else sign * each.objective for each in found.alternatives
    ]
    assert listed == pytest.approx(sorted(firsts, reverse=True))
    assert listed == pytest.approx([firsts[each.choices["act"]] for each in found.alternatives])
    held = max(worth(data, sign, 1, 0, [act], [act]) for act in (0, 1))
    if held == -math.inf:
        assert found.value_of_adapting is None
        assert "feasible" in found.undefined["value_of_adapting"]
    else:
        assert found.value_of_adapting == pytest.approx(max(firsts) - held, abs=1e-9)


def stock_cost(scenarios, fade, first=None):
    """The least cost, and first decision, of an extensive form with a column per history and variable."""
    histories = sorted({path[:stage] for _, path in scenarios for stage in range(1, 4)})
    cost, rows = np.zeros((len(histories), 3)), np.zeros((len(histories), len(histories), 3))
    for k, history in enumerate(histories):  # columns: order, stock, shortfall
        chance = sum(p for p, path in scenarios if path[: len(history)] == history)
        cost[k] = chance * fade ** (len(history) - 1) * np.array([1, 0.37, history[-1][1]])
        rows[k, k] = 0, -1, 1
        if len(history) > 1:
            rows[k, histories.index(history[:-1])] = 1, 1, 0
    bounds = [(0, 6), (0, None), (0, None)] * len(histories)
    bounds[:3] = bounds[:3] if first is None else zip(first, first, strict=True)
    demands = [history[-1][0] for history in histories]
    found = linprog(cost.ravel(), A_eq=rows.reshape(len(histories), -1), b_eq=demands, bounds=bounds)
    return found.fun, found.x[:3]


@given(
    st.lists(st.integers(0, 9), min_size=2, max_size=2),
    st.lists(st.sampled_from([0.71, 2.3, 5.9]), min_size=2, max_size=2),
    st.lists(st.sampled_from([0.2, 0.5, 0.9]), min_size=2, max_size=2),
    st.sampled_from([1, 0.8]),
)
def test_evpi_and_vss_agree_with_one_program_per_scenario(demand, fine, up, fade):
    text = f"""
        stages 3 discount {fade}
        param demand[0..1] = {demand} param fine[0..1] = {fine} param up[0..1] = {up}
        random high ~ bernoulli(up[prev(high)]) initial 0
        var order >= 0 <= 6 initial 0 var stock >= 0 initial 0 var short >= 0
        subject to balance: prev(stock) + prev(order) + short - stock == demand[high]
        minimize order + 0.37 * stock + fine[high] * short
    """
    scenarios = [
        (
            (up[0] if a else 1 - up[0]) * (up[a] if b else 1 - up[a]),
            tuple((demand[high], fine[high], high) for high in (0, a, b)),
        )
        for a, b in itertools.product((0, 1), repeat=2)
    ]
    optimum = stock_cost(scenarios, fade)[0]
    foreseen = sum(p * stock_cost([(1, path)], fade)[0] for p, path in scenarios)
    means = tuple(map(tuple, sum(p * np.array(path) for p, path in scenarios)))
    planned = stock_cost(scenarios, fade, stock_cost([(1, means)], fade)[1])[0]
    found = mdsl.compile(text).compare()
    assert (found.objective, found.wait_and_see, found.eev) == pytest.approx(
        (optimum, foreseen, planned), abs=1e-4
    )
    assert (found.evpi, found.vss) == pytest.approx((optimum - foreseen, planned - optimum), abs=1e-4)


@pytest.mark.parametrize("text", [NEWSVENDOR, NEWSVENDOR.replace("var order", "var order integer")])
def test_a_newsvendor_by_hand(text):
    found = mdsl.compile(text).compare()
    assert (found.objective, found.wait_and_see, found.eev) == pytest.approx((30, 40, 25))


def test_smps(tmp_path):
    files = {
        "cor": "NAME n\nROWS\n N cost\n L cap\n L held\n L market\nCOLUMNS\n order cost 1 cap 1\n"
        " order held -1\n sold cost -3 held 1\n sold market 1\nRHS\n rhs cap 100 market 20\nENDATA\n",
        "tim": "TIME n\nPERIODS\n order cap one\n sold held two\nENDATA\n",
        "sto": "STOCH n\nINDEP DISCRETE\n rhs market 10 two 0.5\n rhs market 30 two 0.5\nENDATA\n",
    }
    for suffix, text in files.items():
        (tmp_path / f"n.{suffix}").write_text(text)
    model = mdsl.load(tmp_path / "n.cor")
    found = model.compare()
    assert (found.objective, found.evpi, found.vss) == pytest.approx((-30, 10, 5))
    assert [each.node.variables for each in model.solve().policy.root.outcomes] == [
        {"sold": 10},
        {"sold": 30},
    ]


def test_a_ragged_tree_has_evpi_but_no_vss():
    table = {
        "node": list("rabc"),
        "parent": [None, *"rrb"],
        "probability": [1.0, 0.5, 0.5, 1.0],
        "gain": [0, -2, 1, 4],
    }
    text = """tree from "t.csv" random gain from "t.csv" stage 1 { var x >= 0 <= 1 } maximize gain * x"""
    found = mdsl.compile(text, {"t.csv": pl.DataFrame(table)}).compare()
    assert (found.objective, found.evpi, found.vss) == (pytest.approx(1.5), pytest.approx(1), None)
    assert "end early" in found.undefined["vss"]


def test_information_is_worth_nothing_when_no_decision_reaches_another_node():
    found = mdsl.compile("stages 90 random d ~ uniform(1..3) initial 1 var x <= d maximize x").compare()
    assert (found.evpi, found.vss) == (0, 0)


@pytest.mark.parametrize(
    ("text", "key", "why"),
    [
        (NEWSVENDOR + "risk cvar(0.5, 0.5)", "evpi", "`risk`"),
        ("stages 2 random d ~ bernoulli(0.5) initial 0 maximize d risk cvar(0.5, 1)", "vss", "`risk`"),
        (NEWSVENDOR.replace("var sold <=", "var sold >= demand <="), "vss", "infeasible in some scenario"),
        (
            NEWSVENDOR.replace("{10: 0.5, 30:", "{10: 0.5, 11:").replace(
                "var sold", "subject to whole: sold == demand var sold integer"
            ),
            "vss",
            "the problem with mean numbers is infeasible",
        ),
        (
            "stages 2 stage 1 { var x >= 0 } stage 2 { random d ~ {1: 0.5, -2: 0.5} maximize d * x }",
            "evpi",
            "a scenario is unbounded",
        ),
        (
            "stages 19 random d ~ bernoulli(0.5) initial 0 var x binary initial 0 maximize d * prev(x)",
            "evpi",
            "there are 262,144 scenarios",
        ),
        ("stages 1 choice c[1..11] in {0, 1} maximize sum(c)", "value_of_adapting", "2,048 combinations"),
        ("stages 1 var x maximize x", "evpi", "the model is unbounded"),
    ],
)
def test_a_missing_figure_says_why(text, key, why):
    found = mdsl.compile(text).compare()
    assert found.to_dict()[key] is None
    assert why in found.undefined[key]
    assert why in str(found)


STORE = """
stages 4 discount 0.9 risk cvar(0.5, {weight})
choice order in 0..4 initial 0
random demand ~ uniform(0..prev(order) + 1) initial 0
var sold integer <= min(demand, 2.5)
subject to served: demand <= {most}
maximize 3 * sold - order * (1 + order / 7)
"""


@pytest.mark.parametrize(("weight", "most"), [(0, 9), (0.6, 9), (0, 3)])
def test_first_choices_solved_together_are_as_when_each_is_fixed(weight, most):
    model = mdsl.compile(STORE.format(weight=weight, most=most))
    each = {order: model.solve(fix={"order": order}).objective for order in range(5)}
    assert {
        found.choices["order"]: found.objective for found in model.compare().alternatives
    } == pytest.approx(each)
    together = optima_together(model._tree, [4, 0, 2], Settings())
    assert together == pytest.approx({key: each[key] for key in (0, 2, 4)} if most == 9 else {})


def test_of_many_first_choices_the_best_are_listed():
    found = mdsl.compile("stages 1 choice c in 1..2000 minimize abs(c - 70.3)").compare()
    assert [each.choices["c"] for each in found.alternatives] == [70, 71, 69, 72, 68, 73, 67, 74, 66, 75]
    assert found.alternatives_left_out == 1990
    assert "1,990 first choices left out" in str(found)


def test_what_is_fixed_stays_fixed():
    found = example("used_car").compare(fix={"inspect": "yes"})
    assert [each.choices for each in found.alternatives] == [{"inspect": "yes"}]
    assert (found.held_objective, found.alternatives_left_out) == (pytest.approx(3), 0)


def test_a_stopped_solve_gives_no_figure():
    found = example("used_car").compare(time_limit=0)
    assert (found.status, found.objective, found.value_of_adapting) == ("limit", None, None)
    assert [(each.status, each.objective) for each in found.alternatives] == [("limit", None)] * 2
    assert "not finished" in str(found)


def test_an_interrupt_keeps_what_is_done(monkeypatch):
    found = example("used_car").compare(interrupt=stopping_after(monkeypatch, 3))
    assert (found.status, found.objective, found.value_of_adapting) == ("limit", 31, None)
    assert [each.objective for each in found.alternatives] == [31, 28]


def test_a_replication_that_fails_does_not_cost_the_comparison(monkeypatch):
    def failing(*_):
        raise mdsl.SolverError("the solver gave up")

    monkeypatch.setattr("mdsl.analysis.compare.comparison.replicate", failing)
    model = mdsl.compile("stages 2  samples 3  stage 2 { random d ~ normal(0, 1)  maximize d }")
    with pytest.warns(Warning, match="no replications, since one failed: the solver gave up"):
        found = model.compare(replications=2)
    assert (found.status, found.replications) == ("optimal", None)
