"""One walk, for each form of policy and each source of draws."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mdsl
from mdsl.evaluation.draws import sampling
from mdsl.evaluation.nodes.model_tree import ModelTree
from mdsl.ir.nodes.tree import SHOWN
from mdsl.methods.resolving import ResolvingPolicy
from mdsl.policy.given.given_draws import GivenDraws
from mdsl.policy.out_of_sample import FreshDraws, out_of_sample
from mdsl.policy.protocol import Decides
from mdsl.policy.situations import listed_branch
from mdsl.policy.walk import walk
from mdsl.results.policy import Policy
from mdsl.runtime.clock import Clock

SHOP = """stages 4  discount 0.9
    choice promote in {0, 1} initial 0
    random demand ~ {1: 0.5 - prev(promote) / 4, 3: 0.5 + prev(promote) / 4} initial 0
    var sold >= 0 <= demand  var buy >= 0 <= 3  var stock >= 0 <= 4 initial 0
    subject to has: sold <= prev(stock)  subject to kept: stock == prev(stock) - sold + buy
    minimize 1.1 * buy + 0.3 * stock + 0.4 * promote - 3 * sold"""
ROADS = """stages 2  set Links = 1..8
    stage 1 { choice strong[Links] in {0, 1}  subject to few: sum(strong) <= 2 }
    stage 2 {
        random up[l in Links] ~ bernoulli(0.5 + l / 50 + 0.3 * strong[l])
        var flow[l in Links] >= 0 <= up[l]  maximize sum(l * flow[l] for l in Links)
    }"""
FORMS = {
    "listed": lambda: mdsl.compile(SHOP).solve("monolithic"),
    "cuts": lambda: mdsl.compile(SHOP, limits={"listed_nodes": 2}).solve("benders"),
    "bundles": lambda: mdsl.compile(ROADS, limits={"listed_nodes": 2}).solve("bundles"),
}


class OnlyDecides(Decides):
    """A form with nothing but `decide`."""

    def __init__(self, other):
        super().__init__(other.tree, other.settings())
        self.other = other

    def decide(self, situations):
        return self.other.decide(situations)


def keys(count):
    return sampling.branch_key(sampling.root_key(7), np.arange(count))


@pytest.mark.parametrize("form", ["listed", "cuts"])
def test_a_form_that_only_decides_is_a_whole_policy(form, tmp_path):
    own = FORMS[form]().policy
    plain = Policy(OnlyDecides(own._form))
    assert own.listed == (form == "listed")
    assert plain.simulate(30, 5).totals == pytest.approx(own.simulate(30, 5).totals)
    assert plain.simulate(30, 5).to_polars()["demand"].equals(own.simulate(30, 5).to_polars()["demand"])
    assert plain.root.after(demand=3).variables == pytest.approx(own.root.after(demand=3).variables)
    asked = 2, plain.decide(1).state, {"demand": 1}
    assert plain.decide(*asked) == own.decide(*asked)
    assert "promote" in str(plain.rule()) and "demand = 3" in str(plain)
    with pytest.raises(mdsl.ModelError, match="cannot be written"):
        Policy(plain._form, own._source).write(tmp_path / "policy.json")


def test_bundles_decide_on_the_draws_of_the_model():
    solution = FORMS["bundles"]()
    totals = Policy(OnlyDecides(solution.policy._form)).simulate(4000).totals
    assert not solution.policy.listed
    assert totals.mean() == pytest.approx(solution.objective, abs=4 * totals.std() / 4000**0.5)


@pytest.mark.parametrize("form", ["listed", "cuts"])
def test_given_draws_replay_a_path(form):
    policy = FORMS[form]().policy
    path = policy.simulate(1, 3).to_polars()
    draws = [None, *({"demand": each} for each in path["demand"][1:])]
    steps = walk(policy._form, GivenDraws(policy._form.tree, 1, None, draws), 1, len(draws))
    assert [step.decisions.reward[0] for step in steps] == pytest.approx(path["reward"].to_list())


def test_a_listed_policy_is_followed_on_fresh_draws_by_solving_again():
    text = """stages 2  samples 4  stage 1 { var order >= 0  maximize -order }
        stage 2 { random d ~ uniform(0, 10)  var sold <= d
                  subject to has: sold <= order  maximize 3 * sold }"""
    solution = mdsl.compile(text).solve("monolithic")
    form = solution.policy._form
    draws = FreshDraws(mdsl.compile(text.replace("samples 4", "samples 1"))._tree, keys(6))
    _, last = walk(ResolvingPolicy(form), draws, 6)
    (demand,) = last.decisions.situations.block.data.values()
    assert set(last.decisions.by) == {"solve"} and len(set(demand.ravel())) == 6
    assert last.decisions.reward == pytest.approx(3 * demand.ravel().clip(0, solution.variables["order"]))


CHANCES = st.lists(st.sampled_from([0, 1, 2, 5]), min_size=3, max_size=3).filter(any)


@settings(max_examples=25)
@given(CHANCES, st.integers(1, 4), st.integers(1, 3), st.booleans())
def test_one_child_drawn_alone_is_the_one_drawn_from_the_list(weights, entries, samples, sampled_first):
    law = ", ".join(f"{value}: {weight}/{sum(weights)}" for value, weight in enumerate(weights))
    laws = ["random z ~ normal(0, 1)", f"random a ~ {{{law}}}"][:: 1 if sampled_first else -1]
    tree = mdsl.compile(f"""stages 2  samples {samples} per stage  stage 1 {{ choice c in 0..2 }}
        stage 2 {{ {"  ".join(laws)}  random b[i in 1..{entries}] ~ binomial(a, (i + c) / 7)
                  var x <= a + z + sum(b)  maximize x }}""")._tree
    block, combination = tree.root().take(np.zeros(60, np.int64)), np.arange(60) % 3
    alone, listed = (
        tree.path_branches(block, combination, keys(60), True),
        listed_branch(tree, block, combination, keys(60), True),
    )
    assert np.array_equal(alone.children.data[SHOWN], listed.children.data[SHOWN])
    assert alone.probability == pytest.approx(listed.probability)


def test_a_path_draws_among_more_outcomes_than_a_random_number_has_digits():
    tree = mdsl.compile("stages 2  stage 2 { random up[1..200] ~ bernoulli(0.3)  maximize sum(up) }")._tree
    block = tree.root().take(np.zeros(2000, np.int64))
    up = tree.path_branches(block, np.zeros(2000, np.int64), keys(2000), True).children.data[SHOWN]
    assert np.abs(up.mean(axis=1) - 0.3).max() < 0.045
    assert np.abs(np.corrcoef(up) - np.eye(200)).max() < 0.11


def test_fresh_draws_list_no_outcomes(monkeypatch):
    text = """stages 2  samples 4  stage 1 { var order >= 0  maximize -order }
        stage 2 { random d ~ uniform(0, 10)  random e[1..5] ~ bernoulli(0.5)
                  var sold <= d + sum(e)  subject to has: sold <= order  maximize 3 * sold }"""
    solution = mdsl.compile(text).solve("benders")
    expected = solution.out_of_sample
    monkeypatch.setattr(ModelTree, "branches", None)
    assert out_of_sample(solution._claim.policy, Clock()) == expected and expected.mean > 0
