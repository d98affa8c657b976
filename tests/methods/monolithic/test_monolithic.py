import numpy as np
import pytest

import mdsl
from mdsl.methods.monolithic.bigm import big_m_values
from mdsl.methods.monolithic.method import formulate
from mdsl.methods.protocol import Instance
from mdsl.runtime.settings import Settings
from tests.support import FOOTBALL, MODELS


def form_of(model, whole=False, **options):
    return formulate(Instance(model._tree, Settings(**options), as_written=True), whole)


def test_the_papers_numerical_example():
    assert big_m_values(np.array([10.0, 9, 8]), np.array([5.0, 4, 3]), np.zeros(3, int)).tolist() == [4, 6, 7]


@pytest.mark.parametrize("way", ["lp", "bounds"])
def test_the_papers_numerical_example_as_a_model(way):
    model = mdsl.compile(
        "stages 2  stage 1 { choice d in 1..3 }  stage 2 { var x >= 6 - d <= 11 - d  maximize x }"
    )
    form = form_of(model, formulation="bigm", big_m=way)
    rows = [k for k, name in enumerate(form.builder.row_names()) if name.startswith("theta")]
    assert -form.program.rows.lower[rows] == pytest.approx([4, 6, 7], rel=1e-6)


UNREACHED = """stages 2
stage 1 { choice answer in {decline, promise}  var reserve >= 0 <= 10  maximize 5 * (answer == promise) -
reserve } stage 2 { random rush ~ {0: 0.9, 8: 0.1} if answer == promise else {0: 1, 50: 0} var served >= 0
<= 10 subject to stocked: served <= reserve subject to kept: served >= rush maximize 1 }"""

LOSSES = """stages 3
param premium[1..3] = [0, 30, 95]
stage 1..2 { choice cover in 1..3  maximize -premium[cover] }
stage 2..3 {
    random fire ~ bernoulli(0.0001 * prev(cover))
    var repair >= 0
    subject to mend: repair >= 600000 * fire * (3 - prev(cover))^2 / 4
    maximize -repair
}"""


@pytest.mark.parametrize("options", [{}, {"formulation": "bigm"}, {"formulation": "bigm", "big_m": "bounds"}])
def test_rows_bind_only_where_the_policy_arrives_and_futures_may_be_negative(options):
    unreached = mdsl.compile(UNREACHED).solve("monolithic", **options)
    assert (unreached.objective, unreached.choices) == (pytest.approx(1), {"answer": "decline"})
    assert mdsl.compile(LOSSES).solve("monolithic", **options).objective == pytest.approx(-120)


@pytest.mark.parametrize(
    ("text", "words", "line"),
    [
        (
            "stages 1 choice c in 1..2\nvar x >= 0 <= 1\nsubject to r: c * x <= 1\nmaximize x",
            "multiplies a variable in `r`",
            3,
        ),
        ("stages 1 choice c in 1..2\nvar x >= 0 <= 1\nmaximize c * x", "in the reward", 3),
        ("stages 2 choice c in 1..2\nrisk cvar(0.5, 0.5)\nmaximize c", "no `risk`", 2),
        ("stages 2 choice c in 1..2\nstage 2 { var x >= 0\nmaximize x }", "no finite M", 3),
        (
            "stages 1 choice c in 1..2\nvar x <= (1 if c == 1 else inf)\nminimize x",
            "a limit under some choices",
            2,
        ),
        (
            "stages 2 choice c in 1..2\nvar x >= 0 initial 0\nsubject to r: x >= prev(x)\nminimize x",
            "finite upper bound",
            2,
        ),
    ],
)
def test_big_m_refuses_what_it_cannot_treat_exactly(text, words, line):
    with pytest.raises(mdsl.ModelError, match=words) as caught:
        mdsl.compile(text).solve(formulation="bigm")
    assert caught.value.errors[0].line == line


STATE = """stages 2
stage 1 {{ var a  var b  {rows}  maximize a }}
stage 2 {{ choice c in 1..2  var y >= 0 <= 9  subject to use: y <= c * a + 3  maximize y - 2 * c }}"""


def test_a_state_bound_that_only_a_linear_program_finds():
    diamond = "subject to s: -2 <= a + b <= 2  subject to d: -2 <= a - b <= 2"
    assert mdsl.compile(STATE.format(rows=diamond)).solve("monolithic").objective == pytest.approx(5)


