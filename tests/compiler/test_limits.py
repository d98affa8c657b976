"""Past a limit a model is refused before it takes memory; below the limits, long models work."""

import pickle
import re
import tracemalloc
from dataclasses import fields

import pytest

import mdsl
from mdsl.limits import Limits
from tests.compiler.support import MODELS, errors_of, graph_of, optimum

NORMAL = "random r ~ normal(0, 1) initial 0"
BIG = "stages 1 set S = 1..10^4 "


@pytest.mark.parametrize(
    ("text", "message", "limit"),
    [
        ("stages 10^9", "the model has 1,000,000,000 stages", "stages"),
        ("stages 1 set S = 1..10^12", "this range has 1,000,000,000,000 members", "set_size"),
        ("stages 1 maximize card(1..stage * 10^12)", "this range has 1,000,000,000,000 members", "set_size"),
        ("stages 1 set S = 1..inf", "this range has infinitely many members", "set_size"),
        (BIG + "set P = {(i, j) for i in S for j in S}", "built from 100,000,000 members", "set_size"),
        (f"stages 2 samples 10^5 {NORMAL} random u[1..10^4] ~ {{1: 1}}", "`u` has 1,000,000,000", "entries"),
        (BIG + "param p[S, S, S] = 1", "this index has 1,000,000,000,000 entries", "entries"),
        (BIG + "param p[i in S, j in 1..10 * i] = 1", "these ranges have 1,000,000,000 members", "entries"),
        (BIG + "maximize sum(1 for i in S for j in S for k in S)", "this expression has 1,000,", "entries"),
        (
            BIG + "maximize sum(sum(i * j for i in 1..10^5 * stage) for j in S)",
            "loops have 1,000,",
            "entries",
        ),
        (BIG + "var x maximize sum(sum(sum(x for i in S) for j in S) for k in S)", "terms in var", "entries"),
        (BIG + "var x[1..10^5] subject to k[i in S]: sum(x) <= i", "1,000,000,000 terms in var", "entries"),
        (BIG + "var x[1..10^5] let y[S] = sum(x) maximize y[1]", "1,000,000,000 terms in var", "entries"),
        (BIG + "var x[S, S]", "`x` has 100,000,000 entries at one node", "declared"),
        (BIG + "var x subject to k[S, S]: x <= 1", "`k` has 100,000,000 entries at one node", "declared"),
        ("stages 1 choice c[1..40] in 0..1", "would take 1,099,511,627,776 nodes", "staged_nodes"),
        ("stages 3 random r[1..40] ~ bernoulli(0.5)", "have 1,099,511,627,776 outcomes", "outcomes"),
        ("stages 3 random r[1..40] ~ bernoulli(1 / stage)", "has 1,099,511,627,776 children", "outcomes"),
        ("stages 2 random r[1..10^5] ~ uniform(1..10^5)", "`r` lists 10,000,000,000 values", "entries"),
        (f"stages 2 samples 10^9 {NORMAL}", "a node would have 1,000,000,000 children", "outcomes"),
        ("stages 2 samples 10^5 random r[1..10^5] ~ normal(0, 1)", "`r` has 10,000,000,000 val", "entries"),
        (f"stages 2 samples 10^5 {NORMAL} let v[i in 1..10^5] = r * i", "hold 10,000,000,000 num", "entries"),
        (f"stages 60 samples 5 {NORMAL} maximize r", "about 10^41 nodes", "staged_nodes"),
        (
            f"stages 60 samples 5 {NORMAL} var x initial 0 maximize prev(x)",
            "about 10^41 nodes",
            "graph_nodes",
        ),
    ],
)
def test_refusal_before_allocation(text, message, limit):
    optimum("stages 1")  # imports are not the model's memory
    tracemalloc.start()
    try:
        (error,) = errors_of(text)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert message in error.message
    assert f"--limit {limit}=" in error.hint
    assert error.line == 1
    assert peak < 100e6


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("stages 2 choice c[1..40] in 0..1", "have 1,099,511,627,776 combinations"),
        ("stages 2 choice c[1..10^5] in {0} choice d in 1..9999", "table of combinations has"),
    ],
)
def test_a_method_that_lists_combinations_refuses_too_many(text, message):
    with pytest.raises(mdsl.ModelError, match=message):
        mdsl.compile(text).solve("staged")


def test_draws_that_never_merge_are_refused():
    text = "stages 60 random r ~ uniform(0..9) initial 0 let w = 0.37 * prev(w) + r initial 0 maximize w"
    (error,) = errors_of(text)
    assert "too few nodes are equal to merge" in error.message


def test_a_filtered_set_is_counted_after_its_filter():
    text = "stages 1 maximize card({(i, j) for i in 1..9 for j in 1..9 if i < j})"
    assert "this set has 36 members" in errors_of(text, limits={"set_size": 35})[0].message


def test_a_limit_can_be_moved():
    text = "stages 2 choice c[1..3] in 0..1 maximize sum(c)"
    with pytest.raises(mdsl.ModelError, match="8 combinations; the limit is 7"):
        mdsl.compile(text, limits={"combinations": 7}).solve("staged")
    assert mdsl.compile(text, limits={"combinations": 8}).solve().objective == 6


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"var x[{'1..1, ' * 70}]", "more than 24 indices and loops"),
        (f"maximize {'sum(' * 30}1{' for i in 1..1)' * 30}", "more than 24 indices and loops"),
        (f"maximize 7{' % 7' * 1000}", "nested too deeply"),
    ],
    ids=["indices", "loops", "remainders"],
)
def test_depth(text, message):
    assert message in errors_of(f"stages 1 {text}")[0].message


def test_deep_nesting_below_the_limit_solves_and_pickles():
    model = mdsl.compile(f"stages 1 choice c in 1..2 maximize {'abs(1 + ' * 48}c{')' * 48}")
    assert pickle.loads(pickle.dumps(model)).solve().objective == 50


def test_ten_thousand_terms_and_values():
    numbers = list(map(str, range(10_000)))
    text = f"stages 1 var x <= 1 param p[1..10000] = [{','.join(numbers)}] maximize sum(p)"
    assert optimum(text + " + x" * 10_000) == 49_995_000 + 10_000


@pytest.mark.parametrize("order", [1, -1])
def test_a_chain_of_two_thousand_lets(order):
    lets = [f"let a{k + 1} = a{k} + 1" for k in range(2000)][::order]
    assert optimum(f"stages 1 maximize a2000 {' '.join(lets)} var a0 <= 5") == 2005


def test_five_thousand_stages_share_their_phases():
    text = "stages 5000 random r ~ bernoulli(prev(r) / 2 + 0.25) initial 0 maximize r"
    graph = graph_of(text)
    assert [layer.block.size for layer in graph] == [1] + [2] * 4999
    assert len({id(layer.layout) for layer in graph}) <= 3


def test_the_page_on_limits_matches_the_code():
    page = (MODELS.parent / "docs" / "limits.md").read_text("utf-8")
    rows = re.findall(r"^\| `(\w+)` \| ([\d,]+) \|", page, re.MULTILINE)
    assert dict(rows) == {field.name: f"{field.default:,}" for field in fields(Limits)}
