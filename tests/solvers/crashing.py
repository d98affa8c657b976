"""An engine that misbehaves as its program's offset tells it to, and loops for `Child`."""

import os
import time

import numpy as np

from mdsl.solvers.engine import Verdict

ABORT, HANG, FAIL, EXHAUST = 1.0, 2.0, 3.0, 4.0


class CrashingEngine:
    def __init__(self, style, verbose):
        pass

    def close(self):
        pass

    def run(self, program, clock, gap, start, report):
        if program.offset == ABORT:
            os.abort()
        if program.offset == EXHAUST:
            raise MemoryError
        if program.offset != HANG:
            return Verdict("failed")
        report(np.array([1.0]), 3.0, 9.0)
        time.sleep(600)


def invert(parent):
    while True:
        print("noise", flush=True)
        parent.send((1 / parent.receive(), os.environ.get("GREETING")))


def hang(parent):
    parent.send(os.getpid())
    time.sleep(600)


def await_interrupts(parent):
    while True:
        seconds = parent.receive()
        parent.send(parent.interrupt.wait(seconds))
