"""`Policy.decide`, against the model solved afresh from the same state."""

import numpy as np
import pytest

import mdsl
from tests.results.by_cuts import DEPOT, MODELS, SHOP, STORE, UNLISTED, estimated
from tests.support import MODELS as EXAMPLES

WALK = """stages 4
random price ~ {prev(price) - 1: 0.5, prev(price) + 1: 0.5} initial 10
var sell >= 0 <= 2  var left >= 0 initial 5
subject to keep: left == prev(left) - sell
maximize price * sell"""


def refusal(policy, *arguments):
    with pytest.raises(mdsl.ModelError) as raised:
        policy.decide(*arguments)
    return str(raised.value)


@pytest.mark.parametrize("method", ["unlisted", "benders", "monolithic"])
@pytest.mark.parametrize("text", MODELS.values(), ids=MODELS)
def test_along_a_path_of_the_tree_it_is_the_policy_itself(text, method):
    policy = (estimated(text) if method == "unlisted" else mdsl.compile(text).solve(method)).policy
    node, state = policy.root, None
    for stage in range(1, policy.stages + 1):
        decision = policy.decide(stage, state, node.data)
        assert decision.choices == node.choices and decision.by == ("plan" if policy.listed else "cuts")
        assert decision.variables == pytest.approx(node.variables, abs=1e-6)
        assert (decision.reward, decision.value) == pytest.approx((node.reward, node.value))
        assert decision.exact == (policy.listed or stage == policy.stages)
        node, state = node.outcomes and node.after(-(stage % 2)), decision.state
    assert state == {}


@pytest.mark.parametrize("stock, demand", [(37.5, 60), (10, 101.5), (0, 400), (2000, 150), (3000, 7)])
def test_off_the_tree_it_is_as_good_as_a_new_solve(stock, demand):
    """The last two states are beyond all that the model can reach."""
    rest = mdsl.compile(SHOP, {"weeks": 3, "start": stock, "wanted": demand})
    optimum = rest.solve().objective
    exact = mdsl.compile(SHOP).solve("monolithic").policy.decide(3, {"stock": stock}, {"demand": demand})
    assert (exact.by, exact.exact, exact.value) == ("solve", True, pytest.approx(optimum))
    for policy in (estimated(SHOP).policy, mdsl.compile(SHOP).solve("benders").policy):
        decision = policy.decide(3, {"stock": stock}, {"demand": demand})
        assert (decision.by, decision.exact) == ("cuts", False)
        worth = rest.solve(fix=decision.choices | decision.variables).objective
        assert worth >= optimum - 0.1 * abs(optimum) * (1 if stock > 500 else 0.1)


def test_a_state_that_is_a_sum_is_read_in_the_units_of_the_model():
    decision = estimated(STORE).policy.decide(3, {"store": 11e3, "bought": 45e3}, {"supply": 1})
    rest = mdsl.compile(STORE, {"weeks": 3, "first": 3, "start": 56e3})
    assert rest.solve(fix=decision.variables).objective == pytest.approx(rest.solve().objective, rel=0.01)
    assert decision.state == {name: decision.variables[name] for name in ("store", "bought")}


def test_indexed_and_older_values_go_by_name():
    policy = estimated(DEPOT).policy
    state = {
        "stock": {"nuts": 1, "bolts": 2},
        "order": np.array([7, 7]),
        "order[nuts]@1": 3,
        "order[bolts]@1": 4,
    }
    decision = policy.decide(3, state, {"demand": [2.5, 99]})
    assert (decision.variables["sold[nuts]"], decision.variables["sold[bolts]"]) == (2.5, 6)
    assert decision.state["order[bolts]@2"] == 7 and decision.state["stock[nuts]"] == 1.5


