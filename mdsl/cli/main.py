"""The `mdsl` command: no failure leaves it as a traceback."""

from __future__ import annotations

import gc
import io
import json
import os
import sys
import time
from collections.abc import Sequence

from mdsl.cli.arguments import parse
from mdsl.cli.terminal import printed_warnings
from mdsl.errors import Diagnostic, ModelError, SolverError
from mdsl.limits import out_of_memory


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
        code = run(sys.argv[1:])
        sys.stdout.flush()
    except OSError as error:
        if not isinstance(error, BrokenPipeError):  # else the reader, such as `head`, has seen enough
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
            output = commands.run(arguments, began)
        text = json.dumps(output.data(), allow_nan=False) if as_json else output.text()
    except ModelError as error:
        return _fail(error.errors, as_json, 2)
    except SolverError as error:
        return _fail([Diagnostic(str(error))], as_json, 1)
    except MemoryError as error:
        return _fail(out_of_memory(error).errors, as_json, 2)
    except KeyboardInterrupt:
        return _fail([Diagnostic("interrupted")], as_json, 130)
    except BrokenPipeError:
        raise
    except Exception as error:
        if "--verbose" in words:
            sys.excepthook(type(error), error, error.__traceback__)
        hint = "this is a fault in mdsl, not in the model; --verbose shows where"
        message = f"internal failure: {type(error).__name__}: {error}"
        return _fail([Diagnostic(message, hint=hint)], as_json, 1)
    print(text)
    return output.code


def _fail(errors: Sequence[Diagnostic], as_json: bool, code: int) -> int:
    if as_json:
        print(json.dumps({"status": "error", "errors": [error.to_dict() for error in errors]}))
    else:
        print("\n".join(map(str, errors)), file=sys.stderr)
    return code
