import math
import pickle
import subprocess
import sys
from collections import Counter

import numpy as np
import polars as pl
import pytest
from hypothesis import assume, given

import mdsl
from mdsl.display.report.distribution import totals_of
from mdsl.policy.simulation import exact_totals
from tests.policy.support import MODELS, all_paths, awkward, described, example, markov, solved

WITHOUT_RISK = sorted(
    path.relative_to(MODELS).with_suffix("").as_posix()
    for path in MODELS.rglob("*.mdsl")
    if "risk cvar" not in path.read_text(encoding="utf-8")
)


def moments(graph):
    totals = totals_of(graph)
    return totals.mean, totals.deviation


@pytest.mark.parametrize("name", WITHOUT_RISK)
def test_weighted_discounted_rewards_add_up_to_the_objective(name):
    solution = solved(name)
    frame = solution.policy.to_polars()
    weight, room = ("probability", 1e-6) if solution.policy.listed else ("share_of_paths", 0.1)
    objective, root = pytest.approx(solution.objective, rel=room), solution.policy.root
    assert (frame[weight] * frame["discount"] * frame["reward"]).sum() == objective
    assert (root.value, root.choices) == (objective, solution.choices)
    assert root.variables == pytest.approx(solution.variables, abs=1e-6)


def test_walking_the_used_car():
    policy = solved("used_car").policy
    root = policy.root
    assert (root.id, root.stage, root.label, root.reward, root.probability) == (0, 1, None, -25, 1)
    assert [outcome.probability for outcome in root.outcomes] == [0.2, 0.8]
    lemon = root.after(report="lemon")
    assert (lemon.data, lemon.choices, lemon.value) == ({"report": "lemon"}, {"offer": "guaranteed"}, 40)
    assert (
        lemon == root.after(0) == root.after({"report": "lemon"}) == policy.node(lemon.id) != root.after(-1)
    )
    assert lemon.after().data == {"car": "lemon"}
    assert lemon.after().outcomes == []
    assert (len(policy), policy.stages) == (5, 3)


def test_walking_by_label_and_by_typed_number():
    node = solved("ragged").policy.root.after("c")
    assert (node.label, node.data["rigs"], node.after("c3").probability) == ("c", 2, pytest.approx(0.3))
    policy = mdsl.compile("stages 2 random d ~ uniform({0.1 + 0.2, 1}) maximize 1").solve().policy
    assert policy.root.after(d=0.3).id == 1
    root = awkward().policy.root
    assert root.after(node="3") != root.after(node=3)


def test_costs_keep_their_sign():
    node = solved("air_conditioners").policy.root.after(demand=300).after(demand=300)
    assert node.reward == node.value == pytest.approx(50_000)


@pytest.mark.parametrize(
    ("name", "walk", "message"),
    [
        ("used_car", lambda p: p.root.after(report="lime"), "has report = 'lime'; it can be lemon, peach"),
        ("used_car", lambda p: p.root.after(reprot="lemon"), "did you mean `report`"),
        ("used_car", lambda p: p.root.after(2), "positions run from 0 to 1"),
        ("used_car", lambda p: p.root.after(0.5), "no outcome 0.5"),
        ("used_car", lambda p: p.root.after("lemon"), "only the nodes of an explicit tree"),
        ("used_car", lambda p: p.node(4).after(0), "is a leaf"),
        ("used_car", lambda p: p.node(5), "numbered from 0 to 4"),
        ("used_car", lambda p: p.simulate(0), "at least 1"),
        ("used_car", lambda p: p.simulate(5, seed=0.5), "the seed must be a whole number"),
        ("used_car", lambda p: p.simulate(10**12), "--limit entries"),
        ("maintenance", lambda p: p.root.after(machine="good"), "they differ in orders"),
        ("ragged", lambda p: p.root.after("a"), "no outcome labelled `a`; it has b, c"),
    ],
)
def test_a_wrong_step_is_explained(name, walk, message):
    with pytest.raises(mdsl.ModelError, match=message):
        walk(solved(name).policy)


def test_a_long_horizon_stays_merged():
    policy = solved("maintenance").policy
    nodes, edges = policy.to_pandas(), policy.to_pandas(edges=True)
    assert len(policy) == len(nodes) == 1 + 51 * 6
    assert np.allclose(nodes.groupby("stage")["probability"].sum(), 1)
    assert np.allclose(edges.groupby("parent")["probability"].sum(), 1)
    assert nodes["parent"].isna().tolist() == (nodes["stage"] != 2).tolist()


def test_frames_keep_clashing_names_apart():
    policy = awkward().policy
    pandas, polars = policy.to_pandas(), policy.to_polars()
    assert list(pandas.columns) == polars.columns
    assert {"node", "random:node", "value", "var:value", "format", "pick[3]", "pick[3] #2"} <= {
        *polars.columns
    }
    assert pandas["format"][1] == ("north", 2.5)
    assert polars["format"][1] == "north,2.5"
    assert polars["random:node"][1:5].to_list() == ["007", "NA", "3", ""]
    assert pandas["var:value"].tolist() == polars["var:value"].to_list() == [1 / 3] * len(policy)


