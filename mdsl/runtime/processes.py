"""Child processes that exchange pickles with their parent and can be killed at any moment.

A child is a fresh interpreter, not a fork or a multiprocessing spawn: it never runs the caller's main
module, so it is safe from notebooks, threads, daemonic workers and scripts with no main guard.

Requests to stop, and the news that the parent has gone, travel by the pipe, which every platform has.
"""

from __future__ import annotations

import contextlib
import importlib
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
import time
import weakref
from collections.abc import Callable, Mapping
from typing import IO, Any

from mdsl import memory
from mdsl.errors import SolverError

# The child keeps its pipes private, so that whatever a library prints lands on standard error.
_BOOT = """\
import os, signal, sys
signal.signal(signal.SIGINT, signal.SIG_IGN)
pipes = os.dup(0), os.dup(1)
os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
os.dup2(2, 1)
sys.path[:] = sys.argv[3:]
from mdsl.runtime.processes import _run
_run(sys.argv[1], int(sys.argv[2]), *pipes)
"""
_HEADER = 8  # bytes that give the length of a message
_INTERRUPT = b""  # the message that no pickle can be
_OUT_OF_MEMORY = 12  # a child's exit code
_HEARTBEAT = 0.2  # seconds between a child's looks at its parent


class Child:
    """A process that runs `serve`, named "module:function", on a `Parent`.

    Neither starting it nor `send` waits for it. What it prints is dropped, or with `verbose` goes to
    standard error. It ends when closed, when this object is collected, and when this process dies.
    """

    def __init__(
        self,
        serve: str,
        *,
        label: str = "a worker process",
        environment: Mapping[str, str] | None = None,
        verbose: bool = False,
    ) -> None:
        self._label = label
        paths = [os.path.abspath(path) for path in sys.path]
        try:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-c", _BOOT, serve, str(os.getpid()), *paths],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=None if verbose else subprocess.DEVNULL,
                env={**os.environ, **(environment or {})},
                process_group=0 if os.name == "posix" else None,  # out of reach of the terminal's Ctrl-C
            )
        except OSError as error:
            raise SolverError(f"cannot start {label}: {error.strerror or error}") from error
        self._inbox: queue.SimpleQueue[bytes | MemoryError | None] = queue.SimpleQueue()
        self._outbox: queue.SimpleQueue[bytes | None] = queue.SimpleQueue()
        self._end = weakref.finalize(self, _kill, self._process, self._outbox, os.getpid())
        in_background(_fill, self._inbox, self._process.stdout)
        in_background(_drain, self._outbox, self._process.stdin)

    @property
    def pid(self) -> int:
        return self._process.pid

    @property
    def alive(self) -> bool:
        return self._process.poll() is None

    def send(self, message: object) -> None:
        """Queue a message. If the child is dead, `receive` says so."""
        self._outbox.put(pickle.dumps(message, pickle.HIGHEST_PROTOCOL))

    def receive(self, timeout: float | None = None) -> Any:
        """The next message. Raises `TimeoutError` if none comes in time.

        If none ever will, raises `MemoryError` where that is the reason, and otherwise `SolverError`.
        """
        try:
            data = self._inbox.get(timeout=timeout)
        except queue.Empty:
            raise TimeoutError from None
        if not isinstance(data, bytes):
            self._inbox.put(data)
            raise data or self._fate()
        message = pickle.loads(data)
        if isinstance(message, _Failure):
            raise SolverError(f"{self._label} failed: {message}")
        return message

    def interrupt(self) -> None:
        """Ask the child to cut short its work on the messages sent so far: see `Parent.interrupt`."""
        self._outbox.put(_INTERRUPT)

    def close(self) -> None:
        """Kill the child."""
        self._end()

    def _fate(self) -> MemoryError | SolverError:
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._process.wait(1)
        self.close()
        code = self._process.returncode
        if code == _OUT_OF_MEMORY:
            return MemoryError()
        if code >= 0:
            return SolverError(f"{self._label} ended unexpectedly with exit code {code}")
        if -code == signal.SIGKILL:
            return SolverError(f"{self._label} was killed, perhaps for lack of memory")
        return SolverError(f"{self._label} crashed: {signal.strsignal(-code)}")