def test_no_bound_is_ever_invented():
    with pytest.raises(mdsl.ModelError, match=r"`a` of stage 1 .* needs a finite upper bound") as caught:
        mdsl.compile(STATE.format(rows="subject to s: a >= 0")).solve("monolithic")
    assert caught.value.errors[0].line == 2


FALSE_RAY = """stages 2
stage 1 {{ choice c in {{safe, wild}}  maximize 1 }}
stage 2 {{
    var x >= 0 <= (3 if c == safe else inf)
    var u  var v
    subject to one: u + v == 1
    subject to other: u + v == {total} if c == wild else 1
    maximize x
}}"""


def test_a_ray_counts_only_in_a_feasible_policy():
    assert mdsl.compile(FALSE_RAY.format(total=2)).solve("monolithic").objective == pytest.approx(4)
    assert mdsl.compile(FALSE_RAY.format(total=1)).solve("monolithic").status == "unbounded"


def test_an_exported_hull_has_no_false_ray():
    model = mdsl.compile(FALSE_RAY.format(total=2)).to_mip()
    model.optimize()
    assert model.objective_value == pytest.approx(4)


def test_without_choices_the_hull_is_the_extensive_form():
    program = form_of(mdsl.load(MODELS / "farmer.mdsl"), whole=True).program
    assert (len(program.objective), len(program.rows.lower), program.integer.any()) == (
        3 + 3 * 9,
        1 + 3 * 3,
        False,
    )


def test_what_data_rules_out_gets_no_column():
    model = mdsl.compile("stages 3  choice c in 1..3  var x >= c <= 2  maximize x")
    assert form_of(model).program.integer.sum() == 2 + 4 + 8


@pytest.mark.parametrize("method", ["staged", "monolithic"])
def test_an_unbounded_outcome_outside_the_tail(method):
    text = (
        "stages 2  stage 1 { choice c in 1..2 }  risk cvar(0.5, "
        "1)  stage 2 { random w ~ uniform(0..1)  var x <= (inf if w else c)  maximize x }"
    )
    try:
        assert mdsl.compile(text).solve(method).objective == pytest.approx(2)
    except mdsl.ModelError as error:
        assert "outside the tail" in str(error)


def test_a_tree_too_large_for_one_program_is_refused():
    with pytest.raises(mdsl.ModelError, match=r"about 10\^5\d columns.*\n.*\n.*\n.*--limit monolithic_size"):
        mdsl.load(MODELS / "maintenance.mdsl").solve("monolithic")


def test_football_is_the_same_by_both_methods():
    model = mdsl.load(FOOTBALL, {"squads": 4, "draws": 3})
    assert model.solve("monolithic").objective == pytest.approx(model.solve("staged").objective)


@pytest.mark.parametrize("method", ["staged", "monolithic"])
def test_an_integer_fixed_between_whole_numbers_is_infeasible(method):
    assert (
        mdsl.compile("stages 1  var s integer >= 10.5 <= 10.5  maximize s").solve(method).status
        == "infeasible"
    )


def test_a_vanishing_objective():
    assert (
        mdsl.compile("stages 1  var x >= 0 <= 1  maximize 1 + 1e-308 * x").solve("monolithic").objective == 1
    )


def test_a_ray_at_a_very_unlikely_node_is_unbounded():
    text = "stages 2  random rare ~ bernoulli(1e-30) initial 0  var x <= (inf if rare else 1)  maximize x"
    assert mdsl.compile(text).solve("monolithic").status == "unbounded"


def test_a_wide_gap_with_many_unlikely_nodes():
    text = """stages 2
        stage 1 { var open integer >= 0 <= 3  maximize -open }
        stage 2 {
            random w ~ {k: 0.0005 if k else 0.99 for k in 0..20}
            var take[1..12] binary
            subject to room: sum((3 + (i * i + w) % 7) * take[i] for i in 1..12) <= 11 + 5 * open
            maximize sum((5 + (i * 3 + w) % 11) * take[i] for i in 1..12)
        }"""
    model = mdsl.compile(text)
    best, rough = model.solve("staged"), model.solve("monolithic", gap=0.2)
    assert rough.objective <= best.objective + 1e-9 <= rough.bound + 2e-9
    exact = model.solve("staged", fix={"open": rough.variables["open"]}).policy.root
    assert [o.node.value for o in rough.policy.root.outcomes[1:]] == [
        o.node.value for o in exact.outcomes[1:]
    ]
