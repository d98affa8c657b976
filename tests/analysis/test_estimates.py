"""Every output says what is estimated."""

from copy import copy

import numpy as np
import pytest

import mdsl
from mdsl.policy.out_of_sample import out_of_sample
from mdsl.runtime.clock import Clock
from tests.results.by_cuts import DEPOT, SHOP, STORE, UNLISTED, estimated
from tests.support import cli, saved

FLAGS = "--method", "sddp", "--limit", "listed_nodes=3"
SHORT = SHOP.replace("weeks = 5", "weeks = 3")
CAUTIOUS = SHORT + "risk cvar(0.5, 0.5)\n"
NEWSPAPERS = """param n = 5  stages 2  samples n
stage 1 { var order >= 0  maximize -order }
stage 2 { random demand ~ uniform(0, 100)  var sold <= demand
    subject to have: sold <= order  maximize 3 * sold }"""


def test_the_terminal_and_the_json_give_the_interval_and_the_bound(tmp_path):
    model = saved(tmp_path, STORE)
    ran, found = cli("solve", model, *FLAGS), cli("solve", model, *FLAGS, "--json").json
    assert (ran.code, found["status"], found["simulated_mean"]) == (0, "estimated", None)
    assert found["bound"] <= found["interval"][0] <= found["objective"] <= found["interval"][1]
    assert found["paths"] > 1 and found["variables"].keys() == {"store", "bought", "shed"}
    for words in ("Objective: about ", "95% interval", "Bound: ", "Status:    estimated", "stage 1: store"):
        assert words in ran.out
    assert "95% interval" in estimated(STORE)._repr_html_()


def test_under_risk_there_is_a_simulated_mean_and_no_objective(tmp_path):
    solution = estimated(CAUTIOUS)
    assert (
        solution.objective is None and solution.interval[0] <= solution.simulated_mean <= solution.interval[1]
    )
    ran = cli("solve", saved(tmp_path, CAUTIOUS), *FLAGS, "--report", tmp_path / "page.html")
    assert ran.code == 0 and "simulated mean" in ran.out and "Do now:    plan" in ran.out
    page = (tmp_path / "page.html").read_text()
    assert "Simulated mean" in page and "no better than" in page
    assert "No policy is better than" not in page and "Risk-adjusted" in page
    for shown in (ran.out, solution._repr_html_()):
        assert "risk-adjusted value at " in shown and "not adjusted for risk" in shown
    comparison = mdsl.compile(CAUTIOUS, limits=UNLISTED).compare(method="benders")
    assert [(each.objective, each.margin) for each in comparison.alternatives] == [(None, None)] * 2
    assert "`risk`" in comparison.undefined["value_of_adapting"] and "no policy is better than" in str(
        comparison
    )


