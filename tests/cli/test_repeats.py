"""Flags that are given more than once."""

import pytest

from tests.cli.test_files import cli, saved

MODEL = "stages 1 param a param b = 1 var x >= 0 <= a maximize b * x"


def test_several_overs_make_a_grid(tmp_path):
    words = "sweep", saved(tmp_path, MODEL), "--over", "a=1,2", "--over", "b=10,20", "--over", "a=3"
    found = cli(*words, "--json").json
    assert found["names"] == ["a", "b"]
    assert [(row["values"], row["objective"]) for row in found["rows"]] == [
        ({"a": a, "b": b}, a * b) for a in (1, 2, 3) for b in (10, 20)
    ]
    ran = cli(*words)
    assert [line.split()[:3] for line in ran.out.splitlines()[:3]] == [
        ["a", "b", "objective"],
        ["1", "10", "10"],
        ["1", "20", "20"],
    ]
    assert ran.err == ""


def test_one_over_has_no_keys_of_a_grid(tmp_path):
    row = {
        "value": 2,
        "status": "optimal",
        "objective": 2,
        "choices": {},
        "variables": {"x": 2},
        "changed": False,
    }
    found = cli("sweep", saved(tmp_path, MODEL), "--over", "a=2", "--json").json
    assert found == {"status": "done", "name": "a", "rows": [row]}


@pytest.mark.parametrize(
    ("words", "ignored"),
    [
        ("solve --set a=1 --set a=2", "--set a=1"),
        ("solve --set a=2 --fix x=1 --fix x=2", "--fix x=1"),
        ("solve --set a=2 --limit stages=5 --limit stages=6", "--limit stages=5"),
        ("solve --set a=2 --method benders --method staged", "--method benders"),
        ("sweep --over a=2 --set a=1", "--set a=1"),
        ("solve --set a=2 --set a=2 --set b=1 --gap 0 --gap 0", None),
    ],
)
def test_a_value_that_is_replaced_gets_a_warning(tmp_path, words, ignored):
    command, *flags = words.split()
    ran = cli(command, saved(tmp_path, MODEL), *flags, "--json")
    assert ran.json.get("rows", [ran.json])[0]["objective"] == 2
    assert ran.err.partition(" is ignored")[0] == (f"warning: `{ignored}`" if ignored else "")
