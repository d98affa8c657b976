import json
from xml.etree import ElementTree

import pytest

import mdsl
from tests.analysis.support import stopping_after
from tests.results.by_cuts import DEPOT, UNLISTED
from tests.support import cli, saved

SHOP = """stages 1  param fee = 96  param gain = 100  param idle = 0  param small = 1
choice go in {no, yes}  minimize (go == yes) * (fee - gain) + idle - small"""


def moved(text, *arguments, **options):
    found = mdsl.compile(text).sensitivity(*arguments, workers=1, **options)
    return found, {row.name: row for row in found.rows}


def test_params_are_ranked_and_the_switch_is_found(tmp_path):
    assert cli("sensitivity", saved(tmp_path, SHOP), "--by", "10%").out.splitlines()[3:] == [
        "Change in the objective when one param moves by 10%:",
        "param  value  -10%  +10%  first choice",
        "gain     100    +4   -10  go = no below about 96",
        "fee       96  -9.6    +4  go = no above about 100",
        "small      1  +0.1  -0.1",
        "",
        "Not moved: idle is 0.",
    ]
    told = cli("sensitivity", tmp_path / "model.mdsl", "--param", "fee", "--steps", "0", "--json").json
    (row,) = told["rows"]
    assert (row["down"]["value"], row["down"]["changed"], row["up"]["changed"]) == (86.4, False, True)
    assert (row["up"]["switch"]["value"], row["up"]["switch"]["between"]) == (None, [96, 105.6])


def test_counts_move_only_when_asked_and_by_whole_numbers():
    text = """param half = 1  param n = 2 * half  param k = 2  param s = 3  param size = 4  param pick = 2
        param week = 2  param table[1..2] = [0, 1]  param word = "a"  param most = inf  set S = 1..size
        stages n  samples k  seed s  random d ~ normal(0, 1) initial 0
        maximize card(S) + table[pick] + (stage >= week) + (word == "a") + min(most, 0 * d)"""
    found, rows = moved(text)
    assert not rows and len(found.left_out) == 10 and found.left_out["half"] == "sets the number of stages"
    _, rows = moved(text, params=["size", "pick"])
    assert (rows["size"].down.value, rows["size"].up.value, rows["size"].effect) == (3, 5, 2)
    assert (rows["pick"].down.change, rows["pick"].up.status) == (-2, "error")
    assert "(line 4)" in rows["pick"].up.note


def test_moves_that_the_model_refuses_are_made_another_way():
    text = """stages 2  param p = 0.95  param law[1..3] = [0.2, 0.3, 0.5]  param trials = 3
        param chance[1..2] = [0.25, 0.75]
        stage 2 {
            random a ~ bernoulli(p)  random b ~ {k: law[k] for k in 1..3}
            random c ~ binomial(trials, chance[1])
            maximize 100 * a + b + c
        }"""
    _, rows = moved(text)
    assert (rows["p"].down.value, rows["p"].up.value, rows["p"].up.change) == (0.855, 1, pytest.approx(5))
    assert "law" not in rows and rows["law[3]"].up.change == pytest.approx(0.05 * (3 - 1.6))
    assert (rows["trials"].up.value, rows["trials"].up.change) == (4, pytest.approx(0.25))
    assert (rows["chance[1]"].up.note, rows["chance"].up.value) == (None, 1.1)  # they add up to 1 by chance
    _, rows = moved("stages 1  param d = 13  var x integer  subject to all: x == d  minimize x", steps=0)
    assert (rows["d"].down.objective, rows["d"].up.objective) == (12, 14)


def test_losing_or_gaining_feasibility_comes_first():
    text = "stages 1  param big = 1000  param cap = 10  var x >= 9.5 <= cap  minimize x + big"
    found, rows = moved(text)
    assert list(rows) == ["cap", "big"] and "infeasible below about 9.5" in str(found)
    found, _ = moved(text.replace("minimize", "maximize"), params=["cap"])
    assert "changes with any move; infeasible below about 9.5" in str(found)
    found, rows = moved(text.replace("9.5", "10.5"))
    assert (found.status, rows["cap"].up.objective, rows["cap"].up.switch.value) == (
        "infeasible",
        1010.5,
        10.5,
    )


