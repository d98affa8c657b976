"""Cuts on cells against plain recursion and the hull, and estimates against exact values."""

from contextlib import closing
from dataclasses import replace
from functools import cache
from random import Random

import numpy as np
import pytest
from hypothesis import given, note, settings
from hypothesis import strategies as st

import mdsl
from mdsl.checking.plans import verify_paths
from mdsl.checking.reached import CheckFailed
from mdsl.cuts.branch_and_bound import decide
from mdsl.cuts.stage_data import stage_data
from mdsl.cuts.subproblems import for_deciding, new_subproblems
from mdsl.ir.plans.plan import PlanStage, interval
from mdsl.kernels.cut_programs import CutSolver
from mdsl.methods.benders import method, standing
from mdsl.methods.benders.backward import CutEffort
from mdsl.methods.benders.first_cuts import add_first_cuts
from mdsl.methods.benders.listing import listed, policy_values
from mdsl.methods.benders.passes import Pass
from mdsl.methods.benders.sampling import Simulation
from mdsl.methods.benders.tilting import EXTREMES, pushes_at
from mdsl.methods.protocol import Instance
from mdsl.runtime.clock import Clock
from mdsl.runtime.settings import Settings
from tests.methods.planning_models import planning_model
from tests.support import MODELS

FEW = settings(max_examples=settings().max_examples // 4)
SHOP = """stages {stages}
param fee[0..2] = {fees}
param chance[0..2] = {chances}
choice plan in 0..2 initial 0
random demand ~ {{{low}: 1 - chance[prev(plan)], {high}: chance[prev(plan)]}} initial 0
var order {kind} >= 0 <= {most} initial 0
var setup binary
var sold >= {least} * demand <= demand
var stock >= 0 <= {room} initial 2
subject to balance: stock == prev(stock) + prev(order) - sold
subject to ordering: order <= {most} * {gate}
maximize 9 * sold - 4 * order - {holding} * stock - fee[plan] - {setup} * setup
risk cvar(0.5, {caution})
"""
LAKE = """stages 6
random rain ~ {{0: {rare}, 6: 0.6 - {rare}, 11: 0.4}} initial 6
var level >= 0 <= 30 initial 9
var used >= 0 <= 12
var coal >= 0 <= 3
var dark >= 0
subject to water: level <= 0.97 * prev(level) + rain - used
subject to load: used + coal + dark == 10
minimize (2 + stage % 3) * coal + {penalty} * dark
"""


@st.composite
def shops(draw):
    random = Random(draw(st.integers(0, 2**32)))
    setup, low = random.choice([0, 0, 7]), random.randint(0, 3)
    return {
        "stages": random.randint(3, 7),
        "fees": [0, random.randint(1, 9), random.randint(1, 9)],
        "chances": [random.randint(1, 9) / 10 for _ in range(3)],
        "low": low,
        "high": low + random.randint(2, 6),
        "kind": random.choice(["", "", "integer"]),
        "most": random.randint(2, 7),
        "least": random.choice([0, 0, 1]),
        "room": random.randint(4, 12),
        "holding": random.choice([0.1, 0.5, 2]),
        "setup": setup,
        "gate": "setup" if setup else 1,
        "caution": random.choice([0, 0, 0.5]),
    }


def by_recursion(stages, fees, chances, low, high, most, least, room, holding, setup, caution, **_):
    """Over whole amounts. Without `risk` they are enough: given the choices, the program is a network."""

    @cache
    def future(stage, plan, supply):
        if stage == stages:
            return 0.0
        chance = chances[plan]
        (worst, weight), (best, _) = sorted(
            [(value(stage + 1, low, supply), 1 - chance), (value(stage + 1, high, supply), chance)]
        )
        if worst == -np.inf:
            return worst
        weight = (1 - caution) * weight + caution * min(1, 2 * weight)
        return weight * worst + (1 - weight) * best

    @cache
    def value(stage, demand, supply):
        values = [
            9 * sold - 4 * order - holding * left - fees[plan] - setup * (order > 0) + ahead
            for sold in range(least * demand, demand + 1)
            if 0 <= (left := supply - sold) <= room
            for order in range(most + 1)
            for plan in range(3)
            for ahead in [future(stage, plan, left + order)]
        ]
        return max(values, default=-np.inf)

    return value(1, 0, 2)


def assert_closes_on(model, best, **options):
    """No report on the way has its bound or its policy on the wrong side."""
    news, noise = [], 2e-6 * (1 + abs(best))
    solution = model.solve("benders", progress=news.append, **options)
    if best == -np.inf:
        assert solution.status == "infeasible"
        return solution
    assert all(each.bound is None or each.bound >= best - noise for each in news)
    assert all(each.incumbent is None or each.incumbent <= best + noise for each in news)
    assert solution.bound >= best - noise
    assert solution.status != "optimal" or solution.objective == pytest.approx(best, abs=noise)
    return solution


@FEW
@given(shops(), st.sampled_from([1e6, 1e6, 3]))
def test_one_stock_with_choices_against_recursion(shop, listed_nodes):
    note(text := SHOP.format(**shop))
    model = mdsl.compile(text, limits={"listed_nodes": listed_nodes})
    if shop["caution"] and not shop["kind"]:
        model = model if shop["stages"] <= 3 else mdsl.compile(SHOP.format(**{**shop, "stages": 3}))
        hull = model.solve("monolithic")
        best = -np.inf if hull.objective is None else hull.objective
    else:
        best = by_recursion(**shop)
    if best > -np.inf or listed_nodes > 3:
        assert assert_closes_on(model, best).status != "estimated" or listed_nodes == 3


@FEW
@given(st.integers(0, 2**32))
def test_several_stocks_against_the_hull(seed):
    note(text := planning_model(Random(seed)).replace("var cash initial", "var cash >= -50 initial"))
    hull = (model := mdsl.compile(text)).solve("monolithic")
    assert_closes_on(model, -np.inf if hull.objective is None else hull.objective)


@pytest.mark.parametrize(("rare", "penalty"), [(0.2, 20), (0.002, 5000)])
def test_the_interval_holds_the_exact_value_about_95_times_in_100(rare, penalty):
    tree, given_settings = mdsl.compile(LAKE.format(rare=rare, penalty=penalty))._tree, Settings(workers=1)
    with closing(CutSolver(given_settings)) as solver:
        data = stage_data(Instance(tree, given_settings).stages, Clock())
        add_first_cuts(stages := new_subproblems(data, solver, False))
        root = np.zeros(1, np.int64), np.zeros((1, 0))
        # Just one pass, so that the cuts are poor.
        _, visits = Pass(decide(stages[0], *root), 0, 0, CutEffort(), [], [])(stages)
        deciding = for_deciding(stages)
        steps = listed(tree, deciding, decide(deciding[0], *root), [], 0.0, np.inf)
        exact = policy_values(deciding, steps, np.zeros(0))[0][0]
        totals = Simulation(200 * 96, 1, pushes_at(stages, visits))(stages).totals[EXTREMES:]
    intervals = np.array([interval(own) for own in totals.reshape(200, 96)])
    assert (intervals[:, 1] > intervals[:, 0]).all()
    assert np.mean((intervals[:, 0] <= exact) & (exact <= intervals[:, 1])) >= 0.91


def lake(rare=0.2, penalty=20, more=""):
    return mdsl.compile(LAKE.format(rare=rare, penalty=penalty) + more, limits={"listed_nodes": 5})


def test_an_estimate_ends_by_itself_even_with_no_gap():
    best, found = lake().solve("monolithic").objective, lake().solve("sddp", gap=0)
    assert found.status == "estimated" and found.bound <= best + 1e-6
    assert found.interval[0] - 1e-6 <= found.objective == pytest.approx(best, rel=1e-3)


def test_under_risk_there_is_a_bound_but_no_objective():
    model = lake(more="risk cvar(0.3, 0.5)")
    best, found = model.solve("monolithic").objective, model.solve("benders")
    assert (found.status, found.objective) == ("estimated", None)
    assert best * 0.99 <= found.bound <= best + 1e-6


def test_lanes_give_one_answer_on_any_number_of_workers(monkeypatch):
    monkeypatch.setattr(standing, "_WORTH_LANES", 0)
    monkeypatch.setattr(standing, "SMALL_TREE", 0)
    alone, shared = (lake().solve("benders", workers=workers, gap=1e-4) for workers in (1, 2))
    assert alone.status == "estimated"
    assert (alone.objective, alone.bound, alone.interval) == (shared.objective, shared.bound, shared.interval)
    best = lake().solve("monolithic").objective
    assert alone.bound <= best + 1e-6 and alone.objective == pytest.approx(best, rel=1e-3)


def test_the_check_tests_every_simulated_path():
    model = lake()
    limited = Settings(limits=model._limits)
    estimate = method.solve(Instance(model._tree, limited), limited).estimate
    verify_paths(model._tree, estimate, Clock())
    last = estimate.paths[-1]
    x = last.x.copy()
    x[-1, 1] += 1
    wrong = [*estimate.paths[:-1], PlanStage(last.combination, x, last.starts, last.successor)]
    with pytest.raises(CheckFailed, match=r"violated|bounds"):
        verify_paths(model._tree, replace(estimate, other_paths=(wrong,)), Clock())
    with pytest.raises(CheckFailed, match="simulated rewards"):
        verify_paths(model._tree, replace(estimate, rewards=estimate.rewards + 1), Clock())


@pytest.mark.parametrize("products", [1, 2])
def test_an_order_with_no_cap_needs_no_bound(products):
    text = f"""stages 4
    choice plan in 0..1 initial 0
    random high ~ bernoulli(0.25 + 0.5 * prev(plan)) initial 0
    var order[1..{products}] >= 0 CAP initial 0
    var sold[i in 1..{products}] >= 0 <= 60 + 90 * high / i
    var stock[1..{products}] >= 0 initial 20
    subject to balance: stock == prev(stock) + prev(order) - sold
    maximize sum(12 * sold - 6 * order - 0.5 * stock) - 140 * plan"""
    capped = mdsl.compile(text.replace("CAP", "<= 1000")).solve("monolithic")
    free = mdsl.compile(text.replace("CAP", "")).solve()
    assert (free.status, free.objective) == ("optimal", pytest.approx(capped.objective, rel=2e-6))


@pytest.mark.parametrize(("seasons", "best"), [(7, -3335.515136719), (12, -6139.905872345)])
def test_campaign_is_proven_past_the_reach_of_the_hull(seasons, best):
    solution = mdsl.load(MODELS / "campaign.mdsl", {"seasons": seasons}).solve()
    assert (solution.status, solution.method) == ("optimal", "benders")
    assert solution.objective == pytest.approx(best, rel=1e-6)
