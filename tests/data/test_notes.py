"""Notes and totals under a table, and tables that are longer than a range."""

import pytest

import mdsl
from tests.data.books import write_book
from tests.data.support import array, check, errors, members, over, table

AB = over(crop=["a", "b"])
both_readers = pytest.mark.parametrize("large", [0, 10**9], ids=["polars", "csv"])


def warned(read):
    return [(found.line, found.message) for found in read.reading.warnings]


NOTES = [
    "\nSource: ERP export, May",
    "\nSource: ERP export, 2024",
    "Source: ERP",
    '\n"Note 1: a; b, c"\nNote 2: d',
    "\nNotes:\nprovisional\nno VAT",
    "\n* provisional\n** estimated",
    "\n(1) Closed in May",
    "\n¹ Estimated",
    "\n# saved by hand",
    "\nAll figures are in thousands of euros.\n\n© The depot",
    "\nGenerated on 2024-05-01",
    "\n(2 rows affected)",
    "\nQuelle: Amt",
    "\nExtract: ERP",
    "\nFigures are provisional.",
    "\nSource: ERP, May\nNote: a, b\nNote: c, d\nNote: e, f",
]


@both_readers
@pytest.mark.parametrize("note", NOTES)
@pytest.mark.parametrize("body", ["crop\na\nb\n", "crop,price\na,1\nb,2\n", "crop;price\na;1,0\nb;2\n"])
def test_a_note_is_no_member(body, note, large):
    read = table(body + note, large)
    assert members(read, "crop") == ["a", "b"]
    ((line, message),) = warned(read)
    assert line == 4 + note.startswith("\n") and "is read as a note" in message
    if "price" in body:
        assert array(read, AB) == [1, 2]


@pytest.mark.parametrize("note", ["* provisional", "\nPrices in EUR"])
def test_a_row_with_one_cell_needs_fewer_signs(note):
    assert members(f"crop,price\na,1\nb,2\n{note}", "crop") == ["a", "b"]


@pytest.mark.parametrize(
    ("rows", "warning"),
    [
        ("Leeds\n\nBath\n\nYork", None),
        ("Leeds\nBath\nNewcastle upon Tyne", None),
        ("* Leeds\n* Bath\n* York", None),
        ("Source: a\nSource: b\nSource: c", None),
        ("1\n2\n\n3", None),
        ("Leeds\nBath\n\nYork", "`York` is read as a member of `S`, but it may be a note"),
        ("Leeds\nBath\n\nPrices in EUR", "may be a note"),
        ("Leeds\nBath\n* York", "may be a note"),
        ("Leeds\nNote: south\nBath\nYork", "looks like a note"),
        ("Leeds\nBath\nTotal (all)", "the last member of `S` is `Total (all)`"),
        ("Leeds\nNorth subtotal\nBath", "`North subtotal` is a member"),
    ],
)
def test_a_row_that_may_be_a_member_stays_one(rows, warning):
    read = table(f"S\n{rows}")
    assert list(map(str, members(read))) == [row for row in rows.split("\n") if row]
    assert [warning in message for _, message in warned(read)] == [True] * bool(warning)


def test_a_note_with_commas_under_one_column():
    assert members("S\na\nb\n\nPrices exclude VAT, as agreed with the buyer") == ["a", "b"]
    assert members("S\n1,5\n2,5\n\nSource: x, y") == [1.5, 2.5]
    assert members("S\n1\n2\n\nweeks are provisional") == [1, 2]


def test_a_last_row_of_sums_is_noticed_under_any_name():
    read = table("S,x,y\na,1,5\nb,2,5\nc,4,0.5\nUK,7,10.5")
    assert members(read) == ["a", "b", "c", "UK"]
    assert warned(read) == [(5, "`UK` is read as data, but has the sums of `a` to `c`")]
    read = table("S,x,y\na,1,5\nb,2,5\nc,4,0.5\nd,7,3")
    assert len(members(read)) == 4 and not warned(read)


def test_a_member_that_looks_like_a_note_keeps_its_value():
    assert array("crop,price\na,1\n\nSource: b,2", over(crop=["a", "Source: b"]), default=True) == [1, 2]


def test_a_param_passes_over_totals_that_are_no_members():
    assert array("crop,price\na,1\nb,2\nTotal,3\n\nSource: x", AB) == [1, 2]
    assert array("crop,1\na,1\nb,2\nGrand total,3", over(crop=["a", "b"], year=[1])) == [[1], [2]]
    assert array("crop,year,price\na,1,1\na total,,1\nb,1,2", over(crop=["a", "b"], year=[1])) == [[1], [2]]
    check(errors(array, "crop,price\na,1\nTotal,3", over(crop=["a", "total"]), True), "t.csv:3", "`Total`")


def model(folder, rows, *lines, **data):
    (folder / "t.csv").write_text(rows)
    return mdsl.compile("\n".join(["stages 1", *lines]), data, folder)


WEEKS = "week,demand\n1,5\n2,6\n3,7\n4,8"


def test_a_table_may_go_on_past_a_range(tmp_path):
    lines = "set Week = 1..3", 'param demand[Week] from "t.csv"', "maximize sum(demand)"
    short = model(tmp_path, WEEKS, *lines)
    assert (short.solve().objective, short.warnings) == (18, ())
    assert short.with_data(Week=range(1, 3)).solve().objective == 11
    for rows in ("week,a,b\n1,1,2\n2,3,4\n3,5,6", "crop,1,2,3\na,1,3,5\nb,2,4,6"):
        wide = model(
            tmp_path, rows, 'param p[week in 1..2, crop in {"a", "b"}] from "t.csv"', "maximize sum(p)"
        )
        assert wide.solve().objective == 10


@pytest.mark.parametrize(
    ("rows", "index", "objective", "words"),
    [
        (WEEKS, '2..3] from "t.csv"', 13, "`1` comes before `2..3`"),
        ("week,demand\n1,5\n22,6", '1..2] from "t.csv" default 0', 5, "other entries take the `default`"),
    ],
)
def test_ignored_rows_that_may_be_slips_are_told(tmp_path, rows, index, objective, words):
    read = model(tmp_path, rows, f"param demand[week in {index}", "maximize sum(demand)")
    assert read.solve().objective == objective
    assert [words in found.message for found in read.warnings] == [True]


@pytest.mark.parametrize(
    ("rows", "within"), [(WEEKS, "{1, 2, 3}"), (WEEKS + "\n4.5,1", "1..3"), (WEEKS + "\nfive,1", "1..3")]
)
def test_other_keys_outside_a_set_are_refused(tmp_path, rows, within):
    with pytest.raises(mdsl.ModelError, match="is not in"):
        model(tmp_path, rows, f'param demand[week in {within}] from "t.csv"', "maximize sum(demand)")


def test_the_other_sheets_are_named(tmp_path):
    write_book(tmp_path / "b.xlsx", Cover=[["About"], ["x"]], Prices=[["price"], [4]], Blank=[])
    for sheet, others in (("", "`Prices`, `Blank`"), ("#Blank", "`Cover`, `Prices`")):
        with pytest.raises(mdsl.ModelError, match=f'also has {others}: name a sheet as in "b.xlsx#'):
            mdsl.compile(f'stages 1\nparam price from "b.xlsx{sheet}"\nmaximize price', data_dir=tmp_path)
