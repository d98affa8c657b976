import json
import math
import pickle
from collections import defaultdict

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mdsl
from mdsl.policy.rule import node_columns
from tests.methods.specs import specs
from tests.policy.support import MODELS, awkward, example, markov, solved
from tests.results.by_cuts import MODELS as BY_CUTS
from tests.results.by_cuts import estimated
from tests.support import INFEASIBLE, cli, saved

FEWER = settings(max_examples=settings().max_examples // 3)
SHOP = """
param weeks  param fee  param most  param unit
stages weeks
choice promote in {no, yes} initial no
let high = 0.75 if prev(promote) == yes else 0.5
random demand ~ {2 * unit: 1 - high, 5 * unit: high} initial 0
var order >= 0 <= most * unit initial 0
var sold >= 0 <= demand
var stock >= 0 initial unit
subject to balance: stock == prev(stock) + prev(order, LAG) - sold
maximize 9 * sold - 4 * order - stock - fee * unit * (promote == yes)
"""


def known_at(policy, far):
    """For each node, its values and those of the node before, or of two if `far`: a dict for each way in."""
    nodes = [policy.node(id) for id in range(len(policy))]
    own = [node.data | node.choices | node.variables for node in nodes]
    parents = defaultdict(set)
    for node in nodes:
        for outcome in node.outcomes:
            parents[outcome.node.id].add(node.id)
    for node in nodes:
        ways = [(one, two) for one in parents[node.id] or [None] for two in (far and parents[one]) or [None]]
        yield (
            node,
            [
                own[node.id]
                | {f"prev({name})": x for name, x in ({} if one is None else own[one]).items()}
                | {f"prev({name}, 2)": x for name, x in ({} if two is None else own[two]).items()}
                for one, two in ways
            ],
        )


def meets(value, condition):
    if isinstance(value, str | tuple):
        return value in condition.get("in", ())
    if "in" in condition:
        return any(value == pytest.approx(own, rel=1e-10, abs=1e-7) for own in condition["in"])
    low, high = condition["from"], condition["to"]
    room = 1e-10 * abs(value)
    return (low is None or value >= low - room) and (high is None or value <= high + room)


def applies(row, stage, known):
    first, last = row["stages"]
    return first <= stage <= (last or math.inf) and all(
        meets(known[k], own) for k, own in row["when"].items()
    )


def agrees(row, node, known):
    done = node.choices | node.variables
    for name, action in row["do"].items():
        if isinstance(action, dict):
            action = action["constant"] + action["sign"] * known[action["factor"]]
        if done[name] != (pytest.approx(action, rel=1e-7, abs=1e-5) if name in node.variables else action):
            return False
    return True


def checked(policy, *decisions):
    """The rule, once each exact table has given the policy's decision at each node, by exactly one row."""
    rule = policy.rule(*decisions)
    tables = rule.to_dict()["tables"]
    assert rule.exact == all(table["exact"] for table in tables)
    for node, ways in known_at(policy, ", 2)" in str(tables)):
        for table in filter(lambda table: table["exact"], tables):
            due = set(table["decisions"]) & {*node.choices, *node.variables}
            for known in ways:
                rows = [row for row in table["rows"] if applies(row, node.stage, known)]
                assert [set(row["do"]) for row in rows] == [due] * bool(due), (node.id, table)
                assert all(agrees(row, node, known) for row in rows), (node.id, rows)
    return rule


def lines(rule):
    return [" ".join(line.split()) for line in str(rule).splitlines()]


def test_the_rule_of_maintenance_fits_in_ten_lines():
    printed = cli("solve", MODELS / "maintenance.mdsl").out.rpartition("\n\n")[2]
    assert len(printed.splitlines()) <= 10
    assert lines(printed) == [
        "Rule: exact at the 307 nodes that the policy reaches; it does not cover other states.",
        "stage 1 care = service",
        "stages 2 to 51 if machine = good care = run",
        "if machine = worn care = service",
        "if machine = broken care = replace",
        "stage 52 care = run",
        "It does not depend on orders. It leaves out make.",
    ]


@pytest.mark.parametrize(
    "name",
    """air_conditioners campaign cautious dispatch farmer forest maintenance matrices pricing ragged savings
    seeds spare_parts tiger used_car""".split(),  # noqa: SIM905
)
def test_the_exact_rule_of_an_example_is_its_policy(name, tmp_path):
    policy = solved(name).policy
    assert checked(policy).exact
    policy.write(tmp_path / "policy.json")
    assert any(
        table["exact"] for table in checked(mdsl.read_policy(tmp_path / "policy.json")).to_dict()["tables"]
    )


@FEWER
@given(markov())
def test_the_rule_of_a_markov_model_is_exact_and_its_policy(case):
    if (policy := case[2].solve().policy) is not None:
        assert checked(policy).exact


@FEWER
@given(
    st.integers(2, 4),
    st.integers(0, 8),
    st.integers(1, 9),
    st.sampled_from([1, 0.1, 1 / 3, 1e6]),
    st.integers(1, 2),
)
def test_each_exact_table_of_a_stock_is_its_policy(weeks, fee, most, unit, lag):
    model = mdsl.compile(
        SHOP.replace("LAG", str(lag)), {"weeks": weeks, "fee": fee, "most": most, "unit": unit}
    )
    assert checked(model.solve().policy, "promote", "order", "sold").to_dict()["left_out"] == ["stock"]


@settings(max_examples=settings().max_examples // 5)
@given(specs(coupled=True), st.sampled_from([1, 1e-5, 1e7]))
def test_each_exact_table_of_a_random_model_is_its_policy(spec, unit):
    solution = mdsl.compile(spec.text(unit)).solve("monolithic")
    if solution.policy is not None:
        assert checked(solution.policy, *solution.choices, *solution.variables).to_dict()["tables"]


def test_a_stock_has_a_threshold_and_a_level_to_order_up_to():
    assert checked(example("inventory").with_data(weeks=2).solve().policy).exact
    assert lines(example("inventory").with_data(weeks=12).solve().policy.rule())[1:3] == [
        "stages 1 to 3 if stock <= 5 order = 30 - stock",
        "if stock >= 6 order = 0",
    ]
    assert "if stock >= 30 order = 150 - stock" in lines(solved("campaign").policy.rule())


def test_a_decision_never_reads_the_stock_that_it_moves():
    (table,) = checked(solved("pricing").policy, "sold").to_dict()["tables"]
    assert {name for row in table["rows"] for name in row["when"]} == {"buyers", "prev(seats)"}


def test_beliefs_and_no_end():
    rule = checked(example("tiger").with_data(rounds=math.inf).solve().policy)
    assert lines(rule)[1:] == [
        "from stage 1 on if P(on_left = 1) <= 0.03021 act = open_left",
        "if 0.15 <= P(on_left = 1) <= 0.85 act = listen",
        "if P(on_left = 1) >= 0.9697 act = open_right",
    ]
    assert json.loads(json.dumps(rule.to_dict(), allow_nan=False))["tables"][0]["rows"][0]["stages"] == [
        1,
        None,
    ]


def test_a_long_horizon_folds_and_so_do_stages_that_repeat_in_turn():
    assert "stages 2 to 1,199" in str(example("maintenance").with_data(weeks=1200).solve().policy.rule())
    text = "stages 90  let day = (stage - 1) % 7  choice open in {0, 1}  maximize open * (4.5 - day)"
    assert lines(checked(mdsl.compile(text).solve().policy))[-2:] == [
        "stages 2 to 90 if day <= 4 open = 1",
        "if day >= 5 open = 0",
    ]


def test_a_summary_says_how_often_it_is_right():
    text = """stages 2  stage 2 { random d ~ uniform(1..200)  choice odd in {0, 1}
              maximize odd * (1 if d > 100 and d % 4 > 0 else -1) }"""
    rule = checked(mdsl.compile(text).solve().policy)
    assert not rule.exact
    assert lines(rule)[1:] == [
        "odd: a summary, which gives 87.5% of the decisions",
        "stage 2 if d <= 100 odd = 0",
        "if d >= 101 odd = 1 (in 75% of cases)",
    ]


def test_a_miss_that_is_all_but_impossible_is_still_a_miss():
    text = """stages 2  stage 2 { random d ~ {k: 1 if k == 0 else 1e-30 for k in 0..99}  choice odd in {0, 1}
              maximize odd * (d % 2 - 0.5) * 1e20 }"""
    rule = mdsl.compile(text).solve(method="staged").policy.rule()
    assert not rule.exact
    assert "gives >99.9% of the decisions" in str(rule)


def test_a_variable_with_no_short_rule_gets_means():
    text = "stages 2  stage 2 { random d ~ uniform(1..300)  var x <= d ^ 2  maximize x }"
    (table,) = mdsl.compile(text).solve().policy.rule().to_dict()["tables"]
    assert (table["exact"], table["right"]) == (False, None)
    missed = []
    for d in range(1, 301):
        (row,) = [row for row in table["rows"] if applies(row, 2, {"d": d})]
        missed.append((d * d - row["do"]["x"]["mean"]) ** 2)
    mean = sum(d * d for d in range(1, 301)) / 300
    assert table["explained"] == pytest.approx(
        1 - sum(missed) / sum((d * d - mean) ** 2 for d in range(1, 301))
    )


def test_a_policy_by_cuts_has_only_a_summary():
    rule = estimated(BY_CUTS["shop"]).policy.rule()
    found = rule.to_dict()
    assert not rule.exact and not any(table["exact"] for table in found["tables"])
    assert f"a summary of what the policy does on {found['paths']:,} simulated paths" in str(rule)
    assert [table["decisions"] for table in found["tables"]] == [["plan"], ["make"], ["sold"]]


def test_of_many_variables_those_that_vary_most_get_a_table():
    text = """stages 2  stage 2 { random d ~ {1: 0.5, 2: 0.5}
              var x[k in 1..100] <= d * max(0, k - 95)  maximize sum(x) }"""
    rule = checked(mdsl.compile(text).solve().policy)
    found = rule.to_dict()
    assert [table["decisions"] for table in found["tables"]] == [["x[97]", "x[98]", "x[99]", "x[100]"]]
    assert found["left_out"] == ["x"] and str(rule).endswith("It leaves out the rest of x.")


def test_awkward_labels_and_a_pickled_policy():
    policy = pickle.loads(pickle.dumps(awkward().policy))
    assert checked(policy, "format", "stage_", "value").exact
    assert all(line.isprintable() for line in str(checked(policy, "pick")).split("\n"))


def test_a_name_that_is_no_decision():
    with pytest.raises(mdsl.ModelError, match=r"no choice or variable `cure`(?s:.*)did you mean `care`"):
        solved("maintenance").policy.rule("cure")
    assert (
        str(mdsl.compile("stages 2  maximize 1").solve().policy.rule()) == "Rule: there is nothing to decide."
    )


def test_the_flag(tmp_path):
    campaign = MODELS / "campaign.mdsl"
    assert "Rule:" not in cli("solve", campaign).out
    assert str(solved("campaign").policy.rule()) in cli("solve", campaign, "--rule").out
    assert (
        cli("solve", campaign, "--rule", "--json").json["rule"] == solved("campaign").policy.rule().to_dict()
    )
    assert cli("solve", saved(tmp_path, INFEASIBLE), "--rule", "--json").json["rule"] is None


def test_noise_in_large_units_is_no_difference_but_a_cent_in_a_billion_is():
    assert 1e-5 < node_columns.grain(np.array([0, 1e8, 100000000.00000875, 4e8])) <= 1e-3
    assert node_columns.grain(np.array([1e9, 1e9 + 0.01])) < 1e-3
