"""Tasks on a Dask cluster. Dask places them, and runs them again if a worker is lost."""

from __future__ import annotations

import pickle
import queue
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from typing import Any

from mdsl.errors import SolverError, fault
from mdsl.runtime.clock import Clock

_CONNECT_SECONDS = 3
_WORKER_SECONDS = 10
_POLL = 0.1  # seconds


class Cluster:
    def __init__(self, address: str, job: Callable[[], object], clock: Clock) -> None:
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

    def close(self) -> None:
        self._client.close()

    def map(self, tasks: Sequence[object]) -> Iterator[tuple[int, Any]]:
        """Each task's index and result, as they finish."""
        finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
        futures = {
            self._client.submit(_run, self._job, pickle.dumps(task), pure=False): k
            for k, task in enumerate(tasks)
        }
        for future in futures:
            future.add_done_callback(finished.put)
        while futures:
            self._clock.check()
            try:
                future = finished.get(timeout=_POLL)
            except queue.Empty:
                continue
            try:
                result = future.result(timeout=1)
            except TimeoutError:  # the worker that held it was lost, and Dask is running it again
                future.add_done_callback(finished.put)
                continue
            except Exception as error:
                reason = f"{type(error).__name__}: {error}"
                raise SolverError(f"a task failed on the cluster at {self._address}: {reason}") from error
            yield futures.pop(future), result


def _run(job: bytes, task: bytes) -> Any:
    with closing(pickle.loads(job)()) as worker:
        return worker(pickle.loads(task))
