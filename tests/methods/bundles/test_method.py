import itertools
import math
import threading
from dataclasses import replace

import numpy as np
import pytest

import mdsl
from mdsl.checking.reached import CheckFailed
from mdsl.methods import auto
from mdsl.policy.forms.bundled import BundlePolicy
from mdsl.runtime.settings import Settings
from tests.support import MODELS

CHAIN = """stages 2
param n = 24
param loss = 100
set Links = 1..n
param holds[l in Links] = 0.9 + l / 1000
stage 1 {
    choice strong[Links] in {0, 1}
    subject to budget: sum(strong) <= 4
}
stage 2 {
    random stands[l in Links] ~ bernoulli(1 if strong[l] else holds[l])
    var flow >= 0 <= 1
    subject to link[l in Links]: flow <= stands[l]
    minimize loss * (1 - flow)
}
"""
CHAIN_COST = 100 * (1 - math.prod(0.9 + link / 1000 for link in range(5, 25)))


def chain(*changes, **data):
    text = CHAIN
    for old, new in zip(changes[::2], changes[1::2], strict=True):
        assert old in text
        text = text.replace(old, new)
    return mdsl.compile(text, data)


@pytest.mark.parametrize("loss", [100, 1e-7, 1e11])
def test_the_weakest_links_of_a_chain_are_strengthened(loss):
    found = chain(loss=loss).solve()
    assert (found.status, found.objective) == ("optimal", pytest.approx(CHAIN_COST * loss / 100, rel=1e-9))


def test_a_model_with_no_choice_may_have_too_many_outcomes_to_list():
    text = """stages 2
    stage 2 { random up[1..30] ~ bernoulli(0.75)  var x[k in 1..30] <= k * up[k]  maximize sum(x) }"""
    found = mdsl.compile(text).solve()
    assert (found.method, found.objective) == ("bundles", pytest.approx(0.75 * 465))


def test_a_rare_and_great_loss_is_not_lost_in_the_tolerances():
    found = chain("1 if strong[l] else holds[l]", "1 - (1e-12 if strong[l] else l * 1e-9)", loss=1e12).solve()
    assert found.objective == pytest.approx(1e3 * sum(range(21)) + 4, rel=2e-6)


def test_an_outcome_that_cannot_occur_may_be_infeasible():
    must_flow = "var flow >= 0", "subject to must: stands[7] + stands[9] == 2  var flow >= 0"
    choices = chain(*must_flow).solve().choices
    assert [choices[f"strong[{link}]"] for link in (1, 2, 3, 7, 9)] == [
        1,
        1,
        0,
        1,
        1,
    ]
    found = chain(*must_flow).solve(fix={"strong[9]": 0})
    assert found.status == "infeasible"
    assert "must" in str(found.explanation)


def test_an_unbounded_outcome_is_explained():
    found = chain("minimize", "var gain <= (1 if stands[3] else inf)  minimize -gain +").solve()
    assert found.status == "unbounded"
    assert "gain" in str(found.explanation)


@pytest.mark.parametrize("reports", [1, 2])
def test_an_interrupt_leaves_a_checked_policy_and_a_true_bound(reports):
    stop, count = threading.Event(), itertools.count(1)
    found = chain().solve(interrupt=stop, progress=lambda _: next(count) < reports or stop.set())
    assert found.status == "limit"
    assert found.bound <= CHAIN_COST + 1e-9 and CHAIN_COST - 1e-9 <= found.objective < 100
    assert found.policy.root.after(stands=1).reward == 0


@pytest.mark.parametrize(
    ("old", "new", "line", "cause"),
    [
        ("1 if strong[l]", "1 if strong[l] and strong[1]", 11, r"`stands\[2\]` reads several choices"),
        (
            "random stands",
            "random bad ~ bernoulli(0.1)  random hit ~ bernoulli(bad) random stands",
            11,
            "`bad`",
        ),
        ("stage 2 {", "samples 2  stage 2 { random noise ~ normal(0, 1)", 10, "`noise` is sampled"),
        ("var flow", "choice route in {a, b}  var flow", 12, "`route` is a choice of the last stage"),
        ("<= 4", "<= 4  risk cvar(0.1, 1)", 8, "`risk`"),
        ("4\n}\nstage 2 {", "4 var a <= 1\n}\nstage 2 { minimize -a", 10, "`a`"),
        ("flow <= stands[l]", "flow <= min(stands)", 13, "`link` reads 24 draws or choices jointly"),
        ("flow <= stands[l]", "flow * stands[l] <= 1", 11, "move coefficients or equations"),
    ],
)
def test_a_refusal_names_its_statement(old, new, line, cause):
    with pytest.raises(mdsl.ModelError, match=cause) as refusal:
        chain(old, new).solve("bundles")
    assert refusal.value.errors[0].line == line


def _changed(claim, **fields):
    first, *others = claim.policy.plan.blocks
    first = replace(first, **{name: change(getattr(first, name)) for name, change in fields.items()})
    return _with(claim, blocks=[first, *others])


def _with(claim, tree=None, **fields):
    policy = BundlePolicy(tree or claim.tree, Settings(), replace(claim.policy.plan, **fields))
    return replace(claim, policy=policy)


def _verified(claim):
    return auto._verified(claim.tree, claim, Settings()).objective


def test_the_check_finds_each_fault_of_a_policy():
    claim = chain().solve()._claim
    assert _verified(claim) == pytest.approx(-CHAIN_COST)
    chances = np.full_like(claim.policy.plan.chances, 0.5)
    for wrong, cause in [
        (_changed(claim, **dict.fromkeys(("boxes", "x", "reward"), lambda own: own[:-1])), "cover each"),
        (_changed(claim, boxes=lambda own: np.vstack([own[:-1], own[:1]])), "cover each"),
        (_changed(claim, x=np.ones_like), "is violated"),
        (_changed(claim, reward=lambda own: own + 1), "rewards of some bundles"),
        (_with(claim, chances=chances), "laws of the model"),
        (replace(claim, objective=claim.objective + 0.1), "the policy is worth"),
    ]:
        with pytest.raises(CheckFailed, match=cause):
            _verified(wrong)


def test_the_check_finds_the_one_outcome_of_a_bundle_that_fails():
    claim = (
        chain("flow <= stands[l]", "flow <= sum(stands) - 3").solve(fix={"strong": [1] * 4 + [0] * 20})._claim
    )
    tighter = chain("flow <= stands[l]", "flow <= sum(stands) - 3.5")._tree
    with pytest.raises(CheckFailed, match=r"`link\[1\]` is violated"):
        _verified(_with(claim, tighter.with_first(claim.tree.layout(1).listing)))


def test_a_loose_gap_ends_the_splitting_early():
    model = mdsl.load(MODELS / "retrofit.mdsl", {"large": 1})
    found = model.solve(gap=0.05, workers=1)
    assert (found.status, found.method) == ("optimal", "bundles")
    assert found.bound <= 36.32034570967 <= found.objective <= found.bound / 0.95
    assert len(found.policy.to_pandas()) < 2000


def test_the_next_best_first_choices_are_found_by_bundles_too():
    model = chain("<= 4", "<= 6", n=12)
    listed = model.compare(method="bundles", workers=1).alternatives
    assert [each.objective for each in listed[:2]] == pytest.approx(
        [100 * (1 - math.prod(0.9 + link / 1000 for link in (weakest, *range(8, 13)))) for weakest in (7, 6)]
    )
