"""The merged graph says what the full one does, but for the draws that only lead to a state."""

import numpy as np
import pytest

import mdsl
from mdsl.display.report.distribution import totals_of
from tests.support import cli, saved

PUMPS = """stages {stages}
discount 0.8
choice repair in 0..2 initial 0
random fail ~ binomial(prev(good), 0.3) initial 0
random fixed ~ binomial(min(prev(repair), 3 - prev(good)), 0.7) initial 0
let good = prev(good) - fail + fixed initial 3
maximize 100 * min(good, 2) - 30 * repair
"""
STOCKED = "var stock >= 0 <= 2 initial 0\nsubject to kept: stock <= prev(stock) + good\nmaximize stock"


@pytest.fixture(autouse=True)
def _always_merged(monkeypatch):
    monkeypatch.setattr("mdsl.policy.tables.merged_graph._EDGES", 0)
    monkeypatch.setattr("mdsl.policy.tables.merged_graph._SAVING", 0)


def chances(graph, depth, label):
    level = graph.levels[depth]
    row = [name.label for name in level.names].index(label)
    return np.bincount(level.codes[row].astype(int), level.probability, 4)


@pytest.mark.parametrize(("stages", "more"), [(4, ""), (12, ""), ("inf", ""), (4, STOCKED)])
def test_it_agrees_with_the_full_graph(stages, more):
    solution = mdsl.compile(PUMPS.format(stages=stages) + more).solve()
    merged, full = solution._merged, solution._policy.graph
    assert merged.first_ids[-1] < full.first_ids[-1] + bool(more)
    assert 0 < merged.full_edges <= sum(len(level.edges.child) for level in full.levels)
    assert more or "fail" not in [name.label for name in merged.levels[-1].names]
    for depth in range(len(merged.levels) - merged.endless):
        for label in ("good", "repair"):
            assert chances(merged, depth, label) == pytest.approx(chances(full, depth, label))
    ours, theirs = totals_of(merged), totals_of(full)
    assert (ours.mean, ours.deviation) == pytest.approx((theirs.mean, theirs.deviation), rel=1e-4)
    assert solution._rule().exact


def test_a_rule_and_a_report_never_list_every_draw(tmp_path, monkeypatch):
    model, report = saved(tmp_path, PUMPS.format(stages=12)), tmp_path / "r.html"
    with monkeypatch.context() as patch:
        patch.setattr("mdsl.policy.forms.listed.graph_of", None)
        ran = cli("solve", model, "--rule", "--report", report)
        assert (ran.code, ran.err, "Rule: exact" in ran.out) == (0, "", True)
        assert "how a state was reached" in report.read_text()
        ran = cli("solve", model, "--rule", "--policy", tmp_path / "p.csv", "--limit", "entries=2000")
        assert (ran.code, "would have over" in ran.err) == (2, True)
