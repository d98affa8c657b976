"""Time and peak memory of a whole process, with its children."""

from __future__ import annotations

import contextlib
import json
import sys
import tempfile
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil

ROOT = Path(__file__).resolve().parent.parent
_REPEAT_UNDER = 3.0  # seconds
_REPEATS, _TURNS = 5, 3
_SAMPLING = 0.1  # seconds between looks at the children's memory
# A process inherits its parent's peak memory, so a small one starts it.
_LAUNCHER = """import os, sys, time
began = time.perf_counter()
usage = os.wait4(os.posix_spawn(sys.argv[1], sys.argv[1:], os.environ), 0)[2]
print(f"\\n{time.perf_counter() - began} {usage.ru_maxrss}")"""


@dataclass(frozen=True)
class Run:
    label: str
    seconds: float
    megabytes: float
    answer: dict[str, Any]

    @property
    def status(self) -> str:
        return str(self.answer.get("status", "estimated"))

    @property
    def objective(self) -> float | None:
        return self.answer.get("objective")


def mdsl(*words: object, command: str = "solve") -> list[str]:
    return [str(Path(sys.executable).with_name("mdsl")), command, "--json", *map(str, words)]


def module(name: str, *words: object) -> list[str]:
    return [sys.executable, "-m", f"benchmarks.{name}", *map(str, words)]


def measure(label: str, command: list[str], limit: float) -> Run:
    """A short run is repeated, and its median time taken. One that reaches `limit` counts at the limit."""
    runs = [_once(label, command, limit)]
    if runs[0].seconds < _REPEAT_UNDER:
        runs += [_once(label, command, limit) for _ in range(_REPEATS - 1)]
    return _median(runs)


def measure_in_turn(commands: dict[str, list[str]], limit: float) -> list[Run]:
    """For a close comparison: taking turns evens out changes in the machine's speed."""
    rounds = [[_once(label, command, limit) for label, command in commands.items()] for _ in range(_TURNS)]
    return [_median(runs) for runs in zip(*rounds, strict=True)]


def _median(runs: Sequence[Run]) -> Run:
    return sorted(runs, key=lambda run: run.seconds)[len(runs) // 2]


def _once(label: str, command: list[str], limit: float) -> Run:
    peak, killed = 0, False
    with tempfile.TemporaryFile("w+") as output:
        launcher = psutil.Popen([sys.executable, "-S", "-c", _LAUNCHER, *command], stdout=output, cwd=ROOT)
        deadline = time.monotonic() + limit
        while launcher.poll() is None:
            time.sleep(_SAMPLING)
            with contextlib.suppress(psutil.Error):
                family = launcher.children(recursive=True)
                peak = max(peak, sum(process.memory_info().rss for process in family))
                if family and time.monotonic() > deadline:
                    killed = True
                    family[0].kill()
        output.seek(0)
        *lines, last = output
    seconds, most = map(float, last.split())
    megabytes = max(peak, most * (1 if sys.platform == "darwin" else 1024)) / 1e6
    if killed:
        return Run(label, limit, megabytes, {"status": "limit"})
    answers = [line for line in lines if line.startswith("{")]  # CBC prints on its own
    return Run(label, seconds, megabytes, json.loads(answers[-1]) if answers else {"status": "failed"})
