"""Reading a history, deciding at its last row, and backtests."""

import pandas as pd
import polars as pl
import pytest

import mdsl
from tests.methods.lagrangian.models import CREW, planned
from tests.running.support import SHOP, THUMB, failure
from tests.running.test_simulate import thumb_total
from tests.support import MODELS, saved

SITES = """stages 3  set Sites = {north, south}  set Skies = {sun, rain}
random sky in Skies ~ uniform(Skies) initial sun
random demand[s in Sites] ~ {1: 0.5, 5: 0.5} initial 0
var sold[s in Sites] >= 0 <= demand[s]
subject to van: sum(sold) <= 20 - 10 * (sky == rain)
maximize 2 * sold[north] + sold[south]
"""
PRICE = """stages 3  param level[1..2] = [20, 100]
random s ~ ({1: 0.8, 2: 0.2} if prev(s) == 1 else {1: 0.2, 2: 0.8}) initial 1
let price = level[s]
var sell >= 0 <= 10  var held >= 0 initial 10
subject to kept: held == prev(held) - sell
maximize price * sell
"""
LEMON = """stages 2
stage 1 { hidden random bad ~ bernoulli(0.2)  choice test in {0, 1}  maximize -9 * test }
stage 2 {
    random fault ~ bernoulli(test * (0.9 if bad else 0.1))
    random fee ~ uniform({0, 2})
    choice buy in {0, 1}  maximize buy * (60 - 160 * bad - fee)
}
policy blind { test = 0 }
"""


@pytest.fixture
def decided(tmp_path):
    return lambda text, table, **options: mdsl.decide(
        mdsl.compile(text), saved(tmp_path, table, "h.csv"), **options
    )


@pytest.mark.parametrize("method", ["monolithic", "benders"])
def test_what_was_done_holds_and_the_rest_is_solved_around_it(decided, method):
    found = decided(SHOP, "stage,demand,order\nw1,,7\nw2,26,0\nw3,90,\n", method=method)
    assert (found.stage, found.stage_name, found.variables["sold"]) == (3, "w3", pytest.approx(11))
    assert found.state == pytest.approx({"order@2": 0, "order": 20, "stock": 0}, abs=1e-2)
    counted = decided(SHOP, "stage,demand,order,stock\nw1,,7,\nw2,26,0,10\n", method=method)
    assert counted.variables == pytest.approx({"order": 0, "sold": 20, "stock": 10})


def test_it_agrees_with_deciding_from_the_state(decided):
    policy = mdsl.compile(SHOP).solve().policy
    second = policy.decide(2, policy.decide(1).state, {"demand": 26})
    third = policy.decide(3, second.state, {"demand": 13})
    found = decided(SHOP, "stage,demand\n1,\n2,26\n3,13\n")
    assert (found.variables, found.value) == (pytest.approx(third.variables), pytest.approx(third.value))


@pytest.mark.parametrize(
    "table",
    [
        "stage,sky,demand[north],demand[south]\n1,,,\n2,rain,7.5,4\n",
        "DEMAND[NORTH];demand[ south ];Sky;Stage\n7,5;4;rain;2\n0;0;sun;1\n",
        "Sales\n\nstage,site,sky,demand\n1,,,\n2,north,rain,7.5\n2,south,,4\n",
        "stage,s,sky,demand\n1,north,,\n2,south,rain,4\n2,north,rain,7.5\n",
        "sky,demand[north],demand[south]\n,,\nrain,7.5,4\n",
    ],
)
def test_wide_and_long_tables_read_alike(decided, table):
    found = decided(SITES, table)
    assert (found.stage, found.variables) == (2, {"sold[north]": 7.5, "sold[south]": 2.5})


@pytest.mark.parametrize("library", [pd, pl])
def test_a_frame_and_a_workbook(library, tmp_path):
    frame = library.DataFrame({"demand": [None, 26.0], "order": [7.0, 1.0]})
    pl.DataFrame({"stage": ["w1", "w2"], "demand": [None, 26], "order": [7, 1]}).write_excel(
        tmp_path / "h.xlsx"
    )
    for history in frame, tmp_path / "h.xlsx":
        assert mdsl.decide(mdsl.compile(SHOP), history).variables == {"order": 1, "sold": 26, "stock": 4}