@pytest.mark.parametrize(
    "arguments, told",
    [
        ((0,), "a whole number from 1 to 4"),
        (("2",), "a whole number from 1 to 4"),
        ((3,), "give `order@1`, `order`, `stock` in `state`, and `demand` in `draws`"),
        ((2, {"stock[nuts]": 1, "order": 0}, {"demand": 1}), "give `stock[bolts]` in `state`"),
        ((2, {"stok": 1}), "did you mean `stock`?"),
        ((2, {"prev(stock)": 1}), "write `stock`"),
        ((2, {"stock[nut]": 1}), "did you mean `stock[nuts]`?"),
        ((2, {"stock": [1, 2, 3]}), "has 2 entries, but 3"),
        ((2, {"stock": "many"}), "needs a number"),
        ((2, {"stock": float("nan")}), "needs a finite number"),
        ((2, {"stock": 1, "stock[nuts]": 2}), "two values"),
        ((3, {"order@3": 1}), "no earlier value at stage 3 for `order`"),
        ((2, {"demand": 1}), "goes in `draws`"),
        ((2, {}, {"stock": 1}), "goes in `state`"),
        ((2, {}, {"demnd": 1}), "did you mean `demand`?"),
        ((1, {"stock": 9}), "another `initial` value"),
        ((2, [1, 2]), "must be a dict"),
        ((2, {"stock": 0, "order": 0}, {"demand": -1}), "no decision at stage 2 is feasible"),
    ],
)
def test_what_is_missing_or_misspelt_is_named(arguments, told):
    assert told in refusal(estimated(DEPOT).policy, *arguments)


def test_a_draw_that_changes_the_next_law_needs_a_future_that_has_cuts():
    policy = estimated(WALK).policy
    assert policy.decide(2, {"left": 4.5}, {"price": 11}).by == "cuts"
    assert "later stages depend on `price`" in refusal(policy, 2, {"left": 4.5}, {"price": 10.5})
    assert policy.decide(4, {"left": 1.5}, {"price": 10.5}).reward == 15.75
    listed = mdsl.compile(WALK).solve("benders").policy.decide(2, {"left": 4.5}, {"price": 10.5})
    rest = (
        WALK.replace("stages 4", "stages 3")
        .replace("initial 10", "initial 10.5")
        .replace("initial 5", "initial 4.5")
    )
    assert (listed.by, listed.value) == ("solve", pytest.approx(mdsl.compile(rest).solve().objective))


def test_a_draw_that_changes_only_the_next_weights_is_refused_too():
    text = """stages 3  random mood ~ {0.2: 0.5, 0.8: 0.5} initial 0.5
    random want ~ bernoulli(prev(mood)) initial 0
    var buy >= 0 <= 1 initial 0  var sell <= want  subject to have: sell <= prev(buy)
    maximize 2 * sell - buy"""
    policy = estimated(text).policy
    assert [policy.decide(2, {"buy": 0}, {"mood": m, "want": 1}).variables["buy"] for m in (0.2, 0.8)] == [
        0,
        1,
    ]
    assert "`mood`" in refusal(policy, 2, {"buy": 0}, {"mood": 0.6, "want": 1})


@pytest.mark.parametrize("limits", [None, UNLISTED])
def test_a_let_that_sums_variables_is_given_by_its_value(limits):
    text = """stages 4  random price ~ {1: 0.5, 3: 0.5} initial 2  let week = prev(week) + 1 initial 0
    var sell >= 0 <= 4  let sold = prev(sold) + sell initial 0
    subject to quota: sold <= 10  maximize (price + 0.01 * week) * sell"""
    policy = mdsl.compile(text, limits=limits).solve("benders" if limits else "monolithic").policy
    decision = policy.decide(3, {"sold": 7.5}, {"price": 3})
    assert (decision.variables["sell"], decision.reward) == pytest.approx((2.5, 3.03 * 2.5))
    assert decision.state == {"sold": pytest.approx(10), "week": 3}
    assert policy.decide(3, {"sell@1": 4, "sell": 3.5}, {"price": 3}).variables == {"sell": 2.5}
    assert "give `sold` in `state`" in refusal(policy, 3, {}, {"price": 3})


