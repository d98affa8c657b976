"""The `mdsl` command: no failure leaves it as a traceback."""

from __future__ import annotations

import errno
import gc
import io
import json
import os
import sys
import time

from mdsl.cli.arguments import parse
from mdsl.cli.failures import Unprinted, failure_of
from mdsl.cli.terminal import printed_warnings
from mdsl.errors import Diagnostic
from mdsl.files import tidy_ending


def main() -> int:
    """The entry point of the process, which may therefore tune the process."""
    # The matrix products are small, so a pool of threads only costs time to start; --workers uses the cores.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.set_threshold(100_000)  # imports make many objects and no garbage
    for name in ("stdin", "stdout", "stderr"):
        if getattr(sys, name) is None:  # closed by the caller: the next file opened would take its place
            setattr(sys, name, os.fdopen(os.open(os.devnull, os.O_RDWR), "r+"))
    if "--json" in sys.argv:  # HiGHS prints the odd line that no option turns off
        sys.stdout = os.fdopen(os.dup(sys.stdout.fileno()), "w", encoding=sys.stdout.encoding)
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        with tidy_ending():
            code = run(sys.argv[1:])
            sys.stdout.flush()
    except OSError as error:
        if error.errno != errno.EPIPE:  # else the reader, such as `head`, has seen enough
            print(Diagnostic(f"cannot write the output: {error.strerror}"), file=sys.stderr)
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    gc.freeze()  # no use searching for cycles on the way out
    return code


def run(words: list[str]) -> int:
    as_json, began = "--json" in words, time.monotonic()
    try:
        arguments = parse(words)
        from mdsl.cli import commands

        with printed_warnings():
            return commands.run(arguments, began)
    except (Exception, KeyboardInterrupt) as error:
        if isinstance(error, BrokenPipeError | Unprinted):
            raise
        errors, code = failure_of(error, "--verbose" in words)
    if as_json:
        print(json.dumps({"status": "error", "errors": [error.to_dict() for error in errors]}))
    else:
        print("\n".join(map(str, errors)), file=sys.stderr)
    return code
