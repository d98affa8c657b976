"""Each command: from its arguments to what it prints and its exit code."""

from __future__ import annotations

import sys
from argparse import Namespace
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mdsl.cli import values
from mdsl.cli.arguments import FILE_COMMANDS, RUNNING
from mdsl.cli.output_names import POLICY_ENDINGS, checked_outputs, require_apart
from mdsl.cli.outputs import Outputs
from mdsl.cli.policy_view import asked_rule, policy_view
from mdsl.cli.terminal import gentle_interrupt, progress_line
from mdsl.data.table import table_file
from mdsl.errors import Diagnostic, fault, warning
from mdsl.loading import load
from mdsl.methods.catalog import CUT_METHOD, WITHOUT_CUTS
from mdsl.model import Model
from mdsl.options import OPTIONS
from mdsl.results.solution import Solution

if TYPE_CHECKING:
    from mdsl.analysis.replications import Replications
    from mdsl.results.policy import Policy
    from mdsl.runtime.settings import Progress


def run(arguments: Namespace, began: float) -> int:
    """The exit code. `began` is when the command did, on `time.monotonic`."""
    if arguments.command in FILE_COMMANDS:
        from mdsl.cli.file_commands import convert, examples

        return (convert if arguments.command == "convert" else examples)(
            arguments, Outputs(arguments.json, False, began)
        )
    files = checked_outputs(arguments)
    _warn(warning(f"`{flag}` has no effect on `mdsl {arguments.command}`") for flag in arguments.idle)
    _warn([*map(warning, arguments.replaced), *values.overridden(arguments)])
    out, data = Outputs(arguments.json, arguments.verbose, began), values.data(arguments.set)
    if history := getattr(arguments, "history", None):
        require_apart(files, [table_file(history, Path())], "history")
    if arguments.command in RUNNING and Path(arguments.model).suffix.lower() in POLICY_ENDINGS:
        from mdsl.results.policy import read_policy

        require_apart(files, [Path(arguments.model)], "policy")
        if flag := next((name for name in ("set", "data", "limit") if getattr(arguments, name)), None):
            raise fault(
                f"--{flag} changes a model, and a policy file is solved already", hint="give the model itself"
            )
        return _run(read_policy(arguments.model), arguments, out)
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
    require_apart(files, model._files())
    _warn(model.warnings)
    return _COMMANDS[arguments.command](model, arguments, out)


def _warn(warnings: Iterable[Diagnostic]) -> None:
    for each in warnings:
        print(each, file=sys.stderr)


def _options(arguments: Namespace) -> dict[str, Any]:
    """Those for which the command has a flag."""
    options = {name: value for name, value in vars(arguments).items() if name in OPTIONS}
    return options | {"fix": values.fixes(arguments.fix)}


@contextmanager
def _solving(arguments: Namespace, out: Outputs) -> Iterator[dict[str, Any]]:
    """The options of a solve, with progress shown and Ctrl-C caught."""
    options = _options(arguments)
    if arguments.time_limit is not None and arguments.time_limit > 0:
        options["time_limit"] = max(0.0, arguments.time_limit - out.seconds)
    with gentle_interrupt(out.interrupt), progress_line(not arguments.verbose) as progress:
        yield {**options, "progress": progress, "interrupt": out.interrupt}


def _solve(model: Model, arguments: Namespace, out: Outputs) -> int:
    if arguments.cuts and (arguments.method in WITHOUT_CUTS or arguments.formulation != "hull"):
        raise fault(f"--cuts belongs to the method `{CUT_METHOD}`, as no other makes any")
    if arguments.replications is not None:
        from mdsl.analysis.replications import seeded

        seeded(model._tree, arguments.replications)
    with _solving(arguments, out) as options:
        if arguments.cuts and options["method"] == "auto":
            options["method"] = CUT_METHOD
        solution = model.solve(**options)._under_one_limit(arguments.time_limit)
    if not out.as_json:
        from mdsl.display.solution_text import solution_text

        out.show(solution_text(solution, out.interrupt.is_set()), gap="")
    found = _findings(solution, arguments, out)
    for name in ("policy", "cuts"):  # these keep the work of the solve, so no time limit stops them
        if (path := getattr(arguments, name)) and solution._claim.has_policy:
            out.extra(name, partial(solution._write_policy, path, name == "cuts"), file=path)
        elif path and name == "cuts" and solution._claim.unvalued:
            out.extra(name, partial(solution._write_unvalued, path), file=path)
        elif path:
            out.missed(name, path, f"{path} was not written: there is no policy")
    seeds = None
    if arguments.replications is not None:
        seeds = out.extra("replications", partial(_replications, solution, arguments.replications, out))
        out.show(found.setdefault("replications", seeds))
    if arguments.report:
        write = partial(solution.report, arguments.report, replications=seeds)
        out.extra("report", write, file=arguments.report)
    status = "limit" if seeds and seeds.status == "limit" else solution.status
    return out.finish(status, partial(solution._as_dict, found))


