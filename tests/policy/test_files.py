import csv
import json
import os
import re

import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mdsl
from mdsl.policy.files.file_format import cell_text, heading, member_of_text, name_of
from mdsl.policy.tables.policy_graph import ValueName
from tests.policy.support import FIXTURES, awkward, described, solved

SUFFIXES = ["csv", "json", "parquet"]
MEMBERS = st.recursive(
    st.text() | st.integers(-(2**52), 2**52) | st.floats(-1e200, 1e200), lambda parts: st.tuples(parts, parts)
)


@pytest.mark.parametrize("suffix", [*SUFFIXES, "xlsx"])
@pytest.mark.parametrize(
    "name", ["used_car", "maintenance", "ragged", "football/football", "awkward", "lone"]
)
def test_a_policy_comes_back_exactly(tmp_path, name, suffix):
    makers = {"awkward": awkward, "lone": lambda: mdsl.compile("stages 1 maximize 2").solve()}
    policy = makers.get(name, lambda: solved(name))().policy
    policy.write(tmp_path / f"p.{suffix}")
    again = mdsl.read_policy(tmp_path / f"p.{suffix}")
    assert described(again) == described(policy)
    assert again.to_polars().equals(policy.to_polars())
    assert again.simulate(20).totals.tolist() == policy.simulate(20).totals.tolist()
    assert str(again) == str(policy)


@given(MEMBERS, st.text())
def test_any_member_and_name_survive_and_start_no_formula(member, label):
    text = cell_text(member)
    assert member_of_text(text) == member
    assert isinstance(member, int | float) or text[0] not in "=+-@ \t\r\n"
    assert name_of(heading(ValueName("var", label))) == ValueName("var", label)


@pytest.mark.parametrize("delimiter", ",;\t")
def test_no_cell_is_a_formula_however_the_line_is_split(tmp_path, delimiter):
    awkward().policy.write(tmp_path / "p.csv")
    with (tmp_path / "p.csv").open(encoding="utf-8-sig", newline="") as stream:
        cells = [cell for row in csv.reader(stream, delimiter=delimiter) for cell in row]
    assert any("=1+1" in cell for cell in cells)
    assert [cell for cell in cells if re.match(r"\s*([=+@]|-\D)", cell)] == []


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_files_of_version_1_still_open(suffix):
    policy = mdsl.read_policy(FIXTURES / f"merged_v1.{suffix}")
    node = policy.root.after(sky="007").after(sky="NA")
    assert node == policy.root.after(sky=3).after(sky="NA")
    assert (len(policy), policy.root.value, node.probability, node.discount) == (7, 2.625, 0.25, 0.25)
    assert node.data == {"sky": "NA", "cap": float("inf")}
    assert (node.choices, node.variables) == ({"link": ("depot", 1)}, {"value": 0.5})
    explicit = mdsl.read_policy(FIXTURES / f"explicit_v1.{suffix}")
    assert explicit.root.after("c").after("c2").variables == {"drill[east]": 1, "drill[west]": 1}


@pytest.mark.parametrize("separator", ",;\t")
def test_a_csv_may_be_sorted_and_saved_again(tmp_path, separator):
    head, *rows = csv.reader((FIXTURES / "merged_v1.csv").read_text(encoding="utf-8-sig").splitlines())
    lines = [[" Node", *head[1:], "remark"], *([*row, "see"] for row in reversed(rows)), ["  "], []]
    with (tmp_path / "P.CSV").open("w", encoding="utf-16", newline="") as stream:
        csv.writer(stream, delimiter=separator).writerows(lines)
    assert described(mdsl.read_policy(tmp_path / "P.CSV")) == described(
        mdsl.read_policy(FIXTURES / "merged_v1.csv")
    )


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_file_cut_anywhere_is_refused(tmp_path, suffix):
    raw = (FIXTURES / f"merged_v1.{suffix}").read_bytes().rstrip()
    line_ends = [found.end() for found in re.finditer(b"\n", raw)]
    for size in {*range(0, len(raw), 23), *line_ends, len(raw) - 1}:
        (tmp_path / f"p.{suffix}").write_bytes(raw[:size])
        with pytest.raises(mdsl.ModelError):
            mdsl.read_policy(tmp_path / f"p.{suffix}")


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_newer_version_is_refused(tmp_path, suffix):
    source, path = FIXTURES / f"merged_v1.{suffix}", tmp_path / f"p.{suffix}"
    if suffix == "parquet":
        pl.read_parquet(source).with_columns(format=pl.lit("mdsl-policy-6")).write_parquet(path)
    else:
        path.write_bytes(source.read_bytes().replace(b"mdsl-policy-1", b"mdsl-policy-6"))
    with pytest.raises(mdsl.ModelError, match="format version 6, and this mdsl reads up to 5"):
        mdsl.read_policy(path)


