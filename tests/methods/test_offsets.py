"""A balance far from 0 gives the answer that it gives at 0, and a tiny posterior is not taken for none."""

import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import mdsl

# In each, only the distance of x from B matters, in steps of s.
FAMILIES = [
    """stages 6 random d ~ uniform({0, s}) initial 0 var x initial B
    subject to e: x == prev(x) + d minimize (x - B) / s""",
    """stages 4 random p ~ uniform({1, 3}) initial 2 var y >= 0 <= 2 * s var x >= B - 3 * s initial B
    subject to e: x == prev(x) - y maximize p * y / s""",
    """stages 4 random p ~ uniform({1, 3}) initial 2 var y binary var x >= B - 2 * s initial B
    subject to e: x == prev(x) - s * y maximize p * y""",
    """stages 4 choice c in {0, 1} initial 0 random d ~ {0: 0.7 - prev(c) / 2, s: 0.3 + prev(c) / 2} initial 0
    var x >= B - 9 <= B + 9 initial B subject to e: x == prev(x) + d maximize (x - B) / s - 0.7 * c""",
    """stages 5 random d ~ uniform({0, 2 * s}) initial 0 var y >= 0 var x >= -abs(B) * 2 - 99 initial B
    subject to e: x == prev(x) + d - y minimize y / s + 3 * max(x - B - s, 0) / s""",
    """stages 4 var x integer >= B <= B + 5 initial B var y binary
    subject to d: x == prev(x) + y maximize x - B - 1.5 * y""",
    """stages 4 random p ~ uniform({1, 3}) initial 2 var y >= 0 var x initial B
    subject to e: x <= prev(x) - y + s subject to f: x >= B maximize p * y / s""",
    """stages inf discount 0.5 random p ~ uniform({1, 3}) initial 2 var y >= 0 <= 2 * s
    var x >= B <= B + 3 * s initial B subject to e: x <= prev(x) - y + s maximize p * y / s""",
]


def model(text, base, step):
    return mdsl.compile(f"param B = {base}\nparam s = {step}\n{text}")


@settings(max_examples=settings().max_examples // 2)
@given(
    st.sampled_from(FAMILIES),
    st.builds(lambda digit, power: digit * 10**power, st.sampled_from([-7, 1, 3]), st.integers(6, 10)),
    st.sampled_from([0.01, 0.25, 1]),
    st.sampled_from(["auto", "staged", "benders", "monolithic"]),
)
def test_an_offset_changes_no_answer(text, base, step, method):
    assume(method != "monolithic" or "inf" not in text)
    try:
        far = model(text, base, step).solve(method)
    except mdsl.ModelError as error:
        assume("staged method cannot" not in str(error))
        raise
    assert far.status == "optimal"
    written_error = abs(base) * 2e-14 / step
    assert far.objective == pytest.approx(model(text, 0, step).solve().objective, 1e-5, written_error)


@pytest.mark.parametrize("method", ["auto", "benders"])
def test_a_policy_far_from_0_decides_for_the_very_state_that_it_is_given(method):
    far = model(FAMILIES[1], 10**9, 0.01)
    policy = far.solve(method).policy
    decision = policy.decide(3, {"x": 10**9 - 0.015}, {"p": 3})
    assert decision.variables["y"] == pytest.approx(0.015, abs=1e-6)
    assert decision.variables["x"] == pytest.approx(10**9 - 0.03, abs=1e-6)


def test_an_estimate_far_from_0_goes_on_from_its_cuts():
    text = """stages 9 random d ~ uniform({0, s, 2 * s, 3.3 * s}) initial 0 var y >= 0 <= 2 * s
    var x >= 0 <= 2e9 initial B subject to e: x == prev(x) + d - y
    minimize y / s + max(x - B - s, 0) / s"""
    best = model(text.replace(">= 0 <= 2e9", ""), 0, 0.01).solve().objective
    far = mdsl.compile(f"param B = 1e9\nparam s = 0.01\n{text}", limits={"listed_nodes": 2})
    first = far.solve("benders")
    for solution in (first, far.solve("benders", start=first.policy)):
        assert solution.bound <= best + 1e-4
        assert solution.objective == pytest.approx(best, 0.02)


def test_a_drift_of_cents_with_no_end():
    text = """stages inf discount 0.7 var x >= 0 <= 2e9 initial 1e9
    subject to drift: x == prev(x) + 0.01 minimize x - 1e9"""
    assert mdsl.compile(text).solve().objective == pytest.approx(0.01 / 0.3**2, 1e-4)


@settings(max_examples=12)
@given(st.integers(3, 30), st.booleans())
def test_tiny_posteriors_stay_apart(power, tiny_costs):
    unit = 10.0**-power if tiny_costs else 1.0
    assume(power <= 17 or tiny_costs)
    text = f"""stages 3
    stage 1 {{ choice safe in {{0, 1}} minimize {5 * unit} * safe }}
    stage 2 {{ hidden random h ~ bernoulli(1e-{power} if safe else 1e-{power - 2}) }}
    stage 3 {{ choice act in {{0, 1}} minimize {10.0**power * unit} * h * (1 - act) + {50 * unit} * act }}"""
    assert mdsl.compile(text).solve().objective == pytest.approx(6 * unit, rel=1e-6, abs=0)
