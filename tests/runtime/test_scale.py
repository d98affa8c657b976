"""Blocks, workers and clusters change the time of a solve, and never its answer."""

import os
import pickle
import signal
import socket
import subprocess
import sys
import threading
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import pytest
from hypothesis import given
from hypothesis import strategies as st

import mdsl
from mdsl.ir.graph import merging as graph
from mdsl.methods.staged import backward
from mdsl.runtime import workers
from tests.methods.specs import specs
from tests.support import FOOTBALL, MODELS, ROOT

LARGE = {"squads": 4, "draws": 4, "seasons": 5}


@given(
    specs(coupled=False, risk=True) | specs(coupled=False, integer=False, bounded=False),
    st.sampled_from([1, 30]),
)
def test_depth_first_in_tiny_blocks_gives_the_same(spec, numbers):
    model = mdsl.compile(spec.text())
    whole = model.solve()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(graph, "BLOCK_NUMBERS", numbers)
        patch.setattr(backward, "_LAYER_NUMBERS", numbers)
        parts = model.solve(workers=1)
    assert (parts.status, parts.objective) == (whole.status, pytest.approx(whole.objective))


def test_memory_grows_with_the_policy_and_not_with_the_tree(monkeypatch):
    monkeypatch.setattr(graph, "BLOCK_NUMBERS", 50_000)
    monkeypatch.setattr("mdsl.methods.staged.method._WARM_HEAP", 1)
    text = "stages {}  samples 3  choice c in 1..4  random w ~ normal(0, 1) initial 0  maximize c * w"
    peaks = []
    for stages in (6, 7):
        model = mdsl.compile(text.format(stages))
        tracemalloc.start()
        model.solve(workers=1)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 3 * peaks[0]  # the policy has 3 times the nodes, and the tree 12 times


@pytest.fixture
def only_elsewhere(monkeypatch):
    """The calling process takes no task, so that the other workers are really used."""
    monkeypatch.setattr(workers.Workers, "_worth_starting", lambda *_: True)
    monkeypatch.setattr(workers, "_next", lambda waiting, finished: finished.get(timeout=0.05))


@pytest.mark.parametrize(("path", "data"), [(FOOTBALL, LARGE), (MODELS / "knapsacks.mdsl", {"horizon": 2})])
def test_workers_give_the_same_policy(request, path, data):
    model = mdsl.load(path, data)
    alone = model.solve(workers=1)
    request.getfixturevalue("only_elsewhere")
    shared = model.solve(workers=3)
    assert (shared.objective, shared.choices) == (pytest.approx(alone.objective, rel=1e-12), alone.choices)


def test_a_fault_in_a_worker_gets_its_path(only_elsewhere):
    text = "stages 5 samples 20\nrandom w ~ uniform(0, 1) initial 1\nstage 5 { maximize log(w - 0.001) }"
    with pytest.raises(mdsl.ModelError, match=r"log.*at stage 5, after w = .*; w = .*; w = .*; w = 0.000"):
        mdsl.compile(text).solve(workers=2)


def test_workers_are_safe_in_a_script_with_no_main_guard(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(f"import mdsl\nprint(mdsl.load({str(FOOTBALL)!r}, {LARGE}).solve(workers=2).status)")
    ran = subprocess.run([sys.executable, script], capture_output=True, text=True, cwd=ROOT, timeout=120)
    assert (ran.stdout, ran.stderr) == ("optimal\n", "")


def test_solves_from_several_threads_at_once():
    models = [
        mdsl.load(MODELS / f"{name}.mdsl") for name in ("farmer", "campaign", "dispatch", "pricing")
    ] + [mdsl.load(FOOTBALL)]
    with ThreadPoolExecutor(6) as pool:
        together = list(pool.map(lambda model: model.solve().objective, models * 3))
    assert together == pytest.approx([model.solve().objective for model in models] * 3)


@pytest.mark.parametrize("name", ["campaign.mdsl", "football/football.mdsl", "ragged.mdsl"])
def test_models_and_solutions_pickle(name):
    model = mdsl.load(MODELS / name)
    solution = model.solve(progress=lambda _: None, interrupt=threading.Event())
    assert pickle.loads(pickle.dumps(model)).solve().objective == pytest.approx(solution.objective)
    again = pickle.loads(pickle.dumps(solution))
    assert (again.to_dict(), again.policy.root.value) == (solution.to_dict(), solution.policy.root.value)


def test_progress_reaches_a_callback():
    seen = []
    mdsl.load(FOOTBALL, LARGE).solve(progress=seen.append, workers=1)
    done = [progress.nodes_done for progress in seen]
    assert done == sorted(done)
    assert (seen[-1].method, seen[-1].stage, seen[-1].seconds_left) == (
        "staged",
        1,
        pytest.approx(0, abs=1e-6),
    )
    seen.clear()
    solution = mdsl.load(MODELS / "campaign.mdsl").solve(progress=seen.append)
    assert seen[-1].bound <= solution.objective + 1e-6 <= seen[-1].incumbent + 2e-6  # it minimises


def test_a_cluster_survives_a_worker_killed_in_mid_solve():
    distributed = pytest.importorskip("distributed")
    model, killed = mdsl.load(FOOTBALL, {"squads": 4, "draws": 8, "seasons": 5}), []
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
        "silence_logs": 50,
    }
    with distributed.LocalCluster(**options) as cluster:

        def kill_one(progress):
            if not killed:
                killed.append(progress.seconds_left)
                os.kill(cluster.workers[0].pid, signal.SIGKILL)

        shared = model.solve(scheduler=cluster.scheduler_address, progress=kill_one)
    assert killed[0] > 0
    assert shared.objective == pytest.approx(model.solve(workers=1).objective, rel=1e-12)


def test_an_unreachable_scheduler_is_a_clear_error():
    pytest.importorskip("distributed")
    with socket.socket() as held:  # a port of our own, on which nothing listens
        held.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{held.getsockname()[1]}"
        with pytest.raises(mdsl.ModelError, match=f"cannot reach a Dask scheduler at {address}"):
            mdsl.load(FOOTBALL).solve(scheduler=address)
