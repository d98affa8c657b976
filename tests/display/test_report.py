import dataclasses
import os
import pickle
import shutil
import subprocess
import threading
from html.parser import HTMLParser

import numpy as np
import pytest

import mdsl
from mdsl.analysis.compare.for_report import first_choices
from mdsl.display.report.distribution import Distribution, _onward, _quick_totals, totals_of
from mdsl.display.report.inputs import heading
from mdsl.limits import Limits
from mdsl.policy.forms.listed import ListedPolicy
from mdsl.runtime.clock import Clock
from mdsl.runtime.history import History
from tests.policy.support import awkward, example, solved
from tests.results.by_cuts import STORE, UNLISTED
from tests.support import cli, saved

CHROMIUM = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.links, self.parts, self.size = [], [], [], len(html.encode())
        self.feed(html)
        self.text = " ".join(" ".join(self.parts).split())

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name.endswith(("href", "src"))]

    def handle_data(self, data):
        self.parts.append(data)


@pytest.fixture
def report(tmp_path):
    def made(solution, **options):
        solution.report(tmp_path / "report.html", **options)
        return Page((tmp_path / "report.html").read_text(encoding="utf-8"))

    return made


TRIAL = """# Should we run a trial? Most fail,
# but a licence pays well.
stages 3
set Plans = {sell, pilot, trial, rush}
param cost[Plans] = [-150000, 400000, 1200000, 2600000]
param chance[Plans] = [0, 0.15, 0.35, 0.4]
stage 1 { choice plan in Plans  var spend >= cost[plan]  subject to funds: spend <= 2e6  maximize -spend }
stage 2 { random works ~ bernoulli(chance[plan]) }
stage 3 { random market ~ {0.1: 0.2, 1: 0.8}  maximize 6500000 * market * works }
"""
SAMPLED = """stages 2  samples 3
stage 1 { choice side in {left, right} }
stage 2 { random d ~ normal(0, 1)  maximize d if side == left else -d }"""


def missing(page, *phrases):
    return [words for words in phrases if words not in page.text]


def test_the_used_car(report):
    page = report(pickle.loads(pickle.dumps(solved("used_car"))))
    assert not missing(
        page,
        "Is an inspection worth 25 before buying a used car? optimal (Howard's used car buyer.)",
        "What to do now inspect = yes Expected profit 31 Lead over the next choice 3 Chance of a loss 0%",
        "inspect = no 28 3 20% -100 60",
        "stage 2 report = peach offer = plain report = lemon offer = guaranteed",
        "Exact, over all paths. Mean 31 Standard deviation 8",
        "Total profit 15 15 35 35 35 35 35",
        "20% report = lemon → offer = guaranteed 40",
        "plain (80%)",
        "share 2 lemon: 0.2; peach: 0.8 the model",
        "choice inspect in {no, yes}",
        "Method staged",
    )
    assert "cut" not in page.text.partition("What may happen next")[2]
    assert all(link.startswith("#") for link in page.links)


def test_a_trial_that_mostly_loses_says_so(report):
    assert not missing(
        report(mdsl.compile(TRIAL).solve()),
        "Should we run a trial? optimal Most fail, but a licence pays well.",
        "plan = trial with spend = 1,200,000 Expected profit 665,500",
        "The chance of a loss is 72%, and such a loss averages 1,136,806.",
        "The worst news at stage 2 is works = 0 (chance 65%); the expected profit is then -1,200,000.",
        "A safer first choice is plan = sell. Its chance of a loss is 0%, but its expected profit is",
        "With a chance of 65% the profit is -1,200,000, which is the worst possible.",
        "plan = pilot 399,500 266,000 85% -400,000 6,100,000",
        "With plan = rush: at the root, these cannot all hold: line 7 funds",
        "line 7: stage 1 { choice plan in Plans",
    )


def test_a_cost_is_bad_when_high_and_no_loss_unless_it_may_be_a_gain(report):
    text = "stages 2  stage 2 { random d ~ {LEAST: 0.9, 50: 0.06, 70: 0.04}  minimize d }"
    page = report(mdsl.compile(text.replace("LEAST", "10")).solve())
    assert "Expected cost 14.8 Bad case, 1 in 20 50" in page.text
    page = report(mdsl.compile(text.replace("LEAST", "-10")).solve())
    assert "Expected cost (a gain) -3.2 Chance of a loss 10%" in page.text


