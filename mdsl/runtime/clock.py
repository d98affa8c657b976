"""When a solve must stop: at its time limit, or when somebody asks."""

from __future__ import annotations

import math
import threading
import time
from dataclasses import dataclass, field


class Stopped(Exception):
    """The clock ran out in a step that has no partial result."""


@dataclass(frozen=True)
class Clock:
    deadline: float = math.inf  # on `time.monotonic`
    interrupt: threading.Event = field(default_factory=threading.Event)

    @property
    def remaining(self) -> float:
        return 0.0 if self.interrupt.is_set() else max(0.0, self.deadline - time.monotonic())

    @property
    def expired(self) -> bool:
        return self.remaining == 0

    def check(self) -> None:
        if self.expired:
            raise Stopped

    def within(self, seconds: float) -> Clock:
        """A clock that also runs out `seconds` from now."""
        return Clock(min(self.deadline, time.monotonic() + seconds), self.interrupt)

    def __reduce__(self) -> tuple[type[Clock], tuple[()]]:
        """A clock means nothing in another process, whose caller keeps the time: it arrives with no limit."""
        return Clock, ()
