"""`mdsl decide` and `mdsl simulate`, and named stages in every output."""

import polars as pl
import pytest

import mdsl
from tests.methods.lagrangian.models import CREW
from tests.running.support import SHOP, THUMB
from tests.support import INFEASIBLE, cli, saved

SO_FAR = "stage,demand,order\nw1,,7\nw2,26,0\nw3,90,\n"


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    saved(tmp_path, SHOP + THUMB, "shop.mdsl")
    saved(tmp_path, SO_FAR, "so_far.csv")


def test_a_saved_policy_decides_and_simulates_with_no_solve(monkeypatch):
    assert cli("solve", "shop.mdsl", "--cuts", "plan.xlsx").code == 0
    for name in "methods.solve_record", "methods.resolving":
        monkeypatch.setattr(f"mdsl.{name}.run", None)
    found = cli("decide", "plan.xlsx", "--history", "so_far.csv", "--json").json
    assert (found["status"], found["stage"], found["by"], found["variables"]["sold"]) == (
        "done",
        3,
        "cuts",
        11,
    )
    assert [own["name"] for own in cli("simulate", "plan.xlsx", "--json").json["policies"]] == [
        "best",
        "thumb",
    ]
    assert cli("simulate", "shop.mdsl", "--only", "thumb").code == 0


@pytest.mark.parametrize(
    ("suffix", "read"),
    [("csv", pl.read_csv), ("json", pl.read_json), ("parquet", pl.read_parquet), ("xlsx", pl.read_excel)],
)
def test_both_write_a_table(suffix, read):
    ran = cli("decide", "shop.mdsl", "--history", "so_far.csv", "--output", f"now.{suffix}")
    assert "w3 (number 3)" in ran.out
    assert read(f"now.{suffix}").to_dicts() == [{"stage": "w3", "order": 20, "sold": 11, "stock": 0}]
    assert cli("simulate", "shop.mdsl", "--paths", 7, "--output", f"all.{suffix}").code == 0
    assert read(f"all.{suffix}").select("policy", "path", "stage").rows()[-1] == ("thumb", 7, 5)


def test_the_decision_for_many_items_has_a_row_for_each(tmp_path):
    text = CREW.replace("1..n", '{"=a", "b"}').replace("k %", "ord(k, Machines) %")
    ran = cli(
        "decide", saved(tmp_path, text), "--history", saved(tmp_path, "stage\n1\n", "h.csv"), "-o", "d.csv"
    )
    assert ran.code == 0, ran.err
    assert pl.read_csv("d.csv").select("stage", "item").rows() == [(1, "'=a"), (1, "b")]


@pytest.mark.parametrize("history", [[], ["--history", "so_far.csv"]])
def test_the_report_says_how_much_better_the_plan_is(tmp_path, history):
    assert cli("simulate", "shop.mdsl", "--report", "r.html", *history).code == 0
    page = (tmp_path / "r.html").read_text("utf-8")
    assert all(
        own in page for own in ("Against thumb?", "95% interval", "thumb: stock", ">w2<", "25% to 75%")
    )
    assert ("what was really done" in page) == bool(history)


def test_an_output_that_fails_costs_only_itself(monkeypatch):
    monkeypatch.setattr("mdsl.cli.run_commands.write_plain", None)
    found = cli("simulate", "shop.mdsl", "--json", "--output", "all.csv").json
    assert found["paths"] == 1000 and [own["output"] for own in found["failed_outputs"]] == ["output"]


@pytest.mark.parametrize(
    ("words", "code", "told"),
    [
        ("decide nodes.csv --history so_far.csv", 2, "--cuts FILE"),
        ("decide nodes.csv --history so_far.csv --set n=1", 2, "solved already"),
        ("decide nodes.csv --history so_far.csv --gap 0.1", 2, "belongs to a solve"),
        ("decide shop.mdsl", 2, "--history"),
        ("decide shop.mdsl --history lost.csv", 2, "cannot find"),
        ("decide shop.mdsl --history so_far.csv -o so_far.csv", 2, "the history is read from it"),
        ("simulate nodes.csv -o nodes.csv", 2, "the policy is read from it"),
        ("simulate shop.mdsl -o all.lp", 2, "cannot tell the format"),
        ("simulate model.mdsl", 3, "the model is infeasible"),
    ],
)
def test_a_faulty_call(tmp_path, words, code, told):
    saved(tmp_path, INFEASIBLE)
    mdsl.load("shop.mdsl").solve().policy.write("nodes.csv")
    ran = cli(*words.split())
    assert (ran.code, told in ran.err, (tmp_path / "so_far.csv").read_text()) == (code, True, SO_FAR), ran.err


def test_every_output_of_a_solve_names_the_stages(tmp_path):
    ran = cli("solve", "shop.mdsl", "--rule", "--policy", "p.csv", "--report", "r.html")
    assert "Stage:     w1" in ran.out and "  w4 to w5 " in ran.out and "stage 2" not in ran.out
    assert "w4 to w5" in (tmp_path / "r.html").read_text("utf-8")
    for policy in mdsl.load("shop.mdsl").solve().policy, mdsl.read_policy("p.csv"):
        assert str(policy).startswith("w1: ") and "w4 to w5" in str(policy.rule("order"))
        assert policy.to_pandas()["stage:name"].unique().tolist() == policy.rule().to_dict()["stage_names"]
        assert policy.simulate(1).to_polars()["stage:name"].to_list() == ["w1", "w2", "w3", "w4", "w5"]
    assert "at w2" in cli("explain", "shop.mdsl", "--node", "c1o1").out


def test_a_member_of_the_calendar_indexes_data():
    model = mdsl.compile(
        "set Years = 2027..2029  stages Years  param p[Years] = [1, 2, 4]  maximize p[Years[stage]]"
    )
    assert (model.stages, model.solve().objective) == (3, 7)
    with pytest.raises(mdsl.ModelError, match="the set of stages is empty"):
        mdsl.compile("set Years = {}  stages Years")