@pytest.mark.parametrize(
    ("name", "horizon"), [("maintenance", "weeks"), ("tiger", "rounds"), ("campaign", "seasons")]
)
def test_the_spread_under_a_first_choice_is_that_of_its_own_solve(name, horizon):
    model = example(name).with_data({horizon: 3})
    first = first_choices(model.solve(), Clock())
    assert sorted(first.totals) == [1, 2]
    for place, found in first.totals.items():
        alone = totals_of(model.solve(fix=first.listed[place].choices).policy._form.graph)
        assert found.mean == pytest.approx(first.listed[place].objective)
        assert found.deviation == pytest.approx(alone.deviation)
        assert found.spread.quantiles([0.05, 0.5]) == pytest.approx(alone.spread.quantiles([0.05, 0.5]))


def drawn_totals(graph, count):
    return _quick_totals(ListedPolicy.stored(graph, Limits()), count, _onward(graph))


@pytest.mark.parametrize("name", ["ragged", "seeds", "retrofit"])
def test_drawn_totals_follow_the_listed_ones(name):
    graph = solved(name).policy._form.graph
    exact, drawn = totals_of(graph).spread, np.sort(drawn_totals(graph, 20_000))
    between = exact.values[np.append(np.diff(exact.values) > 1e-6, True)] + 1e-7
    listed = np.cumsum(exact.chances)[np.searchsorted(exact.values, between) - 1]
    assert np.searchsorted(drawn, between) / len(drawn) == pytest.approx(listed, abs=0.015)


def test_paths_that_end_early_have_all_but_the_same_totals(monkeypatch):
    text = "stages 160  discount 0.8  random d ~ {0: 0.7, 9: 0.3} initial 0  maximize d + 1.25 ^ stage"
    graph = mdsl.compile(text).solve().policy._form.graph
    early = drawn_totals(graph, 200)
    monkeypatch.setattr("mdsl.display.report.distribution._LOOK", 1000)
    whole = drawn_totals(graph, 200)
    assert 0 < np.abs(early - whole).max() < whole.std() / 300


def test_replications_reach_the_page(report, tmp_path):
    model = mdsl.compile(SAMPLED)
    solution, seeds = model.solve(), model.replicate(8)
    assert not missing(report(solution), "optimal for one sample", "--replications N")
    wins = seeds.choices.count(solution.choices)
    told = f"The samples disagree: side = {solution.choices['side']} is best in {wins} of 8 samples"
    assert told in report(solution, replications=seeds).text
    assert told in report(solution, replications=8).text
    cli("solve", saved(tmp_path, SAMPLED), "--replications", "8", "--report", tmp_path / "own.html")
    assert told in Page((tmp_path / "own.html").read_text(encoding="utf-8")).text
    with pytest.raises(mdsl.ModelError, match="samples nothing"):
        report(solved("used_car"), replications=3)


def test_the_data_that_was_read(report, tmp_path):
    (tmp_path / "items.csv").write_text("item,gain\n" + "".join(f"i{k},{1000 * k}\n" for k in range(1, 21)))
    text = """stages 1  set Items from "items.csv" column "item"  param gain[item in Items] from "items.csv"
              param most = 2 + 1  param fee[1..2] = [5, 6]  param old from "gone.csv"
              var x[Items] >= 0 <= most  maximize gain @ x - sum(fee) - old"""
    page = report(mdsl.compile(text, {"most": 4, "fee[2]": 9, "old": 0}, tmp_path).solve())
    assert not missing(
        page,
        "most 4 2 + 1 fee[2] 9 [5, 6] old 0 gone.csv Files File Gave items.csv Items, gain Sets and params",
        "set Items 20 i1, i2,",
        "gain 20 from 1000 to 20,000, mean 10,500 items.csv most 4 given",
        "fee 2 1: 5; 2: 9 the model, with entries given",
    )


@pytest.mark.parametrize(
    ("text", "title", "rest"),
    [
        ("stages 1  # not this", "", ""),
        ("\n# Stock\n# Weekly orders\n#\n# Not this\nstages 1", "Stock", "Weekly orders"),
        (
            "# ======\r\n# A plan for St. Paul, which\r\n# is cold. More.\r\n",
            "A plan for St. Paul, which is cold",
            "More.",
        ),
        ("## C# at 3.5% ##\n", "C# at 3.5%", ""),
    ],
)
def test_the_title_is_the_first_sentence_of_the_opening_comment(text, title, rest):
    assert heading(text) == (title, rest)


def test_the_bounds_are_plotted_as_they_closed(report):
    solution = example("campaign").solve("benders", fix={"plan": "advertise"})
    assert solution._history[0].bound > solution._history[-1].bound == pytest.approx(-solution.bound)
    assert "How the bounds closed" in report(solution).text
    assert "How the bounds closed" not in report(solved("used_car")).text


