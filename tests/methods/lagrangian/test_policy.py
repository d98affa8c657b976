"""A policy by prices does all that another does."""

import json
import pickle

import numpy as np
import pytest

import mdsl
from tests.methods.lagrangian.models import CREW, NAMED, planned
from tests.policy.support import FIXTURES
from tests.support import cli, saved


@pytest.mark.parametrize("name", NAMED)
def test_plain_simulation_agrees_with_the_estimate(name):
    solution = planned(name)
    totals = solution.policy.simulate(400).totals
    assert abs(totals.mean() - solution.objective) < 4 * totals.std() / 20 + np.ptp(solution.interval)


@pytest.mark.parametrize(
    ("name", "suffix"), [("crew", "json"), ("crew", "xlsx"), ("unseen", "csv"), ("plant", "parquet")]
)
def test_a_file_and_a_pickle_give_the_same_policy(name, suffix, tmp_path):
    policy, path = planned(name).policy, tmp_path / f"policy.{suffix}"
    policy.write(path)
    for again in mdsl.read_policy(path), pickle.loads(pickle.dumps(policy)):
        assert again.simulate(10).to_polars().equals(policy.simulate(10).to_polars())
        again.write(tmp_path / f"again.{suffix}")
        assert (tmp_path / f"again.{suffix}").read_bytes() == path.read_bytes()


def test_a_stored_file_of_version_4_opens():
    assert json.loads((FIXTURES / "prices_v4.json").read_bytes())["format"] == "mdsl-policy-4"
    policy = mdsl.read_policy(FIXTURES / "prices_v4.json")
    assert list(policy.root.variables.values()) == pytest.approx([3.95, 2.05, 2, 2, 1, 1])
    assert policy.simulate(3).totals == pytest.approx([73.845, 119.85, 120.55])


def test_it_decides_for_any_state_within_the_shared_rows():
    policy = planned("crew").policy
    worn = policy.decide(2, {"left": [2] * 30}, {"worse": [0] * 30})
    new = policy.decide(2, {"left": [0] * 30}, {"worse": [0] * 30})
    assert (worn.by, sum(worn.choices.values()), sum(new.choices.values())) == ("prices", 8, 0)


def test_it_decides_for_draws_that_the_model_never_makes():
    state = {"cold": 0, "stock": [0.5] * 4, "make": [1.25] * 4}
    found = planned("plant").policy.decide(2, state, {"cold": 1, "demand": [3.3, 0.7, 9, 1]}).variables
    assert [found[f"sold[{g}]"] for g in range(1, 5)] == pytest.approx([1.75, 0.7, 1.75, 1])
    assert sum(found[f"make[{g}]"] for g in range(1, 5)) <= 12 + 1e-6


def test_an_alarm_draws_the_crew():
    root = planned("unseen").policy.root
    node = root.after(alarm=[int(p in (4, 8)) for p in range(1, 31)])
    assert (node.choices["mend[4]"], node.choices["mend[8]"], node.choices["mend[12]"]) == (1, 1, 0)
    for wrong, words in (lambda: root.outcomes, "too many to list"), (lambda: root.after(), "alarm"):
        with pytest.raises(mdsl.ModelError, match=words):
            wrong()


def test_a_rule_for_an_item_reads_that_item_alone():
    text = str(planned("crew").policy.rule("mend[7]"))
    assert "[7]" in text and not any(f"[{k}]" in text for k in range(1, 31) if k != 7)


def test_solve_prints_a_table_and_prices_and_writes_its_files(tmp_path):
    report, model = tmp_path / "report.html", saved(tmp_path, CREW)
    ran = cli("solve", model, "--report", report, "--policy", tmp_path / "p.csv")
    assert (ran.code, ran.err) == (0, "")
    assert "the other 22" in ran.out and "one more unit of each shared resource" in ran.out
    assert "shift" in report.read_text("utf-8") and mdsl.read_policy(tmp_path / "p.csv").stages == 5
    answer = cli("solve", model, "--json").json
    assert answer["resource_prices"] == planned("crew").resource_prices
    assert (len(answer["choices"]), len(answer["resource_prices"]["shift"])) == (30, 5)


def test_a_given_first_choice_is_held_and_compared(tmp_path):
    fixed = mdsl.compile(CREW).solve(fix={"mend[3]": 1})  # a machine that is as new
    assert fixed.choices["mend[3]"] == 1 and fixed.bound < planned("crew").bound
    ran = cli("compare", saved(tmp_path, CREW), "--fix", "mend[3]=1")
    assert ran.code == 0 and "mend[3] = 1" in ran.out and "mend[3] = 0" in ran.out


def test_a_sweep_over_the_crew(tmp_path):
    ran = cli("sweep", saved(tmp_path, CREW), "--over", "crew=2,8", "--json", "--workers", 1)
    few, many = (own["objective"] for own in ran.json["rows"])
    assert few < many == pytest.approx(planned("crew").objective)
