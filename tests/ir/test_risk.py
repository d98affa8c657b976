"""The nested risk measures, in every method, against a plain recursion."""

import math
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mdsl
from mdsl.ir.risk import RiskMeasure
from mdsl.ir.risk_measures import CVaR, Entropic, Worst


def shop(risk, stages, price, chance, unit, kind):
    """A negative `unit` turns the rewards into costs."""
    sense = "maximize" if unit > 0 else "minimize"
    return mdsl.compile(f"""stages {stages}  discount 0.9  risk {risk}
        choice promote in {{0, 1}} initial 0
        random demand ~ {{0: {chance} - prev(promote) / 8, 2: 1 - {chance} + prev(promote) / 8}} initial 0
        var stock {kind} >= 0 <= 3 initial 1  var sold {kind} >= 0 <= demand  var buy {kind} >= 0 <= 2
        subject to has: sold <= prev(stock)  subject to kept: stock == prev(stock) - sold + buy
        {sense} {unit} * ({price} * sold - buy - promote / 4 + 1)""")


def by_recursion(measure, stages, price, chance):
    @cache
    def value(stage, stock, demand):
        def ahead(left, promote):
            law = {0: chance - promote / 8, 2: 1 - chance + promote / 8}
            return measure([(p, 0.9 * value(stage + 1, left, d)) for d, p in law.items()])

        return max(
            price * sold
            - buy
            - promote / 4
            + 1
            + (ahead(stock - sold + buy, promote) if stage < stages else 0)
            for sold in range(min(stock, demand) + 1)
            for buy in range(min(2, 3 - stock + sold) + 1)
            for promote in (0, 1)
        )

    for stage in range(stages, 1, -1):  # so that the recursion stays shallow
        value(stage, 1, 0)
    return value(1, 1, 0)


def entropic(outcomes):
    return -math.log(sum(p * math.exp(-0.5 * value) for p, value in outcomes)) / 0.5


CASES = (
    st.integers(2, 4),
    st.integers(2, 6),
    st.sampled_from([0.25, 0.5, 0.75]),
    st.sampled_from([1, -1, 1e9, -1e-6]),
)


@settings(max_examples=6)
@given(*CASES)
@pytest.mark.parametrize("method", ["staged", "benders", "monolithic"])
def test_a_measure_with_a_linear_form(method, stages, price, chance, unit):
    best = by_recursion(lambda outcomes: min(value for _, value in outcomes), stages, price, chance)
    found = shop("worst", stages, price, chance, unit, "integer").solve(method)
    assert found.objective == pytest.approx(unit * best, rel=2e-6)


@settings(max_examples=6)
@given(*CASES)
@pytest.mark.parametrize("method", ["staged", "benders", "auto"])
def test_a_measure_with_a_penalty(method, stages, price, chance, unit):
    found = shop(f"entropic({0.5 / abs(unit)})", stages, price, chance, unit, "integer").solve(method)
    assert found.objective == pytest.approx(unit * by_recursion(entropic, stages, price, chance), rel=2e-6)


def test_a_penalty_counts_round_a_cycle():
    found = shop("entropic(0.5)", "inf", 3, 0.5, 1, "integer").solve("staged")
    assert found.objective == pytest.approx(by_recursion(entropic, 160, 3, 0.5), rel=1e-6)


def test_a_measure_with_no_linear_form_is_refused_by_line():
    with pytest.raises(mdsl.ModelError, match="no linear form") as caught:
        shop("entropic(0.5)", 2, 3, 0.5, 1, "").solve("monolithic")
    assert caught.value.errors[0].line == 1


def test_messages_come_from_the_table():
    with pytest.raises(
        mdsl.ModelError, match=r"cvar\(tail, weight\) or risk worst or risk entropic\(aversion\)"
    ):
        mdsl.compile("stages 2  risk entropic(1, 2)")
    with pytest.raises(mdsl.ModelError, match="the aversion of `entropic` is a number above 0, but it is -1"):
        mdsl.compile("stages 2  risk entropic(-1)").solve()


@given(
    st.lists(st.tuples(st.integers(0, 2), st.integers(1, 9), st.integers(-9, 9)), min_size=1, max_size=12),
    st.sampled_from([0.01, 0.25, 0.5, 1.0]),
    st.sampled_from([1e-12, 0.3, 1e4]),
)
def test_the_worst_law_gives_what_the_definition_does(children, tail, aversion):
    parent, weight, values = np.array(sorted(children)).T
    chance, every = weight / np.bincount(parent, weight)[parent], np.ones(3)
    for measure in CVaR((tail * every, 0.7 * every)), Worst(), Entropic((aversion * every,)):
        by_law, by_definition = (
            own(measure, values * 1.0, chance, parent, 3) for own in (RiskMeasure.value, type(measure).value)
        )
        assert by_law[parent] == pytest.approx(by_definition[parent], abs=1e-9)


@pytest.mark.parametrize(("aversion", "worth"), [(1e-14, 500), (1, math.log(2)), (1e200, 0)])
def test_an_aversion_may_be_tiny_or_huge(aversion, worth):
    text = f"stages 2  random win ~ bernoulli(0.5) initial 0  maximize 1000 * win  risk entropic({aversion})"
    assert mdsl.compile(text).solve().objective == pytest.approx(worth, abs=1e-7)
