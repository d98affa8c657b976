import json
import threading

import numpy as np
import pytest

import mdsl
from mdsl.analysis import variants
from mdsl.limits import Limits
from mdsl.runtime.workers import Workers
from mdsl.syntax.parser import parse_expression
from tests.analysis.support import stopping_after
from tests.policy.support import example
from tests.support import MODELS, cli

FEE = """param fee = 0 stages 1 choice go in {no, yes} var x <= fee
         subject to rule: fee != 2 maximize (go == yes) * (3 - fee) + x"""


def test_a_sweep_marks_where_the_decision_changes():
    found = mdsl.compile(FEE).sweep("fee", np.array([0, 1, 2, 4, 5.5]))
    assert str(found).splitlines() == [
        "fee   objective  first decision",
        "  0           3  go = yes, x = 0",
        "  1           3  go = yes, x = 1",
        "  2  infeasible",
        "  4           4  go = no, x = 4    <- changes",
        "5.5         5.5  go = no, x = 5.5",
    ]
    told = json.loads(json.dumps(found.to_dict()))
    assert (told["status"], told["name"]) == ("done", "fee")
    assert [(row["value"], row["changed"]) for row in told["rows"]][2:] == [
        (2, False),
        (4, True),
        (5.5, False),
    ]


def test_a_sweep_takes_literals_and_without_choices_follows_the_variables():
    values = [
        parse_expression(text, "--over", Limits()) for text in ("[150, 230, 260]", "[150, 230, 261]", "-1")
    ]
    rows = example("farmer").sweep("planting", values).rows
    assert [row.value for row in rows] == ["[150, 230, 260]", "[150, 230, 261]", -1]
    assert [row.objective for row in rows[:2]] == pytest.approx([108390, 108140])
    assert [row.changed for row in rows] == [False, False, True]


def test_a_stopped_sweep_shows_no_objective(monkeypatch):
    found = mdsl.compile(FEE).sweep("fee", [0, 1, 4], interrupt=stopping_after(monkeypatch, 1))
    assert found.status == "limit"
    assert [(row.status, row.objective) for row in found.rows] == [
        ("optimal", 3),
        ("limit", None),
        ("limit", None),
    ]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: example("farmer").sweep("land", []), "at least one value"),
        (lambda: example("farmer").sweep("land", "500"), "takes a list of values"),
        (lambda: example("farmer").sweep("lnad", [1]), "did you mean `land`"),
        (lambda: example("maintenance").sweep("weeks", [2, 0]), r"\(with weeks = 0\)"),
    ],
)
def test_wrong_calls(call, message):
    with pytest.raises(mdsl.ModelError, match=message):
        call()


def test_a_grid_of_a_param_and_an_entry():
    words = "--over", "seasons=3,4", "--over", "fee[advertise]=100,200"
    found = example("campaign").grid({"seasons": [3, 4], "fee[advertise]": [100, 200]})
    assert cli("sweep", MODELS / "campaign.mdsl", *words).out.splitlines() == str(found).splitlines()
    assert [tuple(row.values.values()) for row in found.rows] == [(3, 100), (3, 200), (4, 100), (4, 200)]
    whole = example("campaign").with_data(seasons=4, fee=[0, 200, 20]).solve()
    assert (found.rows[3].objective, found.rows[3].choices) == (whole.objective, whole.choices)


def test_workers_share_a_sweep_and_change_nothing(monkeypatch):
    model, fees = mdsl.compile(FEE), [0, 1, 2, 4, 5, 6, 7]
    alone, here, summary = model.sweep("fee", fees, workers=1, fix={"x": 0}), [], variants._summary
    arrived, feed = threading.Event(), Workers._feed

    def waiting(request, task):  # the caller's first solve lasts until another process has done the rest
        here.append(arrived.wait(60))
        return summary(request, task)

    monkeypatch.setattr(variants, "_summary", waiting)
    monkeypatch.setattr(Workers, "_feed", lambda *given, **named: (feed(*given, **named), arrived.set()))
    assert model.sweep("fee", fees, workers=2, fix={"x": 0}) == alone
    assert here == [True]


def test_a_sweep_outlives_its_workers(monkeypatch):
    def dying(*_):
        raise mdsl.SolverError("a worker process was killed")

    alone = mdsl.compile(FEE).sweep("fee", [0, 2, 4], workers=1)
    monkeypatch.setattr(Workers, "map", dying)
    assert mdsl.compile(FEE).sweep("fee", [0, 2, 4], workers=2) == alone


@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_results_go_into_frames(library):
    def columns(result):
        frame = getattr(result, f"to_{library}")()
        return {name: [x if x == x else None for x in frame[name].to_list()] for name in frame.columns}

    clashing = FEE.replace("fee", "status").replace("x <=", "bound <=").replace("+ x", "+ bound")
    swept = columns(mdsl.compile(clashing).sweep("status", [-1, 2, 4]))
    assert {name: cells for name, cells in swept.items() if cells != [None] * 3} == {
        "param:status": [-1, 2, 4],
        "status": ["optimal", "infeasible", "optimal"],
        "objective": [3, None, 4],
        "changed": [False, False, True],
        "go": ["yes", None, "no"],
        "var:bound": [-1, None, 4],
    }
    compared = columns(example("used_car").compare())
    assert (compared["inspect"], compared["margin"]) == (["yes", "no"], [0, pytest.approx(3)])
    text = """stages 2  samples 1  seed 4  stage 1 { choice bet in {-1, 1} }
              stage 2 { random d ~ normal(0, 1)  maximize bet * d }"""
    repeated, best = columns(mdsl.compile(text).replicate(3)), mdsl.compile(text.replace("4", "6")).solve()
    assert [cells[2] for cells in repeated.values()] == [6, best.objective, best.choices["bet"]]
