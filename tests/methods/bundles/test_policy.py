import json
import pickle
from functools import cache

import numpy as np
import pytest

import mdsl
from tests.support import cli, saved

PUMPS = """stages 2
param n = 40
set Pumps = 1..n
set States = {good, worn, off}
stage 1 {
    choice service[Pumps] in {none, full}
    subject to crew: sum(service[k] == full for k in Pumps) <= 3
}
stage 2 {
    discount 0.5
    random state[k in Pumps] in States ~ (
        {good: 0.9, worn: 0.1} if service[k] == full else {good: 0.5, worn: 0.25, off: 0.25}
    )
    var water[k in Pumps] >= 0 <= (0 if state[k] == off else k)
    maximize sum(water) - 8 * (state[1] != good)
}
"""
WORTH = 0.5 * (0.75 * 820 + 0.25 * (40 + 39 + 38) - 4)
ALL_GOOD = {f"state[{k}]": "good" for k in range(1, 41)}


@cache
def solution():
    return mdsl.compile(PUMPS).solve(workers=1)


def test_auto_takes_bundles_and_the_policy_shows_them():
    found = solution()
    assert (found.status, found.method, found.objective) == ("optimal", "bundles", pytest.approx(WORTH))
    assert [name for name, option in found.choices.items() if option == "full"] == [
        f"service[{k}]" for k in (38, 39, 40)
    ]
    assert (found.policy.listed, found.policy.root.value) == (False, pytest.approx(WORTH))
    assert "78 bundles in 39 blocks" in str(found.policy)
    assert "state[1] = {" in str(found.policy)


def test_after_finds_any_outcome():
    root = solution().policy.root
    leaf = root.after(ALL_GOOD | {"state[1]": "worn", "state[7]": "off"})
    assert (leaf.reward, leaf.variables["water[7]"], leaf.variables["water[1]"]) == (820 - 7 - 8, 0, 1)
    assert leaf.probability == pytest.approx(0.25**2 * 0.5**35 * 0.9**3)
    assert (leaf.discount, leaf.data["state[7]"], leaf.outcomes) == (0.5, "off", [])
    assert root.after(state="good") == root.after(state=["good"] * 40) == root.after(ALL_GOOD)
    assert "state[40]" not in root.after(state=dict.fromkeys(range(1, 38), "good")).data


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda policy: policy.root.after({"state[1]": "good"}), r"they differ in state\[2\]"),
        (lambda policy: policy.root.after(state="off"), r"no outcome of the root has state\[38\] = 'off'"),
        (lambda policy: policy.root.after(stat="off"), "no draw called `stat`"),
        (lambda policy: policy.root.after(3), "lists bundles"),
        (lambda policy: policy.root.outcomes, "lists bundles"),
        (lambda policy: policy.to_pandas(edges=True), "lists bundles"),
        (lambda policy: policy.write("unused.json", cuts=True), "has no cuts"),
        (lambda policy: policy.root.after(ALL_GOOD).after(), "is a leaf"),
    ],
)
def test_what_it_cannot_do_is_said(ask, message):
    with pytest.raises(mdsl.ModelError, match=message):
        ask(solution().policy)


def test_paths_follow_the_laws():
    paths = solution().policy.simulate(4000, seed=2)
    assert abs(paths.totals.mean() - WORTH) < 4 * paths.totals.std() / 4000**0.5
    leaves = paths.to_pandas().query("stage == 2")
    assert ((leaves["water[9]"] == 0) == (leaves["state[9]"] == "off")).all()
    assert np.array_equal(solution().policy.simulate(10, seed=2).totals, paths.totals[:10])


def test_decide_uses_the_bundles_where_they_cover_the_draws():
    policy = solution().policy
    assert policy.decide(1).value == pytest.approx(WORTH)
    known, unforeseen = (policy.decide(2, draws=ALL_GOOD | {f"state[{k}]": "off"}) for k in (5, 40))
    assert (known.by, known.reward, unforeseen.by, unforeseen.reward) == ("plan", 815, "solve", 780)


@pytest.mark.parametrize("suffix", [".json", ".csv", ".parquet", ".xlsx"])
def test_a_file_keeps_the_policy(tmp_path, suffix):
    policy = solution().policy
    policy.write(path := tmp_path / f"pumps{suffix}")
    for again in (mdsl.read_policy(path), pickle.loads(pickle.dumps(policy))):
        assert str(again) == str(policy)
        assert again.to_pandas().equals(policy.to_pandas())
        assert again.root.after(ALL_GOOD | {"state[1]": "worn"}).reward == 812
        assert np.array_equal(again.simulate(50).totals, policy.simulate(50).totals)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda rows: rows.pop(3), "a row is missing"),
        (lambda rows: rows[1].pop("random:state[1]"), "do not cover each outcome once"),
        (lambda rows: rows[1].update({"random:state[1]": "one of [1"}), "do not cover each outcome once"),
        (lambda rows: rows[1].pop("var:water[1]"), "a decision is missing"),
        (lambda rows: rows[-1].update(probability=0.3), "do not add up to 1"),
        (lambda rows: [row.pop("var:water[2]", 0) for row in rows], "lost a column"),
    ],
)
def test_a_damaged_file_is_refused(tmp_path, change, cause):
    solution().policy.write(path := tmp_path / "pumps.json")
    whole = json.loads(path.read_text())
    assert whole["format"] == "mdsl-policy-3"
    change(whole["rows"])
    path.write_text(json.dumps(whole))
    with pytest.raises(mdsl.ModelError, match=cause):
        mdsl.read_policy(path)


def test_the_command_line_shows_and_writes_it(tmp_path):
    model = saved(tmp_path, PUMPS)
    found = cli("solve", model, "--json", "--report", page := tmp_path / "pumps.html")
    assert (found.json["objective"], found.json["method"]) == (pytest.approx(WORTH), "bundles")
    assert "78 bundles" in page.read_text()
    assert "bundles" in cli("check", model).out