def edited(tmp_path, source, row, column, value):
    whole = json.loads((FIXTURES / f"{source}_v1.json").read_text(encoding="utf-8"))
    for each in whole["rows"] if row is None else [whole["rows"][row % len(whole["rows"])]]:
        each[column] = value
    (tmp_path / "p.json").write_text(json.dumps(whole))
    return tmp_path / "p.json"


@pytest.mark.parametrize(
    ("row", "column", "value", "message"),
    [
        (None, "stage", None, "it has no nodes"),
        (2, "node", 1, "a node is missing or there twice"),
        (2, "stage", 5, "out of order"),
        (2, "stage", 2.5, "not a count"),
        (2, "reward", "oak", "`reward` lacks a number"),
        (2, "reward", {}, "`reward` holds '{}'"),
        (2, "parent", 99, "a node is missing"),
        (2, "parent", 1, "not at the stage before"),
        (2, "outcome", 0, "an outcome is missing or there twice"),
        (2, "outcome_probability", 0.9, "do not add up to 1"),
        (2, "choice:survey", None, "a decision is missing at stage 2"),
        (2, "var:drill[east]", "oak", "holds a label"),
        (2, "label", None, "a node has no label"),
    ],
)
def test_damage_is_named(tmp_path, row, column, value, message):
    with pytest.raises(mdsl.ModelError, match=re.escape(message)):
        mdsl.read_policy(edited(tmp_path, "explicit", row, column, value))


@given(
    st.integers(0, 20),
    st.sampled_from(["node", "stage", "parent", "outcome", "outcomes", "value", "random:sky", "var:value"]),
    st.none() | st.booleans() | st.integers(-2, 9) | st.integers() | st.floats() | MEMBERS,
)
def test_any_changed_cell_gives_a_policy_or_a_model_error(tmp_path_factory, row, column, value):
    try:
        policy = mdsl.read_policy(edited(tmp_path_factory.getbasetemp(), "merged", row, column, value))
    except mdsl.ModelError:
        return
    assert len(described(policy)) == len(policy.to_polars()) == 7


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("p.csv", "a,b\n1,2\n", "not a policy file"),
        ("p.csv", "node,format\n0,mdsl-policy-1\n", "no column `stage`"),
        ("p.csv", "node,node,format\n0,0,mdsl-policy-1\n", "a column is there twice"),
        ("p.csv", "NODE,VAR:X,FORMAT\n0,1,mdsl-policy-1\n", "`VAR:X` was put in capitals"),
        ("p.json", "[1]", "not a policy file"),
        ("p.json", "{", "it is not JSON"),
        ("p.json", '{"format": "mdsl-policy-1"}', "no list of rows"),
        ("p.json", None, "cannot read the policy file"),
        ("p.txt", "", "ends in .csv, .json, .parquet or .xlsx"),
    ],
)
def test_other_files_are_refused(tmp_path, name, text, message):
    if text is not None:
        (tmp_path / name).write_text(text)
    with pytest.raises(mdsl.ModelError, match=message):
        mdsl.read_policy(tmp_path / name)


