"""Models with no end and no discount, against every policy that depends on the node alone."""

from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mdsl

STATES = 4
_ROW = st.lists(st.sampled_from([0, 0, 1, 3]), min_size=STATES, max_size=STATES).filter(any)
_PAIR = st.tuples(_ROW, st.sampled_from([0, 0, -2, 1, 5]))
SEASON = """stages inf
random on ~ bernoulli(0.9 * prev(on)) initial 1
random demand ~ uniform({5, 10, 20}) initial 0
var order KIND >= 0 <= 30 initial 0  var sold KIND >= 0 <= demand  var stock KIND >= 0 <= 60 initial 10
subject to kept: stock <= prev(stock) + prev(order) - sold
maximize on * (10 * sold - 6 * order - 0.2 * stock)
"""


def totals_of_every_policy(moves, rewards):
    """From the first state; NaN for a policy that goes on earning."""
    for policy in product(range(2), repeat=STATES):
        step, own = moves[range(STATES), policy], rewards[range(STATES), policy]
        power, visits = step, np.eye(STATES)
        for _ in range(16):
            visits, power = visits + power @ visits, power @ power
        yield visits[0] @ own if visits[0] @ np.abs(own) < 1e3 else np.nan


@settings(max_examples=120)
@given(st.lists(_PAIR, min_size=6, max_size=6), st.sampled_from([1, -1, 1e9, -1e-6]))
def test_it_is_the_best_total_or_shows_a_cycle(pairs, unit):
    pairs = [*pairs, *[([0, 0, 0, 1], 0)] * 2]
    moves = np.array([np.divide(row, sum(row)) for row, _ in pairs]).reshape(STATES, 2, STATES)
    rewards = np.reshape([reward for _, reward in pairs], (STATES, 2))
    model = mdsl.compile(
        f"""stages inf  param move[0..3, 0..1, 0..3]  param gain[0..3, 0..1]
        choice act in 0..1  random at ~ move[prev(at), prev(act)] initial 0
        {"maximize" if unit > 0 else "minimize"} {unit} * gain[at, act]""",
        {"move": moves, "gain": rewards},
    )
    totals = np.array(list(totals_of_every_policy(moves, rewards)))
    if np.isnan(totals).any():
        with pytest.raises(mdsl.ModelError, match=r"round the cycle \(at = \d; act = \d\) ->"):
            model.solve()
    else:
        found = model.solve()
        assert (found.status, found.objective / unit) == ("optimal", pytest.approx(totals.max(), abs=1e-7))


@pytest.mark.parametrize(("kind", "method"), [("", "auto"), ("integer", "benders"), ("integer", "staged")])
def test_a_chance_to_stop_is_worth_as_much_as_that_discount(kind, method):
    text = SEASON.replace("KIND", kind).replace("30", "12").replace("60", "12")
    discounted = text.replace("random on ~ bernoulli(0.9 * prev(on)) initial 1", "let on = 1  discount 0.9")
    found, wanted = (mdsl.compile(each).solve(method) for each in (text, discounted))
    assert (found.status, found.objective) == ("optimal", pytest.approx(wanted.objective, rel=3e-6))


def test_a_policy_that_may_wait_for_nothing_sells_in_the_end(tmp_path):
    solution = mdsl.compile("""stages inf  choice sell in {0, 1} initial 0
        random price ~ uniform({max(prev(price) - 1, 1), min(prev(price) + 1, 5)}) initial 3
        let done = prev(done) or prev(sell) initial 0  maximize (1 - done) * sell * price""").solve()
    solution.report(tmp_path / "r.html")
    found = mdsl.simulate(solution, paths=20)
    assert (solution.objective, set(found.totals["best"]), found.warnings) == (pytest.approx(5), {5}, ())


def test_risk_must_give_the_end_some_weight():
    text = "stages inf  random on ~ bernoulli(0.5 * prev(on)) initial 1  minimize on\nrisk "
    assert mdsl.compile(text + "cvar(0.5, 0.5)").solve().objective == pytest.approx(4)
    with pytest.raises(mdsl.ModelError, match="needs a discount") as caught:
        mdsl.compile(text + "worst").solve()
    assert caught.value.errors[0].line == 2
