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
from mdsl.display.report.distribution import Distribution
from tests.policy.support import awkward, example, solved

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
    def made(solution):
        solution.report(tmp_path / "report.html")
        return Page((tmp_path / "report.html").read_text(encoding="utf-8"))

    return made


def test_the_used_car(report):
    page = report(pickle.loads(pickle.dumps(solved("used_car"))))
    for words in (
        "What to do now inspect = yes",
        "Margin over inspect = no 3",
        "inspect = no 28 3",
        "Exact, over all paths. Mean 31 Standard deviation 8",
        "Total reward 15 15 35 35 35 35 35",
        "20% report = lemon → offer = guaranteed 40",
        "plain (80%)",
        "choice inspect in {no, yes}",
        "Method staged",
    ):
        assert words in page.text
    assert "cut" not in page.text.partition("The policy")[2]
    assert all(link.startswith("#") for link in page.links)


def test_a_long_horizon_says_what_it_samples_and_cuts(report):
    page = report(example("maintenance").with_data(weeks=210).solve(fix={"care": "run"}))
    for words in ("simulated paths", "The tree is cut", "sample 200", "Set weeks = 210", "Fixed care = run"):
        assert words in page.text
    assert page.tags.count("svg") == 5
    assert page.size < 2_000_000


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
        "The tree is a sample, with seed 0",
    ):
        assert words in page.text


def test_labels_stay_text(report):
    page = report(awkward())
    assert "script" not in page.tags
    for label in ("<script>", "</style>", "$x^{$"):
        assert f"node = {label}" in page.text


def test_risk_parts_the_objective_from_the_mean(report):
    text = "stages 2 random d ~ bernoulli(0.5) initial 0 minimize d risk cvar(0.5, 1)"
    assert "since it weighs risk. Mean 0.5" in report(mdsl.compile(text).solve()).text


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
    assert "Margin over" not in page.text


def test_margins_respect_an_interrupt_and_the_time_limit(report):
    interrupt = threading.Event()
    solution = example("used_car").solve(interrupt=interrupt)
    interrupt.set()
    for stopped in (solution, dataclasses.replace(example("used_car").solve(time_limit=60), seconds=60.0)):
        page = report(stopped)
        assert "inspect = no not finished" in page.text
        assert "Margin over" not in page.text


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
