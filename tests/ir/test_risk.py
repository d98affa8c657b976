"""A new risk measure is one class and one line: two such, in every method, against a plain recursion."""

import math
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mdsl
from mdsl.ir.arrays import by_segment
from mdsl.ir.risk import Parameter, RiskMeasure
from mdsl.ir.risk_measures import MEASURES


class Worst(RiskMeasure):
    def worst_law(self, values, probability, parent):
        order, law = np.lexsort((values, parent)), np.zeros(len(values))
        law[order[np.diff(parent, prepend=-1) > 0]] = 1
        return law, None

    def write(self, form):
        least = form.parent_columns(np.bincount(form.parent, minlength=len(form.total)) > 0, "least.")
        form.builder.put(form.total[np.unique(form.parent)], least[np.unique(form.parent)], 1)
        rows = form.child_rows(np.ones(len(form.parent), bool), "worst.")
        form.builder.put(rows, form.value, form.discount)
        form.builder.put(rows, least[form.parent], -1)


class Entropic(RiskMeasure):
    """It has a penalty, an argument in the unit of money, and no linear form."""

    PARAMETERS = (Parameter("aversion", 1e-300, 1e300, "above 0", neutral=1),)

    def worst_law(self, values, probability, parent):
        (aversion,), values = self.arguments, np.nan_to_num(values, posinf=0, neginf=0)
        above = values - by_segment(np.minimum, values, parent, len(aversion))[parent]
        law = probability * np.exp(-aversion[parent] * above)
        law /= np.bincount(parent, law)[parent]
        entropy = np.bincount(parent, law * np.log((law / probability).clip(1e-300)), len(aversion))
        return law, entropy / aversion

    def in_units(self, money):
        return replace(self, arguments=(self.arguments[0] * money,))


@pytest.fixture(autouse=True, scope="module")
def measures():
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(MEASURES, "worst", Worst)
        patch.setitem(MEASURES, "entropic", Entropic)
        yield


def shop(risk, stages, price, chance, unit, kind):
    return mdsl.compile(f"""stages {stages}  discount 0.9  risk {risk}
        choice promote in {{0, 1}} initial 0
        random demand ~ {{0: {chance} - prev(promote) / 8, 2: 1 - {chance} + prev(promote) / 8}} initial 0
        var stock {kind} >= 0 <= 3 initial 1  var sold {kind} >= 0 <= demand  var buy {kind} >= 0 <= 2
        subject to has: sold <= prev(stock)  subject to kept: stock == prev(stock) - sold + buy
        maximize {unit} * ({price} * sold - buy - promote / 4 + 1)""")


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


CASES = st.integers(2, 4), st.integers(2, 6), st.sampled_from([0.25, 0.5, 0.75]), st.sampled_from([1, 1e9])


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
    found = shop(f"entropic({0.5 / unit})", stages, price, chance, unit, "integer").solve(method)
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
    with pytest.raises(mdsl.ModelError, match="the aversion of `entropic` is above 0, but it is -1"):
        mdsl.compile("stages 2  risk entropic(-1)").solve()
