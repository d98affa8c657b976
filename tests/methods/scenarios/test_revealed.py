"""`revealed when`, beside the same model with choices and evidence."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mdsl
from benchmarks.measure import ROOT
from mdsl.methods.scenarios import ties
from tests.support import cli, saved

WELLS = """stages 4
set Wells = {a, b}
stage 1 { hidden random size[Wells] ~ {2: 0.5, 10: 0.5} revealed when drill }
stage 1..3 {
    var drill[Wells] binary
    var pump[Wells] >= 0 <= size
    subject to rig: sum(drill) <= 1
    maximize 3 * sum(pump) - 5 * sum(drill)
}
"""
LAWS = (
    "hidden random worth[i in 1..2] ~ {-2: 0.3, 3 * i: 0.7}",
    "hidden random map ~ uniform(1..3) "
    "hidden random worth[i in 1..2] ~ {[[-3, 1], [4, 1], [4, -5]][map][i]: 1}",
)


def twins(law, cost, stages, noise, clue, choice, test):
    """`look` is a variable, or else a choice. The third form's test is negative where one stops looking."""
    common = f"""
        stages {stages}
        var use[1..2] >= 0 <= 2 initial 0
        stage 2..stages {{ random price ~ {"{0.5: 0.5, 1.5: 0.5}" if noise else "{1: 1}"} initial 1 }}
        {"stage 2 { random clue ~ bernoulli(0.7 if worth[1] > 0 else 0.4) }" * clue}
        {"choice gear in {0, 1}  subject to geared: use[1] <= 1 + gear  maximize -0.3 * gear" * choice}
        subject to ramp: sum(use) <= sum(prev(use)) + 1.5
        subject to one: sum(look) <= 1
        maximize price * worth @ use - {cost} * sum(look)
    """
    look = "choice look[1..2] in {0, 1} initial 0" if test == 1 else "var look[1..2] binary initial 0"
    told = """
        choice look[1..2] in {0, 1} initial 0
        random told[i in 1..2] ~ {worth[i] if prev(look[i]) else 99: 1}
    """
    when = "look[i] - prev(look[i])" if test == 2 else "look[i]"
    return f"stage 1 {{ {law} revealed when {when} }} {look} {common}", f"stage 1 {{ {law} }} {told} {common}"


@settings(max_examples=12)
@given(
    st.sampled_from(LAWS),
    st.sampled_from([0.1, 0.6, 5]),
    st.integers(2, 3),
    st.booleans(),
    st.booleans(),
    st.booleans(),
    st.integers(0, 2),
)
def test_it_agrees_with_choices_and_evidence(law, cost, stages, noise, clue, choice, test):
    revealed, by_hand = map(mdsl.compile, twins(law, cost, stages, noise, clue, choice, test))
    found = revealed.solve(method="scenarios")
    assert (found.status, found.objective) == ("optimal", pytest.approx(by_hand.solve().objective, rel=1e-5))


@pytest.mark.parametrize("method", ["scenarios", "staged", "monolithic"])
def test_a_bound_holds_for_each_value_that_is_still_possible(method):
    assert mdsl.compile(WELLS).solve(method=method).objective == pytest.approx(7 + 19 + 36)


def test_a_total_of_binaries_is_a_test():
    assert mdsl.compile(WELLS.replace("when drill", "when total(drill)")).solve().objective == pytest.approx(
        62
    )


@pytest.mark.parametrize(
    ("more", "by_scenarios"), [("", True), ("choice idle in {0, 1}  maximize -idle", False)]
)
def test_auto_leaves_a_model_with_choices_to_the_other_methods(more, by_scenarios):
    found = mdsl.compile(f"{WELLS} subject to most: total(sum(pump)) <= 99  {more}").solve()
    assert (found.method == "scenarios", found.objective) == (by_scenarios, pytest.approx(62))


def test_a_hidden_coefficient_is_solved_by_scenarios_alone():
    model = mdsl.compile(WELLS.replace("<= size", "<= 10  subject to flow: pump / size <= 1"))
    assert model.solve().objective == pytest.approx(62)
    assert model.check().to_dict()["method"] == "scenarios"
    with pytest.raises(mdsl.ModelError, match="`flow` multiplies a variable by a hidden value"):
        model.solve(method="staged")