def test_the_history_has_estimates_that_a_caller_is_not_told():
    news = []
    solution = mdsl.compile(STORE, limits=UNLISTED).solve("benders", progress=news.append)
    assert solution._history[-1].incumbent == pytest.approx(-solution.objective)
    assert {(type(each), each.incumbent) for each in news} == {(mdsl.Progress, None)}


def test_the_history_stays_small_and_keeps_its_last_point():
    news, history = [], History(lambda progress: news.append(progress.bound))
    for bound in range(20_000):
        history(mdsl.Progress("benders", bound=-bound))
    assert len(news) == 20_000 and len(history.points) < 400 and history.points[-1].bound == -19_999


def test_a_long_horizon_says_what_it_samples_and_cuts(report):
    page = report(example("maintenance").with_data(weeks=210).solve(fix={"care": "run"}))
    assert not missing(
        page, "simulated paths", "The tree is cut", "sample 200", "weeks 210 52", "Fixed care = run"
    )
    assert page.tags.count("svg") == 5
    assert page.size < 2_000_000


def test_a_stock_is_plotted_with_its_switch(report):
    assert (
        "switches between 5 and 6"
        in report(example("inventory").with_data(weeks=12).solve(fix={"order": 25})).text
    )


def test_wide_nodes_and_many_names_are_cut(report):
    text = """stages 2 samples 100
              stage 1 { choice c in 1..300 var w[i in 1..90] <= i % 2 maximize sum(w) - c }
              stage 2 { random d ~ normal(0, 1) var x[1..50] <= d maximize sum(x) }"""
    page = report(mdsl.compile(text).solve())
    for words in (
        "Not shown: 45 that are 0 and 6 others",
        "leaves out 290 first choices",
        "Not shown: 70 outcomes, with probability 70%",
        "Only 40 of 50 variables",
        "one sample of the future (seed 0)",
    ):
        assert words in page.text


def test_labels_stay_text(report):
    page = report(awkward())
    assert "script" not in page.tags
    for label in ("<script>", "</style>", "$x^{$"):
        assert f"node = {label}" in page.text


def test_risk_parts_the_objective_from_the_mean(report):
    text = "stages 2 random d ~ bernoulli(0.5) initial 0 minimize d risk cvar(0.5, 1)"
    assert not missing(report(mdsl.compile(text).solve()), "Risk-adjusted cost 1", "it weighs risk. Mean 0.5")


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        ("stages 1 var x >= 1 <= 0 maximize x", {}, "The model is infeasible"),
        ("stages 1 var x maximize x", {}, "The model is unbounded"),
        ("stages 1 maximize 1", {"time_limit": 0}, "before it found a policy"),
        ("stages 1 maximize 0", {}, "There is nothing to decide"),
    ],
)
def test_a_solve_with_no_decision(report, text, options, words):
    assert words in report(mdsl.compile(text).solve(**options)).text


def test_a_policy_at_a_limit_is_not_called_best(report):
    page = report(dataclasses.replace(solved("used_car"), status="limit", bound=40.0))
    assert "not proven best" in page.text
    assert "No policy is better than 40" in page.text
    assert "Lead over" not in page.text


def test_margins_respect_an_interrupt_and_the_time_limit(report):
    interrupt = threading.Event()
    solution = example("used_car").solve(interrupt=interrupt)
    interrupt.set()
    for stopped in (solution, dataclasses.replace(example("used_car").solve(time_limit=60), seconds=60.0)):
        page = report(stopped)
        assert "inspect = no not finished" in page.text
        assert "Lead over" not in page.text


def test_quantiles_of_a_listed_distribution():
    spread = Distribution.of(np.array([3.0, 1.0, 2.0]), np.array([0.7, 0.1, 0.2]))
    assert spread.quantiles([0.05, 0.1, 0.3, 0.31, 1]).tolist() == [1, 1, 2, 3, 3]


@pytest.mark.skipif(CHROMIUM is None, reason="Chromium is not on PATH")
def test_chromium_opens_the_file(tmp_path):
    path = tmp_path / "report.html"
    awkward().report(path)
    flags = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"]
    flags += [
        "--disable-background-networking",
        "--disable-component-update",
        f"--user-data-dir={tmp_path}/own",
    ]
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags.append("--no-sandbox")
    run = subprocess.run(
        [CHROMIUM, *flags, "--dump-dom", path.as_uri()], capture_output=True, timeout=120, check=True
    )
    shown, written = Page(run.stdout.decode()), Page(path.read_text(encoding="utf-8"))
    assert shown.text == written.text
    assert [tag for tag in shown.tags if tag != "tbody"] == written.tags
    assert {"svg", "details"} <= set(shown.tags)
