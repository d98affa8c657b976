import os
import pickle
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest

from mdsl import memory
from mdsl.errors import ModelError, SolverError
from mdsl.runtime.clock import Clock
from mdsl.runtime.processes import Child
from mdsl.solvers import registry
from mdsl.solvers.registry import Backend, backend
from tests.solvers import crashing
from tests.solvers.programs import INF, NAMES, build, dense, market_split

EASY = build([3, 2], [(0, 4), (0, 4)], [(-INF, [2, 2], 9)], [0, 1])


def children():
    return {child.pid for child in psutil.Process().children()}


def misbehaving(how):
    return Backend("fake", "Fake", f"{crashing.__name__}:CrashingEngine", "lp").load(
        build([1], [(0, 7)], offset=how)
    )


def test_a_crash_is_an_error():
    with pytest.raises(SolverError, match="Fake crashed: Abort"):
        misbehaving(crashing.ABORT).solve(Clock())


@pytest.mark.parametrize("name", NAMES)
def test_a_wait_for_the_compiler_takes_no_time_from_a_solver(name, monkeypatch):
    monkeypatch.setattr("mdsl.runtime.clock._waited", 1000.0)
    answer = backend(name, "small_mip").load(EASY).solve(Clock().within(100))
    assert (answer.status, answer.objective) == ("optimal", 12)


def test_a_child_that_runs_out_of_memory_says_so():
    with pytest.raises(MemoryError):
        misbehaving(crashing.EXHAUST).solve(Clock())


def test_a_child_is_killed_when_memory_runs_low(monkeypatch):
    def use_it_up(*_):
        monkeypatch.setattr(memory, "shared_headroom", lambda: memory.Headroom(0, "here"))

    before = children()
    with pytest.raises(MemoryError, match="no memory is left here"):
        misbehaving(crashing.HANG).solve(Clock().within(60), watch=use_it_up)
    assert children() <= before


def test_a_solver_that_gives_up_twice_is_an_error():
    with pytest.raises(SolverError, match="Fake failed on this model, even with its safest settings"):
        misbehaving(crashing.FAIL).solve(Clock())


def test_a_solver_that_ignores_the_clock_is_killed_and_its_reports_are_kept():
    before, clock = children(), Clock()
    answer = misbehaving(crashing.HANG).solve(clock, watch=lambda *_: clock.interrupt.set())
    assert (answer.status, answer.objective, answer.bound) == ("limit", 3, 9)
    assert children() <= before
    assert misbehaving(crashing.HANG).solve(Clock().within(0.01)).status == "limit"


def test_a_keyboard_interrupt_leaves_no_child():
    def press(*_):
        raise KeyboardInterrupt

    before, session = children(), misbehaving(crashing.HANG)
    with pytest.raises(KeyboardInterrupt):
        session.solve(Clock(), watch=press)
    assert children() <= before


@pytest.mark.parametrize("name", NAMES)
def test_a_signal_stops_a_long_search_with_its_best_point(name):
    program, start = market_split()
    clock, session = Clock().within(60), backend(name, "large_mip").load(program)

    def watch(incumbent, bound):
        if incumbent > program.objective @ start and bound < INF:
            os.kill(os.getpid(), signal.SIGUSR1)

    old = signal.signal(signal.SIGUSR1, lambda *_: clock.interrupt.set())
    try:
        answer = session.solve(clock, start=start, watch=watch)
    finally:
        signal.signal(signal.SIGUSR1, old)
    assert clock.interrupt.is_set()
    assert answer.status == "limit"
    assert program.objective @ start < answer.objective <= answer.bound == pytest.approx(0, abs=1e-6)
    assert np.allclose(dense(program) @ answer.x, program.rows.upper)
    session.change(upper=np.where(program.integer, 0, INF))
    assert session.solve(Clock()).objective == pytest.approx(program.objective @ start)


@pytest.mark.parametrize("name", NAMES)
def test_a_limit_keeps_a_feasible_start_only(name):
    program, start = market_split()
    session = backend(name, "large_mip").load(program)
    for seconds in (0, 0.05):
        answer = session.solve(Clock().within(seconds), start=start)
        assert answer.status == "limit"
        assert answer.objective >= program.objective @ start
        assert answer.bound >= -1e-6
    assert session.solve(Clock().within(0), start=0 * start).x is None


@pytest.mark.parametrize("name", NAMES)
def test_solvers_print_only_when_asked_and_only_to_standard_error(name, capfd):
    solver = backend(name, "lp")
    for program in (EASY, build([1], [(0, 1)], [(0, [1], 1)])):
        solver.load(program).solve(Clock())
    assert capfd.readouterr() == ("", "")
    solver.load(EASY, verbose=True).solve(Clock())
    out, err = capfd.readouterr()
    assert err and not out


def test_sessions_share_a_child_that_ends_with_the_back_end():
    before, solver = children(), pickle.loads(pickle.dumps(backend("cbc", "small_mip")))
    sessions = [solver.load(EASY) for _ in range(3)]
    assert [session.solve(Clock()).objective for session in sessions] == [12] * 3
    assert len(children() - before) == 1
    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(lambda session: session.solve(Clock()).objective, sessions)) == [12] * 3
    del solver, sessions
    assert children() <= before


