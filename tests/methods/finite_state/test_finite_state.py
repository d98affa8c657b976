from itertools import product

import numpy as np
import pytest

import mdsl
from mdsl.methods.finite_state import pieces, transitions
from tests.support import MODELS


def both(text):
    model = mdsl.compile(text)
    staged, whole = model.solve("staged"), model.solve("monolithic")
    assert (staged.coupled, staged.status) == (True, whole.status)
    assert staged.objective == pytest.approx(whole.objective)
    return staged


def test_integers_pin_down_a_continuous_state():
    both(
        """stages 3
        random demand ~ uniform({0.1, 0.3}) initial 0.2
        var make integer >= 0 <= 3
        var stock >= 0 initial 0.1
        subject to balance: stock == prev(stock) + 0.1 * make - demand
        minimize stage * make + stock"""
    )


def test_a_choice_pins_down_a_continuous_state():
    both(
        """stages 3
        choice size in {0, 2.5, 4}
        random demand ~ uniform({1, 6}) initial 1
        var capacity initial 0
        var sell >= 0 <= demand
        subject to grow: capacity == prev(capacity) + size
        subject to serve: sell <= prev(capacity)
        maximize 3 * sell - size"""
    )


def test_two_inequalities_pin_down_a_state():
    both(
        """stages 3
        var open binary
        var level initial 0
        subject to under: level <= 2.5 * open
        subject to over: level >= 2.5 * open
        maximize prev(level) - open"""
    )


def test_only_the_sum_that_is_read_is_a_state():
    seen = []
    model = mdsl.compile(
        """stages 6
        var staff[1..40] binary initial 0
        subject to grow: sum(staff) <= prev(sum(staff)) + 2
        maximize sum(i * staff[i] for i in 1..40)"""
    )
    solution = model.solve("staged", progress=seen.append)
    assert solution.objective == sum(sum(range(41 - 2 * t, 41)) for t in range(1, 7))
    assert max(progress.nodes_done for progress in seen) < 50  # not 2^40


def test_a_running_total_is_one_state_and_its_check_stays_small():
    model = mdsl.compile(
        """stages 40
        random price ~ uniform({1, 3}) initial 2
        var sell binary
        let sold = prev(sold) + sell initial 0
        subject to supply: sold <= 5
        maximize price * sell"""
    )
    value = [0.0] * 6
    for prices in [(1, 3)] * 39 + [(2,)]:
        value = [
            sum(max(value[left], p + value[left - 1] if left else 0) for p in prices) / len(prices)
            for left in range(6)
        ]
    solution = model.solve()
    assert (solution.method, solution.objective) == ("staged", pytest.approx(value[5]))


def test_an_unbounded_node_still_needs_feasible_children():
    text = """stages 2
        stage 1 {{ var k integer >= 0 <= 1  var x >= 0  maximize x }}
        stage 2 {{ subject to need: k >= {need} }}"""
    assert [both(text.format(need=need)).status for need in (1, 2)] == ["unbounded", "infeasible"]


def test_long_horizons():
    solution = mdsl.load(MODELS / "air_conditioners.mdsl", {"months": 52}).solve()
    assert (solution.method, solution.objective) == ("staged", pytest.approx(1410000))
    assert "each state that can occur" in solution.reason


@pytest.mark.parametrize(("kind", "words"), [("", "continuous"), ("integer", "no finite bounds")])
def test_any_other_coupled_model_names_the_line_that_prevents_it(kind, words):
    model = mdsl.compile(
        f"stages 2\nvar x {kind} >= 0 initial 0\nsubject to grow: x >= prev(x) + 1\nminimize x"
    )
    with pytest.raises(mdsl.ModelError, match=f"`grow` reads `x`.*{words}") as caught:
        model.solve("staged")
    assert caught.value.errors[0].line == 3
    assert model.solve().objective == pytest.approx(3)


