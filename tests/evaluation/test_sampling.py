"""Sampled laws: their moments, the independence of their streams, and the tree that a seed fixes."""

from statistics import NormalDist

import numpy as np
import pytest

import mdsl
from mdsl.ir.nodes.tree import SHOWN
from tests.compiler.support import graph_of, optimum

N = 20_000
NOISE = 4.5 / N**0.5  # standard errors of a mean of N standard normal numbers


def children(tree, block):
    wanted = np.ones((block.size, len(tree.layout(block.stage).combinations)), bool)
    return tree.branches(block, wanted, detail=True)


def draws(text, stage=2):
    """[draw, node] over the whole tree, in order, and each node's conditional probability."""
    tree = mdsl.compile(text)._tree
    block = tree.root()
    for _ in range(stage - 1):
        branches = children(tree, block)
        block = branches.children
    return block.data[SHOWN], branches.probability


def sample(statements, seed=0):
    return draws(f"stages 2 samples {N} seed {seed} {statements}")[0]


def assert_independent(rows):
    """For standard normal rows. Squares show what a shared radius would leave uncorrelated."""
    rows = np.asarray(rows)
    correlation = np.corrcoef(np.concatenate([rows, rows**2]))
    others = np.tile(np.eye(len(rows)), (2, 2)) == 0
    assert np.abs(correlation[others]).max() < 5 / rows.shape[1] ** 0.5


@pytest.mark.parametrize(
    ("law", "cdf"),
    [
        ("normal(3, 2)", NormalDist(3, 2).cdf),
        ("lognormal(1, 0.5)", lambda x: NormalDist(1, 0.5).cdf(np.log(x))),
        ("uniform(-1, 4)", lambda x: (x + 1) / 5),
    ],
)
def test_each_index_follows_its_law(law, cdf):
    for row in sample(f"random r[1..3] ~ {law}"):
        distance = np.abs([cdf(x) for x in np.sort(row)] - np.arange(N) / N).max()
        assert distance < 2 / N**0.5  # Kolmogorov and Smirnov's test at 0.1%


def test_the_tails_are_normal():
    values = sample("random r[1..50] ~ normal(0, 1)").ravel()
    assert [np.mean(values**k) for k in (1, 2, 3, 4)] == pytest.approx([0, 1, 0, 3], abs=0.03)
    assert (np.abs(values) > 3.5).sum() == pytest.approx(465, abs=90)


def test_names_indices_and_seeds_are_independent():
    statements = "random a[1..4] ~ normal(0, 1) random b[1..4] ~ normal(0, 1) random c ~ normal(0, 1)"
    assert_independent(np.concatenate([sample(statements, seed) for seed in (0, 1, 2, -1, 2**40)]))


def test_siblings_cousins_combinations_and_stages_are_independent():
    text = "stages 8 samples 2 choice c in 1..2 random r ~ normal(0, 1)"
    cousins = draws(text, 8)[0].reshape(-1, 16).T
    parents = draws(text, 7)[0].reshape(-1, 4).T
    assert_independent([*cousins, *parents, *draws(text, 6)[0]])


def test_per_stage_shares_the_numbers_but_not_the_parameters():
    text = "stages 3 samples 3 per stage choice c in 1..2 random r ~ normal(prev(r), prev(c)) initial 0"
    second, third = draws(text, 2)[0].reshape(2, 3), draws(text, 3)[0].reshape(6, 2, 3)
    np.testing.assert_allclose(second[1], 2 * second[0])
    noise = (third - second.reshape(6, 1, 1)) / [[1], [2]]
    np.testing.assert_allclose(noise, np.broadcast_to(noise[0, 0], noise.shape))
    assert len({*noise[0, 0], *second[0]}) == 6


def test_per_stage_lets_nodes_merge():
    text = "stages 30 samples 7 per stage random r ~ normal(0, 1) initial 0 maximize r"
    assert {layer.block.size for layer in graph_of(text)[1:]} == {7}


def test_only_the_first_continuous_draw_splits():
    laws = "random a ~ normal(0, 1) random b ~ bernoulli(0.25) random c[1..2] ~ uniform(a, a + 1)"
    (a, b, *c), probability = draws(f"stages 2 samples 3 {laws}")
    assert (len(set(a)), b.tolist()) == (3, [0, 1] * 3)
    assert ((a < c) & (c <= a + 1)).all()
    np.testing.assert_allclose(probability, [1 / 4, 1 / 12] * 3)


def test_a_law_that_is_sampled_only_in_some_cases():
    laws = """random a ~ uniform(0..2)
        random b ~ {5: 0.5, 6: 0.5} if a == 0 else {7: 1} if a == 1 else uniform(8, 9)"""
    (_, b), probability = draws(f"stages 2 samples 4 {laws}")
    assert np.floor(b).tolist() == [5, 6, 7, 8, 8, 8, 8]
    np.testing.assert_allclose(probability * 12, [2, 2, 4, 1, 1, 1, 1])


def test_a_law_that_is_sampled_only_at_some_indices():
    (a, b), probability = draws(
        "stages 2 samples 3 random r[i in 1..2] ~ bernoulli(0.5) if i == 1 else normal(0, 1)"
    )
    assert (a.tolist(), len(set(b))) == ([0, 0, 0, 1, 1, 1], 6)
    np.testing.assert_allclose(probability, 1 / 6)


