"""`risk cvar(...) of total`, against a list of the laws that the total can have."""

import json
from functools import cache
from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mdsl
from mdsl.checking.reached import CheckFailed
from mdsl.compiler import total_risk
from tests.support import cli, saved

SHOP = """param weeks = 4  param weight = 0.5  stages weeks
set Plans = {quiet, advertise}  param fee[Plans] = [0, 140]  param high[Plans] = [0.25, 0.75]
choice plan in Plans
random demand ~ {60: 1 - high[prev(plan)], 150: high[prev(plan)]} initial 60
var make >= 0 <= 120
var sold >= 0 <= demand  var stock >= 0 initial 20
subject to balance: stock == prev(stock) + make - sold
maximize 12 * sold - 6 * make - 0.5 * stock - fee[plan]
risk cvar(0.2, weight) of total
policy lean { plan = quiet  sold = 60  make = 60 - prev(stock)  stock = 0 }
"""


def cvar(law, tail, weight):
    """Of (total, chance), as the best over all thresholds."""
    worst = max(at - sum(p * max(at - z, 0) for z, p in law) / tail for at, _ in law)
    return (1 - weight) * sum(p * z for z, p in law) + weight * worst


def laws_of_every_policy(stages, price, chance, discounts):
    @cache
    def laws(stage, stock, demand):
        found = set()
        for buy, promote in product((0, 1), repeat=2):
            sold = min(stock, demand)
            left = stock - sold + buy
            reward = price * sold - buy - promote / 4 - abs(left - 1) / 8
            if stage == stages:
                found.add(((reward + left / 2, 1),))
                continue
            odds = chance - promote / 8, 1 - chance + promote / 8
            for both in product(*(laws(stage + 1, left, d) for d in (0, 2))):
                parts = zip(both, odds, discounts, strict=True)
                found.add(tuple((reward + d * z, q * p) for law, q, d in parts for z, p in law))
        return found

    return laws(1, 1, 0)


@settings(max_examples=8)
@given(
    st.integers(1, 3),
    st.integers(2, 6),
    st.sampled_from([0.25, 0.5, 0.75]),
    st.sampled_from([(1, 1), (0.9, 0.9), (0.6, 1.1)]),
    st.sampled_from([(0.1, 0.5), (0.4, 0.9), (0.3, 1), (1, 0.5), (0.2, 0)]),
    st.sampled_from([1, -1, 1e9, -1e-6]),
)
@pytest.mark.parametrize("method", ["benders", "monolithic", "auto"])
def test_it_is_the_best_over_all_policies(method, stages, price, chance, discounts, measure, unit):
    stages = min(stages, 2 + (method != "benders"))  # which takes seconds for a third
    found = mdsl.compile(f"""stages {stages}  discount {discounts[1]} if demand else {discounts[0]}
        choice promote in {{0, 1}} initial 0
        random demand ~ {{0: {chance} - prev(promote) / 8, 2: 1 - {chance} + prev(promote) / 8}} initial 0
        choice sold in 0..2  var stock >= 0 initial 1  var buy binary
        subject to has: sold == prev(stock) if sold < demand else sold <= prev(stock)
        subject to most: sold <= demand
        subject to kept: stock == prev(stock) - sold + buy
        {"maximize" if unit > 0 else "minimize"}
            {unit} * ({price} * sold - buy - promote / 4 - abs(stock - 1) / 8)
        terminal {unit} * stock / 2
        risk cvar{measure} of total""").solve(method)
    best = max(cvar(law, *measure) for law in laws_of_every_policy(stages, price, chance, discounts))
    assert (found.status, found.objective) == (
        "optimal",
        pytest.approx(unit * best, rel=3e-6, abs=abs(unit) * 1e-7),
    )
    total, weight = found.total, measure[1]
    assert ((1 - weight) * total["mean"] + weight * total["tail"]) / unit == pytest.approx(best, abs=1e-5)


@pytest.mark.parametrize("method", ["monolithic", "benders"])
def test_a_cost_with_no_upper_bound_need_not_get_one(method):
    lost = "var lost >= 0  subject to unmet: 2 * lost >= demand - sold  maximize -6 * lost"
    forms = lost, "maximize -3 * max(demand - sold, 0)", "maximize -3 * (demand - sold)"
    *others, plain = (mdsl.compile(SHOP + form).solve(method).objective for form in forms)
    assert others == pytest.approx([plain] * 2, rel=3e-6)


def test_paths_of_a_table_may_end_at_different_stages(tmp_path):
    saved(
        tmp_path,
        "node,parent,probability,gain\nr,,,0\na,r,0.5,-2\nb,r,0.5,1\nc,b,0.2,-9\nd,b,0.8,8\n",
        "t.csv",
    )
    text = """tree from "t.csv"  random gain from "t.csv"  var bet >= 0 <= 1 initial 0
        maximize gain * prev(bet)  terminal 5  risk cvar(0.2, 0.05) of total"""
    laws = ([(5 - 2 * x, 0.5), (5 + x - 9 * y, 0.1), (5 + x + 8 * y, 0.4)] for x in (0, 1) for y in (0, 1))
    found = mdsl.load(saved(tmp_path, text, "m.mdsl")).solve()
    assert found.objective == pytest.approx(max(cvar(law, 0.2, 0.05) for law in laws))


