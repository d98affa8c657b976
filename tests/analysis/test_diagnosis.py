"""Infeasible and unbounded, explained."""

import mdsl
from tests.support import INFEASIBLE, UNBOUNDED, cli, saved


def cases(text, **options):
    return mdsl.compile(text).solve(**options).explanation.to_dict()["cases"]


def items(case):
    return [(item["name"], item["node"], item["text"]) for item in case["items"]]


def test_each_first_choice_gets_its_path_and_its_conflict(tmp_path):
    path = saved(tmp_path, INFEASIBLE)
    for method in ("staged", "monolithic"):
        day, night = cli("solve", path, "--json", "--method", method).json["explanation"]["cases"]
        for case, shift, demand in ((day, "day", 12), (night, "night", 11)):
            assert (case["choices"], case["path"][0]["draws"], case["minimal"]) == (
                {"shift": shift},
                {"demand": demand},
                True,
            )
            found = [(item["name"], item["line"], item["lower"], item["upper"]) for item in case["items"]]
            assert found == [("line", 6, None, 10), ("serve", 7, demand, None)]
    assert "line 7  serve  make >= 11" in cli("solve", path).out


def test_a_conflict_along_a_path():
    (case,) = cases(
        """stages 3
        random demand ~ {1: 0.5, 6: 0.5} initial 0
        var stock >= 0 initial 10
        subject to balance: stock == prev(stock) - demand
        subject to roomy: stock <= 99"""
    )
    assert items(case) == [
        ("balance", "root", "stock == 10"),
        ("balance", "c1o2", "stock - prev(stock) == -6"),
        ("balance", "c1o2x2", "stock - prev(stock) == -6"),
        ("stock", "c1o2x2", "stock >= 0"),
    ]


def test_a_conflict_between_siblings():
    (case,) = cases(
        """stages 2
        stage 1 { var make }
        stage 2 { random demand ~ uniform({2, 5, 9})  subject to near: demand - 3 <= make <= demand + 3 }"""
    )
    assert items(case) == [("near", "c1o1", "prev(make) <= 5"), ("near", "c1o3", "prev(make) >= 6")]


def test_a_failure_that_a_later_choice_avoids_is_not_blamed():
    (case,) = cases(
        """stages 3
        stage 2 { random hard ~ uniform({0, 1})  choice care in {none, some} }
        stage 3 { var x <= 1  subject to need: x >= (care == none) * 50 + 2 * hard }"""
    )
    assert ([step["draws"] for step in case["path"]], items(case)[0][2]) == ([{"hard": 1}, {}], "x >= 2")


def test_conditions_integers_and_crossed_bounds():
    small, large = cases(
        "stages 2  stage 1 { choice c in 1..2  subject to cheap: c < 2 }  stage 2 { subject to never: c > 5 }"
    )
    assert (items(small), items(large)) == ([("never", "c1o1", "is false")], [("cheap", "root", "is false")])
    (case,) = cases("stages 1  var n integer >= 0 <= 9  subject to odd: 2 * n == 3")
    assert (items(case), "whole" in case["note"]) == ([("odd", "root", "2 n == 3")], True)
    (case,) = cases("stages 2  var x >= stage <= 1")
    assert items(case) == [("x", "c1o1", "2 <= x <= 1")]


def test_a_failure_deep_in_a_merged_graph(monkeypatch):
    monkeypatch.setattr("mdsl.analysis.diagnosis.diagnose._SECONDS", 600)  # on a slow machine too
    (case,) = cases(
        "stages 300  random w ~ uniform(0..1) initial 0  var x <= 200  subject to need: x >= stage + w"
    )
    assert (len(case["path"]), items(case)[0][2]) == (199, "x >= 201")


def test_fixed_values_limit_the_cases():
    assert [case["choices"] for case in cases(INFEASIBLE, fix={"shift": "night"})] == [{"shift": "night"}]


def test_many_first_choices_are_cut():
    explanation = mdsl.compile("stages 1  choice c in 1..40  var x >= c <= 0").solve().explanation
    assert "12 of 40 first choices" in str(explanation)


def test_unbounded_names_the_variable_and_the_node(tmp_path):
    for method in ("staged", "monolithic", "benders"):
        (case,) = cases(UNBOUNDED, method=method)
        assert (case["choices"], case["items"][0]["name"], case["items"][0]["line"]) == (
            {"plan": "expand"},
            "sell",
            5,
        )
    assert "sell  rises without limit" in cli("solve", saved(tmp_path, UNBOUNDED)).out


def test_a_direction_that_spans_nodes():
    (case,) = cases(
        """stages 2
        stage 1 { var buy >= 0  var idle >= 0  maximize -buy }
        stage 2 {
            random price ~ uniform({0, 3})
            var sell >= 0  subject to have: sell <= buy  maximize price * sell
        }"""
    )
    assert [item[:2] for item in items(case)] == [("buy", "root"), ("sell", "c1o2")]
