"""Calls of compiled code, which holds no lock, on the threads of this process."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import TypeVar

import numpy as np

from mdsl.runtime.settings import Settings
from mdsl.runtime.workers import cores

_Task = TypeVar("_Task")
_Result = TypeVar("_Result")

_POLL = 0.05  # seconds


class Threads:
    """As many as there are workers. A long call must watch `stop`, which is set when the clock runs out."""

    def __init__(self, settings: Settings) -> None:
        self._count, self._clock = settings.workers or cores(), settings.clock
        self._pool: ThreadPoolExecutor | None = None
        self.stop = np.zeros(1, np.int64)

    def map(
        self, call: Callable[[_Task], _Result], tasks: Sequence[_Task], long: bool = False
    ) -> list[_Result]:
        if not long and min(self._count, len(tasks)) == 1:
            return [self._in_time(call, task) for task in tasks]
        self._pool = self._pool or ThreadPoolExecutor(self._count)
        futures = [self._pool.submit(call, task) for task in tasks]
        try:
            while wait(futures, _POLL).not_done:
                self._clock.check()
        except BaseException:
            self.stop[0] = 1
            self.close()
            self.stop[0] = 0
            raise
        return [each.result() for each in futures]

    def _in_time(self, call: Callable[[_Task], _Result], task: _Task) -> _Result:
        self._clock.check()
        return call(task)

    def close(self) -> None:
        if self._pool is not None:
            self._pool.shutdown(cancel_futures=True)
            self._pool = None
