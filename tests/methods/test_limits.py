"""A solve that is stopped reports a checked policy and a true bound, or says that it has none."""

import threading

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mdsl
from mdsl.ir import arrays
from mdsl.ir.arrays import distinct
from mdsl.ir.graph import merging as graph
from mdsl.methods import protocol
from mdsl.methods.finite_state import pieces
from mdsl.methods.monolithic import method as monolithic
from mdsl.runtime.clock import Clock, Stopped
from tests.support import FOOTBALL, MODELS


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("maintenance", {}),
        ("air_conditioners", {"method": "staged"}),
        ("campaign", {}),
        ("campaign", {"formulation": "bigm"}),
        ("farmer", {"method": "benders"}),
    ],
)
def test_with_no_time_there_is_no_policy(name, options):
    solution = mdsl.load(MODELS / f"{name}.mdsl").solve(time_limit=0, **options)
    assert (solution.status, solution.objective, solution.bound, solution.policy) == (
        "limit",
        None,
        None,
        None,
    )


def test_the_staged_method_stops_when_asked():
    stop, seen = threading.Event(), []

    def watch(progress):
        seen.append(progress)
        stop.set()

    solution = mdsl.load(FOOTBALL, {"squads": 5, "draws": 5, "seasons": 7}).solve(
        progress=watch, interrupt=stop
    )
    assert (solution.status, solution.objective) == ("limit", None)
    assert len(seen) < 10


def test_the_hull_keeps_its_best_policy_and_a_true_bound():
    model, stop = mdsl.load(MODELS / "campaign.mdsl", {"seasons": 6}), threading.Event()
    solution = model.solve(progress=lambda progress: progress.incumbent and stop.set(), interrupt=stop)
    assert solution.status == "limit"
    assert (solution.bound or -1e9) <= -2787.5146484375 <= solution.objective
    assert solution.policy.root.value == pytest.approx(solution.objective)


def stopped_after(model, share, **options):
    """Interrupted once the staged method has done this share of its nodes."""
    news, stop = [], threading.Event()
    model.solve(progress=news.append, **options)
    enough = share * news[-1].nodes_done
    return model.solve(
        progress=lambda now: now.nodes_done >= enough and stop.set(), interrupt=stop, **options
    )


@pytest.mark.parametrize(
    "inner",
    ["", "var x[1..2] integer >= 0 <= 900  subject to k: 3 * x[1] + 5 * x[2] <= 1001  maximize x[1] / 99"],
)
def test_the_staged_method_keeps_the_best_policy_of_its_finished_subtrees(monkeypatch, inner):
    monkeypatch.setattr(graph, "BLOCK_NUMBERS", 20)
    model = mdsl.compile(
        f"""stages 4  samples 3
        stage 1 {{ choice first in 1..4  maximize 10 * first  {inner} }}
        stage 2..4 {{ random w ~ normal(0, 1)  choice c in 1..2  maximize c * w }}"""
    )
    assert stopped_after(model, 0.05, workers=1).policy is None
    solution = stopped_after(model, 0.6, workers=1)
    assert (solution.status, solution.choices, solution.bound) == ("limit", {"first": 2}, None)
    assert solution.objective == pytest.approx(model.solve(fix={"first": 2}).objective)
    assert solution.policy.root.value == pytest.approx(solution.objective)


def test_a_policy_that_is_at_hand_is_checked_however_late(monkeypatch):
    solve = monolithic.solve

    def late(instance, settings):
        claim = solve(instance, settings)
        settings.clock.deadline = -1e9
        monkeypatch.setattr("mdsl.runtime.clock._LATE", 1e9)
        return claim

    monkeypatch.setattr(monolithic, "solve", late)
    assert mdsl.load(MODELS / "farmer.mdsl").solve(time_limit=100).objective == pytest.approx(108390)


def test_benders_stops_early_enough_to_check_its_policy(monkeypatch):
    monkeypatch.setattr(protocol, "_CHECK_PER_STAGE", 1000)
    model = mdsl.load(MODELS / "farmer.mdsl")
    solution = model.solve("benders", time_limit=100)
    assert solution.status == "limit"
    assert solution.objective < model.solve().objective <= solution.bound


def test_long_array_steps_mind_the_clock_in_force():
    tree = mdsl.compile("stages 1  choice c in 1..3  maximize c * c")._tree
    wide = np.arange(2e6).reshape(4, -1) % 1000
    with Clock().within(0).in_force():
        with pytest.raises(Stopped):
            tree.problems(tree.root())
        with pytest.raises(Stopped):
            distinct(wide.shape[1], [wide])
    assert len(distinct(wide.shape[1], [wide])[0]) == 1000


@given(st.lists(st.tuples(st.integers(0, 2), st.integers(0, 1), st.integers(0, 2)), min_size=1))
def test_grouping_in_batches_gives_the_same(items):
    table, different = np.array(items).T, list(dict.fromkeys(items))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(arrays, "_SLOW_TO_GROUP", 2)
        first, group = distinct(len(items), [table[:2], table[2] / 2])
    assert first.tolist() == [items.index(item) for item in different]
    assert group.tolist() == [different.index(item) for item in items]


def test_listing_states_in_parts_gives_the_same(monkeypatch):
    model = mdsl.load(MODELS / "air_conditioners.mdsl", {"months": 2})
    whole = model.solve("staged").objective
    monkeypatch.setattr(pieces, "_NUMBERS_AT_A_TIME", 1)
    assert model.solve("staged").objective == pytest.approx(whole)
