"""A policy with no end: walking, tables, simulation, files and the report."""

import json
import math

import pytest

import mdsl

MACHINE = """stages inf  discount 0.8
    choice care in {run, mend} initial run
    random worn ~ bernoulli(0.1 if prev(care) == mend else 0.5 + 0.5 * prev(worn)) initial 0
    maximize 10 - 8 * worn - 3 * (care == mend)"""


@pytest.fixture(scope="module")
def solution():
    return mdsl.compile(MACHINE).solve()


def test_a_walk_comes_back_to_the_same_node_and_counts_its_stages(solution):
    policy = solution.policy
    third = policy.root.after(worn=0).after(worn=1)
    fifth = third.after(worn=0).after(worn=1)
    assert (policy.stages, len(policy)) == (math.inf, 5)
    assert (fifth, fifth.stage, fifth.choices) == (third, 5, {"care": "mend"})
    ahead = sum(each.probability * each.discount * each.node.value for each in fifth.outcomes)
    assert fifth.value == pytest.approx(fifth.reward + ahead)


def test_the_table_adds_up_to_the_objective(solution):
    nodes, edges = solution.policy.to_pandas(), solution.policy.to_pandas(edges=True)
    assert (nodes.probability * nodes.discount * nodes.reward).sum() == pytest.approx(solution.objective)
    assert nodes.probability[3:].sum() == pytest.approx(1)
    assert edges.node.tolist() == [1, 2] + [3, 4] * 4


def test_paths_have_as_many_stages_as_are_asked_for(solution):
    paths = solution.policy.simulate(4000, stages=60)
    assert paths.totals.mean() == pytest.approx(solution.objective, rel=0.02)
    assert solution.policy.simulate(1, stages=5).to_pandas().stage.tolist() == [1, 2, 3, 4, 5]
    with pytest.raises(mdsl.ModelError, match="stages=52"):
        solution.policy.simulate(10)


@pytest.mark.parametrize("suffix", [".csv", ".json", ".parquet", ".xlsx"])
def test_a_file_holds_the_cycle(solution, tmp_path, suffix):
    solution.policy.write(path := tmp_path / f"policy{suffix}")
    again = mdsl.read_policy(path)
    assert (again.stages, str(again)) == (math.inf, str(solution.policy))
    assert again.to_pandas(edges=True).equals(solution.policy.to_pandas(edges=True))


def test_a_cycle_with_a_node_that_ends_is_damage(solution, tmp_path):
    solution.policy.write(path := tmp_path / "policy.json")
    whole = json.loads(path.read_text())
    assert whole["format"] == "mdsl-policy-2"
    whole["rows"] = [row for row in whole["rows"] if row.get("parent") != 4]
    whole["rows"][4]["outcomes"] = 0
    path.write_text(json.dumps(whole))
    with pytest.raises(mdsl.ModelError, match="damaged"):
        mdsl.read_policy(path)


def test_the_report_and_the_comparison_cover_it(solution, tmp_path):
    solution.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert "The model has no end" in page
    assert "weighs risk" not in page
    comparison = mdsl.compile(MACHINE).compare()
    assert comparison.held_objective == pytest.approx(7 + 4 * 6.2)
    assert len(comparison.alternatives) == 2
