from datetime import datetime, time, timedelta

import polars as pl
import pytest

import mdsl
from mdsl.data.table import open_table
from mdsl.limits import Limits
from tests.data.books import write_book
from tests.data.support import SPAN, array, check, errors, members, over, table


def test_times_and_durations_in_a_workbook(tmp_path):
    cells = {
        time(0): "00:00:00",
        time(13, 30): "13:30:00",
        timedelta(hours=36): "36:00:00",
        timedelta(days=400): "9600:00:00",
        timedelta(hours=-6): "-06:00:00",
        timedelta(seconds=86.4): "00:01:26.400",
        datetime(2026, 1, 5): "2026-01-05",
        datetime(2026, 1, 5, 1): "2026-01-05 01:00:00",
    }
    write_book(tmp_path / "b.xlsx", One=[["S"], *([cell] for cell in cells)])
    assert members(open_table("b.xlsx", tmp_path, SPAN, Limits())) == list(cells.values())


@pytest.mark.parametrize(
    "spellings",
    [
        ["2026-01-05", "2026-01-05 00:00:00", "2026-01-05T00:00", "2026/01/05 12:00 AM"],
        ["2025-01-06", "2025/1/6", "6 Jan 2025", "06-JAN-2025", "Monday, January 6th, 2025", "2025年1月6日"],
        ["2026-01-05 01:00:00.500", "2026-01-05T01:00:00.500000"],
        ["2026-01-05T01:00:00Z", "2026-01-05 02:00:00+01:00"],
        ["00:00:00", "0:00", "1899-12-31", "1904-01-01"],
        ["13:30:00", "13:30", "1:30 PM", "1899-12-31 13:30:00", "0 days 13:30:00"],
        ["36:00:00", "1 day, 12:00:00", "1900-01-01 12:00:00"],
    ],
)
def test_any_spelling_of_a_moment_finds_it(spellings):
    for member in spellings:
        for cell in spellings:
            assert array(f'crop,price\n5:05,1\n"{cell}",2', over(crop=[member, "05:05:00"])) == [2, 1]


@pytest.mark.parametrize(
    ("keys", "cell"),
    [
        (["2026-01-05"], "2026-01-05 01:00"),
        (["2026-01-05 01:00"], "2026-01-05 01:00Z"),
        (["2026-01-05"], "05/01/2026"),
        (["2026-01-05"], "2026-13-45"),
        (["2026-01-05"], "5-Jan-26"),
        (["1:30", "01:30"], "01:30:00"),
    ],
)
def test_another_moment_or_a_doubtful_one_does_not(keys, cell):
    check(errors(array, f"crop,price\n{cell},1", over(crop=keys)), "t.csv:2", "is not in")


@pytest.mark.parametrize(
    ("cells", "keys"),
    [
        ([time(0), time(1)], ["01:00:00", "1:00", "1899-12-31 01:00:00"]),
        ([datetime(2026, 1, 4, 23), datetime(2026, 1, 5)], ["2026-01-05", "2026-01-05 00:00:00"]),
        ([timedelta(hours=1), timedelta(hours=36)], ["36:00:00", "1900-01-01 12:00:00"]),
    ],
)
def test_a_model_names_a_moment_in_any_spelling(tmp_path, cells, keys):
    write_book(tmp_path / "b.xlsx", One=[["T", "price"], *zip(cells, [1, 2], strict=True)])
    head = 'stages 1\nset T from "b.xlsx"\nparam price[T] from "b.xlsx"\nmaximize '
    for key in keys:
        for reward in (f'price["{key}"]', f'2 * ("{key}" in T)', f'sum(price[t] for t in T if t == "{key}")'):
            assert mdsl.compile(head + reward, data_dir=tmp_path).solve().objective == 2
    frame = pl.DataFrame({"T": cells, "price": [3, 4]})
    assert mdsl.compile(f'{head}price["{keys[0]}"]', {"price": frame}, tmp_path).solve().objective == 4


def test_two_spellings_in_one_set_are_told():
    read = table("S\n2025-01-06\n6 Jan 2025")
    assert len(members(read)) == 2
    assert ["the same date" in found.message for found in read.reading.warnings] == [True]
