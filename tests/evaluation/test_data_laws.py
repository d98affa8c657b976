"""`interpolate`, `sampled` and `stratified`."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import mdsl
from mdsl.evaluation.draws import sampling
from mdsl.ir.nodes.tree import SHOWN


def outcomes(text):
    """[draw, outcome] of stage 2, and their probabilities."""
    tree = mdsl.compile("stages 2  " + text)._tree
    edges = tree.branches(tree.root(), np.ones((1, 1), bool), detail=True)
    return edges.children.data[SHOWN], edges.probability


@given(
    st.sets(st.integers(-9, 9), min_size=1),
    st.integers(-50, 50),
    st.sampled_from([1e-9, 1, 1e9]),
    st.booleans(),
)
def test_interpolation_keeps_the_mean_on_the_nearest_members(grid, quarters, unit, varies):
    members, x = [unit * each for each in grid], unit * quarters / 4
    test = " if stage > 1" * varies
    (values,), chances = outcomes(f"random r ~ interpolate({x}, {{g for g in {set(members)}{test}}})")
    assert values @ chances == pytest.approx(np.clip(x, min(members), max(members)), abs=1e-12 * unit)
    assert set(values) <= set(members) and len(values) == 1 + (
        min(members) < x < max(members) and x not in members
    )
    assert not any(values.min() < each < values.max() for each in members)


def test_rounding_leaves_no_second_outcome():
    assert outcomes("random r ~ interpolate(0.1 * 3 * 10, 0..9)")[0].tolist() == [[3]]


def test_a_price_on_a_grid_lets_nodes_merge():
    text = """stages 40  random shock ~ uniform({-4, -1, 1, 4}) initial 0  maximize price
        random price ~ interpolate(30 + 0.7 * (prev(price) - 30) + shock, 10..50) initial 40"""
    assert mdsl.compile(text).solve().objective == pytest.approx(sum(30 + 10 * 0.7**t for t in range(40)))
    drifting = text.replace("random price ~ interpolate(", "let price = (").replace(", 10..50", "")
    with pytest.raises(mdsl.ModelError, match="interpolate"):
        mdsl.compile(drifting, limits={"graph_nodes": 1000, "staged_nodes": 1000}).solve()


@pytest.mark.parametrize("samples", ["50 per stage stratified", "50 stratified"])
def test_each_entry_has_one_sample_in_each_stratum(samples):
    laws = {
        "uniform(0, 2)": stats.uniform(0, 2),
        "normal(1, 3)": stats.norm(1, 3),
        "exponential(2)": stats.expon(0, 2),
        "beta(2, 5)": stats.beta(2, 5),
    }
    values, _ = outcomes(
        f"samples {samples}" + "".join(f" random r{k}[1..3] ~ {law}" for k, law in enumerate(laws))
    )
    strata = np.vstack(
        [50 * law.cdf(own) for law, own in zip(laws.values(), np.split(values, 4), strict=True)]
    )
    assert (np.sort(strata.astype(int)) == np.arange(50)).all()
    assert np.abs(np.corrcoef(strata) - np.eye(12)).max() < 0.5


def test_a_seed_fixes_the_new_samples():
    values, _ = outcomes(
        "samples 4 per stage stratified  seed 3  random n ~ sampled poisson(9)  random u ~ uniform(0, 1)"
    )
    assert values.round(6).tolist() == [[6.0, 10.0, 13.0, 9.0], [0.142662, 0.521864, 0.873222, 0.443491]]


def test_two_samples_are_shuffled_as_if_by_chance():
    keys = sampling.branch_key(sampling.root_key(0), np.arange(42_000))[:, None]
    first, second = sampling.shuffled(keys, np.arange(2), 7).T
    counts = np.bincount(7 * first + second, minlength=49).reshape(7, 7)
    assert not counts.diagonal().any() and stats.chisquare(counts[~np.eye(7, dtype=bool)]).pvalue > 1e-4


def test_sampled_laws_do_not_multiply_out_and_keep_their_odds():
    text = """random n[k in 1..72] ~ sampled poisson(k / 10)
        random sky in {sun, rain} ~ sampled {sun: 0.3, rain: 0.7}
        random wet ~ {0: 1} if sky == sun else sampled binomial(9, 0.5)"""
    values, chances = outcomes("samples 2000 per stage stratified " + text)
    assert len(chances) == 2000 and values[:72].mean(axis=1) == pytest.approx(
        np.arange(1, 73) / 10, abs=0.005
    )
    assert sorted(np.unique(values[72], return_counts=True)[1]) == [600, 1400]
    assert values[73].mean() == pytest.approx(0.7 * 4.5, abs=0.1)
    with pytest.raises(mdsl.ModelError, match="write `sampled`"):
        outcomes(text.replace("sampled", ""))


def test_items_that_are_planned_apart_meet_the_same_samples():
    model = mdsl.compile("""stages 3  samples 5 per stage stratified  choice on[1..3] in {0, 1} initial 0
        random n[k in 1..3] ~ sampled poisson(1 + k * prev(on[k])) initial 0
        random u[1..3] ~ normal(0, 1) initial 0  maximize sum(n + u * on - 1.5 * on)""")
    assert model.solve("lagrangian").bound == pytest.approx(model.solve("staged").objective)


@pytest.mark.parametrize(
    "law", ["sampled", "sampled initial 1", "sampled if 1 else sampled", "sampled sampled"]
)
def test_sampled_may_be_a_name(law):
    text = f"""stages 2  samples 4 stratified  param sampled[1..2] = [0.25, 0.75]
        random r ~ {law}
        stage 2 {{ maximize r }}"""
    assert mdsl.compile(text).solve().objective == 1.75


@pytest.mark.parametrize(
    ("law", "words"),
    [
        ("random r ~ interpolate(1, {})", "a set of numbers, with at least one"),
        ('random r ~ interpolate(1, {"a"})', "a set of numbers"),
        ("random r ~ interpolate(1, 5)", "a set is needed"),
        ("random r ~ interpolate(1)", r"interpolate\(x, Grid\)"),
        ("random r ~ interpolate(inf, 1..3)", "finite"),
        ("random r ~ sampled poisson(2)", "how many `samples`"),
        ("samples 2  random r ~ sampled {1: 0.5}", "add up to 0.5"),
        ("samples 2  hidden random r ~ sampled poisson(2)", "needs a listed law"),
    ],
)
def test_a_fault_has_its_line(law, words):
    with pytest.raises(mdsl.ModelError, match=words) as caught:
        outcomes("\n" + law)
    assert caught.value.errors[0].line == 2