def test_labels_are_checked_and_a_policy_with_no_variables_decides():
    policy = mdsl.load(EXAMPLES / "used_car.mdsl").solve().policy
    decision = policy.decide(2, {"inspect": "yes"}, {"report": "lemon"})
    assert (decision.choices, decision.value, decision.by) == ({"offer": "guaranteed"}, 40, "plan")
    assert "did you mean `lemon`?" in refusal(policy, 2, {"inspect": "yes"}, {"report": "lemn"})


def test_a_node_of_an_explicit_tree_goes_by_its_name():
    policy = mdsl.load(EXAMPLES / "ragged.mdsl").solve().policy
    node = policy.root.outcomes[0].node
    assert policy.decide(2, policy.decide(1).state, node.label).value == pytest.approx(node.value)
    assert "the name of one" in refusal(policy, 2, {}, {}) and "no node `x`" in refusal(policy, 2, {}, "x")


def test_samples_of_its_own_keep_a_node_in_the_plan():
    policy = mdsl.compile(DEPOT.replace(" per stage", "")).solve().policy
    state, node = policy.decide(1).state, policy.root.after(1)
    assert policy.decide(2, state, node.data).variables == node.variables
    assert policy.decide(2, state, {"demand": 3}).by == "solve"
    unlisted = estimated(DEPOT.replace(" per stage", "")).policy
    state, node = unlisted.decide(1).state, unlisted.root.after(1)
    assert unlisted.decide(2, state, node.data).variables == pytest.approx(node.variables)
    assert "samples n per stage" in refusal(unlisted, 2, state, {"demand": 3})


def test_a_file_of_nodes_cannot_decide(tmp_path):
    mdsl.compile(SHOP).solve().policy.write(tmp_path / "nodes.json")
    assert "cuts=True" in refusal(mdsl.read_policy(tmp_path / "nodes.json"), 1)


def test_with_no_end_any_stage_decides():
    text = """stages inf  discount 0.8  param start = 2  param due = 0  param turn = 0  param wanted = 1
    let season = (prev(season) + 1) % 3 initial turn
    random demand ~ {0: 0.5, 2: 0.5} initial wanted
    var order integer >= 0 <= 2 initial due  var stock integer >= 0 <= 3 initial start
    var sold integer >= 0 <= demand
    subject to balance: stock <= prev(stock) + prev(prev(order)) - sold
    maximize (3 + season) * sold - order - 0.1 * stock"""
    policy = mdsl.compile(text).solve().policy
    state = {"stock": 1, "order": 2, "order@98": 2, "season": 1}
    decision = policy.decide(100, state, {"demand": 3})
    rest = mdsl.compile(text, {"start": 1, "due": 2, "turn": 1, "wanted": 3}).solve()
    assert (decision.stage, decision.value) == (100, pytest.approx(rest.objective))
    assert (decision.state["order@99"], decision.state["season"]) == (2, 2)
    assert "give `order@98`, `order`, `season`, `stock` in `state`" in refusal(policy, 100, {}, {"demand": 3})
    forest = mdsl.load(EXAMPLES / "forest.mdsl").solve().policy
    node = forest.root.after(storm=0, price=40).after(storm=1, price=60).after(storm=0, price=60)
    decision = forest.decide(77, {"standing": 0}, {"storm": 0, "price": 60})
    assert (decision.by, decision.value) == ("plan", pytest.approx(node.value))
    assert forest.decide(77, {"standing": 19}, {"storm": 0, "price": 90}).choices == {"fell": 1}


