"""Formulas, errors, charts and merged cells in workbooks."""

import re
import zipfile

import pytest
import xlsxwriter

import mdsl
from tests.data.books import write_book

ONE = 'set S from "b.xlsx" column "k" param p[k in S] from "b.xlsx" default 0'
TWO = 'param p[k in {"a", "b"}, r in {"n", "s"}] from "b.xlsx" default 0'


@pytest.fixture
def read(tmp_path):
    def read(text=ONE):
        model = mdsl.compile(f"stages 1 {text} maximize sum(p)", data_dir=tmp_path)
        return model.solve().objective, [found.message for found in model.warnings]

    return read


@pytest.fixture
def write(tmp_path):
    def write(rows, *merged, more=lambda book, sheet: None):
        with xlsxwriter.Workbook(tmp_path / "b.xlsx") as book:
            sheet = book.add_worksheet()
            for cells in merged:
                sheet.merge_range(cells, "", book.add_format())
            for k, row in enumerate(rows):
                sheet.write_row(k, 0, row)
            more(book, sheet)

    return write


def rewrite(path, pattern, new):
    with zipfile.ZipFile(path) as book:
        parts = {name: book.read(name) for name in book.namelist()}
    with zipfile.ZipFile(path, "w") as book:
        for name, xml in parts.items():
            book.writestr(name, re.sub(pattern, new, xml))


def test_a_formula_that_no_program_computed(write, read):
    write([["k", "p"], ["a", 1], ["b", "=B2*2"]])
    with pytest.raises(mdsl.ModelError, match=r":3: .*formula with no saved value"):
        read()
    write([["k", "q", "p"], ["z"]], more=lambda _, sheet: sheet.write_array_formula("B2:C2", "{=E1:F1}"))
    with pytest.raises(mdsl.ModelError, match="formula with no saved value"):
        read()


def test_formulas_whose_values_are_known_or_not_needed(tmp_path, write, read):
    write([["k", "p", "q"], ["a", 1, "=1"], ["b", 2], ["Total", "=SUM(B2:B3)"]])
    assert read()[0] == 3
    write([["k", "p"], ["a", "=0"], ["b"]], more=lambda _, sheet: sheet.write_formula("B3", "=4", None, 4))
    assert read() == (4, ["column `p` has a formula that may never have been computed"])
    write([["k", "p"], ["a", 1], ["b", "=B2-1"]])
    rewrite(tmp_path / "b.xlsx", b' fullCalcOnLoad="1"', b"")
    assert read() == (1, [])


@pytest.mark.parametrize(
    ("cell", "pattern", "new", "words"),
    [
        ("#SPILL!", b"^$", b"", "#SPILL!"),
        ("#DIV/0!", b' r="[A-Z]*[0-9]+"', b"", "#DIV/0!"),
        ("=A1", b"><f>A1</f><v></v>", b' t="str"><f>A1</f>', "no saved value"),
    ],
)
def test_a_faulty_cell_matters_only_where_it_is_read(tmp_path, read, cell, pattern, new, words):
    write_book(tmp_path / "b.xlsx", One=[["k", "p", "q"], ["a", 1, 2], ["b", 3, cell]])
    rewrite(tmp_path / "b.xlsx", pattern, new)
    assert read() == (4, [])
    with pytest.raises(mdsl.ModelError, match=f":3: .*{words}"):
        read('set S from "b.xlsx" column "k" param p[k in S] from "b.xlsx" column "q" default 0')


def test_charts_are_passed_over(tmp_path, read):
    with xlsxwriter.Workbook(tmp_path / "b.xlsx") as book:
        chart = book.add_chart({"type": "bar"})
        chart.add_series({"values": "=Data!$A$2:$A$2"})
        book.add_chartsheet("Plot").set_chart(chart)
        book.add_worksheet("Blank")
        book.add_worksheet("Data").write_column("A1", ["p", 5])
    assert read('set S from "b.xlsx" rows param p[S] from "b.xlsx"') == (5, [])
    with pytest.raises(mdsl.ModelError, match="a chart and no cells in `Plot`"):
        read('param p from "b.xlsx#Plot"')


def test_hidden_rows_and_east_asian_dates(write, read):
    def more(book, sheet):
        sheet.write("A2", 45663, book.add_format({"num_format": 31}))
        sheet.set_row(1, options={"hidden": True})

    write([["k", "p"], [None, 4]], more=more)
    assert read('param p[k in {"2025-01-06"}] from "b.xlsx"') == (4, [])


@pytest.mark.parametrize(
    ("rows", "merged", "text", "total"),
    [
        ([["k", "r", "p"], ["a", "n", 1], [None, "s", 2], ["b", "n", 4]], ["A2:A3"], TWO, 7),
        (
            [["Costs"], ["k", "p"], ["a", 1], [], ["Source: ERP"]],
            ["A1:B1", "A5:B5"],
            TWO.replace(', r in {"n", "s"}', ""),
            1,
        ),
        ([["k", "p", "why"], ["a", 1, "x"], [None, None, "y"], ["b", 2]], ["A2:A3", "B2:B3"], ONE, 3),
        ([["k", "cost"], [None, "n", "s"], ["a", 1, 2], ["b", 4, 9]], ["A1:A2", "B1:C1"], TWO, 16),
        ([["id", "k", "p"], ["North"], [1, "a", 5]], ["A2:C2"], ONE, 5),
    ],
)
def test_merged_cells_that_leave_no_doubt(write, read, rows, merged, text, total):
    write(rows, *merged)
    assert read(text) == (total, [])


@pytest.mark.parametrize(
    ("rows", "merged", "text", "total"),
    [
        ([["k", "n", "s"], ["a", 5], ["b", 3, 4]], "B2:C2", TWO, 17),
        ([["k", "p"], ["a", 5], ["b"]], "B2:B3", ONE, 10),
        ([["k", "p"], ["a", 5], ["b", 2]], "B2:B3", ONE, 7),
        ([["k", "p"], ["a", 5, 6]], "B1:C1", ONE, 5),
    ],
)
def test_a_doubt_names_the_merging(write, read, rows, merged, text, total):
    write(rows, merged)
    found, (message,) = read(text)
    assert found == total and "merged" in message and merged in message


def test_an_error_names_the_merging(write, read):
    write([["k", "p"], ["a", 1], [None, 2]], "A2:A3")
    with pytest.raises(mdsl.ModelError, match=r"(?s)repeated.*merged cells: A2:A3"):
        read()