def test_the_report_of_an_unlisted_policy(tmp_path):
    estimated(SHORT).report(tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text()
    for words in (
        "profit is an estimate",
        "not proven best",
        "Estimated from 1,000 simulated paths",
        "about ",
    ):
        assert words in page
    assert "Exact" not in page and "Lead over" not in page and "Choices by stage" in page


def test_the_ranges_of_a_comparison_hold_the_exact_figures():
    for text, key in ((SHORT, "value_of_adapting"), (STORE, "vss"), (STORE, "evpi")):
        exact, found = (
            mdsl.compile(text).compare(),
            mdsl.compile(text, limits=UNLISTED).compare(method="benders"),
        )
        room = 1e-3 * abs(exact.objective)
        assert (found.status, exact.ranges, exact.interval) == ("estimated", {}, None)
        assert found.ranges[key][0] - room <= getattr(exact, key) <= found.ranges[key][1] + room
        for ours, theirs in list(zip(found.alternatives, exact.alternatives, strict=True))[1:]:
            assert ours.margin_range[0] - room <= theirs.margin <= ours.margin_range[1] + room
        assert str(found).startswith("estimated: about") and "optimum" not in str(found)


def test_a_sweep_and_replications_keep_estimated_answers():
    sweep = mdsl.compile(STORE, limits=UNLISTED).sweep("weeks", [2, 4], method="benders")
    assert [(row.status, row.interval is None) for row in sweep.rows] == [
        ("optimal", True),
        ("estimated", False),
    ]
    assert sweep.status == "done" and "95% interval" in str(sweep) and str(sweep).count("about") == 1
    repeated = mdsl.compile(DEPOT, limits=UNLISTED).replicate(2, method="benders")
    assert (repeated.status, len(repeated.interval)) == ("estimated", 2)
    assert "the estimate has the mean" in str(repeated) and "not proven best" in repeated.note


def test_an_infeasible_model_that_is_too_large_to_list_is_explained():
    text = """stages 5  random need ~ {1: 0.5, 3: 0.5} initial 0
    var left >= 0 initial 8.5  subject to use: left == prev(left) - need  maximize left"""
    solution = mdsl.compile(text, limits=UNLISTED).solve("benders")
    assert solution.status == "infeasible" and "At stage 4" in str(solution.explanation)


def test_out_of_sample_is_the_true_mean_of_the_decision_that_was_fitted():
    solution = mdsl.compile(NEWSPAPERS).solve("benders")
    order, fresh = solution.variables["order"], solution.out_of_sample
    width = fresh.interval[1] - fresh.interval[0]
    assert abs(2 * order - 3 * order**2 / 200 - fresh.mean) < width < abs(solution.objective - fresh.mean)
    assert solution.to_dict()["out_of_sample"]["paths"] == fresh.paths > 1000


def test_out_of_sample_ends_after_its_first_paths_if_they_are_costly(monkeypatch):
    monkeypatch.setattr("mdsl.policy.out_of_sample._WORK", 1e-6)
    assert mdsl.compile(NEWSPAPERS).solve("benders").out_of_sample.paths == 128


def test_out_of_sample_counts_the_work_of_each_stage_and_takes_fewer_long_paths(monkeypatch):
    policy = estimated(DEPOT)._claim.policy
    monkeypatch.setattr(type(policy), "work", 0.0)
    monkeypatch.setattr("mdsl.policy.out_of_sample._PER_STAGE", 0.1)
    monkeypatch.setattr("mdsl.policy.out_of_sample._FIRST_DECISIONS", 200)
    assert out_of_sample(policy, Clock()).paths == 50


def test_a_policy_decides_alike_on_the_graph_of_its_solve(monkeypatch):
    policy = estimated(DEPOT)._claim.policy
    monkeypatch.setattr("mdsl.policy.out_of_sample._WORK", 0.0)
    expected, again = out_of_sample(policy, Clock()), copy(policy)
    again.made = policy.trained.graph, policy.trained._data
    monkeypatch.setattr("mdsl.cuts.trained.Graph", None)
    assert out_of_sample(again, Clock()) == expected and copy(again).made is None


def test_out_of_sample_agrees_with_deciding_on_draws_of_ones_own():
    text = """stages 3  samples 2 per stage  discount 0.5
    random boom ~ {0: 0.8, 1: 0.2} initial 0  random demand ~ uniform(0, 10 + 10 * boom) initial 0
    var stock >= 0 <= 20 initial 0  var sold >= 0 <= demand  subject to have: sold <= prev(stock)
    minimize stock - 9 * sold"""
    solution = estimated(text)
    demands, totals = np.linspace(0.0125, 0.9875, 40), []
    for boom, chance in ((0, 0.8), (1, 0.2)):
        for demand in demands[2::5] * (10 + 10 * boom):
            second = solution.policy.decide(2, solution.variables, {"boom": boom, "demand": demand})
            sold = sum(
                p * np.minimum(second.state["stock"], most * demands).mean()
                for p, most in ((0.8, 10), (0.2, 20))
            )
            totals.append(chance / 8 * (0.5 * second.reward - 0.25 * 9 * sold))
    low, high = solution.out_of_sample.interval
    assert low - 0.2 <= solution.variables["stock"] + sum(totals) <= high + 0.2 and high - low < 2


def test_out_of_sample_is_printed_or_says_why_not(tmp_path):
    assert "out of sample (95% interval" in cli("solve", saved(tmp_path, DEPOT), *FLAGS).out
    own = mdsl.compile(DEPOT.replace(" per stage", "")).solve("benders").out_of_sample
    assert own.mean is None and "`samples n per stage`" in own.note
    strict = NEWSPAPERS.replace("var sold <= demand", "var sold >= demand <= demand")
    failing = mdsl.compile(strict).solve("benders").out_of_sample
    assert failing.mean is None and 0 < failing.infeasible < failing.paths and "no feasible" in failing.note
    remembered = DEPOT.replace("uniform(0,", "uniform(0.1 * prev(demand[p]),")
    assert "depends on a sampled value" in mdsl.compile(remembered).solve("benders").out_of_sample.note
    undefined = NEWSPAPERS.replace("3 * sold", "3 * sold + log(demand - 0.5)")
    assert "on fresh draws, " in mdsl.compile(undefined).solve("benders").out_of_sample.note
    assert estimated(STORE).out_of_sample is None


@pytest.mark.parametrize("method", ["auto", "benders"])
def test_a_long_horizon_with_samples_of_its_own_is_pointed_to_per_stage(method):
    with pytest.raises(mdsl.ModelError, match="samples n per stage"):
        mdsl.compile(DEPOT.replace(" per stage", "").replace("stages 4", "stages 52")).solve(method)


def test_every_result_under_risk_says_what_it_measures():
    text = "stages 2  param p = 1  choice c in 0..1  stage 2 { random d ~ {0: 0.5, 4: 0.5}  maximize p * d }"
    for risk in ("", "  risk cvar(0.5, 0.5)"):
        model = mdsl.compile(text + risk)
        results = model.solve(), model.compare(), model.sweep("p", [1]), model.sensitivity(workers=1)
        assert {"risk-adjusted value" in each._repr_html_().lower() for each in results} == {bool(risk)}