@pytest.mark.parametrize("suffix", [*SUFFIXES, "html"])
@pytest.mark.parametrize(
    ("cause", "raised"),
    [(OSError(28, "No space left"), mdsl.ModelError), (KeyboardInterrupt(), KeyboardInterrupt)],
)
def test_a_failed_write_leaves_the_earlier_file(tmp_path, monkeypatch, suffix, cause, raised):
    def fail(descriptor):
        raise cause

    path, solution = tmp_path / f"p.{suffix}", solved("used_car")
    path.write_text("earlier")
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(raised):
        (solution.report if suffix == "html" else solution.policy.write)(path)
    assert path.read_text() == "earlier"
    assert list(tmp_path.iterdir()) == [path]


def saved_again(path, change, separator=";", top=""):
    rows = list(csv.reader(path.read_text(encoding="utf-8-sig").splitlines()))
    with path.open("w", encoding="utf-8", newline="") as stream:
        stream.write(top)
        csv.writer(stream, delimiter=separator).writerows([change(cell) for cell in row] for row in rows)
    return path


def with_comma(cell):
    return cell.replace(".", ",").upper() if re.fullmatch(r"[-+.0-9e]+", cell) else cell


@pytest.mark.parametrize(("separator", "top"), [(";", ""), (";", "sep=;\n"), (",", ""), ("\t", "")])
@pytest.mark.parametrize("name", ["ragged", "football/football", "awkward"])
def test_a_csv_may_be_saved_with_decimal_commas(tmp_path, name, separator, top):
    policy = (awkward() if name == "awkward" else solved(name)).policy
    policy.write(tmp_path / "p.csv")
    again = mdsl.read_policy(saved_again(tmp_path / "p.csv", with_comma, separator, top))
    assert described(again) == described(policy)


@pytest.mark.parametrize(("written", "value"), [("2,625", 2.625), ("2.000,5", 2000.5), ("2.625", None)])
def test_thousands_beside_decimal_commas(tmp_path, written, value):
    (path := tmp_path / "p.csv").write_bytes((FIXTURES / "merged_v1.csv").read_bytes())
    saved_again(path, lambda cell: written if cell == "2.625" else with_comma(cell))
    if value == 2000.5:  # the root's reward must make up for it
        path.write_text(path.read_text("utf-8").replace("1,5;2.000,5", "1.999,375;2.000,5"), "utf-8")
    if value is None:
        with pytest.raises(mdsl.ModelError, match=r"`2\.625` in the column `value` is ambiguous"):
            mdsl.read_policy(path)
    else:
        assert mdsl.read_policy(path).root.value == value


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize("column", ["label", "random:rigs", "choice:survey", "var:drill[east]"])
def test_a_file_that_lost_a_column_is_refused(tmp_path, suffix, column):
    path = tmp_path / f"p.{suffix}"
    mdsl.read_policy(FIXTURES / "explicit_v1.json").write(path)
    if suffix == "json":
        path.write_text(path.read_text().replace(f'"{column}"', '"other"'))
    elif suffix == "csv":
        pl.read_csv(path, infer_schema=False).drop(column).write_csv(path)
    else:
        pl.read_parquet(path.read_bytes()).drop(column).write_parquet(path)
    with pytest.raises(mdsl.ModelError, match=r"lost a column: it was written with 7 .* and has 6"):
        mdsl.read_policy(path)


def test_no_label_in_a_csv_is_left_for_a_spreadsheet_to_convert(tmp_path):
    tempting = [
        "Jan-24",
        "MARCH1",
        "mars 5",
        "janv.24",
        "R5",
        "H24.1.1",
        "令和5年",
        "一月",
        "½",
        "12:30",
        "5%",
    ]
    tempting += ["WAHR", "vrai", "Yanl\u0131ş", "epätosi", "fałsz", "ложь", "Αληθές", "#N/A"]
    text = "stages 2  set Labels  stage 2 { random w in Labels ~ uniform(Labels)  maximize w == Labels[1] }"
    policy = mdsl.compile(text, {"Labels": [*tempting, "silver birch"]}).solve().policy
    policy.write(path := tmp_path / "p.csv")
    quoted = {f'"{label}"' for label in tempting}
    assert set(pl.read_csv(path)["random:w"]) == {None, "silver birch", *quoted}
    assert described(mdsl.read_policy(path)) == described(policy)
    assert member_of_text("Jan-24") == "Jan-24"  # as earlier releases wrote it
