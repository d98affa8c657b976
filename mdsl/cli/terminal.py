"""Progress and warnings on standard error, and Ctrl-C."""

from __future__ import annotations

import shutil
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any

from mdsl.errors import ModelWarning

if TYPE_CHECKING:
    from mdsl.runtime.settings import Progress

_QUIET = 1.0  # seconds before anything is shown
_REFRESH = 0.2
_LOG_FIRST, _LOG_SLOWEST = 10.0, 300.0  # seconds between the lines of a log
_CLEAR = "\r\033[K"  # wipes the line of progress


def progress_text(progress: Progress | None, seconds: float, doing: str = "") -> str:
    parts = [f"{seconds:.0f} s"] + [doing] * bool(doing)
    if progress is not None:
        incumbent, bound = progress.incumbent, progress.bound
        parts += [f"{progress.solves_done:,} solves done"] if progress.solves_done else []
        parts += [progress.method] + [f"stage {progress.stage}"] * bool(progress.stage)
        parts += [f"{progress.nodes_done:,} nodes done"] if progress.nodes_done else []
        parts += [f"about {progress.seconds_left:,.0f} s left"] if progress.seconds_left is not None else []
        parts += [
            f"{name} {value:.8g}"
            for name, value in (("best", incumbent), ("bound", bound))
            if value is not None
        ]
        if incumbent is not None and bound is not None:
            from mdsl.display.plain_text import relative_gap  # which loads numpy

            parts.append(f"gap {relative_gap(incumbent, bound):.2%}")
    return ", ".join(parts)


def _log_interval(seconds: float) -> float:
    """It grows with the run, so that a night's log stays short."""
    return min(max(_LOG_FIRST, seconds / 5), _LOG_SLOWEST)


@contextmanager
def progress_line(
    wanted: bool, doing: str = "", since: float | None = None
) -> Iterator[Callable[[Progress], None] | None]:
    """A callback whose latest news stands on one line of a terminal, or else is logged now and then.

    The line says what the command is `doing`, and counts the seconds `since` a time on `time.monotonic`.
    """
    if not wanted:
        yield None
        return
    latest: list[Progress | None] = [None]
    done, began = threading.Event(), time.monotonic() if since is None else since

    def draw() -> None:
        if done.wait(_QUIET):
            return
        while not done.is_set():
            room = shutil.get_terminal_size().columns - 1
            text = progress_text(latest[0], time.monotonic() - began, doing)[:room]
            print(f"\r{text}\033[K", end="", file=sys.stderr, flush=True)
            done.wait(_REFRESH)
        print(_CLEAR, end="", file=sys.stderr, flush=True)

    def log() -> None:
        with suppress(OSError):  # nobody reads the log any more, which is no reason to stop the solve
            started = time.monotonic()
            while not done.wait(_log_interval(time.monotonic() - started)):
                text = progress_text(latest[0], time.monotonic() - began, doing)
                print(f"progress: {text}", file=sys.stderr, flush=True)

    painter = threading.Thread(target=draw if sys.stderr.isatty() else log, daemon=True)
    painter.start()
    try:
        yield lambda progress: latest.__setitem__(0, progress)
    finally:
        done.set()
        painter.join()


@contextmanager
def printed_warnings() -> Iterator[None]:
    """Print each `ModelWarning` at once, in the form of every other diagnostic."""
    usual = warnings.showwarning

    def show(message: Warning | str, *details: Any) -> None:
        if isinstance(message, ModelWarning):
            print(f"{_CLEAR * sys.stderr.isatty()}{message.diagnostic}", file=sys.stderr)
        else:
            usual(message, *details)

    with warnings.catch_warnings(action="always", category=ModelWarning):
        warnings.showwarning = show  # type: ignore[assignment]
        yield


@contextmanager
def gentle_interrupt(event: threading.Event) -> Iterator[None]:
    """The first Ctrl-C sets `event`, so that the solve ends with what it has. The second ends it at once."""

    def handle(*_: object) -> None:
        if event.is_set():
            raise KeyboardInterrupt
        event.set()

    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGINT, handle)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, before)
