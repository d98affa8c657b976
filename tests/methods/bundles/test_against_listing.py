import itertools
from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mdsl
from mdsl.evaluation.wide_roots.factor_laws import stores_at
from mdsl.evaluation.wide_roots.tabulated import tabulated
from mdsl.methods.bundles import search
from tests.methods.bundles.models import bundled_models

AS_BUNDLES = {"listed_nodes": 1}
FEWER = settings(max_examples=settings().max_examples * 2 // 5)


@FEWER
@given(
    bundled_models(),
    st.sampled_from([{}, {}, {"act[1]": 1}, {"act": 0}]),
    st.booleans(),
    st.sampled_from([-1, 9]),
)
def test_bundles_agree_with_listing_at_every_outcome(text, fix, is_listed, short_product):
    model = mdsl.compile(text, limits={} if is_listed else AS_BUNDLES)
    with patch.object(search, "_SHORT_PRODUCT", short_product):  # by branching, or by an integer program
        expected, found = (model.solve(method, fix=fix, workers=1) for method in ("staged", "bundles"))
    assert found.status == expected.status
    if found.status != "optimal":
        return
    assert found.objective == pytest.approx(expected.objective, rel=1e-6, abs=1e-9)
    assert found.bound == pytest.approx(expected.objective, rel=2e-6, abs=1e-6)
    assert found.policy.listed == is_listed or len(found.policy.root.outcomes) == 1
    for outcome in model.solve("staged", fix=found.choices, workers=1).policy.root.outcomes[::3]:
        draws = {name: value for name, value in outcome.node.data.items() if name.startswith(("up", "extra"))}
        if not is_listed:  # a listed node may stand for several outcomes, and show the draws of any
            assert found.policy.root.after(draws).reward == pytest.approx(outcome.node.reward, abs=1e-7)


@FEWER
@given(bundled_models())
def test_the_tables_give_the_numbers_of_every_leaf(text):
    tree = mdsl.compile(text)._tree
    tables = tabulated(tree, tree.layout(1).listing.options)
    factors, leaf = tables.factors, tables.leaf
    values = np.array([*itertools.product(*(range(*ends) for ends in itertools.pairwise(factors.starts)))])
    boxes = np.zeros((len(values), len(factors.codes)), np.bool_)
    np.put_along_axis(boxes, values, True, axis=1)
    numbers = leaf.numbers.ranges(boxes)[0]
    with np.errstate(all="ignore"):
        block = tree.block_of(stores_at(tree, factors.codes[values.T])[2], None)
    found = tree.problems(type(block)(2, len(values), block.data))
    allowed, height = found.allowed[:, 0], len(tree.layout(2).rows)
    lower, upper, rewards = leaf.positions(np.arange(leaf.width), np.arange(leaf.height))
    matrix, dense = np.zeros((2, len(values), height, leaf.width))
    matrix[:, leaf.rows, leaf.columns] = numbers[:, leaf.coefficients]
    dense[:, found.A.rows, found.A.columns] = found.A.values[:, 0]
    assert matrix[allowed] == pytest.approx(dense[allowed])
    assert ((numbers[:, upper[leaf.width + height :]] >= 0).all(axis=1) == allowed).all()
    for places, expected in (
        (lower[: leaf.width], found.lower),
        (upper[: leaf.width], found.upper),
        (lower[leaf.width :][:height], found.row_lower),
        (upper[leaf.width :][:height], found.row_upper),
        (rewards, found.r),
        ([-1], found.q[:, :, None]),
    ):
        assert np.allclose(numbers[:, places], expected[:, 0], atol=1e-12)