def test_a_function_of_variables_is_shown_and_handed_on_at_its_true_value():
    text = """stages 4  random load ~ {2: 0.5, 6: 0.5} initial 3
    var held >= 0 <= 2 initial 1  var draw >= 0 <= 9  subject to serve: held == prev(held) + draw - load
    let peak = max(prev(peak), draw) initial 0  minimize draw + 0.1 * held  terminal 3 * peak"""
    policy = estimated(text).policy
    for _, rows in policy.simulate(20).to_pandas().groupby("path"):
        assert rows["peak"].tolist() == pytest.approx(rows["draw"].cummax().tolist())
    for own in (policy, mdsl.compile(text).solve("monolithic").policy):
        decision = own.decide(3, {"held": 0.5, "peak": 4.5}, {"load": 7})
        assert (
            decision.state["peak"] == pytest.approx(decision.variables["draw"])
            and decision.state["peak"] >= 6.5
        )
        assert decision.variables.keys() == {"held", "draw"}
        assert own.decide(2, own.decide(1).state, own.root.after(0).data).stage == 2


def test_hidden_draws_are_walked_and_constraints_across_scenarios_keep_to_the_plan():
    hidden = """stages 3  hidden random rich ~ bernoulli(0.5)
    random sign ~ bernoulli(0.8 if rich else 0.3) initial 0
    var dig >= 0 <= 1  var left >= 0 initial 1.5  subject to use: left == prev(left) - dig
    maximize (4 * rich - 1) * dig"""
    policy = estimated(hidden).policy
    paths = policy.simulate(50).to_polars()
    assert paths["reward"].to_list() == pytest.approx(((4 * paths["rich"] - 1) * paths["dig"]).to_list())
    assert "walk from `root`" in refusal(policy, 2, {"left": 1}, {"sign": 1})
    across = """stages 2  stage 1 { var order >= 0 <= 9  minimize order }
    stage 2 { random need ~ {1: 0.9, 5: 0.1}  subject to served with probability 0.9: order >= need }"""
    policy = mdsl.compile(across).solve().policy
    assert policy.decide(2, {"order": 1}, {"need": 5}).by == "plan"
    assert "`served` binds" in refusal(policy, 2, {"order": 1}, {"need": 2})


BATTERY = """stages 4
param level[1..2] = [20, 100]
set Weather = {sun, rain}
set Size = {big, small}
param cap[Weather] = [10, 4]
random s ~ ({1: 0.8, 2: 0.2} if prev(s) == 1 else {1: 0.2, 2: 0.8}) initial 1
random w ~ {sun: 0.5, rain: 0.5} initial sun
let price = level[s]
let fee = price / 100
var sell >= 0 <= cap[w]
var charge >= 0 initial 10
subject to balance: charge == prev(charge) - sell
maximize (price - fee) * sell
"""


@pytest.mark.parametrize("method", ["auto", "benders", "monolithic"])
@pytest.mark.parametrize(
    ("lets", "reward"),
    [({"price": -50}, 0), ({"price": 100}, 990), ({"price": 200}, 1980), ({"fee": -1}, 1010)],
)
def test_a_given_let_holds_beside_its_draw(method, lets, reward):
    policy = mdsl.compile(BATTERY).solve(method).policy
    assert policy.decide(2, {"charge": 10}, {"s": 2, "w": "sun", **lets}).reward == pytest.approx(reward)


def test_an_earlier_value_may_repeat_its_initial_and_no_other():
    policy = mdsl.compile(BATTERY).solve().policy
    assert policy.decide(1, {"charge": 10, "s": 1}).variables == policy.root.variables
    with pytest.raises(mdsl.ModelError, match=r"`charge` has no value before stage 1, other than .* one, 10"):
        policy.decide(1, {"charge": 9})


@pytest.mark.parametrize(
    ("draws", "message"),
    [
        ({"s": 3, "w": "sun"}, "`s` cannot be 3: it is one of `1`, `2`"),
        ({"s": 1, "w": "big"}, "`w` cannot be 'big'"),
    ],
)
def test_a_value_outside_the_set_that_it_indexes_is_named(draws, message):
    with pytest.raises(mdsl.ModelError, match=message):
        mdsl.compile(BATTERY).solve().policy.decide(2, {"charge": 10}, draws)
