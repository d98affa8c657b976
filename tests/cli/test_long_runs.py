"""The time limit of a command, and its log."""

import sys
import time
from types import SimpleNamespace

from mdsl.cli import main, terminal
from mdsl.runtime.settings import Progress
from tests.support import MODELS, cli

FARMER = MODELS / "farmer.mdsl"


def test_the_time_limit_counts_from_the_start_of_the_command(monkeypatch):
    monkeypatch.setattr(main, "time", SimpleNamespace(monotonic=lambda: time.monotonic() - 1000))
    assert cli("solve", FARMER, "--time-limit", 999).code == 5
    assert cli("compare", FARMER, "--time-limit", 999).code == 5
    assert cli("solve", FARMER, "--time-limit", 1100).code == 0


def test_a_report_shows_the_limit_as_given(tmp_path):
    assert cli("solve", FARMER, "--time-limit", 777, "--report", tmp_path / "a.html").code == 0
    assert "777 s" in (tmp_path / "a.html").read_text("utf-8")


def test_a_long_run_logs_its_progress_when_there_is_no_terminal(monkeypatch, capsys):
    monkeypatch.setattr(terminal, "_LOG_FIRST", 0.01)
    logged, patience = "", time.monotonic() + 60
    with terminal.progress_line(True) as progress:
        progress(Progress("benders", incumbent=4, bound=5))
        while logged.count("gap 20.00%\n") < 2 and time.monotonic() < patience:
            time.sleep(0.01)
            logged += capsys.readouterr().err
    assert not sys.stderr.isatty()
    assert logged.count(" s, benders, best 4, bound 5, gap 20.00%\n") >= 2
    assert logged.startswith("progress: ") and "\r" not in logged


def test_a_short_run_logs_nothing(capsys):
    with terminal.progress_line(True) as progress:
        progress(Progress("benders"))
    assert capsys.readouterr() == ("", "")


def test_the_log_slows_down():
    assert [terminal._log_interval(seconds) for seconds in (0, 40, 600, 86_400)] == [10, 10, 120, 300]
