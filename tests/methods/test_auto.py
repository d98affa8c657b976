"""`auto` is never the reason for a failure, and a bad guess costs it little."""

import math
from dataclasses import replace

import pytest

import mdsl
from mdsl.errors import NumericalTrouble, SolverError
from mdsl.kernels.one_program import ProgramSolver
from mdsl.methods import auto
from mdsl.methods.monolithic import method as monolithic
from mdsl.methods.protocol import Claim, Cost
from mdsl.runtime.budget import Budget
from mdsl.runtime.settings import Settings
from mdsl.solvers.registry import backend
from tests.methods.test_awkward_models import AWKWARD
from tests.solvers.programs import market_split
from tests.support import MODELS

CHAIN = "stages 2 var x >= 0 initial 0 subject to r: x <= prev(x) + 1 maximize x"


@pytest.fixture
def tries(monkeypatch):
    """The folder and the budget of each try."""
    seen, checked = [], auto._checked

    def noting(instance, method, settings):
        seen.append((method.__name__.split(".")[-2], settings.budget))
        return checked(instance, method, settings)

    monkeypatch.setattr(auto, "_checked", noting)
    return seen


@pytest.mark.parametrize(
    "failure", [NumericalTrouble("lost"), SolverError("crashed"), MemoryError()], ids=repr
)
@pytest.mark.parametrize(
    ("folder", "text"), [("benders", CHAIN), ("staged", "stages 2 var x <= 1.5 maximize x")]
)
def test_it_goes_on_after_a_failure(monkeypatch, tries, failure, folder, text):
    def fail(*_):
        raise failure

    monkeypatch.setattr(
        "mdsl.methods.benders.method.cost", lambda _: Cost(1e-9 if folder == "benders" else 9, 0)
    )
    monkeypatch.setattr(f"mdsl.methods.{folder}.method.solve", fail)
    solution = mdsl.compile(text).solve()
    assert (tries[0][0], solution.method, solution.objective) == (folder, "monolithic", pytest.approx(3))


def test_a_method_that_would_not_fit_in_memory_goes_last(monkeypatch):
    monkeypatch.setattr("mdsl.methods.monolithic.method.cost", lambda _: Cost(1e-9, 1e18))
    assert mdsl.compile(CHAIN).solve().method == "benders"


def test_listing_too_many_states_is_given_up_early_and_always_at_the_same_point(tries):
    model = mdsl.load(AWKWARD / "whole_units.mdsl", {"seasons": 4})
    first, second = model.solve(), model.solve()
    assert (first.method, first.objective) == ("monolithic", second.objective)
    assert [folder for folder, _ in tries] == ["finite_state", "monolithic"] * 2
    assert tries[0][1].seconds < 1 and tries[0][1].needed == tries[2][1].needed


def test_a_method_that_ran_out_comes_back_with_a_larger_budget(monkeypatch, tries):
    monkeypatch.setattr(auto, "_LEAST_BUDGET", 0)
    monkeypatch.setattr("mdsl.methods.benders.method.cost", lambda _: Cost(1e-4, 0))
    monkeypatch.setattr("mdsl.methods.finite_state.method.cost", lambda _: Cost(math.inf, 0))
    monkeypatch.setattr("mdsl.methods.monolithic.method.cost", lambda _: Cost(1e-3, 0))
    monkeypatch.setattr(
        "mdsl.methods.monolithic.method.solve", lambda _, settings: settings.budget.spend(1e3)
    )
    solution = mdsl.load(MODELS / "farmer.mdsl").solve()
    assert (solution.method, solution.objective) == ("benders", pytest.approx(108390))
    assert [folder for folder, _ in tries] == ["benders", "monolithic", "benders"]


def test_a_method_that_needs_no_bound_follows_one_that_does(monkeypatch):
    monkeypatch.setattr("mdsl.methods.finite_state.method.cost", lambda _: Cost(4, 0))
    monkeypatch.setattr("mdsl.methods.benders.method.cost", lambda _: Cost(99, 0))
    text = """stages 2
    stage 1 { var n integer >= 0 <= 3  var x  subject to pin: x == 2 * n  maximize x }
    stage 2 { choice c in 0..1  var y <= 5  subject to cap: y <= x - c  maximize y + 2 * c }"""
    monkeypatch.setattr("mdsl.methods.monolithic.method.tightened", lambda forest, _: forest)
    monkeypatch.setattr("mdsl.extensive.bounds._Reach.under", lambda *_: math.inf)
    solution = mdsl.compile(text).solve()
    assert (solution.method, solution.objective) == ("staged", pytest.approx(13))