@pytest.mark.parametrize(
    "covariance",
    [
        [[4, -1, 0.5], [-1, 1, 0], [0.5, 0, 2]],
        [[1, 2, -1], [2, 4, -2], [-1, -2, 1]],  # of rank 1
        [[0, 0, 0], [0, 1, 1], [0, 1, 2]],
    ],
)
def test_covariance(covariance):
    values = sample(f"param C[1..3, 1..3] = {covariance} random r[1..3] ~ mvnormal([1, 2, 3], C)")
    np.testing.assert_allclose(values.mean(axis=1), [1, 2, 3], atol=2 * NOISE)
    np.testing.assert_allclose(np.cov(values), covariance, atol=6 * NOISE)


def test_covariance_that_follows_a_choice():
    law = "let C[i in 1..2, j in 1..2] = 1 if i == j else prev(c) random r[1..2] ~ mvnormal(0, C)"
    values = sample(f"choice c in {{-1, 0.3, 0.9}} stage 2 {{ {law} }}")[:2].reshape(2, 3, N)
    assert [np.corrcoef(values[:, k])[0, 1] for k in range(3)] == pytest.approx([-1, 0.3, 0.9], abs=NOISE)


def test_no_spread_is_allowed():
    assert sample("random a ~ normal(2, 0) random b ~ uniform(3, 3)")[:, 0].tolist() == [2, 3]


FROZEN = """
stages 3 {}
choice c in 1..2
random coin ~ bernoulli(0.5)
random z[1..3] ~ normal(0, 1)
random größe ~ uniform(0, 1)
random g ~ lognormal(0, 1)
random m[1..2] ~ mvnormal(0, [[1, 0.6], [0.6, 1]])
"""


# Users store seeds. If this test fails, mend the code, never the numbers.
@pytest.mark.parametrize(
    ("settings", "first", "last", "total"),
    [
        (
            "samples 2",
            "-0.4875615943 -0.9970171535 -0.1886789162 0.0913028130 9.0048041279 -0.5622523288 0.2681650081",
            "-0.9519171522 -1.3363204094 0.5156433944 0.2480587625 0.8901452407 1.2519731888 1.2875268855",
            5090.94063329,
        ),
        (
            "samples 3 seed 7",
            "-0.6685212568 -0.9234132297 -1.1401707426 0.4277948191 1.0777183411 -0.7594339414 -1.6603476351",
            "1.8684354677 -1.3702384182 0.5907161672 0.6830649216 5.9812788031 0.0342811670 -0.5651765521",
            29067.59973998,
        ),
        (
            "samples 2 per stage seed -5",
            "0.5766811448 0.8336770710 -0.5317317082 0.8678799093 1.6891958180 0.0349290409 -0.0111864810",
            "1.0231376775 -0.7722753437 0.6056785121 0.3016705636 0.2143163065 -1.3039801540 -0.6219177053",
            -2049.89214179,
        ),
    ],
)
def test_a_seed_fixes_the_tree_in_every_release(settings, first, last, total):
    second, third = (draws(FROZEN.format(settings), stage)[0] for stage in (2, 3))
    assert second[1:, 0] == pytest.approx(list(map(float, first.split())), abs=1e-10)
    assert third[1:, -1] == pytest.approx(list(map(float, last.split())), abs=1e-10)
    assert third.sum(axis=0) @ np.arange(third.shape[1]) == pytest.approx(total, abs=1e-7)


def test_the_tree_does_not_depend_on_which_nodes_are_made_or_in_what_order():
    tree = mdsl.compile(FROZEN.format("samples 2"))._tree
    parents = children(tree, tree.root()).children
    whole = children(tree, parents).children.data[SHOWN].reshape(-1, parents.size, 2, 4)
    for node in (5, 0, 7):
        alone = tree.branches(parents.take(np.array([node])), np.array([[False, True]]), detail=True)
        np.testing.assert_array_equal(alone.children.data[SHOWN], whole[:, node, 1])


def test_the_optimum_does_not_depend_on_the_size_of_blocks_or_the_method(monkeypatch):
    text = FROZEN.format("samples 2") + "stage 2..3 { maximize z[c] + coin * g * größe - m[c] }"
    expected = optimum(text)
    assert mdsl.compile(text).solve("monolithic").objective == pytest.approx(expected)
    for numbers in (1, 100, 1000):
        monkeypatch.setattr("mdsl.ir.graph.merging.BLOCK_NUMBERS", numbers)
        assert optimum(text) == expected


def test_another_sampled_name_leaves_the_numbers_of_the_first():
    alone = draws("stages 3 samples 3 random a ~ normal(0, 1)", 3)[0]
    both = draws("stages 3 samples 3 random b ~ uniform(0, 1) random a ~ normal(0, 1)", 3)[0]
    np.testing.assert_array_equal(alone[0], both[1])


@pytest.mark.parametrize(
    ("law", "name", "arguments"),
    [
        ("triangular(1, 2, 6)", "triang", (0.2, 1, 5)),
        ("triangular(0, 0, 2)", "triang", (0, 0, 2)),
        ("exponential(3)", "expon", (0, 3)),
        ("gamma(0.5, 4)", "gamma", (0.5, 0, 4)),
        ("beta(2, 5)", "beta", (2, 5)),
    ],
)
def test_a_law_puts_the_uniform_numbers_through_its_quantiles(law, name, arguments):
    from scipy import stats

    shares, values = (draws(f"stages 2 samples 200 random r ~ {each}")[0] for each in ("uniform(0, 1)", law))
    assert getattr(stats, name).cdf(values, *arguments) == pytest.approx(shares, abs=1e-9)
