"""Constraints across scenarios, against a model of one stage that lists the scenarios by hand."""

import json
from dataclasses import replace
from importlib import import_module

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mdsl
from mdsl.checking.reached import CheckFailed
from mdsl.methods.auto import run
from mdsl.methods.catalog import METHODS
from mdsl.methods.protocol import Instance, verify
from mdsl.runtime.clock import Clock
from mdsl.runtime.settings import Settings
from tests.compiler.support import errors_of, optimum
from tests.support import cli

# x and a are decided at the root, y and b after d, and z and c after e.
ROWS = [
    "{x} + {y} >= {d} + {e}",
    "{x} <= 1 + {d} + {e}",
    "{y} + {z} <= {e} + {b}",
    "{x} >= {e} and {z} <= {d}",
    "{e} <= {x} + {z} <= 2 + {e}",
    "{y} - {z} == {e} - {d}",
    "{b} or {z} + {x} >= 2 * {e}",
    "{e} <= {b} + 0.5",
    "abs({y} - {e}) <= 0.75",
    "{z} + {c} >= 1 + {d}",
]
SHARED = "param pd[0..1, 0..1] = [[0.5, 0.5], [0.2, 0.8]] param pe[0..1, 0..1] = [[0.3, 0.7], [0.9, 0.1]]"


def on_a_tree(row, measure, options, gains, top):
    a, b, c = options
    return f"""stages 3 {SHARED}
    stage 1 {{ choice a in 0..{a} var x >= 0 <= 4 maximize {gains[0]} * x - 0.2 * a }}
    stage 2 {{ random d ~ pd[a] choice b in 0..{b} var y >= 0 <= 3
        maximize {gains[1]} * y - 0.4 * b discount 0.5 }}
    stage 3 {{ random e ~ pe[b] choice c in 0..{c} var z >= 0 <= {top} maximize ({gains[2]} + c) * z - 1.1 * c
        subject to r {measure}: {row.format(**{name: name for name in "bcdexyz"})} }}"""


def by_hand(row, probability, options, gains, top):
    a, b, c = options
    row = row.format(b="b[d]", c="c[d, e]", d="d", e="e", x="x", y="y[d]", z="z[d, e]")

    def mean(term):
        return f"sum(pd[a, d] * pe[b[d], e] * ({term}) for d in 0..1 for e in 0..1)"

    if probability is not None:
        held = f"""choice ok[0..1, 0..1] in 0..1 subject to r[d in 0..1, e in 0..1 if ok[d, e]]: {row}
        subject to often: {mean("ok[d, e]")} >= {probability}"""
    else:
        guard, _, row = row.rpartition(" or ")
        sides = [
            part.replace(" <= ", "|<=|").replace(" >= ", "|>=|").replace(" == ", "|==|")
            for part in row.split(" and ")
        ]
        held = "subject to r: " + " and ".join(
            " ".join(
                word if k % 2 else mean(f"0 if {guard or 0} else {word}")
                for k, word in enumerate(part.split("|"))
            )
            for part in sides
        )
    return f"""stages 1 {SHARED} choice a in 0..{a} choice b[0..1] in 0..{b} choice c[0..1, 0..1] in 0..{c}
    var x >= 0 <= 4 var y[0..1] >= 0 <= 3 var z[0..1, 0..1] >= 0 <= {top} {held}
    maximize {gains[0]} * x - 0.2 * a
    maximize 0.5 * {mean(f"{gains[1]} * y[d] - 0.4 * b[d]")}
    maximize 0.5 * {mean(f"({gains[2]} + c[d, e]) * z[d, e] - 1.1 * c[d, e]")}"""


