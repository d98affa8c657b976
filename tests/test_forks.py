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


POLICIES = """
import multiprocessing, signal
from concurrent.futures import ProcessPoolExecutor
import polars as pl
import mdsl

def again(path):
    signal.alarm(100)
    solution = model.with_data(p=chunks).solve()
    solution.policy.write(path)
    policy = mdsl.read_policy(path)
    return solution, policy.root.value, policy.to_polars()["parent"].to_list()

chunks = pl.concat([pl.DataFrame({"S": [key], "p": [p]}) for key, p in (("a", 1), ("b", 2))], rechunk=False)
model = mdsl.compile("stages 2 set S = {a, b} param p[S] = 0 var x >= 0 <= sum(p) maximize x")
model.solve().policy.write("first.parquet")
mdsl.read_policy("first.parquet")
with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
    for solution, value, parents in pool.map(again, ["p.csv", "p.parquet"]):
        assert (solution.objective, value, parents) == (6, 6, [None, 0])
"""


def test_policies_are_written_and_read_in_a_forked_worker(tmp_path):
    run(tmp_path, POLICIES)
