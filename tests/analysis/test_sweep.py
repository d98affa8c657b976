import json

import numpy as np
import pytest

import mdsl
from mdsl.limits import Limits
from mdsl.syntax.parser import parse_expression
from tests.analysis.support import stopping_after
from tests.policy.support import example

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
