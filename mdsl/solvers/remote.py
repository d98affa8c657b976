"""Engines in a child process, where they may print, crash, or be killed at the deadline."""

from __future__ import annotations

import importlib
import itertools
import math
import sys
import threading
import time
import weakref
from typing import Any

from mdsl.errors import ModelError, SolverError
from mdsl.ir.arrays import Floats
from mdsl.runtime.clock import Clock, now
from mdsl.runtime.processes import Child, Parent
from mdsl.solvers.engine import Effort, Engine, FlatProgram, Report, Style, Verdict
from mdsl.solvers.protocol import Basis

_POLL = 0.05  # seconds between looks at the clock
_GRACE = 0.5  # seconds in which a solver that was asked to stop may do so, before it is killed
_ENVIRONMENT = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1", "PYTHONUNBUFFERED": "1"}


def open_engine(path: str, style: Style, verbose: bool) -> Engine:
    """`path` names its class, as "module:class"."""
    module, name = path.split(":")
    engine: Engine = getattr(importlib.import_module(module), name)(style, verbose)
    return engine


class Hosts(threading.local):
    """The children of one back end. Each thread has its own, shared by all the engines that it runs."""

    def __init__(self) -> None:
        self._children: dict[bool, Child] = {}

    def child(self, label: str, verbose: bool) -> Child:
        child = self._children.get(verbose)
        if child is None or not child.alive:
            child = Child(f"{__name__}:serve", label=label, environment=_ENVIRONMENT, verbose=verbose)
            self._children[verbose] = child
        return child

    def owns(self, child: Child) -> bool:
        return child.alive and child in self._children.values()


class RemoteEngine:
    """If its child has gone, the next run loads the program into another."""

    def __init__(self, hosts: Hosts, path: str, label: str, style: Style, verbose: bool) -> None:
        self._hosts, self._label, self._verbose = hosts, label, verbose
        self._recipe = path, style, verbose
        self._child: Child | None = None
        self._sent: FlatProgram | None = None
        self._release: weakref.finalize[Any, Any] | None = None

    def run(
        self, program: FlatProgram, clock: Clock, effort: Effort, start: Floats | None, report: Report | None
    ) -> Verdict:
        child = self._hosts.child(self._label, self._verbose)
        if child is not self._child:
            self.close()
            self._child, self._release = child, weakref.finalize(self, child.send, ("close", id(self)))
        pairs = zip(program, self._sent or itertools.repeat(None), strict=False)
        news = [None if new is old else new for new, old in pairs]
        self._sent = program
        deadline = clock.end - now() + time.monotonic()  # `now` differs between processes
        try:
            child.send(("run", id(self), self._recipe, news, deadline, effort, start))
            return _wait(child, clock, report)
        except BaseException:
            child.close()
            raise

    def basis(self) -> Basis | None:
        if self._child is None or not self._hosts.owns(self._child):
            return None
        try:
            self._child.send(("basis", id(self)))
            basis: Basis | None = self._child.receive()
        except BaseException:
            self._child.close()
            raise
        return basis

    def close(self) -> None:
        if self._release is not None:
            self._release()
        # A notebook keeps the traceback, and with it the back end and its idle child.
        if self._child is not None and isinstance(sys.exception(), KeyboardInterrupt):
            self._child.close()
        self._child = self._sent = None


def _wait(child: Child, clock: Clock, report: Report | None) -> Verdict:
    best, bound, kill_at = None, math.inf, math.inf
    while time.monotonic() < kill_at:
        if kill_at == math.inf and clock.expired:
            kill_at = time.monotonic() + _GRACE
            child.interrupt()
        clock.check_memory(child.pid)
        try:
            message = child.receive(_POLL)
        except TimeoutError:
            continue
        except SolverError:
            if kill_at == math.inf:
                raise
            break  # it crashed on being stopped: what it has reported stands
        if isinstance(message, Exception):
            raise message
        if isinstance(message, Verdict):
            if message.status != "limit":
                return message
            return Verdict("limit", best if message.x is None else message.x, min(bound, message.bound))
        x, value, bound = message
        best = best if x is None else x
        if report is not None:
            report(x, value, bound)
    child.close()
    return Verdict("limit", best, bound)


class _Reporter:
    """Passes on every better point, and other progress now and then."""

    def __init__(self, parent: Parent) -> None:
        self._parent, self._due = parent, 0.0
        self._told = self._value, self._bound = -math.inf, math.inf

    def __call__(self, x: Floats | None, value: float, bound: float) -> None:
        point = x if value > self._value else None
        self._value = max(self._value, value)
        if math.isfinite(bound):
            self._bound = min(self._bound, bound)
        state = self._value, self._bound
        if point is not None or (state != self._told and time.monotonic() > self._due):
            self._parent.send((point, *state))
            self._told, self._due = state, time.monotonic() + _POLL


def serve(parent: Parent) -> None:
    """The child's loop."""
    held: dict[int, tuple[Engine, FlatProgram]] = {}
    while True:
        order, key, *arguments = parent.receive()
        if order == "basis":
            parent.send(held[key][0].basis())
        elif order == "close":
            held.pop(key)[0].close()
        else:
            recipe, news, deadline, effort, start = arguments
            clock = Clock(deadline - time.monotonic() + now(), parent.interrupt)
            try:
                engine, last = held.get(key) or (open_engine(*recipe), news)
                program = FlatProgram._make(
                    old if new is None else new for new, old in zip(news, last, strict=True)
                )
                held[key] = engine, program
                parent.send(engine.run(program, clock, effort, start, _Reporter(parent)))
            except (ModelError, SolverError) as error:
                parent.send(error)
                return
