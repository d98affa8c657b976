"""`Model.sets` and `Model.params`."""

import math
import pickle

import pytest

import mdsl
from tests.support import MODELS

TEXT = """stages 1
set Towns = {Leeds, "007"}  set Links = {(1, 2), (2, 3)}  set None = {}  set Given
param most = inf  param best = Leeds  param nothing[None, Towns] = 1
param same[Towns] = 2.5  param twice = 2 * same
param toll[Links, Towns] = {(1, 2, Leeds): 4} default 0
param below[i in 1..2, j in 1..i] = 10 * i + j
param read[Given]"""


def test_every_form_of_value_is_read_back():
    model = mdsl.compile(TEXT, {"Given": range(2), "read": [7, 8]})
    assert model.sets == {"Towns": ["Leeds", "007"], "Links": [(1, 2), (2, 3)], "None": [], "Given": [0, 1]}
    assert model.params == {
        "most": math.inf,
        "best": "Leeds",
        "nothing": {},
        "same": {"Leeds": 2.5, "007": 2.5},
        "twice": {"Leeds": 5, "007": 5},
        "toll": {(1, 2, "Leeds"): 4, (1, 2, "007"): 0, (2, 3, "Leeds"): 0, (2, 3, "007"): 0},
        "below": {(1, 1): 11, (2, 1): 21, (2, 2): 22},
        "read": {0: 7, 1: 8},
    }
    assert model.with_data(same=1).params["twice"] == {"Leeds": 2, "007": 2}
    assert model.params == pickle.loads(pickle.dumps(model)).params


@pytest.mark.parametrize("name", ["farmer", "retrofit", "football/football"])
def test_what_is_read_back_gives_the_same_model(name):
    model = mdsl.load(MODELS / f"{name}.mdsl")
    again = model.with_data({**model.sets, **model.params})
    assert str(again.explain()) == str(model.explain()) and again.params == model.params


def test_a_value_is_a_copy_and_a_slip_gets_a_hint():
    model = mdsl.load(MODELS / "farmer.mdsl")
    model.sets["Crops"].clear()
    assert len(model.sets["Crops"]) == 3
    with pytest.raises(KeyError, match="did you mean `Crops`"):
        model.sets["Crop"]
