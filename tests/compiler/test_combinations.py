"""Listing only the combinations that sums of choices allow, against listing all."""

import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

import mdsl
from mdsl.evaluation.wide_roots.first_choices import first_choices
from mdsl.runtime.clock import Clock

HEAD = "stages 1  param w[1..5] = [3, -1, 0.1, 2, 0.2]  choice a[1..5] in {0, 1}  choice b in {0, 2, 5}\n"
SIDES = [
    "sum(a)",
    "w @ a - b",
    "sum(w[i] for i in 1..5 if a[i]) / 2",
    "2 * (b == 5) + sum(1 - a[i] for i in 1..5 if i != k)",
    "b ^ 2 - 3 * a[k]",
    # These are no sums of single entries.
    "a[1] * a[2] + b",
    "sum(a) * sum(a)",
    "max(a) + b",
    "sum(a[i] * a[k] for i in 1..5)",
    "sum(a[i] for i in 1..b)",
    "a[1 + a[2]] + stage",
]
comparisons = st.builds(
    "{} {} {}".format,
    st.sampled_from(SIDES),
    st.sampled_from(["<=", ">=", "=="]),
    st.sampled_from(["0", "0.3", "1", "2", "b", "k"]),
)


def allowed(model):
    tree = model._tree
    return tree.layout(1).combinations[tree.problems(tree.root()).allowed[0]].tolist()


@given(comparisons, st.sampled_from(["and", "or"]), comparisons)
def test_no_allowed_combination_is_lost(first, joint, second):
    text = HEAD + f"subject to few: sum(a) <= 4  subject to rule[k in 1..2]: {first} {joint} {second}"
    assert allowed(mdsl.compile(text, limits={"combinations": 95})) == allowed(mdsl.compile(text))


def test_two_of_sixty_are_listed_at_once():
    text = "stages 2  choice pick[1..60] in {0, 1}  subject to two: sum(pick) == 2"
    model = mdsl.compile(text + "  maximize sum(i * pick[i] for i in 1..60)")
    assert (len(model._tree.layout(1).combinations), model.solve().objective) == (1770, 238)


def test_too_many_that_are_allowed_are_refused():
    text = "stages 2  choice pick[1..60] in {0, 1}  subject to half: sum(pick) <= 30"
    with pytest.raises(mdsl.ModelError, match="combinations or more that the conditions allow"):
        mdsl.compile(text, limits={"combinations": 1000}).solve("staged")


@given(comparisons, st.integers(1, 40))
def test_blocks_list_every_allowed_combination_in_order(rule, size):
    text = HEAD + f"subject to few: sum(a) <= 4  subject to rule[k in 1..2]: {rule}"
    whole, choices = mdsl.compile(text), first_choices(mdsl.compile(text, limits={"combinations": 1})._tree)
    found = []
    for some in choices.lots(size, Clock()):
        assert len(some) <= size
        if not choices.listing.is_held:
            assert whole._tree.layout(1).combinations[some.numbers].tolist() == some.codes.tolist()
        tree = choices.tree_of(some)
        found += some.codes[tree.problems(tree.root()).allowed[0]].tolist()
    assert found == allowed(whole)


def test_the_allowed_combinations_are_estimated_without_listing_them():
    text = "stages 1  choice pick[1..30] in {0, 1}  subject to half: sum(pick) <= 14"
    choices = first_choices(mdsl.compile(text, limits={"combinations": 10})._tree)
    assert choices.expected == pytest.approx(sum(math.comb(30, k) for k in range(15)), rel=0.25)
