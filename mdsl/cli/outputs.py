"""The answer of a command, and its extras. No extra may lose the answer, hold it back, or stop the rest."""

from __future__ import annotations

import json
import sys
import threading
import time
from collections.abc import Callable, Mapping
from contextlib import nullcontext, suppress
from typing import Any, TypeVar

from mdsl.cli.failures import EXIT_CODES, INTERRUPTED, Unprinted, failure_of
from mdsl.cli.terminal import gentle_interrupt, progress_line
from mdsl.errors import Diagnostic
from mdsl.runtime.clock import Clock, Stopped
from mdsl.runtime.settings import Progress

_Result = TypeVar("_Result")
_WORDS = {"out_of_sample": "value out of sample"}


class Outputs:
    """Text is printed as it comes. JSON is one object, so it waits for `finish`."""

    def __init__(self, as_json: bool, verbose: bool, began: float) -> None:
        self.as_json, self._verbose, self.began = as_json, verbose, began
        self.interrupt = threading.Event()
        self.progress: Callable[[Progress], None] | None = None  # of the extra that is at work
        self._failed: list[dict[str, Any]] = []
        self._codes: list[int] = []
        self._given_up = False
        self._unprinted: OSError | None = None

    @property
    def seconds(self) -> float:
        """Since the command began."""
        return time.monotonic() - self.began

    def show(self, part: object, gap: str = "\n") -> None:
        """A reader that has gone is no reason not to write the files."""
        if part is not None and not self.as_json:
            self._print(f"{gap}{part}")

    def _print(self, text: str) -> None:
        try:
            print(text, flush=True)
        except OSError as error:
            self._unprinted = Unprinted(*error.args)

    def extra(
        self,
        name: str,
        work: Callable[[], _Result],
        clock: Clock | None = None,
        *,
        file: str | None = None,
        asked: bool = True,
    ) -> _Result | None:
        """What `work` gives within the `clock`, or None once the reason is told.

        Ctrl-C ends it as the time limit would. Ctrl-C in a `file`, or a second one, gives up all the rest.
        """
        words = _WORDS.get(name, name.replace("_", " "))
        what = f"{file} was not written" if file else f"skipped the {words}"
        doing = f"writing {file}" if file else f"working out the {words}"
        try:
            if self._given_up:
                raise KeyboardInterrupt
            with (
                nullcontext() if file else gentle_interrupt(self.interrupt),
                progress_line(not self._verbose, doing, self.began) as self.progress,
                (clock or Clock()).in_force(),
            ):
                return work()
        except (Stopped, KeyboardInterrupt) as stop:
            if isinstance(stop, KeyboardInterrupt):
                self._given_up = True
                self.interrupt.set()
            why = "interrupted" if self.interrupt.is_set() else "the time limit came first"
            if asked:
                self.missed(name, file, f"{what}: {why}")
                self._codes.append(EXIT_CODES["limit"])
            elif not self._given_up:
                _tell(f"{what}: {why}")
        except Exception as error:
            errors, code = failure_of(error, self._verbose)
            named = file is not None and any(file in each.message for each in errors)
            _tell("\n".join([*map(str, errors), *[what] * (not named)]))
            self._failed.append({"output": name, "file": file, "errors": [e.to_dict() for e in errors]})
            self._codes.append(code)
        return None

    def missed(self, name: str, file: str | None, why: str) -> None:
        """For an output that was asked for, and is missing through no fault."""
        _tell(why)
        self._failed.append({"output": name, "file": file, "errors": [Diagnostic(why).to_dict()]})

    def finish(self, status: str, data: Callable[[], Mapping[str, Any]]) -> int:
        """The exit code."""
        if self.as_json:
            failed = {"failed_outputs": self._failed} if self._failed else {}
            self._print(json.dumps({**data(), **failed}, allow_nan=False))
        if self._unprinted is not None:
            raise self._unprinted
        return INTERRUPTED if self.interrupt.is_set() else min(self._codes, default=EXIT_CODES[status])


def _tell(text: str) -> None:
    with suppress(OSError):
        print(text, file=sys.stderr)
