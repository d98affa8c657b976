"""Policies side by side, against the exact values of their plans and against plain loops."""

import itertools
import random
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mdsl
from mdsl.kernels.apart import solve_apart
from mdsl.kernels.batch import Batch
from mdsl.kernels.node_problems import NodeSolver
from mdsl.kernels.programs import Programs
from mdsl.running import trial
from mdsl.runtime.settings import Settings
from tests.methods.lagrangian.models import CREW, PLANT, UNSEEN, planned, random_model
from tests.policy.support import example, solved
from tests.running.support import SHOP, THUMB, assert_follows_others, assert_replays, failure

EXAMPLES = ["campaign", "forest", "ragged", "savings", "spare_parts", "tiger", "football/football"]
PUMPS = """stages 2
stage 1 { choice mend[1..30] in {0, 1}  subject to few: sum(mend) <= 1  maximize -sum(mend) }
stage 2 {
    random runs[k in 1..30] ~ bernoulli(0.8 + 0.1 * mend[k])
    var water[k in 1..30] <= k * runs[k]  maximize sum(water)
}"""


def thumb_total(demands):
    stock, orders, total = 30, [0, 0], 0
    for demand in demands:
        sold = min(demand, stock + orders[-2])
        stock += orders[-2] - sold
        orders.append(max(0, 70 - stock - orders[-1]))
        total += 5 * sold - 2 * orders[-1] - 0.1 * stock
    return total


def thumb(seen):
    at_hand = seen["prev(stock) + prev(order, 2)"]
    sold = min(seen["demand"], at_hand)
    return {"sold": sold, "order": max(0, 70 - (at_hand - sold) - seen["prev(order)"])}


def assert_near(totals, value):
    assert abs(totals.mean() - value) <= 4 * totals.std() / len(totals) ** 0.5 + 1e-6 * abs(value)


@pytest.mark.parametrize("name", EXAMPLES)
def test_the_best_policy_earns_its_objective_and_its_paths_can_be_told_back(name):
    assert_near(mdsl.simulate(solved(name), paths=300).totals["best"], solved(name).objective)
    assert_replays(example(name), solved(name), stages=4)
    assert assert_follows_others(example(name), solved(name), stages=4)


@pytest.mark.parametrize("name", ["campaign", "tiger", "forest"])
def test_the_same_from_a_file_of_cuts(name, tmp_path):
    example(name).solve("benders").policy.write(tmp_path / "cuts.json", cuts=True)
    policy = mdsl.read_policy(tmp_path / "cuts.json")
    assert_near(mdsl.simulate(policy, paths=100, stages=60).totals["best"], solved(name).objective)
    assert_replays(example(name), policy, stages=4)


@pytest.mark.parametrize(("name", "text"), [("crew", CREW), ("unseen", UNSEEN), ("plant", PLANT)])
def test_the_same_for_many_items(name, text):
    model, solution = mdsl.compile(text), planned(name)
    assert_near(mdsl.simulate(solution, paths=200).totals["best"], solution.objective)
    assert_replays(model, solution)
    assert assert_follows_others(model, solution)


def test_the_same_for_bundles():
    model = mdsl.compile(PUMPS)
    solution = model.solve("bundles")
    assert_near(mdsl.simulate(solution, paths=200).totals["best"], solution.objective)
    assert_replays(model, solution)
    assert assert_follows_others(model, solution)


