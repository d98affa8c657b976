"""A Dask cluster is left idle, and its troubles end in a clear error."""

import subprocess
import sys
from contextlib import closing

import pytest

import mdsl
from mdsl.errors import SolverError
from mdsl.methods.staged import backward
from mdsl.runtime import cluster
from mdsl.runtime.clock import Clock, Stopped
from mdsl.runtime.cluster import Cluster
from mdsl.runtime.processes import in_background
from tests.methods.lagrangian.models import PLANT, planned
from tests.runtime import jobs
from tests.support import FOOTBALL, ROOT

dask = pytest.importorskip("dask")
distributed = pytest.importorskip("distributed")


@pytest.fixture
def local():
    for event in (jobs.STARTED, jobs.STOPPED, jobs.RELEASED):
        event.clear()
    brief = dask.config.set({"distributed.comm.timeouts.connect": "3s"})  # for a scheduler that has gone
    with (
        brief,
        distributed.LocalCluster(
            n_workers=1,
            threads_per_worker=2,
            processes=False,
            protocol="tcp://",
            host="127.0.0.1",
            dashboard_address=None,
            silence_logs=50,
        ) as started,
    ):
        yield started
        jobs.RELEASED.set()


def results(local, tasks, clock=None):
    clock = (clock or Clock()).within(jobs.PATIENCE)
    with closing(Cluster(local.scheduler_address, jobs.Worker, clock)) as client:
        return dict(client.map(tasks))


def test_a_sweep_and_a_sensitivity_run_on_the_cluster(local):
    model = mdsl.compile("stages 1  param cap = 2  var x >= 1.9 <= cap  minimize -x")
    sent = []
    local.scheduler.add_plugin(_Counting(sent))
    on_cluster = {"scheduler": local.scheduler_address}
    assert model.sweep("cap", [1, 2, 3], **on_cluster) == model.sweep("cap", [1, 2, 3], workers=1)
    assert len(sent) == 3
    assert model.sensitivity(steps=1, **on_cluster) == model.sensitivity(steps=1, workers=1)


class _Counting(distributed.SchedulerPlugin):
    def __init__(self, sent):
        self.sent = sent

    def transition(self, key, start, finish, *_, **__):
        self.sent += [key] * (finish == "memory" and "run" in key)


def once_started(action):
    in_background(lambda: jobs.STARTED.wait(jobs.PATIENCE) and action())


def test_tasks_stop_with_the_clock_and_the_next_solve_gets_the_workers(local):
    clock = Clock()
    once_started(clock.interrupt.set)
    with pytest.raises(Stopped):
        results(local, ["spin"] * 6, clock)
    assert jobs.STOPPED.wait(jobs.PATIENCE)
    assert results(local, ["a", "b"]) == {0: "a", 1: "b"}


def test_an_interrupted_solve_stops_its_subtrees(local, monkeypatch):
    solve, interrupt = backward.Backward.solve, Clock().interrupt

    def spin_on_a_worker(self, *arguments, **options):
        if self.settings.scheduler is None:
            jobs.Worker(self.settings.clock).spin()
        return solve(self, *arguments, **options)

    monkeypatch.setattr(backward.Backward, "solve", spin_on_a_worker)
    once_started(interrupt.set)
    model = mdsl.load(FOOTBALL, {"squads": 4, "draws": 8, "seasons": 5})
    assert model.solve(scheduler=local.scheduler_address, interrupt=interrupt).status == "limit"
    assert jobs.STOPPED.wait(jobs.PATIENCE)


def test_tasks_stop_when_the_caller_is_killed(local):
    code = (
        "import sys; from mdsl.runtime.clock import Clock; from mdsl.runtime.cluster import Cluster;"
        "from tests.runtime import jobs; list(Cluster(sys.argv[1], jobs.Worker, Clock()).map(['spin']))"
    )
    with subprocess.Popen([sys.executable, "-c", code, local.scheduler_address], cwd=ROOT) as caller:
        started = jobs.STARTED.wait(jobs.PATIENCE)
        caller.kill()
    assert started and jobs.STOPPED.wait(jobs.PATIENCE)


def test_tasks_stop_when_another_fails(local):
    with pytest.raises(SolverError, match=r"a task failed on the cluster at .*: ValueError: no good"):
        results(local, ["spin", "fail"])
    assert jobs.STOPPED.wait(jobs.PATIENCE)


def test_a_slow_result_arrives(local):
    assert results(local, ["slow"]) == {0: "arrived"}


def test_losing_every_worker_is_a_warning_and_then_an_error(local, monkeypatch):
    monkeypatch.setattr(cluster, "_GRACE_SECONDS", 0.3)
    once_started(lambda: local.sync(local.workers[0].close, executor_wait=False))
    with (
        pytest.warns(UserWarning, match="has lost all its workers; waiting 0.3 s for one"),
        pytest.raises(SolverError, match=r"lost all its workers, and none came in 0.3 s"),
    ):
        results(local, ["spin"])


def test_a_worker_that_comes_in_time_does_the_work(local, monkeypatch):
    def replace_the_worker(_):
        jobs.RELEASED.set()
        local.scale(2)

    monkeypatch.setattr(cluster, "warn", replace_the_worker)
    once_started(lambda: local.sync(local.workers[0].close, executor_wait=False))
    assert results(local, ["spin"]) == {0: "spin"}


def test_losing_the_scheduler_is_an_error(local):
    once_started(lambda: local.sync(local.scheduler.close))
    with pytest.raises(SolverError, match=r"lost the Dask scheduler at tcp://127.0.0.1"):
        results(local, ["spin"])


def test_items_are_solved_on_the_cluster(local):
    sent = []
    local.scheduler.add_plugin(_Counting(sent))
    found = mdsl.compile(PLANT).solve("lagrangian", scheduler=local.scheduler_address)
    assert sent and found.bound == pytest.approx(planned("plant").bound)
