import math
import unicodedata

import numpy as np
import pytest

from mdsl.data.sets import Domain
from mdsl.limits import Limits
from tests.data.support import array, check, errors, index_set, members, over, table

CLEAN = "crop,price\nblé,1.5\nNA,2000\n007,0.25\n"
CROPS = over(crop=["blé", "NA", "007"])
AB = over(crop=["a", "b"])
GRID = over(crop=["a", "b"], year=[1, 2, 3])
MODEL = "model.mdsl:7"
both_readers = pytest.mark.parametrize("large", [0, 10**9], ids=["polars", "csv"])


@both_readers
@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        *(CLEAN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n", ",,\n", "\n,\n", "\n \n")),
        *(CLEAN.replace(",", mark) for mark in ("\t", ";", "|", " , ", "\xa0,")),
        CLEAN.rstrip(),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", "\t").replace(".", ","),
        "sep=;\n" + CLEAN.replace(",", ";"),
        CLEAN.replace("crop,price", "Crop,PRICE"),
        unicodedata.normalize("NFD", CLEAN),
        *(title + CLEAN for title in ("Price\n", "Prices; by crop,\n\n", "\n\n", "Saved,today\nBy,me\n")),
        'crop,price\n "blé" , "1,5" \nNA,"2 000"\n"007",25%\n',
        "crop;price\nblé;3/2\nNA;2.000,0\n007;25 %\n",
        'note,price,crop\n"two\nlines, ""quoted""",+1.5,blé\n5" pipe,2e3,NA\n,.25,007\n',
        ",crop,price\n0,blé,1.5\n1,NA,2000\n2,007,0.25\n",
    ],
)
def test_saved_in_any_way(content, large):
    assert members(table(content, large), "crop") == ["blé", "NA", "007"]
    assert array(table(content, large), CROPS) == [1.5, 2000, 0.25]


@both_readers
@pytest.mark.parametrize(
    ("rows", "values"),
    [
        ('a,"1,234"\nb,"1,234.5"', [1234, 1234.5]),
        ('a,"1,234"\nb,"1,000,000"', [1234, 1000000]),
        ('a,"1,234"\nb,"0,5"', [1.234, 0.5]),
        ("a,1.234\nb,2", [1.234, 2]),
        ("a;1,234\nb;0,125", [1.234, 0.125]),
        ("a;1.234\nb;2.5", [1.234, 2.5]),
        ("a;1.234\nb;1.000,5", [1234, 1000.5]),
        ("a;1,234;0,5\nb;2", [1.234, 2]),
        ('a,1.234,"1,2"\nb,2,100.200.300', [1.234, 2]),
        ("a,inf\nb,-Infinity", [math.inf, -math.inf]),
        ("a,\u22123\nb,0.7%", [-3, 0.007]),
        ("a,1/3\nb,1'234.5", [1 / 3, 1234.5]),
        ("a,TRUE\nb,false", [1, 0]),
        ("a,true\nb,maybe", ["true", "maybe"]),
        ("a,NA\nb,007", ["NA", "007"]),
        ("a,2023/24\nb,2024-01-31", ["2023/24", "2024-01-31"]),
        ("a,1e300\nb,9007199254740993", [1e300, 2.0**53]),
    ],
)
def test_values(rows, values, large):
    header = "crop;price;other\n" if ";" in rows else "crop,price,other\n"
    assert array(table(header + rows, large), AB) == values