def test_a_calendar_may_be_laid_out_in_advance(decided):
    assert decided(SHOP, "stage,demand\nw1,\nw2,26\nw3,\nw4,\nw5,\n").stage == 2


def test_dates_name_stages_however_they_are_spelled(decided):
    text = SHOP.replace("w1, w2, w3, w4, w5", '"2027-01-04", "2027-01-11", "2027-01-18"')
    assert decided(text, "Monday,demand\n11 Jan 2027,26\n4 Jan 2027,\n").stage_name == "2027-01-11"


@pytest.mark.parametrize(
    ("text", "table", "line", "words"),
    [
        (SHOP, "stage,demand\nw1,\nw3,10\n", 3, "no row before this one is for w2"),
        (SHOP, "stage,demand\nw2,10\n", 2, "no row before this one is for w1"),
        (SHOP, "stage,demand\nw1,\nw2,10\nw2,10\n", 4, "w2 is already on line 3"),
        (SHOP, "stage,demand\nw1,\nw2,10\nw2,20\n", 4, "another value on line 3"),
        (SHOP, "stage,demand\nw1,\nw9,10\n", 3, "`w9` in column `stage` is not in `Weeks`"),
        (SHOP, "stage,demand\nw1,\n,10\n", 3, "`stage` is empty"),
        (SHOP, "stage,demand\nw1,\nw2,\nw3,10\n", 3, "w2 needs a value for `demand`"),
        (SHOP, "stage,demand\nw1,\nw2,\n", 3, "w2 needs a value for `demand`"),
        (SHOP, "stage,demand\nw1,12\n", 2, "nothing is drawn at w1"),
        (SHOP, "stage,demand\nw1,\nw2,ten\n", 3, "is not a number"),
        (SHOP, "stage,demand\nw1,\nw2,inf\n", 3, "finite"),
        (SHOP, "stage,demand\nw1,\nw2,-5\n", 3, "`sold` must be at least 0 and at most -5 (line 5"),
        (SHOP, "stage,demand,sold\nw1,,\nw2,50,40\nw3,10,\n", 3, "`balance` cannot be met (line 7"),
        (SHOP, "stage,demand,order\nw1,,-3\nw2,10,\n", 2, "`order` is -3"),
        (SHOP, "demand\n0\n10\n\n20\n", 5, "the empty row above"),
        (SHOP, "demand\n0\n1\n1\n1\n1\n1\n", 7, "only 5 stages"),
        (SHOP, "stage,demand\n", 1, "no rows"),
        (SHOP, "a,b\n1,2\n", 1, "no column of the history is known"),
        (SHOP, "path,stage\na,w1\nb,w1\n", 3, "has one path"),
        (SITES, "stage,sky,demand[north],demand[south]\n1,,,\n2,snow,1,1\n", 3, "`snow` in column `sky`"),
        (SITES, "stage,sky,demand[north],demand[west]\n1,,,\n2,sun,1,1\n", 1, "`west` is not in `Sites`"),
        (SITES, "stage,sky,demand[north]\n1,,\n2,sun,1\n", 3, "needs a value for `demand[south]`"),
        (SITES, "stage,sky,demand\n1,,\n2,sun,1\n", 1, "no column says which entry"),
        (SITES, "stage,s,sky,demand\n1,,,\n2,north,sun,1\n2,south,rain,1\n", 4, "`sky` has another value"),
        (SITES, "stage,s,sky,demand\n1,,,\n2,north,sun,1\n2,,,1\n", 4, "`s` is empty"),
        (PRICE, "stage,s\n1,\n2,3\n", 3, "`s` cannot be 3"),
        (PRICE, "stage,price\n1,\n2,50\n", 3, "needs a value for `s`"),
        (LEMON, "stage,bad\n1,1\n", 1, "`bad` is hidden"),
        (LEMON, "stage,test,fault,fee\n1,0,,\n2,,1,0\n", 3, "cannot follow"),
        (LEMON, "stage,test,fee\n1,1,\n2,,0\n", 3, "needs a value for `fault`"),
        (LEMON, "stage,test,fault,fee\n1,1,,\n2,1,0,0\n", 3, "stage 2 has no `test`"),
        (LEMON, "stage,test\n1,2\n", 2, "`2` in column `test` is not in"),
        (CREW, "stage,left[1]\n1,0\n", 1, "follows from the decisions"),
        (CREW, "stage,k,mend\n" + "".join(f"1,{k},1\n" for k in range(1, 31)), 2, "`shift` is broken"),
    ],
)
def test_a_fault_has_its_row_and_cause(decided, text, table, line, words):
    error = failure(decided, text, table)
    assert (error.file[-5:], error.line, words in error.message) == ("h.csv", line, True), error.message


