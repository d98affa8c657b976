"""Single entries and rows of a param, wherever data is replaced."""

import pytest

import mdsl
from mdsl.cli import values
from mdsl.data.entry_names import entry_key
from tests.support import FOOTBALL, MODELS, cli, saved

TEXT = """stages 1
set S = {a, "silver birch", "x, y=]", "007", "oak (red)"}  set Links = {(a, b), (b, c)}  set K = {a, b}
param one[S] = 1  param two[K, 1..2] = [[1, 2], [3, 4]]  param link[Links, {0.5, -1}] = 1
param upper[i in 1..2, j in 1..2 if i <= j] = 10 * i + j  param twice = 2 * one  param kind[K] = [a, b]
param plain = 1
maximize """


def worth(expression, data):
    return mdsl.compile(TEXT + expression, data).solve().objective


@pytest.mark.parametrize(
    ("key", "entry"),
    [
        ("one[a]", "one[a]"),
        (' one [ "a" ] ', "one[a]"),
        ("one[silver birch]", 'one["silver birch"]'),
        ("one['x, y=]']", 'one["x, y=]"]'),
        ("one[007]", 'one["007"]'),
        ("one[oak (red)]", 'one["oak (red)"]'),
        ("two[b, 2]", "two[b, 2]"),
        ("two[b,2.0]", "two[b, 2]"),
        ("link[b, c, -1]", "link[b, c, -1]"),
        ("link[(a, b), 0.5]", "link[a, b, 0.5]"),
        ("upper[1, 2]", "upper[1, 2]"),
        ("twice[a]", "twice[a]"),
    ],
)
def test_one_entry_changes_and_no_other(key, entry, tmp_path):
    others = f"sum({entry.partition('[')[0]}) - {entry}"
    assert worth(entry, {key: 50}) == 50
    assert worth(others, {key: 50}) == worth(others, {})
    assert cli("solve", saved(tmp_path, TEXT + entry), "--set", f"{key}=50", "--json").json["objective"] == 50


@pytest.mark.parametrize("label", ["silver birch", "x, y=]", "007", "oak (red)"])
def test_a_written_key_reads_back(label):
    assert worth(f'one["{label}"]', {entry_key("one", (label,)): 7}) == 7


def test_rows_derived_params_and_the_order_of_entries():
    assert worth("twice[a]", {"one[a]": 4}) == 8
    assert worth("10 * two[b, 1] + two[b, 2]", {"two[b]": [7, 8], "two[b, 2]": 9}) == 79
    assert worth("sum(upper)", {"upper[2]": 0}) == 23
    assert worth("two[a, 1] + two[b, 1]", {"two[a, 1]": 5, "two": 100}) == 105
    assert worth("kind[a] == b", {"kind[a]": "b"}) == 1
    assert worth("two[b, 1]", values.data(["two[b,1]=1.5 * two[b, 1]"])) == 4.5
    model = mdsl.compile(TEXT + "one[a]", {"one[a]": 2, "one['a']": 3})
    assert model.with_data({"one[a]": 4}).solve().objective == 4
    assert model.with_data(plain=2).solve().objective == 3
    assert model.with_data(one=9).solve().objective == 9


def test_entries_fill_what_a_table_or_the_model_lacks(tmp_path):
    saved(tmp_path, "k,p\na,1\n", "p.csv")
    text = 'stages 1  set K = {a, b}  param p[k in K] from "p.csv"  param q[K]  maximize p @ q'
    assert mdsl.compile(text, {"p[b]": 10, "q[a]": 2, "q[b]": 3}, tmp_path).solve().objective == 32
    with pytest.raises(mdsl.ModelError, match=r"no value for `q\[b\]`"):
        mdsl.compile(text, {"p[b]": 10, "q[a]": 2}, tmp_path)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"one[silver brich]": 1}, "did you mean `silver birch`"),
        ({"oen[a]": 1}, "`oen`, which is no set or param"),
        ({"plain[a]": 1}, "`plain` has no index"),
        ({"S[a]": 1}, "only a param"),
        ({"two[a, 1, 1]": 1}, "takes 2 indices"),
        ({"link[a]": 1}, "takes 3 indices"),
        ({"link[a, c, -1]": 1}, "that tuple is not in"),
        ({"upper[2, 1]": 1}, "leaves out"),
        ({"one[a]": "high"}, "holds numbers"),
        ({"one[a]": [1, 2]}, "needs one number"),
        ({"one[a]": None}, "is None"),
        ({"one[a]": float("nan")}, "no value for"),
        ({"two[a]": [1, 2, 3]}, "needs 2 values"),
    ],
)
def test_a_wrong_entry_is_named(data, message):
    with pytest.raises(mdsl.ModelError, match=message):
        worth("1", data)