@pytest.mark.parametrize("limit", ["<= size", "<= 10  subject to flow: pump / size <= 1"])
def test_the_check_catches_a_program_that_looks_ahead(monkeypatch, limit):
    monkeypatch.setattr(ties.Ties, "_tie", lambda self, *_: self.rows.append(self.places[0].drawn[:0]))
    model = mdsl.compile(WELLS.replace("<= size", limit).replace("{2: 0.5, 10: 0.5}", "{10: 0.5, 2: 0.5}"))
    with pytest.raises(mdsl.SolverError, match="failed the check"):
        model.solve(method="scenarios")


def test_a_row_that_no_decision_meets_in_all_worlds_is_infeasible(tmp_path):
    ran = cli("solve", saved(tmp_path, WELLS.replace("<= size", "<= 10  subject to flow: pump * size == 1")))
    assert (ran.code, "`flow` must hold for each hidden value" in ran.out) == (3, True)


def test_a_test_is_false_until_its_names_have_values():
    text = """stages 3
        stage 1 { hidden random good ~ bernoulli(0.5) revealed when look }
        stage 2 { var look binary  maximize -look }
        stage 2..3 { var bet >= 0 <= 1  maximize (20 * good - 10) * bet }"""
    assert mdsl.compile(text).solve(method="scenarios").objective == pytest.approx(4)


@pytest.mark.parametrize(
    ("old", "new", "line", "words"),
    [
        ("when drill", "when pump", 3, "must be a whole number"),
        ("when drill", "when total(pump)", 3, "must be a whole number"),
        ("when drill", "when drill / 2", 3, "must be a whole number"),
        ("when drill", "when size > 3", 3, "reads `size`, which is hidden"),
        ("stage 1 {", "stage 1..2 {", 3, "drawn at one stage only"),
        (" revealed when drill", "", 6, "reads `size`, which is hidden"),
        (
            "var pump",
            "var spare >= 0  maximize -spare  var pump",
            6,
            "`spare` of stage 2 .* finite upper bound",
        ),
    ],
)
def test_faults_name_their_line(old, new, line, words):
    with pytest.raises(mdsl.ModelError, match=words) as raised:
        mdsl.compile(WELLS.replace(old, new)).solve(method="scenarios")
    assert raised.value.errors[0].line == line


def test_the_program_grows_in_step_with_the_scenarios():
    def size(values):
        program = mdsl.compile(WELLS.replace("{2: 0.5, 10: 0.5}", f"uniform(1..{values})")).to_mip()
        return program.num_rows + program.num_cols + program.num_nz

    assert size(13) <= 15 * size(4)


def test_the_exported_program_has_the_optimum(tmp_path):
    import highspy

    assert cli("export", saved(tmp_path, WELLS), "-o", tmp_path / "wells.lp").code == 0
    peer = highspy.Highs()
    peer.readModel(str(tmp_path / "wells.lp"))
    peer.run()
    assert peer.getObjectiveValue() == pytest.approx(62)


def test_an_export_does_not_pass_the_scenarios_off_as_bigm():
    with pytest.raises(mdsl.ModelError, match="the big-M formulation cannot"):
        mdsl.compile(WELLS).to_mip(formulation="bigm")


def test_only_the_models_own_rows_have_prices():
    assert list(mdsl.compile(WELLS).solve().shadow_prices.constraints) == ["rig"]


def test_the_policy_branches_where_a_value_is_revealed_and_decides_from_a_history(tmp_path):
    model = saved(tmp_path, WELLS)
    policy = mdsl.load(model).solve(method="scenarios", fix={"drill[a]": 1}).policy
    assert [policy.root.after({"seen size[a]": size}).variables["pump[a]"] for size in (2, 10)] == [2, 10]
    history = saved(
        tmp_path, "stage,drill[a],drill[b],seen size[a],seen size[b]\n1,1,0,,\n2,,,10,unknown\n", "h.csv"
    )
    assert cli("decide", model, "--history", history, "--json").json["variables"]["pump[a]"] == 10


def test_many_entries_need_no_table_of_combinations():
    pit = mdsl.load(ROOT / "benchmarks/models/revealed/pit.mdsl", {"blocks": 40, "years": 1, "maps": 2})
    assert pit.solve().status == "optimal"
    assert pit.check().to_dict()["method"] == "scenarios"