@settings(max_examples=settings.default.max_examples // 3)
@given(st.integers(0, 10**6))
def test_the_same_for_random_models(seed):
    if "push" in (text := random_model(random.Random(seed))):  # stocks with set-ups are slow to prove
        text = SHOP
    model = mdsl.compile(text)
    if (solution := model.solve(workers=1)).status == "optimal":
        assert_replays(model, solution, paths=2)


def test_a_block_a_function_and_a_loop_agree_on_every_path():
    found = mdsl.simulate(mdsl.compile(SHOP + THUMB), {"in_python": thumb}, paths=200, keep=True)
    frame = found.to_pandas().query("policy == 'thumb'").fillna(0)
    by_hand = [thumb_total(path["demand"]) for _, path in frame.groupby("path")]
    assert found.totals["thumb"] == pytest.approx(by_hand) == found.totals["in_python"]
    assert frame.groupby("path")["discounted_reward"].sum().tolist() == pytest.approx(by_hand)
    assert frame["stage:name"].tolist()[:5] == ["w1", "w2", "w3", "w4", "w5"]


def test_the_paired_interval_is_narrower_and_covers_the_true_difference():
    solution = mdsl.compile(SHOP + THUMB).solve()
    rule = np.mean([thumb_total([0, *own]) for own in itertools.product((10, 20, 35), repeat=4)])
    runs = [mdsl.simulate(solution, paths=100, seed=seed).to_dict()["policies"][1] for seed in range(20)]
    ends = np.array([own["difference"]["interval"] for own in runs])
    assert ((ends[:, 0] <= rule - solution.objective) & (rule - solution.objective <= ends[:, 1])).sum() >= 17
    assert np.ptp(ends[0]) < np.ptp(runs[0]["interval"]) / 2


def test_paths_do_not_depend_on_their_number_or_their_lots_and_memory_does_not_grow(monkeypatch):
    model = mdsl.compile(CREW + "policy never { mend = 0 }")
    whole, peaks = mdsl.simulate(model, only="never", paths=500).totals["never"], []
    monkeypatch.setattr(trial, "_LOT", 200)
    for paths in 1000, 10_000:
        tracemalloc.start()
        assert (mdsl.simulate(model, only="never", paths=paths).totals["never"][:500] == whole).all()
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.2 * peaks[0]


def test_a_seed_gives_the_same_paths_in_every_release():
    frame = mdsl.simulate(mdsl.compile(SHOP + THUMB), only="thumb", paths=2, seed=7, keep=True).to_pandas()
    assert frame["demand"].dropna().tolist() == [10, 10, 20, 20, 35, 20, 20, 35]


def test_hidden_values_spread_the_totals_and_what_is_left_open_goes_by_the_posterior():
    model = mdsl.compile(
        """stages 2
        stage 1 { hidden random good ~ bernoulli(0.5)  choice test in {0, 1} }
        stage 2 { random sign ~ bernoulli(test * (0.1 + 0.8 * good))  choice buy in {0, 1} }
        stage 2 { maximize buy * (20 * good - 11) }
        policy blind { test = 0  buy = 1 }  policy careful { test = 1 }"""
    )
    totals = mdsl.simulate(model, paths=2000).totals
    assert set(totals["blind"]) == {9, -11} and (totals["careful"] == totals["best"]).all()
    assert_near(totals["careful"], 0.5 * (0.9 * 9 - 0.1 * 11))


@pytest.mark.parametrize("per_stage", ["", "per stage"])
def test_fresh_draws_are_not_the_samples(per_stage):
    model = mdsl.compile(
        f"""stages 2  samples 3 {per_stage}  stage 1 {{ var order >= 0  maximize -order }}
        stage 2 {{ random d ~ normal(50, 10)  maximize 3 * min(order, d) }}  policy fifty {{ order = 50 }}"""
    )
    own, fresh = (mdsl.simulate(model, paths=2000, fresh=fresh).totals for fresh in (False, True))
    assert len(set(own["best"])) <= 3 < len(set(fresh["best"]))
    assert_near(fresh["fifty"], 100 - 30 / (2 * np.pi) ** 0.5)


def test_fresh_draws_over_more_stages_bring_cuts():
    text = SHOP.replace("uniform({10, 20, 35})", "uniform(10, 35)") + "samples 2 per stage"
    assert len(set(mdsl.simulate(mdsl.compile(text), paths=50, fresh=True).totals["best"])) > 20


@pytest.mark.parametrize(
    ("lines", "line", "words"),
    [
        ("sold = demand  order = 0", 7, "`balance` cannot be met"),
        ("sold = 0  stock = 1  order = 0", 7, "at w1, `balance` is broken"),
        ("order = -1", 4, "`order` is -1, but must be at least 0"),
        ("order = 0  sold = demand + 1", 5, "must be at most 0"),
        ("order = log(demand - 1)", 9, "`order` is undefined"),
    ],
)
def test_a_value_that_breaks_a_constraint_is_never_mended(lines, line, words):
    (own,) = mdsl.simulate(mdsl.compile(SHOP + f"policy p {{ {lines} }}"), only="p").to_dict()["policies"]
    assert (own["infeasible"], own["mean"], own["first_infeasible"]["line"]) == (1000, None, line)
    assert words in own["first_infeasible"]["message"]


@pytest.mark.parametrize(
    ("lines", "words"),
    [
        ("mend = 1", "`shift` is broken"),
        ("mend[k] = 2 * (k == 3)", "`mend[3]` cannot be 2"),
        ("mend[k in Machines if k > 2] = 1", "`shift` cannot be met"),
    ],
)
def test_the_same_for_choices(lines, words):
    found = mdsl.simulate(mdsl.compile(CREW + f"policy p {{ {lines} }}"), only="p", paths=5)
    assert np.isnan(found.totals["p"]).all() and words in str(found)


def test_only_the_infeasible_paths_are_left_out():
    model = mdsl.compile(SHOP + "policy bold { sold = demand  order = 25 }")
    found = mdsl.simulate(model, keep=True)
    frame, own = found.to_pandas().query("policy == 'best'"), found.to_dict()["policies"][1]
    short = (
        (frame.fillna(0).groupby("path")["demand"].cumsum() > 30 + 25 * (frame["stage"] - 2).clip(0))
        .groupby(frame["path"])
        .any()
    )
    assert (np.isnan(found.totals["bold"]) == short).all() and 0 < own["infeasible"] == short.sum() < 1000
    assert own["difference"]["paths"] == 1000 - own["infeasible"] and "leave those paths out" in str(found)


def test_lines_take_indices_totals_lets_and_keywords_as_names():
    model = mdsl.compile(
        """stages 3  set Sites = {north, south, east}  param need[Sites] = [1, 2, 3]
        var ship[Sites] >= 0 <= 9 initial 0  choice discount in {none, half}  var risk >= 0
        let most = max(ship)  minimize sum(ship) + risk + 100 * (discount == half) + most
        policy p {
            ship[north] = total(1)
            ship[s in Sites if s != north] = need[s] ^ 2 - prev(ship[s])
            discount = half if most > 8 else none
            risk = sqrt(total(ship[east]))
        }"""
    )
    frame = mdsl.simulate(model, only="p", paths=1, keep=True).to_pandas()
    assert frame.filter(like="ship[").iloc[:, :3].to_numpy().tolist() == [[1, 4, 9], [2, 0, 0], [3, 4, 9]]
    assert frame["discount"].tolist() == ["half", "none", "half"]
    assert frame["risk"].tolist() == pytest.approx([3, 3, 18**0.5])


@pytest.mark.parametrize(
    ("block", "words"),
    [
        ("p { ordr = 1 }", "`ordr` is neither"),
        ("p { demand = 1 }", "`demand` is neither"),
        ("p { order = stock }", "reads `stock`, which is not yet decided"),
        ("p { order = 1  order = 2 }", "already set"),
        ("p { order[1] = 1 }", "has no entry"),
        ("p { order = stok }", "unknown name"),
        ("p { order = w1 }", "label"),
        ("p { order = prev(sold) }", None),
        ("best { }", "already a policy"),
        ("p { } policy p { }", "already a policy"),
    ],
)
def test_a_fault_in_a_block_has_its_line_and_does_not_stop_a_solve(block, words):
    model = mdsl.compile(SHOP + "policy " + block)
    assert model.solve().objective == pytest.approx(mdsl.compile(SHOP).solve().objective)
    if words is None:  # a value that the model lacks at the root shows on the paths
        assert "`order` is undefined" in str(mdsl.simulate(model, only="p", paths=2))
        return
    for call in model.check, lambda: mdsl.simulate(model):
        error = failure(call)
        assert (error.line, words in error.message) == (9, True), error.message


def test_no_policy_reads_a_hidden_value():
    model = mdsl.compile(UNSEEN + "policy p { mend = worn }")
    assert "hidden" in failure(model.check).message
    peeking = {"f": lambda seen: {"mend": seen["worn"]}}
    assert "hidden" in failure(mdsl.simulate, mdsl.compile(UNSEEN), peeking, only="f").message


def test_a_function_gets_and_gives_dicts():
    def worst(seen):
        wear = seen["wear"]
        return {"mend": {k: int(k in sorted(wear, key=wear.get)[-8:]) for k in wear}}

    frame = mdsl.simulate(mdsl.compile(CREW), {"worst": worst}, only="worst", paths=3, keep=True).to_pandas()
    assert (frame.filter(like="mend").sum(axis=1) == 8).all()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"policies": {"f": lambda _: 3}}, "must return a dict"),
        ({"policies": {"f": lambda _: {"ordr": 3}}}, "no choice or variable"),
        ({"policies": {"f": lambda _: {"order": "much"}}}, "no number or label"),
        ({"policies": {"f": lambda seen: {"order": seen["stock"]}}}, "not yet decided"),
        ({"policies": [thumb]}, "must be a dict"),
        ({"only": "thum"}, "no policy `thum`"),
        ({"paths": 0}, "paths"),
        ({"paths": 5, "history": pd.DataFrame({"stage": [1]})}, "its own paths"),
    ],
)
def test_a_faulty_call(arguments, words):
    assert words in failure(mdsl.simulate, mdsl.compile(SHOP), **arguments).message


