"""Each command: from its arguments to what it prints and its exit code."""

from __future__ import annotations

import sys
import threading
import time
from argparse import Namespace
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

from mdsl.cli import values
from mdsl.cli.outputs import checked_outputs, require_apart
from mdsl.cli.policy_view import asked_rule, policy_view
from mdsl.cli.terminal import gentle_interrupt, progress_line
from mdsl.errors import Diagnostic, fault, warning
from mdsl.loading import load
from mdsl.methods.catalog import CUT_METHOD, WITHOUT_CUTS
from mdsl.model import Model
from mdsl.options import OPTIONS
from mdsl.results.solution import Solution

if TYPE_CHECKING:
    from mdsl.analysis.replications import Replications

EXIT_CODES = {"optimal": 0, "estimated": 0, "done": 0, "infeasible": 3, "unbounded": 4, "limit": 5}
INTERRUPTED = 130


@dataclass(frozen=True)
class Output:
    """Only the form that is asked for gets made."""

    data: Callable[[], dict[str, Any]]
    text: Callable[[], str]
    code: int = 0


def run(arguments: Namespace, began: float) -> Output:
    """`began` is when the command did, on `time.monotonic`."""
    outputs = checked_outputs(arguments)
    _warn(warning(f"`{flag}` has no effect on `mdsl {arguments.command}`") for flag in arguments.idle)
    _warn([*map(warning, arguments.replaced), *values.overridden(arguments)])
    data = values.data(arguments.set)
    if arguments.command == "sweep":  # the param may have no value of its own
        data |= {name: over[0] for name, over in values.sweep(arguments.over).items() if over}
    with progress_line(not arguments.verbose):
        model = load(
            arguments.model,
            data,
            arguments.data,
            limits=values.limits(arguments.limit),
            time_file=arguments.time_file,
            stoch_file=arguments.stoch_file,
        )
    require_apart(outputs, model._files())
    _warn(model.warnings)
    arguments.spent = time.monotonic() - began
    return _COMMANDS[arguments.command](model, arguments)


def _warn(warnings: Iterable[Diagnostic]) -> None:
    for each in warnings:
        print(each, file=sys.stderr)


def _exit_code(status: str, interrupt: threading.Event) -> int:
    return INTERRUPTED if interrupt.is_set() else EXIT_CODES[status]


def _options(arguments: Namespace) -> dict[str, Any]:
    """Those for which the command has a flag."""
    options = {name: value for name, value in vars(arguments).items() if name in OPTIONS}
    return options | {"fix": values.fixes(arguments.fix)}


@contextmanager
def _solving(arguments: Namespace, interrupt: threading.Event) -> Iterator[dict[str, Any]]:
    """The options of a solve, with progress shown and Ctrl-C caught."""
    options = _options(arguments)
    if arguments.time_limit is not None and arguments.time_limit > 0:
        options["time_limit"] = max(0.0, arguments.time_limit - arguments.spent)
    with gentle_interrupt(interrupt), progress_line(not arguments.verbose) as progress:
        yield {**options, "progress": progress, "interrupt": interrupt}


def _solve(model: Model, arguments: Namespace) -> Output:
    interrupt, replications = threading.Event(), None
    if arguments.cuts and (arguments.method in WITHOUT_CUTS or arguments.formulation != "hull"):
        raise fault(f"--cuts belongs to the method `{CUT_METHOD}`, as no other makes any")
    if arguments.replications is not None:
        from mdsl.analysis.replications import replicate, seeded

        seeded(model._tree, arguments.replications)
    with _solving(arguments, interrupt) as options:
        if arguments.cuts and options["method"] == "auto":
            options["method"] = CUT_METHOD
        solution = model.solve(**options)
        prices = solution.shadow_prices if arguments.prices else solution._quick_prices()
        if arguments.replications is not None:
            replications = replicate(model._tree, solution._request, arguments.replications, solution)
        # These take solves of their own, so they belong under the progress line.
        explanation, fresh = solution.explanation, solution.out_of_sample
        rule = asked_rule(solution) if arguments.rule else None
    _write_files(solution, replications, arguments, interrupt)

    def text() -> str:
        from mdsl.display.solution_text import solution_text

        policy = rule or (policy_view(solution) if model.stages > 1 else None)
        told = prices if arguments.prices or prices._are_news else None
        parts = solution_text(solution, fresh, interrupt.is_set()), explanation, told, policy, replications
        return "\n\n".join(str(part) for part in parts if part is not None)

    def data() -> dict[str, Any]:
        found = solution.to_dict() | ({"rule": rule and rule.to_dict()} if arguments.rule else {})
        return found | ({"replications": replications.to_dict()} if replications else {})

    status = "limit" if replications and replications.status == "limit" else solution.status
    return Output(data, text, _exit_code(status, interrupt))


def _write_files(
    solution: Solution, replications: Replications | None, arguments: Namespace, interrupt: threading.Event
) -> None:
    if arguments.report and arguments.time_limit is not None:  # show the limit as given, not what was left
        solution = copy(solution)  # with what it has worked out
        vars(solution)["_request"] = replace(solution._request, time_limit=arguments.time_limit)
    writes: list[tuple[str, Callable[[str], None]]] = []
    for path, cuts in ((arguments.policy, False), (arguments.cuts, True)):
        if path and solution.policy is not None:
            writes.append((path, partial(solution.policy.write, cuts=cuts)))
        elif path:
            print(f"{path} was not written: there is no policy", file=sys.stderr)
    if arguments.report:
        writes.append((arguments.report, partial(solution.report, replications=replications)))
    _write(writes, arguments, interrupt)


def _write(
    writes: list[tuple[str, Callable[[str], None]]], arguments: Namespace, interrupt: threading.Event
) -> None:
    """Ctrl-C gives up the files that are not yet written, but not the answer."""
    try:
        with progress_line(not arguments.verbose):
            while writes:
                path, write = writes[0]
                write(path)
                del writes[0]
    except KeyboardInterrupt:
        interrupt.set()
        for path, _ in writes:
            print(f"{path} was not written: interrupted", file=sys.stderr)


def _check(model: Model, arguments: Namespace) -> Output:
    with progress_line(not arguments.verbose):
        found = model.check()
    _warn(each for each in found.warnings if each not in model.warnings)
    return Output(found.to_dict, found.__str__)


def _explain(model: Model, arguments: Namespace) -> Output:
    view = model.explain(arguments.node)
    return Output(view.to_dict, view.__str__)


def _export(model: Model, arguments: Namespace) -> Output:
    with progress_line(not arguments.verbose):
        model.export(arguments.output, **_options(arguments))
    return Output(lambda: {"status": "done", "file": arguments.output}, lambda: f"Wrote {arguments.output}")


def _study(model: Model, arguments: Namespace) -> Output:
    """The commands that solve many times."""
    interrupt = threading.Event()
    found: Any
    with _solving(arguments, interrupt) as options:
        if arguments.command == "compare":
            found = model.compare(replications=arguments.replications, **options)
        elif arguments.command == "sweep":
            found = model.grid(values.sweep(arguments.over), **options)
        else:
            options |= {"entries": arguments.entries, "steps": arguments.steps}
            found = model.sensitivity(values.share(arguments.by), arguments.param, **options)
    if getattr(arguments, "report", None):
        _write([(arguments.report, found.report)], arguments, interrupt)
    return Output(found.to_dict, found.__str__, _exit_code(found.status, interrupt))


_COMMANDS = {"solve": _solve, "check": _check, "explain": _explain, "export": _export}
_COMMANDS |= dict.fromkeys(("compare", "sweep", "sensitivity"), _study)
