"""Money, and what settles a point or a comma."""

from dataclasses import replace

import pytest

import mdsl
from mdsl.data.grid import Reading
from mdsl.data.table import open_table
from mdsl.limits import Limits
from tests.data.books import write_book
from tests.data.support import SPAN, array, check, errors, members, over, table

AB = over(crop=["a", "b"])
both_readers = pytest.mark.parametrize("large", [0, 10**9], ids=["polars", "csv"])


def prices(first, second, large=10**9, decimal=None, other=""):
    read = table(f'crop,price,other\na,"{first}","{other}"\nb,"{second}"', large)
    return replace(read, reading=Reading(decimal))


@both_readers
@pytest.mark.parametrize(
    ("first", "second", "values"),
    [
        ("$1,200.00", "$15.50", [1200, 15.5]),
        ("$1,200", "$15.50", [1200, 15.5]),
        ("-$5", "$-6", [-5, -6]),
        (" $ (1,200.00)", " $ -  ", [-1200, 0]),
        ("($1,200.50)", "7", [-1200.5, 7]),
        ("(1,200.00)", "(15.50)", [-1200, -15.5]),
        ("(5)", "6", [-5, 6]),
        ("(2.5%)", "1%", [-0.025, 0.01]),
        ("1.200,50-", "3,5", [-1200.5, 3.5]),
        ("1.200 €", "-1.430,75\xa0€", [1200, -1430.75]),
        ("€ 12,-", "€ 0,5", [12, 0.5]),
        ("£3", "£0.50", [3, 0.5]),
        ("R$ 1.200,00", "R$ 5", [1200, 5]),
        ("CHF 1'200.50", "CHF 3", [1200.5, 3]),
        ("1 200,50 zł", "3 zł", [1200.5, 3]),
        ("₹1,20,000", "₹5", [120000, 5]),
        ("$3.459", "$3.40", [3.459, 3.4]),
        ("(1)", "(2)", ["(1)", "(2)"]),
        ("(1,2)", "(2,3)", ["(1,2)", "(2,3)"]),
        ("EUR 5", "EUR 6", ["EUR 5", "EUR 6"]),
        ("$", "€", ["$", "€"]),
    ],
)
def test_amounts(first, second, values, large):
    assert array(prices(first, second, large), AB) == values


@pytest.mark.parametrize(
    ("second", "words"),
    [
        ("$1,200", ["ambiguous", "1200 or 1.200", "`decimal point`"]),
        ("$1.200", ["ambiguous"]),
        ("£5", ["is not in $", "one currency"]),
        ("-($5)", ["not a number"]),
        ("($5", ["not a number"]),
        ("$5k", ["not a number"]),
    ],
)
def test_amounts_in_doubt(second, words):
    check(errors(array, prices("$2", second), AB), "t.csv:3", *words)


def test_an_amount_is_a_label_as_a_member():
    assert members("S\n$5\n(1)") == ["$5", "(1)"]


@both_readers
@pytest.mark.parametrize(
    ("decimal", "cell", "value"),
    [
        (".", "1,200", 1200),
        (",", "1,200", 1.2),
        (",", "1.200", 1200),
        (".", "$1,200", 1200),
        (".", "$1.200", 1.2),
    ],
)
def test_a_declared_mark_settles_a_cell(decimal, cell, value, large):
    read = prices(cell, 3, large, decimal)
    assert (array(read, AB), read.reading.warnings) == ([value, 3], [])


def test_a_model_declares_its_mark_anywhere_and_once(tmp_path):
    (tmp_path / "t.csv").write_text('decimal\n"1,200"')
    text = 'stages 1 param decimal from "t.csv" param point = 1 param comma = point maximize decimal * comma '
    assert mdsl.compile(text + "decimal point", data_dir=tmp_path).solve().objective == 1200
    assert mdsl.compile(text + "decimal comma", data_dir=tmp_path).solve().objective == 1.2
    for ending, words in [
        ("", "add the line `decimal point` or `decimal comma`"),
        ("decimal dot", "`decimal point` or `decimal comma`"),
        ("decimal point decimal comma", "`decimal` is already given"),
    ]:
        with pytest.raises(mdsl.ModelError, match=words):
            mdsl.compile(text + ending, data_dir=tmp_path)


def test_a_table_that_contradicts_the_declared_mark():
    assert array(prices("0.5", 3, decimal=","), AB) == [0.5, 3]
    check(errors(array, prices("0.5", "1.200", decimal=","), AB), "t.csv:3", "model's `decimal comma`")
    read = prices("1.200", 3, decimal=",", other="0.5")
    assert array(read, AB) == [1200, 3]
    assert "seems to have decimal points" in read.reading.warnings[0].message


@both_readers
def test_decimal_commas_in_another_column_of_a_file_with_commas(large):
    assert array(prices("1.200", 3, large, other="1.430,75"), AB) == [1200, 3]
    read = prices("1.200", 3, large, other="1,2")
    assert array(read, AB) == [1.2, 3]
    assert "is read as 1.2, but another column" in read.reading.warnings[0].message


def sheet(folder, cell, other):
    write_book(folder / "b.xlsx", One=[["crop", "price", "other"], ["a", cell, other], ["b", 1.234]])
    return open_table("b.xlsx", folder, SPAN, Limits())


@pytest.mark.parametrize(
    ("cell", "other", "value", "warnings"),
    [
        ("1.200", "1.430,75", 1200, 0),
        ("1.234", "1.430,75 €", 1234, 0),
        (1.234, "1.430,75", 1.234, 0),
        ("1.200", "0.5", 1.2, 0),
        ("1,200", "1,430.75", 1200, 0),
        ("1.200", 0.5, 1.2, 1),
    ],
)
def test_text_in_a_workbook(tmp_path, cell, other, value, warnings):
    read = sheet(tmp_path, cell, other)
    assert (array(read, AB), len(read.reading.warnings)) == ([value, 1.234], warnings)


@pytest.mark.parametrize("cell", ["1.200", "1.234", "1,200"])
def test_text_in_a_workbook_that_nothing_settles(tmp_path, cell):
    check(errors(array, sheet(tmp_path, cell, "12,5"), AB), f"{tmp_path}/b.xlsx#One:2", "ambiguous")