@pytest.mark.parametrize("method", ["monolithic", "benders"])
def test_all_that_is_shown_is_real_money(method, tmp_path):
    solution = mdsl.compile(SHOP).solve(method)
    assert solution.objective == pytest.approx(1961.6797) and list(solution.variables) == [
        "make",
        "sold",
        "stock",
    ]
    for cuts in {False, method == "benders"}:
        solution.policy.write(tmp_path / "p.json", cuts=cuts)
        rows = mdsl.read_policy(tmp_path / "p.json").simulate(40).to_pandas()
        real = (
            12 * rows["sold"] - 6 * rows["make"] - 0.5 * rows["stock"] - 140 * (rows["plan"] == "advertise")
        )
        assert rows["reward"].to_numpy() == pytest.approx(real.to_numpy())


def test_a_decision_carries_what_is_left_of_the_threshold(tmp_path):
    policy = mdsl.compile(SHOP).solve("benders").policy
    first = policy.decide(1)
    second = policy.decide(2, first.state, {"demand": 60})
    assert second.state["threshold - total"] == pytest.approx(
        first.state["threshold - total"] - second.reward
    )
    assert (
        mdsl.decide(policy, saved(tmp_path, "stage,demand\n1,\n2,60\n", "h.csv")).variables
        == second.variables
    )


def test_an_estimate_agrees_with_a_simulation():
    text = SHOP.replace("choice plan in Plans", "choice plan in {advertise}")
    solution = mdsl.compile(text, {"weeks": 24}).solve(workers=1, gap=0.005)
    best, lean = mdsl.simulate(solution, paths=4000).to_dict()["policies"]
    assert (
        solution.status == "estimated" and solution.interval[1] <= solution.bound and solution.total["paths"]
    )
    assert best["risk_adjusted"] == pytest.approx(solution.objective, rel=0.01)
    assert solution.total["tail"] == pytest.approx(best["tail"], rel=0.04)
    assert lean["tail"] == lean["mean"] == pytest.approx(24 * 360 + 120) or lean["infeasible"]


def test_the_check_does_not_trust_the_rewriting(monkeypatch):
    carry = total_risk.carry_threshold
    milder = lambda names, risk, *rest: carry(names, type(risk)(risk.span, 0.5, 0.5, True), *rest)  # noqa: E731
    monkeypatch.setattr("mdsl.compiler.statements.carry_threshold", milder)
    with pytest.raises((mdsl.SolverError, CheckFailed), match="the policy is worth"):
        mdsl.compile(SHOP).solve()


def test_a_sweep_trades_the_mean_for_the_tail(tmp_path):
    path, page = saved(tmp_path, SHOP, "m.mdsl"), tmp_path / "s.html"
    ran = cli("sweep", path, "--over", "weight=0,0.5,0.9", "--json", "--report", page)
    mean, tail = np.array(
        [(row["total"]["mean"], row["total"]["tail"]) for row in json.loads(ran.out)["rows"]]
    ).T
    assert mean[0] >= mean[1] > mean[2] and tail[0] <= tail[1] < tail[2]
    assert "mean of the worst 20%" in page.read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("text", "line", "words"),
    [
        ("stages 2\nrisk cvar(0, 0.5) of total", 2, "the tail of `cvar` is a share above 0"),
        ("stages 2\nrisk cvar(0.1, 2) of total", 2, "the weight of `cvar` is between 0 and 1"),
        ("stages 2\nchoice c in {0, 1}\nrisk cvar(0.1, c) of total", 3, "`c`"),
        ("stages 2\nrisk worst of total", 2, "only `cvar` takes `of total`"),
        ("stages 2\nstage 1 { risk cvar(0.1, 0.5) of total }", 2, "cannot stand in a stage block"),
        ("stages 2\nrisk cvar(0.1, 0.5) of total\nstage 1 { risk worst }", 3, "must be the model's only one"),
        ("stages inf\ndiscount 0.9\nrisk cvar(0.1, 0.5) of total", 3, "needs a model with an end"),
        ("stages 2\nhidden random h ~ bernoulli(0.5)\nmaximize h\nrisk cvar(0.1, 0.5) of total", 3, "hidden"),
        (SHOP.replace(" <= 120", "").replace("weeks = 4", "weeks = 30"), 5, "`make`"),
    ],
)
def test_a_fault_has_its_line(text, line, words):
    with pytest.raises(mdsl.ModelError, match=words) as caught:
        mdsl.compile(text).solve()
    assert caught.value.errors[0].line == line