def test_an_unknown_column_gets_a_warning(decided):
    with pytest.warns(UserWarning, match="(?s)`ordr` is not read.*did you mean `order`"):
        assert decided(SHOP, "stage,ordr\nw1,3\n").stage == 1


@pytest.mark.parametrize("method", ["monolithic", "benders", "lagrangian"])
def test_a_let_that_is_given_holds(decided, method):
    text = PRICE
    if method == "lagrangian":
        text = text.replace("var sell", "var sell[1..2]").replace("var held", "var held[1..2]")
        text = text.replace("price * sell", "price * sum(sell)")
    sold = [
        max(
            own
            for name, own in decided(
                text, f"stage,s,price\n1,,\n2,2,{price}\n", method=method
            ).variables.items()
            if "sell" in name
        )
        for price in (100, -50)
    ]
    assert sold == pytest.approx([10, 0], abs=1e-3)


def test_a_let_stands_for_the_draws_behind_it():
    wear = {f"wear[{k}]": [None, 2 * (k <= 3)] for k in range(1, 31)}
    found = mdsl.decide(planned("crew"), pd.DataFrame(wear))
    assert [name for name, own in found.choices.items() if own] == ["mend[1]", "mend[2]", "mend[3]"]


@pytest.mark.parametrize(("fault", "bad", "buy"), [(1, 0.18 / 0.26, 0), (0, 0.02 / 0.74, 1)])
def test_hidden_values_are_inferred_also_beside_a_draw_that_the_model_never_makes(decided, fault, bad, buy):
    found = decided(LEMON, f"stage,test,fault,fee\n1,1,,\n2,,{fault},0.7\n")
    assert (found.state["P(bad = 1)"], found.choices) == (pytest.approx(bad), {"buy": buy})
    assert found.reward == pytest.approx(buy * (60 - 160 * bad - 0.7))


def test_a_model_with_no_end_goes_on_past_the_stage_that_repeats():
    policy = mdsl.load(MODELS / "forest.mdsl").solve().policy
    node = policy.root
    for _ in range(30):
        node = node.after(storm=0, price=40)
    found = mdsl.decide(policy, pd.DataFrame({"storm": [None] + [0] * 30, "price": [None] + [40] * 30}))
    assert (found.stage, found.choices, found.value) == (31, node.choices, pytest.approx(node.value))


def test_a_backtest_runs_each_policy_and_the_record_on_each_path():
    years = {"a": [0, 12, 31, 44, 9], "b": [0, 25, 25, 3, 40], "c": [0, 50]}
    rows = [(year, stage, own, 20) for year, path in years.items() for stage, own in enumerate(path, 1)]
    found = mdsl.simulate(
        mdsl.compile(SHOP + THUMB), history=pd.DataFrame(rows, columns=["path", "stage", "demand", "order"])
    )
    assert found.totals["thumb"] == pytest.approx([thumb_total(own) for own in years.values()])
    assert (found.to_pandas().query("policy == 'record'")["order"] == 20).all()
    assert found.to_dict()["labels"] == list(years) and found.to_dict()["policies"][0]["interval"] is None
    assert ["the totals end at w2" in own.message for own in found.warnings] == [True]


def test_a_record_whose_draws_follow_a_changed_choice_is_no_fair_test():
    history = pd.DataFrame({"test": [1, None], "fault": [None, 1], "fee": [None, 0]})
    model = mdsl.compile(LEMON)
    assert mdsl.simulate(model, only="best", history=history).warnings == ()
    found = mdsl.simulate(model, history=history)
    assert [(own.line, "no fair test" in own.message) for own in found.warnings] == [(4, True)]
    assert "the record cannot follow its decisions" in str(found) and found.totals["best"] == pytest.approx(
        [-9]
    )
