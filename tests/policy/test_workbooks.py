"""Policies in xlsx."""

import re
import subprocess
import sys
import time
import zipfile

import fastexcel
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mdsl
from mdsl.ir.members import Symbols
from mdsl.limits import Limits
from mdsl.policy.files import xlsx
from mdsl.policy.tables.policy_table import PolicyTable
from tests.policy.support import FIXTURES, described, solved
from tests.support import MODELS, cli

TEMPTING = ["001", "1e3", "2024-01", "=x", "TRUE", "a<b&c"]
MARKED_UP = ["{=x}", "https://example.org", "<r>x</r>"]


def test_another_reader_finds_each_label_as_text(tmp_path):
    text = "stages 2  set Labels  stage 2 { random w in Labels ~ uniform(Labels)  maximize w == Labels[1] }"
    mdsl.compile(text, {"Labels": TEMPTING}).solve().policy.write(tmp_path / "p.xlsx")
    frame = fastexcel.read_excel(tmp_path / "p.xlsx").load_sheet("policy").to_polars()
    assert set(frame["random:w"]) == {None, *TEMPTING}
    assert frame["probability"].to_list() == pytest.approx([1, *[1 / 6] * 6], rel=1e-15)
    sheet = zipfile.ZipFile(tmp_path / "p.xlsx").read("xl/worksheets/sheet1.xml").decode()
    assert all(f's="2" t="inlineStr"><is><t>{label}</t>' in sheet for label in TEMPTING[:-1])


@given(st.text() | st.sampled_from(["inf", "-inf", "_x0041_", "_x005F_x0041_", '"', "[1]"]))
def test_any_label_survives_a_cell(label):
    text = xlsx._text(label)
    assert xlsx.member_of_cell(text) == label and text.isprintable() and not xlsx._CODE.search(text)


def test_every_digit_and_character_comes_back(tmp_path):
    numbers = [
        0.1 + 0.2,
        5e-324,
        sys.float_info.max,
        2**53 - 1,
        *np.random.default_rng(0).normal(size=99).tolist(),
    ]
    cells = [*numbers, *TEMPTING, *MARKED_UP]
    xlsx.write_workbook(
        {"policy": PolicyTable({"x": np.array(cells, object)}, Symbols())}, tmp_path / "p.xlsx"
    )
    sheet = xlsx.read_sheet((tmp_path / "p.xlsx").read_bytes(), "p.xlsx", Limits())
    found = [sheet.values[other] or number for other, number in zip(sheet.other, sheet.number, strict=True)]
    assert found[:-1] == ["x", *cells]


def test_a_later_write_gives_the_same_bytes(tmp_path):
    policy = solved("used_car").policy
    policy.write(tmp_path / "first.xlsx")
    time.sleep(2.1)  # a zip file counts in steps of two seconds
    policy.write(tmp_path / "second.xlsx")
    first, second = (each.read_bytes() for each in tmp_path.iterdir())
    assert first == second


@pytest.mark.parametrize("most", [100, 5_000, 20_000])
def test_a_disk_that_fills_up_leaves_one_message_and_no_file(tmp_path, most):
    resource = pytest.importorskip("resource")
    ran = subprocess.run(
        [
            sys.executable,
            "-B",
            "-m",
            "mdsl",
            "solve",
            MODELS / "maintenance.mdsl",
            "--policy",
            tmp_path / "p.xlsx",
        ],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (most, most)),
        capture_output=True,
        text=True,
    )
    assert (ran.returncode, ran.stderr) == (2, f"error: cannot write {tmp_path / 'p.xlsx'}: File too large\n")
    assert not list(tmp_path.iterdir())


def test_a_workbook_that_another_program_saved_opens():
    """It has shared strings, a sheet of notes in front, a title, and a further column."""
    again, first = (mdsl.read_policy(FIXTURES / name) for name in ("saved_again.xlsx", "merged_v1.json"))
    assert described(again) == described(first)


@pytest.mark.parametrize(
    ("limit", "words"), [("ROWS", "needs 6 rows"), ("COLUMNS", "columns"), ("CHARACTERS", "a cell needs")]
)
def test_past_a_limit_of_excel_the_earlier_file_stays(tmp_path, monkeypatch, limit, words):
    monkeypatch.setattr(xlsx, f"_MOST_{limit}", 5)
    (path := tmp_path / "p.xlsx").write_text("earlier")
    ran = cli("solve", MODELS / "used_car.mdsl", "--policy", path)
    assert (ran.code, words in ran.err, "Excel takes at most 5" in ran.err) == (2, True, True)
    assert [each.read_text() for each in tmp_path.iterdir()] == ["earlier"]


def test_a_damaged_workbook_is_refused(tmp_path):
    solved("used_car").policy.write(path := tmp_path / "p.xlsx")
    whole, raw = described(mdsl.read_policy(path)), path.read_bytes()
    for at in range(0, len(raw), 29):
        path.write_bytes(raw[:at])
        with pytest.raises(mdsl.ModelError):
            mdsl.read_policy(path)
        path.write_bytes(raw[:at] + bytes([raw[at] ^ 0x55]) + raw[at + 1 :])
        try:
            assert described(mdsl.read_policy(path)) == whole
        except mdsl.ModelError as error:
            assert "p.xlsx" in str(error)


def test_a_policy_that_is_not_listed_opens_on_simulated_nodes(tmp_path):
    model = mdsl.load(MODELS / "savings.mdsl", limits={"listed_nodes": 1})
    model.solve("benders").policy.write(tmp_path / "p.xlsx")
    book = fastexcel.read_excel(tmp_path / "p.xlsx")
    assert book.sheet_names == ["simulated nodes", "policy"]
    assert "share_of_paths" in book.load_sheet(0).to_polars().columns
    assert not mdsl.read_policy(tmp_path / "p.xlsx").listed


def with_sheet(path, change):
    with zipfile.ZipFile(path) as book:
        parts = {name: book.read(name) for name in book.namelist()}
    with zipfile.ZipFile(path, "w") as book:
        for name, part in parts.items():
            book.writestr(name, change(part.decode()) if name.endswith("sheet1.xml") else part)
    return path


@pytest.mark.parametrize(
    "change",
    [
        lambda xml: re.sub("<(/?)(?=[a-z])", r"<\1x:", xml).replace("xmlns=", "xmlns:x="),
        lambda xml: re.sub('<c (r="\\w+")([^>]*)>', r"<c\2 \1>", xml),
        lambda xml: xml.replace('"><v>', '" t="n">\n <f>1+1</f><v>'),
        lambda xml: xml.replace("</row>", '<c r="XFD9" s="1"/></row>'),
        lambda xml: xml.replace("</sheetData>", '<row><c r="A99" t="str"><v></v></c></row></sheetData>'),
    ],
)
def test_a_sheet_may_be_spelled_otherwise(tmp_path, monkeypatch, change):
    monkeypatch.setattr(xlsx, "_BYTES_AT_ONCE", 3000)
    solved("used_car").policy.write(path := tmp_path / "p.xlsx")
    assert described(mdsl.read_policy(with_sheet(path, change))) == described(solved("used_car").policy)


@pytest.mark.parametrize("cell", ['t="e"><v>#REF!</v>', 't="b"><v>1</v>', 't="str"><v>1</v>'])
def test_a_cell_that_is_no_number_is_not_read_as_one(tmp_path, cell):
    solved("used_car").policy.write(path := tmp_path / "p.xlsx")
    with pytest.raises(mdsl.ModelError, match="the column `stage`"):
        mdsl.read_policy(with_sheet(path, lambda xml: xml.replace('"B2"><v>1</v>', f'"B2" {cell}')))
