"""A refusal for size says what would help this model."""

import re

import pytest

import mdsl
from mdsl.errors import TooLarge

SHOP = """stages {}
choice plan in {{low, high}}
random demand ~ uniform({{1, 2, 4}}) initial 0
var stock >= 0 <= 9 initial 0
subject to balance: stock <= prev(stock) + demand * (1 + (plan == high))
maximize stock"""


def hint_of(text, method="auto", **limits):
    with pytest.raises(TooLarge) as caught:
        mdsl.compile(text, limits=limits).solve(method)
    return caught.value.errors[0].hint


def test_it_names_the_statements_that_multiply_the_nodes():
    hint = hint_of(SHOP.format(30), "monolithic")
    assert hint.startswith("each of 29 stages multiplies the nodes by 2 combinations of `plan` (line 2) ")
    assert "times 3 outcomes of `demand` (line 3)" in hint
    assert "--method benders" in hint
    assert hint.endswith("--limit monolithic_size=N")


def test_the_horizon_that_it_suggests_is_the_longest_that_fits():
    hint = hint_of(SHOP.format(30), "monolithic", monolithic_size=1000)
    fitting = int(re.search(r"about (\d+) would fit", hint)[1])
    model = mdsl.compile(SHOP.format(fitting), limits={"monolithic_size": 1000})
    assert model.solve("monolithic").status == "optimal"
    assert "fewer stages" in hint_of(SHOP.format(fitting + 1), "monolithic", monolithic_size=1000)


def test_it_suggests_samples_per_stage_where_that_helps():
    text = "stages 30 samples 5 {} random r ~ normal(0, 1) initial 0 maximize r"
    assert "`samples n per stage`" in hint_of(text.format(""))
    assert mdsl.compile(text.format("per stage")).solve().status == "optimal"


def test_each_method_has_its_own_remedy():
    whole = SHOP.format(9).replace("var stock", "var stock integer")
    assert "narrow the integers" in hint_of(whole, "staged", entries=300)
    linear = SHOP.format(9).replace("choice plan in {low, high}", "").replace("(1 + (plan == high))", "0.1")
    assert "each state that the policy can reach" in hint_of(linear, "benders", graph_nodes=60)


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        ("stages 1 choice c[1..40] in 0..1", "`binary`"),
        ("stages 3 random r[1..40] ~ bernoulli(0.5)", "`binomial`"),
        ("stages 1 set S = 1..10^4 var x[S, S]", "tuples"),
        ("stages 2 samples 10^5 random r[1..10^5] ~ normal(0, 1)", "fewer samples"),
    ],
)
def test_the_compiler_advises_too(text, advice):
    with pytest.raises(mdsl.ModelError, match=advice):
        mdsl.compile(text).solve()