@given(markov())
def test_figures_agree_with_a_list_of_all_paths(case):
    solution = case[2].solve()
    assume(solution.status == "optimal")
    policy, paths = solution.policy, list(all_paths(solution.policy.root))
    mean = sum(chance * total for chance, total, _ in paths)
    deviation = math.sqrt(sum(chance * (total - mean) ** 2 for chance, total, _ in paths))
    assert moments(policy._form.graph) == pytest.approx((solution.objective, deviation), abs=1e-9)
    nodes = [policy.node(id) for id in range(len(policy))]
    assert sum(node.probability * node.discount * node.reward for node in nodes) == pytest.approx(
        mean, abs=1e-9
    )
    for node in nodes:
        assert node.probability == pytest.approx(sum(chance for chance, _, ids in paths if node.id in ids))
    listed, exact = Counter(), Counter()
    for chance, total, _ in paths:
        listed[total] += chance
    for total, chance in zip(*exact_totals(policy._form.graph), strict=True):
        exact[total] += chance
    assert exact == pytest.approx(listed)
    drawn, totals = policy.simulate(30), {ids: total for _, total, ids in paths}
    assert drawn.totals.tolist() == [totals[tuple(ids)] for ids in drawn.nodes.tolist()]


def test_the_used_car_has_mean_31_and_deviation_8():
    policy = solved("used_car").policy
    assert moments(policy._form.graph) == pytest.approx((31, 8))
    totals = policy.simulate(100_000).totals
    assert (totals.mean(), totals.std()) == pytest.approx((31, 8), abs=0.1)


def test_paths_come_as_often_as_they_should_and_may_end_early():
    tables = {
        "t.csv": {
            "node": list("rabcd"),
            "parent": [None, *"rrbb"],
            "probability": [1.0, 0.3, 0.7, 0.25, 0.75],
        }
    }
    frames = {name: pl.DataFrame(columns) for name, columns in tables.items()}
    policy = mdsl.compile('tree from "t.csv" discount 0.5 maximize stage', frames).solve().policy
    paths = policy.simulate(50_000, seed=4)
    shares = {ids: count / 50_000 for ids, count in Counter(map(tuple, paths.nodes.tolist())).items()}
    assert shares == pytest.approx({(0, 1, -1): 0.3, (0, 2, 3): 0.175, (0, 2, 4): 0.525}, abs=0.01)
    frame = paths.to_pandas()
    assert np.allclose((frame["discount"] * frame["reward"]).groupby(frame["path"]).sum(), paths.totals)
    assert paths.to_polars()["label"].to_list() == frame["label"].tolist()


def test_a_seed_fixes_the_paths_for_good():
    policy = (
        mdsl.compile("stages 5 random d ~ uniform(1..9) initial 0 maximize d * 10^(5 - stage)").solve().policy
    )
    pinned = [3927, 8919, 1491, 8279]
    assert policy.simulate(4, seed=7).totals.tolist() == pinned
    assert policy.simulate(9, seed=7).totals[:4].tolist() == pinned
    assert policy.simulate(4, seed=8).totals.tolist() != pinned


def test_policies_and_solutions_pickle():
    solution = example("ragged").solve(progress=lambda progress: None)
    assert solution.policy is solution.policy
    stored = pickle.dumps(solution.policy)
    assert b"mdsl.compiler" not in stored
    assert b"mdsl.core" not in stored
    assert described(pickle.loads(stored)) == described(solution.policy)
    assert described(pickle.loads(pickle.dumps(solution)).policy) == described(solution.policy)


def test_no_policy_without_a_plan():
    assert mdsl.compile("stages 1 var x >= 1 <= 0 maximize x").solve().policy is None


@pytest.mark.parametrize(("then", "unused"), [("", ["mdsl.display", "mdsl.analysis"]), (".to_dict()", [])])
def test_a_solve_imports_nothing_for_showing_results(then, unused):
    script = f"import mdsl, sys; mdsl.compile('stages 1 maximize 1').solve(){then}; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert "mdsl.results.solution" in loaded
    for name in (*unused, "mdsl.results.policy", "mdsl.methods.search", "matplotlib", "polars", "scipy"):
        assert name not in loaded


@pytest.mark.parametrize("method", ["staged", "monolithic"])
def test_a_policy_may_end_before_the_tree_does(method):
    columns = {"node": list("rabc"), "parent": [None, *"rrb"], "go": [None, "no", "yes", "no"]}
    text = 'tree from "t.csv" choice go in {no, yes} maximize -1'
    model = mdsl.compile(text, {"t.csv": pl.DataFrame(columns | {"probability": [1] * 4})})
    policy = model.solve(method).policy
    assert (policy.stages, len(policy)) == (2, 2)
    assert "not shown" not in str(policy)