FLEET = """stages {stages}
set Bases = 1..{bases}  set Vans = 1..{vans}
random call[b in Bases] ~ bernoulli(0.1 + 0.07 * b) initial 0
var at[v in Vans, b in Bases] binary initial (b == v)
"""
BY_MOVES = """var move[Vans, Bases, Bases] binary  var served[b in Bases] integer >= 0 <= call[b]
subject to leave[v in Vans, i in Bases]: sum(move[v, i, j] for j in Bases) == prev(at[v, i])
subject to arrive[v in Vans, j in Bases]: at[v, j] == sum(move[v, i, j] for i in Bases)
subject to cover[b in Bases]: served[b] <= sum(at[v, b] for v in Vans)
maximize 10 * sum(served) - 4 * sum((i != j) * move[v, i, j] for v in Vans for i in Bases for j in Bases)"""
BY_POSITIONS = """var moved[Vans] binary  var missed[Bases] >= 0
subject to one[v in Vans]: sum(at[v, b] for b in Bases) == 1
subject to go[v in Vans, b in Bases]: moved[v] >= at[v, b] - prev(at[v, b])
subject to cover[b in Bases]: missed[b] >= call[b] - sum(at[v, b] for v in Vans)
maximize 10 * sum(call - missed) - 4 * sum(moved)"""


@pytest.mark.parametrize("moves", [BY_MOVES, BY_POSITIONS], ids=["moves", "positions"])
def test_vehicles_are_moved_piece_by_piece(monkeypatch, moves):
    both(FLEET.format(stages=2, bases=3, vans=2) + moves)
    model = mdsl.compile(FLEET.format(stages=5, bases=4, vans=3) + moves)
    monkeypatch.setattr(pieces, "AT_A_TIME", 20)
    found = model.solve("staged", workers=1).objective
    places, calls = (np.array(list(product(range(n), repeat=k))) for n, k in ((4, 3), (2, 4)))
    chance = np.where(calls, 0.1 + 0.07 * np.arange(1, 5), 0.9 - 0.07 * np.arange(1, 5)).prod(axis=1)
    served = 10 * calls @ (places[:, :, None] == np.arange(4)).any(axis=1).T
    fees, value = 4 * (places[:, None] != places).sum(axis=2), np.zeros(len(places))
    for _ in range(4):
        value = chance @ ((served + value)[:, None] - fees).max(axis=2)
    assert found == pytest.approx((value - fees[places.tolist().index([0, 1, 2])]).max())


def test_a_listing_that_a_probe_has_foretold_is_still_whole(monkeypatch):
    model = mdsl.compile("""stages 2
    var held[1..2] integer >= 0 <= 3 initial 1
    subject to step: sum(held) <= sum(prev(held) * [1, 2]) + 1
    maximize held @ [2 * stage - 3, 1.5]""")
    plain = model.solve("monolithic").objective
    monkeypatch.setattr(transitions, "AT_A_TIME", 3)
    monkeypatch.setattr(transitions, "_PROBED", 2)
    assert model.solve("staged").objective == pytest.approx(plain)


def test_auto_soon_gives_up_listing_the_sales_of_many_fares(monkeypatch):
    sizes, branch = [], transitions.IntegerPoints.branch

    def noted(listing, column, first, counts):
        sizes.append(counts.sum())
        branch(listing, column, first, counts)

    monkeypatch.setattr(transitions.IntegerPoints, "branch", noted)
    found = mdsl.compile("""stages 12
    random busy ~ uniform(0..3) initial 0
    var seats[1..2] >= 0 <= 300 initial 300
    var sell[f in 1..24] integer >= 0 <= 2 + busy + f % 3
    subject to sold[k in 1..2]: seats[k] == prev(seats[k]) - sum(sell[f] for f in 1..24 if f % 3 != k)
    maximize sum((40 + f + 3 * stage) * sell[f] for f in 1..24)""").solve(gap=0.05)
    assert found.method == "benders" and found.bound < 1.06 * found.objective
    assert max(sizes) <= pieces.AT_A_TIME
