"""Where the command reads a model from, and what it will not write over."""

import json
import os
import signal
import subprocess
import sys

import pytest

from tests.support import COMMAND, MODELS, cli, saved

USED_CAR = MODELS / "used_car.mdsl"
PRICED = 'stages 1\nparam price from "price.csv"\nmaximize price\n'


def test_an_output_does_not_replace_a_table_of_the_model(tmp_path):
    model, table = saved(tmp_path, PRICED), saved(tmp_path, "price\n3\n", "price.csv")
    (tmp_path / "link.csv").symlink_to(table)
    for output in (table, tmp_path / "link.csv"):
        ran = cli("solve", model, "--policy", output)
        assert (ran.code, "the model is read from it" in ran.err) == (2, True)
    assert table.read_text() == "price\n3\n"
    assert cli("solve", model, "--policy", saved(tmp_path, "old", "policy.csv")).code == 0


def test_an_export_does_not_replace_the_core_file_of_a_list(tmp_path):
    core = "NAME p\nROWS\n N cost\n G a\n G b\nCOLUMNS\n x cost 1 a 1\n y cost 1 b 1\nRHS\n r a 1\nENDATA\n"
    saved(tmp_path, core, "p.mps")
    saved(tmp_path, "TIME p\nPERIODS\n x a one\n y b two\nENDATA\n", "p.tim")
    saved(tmp_path, "STOCH p\nINDEP DISCRETE\n r b 2 two 1\nENDATA\n", "p.sto")
    for model in (saved(tmp_path, "p.mps\np.tim\np.sto\n", "p.smps"), tmp_path / "p.sto"):
        assert "the model is read from it" in cli("export", model, "-o", tmp_path / "p.mps").err
    assert (tmp_path / "p.mps").read_text() == core


@pytest.mark.parametrize(("locked", "cause"), [("p.csv", "it is read-only"), (".", "folder is read-only")])
def test_what_is_read_only_stays_as_it_was(tmp_path, monkeypatch, locked, cause):
    policy = saved(tmp_path, "old", "p.csv")
    # The superuser may write anywhere, so a file's mode would not do.
    monkeypatch.setattr(os, "access", lambda path, mode: not (tmp_path / locked).samefile(path))
    ran = cli("solve", USED_CAR, "--policy", policy)
    assert (ran.code, cause in ran.err, policy.read_text()) == (2, True, "old")


def test_a_piped_model_finds_its_tables_in_the_current_folder(tmp_path):
    saved(tmp_path, "price\n3\n", "price.csv")
    command = [*COMMAND, "solve", "/dev/stdin"]
    ran = subprocess.run(command, input=PRICED, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert "Objective: 3\n" in ran.stdout


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="there is no /dev/full")
def test_a_full_disk_under_standard_output():
    with open("/dev/full", "w") as full:
        ran = subprocess.run([*COMMAND, "check", USED_CAR], stdout=full, stderr=subprocess.PIPE, text=True)
    assert (ran.returncode, ran.stderr) == (1, "error: cannot write the output: No space left on device\n")


@pytest.mark.parametrize(
    ("rows", "warned"),
    [("oak\nelm\nTotal\n", "the last member of `S` is `Total`"), ("", "`S` is empty"), ("total\noak\n", "")],
)
def test_a_set_from_a_table_with_totals_or_no_rows(tmp_path, rows, warned):
    saved(tmp_path, f"S\n{rows}", "s.csv")
    ran = cli("solve", saved(tmp_path, 'stages 1\nset S from "s.csv"\nmaximize card(S)'))
    assert (ran.code, warned in ran.err, bool(ran.err)) == (0, True, bool(warned))


def test_ctrl_c_in_a_write_keeps_the_earlier_files_and_the_answer(tmp_path, monkeypatch):
    policy, report = saved(tmp_path, "old", "p.csv"), saved(tmp_path, "old", "r.html")
    monkeypatch.setattr(os, "fsync", lambda _: signal.raise_signal(signal.SIGINT))
    ran = cli("solve", USED_CAR, "--policy", policy, "--report", report, "--json")
    assert (ran.code, ran.json["objective"]) == (130, 31)
    assert ran.err.splitlines() == [f"{path} was not written: interrupted" for path in (policy, report)]
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old", "old"]


@pytest.mark.parametrize("closed", [1, 2])
def test_a_closed_stream(closed):
    command = ["sh", "-c", f'exec "$@" {closed}>&-', "sh", *COMMAND, "solve", USED_CAR]
    ran = subprocess.run(command, capture_output=True, text=True)
    assert (ran.returncode, ran.stderr, "Objective: 31" in ran.stdout) == (0, "", closed == 2)


@pytest.mark.parametrize("name", ["p.csv", "p.json", "p.parquet", "p.xlsx"])
def test_a_write_that_runs_out_of_room(tmp_path, name):
    policy = saved(tmp_path, "old", name)
    solve = [*COMMAND, "solve", MODELS / "campaign.mdsl", "--policy", policy]
    ran = subprocess.run(["sh", "-c", 'ulimit -f 1; exec "$@"', "sh", *solve], capture_output=True, text=True)
    assert (ran.returncode, "Objective: " in ran.stdout) == (2, True)
    assert ran.stderr.startswith(f"error: cannot write {policy}: File too large")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


SIGNALLED = """
import os, sys, xlsxwriter, mdsl
from mdsl.cli.main import main
number, caller = int(sys.argv.pop(1)), sys.argv.pop(1)
xlsxwriter.Workbook.close = lambda _: os.kill(os.getpid(), number)
sys.exit(main()) if caller == "command" else mdsl.load(sys.argv[2]).solve().policy.write(sys.argv[4])
"""


@pytest.mark.skipif(os.name != "posix", reason="it takes signals")
@pytest.mark.parametrize(("name", "caller"), [("SIGTERM", "command"), ("SIGHUP", "command"), ("SIGTERM", "")])
def test_a_signal_in_a_write_leaves_nothing_behind(tmp_path, name, caller):
    number, policy = getattr(signal, name), saved(tmp_path, "old", "p.xlsx")
    words = [str(int(number)), caller, "solve", USED_CAR, "--policy", policy, "--json"]
    ran = subprocess.run(
        [sys.executable, "-c", SIGNALLED, *words],
        capture_output=True,
        text=True,
        preexec_fn=lambda: signal.signal(number, signal.SIG_DFL),
    )
    assert (ran.returncode, "Traceback" in ran.stderr) == (-number, False)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
    assert not caller or json.loads(ran.stdout)["objective"] == 31


def test_a_reader_that_has_gone_costs_no_file(tmp_path):
    reader, writer = os.pipe()
    os.close(reader)
    command = [*COMMAND, "solve", USED_CAR, "--policy", tmp_path / "p.json"]
    ran = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (ran.returncode, ran.stderr, (tmp_path / "p.json").exists()) == (1, b"", True)
