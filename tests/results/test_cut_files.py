"""Policy files of version 2, and solves that start from them."""

import json
import shutil
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import mdsl
from mdsl.cuts import stage_data
from mdsl.ir.nodes.units import Units
from tests.formats.smps import sample
from tests.results.by_cuts import DEPOT, MODELS, SHOP, STORE, UNLISTED, decisions, estimated
from tests.support import MODELS as EXAMPLES
from tests.support import cli, saved

FIXTURE = Path(__file__).parents[1] / "policy/fixtures/cuts_v2.json"
TABLES = """stages 3
set Sites from "sites.csv" column "site"
set Routes  param toll[Routes] default 1  param scale
param cap[Sites] from "sites.csv"
param kind[Sites] from "sites.csv"
random need ~ {2: 0.5, 6: 0.5} initial 0
var keep[s in Sites] >= 0 <= cap[s] initial 0
var short >= 0
subject to serve: sum(prev(keep[s]) for s in Sites) + short >= need
minimize sum((2 if kind[s] == "cold; dry" else 1) * keep[s] for s in Sites)
minimize scale * short + sum(toll[r] for r in Routes)
"""


def failure(call, *arguments, **options):
    with pytest.raises(mdsl.ModelError) as raised:
        call(*arguments, **options)
    return str(raised.value)


@pytest.mark.parametrize(
    "name, suffix", [("store", "json"), ("shop", "csv"), ("depot", "parquet"), ("store", "xlsx")]
)
def test_it_reads_back_as_the_same_policy(name, suffix, tmp_path):
    policy, path = estimated(MODELS[name]).policy, tmp_path / f"policy.{suffix}"
    policy.write(path)
    again = mdsl.read_policy(path)
    assert not again.listed and str(again) == str(policy)
    assert again.simulate(30).to_polars().equals(policy.simulate(30).to_polars())
    again.write(tmp_path / f"again.{suffix}")
    assert (tmp_path / f"again.{suffix}").read_bytes() == path.read_bytes()


def test_it_opens_without_the_tables_and_the_callers_data(tmp_path):
    saved(tmp_path, "site,cap,kind\n007,3,cold; dry\nÅre,inf,warm\n", "sites.csv")
    data = {"Routes": [("a", 1), ("b", 2)], "toll": {("a", 1): 5}, "scale": np.float64(7)}
    model = mdsl.load(saved(tmp_path, TABLES), data, limits=UNLISTED)
    policy = model.solve("benders", fix={"keep[Åre]": 1}).policy
    shutil.rmtree(tmp_path)
    tmp_path.mkdir()
    policy.write(tmp_path / "policy.json")
    again = mdsl.read_policy(tmp_path / "policy.json")
    assert decisions(again) == decisions(policy) and again.root.reward == policy.root.reward
    assert again.decide(2, {"keep": [0, 1]}, {"need": 4}).variables["short"] == 3
    assert str(tmp_path) not in (tmp_path / "policy.json").read_text()


def test_the_command_line_saves_its_values_and_starts_again(tmp_path):
    model, path = saved(tmp_path, DEPOT), tmp_path / "cuts.csv"
    flags = "--set", "P={oak, elm}", "--set", "mean={oak: 5, # few\n elm: 9}", "--json"
    first = cli("solve", model, *flags, "--cuts", path, "--policy", tmp_path / "nodes.csv").json
    assert (
        mdsl.read_policy(tmp_path / "nodes.csv").listed
        and "mdsl-policy-1" in (tmp_path / "nodes.csv").read_text()
    )
    assert mdsl.read_policy(path).root.variables == first["variables"]
    again = cli("solve", model, *flags, "--start", path, "--cuts", path).json
    assert (again["method"], again["objective"]) == ("benders", pytest.approx(first["objective"]))
    assert "of another model" in cli("solve", model, "--start", path).err
    assert "has no cuts" in cli("solve", model, *flags[:-1], "--start", tmp_path / "nodes.csv").err
    assert "`benders`" in cli("solve", model, "--cuts", path, "--method", "monolithic").err
    assert "two outputs" in cli("solve", model, "--cuts", path, "--policy", path).err


def test_an_explicit_tree_is_saved_with_its_nodes(tmp_path):
    text = """tree from "n.csv"  choice dig in {no, yes}  random ore from "n.csv"
    var held >= 0 <= 9 initial 0  subject to store: held <= prev(held) + ore  maximize held - (dig == yes)"""
    rows = [
        ("r", None, None, 1, 1),
        ("a", "r", "no", 1, 0),
        ("b", "r", "yes", 0.5, 2),
        ("c", "r", "yes", 0.5, 7),
    ]
    nodes = pl.DataFrame(
        [*rows, ("d", "c", "no", 1, 4)],
        ["node", "parent", "dig", "probability", "ore"],
        orient="row",
        strict=False,
    )
    policy = mdsl.compile(text, {"tree": nodes}).solve("benders").policy
    policy.write(tmp_path / "tree.json", cuts=True)
    again = mdsl.read_policy(tmp_path / "tree.json")
    assert decisions(again) == decisions(policy) and again.root.after("c").after("d").variables == {"held": 9}
    assert again.decide(2, {"held": 0.5}, "c").variables == {"held": 7.5}


def test_a_problem_in_smps_is_saved_with_its_files(tmp_path):
    core = sample.write(tmp_path)
    policy = mdsl.load(core).solve("benders").policy
    policy.write(tmp_path / "kiosk.json", cuts=True)
    sample.write(tmp_path, **sample.edited("cor", "100.0", "90.0"))
    assert "have changed" in failure(policy.write, tmp_path / "other.json", cuts=True)
    core.unlink()
    again = mdsl.read_policy(tmp_path / "kiosk.json")
    assert again.root.variables == policy.root.variables
    assert again.simulate(9).totals == pytest.approx(policy.simulate(9).totals)
    assert "SMPS" in failure(again.decide, 2)