@settings(max_examples=settings().max_examples // 2)
@given(
    row=st.sampled_from(ROWS),
    probability=st.sampled_from([None, None, None, 0, 0.3, 0.5, 0.65, 0.85, 0.9, 1]),
    options=st.sampled_from([(0, 0, 0), (1, 0, 0), (0, 1, 0), (1, 1, 0), (0, 0, 1)]),
    gains=st.tuples(*[st.sampled_from([-2, -1.5, -0.3, 0.7, 2])] * 3),
    top=st.sampled_from([2, "inf"]),
)
def test_a_constraint_means_what_the_listed_scenarios_do(row, probability, options, gains, top):
    if gains[2] + options[2] > 0:
        top = 2
    measure = "on average" if probability is None else f"with probability {probability}"
    expected = mdsl.compile(by_hand(row, probability, options, gains, 1000 if top == "inf" else top))
    expected = expected.solve("staged", workers=1)
    try:
        found = mdsl.compile(on_a_tree(row, measure, options, gains, top)).solve(workers=1)
    except mdsl.ModelError as error:
        assert top == "inf"
        assert "needs a limit" in str(error)
        return
    assert found.status == expected.status
    assert found.objective == pytest.approx(expected.objective, abs=1e-5)


def two_stages(first, second):
    return f"stages 2 stage 1 {{ {first} }}\nstage 2 {{ random d ~ uniform(1..20) {second} }}"


SERVICE = two_stages("var x minimize x", "subject to s with probability 0.9: x >= d")


@pytest.mark.parametrize(
    ("first", "second", "expected"),
    [
        ("var x minimize x", "subject to s with probability 0.9: x >= d", 18),
        ("var x maximize x", "subject to s with probability 0.9: x <= d", 3),
        ("var x minimize x", "subject to s[i in 1..2] with probability i / 4 + stage / 10: x >= i * d", 28),
        ("var x minimize x", "subject to s[i in 1..2 if d < 11] with probability 0.9: x >= d", 8),
        (
            "var x var y subject to r: x >= y minimize x - y",
            "subject to s with probability 0.9: x - y >= d",
            18,
        ),
        ("var x minimize x", "subject to s on average: max(d - x, 0) <= 0.05 * d", 15.9),
        (
            "",
            "choice b in 0..1 var y >= 0 subject to s on average: y >= d minimize (3 - 2 * b) * y + 900 * b",
            31.5,
        ),
        (
            "",
            "choice b in 0..1 var y >= 0 subject to s on average: y <= d maximize (1 + 2 * b) * y - 900 * b",
            10.5,
        ),
    ],
)
def test_a_limit_is_derived(first, second, expected):
    assert optimum(two_stages(first, second)) == pytest.approx(expected)


def test_a_model_with_no_end_is_refused():
    (error,) = errors_of("stages inf discount 0.9 var x minimize x\nsubject to s on average: x >= 1")
    assert (error.line, "needs a model with an end" in error.message) == (2, True)


def test_no_limit_is_guessed():
    (error,) = errors_of(
        two_stages("var x var y minimize x - y", "subject to s with probability 0.9: x - y >= d")
    )
    assert (error.line, "needs a limit" in error.message) == (2, True)


@pytest.mark.parametrize("method", ["staged", "benders"])
def test_other_methods_refuse_by_line(method):
    with pytest.raises(mdsl.ModelError, match="binds scenarios together") as caught:
        mdsl.compile(SERVICE).solve(method)
    assert caught.value.errors[0].line == 2


@pytest.mark.parametrize(
    "folder", [folder for each in METHODS for folder in each.folders if folder != "monolithic"]
)
def test_each_method_that_takes_nodes_apart_says_so_itself(folder):
    method = import_module(f"mdsl.methods.{folder}.method")
    assert method.refusal(Instance(mdsl.compile(SERVICE)._tree, Settings())) is not None


@pytest.mark.parametrize("measure", ["with probability 0.9", "on average"])
def test_the_check_refuses_a_policy_that_falls_short(measure):
    tree = mdsl.compile(two_stages("var x minimize x", f"subject to s {measure}: x >= d"))._tree
    claim = run(tree, "auto", Settings()).claim
    short = [replace(claim.plan[0], x=claim.plan[0].x - 0.01), claim.plan[1]]
    with pytest.raises(CheckFailed, match="`s` is violated at stage 2"):
        verify(tree, replace(claim, plan=short), 1e-6, Clock())


def test_the_output_shows_the_level(tmp_path):
    (path := tmp_path / "m.mdsl").write_text(SERVICE.replace("0.9", "0.88"))
    assert "s at stage 2 holds with probability 0.9 (at least 0.88)" in cli("solve", path).out
    cli("solve", path, "--report", tmp_path / "m.html")
    assert "holds with probability 0.9" in (tmp_path / "m.html").read_text()
    (level,) = json.loads(cli("solve", path, "--json").out)["levels"]
    assert (level["constraint"], level["stage"], level["reached"], level["required"]) == ("s", 2, 0.9, 0.88)


def test_an_infeasible_level_is_named():
    text = two_stages(
        "var x <= 12 minimize x", "subject to a on average: x >= d subject to s with probability 0.9: x >= d"
    )
    (case,) = mdsl.compile(text).solve().explanation.to_dict()["cases"]
    assert [item["name"] for item in case["items"]] == ["s"]


def test_the_exported_program_has_the_same_optimum():
    program = mdsl.compile(SERVICE).to_mip()
    program.verbose = 0
    program.optimize()
    assert program.objective_value == pytest.approx(18)
    assert "binds scenarios" in mdsl.compile(SERVICE).compare().undefined["evpi"]