class Parent:
    """The child's end of the pipes. A thread reads on while the child works, and ends it with the pipe."""

    def __init__(self, reader: IO[bytes], writer: IO[bytes]) -> None:
        self.interrupt = threading.Event()  # set once the parent interrupts the message last received
        self._writer, self._lock = writer, threading.Lock()
        self._inbox: queue.SimpleQueue[tuple[bytes, threading.Event]] = queue.SimpleQueue()
        in_background(self._listen, reader)

    def send(self, message: object) -> None:
        data = pickle.dumps(message, pickle.HIGHEST_PROTOCOL)
        with self._lock:
            _write(self._writer, data)

    def receive(self) -> Any:
        """Wait for the next message."""
        data, self.interrupt = self._inbox.get()
        return pickle.loads(data)

    def _listen(self, reader: IO[bytes]) -> None:
        interrupt = threading.Event()
        try:
            while (data := _read(reader)) is not None:
                if data == _INTERRUPT:
                    interrupt.set()
                    interrupt = threading.Event()
                else:
                    self._inbox.put((data, interrupt))
        except MemoryError:
            os._exit(_OUT_OF_MEMORY)
        finally:
            os._exit(0)


class _Failure(str):
    """The exception that ended a child, as text."""


def _run(serve: str, parent_pid: int, incoming: int, outgoing: int) -> None:
    if os.name == "posix":
        signal.signal(signal.SIGTTOU, signal.SIG_IGN)  # a background group may then write to the terminal
        in_background(_end_when_orphaned, parent_pid)
    parent = Parent(os.fdopen(incoming, "rb"), os.fdopen(outgoing, "wb"))
    module, function = serve.split(":")
    try:
        getattr(importlib.import_module(module), function)(parent)
    except MemoryError:
        os._exit(_OUT_OF_MEMORY)
    except Exception as error:
        parent.send(_Failure(f"{type(error).__name__}: {error}"))
        raise


def _end_when_orphaned(parent_pid: int) -> None:
    """A fork of the parent keeps the pipe open after the parent's death."""
    # Linux's parent-death signal is no use: it fires when the thread that started the child ends.
    while os.getppid() == parent_pid:
        time.sleep(_HEARTBEAT)
    os._exit(0)


def _kill(process: subprocess.Popen[bytes], outbox: queue.SimpleQueue[bytes | None], owner: int) -> None:
    if os.getpid() == owner:  # a fork of the owner holds a copy of this finaliser
        outbox.put(None)
        process.kill()
        process.wait()


def in_background(function: Callable[..., None], *arguments: object) -> None:
    try:
        threading.Thread(target=function, args=arguments, daemon=True).start()
    except RuntimeError:
        memory.require_some()  # under `ulimit -v` there may be no room for its stack
        raise


def _fill(inbox: queue.SimpleQueue[bytes | MemoryError | None], pipe: IO[bytes]) -> None:
    try:
        with pipe:
            while (data := _read(pipe)) is not None:
                inbox.put(data)
    except MemoryError as error:
        inbox.put(error)
    finally:
        inbox.put(None)


def _drain(outbox: queue.SimpleQueue[bytes | None], pipe: IO[bytes]) -> None:
    with contextlib.suppress(OSError), pipe:
        while (data := outbox.get()) is not None:
            _write(pipe, data)


def _read(pipe: IO[bytes]) -> bytes | None:
    header = pipe.read(_HEADER)
    size = int.from_bytes(header)
    data = pipe.read(size)
    return data if len(header) == _HEADER and len(data) == size else None


def _write(pipe: IO[bytes], data: bytes) -> None:
    pipe.write(len(data).to_bytes(_HEADER))
    pipe.write(data)
    pipe.flush()
