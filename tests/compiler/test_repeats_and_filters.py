"""`uniform` of values that repeat, and constraints whose filter varies by node."""

import pandas as pd
import pytest

import mdsl

DATA = """
stages 2
set Days = 1..4
param sold[Days] = [0, 0, 0, 10]
param grid[i in 1..2, j in 1..i] = [[1], [1, 7]]
param kinds[Days] = ["a", "a", "a", "b"]
set Seen = {sold[d] for d in Days}
"""


def drawn(law, reward="r", index="", **data):
    model = mdsl.compile(f"{DATA}stage 2 {{ random r{index} ~ {law}\nmaximize {reward} }}", data)
    return model.solve().objective, [found for found in model.warnings if "never used" not in found.message]


@pytest.mark.parametrize(
    ("values", "mean"),
    [
        ("[0, 0, 0, 10]", 2.5),
        ("[0, 10]", 5),
        ("sold", 2.5),
        ("2 * sold", 5),
        ("[sold[d] for d in Days]", 2.5),
        ("[sold[d] for d in 3..2 * stage]", 5),
        ("[stage, stage, 5]", 3),
        ("[Days, 4, 4]", 3),
        ("[[0, 0], [0, 8]]", 2),
        ("grid", 3),
        ("grid[2]", 4),
        ("Days", 2.5),
    ],
)
def test_each_entry_is_equally_likely(values, mean):
    assert drawn(f"uniform({values})") == (pytest.approx(mean), [])


def test_labels_tuples_and_an_index():
    assert drawn("uniform(kinds)", 'r == "a"') == (0.75, [])
    assert drawn("uniform([(1, 2), (1, 2), (1, 2), (3, 4)])", "r == (1, 2)") == (0.75, [])
    assert drawn("uniform(grid[i])", "sum(r)", "[i in 1..2]") == (5, [])


def test_equal_entries_make_one_child():
    model = mdsl.compile("stages 2 random r ~ uniform([0, 10, 0, 0]) initial 0 maximize r")
    assert [each.probability for each in model.solve().policy.root.outcomes] == [0.75, 0.25]


@pytest.mark.parametrize(
    ("members", "shown"),
    [
        ("{0, 0, 0, 10}", "uniform([0, 0, 0, 10])"),
        ("{sold[d] for d in Days}", "uniform([sold[d] for d in Days])"),
        ("{sold[d] for d in i..4}", "uniform([sold[d] for d in i..4])"),
        ("{0, 0, 5 * stage}", "uniform([0, 0, 5 * stage])"),
        ("Seen", "uniform(["),
        ("Seen if stage > 1 else Days", "uniform(["),
    ],
)
def test_a_set_that_lost_repeats_keeps_its_meaning_with_a_warning(members, shown):
    mean, (warning,) = drawn(f"uniform({members})", "r[1]", "[i in 1..1]")
    assert (mean, warning.line) == (5, 8) and shown in warning.hint


@pytest.mark.parametrize("kind", [pd.Series, lambda values: pd.DataFrame({"Seen": values})])
def test_a_column_with_repeats(kind):
    mean, (warning,) = drawn("uniform(Seen)", Seen=kind([2, 2, 4]))
    assert mean == 3 and "lost repeats" in warning.message
    assert drawn("uniform(Seen)", Seen=kind([2, 4])) == (3, [])


@pytest.mark.parametrize(("law", "words"), [("{0: 0.9, 10: 0.1}", "not a map"), ("[]", "add up to 0")])
def test_what_is_no_list_of_values(law, words):
    with pytest.raises(mdsl.ModelError, match=words):
        drawn(f"uniform({law})")


@pytest.mark.parametrize(
    ("index", "objective"),
    [
        ("i in 1..2 if r == 0", 2 + 6),
        ("i in 1..2 if i > r", 2 + 4),
        ("i in 1..2 if i > 1 if r == 0", 6 + 8),
        ("i in 1..2 if prev(r) == 0", 2 + 2),
        ("i in 1..2 if prev(c) == 1", 2 + 10),
        ("i in 1..2 if stage == 2", 10 + 2),
        ("i in 1..2 if r == 1, j in 1..i", 10 + 6),
    ],
)
def test_a_filter_may_read_a_name_that_has_its_initial_value_at_the_root(index, objective):
    text = f"""
    stages 2
    random r ~ bernoulli(0.5) initial 0
    choice c in {{0, 1}} initial 1
    var x[1..2] >= 0 <= 5
    subject to cap[{index}]: x[i] <= 1
    maximize sum(x)
    """
    assert mdsl.compile(text).solve().objective == pytest.approx(objective)


@pytest.mark.parametrize(
    ("law", "warns"),
    [
        ("uniform({min(k, 7 - stage) for k in 1..4})", True),
        ("uniform({stage, 4})", True),
        ("uniform({stage, 1, 5})", False),
        ("uniform({stage, 4}) if stage < 4 else {0: 1}", False),
    ],
)
def test_repeats_at_some_stage(law, warns):
    assert bool(mdsl.compile(f"stages 4 random r ~ {law} initial 0 maximize r").warnings) == warns


def test_the_keys_of_a_long_table_are_no_record(tmp_path):
    (tmp_path / "t.csv").write_text("year,site,rain\n1,a,5\n1,b,5\n2,a,7\n2,b,9")
    text = """stages 2 set Years from "t.csv" column "year" set Seen from "t.csv" column "rain"
    param rain[Years, site in {{"a", "b"}}] from "t.csv"
    random r ~ uniform({}) initial 1 maximize r + sum(rain) + card(Seen)"""
    found = [mdsl.compile(text.format(name), data_dir=tmp_path).warnings for name in ("Years", "Seen")]
    assert list(map(len, found)) == [0, 1]
