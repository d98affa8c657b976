"""The rewards in a policy file must add up to its values."""

import json
from functools import cache

import pytest

import mdsl
from tests.policy.support import FIXTURES, solved

STOCK = """choice order in 0..2 initial 0  random d ~ {0: 1 / 4, 1: 1 / 2, 3: 1 / 4} initial 0
    let left = min(3, max(0, prev(left) + prev(order) - d)) initial 0  discount 1 / 1.07
    minimize 1.1 * order + 17 / 3 * (left == 0) + left / 7  """
HIDDEN = """stages 3  hidden random good ~ bernoulli(0.25)  choice buy in {0, 1}
    maximize buy * (3 * good - 1)
    stage 2..3 { random sign ~ bernoulli(0.25 + 0.5 * good) }"""
MODELS = {
    "mean": "stages 3  " + STOCK,
    "risk": "stages 3  risk cvar(0.3, 0.6)  " + STOCK,
    "worst": "stages 3  risk cvar(0.1, 1)  " + STOCK.replace("minimize", "maximize"),
    "cycle": "stages inf  " + STOCK,
    "risky cycle": "stages inf  risk cvar(0.3, 0.6)  " + STOCK,
    "hidden": HIDDEN,
}
NEW_COLUMNS = "risk_premium", "rounding_probe"


@cache
def policy_of(name):
    return (mdsl.compile(MODELS[name]).solve() if name in MODELS else solved(name)).policy


def rows_of(path, name, is_old=False):
    policy_of(name).write(path)
    rows = json.loads(path.read_text())["rows"]
    return [{key: x for key, x in row.items() if not (is_old and key in NEW_COLUMNS)} for row in rows]


def opened(path, rows):
    path.write_text(json.dumps({"format": "mdsl-policy-2", "rows": rows}))
    return mdsl.read_policy(path)


@pytest.mark.parametrize("is_old", [False, True])
@pytest.mark.parametrize("name", MODELS)
def test_a_rounded_file_opens(tmp_path, name, is_old):
    rows = rows_of(path := tmp_path / "p.json", name, is_old)
    amounts = {"reward", "value", "risk_premium"}
    for spec in (".17g", ".15g", ".9g", ".6g", ".4g", ".3g", ".4f", ".2f"):
        for columns in (amounts | {"outcome_discount", "discount", "probability", "rounding_probe"}, amounts):
            if columns != amounts or spec[-1] == "f":
                rounded = [
                    {k: float(format(x, spec)) if k in columns else x for k, x in row.items()} for row in rows
                ]
                assert len(opened(path, rounded)) == len(policy_of(name))


@pytest.mark.parametrize("column", ["reward", "value"])
@pytest.mark.parametrize("name", [*MODELS, "used_car"])
def test_a_change_at_any_node_is_refused(tmp_path, name, column):
    rows = rows_of(path := tmp_path / "p.json", name)
    for node in range(len(policy_of(name))):
        for step in (-0.1, 0.1):
            with pytest.raises(
                mdsl.ModelError, match=r"(?s)p\.json.*at node \d+, the reward .* do not add up"
            ):
                opened(
                    path, [*rows[:node], rows[node] | {column: rows[node][column] + step}, *rows[node + 1 :]]
                )


@pytest.mark.parametrize(("node", "reward"), [(6, 1.6), (1, 1.4), (0, 15)])
def test_an_older_file_is_refused_if_no_risk_can_explain_it(tmp_path, node, reward):
    rows = json.loads((FIXTURES / "merged_v1.json").read_text(encoding="utf-8"))["rows"]
    rows[node]["reward"] = reward
    with pytest.raises(mdsl.ModelError, match=f"at node {node}, the reward {reward} "):
        opened(tmp_path / "p.json", rows)


@pytest.mark.parametrize("suffix", ["csv", "parquet", "xlsx"])
def test_each_kind_of_file_keeps_the_premiums(tmp_path, suffix):
    policy_of("risky cycle").write(path := tmp_path / f"p.{suffix}")
    assert mdsl.read_policy(path).root.value == policy_of("risky cycle").root.value
