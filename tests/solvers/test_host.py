"""A program that uses HiGHS itself, with its own number of threads, works beside mdsl."""

import os
import subprocess
import sys

import highspy
import numpy as np
import pytest

import mdsl
from tests.support import MODELS, ROOT

FARMER = MODELS / "farmer.mdsl"


def knapsack(threads):
    highs, rng = highspy.Highs(), np.random.default_rng(0)
    highs.silent()
    highs.setOptionValue("threads", threads)
    items = highs.addBinaries(20)
    for _ in range(3):
        highs.addConstr(highs.qsum(items * rng.integers(1, 99, 20)) <= 400)
    highs.setObjective(highs.qsum(items * rng.integers(1, 99, 20)), highspy.ObjSense.kMaximize)
    return highs


def solves(highs):
    return (highs.run(), highs.getModelStatus()) == (
        highspy.HighsStatus.kOk,
        highspy.HighsModelStatus.kOptimal,
    )


@pytest.fixture(autouse=True)
def _no_pool():
    highspy.Highs.resetThreadScheduler(True)
    yield
    highspy.Highs.resetThreadScheduler(True)


@pytest.mark.parametrize("threads", [1, 4, 7])
@pytest.mark.parametrize("name", ["farmer", "campaign"])
def test_the_hosts_models_work_after_and_between_solves(name, threads):
    model = mdsl.load(MODELS / f"{name}.mdsl")
    first = model.solve().objective
    assert solves(knapsack(threads))
    assert model.solve().objective == pytest.approx(first)
    assert highspy.Highs.getThreadSchedulerNumThreads() == threads
    assert solves(knapsack(threads))


def test_the_host_may_make_its_pool_in_the_middle_of_a_solve():
    model, results = mdsl.load(FARMER), []
    solution = model.solve(method="benders", progress=lambda _: results.append(solves(knapsack(4))))
    assert set(results) == {True}
    assert solution.objective == pytest.approx(model.solve().objective)


def solve_in_a_callback():
    highs, statuses = knapsack(1), []
    highs.cbMipImprovingSolution += lambda _: statuses.append(mdsl.load(FARMER).solve().status)
    print(solves(highs), set(statuses))


def test_a_solve_inside_the_hosts_callback_leaves_its_pool_alone():
    code = "from tests.solvers.test_host import solve_in_a_callback; solve_in_a_callback()"
    ran = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, cwd=ROOT, timeout=120)
    assert (ran.returncode, ran.stdout) == (0, "True {'optimal'}\n")


FORKED = """
import multiprocessing, signal, sys
import highspy

def solve(_):
    import mdsl
    signal.alarm(60)
    return mdsl.compile('''stages 1  set I = 1..30  var x[I] binary
        subject to room[k in 1..3]: sum((1 + (i * i * k + 7 * i) % 97) * x[i] for i in I) <= 400
        maximize sum((1 + (i * i * i) % 89) * x[i] for i in I)''').solve(method="monolithic").objective

host = highspy.Highs()
host.silent()
host.setOptionValue("threads", 2)
host.maximize(host.addBinary())
if sys.argv[1] == "early":
    solve(0)
with multiprocessing.get_context("fork").Pool(1) as pool:
    assert pool.apply_async(solve, [0]).get(50) == solve(0)
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork")
@pytest.mark.parametrize("imported", ["early", "late"])
def test_an_integer_solve_in_a_fork_of_a_host_with_a_pool(imported):
    subprocess.run([sys.executable, "-c", FORKED, imported], check=True, cwd=ROOT, timeout=120)
