"""What a solve by cuts has when it is stopped, and what it can go on from."""

import threading

import pytest
from hypothesis import given, note, settings
from hypothesis import strategies as st

import mdsl
from mdsl.methods.benders import simulated_valuation, training
from mdsl.runtime.clock import Stopped
from tests.methods.benders.test_long_horizons import SHOP, assert_closes_on, by_recursion, shops
from tests.support import cli, saved

TANK = """stages 30
random demand ~ uniform({31.3, 44.1, 52.7, 68.9}) initial 0
var stock >= 0 initial 50
var order KIND >= 0 <= 55 initial 0
var short >= 0
subject to balance: stock == 0.99 * prev(stock) + prev(order) + short - demand
minimize 20 * order + 100 * short + 0.5 * stock
"""
PROMOTED = """stages {stages}
choice promote in 0..2 initial 0
random market ~ {{0.6: 0.7 - 0.4 * (prev(promote) > 0), 1.4: 0.3 + 0.4 * (prev(promote) > 0)}} initial 1
var make[1..2] {kind} >= 0 initial 4
var sold[i in 1..2] >= 0 <= (3 + i) * market * (1 + {lift} * (prev(promote) == i))
var stock[1..2] >= 0 initial 1
subject to plant: sum(make) <= {plant}
subject to balance: stock == prev(stock) + prev(make) - sold
maximize sum(11 * sold - 6 * make - 0.4 * stock) - [0, {fee}, 5][promote + 1]
"""


@pytest.fixture
def relaxing(monkeypatch):
    monkeypatch.setattr(training, "_WORTH_RELAXING", 0)


@settings(max_examples=settings().max_examples // 4)
@given(shops().filter(lambda shop: not shop["caution"]))
def test_cuts_of_relaxed_integers_hold_for_the_model(relaxing, shop):
    note(text := SHOP.format(**shop))
    assert assert_closes_on(mdsl.compile(text), by_recursion(**shop)).status != "estimated"


@settings(max_examples=settings().max_examples // 6)
@given(st.sampled_from(["", "integer"]), st.sampled_from([0.2, 0.9]), st.integers(6, 12), st.integers(0, 9))
def test_cuts_of_weighed_choices_hold_for_the_model(relaxing, kind, lift, plant, fee):
    note(text := PROMOTED.format(stages=3, kind=kind, lift=lift, plant=plant, fee=fee))
    assert_closes_on(model := mdsl.compile(text), model.solve("monolithic").objective, gap=1e-3)


@pytest.mark.parametrize("kind", ["", "integer"])
def test_the_first_policy_is_returned_at_an_interrupt(monkeypatch, kind):
    stop, keep = threading.Event(), training.Standing.keep
    monkeypatch.setattr(
        training.Standing, "keep", lambda *given, **named: keep(*given, **named) or stop.set()
    )
    found = mdsl.compile(TANK.replace("KIND", kind)).solve(interrupt=stop)
    assert found.status == "limit" and found.bound <= found.objective
    assert found.policy.simulate(20).totals.mean() == pytest.approx(found.objective, rel=0.2)


def test_cuts_are_saved_with_no_policy_and_a_later_solve_goes_on_from_them(tmp_path, monkeypatch):
    def stopped(*_):
        raise Stopped

    path, cuts = saved(tmp_path, TANK.replace("KIND", "")), tmp_path / "cuts.json"
    with monkeypatch.context() as patch:
        patch.setattr(simulated_valuation.SimulatedValuation, "_simulated", stopped)
        first = cli("solve", path, "--cuts", cuts, "--json", "--method", "benders").json
    assert (first["status"], first["objective"]) == ("limit", None)
    news = []
    mdsl.load(path).solve(start=cuts, progress=news.append)
    assert next(each.bound for each in news if each.bound) >= first["bound"] * (1 - 1e-9)


def test_a_start_that_meets_the_gap_is_given_back_with_no_pass(tmp_path, monkeypatch):
    model = mdsl.load(saved(tmp_path, TANK.replace("KIND", "")))
    (first := model.solve(gap=0.002)).policy.write(tmp_path / "cuts.json")
    monkeypatch.delattr(training.Passes, "run")
    again = model.solve(start=tmp_path / "cuts.json", gap=0.01)
    assert again.status == "estimated" and again.variables == pytest.approx(first.variables)


def test_with_no_gap_and_no_limit_a_linear_policy_is_listed_past_the_usual_size():
    found = mdsl.compile("""stages 6
    stage 2..stages {
        random used[1..3] ~ uniform({0, 0.15, 0.3})
        var level[1..3] >= 0 <= 1 initial 0.5
        var added[1..3] >= 0 <= 0.5
        subject to carry: level == prev(level) + added - used
        minimize (sin(3 * (stage - 1)) - 1) * sum(added)
    }""").solve()
    assert (found.status, found.objective) == ("optimal", pytest.approx(-4.340595586))
    assert len(found.policy) > 5**5
