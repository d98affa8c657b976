"""When a solve must stop: at its time limit, when somebody asks, or when memory runs out."""

from __future__ import annotations

import math
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field

from mdsl import memory

_MEMORY_PERIOD = 0.05  # seconds between looks at the memory that is left
_LATE = 0.3  # seconds past the deadline, after which overtime counts from now


_waited = 0.0


def now() -> float:
    """Seconds, on a clock that stands still while `off_the_clock`."""
    return time.monotonic() - _waited


@contextmanager
def off_the_clock(applies: Callable[[], bool]) -> Iterator[None]:
    """The time within counts against no limit, if that `applies` in the end."""
    global _waited
    began = time.monotonic()
    yield
    _waited += (time.monotonic() - began) * applies()


class Stopped(Exception):
    """The clock or the budget ran out in a step that has no partial result."""


@dataclass(eq=False)
class Clock:
    deadline: float = math.inf  # on `now`
    interrupt: threading.Event = field(default_factory=threading.Event)
    reserved: float = 0.0  # seconds by which it runs out early, to leave time for the check of a policy
    _looked: float = field(default_factory=time.monotonic, init=False, repr=False)  # at the memory

    @property
    def end(self) -> float:
        return self.deadline - self.reserved

    @property
    def remaining(self) -> float:
        return 0.0 if self.interrupt.is_set() else max(0.0, self.end - now())

    @property
    def expired(self) -> bool:
        return self.remaining == 0

    def check(self) -> None:
        """Raise `Stopped` if the time is up, and `MemoryError` if the memory nearly is."""
        if self.expired:
            raise Stopped
        self.check_memory()

    def check_memory(self, pid: int | None = None) -> None:
        """Cheap to call often. `pid` is the child that is at work, if one is."""
        if (moment := time.monotonic()) > self._looked + _MEMORY_PERIOD:
            self._looked = moment
            memory.require_some(pid)

    def within(self, seconds: float) -> Clock:
        """A clock that also runs out `seconds` from now."""
        return Clock(min(self.end, now() + seconds), self.interrupt)

    def at_least(self, seconds: float) -> Clock:
        """For showing what is at hand: a clock with `seconds` left even if this one has run out."""
        soonest = now() + seconds
        return Clock(soonest) if self.interrupt.is_set() else Clock(max(self.end, soonest), self.interrupt)

    def overtime(self, seconds: float) -> Clock:
        """For finishing a policy: a clock that no interrupt stops, and runs `seconds` past the deadline."""
        return Clock(max(self.deadline, now() - _LATE) + seconds)

    @contextmanager
    def in_force(self) -> Iterator[Clock]:
        """Make this the clock that `checkpoint` checks, in this thread."""
        token = _IN_FORCE.set(self)
        try:
            yield self
        finally:
            _IN_FORCE.reset(token)

    def __reduce__(self) -> tuple[type[Clock], tuple[()]]:
        """A clock means nothing in another process, whose caller keeps the time: it arrives with no limit."""
        return Clock, ()


_IN_FORCE: ContextVar[Clock | None] = ContextVar("clock", default=None)


def checkpoint() -> None:
    """Check the clock in force. For array code that is handed none, and may spend seconds on one node."""
    if (clock := _IN_FORCE.get()) is not None:
        clock.check()


def seconds_left() -> float:
    """On the clock in force."""
    return math.inf if (clock := _IN_FORCE.get()) is None else clock.remaining
