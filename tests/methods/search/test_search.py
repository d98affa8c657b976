"""The search among first choices against solves that list every combination."""

import threading
from contextlib import suppress
from pathlib import Path

import pytest
from hypothesis import given, note, settings
from hypothesis import strategies as st

import mdsl
from mdsl.methods.search import bounding, in_parts
from mdsl.methods.search.leaves import Shared
from tests.methods.oracle import optimum
from tests.methods.search.models import two_stages
from tests.methods.specs import specs
from tests.support import cli, saved

MODELS = Path(__file__).parents[3] / "benchmarks" / "models"
FEW = settings(max_examples=settings().max_examples // 3)
FEWER = settings(max_examples=settings().max_examples // 10)
NOT_HELD = {"combinations": 3}


def by_listing(model):
    """The status and the optimum, from one program for all combinations, or else for each."""
    with suppress(mdsl.ModelError):  # the hull may lack a bound
        whole = model.solve("monolithic")
        return whole.status, whole.objective
    names = model._tree.layout(1).choices.labels
    rows = model._tree.layout(1).combinations.tolist()
    found = [model.solve("monolithic", fix=dict(zip(names, row, strict=True))) for row in rows]
    if any(each.status == "unbounded" for each in found):
        return "unbounded", None
    values = [each.objective for each in found if each.status == "optimal"]
    return ("optimal", (max if model._tree.maximize else min)(values)) if values else ("infeasible", None)


def assert_solves(text, limits=None, gap=None):
    note(text)
    status, objective = by_listing(mdsl.compile(text))
    model = mdsl.compile(text, limits=limits)
    found = model.solve("search", gap=gap)
    assert found.status == status
    if status == "optimal":
        sense, noise = 1 if model._tree.maximize else -1, 3e-6 * (1 + abs(objective))
        assert sense * found.objective - noise <= sense * objective <= sense * found.bound + noise
        assert abs(found.bound - found.objective) <= (gap or 0) * abs(found.objective) + noise


@given(two_stages(), st.sampled_from([None, None, 0.2]))
def test_bounds(text, gap):
    assert_solves(text, gap=gap)


@FEW
@given(two_stages(bounded=False))
def test_variables_without_bounds(text):
    assert_solves(text)


@FEW
@given(two_stages(integer_leaves=True))
def test_integer_leaves(text):
    assert_solves(text)


@FEW
@given(two_stages())
def test_a_root_without_its_table_in_several_lots(text):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(bounding, "_HELD_NUMBERS", 25)
        # A table that conditions shorten numbers its combinations anew, and so has other samples.
        assert_solves(text.replace("samples 2\n", "samples 2 per stage\n"), NOT_HELD)


@FEW
@given(specs(options=3))
def test_longer_trees_one_combination_at_a_time(spec):
    status, objective = optimum(spec)
    with pytest.MonkeyPatch.context() as patch:
        for name in ("_CHILDREN", "_COUPLED_CHILDREN", "_FIRST_PARTS"):
            patch.setattr(in_parts, name, 1)
        found = mdsl.compile(spec.text()).solve("search", workers=1)
    assert found.status == status
    if status == "optimal":
        assert (found.objective, found.bound) == pytest.approx((objective, objective), rel=3e-6, abs=3e-6)


def assert_as_listed(name, data, method):
    model = mdsl.load(MODELS / f"{name}.mdsl", data)
    assert model.solve("search").objective == pytest.approx(model.solve(method).objective, rel=3e-6)


@FEWER
@given(st.integers(3, 5), st.integers(2, 6), st.integers(1, 3), st.integers(1, 3))
def test_facilities(sites, clients, zones, draws):
    data = {"sites": sites, "clients": clients, "zones": zones, "draws": draws}
    assert_as_listed("facility", data, "monolithic")


@FEWER
@given(st.integers(1, 2), st.integers(1, 2), st.integers(2, 3), st.integers(1, 3))
def test_yields(products, plants, bands, draws):
    data = {"products": products, "plants": plants, "bands": bands if products * plants < 4 else 2}
    assert_as_listed("yield", data | {"draws": draws}, "monolithic")


@pytest.mark.parametrize("agents", [1, 3, 4])
def test_monitors(agents, monkeypatch):
    monkeypatch.setattr(in_parts, "_CHILDREN", 2000)
    assert_as_listed("monitors", {"n": agents}, "staged")


def test_most_leaves_are_never_solved(monkeypatch):
    made = []
    monkeypatch.setattr(bounding, "Shared", lambda solver: made.append(Shared(solver)) or made[0])
    solution = mdsl.load(MODELS / "yield.mdsl", {"products": 3, "plants": 3}).solve(gap=0.01)
    assert (solution.method, solution.status) == ("search", "optimal")
    assert 0 < made[0].solved < 512 * 20 / 5


def test_a_stopped_search_has_a_policy_and_a_true_bound():
    model, stop = mdsl.load(MODELS / "yield.mdsl", {"products": 3, "plants": 2}), threading.Event()

    def progress(news):
        if news.incumbent is not None and news.bound is not None:
            stop.set()

    early, best = model.solve("search", interrupt=stop, progress=progress), model.solve("search").objective
    assert early.status == "limit"
    assert early.objective <= best <= early.bound
    assert early.policy.root.choices == early.choices


WIDE = """stages 3  samples 2
stage 1 { choice pick[1..5] in {0, 1}  maximize -sum(i * pick[i] for i in 1..5) / 4 }
stage 2 { random w ~ normal(sum(pick), 1)  maximize min(w, 3) }
stage 3 { random v ~ uniform(0, 1 + w ^ 2)  maximize min(v, 1) }"""


@pytest.mark.parametrize("fix", [{}, {"pick[2]": 1}, {"pick": [1, 0, 0, 1, 1]}])
def test_a_root_without_its_table_keeps_its_samples(fix):
    listed, searched = (mdsl.compile(WIDE, limits=own).solve(fix=fix) for own in (None, NOT_HELD))
    assert (searched.choices, searched.objective) == (listed.choices, pytest.approx(listed.objective))


def test_workers_do_not_change_the_answer(monkeypatch):
    monkeypatch.setattr(in_parts, "_CHILDREN", 2)
    one, two = (mdsl.compile(WIDE).solve("search", workers=count) for count in (1, 2))
    assert (one.choices, one.objective) == (two.choices, two.objective)


def test_the_refusal_names_the_choice():
    text = "stages 3\nstage 1 { choice pick[1..50] in {0, 1} }\nstage 3 { maximize sum(pick) }"
    with pytest.raises(mdsl.ModelError) as refusal:
        mdsl.compile(text).solve("search")
    first = refusal.value.errors[0]
    assert (first.line, "`pick`" in first.message, "staged_nodes" in first.hint) == (2, True, True)


def test_cuts_under_a_fix_open_again_where_the_root_has_no_table(tmp_path):
    text = """stages 3  samples 2
    stage 1 { choice pick[1..25] in {0, 1}  var x >= 0 <= 9  maximize -x - sum(pick) / 2 }
    stage 2..3 { random w ~ uniform(0, 1 + sum(pick))  var y >= 0 <= w  subject to own: y <= x }
    stage 2..3 { maximize y }"""
    solution = mdsl.compile(text).solve("benders", fix={f"pick[{k}]": k % 2 for k in range(3, 26)})
    solution.policy.write(tmp_path / "cuts.json", cuts=True)
    assert mdsl.read_policy(tmp_path / "cuts.json").root.choices == solution.choices


def test_compare_lists_only_the_best_of_a_root_without_its_table():
    found = mdsl.compile(WIDE, limits=NOT_HELD).compare()
    assert [each.choices for each in found.alternatives] == [mdsl.compile(WIDE).solve().choices]
    assert (found.alternatives_left_out, found.evpi, found.vss) == (31, None, None)


def test_an_infeasible_root_without_its_table_is_explained():
    text = WIDE + "\nstage 2 { var x >= 9  subject to low: x <= sum(pick) }"
    solution = mdsl.compile(text, limits=NOT_HELD).solve()
    assert solution.status == "infeasible"
    assert "low" in str(solution.explanation)


@pytest.mark.parametrize("method", ["search", "bundles"])
def test_cuts_are_refused_before_the_solve(method, tmp_path):
    ran = cli("solve", saved(tmp_path, WIDE), "--method", method, "--cuts", tmp_path / "cuts.json")
    assert (ran.code, "--cuts belongs to the method `benders`" in ran.err) == (2, True)
