from dataclasses import replace

import pytest

import mdsl
from mdsl.display.plain_text import amount, decision, percent
from mdsl.display.solution_text import solution_text
from tests.policy.support import LABELS, awkward, example, solved


def test_the_used_car_is_shown_whole():
    assert str(solved("used_car").policy).splitlines() == [
        "stage 1: inspect = yes",
        "|- 20% report = lemon -> offer = guaranteed",
        "|  `- 100% car = lemon",
        "`- 80% report = peach -> offer = plain",
        "   `- 100% car = peach",
    ]


def test_what_is_cut_is_said():
    assert str(solved("maintenance").policy).endswith("(stages 3 to 52 are not shown)")
    assert str(solved("football/football").policy).endswith("(stage 4 is not shown)")


def test_a_wide_stage_is_summed_up_without_making_the_whole_policy():
    text = """stages 3 random d ~ uniform(1..100) initial 0 choice big in {no, yes} var x <= d
              maximize x + (big == yes) * (d - 75.5)"""
    policy = mdsl.compile(text).solve().policy
    assert str(policy).splitlines() == [
        "stage 1: big = no, x = 0",
        "`- stage 2, over its 100 outcomes:",
        "      75% big = no",
        "      25% big = yes",
        "   x from 1 to 100, mean 50.5",
        "(stage 3 is not shown)",
    ]
    assert "_graph" not in vars(policy)


def test_notebooks_get_escaped_html():
    model = mdsl.compile('stages 1 # <script>\nchoice c in {"<script>"} maximize 1', name="<script>")
    for shown in (model, model.solve(), model.solve().policy):
        assert "&lt;script&gt;" in shown._repr_html_()
        assert "<script>" not in shown._repr_html_()
    assert "limit" in example("used_car").solve(time_limit=0)._repr_html_()


def test_labels_cannot_steer_the_terminal():
    assert decision({"c": "a\n\x1b[2J"}, {}, 80) == "c = a\\n\\x1b[2J"
    assert all(line.isprintable() for line in str(awkward().policy).split("\n"))
    assert any(not label.isprintable() for label in LABELS)


def test_zeros_give_way_first():
    variables = {f"x[{k}]": float(k == 7) for k in range(30)}
    assert decision({"c": "oak"}, variables, 40) == "c = oak, x[7] = 1; the rest 0"
    assert decision({}, dict.fromkeys(variables, 0.0), 40) == "all 30 are 0"
    assert decision({}, dict.fromkeys(variables, 2.0), 20) == "x[0], [1], [2] = 2 and 27 more"


@pytest.mark.parametrize(
    ("value", "text"),
    [(31.0, "31"), (-0.0, "0"), (7015.5556, "7015.56"), (108390.0, "108390"), (2.5e-7, "2.5e-07")],
)
def test_amounts(value, text):
    assert amount(value) == text


def test_nearly_certain_is_not_certain():
    assert (percent(1), percent(0.99999), percent(0.105)) == ("100%", ">99.9%", "10.5%")


@pytest.mark.parametrize(
    ("objective", "bound", "gap", "caution"),
    [
        (2, 1000, "99.80%", "another could gain up to 998 (a gap of 100%)"),
        (-5, 5, "100.00%", "another could gain up to 10 (a gap of 100%)"),
        (0, 8, "100.00%", "another could gain up to 8 (a gap of 100%)"),
        (75, 100, "25.00%", "another could gain up to 25 (a gap of 25%)"),
        (95, 100, "5.00%", None),
        (95, None, None, "no bound is known"),
    ],
)
def test_a_wide_gap_is_said_beside_the_decision(objective, bound, gap, caution):
    solution = mdsl.compile("stages 1  var x <= 1  maximize x").solve()
    lines = solution_text(
        replace(solution, status="limit", objective=objective, bound=bound), False
    ).splitlines()
    assert lines[1].startswith("Objective") if caution is None else lines[1].endswith(f"the best: {caution}")
    assert gap is None or f"Bound:     {bound} (gap {gap})" in lines


def test_indexed_decisions_are_a_table_without_its_zeros():
    text = "stages 1  var x[k in 1..9] >= 0 <= (k > 7)  var y[k in 1..9] <= 2 * (k > 8)  maximize sum(x + y)"
    lines = solution_text(mdsl.compile(text).solve(), interrupted=False).splitlines()[:4]
    assert [" ".join(line.split()) for line in lines] == ["Do now: x y", "8 1 0", "9 1 2", "the other 7 0 0"]


def test_a_tree_cuts_no_line_short():
    text = """stages 2
        stage 2 { random long_name[1..9] ~ {stage * 1000: 1}  random coin ~ bernoulli(0.5)
                  var x[k in 1..N] >= 0 <= k * (k < 13) * (1 + coin)  maximize sum(x + long_name[1]) }"""
    few, many = (str(mdsl.compile(text.replace("N", n)).solve().policy) for n in ("1", "20"))
    assert "50% outcome 2 -> x[1] = 2" in few
    assert "x[1] from 1 to 2, mean 1.5" in many and "8 variables are always 0" in many
