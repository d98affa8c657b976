"""Which models are taken apart, and what is said of those that cannot be."""

import pytest

import mdsl
from tests.methods.lagrangian.models import CREW, UNSEEN
from tests.support import cli, saved


@pytest.mark.parametrize("text", [CREW, UNSEEN], ids=["seen", "hidden"])
def test_auto_proves_a_few_items_and_prices_many(text):
    few, many = (mdsl.compile(text, {"n": n}).solve() for n in (2, 60))
    assert (few.status, many.status, many.method) == ("optimal", "estimated", "lagrangian")
    assert abs(many.bound / many.objective - 1) < 0.03 and few.resource_prices == {}


def test_check_names_the_items_and_what_they_share(tmp_path):
    ran = cli("check", saved(tmp_path, CREW), "--set", "n=1000")
    assert ran.code == 0
    assert all(own in ran.out for own in ("lagrangian", "1,000 of Machines", "`shift` (line 9)"))


def test_two_sets_of_items_share_one_crew():
    pumps = """choice oil[1..20] in {0, 1} initial 0
        random jams[p in 1..20] ~ bernoulli(0.4 - 0.3 * prev(oil[p])) initial 0
        maximize -sum(30 * jams[p] + oil[p] for p in 1..20)"""
    solution = mdsl.compile(CREW.replace("sum(mend)", "sum(mend) + sum(oil)") + pumps).solve()
    assert solution.method == "lagrangian" and sum(solution.choices.values()) == 8
    assert len(solution.policy._form.items) == 50


@pytest.mark.parametrize(
    ("more", "words"),
    [
        ("maximize -sum(mend[k] * mend[k + 1] for k in 1..n - 1)", "ties"),
        ("discount 1 - 0.001 * prev(sum(mend))", "ties"),
        ("risk cvar(0.1, 0.5)", "`risk` weighs"),
        ("stage 5 { subject to rarely on average: sum(mend) <= 2 }", "binds scenarios together"),
    ],
)
@pytest.mark.parametrize("method", ["auto", "lagrangian"])
def test_what_is_in_the_way_is_named_by_line(more, words, method):
    with pytest.raises(mdsl.ModelError) as raised:
        mdsl.compile(CREW + more).solve(method)
    first = raised.value.errors[0]
    assert (first.span.line, words in first.message) == (11, True), first.message


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (CREW.replace("stages 5", "stages inf  discount 0.9"), "a model with an end"),
        ("stages 3  var x >= 0 <= 1  maximize x", "no items"),
        (CREW + "samples 2  random tip ~ normal(0, 1) initial 0  maximize tip", "per stage"),
    ],
)
def test_other_refusals(text, words):
    with pytest.raises(mdsl.ModelError, match=words):
        mdsl.compile(text).solve("lagrangian")


def test_auto_proves_items_of_which_a_shared_row_moves_one_at_a_time():
    solution = mdsl.compile("""stages 5  choice pick[1..8] in {0, 1}  subject to one: sum(pick) == 1
        let used[i in 1..8] = prev(used[i]) + pick[i] initial 0
        random r[i in 1..8] ~ bernoulli(0.5 * prev(pick[i])) initial 0
        let won[i in 1..8] = prev(won[i]) + r[i] initial 0
        maximize sum(pick[i] * (1 + won[i]) / (1 + used[i]) for i in 1..8)""").solve()
    assert (solution.status, solution.objective) == ("optimal", pytest.approx(2.939583333))
