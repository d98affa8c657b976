"""Rows and columns that add up others."""

import numpy as np
import pytest

import mdsl
from mdsl.data.sums import unlabelled
from tests.data.support import members, table

SET = 'set S from "t.csv" column "k" param p[k in S] from "t.csv"'
PAIRS = 'set S from "t.csv" column "k" set R from "t.csv" column "r" param p[k in S, r in R] from "t.csv"'
ROWS = 'set S from "t.csv" rows param p[S] from "t.csv"'
WIDE = 'set S from "t.csv" column "k" set R from "t.csv" header param p[k in S, R] from "t.csv"'
ACROSS = 'set S from "t.csv" header param p[S] from "t.csv"'


def read(folder, rows, text):
    (folder / "t.csv").write_text(rows.replace(" / ", "\n"))
    model = mdsl.compile(f"stages 1 {text} maximize sum(p)", data_dir=folder)
    return pytest.approx(model.solve().objective), [found.message for found in model.warnings]


@pytest.mark.parametrize(
    ("rows", "text", "total", "words"),
    [
        ("k,p / a,10 / b,20 / Total x,30 / c,5 / d,6 / Total y,11", SET, 41, "`Total x`, `Total y`"),
        ("k,p / a,1 / b,2 / x Total,3 / c,5 / y Total,5 / Grand Total,8", SET, 8, "`Grand Total`"),
        ("k,p / Total,7 / a,3 / b,4", SET, 7, "`Total`"),
        ("k,p / Shell,3 / Total Energies,9 / BP,4 / Total,16", SET, 16, "row of `Total` is"),
        ("k,p / a,33.3 / b,33.3 / c,33.3 / TOTAL,100", SET, 99.9, "`TOTAL`"),
        ("k;p / a;1.200,50 € / b;800,00 € / Summe;2.000,50 €", SET, 2000.5, "`Summe`"),
        ("id,k,p,price / 1,a,3,8 / 2,b,4,2 / 3,Total,7,6", SET, 7, "`Total`"),
        ("k,p / a,2 / b,4 / Total,6 / Average,3", SET, 6, "`Average`"),
        ("k,r,p / a,n,1 / a,s,2 / a,Total,3 / b,n,4 / b,s,5 / b,Total,9", PAIRS, 12, "`Total`"),
        ("k,r,p / a,n,1 / a,s,2 / b,n,4 / b,s,7 / All,n,5 / All,s,9", PAIRS, 14, "`All`"),
        ("day,p / 1,60 / 2,75 / 3,60 / Total,195", ROWS, 195, "`Total`"),
        ("Jan,Feb,Total / 1,3,4", ACROSS, 4, "column of `Total`"),
    ],
)
def test_label_and_numbers_leave_a_total_out(tmp_path, rows, text, total, words):
    found, (message,) = read(tmp_path, rows, text)
    assert found == total and words in message and "left out" in message


def test_totals_both_ways(tmp_path):
    found, messages = read(tmp_path, "k,n,w,Total / a,1,2,3 / b,4,7,11 / Total,5,9,14", WIDE)
    assert (found, len(messages)) == (14, 2)


@pytest.mark.parametrize(
    ("rows", "text", "total", "words"),
    [
        ("k,Jan,Feb,Mar,Q1 / a,1,2,3,6 / b,3,4,5,12", WIDE, 36, "`Q1`"),
        ("k,a,b,c,d,H1,H2 / x,11,23,35,42,34,77 / y,31,47,50,13,78,63", WIDE, 504, "`H1`"),
        ("Jan,Feb,Mar,Q1 / 10,20,30,60", ACROSS, 120, "`Q1`"),
        ("k,p / UK,425 / a,123 / b,201 / c,101", SET, 850, "`UK`"),
        ("k,p / a,123 / b,201 / c,101 / North,425 / d,7", SET, 857, "`North`"),
        ("k,p / a,10 / b,20 / North,30 / c,5 / d,6 / South,11", SET, 82, "`South`"),
        ("k,r,p / a,n,11 / a,s,23 / b,n,40 / b,s,17 / UK,n,51 / UK,s,40", PAIRS, 182, "`UK`"),
        ("p / 1 / 2 / 4 / 7", ROWS, 14, "row 5"),
        ("k,p / a,1 / b,2 / Total,9", SET, 12, "`Total`"),
        ("k,p,q / a,1,5 / b,2,9 / Total Energies,3,4", SET, 6, "`Total Energies`"),
    ],
)
def test_one_sign_only_warns(tmp_path, rows, text, total, words):
    found, (message,) = read(tmp_path, rows, text)
    assert found == total and words in message


@pytest.mark.parametrize(
    "values",
    [
        (1, 2, 3),
        (100, 200, 300, 7),
        (0.5, 0.25, 0.15, 0.1),
        (0, 0, 0, 0),
        (5, 0, 0, 5),
        (1, 1, 2, 3, 5, 8),
        range(40),
    ],
)
def test_ordinary_numbers_are_no_total(tmp_path, values):
    rows = "k,p,q / " + " / ".join(f"a{k},{value},{10 * value}" for k, value in enumerate(values))
    assert read(tmp_path, rows, SET) == (sum(values), [])


def test_a_total_that_the_model_names_stays(tmp_path):
    rows = "k,p / a,1 / b,2 / Total,3"
    assert read(tmp_path, rows, 'param p[k in {"a", "b", "Total"}] from "t.csv"') == (6, [])
    assert read(tmp_path, "k,why,p / a,,1 / b,,2 / c,total loss,3", SET) == (6, [])


def test_chance_seldom_warns():
    random = np.random.default_rng(0)
    tables = (
        random.integers(1, most, (1, size)) for most in (10, 1000) for size in range(3, 13) for _ in range(20)
    )
    assert sum(bool(unlabelled(each.astype(float), True, each.size)) for each in tables) < 12


@pytest.mark.parametrize(("label", "size"), [("Total", 3000), ("UK", 3001)])
def test_a_long_table(label, size):
    rows = "".join(f"a{k},{k % 7}\n" for k in range(3000))
    long = table(f"S,p\n{rows}{label},{sum(k % 7 for k in range(3000))}", large=0)
    assert len(members(long)) == size
    assert [label in found.message for found in long.reading.warnings] == [True]