@pytest.mark.parametrize("text", MODELS.values(), ids=MODELS)
def test_it_opens_under_other_units_another_basis_and_another_order_of_nodes(text, tmp_path, monkeypatch):
    policy = estimated(text).policy
    policy.write(tmp_path / "policy.json")
    before = policy.simulate(30).to_polars()["value_bound"].to_list()
    monkeypatch.setattr(
        Units, "fitted", staticmethod(lambda tree, _, clock, shift=True, f=Units.fitted: f(tree, [], clock))
    )
    monkeypatch.setattr(stage_data, "_MOST_REDUCED", 0)
    monkeypatch.setattr(type(policy._form.tree), "may_merge", lambda *_: False)
    again = mdsl.read_policy(tmp_path / "policy.json")
    assert again._form.trained.graph.stages[-1].block.size > 3
    assert again.simulate(30).to_polars()["value_bound"].to_list() == pytest.approx(before, abs=1e-6)


def test_a_released_file_opens():
    policy = mdsl.read_policy(FIXTURE)
    assert policy.root.choices == {"plan": "advertise"}
    assert policy.decide(2, {"stock": 10}, {"demand": 100}).variables["sold"] == 100


def test_a_file_that_is_changed_is_refused_and_one_laid_out_anew_is_not(tmp_path):
    whole, path = json.loads(FIXTURE.read_text()), tmp_path / "policy.json"
    path.write_text(json.dumps(whole, indent=2, sort_keys=True).replace(".0,", ","))
    assert mdsl.read_policy(path).stages == 3
    lowered = json.loads(FIXTURE.read_text())
    lowered["records"][-3]["futures"][0]["cells"][0]["intercept"][0] -= 1
    for broken in (
        lowered,
        *({**whole, "records": own} for own in (whole["records"][:-1], whole["records"][1:], [], [1], 3)),
    ):
        path.write_text(json.dumps(broken))
        assert "is cut short, or was changed" in failure(mdsl.read_policy, path)


@pytest.mark.parametrize("text", MODELS.values(), ids=MODELS)
def test_a_later_solve_goes_on_from_the_cuts(text, tmp_path):
    first, news = estimated(text), []
    first.policy.write(tmp_path / "policy.json")
    sense, model = 1 if "maximize" in text else -1, mdsl.compile(f"# The same model.\n{text}")
    solution = model.solve(start=tmp_path / "policy.json", progress=news.append)
    assert (solution.status, solution.method) == ("optimal", "benders")
    assert solution.objective == pytest.approx(model.solve("monolithic").objective, rel=2e-6)
    assert sense * (first.bound - news[0].bound) >= -1e-9 * abs(first.bound)
    assert solution.policy.decide(1).variables == pytest.approx(solution.variables)
    assert model.solve(start=solution.policy).objective == pytest.approx(solution.objective, rel=2e-6)


def test_cuts_of_another_model_are_refused():
    policy = estimated(SHOP).policy
    others = [
        SHOP.replace(*change)
        for change in (("12 *", "12.001 *"), ("0.75", "0.8"), ("weeks = 5", "weeks = 4"), ("150", "151"))
    ]
    for text in (*others, STORE, SHOP + "discount 0.99", SHOP + "risk cvar(0.5, 0.5)"):
        assert "of another model" in failure(mdsl.compile(text).solve, start=policy)
    model = mdsl.compile(SHOP)
    assert "of another model" in failure(model.solve, start=policy, fix={"plan": "quiet"})
    assert "of another model" in failure(mdsl.compile(DEPOT, {"s": 2}).solve, start=estimated(DEPOT).policy)
    assert "not to `monolithic`" in failure(model.solve, "monolithic", start=policy)
    assert "give its `policy`" in failure(model.solve, start=estimated(SHOP))
    assert "not found by cuts" in failure(
        model.solve, start=mdsl.load(EXAMPLES / "used_car.mdsl").solve().policy
    )
    assert "other models" in failure(model.sweep, "start", [1], start=policy)


def test_a_policy_with_no_end_is_walked_saved_and_resumed(tmp_path):
    text = """stages inf  discount 0.5  samples 3 per stage
    let season = (prev(season) + 1) % 3 initial 0
    random demand ~ uniform(10 * season, 30) initial 0
    var stock >= 0 <= 60 initial 5  var order >= 0 <= 18 initial 0  var short >= 0 <= 40
    subject to balance: stock <= 0.9 * (prev(stock) + prev(order)) + short - demand
    minimize order + 9 * short + 0.1 * stock"""
    solution = estimated(text)
    solution.policy.write(tmp_path / "policy.json")
    policy = mdsl.read_policy(tmp_path / "policy.json")
    node, state = policy.root, policy.decide(1).state
    for stage in range(2, 9):
        node = node.after(stage % 3)
        decision = policy.decide(stage, state, {"demand": node.data["demand"]})
        assert (node.stage, decision.value) == (stage, pytest.approx(node.value))
        state = decision.state
    assert policy.decide(9, state, {"demand": 12.5}).by == "cuts" and "no last one" in str(policy)
    totals = policy.simulate(300, stages=12).totals
    assert np.array_equal(totals, solution.policy.simulate(300, stages=12).totals)
    assert totals.mean() == pytest.approx(solution.objective, rel=0.1)
    assert solution.out_of_sample.mean == pytest.approx(solution.objective, rel=0.5)
    solution.report(tmp_path / "page.html")
    assert "these paths stop after" in (tmp_path / "page.html").read_text()
    assert mdsl.compile(text, limits=UNLISTED).solve(start=policy).bound >= solution.bound * (1 - 1e-9)