def test_an_estimate_is_followed_by_a_proof_that_is_within_reach(monkeypatch, tries):
    monkeypatch.setattr("mdsl.methods.benders.method.cost", lambda _: Cost(1e-3, 0))
    monkeypatch.setattr("mdsl.methods.finite_state.method.cost", lambda _: Cost(math.inf, 0))
    model = mdsl.load(MODELS / "campaign.mdsl", {"seasons": 4}, limits={"listed_nodes": 2})
    monkeypatch.setattr("mdsl.methods.monolithic.method.cost", lambda _: Cost(100, 0))
    proved = model.solve()
    assert (proved.status, [folder for folder, _ in tries]) == ("optimal", ["benders", "monolithic"])
    monkeypatch.setattr("mdsl.methods.monolithic.method.cost", lambda _: Cost(1e6, 0))
    estimated = model.solve()
    assert (estimated.status, estimated.objective) == ("estimated", pytest.approx(proved.objective, rel=0.01))


def test_a_search_stops_at_its_share_of_nodes():
    program, _ = market_split()
    budget = Budget(0.01)
    answer = ProgramSolver(Settings(budget=budget), backend("highs", "large_mip"))(program)
    assert (answer.status, budget.ran_out) == ("limit", True)


def costing(monkeypatch, **seconds):
    for folder, each in {"finite_state": math.inf, **seconds}.items():
        monkeypatch.setattr(f"mdsl.methods.{folder}.method.cost", lambda _, each=each: Cost(each, 0))


def stopping(monkeypatch, folder, **changes):
    """The method runs out of its budget. It has the optimal policy, but for these changes to its claim."""
    solve = monolithic.solve

    def stopped(instance, settings):
        claim = solve(instance, settings)
        settings.budget.ran_out = True
        return replace(claim, status="limit", **changes)

    monkeypatch.setattr(f"mdsl.methods.{folder}.method.solve", stopped)


def test_few_states_are_listed_however_cheap_the_cuts_look(monkeypatch, tries):
    monkeypatch.setattr("mdsl.methods.benders.method.cost", lambda _: Cost(0.03, 0))
    solution = mdsl.compile("""stages inf
        let month = prev(month) % 12 + 1 initial 0
        discount 0.95 if month == 1 else 1
        var batches integer >= 0 <= 10  var sold >= 0 <= 35  var stock integer >= 0 <= 80 initial 0
        subject to on_hand: sold <= prev(stock)
        subject to balance: stock == prev(stock) + 8 * batches - sold
        maximize 30 * sold - 32 * batches""").solve()
    assert (solution.status, solution.objective) == ("optimal", pytest.approx(217341.79))
    assert [folder for folder, _ in tries] == ["finite_state"]


def test_a_long_job_is_preceded_by_a_plan_to_fall_back_on(monkeypatch, tries):
    def silent(_, settings):
        settings.progress(mdsl.Progress("monolithic"))
        return Claim("limit", "highs")

    costing(monkeypatch, benders=1000, monolithic=50)
    stopping(monkeypatch, "benders", bound=4.0)
    monkeypatch.setattr(monolithic, "solve", silent)
    news = []
    solution = mdsl.compile(CHAIN).solve(progress=news.append)
    assert [(folder, budget.seconds) for folder, budget in tries] == [("benders", 10), ("monolithic", 1000)]
    assert (solution.status, solution.method, solution.objective, solution.bound) == (
        "limit",
        "benders",
        3,
        4,
    )
    assert news[-1] == mdsl.Progress("monolithic", incumbent=3, bound=4)


@pytest.mark.parametrize(("bound", "status"), [(3.0, "optimal"), (3.1, "limit"), (2.9, "limit")])
def test_the_bound_of_one_method_may_prove_the_policy_of_another(monkeypatch, bound, status):
    costing(monkeypatch, benders=1, monolithic=2)
    stopping(monkeypatch, "benders", bound=4.0)
    monkeypatch.setattr(monolithic, "solve", lambda *_: Claim("limit", "highs", bound=bound))
    solution = mdsl.compile(CHAIN).solve()
    assert (solution.status, solution.objective, solution.bound) == (status, 3, bound if bound >= 3 else 4)


@pytest.mark.parametrize(
    ("options", "status"), [({}, "optimal"), ({"gap": 0.2}, "estimated"), ({"time_limit": 30}, "estimated")]
)
def test_a_long_proof_is_sought_only_where_it_is_wanted_and_may_come_in_time(monkeypatch, options, status):
    costing(monkeypatch, benders=1e-3, monolithic=100)
    model = mdsl.load(MODELS / "campaign.mdsl", {"seasons": 3}, limits={"listed_nodes": 2})
    assert model.solve(**options).status == status