def test_small_programs_on_highs_start_no_child():
    before, session = children(), backend("highs", "large_mip").load(EASY)
    assert session.solve(Clock()).objective == 12
    assert children() <= before


def test_choosing_a_back_end_imports_no_solver():
    code = (
        "from mdsl.solvers.registry import backend; import sys; backend('cbc', 'lp'); backend('auto', 'lp');"
    )
    code += "assert not {'mip', 'highspy', 'gurobipy', 'scipy'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_unknown_and_missing_solvers(monkeypatch):
    with pytest.raises(
        ModelError, match=r"^error: unknown solver `cplex`; choose auto, highs, cbc or gurobi$"
    ):
        backend("cplex", "lp")
    monkeypatch.setattr(registry, "find_spec", lambda package: package == "highspy" or None)
    with pytest.raises(
        ModelError, match=r"^error: Gurobi is not installed; get it with `pip install gurobipy`$"
    ):
        backend("gurobi", "lp")
    assert backend("auto", "small_mip").name == "highs"


def test_a_missing_cbc_library(monkeypatch, tmp_path):
    monkeypatch.setenv("PMIP_CBC_LIBRARY", str(tmp_path / "none.so"))
    with pytest.raises(ModelError, match="cannot load CBC; get it with"):
        backend("cbc", "lp").load(EASY).solve(Clock())


@pytest.mark.skipif("gurobi" not in NAMES, reason="needs gurobipy")
def test_gurobi_licence_faults(monkeypatch, tmp_path):
    import gurobipy

    monkeypatch.setenv("GRB_LICENSE_FILE", os.path.join(gurobipy.__path__[0], ".libs", "gurobi.lic"))
    with pytest.raises(ModelError, match="too large for Gurobi's size-limited licence; get a licence"):
        backend("gurobi", "lp").load(build([1] * 2500, [(0, 1)] * 2500)).solve(Clock())
    (tmp_path / "empty.lic").write_text("")
    monkeypatch.setenv("GRB_LICENSE_FILE", str(tmp_path / "empty.lic"))
    with pytest.raises(ModelError, match="no valid licence; get a licence"):
        backend("gurobi", "lp").load(EASY).solve(Clock())


def test_a_child_talks_survives_ctrl_c_and_reports_its_end():
    child = Child(f"{crashing.__name__}:invert", environment={"GREETING": "hello"})
    with pytest.raises(TimeoutError):
        child.receive(0)
    for _ in range(2):
        child.send(4)
        assert child.receive() == (0.25, "hello")
        os.kill(child.pid, signal.SIGINT)
    child.send(0)
    with pytest.raises(SolverError, match="a worker process failed: ZeroDivisionError"):
        child.receive()
    with pytest.raises(SolverError, match="ended unexpectedly with exit code 1"):
        child.receive()


def test_a_child_that_is_killed_or_cannot_start(monkeypatch, tmp_path):
    child = Child(f"{crashing.__name__}:hang")
    os.kill(child.receive(), signal.SIGKILL)
    with pytest.raises(SolverError, match="was killed"):
        child.receive()
    monkeypatch.setattr(sys, "executable", str(tmp_path / "none"))
    with pytest.raises(SolverError, match="cannot start a worker process"):
        Child("no:thing")


def test_a_busy_child_dies_with_its_parent():
    code = "import os; from mdsl.runtime.processes import Child;"
    code += f"c = Child('{crashing.__name__}:hang', verbose=True);"
    code += "print(c.receive(), flush=True); os._exit(0)"
    # The child shares the pipe for standard error, so this returns only once it has ended.
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, timeout=60, check=True)
    assert int(done.stdout)


def test_a_busy_child_dies_when_its_pipe_closes():
    """That is all that it learns of its parent's death on Windows."""
    child = Child(f"{crashing.__name__}:hang")
    child.receive()
    child._outbox.put(None)
    with pytest.raises(SolverError, match="ended unexpectedly with exit code 0"):
        child.receive(60)


def test_an_interrupt_reaches_the_messages_before_it_and_no_later_one():
    child = Child(f"{crashing.__name__}:await_interrupts")
    child.send(60)
    child.send(60)
    child.interrupt()  # the child is still starting
    child.send(0.05)
    assert [child.receive(60) for _ in range(3)] == [True, True, False]


def test_cbc_is_stopped_with_its_best_point_and_no_signal(monkeypatch):
    program, start = market_split()
    clock, signals = Clock().within(60), []
    session = backend("cbc", "large_mip").load(program)
    with monkeypatch.context() as patch:
        patch.setattr(os, "kill", lambda *sent: signals.append(sent))
        patch.setattr("mdsl.solvers.remote._GRACE", 60)
        answer = session.solve(
            clock,
            start=start,
            watch=lambda best, _: best > program.objective @ start and clock.interrupt.set(),
        )
    assert (answer.status, signals) == ("limit", [])
    assert answer.objective > program.objective @ start
