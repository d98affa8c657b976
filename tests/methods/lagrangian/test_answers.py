"""The bound, the optimum and the policy's value, against the exact methods on small models."""

import itertools
import random
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mdsl
from mdsl.checking.reached import CheckFailed
from mdsl.checking.walks import verify_walks
from mdsl.methods.lagrangian.valuation import Valuation
from mdsl.pricing.item_stages import Offers
from mdsl.pricing.sharing import Bids, Market, SharedRows
from mdsl.runtime.clock import Clock
from mdsl.runtime.settings import Settings
from tests.methods.lagrangian.models import CREW, NAMED, PLANT, exact_value, planned, random_model


def in_order(text, data=None, seconds=None):
    """The bound, the optimum and the policy's exact value, each to be maximised.

    A proof for stocks with set-ups can take minutes. After `seconds`, the optimum's two bounds stand in.
    """
    model = mdsl.compile(text, data)
    exact, sense = model.solve(workers=1, time_limit=seconds), 1 if model._tree.maximize else -1
    if exact.status not in ("optimal", "limit") or None in (exact.objective, exact.bound) or exact.paths:
        return None
    found = model.solve("lagrangian", workers=1)
    value, noise = exact_value(model, found.policy), 1e-5 * abs(exact.objective) + 1e-9
    assert found.status == "estimated" and sense * exact.bound >= sense * value - noise
    assert sense * found.bound + noise >= max(sense * exact.objective, sense * value)
    low, high = found.interval
    assert abs(found.objective - value) <= 2 * (high - low) + 1e-3 * abs(value)
    return sense * found.bound, sense * exact.objective, sense * value


@settings(max_examples=settings.default.max_examples // 2)
@given(st.integers(0, 10**6))
def test_the_bound_the_optimum_and_the_policy_come_in_that_order(seed):
    try:
        in_order(random_model(random.Random(seed)), seconds=1)
    except mdsl.ModelError as error:  # an honest end, where a path runs into a shared row
        assert "a simulated path came to a node" in str(error)


@pytest.mark.parametrize("name", NAMED)
def test_with_room_for_all_the_three_are_equal(name):
    text = "\n".join(line for line in NAMED[name].splitlines() if "to shift" not in line)
    bound, optimum, value = in_order(
        text.replace("3 * n", "8 * n").replace("stages 4\nset G", "stages 3\nset G"), {"n": 2}
    )
    assert (bound, value) == pytest.approx((optimum, optimum), rel=2e-3)


def test_the_items_have_the_samples_of_the_whole_model():
    bound, optimum, value = in_order(
        """stages 3  samples 3 per stage  seed 5
        random wind ~ normal(0, 1) initial 0
        random luck[1..2] ~ normal(0, 1) initial 0
        choice open[1..2] in {0, 1} initial 0
        maximize sum(open[k] * (luck[k] + wind) - 0.2 * (open[k] != prev(open[k])) for k in 1..2)"""
    )
    assert (bound, value) == pytest.approx((optimum, optimum))


def test_a_row_on_the_state_is_met_on_every_path():
    text = CREW.replace("sum(mend) <= crew", "sum(wear[k] == 2 for k in Machines) <= 4")
    text = text.replace("6 * mend", "60 * mend").replace("k % 3", "k % 2")
    frame = mdsl.compile(text).solve().policy.simulate(200).to_pandas()
    assert (frame.filter(like="wear") == 2).sum(axis=1).max() == 4


def test_a_price_is_what_one_more_unit_adds_to_the_bound():
    less, more = (mdsl.compile(CREW, {"n": 200, "crew": crew}).solve() for crew in (30, 32))
    worth = np.mean([sum(own.resource_prices["shift"]) for own in (less, more)])
    assert worth == pytest.approx((more.bound - less.bound) / 2, rel=0.05)


def test_a_root_that_cannot_meet_a_shared_row_is_infeasible():
    assert mdsl.compile(CREW.replace("<= crew", ">= n + 1")).solve().status == "infeasible"


def test_a_time_limit_leaves_a_policy_and_a_true_bound():
    planned("plant")  # so that nothing is compiled under the limit
    early, late = mdsl.compile(PLANT).solve("lagrangian", time_limit=0.3), planned("plant")
    assert early.status in ("limit", "estimated")
    if early.policy is not None:
        assert early.interval[0] <= late.bound
    assert early.bound is None or early.bound >= late.interval[0]


def test_workers_give_the_same_bound():
    assert mdsl.compile(PLANT).solve("lagrangian", workers=2).bound == pytest.approx(planned("plant").bound)


@pytest.mark.parametrize(
    ("field", "change", "words"),
    [
        ("chosen", np.ones_like, "ruled out"),
        ("chosen", lambda own: own - 1, "none of its options"),
        ("reward", lambda own: own + 1, "is not that of the model"),
    ],
)
def test_the_check_reads_the_whole_model(field, change, words):
    form = planned("crew").policy._form
    (stages,) = Valuation(form, Settings(), 0).estimate(np.inf).walks
    verify_walks(form.tree, [stages], Clock())
    stages[2] = replace(stages[2], **{field: change(getattr(stages[2], field))})
    with pytest.raises(CheckFailed, match=words):
        verify_walks(form.tree, [stages], Clock())


@given(st.integers(0, 10**6), st.integers(1, 5), st.integers(1, 3), st.booleans())
def test_the_joint_decision_against_trying_all(seed, items, rows, has_equation):
    """It fits whenever anything does, and is never said to be better than the best."""
    luck, options = np.random.default_rng(seed), 3
    usage, value = luck.integers(-2, 3, (items, options, rows)), luck.normal(size=(items, options))
    is_equation, every = np.arange(rows) < has_equation, np.arange(items)

    def fits(picks):
        sums = usage[every, picks].sum(axis=0)
        return (np.where(is_equation, abs(sums), sums) <= 0).all()

    fitting = [
        value[every, own].sum() for own in itertools.product(range(options), repeat=items) if fits(own)
    ]
    blank = {name: np.zeros((items * options, 0)) for name in Offers.__annotations__}
    offers = Offers(
        **blank
        | {"situation": every.repeat(options), "combination": np.tile(np.arange(options), items)}
        | {"usage": usage.reshape(-1, rows).astype(float)}
    )
    level = planned("crew").policy._form.planner.values[0].levels[0]  # any that has no variables
    bids = Bids(level, np.tile(np.arange(rows), (items, 1)), offers, value.ravel())
    market = Market([bids], 1, SharedRows(is_equation, np.ones(rows), 1.0))
    found = market.shared(np.zeros((1, rows)), Settings())
    assert found.feasible[0] == bool(fitting)
    if fitting:
        picks = found.weights[0].reshape(items, options).argmax(axis=1)
        assert fits(picks) and np.median(fitting) - 1e-9 <= value[every, picks].sum() <= max(fitting) + 1e-9