def test_what_is_left_open_and_has_no_bound_is_an_error():
    model = mdsl.compile("stages 2  var x initial 0  maximize x - 2 * prev(x)  policy p { }")
    assert "without end" in failure(mdsl.simulate, model, only="p").message


@given(st.integers(0, 10**6), st.integers(1, 5))
def test_a_program_in_parts_has_the_optimum_of_the_whole(seed, size):
    luck, width = np.random.default_rng(seed), 9
    matrix = luck.integers(1, 4, (6, width)) * (luck.integers(0, 4, width) == luck.integers(0, 4, (6, 1)))
    rows, columns = np.nonzero(matrix := matrix[matrix.any(axis=1)])
    sides = np.full((1, len(matrix)), -np.inf), luck.integers(-1, 12, (size, len(matrix))).astype(float)
    numbers = luck.normal(size=(size, width)), np.zeros((1, width)), np.full((1, width), 3.0)
    batch = Batch(
        size, luck.random(width) < 0.2, rows, columns, *numbers, matrix[None, rows, columns] + 0.0, *sides
    )
    solve = NodeSolver(Programs(Settings(workers=1), 0.0)).solve
    optimum, x = solve_apart(batch, solve)
    assert optimum == pytest.approx(solve(batch).objective, abs=1e-6)
    assert ((x @ matrix.T <= sides[1] + 1e-6).all(axis=1) | (optimum == -np.inf)).all()