def test_a_policy_file_with_cuts_keeps_its_entries(tmp_path):
    given = {"rain[2]": 5, **values.data(["months=3", "fuel[gas]=2 * fuel[gas]", "rain['2']=7"])}
    solution = mdsl.load(MODELS / "hydro.mdsl", given).solve("benders")
    solution.policy.write(tmp_path / "cuts.json", cuts=True)
    opened = mdsl.read_policy(tmp_path / "cuts.json")
    node = 2, {"level": [0, 0]}, {"weather": 0.45}
    assert opened.decide(*node).variables == pytest.approx(solution.policy.decide(*node).variables)
    assert opened.decide(*node).variables["release[upper]"] == pytest.approx(0.7 * 0.45 * 7)


def test_an_entry_of_a_table_is_swept():
    member = (FOOTBALL.parent / "players.csv").read_text().splitlines()[1].split(",")[0]
    ran = cli("sweep", FOOTBALL, "--set", "seasons=2", "--over", f"price[{member}]=1,90", "--json")
    assert len({row["objective"] for row in ran.json["rows"]}) == 2


@pytest.mark.parametrize(
    ("text", "swept"),
    [
        ("0.1..0.5 by 0.1", [0.1, 0.2, 0.3, 0.4, 0.5]),
        ("0..10 by 4, 11, 20..21", [0, 4, 8, 11, 20, 21]),
        ("0.3..-0.3 by -0.3", [0.3, 0, -0.3]),
        ("1e-7 .. 3e-7 by 1e-7", [1e-7, 2e-7, 3e-7]),
    ],
)
def test_a_range_with_a_step_is_exact(text, swept, tmp_path):
    ran = cli("sweep", saved(tmp_path, TEXT + "plain"), "--over", f"plain={text}", "--json")
    assert [(row["value"], row["objective"]) for row in ran.json["rows"]] == [(x, x) for x in swept]


def test_a_range_with_a_step_is_a_set_or_the_items_of_a_list():
    text = 'stages 1  set S  param p[1..3]  param by = 1  param label = "" maximize sum(S) + 100 * p[2] + by'
    given = values.data(["S=5..20 by 5", "p=[0..4 by 2]", "by=0", 'label="a,1..2 by 1,b"'])
    assert mdsl.compile(text, given).solve().objective == 250
    assert given["label"].value == "a,1..2 by 1,b"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1..5 by 0", "step of 0"),
        ("5..1 by 2", "write `by -2`"),
        ("0..1 by 1e-300", "take a longer step"),
        ("0..1e999 by 1", "too large"),
        ("0..1 step 0.5", "as in 0.1..0.5 by 0.1"),
        ("0.1..0.5", "0.1..0.5 by 0.1"),
    ],
)
def test_a_wrong_step(text, message, tmp_path):
    ran = cli("sweep", saved(tmp_path, TEXT + "plain"), "--over", f"plain={text}")
    assert ran.code == 2 and message in ran.err


def test_two_indices_are_no_number_with_a_decimal_comma():
    model = mdsl.compile("stages 1  param p[1..2, 0..1] = 0  maximize sum(p)", {"p[1,0]": 3})
    assert model.params["p"] == {(1, 0): 3, (1, 1): 0, (2, 0): 0, (2, 1): 0}