@both_readers
@pytest.mark.parametrize(
    ("content", "place", "words"),
    [
        (
            'crop,price\na,2.5\nb,"1,234"',
            "t.csv:3",
            ["`1,234`", "ambiguous", "`price`", "1234 or 1,2340", "`decimal comma`"],
        ),
        ("crop;price\na;2\nb;1,234", "t.csv:3", ["`1,234`", "ambiguous"]),
        ("crop;price\na;2,5\nb;1.234", "t.csv:3", ["`1.234`", "ambiguous"]),
        ("crop;price\na;2\nb;1.234", "t.csv:3", ["`1.234`", "ambiguous"]),
        ("crop,price\na,2\nb,NA", "t.csv:3", ["`NA`", "not a number", "leave the cell empty"]),
        ("crop,price\na,2\nb,007", "t.csv:3", ["leading zero"]),
        ("crop,price\na,2\nb,2024-03-01", "t.csv:3", ["fraction into a date"]),
        ("crop,price\na,2\nb,3 kg", "t.csv:3", ["without a unit"]),
        ("crop,price\na,2\nb,1/0", "t.csv:3", ["`1/0`"]),
        ("crop,price\na,2\nb,1e999", "t.csv:3", ["`1e999`"]),
        ("crop,price\na,2\nb,-1e300", "t.csv:3", ["too far below zero"]),
        ("crop,price\na,$2\nb,€3", "t.csv:3", ["currency"]),
        ("crop,price\na,#N/A\nb,x", "t.csv:2", ["spreadsheet error #N/A"]),
        ("crop,price\na,2\nb,", "t.csv:3", ["`price[b]` is empty", "default"]),
        ("crop,price\na,2\n,3", "t.csv:3", ["column `crop` is empty"]),
        ("crop,price\na,2\nB,3", "t.csv:3", ["`B`", "`Crops`", "`price`", "did you mean `b`"]),
        ("crop,price\na,2\nb,3\n\na,2", "t.csv:5", ["`price[a]` is repeated", "row 2"]),
        ('crop,price,note\na,2,"x\ny"\nc,3', "t.csv:4", ["`c`", "has `a`, `b`"]),
        ("crop,price\na,2,5\nb,3", "t.csv:2", ["more cells than the header", "quotes"]),
        ('crop,price\na,"2\nb,3', "t.csv:2", ["quote", "not closed"]),
        pytest.param('crop,price\na,"2\n' + "b,3\n" * 40000, "t.csv:2", ["too long"], id="long"),
        ("crop,Price,PRICE\na,1,2", "t.csv:1", ["columns 2 and 3"]),
        ("crop,price\na,2", MODEL, ["t.csv has no value for `price[b]`"]),
        ("crop,prices\na,2", MODEL, ["needs a column `price`", "did you mean `prices`"]),
        ("crop,cost\na,2", MODEL, ["`crop`, `cost`", 'column "']),
        ("plant,price\na,2", MODEL, ["needs a column `crop`", "name the index"]),
        ("\n,\n", MODEL, ["is empty"]),
        ("", MODEL, ["is empty"]),
    ],
)
def test_faults(content, place, words, large):
    found = errors(lambda: array(table(content, large), AB))
    check(found, place, *words)
    if place != MODEL:
        assert found[0].span.text == content.split("\n")[found[0].line - 1]


def test_several_faults_in_one_run():
    assert [error.line for error in errors(array, "crop,price\nx,1\na,y\nz,2", AB)] == [2, 3, 4]
    found = errors(array, "crop,price\n" + "x,1\n" * 500, AB)
    assert len(found) == 10 and "490 more" in found[-1].message


def test_keys():
    cells = "3.0 3 -2 0.5 1e-05 007 12E3 +44 1/2 5% inf 9007199254740993 9007199254740992"
    assert members("S\n" + cells.replace(" ", "\n")) == [3, -2, 0.5, 1e-5, *cells.split()[5:]]
    assert members('S,x\n"a,"" ,b",1') == ['a," ,b']
    assert members("S;x\n0,5;1\n3,0;1") == [0.5, 3]
    assert members('S,x\n"1,0",1\nvan\xa0Dijk,1') == ["1,0", "van Dijk"]


@both_readers
@pytest.mark.parametrize(
    ("keys", "cells"),
    [
        (["3", "007"], ["3", "007"]),
        ([3, 7], ["3.0", "+7"]),
        (["1.10", "1.1"], ["1.10", "1.1"]),
        ([0.25, 1], ["25%", "TRUE"]),
        (["9007199254740992", "9007199254740993"], ["9007199254740992", "9007199254740993"]),
    ],
)
def test_cells_find_their_members(keys, cells, large):
    assert array(table(f"crop,price\n{cells[1]},2\n{cells[0]},1", large), over(crop=keys)) == [1, 2]


def test_sets():
    assert members("tree\noak\nash\noak") == ["oak", "ash"]
    assert members("x,s\n1,oak\n2,\n3,ash") == ["oak", "ash"]
    assert members("Trees\n\ntree\noak\nash", "tree") == ["oak", "ash"]
    assert members("a,b\nx,1\ny,2\nx,1.0", "b", "a") == [(1, "x"), (2, "y")]
    assert members("a,b\n", "a", "b") == []


@pytest.mark.parametrize(
    ("content", "columns", "place", "words"),
    [
        ("a,b\n1,2", (), MODEL, ["needs a column `S`"]),
        ("a,b\n1,", ("a", "b"), "t.csv:2", ["column `b` is empty"]),
        ("1\n2\n3", (), "t.csv:1", ["not with a header"]),
        ("Trees\n\ntree\noak", (), "t.csv:1", ["a title or the header"]),
        ("S\n1.1\n1.10", (), "t.csv:3", ["`1.10` and `1.1` are one number"]),
        ("S\n1,234", (), "t.csv:2", ["ambiguous"]),
    ],
)
def test_set_faults(content, columns, place, words):
    check(errors(members, content, *columns), place, *words)


