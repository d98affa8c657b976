"""Tasks for a cluster whose workers are threads of the test's process, so that they share these events."""

import threading
import time

STARTED, STOPPED, RELEASED = threading.Event(), threading.Event(), threading.Event()
PATIENCE = 60  # seconds after which a test that would hang fails


class Slow:
    """A result that takes long to send, as a large one does on a slow network."""

    def __reduce__(self):
        time.sleep(1.2)
        return str, ("arrived",)


class Worker:
    def __init__(self, clock):
        self.clock = clock

    def __call__(self, task):
        if task == "fail":
            STARTED.wait(PATIENCE)
            raise ValueError("no good")
        if task == "slow":
            return Slow()
        if task == "spin":
            self.spin()
        return task

    def spin(self):
        STARTED.set()
        while not RELEASED.wait(0.01):
            if self.clock.expired:
                STOPPED.set()
                self.clock.check()

    def close(self):
        pass
