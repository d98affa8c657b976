"""polars hangs in a forked child, once the parent has used it."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork")

SCRIPT = """
import datetime, multiprocessing, signal, sys
from concurrent.futures import ProcessPoolExecutor
import polars as pl
from tests.data.books import write_book

TEXT = 'stages 1\\nset S from "t.csv" column "key"\\nparam p[S] from "t.csv"\\nmaximize sum(p)'
frame = pl.DataFrame({"key": [f"member {k}" for k in range(12000)], "p": 0.5, "on": datetime.date.today()})
frame.write_csv("t.csv")
frame.write_parquet("t.parquet")
write_book("t.xlsx", One=[["key", "p"], ["a", 6000]])
chunks = pl.concat([frame[:5], frame[5:]], rechunk=False)
GIVEN = ["t.csv", "t.parquet", "t.xlsx", chunks, frame.lazy(), "t.xlsx#No"]

def solve(k):
    import mdsl
    signal.alarm(100)
    try:
        return mdsl.compile(TEXT).with_data({"t.csv": GIVEN[k]}).solve().objective
    except mdsl.ModelError as error:
        return str(error)

if sys.argv[1] == "early":
    import mdsl
    mdsl.compile(TEXT)
with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
    *found, lazy, faulty = pool.map(solve, range(len(GIVEN)))
assert found == [6000] * 4, found
assert lazy == 6000 or "collect it before the fork" in lazy, lazy
assert "no sheet `No`" in faulty, faulty
"""


def run(folder, script, *arguments):
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[1])}
    subprocess.run([sys.executable, "-c", script, *arguments], check=True, cwd=folder, env=environment)


@pytest.mark.parametrize("imported", ["early", "late"])
def test_tables_are_read_in_a_forked_worker(tmp_path, imported):
    run(tmp_path, SCRIPT, imported)
