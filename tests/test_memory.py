"""What is left is read rightly, and a solve refuses before it takes more."""

import math
import re
import subprocess
import sys

import pytest

import mdsl
from mdsl import memory
from mdsl.errors import TooLarge
from mdsl.methods.benders import method as benders
from mdsl.methods.monolithic import method as monolithic
from mdsl.runtime import clock, workers
from mdsl.runtime.settings import Settings
from tests.support import COMMAND, MODELS, ROOT, cli, saved

MB = 10**6
RESERVOIR = """stages {}
random rain ~ uniform({{1, 2, 4}}) initial 0
var lake >= 0 <= 9 initial 5
var used >= 0 <= 3
subject to river: lake <= prev(lake) + rain - used
maximize used"""
linux = pytest.mark.skipif(sys.platform != "linux", reason="only Linux says what is left")


@pytest.fixture
def system(tmp_path, monkeypatch):
    """Writes the files of a made-up Linux, which has 8,000 MB available unless they say otherwise."""

    def write(files):
        for name, text in {
            "proc/meminfo": "MemTotal: 15625000 kB\nMemAvailable: 7812500 kB\n",
            **files,
        }.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(str(text))

    monkeypatch.setattr(memory, "ROOT", tmp_path)
    return write


def version_2(group, limit, used, cached=0):
    files = {"max": limit, "current": used, "stat": f"anon 1\ninactive_file {cached}\nactive_file 0\n"}
    return {f"sys/fs/cgroup/{group}/memory.{name}": text for name, text in files.items()}


def version_1(group, limit, used, cached=0):
    stat = f"total_inactive_file 0\ntotal_active_file {cached}\n"
    files = {"limit_in_bytes": limit, "usage_in_bytes": used, "stat": stat}
    return {f"sys/fs/cgroup/memory/{group}/memory.{name}": text for name, text in files.items()}


@pytest.mark.parametrize(
    ("groups", "files", "left", "within"),
    [
        ("", {}, 7744, "on this machine"),
        ("0::/a", version_2("a", "max", MB), 7744, "on this machine"),
        ("4:memory:/a", version_1("a", 9223372036854771712, MB), 7744, "on this machine"),
        ("0::/a", version_2("a", 1000 * MB, 900 * MB, 600 * MB), 650, "in this container of 1.0 GB"),
        ("0::/a/b", version_2("a/b", "max", 0) | version_2("a", 400 * MB, 80 * MB), 300, "of 400 MB"),
        ("3:cpu,memory:/a\n0::/", version_1("a", 1000 * MB, 900 * MB, 600 * MB), 650, "of 1.0 GB"),
        ("4:memory:/docker/f00", version_1(".", 1000 * MB, 50 * MB), 900, "of 1.0 GB"),
        ("0::/a", version_2("a", 1000 * MB, 990 * MB), 0, "of 1.0 GB"),
        ("nonsense", {"proc/meminfo": "nonsense"}, math.inf, "on this machine"),
    ],
)
def test_the_tightest_limit_counts(system, groups, files, left, within):
    system({"proc/self/cgroup": groups, **files})
    assert memory.headroom().bytes == pytest.approx(left * MB)
    assert memory.headroom().within.endswith(within)


def leave(monkeypatch, size):
    monkeypatch.setattr(memory, "shared_headroom", lambda: memory.Headroom(size, "on this machine"))


@pytest.mark.parametrize(
    ("text", "method", "cause"),
    [
        ("stages 1 param p[1..3000, 1..3000] = 1", "auto", "9,000,000 entries"),
        ("stages 2 samples 10^6 random r ~ normal(0, 1) initial 0", "auto", "1,000,000 children"),
        (RESERVOIR.format(11), "monolithic", "columns, rows and coefficients"),
        ("samples 9\n" + RESERVOIR.format(7).replace("{1, 2, 4}", "1, 4"), "benders", "nodes"),
    ],
)
def test_an_estimate_refuses_before_the_memory_is_taken(monkeypatch, text, method, cause):
    leave(monkeypatch, 50 * MB)
    with pytest.raises(mdsl.ModelError) as caught:
        mdsl.compile(text).solve(method)
    (error,) = caught.value.errors
    assert re.search(f"{cause}.*takes about .*B of memory, and 50 MB is left on this machine", error.message)
    assert "use " in error.hint or "sample" in error.hint
    assert "--limit" not in error.hint


@pytest.mark.parametrize("method", ["staged", "benders", "monolithic"])
def test_a_solve_stops_when_memory_runs_low(monkeypatch, method):
    model = mdsl.compile(
        RESERVOIR.format(4).replace("var lake", "var lake integer" if method == "staged" else "var lake")
    )
    monkeypatch.setattr(clock, "_MEMORY_PERIOD", -1)
    with pytest.raises(TooLarge, match="out of memory: next to no memory is left on this machine") as caught:
        model.solve(method, progress=lambda _: leave(monkeypatch, 0))
    assert "3 outcomes of `rain` (line 2)" in caught.value.errors[0].hint


def exhausted(*_, **__):
    raise MemoryError


def test_auto_goes_on_to_the_next_method(monkeypatch):
    model = mdsl.compile(RESERVOIR.format(3))
    usual = model.solve()
    monkeypatch.setattr(monolithic, "solve", exhausted)
    other = model.solve()
    assert (usual.method, other.method) == ("monolithic", "benders")
    assert other.objective == pytest.approx(usual.objective)
    monkeypatch.setattr(benders, "solve", exhausted)
    with pytest.raises(TooLarge, match="out of memory"):
        model.solve()


def test_auto_goes_on_after_a_limit_on_size():
    assert mdsl.compile(RESERVOIR.format(3), limits={"monolithic_size": 5}).solve().method == "benders"


@pytest.mark.parametrize(
    ("failing", "call"),
    [
        ("mdsl.inputs.compile_model", lambda model, _: model.with_data()),
        ("mdsl.formats.export._form", lambda model, folder: model.export(folder / "a.lp")),
        ("mdsl.formats.export._form", lambda model, _: model.to_mip()),
        ("mdsl.analysis.compare.comparison.compare", lambda model, _: model.compare()),
    ],
)
def test_a_failed_allocation_is_a_refusal(monkeypatch, tmp_path, failing, call):
    model = mdsl.compile(RESERVOIR.format(2))
    monkeypatch.setattr(failing, exhausted)
    with pytest.raises(TooLarge, match="out of memory"):
        call(model, tmp_path)


def test_any_command_survives_a_failed_allocation(monkeypatch):
    monkeypatch.setattr("mdsl.cli.commands.load", exhausted)
    ran = cli("check", MODELS / "farmer.mdsl")
    assert (ran.code, ran.err.splitlines()[0]) == (2, "error: out of memory")


def test_workers_start_only_where_there_is_room(monkeypatch):
    monkeypatch.setattr(workers, "cores", lambda: 64)
    for size, count in ((0, 1), (800 * MB, 3), (math.inf, 16)):
        leave(monkeypatch, size)
        assert workers.Workers(str, Settings()).count == count


@linux
def test_a_real_limit_on_the_address_space(tmp_path):
    words = ["solve", saved(tmp_path, RESERVOIR.format(13)), "--method", "monolithic"]
    limited = ["sh", "-c", 'ulimit -v 1000000; exec "$@"', "sh", *COMMAND, *words]
    ran = subprocess.run(limited, capture_output=True, text=True, cwd=ROOT, timeout=120)
    assert ran.returncode == 2
    assert "is left under `ulimit -v` of 1.0 GB" in ran.stderr
