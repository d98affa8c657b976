"""Output files, written whole or not at all."""

from __future__ import annotations

import os
import shutil
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from mdsl.errors import fault

_ENDING = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
_TIDYING = 2.0  # seconds in which a further signal does not break into the tidying up


def require_writable(path: str | os.PathLike[str]) -> None:
    """A rename would replace a read-only file, a device or a pipe without complaint."""
    target = os.path.realpath(path)
    folder, exists = os.path.dirname(target), os.path.lexists(target)
    if not os.path.isdir(folder):
        named = folder if os.path.islink(path) else Path(path).parent
        raise fault(f"cannot write {path}: the folder {named} does not exist")
    if exists and not os.path.isfile(target):
        raise fault(f"cannot write {path}: it is not a regular file")
    if exists and not os.access(target, os.W_OK):
        raise fault(f"cannot write {path}: it is read-only")
    if not os.access(folder, os.W_OK):
        raise fault(f"cannot write {path}: its folder is read-only")


@contextmanager
def tidy_ending() -> Iterator[None]:
    """A signal that would end the process unwinds the block first, as Ctrl-C does, and then ends it.

    A signal that the program handles or ignores is left alone, and so is any thread but the main one.
    """
    received: list[tuple[int, float]] = []

    def unwind(number: int, _frame: object) -> None:
        if not received or time.monotonic() > received[-1][1] + _TIDYING:
            received.append((number, time.monotonic()))
            raise KeyboardInterrupt

    in_main = threading.current_thread() is threading.main_thread()
    taken = [number for number in _ENDING if in_main and signal.getsignal(number) == signal.SIG_DFL]
    try:
        for number in taken:
            signal.signal(number, unwind)
        yield
    finally:
        for number in taken:
            signal.signal(number, signal.SIG_DFL)
        if received:
            signal.raise_signal(received[0][0])
            raise SystemExit(128 + received[0][0])  # the first process of a container outlives the signal


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a scratch path that takes the place of `path` only if the block ends well."""
    require_writable(path)
    target = Path(os.path.realpath(path))
    scratch = target.with_name(f".{os.urandom(6).hex()}.part{target.suffix}")
    try:
        with tidy_ending():
            try:
                scratch.touch(exist_ok=False)
                yield scratch
                with scratch.open("rb+") as written:
                    os.fsync(written.fileno())
                if target.exists():
                    shutil.copymode(target, scratch)
                scratch.replace(target)
            finally:
                scratch.unlink(missing_ok=True)
    except OSError as error:
        raise fault(f"cannot write {path}: {error.strerror or error}") from error
