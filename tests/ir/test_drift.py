"""Nodes that keep growing are refused soon, and as they would be stage by stage."""

import pytest

import mdsl
from mdsl.evaluation.nodes.model_tree import ModelTree
from mdsl.ir.graph import cycles

HEAD = "stages inf  discount 0.9  "
COUNTER = "let n = prev(n) + 1 initial 0  "
DRIFTING = [
    COUNTER + "maximize 1 / n",
    COUNTER + "let month = prev(month) % 3 + 1 initial 0  maximize month / n",
    COUNTER + "var x >= 0 <= 1 initial 0  subject to c: x + prev(x) <= 1  maximize x / n",
    "let n = prev(n) + 0.1 initial 0  maximize 1 / n",
    "let n = prev(n) * 1.01 initial 1  maximize 1 / n",
    "random d ~ {-1: 0.5, 1: 0.5} initial 0  let n = prev(n) + d initial 0  maximize 1 / (1 + abs(n))",
]
STOPPING = [
    "let n = min(prev(n) + 1, 63) initial 0  maximize 1 / n",
    "let n = min(prev(n) + 1, 30) initial 0  maximize 1 / n",
    "let n = min(prev(n) + 1, 62) initial 0  maximize 1 / n",
    "let n = prev(n) % 50 + 1 initial 0  maximize 1 / (51 - n)",
    "choice up in {0, 1} initial 0  let n = prev(n) + prev(up) initial 0  "
    "subject to c: n + up <= 40  maximize n",
    # A short cut, which only a late node has, brings the last nodes within the limit.
    "random d ~ {1: 0.5, 21: 0.5} if prev(n) == 30 else {1: 1} initial 1  "
    "let n = min(prev(n) + d, 70) initial 0  maximize n",
]


def outcome(text, **limits):
    try:
        return mdsl.compile(HEAD + text, limits=limits).solve().objective
    except mdsl.ModelError as error:
        return str(error)


@pytest.fixture
def calls(monkeypatch):
    found, branches = [], ModelTree.branches
    monkeypatch.setattr(ModelTree, "branches", lambda *given: found.append(1) or branches(*given))
    return found


@pytest.mark.parametrize("text", DRIFTING)
def test_a_steady_drift_is_refused_without_going_through_each_stage(text, calls):
    told = outcome(text)
    assert "new ones after 10,001 stages" in told and "`n` (line 1" in told
    assert len(calls) < 400


def test_any_other_growth_is_followed_to_the_limit():
    told = outcome("let n = prev(n) + 1 / prev(n) initial 1  maximize 1 / n", growing_stages=200)
    assert "new ones after 201 stages" in told


def test_growth_that_only_an_infeasible_program_stops_is_solved():
    text = """choice renew in {0, 1} initial 1  let age = 0 if prev(renew) else prev(age) + 1 initial 0
    var x >= 0 <= 3  subject to worn: x >= age * (1 - renew)  maximize 5 - 4 * renew"""
    assert isinstance(outcome(text, growing_stages=200), float)


@pytest.mark.parametrize("text", DRIFTING + STOPPING)
def test_looking_ahead_changes_no_answer(text, monkeypatch):
    plain = outcome(text, growing_stages=60)
    monkeypatch.setattr(cycles, "_FIRST_LOOK", 8)
    assert outcome(text, growing_stages=60) == plain
    assert isinstance(plain, float) == (text in STOPPING and "63" not in text)
