"""Tasks on a Dask cluster. Dask places them, and runs them again if a worker is lost."""

from __future__ import annotations

import pickle
import queue
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from typing import Any

from mdsl.errors import SolverError, fault, warn, warning
from mdsl.runtime.clock import Clock, Stopped
from mdsl.runtime.processes import in_background

_CONNECT_SECONDS = 3
_WORKER_SECONDS = 10  # to wait for the first worker
_GRACE_SECONDS = 30  # to wait for another once all are lost: enough for Dask to restart one
_CENSUS = 0.5  # seconds between counts of the workers
_POLL = 0.1  # seconds


class Cluster:
    def __init__(self, address: str, job: Callable[[Clock], object], clock: Clock) -> None:
        try:
            from distributed import Client
        except ImportError:
            raise fault(
                "--scheduler needs Dask", hint='install mdsl with its extra: pip install ".[cluster]"'
            ) from None
        try:
            self._client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError, RuntimeError) as error:
            hint = "start one with `dask scheduler`, and give its address, such as tcp://127.0.0.1:8786"
            raise fault(
                f"cannot reach a Dask scheduler at {address}: {str(error).splitlines()[0]}", hint=hint
            ) from None
        self._address, self._clock = address, clock
        waiting = clock.within(_WORKER_SECONDS)
        while not (threads := sum(self._client.nthreads().values())) and not waiting.expired:
            time.sleep(_POLL)
        self.threads = int(threads)
        if not threads:
            self.close()
            clock.check()
            hint = f"start some with `dask worker {address}`"
            raise fault(f"the Dask scheduler at {address} has no workers", hint=hint)
        # A task, not scattered data: Dask can make it again if the worker that holds it dies.
        self._job = self._client.submit(bytes, pickle.dumps(job, pickle.HIGHEST_PROTOCOL), pure=False)
        self._staffed = True  # whether the last count found a worker
        self._lost_since: float | None = None  # since when there has been no worker

    def close(self) -> None:
        """Dask cancels the tasks of a client that has gone."""
        self._client.close()

    def map(self, tasks: Sequence[object]) -> Iterator[tuple[int, Any]]:
        """Each task's index and result, as they finish."""
        import asyncio  # only here: it would slow the start of every solve

        finished: queue.SimpleQueue[tuple[int, Any]] = queue.SimpleQueue()

        async def fetch(index: int, future: Any) -> None:
            try:
                finished.put((index, await future))
            except (Exception, asyncio.CancelledError) as error:
                finished.put((index, error))

        async def count_workers() -> None:
            while True:
                await asyncio.sleep(_CENSUS)
                self._staffed = bool(await self._client.nthreads())

        # All waiting is left to the client's event loop, so that this thread can mind the clock.
        loop = self._client.loop.asyncio_loop
        waits = [asyncio.run_coroutine_threadsafe(count_workers(), loop)]
        try:
            for index, task in enumerate(tasks):
                self._clock.check()
                self._require_cluster()
                future = self._client.submit(_run, self._job, pickle.dumps(task), pure=False)
                waits.append(asyncio.run_coroutine_threadsafe(fetch(index, future), loop))
            for _ in tasks:
                yield self._next(finished)
        finally:
            for wait in waits:
                wait.cancel()

    def _next(self, finished: queue.SimpleQueue[tuple[int, Any]]) -> tuple[int, Any]:
        while True:
            self._clock.check()
            try:
                index, result = finished.get(timeout=_POLL)
            except queue.Empty:
                continue
            finally:
                self._require_cluster()
            if isinstance(result, BaseException):
                reason = f"{type(result).__name__}: {result}"
                raise SolverError(f"a task failed on the cluster at {self._address}: {reason}") from result
            return index, result

    def _require_cluster(self) -> None:
        if self._client.status != "running":
            raise SolverError(f"lost the Dask scheduler at {self._address}")
        lost = f"the Dask scheduler at {self._address} has lost all its workers"
        if self._staffed:
            self._lost_since = None
        elif self._lost_since is None:
            self._lost_since = time.monotonic()
            hint = f"start some with `dask worker {self._address}`"
            warn(warning(f"{lost}; waiting {_GRACE_SECONDS:g} s for one", hint=hint))
        elif time.monotonic() > self._lost_since + _GRACE_SECONDS:
            raise SolverError(f"{lost}, and none came in {_GRACE_SECONDS:g} s; their logs may say why")


def _run(job: bytes, task: bytes) -> Any:
    """On a worker. Dask cannot end a running task, so a thread stops its clock once it is cancelled."""
    from distributed import get_worker

    host, clock, done = get_worker(), Clock(), threading.Event()
    state = host.state.tasks[host.get_current_task()]

    def watch() -> None:
        while not done.wait(_POLL):
            if state.state == "cancelled":
                clock.interrupt.set()

    in_background(watch)
    try:
        with clock.in_force(), closing(pickle.loads(job)(clock)) as worker:
            return worker(pickle.loads(task))
    except Stopped:
        return None  # Dask may want a cancelled task after all, and then the caller does it
    finally:
        done.set()
