"""Small models whose numbers defeat a solver's tolerances, with optima that were found in other ways."""

from pathlib import Path

import numpy as np
import pytest

import mdsl
from mdsl.checking.plans import check
from mdsl.checking.reached import CheckFailed
from mdsl.ir.plans.plan import PlanStage
from mdsl.runtime.clock import Clock

AWKWARD = Path(__file__).parent / "awkward"
BIG_M, BENDERS, HULL = {"formulation": "bigm"}, {"method": "benders"}, {"method": "monolithic"}
CASES = [
    ("small_coefficient", {}, {}, 10),
    ("small_on_integer", {}, {}, 1e10),
    ("risk_money", {}, {}, 1.1025e8),
    ("risk_money", {"money": 1e11}, {}, 1.1025e11),
    ("risk_money", {}, {"solver": "cbc"}, 1.1025e8),
    ("leak", {"n": 80}, HULL, 50.625),
    ("leak", {"n": 80}, BENDERS, 50.625),
    ("cash", {}, BIG_M, 2.1172e11),
    ("rare_shock", {}, BIG_M, -1409425.0710371),
    ("rare_risk", {}, {}, 799.7911642572),
    ("all_zero", {}, BIG_M, 0),
    ("cubic_metres", {"T": 10}, BENDERS, 263615377969.154),
]


@pytest.mark.parametrize(("name", "data", "way", "optimum"), CASES, ids=str)
def test_the_optimum_and_the_bound(name, data, way, optimum):
    solution = mdsl.load(AWKWARD / f"{name}.mdsl", data).solve(**way)
    assert solution.status == "optimal"
    assert (solution.objective, solution.bound) == pytest.approx((optimum, optimum), rel=2e-6, abs=1e-9)


@pytest.mark.parametrize("way", [BENDERS, HULL], ids=str)
def test_borrowing_to_earn_more_is_unbounded(way):
    assert mdsl.load(AWKWARD / "borrow.mdsl").solve(**way).status == "unbounded"


@pytest.mark.parametrize("way", [BENDERS, HULL], ids=str)
def test_a_binary_cannot_be_fixed_at_a_half(way):
    assert mdsl.load(AWKWARD / "leak.mdsl", {"n": 2}).solve(fix={"open": 0.5}, **way).status == "infeasible"


def test_a_large_amount_elsewhere_excuses_no_leak():
    text = """stages 1  var loan >= 1e12 <= 1e12  var open binary  var build >= 0 <= 2
    subject to link: build <= 1e9 * open  maximize build - open"""
    plan = [PlanStage(np.zeros(1, int), np.array([[1e12, 0, 0.01]]), np.zeros(2, int), np.zeros(0, int))]
    with pytest.raises(CheckFailed, match="`link` is violated"):
        check(mdsl.compile(text)._tree, plan, Clock())


def test_numbers_that_no_units_bring_together_are_refused_by_line():
    text = """stages 1
    var y >= 0 <= 1
    var x >= 0 <= 1e25
    subject to some: x + y >= 1
    maximize x + y"""
    with pytest.raises(mdsl.ModelError, match="span more orders of magnitude") as refusal:
        mdsl.compile(text).solve("monolithic")
    assert refusal.value.errors[0].line == 3
