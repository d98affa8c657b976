import itertools
import threading

from mdsl.methods import auto


def stopping_after(monkeypatch, solves):
    """An event that is set once so many answers have been checked."""
    event, count, verify = threading.Event(), itertools.count(1), auto.verify

    def counting(*arguments):
        trace = verify(*arguments)
        if next(count) == solves:
            event.set()
        return trace

    monkeypatch.setattr(auto, "verify", counting)
    return event