def test_scalars():
    assert array("price\n76,53") == array("x,price\n1,76.53\n2,") == array("Price\n76.53") == 76.53
    assert array("Market value,x\noak,1", column="market value") == "oak"
    assert array("Prices, as of May\nprice\n5") == 5
    assert array("price\n", default=True) is None
    check(errors(array, "price\n1\n2"), "t.csv:3", "has no index")
    check(errors(array, "name,value\nprice,1\nrate,2"), MODEL, "needs a column `price`")


def test_entries_that_may_be_missing():
    assert array("crop,price\nb,2\na,", AB, default=True) == [None, 2]
    assert array("crop,price\na,1", AB, optional=np.array([False, True])) == [1, None]
    check(errors(array, "crop,price\na,1", AB, optional=np.array([True, False])), MODEL, "`price[b]`")
    pairs = over([[False, True], [True, False]], i=[1, 2], j=[1, 2])
    assert array("i,j,price\n1,2,5\n2,1,6\n1,1,0", pairs) == [[None, 5], [6, None]]
    check(errors(array, "crop,year,price\n", GRID), MODEL, "`price[a,1]`", "and 1 more")


def test_columns_of_an_index():
    cities = index_set(["a", "b"], "Cities")
    assert array("cities,price\na,1\nb,2", Domain((cities,), ((),))) == [1, 2]
    assert array(",price\na,1\nb,2", AB) == [1, 2]
    assert array("crop,Price,price\na,0,1\nb,0,2", AB) == [1, 2]
    twice = errors(array, "cities,to,price\na,b,1", Domain((cities, cities), ((), ())))
    assert "more than once" in twice[0].message


def test_sets_of_tuples():
    links, content = [("x", 1), ("y", 2)], "b,a,price\n2,y,6\n1,x,5"
    assert array(content, over(a_b=links)) == [5, 6]
    assert array(content, Domain((index_set(links, columns=("a", "b")),), (("link",),))) == [5, 6]
    assert array("a,1,2\nx,5,\ny,,6", over(a_b=links)) == [5, 6]
    assert array("a,b,price\n", over(a_b=[])) == []
    check(errors(array, content + "\n2,x,7", over(a_b=links)), "t.csv:4", "`x,2` is not in `A_Bs`")
    check(errors(array, content, over(link=links)), MODEL, "each part of the tuples")


@both_readers
@pytest.mark.parametrize(
    "content",
    [
        "crop,1,2,3\na,1,2,3\nb,4,5,6",
        ",3,2,1.0\nb,6,5,4\na,3,2,1",
        "price,1,2,3,total\na,1,2,3,6\nb,4,5,6,15",
        "year,A,B\n1,1,4\n2,2,5\n3,3,6",
        "Price\n\n,,a,b\n,1,1,4\n,2,2,5\n,3,3,6",
        ",plant,1,2,3\n0,a,1,2,3\n1,b,4,5,6",
    ],
)
def test_wide(content, large):
    assert array(table(content, large), GRID) == [[1, 2, 3], [4, 5, 6]]


def test_wide_over_one_set_twice():
    square = over(i=["a", "b"], j=["a", "b"])
    assert array(",a,b\na,1,2\nb,3,4", square) == array("j,a,b\na,1,3\nb,2,4", square) == [[1, 2], [3, 4]]
    assert array(",1,2\n1,1,4\n2,2,5\n3,3,6", over(i=[1, 2], j=[1, 2, 3])) == [[1, 2, 3], [4, 5, 6]]


@pytest.mark.parametrize(
    ("content", "place", "words"),
    [
        ("crop,1,2,33\na,1,2,3", "t.csv:1", ["column `33` names no member of `Years`"]),
        ("crop,1,2,\na,1,2,3", "t.csv:1", ["column 4 names no member"]),
        ("crop,1,2,2.0\na,1,2,3", "t.csv:1", ["columns 3 and 4"]),
        ("crop,1,2,3\nc,1,2,3", "t.csv:2", ["`c`"]),
        ("crop,1,2,3\na,1,x,3", "t.csv:2", ["`x` in column `2`"]),
    ],
)
def test_wide_faults_are_not_hidden_by_a_default(content, place, words):
    check(errors(array, content, GRID, default=True), place, *words)


@both_readers
def test_limits(large):
    check(errors(table, CLEAN, large, Limits(entries=7)), "t.csv", "8 cells", "--limit entries")
    check(errors(members, table(CLEAN, large, Limits(set_size=2)), "crop"), MODEL, "3 members")
    check(errors(array, table("price\n1", large, Limits(entries=5)), GRID), MODEL, "6 entries")