def test_variables_count_where_there_is_no_choice_and_a_tie_is_no_change():
    found, _ = moved(
        "stages 1  param cap = 5  param price = 2.1  var x >= 0 <= cap  maximize (price - 2) * x"
    )
    assert "changes with any move" in str(found) and "changes below about 2\n" in f"{found}\n"
    text = (
        "stages 1  param p = 1  choice c in {a, b}  maximize min(p, 1) if c == a else 0.9 + (p > 0.95) / 20"
    )
    _, rows = moved(text.replace("{a, b}", "{b, a}"))
    assert (rows["p"].down.choices, rows["p"].down.changed) == ({"c": "b"}, False)


def test_an_effect_within_the_interval_is_not_shown_as_real():
    model = mdsl.compile(
        f"{DEPOT}  param dear = 50  param tiny = 1e-3  maximize dear + tiny", limits=UNLISTED
    )
    found = model.sensitivity(params=["tiny", "dear"], method="benders", workers=1)
    dear, tiny = found.rows
    assert found.status == "estimated" and dear.up.change_range[0] < 20 < dear.up.change_range[1]
    assert (tiny.effect, tiny.up.change) == (None, None) and "unclear" in str(found)


def test_every_move_has_the_same_sample():
    text = "stages 2  samples 5  param scale = 2  stage 2 { random d ~ normal(0, 1)  maximize scale * d }"
    found, rows = moved(text)
    assert rows["scale"].up.change == pytest.approx(found.objective / 10)


def test_a_stopped_run_keeps_what_it_has(monkeypatch):
    found, rows = moved(SHOP, interrupt=stopping_after(monkeypatch, 2))
    assert (found.status, rows["fee"].down.objective) == ("limit", pytest.approx(-14.6))
    assert rows["gain"].up.status == "limit" and "not finished" in str(found)


def test_entries_by_name_and_frames():
    text = "stages 1  param p[1..6] = [1, 2, 3, 4, 5, 0]  maximize sum(p)"
    assert list(moved(text)[1]) == ["p"]
    assert list(moved(text, entries=5)[1]) == ["p", "p[5]", "p[4]", "p[3]", "p[2]", "p[1]"]
    found, _ = moved(text, 0.5, "p[4]")
    assert found.to_polars().select("param", "side", "value", "change").rows() == [
        ("p[4]", "down", 2, -2),
        ("p[4]", "up", 6, 2),
    ]
    assert json.loads(json.dumps(found.to_dict()))["rows"][0]["effect"] == 2


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--by 10", "0.1 is ten per cent"),
        ("--by much", "takes a share"),
        ("--by nan", "must be above 0"),
        ("--param fe", "did you mean `fee`"),
        ("--param fee[1]", "has no index"),
        ("--steps -1", "whole number"),
        ("--report page.txt", "end its name in"),
    ],
)
def test_wrong_calls(words, message, tmp_path):
    ran = cli("sensitivity", saved(tmp_path, SHOP), *words.split())
    assert ran.code == 2 and message in ran.err


@pytest.mark.parametrize(
    ("words", "plots", "shown"),
    [
        ("sensitivity --steps 0", 1, "the first decision changes"),
        ("sweep --over fee=90,110,100", 1, "go = &lt;no&gt;"),
        ("sweep --over fee=90,110 --over gain=95,100", 2, "The best first choice"),
        ("sweep --over fee=1,2*3", 1, "2*3"),
        ("sweep --over fee=1,2 --time-limit 0", 0, "before every solve had finished"),
    ],
)
def test_reports_have_their_plots(words, plots, shown, tmp_path):
    command, *flags = words.split()
    cli(command, saved(tmp_path, SHOP.replace("no,", '"<no>",')), *flags, "--report", tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text()
    assert shown in page and "<no>" not in page
    drawn = [
        ElementTree.fromstring(f"<svg{part.partition('</svg>')[0]}</svg>") for part in page.split("<svg")[1:]
    ]
    assert len(drawn) == plots