def _findings(solution: Solution, arguments: Namespace, out: Outputs) -> dict[str, Any]:
    """By their keys in JSON. Each is shown as soon as it is known."""
    from mdsl.display.solution_text import aligned, fresh_lines, total_lines

    total = vars(solution)["total"] = out.extra("total", lambda: solution.total, asked=False)
    out.show(aligned(total_lines(total)) or None, gap="")
    fresh = out.extra("out_of_sample", lambda: solution.out_of_sample, asked=False)
    out.show(aligned(fresh_lines(solution, fresh)) or None, gap="")
    out.show(explanation := out.extra("explanation", lambda: solution.explanation, asked=False))
    vars(solution).update(out_of_sample=fresh, explanation=explanation)  # a report must not try again
    priced = (lambda: solution.shadow_prices) if arguments.prices else solution._quick_prices
    prices = out.extra("shadow_prices", priced, asked=arguments.prices)
    if prices is not None and (arguments.prices or prices._are_news) and not solution._has_items:
        out.show(prices)
    if solution._has_items:
        from mdsl.display.items_text import prices_text

        out.show(prices_text(solution.resource_prices, solution._tree.calendar))
    found: dict[str, Any] = {"explanation": explanation, "out_of_sample": fresh, "shadow_prices": prices}
    if arguments.rule:
        found["rule"] = out.extra("rule", partial(asked_rule, solution), solution._time_to_show())
        out.show(found["rule"])
    if not out.as_json and found.get("rule") is None and solution._tree.stages > 1:
        clock = solution._time_to_show()
        view = partial(policy_view, solution, not arguments.rule)
        out.show(out.extra("policy_view", view, clock, asked=False))
    return found


def _replications(solution: Solution, count: int, out: Outputs) -> Replications:
    def told(news: Progress) -> None:
        if out.progress is not None:  # the figures of another sample would pass for those of the answer
            out.progress(replace(news, incumbent=None, bound=None))

    return solution._replicated(count, solution._time_left(), told)


def _answered(found: Any, out: Outputs) -> int:
    out.show(found, gap="")
    return out.finish("done", found.to_dict)


def _check(model: Model, arguments: Namespace, out: Outputs) -> int:
    with progress_line(not arguments.verbose):
        found = model.check()
    _warn(each for each in found.warnings if each not in model.warnings)
    return _answered(found, out)


def _explain(model: Model, arguments: Namespace, out: Outputs) -> int:
    return _answered(model.explain(arguments.node), out)


def _export(model: Model, arguments: Namespace, out: Outputs) -> int:
    with progress_line(not arguments.verbose):
        model.export(arguments.output, **_options(arguments))
    out.show(f"Wrote {arguments.output}", gap="")
    return out.finish("done", lambda: {"status": "done", "file": arguments.output})


def _study(model: Model, arguments: Namespace, out: Outputs) -> int:
    """The commands that solve many times."""
    found: Any
    with _solving(arguments, out) as options:
        if arguments.command == "compare":
            found = model.compare(replications=arguments.replications, **options)
        elif arguments.command == "sweep":
            found = model.grid(values.sweep(arguments.over), **options)
        else:
            options |= {"entries": arguments.entries, "steps": arguments.steps}
            found = model.sensitivity(values.share(arguments.by), arguments.param, **options)
    out.show(found, gap="")
    if path := getattr(arguments, "report", None):
        out.extra("report", partial(found.report, path), file=path)
    return out.finish(found.status, found.to_dict)


def _run(source: Model | Policy, arguments: Namespace, out: Outputs) -> int:
    from mdsl.cli import run_commands

    with _solving(arguments, out) as options:
        found = run_commands.answer(source, arguments, options)
    return run_commands.show(source, found, arguments, out)


_COMMANDS = {"solve": _solve, "check": _check, "explain": _explain, "export": _export}
_COMMANDS |= dict.fromkeys(("compare", "sweep", "sensitivity"), _study) | dict.fromkeys(RUNNING, _run)
